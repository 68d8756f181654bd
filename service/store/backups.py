"""Writes and loads pg_dump's archives, with tools that suit the server."""

import os
import re
import shutil
import subprocess
import tempfile
from collections import deque
from collections.abc import Generator, Iterator, Sequence
from contextlib import contextmanager, suppress
from itertools import takewhile
from pathlib import Path
from typing import IO, Any

import psycopg
from psycopg.errors import InsufficientPrivilege, InvalidSchemaName
from sqlalchemy import Connection, Engine, func, select, text
from sqlalchemy.exc import ProgrammingError
from sqlalchemy.schema import CreateSchema

from service.settings import SetupError
from service.store.database import conninfo, transaction
from service.store.migrating import check_vacant, has_table, lock_schema, stored_revision, upgrade
from service.store.tables import metadata

# From this version on, a server takes every setting that a newer pg_dump writes.
TAKES_NEWER_DUMPS = 17
# Where Debian and Red Hat keep each version's tools.
_SYSTEM_TOOLS = ("usr/lib/postgresql/*/bin/pg_dump", "usr/pgsql-*/bin/pg_dump")
_COPY = re.compile(rb"COPY .* FROM stdin;\n")
_END_OF_ROWS = b"\\.\n"
# Commands for psql, a setting that older servers lack, and the emptying of the search path.
_LEFT_OUT = (
    b"\\restrict ",
    b"\\unrestrict ",
    b"SET transaction_timeout ",
    b"SELECT pg_catalog.set_config('search_path'",
)
_OTHER_SCHEMAS = text("""
    SELECT DISTINCT quote_ident(schemaname) FROM pg_tables
    WHERE schemaname <> (
        SELECT nspname FROM pg_namespace JOIN pg_class ON pg_namespace.oid = relnamespace
        WHERE pg_class.oid = to_regclass('alembic_version'))
""")


def system_dumpers() -> list[Path]:
    found = [path for pattern in _SYSTEM_TOOLS for path in Path("/").glob(pattern)]
    on_path = shutil.which("pg_dump")
    return [Path(on_path), *found] if on_path else found


def dump(engine: Engine, file: Path, dumpers: Sequence[Path]) -> None:
    """Use the first of the `dumpers` that suits the server and can reach it."""
    with engine.connect() as connection:
        others = connection.scalars(_OTHER_SCHEMAS).all()
        server = int((engine.dialect.server_version_info or (0,))[0])
    # A password on the command line would show in the process list.
    password = engine.url.password or engine.url.query.get("password")
    environment = os.environ | ({"PGPASSWORD": str(password)} if password else {})
    # A higher level costs several times the CPU and gains little, as most data are packed already.
    options = [f"--dbname={conninfo(engine, password=None)}", "--format=custom", "--compress=1"]
    options += [f"--exclude-schema={schema}" for schema in others]
    complaints = []
    for dumper in dumpers:
        version = _major_version(dumper)
        if version == server or version > server >= TAKES_NEWER_DUMPS:
            command = [str(dumper), *options, "--no-password", f"--file={file}"]
            finished = subprocess.run(command, env=environment, capture_output=True, text=True)
            if not finished.returncode:
                return
            complaints.append(finished.stderr.strip())
    # Without TLS, the bundled tool is refused for its sslmode or by the server's pg_hba.conf.
    if faults := [each for each in complaints if not re.search("SSL support|no encryption", each)]:
        raise SetupError(faults[0])
    raise SetupError(
        f"A backup of this server needs the pg_dump of Postgres {server}"
        f"{', built with TLS' if complaints else ''}, and there is none. Install it, as with "
        f"`apt-get install postgresql-client-{server}`."
    )


def _major_version(tool: Path) -> int:
    said = subprocess.run([tool, "--version"], capture_output=True, text=True).stdout
    return int(found[1]) if (found := re.search(r"\) (\d+)", said)) else 0


def schemas_in(file: Path, pg_restore: Path) -> list[str]:
    """The archive's schemas that hold Elsewise's tables."""
    with _script(file, pg_restore, "--list") as lines:
        contents = b"".join(lines).decode(errors="replace")
    return re.findall(r"(?m)^\d+; \d+ \d+ TABLE DATA (.+) dataset_versions ", contents)


def check_whole(file: Path, pg_restore: Path) -> None:
    if not schemas_in(file, pg_restore):
        raise SetupError(f"{file} is a backup of a database that is not Elsewise's.")
    with _script(file, pg_restore) as lines:
        deque(lines, maxlen=0)


def archived_rows(
    file: Path, table: str, pg_restore: Path
) -> Generator[dict[str, str], None, None]:
    """A table's rows, as COPY writes them."""
    with _script(file, pg_restore, "--data-only", f"--table={table}") as lines:
        for line in filter(_COPY.fullmatch, lines):
            names = re.findall(r"\w+", line.decode().rpartition("(")[2].partition(")")[0])
            for row in takewhile(_END_OF_ROWS.__ne__, lines):
                yield dict(zip(names, row.decode().rstrip("\n").split("\t"), strict=False))


