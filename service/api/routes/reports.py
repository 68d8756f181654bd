"""A result for people: as CSV, as a page and as charts."""

from anyio import CapacityLimiter, to_thread
from fastapi import APIRouter, Response

from service.api.auth import Tenant
from service.api.backend import BackendDep
from service.api.parameters import JobId
from service.api.problems import documented
from service.reports.spreadsheet import result_csv
from service.schemas.problems import NotFound, NotReady
from service.schemas.results.union import RESULT
from service.store import jobs

router = APIRouter(tags=["reports"], responses=documented(NotFound, NotReady))

_TABLES = CapacityLimiter(1)


class Csv(Response):
    media_type = "text/csv"


@router.get("/jobs/{id}/result.csv", response_class=Csv)
async def get_result_csv(tenant: Tenant, job_id: JobId, backend: BackendDep) -> Response:
    def table() -> bytes:
        document = jobs.get_output(backend.engine, tenant, job_id, "result")
        return result_csv(RESULT.validate_json(document))

    return Csv(await to_thread.run_sync(table, limiter=_TABLES))
