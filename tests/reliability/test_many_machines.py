"""Two of each role on the distribution's own Postgres and Redis."""

import json
import os
import shutil
import signal
import subprocess
import tempfile
from collections import Counter
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from types import SimpleNamespace

import httpx
import psycopg
import pytest

from service.embedded.process import tied_to_parent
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

POSTGRES = max(Path("/usr/lib/postgresql").glob("*/bin/postgres"), default=None)
PASSWORD = "a-test-password"

pytestmark = pytest.mark.skipif(
    not (POSTGRES and shutil.which("redis-server")),
    reason="needs Debian's postgresql and redis-server",
)


@contextmanager
def background(command, stop_signal, **options):
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL}
    with subprocess.Popen(command, **quiet, **tied_to_parent(stop_signal), **options) as process:
        try:
            yield
        finally:
            process.send_signal(stop_signal)


def connects(url):
    with suppress(psycopg.OperationalError):
        return psycopg.connect(url).close() is None


@pytest.fixture(scope="module")
def servers():
    account = {"user": "nobody"} if os.geteuid() == 0 else {}
    database_port, broker_port = free_port(), free_port()
    with tempfile.TemporaryDirectory(dir="/tmp") as folder, ExitStack() as stack:
        if account:
            shutil.chown(folder, **account)
        Path(folder, "password").write_text(PASSWORD)
        options = ["-Uelsewise", "--auth=scram-sha-256", "--pwfile=password", "-EUTF8", "--no-sync"]
        initdb = [POSTGRES.with_name("initdb"), "-Ddata", "--locale=C", *options]
        subprocess.run(initdb, cwd=folder, check=True, capture_output=True, **account)
        postgres = [POSTGRES, "-Ddata", "-h127.0.0.1", f"-p{database_port}", "-k", ""]
        stack.enter_context(background(postgres, signal.SIGINT, cwd=folder, **account))
        redis = ["redis-server", "--bind", "127.0.0.1", "--port", str(broker_port), "--save", ""]
        stack.enter_context(background([*redis, "--requirepass", PASSWORD], signal.SIGTERM))
        urls = {
            "database_url": f"postgresql://elsewise:{PASSWORD}@127.0.0.1:{database_port}/postgres",
            "broker_url": f"redis://:{PASSWORD}@127.0.0.1:{broker_port}/0",
        }
        eventually(lambda: connects(urls["database_url"]))
        yield urls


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
    assert PASSWORD not in fleet.log.read_text()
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


def test_backup_reads_an_external_database_and_serve_uses_one(apis, servers, tmp_path):
    job = apis[0].finish(prop99_request())
    assert run_command("backup", tmp_path / "backup", **servers).returncode == 0
    assert (tmp_path / "backup").read_bytes().startswith(b"PGDMP")
    with Service(tmp_path, workers=1, **servers) as service:
        with Api(service.url) as client:
            client.headers = apis[0].headers
            assert client.job(job) == job
        assert service.child("postgres") is service.child("valkey") is None
