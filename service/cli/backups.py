"""`elsewise backup` and `restore`."""

import os
import tempfile
from pathlib import Path
from typing import Annotated

import typer

from service.cli.administration import DataDir, administered
from service.settings import SetupError, get_settings


def backup(file: Path, data_dir: DataDir = None) -> None:
    """Write everything that is stored to FILE, as of one moment. The service may be running."""
    from service.embedded.postgres import bundled_dumpers, tool
    from service.store.backups import dump, system_dumpers
    from service.store.earlier_backup import check_replaceable

    if str(file) == "-":  # Or `backup - > FILE` would end well, with no backup in FILE.
        raise SetupError("A backup cannot go to standard output. Name a file.")
    target = Path(os.path.realpath(file))  # A symbolic link stays, and its target is replaced.
    is_writable = target.parent.is_dir() and os.access(target.parent, os.W_OK | os.X_OK)
    if not is_writable or (file.exists() and not file.is_file()):
        raise SetupError(f"Cannot write {file}. Name a file in a folder that you can write to.")
    installed = system_dumpers() if get_settings().database_url else []
    # Written aside, so that a failure leaves an earlier backup whole.
    with (
        administered(data_dir, may_be_later=True) as engine,
        tempfile.TemporaryDirectory(prefix="elsewise-backup-", dir=target.parent) as aside,
    ):
        draft = Path(aside) / "backup"
        dump(engine, draft, [*installed, *bundled_dumpers()])
        if target.exists() and target.stat().st_size:
            check_replaceable(target, engine, tool("pg_restore"))
        draft.chmod(0o600)
        draft.replace(target)
    print(f"Wrote {file}.")


def restore(
    file: Annotated[Path, typer.Argument(exists=True, dir_okay=False)], data_dir: DataDir = None
) -> None:
    """Load a backup into a new data folder or an empty database."""
    from service.embedded.postgres import tool
    from service.store.backups import check_whole, load

    check_whole(file, tool("pg_restore"))  # A wrong file is refused before a folder is made for it.
    with administered(data_dir, may_make=True) as engine:
        load(engine, file, tool("pg_restore"))
    print(f"Restored {file}.")
