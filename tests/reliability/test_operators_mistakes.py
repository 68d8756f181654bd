"""An operator's slips lose nothing. The commands run in this process, on a real Postgres."""

import os
import signal
import subprocess
from pathlib import Path
from uuid import uuid4

import psycopg
import pytest
from alembic import command
from sqlalchemy.exc import DBAPIError

from service.cli import backups, keys, serving
from service.embedded.commands import elsewise_command
from service.embedded.postgres import tool
from service.settings import Settings, SetupError, get_settings, warn_of_misspelt_settings
from service.store import migrating, queues
from service.store.backups import load
from service.store.database import conninfo, open_database, transaction
from service.store.keys import create_key
from service.store.migrating import alembic_config, known_revisions, migrate, stored_revision
from service.store.outages import outage_problem
from service.store.readiness import is_usable, open_for_role
from tests.stack import environment_with, eventually

RELEASED_BACKUP = Path(__file__).parents[1] / "stored" / "2" / "backup"


@pytest.fixture
def configure(monkeypatch):
    def set_variables(**settings):
        for name, value in settings.items():
            monkeypatch.setenv(f"ELSEWISE_{name.upper()}", str(value))
        get_settings.cache_clear()

    get_settings.cache_clear()
    yield set_variables
    get_settings.cache_clear()


@pytest.fixture
def database(engine, configure):
    """A database with no tables, which ELSEWISE_DATABASE_URL names."""
    name = f"d{uuid4().hex}"
    run(engine, f"CREATE DATABASE {name}")
    new = open_database(engine.url.set(database=name))
    configure(database_url=new.url)
    yield new
    new.dispose()
    run(engine, f"DROP DATABASE {name} WITH (FORCE)")


@pytest.fixture
def earlier(tmp_path):
    """A good backup, which must come through unharmed and alone."""
    file = tmp_path / "nightly.dump"
    file.write_bytes(RELEASED_BACKUP.read_bytes())
    yield file
    assert file.read_bytes() == RELEASED_BACKUP.read_bytes()
    assert list(tmp_path.iterdir()) == [file]


def run(engine, statement):
    with engine.connect() as connection:
        answer = connection.exec_driver_sql(statement)
        return answer.scalar() if answer.returns_rows else None


def table_count(engine):
    return run(engine, "SELECT count(*) FROM pg_tables WHERE schemaname = 'public'")


@pytest.mark.parametrize(
    ("ending", "words"),
    [
        ("| head -c 0; kill -KILL $$", "killed by signal 9"),
        ("| head -c 3000; kill -KILL $$", "killed by signal 9"),
        ("| sed '/SEQUENCE SET/,$d'; kill -TERM $$", "killed by signal 15"),
        ("| head -c 0", "not a whole backup"),
        ("| sed 's/^000.$/9999/'", "later release"),
    ],
)
def test_a_restore_that_does_not_end_well_changes_nothing(database, tmp_path, ending, words):
    real, faulty = f'"{tool("pg_restore")}" "$@"', tmp_path / "pg_restore"
    faulty.write_text(f'#!/bin/sh\n[ "$1" = --list ] && exec {real}\n{real} {ending}\n')
    faulty.chmod(0o700)
    with pytest.raises(SetupError, match=words):
        load(database, RELEASED_BACKUP, faulty)
    assert table_count(database) == 0


def test_a_file_that_is_not_our_backup_is_refused_before_a_folder_is_made(engine, tmp_path):
    other, cut = tmp_path / "other", tmp_path / "cut"
    dumping = [tool("pg_dump"), "-Fc", "-tapi_keys", f"-f{other}", conninfo(engine)]
    subprocess.run(dumping, check=True)
    cut.write_bytes(RELEASED_BACKUP.read_bytes()[:-999])
    for file, words in (
        (other, "not Elsewise's"),
        (Path(__file__), "not a whole backup"),
        (cut, "not a whole backup"),
    ):
        with pytest.raises(SetupError, match=words):
            backups.restore(file, tmp_path / "data")
    assert set(tmp_path.iterdir()) == {other, cut}


@pytest.mark.parametrize(
    "tables", ["jobs (title text)", "alembic_version AS SELECT '0002' AS version_num"]
)
def test_another_applications_database_is_left_alone(database, earlier, tables):
    run(database, f"CREATE TABLE {tables}")
    for mistake in (backups.backup, backups.restore, lambda _: serving.migrate()):
        with pytest.raises(SetupError, match="Check ELSEWISE_DATABASE_URL"):
            mistake(earlier)
    assert table_count(database) == 1


def test_an_empty_backup_replaces_only_another_empty_one(database, earlier, tmp_path_factory):
    migrate(database)
    create_key(database, "growth")
    with pytest.raises(SetupError, match="does not replace"):
        backups.backup(earlier)
    new = tmp_path_factory.mktemp("new") / "backup"
    backups.backup(new)
    backups.backup(new)
    run(database, "DELETE FROM api_keys")
    with pytest.raises(SetupError, match="does not replace"):
        backups.backup(new)


