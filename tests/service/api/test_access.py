"""Keys, tenants, and the guards of a service that has no keys yet."""

import json
import re
from types import SimpleNamespace

import psycopg
import pytest

from tests.stack import EXAMPLES, Api, Service, endless_request, prop99_request, run_command

PUBLIC = {"/healthz", "/readyz"}
SCHEDULE = {"cron": "0 6 * * *", "job": prop99_request(), "paused": True}


@pytest.fixture(scope="module")
def keyed(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("keyed"), workers=1, max_unfinished_jobs=2) as service:
        open_job = service.api.finish(prop99_request())
        with Api(service.url, "ew_from_another_folder") as early:
            early.get("/v1/jobs").raise_for_status()
        keys = {name: service.create_key(name) for name in ("ann", "bob", "default")}
        revoked = service.create_key("ann")
        with Api(service.url, revoked) as before:
            assert before.get("/v1/jobs").status_code == 200
        assert (
            run_command("keys", "revoke", revoked, "--data-dir", service.data_dir).returncode == 0
        )
        with Api(service.url, keys["ann"]) as ann, Api(service.url, keys["bob"]) as bob:
            ann.upload("prop99", EXAMPLES / "prop99.csv")
            ann.put("/v1/schedules/prop99", json=SCHEDULE).raise_for_status()
            job = ann.wait(ann.post("/v1/schedules/prop99/runs").json())
            yield SimpleNamespace(**locals())


def operations(keyed):
    """Every route in the served document, aimed at one tenant's resources."""
    values = {"id": keyed.job["id"], "name": "prop99", "chart": "effects", "format": "svg"}
    for template, methods in keyed.service.api.get("/openapi.json").json()["paths"].items():
        path = re.sub(r"{(\w+)}", lambda match: values[match[1]], template)
        for method in methods:
            yield method.upper(), template, path


def test_every_route_refuses_no_key_a_revoked_key_and_an_invented_one(keyed):
    walked = 0
    for key in (None, keyed.revoked, "ew_invented"):
        with Api(keyed.service.url, key) as stranger:
            for method, _, path in operations(keyed):
                response = stranger.request(method, path, json={})
                assert response.status_code == (200 if path in PUBLIC else 401), (method, path)
                assert path in PUBLIC or response.headers["www-authenticate"] == "Bearer"
                walked += 1
    assert walked > 60


def test_an_unknown_key_that_is_let_in_before_the_first_is_made_is_logged(keyed):
    assert keyed.service.log().count("an unknown key was let in") == 1
    assert keyed.service.log().count("Made a new data folder") == 1


def test_another_tenants_things_do_not_exist(keyed):
    ann, bob = keyed.ann, keyed.bob
    for method, template, path in operations(keyed):
        if "{" in template and method != "PUT":
            if method == "GET":
                assert ann.get(path).status_code == 200, path
            assert bob.request(method, path).status_code == 404, (method, path)
    for collection in ("/v1/datasets", "/v1/jobs", "/v1/schedules"):
        assert ann.get(collection).json()["items"]
        assert bob.get(collection).json()["items"] == []
    assert "no dataset" in bob.refusal(prop99_request())["detail"]
    assert bob.put("/v1/schedules/prop99", json=SCHEDULE).status_code == 422
    assert ann.get("/v1/webhooks/secret").json() != bob.get("/v1/webhooks/secret").json()

    # The same names and idempotency keys are free for the other tenant.
    assert bob.put("/v1/datasets/prop99", content=(EXAMPLES / "prop99.csv").read_bytes()).is_success
    theirs = prop99_request(estimator={"from_job": keyed.job["id"]})
    assert "There is no job" in bob.refusal(theirs)["detail"]
    made = [
        client.wait(
            client.post("/v1/jobs", json=prop99_request(), headers={"Idempotency-Key": "k"}).json()
        )
        for client in (ann, bob)
    ]
    assert made[0]["id"] != made[1]["id"]
    assert ann.job(keyed.job) == keyed.job


def test_no_shared_cache_may_keep_a_tenants_answer(keyed):
    for method, _, path in operations(keyed):
        if method == "GET" and path not in PUBLIC:
            assert re.match("private|no-store", keyed.ann.get(path).headers["cache-control"]), path


def test_the_limit_on_unfinished_jobs_is_each_tenants_own(keyed):
    ann, bob = keyed.ann, keyed.bob
    held = [ann.submit(endless_request()) for _ in range(2)]
    refused = ann.post("/v1/jobs", json=prop99_request())
    bob.upload("prop99", EXAMPLES / "prop99.csv")
    bob.finish(prop99_request())
    for job in held:
        ann.post(job["links"]["cancel"])
    assert refused.status_code == 429
    assert int(refused.headers["retry-after"]) > 0
    assert "ELSEWISE_MAX_UNFINISHED_JOBS=2" in refused.json()["detail"]
    ann.finish(prop99_request())


def test_the_default_tenant_owns_what_was_stored_before_the_first_key(keyed):
    with Api(keyed.service.url, keyed.keys["default"]) as owner:
        assert owner.job(keyed.open_job) == keyed.open_job


def test_no_key_is_stored_listed_or_logged(keyed):
    service, key = keyed.service, keyed.keys["ann"]
    secret = keyed.ann.get("/v1/webhooks/secret").json()["secret"]
    keyed.ann.get(f"/v1/jobs/{key}", params={"key": key})
    keyed.ann.get("/v1/jobs")
    listing = run_command("keys", "list", "--data-dir", service.data_dir).stdout
    with psycopg.connect(service.database_url) as connection:
        stored = str(connection.execute("SELECT * FROM api_keys").fetchall())
    assert [line.split("\t")[1::2] for line in listing.splitlines()] == [
        ["ann", "active"],
        ["bob", "active"],
        ["default", "active"],
        ["ann", "revoked"],
    ]
    for text in (listing, stored, service.log()):
        assert key[-32:] not in text
        assert secret not in text


def test_logs_are_json_and_tie_a_request_to_its_job(keyed):
    answer = keyed.ann.post("/v1/jobs", json=prop99_request(), headers={"X-Request-Id": "trace-1"})
    job = keyed.ann.wait(answer.json())
    assert answer.headers["x-request-id"] == "trace-1"
    entries = [json.loads(line) for line in keyed.service.log().splitlines()]
    about_job = [entry for entry in entries if entry.get("job_id") == job["id"]]
    assert {entry["role"] for entry in about_job} == {"api", "worker"}
    assert any(entry.get("request_id") == "trace-1" for entry in about_job)


def test_a_loopback_service_checks_the_host(api):
    assert api.get("/v1/jobs", headers={"Host": "localhost:1"}).status_code == 200
    assert api.get("/v1/jobs", headers={"Host": "[::1]:1"}).status_code == 200
    for host in ("rebound.example", "localhost.rebound.example", "["):
        assert api.get("/v1/jobs", headers={"Host": host}).status_code == 403


@pytest.mark.parametrize(
    "headers",
    [{"Origin": "https://other.example"}, {"Origin": "null"}, {"Sec-Fetch-Site": "cross-site"}],
)
def test_an_open_service_refuses_writes_from_other_sites(service, headers):
    request = prop99_request()
    assert service.api.post("/v1/jobs", json=request, headers=headers).status_code == 403
    own_page = {"Origin": service.url, "Sec-Fetch-Site": "same-origin"}
    assert service.api.post("/v1/jobs", json=request, headers=own_page).status_code == 202
