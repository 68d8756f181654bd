"""Wraps every request: its id, the Host check, a problem for any error, and the log line."""

import logging
import re
import secrets
import time

from starlette.datastructures import Headers, MutableHeaders
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from service import logs
from service.api.auth import check_host
from service.api.problems import response_for

_PLAIN_ID = re.compile(r"[A-Za-z0-9._-]{1,64}")
_PROBES = ("/healthz", "/readyz")

log = logging.getLogger(__name__)


class RequestEnvelope:
    def __init__(self, app: ASGIApp) -> None:
        self._app = app

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http":
            await self._app(scope, receive, send)
            return
        headers = Headers(scope=scope)
        path = scope["path"].removeprefix(scope["root_path"])
        request_id = headers.get("x-request-id", "")
        if not _PLAIN_ID.fullmatch(request_id):
            request_id = secrets.token_hex(8)
        logs.request_id.set(request_id)
        started, status = time.perf_counter(), 0

        async def send_marked(message: Message) -> None:
            nonlocal status
            if message["type"] == "http.response.start":
                status = message["status"]
                marked = MutableHeaders(scope=message)
                marked.update({"X-Request-Id": request_id, "X-Content-Type-Options": "nosniff"})
                # nginx's cache passes over `Authorization`, and would give one tenant another's.
                marked.setdefault("Cache-Control", "no-store")
            await send(message)

        try:
            # A container's probe calls it by an address, and learns nothing that needs guarding.
            if path not in _PROBES:
                allowed = scope["state"]["backend"].settings.allowed_hosts
                check_host(headers.get("host", ""), allowed)
            await self._app(scope, receive, send_marked)
        except Exception as error:
            if status:
                raise
            await response_for(error)(scope, receive, send_marked)
        log.log(
            logging.DEBUG if path in (*_PROBES, "/metrics") else logging.INFO,
            "%s %s",
            scope["method"],
            path,
            extra={"status": status, "seconds": round(time.perf_counter() - started, 4)},
        )
