"""Synthetic difference-in-differences (Arkhangelsky, Athey, Hirshberg, Imbens and Wager 2021).

Donor weights match the target's pre-period up to a constant, under a ridge penalty. Time weights
match the donors' post-period means up to a constant, and set the counterfactual's level.
"""

import numpy as np

from service.schemas.base import Floats
from service.schemas.options.weighting import SdidOptions
from service.schemas.results.weighting import WeightingModel
from workers.context import Run
from workers.estimators.cohort import Cohort, CohortFit
from workers.estimators.weighting.fitting import apply_weights, fit_weights
from workers.estimators.weighting.pool import ROUNDING, Pool, Weighing, without_row
from workers.kernels.low_rank import RowDowndates
from workers.kernels.ridge_simplex import ridge_simplex_weights


def fit(options: SdidOptions, cohort: Cohort, run: Run) -> CohortFit:
    return fit_weights(_Sdid(cohort, run), cohort, run)


def apply(options: SdidOptions, model: WeightingModel, cohort: Cohort, run: Run) -> CohortFit:
    return apply_weights(_Sdid(cohort, run), model, cohort, run)


class _Sdid:
    """Holds all that depends on one donor at a time, which the placebos share."""

    def __init__(self, cohort: Cohort, run: Run) -> None:
        pool = Pool.of(cohort)
        self._monitor = run.monitor
        self._shapes = _demeaned(pool.history)
        changes = np.diff(pool.history, axis=1)
        self._drifts = changes.mean(axis=1)
        self._noises = np.square(_demeaned(changes)).sum(axis=1)
        lags = pool.history - pool.future.mean(axis=1, keepdims=True)
        self._lags = RowDowndates(lags, centred=True)
        # The paper's penalty on time weights, (1e-6 sigma)^2 n, only breaks ties. So does this
        # one, which also outweighs rounding where the donors are exactly parallel.
        self._ties = len(lags) * float(10 * ROUNDING * np.abs(pool.donors).max()) ** 2

    def __call__(self, pool: Pool) -> Weighing:
        lags = self._lags.factor(pool.placebo).T
        time_weights, converged = ridge_simplex_weights(lags, np.zeros(lags.shape[1]), self._ties)
        shapes = self._shapes if pool.placebo is None else without_row(self._shapes, pool.placebo)
        penalty = self._penalty(pool)
        weights = np.empty((len(pool.targets), len(shapes)))
        for row, target in enumerate(_demeaned(pool.targets)):
            self._monitor.checkpoint()
            weights[row], reached = ridge_simplex_weights(shapes, target, penalty)
            converged &= reached
        return Weighing(weights, converged, time_weights, ridge=penalty)

    def _penalty(self, pool: Pool) -> float:
        """sqrt(T1) T0 sigma^2, where sigma^2 is the variance of the donors' one-period changes."""
        drifts, noises, steps = self._drifts, self._noises, pool.pre_periods - 1
        if pool.placebo is not None:
            drifts, noises = without_row(drifts, pool.placebo), without_row(noises, pool.placebo)
        drifts = drifts - drifts.sum() / len(drifts)
        variance = (noises.sum() + steps * (drifts @ drifts)) / max(len(drifts) * steps - 1, 1)
        return float(pool.future.shape[1] ** 0.5 * pool.pre_periods * variance)


def _demeaned(rows: Floats) -> Floats:
    demeaned: Floats = rows - rows.sum(axis=1, keepdims=True) / rows.shape[1]
    return demeaned
