"""What the release stored keeps its meaning under new defaults, and works with new features."""

import psycopg
import pytest
from psycopg.types.json import Json

from tests.stack import EXAMPLES, Api, Service, eventually, run_command
from tests.test_stored_formats import TESTS, saved_in

FOLDER = TESTS / "stored" / "1"
SAVED = saved_in(FOLDER)
JOBS = {job["request"]["estimator"]["method"]: job for job in SAVED["answers"]["/v1/jobs"]["items"]}
CHANGED = {"auto": {"edition": 1}, "synctwin": {"correction": "none"}}


@pytest.fixture(scope="module")
def upgraded(tmp_path_factory):
    folder = tmp_path_factory.mktemp("upgraded")
    run_command("restore", FOLDER / "backup", "--data-dir", folder / "data").check_returncode()
    with (
        Service(folder, workers=1) as service,
        Api(service.url, SAVED["key"]) as api,
        psycopg.connect(service.database_url, autocommit=True) as database,
    ):
        yield api, database


def has_former_defaults(request):
    options = request["estimator"]
    return CHANGED[options["method"]].items() <= options.items()


def test_a_released_schedule_with_unchanged_data_is_still_skipped(upgraded):
    api, _ = upgraded
    [saved] = SAVED["answers"]["/v1/schedules"]["items"]
    api.put("/v1/schedules/nightly", json={"cron": "* * * * * *", "job": saved["job"]})
    skipped = eventually(lambda: api.get("/v1/schedules/nightly").json()["last_skipped"])
    assert skipped["reason"] == "unchanged"
    assert len(api.get("/v1/schedules/nightly/runs").json()["items"]) == 1


@pytest.mark.parametrize("method", CHANGED)
def test_a_released_job_and_its_reuse_have_the_former_defaults(upgraded, method):
    api, _ = upgraded
    job = JOBS[method]
    assert has_former_defaults(api.job(job)["request"])
    reuse = api.submit(job["request"] | {"estimator": {"from_job": job["id"]}})
    api.post(reuse["links"]["cancel"])
    assert has_former_defaults(reuse["request"])


@pytest.mark.parametrize("method", set(CHANGED) & {"auto"})
def test_a_job_queued_before_the_upgrade_gives_the_released_estimate(upgraded, method):
    api, database = upgraded
    job = JOBS[method]
    [(queued,)] = database.execute(
        """INSERT INTO jobs (id, tenant, format, request, method, labels, timeout_seconds, queue,
                             needs_version)
           SELECT gen_random_uuid(), tenant, 1, %s, %s, '{}', 600, 'long', id
           FROM dataset_versions WHERE name = 'prop99' RETURNING id""",
        [Json(job["request"]), method],
    )
    summary = api.wait({"links": {"self": f"/v1/jobs/{queued}"}})["summary"]
    assert summary["estimate"] == pytest.approx(job["summary"]["estimate"], rel=1e-6)


@pytest.mark.parametrize("method", CHANGED)
def test_a_released_schedule_keeps_its_defaults_until_it_names_others(upgraded, method):
    api, database = upgraded
    path, released = f"/v1/schedules/{method}", JOBS[method]["request"]
    name = released["data"]["dataset"]
    api.upload(name, EXAMPLES / f"{name}.csv")
    released = released | {"data": {"dataset": name, "version": None}}
    body = {"cron": "0 6 * * *", "job": released, "paused": True}
    newest = api.put(path, json=body).json()["job"]
    assert not has_former_defaults(newest)

    as_stored = "UPDATE schedules SET format = 1, job = %s WHERE name = %s"
    database.execute(as_stored, [Json(released), method])
    assert has_former_defaults(api.get(path).json()["job"])
    run = api.post(f"{path}/runs").json()
    api.post(run["links"]["cancel"])
    assert has_former_defaults(run["request"])
    assert has_former_defaults(api.put(path, json=body).json()["job"])

    if method == "auto":
        kept = api.put(path, json=body | {"job": newest}).json()["job"]
        assert (kept["estimator"]["edition"], kept["inference"]["calibration"]) == (3, "rank")
        assert kept["panel"]["comparison"] == "never_treated"
        newest["inference"]["calibration"] = "smooth"
        newest["panel"]["comparison"] = "not_yet_treated"
    assert api.put(path, json=body | {"job": newest}).json()["job"] == newest
    assert api.put(path, json=body).json()["job"] == newest


def test_a_released_dataset_accepts_appends_and_a_released_result_is_served_in_brief(upgraded):
    api, _ = upgraded
    revision = "state,year,cigsale\nCalifornia,2000,53.6\n"  # It was 41.6.
    added = api.post("/v1/datasets/prop99/rows?key=state&key=year", content=revision).json()
    assert added["rows"] == 39 * 31
    job = JOBS["sc"]
    revised = api.finish(job["request"] | {"data": {"dataset": "prop99"}})["summary"]["estimate"]
    assert revised == pytest.approx(job["summary"]["estimate"] + 1, abs=1e-4)
    brief = api.get(job["links"]["result"], params={"placebos": False}).json()
    assert brief == SAVED["answers"][job["links"]["result"]] | {"placebos": []}
