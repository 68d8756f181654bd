"""Loads the estimators and their compiled kernels before the pool forks, so no job waits on it."""

import fcntl
import sys
from pathlib import Path

from workers.estimators import registry

# A child that is forked after JAX has run hangs, so only children load this.
LOADS_JAX = {"synctwin"}


def load_estimators(cache: Path) -> None:
    for method in registry.MODULES.keys() - LOADS_JAX:
        registry.load(method)
    loaded = [m for name, m in sorted(sys.modules.items()) if name.startswith("workers.")]
    # Workers that start together take turns: the first compiles, and the others read its cache.
    with (cache / "warm-up.lock").open("w") as lock:
        fcntl.flock(lock, fcntl.LOCK_EX)
        for module in loaded:
            if hasattr(module, "warm_up"):
                module.warm_up()
