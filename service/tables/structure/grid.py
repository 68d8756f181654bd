"""The rows below a header, and what their columns usually hold."""

from dataclasses import dataclass

import numpy as np

from service.schemas.base import Mask
from service.tables.columns import text_at
from service.tables.structure.cells import REMARK, YEAR, Kind, holds_numbers, is_period, kind_of
from service.tables.table import Column, Indices, NumberColumn

MOST_LABEL_COLUMNS = 10
_SAMPLED_ROWS, _SAMPLED_COLUMNS = 30, 30


@dataclass(frozen=True)
class Row:
    cells: list[str]
    values: list[str]
    """Its cells in the columns of numbers."""
    numbers: int
    words: int
    """How many of the values are numbers, and how many are words."""

    @property
    def fills_the_columns(self) -> bool:
        digits = sum(any(map(str.isdigit, value)) for value in self.values)
        return 2 * digits > len(self.values)


class Grid:
    def __init__(self, names: list[str], columns: list[Column], kept: Mask) -> None:
        self.names, self.columns = names, columns
        self.kept = kept
        """The rows that are not empty, and have not been found to be anything but data."""
        self.rows = np.flatnonzero(kept)
        spread = self.rows[:: 1 + len(self.rows) // 10]
        self.sample = sample = np.union1d(self.rows[:_SAMPLED_ROWS], spread).tolist()
        heads = [[text_at(column, row) for row in sample] for column in columns[:_SAMPLED_COLUMNS]]
        self.numeric = [
            place
            for place in range(1, len(columns))
            if place >= len(heads) or holds_numbers(heads[place])
        ]
        """The places of the columns of numbers, but for the first column, which labels the rows."""
        dated = (at for at, cells in enumerate(heads[:MOST_LABEL_COLUMNS]) if _are_periods(cells))
        self.time = None if _are_periods(names) else next(dated, None)
        """The place of the first column of periods, unless the names are the periods."""
        self._read: dict[int, Row] = {}
        self._in_data: dict[tuple[int, int], bool] = {}

    def __getitem__(self, row: int) -> Row:
        if row not in self._read:
            cells = [text_at(column, row) for column in self.columns]
            values = [cells[place] for place in self.numeric]
            kinds = list(map(kind_of, values))
            self._read[row] = Row(cells, values, kinds.count(Kind.NUMBER), kinds.count(Kind.WORD))
        return self._read[row]

    def has_numbers(self, row: int) -> bool:
        return self[row].numbers > 0 and not REMARK.match(self[row].cells[0])

    def shares_a_label(self, row: int) -> bool:
        """Whether the first cell, or a word such as a unit's name, is also in a row of numbers."""
        for place, column in enumerate(self.columns[:MOST_LABEL_COLUMNS]):
            kind = kind_of(self[row].cells[place])
            if isinstance(column, NumberColumn):
                if not place and kind is Kind.NUMBER:
                    return True
            elif kind is Kind.WORD or (not place and kind is Kind.NUMBER):
                key = place, int(column.codes[row])
                if key not in self._in_data:
                    alike = np.flatnonzero(column.codes == key[1])
                    tried = alike[:: 1 + len(alike) // 10].tolist()
                    self._in_data[key] = any(map(self.has_numbers, tried))
                if self._in_data[key]:
                    return True
        return False

    def unlike_the_data(self) -> Indices:
        """Every row that may lack numbers or repeat the header, found without reading them all."""
        first, rows = self.columns[0], self.kept
        places = self.numeric[:: 1 + len(self.numeric) // 4]
        for place in [*places, *([0] if self.time == 0 else [])]:
            column = self.columns[place]
            if isinstance(column, NumberColumn):
                rows = rows & np.isnan(column.values)
            elif (plain := column.texts.str.contains("^[^A-Za-z]*[0-9]")).all():
                rows = np.zeros(len(rows), dtype=bool)
            else:
                rows = rows & ~plain.to_numpy()[column.codes]
            if not rows.any():
                break
        for name, column in ((self.names[0], first), (self.names[-1], self.columns[-1])):
            if isinstance(column, NumberColumn):
                rows = rows | (column.values == int(name)) if YEAR.fullmatch(name) else rows
            elif (code := column.texts.index_of(name)) is not None:
                rows = rows | (column.codes == code)
        return np.flatnonzero(rows)


def _are_periods(cells: list[str]) -> bool:
    filled = [cell for cell in cells if cell]
    return sum(map(is_period, filled)) > max(len(filled) / 3, 1)
