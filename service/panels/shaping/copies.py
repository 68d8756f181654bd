"""Finds rows that a sum would count twice, as where two exports overlap."""

import numpy as np
import polars as pl

from service.panels.records import Records
from service.panels.shaping.named_columns import ROW_NUMBERS, LongForm
from service.panels.shaping.selection import Selection
from service.schemas.base import Floats, Notice
from service.tables.table import Indices, NumberColumn
from service.wording import counted

_MOST_ROWS, _MOST_COLUMNS = 200_000, 60
# Chance then passes for a doubled night in under one table of a thousand.
_CERTAINTY_BITS = 11


def repeated_rows(records: Records, form: LongForm, selection: Selection) -> list[Notice]:
    """Two receipts may be alike by chance. A unit's rows at different times tell how often."""
    stride = 1 + len(records.outcome) // _MOST_ROWS
    sampled = np.flatnonzero((np.arange(len(records.units)) % stride == 0)[records.unit_codes])
    sampled = sampled[np.nan_to_num(records.outcome[sampled]) != 0]
    sources = selection.sources(sampled)
    rows = pl.DataFrame({"unit": records.unit_codes[sampled], "time": form.time.codes[sources]})
    rows = rows.with_columns(content=pl.Series(records.outcome[sampled]).hash())
    if not _pairs(rows, "time", "content"):
        return []
    measures = [form.per, form.spend, *form.covariates.values()]
    others: list[Floats | Indices] = [measure.values[sources] for measure in measures if measure]
    for name in form.unused[:_MOST_COLUMNS]:
        if not ROW_NUMBERS.fullmatch(name):
            column = form.table.cells[name]
            cells = column.values if isinstance(column, NumberColumn) else column.codes
            others.append(cells[sources % form.table.rows])
    content = pl.DataFrame({str(at): each for at, each in enumerate([rows["content"], *others])})
    rows = rows.with_columns(content=content.hash_rows())
    alike, together = _pairs(rows, "time", "content"), _pairs(rows, "time")
    expected = together * (_pairs(rows, "content") - alike) / max(_pairs(rows) - together, 1)
    place = pl.int_range(pl.len()).over("unit", "time", "content")
    if alike > 1.5 * expected + 6 * np.sqrt(expected):
        is_copy = rows.select(place > 0).to_series()
    elif (is_copy := _is_doubled(rows)).any():
        is_copy &= rows.select(2 * place >= pl.len().over("unit", "time", "content")).to_series()
    if not len(copies := np.flatnonzero(is_copy)):
        return []
    message = (
        f"At least {counted(len(copies), 'row')} equal an earlier one, and were counted again. The "
        f"first is row {form.row_number(sources[copies[0]])}, for "
        f"{records.describe_rows(sampled[copies[:1]])}. If exports overlap, or one was "
        "appended twice, send their rows once. An append with `key` does so."
    )
    return [Notice(code="repeated_rows", message=message)]


def _is_doubled(rows: pl.DataFrame) -> pl.Series:
    """Whether every row comes an even number of times in each row's cell, or in its whole period.

    One night is lost among the pairs of a long history. By chance, a count is even half the time.
    """
    counts = rows.group_by("unit", "time", "content").len()
    cells = counts.group_by("unit", "time").agg(even=(pl.col("len") % 2 == 0).all(), kinds=pl.len())
    even, kinds, least = pl.col("even"), pl.col("kinds"), pl.len().log(2) + _CERTAINTY_BITS
    in_period = even.all().over("time") & (kinds.sum().over("time") > least)
    doubled = cells.select("unit", "time", is_doubled=(even & (kinds > least)) | in_period)
    return rows.join(doubled, on=["unit", "time"], how="left", maintain_order="left")["is_doubled"]


def _pairs(rows: pl.DataFrame, *names: str) -> float:
    """The pairs of a unit's rows that agree in these columns."""
    sizes = rows.group_by("unit", *names).len()["len"].to_numpy().astype(np.float64)
    return float(sizes @ (sizes - 1) / 2)
