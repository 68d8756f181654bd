"""Solves a plan's regressions in order, and bootstraps them in the same pass.

With design rows z_j, whose noise has covariance W, a term's coefficients c solve

    sum_j [ z_j y_j - (z_j z_j' - W) (c + b_j) ] = 0,

where b_j is the sum of the coefficients of the earlier terms in donor j's outcome. With exact
features W = 0, and z'c equals the principal-component weights' sum of the donors' outcomes, but
no weight is formed. Without W, noisy features would pull each estimate towards its donors' mean,
a bias that no number of units removes.

A bootstrap draw flips the sign of each unit's contribution to those sums at random. The donors
stay the same, so a small set cannot lose its rank, and a draw is one more right-hand side.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy.sparse import csr_array

from workers.kernels.arrays import Floats, Ints, Singles, blocks
from workers.kernels.blips.plans import NO_TERM, Key, Regression

# Beyond this, the normal equations have fewer than four digits left.
SINGULAR_CONDITION = 1e6
WEAK_CONDITION = 30
WEAK_DONORS_PER_COEFFICIENT = 3
# In no direction does the correction take away more than this part of the donors' variance.
MAX_NOISE_RATIO = 2 / 3


class Signs(NamedTuple):
    """One random sign for each unit and draw."""

    packed: NDArray[np.uint8]
    """(N, ceil(draws / 8))"""
    draws: int

    def of(self, units: Ints) -> Singles:
        bits = np.unpackbits(self.packed[units], axis=1, count=self.draws)
        return (2 * bits.view(np.int8) - 1).astype(np.float32)


class Support(NamedTuple):
    """How well a term's donors identify it."""

    key: Key
    donors: int
    condition: float
    """Of the donors' design; inf if it is rank-deficient."""
    degrees_of_freedom: int
    """The fewest among this term and those that it rests on."""
    weak: bool
    fault: int
    """The place of the term, this or an earlier one, whose donors fail; NO_TERM if none do."""


@dataclass(frozen=True)
class Chain:
    supports: list[Support]
    coefficients: Floats
    """(terms, K); zero where there is a fault."""
    deviations: Singles
    """(terms, K, draws): (a draw's coefficients - the estimate) / scale."""
    scale: float


class _NormalEquations(NamedTuple):
    """One donor set's normal equations."""

    whitener: Floats
    """(K, K): the design times this has orthonormal columns."""
    noise: Floats
    """(K, K): W, capped at MAX_NOISE_RATIO of the variance."""
    inverse: Floats
    """(K, K) of Z'Z - n W."""
    low_reliability: bool
    """In some direction, most of the donors' variance is measurement error."""


