"""A ridge regression of later outcomes on a unit's history, with coefficients that vary in time.

    m(x, t) = a(t) + x' c(t),    a and c piecewise linear in t

The regressors come in groups. The first is penalised only lightly, because shrinking it would
bias the predictions for units unlike the donors. A needless regressor harms those units most, so
each other group enters only if it lowers the cross-validated error by two standard errors. It
then takes the heaviest penalty that is within one standard error of the best.
"""

from collections.abc import Callable, Sequence
from functools import cache
from typing import NamedTuple

import numpy as np
from scipy.linalg import block_diag, cho_factor, cho_solve

from workers.kernels.arrays import Floats, Ints, Mask, blocks

FOLDS = 20
"""Of the donors, for cross-fitting and the jackknife."""
SEARCH_FOLDS = 5
MOST_SLOPE_KNOTS = 5
MOST_INTERCEPT_KNOTS = 400
"""The intercept has a knot at each step, so that it follows shocks that all units share."""
PENALTIES = (1e-3, 1e-2, 1e-1, 1.0, 1e1, 1e2, 1e3, 1e5)
"""Each is worth that many donors."""
STARTING_PENALTY = 0.1
INTERCEPT_PENALTY = 0.01
ENTRY_SCORE = 2
NOISE_PENALTY = 6
"""The first group's, if it explained nothing; it falls with the share that is left unexplained."""


class Sample(NamedTuple):
    """The donors' R later outcomes."""

    units: Ints
    times: Floats
    outcomes: Floats


class OutcomeModel(NamedTuple):
    """K + 1 fits: each of the first K leaves out one fold, and the last has all the donors."""

    intercept_knots: Floats
    intercepts: Floats
    """(K + 1, len(intercept_knots))"""
    slope_knots: Floats
    slopes: Floats
    """(K + 1, p, len(slope_knots))"""
    mean_squared_error: float
    """Under cross-validation."""

    def predict(self, regressors: Floats, times: Floats) -> Floats:
        """(K + 1, n, T), for (n, p) regressors."""
        intercepts = self.intercepts @ hat_basis(times, self.intercept_knots).T
        shifts = regressors @ self.slopes @ hat_basis(times, self.slope_knots).T
        predictions: Floats = intercepts[:, None] + shifts
        return predictions


def jackknife_variance(replicates: Floats) -> Floats:
    """Of an estimate whose values without each fold lie along the first axis."""
    variance: Floats = (len(replicates) - 1) * replicates.var(axis=0)
    return variance


def hat_basis(times: Floats, knots: Floats) -> Floats:
    """(T, len(knots)): the weights that interpolate linearly, and hold the ends."""
    places = np.interp(times, knots, np.arange(len(knots)))
    weights: Floats = np.maximum(1 - abs(places[:, None] - np.arange(len(knots))), 0)
    return weights


def fit_outcome_model(
    groups: Sequence[Floats],
    sample: Sample,
    folds: Ints,
    step: float,
    checkpoint: Callable[[], None] = lambda: None,
) -> OutcomeModel:
    """Fit the outcome on standardised (N, p_g) `groups`, with (N,) `folds` that count from 0."""
    problem = _Problem(groups, sample, folds, step, checkpoint)
    penalties = _choose_penalties(problem, len(groups))
    every_fold = np.arange(len(problem.grams))
    kept = [*(every_fold != fold for fold in every_fold), every_fold >= 0]
    precision = problem.precision(penalties)
    fits = np.array([problem.solve(*problem.sums(each), precision) for each in kept])
    intercepts, slopes = np.split(fits, [len(problem.intercept_knots)], axis=1)
    return OutcomeModel(
        problem.intercept_knots,
        problem.mean + intercepts,
        problem.slope_knots,
        slopes.reshape(len(fits), -1, len(problem.slope_knots)),
        float(problem.validation_errors(penalties).sum()) / len(sample.units),
    )


