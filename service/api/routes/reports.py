"""A result for people: as CSV, as a page and as charts."""

from collections.abc import Callable
from typing import TYPE_CHECKING, Annotated, Any, TypeVar

from anyio import CapacityLimiter, to_thread
from fastapi import APIRouter, Path, Response
from fastapi.responses import HTMLResponse

from service.api.auth import Tenant
from service.api.backend import Backend, BackendDep
from service.api.parameters import JobId, NameInPath
from service.api.problems import documented
from service.reports.policy import POLICY
from service.reports.spreadsheet import result_csv
from service.schemas.problems import NotFound, NotReady
from service.schemas.reports import ChartFormat, ChartList
from service.schemas.results.union import RESULT
from service.store import jobs

if TYPE_CHECKING:
    from service.reports.documents import Documents

router = APIRouter(tags=["reports"], responses=documented(NotFound, NotReady))

IMAGE_TYPES = {"svg": "image/svg+xml", "png": "image/png"}
_BINARY = {"schema": {"type": "string", "format": "binary"}}
_IMAGE: dict[int | str, dict[str, Any]] = {
    200: {"description": "The chart", "content": dict.fromkeys(IMAGE_TYPES.values(), _BINARY)}
}
_INERT = {"Content-Security-Policy": POLICY}

# This work holds the interpreter, so more at once would finish no sooner and would slow every
# other route. A request that waits its turn holds no thread, connection or result.
_DRAWING, _TABULATING = CapacityLimiter(1), CapacityLimiter(1)

Made = TypeVar("Made")
ChartName = Annotated[str, Path(description="A `name` from the job's list of charts.")]


class CsvResponse(Response):
    media_type = "text/csv"


async def _drawn(backend: Backend, tenant: str, make: Callable[["Documents"], Made]) -> Made:
    def load_and_make() -> Made:
        # An API that never draws is spared the time and memory that Matplotlib takes to load.
        from service.reports.documents import Documents

        return make(Documents(backend.engine, tenant))

    return await to_thread.run_sync(load_and_make, limiter=_DRAWING)


@router.get("/jobs/{id}/result.csv", response_class=CsvResponse, response_description="The table")
async def get_result_csv(tenant: Tenant, job_id: JobId, backend: BackendDep) -> Response:
    """A row for each treated unit and period; for blips, for each sequence and unit.

    Text that a spreadsheet would run as a formula has an apostrophe in front.
    """

    def tabulate() -> bytes:
        document = jobs.get_output(backend.engine, tenant, job_id, "result")
        return result_csv(RESULT.validate_json(document))

    headers = {"Content-Disposition": f'attachment; filename="elsewise-{job_id}.csv"'}
    return CsvResponse(await to_thread.run_sync(tabulate, limiter=_TABULATING), headers=headers)


@router.get("/jobs/{id}/report", response_class=HTMLResponse, response_description="The page")
async def get_report(tenant: Tenant, job_id: JobId, backend: BackendDep) -> Response:
    """The finding, its warnings and every chart, as one page that needs no other file."""
    page = await _drawn(backend, tenant, lambda documents: documents.job_report(job_id))
    return HTMLResponse(page, headers=_INERT)


@router.get("/jobs/{id}/charts")
async def list_charts(tenant: Tenant, job_id: JobId, backend: BackendDep) -> ChartList:
    """The charts that this result has."""
    return await _drawn(backend, tenant, lambda documents: documents.job_charts(job_id))


@router.get("/jobs/{id}/charts/{chart}.{format}", response_class=Response, responses=_IMAGE)
async def get_chart(
    tenant: Tenant, job_id: JobId, chart: ChartName, format: ChartFormat, backend: BackendDep
) -> Response:
    """The main chart is `effects`, or `sequences` for blips."""
    image = await _drawn(
        backend, tenant, lambda documents: documents.job_chart(job_id, chart, format)
    )
    return Response(image, headers=_INERT, media_type=IMAGE_TYPES[format])


@router.get(
    "/schedules/{name}/report", response_class=HTMLResponse, response_description="The page"
)
async def get_schedule_report(tenant: Tenant, name: NameInPath, backend: BackendDep) -> Response:
    """The latest finding, and the estimate over the runs."""
    page = await _drawn(backend, tenant, lambda documents: documents.schedule_report(name))
    return HTMLResponse(page, headers=_INERT)


@router.get("/schedules/{name}/chart.{format}", response_class=Response, responses=_IMAGE)
async def get_schedule_chart(
    tenant: Tenant, name: NameInPath, format: ChartFormat, backend: BackendDep
) -> Response:
    """The estimate over the runs."""
    image = await _drawn(backend, tenant, lambda documents: documents.schedule_chart(name, format))
    return Response(image, headers=_INERT, media_type=IMAGE_TYPES[format])
