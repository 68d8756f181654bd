"""A plan over HTTP: from the history to its report, and on to the experiment's analysis."""

import csv
import io
import re

import pytest

from simulations.geo_markets import LIFT, TREATED, csv_lines, simulate_markets
from tests.inprocess import rows_of
from tests.service.reports.cases import HOSTILE, SCRIPT, example
from tests.stack import EXAMPLES, eventually

PANEL = {"unit": "city", "time": "day", "outcome": "orders"}
EXPERIMENT = PANEL | {"treated": dict.fromkeys(TREATED, "2025-07-07")}


@pytest.fixture(scope="module")
def plan(api):
    api.upload("orders", EXAMPLES / "orders.csv")
    return api.finish(example("plan"))


def analysis_of(plan, panel=EXPERIMENT, **fields):
    estimator = {"from_job": plan["id"]}
    return {"data": {"dataset": "orders"}, "panel": panel, "estimator": estimator, **fields}


def simulated(units, periods, names=(), **estimator):
    names = [*names, *(f"m{row}" for row in range(len(names), units))]
    return {
        "data": {"rows": rows_of(simulate_markets(units, periods, 0), names)},
        "panel": {"unit": "unit", "time": "time", "outcome": "y"},
        "estimator": {"method": "plan", "duration": 7, **estimator},
    }


def test_the_example_is_what_its_generator_prints():
    assert (EXAMPLES / "orders.csv").read_text() == "".join(csv_lines())


def test_only_a_plans_schedule_may_wait_for_its_start(api, plan):
    def save(start, **fields):
        job = analysis_of(plan, PANEL | {"treated": dict.fromkeys(TREATED, start)}, **fields)
        return api.put("/v1/schedules/waiting", json={"on_new_data": True, "job": job})

    assert save("2025-07-21", estimator={}).status_code == 422
    assert save("2024-07-21").status_code == 422
    waiting = save("2025-07-21").raise_for_status().json()
    assert api.post("/v1/jobs", json=waiting["job"]).status_code == 422
    api.delete("/v1/schedules/waiting")


def test_the_experiment_is_analysed_at_the_plans_level_and_its_lift_is_found(api, plan):
    best = api.result(plan)["designs"][0]
    assert (best["units"], best["duration"]) == (list(TREATED), 14)
    assert plan["summary"]["estimate"] == best["detectable_lift"] < LIFT

    job = api.finish(analysis_of(plan))
    result = api.result(job)
    assert (result["kind"], result["warnings"]) == ("effects", [])
    lift = result["relative_effect"]
    assert lift["level"] == 0.9 and 0 < lift["lower"] < LIFT < lift["upper"]
    assert "philadelphia, phoenix and tampa" in api.get(job["links"]["report"]).text


def test_a_running_experiment_is_summarised_by_its_sequential_interval(api, plan):
    panel = EXPERIMENT | {"end": "2025-07-10"}
    job = api.finish(analysis_of(plan, panel, inference={"horizon": 14}))
    result = api.result(job)
    assert job["summary"] == result["sequential"] != result["att"]
    assert (result["look"]["number"], result["warnings"]) == (4, [])


@pytest.mark.parametrize(
    ("direction", "words"),
    [
        ("increase", r"one-sided interval is at least \+.* It excludes zero"),
        ("decrease", r"one-sided interval is at most \+.* so no decrease is shown"),
    ],
)
def test_a_one_sided_test_is_reported_as_one(api, plan, direction, words):
    given = {"markets": 3, "duration": 14, "sides": 1, "direction": direction}
    job = api.finish(analysis_of(api.finish(example("plan", **given))))
    report = api.get(job["links"]["report"]).text
    assert re.search(words, report) and "No interval" not in report


def test_a_scheduled_analysis_is_warned_of_repeated_looks_and_a_scheduled_plan_is_not(api, plan):
    path, reports = "/v1/schedules/planned", []
    for job in example("plan"), analysis_of(plan):
        api.put(path, json={"cron": "0 6 * * *", "paused": True, "job": job}).raise_for_status()
        api.wait(api.post(f"{path}/runs").raise_for_status().json())
        reports.append(api.get(f"{path}/report").raise_for_status().text)
        api.delete(path)
    assert ["repeated_looks" in report for report in reports] == [False, True]
    assert re.search(r'"Detectable lift">2.7%', reports[0]) and "90% interval" in reports[1]


def test_a_history_that_begins_later_or_in_other_periods_is_noticed(api, plan):
    later = api.run(analysis_of(plan, EXPERIMENT | {"start": "2025-02-01"}))
    assert [warning["code"] for warning in later["warnings"]] == ["history_differs"]
    weekly = analysis_of(plan, EXPERIMENT | {"every": "week", "aggregate": "sum"})
    assert "panel.every" in api.refusal(weekly)["detail"]


def test_the_report_and_the_csv_give_every_design(api, plan):
    designs, report = api.result(plan)["designs"], api.get(plan["links"]["report"]).text
    assert "Treat philadelphia, phoenix and tampa for 14 days" in report
    charts = api.get(plan["links"]["self"] + "/charts").json()["items"]
    assert [chart["name"] for chart in charts] == ["power", "designs", "markets", "weights"]
    rows = csv.DictReader(io.StringIO(api.get(plan["links"]["result_csv"]).text))
    assert [(row["units"], float(row["lift"]), float(row["power"])) for row in rows] == [
        (", ".join(design["units"]), point["lift"], point["power"])
        for design in designs
        for point in design["power"]
    ]


def test_markets_names_stay_text(api):
    job = api.finish(simulated(12, 42, HOSTILE, must_treat=HOSTILE))
    report = api.get(job["links"]["report"]).text
    assert SCRIPT not in report and "&lt;script&gt;" in report


def test_a_conflict_is_refused_at_once_and_a_budget_after_the_search(api):
    problem = api.refusal(simulated(12, 42, markets=2, share=[0.9, 1]))
    assert problem["errors"][0]["pointer"] == "/estimator/share"
    job = api.wait(api.submit(simulated(12, 42, markets=2, cost_per_outcome=9, budget=1)))
    assert job["status"] == "failed" and "budget of 1 " in job["error"]["detail"]


def test_a_long_search_shows_progress_and_can_be_canceled(api):
    job = api.submit(simulated(300, 60, markets=list(range(40, 52))))
    eventually(lambda: api.job(job)["progress"]["stage"].startswith("choosing 40 markets"))
    api.post(job["links"]["cancel"])
    assert api.wait(job)["status"] == "canceled"
