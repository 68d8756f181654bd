"""Submitting, watching, cancelling and deleting jobs, and fetching what they produced."""

from dataclasses import replace
from functools import partial
from typing import Annotated

from fastapi import APIRouter, Query, Request, Response
from pydantic import Field
from starlette.concurrency import run_in_threadpool

from service import logs
from service.admission import admit, with_inherited_options, with_inherited_panel
from service.api.auth import Tenant
from service.api.backend import Backend, BackendDep
from service.api.bodies import JsonBytes, bytes_to_parse, documented_json, parse_json
from service.api.budget import Reserve
from service.api.orders import Order
from service.api.parameters import IdempotencyKey, JobId, Paging, PreconditionDep, only_query
from service.api.problems import documented
from service.api.sending import NOT_MODIFIED, send_document
from service.api.waiting import WaitSeconds
from service.methods.jobs import Job, JobPage, JobRequest, Status
from service.schemas.base import Name, Text
from service.schemas.problems import (
    Conflict,
    NotFound,
    NotReady,
    PreconditionFailed,
    Stalled,
    TooLarge,
    TooManyJobs,
)
from service.schemas.results.union import Parameters, Result
from service.schemas.validation import validated
from service.store import documents, ending, jobs, submitting, usage

router = APIRouter(prefix="/jobs", tags=["jobs"])

EXAMPLE = {
    "data": {"dataset": "prop99"},
    "panel": {
        "unit": "state",
        "time": "year",
        "outcome": "cigsale",
        "treated": {"California": 1989},
    },
}


def _submit(backend: Backend, tenant: str, body: bytes, key: str | None, reserve: Reserve) -> Job:
    engine, settings = backend.engine, backend.settings
    document = parse_json(body, settings)
    digest = submitting.fingerprint(document) if key else None
    if key and digest and (repeat := submitting.find_repeat(engine, tenant, key, digest)):
        return repeat
    document = with_inherited_options(engine, tenant, document)
    request = validated(JobRequest, with_inherited_panel(engine, tenant, document))
    new = admit(engine, settings, tenant, request, reserve)
    new = replace(new, idempotency_key=key, fingerprint=digest)
    usage.check_storage(engine, settings, tenant, len(new.inline_table or b""))
    job = submitting.submit(engine, new, settings)
    if job.id == new.id:
        backend.publisher.publish_soon(new.message())
    return job


async def answer_submission(
    job: Job, tenant: str, wait: float, response: Response, backend: Backend
) -> Job:
    logs.job_id.set(str(job.id))
    response.headers["Location"] = job.links.self
    return await backend.listener.wait(tenant, job.id, wait, known=job)


@router.post(
    "",
    status_code=202,
    response_description="The job, stored and certain to reach a final state",
    responses=documented(Stalled, TooLarge, TooManyJobs),
    openapi_extra=documented_json(JobRequest, EXAMPLE),
)
async def submit_job(
    tenant: Tenant,
    body: JsonBytes,
    wait: WaitSeconds,
    response: Response,
    backend: BackendDep,
    idempotency_key: IdempotencyKey = None,
) -> Job:
    """Check the request against its data, and queue it."""
    work = partial(_submit, backend, tenant, body, idempotency_key)
    job = await backend.memory.run(tenant, work, bytes_to_parse(body))
    return await answer_submission(job, tenant, wait, response, backend)


class JobQuery(Paging):
    status: Status | None = None
    method: Name | None = None
    dataset: Name | None = None
    label: list[Text] = Field([], max_length=32)
    """`key=value`, or `key` for any value. Repeat it to require several."""


@router.get("")
def list_jobs(tenant: Tenant, query: Annotated[JobQuery, Query()], backend: BackendDep) -> JobPage:
    """Newest first."""
    wanted = jobs.JobFilter(query.status, query.method, query.dataset, tuple(query.label))
    return jobs.list_jobs(backend.engine, tenant, wanted, query.limit, query.position)


@router.get("/{id}", responses=documented(NotFound))
async def get_job(tenant: Tenant, job_id: JobId, wait: WaitSeconds, backend: BackendDep) -> Job:
    return await backend.listener.wait(tenant, job_id, wait)


_OUTPUT_RESPONSES = documented(NotFound, NotReady) | NOT_MODIFIED


@router.get("/{id}/result", response_model=Result, responses=_OUTPUT_RESPONSES)
async def get_result(
    tenant: Tenant,
    job_id: JobId,
    request: Request,
    backend: BackendDep,
    placebos: Annotated[
        bool, Query(description="With false, `placebos` is empty. They are most of the bytes.")
    ] = True,
) -> Response:
    engine = backend.engine
    if placebos:
        document = await run_in_threadpool(documents.find_output, engine, tenant, job_id, "result")
    else:
        document = await backend.drawing_pool.fetch(Order(tenant, job_id, "brief"))
    return send_document(request, engine, document, "application/json")


@router.get("/{id}/parameters", response_model=Parameters, responses=_OUTPUT_RESPONSES)
def get_parameters(
    tenant: Tenant, job_id: JobId, request: Request, backend: BackendDep
) -> Response:
    """What the fit learned: all that `from_job` applies."""
    document = documents.find_output(backend.engine, tenant, job_id, "parameters")
    return send_document(request, backend.engine, document, "application/json")


@router.post("/{id}/cancel", responses=documented(NotFound))
def cancel_job(tenant: Tenant, job_id: JobId, backend: BackendDep) -> Job:
    """Stop the job. One that has already ended is returned as it is."""
    with backend.engine.connect() as connection:
        ending.cancel(connection, tenant, job_id)
    return jobs.get_job(backend.engine, tenant, job_id)


@router.delete(
    "/{id}",
    status_code=204,
    responses=documented(NotFound, Conflict, PreconditionFailed),
    dependencies=[only_query()],
)
def delete_job(
    tenant: Tenant, job_id: JobId, backend: BackendDep, precondition: PreconditionDep
) -> None:
    """Delete a finished job with its result and parameters."""
    jobs.delete_job(backend.engine, tenant, job_id, precondition)
