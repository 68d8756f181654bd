"""Every error leaves as application/problem+json, and says so in the OpenAPI document."""

import logging
from http import HTTPMethod, HTTPStatus
from typing import Any

from fastapi import FastAPI, Request, Response
from fastapi.exceptions import RequestValidationError
from starlette.exceptions import HTTPException
from starlette.requests import ClientDisconnect
from starlette.routing import Match

from service import logs
from service.schemas.problems import InvalidInput, Problem, ProblemError, pointer_to
from service.schemas.validation import invalid_input
from service.settings import get_settings
from service.store.outages import driver_error, outage_problem

MEDIA_TYPE = "application/problem+json"

log = logging.getLogger(__name__)


def documented(*errors: type[ProblemError]) -> dict[int | str, dict[str, Any]]:
    """A route's `responses`."""
    content = {MEDIA_TYPE: {"schema": {"$ref": "#/components/schemas/Problem"}}}
    return {error.status: {"description": error.title, "content": content} for error in errors}


def response_for(error: Exception) -> Response:
    known = _as_problem_error(error)
    return _respond(known.problem(), known.headers)


def _respond(problem: Problem, headers: Any) -> Response:
    return Response(problem.model_dump_json(), problem.status, headers, MEDIA_TYPE)


def _as_problem_error(error: Exception) -> ProblemError:
    if isinstance(error, ProblemError):
        return error
    if isinstance(error, ClientDisconnect):
        return InvalidInput("The connection closed before the body had arrived.")
    if outage := outage_problem(error, get_settings().data_dir):
        log.warning("%s %s", outage.detail, driver_error(error))
        return outage
    log.error("unexpected error", exc_info=error)
    return ProblemError(f"The fault is ours. The log has it as request {logs.request_id.get()}.")


def add_handlers(app: FastAPI) -> None:
    """For the two errors that FastAPI catches itself. The middleware catches the rest."""

    @app.exception_handler(RequestValidationError)
    async def bad_parameter(_request: Request, error: RequestValidationError) -> Response:
        complaints = [(pointer_to(*found["loc"][:2]), found) for found in error.errors()]
        return response_for(invalid_input(complaints))

    @app.exception_handler(HTTPException)
    async def no_such_route(request: Request, error: HTTPException) -> Response:
        title = HTTPStatus(error.status_code).phrase
        problem = Problem(
            type="urn:elsewise:problem:" + title.lower().replace(" ", "-"),
            title=title,
            status=error.status_code,
            detail=f"{request.method} {request.scope['path']}: {error.detail}. See /docs.",
        )
        allow = {"Allow": _allowed_methods(request)} if error.status_code == 405 else None
        return _respond(problem, allow or error.headers)


def _allowed_methods(request: Request) -> str:
    """Of every route with this path. Starlette names only those of the first."""

    def is_routed(method: str) -> bool:
        scope = {**request.scope, "method": method}
        return any(route.matches(scope)[0] is Match.FULL for route in request.app.routes)

    return ", ".join(filter(is_routed, HTTPMethod))
