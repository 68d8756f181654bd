"""A service that is lost, busy, or newer than the client."""

import json

import pytest

import elsewise
from service.schemas.problems import TooManyJobs, Unavailable
from tests.stack import PROP99_PANEL
from tests.stub_server import refusal, stub_server

server = pytest.fixture(stub_server)
JOB = {"id": "1", "status": "queued", "finished_at": None, "request": {"data": {}}}


def test_a_submission_is_repeated_under_one_key(server):
    busy = [refusal(TooManyJobs("Wait.")), refusal(Unavailable("Down."))]
    server.answers = [(None, ""), (502, "Bad gateway"), *busy, (202, json.dumps(JOB))]
    assert elsewise.Client(server.url).jobs.submit({}).id == "1"
    [key] = {key for *_, key in server.calls}
    assert key and len(server.calls) == 5


def test_patience_ends(server):
    server.answers = [refusal(Unavailable("Down."))]
    with pytest.raises(elsewise.Unavailable, match="Down"):
        elsewise.Client(server.url, retry_seconds=0.2).jobs.get("1")
    assert len(server.calls) > 1


def test_ctrl_c_before_the_answer_still_finds_and_cancels_the_job(server, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    server.answers = [(None, ""), (202, json.dumps(JOB))]
    monkeypatch.setattr("elsewise._drivers.time.sleep", interrupt)
    with pytest.raises(KeyboardInterrupt):
        elsewise.Client(server.url).estimate("stored", **PROP99_PANEL)
    lost, again, cancel = server.calls
    assert lost == again and cancel[:2] == ("POST", "/v1/jobs/1/cancel")


def test_fields_and_values_that_are_new_pass(server):
    summary = {"estimate": 1.5, "skew": 0}
    job = JOB | {"status": "succeeded", "finished_at": "now", "summary": summary, "cost": 3}
    server.answers = [(200, json.dumps(job)), (200, json.dumps({"kind": "forecast", "steps": 2}))]
    result = elsewise.Client(server.url).jobs.result("1")
    assert (result.kind, result.summary.estimate, result.job.raw["cost"]) == ("forecast", 1.5, 3)
    assert "job 1" in repr(result)
