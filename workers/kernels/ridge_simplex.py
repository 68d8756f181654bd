"""Simplex weights with a ridge penalty, which spreads them over many donors.

An active-set method takes one step for each donor that it weighs, and stacking the penalty under
the data needs an n x n block. So this solves the dual, starting from the unpenalised weights.
With rows a_j = (donor_j - target) / sqrt(penalty), the weights are

    w(v) = the projection of -A v on the simplex,    at the v with    A' w(v) = v.

That equation is linear for a fixed support, so Newton's method ends on the exact solution.
"""

from functools import cached_property

import numpy as np
from scipy.linalg.lapack import dposv

from workers.kernels.arrays import Floats, Ints
from workers.kernels.compiling import dot, frozen, kernel
from workers.kernels.simplex import SimplexFit, simplex_weights

# Relative to the donors' mean squared distance. Below it, the dual has too few digits left.
SMALLEST_PENALTY = 1e-8
# Newton's method crawls at a small penalty, unless it starts from the support of a larger one.
FIRST_STAGE, STAGE_RATIO = 1e-3, 5.0
EXACT_FIT = 1e-20
# A weight this small is rounding; the rounding grows as the penalty shrinks.
SETTLED = 1e-14
MAX_STEPS = 1000
BISECTIONS = 60
# A line search ends where the slope has fallen to this share.
FLAT = 0.1
# `SharedDonors` keeps an n x n matrix. It pays from this many donors and coordinates,
FEWEST_SHARED = 64
# takes 200 MB at this many donors,
MOST_SHARED = 5000
# and keeps eight digits while its trace is within this factor of the penalty.
WORST_CONDITION = 1e8
# A target starts from this many of its nearest donors, unless so many come together that it pays
FIRST_SUPPORT, FEWEST_TOGETHER = 32, 8
# to find their supports first. That nearly always takes no more than this many relaxed steps.
SPLITTING_STEPS, RELAXATION = 80, 1.7
# Conjugate gradients then finish them together.
MOST_GRADIENT_STEPS = 80
# Weights that a step of Newton's method would move by less than this are taken as they are.
SOLVED = 1e-12


def ridge_simplex_weights(donors: Floats, target: Floats, penalty: float) -> SimplexFit:
    """Minimise |w @ donors - target|^2 + penalty |w|^2 over the simplex; donors are (n, m).

    A vanishing penalty only breaks ties: of several exact fits it takes the most even.
    """
    offsets = donors - target
    size = float(np.vdot(offsets, offsets)) / len(donors)
    if size == 0:
        return SimplexFit(np.full(len(donors), 1 / len(donors)), True)
    weights, converged = simplex_weights(donors, target)
    if penalty < SMALLEST_PENALTY * size:
        gap = weights @ offsets
        if gap @ gap > EXACT_FIT * size:
            return SimplexFit(weights, converged)
        penalty = SMALLEST_PENALTY * size
    stage = FIRST_STAGE * size
    while True:
        stage = max(stage, penalty)
        rows = frozen(offsets / np.sqrt(stage))
        weights, converged = _newton(rows, weights, SETTLED * (1 + size / stage))
        if stage == penalty:
            return SimplexFit(weights, converged)
        stage /= STAGE_RATIO


