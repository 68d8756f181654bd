"""What an operator's own servers and URLs may do to the commands."""

from pathlib import Path

import pytest
from kombu import pools

from service.cli.administration import outages_explained
from service.embedded.postgres import bundled_dumpers, tool
from service.settings import Settings, SetupError
from service.store.backups import dump, load, system_dumpers
from service.store.broker import Publisher
from service.store.broker_url import broker_url
from service.store.database import open_database
from service.store.migrating import migrate, stored_revision
from tests.reliability.servers import external_servers, needs_servers

RELEASED_BACKUP = Path(__file__).parents[1] / "stored" / "1" / "backup"


@pytest.fixture(scope="module")
def servers():
    with external_servers() as running:
        yield running


def waiting(**settings):
    pools.reset()  # Kombu shares connections between URLs that differ only in their options.
    return Publisher(Settings(**settings)).waiting_messages("long")


def new_database(servers, name, options=""):
    with servers.administrator() as connection:
        connection.execute(f"CREATE DATABASE {name} {options}")
    return open_database(servers.database.removesuffix("postgres") + name)


@needs_servers
def test_a_backup_without_a_fitting_tool_says_what_to_install(servers, tmp_path):
    with pytest.raises(SetupError, match=r"apt-get install postgresql-client-\d+"):
        dump(open_database(servers.database), tmp_path / "backup", bundled_dumpers())


@needs_servers
def test_a_released_backup_loads_into_an_older_server_whole_or_not_at_all(servers, tmp_path):
    engine = new_database(servers, "older")
    (tmp_path / "cut").write_bytes(RELEASED_BACKUP.read_bytes()[:200_000])
    with pytest.raises(SetupError, match="not a whole backup"):
        load(engine, tmp_path / "cut", tool("pg_restore"))
    with engine.connect() as connection:
        assert stored_revision(connection) is None
    load(engine, RELEASED_BACKUP, tool("pg_restore"))
    migrate(engine)
    with engine.connect() as connection:
        assert connection.exec_driver_sql("SELECT count(DISTINCT method) FROM jobs").scalar() == 10


@needs_servers
def test_a_backup_from_another_schema_and_beside_an_extension_restores(servers, engine, tmp_path):
    source = new_database(servers, "shared")
    with source.connect() as connection:
        connection.exec_driver_sql("""
            CREATE EXTENSION pg_stat_statements; CREATE SCHEMA "Our studies";
            CREATE TABLE public.jobs (title text);
            ALTER DATABASE shared SET search_path = "Our studies"
        """)
    source.dispose()
    load(source, RELEASED_BACKUP, tool("pg_restore"))
    dump(source, tmp_path / "backup", system_dumpers())
    with engine.connect() as connection:
        connection.exec_driver_sql("CREATE DATABASE plain")
        connection.exec_driver_sql("CREATE DATABASE named")
        connection.exec_driver_sql('ALTER DATABASE named SET search_path = "Our studies"')
    for name in ("plain", "named"):
        target = open_database(engine.url.set(database=name))
        load(target, tmp_path / "backup", tool("pg_restore"))
        with target.connect() as connection:
            methods = connection.exec_driver_sql("SELECT DISTINCT method FROM jobs").all()
        assert len(methods) == 10
        target.dispose()


@needs_servers
@pytest.mark.parametrize("encoding", ["LATIN1", "SQL_ASCII"])
def test_migrate_explains_an_encoding(servers, encoding):
    engine = new_database(servers, encoding.lower(), f"ENCODING {encoding} TEMPLATE template0")
    with pytest.raises(SetupError, match=f"has the encoding {encoding}"):
        migrate(engine)


@needs_servers
def test_migrate_explains_missing_rights(servers):
    with servers.administrator() as connection:
        connection.execute("CREATE USER guest PASSWORD 'guest'")
    engine = open_database(f"postgresql://guest:guest@{servers.database.partition('@')[2]}")
    with pytest.raises(SetupError, match=r"lacks a right.*GRANT"), outages_explained():
        migrate(engine)


@pytest.mark.parametrize(
    "url",
    [
        "secret",
        "mysql://me:secret@127.0.0.1/x",
        "postgresql://me:secret@127.0.0.1:port/x",
        "postgresql://me:my@secret@127.0.0.1/x",
        "postgresql://me:secret@127.0.0.1/x?colour=red",
        "postgresql://me:secret@127.0.0.1/x?connect_timeout=soon",
    ],
)
def test_an_unusable_database_url_is_explained_and_not_quoted(url):
    with pytest.raises(SetupError, match="ELSEWISE_DATABASE_URL") as refusal:
        open_database(url)
    assert "secret" not in str(refusal.value)


@pytest.mark.parametrize(
    "url",
    [
        "sentinel://:secret@127.0.0.1/0",
        "redis://:secret@127.0.0.1/0?socket_timeout=5",
        "redis://:secret@127.0.0.1/0?ssl_cert_reqs=none",
        "redis://:secret@127.0.0.1/jobs",
        "redis://:se/secret@127.0.0.1/0",
        "rediss://:secret@127.0.0.1/0?ssl_cert_reqs=maybe",
    ],
)
def test_a_broker_url_that_would_never_publish_is_refused(url):
    with pytest.raises(SetupError, match="ELSEWISE_BROKER_URL") as refusal:
        broker_url(Settings(broker_url=url))
    assert "secret" not in str(refusal.value)


@needs_servers
def test_the_brokers_certificate_is_verified_unless_the_url_says_not_to(servers, caplog):
    assert waiting(broker_url=servers.broker) is None
    assert "ssl_cert_reqs=none" in caplog.text
    assert waiting(broker_url=f"{servers.broker}?ssl_cert_reqs=none") == 0
    assert waiting(**servers.urls) == 0


@needs_servers
def test_another_applications_celery_settings_are_ignored(servers, monkeypatch, tmp_path):
    for name in ("CELERY_BROKER_URL", "CELERY_BROKER_WRITE_URL"):
        monkeypatch.setenv(name, f"redis+socket://{tmp_path}/absent")
    assert waiting(**servers.urls) == 0
