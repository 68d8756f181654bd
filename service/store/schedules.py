"""Schedules and the history of their runs."""

from collections.abc import Sequence
from datetime import datetime
from typing import Any, NamedTuple
from uuid import UUID, uuid4

from sqlalchemy import Connection, Engine, Row, case, delete, func, select, text, true, update
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.exc import IntegrityError

from service.methods.former_defaults import DOCUMENT_FORMAT, up_to_date
from service.methods.jobs import AcceptedRequest
from service.methods.schedules import (
    Schedule,
    ScheduleRequest,
    ScheduleRun,
    ScheduleRunPage,
    SkippedRun,
    SkipReason,
    Timing,
)
from service.schemas.preconditions import UNCONDITIONAL, Precondition
from service.schemas.problems import InvalidInput, LimitExceeded, NotFound, NotReady
from service.settings import Settings
from service.store.database import transaction
from service.store.jobs import job_fields, job_from, read_page
from service.store.submitting import fingerprint
from service.store.tables import datasets, jobs, schedules

# Refusals that can pass with no change to the data or the request: no GPU worker, an unlisted host.
_OPERATORS_TO_MEND = frozenset({"/estimator/device", "/webhook/url"})


class StoredSchedule(NamedTuple):
    id: UUID
    tenant: str
    seen_version: int | None
    schedule: Schedule

    @property
    def timing(self) -> Timing:
        return Timing.model_construct(cron=self.schedule.cron, timezone=self.schedule.timezone)


def _stored(row: Row[Any]) -> StoredSchedule:
    schedule = Schedule.model_validate({**row._mapping, "job": up_to_date(row.job, row.format)})
    return StoredSchedule(row.id, row.tenant, row.seen_version, schedule)


def _missing(name: str) -> NotFound:
    return NotFound(f"There is no schedule {name!r}. See GET /v1/schedules.")


def etag(updated_at: datetime) -> str:
    """Changes with each save. A run does not change it, and so fails no guarded write."""
    return f'"{updated_at.timestamp()}"'


def _lock(connection: Connection, tenant: str, name: str) -> list[str] | None:
    """Lock the schedule and return its ETags, or None if there is none."""
    query = select(schedules.c.updated_at).filter_by(tenant=tenant, name=name)
    updated_at = connection.scalar(query.with_for_update(key_share=True))
    return [etag(updated_at)] if updated_at else None


def save_schedule(
    engine: Engine,
    tenant: str,
    name: str,
    request: ScheduleRequest,
    job: AcceptedRequest,
    now: datetime,
    settings: Settings,
    precondition: Precondition = UNCONDITIONAL,
) -> tuple[Schedule, bool]:
    """Return the schedule, and whether it is new."""
    new_id = uuid4()
    newest = select(datasets.c.latest_version).filter_by(tenant=tenant, name=job.data.dataset)
    watching = request.on_new_data and not request.paused
    values: dict[str, Any] = {
        "cron": request.cron,
        "timezone": request.timezone,
        "format": DOCUMENT_FORMAT,
        "job": job.model_dump(mode="json"),
        "dataset": job.data.dataset,
        "needs_job": job.estimator.from_job,
        "skip_unchanged": request.skip_unchanged,
        "paused": request.paused,
        "on_new_data": request.on_new_data,
        "seen_version": newest.scalar_subquery() if watching else None,
        "next_run_at": None if request.paused else request.next_after(now),
        "updated_at": func.clock_timestamp(),
    }
    statement = insert(schedules).values(id=new_id, tenant=tenant, name=name, **values)
    if not request.paused:
        # Saving the same timing again must not swallow a run that is already due.
        same = (schedules.c.cron == request.cron) & (schedules.c.timezone == request.timezone)
        values["next_run_at"] = func.coalesce(
            case((same, schedules.c.next_run_at)), statement.excluded.next_run_at
        )
    if watching:
        seen = case((schedules.c.dataset == job.data.dataset, schedules.c.seen_version))
        values["seen_version"] = func.coalesce(seen, statement.excluded.seen_version)
    statement = statement.on_conflict_do_update(index_elements=["tenant", "name"], set_=values)
    with transaction(engine) as connection:
        connection.execute(select(func.pg_advisory_xact_lock(2, func.hashtext(tenant))))
        precondition.check(f"the schedule {name!r}", _lock(connection, tenant, name))
        try:
            row = connection.execute(statement.returning(schedules)).one()
        except IntegrityError:
            raise InvalidInput("The job's dataset or from_job was just deleted.", "/job") from None
        count = select(func.count()).where(schedules.c.tenant == tenant)
        if row.id == new_id and connection.execute(count).scalar_one() > settings.max_schedules:
            raise LimitExceeded(
                f"You have reached {settings.limit('max_schedules')}. Delete some schedules."
            )
    return _stored(row).schedule, row.id == new_id


