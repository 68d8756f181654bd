"""Carries out an operation's steps, blocking or awaiting."""

import asyncio
import ipaddress
import os
import re
import ssl
import time
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import suppress
from dataclasses import dataclass
from functools import wraps
from typing import Any, Concatenate, Generic, ParamSpec, TypeVar, overload

import httpx

from elsewise._calls import Answer, Body, Call, Steps, exchange

CONNECT_SECONDS = 10


@dataclass(frozen=True)
class Connection:
    url: str
    key: str
    retry_seconds: float

    def __post_init__(self) -> None:
        if not re.fullmatch("[!-~]*", self.key):
            raise ValueError("The API key holds a character that no key has. Copy it anew.")

    def __repr__(self) -> str:
        return "Connection(...)"  # Both the key and the URL may be secret.

    def settings(self) -> dict[str, Any]:
        address = _address(self.url)
        return {
            "base_url": address,
            "headers": {"Authorization": f"Bearer {self.key}"} if self.key else {},
            # A proxy cannot reach this machine's loopback.
            "trust_env": not _is_local(address.host),
            # Certificates are slow to load. A context without them trusts nobody.
            "verify": address.scheme == "https" or ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT),
        }


class Blocking:
    def __init__(self, connection: Connection) -> None:
        self.connection = connection
        self._pid, self._http = os.getpid(), httpx.Client(**connection.settings())

    @property
    def http(self) -> httpx.Client:
        """This process's own. On a socket shared by a fork, each would read the other's answers."""
        if self._pid != os.getpid() and not self._http.is_closed:
            self._http = httpx.Client(**self.connection.settings())
            self._pid = os.getpid()
        return self._http

    def run(self, steps: Steps[Answer]) -> Answer:
        resume: Callable[[Any], Call | float] = steps.send
        answer: Any = None
        while True:
            try:
                step = resume(answer)
            except StopIteration as end:
                return end.value  # type: ignore[no-any-return]
            try:
                resume, answer = steps.send, self._take(step)
            except BaseException as error:  # Ctrl-C too: the operation may have a job to cancel.
                resume, answer = steps.throw, error

    def _take(self, step: Call | float) -> httpx.Response | None:
        if isinstance(step, Call):
            content = step.body.chunks() if isinstance(step.body, Body) else step.body
            return self.http.request(**_request(step), content=content)
        time.sleep(step)
        return None


class Awaiting:
    def __init__(self, connection: Connection) -> None:
        self.connection, self._settings = connection, connection.settings()
        self._clients: dict[tuple[int, asyncio.AbstractEventLoop], httpx.AsyncClient] = {}

    @property
    def http(self) -> httpx.AsyncClient:
        """One for each process and event loop, since a socket can be shared by neither."""
        owner = os.getpid(), asyncio.get_running_loop()
        if owner not in self._clients:
            for pid, loop in list(self._clients):
                if loop.is_closed():
                    self._clients.pop((pid, loop), None)
            self._clients[owner] = httpx.AsyncClient(**self._settings)
        return self._clients[owner]

    async def run(self, steps: Steps[Answer]) -> Answer:
        resume: Callable[[Any], Call | float] = steps.send
        answer: Any = None
        while True:
            try:
                step = resume(answer)
            except StopIteration as end:
                return end.value  # type: ignore[no-any-return]
            try:
                resume, answer = steps.send, await self._take(step)
            except (Exception, asyncio.CancelledError, KeyboardInterrupt) as error:
                resume, answer = steps.throw, error

    async def _take(self, step: Call | float) -> httpx.Response | None:
        if isinstance(step, Call):
            content = _streamed(step.body) if isinstance(step.body, Body) else step.body
            return await self.http.request(**_request(step), content=content)
        await asyncio.sleep(step)
        return None


Driver = TypeVar("Driver", Blocking, Awaiting)
Arguments = ParamSpec("Arguments")


class Resource(Generic[Driver]):
    def __init__(self, driver: Driver) -> None:
        self._driver: Driver = driver

    def _send(self, call: Call) -> Steps[httpx.Response]:
        return exchange(call, self._driver.connection.retry_seconds)


class operation(Generic[Arguments, Answer]):
    """Makes a generator of steps a plain method of `Client`, and a coroutine of `AsyncClient`."""

    def __init__(self, steps: Callable[Concatenate[Any, Arguments], Steps[Answer]]) -> None:
        self.steps, self.__doc__ = steps, steps.__doc__

    @overload
    def __get__(self, owner: None, _: type) -> "operation[Arguments, Answer]": ...
    @overload
    def __get__(self, owner: Resource[Blocking], _: type) -> Callable[Arguments, Answer]: ...
    @overload
    def __get__(
        self, owner: Resource[Awaiting], _: type
    ) -> Callable[Arguments, Coroutine[Any, Any, Answer]]: ...
    def __get__(self, owner: Any, _: type) -> Any:
        if owner is None:
            return self
        bound = self.steps.__get__(owner)
        return wraps(bound)(lambda *args, **named: owner._driver.run(bound(*args, **named)))


def _request(call: Call) -> dict[str, Any]:
    headers = dict(call.headers)
    if isinstance(call.body, bytes):
        headers["Content-Type"] = "application/json"
    elif call.body:
        headers["Content-Length"] = str(call.body.size)
    return {
        "method": call.method,
        "url": call.path,
        "params": {name: value for name, value in call.query.items() if value is not None},
        "headers": headers,
        "timeout": httpx.Timeout(call.timeout, connect=min(call.timeout, CONNECT_SECONDS)),
    }


async def _streamed(body: Body) -> AsyncIterator[bytes]:
    for chunk in body.chunks():
        yield chunk


def _address(url: str) -> httpx.URL:
    with suppress(httpx.InvalidURL, UnicodeError):
        address = httpx.URL(url)
        if address.scheme in ("http", "https") and address.host and (address.port or 0) < 65536:
            return address.copy_with(query=None, fragment=None)
    raise ValueError("Give an address such as http://127.0.0.1:8000.")


def _is_local(host: str) -> bool:
    with suppress(ValueError):
        return ipaddress.ip_address(host).is_loopback
    return host == "localhost"
