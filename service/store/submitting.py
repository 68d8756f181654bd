"""A job's first change of state: into the queue."""

import hashlib
import json
from dataclasses import dataclass, field
from uuid import UUID, uuid4

from sqlalchemy import Connection, Engine, bindparam, func, select
from sqlalchemy.dialects.postgresql import insert
from sqlalchemy.exc import IntegrityError

from service.methods.base import Queue
from service.methods.former_defaults import DOCUMENT_FORMAT
from service.methods.jobs import AcceptedRequest, Job
from service.schemas.problems import Conflict, InvalidInput, ProblemError, TooManyJobs
from service.settings import Settings
from service.store import ending
from service.store.database import transaction
from service.store.jobs import job_from
from service.store.queues import Message
from service.store.tables import job_inputs, jobs
from service.tables.table import TABLE_FORMAT

# More submissions than this are never under way at once: each holds a connection.
_LOCK_MARGIN = 1000

_COUNT_UNFINISHED = select(func.count()).where(
    jobs.c.tenant == bindparam("tenant"), jobs.c.finished_at.is_(None)
)
_INSERT = (
    insert(jobs)
    .on_conflict_do_nothing(
        index_elements=["tenant", "idempotency_key"],
        index_where=jobs.c.idempotency_key.is_not(None),
    )
    .returning(jobs)
)


@dataclass(frozen=True)
class NewJob:
    tenant: str
    request: AcceptedRequest
    queue: Queue = "long"
    needs_version: UUID | None = None
    needs_job: UUID | None = None
    inline_table: bytes | None = None
    idempotency_key: str | None = None
    fingerprint: bytes | None = None
    schedule_id: UUID | None = None
    schedule: str | None = None
    id: UUID = field(default_factory=uuid4)

    def message(self) -> Message:
        return Message(self.id, self.queue)


def fingerprint(*documents: object) -> bytes:
    """The same for JSON that differs only in spacing and in the order of its keys."""
    return hashlib.sha256(json.dumps(documents, sort_keys=True).encode()).digest()


def check_room(connection: Connection, tenant: str, settings: Settings) -> None:
    """Call in the transaction that inserts. Near the limit, submissions take turns."""
    limit = settings.max_unfinished_jobs
    if (
        connection.execute(_COUNT_UNFINISHED, {"tenant": tenant}).scalar_one() + _LOCK_MARGIN
        < limit
    ):
        return
    connection.execute(select(func.pg_advisory_xact_lock(1, func.hashtext(tenant))))
    if connection.execute(_COUNT_UNFINISHED, {"tenant": tenant}).scalar_one() >= limit:
        raise TooManyJobs(
            f"You have reached {settings.limit('max_unfinished_jobs')}. "
            "Wait for some jobs to end, or cancel some."
        )


def insert_job(connection: Connection, new: NewJob) -> Job | None:
    """None if the idempotency key is taken."""
    request = new.request
    values = {
        **vars(new),
        "format": DOCUMENT_FORMAT,
        "request": request.model_dump(mode="json"),
        "method": request.estimator.method,
        "dataset": request.data.dataset,
        "labels": request.labels,
        "timeout_seconds": request.timeout_seconds,
        "webhook_url": request.webhook.url if request.webhook else None,
    }
    content = values.pop("inline_table")
    try:
        row = connection.execute(_INSERT, values).first()
    except IntegrityError:
        raise InvalidInput(
            "A dataset, job or schedule that the request names has just been deleted."
        ) from None
    if row is None:
        return None
    if content is not None:
        inline = {"job_id": row.id, "format": TABLE_FORMAT, "content": content}
        connection.execute(insert(job_inputs), inline)
    return job_from(row)


def find_repeat(
    engine: Engine, tenant: str, key: str, fingerprint: bytes | None, schedule: str | None = None
) -> Job | None:
    """The job that this idempotency key made before, from the same body or the same schedule."""
    with engine.connect() as connection:
        row = connection.execute(select(jobs).filter_by(tenant=tenant, idempotency_key=key)).first()
    if row is None:
        return None
    if row.schedule != schedule or (schedule is None and row.fingerprint != fingerprint):
        raise InvalidInput(
            f"This Idempotency-Key made job {row.id} from another body or schedule. "
            "Send that request again, or use a new key.",
            "/header/Idempotency-Key",
        )
    return job_from(row)


def submit(
    engine: Engine, new: NewJob, settings: Settings, failure: ProblemError | None = None
) -> Job:
    """Store the job, or return the one that another request made at once with the same key.

    With a `failure`, the job is a schedule's run that cannot start, and is stored as failed.
    """
    refusal: ProblemError = Conflict("The job with this Idempotency-Key was just deleted. Retry.")
    try:
        with transaction(engine) as connection:
            check_room(connection, new.tenant, settings)
            if job := insert_job(connection, new):
                if failure:
                    ending.refuse(connection, new.tenant, new.id, failure)
                return job
    except TooManyJobs as full:
        refusal = full  # The twin request may have taken the last place.
    key = new.idempotency_key
    if key and (repeat := find_repeat(engine, new.tenant, key, new.fingerprint, new.schedule)):
        return repeat
    raise refusal
