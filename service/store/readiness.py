"""Whether a role may use the database, and whether that would take a job now."""

import logging
from contextlib import suppress
from functools import partial
from typing import Any, Literal

import psycopg
from psycopg.errors import UndefinedTable
from sqlalchemy import Engine, event, text
from sqlalchemy.exc import InvalidatePoolError

from service.schemas.problems import Unavailable
from service.settings import Settings
from service.store.database import database_url, open_database, transaction
from service.store.migrating import refuse_later, schema_fault, stored_revision
from service.store.outages import OUTAGES, READ_ONLY, WrongSchema, driver_error

Role = Literal["api", "worker", "scheduler"]

_NAME_SESSION = """
    SELECT set_config('application_name', %s, false) WHERE current_setting('application_name') = ''
"""
# Too many rows for this memory go to a temporary file: a real write, which leaves nothing behind.
_SMALL_MEMORY = text("SET LOCAL work_mem = '64kB'")
_WRITE = text("""
    SELECT count(*) FROM generate_series(1, 10000) WHERE current_setting('temp_file_limit') <> '0'
""")

log = logging.getLogger(__name__)


def open_for_role(settings: Settings, role: Role, pool_size: int = 2) -> Engine:
    """An engine that gives out a connection only while the schema is this release's."""
    # The check takes the place of the pool's ping, so it costs no further round trip.
    engine = open_database(database_url(settings), pool_size, ping=False)
    event.listen(engine, "checkout", partial(_check_schema, role))
    return engine


def _check_schema(role: Role, connection: psycopg.Connection[Any], record: Any, _: object) -> None:
    try:
        row = connection.execute("SELECT version_num FROM alembic_version").fetchone()
    except UndefinedTable:
        row = None
    except psycopg.Error as error:
        if connection.closed and "is_named" in record.info:
            raise InvalidatePoolError from error  # It died in the pool, which now opens another.
        raise
    if fault := schema_fault(row[0] if row else None):
        raise WrongSchema(fault)
    # Named only now, so that a role that waits for a migration does not hold it up.
    if "is_named" not in record.info:
        connection.execute(_NAME_SESSION, [f"elsewise {role}"])
        record.info["is_named"] = True


def check_at_start(settings: Settings) -> None:
    """Refuse a database that is a later release's or another application's. Others are awaited."""
    engine = open_database(database_url(settings))
    with suppress(*OUTAGES), engine.connect() as connection:
        refuse_later(stored_revision(connection))
    engine.dispose()


def is_usable(engine: Engine) -> bool:
    """Whether a role's engine gives out a connection. If not, log why."""
    try:
        engine.connect().close()
    except OUTAGES as error:
        log.warning("waiting for the database: %s", driver_error(error))
        return False
    return True


def check_database(engine: Engine) -> None:
    with transaction(engine) as connection:
        if connection.scalar(text("SHOW transaction_read_only")) == "on":
            raise Unavailable(READ_ONLY)
        connection.execute(_SMALL_MEMORY)
        connection.execute(_WRITE)
