"""Jobs and appends while a random process is killed every two seconds, then more jobs in peace."""

import random
import tempfile
import threading
import time
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path
from typing import Any

import httpx
import psutil
import psycopg

from benchmarks.harness import argument_parser, print_table, verdict
from benchmarks.soak_rows import write_rows
from tests.stack import Api, Service, eventually, prop99_request

JOBS = 2000
CLIENTS = 6
VICTIMS = ("pool child", "worker", "short worker", "valkey", "postgres", "api", "scheduler")
MOST_GROWTH = 1.05


def insist(api: Api, method: str, path: str, **options: Any) -> Any:
    """Retry through outages, as a careful client does."""

    def attempt() -> Any:
        with suppress(httpx.TransportError):
            response = api.request(method, path, **options)
            if response.status_code != 503:
                return response.raise_for_status().json()
        return None

    return eventually(attempt, 120)


def run_jobs(service: Service, batch: str, count: int) -> list[dict[str, Any]]:
    def work(client: int) -> list[dict[str, Any]]:
        ended = []
        with Api(service.url) as api:
            for number in range(client, count, CLIENTS):
                headers = {"Idempotency-Key": f"{batch}-{number}", "Prefer": "wait=55"}
                job = insist(api, "POST", "/v1/jobs", json=prop99_request(), headers=headers)
                while not job["finished_at"]:
                    job = insist(api, "GET", job["links"]["self"], headers=headers)
                ended.append(job)
        return ended

    with ThreadPoolExecutor(CLIENTS) as pool:
        return [job for jobs in pool.map(work, range(CLIENTS)) for job in jobs]


def kill_at_random(service: Service, done: threading.Event, kills: Counter[str]) -> None:
    chooser = random.Random(0)
    order: list[str] = []
    while not done.wait(chooser.uniform(1, 3)):
        order = order or chooser.sample(VICTIMS, len(VICTIMS))
        name = order.pop()
        with suppress(psutil.NoSuchProcess):
            if victim := service.child("worker" if name == "pool child" else name):
                for process in victim.children()[:1] if name == "pool child" else [victim]:
                    process.kill()
                    kills[name] += 1


def python_megabytes(service: Service) -> float:
    processes = [process for process in service.descendants() if "python" in process.name()]
    return sum(process.memory_full_info().pss for process in processes) / 1e6


def main() -> None:
    argument_parser(__doc__).parse_args()
    with tempfile.TemporaryDirectory() as folder, Service(folder, lease_seconds=3) as service:
        expected = service.api.finish(prop99_request())["summary"]
        kills: Counter[str] = Counter()
        done, start = threading.Event(), time.perf_counter()
        with ThreadPoolExecutor(2) as pool:
            killer = pool.submit(kill_at_random, service, done, kills)
            writers = pool.submit(write_rows, service.url, Path(folder), done)
            try:
                jobs = run_jobs(service, "stormy", JOBS)
            finally:
                done.set()
        killer.result()
        rows = writers.result()
        seconds = time.perf_counter() - start
        # A kill resets a process's memory, so growth is measured with none.
        run_jobs(service, "settling", JOBS // 4)
        before = python_megabytes(service)
        run_jobs(service, "calm", JOBS)
        after = python_megabytes(service)
        with psycopg.connect(service.database_url) as connection:
            counts = "SELECT (SELECT count(*) FROM jobs), (SELECT sum(jobs) FROM job_totals)"
            stored, ends = connection.execute(counts).fetchone() or (0, 0)
    right = sum(job["summary"] == expected for job in jobs)
    sent = 1 + 2 * JOBS + JOBS // 4
    again = sum(job["attempts"] > 1 for job in jobs)
    print_table(
        f"Soak: {JOBS:,} jobs and {kills.total()} kills of {len(kills)} kinds in {seconds:.0f} s",
        ("Measure", "Result", ""),
        [
            (
                "Succeeded with the undisturbed answer",
                f"{right:,}, {again} of them in a later attempt",
                verdict(right == JOBS),
            ),
            ("Stored twice", stored - sent, verdict(stored == sent)),
            ("Finished twice", ends - stored, verdict(ends == stored)),
            (
                f"{rows['sent']:,} rows, with the answers to {rows['PUT']} uploads and "
                f"{rows['POST']} appends lost",
                f"{rows['lost']} lost, {rows['doubled']} doubled",
                verdict(rows["sent"] > 0 and rows["lost"] == rows["doubled"] == 0),
            ),
            (
                f"Memory of the roles (PSS) across {JOBS:,} further jobs",
                f"{before:.0f} to {after:.0f} MB",
                verdict(after <= MOST_GROWTH * before),
            ),
        ],
    )


if __name__ == "__main__":
    main()
