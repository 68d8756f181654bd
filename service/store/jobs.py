"""Reading and deleting a tenant's jobs."""

import gzip
from dataclasses import dataclass
from typing import Any
from uuid import UUID

from sqlalchemy import ColumnElement, Engine, Row, any_, bindparam, cast, delete, or_, select
from sqlalchemy.dialects.postgresql import ARRAY, JSONB
from sqlalchemy.exc import IntegrityError

from service.methods.former_defaults import up_to_date
from service.methods.jobs import Job, JobLinks, JobPage
from service.schemas.preconditions import Precondition
from service.schemas.problems import Conflict, missing_job
from service.store.documents import Output, find_output, parts_of
from service.store.tables import jobs, schedules

_OWN_JOB = (jobs.c.tenant == bindparam("tenant")) & (jobs.c.id == bindparam("id"))
_SELECT_JOB = select(jobs).where(_OWN_JOB)


def job_fields(row: Row[Any]) -> dict[str, Any]:
    """A row of `jobs` as the fields of a Job."""
    resting = {"stage": row.status, "done": int(row.status == "succeeded"), "total": 1}
    return {
        **row._mapping,
        **(row.headline or {}),
        "request": up_to_date(row.request, row.format),
        "progress": row.progress or resting,
        "links": JobLinks.of(row.id),
    }


def job_from(row: Row[Any]) -> Job:
    return Job.model_validate(job_fields(row))


def get_job(engine: Engine, tenant: str, job_id: UUID) -> Job:
    with engine.connect() as connection:
        row = connection.execute(_SELECT_JOB, {"tenant": tenant, "id": job_id}).first()
    if row is None:
        raise missing_job(job_id)
    return job_from(row)


def get_output(engine: Engine, tenant: str, job_id: UUID, name: Output) -> bytes:
    """The JSON, byte for byte as the worker wrote it."""
    return gzip.decompress(b"".join(parts_of(engine, find_output(engine, tenant, job_id, name))))


@dataclass(frozen=True)
class JobFilter:
    status: str | None = None
    method: str | None = None
    dataset: str | None = None
    labels: tuple[str, ...] = ()
    """Each `key=value`, `key:value` or `key`."""

    def conditions(self) -> list[ColumnElement[bool]]:
        equal = {"status": self.status, "method": self.method, "dataset": self.dataset}
        conditions = [jobs.c[name] == value for name, value in equal.items() if value is not None]
        return conditions + [_has_label(label) for label in self.labels]


def _has_label(label: str) -> ColumnElement[bool]:
    """No key holds `=`, but any colon may be part of a key, part of a value, or between them."""
    key, equals, value = label.partition("=")
    if equals:
        return jobs.c.labels.contains({key: value})
    pairs = [{label[:at]: label[at + 1 :]} for at, sign in enumerate(label) if sign == ":"]
    is_pair = jobs.c.labels.contains(any_(cast(pairs, ARRAY(JSONB))))
    return or_(jobs.c.labels.has_key(label), is_pair)


def read_page(
    engine: Engine, query: Any, limit: int, cursor: int | None
) -> tuple[list[Row[Any]], str | None]:
    """Page a query on `jobs`, newest first. The cursor is a position in an index, so a page costs
    the same however deep it lies, and new jobs shift nothing."""
    if cursor is not None:
        query = query.where(jobs.c.sequence < cursor)
    with engine.connect() as connection:
        rows = list(connection.execute(query.order_by(jobs.c.sequence.desc()).limit(limit + 1)))
    return rows[:limit], str(rows[limit - 1].sequence) if len(rows) > limit else None


def list_jobs(
    engine: Engine, tenant: str, wanted: JobFilter, limit: int, cursor: int | None
) -> JobPage:
    query = select(jobs).where(jobs.c.tenant == tenant, *wanted.conditions())
    rows, next_cursor = read_page(engine, query, limit, cursor)
    return JobPage(items=[job_from(row) for row in rows], next_cursor=next_cursor)


def delete_job(engine: Engine, tenant: str, job_id: UUID, precondition: Precondition) -> None:
    job = get_job(engine, tenant, job_id)
    precondition.check("the job", [])
    if not job.finished:
        raise Conflict(f"The job is {job.status}. Cancel it first: POST {job.links.cancel}.")
    with engine.connect() as connection:
        try:
            connection.execute(delete(jobs).filter_by(id=job_id))
        except IntegrityError:
            schedule = connection.scalar(select(schedules.c.name).filter_by(needs_job=job_id))
            user = f"The schedule {schedule!r}" if schedule else "An unfinished job"
            raise Conflict(
                f"{user} needs this job's parameters through from_job. Remove that first."
            ) from None
