"""Speed of the default method: beside edition 1 and mlsynth, as panels grow, and by its promise."""

import multiprocessing
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from dataclasses import replace
from functools import partial
from importlib import import_module
from typing import NamedTuple

import numpy as np

from benchmarks.coverage import run_study
from benchmarks.harness import argument_parser, peak_bytes, print_table, verdict
from benchmarks.tasc import long_table
from service.methods.auto import AutoOptions
from service.methods.cohort import SHORT_JOB_SECONDS, CohortOptions
from service.methods.tasc import TascOptions
from service.panels.grid.panel import Panel
from simulations.factor_model import STUDY, market_outcomes, treated_panel

DEFAULT, FIRST = AutoOptions(), AutoOptions(edition=1)
MARKETS, DAYS, TREATED, TEST_DAYS = 210, 730, 20, 60
LEAST_SPEEDUP, MOST_GROWTH, MOST_MEGABYTES, MOST_OF_TASC = 10, 13, 1000, 5
MOST_OF_SECOND = 1.5


class Cost(NamedTuple):
    seconds: float
    megabytes: float
    coverage: float
    """The share of treated cells that their 95% intervals hold."""


def cpu_seconds(work: Callable[[], object], repeats: int = 1) -> float:
    """The least processor time, which other work on the machine disturbs least."""
    timings = []
    for _ in range(repeats):
        start = time.process_time()
        work()
        timings.append(time.process_time() - start)
    return min(timings)


def study_seconds(options: CohortOptions, panel: Panel, repeats: int = 1) -> float:
    run_study(options, experiment(9, 20, 2, 4))  # Loads the kernels.
    return cpu_seconds(partial(run_study, options, panel), repeats)


def experiment(markets: int, days: int, treated: int, test_days: int, seed: int = 0) -> Panel:
    outcomes = market_outcomes(np.random.default_rng(seed), markets, days)
    return treated_panel(outcomes, [days - test_days] * treated)


def mlsynth_seconds(panel: Panel) -> float:
    """SDID's estimate alone. By default it would fit 500 more times, for its standard error."""
    frame = import_module("pandas").DataFrame(long_table(panel.outcome))
    frame["treat"] = ((frame.unit < TREATED) & (frame.time >= DAYS - TEST_DAYS)).astype(int)
    columns = {"unitid": "unit", "time": "time", "outcome": "y", "treat": "treat"}
    config = {"df": frame, **columns, "B": 0, "display_graphs": False}
    return cpu_seconds(import_module("mlsynth").SDID(config).fit)


def peer_rows() -> Iterator[list[str]]:
    panel = experiment(MARKETS, DAYS, TREATED, TEST_DAYS)
    ours = study_seconds(DEFAULT, panel, 3)
    first, theirs = study_seconds(FIRST, panel), mlsynth_seconds(panel)
    target = [f"{LEAST_SPEEDUP}x", verdict(first >= LEAST_SPEEDUP * ours)]
    yield ["The default", f"{ours:.2f} s", "", "", ""]
    yield ["Edition 1", f"{first:.2f} s", f"{first / ours:.1f}x", *target]
    yield ["mlsynth's SDID, without inference", f"{theirs:.2f} s", f"{theirs / ours:.1f}x", "", ""]


def cost_of(shape: tuple[int, int, int, int], draws: int) -> Cost:
    run_study(DEFAULT, experiment(9, 20, 2, 4))
    timings, held = [], []
    for seed in range(draws):
        panel, start = experiment(*shape, seed), time.process_time()
        units = run_study(DEFAULT, panel).units
        timings.append(time.process_time() - start)
        for unit in units:
            lower, truth, upper = np.array([unit.lower, unit.observed, unit.upper])[:, -shape[3] :]
            held.append(np.mean((lower <= truth) & (truth <= upper)))
    return Cost(float(np.median(timings)), peak_bytes() / 1e6, float(np.mean(held)))


def growth_rows(draws: int) -> Iterator[list[str]]:
    shapes = (
        (MARKETS, DAYS, TREATED, TEST_DAYS),
        (10 * MARKETS, DAYS, TREATED, TEST_DAYS),
        (MARKETS, 10 * DAYS, TREATED, 10 * TEST_DAYS),
    )
    # A new process for each, so that the peak is that study's own.
    context = multiprocessing.get_context("spawn")
    with ProcessPoolExecutor(1, context, max_tasks_per_child=1) as executor:
        costs = list(executor.map(partial(cost_of, draws=draws), shapes))
    for (markets, days, *_), cost in zip(shapes, costs, strict=True):
        growth = cost.seconds / costs[0].seconds
        yield [
            f"{markets:,} x {days:,}",
            f"{cost.seconds:.2f} s",
            f"{growth:.1f}x",
            f"{cost.megabytes:.0f} MB",
            f"{cost.coverage:.1%}",
            verdict(growth <= MOST_GROWTH and cost.megabytes < MOST_MEGABYTES),
        ]


def county_rows() -> Iterator[list[str]]:
    outcomes = market_outcomes(np.random.default_rng(0), 3000, 120)
    panel = treated_panel(outcomes, [60 + unit % 40 for unit in range(500)])
    ours = study_seconds(DEFAULT, panel)
    for name, options, most in (
        ("tasc", TascOptions(), MOST_OF_TASC),
        ("Edition 2", AutoOptions(edition=2), MOST_OF_SECOND),
    ):
        ratio = ours / study_seconds(options, panel)
        yield [name, f"{ours:.1f} s", f"{ratio:.2f}x", f"{most}x", verdict(ratio <= most)]


def promise_rows() -> Iterator[list[str]]:
    for markets, days, covariates in (
        (40, 30, 300),
        (200, 100, 300),
        (200, 190, 0),
        (1000, 100, 0),
    ):
        panel = experiment(markets, days, 1, days // 5)
        tables = np.random.default_rng(0).normal(size=(covariates, markets, 1)).repeat(days, axis=2)
        panel = replace(panel, covariates={f"x{at}": table for at, table in enumerate(tables)})
        for options in (DEFAULT, FIRST):
            name = f"{markets:,} x {days}, {covariates} covariates, edition {options.edition}"
            if options.queue(panel, STUDY) == "short":
                seconds = study_seconds(options, panel)
                yield [name, "short", f"{seconds:.2f} s", verdict(seconds <= 2 * SHORT_JOB_SECONDS)]
            else:
                yield [name, "long", "", ""]


def main() -> None:
    draws = 20 if argument_parser(__doc__).parse_args().full else 3
    print_table(
        f"{MARKETS} markets x {DAYS} days, {TREATED} treated for {TEST_DAYS}, with all placebos",
        ["Method", "Processor time", "Ratio to the default", "Target", "Verdict"],
        peer_rows(),
    )
    print_table(
        f"Growth, over {draws} draws: at most {MOST_GROWTH}x, and under 1 GB",
        ["Markets x days", "Median time", "Growth", "Peak memory", "Coverage", "Verdict"],
        growth_rows(draws),
    )
    print_table(
        "3,000 counties x 120 months, 500 treated in 40 cohorts",
        ["Beside", "auto", "Ratio", "Target", "Verdict"],
        county_rows(),
    )
    print_table(
        f"A short job takes at most {2 * SHORT_JOB_SECONDS:g} s",
        ["Study", "Queue", "Processor time", "Verdict"],
        promise_rows(),
    )


if __name__ == "__main__":
    main()
