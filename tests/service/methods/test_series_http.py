"""`series` through the service."""

import json

from tests.stack import EXAMPLES

REQUEST = json.loads((EXAMPLES / "series.json").read_bytes()) | {"checks": []}


def test_the_report_says_which_controls_mattered_and_the_fit_can_be_reused(api):
    api.upload("orders", EXAMPLES / "orders.csv")
    job = api.finish(REQUEST)
    page = api.get(f"{job['links']['self']}/report").text
    assert "Which controls mattered" in page
    assert "From rehearsals" in page
    again = api.run(
        {"data": REQUEST["data"], "panel": REQUEST["panel"], "estimator": {"from_job": job["id"]}}
    )
    assert abs(again["att"]["lower"] - job["summary"]["lower"]) < 1e-6


def test_the_default_takes_a_date_and_a_value_or_no_donors(api):
    api.upload("orders", EXAMPLES / "orders.csv")
    start = REQUEST["panel"]["treated"]["tampa"]
    panel = {"time": "day", "outcome": "orders", "where": {"city": "tampa"}}
    job = api.finish({"data": REQUEST["data"], "panel": panel | {"treated": {"orders": start}}})
    alone = api.run({"data": REQUEST["data"], "panel": REQUEST["panel"] | {"donors": []}})
    assert (alone["basis"], alone["diagnostics"]["donors"]) == ("history", 0)
    assert api.result(job)["att"] == alone["att"]
    assert api.get(f"{job['links']['self']}/report").status_code == 200


def test_a_forgotten_unit_column_is_named(api):
    api.upload("orders", EXAMPLES / "orders.csv")
    panel = {"time": "day", "outcome": "orders", "treated": {"tampa": "2025-07-07"}}
    assert "panel.unit" in json.dumps(api.refusal({"data": REQUEST["data"], "panel": panel}))
