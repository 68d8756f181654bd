"""Makes a cohort of each block, with the units in an order that the data decide."""

import numpy as np

from service.methods.predictors import PredictorPanel
from service.panels.grid.assignment import NEVER
from service.panels.grid.blocks import Block, cut_blocks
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


def cohorts_of(panel: Panel) -> list[tuple[Cohort, Block]]:
    """Each block of the panel, and what a method may see of it."""
    blocks = cut_blocks(panel.assignment)
    donors = np.ascontiguousarray(panel.outcome[blocks[0].donors])
    return [
        (
            Cohort(
                donors=donors,
                targets=np.ascontiguousarray(panel.outcome[block.targets, : block.start]),
                donor_covariates=_covariate_means(panel, block.donors, block.start),
                target_covariates=_covariate_means(panel, block.targets, block.start),
                donor_names=tuple(panel.names(block.donors)),
                target_names=tuple(panel.names(block.targets)),
                covariate_names=tuple(panel.covariates),
                periods=panel.periods,
                windows=panel.windows if isinstance(panel, PredictorPanel) else None,
            ),
            block,
        )
        for block in blocks
    ]


def _covariate_means(panel: Panel, rows: Ints, start: int) -> Floats:
    means = np.empty((len(rows), len(panel.covariates)))
    for column, table in enumerate(panel.covariates.values()):
        means[:, column] = row_means(table[rows, :start], np.isfinite(table[rows, :start]))
    return means
