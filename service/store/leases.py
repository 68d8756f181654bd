"""A job between the queue and a worker. Times are the database's, never a machine's own."""

from typing import Any, NamedTuple
from uuid import UUID

from sqlalchemy import Connection, text

MAX_LOST_ATTEMPTS = 3

# The fence. Each claim raises `attempts`, so an earlier worker's writes match no row.
HELD = "id = :id AND attempts = :attempt AND status = 'running'"

_EXPIRY = "clock_timestamp() + :seconds * interval '1 second'"
# The old `published_at` makes the scheduler publish the job at once.
_QUEUE_AGAIN = (
    "status = 'queued', lease_expires_at = NULL, progress = NULL, started_at = NULL, "
    "publishes = 0, published_at = 'epoch'"
)


class Lease(NamedTuple):
    id: UUID
    attempt: int


class Claim(NamedTuple):
    lease: Lease
    tenant: str
    request: dict[str, Any]
    format: int
    timeout_seconds: float
    version_id: UUID | None
    """None for inline rows."""


_WAITING = "status = 'queued' AND queue = (SELECT queue FROM jobs WHERE id = :id)"
_FIRST_OF_A_TENANT = "ORDER BY tenant, sequence LIMIT 1"
# `waiting` hops through the index from tenant to tenant, so a long backlog costs nothing.
_CLAIM = text(f"""
    WITH RECURSIVE waiting AS (
        (SELECT queue, tenant, sequence FROM jobs WHERE {_WAITING} {_FIRST_OF_A_TENANT})
        UNION ALL
        SELECT next.* FROM waiting, LATERAL (
            SELECT queue, tenant, sequence FROM jobs
            WHERE {_WAITING} AND tenant > waiting.tenant {_FIRST_OF_A_TENANT}) AS next
    ), chosen AS MATERIALIZED (
        SELECT oldest.id FROM (
            SELECT queue, tenant FROM waiting LEFT JOIN queue_turns USING (queue, tenant)
            ORDER BY served_at NULLS FIRST, sequence
        ) AS turn, LATERAL (
            SELECT id FROM jobs
            WHERE status = 'queued' AND queue = turn.queue AND tenant = turn.tenant
            ORDER BY sequence LIMIT 1 FOR NO KEY UPDATE SKIP LOCKED
        ) AS oldest LIMIT 1
    ), claimed AS (
        UPDATE jobs
        SET status = 'running', attempts = attempts + 1, started_at = clock_timestamp(),
            lease_expires_at = {_EXPIRY}
        WHERE id = (SELECT id FROM chosen)
        RETURNING id, attempts, tenant, request, format, timeout_seconds, needs_version, queue
    ), turn_taken AS (
        INSERT INTO queue_turns SELECT queue, tenant, clock_timestamp() FROM claimed
        ON CONFLICT (queue, tenant) DO UPDATE SET served_at = excluded.served_at
    )
    SELECT id, attempts, tenant, request, format, timeout_seconds, needs_version FROM claimed
""")
_RENEW = text(
    f"UPDATE jobs SET lease_expires_at = {_EXPIRY}, progress = CAST(:progress AS json) WHERE {HELD}"
)
_HAND_BACK = text(f"UPDATE jobs SET {_QUEUE_AGAIN} WHERE {HELD}")
_REQUEUE_EXPIRED = text(f"""
    UPDATE jobs SET {_QUEUE_AGAIN}, lost_attempts = lost_attempts + 1
    WHERE finished_at IS NULL AND status = 'running' AND lease_expires_at < now()
        AND lost_attempts + 1 < {MAX_LOST_ATTEMPTS}
    RETURNING id
""")
_EXPIRE_ALL = text(
    "UPDATE jobs SET lease_expires_at = now() WHERE finished_at IS NULL AND status = 'running'"
)


def claim(connection: Connection, job_id: UUID, seconds: float) -> Claim | None:
    """Take the next job in the queue of the job that a message names; None if it is empty.

    That is the oldest job of the tenant whose last turn in the queue lies furthest back.
    """
    row = connection.execute(_CLAIM, {"id": job_id, "seconds": seconds}).first()
    return Claim(Lease(*row[:2]), *row[2:]) if row else None


def renew(connection: Connection, lease: Lease, seconds: float, progress: str) -> bool:
    """`progress` is JSON."""
    values = {**lease._asdict(), "seconds": seconds, "progress": progress}
    return connection.execute(_RENEW, values).rowcount > 0


def hand_back(connection: Connection, lease: Lease) -> bool:
    """For a worker that is shutting down. The job is not to blame, so no attempt is lost."""
    return connection.execute(_HAND_BACK, lease._asdict()).rowcount > 0


def requeue_expired(connection: Connection) -> list[UUID]:
    return list(connection.scalars(_REQUEUE_EXPIRED))


def expire_all(connection: Connection) -> None:
    """For a caller that knows that no worker is alive."""
    connection.execute(_EXPIRE_ALL)
