import json

import pytest

from simulations.statin import Design, panel_of, simulate
from tests.stack import EXAMPLES, Service, eventually

SAMPLES = simulate(Design(controls=70, treated=24, history=9, kept=0.8))
SMALL = {"method": "synctwin", "dimension": 8, "batch_size": 32}


@pytest.fixture(scope="module")
def stack(tmp_path_factory):
    """Not the shared one: these tests restart it, and need a single slot."""
    with Service(tmp_path_factory.mktemp("synctwin"), workers=1, quick=True) as running:
        yield running


@pytest.fixture
def api(stack):
    return stack.api


def request_on(api, split, **estimator):
    table = SAMPLES[split].table
    api.upload(f"twins-{split}", table.write_csv())
    return {"data": {"dataset": f"twins-{split}"}, "panel": panel_of(table), "estimator": estimator}


def test_training_reports_progress_and_a_cancel_frees_the_worker(api):
    job = api.submit(
        request_on(api, "train", **SMALL, steps=100_000, patience=100_000, restarts=20)
    )

    def steps_done():
        now = api.job(job)
        assert not now["finished_at"], now
        progress = now["progress"]
        return progress["done"] if progress["stage"] == "training" else 0

    first = eventually(steps_done, 180)
    eventually(lambda: steps_done() > first)
    assert api.job(job)["progress"]["total"] == 2_000_000
    api.post(f"/v1/jobs/{job['id']}/cancel").raise_for_status()
    assert api.wait(job)["status"] == "canceled"
    following = api.submit(request_on(api, "train", **SMALL, steps=0))
    eventually(lambda: api.job(following)["status"] == "succeeded")


def test_a_stored_encoder_gives_the_same_answer_after_a_restart(stack, api):
    trained = api.finish(request_on(api, "train", **SMALL, steps=100))
    stored = api.parameters(trained)
    assert (stored["kind"], stored["format"], stored["encoder"]) == ("synctwin", 1, "gru_d")
    scoring = request_on(api, "test", from_job=trained["id"], tolerance=0.2)
    before = api.run(scoring)
    stack.restart()
    assert stack.api.run(scoring) == before
    assert before["units"][0]["unit"] == "test_t0000"
    assert before["diagnostics"]["restarts"] == []
    assert before["diagnostics"]["device"] == "cpu"


def test_the_example_runs_and_is_refused_without_its_index_time(api):
    request = json.loads((EXAMPLES / "synctwin.json").read_text())
    api.upload("statin", EXAMPLES / "statin.csv")
    request["estimator"] |= {"steps": 0}
    job = api.finish(request)
    result = api.result(job)
    assert len(result["units"]) == 40
    assert result["att"]["lower"] < result["att"]["estimate"] < result["att"]["upper"]
    assert "t0039" in api.get(job["links"]["self"] + "/result.csv").text
    assert "synctwin" in api.get(job["links"]["self"] + "/report").raise_for_status().text.lower()
    del request["panel"]["index_time"]
    assert api.refusal(request)["errors"][0]["pointer"] == "/panel/index_time"
