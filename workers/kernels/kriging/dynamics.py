"""Forecasts of each unit from its own past, under four models of its period-to-period changes."""

from collections.abc import Callable

import numpy as np
from scipy import fft

from workers.kernels.arrays import Floats, blocks
from workers.kernels.compiling import dot, frozen, kernel

DYNAMICS = ("level", "walk", "trend", "pooled")
# A change is predicted from at most this many before it, which keeps the cost linear in the
# periods. It is over two years of days, so that a yearly season is still learned.
MAX_LAGS = 768
# A partial autocorrelation below this adds nothing to a prediction in double precision.
NEGLIGIBLE = 1e-15
# Outcomes are divided by their typical change first, so this is a relative size.
TINY = 1e-12


def rms(values: Floats) -> Floats:
    """Over the last axis."""
    found: Floats = np.sqrt(np.einsum("...t,...t->...", values, values) / values.shape[-1])
    return found


def median(values: Floats) -> Floats:
    """Over the first axis. One partition is quicker than a sort, and than `np.median`."""
    count = len(values)
    parted = np.partition(values.T, count // 2)
    lower, upper = parted[..., : (count + 1) // 2].max(axis=-1), parted[..., count // 2]
    middle: Floats = (lower + upper).T / 2
    return middle


def autocovariance(dynamics: str, changes: Floats, length: int) -> Floats:
    """Of one unit's changes at lags 0 to length - 1, up to a factor."""
    lags = np.arange(length)
    walk = np.where(lags == 0, 1.0, 0.0)
    noise = 2 * walk - (lags == 1)
    if dynamics == "level":
        found: Floats = noise + 0.01 * walk
    elif dynamics == "walk":
        found = walk
    elif dynamics == "trend":
        found = walk + 0.9**lags
    else:
        found = 0.7 * _pooled_autocorrelation(changes, length) + 0.12 * (noise + 0.5 * walk)
    return found


def _pooled_autocorrelation(changes: Floats, length: int) -> Floats:
    """Of what the units do not share. It learns seasons without a calendar."""
    own = changes - median(changes)
    size = rms(own)
    own /= (size + 1e-3 * size.mean() + TINY)[:, None]
    known = min(length, own.shape[1])
    padded = fft.next_fast_len(own.shape[1] + known, real=True)
    spectra = fft.rfft(own, padded).view(np.float64)
    power = np.einsum("if,if->f", spectra, spectra).reshape(-1, 2).sum(axis=1)
    pooled = np.zeros(length)
    pooled[:known] = fft.irfft(power, padded)[:known]
    correlation: Floats = pooled / (pooled[0] + TINY)
    return correlation


def forecast(
    dynamics: str, past: Floats, horizon: int, checkpoint: Callable[[], None]
) -> tuple[Floats, Floats, Floats]:
    """Each unit's one-step errors (units, T0 - 1), their deviations (T0 - 1,) up to a factor, and
    its forecast (units, horizon)."""
    changes = np.diff(past)
    steps = changes.shape[1]
    covariance = autocovariance(dynamics, changes, min(steps + horizon, MAX_LAGS + 1))
    predictors, variances = _durbin_levinson(frozen(covariance))
    lags = len(predictors) - 1
    shocks, ahead = changes.copy(), np.empty((len(past), horizon))
    head = min(steps, lags)
    shocks[:, :head] -= changes[:, :head] @ predictors[:head, :head].T
    for rows in blocks(len(past), steps + horizon):
        checkpoint()
        _run_on(predictors, changes[rows], shocks[rows], ahead[rows])
    deviations = np.sqrt(variances[np.minimum(np.arange(steps), lags)])
    return shocks, deviations, past[:, -1:] + ahead.cumsum(axis=1)


@kernel("reassoc")
def _durbin_levinson(covariance: Floats) -> tuple[Floats, Floats]:
    """Row p predicts a change from the p before it, oldest first; and each row's error variance.

    The rows stop where the later partial autocorrelations are all negligible.
    """
    size = len(covariance)
    predictors, variances = np.zeros((size, size)), np.empty(size)
    variances[0], last = covariance[0], 0
    for p in range(1, size):
        before, row = predictors[p - 1], predictors[p]
        partial = (covariance[p] - dot(before[: p - 1], covariance[1:p])) / variances[p - 1]
        row[0] = partial
        for j in range(p - 1):
            row[j + 1] = before[j] - partial * before[p - 2 - j]
        variances[p] = variances[p - 1] * (1 - partial * partial)
        if abs(partial) > NEGLIGIBLE:
            last = p
    return predictors[: last + 1], variances[: last + 1]


@kernel("reassoc")
def _run_on(predictors: Floats, changes: Floats, shocks: Floats, ahead: Floats) -> None:
    """Finish the shocks that have a full set of lags, and predict the changes `ahead`."""
    lags, steps = len(predictors) - 1, changes.shape[1]
    series = np.empty(steps + ahead.shape[1])
    for unit in range(len(changes)):
        for t in range(steps):  # Assigning a slice would take seconds to compile.
            series[t] = changes[unit, t]
        for t in range(min(steps, lags), len(series)):
            p = min(t, lags)
            expected = dot(predictors[p, :p], series[t - p : t])
            if t < steps:
                shocks[unit, t] -= expected
            else:
                series[t] = ahead[unit, t - steps] = expected
