import numpy as np
import pytest

from service.methods.tasc import TascOptions
from tests.studies import RANK, codes, message, outcomes, study

STAGGERED = {"u0": 13, "u1": 10}


@pytest.mark.parametrize("method", ["sc", "tasc"])
def test_backdating_is_the_study_of_the_pre_period_with_an_earlier_start(method):
    table = outcomes()
    backdate = study(method, table, STAGGERED, checks=["backdate"]).result.checks.backdate
    assert [(unit.first_treated, unit.time[-1]) for unit in backdate.units] == [(7, 9), (9, 12)]
    by_hand = study(method, table, {"u0": 9}, panel={"end": 12, "exclude": ["u1"]}).result
    assert backdate.units[1] == by_hand.units[0]
    assert backdate.att.lower < backdate.att.estimate < backdate.att.upper


def test_backdating_finds_anticipation_and_not_the_effect_itself():
    table = outcomes(41)
    table[0, 12:] += 30
    assert "backdated_effect" not in codes(study("sc", table, {"u0": 13}, checks=["backdate"])[0])
    table[0, 8:12] += 30
    result = study("sc", table, {"u0": 13}, checks=["backdate"]).result
    assert result.checks.backdate.att.estimate == pytest.approx(30, abs=5)
    assert "backdated_effect" in codes(result)


def test_backdating_raises_no_alarm_at_a_level_below_the_one_asked_for():
    table = outcomes(4)
    table[0, 8:] += 100
    result = study("sc", table, {"u0": 13}, checks=["backdate"], inference=RANK).result
    assert result.checks.backdate.att.level == 0.75
    assert "backdated_effect" not in codes(result)


def test_backdating_holds_out_less_if_the_method_needs_the_periods():
    result = study(TascOptions(dimension=8), outcomes(), {"u0": 13}, checks=["backdate"]).result
    assert result.checks.backdate.units[0].first_treated == 11


def test_backdating_over_unobserved_periods_gives_no_estimate():
    table = outcomes()
    table[:2, 8:12] = np.nan
    result = study("tasc", table, {"u0": 13, "u1": 13}, checks=["backdate"]).result
    assert result.checks.backdate is None
    assert "could not be backdated" in message(result, "check_skipped")


def test_a_cohort_too_early_to_backdate_is_skipped_with_the_reason():
    result = study("tasc", outcomes(), {"u0": 13, "u1": 4}, checks=["backdate"]).result
    assert [unit.unit for unit in result.checks.backdate.units] == ["u0"]
    assert "start in 4" in message(result, "check_skipped")
    assert "pre-periods" in message(result, "check_skipped")


@pytest.mark.parametrize("method", ["sc", "tasc"])
def test_leaving_a_donor_out_is_the_study_without_it(method):
    table = outcomes()
    result = study(method, table, STAGGERED, checks=["leave_one_out"]).result
    found = result.checks.leave_one_out
    shifts = [abs(each.att - result.att.estimate) for each in found]
    assert 1 < len(found) <= 10
    assert shifts == sorted(shifts, reverse=True)
    by_hand = study(method, table, STAGGERED, panel={"exclude": [found[0].donor]}).result
    assert found[0].att == pytest.approx(by_hand.att.estimate)
    for refit, unit in zip(found[0].units, by_hand.units, strict=True):
        assert (refit.unit, refit.counterfactual) == (unit.unit, unit.counterfactual)
    assert (found[0].weight is None) == (method == "tasc")


def test_an_effect_that_rests_on_one_donor_draws_a_warning():
    table = outcomes()
    after = np.arange(16) >= 12
    table[5] = table[0] - 40 * after
    table[0] -= 20 * after
    result = study("sc", table, {"u0": 13}, checks=["leave_one_out"]).result
    first = result.checks.leave_one_out[0]
    assert (first.donor, first.weight) == ("u5", pytest.approx(1))
    assert first.att < 0 < result.att.estimate
    assert "u5" in message(result, "sensitive_to_donor")
