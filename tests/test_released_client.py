"""A program written against a release works against this service.

Each folder in tests/released holds a release's OpenAPI document and requests. Never change one: a
failure here is a user's program that an upgrade would break. Answers may gain fields.
"""

import hashlib
import json
import uuid
from contextlib import ExitStack
from pathlib import Path

import pytest

from service.methods.former_defaults import up_to_date
from tests.generated_client import generated_client
from tests.stack import contains

RELEASED = Path(__file__).parent / "released"
EXAMPLES = {path.stem: json.loads(path.read_bytes()) for path in RELEASED.glob("1/examples/*.json")}
EXAMPLES["synctwin"]["estimator"]["steps"] = 20  # Longer training only takes longer.
PINNED = json.loads((RELEASED / "2" / "requests.json").read_bytes())
# Between them, these have the methods and the kinds of answer that the second release added.
ADDED = ["kriging-staggered", "sc-horizon_reached", "sc-predictors", "plan", "plan-early_look"]
REQUESTS = EXAMPLES | {
    name: PINNED[name] | {"data": {"dataset": f"released-{PINNED[name]['data']}"}} for name in ADDED
}


@pytest.fixture(scope="module")
def clients(service, tmp_path_factory):
    """Each release's client, by the name of its folder."""
    with ExitStack() as stack:
        clients = {}
        for folder in RELEASED.iterdir():
            top = tmp_path_factory.mktemp("released")
            generated = generated_client(folder / "openapi.json", top, service.url)
            clients[folder.name] = stack.enter_context(generated)
        for name in {request["data"]["dataset"] for request in EXAMPLES.values()}:
            assert clients["1"].upload(name, f"{name}.csv").name == name
        for file in {PINNED[name]["data"] for name in ADDED}:
            clients["2"].upload(f"released-{file}", RELEASED / "2" / "panels" / file)
        yield clients


@pytest.fixture(params=sorted(folder.name for folder in RELEASED.iterdir()))
def client(request, clients):
    return clients[request.param]


def finish(client, request):
    """The finished job. Clients that send the same body share one, by its idempotency key."""
    body = client.models.JobRequest.from_dict(request)
    key = hashlib.sha256(json.dumps(body.to_dict(), sort_keys=True).encode()).hexdigest()
    return client.wait(client.call("jobs.submit_job", body=body, idempotency_key=key))


def assert_typed(value, where=""):
    """Where no model of a union fits, a generated client hands over the bare dict."""
    assert not isinstance(value, dict), f"{where} fits no released model"
    if isinstance(value, list):
        for item in value:
            assert_typed(item, where)
    for field in getattr(value, "__attrs_attrs__", ()):
        if field.name != "additional_properties":
            assert_typed(getattr(value, field.name), f"{where}/{field.name}")


def assert_read(model, api, path):
    """The client holds, in its own types, what the service says."""
    assert_typed(model)
    read = json.loads(json.dumps(model.to_dict()).replace('+00:00"', 'Z"'))
    assert contains(api.get(path).json(), read), path


def assert_sends_and_reads(client, api, request):
    job = finish(client, request)
    assert contains(job.request.to_dict(), request)
    assert_read(job, api, job.links.self_)
    assert_read(client.call("jobs.get_result", job.id), api, job.links.result)
    assert_read(client.call("jobs.get_parameters", job.id), api, job.links.parameters)


@pytest.mark.parametrize("example", sorted(EXAMPLES))
def test_it_sends_an_example_and_reads_the_job_result_and_parameters(client, api, example):
    assert_sends_and_reads(client, api, EXAMPLES[example])


@pytest.mark.parametrize("part", [{"donors": ["Utah", "Nevada"]}, {"start": 1988}], ids=str)
def test_it_reads_the_default_where_that_chooses_a_new_method(clients, api, part):
    request = {"data": EXAMPLES["sc"]["data"], "panel": EXAMPLES["sc"]["panel"] | part}
    assert_sends_and_reads(clients["2"], api, request)
    assert api.run(request)["choice"]["method"] in ("series", "did")


def test_it_reads_a_request_that_was_brought_up_to_date(client, api):
    for request in EXAMPLES["auto"], EXAMPLES["sc"]:
        job = api.submit(up_to_date(request, stored_format=1))
        api.post(job["links"]["cancel"])
        echoed = client.call("jobs.get_job", job["id"]).request
        assert_typed(echoed)
        assert contains(job["request"], echoed.to_dict())
        assert contains(echoed.to_dict(), request)


@pytest.mark.parametrize("name", ADDED)
def test_the_second_sends_and_reads_what_its_release_added(clients, api, name):
    request = REQUESTS[name]
    if earlier := request["estimator"].get("from_job"):
        job = finish(clients["2"], REQUESTS[earlier])
        request = request | {"estimator": request["estimator"] | {"from_job": str(job.id)}}
    assert_sends_and_reads(clients["2"], api, request)


def test_it_keeps_a_schedule_and_reads_its_runs(client, api):
    name = f"released-{uuid.uuid4().hex}"
    path = f"/v1/schedules/{name}"
    request = {"cron": "0 6 * * *", "paused": True, "job": REQUESTS["sc"] | {"labels": {name: ""}}}
    body = client.models.ScheduleRequest.from_dict(request)
    assert contains(client.call("schedules.save_schedule", name, body=body).to_dict(), request)
    made = [client.wait(client.call("schedules.run_schedule", name)).id for _ in range(2)]

    assert_read(client.call("schedules.get_schedule", name), api, path)
    runs = client.call("schedules.list_schedule_runs", name)
    assert_read(runs, api, f"{path}/runs")
    jobs = client.call("jobs.list_jobs", label=[name])
    assert_read(jobs, api, f"/v1/jobs?label={name}")
    assert [run.id for run in runs.items] == [job.id for job in jobs.items] == made[::-1]
    api.delete(path).raise_for_status()


def test_it_reads_a_dataset_the_estimators_and_a_refusal(client, api):
    assert_read(client.call("datasets.get_dataset", "prop99"), api, "/v1/datasets/prop99")
    assert_read(client.call("estimators.list_estimators"), api, "/v1/estimators")
    request = client.models.JobRequest.from_dict(REQUESTS["sc"] | {"seed": -1})
    problem = client.call("jobs.submit_job", body=request)
    assert (problem.status, problem.errors[0].pointer) == (422, "/seed")
