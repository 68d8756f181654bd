"""Tells a database that is away from a fault of ours, and stops waiting for one that is frozen."""

import errno
import shutil
import time
from contextlib import suppress
from pathlib import Path
from typing import Any, ClassVar, TypeVar

import psycopg
from psycopg.abc import PQGen
from psycopg.errors import (
    ConnectionTimeout,
    DiskFull,
    InsufficientPrivilege,
    InvalidSchemaName,
    ReadOnlySqlTransaction,
)
from sqlalchemy.exc import InterfaceError, OperationalError
from sqlalchemy.exc import TimeoutError as PoolTimeout

from service.schemas.problems import ProblemError, Unavailable

# What a caller sees while Postgres is down, frozen, read-only, full or out of connections.
OUTAGES = (
    OperationalError,
    InterfaceError,
    PoolTimeout,
    psycopg.OperationalError,
    ReadOnlySqlTransaction,
)
READ_ONLY = "The database is read-only, as during a failover. Try again shortly."
# A statement that is silent for the first of these has its server probed, and again at the second.
FIRST_SILENCE_SECONDS, LATER_SILENCE_SECONDS = 1, 5
# One segment of Postgres's log. With less room than this, its next write may end it.
LEAST_FREE_BYTES = 16 * 1024 * 1024

Answer = TypeVar("Answer")


class NoSpace(ProblemError):
    slug, title, status = "no-space", "A disk is full", 507

    def __init__(self, whose: str) -> None:
        super().__init__(f"The {whose} disk is full. The operator must free some space on it.")


class WrongSchema(psycopg.OperationalError):
    """The database has another release's schema. To a role, that is an outage like any other."""


def driver_error(error: BaseException) -> BaseException:
    """What the driver said, without the statement and the link that SQLAlchemy adds."""
    return getattr(error, "orig", None) or error


def missing_right(error: BaseException) -> str | None:
    # Without the right to use any schema, Postgres says that none was selected.
    if not isinstance(cause := driver_error(error), InsufficientPrivilege | InvalidSchemaName):
        return None
    return (
        f"The database's user lacks a right: {cause.diag.message_primary}. Connect as the owner, "
        "or GRANT that user USAGE and CREATE on the schema, and ALL on its tables and sequences. "
        "A schema that its search_path names must exist."
    )


def is_full(folder: Path | str | None) -> bool:
    with suppress(OSError):
        return folder is not None and shutil.disk_usage(folder).free < LEAST_FREE_BYTES
    return False


def outage_problem(error: Exception, data_dir: Path | None) -> ProblemError | None:
    """None if the error is no outage. `data_dir` is the embedded database's, if there is one."""
    cause = driver_error(error)
    if isinstance(cause, OSError) and cause.errno in (errno.ENOSPC, errno.EDQUOT):
        return NoSpace("service's temporary")
    if fault := missing_right(error):
        return Unavailable(fault)
    if not isinstance(error, OUTAGES):
        return None
    if isinstance(cause, WrongSchema):
        return Unavailable(str(cause))
    # Postgres that cannot write its log stops, and then tells no client why.
    if isinstance(cause, DiskFull) or is_full(data_dir):
        return NoSpace("database's")
    if isinstance(cause, ReadOnlySqlTransaction):
        return Unavailable(READ_ONLY)
    return Unavailable("The database is out of reach. Try again shortly.")


class WatchedConnection(psycopg.Connection[Any]):
    """A frozen server's machine still answers keepalives, and its own timeouts never fire.

    A long statement and a frozen server differ in one way: only the first lets others connect.
    """

    _frozen_until: ClassVar[dict[str, float]] = {}
    _arguments: dict[str, Any]

    @classmethod
    def open(cls, arguments: dict[str, Any]) -> "WatchedConnection":
        # Those who queued behind a timeout need not each sit through their own.
        server = f"{arguments.get('host')}:{arguments.get('port')}"
        if time.monotonic() < cls._frozen_until.get(server, 0):
            raise ConnectionTimeout("the server does not answer")
        try:
            connection = cls.connect(**arguments)
        except ConnectionTimeout:
            cls._frozen_until[server] = time.monotonic() + 1
            raise
        connection._arguments = arguments
        return connection

    @property
    def is_read_only(self) -> bool:
        states = "default_transaction_read_only", "in_hot_standby"
        return not self.closed and "on" in map(self.info.parameter_status, states)

    def wait(self, gen: PQGen[Answer], *args: Any, **named: Any) -> Answer:
        return super().wait(self._watched(gen), *args, **named)

    def _watched(self, steps: PQGen[Answer]) -> PQGen[Answer]:
        probe_at = time.monotonic() + FIRST_SILENCE_SECONDS
        try:
            wanted = next(steps)
            while True:
                if ready := (yield wanted):
                    probe_at = time.monotonic() + FIRST_SILENCE_SECONDS
                elif time.monotonic() > probe_at:
                    self._probe()
                    probe_at = time.monotonic() + LATER_SILENCE_SECONDS
                wanted = steps.send(ready)
        except StopIteration as end:
            return end.value  # type: ignore[no-any-return]

    def _probe(self) -> None:
        try:
            self.open(self._arguments).close()
        except ConnectionTimeout:
            self.pgconn.finish()
            raise
        except psycopg.OperationalError:
            pass  # A refusal is an answer.
