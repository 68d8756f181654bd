"""Abadie's form of `sc`: match on predictors, with importances chosen for the outcome's fit."""

from collections.abc import Sequence
from itertools import compress

import numpy as np

from service.methods.predictors import Predictor
from service.schemas.results.weighting import PredictorBalance, WeightingDiagnostics, WeightingModel
from workers.cohorts.cohort import Cohort
from workers.context import Run
from workers.estimators.weighting.matching import has_rival
from workers.estimators.weighting.stored import stored_weighing
from workers.estimators.weighting.weighing import Weighing
from workers.kernels.arrays import Mask
from workers.kernels.importances import search_importances
from workers.kernels.regression import scaling_of
from workers.kernels.simplex import simplex_weights

STREAM = 7


def match_predictors(cohort: Cohort, run: Run, seed: int) -> Weighing:
    """Every target, treated or placebo, gets its own search, from the same random draws."""
    used, fitted = _used(cohort), _fitted(cohort)
    donors, targets = cohort.donor_covariates[:, used], cohort.target_covariates[:, used]
    spread, names = scaling_of(donors).spread, list(compress(cohort.covariate_names, used))
    weights, converged = np.empty((len(targets), len(donors))), True
    importances, ambiguous = [], []
    assert cohort.windows is not None
    fixed = cohort.windows.importances
    given = np.array([fixed[name] for name in names]) if fixed else None
    for row, (target, history) in enumerate(zip(targets, cohort.targets, strict=True)):
        if cohort.placebo is None:
            run.monitor.progress("importances", row, len(targets))
        gaps = (cohort.history - history)[:, fitted]
        found = search_importances(
            (donors - target) / spread, gaps, [seed, STREAM], run.monitor.checkpoint, given
        )
        origin = np.zeros(found.points.shape[1])
        weights[row], reached = simplex_weights(found.points, origin)
        converged &= reached
        importances.append(dict(zip(names, found.importances.tolist(), strict=True)))
        if cohort.placebo is None and has_rival(found.points, origin, weights[row]):
            ambiguous.append(row)
    return Weighing(weights, converged, ambiguous=tuple(ambiguous), importances=importances)


def with_balance(
    diagnostics: WeightingDiagnostics,
    predictors: Sequence[Predictor],
    model: WeightingModel,
    cohort: Cohort,
) -> WeightingDiagnostics:
    """Set each unit's predictors beside those of its synthetic control, on the cohort's data."""
    assert cohort.windows is not None
    columns = {predictor.label: predictor.column for predictor in predictors}
    before, weights = cohort.periods[: cohort.pre_periods], stored_weighing(model, cohort).weights
    gaps = (cohort.targets - weights @ cohort.history)[:, _fitted(cohort)]
    tables: list[list[PredictorBalance]] = [[] for _ in gaps]
    for at in np.flatnonzero(_used(cohort)).tolist():
        label, donors = cohort.covariate_names[at], cohort.donor_covariates[:, at]
        periods = [period for period in before if period in cohort.windows.predictors[label]]
        for row, table in enumerate(tables):
            entry = PredictorBalance(
                column=columns[label],
                start=periods[0],
                end=periods[-1],
                unit=cohort.target_covariates[row, at],
                synthetic=weights[row] @ donors,
                donor_mean=donors.mean(),
                importance=(model.units[row].importances or {}).get(label, 0.0),
            )
            table.append(entry)
    for unit, gap, table in zip(diagnostics.units, gaps, tables, strict=True):
        unit.fit_rmse, unit.balance = float(np.sqrt(np.square(gap).mean())), table
    return diagnostics


def _used(cohort: Cohort) -> Mask:
    """(p,) the predictors that have values before this cohort starts."""
    used: Mask = np.isfinite(cohort.donor_covariates[0])
    return used


def _fitted(cohort: Cohort) -> Mask:
    """(T0,) the periods whose error the search minimises."""
    assert cohort.windows is not None
    return np.array([time in cohort.windows.fit for time in cohort.periods[: cohort.pre_periods]])
