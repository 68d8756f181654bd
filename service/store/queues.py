"""What waits in each queue, and whether anyone serves it."""

from typing import NamedTuple
from uuid import UUID

from sqlalchemy import Connection, text


class Backlog(NamedTuple):
    queue: str
    jobs: int
    oldest_seconds: float


class Message(NamedTuple):
    """Says that a queue has a job. The worker takes whichever job's turn it is."""

    job_id: UUID
    queue: str


_QUEUED = "finished_at IS NULL AND status = 'queued'"
_BACKLOGS = text(f"""
    SELECT queue, count(*), CAST(extract(epoch FROM now() - min(created_at)) AS float8)
    FROM jobs WHERE {_QUEUED} GROUP BY queue
""")
_NEGLECTED = text("""
    SELECT queue FROM jobs WHERE finished_at IS NULL GROUP BY queue
    HAVING bool_and(status = 'queued') AND min(created_at) < now() - :seconds * interval '1 second'
    EXCEPT SELECT queue FROM queue_turns WHERE served_at > now() - :seconds * interval '1 second'
""")
# Waits 1, 2, 4, 8 and then 16 seconds between messages for one job.
_TAKE_FOR_REPUBLISHING = text(f"""
    UPDATE jobs SET publishes = publishes + 1, published_at = now()
    WHERE id IN (
        SELECT id FROM jobs
        WHERE {_QUEUED} AND queue = :queue
            AND published_at < now() - power(2, least(publishes, 4)) * interval '1 second'
        ORDER BY sequence LIMIT :limit FOR NO KEY UPDATE SKIP LOCKED)
    RETURNING id, queue
""")
_MARK_SERVED = text("""
    INSERT INTO served_queues VALUES (:queue, now() + :seconds * interval '1 second')
    ON CONFLICT (queue) DO UPDATE
    SET served_until = greatest(served_queues.served_until, excluded.served_until)
""")
GPU_SERVED = "EXISTS (SELECT FROM served_queues WHERE queue = 'gpu' AND served_until > now())"
_LEAVE_GPU = text(f"""
    UPDATE jobs SET queue = 'long', publishes = 0
    WHERE {_QUEUED} AND queue = 'gpu' AND request -> 'estimator' ->> 'device' = 'auto'
        AND NOT {GPU_SERVED}
""")


def backlogs(connection: Connection) -> list[Backlog]:
    return [Backlog(*row) for row in connection.execute(_BACKLOGS)]


def neglected(connection: Connection, seconds: float) -> list[str]:
    """The queues in which jobs have waited for so long, while none has started or is running."""
    return list(connection.scalars(_NEGLECTED, {"seconds": seconds}))


def take_for_republishing(connection: Connection, queue: str, limit: int) -> list[Message]:
    """The oldest queued jobs that are due another message. Two callers never get the same."""
    rows = connection.execute(_TAKE_FOR_REPUBLISHING, {"queue": queue, "limit": limit})
    return [Message(*row) for row in rows]


def mark_gpu_served(connection: Connection, seconds: float) -> None:
    connection.execute(_MARK_SERVED, {"queue": "gpu", "seconds": seconds})


def gpu_is_served(connection: Connection) -> bool:
    return bool(connection.scalar(text(f"SELECT {GPU_SERVED}")))


def move_off_unserved_gpu(connection: Connection) -> None:
    """Jobs that would take any device go to the CPU workers when the last GPU worker has gone."""
    connection.execute(_LEAVE_GPU)
