"""Finds a kept report, chart or table, or has a child process make it."""

import pickle
import subprocess
from contextlib import suppress

from anyio import to_thread
from sqlalchemy import Engine

from elsewise_launcher import module_command
from service.api import orders
from service.api.budget import Turns
from service.api.orders import Order
from service.schemas.problems import ProblemError
from service.store import documents
from service.store.documents import Document

# A tenant uses one at a time, so one tenant's reports never hold up another's.
CHILDREN = 2
# A result that is this small when packed is tabulated in milliseconds, and needs no child.
SMALL_RESULT_BYTES = 64 * 1024


class DrawingPool:
    def __init__(self, engine: Engine) -> None:
        self._engine, self._turns = engine, Turns(CHILDREN)
        self._idle: list[subprocess.Popen[bytes]] = []
        self._all: set[subprocess.Popen[bytes]] = set()

    async def fetch(self, order: Order) -> Document:
        """A request that waits its turn holds no thread, connection or result."""
        if ready := await to_thread.run_sync(self._at_hand, order):
            return ready
        async with self._turns.take(order.tenant):
            return await to_thread.run_sync(lambda: self._at_hand(order) or self._delegate(order))

    def close(self) -> None:
        for child in list(self._all):
            child.kill()

    def _at_hand(self, order: Order) -> Document | None:
        engine, tenant, job_id = self._engine, order.tenant, order.job_id
        kept = documents.find(engine, tenant, job_id, order.name, order.tag)
        if kept is None and order.kind in ("brief", "csv"):
            result = documents.find(engine, tenant, job_id, "result", documents.OUTPUT_TAG)
            if result and result.size <= SMALL_RESULT_BYTES:
                return orders.fulfil(engine, order)
        return kept

    def _delegate(self, order: Order) -> Document:
        answer = None
        with suppress(IndexError):  # An idle child may have ended since its last order.
            answer = self._ask(self._idle.pop(), order)
        answer = answer or self._ask(self._start(), order)
        if answer is None:
            raise ProblemError(
                "The process that draws reports died, perhaps for want of memory. "
                "The result itself can still be fetched."
            )
        if isinstance(answer, BaseException):
            raise answer
        return answer

    def _start(self) -> subprocess.Popen[bytes]:
        command = module_command(orders.__name__)
        child = subprocess.Popen(command, stdin=subprocess.PIPE, stdout=subprocess.PIPE)
        self._all.add(child)
        return child

    def _ask(self, child: subprocess.Popen[bytes], order: Order) -> Document | BaseException | None:
        """None if the child has ended."""
        assert child.stdin and child.stdout
        try:
            pickle.dump(order, child.stdin)
            child.stdin.flush()
            answer: Document | BaseException = pickle.load(child.stdout)
        except (OSError, EOFError, pickle.UnpicklingError):
            child.kill()
            with suppress(OSError):
                child.__exit__(None, None, None)
            child.wait()
            self._all.discard(child)
            return None
        self._idle.append(child)
        return answer
