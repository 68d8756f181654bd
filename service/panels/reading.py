"""From a file or inline rows to a table."""

from pathlib import Path
from typing import Any

import polars as pl

from service.panels.table import Table, TextColumn
from service.schemas.datasets import ReadOptions
from service.settings import Settings


def read_table(path: Path, options: ReadOptions, settings: Settings) -> Table:
    return _table(pl.read_csv(path, infer_schema=False))


def table_from_rows(rows: list[dict[str, Any]], settings: Settings) -> Table:
    names = dict.fromkeys(name for row in rows for name in row)
    cells = {n: ["" if row.get(n) is None else str(row[n]) for row in rows] for n in names}
    return _table(pl.DataFrame(cells))


def _table(frame: pl.DataFrame) -> Table:
    cells = {}
    for series in frame.fill_null(""):
        texts = series.unique(maintain_order=True)
        cells[series.name] = TextColumn(texts, series.cast(pl.Enum(texts)).to_physical().to_numpy())
    return Table(frame.height, cells, [])
