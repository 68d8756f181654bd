"""Fixed models of a series' level, trend and season, and the filter that each one implies.

Under each model the changes from period to period are stationary. Their covariance is then a
Toeplitz matrix, whose Cholesky factor L the recursions of Schur and Levinson give row by row.
"""

from collections.abc import Sequence

import numpy as np

from workers.kernels.arrays import Floats, Ints
from workers.kernels.compiling import dot, kernel

# The variances of noise, of a random walk's step, of an AR(1) shock and of a slope, and how much
# of that slope is left a period later.
LEVELS = {
    "steady": (1, 0.001, 0, 0, 0),
    "slow_drift": (1, 0.02, 0, 0, 0),
    "fast_drift": (1, 0.2, 0, 0, 0),
    "walk": (0, 1, 0, 0, 0),
    "reverting": (0.3, 0.01, 0.7, 0, 0),
    "trending_walk": (0, 1, 0, 0.15, 0.99),
    "noisy_trend": (1, 0.1, 0, 0.005, 0.99),
    "smooth_trend": (0.02, 0.05, 0, 1, 0.95),
}
REVERSION = 0.6
# A season's variance, and how much of its shape is left a cycle later.
STRENGTHS = {"weak": (0.5, 0.99), "strong": (30, 0.998), "changing": (5, 0.95)}
# The rows of the inverse factor that are applied in one product.
BATCH = 48


def autocovariances(length: int, seasons: Sequence[float]) -> Floats:
    """(dynamics, length) those of the changes, from lag 0 on."""
    lags = np.arange(length + 1)
    noise, step, shock, slope, fading = np.array([*LEVELS.values()]).T[:, :, None]
    levels = noise * (lags == 0) + shock * REVERSION**lags / (1 - REVERSION**2)
    plain: Floats = _of_changes(levels) + (step * (lags == 0) + slope * fading**lags)[:, :-1]
    if not seasons:
        return plain
    variance, lasting = np.array([*STRENGTHS.values()]).T[:, :, None]
    cycles = sum(_likeness(lags, each) * lasting ** (lags / max(each, 12)) for each in seasons)
    return np.vstack([plain, *(plain + row for row in _of_changes(variance * cycles))])


def _likeness(lags: Ints, season: float) -> Floats:
    """How alike a season makes two periods that lie so far apart."""
    likeness: Floats = 1.0 * (lags % round(season) == 0)
    if round(season) == 365:  # A holiday keeps either its weekday or its date.
        likeness = 0.15 * (likeness + (lags % 364 == 0))
    if season >= 12:  # In a long season, neighbours are alike too.
        likeness += np.exp(-8 * np.sin(np.pi * lags / season) ** 2)
    return likeness


def _of_changes(levels: Floats) -> Floats:
    return -np.diff(np.hstack([levels[:, 1:2], levels]), 2)


@kernel("contract")
def _rotate(left: Floats, right: Floats, reflection: float) -> None:
    growth = 1 / np.sqrt(1 - reflection**2)
    for i in range(len(left)):
        a, b = left[i], right[i]
        left[i], right[i] = growth * (a - reflection * b), growth * (b - reflection * a)


@kernel("contract")
def whiten(
    covariance: Floats, changes: Floats, steps: Ints, shocks: Floats, sizes: Floats, states: Floats
) -> None:
    """Fill `shocks`, (n, columns), with L^-1 changes, and `sizes`, (n,), with L's diagonal.

    `states`, (len(steps), 2, H), get the state of Schur's recursion after so many steps.
    """
    n, saved = len(changes), 0
    column, other, row, mirrored = np.zeros(n), np.zeros(n), np.zeros(n), np.zeros(n)
    for t in range(n):
        column[t] = other[t] = covariance[t] / np.sqrt(covariance[0])
    row[-1] = mirrored[0] = 1 / column[0]
    for first in range(0, n, BATCH):
        end = min(first + BATCH, n)
        rows = np.zeros((end - first, end))
        for t in range(first, end):
            if t:
                reflection = other[t] / column[0]
                _rotate(column[: n - t], other[t:], reflection)
                _rotate(row[n - t - 1 :], mirrored[: t + 1], reflection)
            sizes[t], taps = column[0], row[n - t - 1 :]
            for i in range(t + 1):
                rows[t - first, i] = taps[i]
            if saved < len(steps) and t == steps[saved]:
                for i in range(states.shape[2]):
                    states[saved, 0, i], states[saved, 1, i] = column[i], other[t + i]
                saved += 1
        np.dot(rows, changes[:end], shocks[first:end])


@kernel("contract")
def forecast_misses(state: Floats, shocks: Floats, sets: Floats) -> tuple[Floats, Floats]:
    """How far each column's own forecast is missed, given the H shocks that follow a state.

    Gives those misses, (columns, H + P), and their variance, (H + P,): in each period, and then
    summed over each of the `sets`, (P, H).
    """
    horizon, columns = shocks.shape
    column, other, response = state[0].copy(), state[1].copy(), np.zeros(horizon)
    misses, variance = np.zeros((columns, horizon + len(sets))), np.zeros(horizon + len(sets))
    for t in range(horizon):
        if t:
            _rotate(column[: horizon - t], other[t:], other[t] / column[0])
            response[t - 1] = 0.0
        level = 0.0
        for later in range(t, horizon):
            level += column[later - t]
            response[later] = level
            variance[later] += level**2
        for each in range(len(sets)):
            variance[horizon + each] += dot(sets[each], response) ** 2
        for c in range(columns):
            shock = shocks[t, c]
            for later in range(horizon):
                misses[c, later] += shock * response[later]
    for c in range(columns):
        add_sums(misses[c], sets)
    return misses, variance


@kernel("contract")
def add_sums(values: Floats, sets: Floats) -> None:
    """Fill the last P of H + P values with the sums of the first H over each set."""
    for each in range(len(sets)):
        values[sets.shape[1] + each] = dot(sets[each], values)