def get_schedule(engine: Engine, tenant: str, name: str) -> StoredSchedule:
    with engine.connect() as connection:
        row = connection.execute(select(schedules).filter_by(tenant=tenant, name=name)).first()
    if row is None:
        raise _missing(name)
    return _stored(row)


def list_schedules(engine: Engine, tenant: str) -> list[Schedule]:
    query = select(schedules).filter_by(tenant=tenant).order_by(schedules.c.name)
    with engine.connect() as connection:
        return [_stored(row).schedule for row in connection.execute(query)]


def delete_schedule(engine: Engine, tenant: str, name: str, precondition: Precondition) -> None:
    with transaction(engine) as connection:
        if (etags := _lock(connection, tenant, name)) is None:
            raise _missing(name)
        precondition.check(f"the schedule {name!r}", etags)
        connection.execute(delete(schedules).filter_by(tenant=tenant, name=name))


_DUE = text("""
    SELECT DISTINCT ON (tenant) * FROM (
        SELECT *, next_run_at AS due_at, 0 AS newest FROM schedules WHERE next_run_at <= :now
        UNION ALL
        SELECT schedules.*, coalesce(
            (SELECT created_at FROM jobs WHERE schedule_id = schedules.id
             ORDER BY sequence DESC LIMIT 1), created_at), latest_version
        FROM schedules
        JOIN datasets ON datasets.tenant = schedules.tenant AND datasets.name = dataset
        WHERE seen_version < latest_version AND NOT EXISTS (
            SELECT FROM jobs WHERE schedule_id = schedules.id AND finished_at IS NULL)
    ) AS due
    WHERE id <> ALL (CAST(:passed_over AS uuid[])) ORDER BY tenant, due_at
""")


def due_schedules(
    engine: Engine, now: datetime, passed_over: Sequence[UUID] = ()
) -> list[tuple[StoredSchedule, int]]:
    """Each tenant's longest-waiting schedule, with the version that made it due, or else 0.

    New data makes a schedule due only between runs, so all that comes during a run makes one more.
    """
    with engine.connect() as connection:
        rows = connection.execute(_DUE, {"now": now, "passed_over": list(passed_over)})
        return [(_stored(row), row.newest) for row in rows]


def advance(connection: Connection, due: StoredSchedule, now: datetime) -> bool:
    """Take a due run. False if another scheduler took it, or the schedule has changed.

    The next time follows `now`, not the due time, so downtime costs one catch-up run.
    """
    due_at = due.schedule.next_run_at
    statement = (
        update(schedules)
        .filter_by(
            id=due.id,
            next_run_at=due_at,
            seen_version=due.seen_version,
            updated_at=due.schedule.updated_at,
        )
        .values(next_run_at=due.timing.next_after(now) if due_at and due_at <= now else due_at)
    )
    return connection.execute(statement).rowcount > 0


def mark_seen(connection: Connection, stored: StoredSchedule, version: int) -> None:
    """The dataset's versions up to this one need no further run."""
    statement = update(schedules).filter_by(id=stored.id, dataset=stored.schedule.job.data.dataset)
    connection.execute(
        statement.where(schedules.c.seen_version < version).values(seen_version=version)
    )


