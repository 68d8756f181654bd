"""Counts for the metrics."""

from typing import NamedTuple

from sqlalchemy import Engine, func, select

from service.store.queues import Backlog, backlogs
from service.store.tables import deliveries, job_totals, jobs


class Total(NamedTuple):
    method: str
    status: str
    problem: str
    at_most_seconds: float
    jobs: int
    seconds: float


class Statistics(NamedTuple):
    backlogs: list[Backlog]
    running: int
    pending_webhooks: int
    totals: list[Total]


def read_statistics(engine: Engine) -> Statistics:
    running = select(func.count()).where(jobs.c.finished_at.is_(None), jobs.c.status == "running")
    pending = select(func.count()).where(deliveries.c.next_attempt_at.is_not(None))
    with engine.connect() as connection:
        return Statistics(
            backlogs(connection),
            connection.execute(running).scalar_one(),
            connection.execute(pending).scalar_one(),
            [Total(*row) for row in connection.execute(select(job_totals))],
        )
