"""Which module runs each method. Modules load on first use, so JAX loads only for SyncTwin."""

from importlib import import_module
from types import ModuleType

# A module defines either `estimate(options, prepared, run) -> Outcome`, or `fit` and `apply` as
# described in cohort.py, which gives it staggered starts, intervals and checks.
MODULES = {
    "auto": "auto",
    "tasc": "tasc",
    "tsc": "tsc",
    "sc": "sc",
    "robust_sc": "robust_sc",
    "augmented_sc": "augmented_sc",
    "plug_in": "plug_in",
    "sdid": "sdid",
    "blips": "blips",
    "synctwin": "synctwin",
}


def load(method: str) -> ModuleType:
    return import_module(f"workers.estimators.{MODULES[method]}")
