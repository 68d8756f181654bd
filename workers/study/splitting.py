"""Makes a cohort of each block, with the units in an order that the data decide."""

import numpy as np

from service.methods.predictors import PredictorPanel
from service.panels.grid.assignment import NEVER
from service.panels.grid.blocks import Block
from service.panels.grid.panel import Panel
from service.schemas.base import Floats, Ints
from workers.cohorts.cohort import Cohort
from workers.inference.paths import row_means


def in_data_order(panel: Panel) -> Panel:
    """The donors, then each cohort by its start. Only pre-periods order the treated units."""
    order, starts = [], panel.assignment.first_masked
    for start in np.unique(starts).tolist():
        rows = np.flatnonzero(starts == start)
        end = len(panel.periods) if start == NEVER else start
        if len(rows) > 1 and end:
            tables = (panel.outcome, *panel.covariates.values())
            rows = rows[_lexical_order(np.hstack([table[rows, :end] for table in tables]))]
        order.append(rows)
    return panel.part(np.concatenate(order))


def _lexical_order(table: Floats) -> Ints:
    order = np.argsort(table[:, 0])
    # The first column nearly always decides, and one sort costs far less than T of them.
    if (np.diff(table[order, 0]) > 0).all():
        return order
    return np.lexsort(table.T[::-1])


def cohort_of(panel: Panel, block: Block, known: Floats) -> Cohort:
    """What a method may see of a block. `known` is the outcome, less earlier episodes' effects."""
    start, end = block.start, block.end
    donors = known[block.donors, :end]
    masked = panel.assignment.masked[block.donors, start:end]
    if masked.any():
        donors[:, start:][np.logical_or.accumulate(masked, axis=1)] = np.nan
    return Cohort(
        donors=np.ascontiguousarray(donors),
        targets=np.ascontiguousarray(known[block.targets, :start]),
        donor_covariates=_covariate_means(panel, block.donors, start),
        target_covariates=_covariate_means(panel, block.targets, start),
        donor_names=tuple(panel.names(block.donors)),
        target_names=tuple(panel.names(block.targets)),
        covariate_names=tuple(panel.covariates),
        periods=panel.periods[:end],
        windows=panel.windows if isinstance(panel, PredictorPanel) else None,
        calendar=panel.calendar,
        donor_weights=panel.traits.weights[block.donors],
        treated_units=int(panel.assignment.is_treated.sum()),
    )


def _covariate_means(panel: Panel, rows: Ints, start: int) -> Floats:
    means = np.empty((len(rows), len(panel.covariates)))
    for column, table in enumerate(panel.covariates.values()):
        means[:, column] = row_means(table[rows, :start], np.isfinite(table[rows, :start]))
    return means
