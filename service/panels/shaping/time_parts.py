"""A time in two columns: a year, and its month, quarter, half or week."""

import re
from collections import Counter
from dataclasses import dataclass
from datetime import date, timedelta
from typing import NamedTuple

import numpy as np
import polars as pl

from service.schemas.base import Floats, Period
from service.schemas.problems import InvalidInput
from service.schemas.uploads import DecimalMark
from service.tables.columns import compact
from service.tables.dates import Conventions, Span, months_of, parse_dates
from service.tables.labels import canonical_labels, folded
from service.tables.numbers import MISSING
from service.tables.periods import TimeScale
from service.tables.table import TextColumn
from service.wording import name_some, quoted

WHOLE_YEAR = "the whole year"
"""The joined text of a row that sums or averages a year, like the BLS's period M13."""

_POINTER = "/panel/time"
_MOST_TEXTS = 2000
_YEAR = re.compile(r"(?:[fc]y ?)?([12][0-9]{3})")
_WHOLE_YEAR = re.compile(r"m13|q05|s03|a01|an av|(?:annual|year|total)(?: average| avg| total)?")


class _Part(NamedTuple):
    label: str
    words: str
    """What a column of such parts may be named, or a cell may say beside its number."""
    letters: str
    last: tuple[int, ...]


_PARTS: dict[Span, _Part] = {
    "month": _Part("{}-{:02}", "month|mon|mo|mth|mm|monat|mois|mes", "m", (12,)),
    "quarter": _Part("{}-Q{}", "quarter|qtr|quartal|trimestre", "q|t", (4,)),
    "half": _Part("{}-H{}", "half|semester|semestre|halbjahr", "h|s", (2,)),
    "week": _Part("{}-W{:02}", "week|wk|woche|kw|semaine|semana", "w", (52, 53)),
}
_ROMAN = {"i": 1, "ii": 2, "iii": 3, "iv": 4}


@dataclass(frozen=True)
class EpidemicWeeks(TimeScale):
    """The CDC's MMWR weeks, which start on Sunday. Their years of 53 weeks are not ISO's."""

    kind: Span = "week"

    def spans(self, texts: pl.Series, decimal: DecimalMark = ".") -> tuple[Floats, Floats]:
        starts, ends = super().spans(texts, decimal)
        for row, text in enumerate(texts):
            if match := re.fullmatch(r"(?i)([12][0-9]{3})[-_ ]?w([0-9]{1,2})", text):
                year, week = int(match[1]), int(match[2])
                start = _first_sunday(year) + 7 * (week - 1)
                starts[row] = start if week and start < _first_sunday(year + 1) else np.nan
                ends[row] = starts[row] + 7
        return starts, ends

    def labels(self, positions: Floats) -> tuple[Period, ...]:
        years = (months_of(positions + 3) // 12 + 1970).astype(int).tolist()
        return tuple(
            f"{year}-W{(int(day) - _first_sunday(year)) // 7 + 1:02}"
            for year, day in zip(years, positions.tolist(), strict=True)
        )


def _first_sunday(year: int) -> int:
    """The day on which the week that holds the 4th of January starts."""
    fourth = date(year, 1, 4)
    return (fourth - timedelta(fourth.isoweekday() % 7) - date(1970, 1, 1)).days


def join_time(columns: dict[str, TextColumn]) -> tuple[TextColumn, TimeScale]:
    """One column of periods such as 2021-03, from the two in either order."""
    (year_name, years), (part_name, parts) = sorted(
        columns.items(), key=lambda item: -_share_of_years(item[1])
    )
    kind = kind_of_parts(part_name, parts, guess=True)
    if _share_of_years(years) < 0.5 or kind is None:
        raise InvalidInput(
            "A time of two columns needs a year such as 2021, and a month, quarter, half or week. "
            f"{quoted(year_name)} holds {name_some(years.texts.head(3).to_list())}, and "
            f"{quoted(part_name)} holds {name_some(parts.texts.head(3).to_list())}. If those are "
            "such parts, name their column month, quarter, half or week.",
            _POINTER,
        )
    is_fiscal = any(re.search(r"fiscal|\bfy", text) for text in (folded(year_name), *_texts(years)))
    if is_fiscal and kind in ("month", "week") and not re.search("fisc|period", folded(part_name)):
        raise InvalidInput(
            f"The order of the periods is in doubt: {quoted(year_name)} holds fiscal years, which "
            f"need not start with the first {kind} of {quoted(part_name)}. Give calendar years.",
            _POINTER,
        )
    keys = years.codes.astype(np.int32) * len(parts.texts) + parts.codes
    pairs, codes = compact(keys, len(years.texts) * len(parts.texts))
    year_texts, part_texts = _texts(years), _texts(parts)
    read = _read_parts(part_texts)
    joined = [
        _joined(year_texts[year], part_texts[part], read[part], kind)
        for year, part in (divmod(pair, len(part_texts)) for pair in pairs.tolist())
    ]
    texts, places = np.unique(joined, return_inverse=True)
    column = TextColumn(pl.Series(texts.tolist()), places.astype(np.int32)[codes])
    if kind == "week":
        return column, _week_scale(column.texts, folded(f"{year_name} {part_name}"))
    return column, TimeScale(kind, is_fiscal=is_fiscal and kind != "month")


def kind_of_parts(name: str, column: TextColumn, *, guess: bool) -> Span | None:
    """By what the cells say, else by the column's name, else (to `guess`) by the last number."""
    if len(column.texts) > _MOST_TEXTS:
        return None
    read = [part for part in _read_parts(_texts(column)) if part]
    if 2 * len(read) < len(column.texts):
        return None
    if said := Counter(kind for kind, _ in read if kind):
        return said.most_common(1)[0][0]
    words = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).replace("_", " ").casefold()
    for kind, part in _PARTS.items():
        if re.search(rf"\b(?:iso|epi)?(?:{part.words})s?\b|^(?:{part.letters})$", words):
            return kind
    last = max(number for _, number in read)
    return next((kind for kind, part in _PARTS.items() if guess and last in part.last), None)


