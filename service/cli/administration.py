"""What the commands that work on the database share."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from service.cli.signals import StopSignals
from service.settings import SetupError, get_settings

if TYPE_CHECKING:
    from sqlalchemy import Engine

DataDir = Annotated[
    Path | None,
    typer.Option(
        help="Where the embedded Postgres keeps its data. Not with ELSEWISE_DATABASE_URL.",
        show_default="~/.local/share/elsewise; for root /var/lib/elsewise",
    ),
]


@contextmanager
def outages_explained() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        from psycopg.errors import InsufficientPrivilege, InvalidSchemaName

        from service.store.outages import OUTAGES, driver_error

        if isinstance(error, OUTAGES):
            raise SetupError(
                f"Cannot reach the database, or write to it: {driver_error(error)}"
            ) from None
        # Without the right to use any schema, Postgres says that none was selected.
        if not isinstance(cause := driver_error(error), InsufficientPrivilege | InvalidSchemaName):
            raise
        raise SetupError(
            f"The database's user lacks a right: {cause.diag.message_primary}. Make that user the "
            "database's owner, or run GRANT USAGE, CREATE ON SCHEMA public TO that user. "
            "A schema that its search_path names must exist."
        ) from None


@contextmanager
def administered(data_dir: Path | None, may_make: bool = False) -> Iterator["Engine"]:
    """Unless the command `may_make` a database, refuse any that is not already Elsewise's."""
    from service.embedded.database import reached_database
    from service.store.database import open_database
    from service.store.migrating import stored_revision

    with (
        StopSignals(),
        reached_database(get_settings(), data_dir, may_make) as url,
        outages_explained(),
    ):
        engine = open_database(url)
        try:
            with engine.connect() as connection:
                if not may_make and stored_revision(connection) is None:
                    raise SetupError(
                        f"The database {engine.url.database} has none of Elsewise's tables. Check "
                        "ELSEWISE_DATABASE_URL or --data-dir. `migrate` or `serve` makes them."
                    )
            yield engine
        finally:
            engine.dispose()


@contextmanager
def migrated(data_dir: Path | None, may_make: bool = False) -> Iterator["Engine"]:
    from service.store.migrating import migrate, schema_fault, stored_revision

    with administered(data_dir, may_make) as engine:
        # Others may be using an external database, so its upgrade is the operator's to time.
        if not get_settings().database_url:
            migrate(engine)
        with engine.connect() as connection:
            if fault := schema_fault(stored_revision(connection)):
                raise SetupError(fault)
        yield engine
