"""What a released schema could hold, and the saved backups do not."""

import hashlib
import json
import random
from uuid import uuid4

import pytest
from alembic import command
from sqlalchemy import text
from sqlalchemy.exc import ProgrammingError

from service.store import datasets, jobs, keys
from service.store.database import open_database, transaction
from service.store.migrating import alembic_config, migrate


@pytest.fixture
def released(engine, request):
    with engine.connect() as connection:
        connection.exec_driver_sql("CREATE DATABASE released")
        old = open_database(engine.url.set(database="released"))
        with transaction(old) as upgrading:
            config = alembic_config()
            config.attributes["connection"] = upgrading
            command.upgrade(config, getattr(request, "param", "0001"))
        yield old
        old.dispose()
        connection.exec_driver_sql("DROP DATABASE released")


def test_a_large_result_moves_into_parts_and_a_wide_profile_out_of_the_listing(released):
    job_id, result = uuid4(), random.Random(0).randbytes(17 << 20)
    names = [f"column\0{place}" for place in range(400)]
    description = {"columns": names, "profile": [{"name": name} for name in names]}
    values = {"id": job_id, "result": result, "description": json.dumps(description)}
    with released.connect() as connection:
        for statement in (
            """jobs (id, tenant, format, request, method, labels, timeout_seconds, queue, status,
                     finished_at)
               VALUES (:id, 't', 1, '{}', '', '{}', 1, '', 'succeeded', now())""",
            "job_outputs VALUES (:id, 1, :result, '{}')",
            "datasets VALUES ('t', 'wide', 1)",
            """dataset_versions (id, tenant, name, version, digest, format, description)
               VALUES (:id, 't', 'wide', 1, '', 1, CAST(:description AS json))""",
        ):
            connection.execute(text(f"INSERT INTO {statement}"), values)
        migrate(released)
        assert connection.scalar(text("SELECT count(*) FROM job_outputs")) == 0
    assert jobs.get_output(released, "t", job_id, "result") == result
    assert jobs.get_output(released, "t", job_id, "parameters") == b"{}"
    [version] = datasets.list_latest_versions(released, "t")
    assert len(version.description["profile"]) == 100
    assert datasets.whole_description(released, version) == description


@pytest.mark.parametrize("released", ["0002"], indirect=True)
def test_a_released_key_still_answers_its_retry(released):
    description = json.dumps({"columns": ["rows", "a\0"], "notes": ['"rows": 1'], "rows": 12})
    with released.connect() as connection:
        for statement in (
            "datasets VALUES ('t', 'd', 7)",
            """dataset_versions (id, tenant, name, version, digest, format, description, segments,
                                 idempotency_key, fingerprint)
               VALUES (gen_random_uuid(), 't', 'd', 7, '', 1, CAST(:description AS json), '{}',
                       'monday', 'file')""",
        ):
            connection.execute(text(f"INSERT INTO {statement}"), {"description": description})
        migrate(released)
        assert connection.scalar(text("SELECT rows FROM dataset_writes")) == 12
    assert datasets.find_settled(released, "t", "d", datasets.Write("monday", b"file")).version == 7


@pytest.mark.parametrize("released", ["0002"], indirect=True)
def test_an_api_key_keeps_its_limits_and_an_api_that_ignores_them_cannot_find_it(released):
    values = {"digest": hashlib.sha256(b"ew_dashboard").digest()}
    make = "INSERT INTO api_keys (id, tenant, digest, read_only) VALUES ('k', 't', :digest, true)"
    first_releases_lookup = text("SELECT tenant FROM api_keys WHERE digest = :digest")
    with released.connect() as connection:
        connection.execute(text(make), values)
        assert connection.scalar(first_releases_lookup, values) == "t"
        migrate(released)
        with pytest.raises(ProgrammingError, match="does not exist"):
            connection.execute(first_releases_lookup, values)
    assert keys.grant_of(released, "ew_dashboard") == ("t", True, None)
