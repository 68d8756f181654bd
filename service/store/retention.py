"""Deletes what has outlived ELSEWISE_RETENTION_DAYS and is needed by nothing."""

import logging

from sqlalchemy import Engine, text

from service.store import segments
from service.store.database import transaction

# A row of nines means for ever, and must not overflow.
_CUTOFF = "now() - least(:days, 1e6) * interval '1 day'"
# The jobs that schedules build on. SyncTwin also reads the jobs before those, and their data.
_REUSED = """(
    WITH RECURSIVE reused(id) AS (
        SELECT needs_job FROM schedules WHERE needs_job IS NOT NULL
        UNION SELECT CAST(request -> 'estimator' ->> 'from_job' AS uuid)
        FROM jobs JOIN reused USING (id))
    SELECT id FROM reused WHERE id IS NOT NULL)
"""
# A schedule's last run stays, or unchanged data would be analysed again. So does its last result.
_DELETE_JOBS = text(f"""
    DELETE FROM jobs WHERE id IN (
        SELECT id FROM jobs AS old
        WHERE finished_at < {_CUTOFF}
            AND NOT EXISTS (SELECT FROM jobs WHERE needs_job = old.id)
            AND id NOT IN {_REUSED}
            AND NOT EXISTS (SELECT FROM deliveries WHERE job_id = old.id AND status = 'pending')
            AND (schedule_id IS NULL OR EXISTS (
                SELECT FROM jobs WHERE schedule_id = old.schedule_id AND sequence > old.sequence
                    AND (status = 'succeeded' OR old.status <> 'succeeded')))
        LIMIT 1000 FOR UPDATE SKIP LOCKED)
    RETURNING id, tenant
""")
# A version's time runs from when it was superseded, so that a wrong upload can be undone.
_EXPIRED_VERSIONS = f"""
    SELECT id, tenant, name FROM dataset_versions AS old
    WHERE EXISTS (SELECT FROM dataset_versions
                  WHERE tenant = old.tenant AND name = old.name AND version > old.version
                      AND created_at < {_CUTOFF})
        AND NOT EXISTS (SELECT FROM jobs WHERE needs_version = old.id)
        AND NOT EXISTS (
            SELECT FROM jobs WHERE id IN {_REUSED} AND tenant = old.tenant AND dataset = old.name
                AND request -> 'data' ->> 'version' = CAST(old.version AS text))
"""
_LOCK_DATASET = text(f"""
    SELECT tenant, name FROM datasets JOIN ({_EXPIRED_VERSIONS}) AS expired USING (tenant, name)
    LIMIT 1 FOR NO KEY UPDATE OF datasets SKIP LOCKED
""")
_DELETE_VERSIONS = text(f"""
    DELETE FROM dataset_versions WHERE id IN (
        SELECT id FROM ({_EXPIRED_VERSIONS} AND tenant = :tenant AND name = :name
                        LIMIT 100 FOR UPDATE OF old SKIP LOCKED) AS expired)
    RETURNING version
""")

log = logging.getLogger(__name__)


def delete_expired(engine: Engine, days: float) -> int:
    """Delete a batch of finished jobs and of one dataset's superseded versions, and count them."""
    with engine.connect() as connection:
        jobs = connection.execute(_DELETE_JOBS, {"days": days}).all()
    for job in jobs:
        log.info("retention deleted a job", extra={"job_id": job.id, "tenant": job.tenant})
    with transaction(engine) as connection:
        dataset = connection.execute(_LOCK_DATASET, {"days": days}).first()
        if dataset is None:
            return len(jobs)
        versions = connection.scalars(_DELETE_VERSIONS, {"days": days, **dataset._mapping}).all()
        segments.delete_unused(connection, dataset.tenant, dataset.name)
    for version in versions:
        facts = {"tenant": dataset.tenant, "dataset": dataset.name, "version": version}
        log.info("retention deleted a version", extra=facts)
    return len(jobs) + len(versions)
