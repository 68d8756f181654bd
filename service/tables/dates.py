"""Calendar periods as people write them. Every function works on a column's distinct texts."""

import re
from dataclasses import dataclass
from typing import Literal

import numpy as np
import polars as pl

from service.schemas.base import Floats
from service.schemas.problems import InvalidInput
from service.wording import quoted

Span = Literal["timestamp", "date", "week", "month", "quarter", "half", "year"]
_MICROSECONDS_A_DAY = 86_400_000_000
_FORMAT_POINTER = "/panel/time_format"

_MONTH_NAMES = (
    "january januar janvier janv jan enero ene",
    "february februar février févr feb febrero",
    "march märz mär mrz mars mar marzo",
    "april avril avr apr abril abr",
    "may mai mayo",
    "june juni juin jun junio",
    "july juli juillet juil jul julio",
    "august août aug agosto ago",
    "september septembre sept sep septiembre",
    "october oktober octobre okt oct octubre",
    "november novembre nov noviembre",
    "december dezember décembre déc dez dec diciembre dic",
)
_MONTHS = {
    name: number
    for number, names in enumerate(_MONTH_NAMES, start=1)
    for name in (*names.split(), str(number), f"{number:02}")
}

_YEAR = r"(?<year>[0-9]{4})"
_ANY_YEAR = r"'?(?<year>[0-9]{4}|[0-9]{2})"
_NAME = r"(?<month>\pL{3,10})"
_DAY = r"(?<day>[0-9]{1,2})(?:st|nd|rd|th)?"
_GAP = r"[-/.,_ ]*"
_FISCAL_YEAR = rf"(?:fy ?)?{_ANY_YEAR}(?:[-/](?:[0-9]{{2}}){{1,2}})?"
_ORDINAL = r"(?:st|nd|rd|th|er|e|o|\.)?"
_QUARTER = r"(?:[qtk]|(?:qtr|quarter|quartal|trim(?:estre)?|kwartaal|kvartal) ?)"
_WEEKDAY = r"(?:(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*,? )?"
# Hours ahead of UTC. A name with several meanings, such as IST, leaves the clock as it is.
_ZONES = {
    **dict.fromkeys(("z", "utc", "gmt", "wet"), "+00"),
    **{"bst": "+01", "west": "+01", "cet": "+01", "cest": "+02", "eet": "+02", "eest": "+03"},
    **{"edt": "-04", "est": "-05", "cdt": "-05", "mdt": "-06", "mst": "-07", "pdt": "-07"},
    **{"pst": "-08", "jst": "+09", "aest": "+10", "aedt": "+11"},
}
_OFFSET = r"[+-](?:[0-9]{2}(?::?[0-9]{2})?|[0-9](?::[0-9]{2})?)"
_CLOCK = (
    r"(?:(?:t|,? )(?<hour>[0-9]{1,2})[:h]?(?<minute>[0-9]{2})"
    r"(?::?(?<second>[0-9]{2}(?:\.[0-9]+)?))? ?(?<half>[ap]m)?"
    rf" ?\(?(?<zone>(?:utc|gmt)?{_OFFSET}|z|utc|[a-z]{{1,3}}t(?:/[a-z]{{3}}t)?)?\)?)?"
)
# `first` and `next` are the day and the month, in an order that the whole column decides.
_OPEN_ORDER = rf"(?<first>[0-9]{{1,2}})[-/.] ?(?<next>[0-9]{{1,2}})[-/.] ?{_ANY_YEAR}{_CLOCK}"
_FORMS: tuple[tuple[Span, str], ...] = (
    ("date", rf"{_YEAR}[-/.年] ?(?<month>[0-9]{{1,2}}|\pL{{3,10}})[-/.月] ?{_DAY}日?{_CLOCK}"),
    ("date", _OPEN_ORDER),
    ("date", rf"(?<year>(?:1[89]|2[01])[0-9]{{2}})(?<month>[0-9]{{2}})(?<day>[0-9]{{2}}){_CLOCK}"),
    ("month", r"(?<year>(?:19|20)[0-9]{2})(?<month>[0-9]{2})"),
    ("month", rf"{_YEAR}(?:[-/._年]|[- ]?m)(?<month>[0-9]{{1,2}})月?"),
    ("month", rf"(?<month>[0-9]{{1,2}})[-/.]{_YEAR}"),
    ("month", rf"{_NAME}{_GAP}{_ANY_YEAR}"),
    ("month", rf"{_YEAR}{_GAP}{_NAME}"),
    ("quarter", rf"{_FISCAL_YEAR}[-/.:_ ]?{_QUARTER}0?(?<quarter>[1-4])"),
    ("quarter", rf"{_YEAR}{_GAP}(?<quarter>[1-4]){_ORDINAL} ?{_QUARTER}"),
    ("quarter", rf"{_YEAR}[年년] ?第?(?<quarter>[1-4])(?:四半期|季度|분기)"),
    ("quarter", rf"{_QUARTER}(?<quarter>[1-4]){_GAP}{_FISCAL_YEAR}"),
    ("quarter", rf"(?<quarter>[1-4]){_ORDINAL} ?{_QUARTER}{_GAP}{_ANY_YEAR}"),
    ("half", rf"(?:fy ?)?{_YEAR}[-/.:_ ]?(?:[hs]0?|half ?)(?<half_year>[12])"),
    ("half", rf"(?<half_year>[12])(?:[hs]|(?:st|nd) half){_GAP}{_ANY_YEAR}"),
    ("half", rf"[hs](?<half_year>[12])(?:{_GAP}fy ?|[-/.,_ ]+){_ANY_YEAR}"),
    ("week", rf"{_YEAR}[-_ ]?w(?<week>[0-9]{{1,2}})"),
    ("week", rf"w(?:eek )?(?<week>[0-9]{{1,2}})[-/, ]+{_YEAR}"),
    ("date", rf"{_YEAR}-?w(?<week>[0-9]{{2}})-?(?<weekday>[1-7])"),
    ("date", rf"{_WEEKDAY}{_DAY}{_GAP}{_NAME}{_GAP}{_ANY_YEAR}{_CLOCK}"),
    ("date", rf"{_WEEKDAY}{_NAME}{_GAP}{_DAY}[-/., ]+{_ANY_YEAR}{_CLOCK}"),
    ("year", _YEAR),
)


