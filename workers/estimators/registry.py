"""Which module runs each method."""

from collections.abc import Callable

from workers.cohorts.method import CohortMethod, StandaloneMethod
from workers.estimators import (
    augmented_sc,
    auto,
    blips,
    did,
    kriging,
    plan,
    plug_in,
    robust_sc,
    sc,
    sdid,
    series,
    tasc,
    tsc,
)

COHORT_METHODS: dict[str, CohortMethod] = {
    "auto": auto,
    "kriging": kriging,
    "series": series,
    "tasc": tasc,
    "tsc": tsc,
    "sc": sc,
    "robust_sc": robust_sc,
    "augmented_sc": augmented_sc,
    "plug_in": plug_in,
    "sdid": sdid,
    "did": did,
}


def _synctwin() -> StandaloneMethod:
    # A child that is forked after JAX has run hangs, so JAX loads with a child's first such job.
    from workers.estimators import synctwin

    return synctwin


STANDALONE_METHODS: dict[str, Callable[[], StandaloneMethod]] = {
    "blips": lambda: blips,
    "plan": lambda: plan,
    "synctwin": _synctwin,
}
