import random
from concurrent.futures import ThreadPoolExecutor

import pytest
from sqlalchemy import text

from service.methods.jobs import AcceptedRequest
from service.schemas.problems import ProblemError
from service.schemas.results.common import Estimate
from service.settings import Settings
from service.store import ending, leases, queues
from service.store.documents import pack
from service.store.jobs import get_job, get_output
from service.store.submitting import NewJob, submit
from service.store.tables import PART_BYTES
from tests.stack import prop99_request


@pytest.fixture
def connection(engine):
    with engine.connect() as connection:
        yield connection


@pytest.fixture
def job_id(engine):
    request = AcceptedRequest.model_validate(prop99_request(webhook={"url": "http://127.0.0.1/"}))
    return submit(engine, NewJob("t", request), Settings()).id


def succeed(connection, lease, result):
    return ending.succeed(connection, lease, Estimate(estimate=1), pack(result), pack(b"{}"), 0.1)


def test_a_queue_is_neglected_only_while_nobody_takes_its_jobs(connection, job_id):
    assert queues.neglected(connection, 60) == []
    queue = connection.scalar(text("UPDATE jobs SET created_at = 'epoch' RETURNING queue"))
    assert queues.neglected(connection, 60) == [queue]
    lease = leases.claim(connection, job_id, seconds=30).lease
    assert queues.neglected(connection, 0) == []
    leases.hand_back(connection, lease)
    assert [queues.neglected(connection, seconds) for seconds in (60, 0)] == [[], [queue]]


def test_a_stale_worker_can_write_nothing(engine, connection, job_id):
    stale = leases.claim(connection, job_id, seconds=-1).lease
    assert leases.claim(connection, job_id, seconds=30) is None
    assert leases.requeue_expired(connection) == [job_id]
    current = leases.claim(connection, job_id, seconds=30).lease

    assert not leases.renew(connection, stale, 30, '{"stage": "stale", "done": 0, "total": 1}')
    assert not leases.hand_back(connection, stale)
    assert not ending.fail(connection, stale, ProblemError("stale"))
    assert not succeed(connection, stale, b"stale")
    assert get_job(engine, "t", job_id).progress.stage == "running"

    assert succeed(connection, current, b"current")
    assert not succeed(connection, current, b"twice")
    assert get_output(engine, "t", job_id, "result") == b"current"
    assert connection.scalar(text("SELECT count(*) FROM deliveries")) == 1
    assert connection.scalar(text("SELECT sum(jobs) FROM job_totals")) == 1


def test_only_lost_attempts_count_towards_the_limit(engine, connection, job_id):
    for _ in range(5):
        assert leases.hand_back(connection, leases.claim(connection, job_id, 30).lease)
    for expected in ([job_id], [job_id], []):
        leases.claim(connection, job_id, seconds=-1)
        assert leases.requeue_expired(connection) == expected
    assert ending.fail_exhausted(connection) == [job_id]
    assert get_job(engine, "t", job_id).attempts == 8


def test_the_scheduler_times_out_a_job_whose_worker_is_frozen(connection, job_id):
    leases.claim(connection, job_id, seconds=30)
    assert ending.fail_overdue(connection) == []
    connection.execute(text("UPDATE jobs SET started_at = now() - interval '2 hours'"))
    assert ending.fail_overdue(connection) == [job_id]


def test_republishing_backs_off(connection, job_id):
    def due_after(seconds):
        back = text("UPDATE jobs SET published_at = now() - :s * interval '1 second'")
        connection.execute(back, {"s": seconds})
        return bool(queues.take_for_republishing(connection, "long", 10))

    assert [due_after(s) for s in (0, 1.1, 1.1, 2.1, 2.1, 4.1)] == [False, True] * 3


def test_a_failure_that_quotes_a_nul_is_stored(engine, connection, job_id):
    lease = leases.claim(connection, job_id, 30).lease
    assert ending.fail(connection, lease, ProblemError("a\0b"))
    assert get_job(engine, "t", job_id).error.detail == "a\ufffdb"


def test_a_long_result_is_stored_in_parts_and_comes_back_whole(engine, connection, job_id):
    result = random.Random(0).randbytes(3 * PART_BYTES)
    assert succeed(connection, leases.claim(connection, job_id, 30).lease, result)
    assert get_output(engine, "t", job_id, "result") == result
    assert connection.scalar(text("SELECT max(length(content)) FROM job_documents")) == PART_BYTES


def queued(engine, tenants, queue="long"):
    request = AcceptedRequest.model_validate(prop99_request())
    return [submit(engine, NewJob(tenant, request, queue), Settings()).id for tenant in tenants]


def test_tenants_take_turns_in_each_queue_and_keep_their_own_order(engine, connection):
    first = queued(engine, "aaaaa")
    queued(engine, "d", "short")
    assert leases.claim(connection, first[3], 30).lease.id == first[0]
    queued(engine, "cbcb")
    claims = [leases.claim(connection, first[0], 30) for _ in range(8)]
    assert "".join(claim.tenant for claim in claims) == "cbacbaaa"
    assert [claim.lease.id for claim in claims if claim.tenant == "a"] == first[1:]
    assert leases.claim(connection, first[0], 30) is None


def test_workers_that_claim_at_once_take_each_job_once_and_waste_no_message(engine):
    def claim(job_id):
        with engine.connect() as connection:
            return leases.claim(connection, job_id, 30).lease.id

    jobs = queued(engine, "aab" * 20)
    with ThreadPoolExecutor(6) as pool:
        assert sorted(pool.map(claim, jobs)) == sorted(jobs)
