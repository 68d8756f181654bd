"""Schedules on a real database, with a clock that the test controls."""

import json
from concurrent.futures import ThreadPoolExecutor
from datetime import datetime, timedelta
from itertools import islice, pairwise
from zoneinfo import ZoneInfo

import pytest
from cronsim import CronSim

from service.methods.jobs import AcceptedRequest
from service.methods.schedules import ScheduleRequest, Timing
from service.scheduler.firing import fire_due
from service.schemas.results.common import Estimate
from service.schemas.uploads import ReadOptions
from service.settings import Settings
from service.store import datasets, ending, leases, queues, retention, schedules
from service.store.broker import Publisher
from service.store.segments import NewSegment
from service.store.submitting import NewJob, submit
from service.tables.reading import read_table
from tests.stack import EXAMPLES, prop99_request

START = datetime.fromisoformat("2027-01-01T00:00Z")


class Bench:
    """One schedule. The broker is absent, so a run stays queued until the test ends it."""

    def __init__(self, engine, tmp_path):
        self.engine = engine
        self.settings = Settings(broker_url=f"redis+socket://{tmp_path}/absent")
        self.publisher = Publisher(self.settings)
        self.table = read_table(EXAMPLES / "prop99.csv", ReadOptions(), self.settings).to_bytes()
        self.upload(b"first")

    def upload(self, digest):
        datasets.add_version(
            self.engine, "t", "prop99", digest, {}, NewSegment([memoryview(self.table)])
        )

    def save(self, now, cron="0 6 * * *", **fields):
        request = ScheduleRequest.model_validate({"cron": cron, "job": prop99_request(), **fields})
        job = AcceptedRequest.model_validate(fields.get("job", prop99_request()))
        schedules.save_schedule(self.engine, "t", "s", request, job, now, self.settings)

    @property
    def schedule(self):
        return schedules.get_schedule(self.engine, "t", "s").schedule

    def runs(self):
        return schedules.list_runs(self.engine, "t", "s", 100, None).items

    def tick(self, now, finish=True):
        """Whether a run was made."""
        before = len(self.runs())
        fire_due(self.engine, self.settings, self.publisher, now)
        runs = self.runs()
        with self.engine.connect() as connection:
            if finish and runs and (claim := leases.claim(connection, runs[0].id, 30)):
                ending.succeed(connection, claim.lease, Estimate(estimate=1), b"", b"", 0)
        return len(runs) > before


@pytest.fixture
def bench(engine, tmp_path):
    return Bench(engine, tmp_path)


def days(count):
    return START + timedelta(days=count)


def test_many_schedulers_fire_a_due_time_once(bench):
    bench.save(START, skip_unchanged=False)
    for day in range(1, 6):
        with ThreadPoolExecutor(6) as pool:
            list(pool.map(bench.tick, [days(day)] * 6))
        assert len(bench.runs()) == day


def test_downtime_costs_one_catch_up_run(bench):
    bench.save(START, skip_unchanged=False)
    assert [bench.tick(days(30)), bench.tick(days(30))] == [True, False]
    assert bench.schedule.next_run_at == days(30.25)


def test_a_run_still_going_is_not_doubled(bench):
    bench.save(START, skip_unchanged=False)
    assert bench.tick(days(1), finish=False)
    assert not bench.tick(days(2))
    assert bench.schedule.last_skipped.reason == "still_running"
    assert bench.tick(days(3))


def test_a_run_is_skipped_until_the_data_or_the_request_changes(bench):
    bench.save(START)
    assert [bench.tick(days(1)), bench.tick(days(2))] == [True, False]
    assert bench.schedule.last_skipped.reason == "unchanged"
    bench.upload(b"second")
    assert [bench.tick(days(3)), bench.tick(days(4))] == [True, False]
    bench.save(days(4), job=prop99_request("sc"))
    assert bench.tick(days(5))


def test_a_canceled_run_is_tried_again_on_the_same_data(bench):
    bench.save(START)
    bench.tick(days(1), finish=False)
    with bench.engine.connect() as connection:
        ending.cancel(connection, "t", bench.runs()[0].id)
    assert bench.tick(days(2))


def test_a_run_on_invalid_data_is_not_repeated(bench):
    bench.save(START, job=prop99_request(estimator={"method": "tasc", "dimension": 50}))
    assert [bench.tick(days(1)), bench.tick(days(2))] == [True, False]
    assert bench.runs()[0].error.errors[0].pointer == "/estimator/dimension"


def test_a_run_refused_for_want_of_a_gpu_is_tried_again(bench):
    request = json.loads((EXAMPLES / "synctwin.json").read_text())
    request["data"], request["estimator"]["device"] = {"dataset": "prop99"}, "gpu"
    bench.table = read_table(EXAMPLES / "statin.csv", ReadOptions(), bench.settings).to_bytes()
    bench.upload(b"statin")
    bench.save(START, job=request)
    assert bench.tick(days(1))
    assert bench.runs()[0].error.errors[0].pointer == "/estimator/device"
    with bench.engine.connect() as connection:
        queues.mark_gpu_served(connection, 60)
    assert [bench.tick(days(2)), bench.tick(days(3))] == [True, False]
    assert bench.runs()[0].status == "succeeded"


