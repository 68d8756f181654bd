"""Upload and validation of a large CSV, against Polars reading the same file."""

import statistics
import tempfile
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import polars as pl

from benchmarks.harness import argument_parser, median_seconds, print_table, verdict
from service.panels.building import build_panel
from service.panels.profile import profile_table
from service.panels.reading import read_table
from service.panels.roles import assign_roles
from service.panels.table import Table
from service.schemas.datasets import ReadOptions
from service.schemas.panel import PanelSpec
from service.settings import Settings
from tests.stack import Api, Service

PERIODS = 500
PANEL: dict[str, Any] = {"unit": "unit", "time": "time", "outcome": "y", "treated": {"u0": 400}}


class Timings(NamedTuple):
    """Median seconds, but for the slowest health check."""

    polars: float
    reader: float
    upload: float
    validation: float
    health: float

    @property
    def over_http(self) -> float:
        return self.upload + self.validation


def write_panel(path: Path, rows: int) -> None:
    index = np.arange(rows)
    outcome = np.random.default_rng(0).normal(100, 20, rows).round(4)
    frame = pl.DataFrame({"unit": index // PERIODS, "time": index % PERIODS, "y": outcome})
    frame.with_columns(unit="u" + pl.col("unit").cast(pl.String)).write_csv(path)


def read_and_validate(path: Path) -> None:
    """All that the service does with the file, without HTTP, the digest and Postgres."""
    settings, spec = Settings(), PanelSpec(**PANEL)
    table = read_table(path, ReadOptions(), settings)
    profile_table(table)
    records = assign_roles(Table.from_bytes(table.to_bytes()), spec, settings)
    build_panel(records, spec, gaps_allowed=False)


@contextmanager
def checking_health(url: str, latencies: list[float]) -> Iterator[None]:
    done = threading.Event()

    def check() -> None:
        while not done.wait(0.02):
            start = time.perf_counter()
            client.get("/healthz").raise_for_status()
            latencies.append(time.perf_counter() - start)

    with Api(url) as client:
        thread = threading.Thread(target=check)
        thread.start()
        try:
            yield
        finally:
            done.set()
            thread.join()


def measure(service: Service, path: Path, repeats: int) -> Timings:
    polars = median_seconds(lambda: pl.read_csv(path), repeats)
    reader = median_seconds(lambda: read_and_validate(path), repeats)
    api, uploads, validations = service.api, [], []
    latencies: list[float] = []
    for _ in range(repeats):
        with checking_health(service.url, latencies), path.open("rb") as file:
            start = time.perf_counter()
            api.upload("large", iter(lambda: file.read(1 << 20), b""))
            uploaded = time.perf_counter()
            job = api.submit(
                {"data": {"dataset": "large"}, "panel": PANEL, "estimator": {"method": "tasc"}}
            )
            uploads.append(uploaded - start)
            validations.append(time.perf_counter() - uploaded)
        api.post(f"/v1/jobs/{job['id']}/cancel")
        api.wait(job)
        api.delete("/v1/datasets/large").raise_for_status()
    upload, validation = statistics.median(uploads), statistics.median(validations)
    return Timings(polars, reader, upload, validation, max(latencies))


def main() -> None:
    repeats = 7 if argument_parser(__doc__).parse_args().full else 3
    timings = {}
    with tempfile.TemporaryDirectory() as folder, Service(folder, workers=1) as service:
        for millions in (1, 10):
            write_panel(Path(folder) / "panel.csv", millions * 1_000_000)
            timings[millions] = measure(service, Path(folder) / "panel.csv", repeats)

    rows = []
    for millions, timing in timings.items():
        size = f"{millions} million rows"
        http = f"upload {timing.upload:.2f} s + validation {timing.validation:.2f} s"
        for name, seconds, parts in (
            ("over HTTP, stored in Postgres", timing.over_http, http),
            ("the reader alone", timing.reader, f"{timing.reader:.2f} s"),
        ):
            ratio = seconds / timing.polars
            figure = f"{ratio:.1f}x ({parts}; Polars {timing.polars:.2f} s)"
            rows.append((f"{size}, {name}", figure, "3x Polars", verdict(ratio <= 3)))
        slowest = f"{timing.health * 1000:.0f} ms"
        rows.append((f"{size}, slowest /healthz", slowest, "100 ms", verdict(timing.health < 0.1)))
    growth = timings[10].over_http / timings[1].over_http
    rows.append(("10 times the rows", f"{growth:.1f}x the time", "12x", verdict(growth <= 12)))
    print_table("Upload and validation of a CSV", ("Case", "Measured", "Target", ""), rows)


if __name__ == "__main__":
    main()
