"""Deletes what has outlived ELSEWISE_RETENTION_DAYS and is needed by nothing."""

from sqlalchemy import Connection, text

_CUTOFF = "now() - :days * interval '1 day'"
# A schedule's last run stays, or unchanged data would be analysed again.
_DELETE_JOBS = text(f"""
    DELETE FROM jobs WHERE id IN (
        SELECT id FROM jobs AS old
        WHERE finished_at < {_CUTOFF}
            AND NOT EXISTS (SELECT FROM jobs WHERE needs_job = old.id)
            AND NOT EXISTS (SELECT FROM schedules WHERE needs_job = old.id)
            AND NOT EXISTS (SELECT FROM deliveries WHERE job_id = old.id AND status = 'pending')
            AND (schedule_id IS NULL OR EXISTS (
                SELECT FROM jobs WHERE schedule_id = old.schedule_id AND sequence > old.sequence))
        LIMIT 1000 FOR UPDATE SKIP LOCKED)
""")
_DELETE_VERSIONS = text(f"""
    DELETE FROM dataset_versions WHERE id IN (
        SELECT id FROM dataset_versions AS old JOIN datasets USING (tenant, name)
        WHERE created_at < {_CUTOFF} AND version < latest_version
            AND NOT EXISTS (SELECT FROM jobs WHERE needs_version = old.id)
        LIMIT 100 FOR UPDATE OF old SKIP LOCKED)
""")


def delete_expired(connection: Connection, days: float) -> int:
    """Delete one batch of finished jobs and superseded dataset versions, and count it."""
    return sum(
        connection.execute(statement, {"days": days}).rowcount
        for statement in (_DELETE_JOBS, _DELETE_VERSIONS)
    )
