"""Finds the set of a given size with the least loss."""

from collections.abc import Callable
from itertools import chain, combinations
from math import comb

import numpy as np

from workers.kernels.arrays import Floats, Ints

Loss = Callable[[Ints], Floats]

# Up to this many sets, all are tried.
EXHAUSTIVE = 20_000
# A walk ends after PATIENCE steps without a record. Long walks find more than many short ones.
PATIENCE = 40
LEAST_WALKS, CANDIDATES_A_WALK = 4, 8
# No further walk begins once this many markets, summed over the sets, have been tried.
MOST_TRIED = 6_000_000
# Among over twice this many markets, a step tries only this many in every place.
SHORTLIST = 150


def is_exhaustive(candidates: int, places: int) -> bool:
    return comb(candidates, places) <= EXHAUSTIVE


def best_of_all(loss: Loss, fixed: Ints, free: Ints, places: int) -> Ints:
    """Tries `fixed` with every choice of `places` markets among `free`."""
    flat = chain.from_iterable(combinations(free.tolist(), places))
    choices = np.fromiter(flat, np.int64).reshape(-1, places)
    sets = np.hstack([np.tile(fixed, (len(choices), 1)), choices])
    best: Ints = sets[loss(sets).argmin()]
    return best


def best_by_swaps(
    loss: Loss,
    fixed: Ints,
    free: Ints,
    first: Ints,
    random: np.random.Generator,
    progress: Callable[[int, int], None],
) -> Ints:
    """Tabu search from `first`, a choice among `free`, and from random choices.

    Each step makes the best swap of one market, even if it is for the worse. A *core* is a set
    less one market. None is completed twice, so no walk turns back or repeats an earlier one.
    """
    places = len(first)
    others = np.nonzero(~np.eye(places, dtype=bool))[1].reshape(places, places - 1)
    completed: set[bytes] = set()
    best = first
    least = loss(np.append(fixed, first)[None])[0]
    tried, walks = 0, max(LEAST_WALKS, len(free) // CANDIDATES_A_WALK)
    for walk in range(walks):
        if tried > MOST_TRIED and walk >= LEAST_WALKS:
            break
        progress(walk, walks)
        chosen = random.choice(free, places, replace=False) if walk else first
        record, stale = np.inf, 0
        while stale <= PATIENCE:
            cores = [core for core in np.sort(chosen)[others] if core.tobytes() not in completed]
            if not cores or places == len(free):
                break
            completed.update(core.tobytes() for core in cores)
            outside = free[(free != chosen[:, None]).all(axis=0)]
            if len(outside) > 2 * SHORTLIST:
                # A market that completes one core well is likely to complete the others well.
                sets = _completed(fixed, [cores[random.integers(len(cores))]], outside)
                outside, tried = outside[loss(sets).argsort()[:SHORTLIST]], tried + sets.size
            sets = _completed(fixed, cores, np.sort(outside))
            losses, tried = loss(sets), tried + sets.size
            chosen, reached = sets[losses.argmin(), len(fixed) :], losses.min()
            record, stale = (reached, 0) if reached < record else (record, stale + 1)
            if reached < least:
                best, least = chosen, reached
    return np.append(fixed, best)


def _completed(fixed: Ints, cores: list[Ints], markets: Ints) -> Ints:
    """Each core with each of these markets, as rows that open with the fixed ones."""
    sets = np.empty((len(cores), len(markets), len(fixed) + len(cores[0]) + 1), dtype=np.int64)
    sets[..., : len(fixed)] = fixed
    sets[..., len(fixed) : -1] = np.array(cores)[:, None]
    sets[..., -1] = markets
    return sets.reshape(-1, sets.shape[-1])
