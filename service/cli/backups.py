"""`elsewise backup` and `restore`, through the Postgres tools that ship with the service."""

import os
import subprocess
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from service.cli.administration import DataDir, administered
from service.settings import SetupError, get_settings

if TYPE_CHECKING:
    from sqlalchemy import URL


def _run_tool(name: str, url: "URL", *arguments: str) -> None:
    from service.embedded.postgres import tool
    from service.store.database import libpq_url

    # A password on the command line would show in the process list.
    password = {"PGPASSWORD": url.password} if url.password else {}
    finished = subprocess.run(
        [tool(name), f"--dbname={libpq_url(url._replace(password=None))}", *arguments],
        env=os.environ | password,
        capture_output=True,
        text=True,
    )
    if finished.returncode:
        raise SetupError(finished.stderr.strip())


def backup(file: Path, data_dir: DataDir = None) -> None:
    """Write everything that is stored to FILE, as of one moment. The service may be running."""
    from service.embedded.database import chosen_folder

    settings = get_settings()
    folder = chosen_folder(settings, data_dir)
    if not settings.database_url and not folder.cluster.exists():
        raise SetupError(f"There is nothing to back up in {folder.path}. Check --data-dir.")
    if not os.access(file.parent, os.W_OK) or file.is_dir():
        raise SetupError(f"Cannot write {file}. Name a file in a folder that you can write to.")
    # Written aside, so that a failure leaves an earlier backup whole.
    with administered(data_dir) as engine, tempfile.TemporaryDirectory(dir=file.parent) as aside:
        draft = Path(aside) / "backup"
        _run_tool("pg_dump", engine.url, "--format=custom", f"--file={draft}")
        draft.chmod(0o600)
        draft.replace(file)
    print(f"Wrote {file}.")


def restore(
    file: Annotated[Path, typer.Argument(exists=True, dir_okay=False)], data_dir: DataDir = None
) -> None:
    """Load a backup into a new data folder or an empty database."""
    from service.store.migrating import migrate, stored_revision

    with administered(data_dir) as engine:
        with engine.connect() as connection:
            if stored_revision(connection):
                raise SetupError("The database is in use. Restore to a new --data-dir or database.")
        options = ("--no-owner", "--no-privileges", "--single-transaction")
        _run_tool("pg_restore", engine.url, *options, str(file.absolute()))
        migrate(engine)
    print(f"Restored {file}.")
