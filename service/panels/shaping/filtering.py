"""`panel.where`: the table as it would be had the other rows never been in the file."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import numpy as np

from service.schemas.base import Mask
from service.schemas.panel import CellValue
from service.schemas.problems import InvalidInput, pointer_to
from service.tables.columns import as_text, distinct_numbers, keep_rows
from service.tables.labels import canonical_label, canonical_labels, suggestion
from service.tables.numbers import parse_flags
from service.tables.table import Column, Table, TextColumn
from service.wording import quoted

_LISTED_VALUES = 20_000


def rows_where(table: Table, conditions: Mapping[str, CellValue | list[CellValue]]) -> Table:
    """The rows that meet the `conditions`, which are keyed by the table's own column names."""
    kept = np.ones(table.rows, dtype=bool)
    for name, wanted in conditions.items():
        column = as_text(table.cells[name])
        values = wanted if isinstance(wanted, list) else [wanted]
        kept &= _matching_texts(column, name, values)[column.codes]
    if not kept.any():
        raise InvalidInput(
            "No row meets all the conditions of panel.where at once. Change or drop one.",
            "/panel/where",
        )
    # Messages go on giving each row its number in the file.
    kept_above = np.concatenate([[0], np.cumsum(kept)])
    skipped = np.sort(np.concatenate([kept_above[table.skipped], kept_above[:-1][~kept]]))
    cells = _KeptRows(table.cells, kept)
    return replace(table, rows=int(kept_above[-1]), cells=cells, skipped=skipped)


def _matching_texts(column: TextColumn, name: str, values: list[CellValue]) -> Mask:
    """A value that matches nothing is refused, since a slip in a list would lose rows unseen."""
    labels = canonical_labels(column.texts)
    spellings = [canonical_label(value) for value in values]
    matching: Mask = labels.is_in(spellings).to_numpy()
    found = set(labels.filter(matching))
    others = [value for value, text in zip(values, spellings, strict=True) if text not in found]
    numbers = distinct_numbers(column) if others else np.empty(0)
    for value in others:
        # 1.5 is also the cell 1.50, and true the cell TRUE. Text must match as it is.
        same = (parse_flags(labels) if isinstance(value, bool) else numbers) == _as_number(value)
        if not same.any():
            known = labels.head(_LISTED_VALUES).to_list()
            raise InvalidInput(
                f"The column {quoted(name)} never holds {quoted(value)}. "
                f"{suggestion(str(value), known)}",
                pointer_to("panel", "where", name),
            )
        matching = matching | same
    return matching


def _as_number(value: CellValue) -> float:
    return np.nan if isinstance(value, str) or abs(value) > 2**53 else float(value)


class _KeptRows(Mapping[str, Column]):
    """Filters only the columns that are asked for."""

    def __init__(self, cells: Mapping[str, Column], kept: Mask) -> None:
        self._cells, self._kept = cells, kept

    def __iter__(self) -> Iterator[str]:
        return iter(self._cells)

    def __len__(self) -> int:
        return len(self._cells)

    def __getitem__(self, name: str) -> Column:
        return keep_rows(self._cells[name], self._kept)
