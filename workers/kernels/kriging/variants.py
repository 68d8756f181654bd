"""Every variant's paths for one pool of units, combined by how well they predict the donors."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from workers.kernels.arrays import Floats, Mask
from workers.kernels.kriging.covariances import Kernel, kriging_weights
from workers.kernels.kriging.dynamics import DYNAMICS, TINY, forecast, median, rms

SCALES = ("levels", "logs")
MOST_ZEROS = 0.1
# Logarithms that change by less are stretched, so that TINY stays small beside them.
LEAST_LOG_CHANGE = 1e-4
# How firmly the better variants win, and how much more a donor of a unit's own size counts.
SHARPNESS, LOCALITY = 4, 3
RUNAWAY, RECENT_PERIODS = 1.5, 12
SIZE_FLOOR = 0.05


class Units(NamedTuple):
    """k targets and then n donors."""

    past: Floats
    """(k + n, T0)"""
    future: Floats
    """(n, H)"""
    covariates: Floats
    """(k + n, p)"""

    @property
    def targets(self) -> int:
        return len(self.past) - len(self.future)


class Kriged(NamedTuple):
    """For each target, and for each donor as predicted from the others."""

    paths: Floats
    """(k + n, T)"""
    weights: Floats
    """(k + n, n) the variants' donor weights, mixed as their paths are."""
    shares: Floats
    """(k + n, variants), in the order of `variant_names`."""
    slopes: Floats
    """(k + n, n) how far a path moves with a donor's outcome. A weight in logarithms passes on a
    share, so it counts by the ratio of the two units' levels."""
    one_step: Floats
    """(k, T0 - 1) each target's pre-periods but the first, predicted from those before."""


class Scale(NamedTuple):
    """The units in levels or in logarithms, and the way back."""

    past: Floats
    future: Floats
    restore: Callable[[Floats], Floats]


def variant_names(kernels: Sequence[Kernel]) -> list[str]:
    return [
        f"{scale}, {dynamics}, {kernel}"
        for scale in SCALES
        for dynamics in DYNAMICS
        for kernel in kernels
    ]


def krige(
    units: Units,
    kernels: Sequence[Kernel],
    scored: int,
    fixed: Floats | None,
    report: Callable[[int], None],
) -> Kriged:
    """Only the first `scored` post-periods decide any weight.

    `fixed`, (k, variants), replaces the targets' shares, as far as the data allow those variants.
    `report` hears, often, how many variants are done.
    """
    unit = np.abs(np.diff(units.past)).mean() or np.abs(units.past).mean() or 1.0
    past, future, targets = units.past / unit, units.future / unit, units.targets
    scales, covariates = list(_scales(past, future)), _standardised(units.covariates)
    variants = (len(scales), len(DYNAMICS), len(kernels))
    weights = np.empty((*variants, len(past), len(future)))
    paths = np.empty((*variants, len(past), future.shape[1]))
    errors = np.empty((*variants, len(future)))
    surprises = np.empty((*variants[:2], *past[:, 1:].shape))
    for done, at in enumerate(np.ndindex(variants[:2])):
        scale, checkpoint = scales[at[0]], partial(report, done * len(kernels))
        dynamics = DYNAMICS[at[1]]
        surprises[at], deviations, own = forecast(dynamics, scale.past, future.shape[1], checkpoint)
        shocks, misses = surprises[at] / deviations, scale.future - own[targets:]
        last = scale.past[:, -1]
        kriging_weights(kernels, shocks, last, covariates, misses[:, :scored], weights[at])
        if len(future) == 1:  # A lone donor has no others to be predicted from.
            weights[at] = 1.0
        paths[at] = scale.restore(own + weights[at] @ misses)
        errors[at] = rms(paths[at][:, targets:, :scored] - future[:, :scored])

    scores = _scores(errors.reshape(-1, len(future)), past)
    paths = paths.reshape(-1, *paths.shape[3:])
    per_scale = len(DYNAMICS) * len(kernels)
    allowed = np.ones(scores.shape, dtype=bool)
    shares = _shares(scores, allowed, fixed)
    after = np.einsum("im,mih->ih", shares, paths)
    if len(scales) > 1 and (wild := _runs_away(after, paths[:per_scale], past)).any():
        allowed[wild, per_scale:] = False
        shares = _shares(scores, allowed, fixed)
        after = np.einsum("im,mih->ih", shares, paths)

    mix = shares.reshape(len(past), *variants)
    by_scale = np.einsum("isdk,sdkij->sij", mix, weights)
    totals = mix.sum(axis=(2, 3)).T[:, :, None]
    before = sum(map(_before_start, scales, by_scale, totals))
    own_mix = np.moveaxis(mix[:targets], 0, -1)
    one_step = np.sum([*map(_one_step, scales, surprises, weights[..., :targets, :], own_mix)], 0)
    shares = np.pad(shares, [(0, 0), (0, len(SCALES) * per_scale - len(paths))])
    slopes = by_scale[0]
    if len(scales) > 1:
        levels = np.maximum(after.mean(axis=1), 0.0) + _offsets(past)[:, 0]
        slopes = slopes + by_scale[1] * np.outer(levels, 1 / levels[targets:])
    whole = unit * np.hstack([before, after])
    return Kriged(whole, by_scale.sum(axis=0), shares, slopes, unit * one_step)