def test_a_run_refused_for_its_webhook_is_tried_again(bench):
    bench.save(START, job=prop99_request() | {"webhook": {"url": "https://hooks.example/"}})
    assert bench.tick(days(1))
    assert bench.runs()[0].error.errors[0].pointer == "/webhook/url"
    bench.settings = bench.settings.model_copy(update={"webhook_hosts": ("hooks.example",)})
    assert [bench.tick(days(2)), bench.tick(days(3))] == [True, False]


def test_saving_again_keeps_a_due_run_and_resuming_does_not_catch_up(bench):
    bench.save(START, skip_unchanged=False)
    bench.save(days(1), skip_unchanged=False)
    assert bench.tick(days(1))
    bench.save(days(1), skip_unchanged=False, paused=True)
    assert not bench.tick(days(5))
    bench.save(days(5), skip_unchanged=False)
    assert [bench.tick(days(5)), bench.tick(days(6))] == [False, True]


@pytest.mark.parametrize(
    ("cron", "start", "expected"),
    [
        # On 28 March Berlin has no 02:30: the run comes when the clocks jump, at 01:00 UTC.
        ("30 2 * * *", "2027-03-27T00:00Z", ["27 01:30", "28 01:00", "29 00:30"]),
        # On 31 October it has two: only the first fires.
        ("30 2 * * *", "2027-10-30T00:00Z", ["30 00:30", "31 00:30", "01 01:30"]),
        ("0 30 2 * * *", "2027-03-27T00:00Z", ["27 01:30", "28 01:00", "29 00:30"]),
        ("0 30 2 * * *", "2027-10-30T00:00Z", ["30 00:30", "31 00:30", "01 01:30"]),
        ("*/30 2 * * *", "2027-03-27T12:00Z", ["28 01:00", "29 00:00", "29 00:30"]),
        ("0 * * * *", "2027-10-30T23:30Z", ["31 00:00", "31 01:00", "31 02:00"]),
    ],
)
def test_both_daylight_saving_changes(bench, cron, start, expected):
    now = datetime.fromisoformat(start)
    bench.save(now, cron, timezone="Europe/Berlin", skip_unchanged=False)
    fired = []
    while len(fired) < 3:
        now += timedelta(minutes=30)
        if bench.tick(now):
            fired.append(f"{now:%d %H:%M}")
    assert fired == expected


@pytest.mark.parametrize("cron", ["15 0,2 * * *", "0 45 1-2 * * *", "*/30 0,2 * * *", "15 * * * *"])
@pytest.mark.parametrize(
    ("zone", "days_of_change"),
    [
        ("Europe/Berlin", ["2027-03-28", "2027-10-31"]),
        ("America/Havana", ["2027-03-14", "2027-11-07"]),  # At midnight.
        ("Australia/Lord_Howe", ["2027-04-03", "2027-10-02"]),  # By half an hour.
    ],
)
def test_due_times_are_those_of_someone_who_watches_the_clock(cron, zone, days_of_change):
    step, timing = timedelta(minutes=15), Timing(cron=cron, timezone=zone)
    for day in days_of_change:
        moments = [datetime.fromisoformat(f"{day}T00:00Z") + step * n for n in range(-8, 200)]
        walls = [moment.astimezone(ZoneInfo(zone)).replace(tzinfo=None) for moment in moments]
        assert {after - before for before, after in pairwise(walls)} != {step}
        matches, due = list(islice(CronSim(cron, walls[0]), 60)), []
        for place, wall in enumerate(walls[1:], 1):
            passed = any(max(walls[:place]) < match <= wall for match in matches)
            if passed or (wall in matches and "*" in "".join(cron.split()[:-3])):
                due.append(moments[place])
        for moment in moments[:100]:
            assert timing.next_after(moment) == min(each for each in due if each > moment)


def test_retention_keeps_a_schedules_last_run_and_its_last_result(bench, caplog):
    bench.save(START, skip_unchanged=False)
    for day in range(1, 5):
        bench.tick(days(day), finish=day < 3)
        with bench.engine.connect() as connection:
            ending.cancel(connection, "t", bench.runs()[0].id)
    last, canceled, good, first = (run.id for run in bench.runs())
    with caplog.at_level("INFO", retention.__name__):
        assert retention.delete_expired(bench.engine, 1e-9) == 2
    assert [run.id for run in bench.runs()] == [last, good]
    assert {each.job_id for each in caplog.records if "deleted" in each.msg} == {canceled, first}


