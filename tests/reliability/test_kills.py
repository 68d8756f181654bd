"""Whatever dies, every accepted job ends once, with the answer of an undisturbed run."""

import json
import os
import signal
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager, suppress

import httpx
import psutil
import pytest

import elsewise
from tests.stack import (
    EXAMPLES,
    PROP99_PANEL,
    Api,
    Service,
    endless_request,
    eventually,
    prop99_request,
    slow_request,
)

SLOW = slow_request()
LEASE_SECONDS = 3


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    settings = {"lease_seconds": LEASE_SECONDS, "drain_seconds": 0}
    with Service(tmp_path_factory.mktemp("kills"), workers=1, **settings) as service:
        yield service


@pytest.fixture(scope="module")
def undisturbed(stack):
    return stack.api.run(SLOW)


def answering(stack):
    with suppress(httpx.TransportError):
        return stack.api.get("/readyz").status_code == 200


def pool_child(stack, job, attempt=1):
    """The process that runs this attempt at the job."""

    def started():
        for line in stack.log().splitlines():
            if job["id"] in line and json.loads(line).get("attempt") == attempt:
                return psutil.Process(json.loads(line)["pid"])
        return None

    return eventually(started)


def alive(processes):
    def is_alive(process):
        with suppress(psutil.NoSuchProcess):
            return process.is_running() and process.status() != psutil.STATUS_ZOMBIE

    return [process for process in processes if is_alive(process)]


@contextmanager
def jobs_in_flight(stack, undisturbed):
    """One job running and one queued behind it; both must come out right."""
    jobs = [stack.api.submit(SLOW), stack.api.submit(SLOW)]
    stack.api.started(jobs[0])
    assert stack.api.job(jobs[1])["status"] == "queued", "the jobs are too short for this test"
    yield jobs
    eventually(lambda: answering(stack))
    for index, job in enumerate(jobs):
        jobs[index] = stack.api.wait(job)
        assert jobs[index]["status"] == "succeeded", jobs[index]
        assert stack.api.result(job) == undisturbed


def test_a_killed_pool_child(stack, undisturbed):
    with jobs_in_flight(stack, undisturbed) as jobs:
        pool_child(stack, jobs[0]).kill()
    assert [job["attempts"] for job in jobs] == [2, 1]


@pytest.mark.parametrize("role", ["worker", "valkey", "postgres", "api", "scheduler"])
def test_a_killed_role_or_server(stack, undisturbed, role):
    with jobs_in_flight(stack, undisturbed):
        victim = stack.child(role)
        victim.kill()
        eventually(lambda: stack.child(role) not in (None, victim))


@pytest.mark.filterwarnings("ignore::elsewise.ElsewiseWarning")
def test_the_clients_estimate_outlasts_the_death_of_the_api(stack):
    with elsewise.Client(stack.url) as client:
        earlier = {job.id for job in client.jobs.list()}
        api, is_killed = stack.child("api"), threading.Event()

        def kill(_):
            if not is_killed.is_set():
                api.kill()
                is_killed.set()

        estimator = slow_request()["estimator"] | {"restarts": 40}
        result = client.estimate(
            EXAMPLES / "prop99.csv", **PROP99_PANEL, estimator=estimator, progress=kill
        )
        assert is_killed.is_set() and result.att.estimate < 0
        assert [job.id for job in client.jobs.list() if job.id not in earlier] == [result.job.id]


def test_serve_killed_leaves_no_process_and_loses_no_job(stack, undisturbed):
    with jobs_in_flight(stack, undisturbed):
        processes = stack.descendants()
        stack.process.kill()
        stack.process.wait()
        eventually(lambda: not alive(processes))
        stack.start()


def test_sigterm_hands_back_a_running_job_and_keeps_what_is_stored(stack, undisturbed):
    stored = stack.api.finish(prop99_request())
    outputs = stack.api.result(stored), stack.api.parameters(stored)
    job = stack.api.started(stack.api.submit(endless_request()))
    processes = stack.descendants()
    with Api(stack.url) as client, ThreadPoolExecutor(1) as pool:
        client.get("/healthz")
        waiting = pool.submit(client.get, job["links"]["self"], headers={"Prefer": "wait=60"})
        stack.api.get(job["links"]["self"], headers={"Prefer": "wait=1"})
        assert stack.stop() == 0
        assert waiting.result().status_code == 200
    assert not alive(processes)
    assert any(job["id"] in line and "handed back" in line for line in stack.log().splitlines())

    stack.start()
    stack.api.started(job, attempt=2)
    stack.api.post(job["links"]["cancel"])
    assert stack.api.job(stored) == stored
    assert (stack.api.result(stored), stack.api.parameters(stored)) == outputs


def test_a_frozen_worker_cannot_overwrite_the_result(stack, undisturbed):
    job = stack.api.submit(SLOW)
    frozen = pool_child(stack, job)
    with stack.extra_role("worker", "--workers", "1"):
        frozen.suspend()
        try:
            job = stack.api.wait(job)
        finally:
            frozen.resume()
    stack.api.finish(SLOW)  # The one slot is free again only once the resumed child has given up.
    assert (job["status"], job["attempts"]) == ("succeeded", 2)
    assert stack.api.job(job) == job
    assert stack.api.result(job) == undisturbed


def test_a_job_that_keeps_killing_its_worker_fails_and_harms_no_other(stack):
    poison = stack.api.submit(endless_request())
    for attempt in (1, 2, 3):
        pool_child(stack, poison, attempt).kill()
        stack.api.finish(prop99_request())
    poison = stack.api.wait(poison)
    assert (poison["status"], poison["attempts"]) == ("failed", 3)
    assert poison["error"]["type"].endswith(":worker-lost")


def test_long_jobs_leave_a_slot_for_short_ones_and_cancelling_frees_theirs(stack):
    running, queued = (stack.api.submit(endless_request()) for _ in range(2))
    stack.api.started(running)
    stack.api.finish(prop99_request())
    assert stack.api.job(queued)["status"] == "queued"
    stack.api.post(running["links"]["cancel"])
    stack.api.started(queued)
    stack.api.post(queued["links"]["cancel"])
    assert stack.api.job(running)["status"] == "canceled"


def test_with_postgres_down_the_api_answers_503_and_recovers(stack):
    postgres = stack.child("postgres")
    os.kill(stack.process.pid, signal.SIGSTOP)  # Or it would start Postgres again at once.
    try:
        postgres.send_signal(signal.SIGINT)
        eventually(lambda: not alive([postgres]))
        for response in (
            stack.api.get("/readyz"),
            stack.api.get("/v1/jobs"),
            stack.api.post("/v1/jobs", json=prop99_request()),
        ):
            assert response.status_code == 503
            assert response.json()["type"].endswith(":unavailable")
            assert "retry-after" in response.headers
        assert stack.api.get("/healthz").status_code == 200
    finally:
        os.kill(stack.process.pid, signal.SIGCONT)
    eventually(lambda: answering(stack))
    stack.api.finish(prop99_request())


def test_a_frozen_broker_refuses_no_job(stack):
    broker = stack.child("valkey")
    broker.suspend()
    try:
        jobs = [stack.api.submit(prop99_request()) for _ in range(5)]
        assert stack.api.get("/readyz").status_code == 200
    finally:
        broker.resume()
    assert {stack.api.wait(job)["status"] for job in jobs} == {"succeeded"}
