"""Speed of TASC and auto beside mlsynth's TASC, and how TASC scales."""

import multiprocessing
import tempfile
from collections.abc import Callable, Iterator
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from importlib import import_module
from pathlib import Path

import numpy as np
import polars as pl
import psutil

from benchmarks.accuracy import cohort_of
from benchmarks.coverage import METHODS, run_study
from benchmarks.harness import argument_parser, median_seconds, peak_bytes, print_table, verdict
from benchmarks.targeting import RUN
from benchmarks.weighting import PROP99_PRE_PERIODS, prop99
from service.methods.tasc import TascOptions
from service.panels.shaping.roles import assign_roles
from service.schemas.base import Floats
from service.schemas.study import Study
from service.schemas.uploads import ReadOptions
from service.settings import Settings
from service.tables.reading import read_table
from service.tables.table import Table
from simulations.factor_model import treated_panel
from simulations.state_space import simulate_state_space
from workers.context import Run
from workers.estimators import tasc
from workers.execute import execute

ITERATIONS = 50
SMALL, LARGE, PERIODS, PRE_PERIODS, DIMENSION = 2000, 20_000, 500, 400, 8
MOST_GROWTH, MOST_MEGABYTES = 12, 1000


def paper_options(dimension: int) -> TascOptions:
    return TascOptions(dimension=dimension, iterations=ITERATIONS, noise_floor=0)


def simulated(units: int, periods: int, dimension: int) -> Floats:
    return simulate_state_space(np.random.default_rng(0), units, periods, dimension, 0.01, 0.1)


def our_fit(outcomes: Floats, pre_periods: int, dimension: int) -> Callable[[], Floats]:
    """The first unit's counterfactual."""
    options, cohort = paper_options(dimension), cohort_of(outcomes, pre_periods)
    return lambda: tasc.fit(options, cohort, RUN).prediction.counterfactual[0]


def long_table(outcomes: Floats) -> dict[str, np.ndarray]:
    unit, time = np.indices(outcomes.shape, dtype=np.int32).reshape(2, -1)
    return {"unit": unit, "time": time, "y": outcomes.ravel()}


def peer_fit(outcomes: Floats, pre_periods: int, dimension: int) -> Callable[[], Floats]:
    """The first unit's counterfactual. The data frame is built before the clock starts."""
    frame = import_module("pandas").DataFrame(long_table(outcomes))
    frame["treat"] = ((frame.unit == 0) & (frame.time >= pre_periods)).astype(int)
    config = {
        **{"df": frame, "unitid": "unit", "time": "time", "outcome": "y", "treat": "treat"},
        **{"d": dimension, "n_em_iter": ITERATIONS, "em_tol": None, "display_graphs": False},
    }
    estimator = import_module("mlsynth").TASC
    return lambda: estimator(config).fit().inference_detail.counterfactual


def speed_row(
    name: str, ours: Callable[[], Floats], peer: Callable[[], Floats], repeats: int, target: int
) -> list[str]:
    answer, rounds, answers = ours(), [], list[Floats]()
    # They take turns, so that a slow second of the machine falls on both alike.
    for _ in range(repeats):
        theirs = median_seconds(lambda: answers.append(peer()), 1, warm_up=False)
        rounds.append((median_seconds(ours, 21), theirs))
    (seconds, peer_seconds), peer_answer = np.median(rounds, axis=0), answers[0]
    ratio = np.median([theirs / own for own, theirs in rounds])
    return [
        name,
        f"{seconds * 1e3:.2f} ms",
        f"{peer_seconds * 1e3:,.0f} ms",
        f"{np.abs(answer - peer_answer).max() / answer.std():.0e}",
        f"{ratio:,.0f}x",
        f"{target:,}x",
        verdict(ratio >= target),
    ]