def random_signs(
    rng: np.random.Generator, draws: int, tables: Iterable[NDArray[np.number]]
) -> Signs:
    """Deal signs to the units in the order of their data, so that names and rows do not matter."""
    keys = [column for table in tables for column in table.T]
    order = np.argsort(keys[-1])
    if not np.diff(keys[-1][order]).all():
        order = np.lexsort(keys)
    packed = np.empty((len(order), -(-draws // 8)), dtype=np.uint8)
    packed[order] = rng.integers(256, size=packed.shape, dtype=np.uint8)
    return Signs(packed, draws)


def solve_chain(
    design: Floats,
    noise: Floats,
    outcome: Floats,
    plan: Iterable[Regression],
    terms: int,
    signs: Signs | None = None,
    report: Callable[[int], None] = lambda done: None,
) -> Chain:
    """`design` is (N, K), `noise` (K,) its columns' noise variances, and `outcome` (N, T).

    `report` hears how many of the plan's `terms` are done, and may raise to stop the work.
    """
    width = design.shape[1]
    deviations = np.zeros((terms, width, signs.draws if signs else 0), dtype=np.float32)
    low, high = float(np.nanmin(outcome)), float(np.nanmax(outcome))
    scale = high - low or abs(high) or 1.0
    chain = Chain([], np.zeros((terms, width)), deviations, scale)
    for place, regression in enumerate(plan):
        report(place)
        rows = design[regression.donors]
        count = len(rows)
        used, incidence = _incidence(regression.earlier)
        parents = [chain.supports[term] for term in used]
        condition, normal = normal_equations(rows, noise)
        faults = [support.fault for support in parents if support.fault != NO_TERM]
        chain.supports.append(
            Support(
                regression.key,
                count,
                condition,
                min([max(count - width, 0), *(item.degrees_of_freedom for item in parents)]),
                normal is not None
                and (
                    normal.low_reliability
                    or condition > WEAK_CONDITION
                    or count < WEAK_DONORS_PER_COEFFICIENT * width
                ),
                place if normal is None else min(faults, default=NO_TERM),
            )
        )
        if normal is None or faults:
            continue
        offset = incidence @ chain.coefficients[used]
        target = outcome[regression.donors, regression.at] - np.einsum("nk,nk->n", rows, offset)
        own = normal.inverse @ (rows.T @ target + normal.noise @ offset.sum(axis=0))
        chain.coefficients[place] = own
        if signs is None:
            continue
        scores = _scores(rows, target - rows @ own, own + offset, normal) / chain.scale
        sums = -_propagated_error(rows, incidence, normal.noise, deviations[used])
        for block in blocks(count, signs.draws):
            sums += scores[block].T @ signs.of(regression.donors[block])
            report(place)
        deviations[place] = normal.inverse @ sums
    report(terms)
    return chain


def _incidence(earlier: Ints) -> tuple[Ints, csr_array]:
    """The distinct earlier terms, and which of them (columns) each donor (row) holds."""
    present = earlier != NO_TERM
    terms = earlier[present]
    occurs = np.bincount(terms) > 0
    used = np.flatnonzero(occurs)
    row_starts = np.concatenate([[0], np.cumsum(present.sum(axis=1))])
    entries = np.ones(len(terms)), (np.cumsum(occurs) - 1)[terms], row_starts
    return used, csr_array(entries, shape=(len(earlier), len(used)))


def normal_equations(rows: Floats, noise: Floats) -> tuple[float, _NormalEquations | None]:
    count, width = rows.shape
    if count < width:
        return np.inf, None
    eigenvalues, eigenvectors = np.linalg.eigh(rows.T @ rows)
    if eigenvalues[0] * SINGULAR_CONDITION**2 <= eigenvalues[-1]:
        return np.inf, None
    whitener = eigenvectors / np.sqrt(eigenvalues)
    # Taking count - width - 1 for count offsets the small-sample bias of the inverse (Fuller).
    noise_ratios, rotation = np.linalg.eigh(
        max(count - width - 1, 0) * (whitener.T * noise) @ whitener
    )
    capped = np.minimum(noise_ratios, MAX_NOISE_RATIO)
    whitening = whitener @ rotation
    colouring = eigenvectors * np.sqrt(eigenvalues) @ rotation
    return float(np.sqrt(eigenvalues[-1] / eigenvalues[0])), _NormalEquations(
        whitener,
        colouring * capped @ colouring.T / count,
        whitening / (1 - capped) @ whitening.T,
        bool(noise_ratios[-1] > MAX_NOISE_RATIO),
    )


def _scores(
    rows: Floats, residual: Floats, coefficients: Floats, normal: _NormalEquations
) -> Floats:
    """(n, K): each donor's part of the sums, with its residual adjusted for leverage (HC2)."""
    leverage = np.square(rows @ normal.whitener).sum(axis=1)
    free = 1 - leverage > 1e-6
    residual = residual / np.sqrt(np.where(free, 1 - leverage, 1.0))
    if free.any():
        # A donor that alone decides a coefficient is fitted exactly, so it borrows the others'.
        residual[~free] = np.sqrt(np.mean(residual[free] ** 2))
    scores: Floats = rows * residual[:, None] + coefficients @ normal.noise
    return scores


def _propagated_error(
    rows: Floats, incidence: csr_array, noise: Floats, deviations: Singles
) -> Floats:
    """(K, draws): sum_j (z_j z_j' - W) b_j, for each draw's deviation in the earlier terms."""
    by_term = incidence.T
    grams = np.stack([by_term @ (rows * column[:, None]) for column in rows.T], axis=1)
    grams -= by_term.sum(axis=1)[:, None, None] * noise
    return np.tensordot(grams, deviations, axes=([0, 2], [0, 1]))
