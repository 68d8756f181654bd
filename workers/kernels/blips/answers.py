"""Turns a sum of terms into estimates and intervals."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import stdtr, stdtrit

from workers.kernels.arrays import Floats, Ints, blocks

# Those of a sum with no terms, which is exactly zero.
FULL_FREEDOM = 10**9


class Contrast(NamedTuple):
    """Terms, added or subtracted. A unit with design row z has the value z'coefficients."""

    coefficients: Floats
    """(K,)"""
    deviations: Floats
    """(K, draws) of the bootstrap's coefficients from these."""
    degrees_of_freedom: int


class Share(NamedTuple):
    """A contrast that counts for some units only, such as those that took an action."""

    units: Ints
    """Ascending rows of the design."""
    contrast: Contrast


class Spread(NamedTuple):
    estimate: Floats
    error: Floats
    """The standard error; NaN where there are no draws or no residuals to draw from."""
    degrees_of_freedom: Floats

    def margin(self, level: float) -> Floats:
        distinct, places = np.unique(self.degrees_of_freedom, return_inverse=True)
        margin: Floats = stdtrit(distinct, (1 + level) / 2)[places] * self.error
        return margin

    def p_value(self) -> Floats:
        """Against a value of zero."""
        with np.errstate(divide="ignore", invalid="ignore"):
            tail: Floats = stdtr(self.degrees_of_freedom, -np.abs(self.estimate) / self.error)
        return 2 * tail


def evaluate(contrast: Contrast, design: Floats, noise: Floats) -> Spread:
    """var = z' Cov(c) z + sum_i noise_i c_i^2, for each of the rows z of `design` (N, K).

    The second part is what noise in the unit's own features adds. For a mean of n units, pass
    their mean row and noise / n.
    """
    draws = contrast.deviations.shape[1]
    covariance = contrast.deviations @ contrast.deviations.T / max(draws, 1)
    variance = np.einsum("nk,nk->n", design @ covariance, design) + noise @ contrast.coefficients**2
    freedom = np.array([contrast.degrees_of_freedom])
    return _spread(design @ contrast.coefficients, variance, freedom, draws)


def evaluate_shares(
    shares: Sequence[Share],
    design: Floats,
    noise: Floats,
    checkpoint: Callable[[], None] = lambda: None,
) -> tuple[Spread, Spread]:
    """As `evaluate`, where a unit's value is the sum of its shares: for each, and their mean."""
    count, draws = len(design), shares[0].contrast.deviations.shape[1]
    coefficients, freedom = np.zeros(design.shape), np.full(count, FULL_FREEDOM)
    for units, contrast in shares:
        coefficients[units] += contrast.coefficients
        freedom[units] = np.minimum(freedom[units], contrast.degrees_of_freedom)
    squares, total = np.zeros(count), np.zeros(draws)
    for block in blocks(count, draws):
        deviations = np.zeros((len(squares[block]), draws))
        for units, contrast in shares:
            checkpoint()
            rows = units[slice(*np.searchsorted(units, [block.start, block.stop]))]
            deviations[rows - block.start] += design[rows] @ contrast.deviations
        squares[block] = np.einsum("nd,nd->n", deviations, deviations)
        total += deviations.sum(axis=0)
    estimate = np.einsum("nk,nk->n", design, coefficients)
    own_noise = coefficients**2 @ noise
    variance = squares / max(draws, 1) + own_noise
    of_mean = (total @ total / max(draws, 1) + own_noise.sum(keepdims=True)) / count**2
    return (
        _spread(estimate, variance, freedom, draws),
        _spread(estimate.mean(keepdims=True), of_mean, freedom.min(keepdims=True), draws),
    )


def _spread(estimate: Floats, variance: Floats, freedom: Ints, draws: int) -> Spread:
    error = np.where((freedom > 0) & (draws > 0), np.sqrt(np.maximum(variance, 0)), np.nan)
    # The variance is itself estimated, from few donors and then from few draws.
    return Spread(estimate, error, 1 / (1 / np.maximum(freedom, 1) + 1 / max(draws, 1)))
