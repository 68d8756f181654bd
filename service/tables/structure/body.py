"""Classifies the rows below a header, each by what it holds beside its neighbours and columns.

Only the first rows, the last ones and those that lack numbers are read. A doubtful row stays, since
a job refuses a stray row by its number. One that goes although it may be data leaves a doubt.
"""

import re
from collections import Counter
from collections.abc import Iterator
from enum import StrEnum
from typing import NamedTuple

import numpy as np

from service.tables.columns import as_text
from service.tables.labels import TOTALS, repeated_name
from service.tables.structure.cells import REMARK, YEAR, Kind, is_period, kind_of
from service.tables.structure.grid import MOST_LABEL_COLUMNS, Grid
from service.tables.structure.totals import named_totals, sums_the_others, unnamed_totals
from service.wording import listing, quoted

_MOST_HEADING_ROWS, _MOST_CELLS, _NOTED_SINGLY = 15, 200_000, 3
_TIME_HEADING = re.compile("(?i)time|time.period|period|year|quarter|month|date")
_LABEL_HEADING = re.compile(
    r"(?i).*\((?:labels|codes)\)|country|geo|reference area|region|state|geography|area"
)
_CODE_HEADING = re.compile(r"(?i).*\b(?:codes?|id|fips)")
_FLAG = re.compile(r"[A-Za-z]{0,3}|\([A-Z]{1,2}\)|\*+")


class Role(StrEnum):
    HEADER = "a description of the columns"
    FLAGS = "a row of flags"
    OTHER_TABLE = "part of another table"
    NOTE = "a total or a note below the data"
    TOTAL = "a total of other rows"
    UNNAMED_TOTAL = "a total without a name"


class Skipped(NamedTuple):
    role: Role
    rows: list[int]
    may_be_data: bool = False


def skip_added_rows(grid: Grid, header_row: int, notes: list[str]) -> tuple[str, ...]:
    """Take all but data out of `grid.kept`, and add to `notes`. Returns the doubts."""
    doubts = []
    for role, rows, may_be_data in _classified(grid):
        if not rows:
            continue
        grid.kept[rows] = False
        numbers = [str(header_row + 1 + row) for row in rows]
        starts = [quoted(next(filter(None, grid[row].cells))) for row in rows[:_NOTED_SINGLY]]
        where = listing(numbers, len(numbers))
        if len(rows) <= _NOTED_SINGLY:
            notes += [
                f"Skipped row {n}, {role}: {s}." for n, s in zip(numbers, starts, strict=True)
            ]
        else:
            notes.append(f"Skipped rows {where}, each {role}, starting with {starts[0]}.")
        if may_be_data:
            mend = "If any is data, complete it or move it among the others."
            if role is Role.OTHER_TABLE:
                mend = f"To use that table, upload the file with header_row={numbers[0]}."
            doubts.append(f"The upload skipped each of these rows as {role}: {where}. {mend}")
    return tuple(doubts)


