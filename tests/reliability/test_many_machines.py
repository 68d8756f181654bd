"""Two of each role on an operator's Postgres and Redis, with TLS and settings of their own."""

import json
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress
from types import SimpleNamespace

import httpx
import psycopg
import pytest

from service.settings import Settings
from service.store.broker import Publisher
from service.store.queues import Message
from tests.reliability.servers import PASSWORD, external_servers, needs_servers
from tests.stack import (
    EXAMPLES,
    Api,
    Service,
    eventually,
    free_port,
    prop99_request,
    run_command,
    running_role,
)

pytestmark = needs_servers


@pytest.fixture(scope="module")
def servers():
    with external_servers() as running:
        with running.administrator() as connection:
            connection.execute("ALTER DATABASE postgres SET DateStyle = 'German'")
        yield running.urls


def status_of(client, path):
    with suppress(httpx.TransportError):
        return client.get(path).status_code


@pytest.fixture(scope="module")
def fleet(servers, tmp_path_factory):
    log = tmp_path_factory.mktemp("fleet") / "log"
    with ExitStack() as stack:
        ports = [free_port(), free_port()]
        for port in ports:
            for role in (["api", "--port", port], ["worker", "--workers", 1], ["scheduler"]):
                beat = log.with_name(role[0])
                stack.enter_context(running_role(log, *role, **servers, heartbeat_file=beat))
        with Api(f"http://127.0.0.1:{ports[0]}") as early:
            assert eventually(lambda: status_of(early, "/readyz"), 120) == 503
            assert "elsewise migrate" in early.get("/readyz").json()["detail"]
        eventually(lambda: "could not announce this worker" in log.read_text(), 180)
        assert " ready" not in log.read_text()
        assert [path.name for path in log.parent.iterdir()] == ["log"], "no heartbeat yet"
        with ThreadPoolExecutor(2) as pool:
            migrations = list(pool.map(lambda _: run_command("migrate", **servers), range(2)))
        assert [migration.returncode for migration in migrations] == [0, 0]
        yield SimpleNamespace(urls=[f"http://127.0.0.1:{port}" for port in ports], log=log)


@pytest.fixture(scope="module")
def apis(fleet, servers):
    with Api(fleet.urls[0]) as keyless:
        assert keyless.get("/v1/jobs").status_code == 401, "the api role needs keys from the start"
    key = run_command("keys", "create", "--tenant", "fleet", **servers).stdout.strip()
    with Api(fleet.urls[0], key) as first, Api(fleet.urls[1], key) as second:
        eventually(lambda: status_of(second, "/readyz") == 200)
        eventually(lambda: fleet.log.read_text().count("worker ready") == 2, 180)
        first.upload("prop99", EXAMPLES / "prop99.csv")
        yield first, second


def test_the_roles_share_the_work_and_do_each_job_once(fleet, apis):
    def through_both(number):
        job = apis[number % 2].submit(prop99_request())
        return apis[1 - number % 2].wait(job)

    with ThreadPoolExecutor(8) as pool:
        jobs = list(pool.map(through_both, range(60)))
    assert {(job["status"], job["attempts"]) for job in jobs} == {("succeeded", 1)}
    assert len({job["summary"]["estimate"] for job in jobs}) == 1
    entries = [json.loads(line) for line in fleet.log.read_text().splitlines()]
    starts = [entry for entry in entries if entry["message"] == "job started"]
    assert Counter(entry["job_id"] for entry in starts) == {job["id"]: 1 for job in jobs}
    assert len({entry["pid"] for entry in starts}) == 2
    assert PASSWORD.split()[-1] not in fleet.log.read_text()
    assert "not listening" not in fleet.log.read_text()
    assert 'elsewise_workers{queue="long"} 2.0' in apis[0].get("/metrics").text
    assert {path.name for path in fleet.log.parent.iterdir()} == {"log", "worker", "scheduler"}


def test_two_schedulers_fire_each_due_time_once(apis):
    schedule = {"cron": "*/2 * * * * *", "job": prop99_request(), "skip_unchanged": False}
    apis[0].put("/v1/schedules/often", json=schedule).raise_for_status()

    def runs():
        return apis[1].get("/v1/schedules/often/runs").json()["items"]

    eventually(lambda: len(runs()) >= 3)
    apis[0].put("/v1/schedules/often", json=schedule | {"paused": True}).raise_for_status()
    slots = [(run["created_at"][:16], int(run["created_at"][17:19]) // 2) for run in runs()]
    assert len(set(slots)) == len(slots)


def test_no_role_works_on_another_releases_schema(fleet, apis, servers):
    done = apis[0].finish(prop99_request())
    with psycopg.connect(servers["database_url"], autocommit=True) as database:
        [(own,)] = database.execute("SELECT version_num FROM alembic_version")
        try:
            database.execute("UPDATE alembic_version SET version_num = '9999'")
            for answer in (apis[0].get("/readyz"), apis[0].delete("/v1/datasets/prop99")):
                assert answer.status_code == 503 and "later release" in answer.json()["detail"]
            for role in ("scheduler", "worker"):
                assert "later release" in run_command(role, **servers).stderr
            [(queued,)] = database.execute(
                """INSERT INTO jobs (id, tenant, format, request, method, labels, timeout_seconds,
                                     queue, needs_version)
                   SELECT gen_random_uuid(), tenant, format, request, method, labels, 600, queue,
                          (SELECT id FROM dataset_versions)
                   FROM jobs WHERE id = %s RETURNING id""",
                [done["id"]],
            )
            Publisher(Settings(**servers)).publish(Message(queued, "long"))
            eventually(lambda: "job not claimed" in fleet.log.read_text())
        finally:
            database.execute("UPDATE alembic_version SET version_num = %s", [own])
    assert apis[0].wait({"links": {"self": f"/v1/jobs/{queued}"}})["summary"] == done["summary"]


def test_a_backup_restores_on_its_own_server_and_serve_uses_that(apis, servers, tmp_path):
    job = apis[0].finish(prop99_request())
    assert run_command("backup", tmp_path / "backup", **servers).returncode == 0
    with psycopg.connect(servers["database_url"], autocommit=True) as connection:
        connection.execute("CREATE DATABASE restored")
    servers = servers | {
        "database_url": servers["database_url"].replace("/postgres?", "/restored?")
    }
    run_command("restore", tmp_path / "backup", **servers).check_returncode()
    with Service(tmp_path, workers=1, quick=True, **servers) as service:
        with Api(service.url) as client:
            client.headers = apis[0].headers
            assert client.job(job) == job
        assert service.child("postgres") is service.child("valkey") is None
