"""Forecasts one series from its start, and from earlier starts as rehearsals."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from workers.kernels.arrays import Floats, Mask
from workers.kernels.series.dynamics import autocovariances, whiten
from workers.kernels.series.members import PRIORS, add_products, average, regress, slopes_of

# Members are weighed by this power of their likelihood, as none of them is the truth.
TEMPER = 0.5


class Problem(NamedTuple):
    history: Floats
    """(T0,) with its gaps filled. It is not constant."""
    seen: Mask
    """(T0,) whether a value was observed."""
    controls: Floats
    """(k, T0 + H) without gaps. None is constant before the start."""
    seasons: Sequence[float]
    starts: Sequence[int]
    """Those of the rehearsals, ascending."""
    weights: Floats | None = None
    """(dynamics, 2, 3) an earlier fit's, to be kept at the real start."""


class Forecast(NamedTuple):
    means: Floats
    """(starts + 1, H + P) in each period, then summed over each set. The real start is last."""
    deviations: Floats
    """Likewise, by the members' own account."""
    one_step: Floats
    """(T0,) each period as predicted from those before it, with the final slopes and weights."""
    weights: Floats
    """(dynamics, scales, priors)"""
    slopes: Floats
    """(k,) what the target gains from one more of a control, at their last levels."""
    explained: Floats
    """(k,) each control's share of the variance that the target's own past leaves."""
    shocks: Floats
    """(T - 1, k) the controls' own surprises, under the likeliest dynamics."""


def forecast(problem: Problem, sets: Floats, checkpoint: Callable[[], None]) -> Forecast:
    """`sets`, (P, H), has a 1 for each period of each sum that is wanted."""
    pre, k, horizon = len(problem.history), len(problem.controls), sets.shape[1]
    target = np.append(problem.history, np.full(horizon, problem.history[-1]))
    levels = np.vstack([problem.controls, target])
    units = levels[:, :pre].std(axis=1)
    levels /= units[:, None]
    logged = (levels.min(axis=1) * levels.max(axis=1) > 0) & (target[0] > 0)
    scales = np.array([levels, levels] if logged[-1] else [levels])
    if logged[-1]:
        scales[1, logged] = np.log(np.abs(levels[logged]))
    # A filled value gives away the change that follows it, so only the change into a gap counts.
    # That one has about half the usual variance.
    target, counted = scales[:, -1].copy(), problem.seen[:-1]
    says = counted * (2.0 - problem.seen[1:])
    steps = np.array([*problem.starts, pre]) - 1

    changes = np.ascontiguousarray(np.diff(scales).reshape(-1, pre + horizon - 1).T)
    covariances = autocovariances(len(changes), problem.seasons)
    models = len(covariances)
    shocks, sizes = np.empty((models, *changes.shape)), np.empty(covariances.shape)
    states = np.empty((models, len(steps), 2, horizon))
    for model in range(models):
        checkpoint()
        whiten(covariances[model], changes, steps, shocks[model], sizes[model], states[model])
    shocks = shocks.reshape(models, -1, len(scales), k + 1)

    # What each filter and the logarithm stretch the data by, which makes likelihoods comparable.
    stretch = np.log(sizes[:, None, : pre - 1]) + np.arange(len(scales))[:, None] * target[:, 1:pre]
    stretch = (stretch * counted).cumsum(axis=2)
    grams = np.zeros((models, len(scales), k + 1, k + 1))
    factors = np.zeros((models, len(scales), len(PRIORS) if k else 1, k + 1, k + 1))
    found, counts, done = [], counted.cumsum().tolist(), 0
    for step, state in zip(steps.tolist(), states.swapaxes(0, 1).copy(), strict=True):
        checkpoint()
        add_products(grams, shocks, says, done, step)
        count, done = counts[step - 1], step
        fits = regress(grams, count, factors) - stretch[:, :, step - 1, None]
        weights = np.exp(TEMPER * (fits - fits.max()))
        if step == pre - 1 and problem.weights is not None:
            kept = problem.weights[:, : fits.shape[1], : fits.shape[2]]
            weights = kept.copy() if kept.any() else weights
        weights /= weights.sum()
        found.append(average(weights, factors, count, state, shocks, target, step + 1, sets))
    means, deviations = units[-1] * np.swapaxes(found, 0, 1)

    slopes, past = slopes_of(factors), shocks[:, : pre - 1].transpose(0, 2, 3, 1)
    errors = (past[:, :, -1:] - slopes @ past[:, :, :-1]) * sizes[:, None, None, : pre - 1]
    one_step = target[:, None, 1:pre] - errors
    one_step[:, 1:] = np.exp(np.minimum(one_step[:, 1:], target[-1].max() + 1))
    one_step = np.append(levels[-1, 0], weights.ravel() @ one_step.reshape(-1, pre - 1))

    slopes = (weights[..., None] * slopes).sum(axis=2)
    explained = (slopes * grams[:, :, -1, :-1] / factors[:, :, 0, -1, -1:] ** 2).sum(axis=(0, 1))
    slopes[:, 1:] *= levels[-1, -1] / np.where(logged, levels[:, pre - 1], 1.0)[:-1]
    model, scale = np.unravel_index(weights.sum(axis=2).argmax(), weights.shape[:2])
    return Forecast(
        means,
        deviations,
        units[-1] * one_step,
        weights,
        slopes.sum(axis=(0, 1)) * units[-1] / units[:-1],
        explained,
        shocks[model, :, scale, :-1].copy(),
    )
