"""A result for people: as CSV, as a page and as charts."""

from typing import Annotated, Any

from fastapi import APIRouter, Path, Request, Response
from fastapi.responses import HTMLResponse
from starlette.concurrency import run_in_threadpool

from service.api.auth import Tenant
from service.api.backend import Backend, BackendDep
from service.api.orders import Kind, Order
from service.api.parameters import JobId, NameInPath
from service.api.problems import documented
from service.api.sending import NOT_MODIFIED, send_document
from service.reports.policy import POLICY
from service.schemas.base import TEXT_PATTERN
from service.schemas.problems import NotFound, NotReady
from service.schemas.reports import ChartFormat, ChartList
from service.store import schedules

router = APIRouter(tags=["reports"], responses=documented(NotFound, NotReady) | NOT_MODIFIED)

IMAGE_TYPES = {"svg": "image/svg+xml", "png": "image/png"}
_BINARY = {"schema": {"type": "string", "format": "binary"}}
_IMAGE: dict[int | str, dict[str, Any]] = {
    200: {"description": "The chart", "content": dict.fromkeys(IMAGE_TYPES.values(), _BINARY)}
}
_INERT = {"Content-Security-Policy": POLICY}

ChartName = Annotated[
    str, Path(description="A `name` from the job's list of charts.", pattern=TEXT_PATTERN)
]


class CsvResponse(Response):
    media_type = "text/csv"


async def send_made(
    request: Request,
    backend: Backend,
    order: Order,
    media_type: str,
    headers: dict[str, str] | None = None,
) -> Response:
    document = await backend.drawing_pool.fetch(order)
    return send_document(request, backend.engine, document, media_type, headers)


async def _schedule_order(
    backend: Backend, tenant: str, name: str, kind: Kind, form: ChartFormat = "svg"
) -> Order:
    job_id, state = await run_in_threadpool(schedules.history_mark, backend.engine, tenant, name)
    return Order(tenant, job_id, kind, name, form, state)


@router.get("/jobs/{id}/result.csv", response_class=CsvResponse, response_description="The table")
async def get_result_csv(
    tenant: Tenant, job_id: JobId, request: Request, backend: BackendDep
) -> Response:
    """A row for each treated unit and period; for blips, for each sequence and unit.

    Text that a spreadsheet would run as a formula has an apostrophe in front.
    """
    headers = {"Content-Disposition": f'attachment; filename="elsewise-{job_id}.csv"'}
    return await send_made(request, backend, Order(tenant, job_id, "csv"), "text/csv", headers)


@router.get("/jobs/{id}/report", response_class=HTMLResponse, response_description="The page")
async def get_report(
    tenant: Tenant, job_id: JobId, request: Request, backend: BackendDep
) -> Response:
    """The finding, its warnings and every chart, as one page that needs no other file."""
    return await send_made(request, backend, Order(tenant, job_id, "report"), "text/html", _INERT)


@router.get("/jobs/{id}/charts", response_model=ChartList)
async def list_charts(
    tenant: Tenant, job_id: JobId, request: Request, backend: BackendDep
) -> Response:
    """The charts that this result has."""
    return await send_made(request, backend, Order(tenant, job_id, "charts"), "application/json")


@router.get("/jobs/{id}/charts/{chart}.{format}", response_class=Response, responses=_IMAGE)
async def get_chart(
    tenant: Tenant,
    job_id: JobId,
    chart: ChartName,
    format: ChartFormat,
    request: Request,
    backend: BackendDep,
) -> Response:
    """The main chart is `overview`; for blips it is `sequences`, and for a plan `power`."""
    order = Order(tenant, job_id, "chart", chart, format)
    return await send_made(request, backend, order, IMAGE_TYPES[format], _INERT)


@router.get(
    "/schedules/{name}/report", response_class=HTMLResponse, response_description="The page"
)
async def get_schedule_report(
    tenant: Tenant, name: NameInPath, request: Request, backend: BackendDep
) -> Response:
    """The latest finding, and the estimate over the runs."""
    order = await _schedule_order(backend, tenant, name, "schedule_report")
    return await send_made(request, backend, order, "text/html", _INERT)


@router.get("/schedules/{name}/chart.{format}", response_class=Response, responses=_IMAGE)
async def get_schedule_chart(
    tenant: Tenant, name: NameInPath, format: ChartFormat, request: Request, backend: BackendDep
) -> Response:
    """The estimate over the runs."""
    order = await _schedule_order(backend, tenant, name, "schedule_chart", format)
    return await send_made(request, backend, order, IMAGE_TYPES[format], _INERT)
