"""Gives a table's columns their roles."""

import numpy as np
import polars as pl

from service.panels.labels import canonical_label, suggestion
from service.panels.records import Categories, Records
from service.panels.table import Table
from service.schemas.panel import PanelSpec
from service.schemas.problems import InvalidInput
from service.settings import Settings


def assign_roles(table: Table, spec: PanelSpec, settings: Settings) -> Records:
    def cells(name, role):
        if name not in table.columns:
            raise InvalidInput(
                f"No column {name}. {suggestion(name, table.columns)}", f"/panel/{role}"
            )
        column = table.cells[name]
        return column.texts.gather(column.codes)

    def numbers(name, role):
        return cells(name, role).cast(pl.Float64, strict=False).to_numpy()

    def line(texts):
        values = texts.cast(pl.Float64, strict=False)
        if values.null_count() < len(values):
            return values.to_numpy(), False
        return texts.str.to_date("%Y-%m-%d", strict=False).cast(pl.Int32).cast(
            pl.Float64
        ).to_numpy(), True

    labels = np.array([canonical_label(x) for x in cells(spec.unit, "unit")])
    times, dated = line(cells(spec.time, "time"))
    keep = ~np.isin(labels, [canonical_label(x) for x in spec.exclude])
    if spec.start is not None:
        keep &= times >= line(pl.Series([str(spec.start)]))[0][0]
    if spec.end is not None:
        keep &= times <= line(pl.Series([str(spec.end)]))[0][0]
    import re

    units = sorted(
        set(labels[keep].tolist()), key=lambda s: re.sub(r"\d+", lambda m: m[0].zfill(20), s)
    )
    index = {u: i for i, u in enumerate(units)}
    unit_codes = np.array([index[u] for u in labels[keep].tolist()], dtype=np.int32)
    positions, period_codes = np.unique(times[keep], return_inverse=True)
    order = np.lexsort((period_codes, unit_codes))
    rows = np.flatnonzero(keep)[order]
    unit_codes = unit_codes[order]
    periods = [
        str(np.datetime64(int(p), "D")) if dated else int(p) if p == int(p) else p
        for p in positions.tolist()
    ]
    treatment = index_time = None
    if spec.treatment:
        texts = [canonical_label(x) for x in cells(spec.treatment, "treatment").gather(rows)]
        names = sorted(set(texts) - {""})
        treatment = Categories(
            tuple(names), np.array([names.index(t) if t else -1 for t in texts], dtype=np.int32)
        )
    if spec.index_time:
        index_time = np.full(len(units), np.nan)
        np.fmax.at(index_time, unit_codes, line(cells(spec.index_time, "index_time"))[0][rows])
    return Records(
        tuple(units),
        tuple(periods),
        positions,
        unit_codes,
        period_codes[order].astype(np.int32),
        numbers(spec.outcome, "outcome")[rows],
        {c: numbers(c, "covariates")[rows] for c in spec.covariates},
        treatment,
        index_time,
        (),
        settings,
    )
