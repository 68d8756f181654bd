"""Edition 3 of `auto` chooses by the design, and says so in the forms that old clients read."""

import pytest

from service.schemas.results.effects import CohortParameters
from tests.studies import bounds, message, outcomes, study


def design(donors, pre_periods, treated=1, post_periods=3, **rest):
    table = outcomes(treated + donors, pre_periods + post_periods)
    starts = {f"u{row}": pre_periods + 1 for row in range(treated)}
    return study("auto", table, starts, **rest)


@pytest.mark.parametrize(
    ("donors", "pre_periods", "method", "basis"),
    [
        (0, 6, "series", "history"),
        (4, 6, "series", "history"),
        (20, 1, "did", "donors"),
        (4, 5, "kriging", "donors"),
        (5, 23, "kriging", "donors"),
        (11, 24, "series", "history"),
        (12, 24, "kriging", "donors"),
    ],
)
def test_the_design_decides_and_the_parameters_repeat_it(donors, pre_periods, method, basis):
    result, parameters = design(donors, pre_periods)
    assert (result.method, result.choice.method, result.basis) == ("auto", method, basis)
    assert f"{pre_periods} pre-period" in result.choice.reason
    assert result.att.level == 0.95
    assert bool(result.units[0].weights) == bool(donors)
    assert result.diagnostics.cohorts[0].fit.kind == parameters.cohorts[0].model.kind == "auto"
    assert design(donors, pre_periods, post_periods=9).result.choice == result.choice

    learned = CohortParameters.model_validate_json(parameters.model_dump_json())
    again = design(donors, pre_periods, learned=learned).result
    assert again.choice.method == method
    assert bounds(again.att) == pytest.approx(bounds(result.att))


@pytest.mark.parametrize(
    ("donors", "inference", "method"),
    [
        (4, {"calibration": "rank"}, "kriging"),
        (4, {"basis": "donors"}, "kriging"),
        (20, {"basis": "history"}, "series"),
    ],
)
def test_a_basis_that_is_asked_for_decides_the_method(donors, inference, method):
    assert design(donors, 12, inference=inference).result.choice.method == method


@pytest.mark.parametrize("donors", [0, 1, 2])
def test_too_little_history_gives_no_interval_and_says_how_much_is_needed(donors):
    result = design(donors, 2).result
    assert result.att.estimate is not None
    assert (result.att.lower, result.basis) == (None, None)
    assert "6 " in message(result, "no_interval")


def test_few_donors_still_take_every_setting():
    inference, checks = {"band": "simultaneous", "horizon": 4}, ["backdate", "leave_one_out"]
    result = design(3, 24, treated=2, inference=inference, checks=checks).result
    assert result.choice.method == "series"
    assert result.sequential.lower < result.att.lower
    assert result.checks.backdate.att.lower is not None
    assert len(result.checks.leave_one_out) == 3


@pytest.mark.parametrize(("pre_periods", "method"), [(4, "did"), (5, "kriging")])
def test_many_units_with_a_short_past_get_did(pre_periods, method):
    result = design(30, pre_periods, treated=100).result
    assert (result.choice.method, result.basis) == (method, "units")


def test_an_early_cohort_does_not_stop_a_rollout():
    treated = {"u0": 2, "u1": 9, "u2": 9}
    result, learned = study("auto", outcomes(), treated)
    assert [each.fit.members[0].method for each in result.diagnostics.cohorts] == ["did", "kriging"]
    again = study("auto", outcomes(), treated, learned=learned).result
    assert bounds(again.att) == pytest.approx(bounds(result.att))
