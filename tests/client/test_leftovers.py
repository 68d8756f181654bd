"""What a call leaves on the service when it is cut short."""

import json

import pytest

import elsewise
from service.schemas.problems import InvalidInput, Unavailable
from tests.stack import EXAMPLES, PROP99_PANEL, endless_request
from tests.stub_server import refusal, stub_server

server = pytest.fixture(stub_server)
DATASET = 201, json.dumps({"name": "d", "version": 1, "notes": []})
DOWN = refusal(Unavailable("Down."))


def job(job_id, **fields):
    return 202, json.dumps({"id": job_id, "status": "queued", "request": {"data": {}}} | fields)


def test_an_upload_is_repeated_under_one_key(server):
    server.answers = [(504, "Gateway timeout"), DATASET]
    for _ in range(2):
        elsewise.Client(server.url).datasets.upload("d", b"u,y\na,1\n")
    lost, again, other = (key for *_, key in server.calls)
    assert lost and lost == again != other


def test_the_dataset_of_a_call_expires(client):
    def look(job):
        assert client.datasets.get(job.request["data"]["dataset"]).raw["expires_at"]
        raise KeyboardInterrupt

    estimator = endless_request()["estimator"]
    with pytest.raises(KeyboardInterrupt):
        client.estimate(EXAMPLES / "prop99.csv", **PROP99_PANEL, estimator=estimator, progress=look)


def test_a_service_without_expiry_still_gets_the_data(server):
    server.answers = [refusal(InvalidInput("Unknown.", "/query/expires_in")), DATASET, DOWN]
    with pytest.raises(elsewise.Unavailable):
        elsewise.Client(server.url, retry_seconds=0).estimate(b"u,y\na,1\n", **PROP99_PANEL)
    assert ["expires_in" in path for verb, path, _ in server.calls if verb == "PUT"] == [
        True,
        False,
    ]


@pytest.mark.parametrize("fields", [{}, {"status": "succeeded", "finished_at": "now"}])
@pytest.mark.parametrize("failure", [DOWN, (None, ""), (500, "<html>")])
def test_an_error_after_acceptance_names_the_job(server, fields, failure):
    server.answers = [job("job-1", **fields), failure]
    with pytest.raises(elsewise.ElsewiseError) as raised:
        elsewise.Client(server.url, retry_seconds=0).estimate("stored", **PROP99_PANEL)
    assert str(raised.value).count("job-1") == 1 and raised.value.job_ids == ["job-1"]


def test_an_error_amid_many_studies_names_every_job(server):
    server.answers = [job("job-1"), job("job-2"), DOWN]
    with pytest.raises(elsewise.Unavailable, match="job-1, job-2"):
        elsewise.Client(server.url, retry_seconds=0).estimate_many("stored", outcomes=[*"abc"])
