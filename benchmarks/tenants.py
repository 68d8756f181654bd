"""What one tenant's load costs another, what keeping reports saves, and nightly appends."""

import io
import statistics
import tempfile
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime
from functools import partial
from itertools import count
from typing import Any

import numpy as np
import polars as pl
from sqlalchemy import Engine, text

from benchmarks.harness import argument_parser, median_seconds, print_table, verdict
from benchmarks.service import Row
from service.schemas.panel import PanelSpec
from service.settings import Settings
from service.store import datasets, inputs
from service.store.database import open_database
from service.store.keys import create_key
from tests.service.tables.samples import workbook
from tests.stack import EXAMPLES, Api, Service, endless_request, eventually, prop99_request

UNITS, DAYS, NIGHTS = 10_000, 100, 365
SLOTS = 3
PANEL: dict[str, Any] = {"unit": "unit", "time": "day", "outcome": "y", "treated": {"u0": 90}}


def days(first: int, last: int) -> bytes:
    """A CSV with a row for each unit and day, day by day."""
    rows = np.arange(first * UNITS, last * UNITS)
    outcome = np.random.default_rng(first).normal(100, 20, len(rows)).round(2)
    frame = pl.DataFrame({"unit": rows % UNITS, "day": rows // UNITS, "y": outcome})
    buffer = io.BytesIO()
    frame.with_columns(unit="u" + pl.col("unit").cast(pl.String)).write_csv(buffer)
    return buffer.getvalue()


def seconds_of(work: Callable[[], object]) -> float:
    return median_seconds(work, 1, warm_up=False)


def turns(first: Api, second: Api, engine: Engine, backlog: int) -> Iterator[Row]:
    blockers = [first.submit(endless_request()) for _ in range(SLOTS - 1)]
    model = first.finish(prop99_request())
    copy = """
        INSERT INTO jobs (id, tenant, format, request, method, labels, timeout_seconds, queue,
                          needs_version)
        SELECT gen_random_uuid(), tenant, jobs.format, request, method, labels, 60, queue, data.id
        FROM jobs JOIN dataset_versions AS data USING (tenant), generate_series(1, :backlog)
        WHERE jobs.id = :id AND data.name = 'prop99'
    """
    ahead = "SELECT count(*) FROM jobs WHERE tenant = 'first' AND started_at BETWEEN :sent AND :run"
    with engine.connect() as connection:
        connection.execute(text(copy), {"backlog": backlog, "id": model["id"]})
        for job in blockers:
            first.post(job["links"]["cancel"])
        time.sleep(2)  # The scheduler publishes them.
        jobs = [second.finish(prop99_request()) for _ in range(10)]
        spans = [{"sent": job["created_at"], "run": job["started_at"]} for job in jobs]
        most = max(connection.execute(text(ahead), span).scalar_one() for span in spans)
        left = connection.execute(text("DELETE FROM jobs WHERE status = 'queued'")).rowcount
    wait = max(
        (datetime.fromisoformat(span["run"]) - datetime.fromisoformat(span["sent"])).total_seconds()
        for span in spans
    )
    yield (
        f"Ten jobs behind another tenant's {backlog:,} ({left:,} still queued after)",
        f"at most {most} others started first, in {wait:.2f} s",
        f"one for each of {SLOTS} slots",
        verdict(most <= SLOTS and left > 0),
    )


def kept_report(api: Api) -> Iterator[Row]:
    # The first report of all also starts the process that draws.
    cold, first = (
        partial(api.get, api.finish(prop99_request())["links"]["report"]) for _ in range(2)
    )
    started, drawn, kept = seconds_of(cold), seconds_of(first), median_seconds(first, 21)
    yield (
        "Prop 99's report",
        f"{drawn:.2f} s ({started:.2f} s in a new process), then {kept * 1e3:.0f} ms: "
        f"{drawn / kept:.0f}x",
        "at least 50x",
        verdict(drawn >= 50 * kept),
    )


def neighbours(first: Api, second: Api, seconds: float) -> Iterator[Row]:
    small = partial(second.get, second.finish(prop99_request())["links"]["self"])
    table, numbers = days(0, DAYS), count()
    first.upload("large", table)

    def p99() -> float:
        deadline, timings = time.monotonic() + seconds, []
        while time.monotonic() < deadline:
            timings.append(seconds_of(small))
            time.sleep(0.01)
        return float(np.percentile(timings, 99))

    def submit() -> None:
        # The last check of the data refuses it, so that the workers stay idle.
        first.refusal({"data": {"dataset": "large"}, "panel": PANEL | {"treated": {"u0": 0}}})

    def repeat(work: Callable[[], object], done: threading.Event) -> None:
        while not done.is_set():
            work()

    book = workbook({"data": [["unit", "day", "y"], *(["u", day, 1.5] for day in range(30))]})
    loads: list[tuple[str, int, Callable[[], object]]] = [
        ("reports", 4, lambda: first.get(first.finish(prop99_request())["links"]["report"])),
        ("uploads of a million rows", 4, lambda: first.upload(f"copy{next(numbers)}", table)),
        ("submissions on a million rows", 4, submit),
        ("small workbooks", 60, lambda: first.upload(f"book{next(numbers)}", book)),
    ]
    for name, senders, work in loads:
        idle, done = p99(), threading.Event()
        with ThreadPoolExecutor(senders) as pool:
            clients = [pool.submit(repeat, work, done) for _ in range(senders)]
            busy = p99()
            done.set()
        for client in clients:
            client.result()
        yield (
            f"p99 of a small request during another tenant's {name}, {senders} clients",
            f"{busy * 1e3:.0f} ms: {busy / idle:.1f}x idle",
            "at most 3x",
            verdict(busy <= 3 * idle),
        )


def appends(api: Api, engine: Engine) -> Iterator[Row]:
    def append(name: str, rows: bytes, query: str = "") -> None:
        api.post(f"/v1/datasets/{name}/rows{query}", content=rows).raise_for_status()

    table, night = days(0, DAYS), days(DAYS, DAYS + 1)
    uploads = [seconds_of(partial(api.upload, f"base{n}", table)) for n in range(10)]
    upload = statistics.median(uploads)
    # Each on a dataset that the API does not hold in memory, as at night.
    for query, names in (("", range(5)), ("?key=unit&key=day", range(5, 10))):
        took = statistics.median(
            seconds_of(partial(append, f"base{n}", night, query)) for n in names
        )
        yield (
            f"Appending 1% to a million rows{', with keys' if query else ''}",
            f"{took * 1e3:.0f} ms: {took / upload:.2f} of their upload ({upload * 1e3:.0f} ms)",
            "at most 0.33",
            verdict(took <= upload / 3),
        )

    nights = [days(day, day + 1) for day in range(DAYS, DAYS + NIGHTS)]
    api.upload("nightly", table)
    for rows in nights:
        append("nightly", rows)
    api.upload("whole", table + b"".join(rows.partition(b"\n")[2] for rows in nights))
    with engine.connect() as connection:
        sizes = "SELECT name, CAST(sum(size) AS bigint) FROM dataset_segments GROUP BY name"
        stored = dict(connection.execute(text(sizes)).all())
    yield (
        f"All versions after {NIGHTS} such appends",
        f"{stored['nightly'] / 1e6:.0f} MB: {stored['nightly'] / stored['whole']:.1f}x one upload "
        "of the last",
        "at most 3x",
        verdict(stored["nightly"] <= 3 * stored["whole"]),
    )

    def read(name: str) -> None:
        version = datasets.get_version(engine, "first", name)
        inputs.dataset_records(engine, version.id, PanelSpec(**PANEL), Settings())

    pairs = [[seconds_of(partial(read, name)) for name in ("nightly", "whole")] for _ in range(5)]
    extended, whole = np.median(pairs, axis=0)
    yield (
        "A job reads the last",
        f"{extended:.2f} s: {extended / whole:.2f}x that of one upload",
        "at most 1.5x",
        verdict(extended <= 1.5 * whole),
    )


def new_data(api: Api) -> Iterator[Row]:
    api.upload("watched", EXAMPLES / "prop99.csv")
    request = prop99_request(data={"dataset": "watched"})
    api.put("/v1/schedules/watching", json={"on_new_data": True, "job": request})
    revision = "state,year,cigsale\nUtah,2000,41\n"
    version = api.post("/v1/datasets/watched/rows?key=state&key=year", content=revision).json()
    [run] = eventually(lambda: api.get("/v1/schedules/watching/runs").json()["items"])
    started, stored = api.wait(run)["started_at"], version["created_at"]
    delay = (datetime.fromisoformat(started) - datetime.fromisoformat(stored)).total_seconds()
    yield "From new data to its run's start", f"{delay:.2f} s", "within 2 s", verdict(delay <= 2)


def main() -> None:
    full = argument_parser(__doc__).parse_args().full
    with tempfile.TemporaryDirectory() as folder, Service(folder, SLOTS - 1) as service:
        eventually(lambda: service.log().count("worker ready") == 2, 300)
        engine = open_database(service.database_url)
        first, second = (Api(service.url, create_key(engine, name)) for name in ("first", "second"))
        for api in (first, second):
            api.upload("prop99", EXAMPLES / "prop99.csv")
        parts = (
            turns(first, second, engine, 2000),
            kept_report(first),
            new_data(first),
            neighbours(first, second, 30 if full else 6),
            appends(first, engine),
        )
        rows = (row for part in parts for row in part)
        print_table("Tenants and nightly data", ("Measure", "Result", "Target", ""), rows)
        engine.dispose()


if __name__ == "__main__":
    main()