def load(engine: Engine, file: Path, pg_restore: Path) -> None:
    """Load and migrate a backup of ours, in the schema where the service looks. All or nothing.

    The tool only turns the archive into SQL, so its version and its TLS do not matter.
    """
    schemas = schemas_in(file, pg_restore)
    with transaction(engine) as connection:
        lock_schema(connection)
        if stored_revision(connection):
            _drop_unused_tables(connection)
        schema = _choose_schema(connection, schemas)
        check_vacant(connection)
        driver: Any = connection.connection.driver_connection
        # Extensions and the like belong to no schema, and stay behind with their server.
        options = ["--no-owner", "--no-privileges", "--no-tablespaces", f"--schema={schema}"]
        try:
            with _script(file, pg_restore, *options) as lines:
                _run_script(driver.cursor(), lines, schema)
        except (InsufficientPrivilege, InvalidSchemaName):
            raise  # The command line explains these.
        except psycopg.Error as error:
            raise SetupError(f"Could not load {file}, so nothing was changed: {error}") from None
        if is_whole := has_table(connection, "alembic_version"):
            upgrade(connection, force=True)
        if not is_whole or not all(has_table(connection, name) for name in metadata.tables):
            raise SetupError(f"{file} is not a whole backup. It lacks some of Elsewise's tables.")
    engine.dispose()  # The script has changed its session's settings.


def _drop_unused_tables(connection: Connection) -> None:
    """`serve`, `migrate` and Compose all make the tables before an operator can restore."""

    def refuse_if_used() -> None:
        for table in ("api_keys", "datasets", "jobs", "webhook_secrets"):
            if connection.scalar(text(f"SELECT EXISTS (SELECT FROM {table})")):
                raise SetupError("The database is in use. Restore to a new --data-dir or database.")

    refuse_if_used()  # Before the lock too, which would hold up a service that is in use.
    # Roles read alembic_version before any work, so they wait there.
    tables = ["alembic_version", *(name for name in metadata.tables if has_table(connection, name))]
    connection.execute(text(f"LOCK TABLE {', '.join(tables)}"))
    refuse_if_used()
    connection.execute(text(f"DROP TABLE {', '.join(tables)}"))


def _choose_schema(connection: Connection, schemas: list[str]) -> str:
    """Which of an archive's schemas to load. One that the search path names is made if missing."""
    for schema in schemas:
        with suppress(ProgrammingError), connection.begin_nested() as attempt:
            connection.execute(CreateSchema(schema))
            if connection.scalar(select(func.current_schema())) != schema:
                attempt.rollback()
    if (current := connection.scalar(select(func.current_schema()))) in schemas:
        return str(current)
    if len(schemas) > 1:
        raise SetupError(
            f"The backup has Elsewise's tables in the schemas {' and '.join(schemas)}. Choose one "
            "by adding ?options=-csearch_path%3DNAME to ELSEWISE_DATABASE_URL."
        )
    return schemas[0]


@contextmanager
def _script(file: Path, pg_restore: Path, *options: str) -> Iterator[Iterator[bytes]]:
    """Yield the lines that the tool prints. Raise afterwards, unless it ended well."""
    command = [str(pg_restore), *options, "--file=-", str(file.absolute())]
    with (
        tempfile.TemporaryFile("w+", errors="replace") as complaints,
        subprocess.Popen(command, stdout=subprocess.PIPE, stderr=complaints) as tool,
    ):
        assert tool.stdout
        try:
            yield tool.stdout
        except Exception:
            _check_end(tool, file, complaints)  # A script that is cut short fails in many ways.
            raise
        else:
            _check_end(tool, file, complaints)
        finally:
            tool.kill()


def _check_end(tool: subprocess.Popen[bytes], file: Path, complaints: IO[str]) -> None:
    if tool.stdout and tool.stdout.read(1):
        return  # The reader stopped first.
    if (status := tool.wait()) < 0:
        raise SetupError(f"pg_restore was killed by signal {-status}. Nothing was changed.")
    if status:
        complaints.seek(0)
        raise SetupError(f"{file} is not a whole backup. {complaints.read().strip()}")


def _run_script(cursor: Any, lines: Iterator[bytes], schema: str) -> None:
    """Run the script without its schema's name, so that the tables follow the search path."""
    name = re.escape(schema.replace('"', '""').encode())
    qualifier = re.compile(rb'(?<![\w".])("%b"|%b)\.' % (name, name))
    statements = bytearray()
    for line in lines:
        if _COPY.fullmatch(line):
            cursor.execute(bytes(statements))
            statements.clear()
            with cursor.copy(qualifier.sub(b"", line)) as copy:
                for row in takewhile(_END_OF_ROWS.__ne__, lines):
                    copy.write(row)
        elif not line.startswith(_LEFT_OUT):
            statements += qualifier.sub(b"", line)
    cursor.execute(bytes(statements))
