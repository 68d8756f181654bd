"""A service as a platform sets it up: under a prefix, for other origins, with limits."""

import random
import socket
from datetime import UTC, datetime, timedelta
from pathlib import Path

import httpx
import pytest

from service.store.database import open_database
from service.store.keys import create_key
from tests.stack import EXAMPLES, PROP99_PANEL, Api, Service, eventually, prop99_request

ORIGIN = "https://app.example"
SETTINGS = {"max_schedules": 2, "max_stored_bytes": 300_000, "max_stall_seconds": 3}


@pytest.fixture(scope="module")
def platform(tmp_path_factory):
    folder = tmp_path_factory.mktemp("platform")
    with Service(
        folder, 1, quick=True, root_path="/tools/ew/", cors_origins=ORIGIN, **SETTINGS
    ) as service:
        yield service


@pytest.fixture
def client(platform, request):
    """Makes clients of a tenant that is this test's own."""
    engine = open_database(platform.database_url)
    yield lambda **grant: Api(platform.url, create_key(engine, request.node.name, **grant))
    engine.dispose()


def test_links_follow_the_prefix(client):
    api = client()
    api.upload("prop99", EXAMPLES / "prop99.csv")
    answer = api.post("/v1/jobs", json=prop99_request("sc"), headers={"Prefer": "wait=55"})
    links = answer.json()["links"]
    assert answer.headers["location"] == links["self"]
    assert all(link.startswith("/tools/ew/v1/jobs/") for link in links.values())
    assert api.get("/openapi.json").json()["servers"] == [{"url": "/tools/ew"}]
    assert api.get("/v1/jobs/").headers["location"].endswith("/tools/ew/v1/jobs")


def test_only_listed_origins_may_call_from_a_page(client):
    api = client()
    asked = {
        "Access-Control-Request-Method": "POST",
        "Access-Control-Request-Headers": "authorization, content-type, idempotency-key, prefer",
    }
    assert api.options("/v1/jobs", headers=asked | {"Origin": ORIGIN}).status_code == 200
    problem = api.post("/v1/jobs", json={}, headers={"Origin": ORIGIN})
    assert (problem.status_code, problem.headers["access-control-allow-origin"]) == (422, ORIGIN)
    assert "Location" in problem.headers["access-control-expose-headers"]
    other = api.get("/v1/jobs", headers={"Origin": "https://other.example"})
    assert "access-control-allow-origin" not in other.headers


def test_a_read_only_key_reads_and_is_refused_every_write(client):
    client().upload("x", "u,y\na,1\n")
    reader = client(read_only=True)
    assert reader.get("/v1/datasets/x/data.csv").status_code == 200
    paths = reader.get("/openapi.json").json()["paths"]
    writes = [(verb, path) for path in paths for verb in paths[path] if verb != "get"]
    assert len(writes) >= 10
    for verb, path in [*writes, ("get", "/v1/webhooks/secret")]:
        assert reader.request(verb, path.format(name="x", id="x")).status_code == 403, path


def test_a_key_works_until_it_expires(client):
    now, day = datetime.now(UTC), timedelta(days=1)
    assert client(expires_at=now + day).get("/v1/jobs").status_code == 200
    problem = client(expires_at=now - day).get("/v1/jobs").json()
    assert (problem["status"], "expired" in problem["detail"]) == (401, True)


def test_schedules_are_limited_but_can_still_be_replaced(client):
    api, body = client(), {"cron": "0 0 1 1 *", "job": prop99_request()}
    api.upload("prop99", EXAMPLES / "prop99.csv")
    answers = [api.put(f"/v1/schedules/{name}", json=body) for name in "abac"]
    assert [answer.status_code for answer in answers] == [201, 201, 200, 422]
    assert "ELSEWISE_MAX_SCHEDULES=2" in answers[-1].json()["detail"]
    assert len(api.get("/v1/schedules").json()["items"]) == 2
    untimed = api.put("/v1/schedules/a", json={"job": body["job"]}).json()
    assert untimed["errors"][0]["pointer"] == "/cron"


def test_stored_bytes_are_limited_until_some_are_deleted(client):
    api = client()
    first, second = (
        "u,y\n" + "".join(f"{chooser.randbytes(1000).hex()},1\n" for _ in range(200))
        for chooser in map(random.Random, range(2))
    )
    api.upload("x", first)
    problem = api.put("/v1/datasets/x", content=second).json()
    assert (problem["status"], "MAX_STORED_BYTES=300000" in problem["detail"]) == (413, True)
    api.delete("/v1/datasets/x?version=1")
    api.upload("x", second)

    api.upload("prop99", EXAMPLES / "prop99.csv")
    request, wait = prop99_request("sc"), {"Prefer": "wait=55"}
    eventually(lambda: api.post("/v1/jobs", json=request, headers=wait).status_code == 413)


def test_a_stalled_upload_is_ended_and_its_file_removed(platform, client):
    def uploads():
        opened = (Path(file.path) for file in platform.child("api").open_files())
        return [path for path in opened if path.name == "upload"]

    url, key = httpx.URL(platform.url), client().headers["authorization"]
    with socket.create_connection((url.host, url.port), timeout=60) as connection:
        head = f"Host: {url.host}\r\nAuthorization: {key}\r\nContent-Length: 99"
        connection.sendall(f"PUT /v1/datasets/x HTTP/1.1\r\n{head}\r\n\r\nu,y".encode())
        [path] = eventually(uploads)
        assert connection.makefile("rb").read().startswith(b"HTTP/1.1 408")
    assert not path.parent.exists()


def test_the_probes_answer_under_any_host(client):
    api, foreign = client(), {"Host": "10.0.0.7:8000"}
    paths = ("/healthz", "/readyz", "/metrics")
    assert [api.get(path, headers=foreign).status_code for path in paths] == [200, 200, 403]


def test_a_flood_of_errors_is_reported_in_brief(client):
    panel = PROP99_PANEL | {"treated": dict.fromkeys(map(str, range(100_000)))}
    problem = client().refusal(prop99_request(panel=panel))
    assert len(problem["errors"]) == 10
    assert "at least" in problem["detail"]
