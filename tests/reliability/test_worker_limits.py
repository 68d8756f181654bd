"""The memory cap, the GPU queue, retention, and what each process may load."""

import json

import numpy as np
import psycopg
import pytest

from tests.stack import EXAMPLES, Service, eventually, prop99_request

CAP = 60 * 1024 * 1024


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    settings = {"max_job_memory_bytes": CAP, "lease_seconds": 3, "retention_days": 30}
    with Service(tmp_path_factory.mktemp("limits"), workers=1, **settings) as service:
        service.api.upload("statin", EXAMPLES / "statin.csv")
        yield service


def synctwin_request(device):
    request = json.loads((EXAMPLES / "synctwin.json").read_text())
    request["estimator"]["device"] = device
    return request


def test_a_job_past_the_memory_cap_fails_with_the_reason_and_harms_no_other(stack):
    outcome = np.random.default_rng(0).integers(100, size=(3000, 300)).tolist()
    lines = (f"u{u},{t},{y}\n" for u, series in enumerate(outcome) for t, y in enumerate(series))
    stack.api.upload("large", "unit,time,y\n" + "".join(lines))
    greedy = {
        "data": {"dataset": "large"},
        "panel": {"unit": "unit", "time": "time", "outcome": "y", "treated": {"u0": 250}},
        "estimator": {"method": "tasc", "dimension": 40, "restarts": 20},
        "inference": {"max_placebos": 3000},
    }
    job = stack.api.submit(greedy)
    stack.api.finish(prop99_request())
    job = stack.api.wait(job)
    assert (job["status"], job["attempts"]) == ("failed", 1)
    assert f"ELSEWISE_MAX_JOB_MEMORY_BYTES={CAP}" in job["error"]["detail"]


def test_a_gpu_job_is_never_left_waiting(stack):
    api = stack.api
    refusal = api.refusal(synctwin_request("gpu"))
    assert refusal["errors"][0]["pointer"] == "/estimator/device"
    assert "elsewise worker --device gpu" in refusal["detail"]

    with stack.extra_role("worker", "--device", "gpu") as worker:
        eventually(lambda: '"queues": ["gpu"]' in stack.log(), 120)
        taken = api.wait(api.submit(synctwin_request("gpu")))
        worker.kill()
        stranded, flexible = (api.submit(synctwin_request(device)) for device in ("gpu", "auto"))
    assert taken["attempts"] == 1

    stranded = api.wait(stranded)
    assert (stranded["status"], stranded["attempts"]) == ("failed", 0)
    assert stranded["error"]["type"].endswith(":no-worker")
    # A CPU worker takes it. Loading JAX then passes this service's memory cap.
    assert api.wait(flexible)["attempts"] == 1


def test_jax_stays_out_of_the_api_and_the_workers_parent_and_numba_out_of_the_api(stack):
    stack.api.wait(stack.api.submit(synctwin_request("cpu")))

    def libraries(role):
        return " ".join(region.path for region in stack.child(role).memory_maps())

    assert "llvmlite" in libraries("worker")
    assert "jaxlib" not in libraries("worker")
    for role in ("api", "scheduler"):
        assert "llvmlite" not in libraries(role)
        assert "jaxlib" not in libraries(role)


def test_retention_deletes_only_what_is_old_and_needed_by_nothing(stack):
    api = stack.api
    old, needed, recent = (api.finish(prop99_request()) for _ in range(3))
    reuse = prop99_request(estimator={"from_job": needed["id"]})
    api.put("/v1/schedules/reuse", json={"cron": "0 0 1 1 *", "job": reuse}).raise_for_status()
    for number in (1, 2):
        api.upload("aging", f"unit,y\na,{number}\n")
    with psycopg.connect(stack.database_url) as connection:
        long_ago = "now() - interval '31 days'"
        connection.execute(f"UPDATE dataset_versions SET created_at = {long_ago}")
        connection.execute(
            f"UPDATE jobs SET finished_at = {long_ago} WHERE id <> %s", [recent["id"]]
        )
    eventually(lambda: api.get("/v1/datasets/aging?version=1").status_code == 404)
    eventually(lambda: api.get(old["links"]["self"]).status_code == 404)
    assert api.get("/v1/datasets/aging").json()["version"] == 2
    assert api.parameters(needed) == api.parameters(recent)
