"""The warnings about a grid, for histories that share one calendar."""

from collections.abc import Mapping, Sequence

import numpy as np

from service.panels.grid.assignment import NEVER, Assignment
from service.panels.grid.panel import Panel
from service.panels.grid.traits import Traits
from service.panels.histories.building import Histories
from service.panels.histories.clocks import CONTROL
from service.panels.warnings.aggregates import aggregate_donors
from service.panels.warnings.incomplete import incomplete_periods
from service.schemas.base import Notice
from service.schemas.panel import PanelSpec

# Units that fill less of their grid than this are seen at times of their own.
LEAST_FILLED = 0.5


def grid_warnings(
    histories: Histories, spec: PanelSpec, weights: Sequence[Mapping[str, float] | None]
) -> list[Notice]:
    """About the job's own units. Those of an earlier job drew their warnings there."""
    records, starts = histories.records, histories.starts
    units = np.union1d(histories.treated, histories.controls)
    rows = np.isin(records.unit_codes, units)
    periods = np.unique(records.period_codes[rows])
    if not histories.controls.size or rows.sum() < LEAST_FILLED * len(units) * len(periods):
        return []
    outcome = np.full((len(units), len(periods)), np.nan)
    cells = (
        units.searchsorted(records.unit_codes[rows]),
        periods.searchsorted(records.period_codes[rows]),
    )
    outcome[cells] = records.outcome[rows]
    first_treated = records.positions[periods].searchsorted(starts.positions[units])
    first_treated[starts.arms[units] == CONTROL] = NEVER
    panel = Panel(
        units=tuple(records.units[unit] for unit in units),
        periods=tuple(records.periods[period] for period in periods),
        outcome=outcome,
        assignment=Assignment.staying_on(first_treated, len(periods)),
        covariates={},
        traits=Traits.plain(len(units)),
    )
    notices = aggregate_donors(panel, spec, weights)
    # A last period that lies beyond every unit's follow-up moves no effect.
    if (histories.reported & rows & (records.period_codes == periods[-1])).any():
        # Among hundreds of people some value always dips, and a treatment may lower them all.
        controls = panel.part(first_treated == NEVER)
        notices += incomplete_periods(controls, records, spec, each_unit=False)
    return notices
