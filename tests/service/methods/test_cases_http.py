"""The requests of tests/cases, for blips and for predictors."""

import polars as pl
import pytest

from tests.cases import FOLDER, case, warning


@pytest.fixture(scope="module")
def fit(api):
    return api.finish(case(api, "blips_next_action"))


def test_best_keeps_the_actions_taken_or_says_that_it_ignored_them(api, fit):
    rows = pl.read_csv(FOLDER / "blips_next_action.csv").filter(u=0).head(2).to_dicts()

    def scored(**best):
        estimator = {"from_job": fit["id"], "best": {"costs": {"a": 100}, **best}}
        return api.run({"data": {"rows": rows}, "estimator": estimator})

    rewritten, kept = scored(), scored(start=3)
    assert rewritten["best"]["units"]["actions"] == [["0", "0", "0", "0"]]
    assert "estimator.best.start" in warning(rewritten, "unused_input")
    assert kept["best"]["units"]["actions"] == [["0", "a", "0", "0"]]
    assert not warning(kept, "unused_input")


def test_a_final_outcome_alone_gives_the_same_final_effect(api, fit):
    job = api.finish(case(api, "blips_final_outcome_only"))
    assert job["summary"]["estimate"] == pytest.approx(fit["summary"]["estimate"])
    assert job["summary"]["lower"] < 3.75 < job["summary"]["upper"]
    assert all(blip["identified"] == (blip["at"] == 4) for blip in api.result(job)["blips"])


def test_with_a_control_map_the_summary_is_of_a_real_action(api, fit):
    job = api.finish(case(api, "blips_control_map_headline"))
    assert api.result(job)["summary_of"] == "always a"
    assert job["summary"]["estimate"] == pytest.approx(fit["summary"]["estimate"])


def test_a_wide_table_lets_no_treated_period_be_matched_on(api):
    request = case(api, "wide_post_period_predictor")
    assert api.refusal(request)["errors"][0]["pointer"] == "/estimator/predictors/1"
    request["estimator"]["predictors"][1]["column"] = "y_2014"
    result = api.run(request)
    assert result["units"][0]["time"] == list(range(2001, 2021))
    assert result["att"]["estimate"] == pytest.approx(5, abs=0.5)

    request["estimator"], request["panel"]["covariates"] = {"method": "sc"}, ["y_2020"]
    assert api.refusal(request)["errors"][0]["pointer"] == "/panel/covariates"


def test_a_predictor_that_a_unit_has_in_fewer_periods_is_named(api):
    message = warning(api.run(case(api, "predictor_partial_window")), "partial_window")
    assert message.startswith("'x from 2001 to 2014'")
    assert "'u00' lacks 2001, 2002, 2003, 2004." in message


def test_two_columns_of_treatment_are_told_to_join(api):
    request = case(api, "blips_next_action")
    request["panel"]["treatment"] = ["a", "x0"]
    assert "join their columns" in api.refusal(request)["detail"]
