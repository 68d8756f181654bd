"""Finds the column names among a file's first rows."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from service.schemas.problems import InvalidInput
from service.tables.marks import FLAG_CELL
from service.tables.structure.cells import REMARK, YEAR, Kind, is_period, kind_of
from service.wording import counted, listing

SAMPLED_ROWS = 1100
_NEAR, _SEARCHED_ROWS = 3, 30
_PART = re.compile(
    r"(?i)[qt][1-4]|[hs][12]|m[01]?[0-9]|(?:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*\.?"
)


class Header(NamedTuple):
    end: int
    """The number of rows above the first row of the body."""
    names: list[str]
    doubts: tuple[str, ...] = ()


def find_header(rows: Sequence[Sequence[str]], chosen: int | None, notes: list[str]) -> Header:
    """The user's `chosen` row counts from 1. With 0 there is no header."""
    head = _Head(rows)
    if not any(head.filled):
        return Header(0, [])
    if chosen == 0:
        return Header(next(at for at, places in enumerate(head.filled) if places), head.no_names())
    if chosen is not None:
        if chosen > len(rows) or not head.filled[chosen - 1]:
            raise InvalidInput(f"`header_row` is {chosen}, but that row is empty.")
        return Header(chosen, list(rows[chosen - 1]))
    top, end, names = head.locate()
    if top == end:
        notes.append(f"Found no column names: the data starts in row {end + 1} (`header_row`).")
    elif top + 1 < end:
        notes.append(f"Joined rows {top + 1} to {end} as the column names (option `header_row`).")
    elif any(head.filled[:top]):
        notes.append(
            f"Took the column names from row {end} and skipped "
            f"{counted(top, 'row')} above it (option `header_row`)."
        )
    lost = [f"row {at + 1}" for at in range(top) if head.fills_the_columns(at)]
    doubt = (
        f"The upload skipped {listing(lost, len(lost))}, above the header, which may be data. If "
        "so, upload the file again with the option `header_row`."
    )
    return Header(end, names, (doubt,) if lost else ())


