"""What exports write around a period. Each rule is a pattern, and what it leaves."""

import polars as pl

from service.tables.marks import FLAG_LETTERS, FOOTNOTE

_TO = r"(?: ?[\u2013\u2014~] ?| (?:-|to|bis) )"
_DATE = (
    r"(?:[0-9]{1,4}[-/.][0-9]{1,2}[-/.][0-9]{1,4}|[0-9]{8}"
    r"|\pL+\.? [0-9]{1,2},? [0-9]{4}|[0-9]{1,2}\.? \pL+\.?,? [0-9]{4})"
)
_TO_OR_DASH = rf"(?:{_TO}|-)"
_HOUR = r"[T, ]+[0-9]{1,2}:[0-9:]+(?: ?[A-Za-z(][A-Za-z() ]*?|[+-][0-9]{2}:?[0-9]{2})?"
_NEW_YEAR = r"(?i:de[cz]\pL*\.? [0-9]{1,2}|[0-9]{1,2} de[cz]\pL*\.?)"
_RULES = {
    "2000 [YR2000]": (r" ?\[(?:YR)?[0-9]{4}[0-9A-Z]*\]$", ""),
    "2023*, 2023 (p)": (rf"([0-9]|[0-9] \pL+)(?: ?(?:{FOOTNOTE}))+$", "$1"),
    "2023 p, 2024E": (rf"([0-9]{{4}}|[QHMqhm][0-9]{{1,2}})(?: {FLAG_LETTERS}| ?[prefPREF])$", "$1"),
    "2023 1/, 2023 1), 2023 provisional": (
        r"([0-9]{4}) (?:[0-9][/)]|(?i:provisional|preliminary))$",
        "$1",
    ),
    "2024-W01 (2024-01-01)": (r"^([0-9]{4}-?W[0-9]{2}) \(.*\)$", "$1"),
    "Week 1 (Jan 1 - 7, 2024)": (r"^(?i:week) [0-9]{1,2} \((.*[0-9]{4}.*)\)$", "$1"),
    "2015年, 2015年度": (r"^([0-9]{4}) ?(?:年度?|년|\u0433\.?)$", "$1"),
    "2019 (column 5)": (r" \(column [0-9]+\)$", ""),
    "Week of 4 Mar 2024": (
        rf"^(?i:(?:[0-9]{{4}} )?week (?:[0-9]+ )?"
        rf"(?:of|ending|ended|starting|beginning|commencing)|w/[ce]):? ({_DATE})$",
        "$1",
    ),
}
# A range stands for its start. Each is a pattern, its start and its last day.
_RANGES = {
    "2024-03-04 - 2024-03-10": (rf"^({_DATE})(?:{_TO}|[-/])({_DATE})$", "$1", "$2"),
    "Mar 4 - 10, 2024": (
        rf"^(\pL+\.?) ([0-9]{{1,2}}){_TO_OR_DASH}([0-9]{{1,2}}),? ([0-9]{{4}})$",
        "$1 $2 $4",
        "$1 $3 $4",
    ),
    "4 - 10 Mar 2024": (
        rf"^([0-9]{{1,2}}){_TO_OR_DASH}([0-9]{{1,2}}) (\pL+\.? [0-9]{{4}})$",
        "$1 $3",
        "$2 $3",
    ),
    "4.3.2024 10:00 - 11:00": (
        rf"^({_DATE}{_HOUR})(?:{_TO}|[-/]{_DATE}).*:[0-9]{{2}}.*$",
        "$1",
        "$0",
    ),
}
_ACROSS_MONTHS = (
    rf"^(\pL+\.? [0-9]{{1,2}}|[0-9]{{1,2}} \pL+\.?){_TO_OR_DASH}"
    r"(\pL+\.? [0-9]{1,2}|[0-9]{1,2} \pL+\.?),? ([0-9]{4})$"
)


def undecorated(texts: pl.Series) -> pl.Series:
    if not texts.str.contains("[^-0-9:.T]|^[-0-9.]{17}").any():
        return texts
    for pattern, kept in _RULES.values():
        texts = texts.str.replace(pattern, kept)
    for pattern, start, _ in _RANGES.values():
        texts = texts.str.replace(pattern, start)
    return _starts_across_months(texts)


def range_ends(texts: pl.Series) -> pl.Series:
    """The last day of each range of days. Other texts stay as they are."""
    if not texts.str.contains("[^-0-9]|.{17}").any():
        return texts
    for pattern, _, last in _RANGES.values():
        texts = texts.str.replace(pattern, last)
    return texts.str.replace(_ACROSS_MONTHS, "$2 $3")


def _starts_across_months(texts: pl.Series) -> pl.Series:
    """`Dec 30 - Jan 5, 2025` gives the year of its last day only."""
    if not texts.str.contains(_ACROSS_MONTHS).any():
        return texts
    first, last, year = (texts.str.extract(_ACROSS_MONTHS, group) for group in (1, 2, 3))
    turns = first.str.contains(_NEW_YEAR) & ~last.str.contains(_NEW_YEAR)
    starts = first + " " + (year.cast(pl.Int32) - turns.cast(pl.Int32)).cast(pl.String)
    return starts.zip_with(starts.is_not_null(), texts)
