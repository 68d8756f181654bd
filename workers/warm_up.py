"""Loads the compiled kernels before the pool forks, so that no job waits on them."""

import fcntl
from pathlib import Path

from workers.estimators import kriging, series, tasc
from workers.kernels import importances, ridge_simplex, simplex, tilt
from workers.kernels.planning import backtest

HOOKS = (
    kriging.warm_up,
    series.warm_up,
    tasc.warm_up,
    ridge_simplex.warm_up,
    simplex.warm_up,
    tilt.warm_up,
    importances.warm_up,
    backtest.warm_up,
)


def warm_up(cache: Path) -> None:
    # Workers that start together take turns: the first compiles, and the others read its cache.
    with (cache / "warm-up.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        for hook in HOOKS:
            hook()
