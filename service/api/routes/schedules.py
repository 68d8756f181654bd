"""Schedules and their runs."""

from contextlib import suppress
from functools import partial
from typing import Annotated

from fastapi import APIRouter, Query, Response

from service.admission import admit, with_inherited_options, with_inherited_panel
from service.api.auth import Tenant
from service.api.backend import Backend, BackendDep
from service.api.bodies import JsonBytes, bytes_to_parse, documented_json, parse_json
from service.api.budget import Reserve
from service.api.parameters import IdempotencyKey, NameInPath, Paging, PreconditionDep, only_query
from service.api.problems import documented
from service.api.routes.jobs import EXAMPLE, answer_submission
from service.api.waiting import WaitSeconds
from service.methods.former_defaults import with_kept_defaults
from service.methods.jobs import Job
from service.methods.schedules import Schedule, ScheduleList, ScheduleRequest, ScheduleRunPage
from service.scheduler.firing import run_now
from service.schemas.preconditions import Precondition
from service.schemas.problems import (
    Busy,
    InvalidInput,
    NotFound,
    PreconditionFailed,
    Stalled,
    TooLarge,
    TooManyJobs,
)
from service.schemas.validation import validated
from service.store import schedules
from service.store.database import database_now

router = APIRouter(prefix="/schedules", tags=["schedules"])


@router.put(
    "/{name}",
    status_code=201,
    response_description="A new schedule",
    responses={200: {"model": Schedule, "description": "Replaced"}}
    | documented(PreconditionFailed, Stalled, TooLarge, Busy),
    openapi_extra=documented_json(
        ScheduleRequest, {"cron": "0 6 * * *", "timezone": "Europe/Berlin", "job": EXAMPLE}
    ),
)
async def save_schedule(
    tenant: Tenant,
    name: NameInPath,
    body: JsonBytes,
    response: Response,
    backend: BackendDep,
    precondition: PreconditionDep,
) -> Schedule:
    """Make or replace a schedule; set `paused` to pause or resume it. Its history stays."""
    work = partial(_save, backend, tenant, name, body, precondition)
    schedule, is_new = await backend.memory.run(tenant, work, bytes_to_parse(body))
    response.status_code = 201 if is_new else 200
    response.headers["ETag"] = schedules.etag(schedule.updated_at)
    return schedule


def _save(
    backend: Backend,
    tenant: str,
    name: str,
    body: bytes,
    precondition: Precondition,
    reserve: Reserve,
) -> tuple[Schedule, bool]:
    engine = backend.engine
    document = parse_json(body, backend.settings)
    if isinstance(document, dict) and "job" in document:
        with InvalidInput.inside("/job"):
            document["job"] = with_inherited_options(engine, tenant, document["job"])
            saved = None
            with suppress(NotFound):
                saved = schedules.get_schedule(engine, tenant, name).schedule.job
                document["job"] = with_kept_defaults(document["job"], saved)
            document["job"] = with_inherited_panel(engine, tenant, document["job"], saved)
    request = validated(ScheduleRequest, document)
    with InvalidInput.inside("/job"):
        job = admit(
            engine, backend.settings, tenant, request.job, reserve, is_for_later=True
        ).request
    unpinned = job.on_version(None)
    now = database_now(engine)
    return schedules.save_schedule(
        engine, tenant, name, request, unpinned, now, backend.settings, precondition
    )


@router.get("")
def list_schedules(tenant: Tenant, backend: BackendDep) -> ScheduleList:
    return ScheduleList(items=schedules.list_schedules(backend.engine, tenant))


@router.get("/{name}", responses=documented(NotFound))
def get_schedule(
    tenant: Tenant, name: NameInPath, response: Response, backend: BackendDep
) -> Schedule:
    schedule = schedules.get_schedule(backend.engine, tenant, name).schedule
    response.headers["ETag"] = schedules.etag(schedule.updated_at)
    return schedule


@router.delete(
    "/{name}",
    status_code=204,
    responses=documented(NotFound, PreconditionFailed),
    dependencies=[only_query()],
)
def delete_schedule(
    tenant: Tenant, name: NameInPath, backend: BackendDep, precondition: PreconditionDep
) -> None:
    """Its runs remain as jobs."""
    schedules.delete_schedule(backend.engine, tenant, name, precondition)


def _run_now(backend: Backend, tenant: str, name: str, key: str | None, reserve: Reserve) -> Job:
    stored = schedules.get_schedule(backend.engine, tenant, name)
    return run_now(backend.engine, backend.settings, backend.publisher, stored, key, reserve)


@router.post("/{name}/runs", status_code=202, responses=documented(NotFound, TooManyJobs))
async def run_schedule(
    tenant: Tenant,
    name: NameInPath,
    wait: WaitSeconds,
    response: Response,
    backend: BackendDep,
    idempotency_key: IdempotencyKey = None,
) -> Job:
    """Run now, even if the schedule is paused or the data is unchanged."""
    job = await backend.memory.run(
        tenant, partial(_run_now, backend, tenant, name, idempotency_key)
    )
    return await answer_submission(job, tenant, wait, response, backend)


@router.get("/{name}/runs", responses=documented(NotFound))
def list_schedule_runs(
    tenant: Tenant, name: NameInPath, paging: Annotated[Paging, Query()], backend: BackendDep
) -> ScheduleRunPage:
    """Newest first, each with its dataset version and the change from the run before."""
    return schedules.list_runs(backend.engine, tenant, name, paging.limit, paging.position)