@dataclass(frozen=True)
class Conventions:
    """What a column settles for itself, and so for other times that refer to it."""

    day_first: bool | None = None
    first_year: int | None = None
    """A two-digit year lies in the century that starts here."""


@dataclass(frozen=True)
class Dates:
    """K texts read as calendar periods."""

    days: Floats
    """(K,) each period's start by the local clock, in days since 1970; NaN if not read."""
    offsets: Floats
    """(K,) days ahead of UTC; NaN where no zone is given."""
    spans: np.ndarray[tuple[int], np.dtype[np.str_]]
    """(K,) each a Span."""
    conventions: Conventions

    @classmethod
    def unread(cls, count: int, conventions: Conventions) -> "Dates":
        days = np.full(count, np.nan)
        return cls(days, days.copy(), np.full(count, "timestamp"), conventions)


def parse_dates(texts: pl.Series, conventions: Conventions) -> Dates:
    """Read each text in the first form that it fits."""
    read = Dates.unread(len(texts), conventions)
    left = texts.str.normalize("NFKC").str.to_lowercase()
    rows = np.arange(len(texts))
    for span, form in _FORMS:
        if not rows.size:
            break
        fits = left.str.contains(f"^{form}$")
        if not fits.any():
            continue
        written = left.filter(fits)
        parts = written.str.extract_groups(f"^{form}$").struct.unnest()
        if form == _OPEN_ORDER:
            conventions = _settle_order(written, parts, conventions)
            parts = _name_order(parts, bool(conventions.day_first))
        parts, first_year = _with_centuries(parts, conventions.first_year)
        conventions = Conventions(conventions.day_first, first_year)
        found = rows[fits.to_numpy()]
        read.days[found], read.spans[found] = _days(parts), span
        if span == "month":
            _refuse_months_that_may_be_days(written, read.days[found])
        if "hour" in parts.columns and parts["hour"].null_count() < parts.height:
            read.days[found] += _time_of_day(parts)
            read.offsets[found] = _zone_offsets(parts["zone"])
            read.spans[found[parts["hour"].is_not_null().to_numpy()]] = "timestamp"
            # In 10:00-11:00 and 11:00-12:00, what looks like an offset is the end of an hour.
            lengths = -read.offsets[found] - read.days[found] % 1
            are_ends = np.mean((lengths > 0) & (lengths < 1.01 / 24)) > 0.7
            if are_ends and parts["zone"].n_unique() > 2:
                read.offsets[found] = np.nan
        left, rows = left.filter(~fits), rows[~fits.to_numpy()]
    return Dates(read.days, read.offsets, read.spans, conventions)


