"""Retries, preconditions and expiry: what keeps a script's accident from costing rows."""

from concurrent.futures import ThreadPoolExecutor
from uuid import uuid4

import pytest

from tests.stack import EXAMPLES, endless_request, eventually, prop99_request


class Days:
    """A dataset of its own, with a row for each day that is sent."""

    def __init__(self, api):
        self.api, self.path = api, f"/v1/datasets/{uuid4()}"

    def put(self, day, headers=None, **query):
        return self.api.put(self.path, content=f"day,y\n{day},1\n", headers=headers, params=query)

    def append(self, day, headers=None):
        return self.api.post(f"{self.path}/rows", content=f"day,y\n{day},1\n", headers=headers)

    def delete(self, headers=None, **query):
        return self.api.delete(self.path, headers=headers, params=query)

    def get(self):
        return self.api.get(self.path)

    def stored(self):
        lines = self.api.get(f"{self.path}/data.csv").text.split()
        return [line.partition(",")[0] for line in lines[1:]]


@pytest.fixture
def days(api):
    return Days(api)


def once(key):
    return {"Idempotency-Key": key}


@pytest.mark.parametrize("was_stored", [False, True])
def test_a_retried_upload_keeps_the_rows_that_came_after_it(days, was_stored):
    if was_stored:
        days.put("sun")
    first = days.put("sun", once("start"))
    days.append("mon")
    again = days.put("sun", once("start"))
    assert (again.status_code, again.json()) == (200, first.json())
    days.delete(version=1)
    assert days.put("sun", once("start")).json()["version"] == 1
    assert days.put("sat", once("start")).status_code == 422
    assert days.append("sun", once("start")).status_code == 422
    assert days.stored() == ["sun", "mon"]


def test_a_key_outlives_its_version_and_goes_with_its_dataset(days):
    days.put("sun")
    for day in ("mon", "tue"):
        days.append(day, once(day))
    days.delete(version=2)
    again = days.append("mon", once("mon"))
    assert (again.status_code, again.json()["version"], again.json()["rows"]) == (200, 2, 2)
    assert days.stored() == ["sun", "mon", "tue"]

    days.delete(version=3)  # Now no version holds Monday, so a 200 would mislead.
    days.append("wed")
    assert [days.append("mon", once("mon")).status_code for _ in range(2)] == [201, 200]
    assert days.stored() == ["sun", "wed", "mon"]
    days.delete()
    days.put("sun")
    assert days.append("mon", once("mon")).status_code == 201


def test_a_failed_precondition_changes_no_dataset(days):
    assert days.put("sun", {"If-Match": "*"}).status_code == 412
    assert days.delete({"If-Match": "*"}).status_code == days.get().status_code == 404
    stale = days.put("sun", {"If-None-Match": "*"}).headers["etag"]
    current = days.append("mon", {"If-Match": stale}).headers["etag"]
    assert days.get().headers["etag"] == current
    assert days.api.get(days.path, headers={"If-None-Match": current}).status_code == 304
    for guard in (
        *({"If-Match": tag} for tag in (stale, f"W/{current}", current.strip('"'), "")),
        *({"If-None-Match": tag} for tag in ("*", current, f"W/{current}")),
    ):
        answers = days.put("tue", guard), days.append("tue", guard), days.delete(guard)
        assert [each.status_code for each in answers] == [412] * 3, guard
    assert days.stored() == ["sun", "mon"]
    assert days.delete({"If-Match": stale}, version=1).status_code == 204
    assert days.delete({"If-Match": f'"other", {current}'}).status_code == 204
    days.put("sun")
    assert days.delete({"If-Match": stale}).status_code == 412


def test_one_of_several_guarded_writes_wins_and_may_be_retried(days):
    guard = {"If-None-Match": "*"}
    for write in (days.put, days.append, days.put):
        headers = [guard | once(str(uuid4())) for _ in range(4)]
        with ThreadPoolExecutor(4) as pool:
            statuses = [answer.status_code for answer in pool.map(write, "abcd", headers)]
        assert sorted(statuses) == [201, 412, 412, 412]
        winner = statuses.index(201)
        assert write("abcd"[winner], headers[winner]).status_code == 200
        guard = {"If-Match": days.get().headers["etag"]}


def test_a_failed_precondition_changes_no_schedule_and_deletes_no_job(api):
    name = str(uuid4())
    api.upload(name, EXAMPLES / "prop99.csv")
    path, request = f"/v1/schedules/{name}", prop99_request(data={"dataset": name})

    def save(hour, guard):
        body = {"cron": f"0 {hour} * * *", "paused": True, "job": request}
        return api.put(path, json=body, headers=guard)

    assert save(1, {"If-Match": "*"}).status_code == 412
    stale = save(1, {"If-None-Match": "*"}).headers["etag"]
    current = save(2, {"If-Match": stale}).headers["etag"]
    job = api.finish(request)["links"]["self"]
    for guard in ({"If-Match": stale}, {"If-None-Match": "*"}):
        answers = save(3, guard), api.delete(path, headers=guard), api.delete(job, headers=guard)
        assert [each.status_code for each in answers] == [412] * 3
    kept = api.get(path)
    assert (kept.json()["cron"], kept.headers["etag"]) == ("0 2 * * *", current)
    assert api.delete(path, headers={"If-Match": current}).status_code == 204
    assert api.delete(job, headers={"If-Match": "*"}).status_code == 204


def test_allow_lists_every_method_of_a_path(api):
    for path, operations in api.get("/openapi.json").json()["paths"].items():
        refused = api.patch(path.format(name="a", id="a", chart="a", format="svg"))
        assert refused.status_code == 405, path
        assert set(refused.headers["allow"].lower().split(", ")) - {"head"} == set(operations)


def test_a_dataset_expires_once_nothing_needs_it(api, days):
    def exists(name):
        return api.get(f"/v1/datasets/{name}").status_code == 200

    for name in ("running", "scheduled"):
        api.upload(name, EXAMPLES / "prop99.csv")
    job = api.submit(endless_request(data={"dataset": "running"}))
    request = prop99_request(data={"dataset": "scheduled"})
    api.put("/v1/schedules/expiring", json={"on_new_data": True, "paused": True, "job": request})
    for name in ("running", "scheduled"):
        assert api.upload(name, EXAMPLES / "prop99.csv", expires_in=1)["version"] == 1
    kept = Days(api)
    expiry = kept.put("sun", expires_in=600).json()["expires_at"]
    assert expiry and kept.append("mon").json()["expires_at"] == expiry
    assert kept.put("sun").json()["expires_at"] is None

    days.put("sun", expires_in=1)
    eventually(lambda: days.get().status_code == 404)
    assert exists("running") and exists("scheduled") and kept.stored() == ["sun"]
    api.post(job["links"]["cancel"])
    api.delete("/v1/schedules/expiring")
    eventually(lambda: not exists("running") and not exists("scheduled"))