class SharedDonors:
    """`ridge_simplex_weights` for many targets, on the same donors (n, m) less any one.

    Most of a Newton step goes into the products of the weighted donors with each other. Here they
    are computed once. The steps are the same, with v held as the mix u for which v = A' u.
    """

    def __init__(self, donors: Floats) -> None:
        self._donors = donors
        self._products: Floats | None = None
        if min(donors.shape) >= FEWEST_SHARED and len(donors) <= MOST_SHARED:
            self._centre = donors.mean(axis=0)
            self._centred = donors - self._centre
            self._products = self._centred @ self._centred.T

    def guesses(
        self, targets: Floats, penalties: Floats, without: Ints | None = None
    ) -> list[Floats | None]:
        """A start for each target's `weights`, which then mostly has only to confirm it.

        The targets are solved all at once. ADMM finds their supports on one factorisation, and
        conjugate gradients find the weights there.
        """
        if len(targets) < FEWEST_TOGETHER or self._products_for(penalties.min()) is None:
            return [None] * len(targets)
        basis, eigenvalues = self._spectrum
        coupling = np.cbrt(1 + eigenvalues[0] / penalties.mean()).astype(np.float32)
        ridges = (1 + coupling) * penalties[:, None]
        shrinking = (eigenvalues / (eigenvalues + ridges)).astype(np.float32)
        exact = (targets - self._centre) @ self._centred.T
        pulls = (exact / ridges).astype(np.float32)
        weights, debts = np.zeros((2, *pulls.shape), dtype=np.float32)
        for _ in range(SPLITTING_STEPS):
            free = pulls + coupling / (1 + coupling) * (weights - debts)
            free -= (free @ basis * shrinking) @ basis.T
            free += (1 - free.sum(axis=1, keepdims=True)) / free.shape[1]
            debts += RELAXATION * free + (1 - RELAXATION) * weights
            weights = np.maximum(debts, 0)
            if without is not None:
                weights[np.arange(len(without)), without] = 0
            debts -= weights
        found = self._refined(weights.astype(float), exact, penalties[:, None])
        return [row if (row > 0).any() else None for row in found]

    def _refined(self, weights: Floats, pulls: Floats, penalties: Floats) -> Floats:
        """Each row's best weights on its support, with sum 1 but any sign."""
        support = weights > 0
        sizes = np.maximum(support.sum(axis=1, keepdims=True), 1)

        def within(table: Floats) -> Floats:
            kept = table * support
            return np.asarray(kept - support * kept.sum(axis=1, keepdims=True) / sizes)

        def bent(table: Floats) -> Floats:
            return within(table @ self._centred @ self._centred.T / penalties + table)

        weights = within(weights) + support / sizes
        direction = residual = within(pulls / penalties) - bent(weights)
        squares = np.sum(residual**2, axis=1, keepdims=True)
        for _ in range(MOST_GRADIENT_STEPS):
            if not (is_open := squares > (SOLVED / 10) ** 2).any():
                break
            change = bent(direction)
            curvature = np.sum(direction * change, axis=1, keepdims=True)
            step = squares / np.where(is_open & (curvature > 0), curvature, np.inf)
            weights, residual = weights + step * direction, within(residual - step * change)
            before, squares = squares, np.sum(residual**2, axis=1, keepdims=True)
            direction = residual + squares / np.where(is_open, before, np.inf) * direction
        return np.asarray(weights)

    @cached_property
    def _spectrum(self) -> tuple[Floats, Floats]:
        basis, singular, _ = np.linalg.svd(self._centred, full_matrices=False)
        return basis.astype(np.float32), singular**2

    def _products_for(self, penalty: float) -> Floats | None:
        products = self._products
        is_usable = products is not None and products.trace() < WORST_CONDITION * penalty
        return products if is_usable else None

    def weights(
        self,
        target: Floats,
        penalty: float,
        without: int | None = None,
        guess: Floats | None = None,
    ) -> SimplexFit:
        """The weights of the donors that remain. `guess` is one of `guesses`."""
        gone = [] if without is None else [without]
        if (products := self._products_for(penalty)) is not None:
            pulls = self._centred @ (target - self._centre)
            pulls[gone] = -np.inf
            if guess is not None:
                moved = np.zeros(len(guess))
                _project((pulls - _combine(products, guess)) / penalty, guess, 0.0, moved)
                if np.abs(moved - guess).max() < SOLVED:
                    return SimplexFit(np.delete(np.maximum(guess, 0.0), gone), True)
                start = np.flatnonzero(guess > 0)
            else:
                distances = products.diagonal() - 2 * pulls
                start = np.argpartition(distances, FIRST_SUPPORT)[:FIRST_SUPPORT]
            weights = self._newton(products, pulls, penalty, start)
            if weights is not None:
                return SimplexFit(np.delete(weights, gone), True)
        donors = np.delete(self._donors, gone, axis=0) if gone else self._donors
        return ridge_simplex_weights(donors, target, penalty)

    def _newton(
        self, products: Floats, pulls: Floats, penalty: float, start: Ints
    ) -> Floats | None:
        """None if it fails, or if so many donors have weight that the m x m system is quicker."""
        n, m = self._donors.shape
        if len(start) > 3 * m:
            return None
        mix, fitted = _mix_on_support(products, pulls, penalty, start)
        scores, weights, trial = (pulls - fitted) / penalty, np.zeros(n), np.zeros(n)
        _project(scores, np.zeros(n), 0.0, weights)
        for done in range(MAX_STEPS):
            support = np.flatnonzero(weights)
            if len(support) > 3 * m:
                break
            if done == 0 and np.array_equal(support, start):
                return np.maximum(mix, 0.0)
            next_mix, next_fitted = _mix_on_support(products, pulls, penalty, support)
            direction, change = next_mix - mix, (fitted - next_fitted) / penalty
            _project(scores, change, 1.0, trial)
            if _same_support(trial, weights, SETTLED):
                return np.maximum(next_mix, 0.0)
            step = _line_search(
                -float(mix @ change), -float(direction @ change), scores, change, weights
            )
            mix += step * direction
            fitted -= step * penalty * change
            scores += step * change
        return None


