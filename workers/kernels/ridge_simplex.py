"""Simplex weights with a ridge penalty, which spreads them over many donors.

An active-set method takes one step for each donor that it weighs, and stacking the penalty under
the data needs an n x n block. So this solves the dual, whose size is the number of coordinates.
With rows a_j = (donor_j - target) / sqrt(penalty), the weights are

    w(v) = the projection of -A v on the simplex,    at the v with    A' w(v) = v.

That equation is linear for a fixed support, so Newton's method ends on the exact solution.
"""

import numpy as np

from workers.kernels.compiling import Floats, dot, frozen, kernel
from workers.kernels.simplex import SimplexFit, simplex_weights

# Relative to the donors' mean squared distance. Below it, the dual has too few digits left.
SMALLEST_PENALTY = 1e-8
# Newton's method crawls at a small penalty, unless it starts from the support of a larger one.
FIRST_STAGE, STAGE_RATIO = 1e-3, 5.0
EXACT_FIT = 1e-20
SETTLED = 1e-12
MAX_STEPS = 1000
BISECTIONS = 60
# A line search ends where the slope has fallen to this share.
FLAT = 0.1


def ridge_simplex_weights(donors: Floats, target: Floats, penalty: float) -> SimplexFit:
    """Minimise |w @ donors - target|^2 + penalty |w|^2 over the simplex; donors are (n, m).

    A vanishing penalty only breaks ties: of several exact fits it takes the most even.
    """
    offsets = donors - target
    n, m = offsets.shape
    size = float(np.vdot(offsets, offsets)) / n
    if size == 0:
        return SimplexFit(np.full(n, 1 / n), True)
    if penalty < SMALLEST_PENALTY * size:
        fit = simplex_weights(donors, target)
        gap = fit.weights @ offsets
        if gap @ gap > EXACT_FIT * size:
            return fit
        penalty = SMALLEST_PENALTY * size
    if m > n:
        offsets = np.linalg.qr(offsets.T, mode="r").T
    weights, stage = np.full(n, 1 / n), FIRST_STAGE * size
    while True:
        weights, converged = _newton(frozen(offsets / np.sqrt(max(stage, penalty))), weights)
        if stage <= penalty:
            return SimplexFit(weights, converged)
        stage /= STAGE_RATIO


def warm_up() -> None:
    ridge_simplex_weights(np.eye(2), np.zeros(2), 1.0)


@kernel
def _newton(rows: Floats, weights: Floats) -> tuple[Floats, bool]:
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
        same_support = True
        for j in range(n):
            if (trial[j] > 0) != (weights[j] > 0) and trial[j] + weights[j] > SETTLED:
                same_support = False
        if same_support:
            return trial, True
        step = _line_search(dual, direction, scores, change, weights)
        for i in range(m):
            dual[i] += step * direction[i]
        for j in range(n):
            scores[j] += step * change[j]
    return weights, False


@kernel
def _dual_on_support(rows: Floats, weights: Floats) -> Floats:
    """Solve (I + C'C) v = mean, for the weighted rows' mean and their deviations C from it."""
    n, m = rows.shape
    count, mean = 0, np.zeros(m)
    for j in range(n):
        count += weights[j] > 0
    deviations = np.zeros((m, count))
    column = 0
    for j in range(n):
        if weights[j] > 0:
            for i in range(m):
                deviations[i, column] = rows[j, i]
                mean[i] += rows[j, i] / count
            column += 1
    lower = np.zeros((m, m))
    for i in range(m):
        for column in range(count):
            deviations[i, column] -= mean[i]
        for k in range(i + 1):  # Cholesky's factor, a row at a time.
            entry = dot(deviations[i], deviations[k]) - dot(lower[i, :k], lower[k, :k])
            lower[i, k] = entry / lower[k, k] if k < i else np.sqrt(1 + max(entry, 0.0))
    for i in range(m):
        mean[i] = (mean[i] - dot(lower[i, :i], mean[:i])) / lower[i, i]
    for i in range(m - 1, -1, -1):
        mean[i] /= lower[i, i]
        for k in range(i):
            mean[k] -= lower[i, k] * mean[i]
    return mean


@kernel
def _line_search(
    dual: Floats, direction: Floats, scores: Floats, change: Floats, weights: Floats
) -> float:
    """A step near the top of the concave dual, but not past it; leaves w there in `weights`."""
    start, curvature = dot(dual, direction), dot(direction, direction)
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


@kernel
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