@pytest.mark.parametrize(
    "difference",
    ["UPDATE api_keys SET id = id || 'x'", "UPDATE job_totals SET jobs = jobs - 1"],
)
def test_a_backup_does_not_replace_that_of_another_database(database, earlier, difference):
    backups.restore(RELEASED_BACKUP)
    run(database, difference)
    with pytest.raises(SetupError, match="from another database"):
        backups.backup(earlier)


def test_a_backup_replaces_only_a_backup_of_ours(database, tmp_path):
    backups.restore(RELEASED_BACKUP)
    table, other, own = (tmp_path / name for name in ("sales.csv", "other", "own"))
    table.write_text("u,y\na,1\n")
    dumping = [tool("pg_dump"), "-Fc", "-tapi_keys", f"-f{other}", conninfo(database)]
    subprocess.run(dumping, check=True)
    for file, words in ((table, "not a backup"), (other, "another application's")):
        before = file.read_bytes()
        with pytest.raises(SetupError, match=words):
            backups.backup(file)
        assert file.read_bytes() == before
    own.write_bytes(RELEASED_BACKUP.read_bytes())
    run(database, "DELETE FROM schedules; DELETE FROM jobs")
    backups.backup(own)
    assert own.read_bytes() != RELEASED_BACKUP.read_bytes()


def test_a_restore_takes_the_place_of_tables_that_were_never_used(database):
    migrate(database)
    role = open_for_role(get_settings(), "api")
    assert run(role, "SELECT count(*) FROM jobs") == 0
    backups.restore(RELEASED_BACKUP)
    assert run(role, "SELECT count(*) FROM jobs") > 0
    role.dispose()
    with pytest.raises(SetupError, match="in use"):
        backups.restore(RELEASED_BACKUP)


def test_a_database_without_tables_is_not_backed_up(database, earlier):
    with pytest.raises(SetupError, match="none of Elsewise's tables"):
        backups.backup(earlier)


def test_the_flag_for_a_folder_is_refused_beside_a_url(database, earlier, tmp_path):
    for mistake in (
        lambda: backups.backup(earlier, tmp_path / "data"),
        lambda: backups.restore(earlier, tmp_path / "data"),
        lambda: keys.create("growth", data_dir=tmp_path / "data"),
    ):
        with pytest.raises(SetupError, match="name two databases"):
            mistake()


def test_a_backup_follows_the_url_and_is_written_through_a_link(database, configure, tmp_path):
    configure(data_dir=tmp_path / "unused")
    backups.restore(RELEASED_BACKUP)
    link, target, pipe = tmp_path / "link", tmp_path / "target", tmp_path / "pipe"
    target.write_bytes(RELEASED_BACKUP.read_bytes()[:999])  # A damaged backup gives way.
    link.symlink_to(target)
    backups.backup(link)
    assert link.is_symlink() and target.stat().st_size > RELEASED_BACKUP.stat().st_size / 2
    os.mkfifo(pipe)
    for stream in (pipe, Path("-")):
        with pytest.raises(SetupError, match="Name a file"):
            backups.backup(stream)
    assert set(tmp_path.iterdir()) == {link, target, pipe}


def test_a_backup_that_is_stopped_leaves_nothing(database, earlier):
    migrate(database)
    environment = environment_with(database_url=database.url)
    with transaction(database) as blocking:
        blocking.exec_driver_sql("LOCK TABLE jobs")
        with subprocess.Popen(elsewise_command("backup", str(earlier)), env=environment) as backup:
            eventually(lambda: run(database, "SELECT count(*) FROM pg_locks WHERE NOT granted"))
            backup.terminate()
    assert backup.returncode == 128 + signal.SIGTERM


def test_only_a_command_that_writes_makes_a_folder_and_it_says_so(configure, tmp_path, caplog):
    typo = tmp_path / "typo"
    for reading in (
        lambda: keys.list_all(typo),
        lambda: keys.revoke("0123456789ab", typo),
        lambda: backups.backup(tmp_path / "backup", typo),
    ):
        with pytest.raises(SetupError, match="Found no database"):
            reading()
    assert not list(tmp_path.iterdir())
    keys.create("growth", data_dir=typo)
    assert f"Made a new data folder, with an empty database: {typo}" in caplog.text
    with pytest.raises(SetupError, match="its parent"):
        keys.create("growth", data_dir=typo / "postgres")


@pytest.fixture
def outdated(database):
    with transaction(database) as connection:
        config = alembic_config()
        config.attributes["connection"] = connection
        command.upgrade(config, known_revisions()[1])
    return database


