"""A smooth tail for one unit's placebo scores, in place of their largest few.

The scores are taken for the sizes of Student's t variables with one unknown scale. One more score
over the fitted scale then has a distribution that depends only on how many scores there were.
"""

from functools import lru_cache

import numpy as np
from scipy.special import stdtr, stdtrit

from service.schemas.base import Floats
from workers.inference.calibration import Margins, agreeing_margins, calibrate

# How heavy the tails of placebo scores are on real panels.
FREEDOM = 3.5
# Two donors' placebos mirror each other, so they tell nothing of a scale's error.
LEAST_SCORES = 3
STEP = 0.02
LOG_RATIOS = np.arange(-400, 601) * STEP
LOG_SCALE_ERRORS = np.arange(-250, 251) * STEP
NEWTON_STEPS = 50


def smooth_margins(
    value: Floats,
    scale: Floats,
    scores: Floats,
    level: float,
    *,
    centre: Floats | float = 0.0,
    resolution: float = 0.0,
) -> Margins:
    """As `calibrate`, but at any level. A column whose scores have no scale keeps their ranks."""
    counts = np.isfinite(scores).sum(axis=0)
    smooth = (counts >= LEAST_SCORES) & (2 * (scores > 0).sum(axis=0) > counts)
    fitted = np.full(len(counts), np.nan)
    fitted[smooth] = _fitted_scales(scores[:, smooth])
    ratios = np.maximum(np.abs(value - centre) - resolution, 0.0) / (scale * fitted)
    half_width, p_value = np.full((2, *ratios.shape), np.nan)
    for count in np.unique(counts[smooth]).tolist():
        tail, columns = _log_tail(count), counts == count
        critical = np.exp(np.interp(-np.log(1 - level), -tail, LOG_RATIOS))
        half_width[:, columns] = critical * (scale * fitted)[:, columns] + resolution
        logs = np.log(np.maximum(ratios[:, columns], np.finfo(float).tiny))
        p_value[:, columns] = np.exp(np.interp(logs, LOG_RATIOS, tail, left=0.0))
    found = agreeing_margins(value, half_width, level, p_value, centre)
    if smooth.all():
        return found
    ranked = calibrate(value, scale, scores, level, centre=centre, resolution=resolution)
    return Margins(*np.where(smooth, found, ranked))


def _fitted_scales(scores: Floats) -> Floats:
    """(L,) each column's most likely scale, by Newton's method on its logarithm."""
    counts, squares = np.isfinite(scores).sum(axis=0), np.nan_to_num(scores) ** 2
    scales: Floats = np.nansum(scores, axis=0) / counts
    for _ in range(NEWTON_STEPS):
        shares = squares / (FREEDOM * scales**2 + squares)
        total = shares.sum(axis=0)
        bend = 2 * (total - np.einsum("ij,ij->j", shares, shares))
        step = ((total - counts / (FREEDOM + 1)) / np.maximum(bend, 1e-12)).clip(-1, 1)
        scales *= np.exp(step)
        # The next step would be about the square of this one.
        if not (np.abs(step) > 1e-6).any():
            break
    return scales


@lru_cache(maxsize=512)
def _log_tail(count: int) -> Floats:
    """The log chance that one more score passes each of LOG_RATIOS times the fitted scale."""
    tail, log_likelihood = _one_score()
    weights = np.exp(count * (log_likelihood - log_likelihood.max()))
    chances: Floats = np.convolve(tail, weights / weights.sum(), mode="valid")
    return np.log(chances)


@lru_cache(maxsize=1)
def _one_score() -> tuple[Floats, Floats]:
    """Student's tail around LOG_RATIOS, and a score's mean log likelihood at LOG_SCALE_ERRORS."""
    logs = LOG_RATIOS[0] + LOG_SCALE_ERRORS[0]
    logs += STEP * np.arange(len(LOG_RATIOS) + len(LOG_SCALE_ERRORS) - 1)
    typical = stdtrit(FREEDOM, 0.5 + (np.arange(200) + 0.5) / 400)
    squares = np.outer(np.exp(-LOG_SCALE_ERRORS), typical) ** 2
    likelihood = -(FREEDOM + 1) / 2 * np.log1p(squares / FREEDOM).mean(axis=1) - LOG_SCALE_ERRORS
    return 2 * stdtr(FREEDOM, -np.exp(logs)), likelihood
