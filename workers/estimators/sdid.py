"""Synthetic difference-in-differences (Arkhangelsky, Athey, Hirshberg, Imbens and Wager 2021).

Donor weights match the target's pre-period up to a constant, under a ridge penalty. Time weights
match the donors' post-period means up to a constant, and set the counterfactual's level.
"""

from dataclasses import replace

import numpy as np

from service.methods.weighting import SdidOptions
from service.schemas.base import Floats, Ints
from service.schemas.results.weighting import WeightingModel
from workers.cohorts.cohort import Cohort, CohortFit, Prediction, without_row
from workers.context import Run
from workers.estimators.weighting.fitting import apply_weights, fit_weights
from workers.estimators.weighting.weighing import ROUNDING, Weighing
from workers.kernels.low_rank import RowDowndates
from workers.kernels.ridge_simplex import SharedDonors, ridge_simplex_weights


def fit(options: SdidOptions, cohort: Cohort, run: Run) -> CohortFit:
    weigh = _Sdid(cohort, run)
    return weigh.foreseeing(fit_weights(weigh, cohort, run))


def apply(options: SdidOptions, model: WeightingModel, cohort: Cohort, run: Run) -> CohortFit:
    weigh = _Sdid(cohort, run)
    return weigh.foreseeing(apply_weights(weigh, model, cohort, run))


class _Sdid:
    """Holds all that depends on one donor at a time, which the placebos share."""

    def __init__(self, cohort: Cohort, run: Run) -> None:
        self._monitor = run.monitor
        self._cohort, self._starts = cohort, dict[int, Floats | None]()
        self._shapes = SharedDonors(_demeaned(cohort.history))
        changes = np.diff(cohort.history, axis=1)
        self._drifts = changes.mean(axis=1)
        self._noises = np.square(_demeaned(changes)).sum(axis=1)
        lags = cohort.history - cohort.future.mean(axis=1, keepdims=True)
        self._lags = RowDowndates(lags, centred=True)
        # The paper's penalty on time weights, (1e-6 sigma)^2 n, only breaks ties. So does this
        # one, which also outweighs rounding where the donors are exactly parallel.
        self._ties = len(lags) * float(10 * ROUNDING * np.abs(cohort.donors).max()) ** 2

    def foreseeing(self, found: CohortFit) -> CohortFit:
        """The same fit, whose placebos are solved together before each is confirmed."""

        def placebos(donors: Ints) -> Prediction:
            targets = _demeaned(self._cohort.history[donors])
            penalties = np.array([self._penalty(donor) for donor in donors.tolist()])
            starts = self._shapes.guesses(targets, penalties, donors)
            self._starts = dict(zip(donors.tolist(), starts, strict=True))
            return found.placebos(donors)

        return replace(found, placebos=placebos)

    def __call__(self, cohort: Cohort) -> Weighing:
        lags = self._lags.factor(cohort.placebo).T
        time_weights, converged = ridge_simplex_weights(lags, np.zeros(lags.shape[1]), self._ties)
        penalty, targets = self._penalty(cohort.placebo), _demeaned(cohort.targets)
        if cohort.placebo is None:
            starts = self._shapes.guesses(targets, np.full(len(targets), penalty))
        else:
            starts = [self._starts.get(cohort.placebo)]
        weights = np.empty((len(targets), len(cohort.donors)))
        for row, (target, start) in enumerate(zip(targets, starts, strict=True)):
            self._monitor.checkpoint()
            weights[row], reached = self._shapes.weights(target, penalty, cohort.placebo, start)
            converged &= reached
        return Weighing(weights, converged, time_weights, ridge=penalty)

    def _penalty(self, placebo: int | None) -> float:
        """sqrt(T1) T0 sigma^2, where sigma^2 is the variance of the donors' one-period changes."""
        cohort, drifts, noises = self._cohort, self._drifts, self._noises
        steps = cohort.pre_periods - 1
        if placebo is not None:
            drifts, noises = without_row(drifts, placebo), without_row(noises, placebo)
        drifts = drifts - drifts.sum() / len(drifts)
        variance = (noises.sum() + steps * (drifts @ drifts)) / max(len(drifts) * steps - 1, 1)
        return float(cohort.future.shape[1] ** 0.5 * cohort.pre_periods * variance)


def _demeaned(rows: Floats) -> Floats:
    demeaned: Floats = rows - rows.sum(axis=1, keepdims=True) / rows.shape[1]
    return demeaned
