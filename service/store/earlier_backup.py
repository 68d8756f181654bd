"""Keeps a backup from replacing a file that holds what the database does not."""

from contextlib import closing
from functools import partial
from pathlib import Path

from sqlalchemy import Engine, text

from service.settings import SetupError
from service.store.backups import archived_rows, schemas_in

_ARCHIVE_MARK = b"PGDMP"
_NO_DATA = "The database has no datasets and no jobs"
_HAS_DATA = text("SELECT EXISTS (SELECT FROM datasets) OR EXISTS (SELECT FROM jobs)")
_ENDED_JOBS = text("SELECT coalesce(sum(jobs), 0) FROM job_totals")


def check_replaceable(file: Path, engine: Engine, pg_restore: Path) -> None:
    with file.open("rb") as stream:
        if stream.read(len(_ARCHIVE_MARK)) != _ARCHIVE_MARK:
            raise SetupError(f"{file} is not a backup, so it stays. Name another file, or move it.")
    if reason := _reason_to_keep(file, engine, pg_restore):
        raise SetupError(
            f"{reason}, so the backup does not replace {file}. Check --data-dir and "
            "ELSEWISE_DATABASE_URL. If they are right, name another file, or move that one."
        )


def _reason_to_keep(file: Path, engine: Engine, pg_restore: Path) -> str | None:
    rows = partial(archived_rows, file, pg_restore=pg_restore)

    def has_rows(table: str) -> bool:
        with closing(rows(table)) as found:
            return any(found)

    with engine.connect() as connection:
        has_data = connection.scalar(_HAS_DATA)
        keys = set(connection.scalars(text("SELECT id FROM api_keys")))
        ended_jobs = connection.execute(_ENDED_JOBS).scalar_one()
    try:
        if not schemas_in(file, pg_restore):
            return "The file is another application's"
        if not has_data and any(map(has_rows, ("datasets", "jobs"))):
            return _NO_DATA
        # A database never loses a key, and its count of jobs never falls.
        lost_keys = {row["id"] for row in rows("api_keys")} - keys
        if lost_keys or sum(int(row["jobs"]) for row in rows("job_totals")) > ended_jobs:
            return "The file is from another database, or from a later state of this one"
    except SetupError:  # A damaged file must not hold up the nightly backup.
        return None if has_data else _NO_DATA
    return None
