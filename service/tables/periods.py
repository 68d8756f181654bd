"""Puts a time column on a number line, and other times on the same line.

A numeric period is its own position. A calendar period's is its start, in days since 1970.
"""

import re
from dataclasses import dataclass, field, replace
from datetime import date, timedelta
from typing import Literal

import numpy as np
import polars as pl

from service.schemas.base import Floats, Period
from service.schemas.uploads import DecimalMark
from service.tables.dates import (
    Conventions,
    Dates,
    Span,
    month_starts,
    months_of,
    parse_dates,
    parse_with_pattern,
)
from service.tables.decorations import undecorated
from service.tables.labels import canonical_labels
from service.tables.numbers import is_missing, parse_numbers
from service.tables.year_ranges import first_years, range_labels, range_length

_EXCEL_DAYS_BEFORE_1970 = 25_569
_MONTHS_IN = {"month": 1, "quarter": 3, "half": 6, "year": 12}
_DAYS_IN = {"date": 1, "week": 7}
_FISCAL = "(?i)fy|[0-9]{4}[-/][0-9]{2}"
NUMBERED = r"^(\pL[\pL_ .#-]*)[0-9]+$"


@dataclass(frozen=True)
class TimeScale:
    """How one time column was read."""

    kind: Span | Literal["number"] = "number"
    time_format: str | None = None
    conventions: Conventions = field(default_factory=Conventions)
    in_utc: bool = False
    zone: tuple[tuple[float, float], ...] = ()
    """In UTC, each offset of the data and the last local time that has it; none for mixed zones."""
    prefix: str = ""
    """Text before every number, as in `week 3`."""
    range_length: int = 0
    """For numbers that stand for ranges of years, the last less the first: 1 for 2008-09."""
    first_year: int | None = None
    """For two-digit years that pass 99, as in FY99 and FY00, the start of their century."""
    in_halves: bool = False
    """Whether the numbers are years and half-years, so that 2020h2 is 2020.5."""
    is_fiscal: bool = False
    """Whether quarters or halves are those of a fiscal year, whose dates are unknown."""
    stata_weeks: str | None = None
    """For dates that start Stata's weeks, the pattern of a time that names such a week."""

    def spans(self, texts: pl.Series, decimal: DecimalMark = ".") -> tuple[Floats, Floats]:
        """Where other times start and end on this line; NaN for what is no such time.

        The end is exclusive, so 2021-03 reaches to the first of April. An instant ends where it
        starts.
        """
        if self.kind == "number":
            return self._number_spans(undecorated(texts), decimal)
        texts = canonical_labels(texts)
        if self.stata_weeks:
            texts = _stata_weeks_as_dates(texts, self.stata_weeks)
        starts, ends = np.full((2, len(texts)), np.nan)
        for time_format in dict.fromkeys((self.time_format, None)):
            rows = np.flatnonzero(np.isnan(starts))
            dates = _read_dates(texts.gather(rows), time_format, self.conventions, decimal)
            if self.is_fiscal:
                dates.days[~np.isin(dates.spans, ("quarter", "half", "year"))] = np.nan
            starts[rows] = self.positions(dates)
            ends[rows] = self.positions(replace(dates, days=_ends(dates)))
        return starts, ends

    def _number_spans(self, texts: pl.Series, decimal: DecimalMark) -> tuple[Floats, Floats]:
        if self.in_halves:
            texts = texts.str.replace("-?[hH]1$", "").str.replace("-?[hH]2$", f"{decimal}5")
        numbers = _finite(parse_numbers(texts.str.strip_prefix(self.prefix), decimal))
        if self.first_year is not None:
            widened = self.first_year + (numbers - self.first_year) % 100
            numbers = np.where(numbers < 100, widened, numbers)
        if self.range_length:
            # A bare year covers the range that starts in it.
            years = first_years(texts, self.range_length)
            return np.fmin(years, numbers), np.fmin(years, numbers + 1)
        return numbers, numbers

    def positions(self, dates: Dates) -> Floats:
        days, offsets = dates.days, dates.offsets
        if self.zone:  # A time without an offset is on the data's own clock.
            own, until = np.array(self.zone).T
            offsets = np.where(np.isnan(offsets), own[np.searchsorted(until[:-1], days)], offsets)
        days = days - offsets if self.in_utc else days
        # One instant must have one position, whatever sums led to it.
        return np.rint(days * 86_400_000) / 86_400_000

    def labels(self, positions: Floats) -> tuple[Period, ...]:
        """Positions as they are written on the wire."""
        if self.range_length:
            return range_labels(positions, self.range_length)
        if self.kind == "number":
            if (np.abs(positions) < 2**63).all() and (positions % 1 == 0).all():
                return tuple(positions.astype(np.int64).tolist())
            return tuple(positions.tolist())
        if self.kind == "week":
            mondays = (date(1970, 1, 1) + timedelta(days) for days in positions.tolist())
            return tuple(f"{monday:%G-W%V}" for monday in mondays)
        if self.kind in ("quarter", "half", "year"):
            years, months = np.divmod(months_of(positions).astype(int) + 12 * 1970, 12)
            if self.kind == "year":
                return tuple(years.tolist())
            letter, parts = self.kind[0].upper(), months // _MONTHS_IN[self.kind] + 1
            return tuple(f"{y}-{letter}{part}" for y, part in zip(years, parts, strict=True))
        pattern = {"month": "%Y-%m", "date": "%Y-%m-%d"}.get(self.kind, "%Y-%m-%dT%H:%M:%S%.f")
        instants = pl.Series(np.rint(positions * 86_400_000).astype("M8[ms]"))
        return tuple(instants.dt.to_string(f"{pattern}Z" if self.in_utc else pattern).to_list())

    def steps(self, positions: Floats) -> Floats:
        """The ascending positions on a line where months, or working days, are evenly spaced."""
        if self.kind == "number" or (positions % 1).any():
            return positions
        months = months_of(positions)
        day_in_month = positions - month_starts(months)
        if np.ptp(day_in_month) == 0 or (month_starts(months + 1) - positions == 1).all():
            return months
        weeks, weekdays = np.divmod(positions + 3, 7)
        return 5 * weeks + weekdays if (weekdays < 5).all() else positions


