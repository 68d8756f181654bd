"""Brings a table of either layout into long form."""

import numpy as np
import polars as pl

from service.panels.shaping.filtering import rows_where
from service.panels.shaping.named_columns import Columns, LongForm
from service.panels.shaping.wide import from_wide
from service.schemas.base import Notice
from service.schemas.panel import PanelSpec
from service.schemas.problems import InvalidInput
from service.settings import Settings
from service.tables.table import Table, TextColumn


def long_form(
    table: Table, spec: PanelSpec, settings: Settings, warnings: list[Notice]
) -> LongForm:
    """The named columns, with a row for each unit-period. Adds to `warnings`."""
    columns = Columns(table, warnings)
    columns.fill_keys(spec)
    if spec.where:
        conditions = {columns.resolve(name, "where", name): spec.where[name] for name in spec.where}
        if len(conditions) < len(spec.where):
            raise InvalidInput("panel.where names a column twice. Keep one.", "/panel/where")
        columns.table = rows_where(columns.table, conditions)
        columns.filters = set(conditions)
    return _long(columns, spec) if spec.layout == "long" else from_wide(columns, spec, settings)


def _long(columns: Columns, spec: PanelSpec) -> LongForm:
    if spec.unit is None:
        name = columns.find(spec.outcome, "outcome") if spec.outcome else "count"
        unit = TextColumn(pl.Series([name]), np.zeros(columns.table.rows, dtype=np.int32))
    else:
        unit = columns.text(spec.unit, "unit")
    time, scale = columns.time(spec)
    return LongForm(
        unit=unit,
        time=time,
        scale=scale,
        outcome=columns.outcome(spec),
        outcome_name="count" if spec.aggregate == "count" else columns.matches(spec.outcome)[0],
        treatment=columns.optional_text(spec, "treatment"),
        first_treated=columns.optional_text(spec, "first_treated"),
        index_time=columns.optional_text(spec, "index_time"),
        per=columns.optional_measure(spec, "per"),
        spend=columns.optional_measure(spec, "spend"),
        covariates=columns.covariates(spec),
        weights=columns.optional_measure(spec, "weights"),
        labels=columns.labels(spec),
        table=columns.table,
        unused=columns.unused(),
    )
