"""Scoring one patient against 5,000 stored controls. With --full, the coverage of `predict`."""

import statistics
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from benchmarks.harness import argument_parser, print_table, verdict
from benchmarks.synctwin_patients import SELECTION, SOURCES, placebo_study, read_source
from benchmarks.synctwin_protocol import run_job
from service.methods.synctwin import SyncTwinOptions
from service.schemas.results.effects import EffectsResult
from simulations.statin import Design, Floats, panel_of, simulate
from tests.inprocess import estimate
from tests.stack import Api, Service, eventually

STORED = Design(controls=5000, treated=201)
WAITING = 100
# `treated` counts the patients that await a decision too.
DESIGNS = (
    Design(treated=200 + WAITING),
    Design(treated=200 + WAITING, kept=0.5),
    Design(treated=200 + WAITING, alike=0.1),
    Design(treated=200 + WAITING, kept=0.7, uneven=True),
    Design(controls=300, treated=40 + WAITING, kept=0.8, baseline=2),
    Design(controls=1000, treated=200 + WAITING),
)
REPEATS = 7


def _training(api: Api, table: pl.DataFrame, steps: int) -> dict[str, Any]:
    api.upload("corpus", table.write_csv(float_precision=4))
    estimator = {"method": "synctwin", "steps": steps, "patience": 100_000}
    return {"data": {"dataset": "corpus"}, "panel": panel_of(table), "estimator": estimator}


def _scoring(api: Api, job: Any, table: pl.DataFrame, **options: Any) -> Callable[[], int]:
    """Upload the table, score it and fetch the result, whose size in bytes is returned."""
    estimator = {"from_job": job["id"], **options}
    request = {"data": {"dataset": "new"}, "panel": panel_of(table), "estimator": estimator}
    content = table.write_csv(float_precision=4)

    def score() -> int:
        api.delete("/v1/datasets/new")  # Or the upload would be known as a repeat.
        api.upload("new", content)
        return len(api.get(api.finish(request)["links"]["self"] + "/result").content)

    return score


def _medians(calls: dict[str, Callable[[], int]]) -> dict[str, float]:
    """The calls take turns, so that a busy machine slows all alike. The first round warms up."""
    seconds: dict[str, list[float]] = {name: [] for name in calls}
    for _ in range(1 + REPEATS):
        for name, call in calls.items():
            start = time.perf_counter()
            call()
            seconds[name].append(time.perf_counter() - start)
    return {name: statistics.median(each[1:]) for name, each in seconds.items()}


def report_speed(peer_url: str | None) -> None:
    table = simulate(STORED)["test"].table
    is_new = pl.col("unit") == "test_t0200"
    corpus, patient = table.filter(~is_new), table.filter(is_new)
    along = table.filter(is_new | pl.col("unit").str.contains("_c"))
    with tempfile.TemporaryDirectory() as folder, Service(folder, workers=1) as service:
        api = service.api
        peer = Api(peer_url) if peer_url else api
        job = api.finish(_training(api, corpus, 50))
        peers_job = peer.finish(_training(peer, corpus, 50)) if peer_url else job
        calls = {
            "Treated": _scoring(api, job, patient),
            "Awaiting a decision": _scoring(
                api, job, patient.filter(treated=0), predict=["test_t0200"]
            ),
        }
        idle = _medians(calls | {"peer": _scoring(peer, peers_job, along)})
        endless = api.submit(_training(api, corpus, 100_000))
        eventually(lambda: api.job(endless)["progress"]["done"])
        busy, sizes = _medians(calls), {name: call() for name, call in calls.items()}
        assert api.job(endless)["status"] == "running"
        api.post(endless["links"]["cancel"]).raise_for_status()
    rows = []
    for name in calls:
        ratio, slowed, size = idle[name] / idle["peer"], busy[name] / idle[name], sizes[name] / 1000
        met = verdict(ratio <= 1 and slowed <= 3 and size < 100)
        rows.append(
            (name, f"{idle[name]:.2f} s", f"{ratio:.2f}", f"{slowed:.2f}", f"{size:.0f}", met)
        )
    header = ["Patient", "Time", "Of the controls sent along", "While training", "KB", ""]
    print_table("One patient against 5,000 stored controls", header, rows)


