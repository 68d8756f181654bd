"""`Prefer: wait=N`. One connection listens for all waiting requests, so none holds its own."""

import asyncio
import logging
import re
import time
from collections import defaultdict
from contextlib import suppress
from typing import Annotated
from uuid import UUID

import psycopg
from fastapi import Depends, Header, Request, Response
from sqlalchemy import Engine
from starlette.concurrency import run_in_threadpool

from service.methods.jobs import Job
from service.store.database import OUTAGES, conninfo
from service.store.ending import ENDED_CHANNEL
from service.store.jobs import get_job
from service.store.readiness import is_usable

# Within the 60 s after which proxies give up, and the client would never learn its job's id.
MAX_WAIT_SECONDS = 55
# A safety net for notifications that a connection pooler swallows.
REREAD_SECONDS = 10
_WAIT = re.compile(r'(?:^|,)\s*wait\s*=\s*"?(\d+)', re.IGNORECASE | re.ASCII)

log = logging.getLogger(__name__)


async def _preferred_wait(
    request: Request,
    response: Response,
    _prefer: Annotated[
        str | None,
        Header(
            alias="Prefer",
            description=f"`wait=N`: wait up to N s, at most {MAX_WAIT_SECONDS}, for the end.",
        ),
    ] = None,
) -> float:
    match = _WAIT.search(",".join(request.headers.getlist("prefer")))
    if match is None:
        return 0
    seconds = min(float(match[1]), MAX_WAIT_SECONDS)
    response.headers["Preference-Applied"] = f"wait={seconds:.0f}"
    return seconds


WaitSeconds = Annotated[float, Depends(_preferred_wait)]


class EndListener:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._waiters: defaultdict[str, set[asyncio.Event]] = defaultdict(set)
        self._closing = False

    async def listen(self) -> None:
        """Run for the life of the application."""
        while True:
            # `migrate` takes a listener for a running API, and this one may be waiting for it.
            while not await run_in_threadpool(is_usable, self._engine):
                await asyncio.sleep(0.5)
            try:
                async with await psycopg.AsyncConnection.connect(
                    conninfo(self._engine), autocommit=True
                ) as connection:
                    await connection.execute(f"LISTEN {ENDED_CHANNEL}")
                    self._wake_all()  # A job may have ended while nobody listened.
                    async for notification in connection.notifies():
                        for event in self._waiters.get(notification.payload, ()):
                            event.set()
            except psycopg.Error as error:
                log.warning("not listening for job ends: %s", error)
            await asyncio.sleep(0.5)

    def release_waiters(self) -> None:
        """At shutdown: answer each waiting request with its job as it stands."""
        self._closing = True
        self._wake_all()

    def _wake_all(self) -> None:
        for events in self._waiters.values():
            for event in events:
                event.set()

    async def wait(
        self, tenant: str, job_id: UUID, seconds: float, known: Job | None = None
    ) -> Job:
        """The job when it has ended, or after `seconds`.

        An outage does not fail a request that has seen its job: it would hide an accepted job.
        """
        if known and (known.finished or not seconds):
            return known
        deadline = time.monotonic() + seconds
        key, woken = str(job_id), asyncio.Event()
        self._waiters[key].add(woken)  # Before the first read, so that no end falls between.
        try:
            while True:
                woken.clear()
                pause: float = REREAD_SECONDS
                try:
                    known = await run_in_threadpool(get_job, self._engine, tenant, job_id)
                except OUTAGES:
                    if known is None:
                        raise
                    pause = 1
                remaining = deadline - time.monotonic()
                if known.finished or remaining <= 0 or self._closing:
                    return known
                with suppress(TimeoutError):
                    await asyncio.wait_for(woken.wait(), min(remaining, pause))
        finally:
            self._waiters[key].discard(woken)
            if not self._waiters[key]:
                del self._waiters[key]
