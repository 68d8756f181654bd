from datetime import datetime
from zoneinfo import ZoneInfo

import pytest

from tests.stack import EXAMPLES, PROP99_PANEL, eventually, prop99_request

LINES = (EXAMPLES / "prop99.csv").read_text().splitlines(keepends=True)


def until(year):
    return "".join([LINES[0], *(line for line in LINES[1:] if int(line.split(",")[1]) <= year)])


def save(api, name, cron="0 6 1 1 *", **fields):
    body = {"cron": cron, "job": prop99_request(data={"dataset": name}), **fields}
    return api.put(f"/v1/schedules/{name}", json=body)


def runs(api, name):
    return api.get(f"/v1/schedules/{name}/runs").json()["items"]


def run_now(api, name):
    response = api.post(f"/v1/schedules/{name}/runs")
    assert response.status_code == 202, response.text
    return api.wait(response.json())


def test_a_schedule_follows_the_latest_version_and_reports_the_change(api):
    api.upload("nightly", until(1995))
    assert save(api, "nightly", "* * * * * *").status_code == 201
    first = api.wait(eventually(lambda: runs(api, "nightly"))[0])
    first_result = api.result(first)
    skipped = lambda: api.get("/v1/schedules/nightly").json()["last_skipped"] or {}  # noqa: E731
    eventually(lambda: skipped().get("reason") == "unchanged")

    api.upload("nightly", until(2000))
    second = api.wait(eventually(lambda: runs(api, "nightly")[:-1])[0])
    paused = save(api, "nightly", "* * * * * *", paused=True)
    assert (paused.status_code, paused.json()["next_run_at"]) == (200, None)

    new, old = runs(api, "nightly")
    assert (old["dataset_version"], old["change"], old["schedule"]) == (1, None, "nightly")
    assert (new["dataset_version"], new["previous_run"]) == (2, old["id"])
    assert new["change"] == second["summary"]["estimate"] - first["summary"]["estimate"] != 0
    assert api.result(second)["units"][0]["time"][-1] == 2000
    assert api.result(first) == first_result
    assert run_now(api, "nightly")["summary"] == second["summary"]


def test_a_run_that_new_data_makes_invalid_is_a_failed_job(api):
    api.upload("shifting", until(2000))
    save(api, "shifting")
    good = run_now(api, "shifting")
    api.upload("shifting", until(2000).replace("cigsale", "packs"))
    bad = run_now(api, "shifting")
    assert (bad["status"], bad["request"]["data"]["version"]) == ("failed", 2)
    assert "cigsale" in bad["error"]["detail"]
    api.upload("shifting", until(1999))
    run_now(api, "shifting")
    assert runs(api, "shifting")[0]["previous_run"] == good["id"]


def test_what_a_schedule_needs_cannot_be_deleted(api):
    api.upload("held", until(2000))
    source = api.finish(prop99_request())
    job = prop99_request(data={"dataset": "held"}, estimator={"from_job": source["id"]})
    saved = save(api, "held", job=job, timezone="Asia/Kolkata").json()
    due = datetime.fromisoformat(saved["next_run_at"]).astimezone(ZoneInfo("Asia/Kolkata"))
    assert f"{due:%m-%d %H:%M}" == "01-01 06:00"
    run = run_now(api, "held")
    paths = ["/v1/datasets/held", source["links"]["self"]]
    for refused in map(api.delete, paths):
        assert refused.status_code == 409
        assert "schedule 'held'" in refused.json()["detail"]
    assert [api.delete(path).status_code for path in ["/v1/schedules/held", *paths]] == [204] * 3
    assert api.job(run) == run


@pytest.mark.parametrize(
    ("fields", "pointer"),
    [
        ({"cron": "61 * * * *"}, "/cron"),
        ({"cron": "0 0 30 2 *"}, "/cron"),
        ({"cron": "nightly"}, "/cron"),
        ({"timezone": "Mars/Olympus"}, "/timezone"),
        ({"timezone": "../../etc"}, "/timezone"),
        ({"job": prop99_request(data={"rows": []})}, "/job"),
        ({"job": prop99_request(data={"dataset": "absent"})}, "/job/data/dataset"),
        ({"job": prop99_request(panel=PROP99_PANEL | {"unit": "city"})}, "/job/panel/unit"),
    ],
)
def test_a_bad_schedule_is_refused_when_saved(api, fields, pointer):
    response = save(api, "prop99", **fields)
    assert response.status_code == 422
    assert [error["pointer"] for error in response.json()["errors"]] == [pointer]
    assert api.get("/v1/schedules/prop99").status_code == 404
