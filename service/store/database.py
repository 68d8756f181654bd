"""Connections to Postgres."""

from collections.abc import Iterator
from contextlib import contextmanager
from datetime import datetime
from typing import Any

import psycopg
from sqlalchemy import URL, Connection, Engine, create_engine, event, func, make_url, select
from sqlalchemy.exc import InterfaceError, OperationalError
from sqlalchemy.exc import TimeoutError as PoolTimeout

from service.settings import Settings, SetupError

# What a caller sees while Postgres is down, restarting or out of connections.
OUTAGES = (OperationalError, InterfaceError, PoolTimeout, psycopg.OperationalError)

CONNECT_ARGUMENTS: dict[str, Any] = {
    "connect_timeout": 3,
    # Notice within seconds that a server on another machine has vanished.
    "keepalives_idle": 5,
    "keepalives_interval": 2,
    "keepalives_count": 3,
    "tcp_user_timeout": 15_000,
}


def driver_error(error: Exception) -> Exception:
    """What the driver said, without the statement and the link that SQLAlchemy adds."""
    return getattr(error, "orig", None) or error


def database_url(settings: Settings) -> URL:
    return make_url(settings.required_url("database_url"))


def libpq_url(url: URL) -> str:
    """The URL as psycopg and the Postgres tools take it."""
    return url.set(drivername="postgresql").render_as_string(hide_password=False)


def open_database(url: URL | str, pool_size: int = 2) -> Engine:
    """Statements commit one by one; `transaction` groups them."""
    url = make_url(url)
    if url.get_backend_name() not in ("postgres", "postgresql"):
        raise SetupError("ELSEWISE_DATABASE_URL must start with postgresql://.")
    engine = create_engine(
        url.set(drivername="postgresql+psycopg"),
        isolation_level="AUTOCOMMIT",
        pool_size=pool_size,
        max_overflow=0,
        pool_timeout=10,
        pool_pre_ping=True,
        hide_parameters=True,
        connect_args=CONNECT_ARGUMENTS,
    )
    event.listen(engine, "connect", _configure_session)
    return engine


def _configure_session(connection: Any, _record: object) -> None:
    # The timeout keeps a frozen process from holding its locks for ever.
    connection.execute("SET TIME ZONE 'UTC'; SET idle_in_transaction_session_timeout = '30s'")
    connection.commit()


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