def _classified(grid: Grid) -> Iterator[Skipped]:
    """Each finding leaves the grid before the next is sought."""
    if not any(map(grid.has_numbers, grid.sample)):
        return
    yield Skipped(Role.HEADER, _further_header(grid))
    odd = grid.unlike_the_data()[: _MOST_CELLS // len(grid.columns)].tolist()
    yield Skipped(Role.FLAGS, _flags(grid, odd))
    yield from _later_headers(grid, odd)
    notes = _footer(grid)
    doubtful = (
        grid[row].fills_the_columns or grid.has_numbers(row)
        for row in notes
        if not _is_total(grid, row)
    )
    yield Skipped(Role.NOTE, notes, any(doubtful))
    yield Skipped(Role.TOTAL, named_totals(grid))
    totals = unnamed_totals(grid)
    yield Skipped(Role.UNNAMED_TOTAL, totals, not all(sums_the_others(grid, row) for row in totals))


def _further_header(grid: Grid) -> list[int]:
    """The rows that go on describing the columns. Amid them, one such as `No. Obs` has numbers."""
    top: list[int] = grid.rows[:-1][:_MOST_HEADING_ROWS].tolist()
    count = 0
    for number, row in enumerate(top, start=1):
        label = grid[row].cells[0]
        is_undated = grid.time == 0 and kind_of(label) is Kind.WORD and not is_period(label)
        if _describes_the_columns(grid, row) or (is_undated and _CODE_HEADING.fullmatch(label)):
            count = number
        elif not is_undated or any(map(str.isdigit, label)):
            break
    return top[:count]


def _describes_the_columns(grid: Grid, at: int) -> bool:
    row = grid[at]
    counting = [str(number + 1) for number in range(len(row.cells))]
    bracketed = [f"({number})" for number in counting]
    if row.cells == counting:  # `1,2,3`, where no other row's label has a digit.
        labels = as_text(grid.columns[0])
        return bool(labels.texts.str.contains("[0-9]").to_numpy()[labels.codes].sum() == 1)
    if row.cells in (bracketed, ["", *bracketed[:-1]]):
        return True
    if row.numbers or kind_of(row.cells[0]) is Kind.NUMBER:
        return False
    if not row.cells[0] and not any(map(is_period, row.cells)):  # `,,EUR`
        return True
    if grid.shares_a_label(at):
        return False
    if grid.time is not None:
        return not is_period(row.cells[grid.time])
    is_time = _TIME_HEADING.fullmatch(repeated_name(grid.names[0]) or grid.names[0])
    heads_the_labels = is_time and _LABEL_HEADING.fullmatch(row.cells[0]) and not any(row.values)
    return bool(heads_the_labels or 2 * row.words > len(row.values))


def _flags(grid: Grid, odd: list[int]) -> list[int]:
    """Rows of letters below rows of numbers, which share a label or come after every unit."""
    if grid.time is not None or len(grid.numeric) < 2:
        return []
    found = [
        at
        for at in odd
        if at and grid.kept[at] and all(map(_FLAG.fullmatch, values := grid[at].values))
        if (grid[at].words or "(A)" in values) and grid.has_numbers(at - 1)
    ]
    labels = Counter(grid[at].cells[0] for at in found)
    is_regular = len(found) > max(1, len(grid.rows) / 3)
    return [at for at in found if is_regular or labels[grid[at].cells[0]] > 1]


def _later_headers(grid: Grid, odd: list[int]) -> Iterator[Skipped]:
    """Such a header starts another table, unless the rows below it continue this one."""
    repeats = []
    for at in odd:
        row = grid[at]
        # Under columns such as 1, 2 and 3, a unit may have those very values.
        may_be_data = row.numbers and not YEAR.fullmatch(row.cells[-1])
        is_unit = may_be_data and row.cells[0] not in ("", grid.names[0])
        is_same = row.cells[1:] == grid.names[1:] and not is_unit
        is_set_off = at > 0 and not (grid.kept[at - 1] and grid.has_numbers(at - 1))
        is_restated = not is_same and row.cells[0] == grid.names[0]
        is_restated &= not row.numbers or is_period(row.values[-1])
        is_worded = is_set_off and not row.numbers and row.words > 1
        if not grid.kept[at] or not (
            is_same or is_restated or (is_worded and not grid.shares_a_label(at))
        ):
            continue
        below = grid.rows[np.searchsorted(grid.rows, at) :]
        first = next(filter(grid.has_numbers, below[1:_MOST_HEADING_ROWS].tolist()), None)
        if first is not None and (is_set_off or is_restated):
            starts_again = _repeats_keys(grid, first, above=at)
            if starts_again or is_restated or not (is_same or grid[first].fills_the_columns):
                fits = len(below) > 50 or any(grid[row].fills_the_columns for row in below.tolist())
                yield Skipped(Role.OTHER_TABLE, below.tolist(), starts_again or fits)
                break
        if is_same:
            repeats.append(at)
    yield Skipped(Role.HEADER, repeats)


def _repeats_keys(grid: Grid, row: int, above: int) -> bool:
    """Whether an earlier row has this one's first cell and its period."""
    same = grid.kept[:above].copy()
    labels = [at for at in range(len(grid.columns))[:MOST_LABEL_COLUMNS] if at not in grid.numeric]
    for place in {0, grid.time or 0, *(labels if grid.time is not None else [])}:
        codes = as_text(grid.columns[place]).codes
        same &= codes[:above] == codes[row]
    return bool(same.any())


def _is_total(grid: Grid, row: int) -> bool:
    if grid[row].cells[0].casefold().rstrip(": ") not in TOTALS:
        return False
    codes = as_text(grid.columns[0]).codes
    return bool(np.count_nonzero(codes[grid.kept] == codes[row]) == 1)


def _footer(grid: Grid) -> list[int]:
    """Notes, legends and totals below the last row of data, from where they are set off."""
    below, start = [], 0
    last_rows = grid.rows[:0:-1][: _MOST_CELLS // len(grid.columns)]
    for at in map(int, last_rows[grid.kept[last_rows]]):
        row, is_total = grid[at], _is_total(grid, at)
        label, filled = row.cells[0], sum(map(bool, row.cells))
        period = "" if grid.time is None else row.cells[grid.time]
        is_remark = bool(REMARK.match(label))
        is_data = not is_remark and (row.numbers > 0 or (is_period(period) and filled > 2))
        # A comma in a sentence may leave a number in the next column.
        is_sentence = label.count(" ") > 3 and filled == 2 < len(row.cells)
        is_sentence &= not grid.kept[at - 1] or not grid.has_numbers(at - 1)
        if not (is_total or is_sentence) and (is_data or grid.shares_a_label(at)):
            break
        below.append(at)
        has_words = row.words or kind_of(period) is Kind.WORD
        is_worded = has_words and not is_period(period) and kind_of(label) is not Kind.NUMBER
        if is_total or is_remark or filled == 1 or is_worded or not grid.kept[at - 1]:
            start = len(below)
    return below[:start][::-1]
