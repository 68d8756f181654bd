"""From records to a grid."""

import numpy as np

from service.panels.panel import NEVER, Panel
from service.panels.records import Records
from service.schemas.base import Floats
from service.schemas.panel import PanelSpec
from service.schemas.problems import InvalidInput, pointer_to


def first_treated_positions(records: Records, spec: PanelSpec) -> Floats:
    starts = np.full(len(records.units), np.nan)
    for label, period in (spec.treated or {}).items():
        pointer = pointer_to("panel", "treated", label)
        starts[records.find_unit(label, pointer)] = records.position_of(period, pointer)
    if records.treatment:
        on = np.array(
            [x.lower() in ("1", "true", "yes") for x in records.treatment.labels] + [False]
        )[records.treatment.codes]
        np.fmin.at(starts, records.unit_codes[on], records.positions[records.period_codes[on]])
    return starts


def build_panel(records: Records, spec: PanelSpec, *, gaps_allowed: bool) -> Panel:
    starts = first_treated_positions(records, spec)
    first = np.where(np.isnan(starts), NEVER, np.searchsorted(records.positions, starts))
    outcome = records.grid(records.outcome, np.nan)
    if not gaps_allowed and np.isnan(outcome).any():
        raise InvalidInput(
            f"Missing: {records.describe_cells(*np.nonzero(np.isnan(outcome)))}", "/panel/missing"
        )
    covariates = {name: records.grid(v, np.nan) for name, v in records.covariates.items()}
    return Panel(records.units, records.periods, outcome, first, covariates, records.warnings)
