"""The members: regressions of a target's shocks on its controls', and their average forecast.

A member is one model of the dynamics, in levels or in logarithms, with one of three priors. The
target is the last of the k + 1 columns of each scale.
"""

import numpy as np

from workers.kernels.arrays import Floats
from workers.kernels.compiling import kernel
from workers.kernels.series.dynamics import add_sums, forecast_misses

PRIORS = ("no_controls", "all_controls", "best_controls")
# The expected sum of the squared standardised slopes, under the last two.
SPREAD, FOCUSED = 0.5, 1.0
# Every series has been divided by its own deviation, so this is relative.
TINY = 1e-12
# A member with less weight is not worked out.
NEGLIGIBLE = 1e-11
# A forecast in logarithms stays this close to the range of the history.
LOG_RANGE = 5.0


@kernel("contract")
def add_products(grams: Floats, shocks: Floats, says: Floats, first: int, end: int) -> None:
    """Add some periods' products of shocks, each times its say, to the lower triangles."""
    models, scales, columns, _ = grams.shape
    for model in range(models):
        for scale in range(scales):
            for t in range(first, end):
                for i in range(columns):
                    shock = says[t] * shocks[model, t, scale, i]
                    for j in range(i + 1):
                        grams[model, scale, i, j] += shock * shocks[model, t, scale, j]


@kernel("reassoc")
def regress(grams: Floats, count: int, factors: Floats) -> Floats:
    """Each member's log marginal likelihood, (dynamics, scales, priors), but for its filter's part.

    `factors` get the Cholesky factors of the grams with each ridge on the controls' diagonal. The
    last element of each is the root of the residual sum of squares.
    """
    models, scales, priors, columns, _ = factors.shape
    k, fits, relevance = columns - 1, np.empty((models, scales, priors)), np.empty(columns)
    for model in range(models):
        for scale in range(scales):
            gram, summed = grams[model, scale], 0.0
            total = gram[k, k] + TINY
            factors[model, scale, 0, k, k] = np.sqrt(total)
            fits[model, scale, 0] = -count / 2 * np.log(total)
            for i in range(k):
                shared = gram[k, i] ** 2 / (gram[i, i] * total) if gram[i, i] > TINY else 0.0
                relevance[i] = shared**2 + 1e-9
                summed += relevance[i]
            for prior in range(1, priors):
                factor, volume = factors[model, scale, prior], 1.0
                for j in range(columns):
                    for i in range(j, columns):
                        rest = gram[i, j]
                        for earlier in range(j):
                            rest -= factor[i, earlier] * factor[j, earlier]
                        factor[i, j] = rest
                    ridge = TINY
                    if j < k:
                        spread = SPREAD / k if prior == 1 else FOCUSED * relevance[j] / summed
                        # A control that has been flat so far is left out.
                        ridge = gram[j, j] / (count * spread) if gram[j, j] > TINY else 1e100
                        volume *= 1 + factor[j, j] / ridge
                    root = factor[j, j] = np.sqrt(factor[j, j] + ridge)
                    for i in range(j + 1, columns):
                        factor[i, j] /= root
                fits[model, scale, prior] = -count * np.log(factor[k, k]) - np.log(volume) / 2
    return fits


@kernel("contract")
def _predict(factor: Floats, misses: Floats, errors: Floats, doubt: Floats, work: Floats) -> None:
    """Take what the controls' misses explain off the target's, and add the slopes' variance."""
    k, width = len(factor) - 1, len(errors)
    for i in range(k):
        for at in range(width):
            work[i, at] = misses[i, at]
        for j in range(i):
            share = factor[i, j]
            for at in range(width):
                work[i, at] -= share * work[j, at]
        inverse, slope = 1 / factor[i, i], factor[k, i]
        for at in range(width):
            work[i, at] *= inverse
            errors[at] -= slope * work[i, at]
            doubt[at] += work[i, at] ** 2


@kernel("contract")
def average(
    weights: Floats,
    factors: Floats,
    count: int,
    states: Floats,
    shocks: Floats,
    target: Floats,
    start: int,
    sets: Floats,
) -> tuple[Floats, Floats]:
    """The members' mean forecast from `start`, and its deviation: (H + P,), as in `add_sums`.

    `target`, (scales, T), may hold anything from `start` on, as a value less its miss is the same.
    """
    models, scales, priors, columns, _ = factors.shape
    horizon, width, k = sets.shape[1], sets.shape[1] + len(sets), columns - 1
    means, variances = np.zeros((weights.size, width)), np.zeros((weights.size, width))
    mean, deviation, work = np.zeros(width), np.zeros(width), np.empty((k, width))
    low, high = target[-1, :start].min() - LOG_RANGE, target[-1, :start].max() + LOG_RANGE
    kept, shares, lengths = 0, np.empty(weights.size), np.ones(width)
    add_sums(lengths, sets)
    for model in range(models):
        if weights[model].max() < NEGLIGIBLE:
            continue
        coming = shocks[model, start - 1 : start - 1 + horizon].reshape(horizon, -1)
        misses, noise = forecast_misses(states[model], coming, sets)
        for scale in range(scales):
            own = misses[scale * columns : (scale + 1) * columns]
            for prior in range(priors):
                if weights[model, scale, prior] < NEGLIGIBLE:
                    continue
                path, variance, factor = means[kept], variances[kept], factors[model, scale, prior]
                if prior:
                    _predict(factor, own, path, variance, work)
                for t in range(horizon):
                    path[t] = target[scale, start + t] - own[k, t] - path[t]
                    if scale:
                        path[t] = np.exp(min(max(path[t], low), high))
                add_sums(path, sets)
                shares[kept], spread = weights[model, scale, prior], factor[k, k] ** 2
                for at in range(width):
                    slope = path[at] / lengths[at] if scale else 1.0
                    variance[at] += noise[at]
                    variance[at] *= slope**2 * spread / max(count - 3, 1)
                    mean[at] += shares[kept] * path[at]
                kept += 1
    mean /= shares[:kept].sum()
    for member in range(kept):
        for at in range(width):
            apart = means[member, at] - mean[at]
            deviation[at] += shares[member] * np.sqrt(variances[member, at] + apart**2)
    return mean, deviation


@kernel("contract")
def slopes_of(factors: Floats) -> Floats:
    """(dynamics, scales, priors, k)"""
    models, scales, priors, columns, _ = factors.shape
    slopes = np.zeros((models, scales, priors, columns - 1))
    for model, scale, prior in np.ndindex(models, scales, priors):
        factor, own = factors[model, scale, prior], slopes[model, scale, prior]
        for i in range(columns - 2 if prior else -1, -1, -1):
            rest = factor[-1, i]
            for j in range(i + 1, columns - 1):
                rest -= factor[j, i] * own[j]
            own[i] = rest / factor[i, i]
    return slopes
