"""The columns that say what a row is about, such as its unit and its period."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import islice

import numpy as np

from service.tables.columns import as_text, is_blank, keep_rows
from service.tables.table import Column, Indices, TextColumn

_MOST_LABEL_COLUMNS = 10


def rows_in_each_cell(keys: Sequence[Indices]) -> int:
    """How many rows have each combination of the keys' codes; 0 unless all have as many."""
    cells, size = np.zeros(len(keys[0]), dtype=np.int64), 1
    for codes in keys:
        count = int(codes.max()) + 1
        cells, size = cells * count + codes, size * count
        if size > len(cells):
            return 0
    rows = np.bincount(cells, minlength=size)
    return int(rows[0]) if (rows == rows[0]).all() else 0


def filled_keys(
    cells: Mapping[str, Column], keys: list[str], time: list[str], filters: list[str]
) -> dict[str, TextColumn]:
    """The `keys`, with blanks filled from above if that makes a complete grid.

    Merged cells and pivot tables give a label only in its first row. `time` are one or two of
    the keys. The columns of `panel.where` count too, if they are written in that way.
    """
    written = {name: as_text(cells[name]) for name in dict.fromkeys([*keys, *filters])}
    blank = [name for name, column in written.items() if "" in column.texts]
    filled = {name: _filled_down(written[name]) for name in written if name in (*keys, *blank)}
    filled = {name: each for name, each in filled.items() if name in keys or len(each.texts) > 1}
    if not filled.keys() & blank or any("" in column.texts for column in filled.values()):
        return written
    grid = [column.codes for name, column in filled.items() if name not in time]
    if time:
        pairs = filled[time[0]].codes.astype(np.int64) * len(filled[time[-1]].texts)
        grid.append(np.unique(pairs + filled[time[-1]].codes, return_inverse=True)[1])
    # Several rows may share a cell, if another column tells them apart.
    others = (_filled_down(as_text(cells[name])) for name in islice(cells, _MOST_LABEL_COLUMNS))
    rows = rows_in_each_cell(grid)
    if rows == 1 or (rows and any(rows_in_each_cell([*grid, each.codes]) == 1 for each in others)):
        return written | filled
    return written


def _filled_down(column: TextColumn) -> TextColumn:
    if "" not in column.texts:
        return column
    above = np.maximum.accumulate(np.where(is_blank(column), 0, np.arange(len(column))))
    filled = replace(column, codes=column.codes[above])
    return as_text(keep_rows(filled, np.ones(len(column), dtype=bool)))