class _Problem:
    """Each fold's normal equations."""

    def __init__(
        self,
        groups: Sequence[Floats],
        sample: Sample,
        folds: Ints,
        step: float,
        checkpoint: Callable[[], None],
    ) -> None:
        self._sample, self._checkpoint = sample, checkpoint
        self._regressors = np.hstack(groups)
        self._widths = [group.shape[1] for group in groups]
        self._row_folds = folds[sample.units]
        self._rows_a_donor = len(sample.units) / len(np.unique(sample.units))
        self.mean = float(sample.outcomes.mean())
        self.total_squares = float(np.square(sample.outcomes - self.mean).sum())
        horizon = float(sample.times.max())
        self.intercept_knots, self.slope_knots = (
            np.linspace(0, horizon, min(round(horizon / step) + 1, most))
            for most in (MOST_INTERCEPT_KNOTS, MOST_SLOPE_KNOTS)
        )
        width = len(self.intercept_knots) + sum(self._widths) * len(self.slope_knots)
        self.grams = np.zeros((folds.max() + 1, width, width))
        self._moments = np.zeros(self.grams.shape[:2])
        for fold in range(len(self.grams)):
            rows = np.flatnonzero(self._row_folds == fold)
            for block in blocks(len(rows), width):
                checkpoint()
                design = self._design(rows[block])
                self.grams[fold] += design.T @ design
                self._moments[fold] += design.T @ (sample.outcomes[rows[block]] - self.mean)
        search_folds = np.arange(len(self.grams)) % SEARCH_FOLDS
        self._search = [self.sums(search_folds != fold) for fold in range(SEARCH_FOLDS)]
        # What each search fold is scored on: its rows, their regressors and their slopes' weights.
        self._scored = []
        for fold in range(SEARCH_FOLDS):
            rows = np.flatnonzero(self._row_folds % SEARCH_FOLDS == fold)
            units, places = np.unique(sample.units[rows], return_inverse=True)
            weights = hat_basis(sample.times[rows], self.slope_knots)
            self._scored.append((rows, self._regressors[units], places, weights))

    def sums(self, kept: Mask) -> tuple[Floats, Floats]:
        weights = kept.astype(np.float64)
        return np.tensordot(weights, self.grams, 1), weights @ self._moments

    def precision(self, penalties: Sequence[float]) -> Floats:
        """The penalty's matrix, from one penalty for each group."""
        intercept = INTERCEPT_PENALTY * _roughness(len(self.intercept_knots), wander=1.0)
        each = self._rows_a_donor * np.diag(np.repeat(penalties, self._widths))
        slopes = np.kron(each, _roughness(len(self.slope_knots), wander=0.3))
        matrix: Floats = block_diag(intercept, slopes)
        return matrix

    def solve(self, gram: Floats, moments: Floats, precision: Floats) -> Floats:
        self._checkpoint()
        solution: Floats = cho_solve(cho_factor(gram + precision), moments)
        return solution

    def validation_errors(self, penalties: Sequence[float]) -> Floats:
        """Each donor's sum of squared errors, under a fit that left it out."""
        units, times, outcomes = self._sample
        precision, errors = self.precision(penalties), outcomes - self.mean
        for sums, (rows, regressors, places, weights) in zip(
            self._search, self._scored, strict=True
        ):
            intercepts, slopes = np.split(self.solve(*sums, precision), [len(self.intercept_knots)])
            shifts = regressors @ slopes.reshape(-1, len(self.slope_knots))
            errors[rows] -= np.interp(times[rows], self.intercept_knots, intercepts)
            errors[rows] -= np.einsum("rk,rk->r", shifts[places], weights)
        return np.bincount(units, errors**2).astype(np.float64)

    def _design(self, rows: Ints) -> Floats:
        times, regressors = self._sample.times[rows], self._regressors[self._sample.units[rows]]
        products = regressors[:, :, None] * hat_basis(times, self.slope_knots)[:, None]
        return np.hstack([hat_basis(times, self.intercept_knots), products.reshape(len(rows), -1)])


@cache
def _roughness(knots: int, wander: float) -> Floats:
    """The inverse covariance, at the knots, of a level plus a slope plus a random walk."""
    times = np.linspace(0, 1, knots)
    covariance = 1 + np.outer(times, times) + wander * np.minimum.outer(times, times)
    return np.linalg.inv(covariance).astype(np.float64)


def _choose_penalties(problem: _Problem, groups: int) -> list[float]:
    """One pass: the first group by the noise, and then each other group in turn."""

    def with_first_by_noise(penalties: list[float]) -> list[float]:
        unexplained = problem.validation_errors(penalties).sum() / (problem.total_squares or 1.0)
        return [max(NOISE_PENALTY * min(unexplained, 1), PENALTIES[0]), *penalties[1:]]

    chosen = with_first_by_noise([STARTING_PENALTY, *[PENALTIES[-1]] * (groups - 1)])
    for place in range(1, groups):
        candidates = [[*chosen[:place], penalty, *chosen[place + 1 :]] for penalty in PENALTIES]
        # Roots, so that one odd donor cannot hide what a group does for all the others.
        errors = np.sqrt([problem.validation_errors(each) for each in candidates])
        excess = errors - errors[errors.sum(axis=1).argmin()]
        totals, standard_errors = excess.sum(axis=1), np.linalg.norm(excess, axis=1)
        if totals[-1] > ENTRY_SCORE * standard_errors[-1]:
            chosen = with_first_by_noise(candidates[np.flatnonzero(totals <= standard_errors)[-1]])
    return chosen