def _days(parts: pl.DataFrame) -> Floats:
    """Days since 1970; NaN for a day that the calendar lacks."""

    def number(name: str) -> Floats:
        if name not in parts.columns:
            return np.ones(parts.height)
        if name == "month":
            return parts[name].replace_strict(_MONTHS, default=0).to_numpy().astype(np.float64)
        return parts[name].cast(pl.Float64).to_numpy()

    years = number("year") - 1970
    if "week" in parts.columns:
        # ISO week 1 holds the 4th of January.
        fourths = month_starts(12 * np.stack([years, years + 1])) + 3
        start, end = fourths - weekdays_of(fourths)
        days = start + 7 * (number("week") - 1) + number("weekday") - 1
    else:
        months = 12 * years + number("month") + 3 * number("quarter") - 4
        months += 6 * (number("half_year") - 1)
        start, end = month_starts(months), month_starts(months + 1)
        days = np.where(number("month") > 0, start + number("day") - 1, np.nan)
    return np.where((start <= days) & (days < end) & (years >= 1000 - 1970), days, np.nan)


def month_starts(months: Floats) -> Floats:
    """From months since 1970 to days since 1970."""
    return months.astype(np.int64).astype("M8[M]").astype("M8[D]").astype(np.float64)


def weekdays_of(days: Floats) -> Floats:
    """Each day's place in its week, from 0 for Monday. 1970 began on a Thursday."""
    return (days + 3) % 7


def months_of(days: Floats) -> Floats:
    """From days since 1970 to months since 1970."""
    return np.floor(days).astype(np.int64).astype("M8[D]").astype("M8[M]").astype(np.float64)


def _time_of_day(parts: pl.DataFrame) -> Floats:
    hour, minute, second = (
        parts[name].cast(pl.Float64).fill_null(0).to_numpy()
        for name in ("hour", "minute", "second")
    )
    half = parts["half"].fill_null("").to_numpy()
    valid = (hour < np.where(half == "", 24, 13)) & (minute < 60) & (second < 61)
    hour = np.where(half == "", hour, hour % 12 + np.where(half == "pm", 12, 0))
    return np.where(valid, (hour * 3600 + minute * 60 + second) / 86_400, np.nan)


def _zone_offsets(zones: pl.Series) -> Floats:
    # CST is China's time too, but there it has no summer time beside it.
    names = _ZONES | ({"cst": "-06"} if zones.str.contains("^(?:[cemp]dt|[emp]st)$").any() else {})
    digits = zones.replace(names).str.replace("^(?:utc|gmt)?([+-])([0-9](?::|$))", "${1}0$2")
    digits = digits.str.replace_all("utc|gmt|:", "").str.pad_end(5, "0")
    signed = digits.cast(pl.Float64, strict=False).to_numpy()
    offsets: Floats = (np.trunc(signed / 100) * 60 + np.fmod(signed, 100)) / 1440
    return offsets


def _with_centuries(parts: pl.DataFrame, first_year: int | None) -> tuple[pl.DataFrame, int | None]:
    """Widen two-digit years so that they lie close together: 55 to 97 never straddles 2000."""
    years = parts["year"].cast(pl.Int64).to_numpy()
    short = parts["year"].str.len_bytes().to_numpy() == 2
    if not short.any():
        return parts, first_year
    if first_year is None:
        distinct = np.unique(years[short])
        gaps = np.diff(distinct, prepend=distinct[-1] - 100)
        widest = int(np.argmax(gaps))
        last = int(distinct[widest - 1])
        last += 2000 if last < 50 else 1900
        first_year = last + int(gaps[widest]) // 2 - 99
    years = np.where(short, first_year + (years - first_year) % 100, years)
    return parts.with_columns(year=years), first_year


def _name_order(parts: pl.DataFrame, day_first: bool) -> pl.DataFrame:
    day, month = ("first", "next") if day_first else ("next", "first")
    return parts.rename({day: "day", month: "month"})