def _mix_on_support(
    products: Floats, pulls: Floats, penalty: float, support: Ints
) -> tuple[Floats, Floats]:
    """The best weights on the support with sum 1 but any sign, and `products` times them."""
    system = _block(products, support, penalty)
    sides = np.array([pulls[support], np.ones(len(support))])
    free, even = dposv(system.T, sides.T, overwrite_a=True, overwrite_b=True)[1].T
    mix = np.zeros(len(products))
    mix[support] = free + even * (1 - free.sum()) / even.sum()
    return mix, _combine(products, mix)


def warm_up() -> None:
    ridge_simplex_weights(np.eye(2), np.zeros(2), 1.0)
    SharedDonors(np.eye(FEWEST_SHARED)).weights(np.zeros(FEWEST_SHARED), 1.0)


@kernel("reassoc")
def _block(products: Floats, support: Ints, penalty: float) -> Floats:
    """The lower triangle of the support's products, with the penalty on the diagonal."""
    block = np.empty((len(support), len(support)))
    for i in range(len(support)):
        for k in range(i + 1):
            block[i, k] = products[support[i], support[k]]
        block[i, i] += penalty
    return block


@kernel("reassoc")
def _combine(rows: Floats, mix: Floats) -> Floats:
    """mix @ rows, which skips the rows without weight."""
    total = np.zeros(rows.shape[1])
    for j in range(len(mix)):
        if mix[j] != 0:
            for i in range(len(total)):
                total[i] += mix[j] * rows[j, i]
    return total


@kernel("reassoc")
def _same_support(trial: Floats, weights: Floats, tolerance: float) -> bool:
    for j in range(len(weights)):
        if (trial[j] > 0) != (weights[j] > 0) and trial[j] + weights[j] > tolerance:
            return False
    return True


@kernel("reassoc")
def _newton(rows: Floats, weights: Floats, tolerance: float) -> tuple[Floats, bool]:
    """Start from the support of `weights`, which are overwritten."""
    n, m = rows.shape
    scores, change, trial = np.zeros(n), np.zeros(n), np.zeros(n)
    dual = _dual_on_support(rows, weights)
    for j in range(n):
        scores[j] = -dot(rows[j], dual)
    _project(scores, change, 0.0, weights)
    for _ in range(MAX_STEPS):
        direction = _dual_on_support(rows, weights)
        for i in range(m):
            direction[i] -= dual[i]
        for j in range(n):
            change[j] = -dot(rows[j], direction)
        _project(scores, change, 1.0, trial)
        if _same_support(trial, weights, tolerance):
            return trial, True
        start, curvature = dot(dual, direction), dot(direction, direction)
        step = _line_search(start, curvature, scores, change, weights)
        for i in range(m):
            dual[i] += step * direction[i]
        for j in range(n):
            scores[j] += step * change[j]
    return weights, False


