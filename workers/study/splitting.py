"""Cuts a panel into cohorts, in an order that the data decide."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from service.methods.predictors import PredictorPanel
from service.panels.grid.panel import NEVER, Panel
from service.schemas.base import Floats, Ints
from service.schemas.results.effects import CohortParameters
from workers.cohorts.cohort import Cohort
from workers.inference.paths import row_means


def in_data_order(panel: Panel) -> Panel:
    """The donors, then each cohort by its start. Only pre-periods order the treated units."""
    blocks = []
    for start in np.unique(panel.first_treated).tolist():
        rows = np.flatnonzero(panel.first_treated == start)
        end = len(panel.periods) if start == NEVER else start
        if len(rows) > 1:
            tables = (panel.outcome, *panel.covariates.values())
            rows = rows[_lexical_order(np.hstack([table[rows, :end] for table in tables]))]
        blocks.append(rows)
    return part_of(panel, np.concatenate(blocks))


def _lexical_order(table: Floats) -> Ints:
    order = np.argsort(table[:, 0])
    # The first column nearly always decides, and one sort costs far less than T of them.
    if (np.diff(table[order, 0]) > 0).all():
        return order
    return np.lexsort(table.T[::-1])


def part_of(panel: Panel, rows: Ints, periods: int | None = None) -> Panel:
    """These units over the first periods."""
    return replace(
        panel,
        units=tuple(panel.units[row] for row in rows.tolist()),
        periods=panel.periods[:periods],
        outcome=panel.outcome[rows, :periods],
        first_treated=panel.first_treated[rows],
        covariates={name: table[rows, :periods] for name, table in panel.covariates.items()},
    )


def cohorts_of(panel: Panel, learned: CohortParameters | None = None) -> list[tuple[Cohort, slice]]:
    """Each cohort and its rows, from a panel in data order or in the order of `learned`."""
    donors = slice(int((panel.first_treated == NEVER).sum()))
    donor_outcomes = np.array(panel.outcome[donors], order="C")
    return [
        (
            Cohort(
                donors=donor_outcomes,
                targets=np.array(panel.outcome[rows, :start], order="C"),
                donor_covariates=_covariate_means(panel, donors, start),
                target_covariates=_covariate_means(panel, rows, start),
                donor_names=panel.units[donors],
                target_names=panel.units[rows],
                covariate_names=tuple(panel.covariates),
                periods=panel.periods,
                windows=panel.windows if isinstance(panel, PredictorPanel) else None,
            ),
            rows,
        )
        for rows, start in _cohort_rows(panel, donors.stop, learned)
    ]


def _cohort_rows(
    panel: Panel, row: int, learned: CohortParameters | None
) -> Iterator[tuple[slice, int]]:
    if learned is None:
        starts, sizes = np.unique(panel.first_treated[row:], return_counts=True)
        shapes = list(zip(sizes.tolist(), starts.tolist(), strict=True))
    else:
        shapes = [(len(cohort.units), len(cohort.pre_periods)) for cohort in learned.cohorts]
    for size, start in shapes:
        yield slice(row, row + size), start
        row += size


def _covariate_means(panel: Panel, rows: slice, start: int) -> Floats:
    means = np.empty((len(panel.units[rows]), len(panel.covariates)))
    for column, table in enumerate(panel.covariates.values()):
        means[:, column] = row_means(table[rows, :start], np.isfinite(table[rows, :start]))
    return means
