"""Probes and metrics."""

from typing import Literal

from fastapi import APIRouter, Response
from prometheus_client import generate_latest

from service.api.auth import Tenant
from service.api.backend import BackendDep
from service.api.metrics import StoreCollector
from service.api.problems import documented
from service.schemas.base import ResponseModel
from service.schemas.problems import Unauthorized, Unavailable
from service.store.migrating import UNMIGRATED, needs_migration

router = APIRouter(tags=["operations"])


class Health(ResponseModel):
    status: Literal["ok"] = "ok"


class MetricsResponse(Response):
    media_type = "text/plain"


# Uptime monitors and load balancers often probe with HEAD.
@router.head("/healthz", include_in_schema=False)
@router.get("/healthz")
async def check_health() -> Health:
    """The process is alive."""
    return Health()


@router.head("/readyz", include_in_schema=False)
@router.get("/readyz", responses=documented(Unavailable))
def check_readiness(backend: BackendDep) -> Health:
    """A job can be accepted. That takes only Postgres: jobs wait out a broker's absence."""
    if needs_migration(backend.engine):
        raise Unavailable(UNMIGRATED)
    return Health()


@router.get(
    "/metrics", response_class=MetricsResponse, responses=documented(Unauthorized, Unavailable)
)
def get_metrics(_: Tenant, backend: BackendDep) -> Response:
    """Prometheus metrics of the whole deployment. They name no tenant."""
    return MetricsResponse(generate_latest(StoreCollector(backend.engine)))
