import numpy as np
import pytest
from numpy.testing import assert_allclose

from tests.shared_data import shared_file
from tests.stack import PROP99_PANEL, prop99_request

PAPER = {"method": "tasc", "dimension": 2, "iterations": 50, "noise_floor": 0}
# Year: observed, counterfactual and gap, as printed in mlsynth's manual.
MANUAL = {
    1985: (102.80, 102.66, 0.14),
    1988: (90.10, 91.88, -1.78),
    1989: (82.40, 88.30, -5.90),
    1990: (77.80, 84.37, -6.57),
    1995: (56.40, 76.50, -20.10),
    2000: (41.60, 65.14, -23.54),
}


def test_proposition_99_matches_the_reference(api):
    result = api.run(prop99_request(estimator=PAPER, inference={"calibration": "rank"}))
    assert result["att"]["estimate"] == pytest.approx(-17.252338, abs=1e-4)
    assert result["units"][0]["pre_rmse"] == pytest.approx(1.146541, abs=1e-4)
    assert result["att"]["upper"] < 0
    assert result["att"]["p_value"] == pytest.approx(1 / 39)
    assert len(result["placebos"][0]["units"]) == 38
    found = result["diagnostics"]["cohorts"][0]["fit"]
    assert len(found["log_likelihood"]) == 50
    assert np.shape(found["states"]) == (31, 2)
    assert 0 < found["ljung_box"][0]["p_value"] < 1
    assert found["transition_change"] > 0


def test_the_longer_panel_matches_the_manual(api):
    api.upload("prop99-to-2015", shared_file("prop99_1970_2015.csv"))
    result = api.run(prop99_request(estimator=PAPER, data={"dataset": "prop99-to-2015"}))
    (unit,) = result["units"]
    assert result["att"]["estimate"] == pytest.approx(-16.793187, abs=1e-4)
    assert unit["pre_rmse"] == pytest.approx(0.766915, abs=1e-4)
    for year, row in MANUAL.items():
        at = unit["time"].index(year)
        found = [unit[name][at] for name in ("observed", "counterfactual", "effect")]
        assert found == pytest.approx(row, abs=0.005)


def test_the_model_band_is_narrower_and_warns(api):
    placebo = api.run(prop99_request(estimator=PAPER))["units"][0]
    result = api.run(prop99_request(estimator=PAPER, inference={"method": "model"}))
    (unit,) = result["units"]
    assert placebo["lower"][-1] < unit["lower"][-1] < unit["counterfactual"][-1]
    assert "model_interval" in {warning["code"] for warning in result["warnings"]}


@pytest.mark.parametrize(
    ("options", "field", "words"),
    [
        ({"dimension": 18}, "dimension", "at most 17"),
        ({"dimension": 1000}, "dimension", "50"),
        ({"dimension": 0}, "dimension", "1"),
        ({"diagonal_r": False}, "diagonal_r", "cannot determine"),
        ({"restarts": 101}, "restarts", "100"),
    ],
)
def test_impossible_options_are_refused_by_name(api, options, field, words):
    problem = api.refusal(prop99_request(estimator={"method": "tasc", **options}))
    details = [e["detail"] for e in problem["errors"] if e["pointer"] == f"/estimator/{field}"]
    assert words in " ".join(details), problem


def test_too_few_pre_periods_are_refused(api):
    problem = api.refusal(prop99_request(panel=PROP99_PANEL | {"start": 1987}))
    assert "at least 3 pre-periods" in problem["detail"]


def test_auto_is_the_default_and_reports_its_members(api):
    result = api.run({"data": {"dataset": "prop99"}, "panel": PROP99_PANEL})
    members = result["diagnostics"]["cohorts"][0]["fit"]["members"]
    assert result["method"] == "auto"
    combined = sum(member["weight"] * member["estimate"] for member in members)
    assert result["att"]["estimate"] == pytest.approx(combined)
    assert [member["method"] for member in members] == ["kriging", "tasc"]
    first = api.run(prop99_request(estimator={"method": "auto", "edition": 1}))
    assert first["att"]["estimate"] == pytest.approx(-16.924, abs=0.001)


@pytest.mark.parametrize("estimator", [{"method": "tasc", "restarts": 3}, {"method": "auto"}])
def test_from_job_repeats_a_study_and_extends_it(api, estimator):
    earlier = PROP99_PANEL | {"end": 1995}
    job = api.finish(prop99_request(estimator=estimator, panel=earlier))
    reuse, result = {"from_job": job["id"]}, api.result(job)
    (again,) = api.run(prop99_request(estimator=reuse, panel=earlier))["units"]
    for name in ("counterfactual", "lower"):
        assert_allclose(again[name][19:], result["units"][0][name][19:], rtol=0, atol=1e-9)
    (longer,) = api.run(prop99_request(estimator=reuse))["units"]
    assert longer["time"][-1] == 2000
    assert longer["att"]["estimate"] < result["att"]["estimate"] < 0