def _misses(result: EffectsResult, truth: dict[str, float]) -> Floats:
    """(k, 2): each prediction's error, and whether its interval holds the truth."""
    effects = [(unit.arms[0].effect, truth[unit.unit]) for unit in result.predictions or ()]
    table = np.array([(e.estimate, e.lower, e.upper, true) for e, true in effects], dtype=float)
    estimates, lower, upper, true = table.T
    return np.column_stack([estimates - true, (lower <= true) & (true <= upper)])


def _cells(misses: list[Floats]) -> list[str]:
    errors, covered = np.vstack(misses).T
    return [f"{np.sqrt(np.mean(errors**2)):.3f}", f"{covered.mean():.1%}"]


def report_coverage(seeds: range, steps: int) -> None:
    rows = []
    for design in DESIGNS:
        encoder, misses = run_job(simulate(design)["train"].table, steps=steps)[1], []
        for sample in (each for seed in seeds for each in simulate(design, seed).values()):
            names = sample.truth["unit"].unique().sort()[:WAITING].to_list()
            is_later = pl.col("unit").is_in(names) & (pl.col("treated") == 1)
            result = run_job(sample.table.filter(~is_later), encoder, predict=names)[0]
            truth = {}
            for unit in result.predictions or ():
                own = sample.truth.filter(unit=unit.unit)
                times = np.array(unit.time, dtype=float)
                truth[unit.unit] = np.interp(times, own["time"], own["effect_true"]).mean()
            misses.append(_misses(result, truth))
        rows.append([design, *_cells(misses)])
    print_table("`predict` on the statin simulation", ["Design", "RMSE", "Covered"], rows)


def report_placebo_coverage(folder: Path, draws: int) -> None:
    """Nobody is treated, so every true effect is 0. A fifth of the units await a decision."""
    rows = []
    for name, source in SOURCES.items():
        table, start = read_source(folder, name), source.start
        roles = {"unit": "unit", "time": "time", "outcome": "y", "treatment": "on"}
        panel = roles | {"covariates": table.columns[3:], "index_time": "start"}
        for selection, strength in SELECTION.items():
            misses = []
            for seed in range(draws):
                study = placebo_study(table, start, strength, seed)
                waiting = study["unit"].unique().sort().sample(fraction=0.2, seed=seed).to_list()
                waits, later = pl.col("unit").is_in(waiting), pl.col("time") >= start
                study = study.filter(~(waits & later)).with_columns(
                    on=(pl.col("chosen") & later).cast(int), start=start
                )
                options = SyncTwinOptions(steps=0, predict=waiting)
                result = estimate(options, study.to_dicts(), panel)[0]
                misses.append(_misses(result, dict.fromkeys(map(str, waiting), 0.0)))
            rows.append([name, selection, *_cells(misses)])
    print_table(
        "`predict` in placebo studies", ["Panel", "Called treated", "RMSE", "Covered"], rows
    )


def main() -> None:
    parser = argument_parser(__doc__)
    parser.add_argument("--peer", help="the URL of another release, which gets the controls too")
    parser.add_argument("--draws", type=int, default=5, help="seeds, each of three samples")
    parser.add_argument("--steps", type=int, default=300, help="of training, for the simulation")
    arguments = parser.parse_args()
    if not arguments.full:
        report_speed(arguments.peer)
    elif arguments.data:
        report_placebo_coverage(arguments.data, arguments.draws)
    else:
        report_coverage(range(1000, 1000 + arguments.draws), arguments.steps)


if __name__ == "__main__":
    main()
