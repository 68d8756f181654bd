"""Shares what is scarce in an API among its tenants."""

import asyncio
import math
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager
from functools import partial
from typing import TypeVar
from weakref import WeakValueDictionary

from anyio import to_thread

from service.schemas.problems import Busy
from service.settings import MB, Settings

Made = TypeVar("Made")
Reserve = Callable[[int], None]

# Work that needs no more than this waits for no other tenant.
SMALL_BYTES = 8 * MB
# Within the minute after which most proxies give up.
WAIT_SECONDS = 50
# Large work holds a thread and at times a connection, which small requests need too.
MOST_AT_ONCE = 4
# Of one tenant's small work, so that its burst leaves threads and connections to the others.
MOST_SMALL_AT_ONCE = 4


class Turns:
    """Hands out a capacity in order of arrival, with one place in the line for each tenant."""

    def __init__(self, capacity: int) -> None:
        self._capacity = self._free = capacity
        self._tenants: WeakValueDictionary[str, asyncio.Lock] = WeakValueDictionary()
        self._line, self._returned = asyncio.Lock(), asyncio.Event()

    @asynccontextmanager
    async def take(self, tenant: str, amount: int = 1) -> AsyncIterator[None]:
        """What asks for more than there is runs alone."""
        amount = min(amount, self._capacity)
        async with self._tenants.setdefault(tenant, asyncio.Lock()):
            async with self._line:
                while self._free < amount:
                    self._returned.clear()
                    await self._returned.wait()
            self._free -= amount
            try:
                yield
            finally:
                self._free += amount
                self._returned.set()


class _NeedsMore(Exception):
    def __init__(self, size: int) -> None:
        self.size = size


def _reserve(granted: float, size: int) -> None:
    if size > granted:
        raise _NeedsMore(size)


class MemoryBudget:
    """For reading uploads, checking requests against their data, and writing downloads."""

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._turns = Turns(settings.max_api_memory_bytes)
        self._small: WeakValueDictionary[str, asyncio.Semaphore] = WeakValueDictionary()

    async def run(self, tenant: str, work: Callable[[Reserve], Made], size: int = 0) -> Made:
        """Run `work` in a thread once `size` bytes are free.

        Work that learns its size on the way calls `reserve`, before it has changed anything. If it
        must wait, it is stopped there and run again later, so that no thread is spent on waiting.
        """
        while True:
            try:
                async with self._grant(tenant, size) as granted:
                    return await to_thread.run_sync(work, partial(_reserve, granted))
            except _NeedsMore as more:
                # Work that keeps growing is started again only a few times.
                size = max(more.size, int(2 * granted))

    @asynccontextmanager
    async def _grant(self, tenant: str, size: int) -> AsyncIterator[float]:
        """Wait for the tenant's turn, and give the most bytes that its work may reserve."""
        if size <= SMALL_BYTES:
            async with self._small.setdefault(tenant, asyncio.Semaphore(MOST_SMALL_AT_ONCE)):
                yield SMALL_BYTES
            return
        capacity = self._settings.max_api_memory_bytes
        amount = max(size, capacity // MOST_AT_ONCE)
        async with AsyncExitStack() as held:
            try:
                async with asyncio.timeout(WAIT_SECONDS):
                    await held.enter_async_context(self._turns.take(tenant, amount))
            except TimeoutError:
                raise Busy(
                    f"The request waited {WAIT_SECONDS} s behind other large ones, which share "
                    f"{self._settings.limit('max_api_memory_bytes')}. Try again, and send fewer "
                    "at once."
                ) from None
            # The margin lets a dataset grow a little while its request waits.
            yield math.inf if amount >= capacity else max(amount, size + size // 2)
