"""Speed of `did` with its event study: beside diff-diff, and as the panel grows."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib import import_module

import numpy as np

from benchmarks.coverage import run_study
from benchmarks.default import cpu_seconds
from benchmarks.harness import argument_parser, peak_bytes, print_table, verdict
from benchmarks.tasc import long_table
from service.methods.did import DidOptions
from service.panels.grid.panel import Panel
from simulations.factor_model import factor_outcomes, treated_panel

UNITS, PERIODS, COHORTS = 3000, 120, 40
LEAST_SPEEDUP, MOST_GROWTH, MOST_MEGABYTES = 3, 13, 2000


def rollout(units: int) -> Panel:
    """A fifth of the units are never treated."""
    outcomes = factor_outcomes(np.random.default_rng(0), units, PERIODS)
    return treated_panel(outcomes, [30 + 2 * (at % COHORTS) for at in range(units * 4 // 5)], 1.0)


def our_cost(units: int) -> tuple[float, float]:
    """Seconds and megabytes."""
    seconds = cpu_seconds(
        partial(run_study, DidOptions(), rollout(units)), 2 if units == UNITS else 1
    )
    return seconds, peak_bytes() / 1e6


def peer_seconds(units: int) -> float:
    panel = rollout(units)
    frame = import_module("pandas").DataFrame(long_table(panel.outcome))
    frame["start"] = panel.assignment.first_treated.clip(0).repeat(PERIODS)
    peer = import_module("diff_diff").CallawaySantAnna(control_group="not_yet_treated")
    columns = {"outcome": "y", "unit": "unit", "time": "time", "first_treat": "start"}
    return cpu_seconds(lambda: peer.fit(frame, **columns).aggregate("event_study"), 2)


def main() -> None:
    argument_parser(__doc__).parse_args()
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        (ours, _), (larger, megabytes) = pool.map(our_cost, [UNITS, 10 * UNITS])
    speedup, growth = peer_seconds(UNITS) / ours, larger / ours
    rows = [
        ["diff-diff's time over ours", f"{speedup:.2f}x", verdict(speedup >= LEAST_SPEEDUP)],
        ["Ten times the units", f"{growth:.1f}x", verdict(growth <= MOST_GROWTH)],
        ["Their memory", f"{megabytes:,.0f} MB", verdict(megabytes < MOST_MEGABYTES)],
    ]
    title = f"did on {UNITS:,} units x {PERIODS} periods in {COHORTS} cohorts: {ours:.2f} s"
    print_table(title, ["Figure", "Measured", ""], rows)


if __name__ == "__main__":
    main()
