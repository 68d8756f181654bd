"""Every method's time and memory at its usual size, with ten times the units, and the periods."""

import multiprocessing
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import numpy as np

from benchmarks.blips_trials import ask
from benchmarks.coverage import run_study
from benchmarks.default import cpu_seconds, experiment
from benchmarks.harness import argument_parser, peak_bytes, print_table, verdict
from service.methods.cohort import SHORT_JOB_SECONDS, CohortOptions
from service.methods.plan.options import PlanOptions
from service.methods.union import OPTIONS_BY_METHOD
from simulations import dynamical, planned, statin
from simulations.factor_model import STUDY, market_outcomes

MOST_GROWTH = 15
# Units and periods.
USUAL = {"series": (11, 730), "blips": (2000, 4), "synctwin": (400, 25)}
MARKETS = (200, 730)
Work = Callable[[], object]


class Cost(NamedTuple):
    seconds: float
    megabytes: float

    def __str__(self) -> str:
        return f"{self.seconds:.3g} s, {self.megabytes:,.0f} MB"


def cohort_study(options: CohortOptions, units: int, periods: int, treated: int) -> Work:
    return partial(run_study, options, experiment(units, periods, treated, periods // 8))


def work_of(method: str, units: int, periods: int) -> Work:
    options = OPTIONS_BY_METHOD[method]
    if issubclass(options, CohortOptions):
        treated = 1 if method == "series" else min(20, units // 2)
        return cohort_study(options(), units, periods, treated)
    if method == "plan":
        outcomes = market_outcomes(np.random.default_rng(0), units, periods)
        plan = PlanOptions(duration=min(28, periods // 8), markets=min(10, units // 8))
        planned.empty_records(units, periods)  # Reading the table is not timed.
        return partial(planned.run_plan, plan, outcomes)
    if method == "blips":
        simulation = dynamical.simulate(units, periods, time_invariant=True)
        paths = [(1,) * periods, (2,) * periods]
        return partial(ask, simulation, paths, "time_invariant", "bootstrap")
    from benchmarks.synctwin_protocol import run_job  # Loads JAX.

    design = statin.Design(controls=units // 2, treated=units // 2, history=periods)
    return partial(run_job, statin.simulate(design)["test"].table, steps=500, patience=500)


def cost_of(method: str, units: int, periods: int) -> Cost:
    """A small study first loads the kernels. A quick one is timed three times."""
    work_of(method, *((400, 4) if method == "blips" else (80, 80)))()
    work = work_of(method, units, periods)
    seconds = cpu_seconds(work)
    if seconds < 1:
        seconds = min(seconds, cpu_seconds(work, 2))
    return Cost(seconds, peak_bytes() / 1e6)


def growth_row(method: str) -> list[object]:
    units, periods = USUAL.get(method, MARKETS)
    shapes = [units, 10 * units, units], [periods, periods, 10 * periods]
    # A new process for each, so that the peak is that study's own.
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as executor:
        usual, *larger = executor.map(partial(cost_of, method), *shapes)
    cells = [f"{cost.seconds / usual.seconds:.1f}x: {cost}" for cost in larger]
    is_linear = all(cost.seconds <= MOST_GROWTH * usual.seconds for cost in larger)
    return [f"`{method}`", f"{units:,} x {periods}", usual, *cells, verdict(is_linear)]


def promise_rows(methods: list[str]) -> Iterator[list[object]]:
    """For each method, grow studies of several shapes until they are no longer classed `short`."""
    for method in methods:
        kind, timed = OPTIONS_BY_METHOD[method], {}
        if not issubclass(kind, CohortOptions):
            continue
        cohort_study(kind(), 80, 80, 1)()
        for units, periods, share in ((4, 100, 0.25), (20, 20, 0), (60, 8, 0), (40, 8, 0.5)):
            largest = None
            for factor in 1.3 ** np.arange(30):
                shape = round(units * factor), round(periods * factor)
                panel = experiment(*shape, max(1, int(share * shape[0])), shape[1] // 8)
                if kind().queue(panel, STUDY) != "short":
                    break
                largest = panel
            if largest is not None:
                timed[largest.outcome.shape] = cpu_seconds(partial(run_study, kind(), largest))
        (units, periods), seconds = max(timed.items(), key=lambda pair: pair[1])
        met = verdict(seconds <= 2 * SHORT_JOB_SECONDS)
        yield [f"`{method}`", f"{units:,} x {periods:,}", f"{seconds:.2f} s", met]


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--method", action="append", choices=OPTIONS_BY_METHOD)
    methods = parser.parse_args().method or list(OPTIONS_BY_METHOD)
    print_table(
        f"Processor time and peak memory: at most {MOST_GROWTH}x",
        ["Method", "Units x periods", "Usual", "10x the units", "10x the periods", "Verdict"],
        map(growth_row, methods),
    )
    print_table(
        f"The slowest study that is classed short: at most {2 * SHORT_JOB_SECONDS:g} s",
        ["Method", "Units x periods", "Processor time", "Verdict"],
        promise_rows(methods),
    )


if __name__ == "__main__":
    main()