def test_migrate_refuses_while_an_earlier_role_runs_unless_forced(outdated, monkeypatch):
    def refused():
        with pytest.raises(SetupError, match=r"still using it.*--force"):
            serving.migrate()

    with psycopg.connect(conninfo(outdated), autocommit=True) as api_of_0_1:
        api_of_0_1.execute("LISTEN elsewise_job_ended")
        refused()
        api_of_0_1.execute("SELECT 1")
    scheduler_of_0_1 = open_database(outdated.url)
    with scheduler_of_0_1.connect() as connection:
        queues.backlogs(connection)
        refused()
        connection.exec_driver_sql("SELECT 1")
    scheduler_of_0_1.dispose()
    role = open_for_role(get_settings(), "scheduler")
    with monkeypatch.context() as patch:
        patch.setattr(migrating, "known_revisions", lambda: known_revisions()[1:])
        assert is_usable(role)
        serving.migrate()  # It has nothing to apply.
    refused()
    serving.migrate(force=True)
    role.dispose()
    with outdated.connect() as connection:
        assert stored_revision(connection) == known_revisions()[0]


def test_listing_and_revoking_keys_upgrades_nothing(outdated, capsys):
    run(outdated, "INSERT INTO api_keys (id, tenant, digest) VALUES ('0123456789ab', 'growth', '')")
    keys.revoke(f"ew_0123456789ab_{'0' * 64}\n")
    keys.list_all()
    assert capsys.readouterr().out.split()[-1] == "revoked"
    assert run(outdated, "SELECT version_num FROM alembic_version") == known_revisions()[1]
    run(outdated, "UPDATE alembic_version SET version_num = '9999'")
    with pytest.raises(SetupError, match="later release"):
        keys.list_all()


def test_a_new_tenant_is_pointed_out(database, capsys):
    migrate(database)
    run(database, "INSERT INTO datasets VALUES ('default', 'sales', 0)")
    for tenant in ("growth", "growth", "growth "):
        keys.create(tenant)
    printed = capsys.readouterr()
    assert [line[:3] for line in printed.out.splitlines()] == ["ew_"] * 3
    assert printed.err.splitlines() == [
        "The tenant 'growth' is new. It sees nothing of 'default'.",
        "The tenant 'growth ' is new. It sees nothing of 'default', 'growth'.",
    ]


def test_a_misspelt_setting_is_pointed_out(configure, caplog):
    configure(db_url="secret", port="tcp://", service_host="", service_port="", api_key="")
    warn_of_misspelt_settings()
    assert caplog.messages == ["ELSEWISE_DB_URL is ignored. Did you mean ELSEWISE_DATABASE_URL?"]


def test_a_servers_default_isolation_does_not_apply(database):
    name = database.url.database
    run(database, f"ALTER DATABASE {name} SET default_transaction_isolation = 'serializable'")
    database.dispose()
    assert run(database, "SHOW transaction_isolation") == "read committed"


def test_a_missing_right_is_named_to_the_caller(engine):
    with pytest.raises(DBAPIError) as refused, transaction(engine) as connection:
        connection.exec_driver_sql("SET LOCAL ROLE pg_read_all_data")
        connection.exec_driver_sql("DELETE FROM jobs")
    assert "permission denied for table jobs" in outage_problem(refused.value, None).detail


def test_a_role_that_waits_for_a_migration_does_not_hold_it_up(outdated):
    role = open_for_role(get_settings(), "api")
    assert not is_usable(role)
    serving.migrate()
    assert is_usable(role)
    role.dispose()


def test_a_role_replaces_a_connection_that_died_in_its_pool(engine):
    role = open_for_role(Settings(database_url=str(engine.url)), "api")
    first = run(role, "SELECT pg_backend_pid()")
    run(engine, f"SELECT pg_terminate_backend({first}, 5000)")
    assert run(role, "SELECT pg_backend_pid()") != first
    role.dispose()


def test_the_urls_own_options_win(engine):
    patient = open_database(engine.url.update_query_dict({"connect_timeout": "20"}))
    for each, seconds in ((engine, "3"), (patient, "20")):
        with each.connect() as connection:
            used = connection.connection.driver_connection.info.get_parameters()
        assert used["connect_timeout"] == seconds
    patient.dispose()


@pytest.mark.parametrize("name", ["database_url", "broker_url"])
def test_a_url_is_read_from_a_file(configure, tmp_path, name):
    file = tmp_path / "secret"
    configure(**{f"{name}_file": file})
    with pytest.raises(SetupError, match="No such file"):
        get_settings()
    file.write_text("\n")
    with pytest.raises(SetupError, match="must hold the URL"):
        get_settings()
    file.write_text("scheme://one\r\n")
    assert get_settings().required_url(name) == "scheme://one"
    configure(**{name: "scheme://two"})
    with pytest.raises(SetupError, match="not both"):
        get_settings()