def test_retention_counts_from_when_a_version_was_superseded(bench, caplog):
    age = "UPDATE dataset_versions SET created_at = created_at - interval '31 days'"
    with bench.engine.connect() as connection, caplog.at_level("INFO", retention.__name__):
        connection.exec_driver_sql(age)
        bench.upload(b"wrong")
        assert retention.delete_expired(bench.engine, 30) == 0
        connection.exec_driver_sql(age)
        assert retention.delete_expired(bench.engine, 30) == 1
    assert (caplog.records[-1].dataset, caplog.records[-1].version) == ("prop99", 1)


def test_retention_keeps_the_jobs_that_a_schedule_builds_on_and_their_data(bench):
    request, chain = prop99_request(), []
    for version in (1, 2):
        accepted = AcceptedRequest.model_validate(request).on_version(version)
        chain.append(submit(bench.engine, NewJob("t", accepted), bench.settings).id)
        request = prop99_request(estimator={"method": "sc", "from_job": str(chain[-1])})
    with bench.engine.connect() as connection:
        while claim := leases.claim(connection, chain[0], 30):
            ending.succeed(connection, claim.lease, Estimate(estimate=1), b"", b"", 0)
    bench.save(START, job=request)
    for digest in (b"2", b"3", b"4"):
        bench.upload(digest)
    assert retention.delete_expired(bench.engine, 1e-12) == 1
    left, _ = datasets.list_versions(bench.engine, "t", "prop99", 10, None)
    assert [each.version for each in left] == [4, 2, 1]


def test_a_catch_up_in_the_repeated_hour_does_not_fire_again(bench):
    bench.save(days(300), "30 2 * * *", timezone="Europe/Berlin", skip_unchanged=False)
    second_0210 = datetime.fromisoformat("2027-10-31T01:10Z")
    assert [bench.tick(second_0210), bench.tick(second_0210)] == [True, False]
    assert bench.schedule.next_run_at == datetime.fromisoformat("2027-11-01T01:30Z")


def test_new_data_makes_one_run_and_all_that_comes_during_it_one_more(bench):
    bench.save(START, None, on_new_data=True)
    assert not bench.tick(START)
    bench.upload(b"2")
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(bench.tick, [START] * 4, [False] * 4))
    for digest in (b"3", b"4", b"5"):
        bench.upload(digest)
        fire_due(bench.engine, bench.settings, bench.publisher, START)
    assert [bench.tick(START) for _ in range(3)] == [False, True, False]
    assert [run.dataset_version for run in bench.runs()] == [5, 2]


def test_new_data_survives_a_save_but_not_a_pause_and_leaves_the_cron_alone(bench):
    bench.save(START, on_new_data=True)
    bench.upload(b"2")
    bench.save(START, on_new_data=True)
    assert bench.tick(START)
    assert bench.schedule.next_run_at == days(0.25)
    bench.save(START, on_new_data=True, paused=True)
    bench.upload(b"3")
    assert not bench.tick(START)
    bench.save(START, on_new_data=True)
    assert [bench.tick(START), bench.tick(days(1)), bench.tick(days(1))] == [False, True, False]


def test_a_version_that_is_deleted_before_its_run_leaves_nothing_due(bench):
    bench.save(START, on_new_data=True)
    assert bench.tick(days(1))
    bench.upload(b"2")
    datasets.delete_dataset(bench.engine, "t", "prop99", 2)
    assert not bench.tick(days(1))
    assert schedules.due_schedules(bench.engine, days(1)) == []


def test_undoing_the_latest_version_runs_again_on_the_one_before(bench):
    bench.save(START, None, on_new_data=True)
    for digest in (b"2", b"3", b"4"):
        bench.upload(digest)
        assert bench.tick(START)
    for version, is_run in ((1, False), (4, True), (3, True)):
        datasets.delete_dataset(bench.engine, "t", "prop99", version)
        assert [bench.tick(START), bench.tick(START)] == [is_run, False]
    assert [run.dataset_version for run in bench.runs()] == [2, 3, 4, 3, 2]


def test_due_schedules_are_taken_tenant_by_tenant(bench):
    request = ScheduleRequest.model_validate({"cron": "0 6 * * *", "job": prop99_request()})
    job = AcceptedRequest.model_validate(prop99_request())
    segment = NewSegment([memoryview(bench.table)])
    datasets.add_version(bench.engine, "u", "prop99", b"", {}, segment)
    for tenant, count, saved in (("t", 5, START), ("u", 2, days(1))):
        for name in map(str, range(count)):
            schedules.save_schedule(bench.engine, tenant, name, request, job, saved, bench.settings)
    fire_due(bench.engine, bench.settings, bench.publisher, days(2))
    with bench.engine.connect() as connection:
        order = connection.exec_driver_sql("SELECT tenant FROM jobs ORDER BY sequence").scalars()
        assert "".join(order) == "tututtt"