class _Head:
    def __init__(self, rows: Sequence[Sequence[str]]) -> None:
        self.rows = rows
        self.filled = [{place for place, cell in enumerate(row) if cell.strip()} for row in rows]
        self.wide = [at for at, places in enumerate(self.filled) if len(places) > 1]
        counts = Counter(place for at in self.wide for place in self.filled[at])
        common = sorted(place for place, count in counts.items() if 2 * count > len(self.wide))
        self.used = [place for place in common if not self._holds_flags(place)]
        """The columns of the data, but for those of flags, which have no heading."""

    def _holds_flags(self, place: int) -> bool:
        cells = (self.cell(at, place) for at in self.wide if place in self.filled[at])
        return place > 0 and all(re.fullmatch(FLAG_CELL, cell) for cell in cells)

    def cell(self, at: int, place: int) -> str:
        return self.rows[at][place].strip() if place in self.filled[at] else ""

    def cells(self, at: int) -> list[str]:
        return [self.cell(at, place) for place in sorted(self.filled[at])]

    def no_names(self) -> list[str]:
        return [""] * max(map(len, self.rows))

    def has_numbers(self, at: int) -> bool:
        return any(kind_of(cell) is Kind.NUMBER for cell in self.cells(at))

    def is_remark(self, at: int) -> bool:
        return bool(REMARK.match(self.cells(at)[0]))

    def has_repeats(self, at: int) -> bool:
        return len(set(self.cells(at))) < len(self.filled[at])

    def fills_the_columns(self, at: int) -> bool:
        numbers = sum(kind_of(self.cell(at, place)) is Kind.NUMBER for place in self.used)
        return numbers > max(1, len(self.used) / 2) and not self.is_remark(at)

    def periods_in(self, at: int) -> set[int]:
        """The places of the periods in a row such as `TIME,,2019,2020,2021`."""
        places = [place for place in sorted(self.filled[at]) if is_period(self.cell(at, place))]
        periods = [self.cell(at, place) for place in places]
        years = [period for period in periods if period.isdigit()]
        is_ordered = years in (sorted(years), sorted(years, reverse=True))
        is_run = len(set(periods)) == len(periods) >= max(3, len(self.filled[at]) / 2)
        return set(places) if is_run and is_ordered else set()

    def locate(self) -> tuple[int, int, list[str]]:
        """Where the header starts and ends, and its names."""
        if not self.wide:
            at = next(at for at, places in enumerate(self.filled) if places)
            return at, at + 1, list(self.rows[at])
        first = self._first_names()
        at = self._row_of_periods(first)
        for lower in range(max(at, 1), min(at + 2, len(self.rows))):
            if names := _years_above_parts(self.rows[lower - 1], self.rows[lower]):
                return lower - 1, lower + 1, names
        if periods := self.periods_in(at):
            return self._below_a_caption(at, min(periods))
        if self._is_like_the_data(at):
            return at, at, self.no_names()
        return at, at + 1, list(self.rows[at])

    def _first_names(self) -> int:
        """The first row with a cell above every column of the data, but perhaps the first."""
        used = set(self.used)
        at = next((at for at in self.wide if self.filled[at] >= set(self.used[1:])), self.wide[0])
        if at - 1 in self.wide and self.has_numbers(at) and not self.is_remark(at - 1):
            # The row found is data already, and the real header leaves a column unnamed.
            is_header = len(self.filled[at - 1]) > max(len(used) / 2, 1)
            return at - 1 if is_header and not self.has_numbers(at - 1) else at
        for below in self.wide[self.wide.index(at) + 1 :][:_SEARCHED_ROWS]:
            if not self.filled[below] >= used or self.is_remark(below):
                continue
            if self.has_numbers(below):
                break
            # The row found is a title, or names groups of columns.
            is_short = len(self.filled[at]) < 3 and not self.filled[at] >= used
            is_apart = len(self.filled[at]) < 4 and not all(self.filled[at:below])
            is_apart &= not re.search("[0-9]", "".join(self.rows[below]))
            is_title = self.is_remark(at) or is_short or is_apart or self.has_repeats(at)
            at = below if is_title and not self.has_repeats(below) else at
        return at

    def _row_of_periods(self, first: int) -> int:
        """A row of periods near the first names wins, unless those name its columns in words."""
        if self.periods_in(first):
            return first
        for at in range(max(first - _NEAR, 0), min(first + _SEARCHED_ROWS, len(self.rows))):
            if places := self.periods_in(at):
                words = {self.cell(first, place) for place in places}
                words = {word for word in words if kind_of(word) is Kind.WORD}
                is_title = len(self.filled[first] & places) <= 1 and len(self.filled[first]) < 4
                is_beside = at < first or not any(map(self.fills_the_columns, range(first, at)))
                return at if len(words) < len(places) and (is_title or is_beside) else first
        return first

    def _below_a_caption(self, at: int, first_period: int) -> tuple[int, int, list[str]]:
        """The rows that hold a caption over the periods also name the columns before them."""
        names, top = list(self.rows[at]), at
        for above in range(at - 1, max(at - _NEAR, 0) - 1, -1):
            if max(self.filled[above], default=-1) < first_period:
                break
            for place in self.filled[above] & set(range(first_period)):
                if not names[place].strip():
                    names[place], top = self.cell(above, place), above
        return top, at + 1, names

    def _is_like_the_data(self, at: int) -> bool:
        """Whether a row has numbers just where the next have, and a label or period of theirs."""
        below = [row for row in self.wide if row > at and self.rows[row] != self.rows[at]]
        if len(below) < 2 or not self.has_numbers(at) or not self.filled[at] >= set(self.used[:1]):
            return False
        cells = {place: self.cell(at, place) for place in self.used}
        for place, cell in cells.items():
            kinds = Counter(kind_of(self.cell(row, place)) for row in below[:_SEARCHED_ROWS])
            if kind_of(cell) is not Kind.GAP and 2 * kinds[kind_of(cell)] < kinds.total():
                return False
        keys = [p for p, cell in cells.items() if kind_of(cell) is Kind.WORD or is_period(cell)]
        repeats = sum(self.cell(row, place) == cells[place] for place in keys for row in below)
        has_fractions = any(re.fullmatch(r"-?[0-9]+[.,][0-9]+", cell) for cell in cells.values())
        return repeats > 1 or is_period(self.cells(at)[0]) or (has_fractions and not keys)


def _years_above_parts(upper: Sequence[str], lower: Sequence[str]) -> list[str] | None:
    """One name for each column, such as `2020 Q1`; None if the rows are no such pair.

    A merged cell leaves its year above the first of its columns only.
    """
    width = max(len(upper), len(lower))
    tops, bottoms = ([c.strip() for c in row] + [""] * (width - len(row)) for row in (upper, lower))
    names, parts, year = [], [], ""
    for top, bottom in zip(tops, bottoms, strict=True):
        year = top or year
        if not _PART.fullmatch(bottom):
            names.append(" ".join(dict.fromkeys(filter(None, (top, bottom)))))
        elif YEAR.fullmatch(year):
            names.append(f"{year} {bottom}")
            parts.append(bottom)
        else:
            return None
    # A year that is centred above its columns would give two of them one name.
    named = [name for name in names if name]
    return names if len(set(parts)) < len(parts) and len(set(named)) == len(named) else None
