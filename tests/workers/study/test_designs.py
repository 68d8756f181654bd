"""Rollouts, treatments that end or repeat, and units that enter or leave."""

import numpy as np
import pytest

from service.schemas.problems import InvalidInput
from tests.inprocess import rows_of
from tests.studies import METHODS, assert_agreement, bounds, codes, message, outcomes, study


def flagged(method, table, treated, **rest):
    """A study whose treatment is the column that `treated`, (N, T), gives."""
    flags = treated.ravel().tolist()
    rows = [row | {"on": flag} for row, flag in zip(rows_of(table), flags, strict=True)]
    return study(method, rows, None, panel={"treatment": "on", **rest.pop("panel", {})}, **rest)


def parallel(units=12, periods=16):
    """Units a constant apart, with a little noise."""
    random = np.random.default_rng(0)
    common, noise = random.normal(size=periods).cumsum(), random.normal(0, 0.01, (units, periods))
    return 50 + common + np.arange(units)[:, None] + noise


def waves(starts, periods=16):
    return np.arange(periods) >= np.array(starts)[:, None]


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("seed", range(2))
def test_no_masked_outcome_reaches_a_counterfactual(method, seed):
    random, table = np.random.default_rng([seed, *method.encode()]), outcomes(10, 14)
    starts, lengths = random.choice([5, 8, 11, 99], 10), random.choice([1, 2, 99], 10)
    treated = waves(starts, 14) & ~waves(starts + lengths, 14)
    treated[:2, 12] = True
    table[random.integers(10), :2] = table[random.integers(10), -1] = np.nan
    cooldown, anticipation = random.integers(2, size=2).tolist()
    request = {"inference": {"method": "none"}}
    panel = {"comparison": "not_yet_treated", "cooldown": cooldown, "anticipation": anticipation}
    masked = treated.copy()
    masked[:, 1:] |= treated[:, :-1] & bool(cooldown)
    masked[:, :-1] |= treated[:, 1:] & bool(anticipation)
    changed = np.where(masked, random.normal(0, 1000, table.shape) + table, table)
    first, second = (
        flagged(method, each, treated, panel=panel, **request).result for each in (table, changed)
    )
    assert first.att != second.att
    assert [unit.counterfactual for unit in first.units] == [
        unit.counterfactual for unit in second.units
    ]


@pytest.mark.parametrize("method", ["auto", "kriging", "sdid"])
def test_a_rollout_that_reaches_everyone_is_estimated_until_its_last_wave(method):
    treated = waves([5] * 3 + [8] * 3 + [12] * 6)
    result = flagged(method, parallel() + 2 * treated, treated).result
    assert result.att.estimate == pytest.approx(2, abs=0.03)
    assert result.att.lower < 2 < result.att.upper
    assert result.total_effect.estimate == pytest.approx(2 * (3 * 7 + 3 * 4), rel=0.02)
    assert "48 of 81 treated cells (59%)" in message(result, "cells_left_out")
    assert len(result.units) == 6
    assert result.units[0].counterfactual[11:13] == [pytest.approx(parallel()[0, 11], 0.01), None]
    assert_agreement(result)


def test_never_treated_donors_can_be_asked_for():
    treated = waves([5, 9] + [99] * 10)
    treated[0, 8:] = False
    for comparison, donors in (("never_treated", 10), ("not_yet_treated", 12)):
        result = flagged("kriging", parallel(), treated, panel={"comparison": comparison}).result
        assert result.diagnostics.donors == donors
    with pytest.raises(InvalidInput, match="not_yet_treated"):
        flagged("sc", parallel(), waves([5] * 6 + [9] * 6), panel={"comparison": "never_treated"})


def test_a_cool_down_counts_in_the_total_and_not_in_att():
    table = parallel()
    table[:2, 8:11] += 2
    table[:2, 11:13] += 0.5
    panel = {"last_treated": 11, "cooldown": 2}
    result = study("auto", table, {"u0": 9, "u1": 9}, panel=panel).result
    found = result.att, result.cooldown_effect, result.cumulative_effect, result.total_effect
    assert [each.estimate for each in found] == pytest.approx([2, 0.5, 12, 14], rel=0.05)
    assert all(each.lower < each.estimate < each.upper for each in found)
    states = ["untreated"] + ["treated"] * 3 + ["cooldown"] * 2 + ["untreated"]
    assert result.units[0].state[7:14] == states
    assert not {"cells_left_out", "missing_treated_outcomes"} & codes(result)


def test_a_treatment_that_repeats_has_one_entry_for_its_unit():
    treated = np.zeros((12, 16), dtype=bool)
    treated[0, [6, 7, 12]] = treated[1, 9] = True
    result = flagged("auto", parallel() + 3 * treated, treated, checks=["backdate"]).result
    assert [unit.unit for unit in result.units] == ["u0", "u1"]
    assert bounds(result.units[0].att) == pytest.approx([3, 3, 3], abs=0.2)
    assert np.array(result.units[0].effect)[[6, 7, 12]] == pytest.approx(3, abs=0.1)
    assert result.total_effect.estimate == pytest.approx(12, abs=0.2)
    assert result.checks.backdate.att.estimate == pytest.approx(0, abs=0.05)


def test_units_that_are_always_treated_are_left_out_and_counted():
    treated = waves([0, 0, 10] + [99] * 9)
    result = flagged("auto", parallel() + treated, treated).result
    assert result.att.estimate == pytest.approx(1, abs=0.03)
    assert "no untreated past ('u0', 'u1')" in message(result, "cells_left_out")


@pytest.mark.parametrize("method", ["auto", "kriging", "sdid"])
def test_units_may_enter_and_leave(method):
    table = parallel()
    table[0, 10:] += 1
    table[0, :3] = table[3, :6] = table[4, 12:] = table[5, :12] = table[6, 4:] = np.nan
    result = study(method, table, {"u0": 11}).result
    assert result.att.estimate == pytest.approx(1, abs=0.05)
    assert not {"u5", "u6"} & set(result.units[0].weights)


def test_a_rollout_is_repeated_from_its_parameters():
    treated = waves([0, 5, 8, 8, 8, 8, 10, 10, 10, 99, 99, 99])
    first, learned = flagged("auto", outcomes(12), treated)
    assert len(learned.cohorts) > 3
    again = flagged("auto", outcomes(12), treated, learned=learned).result
    assert bounds(again.att) == pytest.approx(bounds(first.att))