@kernel("reassoc")
def _dual_on_support(rows: Floats, weights: Floats) -> Floats:
    """Solve (I + C'C) v = mean, for the weighted rows' mean and their deviations C from it."""
    n, m = rows.shape
    count, mean, support = 0, np.zeros(m), np.zeros(n, np.int64)
    for j in range(n):
        if weights[j] > 0:
            support[count] = j
            count += 1
            for i in range(m):
                mean[i] += rows[j, i]
    for i in range(m):
        mean[i] /= count
    if count > m:
        transposed = np.zeros((m, count))
        for j in range(count):
            for i in range(m):
                transposed[i, j] = rows[support[j], i] - mean[i]
        return _solve_regularised(transposed, mean)

    # On a small support, v = mean - C' (I + C C')^-1 C mean is the smaller system.
    deviations, projections = np.zeros((count, m)), np.zeros(count)
    for j in range(count):
        for i in range(m):
            deviations[j, i] = rows[support[j], i] - mean[i]
        projections[j] = dot(deviations[j], mean)
    _solve_regularised(deviations, projections)
    for j in range(count):
        for i in range(m):
            mean[i] -= projections[j] * deviations[j, i]
    return mean


@kernel("reassoc")
def _solve_regularised(rows: Floats, values: Floats) -> Floats:
    """Overwrite the values with (I + rows rows')^-1 values, by Cholesky's factorisation."""
    size = len(rows)
    lower = np.zeros((size, size))
    for i in range(size):
        for k in range(i + 1):
            entry = dot(rows[i], rows[k]) - dot(lower[i, :k], lower[k, :k])
            lower[i, k] = entry / lower[k, k] if k < i else np.sqrt(1 + max(entry, 0.0))
        values[i] = (values[i] - dot(lower[i, :i], values[:i])) / lower[i, i]
    for i in range(size - 1, -1, -1):
        values[i] /= lower[i, i]
        for k in range(i):
            values[k] -= lower[i, k] * values[i]
    return values


@kernel("reassoc")
def _line_search(
    start: float, curvature: float, scores: Floats, change: Floats, weights: Floats
) -> float:
    """A step near the top of the concave dual, but not past it; leaves w there in `weights`.

    For v and the direction d, `start` is v'd and `curvature` is d'd.
    """
    first_slope = dot(weights, change) + start
    low, high, step = 0.0, 1.0, 1.0
    for _ in range(BISECTIONS):
        _project(scores, change, step, weights)
        slope = dot(weights, change) + start + step * curvature
        if slope > 0:
            high = step
        elif step == 1 or slope > FLAT * first_slope:
            return step
        else:
            low = step
        step = (low + high) / 2
    _project(scores, change, step, weights)
    return step


@kernel("reassoc")
def _project(scores: Floats, change: Floats, step: float, weights: Floats) -> None:
    """Project scores + step * change on the simplex, by Michelot's rising threshold."""
    n, top = len(scores), -np.inf
    for j in range(n):
        weights[j] = scores[j] + step * change[j]
        top = max(top, weights[j])
    for j in range(n):
        weights[j] -= top
    threshold, above = -1.0, n + 1
    while True:
        count, total = 0, 0.0
        for j in range(n):
            if weights[j] > threshold:
                count += 1
                total += weights[j]
        if count >= above:
            break
        threshold, above = (total - 1) / count, count
    for j in range(n):
        weights[j] = max(weights[j] - threshold, 0.0)
