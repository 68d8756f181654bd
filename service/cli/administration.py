"""What the commands that work on the database share."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from service.cli.signals import StopSignals
from service.settings import SetupError, get_settings, warn_of_misspelt_settings

if TYPE_CHECKING:
    from sqlalchemy import Engine


def _named_folder(text: str) -> Path:
    if not text:  # As a path, a shell's unset variable would mean the current folder.
        raise typer.BadParameter("it is empty. Name a folder, or . for this one")
    return Path(text)


DataDir = Annotated[
    Path | None,
    typer.Option(
        parser=_named_folder,
        metavar="PATH",
        help="Where the embedded Postgres keeps its data. Not with ELSEWISE_DATABASE_URL.",
        show_default="~/.local/share/elsewise; for root /var/lib/elsewise",
    ),
]


@contextmanager
def outages_explained() -> Iterator[None]:
    try:
        yield
    except Exception as error:
        from service.store.outages import OUTAGES, driver_error, missing_right

        if isinstance(error, OUTAGES):
            raise SetupError(
                f"Cannot reach the database, or write to it: {driver_error(error)}"
            ) from None
        if fault := missing_right(error):
            raise SetupError(fault) from None
        raise


@contextmanager
def administered(
    data_dir: Path | None, may_make: bool = False, may_be_later: bool = False
) -> Iterator["Engine"]:
    """Unless the command `may_make` a database, refuse any that is not already Elsewise's."""
    from service.embedded.database import reached_database
    from service.store.database import open_database
    from service.store.migrating import refuse_later, stored_revision

    warn_of_misspelt_settings()
    with (
        StopSignals(),
        reached_database(get_settings(), data_dir, may_make) as url,
        outages_explained(),
    ):
        engine = open_database(url)
        try:
            with engine.connect() as connection:
                revision = stored_revision(connection)
            if revision is None and not may_make:
                raise SetupError(
                    f"The database {engine.url.database} has none of Elsewise's tables. Check "
                    "ELSEWISE_DATABASE_URL or --data-dir. `migrate` or `serve` makes them."
                )
            if not may_be_later:
                refuse_later(revision)
            yield engine
        finally:
            engine.dispose()