def run_fingerprint(data_digest: bytes, request: dict[str, Any]) -> bytes:
    """Of a run's data, and of its request exactly as that is stored."""
    unpinned = request | {"data": request["data"] | {"version": None}}
    return fingerprint(data_digest.hex(), unpinned)


def reason_to_skip(
    connection: Connection, due: StoredSchedule, data_digest: bytes
) -> SkipReason | None:
    runs = select(jobs).filter_by(schedule_id=due.id)
    if connection.execute(runs.where(jobs.c.finished_at.is_(None)).limit(1)).first():
        return "still_running"
    last = connection.execute(runs.order_by(jobs.c.sequence.desc()).limit(1)).first()
    if not due.schedule.skip_unchanged or last is None:
        return None
    # Requests are compared by meaning, as a release may have added fields since that run.
    same_data = last.fingerprint == run_fingerprint(data_digest, last.request)
    asked = job_from(last).request.on_version(None)
    if not same_data or asked.model_dump() != due.schedule.job.model_dump():
        return None
    return "unchanged" if last.status == "succeeded" or _would_fail_again(last.error) else None


def _would_fail_again(error: dict[str, Any] | None) -> bool:
    """Invalid data would; a lost worker or a cancellation deserves another try."""
    if error is None or error["status"] != InvalidInput.status:
        return False
    return _OPERATORS_TO_MEND.isdisjoint(each["pointer"] for each in error["errors"])


def record_skip(
    connection: Connection, due: StoredSchedule, reason: SkipReason, now: datetime
) -> None:
    skipped = SkippedRun(due_at=min(due.schedule.next_run_at or now, now), reason=reason)
    connection.execute(
        update(schedules).filter_by(id=due.id).values(last_skipped=skipped.model_dump(mode="json"))
    )


def history_mark(engine: Engine, tenant: str, name: str) -> tuple[UUID, str]:
    """The first successful run, and a text that changes whenever the schedule or a run does."""
    stored = get_schedule(engine, tenant, name)
    runs = select(
        func.count(),
        func.max(jobs.c.sequence),
        func.count(jobs.c.started_at),
        func.count(jobs.c.finished_at),
    ).where(jobs.c.schedule_id == stored.id)
    first = select(jobs.c.id).filter_by(schedule_id=stored.id, status="succeeded")
    with engine.connect() as connection:
        first_id = connection.scalar(first.order_by(jobs.c.sequence).limit(1))
        counts = connection.execute(runs).one()
    if first_id is None:
        raise NotReady(
            f"No run of the schedule has succeeded. See GET /v1/schedules/{name}/runs, "
            "or POST there to run it now."
        )
    return first_id, f"{stored.schedule.updated_at} {counts}"


def list_runs(
    engine: Engine, tenant: str, name: str, limit: int, cursor: int | None
) -> ScheduleRunPage:
    earlier = jobs.alias("earlier")
    estimate = earlier.c.summary["estimate"].as_float()
    previous = (
        select(earlier.c.id.label("previous_run"), estimate.label("previous_estimate"))
        .where(
            earlier.c.schedule_id == jobs.c.schedule_id,
            earlier.c.sequence < jobs.c.sequence,
            estimate.is_not(None),
        )
        .order_by(earlier.c.sequence.desc())
        .limit(1)
        .lateral()
    )
    query = (
        select(jobs, previous)
        .select_from(jobs.outerjoin(previous, true()))
        .where(jobs.c.schedule_id == get_schedule(engine, tenant, name).id)
    )
    rows, next_cursor = read_page(engine, query, limit, cursor)
    return ScheduleRunPage(items=[_run_from(row) for row in rows], next_cursor=next_cursor)


def _run_from(row: Row[Any]) -> ScheduleRun:
    estimate = (row.summary or {}).get("estimate")
    comparable = estimate is not None and row.previous_estimate is not None
    return ScheduleRun.model_validate(
        {
            **job_fields(row),
            "dataset_version": row.request["data"]["version"],
            "change": estimate - row.previous_estimate if comparable else None,
        }
    )