def read_periods(
    texts: pl.Series, decimal: DecimalMark = ".", time_format: str | None = None
) -> tuple[TimeScale, Floats]:
    """Decide from all of a column's distinct texts how to read them; NaN for what does not fit."""
    if time_format not in (None, "number"):
        return _read_calendar(texts, time_format, decimal)
    texts = undecorated(texts)
    numbers = _finite(parse_numbers(texts, decimal))
    numeric = int(np.count_nonzero(~np.isnan(numbers)))
    if 2 * numeric <= len(texts):
        if time_format is None and (length := range_length(texts, more_than=numeric)):
            return TimeScale(range_length=length), first_years(texts, length)
        if time_format is None:
            scale, positions = _read_calendar(texts, None, decimal)
            if scale.kind != "year" and not np.isnan(positions).all():
                return scale, positions
        prefixes = texts.filter(~is_missing(texts)).str.extract(NUMBERED).drop_nulls()
        if len(prefixes) > numeric:
            return _read_numbered(texts, min(prefixes.mode()), time_format)
    if time_format == "number":
        return TimeScale(time_format=time_format), numbers
    return _read_numbers(texts, numbers)


def _read_numbered(
    texts: pl.Series, prefix: str, time_format: str | None
) -> tuple[TimeScale, Floats]:
    """Periods such as `Week 3` or FY19."""
    scale = TimeScale(time_format=time_format, prefix=prefix)
    numbers = scale.spans(texts)[0]
    late, early = numbers[(numbers >= 50) & (numbers < 100)], numbers[numbers < 50]
    is_year = prefix.strip(" _-").upper() in ("FY", "CY", "AY", "SY")
    if is_year and late.size and early.size and late.min() - early.max() > 25:
        scale = replace(scale, first_year=1950)
    return scale, scale.spans(texts)[0]


def _read_numbers(texts: pl.Series, numbers: Floats) -> tuple[TimeScale, Floats]:
    """Numbers stay numbers, unless every one spells a date: 20260101, 202601 or 2026.01."""
    numeric = ~np.isnan(numbers)
    known = numbers[numeric]
    if not known.size:
        return TimeScale(), numbers
    if (known % 1).any():
        if not (known % 0.5).any() and known.min() >= 1000:
            return TimeScale(in_halves=True), numbers
        texts = _dotted_months(texts, numeric.tolist())
    elif not 190_001 <= known.min() <= known.max() <= 21_991_231:
        return TimeScale(), numbers
    scale, positions = _read_calendar(texts, None, ".")
    if scale.kind in ("date", "month") and not np.isnan(positions[numeric]).any():
        return scale, positions
    return TimeScale(), numbers


def _dotted_months(texts: pl.Series, numeric: list[bool]) -> pl.Series:
    """Respell 2021.10 as 2021-10 if the column counts months; else leave no text."""
    written = texts.filter(pl.Series(numeric))
    year_first = written.str.contains(r"^[0-9]{4}\.(0?[1-9]|1[0-2])$").all()
    if year_first and written.str.contains(r"\.(0[1-9]|1[12])$").any():
        # Beside 2021.09, a 2021.1 is an October that lost its zero.
        padded = written.str.contains(".0", literal=True).any()
        return texts.str.replace(r"\.1$", ".10") if padded else texts
    if written.str.contains(r"^(0?[1-9]|1[0-2])\.(19|20)[0-9]{2}$").all():
        return texts
    return texts.clear(len(texts)).fill_null("")


