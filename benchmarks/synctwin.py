"""SyncTwin's speed and memory. With --full, its accuracy in the paper's experiments instead."""

import json
import multiprocessing
import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import jax
import polars as pl

from benchmarks.harness import argument_parser, median_seconds, peak_bytes, print_table, verdict
from benchmarks.synctwin_protocol import CELLS, LOSSES, UNEVEN, report_cell, run_job, splits_of
from simulations.statin import Design, simulate
from tests.stack import EXAMPLES, Service, eventually

# The authors' programs on a machine like this: 10 x 5,000 steps of 38 ms, 20 matchings of 200 s.
AUTHORS_SECONDS = 10 * 5000 * 0.038 + 20 * 200
COMPILED = "/jax/core/compile/backend_compile_duration"
LARGE = Design(controls=10_000, treated=2000, kept=0.5)


def _large_job(table: pl.DataFrame) -> tuple[float, float]:
    """Seconds and peak gigabytes. Memory does not grow with the steps, so a few serve."""
    start = time.perf_counter()
    run_job(table, steps=100)
    return time.perf_counter() - start, peak_bytes() / 1e9


def _cancel_seconds() -> float:
    """From the cancel of a training job until its worker's only slot takes the next job."""
    request = json.loads((EXAMPLES / "synctwin.json").read_text())
    request["estimator"] |= {"steps": 100_000, "patience": 100_000}
    with tempfile.TemporaryDirectory() as folder, Service(folder, workers=1) as service:
        api = service.api
        api.upload("statin", EXAMPLES / "statin.csv")
        first = api.submit(request)
        eventually(lambda: api.job(first)["progress"]["done"])
        second = api.submit(request)
        start = time.perf_counter()
        api.post(f"/v1/jobs/{first['id']}/cancel").raise_for_status()
        eventually(lambda: api.job(second)["status"] == "running")
        seconds = time.perf_counter() - start
        api.post(f"/v1/jobs/{second['id']}/cancel").raise_for_status()
    return seconds


def report_speed(data: Path | None) -> None:
    cancel = _cancel_seconds()  # First, since it forks, which is unsafe once JAX has started.
    events: list[str] = []
    jax.monitoring.register_event_duration_secs_listener(
        lambda event, duration_secs, **_: events.append(event)
    )
    rows = []
    for kept in 1.0, 0.5:
        train, test = splits_of(Design(kept=kept), data)
        run_job(train.table, steps=1)
        start, start_cpu = time.perf_counter(), time.process_time()
        encoder = run_job(train.table)[1]
        seconds, cpu = time.perf_counter() - start, time.process_time() - start_cpu
        scoring = median_seconds(partial(run_job, test.table, encoder), 3)
        rows += [
            (
                f"Training job, N0 = 200, m = {kept:g}",
                f"{seconds:.1f} s, {cpu:.1f} CPU-s: 1/{AUTHORS_SECONDS / cpu:.0f} of the authors'",
                "<= 1/100",
                verdict(cpu <= AUTHORS_SECONDS / 100),
            ),
            (
                f"Scoring job, m = {kept:g}",
                f"{scoring:.2f} s: 1/{seconds / scoring:.0f} of training",
                "<= 1/10",
                verdict(scoring <= seconds / 10),
            ),
        ]
    assert COMPILED in events, "JAX has renamed its event"
    events.clear()
    run_job(
        simulate(Design(controls=231, treated=170, history=27, kept=0.5))["test"].table, steps=1
    )
    count = events.count(COMPILED)
    rows.append(
        ("Compilations for N0 = 231, N1 = 170, S = 27", str(count), "0", verdict(not count))
    )

    # A child of a small server process, so that its peak is not this process's.
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        seconds, peak = pool.submit(_large_job, simulate(LARGE)["test"].table).result()
    measured = f"{peak:.2f} GB; {seconds:.0f} s with 100 steps, compiling included"
    rows.append(("10,000 controls and 2,000 treated", measured, "<= 2 GB", verdict(peak <= 2)))
    rows.append(("Cancel in training", f"{cancel:.2f} s", "<= 2 s", verdict(cancel <= 2)))
    print_table("SyncTwin", ["Case", "Measured", "Target", ""], rows)


def main() -> None:
    parser = argument_parser(__doc__)
    cells = parser.add_argument_group("with --full, run only the cells that have")
    cells.add_argument("--controls", type=int, nargs="+", help="N0: 200, 1000")
    cells.add_argument("--kept", type=float, nargs="+", help="m: 1, 0.7, 0.5, 0.3")
    cells.add_argument("--alike", type=float, nargs="+", help="p0: 0.5, 0.25, 0.1")
    cells.add_argument("--history", type=int, nargs="+", help="S: 25, 15, 45")
    cells.add_argument("--uneven", type=int, nargs="+", help="1 for uneven times, 0 for even")
    parser.add_argument("--losses", nargs="+", choices=LOSSES, default=list(LOSSES))
    parser.add_argument("--coverage", action="store_true", help="also score fresh samples")
    arguments = parser.parse_args()
    if not arguments.full:
        report_speed(arguments.data)
        return
    for design in [*CELLS, UNEVEN]:
        chosen = ((getattr(arguments, name, None), value) for name, value in vars(design).items())
        if all(values is None or value in values for values, value in chosen):
            report_cell(design, arguments.losses, arguments.data, arguments.coverage)


if __name__ == "__main__":
    main()
