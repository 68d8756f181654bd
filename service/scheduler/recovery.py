"""Finds jobs that a dead worker or a lost message has stranded."""

import logging

from sqlalchemy import Engine

from service.store import ending, leases, queues
from service.store.broker import Publisher

REPUBLISH_BATCH = 1000
NEGLECT_SECONDS = 60

log = logging.getLogger(__name__)


def recover_jobs(engine: Engine) -> None:
    with engine.connect() as connection:
        queues.move_off_unserved_gpu(connection)
        for step, event in (
            (leases.requeue_expired, "job requeued: its lease expired"),
            (ending.fail_exhausted, "job failed: its worker was lost too often"),
            (ending.fail_overdue, "job failed: timed out"),
            (ending.fail_unserved, "job failed: no GPU worker"),
        ):
            for job_id in step(connection):
                log.warning(event, extra={"job_id": job_id})


def warn_of_neglect(engine: Engine) -> None:
    """A worker on another broker looks healthy, and never hears of a job."""
    with engine.connect() as connection:
        for queue in queues.neglected(connection, NEGLECT_SECONDS):
            log.warning(
                "no worker is taking the jobs of the queue %s. Check that one serves it, has a "
                "free slot, and has the same ELSEWISE_BROKER_URL as the other roles",
                queue,
            )


def republish(engine: Engine, publisher: Publisher) -> None:
    """Publish again where the broker holds fewer messages than Postgres holds queued jobs.

    Without that test, a backlog with no workers would grow the broker without bound. Repeats can
    hide a loss only until they have drained.
    """
    with engine.connect() as connection:
        for backlog in queues.backlogs(connection):
            waiting = publisher.waiting_messages(backlog.queue)
            if waiting is None:
                return
            missing = min(backlog.jobs - waiting, REPUBLISH_BATCH)
            if missing > 0:
                for message in queues.take_for_republishing(connection, backlog.queue, missing):
                    publisher.publish(message)