def _read_calendar(
    texts: pl.Series, time_format: str | None, decimal: DecimalMark
) -> tuple[TimeScale, Floats]:
    dates = _read_dates(canonical_labels(texts), time_format, Conventions(), decimal)
    read = ~np.isnan(dates.days)
    # Dates and timestamps may share a column. Months beside dates are a mistake.
    families = np.where(dates.spans == "timestamp", "date", dates.spans)
    names, counts = np.unique(families[read], return_counts=True)
    kind: Span = names[np.argmax(counts)].item() if names.size else "date"
    dates = replace(dates, days=np.where(families == kind, dates.days, np.nan))
    timed = bool((dates.days % 1 > 0).any())
    in_utc = timed and not np.isnan(dates.offsets).all()
    scale = TimeScale(
        "timestamp" if timed else kind,
        time_format,
        dates.conventions,
        in_utc=in_utc,
        zone=_zone(dates) if in_utc else (),
        is_fiscal=kind in ("quarter", "half")
        and bool(texts.filter(read).str.contains(_FISCAL).any()),
        stata_weeks=_stata_week_pattern(dates.days) if kind == "date" else None,
    )
    return scale, scale.positions(dates)


def _zone(dates: Dates) -> tuple[tuple[float, float], ...]:
    instants = dates.days - dates.offsets
    order = np.argsort(instants)[: np.count_nonzero(~np.isnan(instants))]
    lasts = order[np.diff(dates.offsets[order], append=np.inf) != 0]
    offsets = dates.offsets[lasts]
    # One zone changes its offset by an hour, and months apart.
    if (np.diff(instants[lasts[:-1]]) < 14).any() or (np.abs(np.diff(offsets)) > 1.5 / 24).any():
        return ()
    return tuple(zip(offsets.tolist(), dates.days[lasts].tolist(), strict=True))


def _stata_week_pattern(days: Floats) -> str | None:
    """Stata's year has 52 weeks, of which the first starts on the first of January."""
    days = days[~np.isnan(days)]
    day_of_year = days - month_starts(months_of(days) // 12 * 12)
    if not days.size or (day_of_year % 7).any() or (day_of_year > 7 * 51).any():
        return None
    if np.ptp(days % 7) and (np.diff(np.unique(days)) == 7).any():
        return "(?i)^([0-9]{4})[-_ ]?w([0-9]{1,2})$"
    # Within one year these may be ordinary weekly dates, so only Stata's own spelling counts.
    return "^([0-9]{4})w([0-9]{1,2})$"


def _stata_weeks_as_dates(texts: pl.Series, pattern: str) -> pl.Series:
    year, week = (pl.lit(texts.str.extract(pattern, group).cast(pl.Int32)) for group in (1, 2))
    start = pl.date(year, 1, 1) + pl.duration(weeks=week - 1)
    dates = pl.when(week.is_between(1, 52)).then(start.cast(pl.String)).otherwise(pl.lit(texts))
    return pl.select(dates).to_series()


def _read_dates(
    texts: pl.Series, time_format: str | None, conventions: Conventions, decimal: DecimalMark
) -> Dates:
    if time_format is None:
        return parse_dates(undecorated(texts), conventions)
    if time_format != "excel":
        # The pattern may spell out the decoration itself.
        readings = (
            parse_with_pattern(form, time_format, conventions)
            for form in (texts, undecorated(texts))
        )
        return min(readings, key=lambda dates: np.count_nonzero(np.isnan(dates.days)))
    dates = Dates.unread(len(texts), conventions)
    serials = parse_numbers(texts, decimal)
    # Excel counts a 29 February 1900, so its earlier numbers are off by a day.
    serials = np.where((serials > 60) & (serials < 2_958_466), serials, np.nan)
    dates.days[:] = np.rint(serials * 86_400) / 86_400 - _EXCEL_DAYS_BEFORE_1970
    dates.spans[dates.days % 1 == 0] = "date"
    return dates


def _ends(dates: Dates) -> Floats:
    starts, ends = dates.days, dates.days.copy()
    for span, days in _DAYS_IN.items():
        ends[dates.spans == span] += days
    for span, months in _MONTHS_IN.items():
        rows = (dates.spans == span) & ~np.isnan(starts)
        ends[rows] = month_starts(months_of(starts[rows]) + months)
    return ends


def _finite(numbers: Floats) -> Floats:
    return np.where(np.isinf(numbers), np.nan, numbers)


def are_excel_serials(positions: Floats, wanted: list[Period]) -> bool:
    """Whether a column of numbers must be Excel's dates, since the request speaks of dates."""
    dated = any(re.match(r"[0-9]{4}-[0-9]{2}-[0-9]{2}", str(period)) for period in wanted)
    return dated and not ((positions < 10_000) | (positions > 80_000)).any()