def speed_rows() -> Iterator[list[str]]:
    real = prop99()
    peer_fit(real, PROP99_PRE_PERIODS, 2)()  # Its first call loads modules.
    for outcomes, pre_periods, dimension, repeats, target in (
        (real, PROP99_PRE_PERIODS, 2, 9, 100),
        (simulated(38, 100, 5), 50, 5, 5, 60),
        (simulated(200, 200, 5), 100, 5, 1, 400),
    ):
        yield speed_row(
            "Fit and predict, {} x {}, d = {}".format(*outcomes.shape, dimension),
            our_fit(outcomes, pre_periods, dimension),
            peer_fit(outcomes, pre_periods, dimension),
            repeats,
            target,
        )
    cohort = cohort_of(real, PROP99_PRE_PERIODS)
    placebos, donors = tasc.fit(paper_options(2), cohort, RUN).placebos, np.arange(len(real) - 1)
    refits = [peer_fit(np.roll(cohort.donors, -row, 0), PROP99_PRE_PERIODS, 2) for row in donors]
    yield speed_row(
        "The 38 placebos of Prop 99, d = 2",
        lambda: placebos(donors).counterfactual,
        lambda: np.array([refit() for refit in refits]),
        1,
        2000,
    )


def default_rows() -> Iterator[list[str]]:
    real = prop99()
    peer_seconds = median_seconds(peer_fit(real, PROP99_PRE_PERIODS, 2), 9)
    panel = treated_panel(real, [PROP99_PRE_PERIODS])
    for method in ("tasc", "auto"):
        seconds = median_seconds(partial(run_study, METHODS[method], panel), 31)
        yield [method, f"{seconds * 1e3:.1f} ms", f"{seconds / peer_seconds:.2f}"]


def job_cost(stored: Path) -> tuple[float, float]:
    """Seconds from the stored table to the result, and the peak megabytes above an idle process."""
    tasc.warm_up()
    idle = psutil.Process().memory_info().rss
    panel = {"unit": "unit", "time": "time", "outcome": "y", "treated": {"0": PRE_PERIODS}}
    study = Study.model_validate({"panel": panel, "inference": {"method": "placebo"}})

    def job() -> None:
        records = assign_roles(Table.from_bytes(stored.read_bytes()), study.panel, Settings())
        execute(paper_options(DIMENSION), records, Run(study))

    seconds = median_seconds(job, 3, warm_up=False)
    return seconds, (peak_bytes() - idle) / 1e6


def fit_cost(units: int, stored: Path) -> float:
    """Seconds to fit and predict. Leaves the panel at `stored`, as an upload would."""
    outcomes, upload = simulated(units, PERIODS, DIMENSION), stored.with_suffix(".parquet")
    pl.DataFrame(long_table(outcomes)).write_parquet(upload)
    stored.write_bytes(read_table(upload, ReadOptions(), Settings()).to_bytes())
    return median_seconds(our_fit(outcomes, PRE_PERIODS, DIMENSION), 3)


def scale_rows() -> Iterator[list[str]]:
    # A new process for each step, so that the peak memory is the job's own.
    context = multiprocessing.get_context("spawn")
    with (
        tempfile.TemporaryDirectory() as folder,
        ProcessPoolExecutor(1, context, max_tasks_per_child=1) as executor,
    ):
        paths = [Path(folder) / str(units) for units in (SMALL, LARGE)]
        fits = list(executor.map(fit_cost, (SMALL, LARGE), paths))
        jobs, memory = zip(*executor.map(job_cost, paths), strict=True)
    for name, (small, large) in {"Fit and predict": fits, "Whole job, 200 placebos": jobs}.items():
        growth = large / small
        timings = [f"{small:.3f} s", f"{large:.3f} s", f"{growth:.1f}x"]
        yield [name, *timings, f"at most {MOST_GROWTH}x", verdict(growth <= MOST_GROWTH)]
    sizes = [f"{megabytes:.0f} MB" for megabytes in memory]
    yield ["Its memory above idle", *sizes, "", "under 1 GB", verdict(memory[1] < MOST_MEGABYTES)]


def main() -> None:
    argument_parser(__doc__).parse_args()
    print_table(
        f"TASC over {PERIODS} periods ({PRE_PERIODS} before treatment), d = {DIMENSION}, "
        f"{ITERATIONS} iterations",
        ["Work", f"{SMALL:,} units", f"{LARGE:,} units", "Growth", "Target", "Verdict"],
        list(scale_rows()),
    )
    print_table(
        f"TASC beside mlsynth, {ITERATIONS} iterations",
        ["Work", "Elsewise", "mlsynth", "Largest difference / SD", "Speed-up", "Target", "Verdict"],
        speed_rows(),
    )
    print_table(
        "A whole study of Prop 99 at the defaults, with all placebos and diagnostics",
        ["Method", "Time", "Ratio to one mlsynth TASC fit"],
        default_rows(),
    )


if __name__ == "__main__":
    main()
