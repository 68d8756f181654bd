"""Finds the rows that sum others."""

import numpy as np

from service.schemas.base import Mask
from service.schemas.problems import InvalidInput
from service.tables.columns import as_numbers, as_text, is_blank, keep_rows, text_at
from service.tables.numbers import is_missing
from service.tables.periods import read_periods
from service.tables.structure.cells import TOTAL
from service.tables.structure.grid import MOST_LABEL_COLUMNS, Grid
from service.tables.table import Column, NumberColumn, TextColumn


def named_totals(grid: Grid) -> list[int]:
    """Rows marked as totals that belong to no period, or that a column of notes marks.

    A total with a row for each period is a unit like any other, and a job warns of it.
    """
    marked, by_notes = np.zeros((2, len(grid.kept)), dtype=bool)
    for column in grid.columns[:MOST_LABEL_COLUMNS]:
        if isinstance(column, TextColumn) and (words := column.texts.str.contains(TOTAL)).any():
            rows = words.to_numpy()[column.codes] & grid.kept
            marked |= rows
            by_notes |= rows & (rows | is_blank(column) | ~grid.kept).all()
    if not marked.any() or not (body := grid.kept & ~marked).any():
        return []
    dropped = np.zeros(len(marked), dtype=bool)
    for column in grid.columns:
        unfilled = _is_unfilled(column)
        if (unfilled & marked).any() and not (unfilled & body).any():
            dropped |= unfilled & (marked if _holds_periods(column, body) else by_notes)
    return [int(row) for row in np.flatnonzero(dropped)]


def _is_unfilled(column: Column) -> Mask:
    if isinstance(column, NumberColumn):
        return is_blank(column)
    unfilled: Mask = is_missing(column.texts) | column.texts.str.contains(TOTAL).to_numpy()
    return unfilled[column.codes]


def _holds_periods(column: Column, rows: Mask) -> bool:
    try:
        scale, positions = read_periods(as_text(keep_rows(column, rows)).texts)
    except InvalidInput:
        # Dates, which can be read in two ways.
        return True
    if np.isnan(positions).any():
        return False
    are_years = ((positions % 1 == 0) & (positions >= 1800) & (positions <= 2100)).all()
    are_counted = 2 < len(positions) <= rows.sum() / 2 and (np.diff(np.sort(positions)) == 1).all()
    return bool(
        scale.kind != "number" or scale.prefix or scale.range_length or are_years or are_counted
    )


def unnamed_totals(grid: Grid) -> list[int]:
    """A first or last row that lacks a label which all the others have, and that sums them."""
    body = grid.kept.copy()
    ends = [int(body.argmax()), len(body) - 1 - int(body[::-1].argmax())]
    body[ends] = False
    return [
        row for row in ends if np.count_nonzero(body) > 1 and _is_unnamed_total(grid, row, body)
    ]


def _is_unnamed_total(grid: Grid, row: int, body: Mask) -> bool:
    unlabelled = [
        place
        for place, column in enumerate(grid.columns[:MOST_LABEL_COLUMNS])
        if text_at(column, row) in ("", "-", "--")
        and not (_is_unfilled(column) & body).any()
        and (not place or np.isinf(as_numbers(column)).any() or _holds_periods(column, body))
    ]
    if not unlabelled or unlabelled[:2] == [0, 1]:
        # With neither unit nor period it cannot be data, even if it holds means.
        return bool(unlabelled) and not any(_names_a_unit(c, row, body) for c in grid.columns)
    return sums_the_others(grid, row)


def sums_the_others(grid: Grid, row: int) -> bool:
    others = grid.kept.copy()
    others[row] = False
    for numbers in map(as_numbers, grid.columns):
        total = np.nansum(numbers[others]) if np.isfinite(numbers[row]) else np.nan
        if abs(numbers[row] - total) < 0.01 * total and numbers[row] > np.nanmax(numbers[others]):
            return True
    return False


def _names_a_unit(column: Column, row: int, body: Mask) -> bool:
    """Whether the cell is a text that some other rows have, and not all, as a currency would be."""
    if isinstance(column, NumberColumn) or not np.isinf(as_numbers(column)[row]):
        return False
    return bool(0 < np.mean(column.codes[body] == column.codes[row]) < 1)
