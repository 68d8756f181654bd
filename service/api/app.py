"""Assembles the FastAPI application."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager

from fastapi import APIRouter, FastAPI
from fastapi.middleware.cors import CORSMiddleware

from service.api import problems
from service.api.backend import Backend
from service.api.budget import MemoryBudget
from service.api.documenting import DocumentedApp
from service.api.drawing_pool import DrawingPool
from service.api.middleware import RequestEnvelope
from service.api.routes import (
    console,
    datasets,
    docs,
    downloads,
    estimators,
    health,
    jobs,
    reports,
    schedules,
    webhooks,
)
from service.api.waiting import EndListener
from service.schemas.problems import Forbidden, InvalidInput, Unauthorized, Unavailable
from service.schemas.results.common import VERSION
from service.settings import get_settings
from service.store.broker import Publisher
from service.store.inputs import open_tables
from service.store.readiness import open_for_role

DESCRIPTION = """What would have happened otherwise? Upload a panel, submit a job, fetch its result.

Errors are RFC 9457 problems whose `type` is stable."""
# A job mostly follows its upload at once, or another job on the same data.
KEPT_TABLE_SECONDS = 10
_CORS_HEADERS = [
    *("Authorization", "Idempotency-Key", "If-Match"),
    *("If-None-Match", "Prefer", "X-Request-Id"),
]
_EXPOSED_HEADERS = [
    *("Content-Disposition", "ETag", "Location"),
    *("Preference-Applied", "Retry-After", "X-Request-Id"),
]


@asynccontextmanager
async def _lifespan(app: FastAPI) -> AsyncIterator[dict[str, Backend]]:
    settings = get_settings()
    engine = open_for_role(settings, "api", settings.database_pool_size)
    backend = Backend(
        settings,
        engine,
        Publisher(settings),
        EndListener(engine),
        MemoryBudget(settings),
        DrawingPool(engine),
    )
    open_tables.kept_seconds = KEPT_TABLE_SECONDS
    app.state.backend = backend
    listening = asyncio.create_task(backend.listener.listen())
    yield {"backend": backend}
    listening.cancel()
    backend.drawing_pool.close()
    backend.publisher.close()
    engine.dispose()


def create_app() -> FastAPI:
    app = DocumentedApp(
        title="Elsewise",
        version=VERSION,
        description=DESCRIPTION,
        lifespan=_lifespan,
        generate_unique_id_function=lambda route: route.name,
        separate_input_output_schemas=False,
        docs_url=None,
        redoc_url=None,
        responses=problems.documented(Forbidden),
    )
    v1 = APIRouter(
        prefix="/v1", responses=problems.documented(Unauthorized, InvalidInput, Unavailable)
    )
    for resource in (datasets, downloads, jobs, reports, schedules, webhooks, estimators):
        v1.include_router(resource.router)
    app.include_router(v1)
    app.include_router(health.router)
    app.include_router(docs.router)
    app.include_router(console.router)
    problems.add_handlers(app)
    app.add_middleware(RequestEnvelope)
    if origins := get_settings().cors_origins:
        # Outermost, so that a page can read problems too.
        app.add_middleware(
            CORSMiddleware,
            allow_origins=origins,
            allow_methods=["GET", "PUT", "POST", "DELETE"],
            allow_headers=_CORS_HEADERS,
            expose_headers=_EXPOSED_HEADERS,
        )
    return app
