"""Brings a database to this release's schema."""

import logging
from functools import cache
from importlib.resources import files
from typing import TYPE_CHECKING

from sqlalchemy import Connection, Engine, text

from service.settings import SetupError
from service.store.database import transaction
from service.store.tables import metadata

if TYPE_CHECKING:
    from alembic.config import Config

UNMIGRATED = "The database lacks this release's schema. Run `elsewise migrate`."
OWN_DATABASE = "Check ELSEWISE_DATABASE_URL, and give Elsewise a database of its own."
# Roles name their sessions. The API and the scheduler of 0.1.0 do not, and show by their queries.
_RUNNING_ROLES = text("""
    SELECT string_agg(DISTINCT coalesce(host(client_addr), 'its own machine'), ', ')
    FROM pg_stat_activity
    WHERE datname = current_database() AND pid <> pg_backend_pid() AND (
        application_name ~ '^elsewise (api|worker|scheduler)' OR query = 'LISTEN elsewise_job_ended'
        OR query ~ 'next_(run|attempt)_at <=|WHERE finished_at IS NULL'
            AND state_change > now() - interval '2 seconds')
""")

log = logging.getLogger(__name__)


def alembic_config() -> "Config":
    from alembic.config import Config  # Slow to load, and the API only asks for the revision.

    config = Config()
    config.set_main_option("script_location", str(files("migrations")).replace("%", "%%"))
    return config


@cache
def known_revisions() -> list[str]:
    """Newest first. A migration's file name begins with its revision."""
    names = (script.name.partition("_")[0] for script in files("migrations.versions").iterdir())
    return sorted(filter(str.isdigit, names), reverse=True)


def stored_revision(connection: Connection) -> str | None:
    """None if the database has no schema yet. Refuses one that another application migrates."""
    if not has_table(connection, "alembic_version"):
        return None
    revision: str | None = connection.scalar(text("SELECT version_num FROM alembic_version"))
    if not (revision and has_table(connection, "dataset_versions")):
        raise SetupError(f"The database's table alembic_version is not Elsewise's. {OWN_DATABASE}")
    return revision


def has_table(connection: Connection, name: str) -> bool:
    return connection.scalar(text("SELECT to_regclass(:name)"), {"name": name}) is not None


def schema_fault(revision: str | None) -> str | None:
    """Why this release cannot work on that revision, if it cannot."""
    if revision not in (None, *known_revisions()):
        return f"The database has schema {revision}, from a later release. Upgrade Elsewise."
    return None if revision == known_revisions()[0] else UNMIGRATED


def refuse_later(revision: str | None) -> None:
    if revision not in (None, *known_revisions()):
        raise SetupError(schema_fault(revision))


def migrate(engine: Engine, force: bool = False) -> None:
    """All or nothing, and safe to run from several machines at once."""
    with transaction(engine) as connection:
        upgrade(connection, force)


def upgrade(connection: Connection, force: bool) -> None:
    """Migrate within the caller's transaction. `force` does so even while roles are running."""
    lock_schema(connection)
    revision = stored_revision(connection)
    refuse_later(revision)
    if revision == known_revisions()[0]:
        return
    if revision is None:
        check_vacant(connection)
    elif not force:
        _refuse_while_running(connection)
    from alembic import command

    config = alembic_config()
    config.attributes["connection"] = connection
    if revision:
        log.warning("Migrating from schema %s. Earlier releases cannot open the result.", revision)
    command.upgrade(config, "head")


def lock_schema(connection: Connection) -> None:
    """Keep other migrations and restores out until the transaction ends."""
    # An operator's timeouts suit requests. Packing a large result leaves the connection idle.
    connection.execute(text("SET LOCAL statement_timeout = 0"))
    connection.execute(text("SET LOCAL idle_in_transaction_session_timeout = 0"))
    connection.execute(text("SELECT pg_advisory_xact_lock(hashtext('elsewise migrate'))"))


def check_vacant(connection: Connection) -> None:
    """Refuse a database that cannot take Elsewise's tables."""
    if (encoding := connection.scalar(text("SHOW server_encoding"))) != "UTF8":
        raise SetupError(
            f"The database has the encoding {encoding}, which cannot hold every name. Make one "
            "with CREATE DATABASE elsewise ENCODING 'UTF8' TEMPLATE template0."
        )
    own_tables = text("SELECT tablename FROM pg_tables WHERE schemaname = current_schema()")
    if taken := sorted(metadata.tables.keys() & set(connection.scalars(own_tables))):
        raise SetupError(f"The database already has a table {taken[0]}. {OWN_DATABASE}")


def _refuse_while_running(connection: Connection) -> None:
    if hosts := connection.scalar(_RUNNING_ROLES):
        raise SetupError(
            "The database needs a migration, but an earlier Elsewise is still using it from "
            f"{hosts}. Stop every api, worker and scheduler first, or run "
            "`elsewise migrate --force` and replace them at once."
        )
