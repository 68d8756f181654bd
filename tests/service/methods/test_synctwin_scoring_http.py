"""Scoring new patients with a stored encoder. The drug's true effect is -1 in every case."""

import csv
import io

import polars as pl
import psycopg
import pytest

import elsewise
from tests.cases import FOLDER, case, warning

TRAINING = pl.read_csv(FOLDER / "synctwin_train.csv")
BATCH = pl.read_csv(FOLDER / "synctwin_missed_visit.csv")
ARRIVED = BATCH.filter(pl.col("p") == "np1")
WAITING = ARRIVED.filter(pl.col("t") < 9).drop("on", "arm")


@pytest.fixture(scope="module")
def trained(api):
    return api.finish(case(api, "synctwin_train"))


def scoring(job, table, panel=None, **options):
    estimator = {"from_job": job["id"], "follow_up": 2, **options}
    return {"data": {"rows": table.to_dicts()}, "panel": panel or {}, "estimator": estimator}


def from_case(api, name, job):
    return case(api, name) | {"estimator": {"from_job": job["id"]}}


def test_a_missed_visit_is_filled_or_else_named(api, trained):
    request = from_case(api, "synctwin_missed_visit", trained)
    filled = api.run(request)
    assert len(filled["units"]) == 10 and "'np0'" in warning(filled, "interpolated_cells")
    assert filled["att"]["lower"] < -1 < filled["att"]["upper"]
    del request["panel"]["missing"]
    rest = api.run(request)
    assert warning(rest, "uneven_history").endswith(": 'np0'.")
    assert rest["units"] == filled["units"][1:]
    alone = api.refusal(scoring(trained, BATCH.filter(pl.col("p") == "np0")))
    assert "'np0'" in alone["detail"] and "interpolate" in alone["detail"]


def test_the_earlier_jobs_treated_patients_are_no_controls(api, trained):
    request = from_case(api, "synctwin_treated_become_donors", trained)
    result = api.run(request)
    assert result["diagnostics"]["donors"] == 100
    assert "(19 in all)" in warning(result, "treated_earlier")
    assert result["att"]["lower"] < -1 < result["att"]["upper"]
    # Without the column, the earlier result tells who they are. Namesakes are not they.
    unmarked = TRAINING.drop("on")
    assert api.run(scoring(trained, unmarked, request["panel"]))["diagnostics"]["donors"] == 100
    namesakes = unmarked.with_columns(pl.col("y") + 0.001)
    assert api.run(scoring(trained, namesakes, request["panel"]))["diagnostics"]["donors"] == 119


def test_a_patient_alone_gets_the_answer_of_the_controls_sent_along(service, api, trained):
    job = api.finish(scoring(trained, ARRIVED))
    alone = api.result(job)
    controls = TRAINING.filter(pl.col("on").max().over("p") == 0)
    [along] = api.run(scoring(trained, pl.concat([ARRIVED, controls])))["units"]
    for name in "counterfactual", "lower", "weights":
        assert alone["units"][0][name] == pytest.approx(along[name], abs=1e-4)
    assert "100 controls and 0 treated" in warning(alone, "stored_donors")
    with psycopg.connect(service.database_url) as connection:
        queues = dict(connection.execute("SELECT id::text, queue FROM jobs").fetchall())
    assert (queues[job["id"]], queues[trained["id"]]) == ("short", "long")
    # A scoring job leads back to the job that has the controls.
    assert api.run(scoring(job, ARRIVED))["units"] == alone["units"]
    rescaled = api.run(scoring(trained, ARRIVED.with_columns(pl.col("y") * 40)))
    assert "y had mean" in warning(rescaled, "unlike_training_data")


def test_deleted_controls_are_missed_even_if_another_dataset_took_their_name(api, trained):
    api.upload("twins-gone", TRAINING.write_csv())
    request = scoring(trained, TRAINING) | {"data": {"dataset": "twins-gone"}}
    request["estimator"] = trained["request"]["estimator"] | {"steps": 0}
    job = api.finish(request | {"panel": trained["request"]["panel"]})
    api.delete("/v1/datasets/twins-gone").raise_for_status()
    api.upload("twins-gone", BATCH.write_csv())
    problem = api.refusal(scoring(job, ARRIVED))
    assert "'twins-gone', has been deleted" in problem["detail"]
    assert problem["errors"][0]["pointer"] == "/estimator/from_job"


def test_a_prediction_reaches_the_csv_the_frame_and_the_report(service, api, trained):
    job = api.finish(scoring(trained, WAITING, predict=["np1"]))
    result = api.result(job)
    [prediction] = result["predictions"]
    [arm] = prediction["arms"]
    assert result["units"] == [] and prediction["time"] == [9, 10, 11]
    assert arm["effect"]["lower"] < -1 < arm["effect"]["upper"] < 0
    assert job["summary"] == arm["effect"] and result["verdict"] == "decrease"
    # Its untreated course is the counterfactual that it gets once it has been treated.
    [later] = api.run(scoring(trained, ARRIVED))["units"]
    assert prediction["untreated"] == pytest.approx(later["counterfactual"][8:], abs=1e-4)

    links = job["links"]["self"]
    rows = pl.read_csv(api.get(f"{links}/result.csv").content)
    with elsewise.Client(service.url) as client:
        frame = client.jobs.result(job["id"]).to_frame("polars")
    for table in rows, frame:
        assert table["counterfactual"].to_list() == arm["outcome"]
        assert table["untreated"].to_list() == prediction["untreated"]
        assert table["effect"].mean() == pytest.approx(arm["effect"]["estimate"])
        assert table["mean_effect_lower"].to_list() == [arm["effect"]["lower"]] * 3
    report = api.get(f"{links}/report").raise_for_status().text
    assert "If treated from period 9 on, y for np1 would average" in report
    assert "The expected courses" in report


def test_effects_on_controls_reach_them_too(service, api, trained):
    table = pl.concat([TRAINING, ARRIVED.filter(pl.col("t") < 9)])
    job = api.finish(scoring(trained, table, control_effects=True, predict=["np1"]))
    first = api.result(job)["arms"][0]["controls"][0]
    text = api.get(job["links"]["self"] + "/result.csv").text
    with elsewise.Client(service.url) as client:
        frame = client.jobs.result(job["id"]).to_frame("polars")
    for rows in list(csv.DictReader(io.StringIO(text))), frame.to_dicts():
        roles = [row["role"] for row in rows]
        assert roles == ["treated"] * 20 * 11 + ["control"] * 100 * 3 + ["predicted"] * 3
        effects = [float(row["effect"]) for row in rows if row["unit"] == first["unit"]]
        assert effects == pytest.approx(first["effect"])
    report = api.get(job["links"]["self"] + "/report").raise_for_status().text
    assert "The controls" in report and "Units that await a decision" in report