def _texts(column: TextColumn) -> list[str]:
    return canonical_labels(column.texts.head(_MOST_TEXTS)).str.to_lowercase().to_list()


def _share_of_years(column: TextColumn) -> float:
    years = sum(bool(_YEAR.fullmatch(text)) for text in _texts(column))
    return years / len(column.texts) if len(column.texts) <= _MOST_TEXTS else 0


def _read_parts(texts: list[str]) -> list[tuple[Span | None, int] | None]:
    """Each text's number, with its kind if it says so, as Q3 and March do."""
    named = parse_dates(pl.Series([f"1 {text.rstrip('.')} 1970" for text in texts]), Conventions())
    return [
        ("month", int(months_of(np.array(day))) + 1)
        if text.rstrip(".").isalpha() and not np.isnan(day)
        else _numbered_part(text)
        for text, day in zip(texts, named.days.tolist(), strict=True)
    ]


def _numbered_part(text: str) -> tuple[Span | None, int] | None:
    if text in _ROMAN:
        return None, _ROMAN[text]
    match = re.fullmatch(r"([a-z]*)[ .]*([0-9]{1,2})(?:st|nd|rd|th|\.)? ?([a-z]*)", text)
    if not match:
        return None
    word, number = match[1] + match[3], int(match[2])
    for kind, part in _PARTS.items():
        if re.fullmatch(f"{part.words}|{part.letters}", word):
            return kind, number
    return None if word else (None, number)


def _joined(year: str, part: str, read: tuple[Span | None, int] | None, kind: Span) -> str:
    if _WHOLE_YEAR.fullmatch(part):
        return WHOLE_YEAR
    if year in MISSING or part in MISSING:
        return ""
    match = _YEAR.fullmatch(year)
    if match and read and read[0] in (None, kind):
        return _PARTS[kind].label.format(match[1], read[1])
    return f"{year} and {part}"


def _week_scale(texts: pl.Series, names: str) -> TimeScale:
    """ISO's weeks, unless the CDC's are named or leave fewer weeks unread or skipped."""

    def faults(scale: TimeScale) -> int:
        starts = scale.spans(texts)[0]
        return int(np.isnan(starts).sum() + (np.diff(np.sort(starts)) > 7).sum())

    iso, epidemic = TimeScale("week"), EpidemicWeeks()
    return epidemic if re.search("mmwr|epi", names) or faults(epidemic) < faults(iso) else iso
