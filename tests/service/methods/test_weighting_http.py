import csv

import numpy as np
import pytest

from simulations.tsc_generators import simulate_tsc
from tests.inprocess import rows_of
from tests.stack import EXAMPLES, prop99_request
from tests.workers.estimators.weighting.helpers import rebuild

with (EXAMPLES / "prop99.csv").open() as file:
    SALES = {
        (row["state"], int(row["year"])): float(row["cigsale"]) for row in csv.DictReader(file)
    }


@pytest.mark.parametrize(
    ("estimator", "att", "tolerance"),
    [
        ({"method": "sc"}, -19.513631, 1e-4),
        ({"method": "sc", "intercept": True}, -11.109049, 1e-4),
        ({"method": "robust_sc", "rank": 2, "ridge": 0.1}, -17.346174, 1e-4),
        ({"method": "augmented_sc"}, -17.726688, 1e-4),
        ({"method": "sdid"}, -15.605, 0.01),
        ({"method": "tsc", "shrink": 1}, -19.023354, 1e-4),
    ],
)
def test_the_reference_values_on_prop99(api, estimator, att, tolerance):
    result = api.run(prop99_request(estimator=estimator))
    assert result["att"]["estimate"] == pytest.approx(att, abs=tolerance)
    assert len(result["placebos"][0]["units"]) == 38


def test_synthetic_california(api):
    expected = {
        "Utah": 0.393908,
        "Montana": 0.231840,
        "Nevada": 0.204923,
        "Connecticut": 0.109090,
        "New Hampshire": 0.045429,
        "Colorado": 0.014811,
    }
    assert api.run(prop99_request("sc"))["units"][0]["weights"] == pytest.approx(expected, abs=1e-4)


@pytest.mark.parametrize(
    "estimator",
    [
        *({"method": name} for name in ("robust_sc", "sdid", "plug_in", "augmented_sc", "tsc")),
        {"method": "sc", "intercept": True, "period_importance": {"1988": 10}},
        {"method": "augmented_sc", "outcome_model": "mlp", "folds": 3},
        {"method": "plug_in", "outcome_model": "boosted_trees"},
    ],
    ids=lambda estimator: f"{estimator['method']}-{estimator.get('outcome_model', '')}",
)
def test_the_parameters_and_from_job_each_repeat_the_counterfactual(api, estimator):
    job = api.finish(prop99_request(estimator=estimator))
    expected = pytest.approx(api.result(job)["units"][0]["counterfactual"], abs=1e-9, rel=0)
    model = api.parameters(job)["cohorts"][0]["model"]
    assert rebuild(model["units"][0], model["periods"], lambda *cell: SALES[cell]) == expected
    again = api.run(prop99_request(estimator={"from_job": job["id"]}))
    assert again["units"][0]["counterfactual"] == expected


def test_tsc_reports_its_update_and_keeps_a_binary_outcome_in_range(api):
    outcome = simulate_tsc(np.random.default_rng(0), "linear", units=20, binary=True).outcome
    panel = {"unit": "unit", "time": "time", "outcome": "y", "treated": {"u0": 31}}
    targeted, augmented = (
        api.run({"data": {"rows": rows_of(outcome)}, "panel": panel, "estimator": estimator})
        for estimator in ({"method": "tsc", "shrink": 1}, {"method": "augmented_sc"})
    )
    assert all(0 <= value <= 1 for value in targeted["units"][0]["counterfactual"])
    assert any(abs(value - 0.5) > 0.51 for value in augmented["units"][0]["counterfactual"][30:])
    targeting = targeted["diagnostics"]["cohorts"][0]["fit"]["units"][0]["targeting"]
    assert targeting["starting_weights"] == targeted["units"][0]["weights"]
    assert [period["time"] for period in targeting["periods"]] == list(range(31, 51))
    assert "solved" in {period["status"] for period in targeting["periods"]}


def test_an_importance_for_a_treated_period_is_refused(api):
    request = prop99_request(estimator={"method": "sc", "period_importance": {"1995": 2}})
    assert api.refusal(request)["errors"][0]["pointer"] == "/estimator/period_importance/1995"
