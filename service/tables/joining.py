"""Stacks tables that have the same columns, a column at a time."""

import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace

import numpy as np
import polars as pl

from service.tables.columns import keep_rows
from service.tables.dictionary import encode
from service.tables.table import Column, Indices, NumberColumn, Table, TextColumn
from service.wording import SHOWN


class LazyColumns(Mapping[str, Column]):
    """Makes each column once, however many threads ask for it."""

    def __init__(self, names: Sequence[str], make: Callable[[str], Column]) -> None:
        self._columns: dict[str, Column | None] = dict.fromkeys(names)
        self._make, self._lock = make, threading.Lock()

    def __iter__(self) -> Iterator[str]:
        return iter(self._columns)

    def __len__(self) -> int:
        return len(self._columns)

    def __contains__(self, name: object) -> bool:
        return name in self._columns

    def __getitem__(self, name: str) -> Column:
        with self._lock:
            if (column := self._columns[name]) is None:
                column = self._columns[name] = self._make(name)
            return column


def join_tables(tables: Sequence[Table], without: Indices) -> Table:
    """The tables one below the other, but for the rows at the positions `without`."""
    if len(tables) == 1 and not len(without):
        return tables[0]
    kept = np.ones(sum(table.rows for table in tables), dtype=bool)
    kept[without] = False

    def joined(name: str) -> Column:
        column = join_columns([table.cells[name] for table in tables])
        return keep_rows(column, kept) if len(without) else column

    # No one file holds these rows, so they are numbered as in a downloaded CSV.
    cells = LazyColumns(tables[0].columns, joined)
    doubts = tuple(dict.fromkeys(doubt for table in tables for doubt in table.doubts))[-SHOWN:]
    return Table(len(kept) - len(without), cells, tables[-1].notes, first_row=2, doubts=doubts)


def join_columns(columns: Sequence[Column]) -> Column:
    """All are numbers, or all are texts, of which the last says how the whole is to be read."""
    texts = [column for column in columns if isinstance(column, TextColumn)]
    if not texts:
        numbers = [column.values for column in columns if isinstance(column, NumberColumn)]
        return NumberColumn(np.concatenate(numbers))
    assert len(texts) == len(columns), "an append takes the type of the column that it extends"
    if all(column.texts.equals(texts[0].texts) for column in texts[1:]):
        return replace(texts[-1], codes=np.concatenate([column.codes for column in texts]))
    merged = encode(pl.concat([column.texts for column in texts]))
    places = merged.codes.astype(np.min_scalar_type(len(merged.texts)))
    own_places = np.split(places, np.cumsum([len(column.texts) for column in texts[:-1]]))
    codes = [own.take(column.codes) for own, column in zip(own_places, texts, strict=True)]
    return replace(texts[-1], texts=merged.texts, codes=np.concatenate(codes))
