"""Reaches the database that an administrative command means, running or not."""

import os
import time
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from pathlib import Path

from service.embedded.folder import DataFolder, FolderInUse, default_data_dir
from service.embedded.postgres import EmbeddedPostgres
from service.embedded.process import Supervised
from service.settings import Settings, SetupError


def ignore_other_servers(settings: Settings) -> None:
    """libpq would apply an operator's PGHOSTADDR, PGSERVICE and the like to the embedded server."""
    if not settings.database_url:
        for name in [name for name in os.environ if name.startswith("PG")]:
            del os.environ[name]


def chosen_folder(settings: Settings, data_dir: Path | None) -> DataFolder:
    if data_dir and settings.database_url:
        raise SetupError(
            "--data-dir and ELSEWISE_DATABASE_URL name two databases. Leave out the flag, or unset "
            "the variable and ELSEWISE_DATABASE_URL_FILE."
        )
    return DataFolder(data_dir or settings.data_dir or default_data_dir())


@contextmanager
def embedded_postgres(
    folder: DataFolder, patience_seconds: float
) -> Iterator[tuple[str, Supervised]]:
    """Lock the folder and run its cluster; yield the URL and the server."""
    with folder.locked(patience_seconds) as runtime:
        postgres = EmbeddedPostgres(folder, runtime)
        with postgres.running() as server:
            yield postgres.url, server


@contextmanager
def reached_database(settings: Settings, data_dir: Path | None, may_make: bool) -> Iterator[str]:
    """Yield the URL of the external database, of a running `serve`'s, or of one started now."""
    ignore_other_servers(settings)
    folder = chosen_folder(settings, data_dir)
    if settings.database_url:
        yield settings.required_url("database_url")
        return
    if not may_make and not folder.has_cluster():
        raise SetupError(f"Found no database in the data folder {folder.path}. Check --data-dir.")
    with ExitStack() as stack:
        yield _start_or_join(stack, folder)


def _start_or_join(stack: ExitStack, folder: DataFolder) -> str:
    deadline = time.monotonic() + 60
    while True:
        try:
            return stack.enter_context(embedded_postgres(folder, patience_seconds=0))[0]
        except FolderInUse:
            # Only `serve` announces its database: a command's may stop at any moment.
            if url := folder.announced().get("database_url"):
                return url
            if time.monotonic() > deadline:
                raise
            time.sleep(0.1)
