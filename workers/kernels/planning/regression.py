"""Ridge regression of any set of markets on all the others, from one inverse.

With P the inverse of the markets' ridged covariance and y their deviations from a recent level,
the residuals of the markets A given all others are inv(P[A, A]) (P y)[A]. Outcomes are always
(markets, periods). With more markets than periods, P is a diagonal less a matrix of low rank, and
is never written out, so that the work grows with the markets and not with their cube.
"""

from collections.abc import Callable
from statistics import median
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import dtrmm
from scipy.linalg.lapack import dpotrf, dtrtri

from workers.kernels.arrays import Floats, Ints
from workers.kernels.compiling import frozen, kernel

Checkpoint = Callable[[], None]

MEMORIES, RIDGES, DECAYS = (0.0, 0.7, 1.0), (0.003, 0.03, 0.2, 1.0), (0.0, 0.5, 0.8, 0.95, 1.0)
# This share of the usual variance is added to each, as a market may be constant early on.
VARIANCE_FLOOR = 1e-3
# Smaller weights would end as subnormal numbers, which are slow.
NEGLIGIBLE = 1e-30


class Settings(NamedTuple):
    memory: float
    """The covariance is that of y[t] - memory * y[t - 1]."""
    ridge: float
    """The penalty, as a share of each market's variance."""
    decay: float
    """Of the mean that anchors a market's level: 0 is the last period, 1 the plain mean."""


class Precision(NamedTuple):
    """P = diag(own) + sign * F F'."""

    own: Floats
    sign: float
    factor: Floats
    """(markets, rank)"""

    def times(self, table: Floats) -> Floats:
        return self.own[:, None] * table + self.factor @ (self.sign * (self.factor.T @ table))

    def diagonal(self) -> Floats:
        squares: Floats = np.einsum("ij,ij->i", self.factor, self.factor)
        return self.own + self.sign * squares

    def blocks(self, groups: Ints) -> Floats:
        """(groups, members, members)"""
        rows, places = self.factor[groups], np.arange(groups.shape[1])
        blocks: Floats = rows @ rows.transpose(0, 2, 1)
        blocks *= self.sign
        blocks[:, places, places] += self.own[groups]
        return blocks

    def write(self, out: Floats) -> None:
        np.matmul(self.factor, self.factor.T, out=out)
        out *= self.sign
        out.reshape(-1)[:: len(out) + 1] += self.own


class Fit(NamedTuple):
    """Every regression that the periods before one origin give."""

    precision: Precision
    level: Floats

    def contrasts(self, members: Ints) -> Floats:
        """(members, markets): the weights that turn deviations into each member's residual."""
        rows = self.precision.times(np.equal.outer(np.arange(len(self.level)), members) * 1.0).T
        return np.asarray(np.linalg.solve(rows[:, members], rows), dtype=np.float64)

    def gaps(self, outcomes: Floats, groups: Ints) -> Floats:
        """(groups, periods): the residual of each group's sum, given all markets outside it."""
        shares = np.linalg.solve(self.precision.blocks(groups), np.ones((*groups.shape, 1)))
        gaps: Floats = (shares.transpose(0, 2, 1) @ self.whitened(outcomes)[groups])[:, 0]
        return gaps

    def whitened(self, outcomes: Floats) -> Floats:
        return self.precision.times(outcomes - self.level[:, None])


def fit(past: Floats, settings: Settings) -> Fit:
    past = frozen(past)
    precision = _Covariance.of(past, settings.memory).inverse(settings.ridge)
    return Fit(precision, _level(past, settings.decay))


def tune(history: Floats, origins: Ints, duration: int, checkpoint: Checkpoint) -> Settings:
    """The settings that best predict each market's mean in turn, so that no set is favoured."""
    squares = np.zeros((len(MEMORIES), len(RIDGES), len(DECAYS), len(history)))
    for origin in origins:
        past = frozen(history[:, :origin])
        mean = history[:, origin : origin + duration].mean(axis=1)
        deviations = np.array([mean - _level(past, decay) for decay in DECAYS])
        for memory, by_ridge in zip(MEMORIES, squares, strict=True):
            covariance = _Covariance.of(past, memory)
            for ridge, total in zip(RIDGES, by_ridge, strict=True):
                checkpoint()
                precision = covariance.inverse(ridge)
                total += (precision.times(deviations.T).T / precision.diagonal()) ** 2
    losses = np.log(squares + np.finfo(float).tiny).mean(axis=-1)
    best = np.unravel_index(losses.argmin(), losses.shape)
    return Settings(MEMORIES[best[0]], RIDGES[best[1]], DECAYS[best[2]])


@kernel("reassoc")
def _level(past: Floats, decay: float) -> Floats:
    markets, periods = past.shape
    level, weight, total = np.zeros(markets), 1.0, 0.0
    for period in range(periods - 1, -1, -1):
        for market in range(markets):
            level[market] += weight * past[market, period]
        total += weight
        weight = weight * decay if weight > NEGLIGIBLE else 0.0
    for market in range(markets):
        level[market] /= total
    return level


@kernel("reassoc")
def _steps(past: Floats, memory: float) -> Floats:
    """y[t] - memory * y[t - 1] around the mean, scaled so that S S' is their covariance."""
    markets, periods = past.shape
    steps, scale = np.empty((markets, periods - 1)), 1 / np.sqrt(periods - 1)
    for market in range(markets):
        series, total = past[market], 0.0
        for value in series:
            total += value - series[0]
        mean = series[0] + total / periods
        for t in range(periods - 1):
            steps[market, t] = scale * (series[t + 1] - mean - memory * (series[t] - mean))
    return steps


class _Covariance(NamedTuple):
    """S S' for steps that are standardised, so that one ridge suits all markets."""

    scales: Floats
    steps: Floats
    products: Floats
    """The smaller of S S' and S' S."""

    @classmethod
    def of(cls, past: Floats, memory: float) -> "_Covariance":
        steps = _steps(past, memory)
        variances = np.einsum("ij,ij->i", steps, steps)
        usual = median([variance for variance in variances.tolist() if variance] or [1.0])
        scales = np.sqrt(variances + VARIANCE_FLOOR * usual)
        steps /= scales[:, None]
        is_tall = len(steps) > steps.shape[1]
        return cls(scales, steps, steps.T @ steps if is_tall else steps @ steps.T)

    def inverse(self, ridge: float) -> Precision:
        ridged, scales = self.products.copy(), self.scales[:, None]
        ridged.reshape(-1)[:: len(ridged) + 1] += ridge
        lower, failed = dpotrf(ridged.T, lower=True, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("The markets' covariance is not positive definite.")
        root = dtrtri(lower, lower=True, overwrite_c=True)[0]
        if len(root) == len(scales):
            return Precision(np.zeros(len(root)), 1.0, root.T / scales)
        # Woodbury's identity.
        factor = dtrmm(ridge**-0.5, root, (self.steps / scales).T, lower=True, overwrite_b=True).T
        return Precision(1 / (ridge * self.scales**2), -1.0, factor)
