"""Connections to Postgres."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from typing import Any

import psycopg
from psycopg.conninfo import make_conninfo, timeout_from_conninfo
from psycopg.errors import ReadOnlySqlTransaction
from sqlalchemy import URL, Connection, Engine, create_engine, event, func, make_url, select
from sqlalchemy.engine import ExceptionContext
from sqlalchemy.exc import ArgumentError, OperationalError

from service.settings import Settings, SetupError
from service.store.outages import OUTAGES as OUTAGES
from service.store.outages import WatchedConnection
from service.store.outages import driver_error as driver_error

# The URL's own options win over these.
_DEFAULT_OPTIONS = {
    "connect_timeout": "3",
    # Notice within seconds that a server on another machine has vanished.
    "keepalives_idle": "5",
    "keepalives_interval": "2",
    "keepalives_count": "3",
    "tcp_user_timeout": "15000",
}
# An operator's defaults must not change how values are written, or make statements that meet
# fail. The timeout keeps a frozen process from holding its locks for ever.
_SESSION = """
    SET TIME ZONE 'UTC'; SET DateStyle = 'ISO'; SET IntervalStyle = 'postgres';
    SET extra_float_digits = 1; SET idle_in_transaction_session_timeout = '30s';
    SET default_transaction_isolation = 'read committed'
"""
_UNUSABLE = (
    "ELSEWISE_DATABASE_URL cannot be used: {}. Write it as "
    "postgresql://USER:PASSWORD@HOST:PORT/DATABASE, with %40 for any @ in the password."
)


def database_url(settings: Settings) -> str:
    return settings.required_url("database_url")


def conninfo(engine: Engine, **changes: str | None) -> str:
    """The engine's server as psycopg and the Postgres tools take it. None leaves a part out."""
    arguments = {**engine.dialect.create_connect_args(engine.url)[1], "context": None}
    return make_conninfo("", **arguments | changes)


def open_database(url: URL | str, pool_size: int = 2, ping: bool = True) -> Engine:
    """Statements commit one by one; `transaction` groups them."""
    # No message quotes the URL, which may hold a password.
    try:
        url = make_url(url)
        if url.get_backend_name() not in ("postgres", "postgresql"):
            raise SetupError("ELSEWISE_DATABASE_URL must start with postgresql://.")
        if "@" in (url.host or ""):
            raise ValueError
        options: dict[str, Any] = {**_DEFAULT_OPTIONS, **url.query, "client_encoding": "utf8"}
        timeout_from_conninfo(options)
        engine = create_engine(
            url.set(drivername="postgresql+psycopg", query=options),
            isolation_level="AUTOCOMMIT",
            pool_size=pool_size,
            max_overflow=0,
            pool_timeout=10,
            pool_pre_ping=ping,
            hide_parameters=True,
        )
        conninfo(engine)
    except (ArgumentError, ValueError):
        raise SetupError(_UNUSABLE.format("it is not such a URL")) from None
    except psycopg.ProgrammingError as error:
        raise SetupError(_UNUSABLE.format(str(error).strip())) from None
    event.listen(engine, "do_connect", _connect)
    event.listen(engine, "checkin", _drop_if_read_only)
    event.listen(engine, "handle_error", _read_only_is_an_outage)
    return engine


def _connect(_dialect: object, _record: object, _: object, arguments: Any) -> WatchedConnection:
    connection = WatchedConnection.open(arguments)
    connection.execute(_SESSION)
    connection.commit()
    return connection


def _drop_if_read_only(connection: WatchedConnection | None, record: Any) -> None:
    """Kept in the pool, it would stay with the old server long after a failover."""
    if connection and connection.is_read_only:
        record.invalidate()


def _read_only_is_an_outage(context: ExceptionContext) -> OperationalError | None:
    if not isinstance(context.original_exception, ReadOnlySqlTransaction):
        return None
    context.is_disconnect = True
    return OperationalError(None, None, context.original_exception)


@contextmanager
def transaction(engine: Engine) -> Iterator[Connection]:
    with engine.connect() as connection:
        connection.execution_options(isolation_level="READ COMMITTED")
        with connection.begin():
            yield connection


def database_now(engine: Engine) -> datetime:
    """The one clock that all machines share."""
    with engine.connect() as connection:
        now: datetime = connection.execute(select(func.clock_timestamp())).scalar_one()
    return now
