"""Every way in which a job reaches its final state.

All share one statement, so that the state, the result, the webhook, the metrics and the
notification are written together or not at all, and no lock waits on a client.
"""

import json
from collections.abc import Sequence
from typing import Any
from uuid import UUID

from sqlalchemy import Connection, TextClause, text

from service.schemas.problems import NoWorker, ProblemError, TimedOut, WorkerLost
from service.schemas.results.common import Estimate, Headline
from service.store.documents import OUTPUT_TAG
from service.store.leases import HELD, MAX_LOST_ATTEMPTS, Lease
from service.store.queues import GPU_SERVED
from service.store.tables import PART_BYTES

ENDED_CHANNEL = "elsewise_job_ended"
DURATION_BUCKETS = (0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0, 1000.0, 3600.0)


def _end_where(condition: str) -> TextClause:
    return text(f"""
        WITH ended AS (
            UPDATE jobs
            SET status = :status, summary = CAST(:summary AS json), error = CAST(:error AS json),
                warnings = CAST(:warnings AS json), headline = CAST(:headline AS json),
                finished_at = clock_timestamp(), lease_expires_at = NULL, progress = NULL,
                needs_version = NULL, needs_job = NULL,
                compute_seconds = coalesce(
                    CAST(:seconds AS float8), extract(epoch FROM clock_timestamp() - started_at))
            WHERE finished_at IS NULL AND {condition}
            RETURNING id, method, status, error, compute_seconds, webhook_url
        ), outputs AS (
            INSERT INTO job_documents (job_id, name, start, tag, content)
            SELECT id, name, start, '{OUTPUT_TAG}', substr(packed, start + 1, {PART_BYTES})
            FROM ended, (
                VALUES ('result', CAST(:result AS bytea)),
                    ('parameters', CAST(:parameters AS bytea))
            ) AS output (name, packed),
                generate_series(0, length(packed) - 1, {PART_BYTES}) AS start
        ), outbox AS (
            INSERT INTO deliveries (job_id) SELECT id FROM ended WHERE webhook_url IS NOT NULL
        ), totals AS (
            INSERT INTO job_totals (method, status, problem, at_most_seconds, jobs, seconds)
            SELECT method, status, coalesce(error ->> 'type', ''),
                (SELECT coalesce(min(bound), 'Infinity')
                 FROM unnest(CAST(ARRAY{list(DURATION_BUCKETS)} AS float8[])) AS bound
                 WHERE bound >= compute_seconds),
                count(*), coalesce(sum(compute_seconds), 0)
            FROM ended GROUP BY 1, 2, 3, 4 ORDER BY 1, 2, 3, 4
            ON CONFLICT ON CONSTRAINT job_totals_pkey DO UPDATE
            SET jobs = job_totals.jobs + excluded.jobs,
                seconds = job_totals.seconds + excluded.seconds
        )
        SELECT id, pg_notify('{ENDED_CHANNEL}', CAST(id AS text)) FROM ended
    """)


_END_HELD = _end_where(HELD)
_END_OWN = _end_where("id = :id AND tenant = :tenant")
_END_EXHAUSTED = _end_where(
    f"status = 'running' AND lease_expires_at < now() AND lost_attempts + 1 >= {MAX_LOST_ATTEMPTS}"
)
_END_OVERDUE = _end_where(
    "status = 'running' AND started_at + (timeout_seconds + 1) * interval '1 second' < now() "
    "AND lease_expires_at > now()"
)
_END_UNSERVED = _end_where(
    f"status = 'queued' AND queue = 'gpu' AND NOT {GPU_SERVED} "
    "AND request -> 'estimator' ->> 'device' = 'gpu'"
)


def _end(connection: Connection, statement: TextClause, **values: Any) -> list[UUID]:
    unset = ("summary", "headline", "warnings", "error", "seconds", "result", "parameters")
    return list(connection.scalars(statement, dict.fromkeys(unset) | values))


def _failure(error: ProblemError) -> dict[str, str]:
    # A detail may quote a user's NUL, which Postgres cannot read back out of JSON.
    document = error.problem().model_dump_json().replace("\\u0000", "\\ufffd")
    return {"status": "failed", "error": document}


def succeed(
    connection: Connection,
    lease: Lease,
    summary: Estimate,
    result: bytes,
    parameters: bytes,
    seconds: float,
    warnings: Sequence[str] = (),
    headline: Headline | None = None,
) -> bool:
    """The outputs are packed. False, and nothing written, if the job is no longer this worker's."""
    ended = _end(
        connection,
        _END_HELD,
        **lease._asdict(),
        status="succeeded",
        summary=summary.model_dump_json(),
        headline=headline and headline.model_dump_json(),
        warnings=json.dumps(list(dict.fromkeys(warnings))),
        result=result,
        parameters=parameters,
        seconds=seconds,
    )
    return bool(ended)


def fail(connection: Connection, lease: Lease, error: ProblemError) -> bool:
    return bool(_end(connection, _END_HELD, **lease._asdict(), **_failure(error)))


def cancel(connection: Connection, tenant: str, job_id: UUID) -> None:
    """A running job's worker finds its lease gone at its next heartbeat, and stops."""
    _end(connection, _END_OWN, id=job_id, tenant=tenant, status="canceled")


def refuse(connection: Connection, tenant: str, job_id: UUID, error: ProblemError) -> None:
    """Fail a scheduled run that cannot start."""
    _end(connection, _END_OWN, id=job_id, tenant=tenant, **_failure(error))


def fail_exhausted(connection: Connection) -> list[UUID]:
    error = WorkerLost(
        f"The worker died or fell silent in {MAX_LOST_ATTEMPTS} attempts. The job may need more "
        "memory than the machine has: try a smaller panel, and see the worker's log."
    )
    return _end(connection, _END_EXHAUSTED, **_failure(error))


def fail_overdue(connection: Connection) -> list[UUID]:
    """A worker enforces the timeout itself; this catches one that is frozen."""
    error = TimedOut("The job ran past its timeout_seconds. Raise that, or ask for less.")
    return _end(connection, _END_OVERDUE, **_failure(error))


def fail_unserved(connection: Connection) -> list[UUID]:
    error = NoWorker(
        "The last GPU worker has gone. Start `elsewise worker --device gpu`, or use device cpu."
    )
    return _end(connection, _END_UNSERVED, **_failure(error))
