"""Writes a table as it was read, for a download."""

import io
from typing import IO

import numpy as np
import polars as pl

from service.schemas.uploads import ColumnProfile
from service.tables.columns import as_numbers, distinct_numbers
from service.tables.formulas import inert_texts
from service.tables.labels import canonical_labels
from service.tables.table import Column, Table, TextColumn

_CELLS_AT_ONCE = 1_000_000


def write_parquet(table: Table, profile: list[ColumnProfile], file: IO[bytes]) -> None:
    columns = {each.name: _series(table.cells[each.name], each, False) for each in profile}
    pl.DataFrame(columns).write_parquet(file)


def write_csv(
    table: Table, profile: list[ColumnProfile], file: IO[bytes] | io.BufferedIOBase
) -> None:
    """Text that a spreadsheet would run as a formula gets an apostrophe in front."""
    header = pl.DataFrame([inert_texts(pl.Series(table.columns)).to_list()], orient="row")
    frame = pl.DataFrame(
        {each.name: _series(table.cells[each.name], each, True) for each in profile}
    )
    texts = [pl.Series(table.columns)]
    texts += [each.texts for each in table.cells.values() if isinstance(each, TextColumn)]
    # Excel needs the byte order mark to see UTF-8. It trips some other readers, so ASCII has none.
    if any(each.str.contains(r"[^\x00-\x7f]").any() for each in texts):
        file.write(b"\xef\xbb\xbf")
    for rows in (header, *frame.iter_slices(max(1, _CELLS_AT_ONCE // frame.width))):
        buffer = io.BytesIO()
        rows.write_csv(buffer, include_header=False)
        file.write(buffer.getbuffer())


def _series(column: Column, profile: ColumnProfile, for_csv: bool) -> pl.Series:
    """Numbers as a job reads them, and anything else as it was written."""
    if isinstance(column, TextColumn) and (
        not _holds_numbers(column, profile) or (for_csv and _spelling_matters(column))
    ):
        texts = inert_texts(column.texts) if for_csv else column.texts
        return texts.replace("", None).gather(column.codes)
    numbers = pl.Series(as_numbers(column), nan_to_null=True)
    return numbers.cast(pl.Int64) if profile.kind == "integer" else numbers


def _holds_numbers(column: TextColumn, profile: ColumnProfile) -> bool:
    if profile.kind not in ("integer", "number"):
        return False
    # Longer ones are identifiers, whose last digits a float would lose.
    return not (np.abs(distinct_numbers(column)) >= 2**53).any()


def _spelling_matters(column: TextColumn) -> bool:
    """As units, 1.1 and 1.10 are two. As numbers, they lose nothing by staying as written."""
    if column.decimal != "." or not column.texts.str.contains(r"^([0-9]+(\.[0-9]+)?)?$").all():
        return False
    return canonical_labels(column.texts).n_unique() > len(np.unique(distinct_numbers(column)))
