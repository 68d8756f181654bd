"""`make bench`: every benchmark, each in a process of its own so that none warms another."""

import os
import subprocess
import sys

SPEED = (
    "default",
    "scaling",
    "tasc",
    "weighting",
    "did",
    "effects",
    "service",
    "startup",
    "soak",
    "tenants",
    "reading",
    "shaping",
    "blips",
    "synctwin",
    "synctwin_scoring",
)
ACCURACY = (
    "accuracy",
    "targeting",
    "coverage",
    "real_coverage",
    "rollouts",
    "tails",
    "arms",
    "looks",
    "series",
    "trust",
    "planning",
    "synctwin_patients",
    "blips_real",
    "predictors",
)

# A worker runs each job on one thread, so the peers get one too.
environment = os.environ | {"OMP_NUM_THREADS": "1", "OPENBLAS_NUM_THREADS": "1"}
failed = [
    name
    for name in (*SPEED, *ACCURACY)
    if subprocess.call([sys.executable, "-m", f"benchmarks.{name}", *sys.argv[1:]], env=environment)
]
sys.exit(f"Did not run to the end: {', '.join(failed)}" if failed else 0)
