"""Corrects twins by an outcome model m, fitted to the donors:

    counterfactual_i(t) = m(i, t) + g sum_j b_ij (y_j(t) - m(j, t))

The sum takes the donors that are still followed at t. With g = 1 this is the twin, less what m
makes of its mismatch; with g = 0 it is m alone.
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from service.panels.histories.building import Histories
from service.panels.histories.clocks import SLACK
from service.schemas.base import Floats, Ints
from service.schemas.results.synctwin import ChannelCoefficients, OutcomeCoefficients
from workers.context import Monitor
from workers.estimators.synctwin.features import history_features, measurement_noise
from workers.estimators.synctwin.paths import TwinPaths, later_curves
from workers.inference.paths import ROUNDING
from workers.kernels.synctwin.outcome_model import (
    FOLDS,
    Sample,
    fit_outcome_model,
    hat_basis,
    jackknife_variance,
)

ALL_DONORS = -1
"""The fold of a unit that is no donor, and the place of the fit that leaves none out."""


class Corrector:
    def __init__(self, histories: Histories, donors: Ints, monitor: Monitor) -> None:
        self._histories, self._monitor = histories, monitor
        self._latest: tuple[TwinPaths, tuple[Floats, Floats]] | None = None
        self._curves = later_curves(histories)
        self._features = history_features(histories, donors)
        self._regressors = np.hstack(self._features.groups)
        self._folds = np.full(len(self._regressors), ALL_DONORS)
        self._folds[donors] = np.arange(len(donors)) % FOLDS
        self._model = fit_outcome_model(
            self._features.groups,
            _later_outcomes(histories, donors),
            self._folds,
            histories.step,
            monitor.checkpoint,
        )

    def residual_weight(self, held_out: TwinPaths) -> float:
        """g: the slope, within 0 and 1, of these donors' residuals on those of their twins.

        It is shrunk by its standard error, since a few donors can show a slope by chance.
        """
        predicted, borrowed = (part[-1, held_out.after] for part in self._parts(held_out))
        residuals = held_out.observed[held_out.after] - predicted
        products, size = residuals @ borrowed, borrowed @ borrowed
        if products <= 0:
            return 0.0
        slope = products / size
        scores = (residuals - slope * borrowed) * borrowed
        variance = np.square(np.bincount(held_out.owners[held_out.after], scores) / size).sum()
        return float(np.clip(slope - variance / slope, 0, 1))

    def correct(self, paths: TwinPaths, residual_weight: float) -> TwinPaths:
        """Before the start the twin stays as it is: m has read those outcomes."""
        predicted, borrowed = self._parts(paths)
        fits = predicted + residual_weight * borrowed
        fits = np.where(paths.times < 0, paths.counterfactual, fits)
        return replace(paths, counterfactual=fits[-1].copy(), replicates=fits[:-1])

    def extrapolated(self, units: Ints) -> Ints:
        """The units for which m's own uncertainty exceeds its whole error on a usual donor."""
        model = self._model
        fits = model.predict(self._regressors[units], model.slope_knots)[:ALL_DONORS]
        variances = jackknife_variance(fits).mean(axis=1)
        usual = model.mean_squared_error + (ROUNDING * abs(fits).max()) ** 2
        return units[np.flatnonzero(variances > usual)]

    def noise_shifts(self, unit: int, times: Floats) -> Floats:
        """(K + 1, V): how far noise in each value of a history moves each fit's mean at `times`."""
        histories, features, model = self._histories, self._features, self._model
        slopes = model.slopes @ hat_basis(times, model.slope_knots).mean(axis=0)
        rows = np.arange(*histories.records.unit_codes.searchsorted([unit, unit + 1]))
        shifts = []
        for channel, own in enumerate(features.loadings @ slopes.T):
            seen = rows[histories.visits[rows] & ~np.isnan(histories.values[rows, channel])]
            if seen.size:
                weights = hat_basis(features.times, histories.times[seen]).T @ own[:-1]
                shifts.append((weights + own[-1] / seen.size) * self._noise[channel])
        return np.concatenate(shifts).T

    @cached_property
    def _noise(self) -> list[float]:
        return [measurement_noise(self._histories, column) for column in self._histories.values.T]

    def coefficients(self) -> OutcomeCoefficients:
        features, model = self._features, self._model
        slopes = features.loadings @ model.slopes[ALL_DONORS]
        return OutcomeCoefficients(
            history_times=features.times.tolist(),
            intercept_times=model.intercept_knots.tolist(),
            intercepts=model.intercepts[ALL_DONORS].tolist(),
            slope_times=model.slope_knots.tolist(),
            channels=[
                ChannelCoefficients(name=name, means=means, slopes=own)
                for name, means, own in zip(
                    self._histories.channels, features.means.tolist(), slopes.tolist(), strict=True
                )
            ],
        )

    def _parts(self, paths: TwinPaths) -> tuple[Floats, Floats]:
        """(K + 1, C) each: m, and the twin's residual, without each fold and then as reported.

        A donor is reported under the fit that left it out, as a treated unit is.
        """
        if self._latest and self._latest[0] is paths:
            return self._latest[1]  # The donors that choose g are mostly the placebos too.
        histories, folds = self._histories, len(self._model.slopes) - 1
        predicted, borrowed = np.zeros((2, folds + 1, len(paths.rows)))
        for unit, twin, later in zip(paths.units, paths.twins, paths.later_cells, strict=True):
            self._monitor.checkpoint()
            times = paths.times[later]
            fits = self._model.predict(self._regressors[np.append(unit, twin.donors)], times)
            fits[-1] = fits[self._folds[unit]]
            followed = times <= histories.reach[twin.donors, None] + SLACK * histories.step
            residuals = followed * (self._curves.at(twin.donors, times) - fits[:, 1:])
            kept = (np.arange(folds)[:, None] != self._folds[twin.donors]) * folds / (folds - 1)
            weights = np.vstack([kept * twin.weights, twin.weights])
            predicted[:, later] = fits[:, 0]
            borrowed[:, later] = np.einsum("kj,kjt->kt", weights, residuals)
        self._latest = paths, (predicted, borrowed)
        return predicted, borrowed


def _later_outcomes(histories: Histories, donors: Ints) -> Sample:
    """Those of the follow-up, and up to the usual next visit if it ends between two."""
    records, times, slack = histories.records, histories.times, SLACK * histories.step
    rows = np.isin(records.unit_codes, donors) & (times >= 0) & ~np.isnan(records.outcome)
    late = rows & (times >= histories.follow_up - slack)
    closing = times[late][np.unique(records.unit_codes[late], return_index=True)[1]]
    rows &= times <= max(histories.follow_up, np.median(closing)) + slack
    return Sample(records.unit_codes[rows].astype(np.int64), times[rows], records.outcome[rows])