def centred(found: Kriged, units: Units) -> Kriged:
    """Share the donors' total gap among the paths, by size. A donor's own gap is not in its share.

    Kriging aims nearer the median than the mean, and over many skewed units that adds up.
    """
    targets, pre = units.targets, units.past.shape[1]
    sizes = rms(np.diff(units.past))
    sizes += SIZE_FLOOR * sizes.mean() or 1.0
    others = 1 - np.eye(len(sizes), len(units.future), -targets)
    shares = others * (sizes / (others @ sizes[targets:]))[:, None]
    paths = found.paths.copy()
    paths[:, pre:] += shares @ (units.future - paths[targets:, pre:])
    return found._replace(
        paths=paths, slopes=found.slopes + shares - shares @ found.slopes[targets:]
    )


def _standardised(covariates: Floats) -> Floats:
    if not covariates.size:
        return covariates
    centred = covariates - covariates.mean(axis=0)
    # A constant column holds only the rounding of its mean, which must not be blown up.
    varies = rms(centred.T) > TINY * np.abs(covariates).max(axis=0)
    standardised: Floats = centred / np.where(varies, rms(centred.T), np.inf)
    return standardised


def _offsets(past: Floats) -> Floats:
    """(k + n, 1) what is added before the logarithm is taken."""
    return np.asarray(0.02 * past.mean(axis=1, keepdims=True) + 1e-4 * median(past[past > 0]))


def _scales(past: Floats, future: Floats) -> Iterator[Scale]:
    yield Scale(past, future, lambda paths: paths)
    if min(past.min(), future.min()) < 0 or np.mean(past == 0) > MOST_ZEROS:
        return
    offset = _offsets(past)
    logs = np.log(past + offset)
    step = min(np.abs(np.diff(logs)).mean() / LEAST_LOG_CHANGE, 1.0) or 1.0
    yield Scale(
        logs / step,
        np.log(future + offset[-len(future) :]) / step,
        lambda paths: np.exp(np.minimum(step * paths, 100)) - offset[: paths.shape[-2]],
    )


def _scores(errors: Floats, past: Floats) -> Floats:
    """(k + n, variants) mean losses, from the errors (variants, n) of the other donors."""
    variants, donors = errors.shape
    if donors == 1:
        return np.zeros((len(past), variants))
    typical = median(errors) + TINY
    losses = np.log(errors / typical + 0.05)
    size = rms(np.diff(past))
    rank = (size[:, None] > size * (1 + 1e-9)).mean(axis=1)
    say = np.exp(-LOCALITY * np.abs(rank[:, None] - rank[-donors:])) * typical**0.25
    np.fill_diagonal(say[-donors:], 0)
    scores: Floats = SHARPNESS * np.sqrt(donors) * (say / say.sum(axis=1, keepdims=True)) @ losses.T
    return scores


def _shares(scores: Floats, allowed: Mask, fixed: Floats | None) -> Floats:
    """What `fixed` gives to variants that are not allowed goes to the others, by their scores."""
    scores = np.where(allowed, scores, np.inf)
    shares: Floats = np.exp(scores.min(axis=1, keepdims=True) - scores)
    shares /= shares.sum(axis=1, keepdims=True)
    if fixed is not None:
        targets, variants = len(fixed), scores.shape[1]
        kept = fixed[:, :variants] * allowed[:targets]
        lost = (fixed[:, :variants] - kept).sum(axis=1) + fixed[:, variants:].sum(axis=1)
        shares[:targets] = kept + lost[:, None] * shares[:targets]
    return shares


def _runs_away(after: Floats, in_levels: Floats, past: Floats) -> Mask:
    """Which units' paths lie far above both their recent outcomes and every variant in levels.

    A leap just before the start, as when a shop opens, is a trend of thousands of percent in
    logarithms. The donors' errors cannot show that, so even a small share would ruin the path.
    """
    ceiling = np.maximum(in_levels.max(axis=(0, 2)), past[:, -RECENT_PERIODS:].max(axis=1))
    return np.asarray(after.max(axis=1) > RUNAWAY * ceiling)


def _before_start(scale: Scale, weights: Floats, total: Floats) -> Floats:
    """One scale's part of the pre-period path: its weighted donors, plus the mean gap to them.

    One-step forecasts would follow the unit closely however poor its donors were.
    """
    donors = weights / np.where(total > 0, total, 1.0) @ scale.past[-len(scale.future) :]
    return total * scale.restore(donors + (scale.past - donors).mean(axis=1, keepdims=True))


def _one_step(scale: Scale, surprises: Floats, weights: Floats, mix: Floats) -> Floats:
    """One scale's part of the targets' own forecasts, corrected by the donors' misses.

    The surprises are (dynamics, k + n, T0 - 1), the weights (dynamics, kernels, k, n) and the mix
    (dynamics, kernels, k).
    """
    targets, total = mix.shape[-1], mix.sum(axis=(0, 1))[:, None]
    own = np.einsum("dki,dit->it", mix, surprises[:, :targets])
    shared = (np.einsum("dki,dkij->dij", mix, weights) @ surprises[:, targets:]).sum(axis=0)
    errors = (own - shared) / np.where(total > 0, total, 1.0)
    return np.asarray(total * scale.restore(scale.past[:targets, 1:] - errors))
