"""Runs a method on one cohort and its placebos, and lays out what came of it."""

from collections.abc import Sequence
from dataclasses import dataclass
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np

from service.panels.labels import name_some
from service.schemas.base import Floats, Ints, Period
from service.schemas.options.cohort import CohortOptions
from service.schemas.problems import EstimationFailed, InvalidInput
from service.schemas.results.effects import UnitEffects
from workers.context import Run
from workers.estimators.cases import Case
from workers.estimators.cohort import Cohort, CohortFit
from workers.estimators.holdout import sample_units
from workers.inference.groups import Group, Paths, no_placebos
from workers.inference.units import Bands

# What a method raises on data that it cannot fit. A timeout or a cancellation is not among them.
FIT_FAILURES = (EstimationFailed, InvalidInput, np.linalg.LinAlgError)
STREAM = 1


class Fitted(NamedTuple):
    """A group, with the names of its rows and columns."""

    group: Group
    units: list[str]
    placebo_units: list[str]
    cohort: Cohort

    @property
    def first_treated(self) -> Period:
        return self.cohort.periods[self.group.pre_periods]


@dataclass(frozen=True)
class Method:
    module: ModuleType
    """Defines `fit` and `apply`, as cohort.py describes."""
    options: CohortOptions
    run: Run

    def fit(self, cohort: Cohort, model: Any = None) -> CohortFit:
        """Fit the cohort, or apply a stored model to it."""
        self.run.monitor.checkpoint()
        fit: CohortFit = (
            self.module.fit(self.options, cohort, self.run)
            if model is None
            else self.module.apply(self.options, model, cohort, self.run)
        )
        broken = np.flatnonzero(~np.isfinite(fit.prediction.counterfactual).all(axis=1))
        if len(broken):
            raise EstimationFailed(
                f"{self.options.method} found no finite counterfactual for "
                f"{name_some([cohort.target_names[row] for row in broken])}. Look for extreme "
                "values in the outcome, or choose another method."
            )
        return fit

    def with_placebos(self, case: Case, fit: CohortFit) -> list[Fitted]:
        """One group for each start among the case's units."""
        cohort, chosen = case.cohort, self._placebo_sample(case.cohort)
        placebos = _placebo_paths(cohort, fit, chosen)
        placebo_units = [cohort.donor_names[donor] for donor in chosen.tolist()]
        treated = Paths(case.observed, *fit.prediction)
        groups = []
        for start in sorted(set(case.starts.tolist())):
            rows = np.flatnonzero(case.starts == start)
            weights = None if fit.weights is None else fit.weights[rows]
            group = Group(start, treated.take(rows), placebos, len(cohort.donors), weights)
            units = [cohort.target_names[row] for row in rows.tolist()]
            groups.append(Fitted(group, units, placebo_units, cohort))
        return groups

    def _placebo_sample(self, cohort: Cohort) -> Ints:
        """The same donors for every cohort of a job."""
        study, donors = self.run.study, len(cohort.donors)
        if study.inference.method != "placebo" or donors <= max(1, self.options.min_donors):
            return np.arange(0)
        return sample_units(donors, study.inference.max_placebos, [study.seed, STREAM])


def _placebo_paths(cohort: Cohort, fit: CohortFit, chosen: Ints) -> Paths:
    if not len(chosen):
        return no_placebos(len(cohort.periods))
    observed = cohort.donors[chosen]
    try:
        counterfactual, variance = fit.placebos(chosen)
    except FIT_FAILURES:
        counterfactual = variance = np.full(observed.shape, np.nan)
    worked = (np.isfinite(counterfactual) & np.isfinite(variance)).all(axis=1, keepdims=True)
    return Paths(observed, *np.where(worked, (counterfactual, variance), np.nan))


def unit_effects(fitted: Sequence[Fitted], bands: Sequence[Bands], run: Run) -> list[UnitEffects]:
    """Every treated unit, by its start and then its name."""
    listed = []
    for each, its_bands in zip(fitted, bands, strict=True):
        for unit, row in sorted(zip(each.units, range(len(each.units)), strict=True)):
            run.monitor.checkpoint()
            effects = its_bands.unit_effects(row, unit, each.first_treated, each.cohort.periods)
            if each.group.weights is not None:
                effects.weights = _by_donor(each.group.weights[row], each.cohort.donor_names)
            listed.append(effects)
    return listed


def _by_donor(weights: Floats, donors: Sequence[str]) -> dict[str, float]:
    """The weights that are not zero, largest first."""
    order = np.argsort(-np.abs(weights), kind="stable")[: np.count_nonzero(weights)]
    return dict(zip([donors[at] for at in order.tolist()], weights[order].tolist(), strict=True))
