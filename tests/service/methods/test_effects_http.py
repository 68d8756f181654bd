"""Several treated units, and parameters applied again, through the running service."""

import numpy as np
import pytest

from service.schemas.results.effects import EffectsResult
from tests.shared_data import shared_file
from tests.stack import PROP99_PANEL, prop99_request
from tests.studies import assert_agreement, codes

PANELS = {
    "turnout": (
        {"unit": "abb", "time": "year", "outcome": "turnout", "treatment": "policy_edr"},
        9,
    ),
    "castle": ({"unit": "state", "time": "year", "outcome": "l_homicide", "treatment": "post"}, 21),
    "geolift": (
        {
            "unit": "location",
            "time": "date",
            "outcome": "Y",
            "treated": {"chicago": "2021-04-01", "portland": "2021-04-01"},
        },
        2,
    ),
}


@pytest.mark.parametrize("name", PANELS)
def test_public_panels_run_with_the_defaults(api, name):
    panel, treated = PANELS[name]
    api.upload(f"effects-{name}", shared_file(f"{name}.csv"))
    request = {"data": {"dataset": f"effects-{name}"}, "panel": panel}
    result = EffectsResult.model_validate(api.run(request))
    assert (result.method, len(result.units), result.att.level) == ("auto", treated, 0.95)
    assert result.att.lower < result.att.estimate < result.att.upper
    effects = [
        effect
        for unit in result.units
        for effect in unit.effect[unit.time.index(unit.first_treated) :]
    ]
    assert result.att.estimate == pytest.approx(np.mean(effects))
    after = [row for row in result.event_time if row.event_time >= 0]
    assert after[0].units == treated
    assert sum(row.units * row.estimate for row in after) == pytest.approx(sum(effects))
    assert_agreement(result)


def test_a_treatment_that_switches_off_is_an_episode(api):
    rows = [
        {"unit": unit, "time": time, "y": time + 3 * on, "on": on}
        for unit in "abc"
        for time in range(8)
        for on in [unit == "a" and time == 5]
    ]
    panel = {"unit": "unit", "time": "time", "outcome": "y", "treatment": "on"}
    result = api.run({"data": {"rows": rows}, "panel": panel})
    assert result["att"]["estimate"] == pytest.approx(3)
    assert result["units"][0]["state"][4:7] == ["untreated", "treated", "untreated"]


def test_one_donor_and_a_short_past_give_a_warning_in_place_of_an_interval(api):
    rows = [
        {"unit": unit, "time": time, "y": time + 5 * (unit == "a" and time >= 6)}
        for unit in "ab"
        for time in range(2, 9)
    ]
    panel = {"unit": "unit", "time": "time", "outcome": "y", "treated": {"a": 6}}
    result = EffectsResult.model_validate(api.run({"data": {"rows": rows}, "panel": panel}))
    assert result.att.estimate == pytest.approx(5, abs=0.5)
    assert result.att.lower is None
    assert "no_interval" in codes(result)


def reuse(job, **panel):
    return prop99_request(estimator={"from_job": job["id"]}, panel=PROP99_PANEL | panel)


@pytest.mark.parametrize("method", ["auto", "tasc", "tsc", "sdid"])
def test_from_job_repeats_a_study_and_carries_it_forward(api, method):
    job = api.finish(prop99_request(method, panel=PROP99_PANEL | {"end": 1995}))
    (original,) = api.result(job)["units"]
    again = api.run(reuse(job, end=1995))
    assert again["method"] == method
    for series in ("counterfactual", "lower", "upper"):
        assert again["units"][0][series] == pytest.approx(original[series], rel=0, abs=1e-9)
    (longer,) = api.run(reuse(job))["units"]
    assert longer["time"][-1] == 2000
    assert longer["weights"] == original["weights"]
    assert longer["lower"][-1] < longer["counterfactual"][-1] < longer["upper"][-1]


def test_from_job_refuses_a_missing_donor_and_an_earlier_start(api):
    job = api.finish(prop99_request("sc"))
    assert "Utah" in api.refusal(reuse(job, exclude=["Utah"]))["detail"]
    problem = api.refusal(reuse(job, treated={"California": 1985}))
    assert "post-treatment" in problem["detail"]
    assert problem["errors"][0]["pointer"] == "/estimator/from_job"


def test_a_planned_horizon_makes_the_sequential_estimate_the_summary(api):
    request = prop99_request("sc") | {"inference": {"horizon": 12, "band": "simultaneous"}}
    job = api.finish(request)
    result = api.get(job["links"]["result"]).json()
    assert job["summary"] == result["sequential"] != result["att"]
    assert (result["look"]["number"], result["band"]) == (12, "simultaneous")
    refused = api.post("/v1/jobs", json=request | {"inference": {"horizon": 18}})
    assert refused.status_code == 422
    assert refused.json()["errors"][0]["pointer"] == "/inference/horizon"