def _settle_order(written: pl.Series, parts: pl.DataFrame, known: Conventions) -> Conventions:
    if known.day_first is not None:
        return known

    def days(named: pl.DataFrame) -> Floats:
        return _days(_with_centuries(named, known.first_year)[0])

    day_first, month_first = days(_name_order(parts, True)), days(_name_order(parts, False))
    lead = int(np.isnan(month_first).sum() - np.isnan(day_first).sum())
    lead = lead or _are_even_months(day_first, month_first) - _are_even_months(
        month_first, day_first
    )
    chosen = day_first if lead >= 0 else month_first
    mark = re.sub("[0-9 ]", "", written[0])[0]
    year = "%y" if len(parts["year"][0]) == 2 else "%Y"
    clock = " %H:%M" if parts["hour"][0] else ""
    clock += ":%S" if parts["second"][0] else ""
    patterns = [mark.join(order) + clock for order in (("%d", "%m", year), ("%m", "%d", year))]
    if year == "%y":
        year_first = days(parts.rename({"first": "year", "next": "month", "year": "day"}))
        if not np.isnan(year_first).any() and not np.ptp(year_first) >= np.ptp(chosen):
            raise InvalidInput(
                f"Dates such as {quoted(written[0])} may start or end with the year. Set "
                f"panel.time_format, such as {mark.join(('%y', '%m', '%d'))} or {patterns[0]}.",
                _FORMAT_POINTER,
            )
    differing = np.flatnonzero(np.abs(day_first - month_first) > 0)
    if not lead and differing.size:
        raise InvalidInput(
            f"Dates such as {quoted(written[int(differing[0])])} fit both day first and month "
            f"first. Set panel.time_format to {patterns[0]} or {patterns[1]}.",
            _FORMAT_POINTER,
        )
    return Conventions(bool(lead >= 0), known.first_year)


def _are_even_months(days: Floats, other_reading: Floats) -> int:
    """1 if the days are firsts of months with hardly one left out, and the others leap a year."""
    if np.isnan(days).any() or (days != month_starts(months_of(days))).any():
        return 0
    steps, other_steps = np.diff(np.unique(months_of(days))), np.diff(np.unique(other_reading))
    if steps.size < 3:
        return 0
    return int(steps.max() <= 2 * steps.min() and other_steps.max() > 20 * other_steps.min())


def _refuse_months_that_may_be_days(written: pl.Series, days: Floats) -> None:
    """Mar-21 is March 2021, unless its neighbours are Mar-22 and Apr-01."""
    if not written.str.contains(r"^\pL+[-/. ]*[0-3][0-9]$").all():
        return
    steps = np.diff(np.unique(months_of(days[~np.isnan(days)])))
    if steps.size > 1 and np.median(steps) >= 6 and np.ptp(steps) > 0:
        raise InvalidInput(
            f"Periods such as {quoted(written[0])} may be days without a year. Add the year or, "
            "if they are months, set panel.time_format, such as %b-%y.",
            _FORMAT_POINTER,
        )


def parse_with_pattern(texts: pl.Series, pattern: str, conventions: Conventions) -> Dates:
    """Read texts by a strftime pattern."""
    directives = set(re.findall(r"%[-_0#:.0-9]*([A-Za-z+])", pattern))
    spans: tuple[tuple[Span, str], ...] = (
        ("timestamp", "HIklMSTRXcrs+"),
        ("date", "dejDFxvuw"),
        ("week", "VUW"),
        ("month", "mbBh"),
        ("year", "Yy"),
    )
    span = next((span for span, letters in spans if directives & set(letters)), None)
    if re.fullmatch("%[dmV](%[dmyYG])+", pattern):
        # As a number, 012021 has lost its zero.
        texts = texts.str.zfill(len(re.sub("%[YG]", "YYYY", pattern)))
    # The parser wants a whole date.
    text_end, pattern_end = {
        "week": (" 1", " %u"),
        "month": (" 1", " %d"),
        "year": (" 1", " %j"),
    }.get(span or "", ("", ""))
    try:
        times = (texts + text_end).str.to_datetime(
            pattern + pattern_end, time_unit="us", strict=False
        )
    except (pl.exceptions.PolarsError, pl.exceptions.PanicException):
        span = None
    if span is None:
        raise InvalidInput(
            f"panel.time_format {quoted(pattern)} is not a pattern for dates. Give one such as "
            "%d/%m/%Y, or `number` or `excel`.",
            _FORMAT_POINTER,
        )
    if "y" in directives and times.null_count() < len(times):
        years = times.dt.year().fill_null(strategy="min")
        short = (years % 100).cast(pl.String).str.zfill(2).to_frame("year")
        widened, first_year = _with_centuries(short, conventions.first_year)
        times = times.dt.offset_by(pl.lit((widened["year"] - years).cast(pl.String) + "y"))
        conventions = Conventions(first_year=first_year)
    days = times.to_physical().to_numpy() / _MICROSECONDS_A_DAY
    days = np.where(times.dt.year().is_between(1000, 9999).fill_null(False), days, np.nan)
    offsets = np.full(len(texts), np.nan)
    if "z" in directives:  # The parser has moved the times to UTC.
        offsets = np.nan_to_num(_zone_offsets(texts.str.extract(f"({_OFFSET})$")))
        days = np.rint((days + offsets) * _MICROSECONDS_A_DAY) / _MICROSECONDS_A_DAY
    return Dates(days, offsets, np.full(len(texts), span, dtype="U9"), conventions)
