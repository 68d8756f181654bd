"""Abadie's nested problem: the importances under which matching predictors fits outcomes best.

For importances v, the weights w(v) minimise the sum of v x squared mismatch of the predictors.
The outcome's error under w(v) has flat stretches and many local minima, and the best v often spans
many orders of magnitude. So the search moves log v at random from many starts, and at each stage
drops the worse half of them.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from workers.kernels.arrays import Floats, blocks
from workers.kernels.compiling import dot, frozen, kernel
from workers.kernels.simplex import (
    CLEAR_WIN,
    SHORTLIST_PER_COORDINATE,
    STEPS_PER_COORDINATE,
    simplex_weights,
    solve,
)

# The smallest importance is this many powers of ten below the largest.
DECADES = 8.0
# The starts are the best of these random draws.
DRAWS, STARTS = 512, 32
ROUNDS_PER_STAGE = 10
# Each start tries this many moves in a round, and half as many again with each stage.
MOVES = 6
# A start's step, in powers of ten, grows after a round that helped and shrinks otherwise.
FIRST_STEP, LONGEST_STEP, GROWTH, SHRINKAGE = 1.5, 3.0, 1.3, 0.75
# In standard deviations, a mismatch below this is none.
EXACT_MATCH = 1e-9
# Where the predictors match exactly, outcomes at this scale choose among the matches.
TIE_BREAK = 1e-4


class Search(NamedTuple):
    importances: Floats
    """(p,) with sum 1."""
    points: Floats
    """A row for each donor. The weights are those of the mix that lies nearest the origin."""


def search_importances(
    offsets: Floats,
    gaps: Floats,
    seed: list[int],
    checkpoint: Callable[[], None],
    given: Floats | None = None,
) -> Search:
    """For each donor less the target: standardised predictors (n, p), and outcomes (n, t).

    With `given` importances (p,) there is no search.
    """
    distances = np.linalg.norm(gaps, axis=1)
    typical = np.median(distances[distances > 0]) if distances.any() else 1.0
    # A change in the last digit could send the search another way. Single precision hides it.
    offsets, gaps = (_single(values) for values in (offsets, gaps / typical))
    count = offsets.shape[1]
    origin = frozen(np.zeros(count))
    shares = np.full(count, 1 / count) if given is None else given / given.sum()
    offsets = offsets * (shares > 0)
    if np.abs(simplex_weights(offsets, origin).weights @ offsets).max() < EXACT_MATCH:
        # No importances would change that, and they would not choose among the matches.
        return Search(shares, np.hstack([offsets, TIE_BREAK * gaps]))
    if given is not None:
        return Search(shares, offsets * np.sqrt(shares))
    points = np.empty(offsets.shape)

    def errors_at(logs: Floats) -> Floats:
        factors, errors = 10 ** (logs / 2), np.empty(len(logs))
        for rows in blocks(len(logs), offsets.size):
            checkpoint()
            errors[rows] = _errors(factors[rows], offsets, gaps, points, frozen(points), origin)
        return errors

    logs = _minimise(errors_at, count, np.random.default_rng(seed))
    return Search(10**logs / (10**logs).sum(), offsets * 10 ** (logs / 2))


def warm_up() -> None:
    search_importances(np.eye(2), np.eye(2), [0], lambda: None)


def _single(values: Floats) -> Floats:
    """Rounded to single precision, but with the range of double."""
    mantissas, exponents = np.frexp(values)
    return np.ldexp(mantissas.astype(np.float32).astype(np.float64), exponents, order="C")


def _minimise(
    errors_at: Callable[[Floats], Floats], count: int, random: np.random.Generator
) -> Floats:
    """The best logarithms of `count` importances. Equal ones stand unless others do better."""
    logs = random.uniform(-DECADES, 0, (DRAWS, count)) * random.uniform(0.2, 1, (DRAWS, 1))
    logs[0] = 0
    errors, steps = errors_at(logs), np.full(DRAWS, FIRST_STEP)
    starts, moves = STARTS, MOVES
    while starts:
        kept = np.argsort(_single(errors), kind="stable")[:starts]
        logs, errors, steps = logs[kept], errors[kept], steps[kept]
        for _ in range(ROUNDS_PER_STAGE):
            shape = (starts, moves, count)
            # Moving only half of the importances keeps a start within a narrow valley.
            shifts = random.normal(size=shape) * (random.random(shape) < 0.5)
            trials = logs[:, None] + shifts * steps[:, None, None]
            trials = np.maximum(trials - trials.max(axis=2, keepdims=True), -DECADES)
            found = errors_at(trials.reshape(-1, count)).reshape(starts, moves)
            best = np.arange(starts), found.argmin(axis=1)
            helped = found[best] * CLEAR_WIN < errors
            logs[helped], errors[helped] = trials[best][helped], found[best][helped]
            steps = np.minimum(steps * np.where(helped, GROWTH, SHRINKAGE), LONGEST_STEP)
        starts, moves = starts // 2, moves * 3 // 2
    winner: Floats = logs[0]
    return winner


@kernel("reassoc")
def _errors(
    factors: Floats, offsets: Floats, gaps: Floats, points: Floats, view: Floats, origin: Floats
) -> Floats:
    """The outcome's squared error for each row of factors, the square roots of importances.

    `points` is room to work in, and `view` is the same memory in the type that `solve` takes.
    """
    n, p = offsets.shape
    steps, slots = STEPS_PER_COORDINATE * (p + 1), min(n, SHORTLIST_PER_COORDINATE * (p + 1))
    errors, gap = np.zeros(len(factors)), np.zeros(gaps.shape[1])
    for row in range(len(factors)):
        for j in range(n):
            for i in range(p):
                points[j, i] = offsets[j, i] * factors[row, i]
        weights, converged, _ = solve(view, origin, steps, slots)
        gap.fill(0.0)
        for j in range(n):
            if weights[j] > 0:
                for t in range(len(gap)):
                    gap[t] += weights[j] * gaps[j, t]
        errors[row] = dot(gap, gap) if converged else np.inf
    return errors
