"""From features, actions and outcomes to one coefficient vector for each term."""

from collections.abc import Callable, Iterable
from typing import Literal, NamedTuple

import numpy as np

from workers.kernels.arrays import Floats
from workers.kernels.blips import plans
from workers.kernels.blips.chain import Chain, random_signs, solve_chain
from workers.kernels.blips.components import Reduction, reduce_features

MOST_SPARE_SEQUENCES = 1000
MOST_DRAWN_VALUES = 250_000_000
FEWEST_DRAWS = 2


class Fit(NamedTuple):
    reduction: Reduction
    chain: Chain


def fit_blips(
    features: Floats,
    outcome: Floats,
    departures: plans.Departures,
    dynamics: Literal["time_varying", "time_invariant", "unrestricted"] = "time_varying",
    *,
    rank: int | None = None,
    wanted: Iterable[tuple[int, ...]] = (),
    draws: int = 0,
    seed: int = 0,
    progress: Callable[[str, int, int], None] = lambda stage, done, total: None,
) -> Fit:
    """`features` is (N, p) and `outcome` (N, T). Only `unrestricted` needs `wanted` sequences.

    A period's outcome may be NaN for all units. Fewer `draws` are made if that many would not fit
    in memory.
    """
    seen = ~np.isnan(outcome[0])
    known = outcome if seen.all() else outcome[:, seen]
    groups = list(departures.groups().values())
    reduction = reduce_features(
        features, known[:, -1], groups, rank, lambda: progress("features", 0, 1)
    )
    design = reduction.components.design(features)
    width = design.shape[1]
    plan: Iterable[plans.Regression]
    if dynamics == "unrestricted":
        plan = plans.unrestricted(departures, wanted, width, MOST_SPARE_SEQUENCES)
        terms = len(plan)
    else:
        invariant = dynamics == "time_invariant"
        plan = (plans.time_invariant if invariant else plans.time_varying)(departures)
        terms = departures.periods + departures.blip_count(invariant)
    if not seen.all():
        plan = (regression.within(seen) for regression in plan)
    draws = min(draws, max(MOST_DRAWN_VALUES // (terms * width), FEWEST_DRAWS))
    signs = None
    if draws:
        signs = random_signs(
            np.random.default_rng(seed), draws, (departures.actions, features, known)
        )
    stage = "bootstrap" if draws else "fit"
    noise = reduction.components.design_noise
    chain = solve_chain(
        design, noise, outcome, plan, terms, signs, lambda done: progress(stage, done, terms)
    )
    return Fit(reduction, chain)
