"""Sets a cohort's fit beside its placebos, and lays out what came of it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from service.panels.grid.blocks import Block
from service.panels.grid.panel import Panel
from service.schemas.base import Floats, Ints, Period
from service.schemas.results.effects import UnitEffects
from workers.cohorts.cohort import Cohort, CohortFit
from workers.cohorts.holdout import sample_units
from workers.cohorts.method import FIT_FAILURES, Fitter
from workers.context import Monitor, Run
from workers.inference.paths import CohortPaths, Paths, no_placebos
from workers.inference.units import Bands
from workers.study.splitting import cohorts_of

STREAM = 1


@dataclass(frozen=True, kw_only=True)
class NamedPaths(CohortPaths):
    """With the names of the rows, and the cohort that the method saw."""

    units: list[str]
    placebo_units: list[str]
    cohort: Cohort

    @property
    def first_treated(self) -> Period:
        return self.cohort.periods[self.pre_periods]


def with_placebos(
    fitter: Fitter, panel: Panel, block: Block, cohort: Cohort, fit: CohortFit
) -> list[NamedPaths]:
    """One for each of the targets' starts, which differ if `from_job` meets one that has moved."""
    chosen = _placebo_sample(fitter, len(cohort.donors))
    placebos = _placebo_paths(cohort, fit, chosen, fitter.run.monitor)
    treated = Paths(panel.outcome[block.targets], *fit.prediction)
    assignment = panel.assignment.part(block.targets, slice(None))
    starts = assignment.first_treated
    rows_by_start = {start: np.flatnonzero(starts == start) for start in np.unique(starts).tolist()}
    return [
        NamedPaths(
            pre_periods=start,
            treated=treated.take(rows),
            placebos=placebos,
            donors=len(cohort.donors),
            weights=None if fit.weights is None else fit.weights[rows],
            units=[cohort.target_names[row] for row in rows.tolist()],
            placebo_units=[cohort.donor_names[donor] for donor in chosen.tolist()],
            cohort=cohort,
            anticipation=start - int(assignment.first_masked[rows[0]]),
        )
        for start, rows in rows_by_start.items()
    ]


def with_one_start(fitter: Fitter, panel: Panel) -> NamedPaths:
    """Fit a panel whose treated units are one cohort, with its placebos."""
    ((cohort, block),) = cohorts_of(panel)
    return with_placebos(fitter, panel, block, cohort, fitter.fit(cohort))[0]


def _placebo_sample(fitter: Fitter, donors: int) -> Ints:
    """The same donors for every cohort of a job."""
    study = fitter.run.study
    if study.inference.method != "placebo" or donors <= max(1, fitter.options.min_donors):
        return np.arange(0)
    return sample_units(donors, study.inference.max_placebos, [study.seed, STREAM])


def _placebo_paths(cohort: Cohort, fit: CohortFit, chosen: Ints, monitor: Monitor) -> Paths:
    if not len(chosen):
        return no_placebos(len(cohort.periods))
    observed = cohort.donors[chosen]
    monitor.progress("placebos", 0, len(chosen))
    try:
        counterfactual, variance = fit.placebos(chosen)
    except FIT_FAILURES:
        counterfactual = variance = np.full(observed.shape, np.nan)
    monitor.progress("placebos", len(chosen), len(chosen))
    worked = (np.isfinite(counterfactual) & np.isfinite(variance)).all(axis=1, keepdims=True)
    return Paths(observed, *np.where(worked, (counterfactual, variance), np.nan))


def unit_effects(
    fitted: Sequence[NamedPaths], bands: Sequence[Bands], run: Run
) -> list[UnitEffects]:
    """Every treated unit, by its start and then its name."""
    listed: list[UnitEffects] = []
    total = sum(len(each.units) for each in fitted)
    for each, its_bands in zip(fitted, bands, strict=True):
        donors = np.array(each.cohort.donor_names, dtype=object)
        for unit, row in sorted(zip(each.units, range(len(each.units)), strict=True)):
            run.monitor.progress("units", len(listed), total)
            effects = its_bands.unit_effects(row, unit, each.first_treated, each.cohort.periods)
            if each.weights is not None:
                effects.weights = _by_donor(each.weights[row], donors)
            listed.append(effects)
    return listed


def _by_donor(weights: Floats, donors: NDArray[np.object_]) -> dict[str, float]:
    """The weights that are not zero, largest first."""
    kept = np.flatnonzero(weights)
    order = kept[np.argsort(-np.abs(weights[kept]), kind="stable")]
    return dict(zip(donors[order].tolist(), weights[order].tolist(), strict=True))
