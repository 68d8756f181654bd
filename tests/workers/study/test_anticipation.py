"""`panel.anticipation`, and effects on a logged outcome."""

import numpy as np
import pytest

from service.methods.auto import AutoOptions
from service.schemas.problems import InvalidInput
from tests.inprocess import estimate
from tests.shared_data import shared_file
from tests.studies import METHODS, assert_agreement, bounds, message, outcomes, study

TREATED = {"u0": 13, "u1": 11}
AHEAD = {"anticipation": 2}
CHECKS = ["backdate", "leave_one_out"]


@pytest.mark.parametrize("method", METHODS)
def test_anticipated_periods_are_shown_but_change_nothing_else(method):
    table = outcomes(12)
    changed = table.copy()
    changed[0, 10:12] += 100
    changed[1, 8:10] += 100
    first, learned = study(method, table, TREATED, panel=AHEAD)
    second, relearned = study(method, changed, TREATED, panel=AHEAD)
    assert (learned, first.att, first.warnings) == (relearned, second.att, second.warnings)
    assert first.diagnostics == second.diagnostics
    shown = {"observed", "effect", "p_value"}
    for one, other in zip(first.units, second.units, strict=True):
        assert one.model_dump(exclude=shown) == other.model_dump(exclude=shown)
    moved = [
        b.estimate - a.estimate for a, b in zip(first.event_time, second.event_time, strict=True)
    ]
    assert moved == pytest.approx([100 * (row.event_time in (-2, -1)) for row in first.event_time])
    assert_agreement(second)


def test_anticipation_is_the_study_without_those_periods():
    table = outcomes()
    result = study("sc", table, {"u0": 13}, panel=AHEAD, checks=CHECKS).result
    without = study("sc", np.delete(table, [10, 11], axis=1), {"u0": 11}, checks=CHECKS).result
    assert (result.anticipation, result.units[0].first_treated) == (2, 13)
    assert bounds(result.att) == pytest.approx(bounds(without.att))
    assert bounds(result.cumulative_effect) == pytest.approx(bounds(without.cumulative_effect))
    assert result.units[0].rmse_ratio == pytest.approx(without.units[0].rmse_ratio)
    backdate, plain = result.checks.backdate, without.checks.backdate
    assert (backdate.att, backdate.units) == (plain.att, plain.units)
    assert [lead.event_time for lead in backdate.leads] == [-5, -4, -3]
    found, expected = ([one.att for one in each.checks.leave_one_out] for each in (result, without))
    assert found == pytest.approx(expected)


def test_from_job_keeps_the_gap_and_refuses_a_longer_one():
    table = outcomes()
    result, learned = study("sc", table, TREATED, panel=AHEAD)
    again, relearned = study("sc", table, TREATED, panel=AHEAD, learned=learned)
    assert bounds(again.att) == pytest.approx(bounds(result.att))
    assert [cohort.first_treated for cohort in relearned.cohorts] == [11, 13]
    with pytest.raises(InvalidInput, match=r"up to 8.*from 11 with an anticipation of 3"):
        study("sc", table, TREATED, panel={"anticipation": 3}, learned=learned)


def test_a_unit_whose_anticipation_leaves_too_little_is_left_out():
    result = study("tasc", outcomes(), TREATED, panel={"anticipation": 8}).result
    assert [unit.unit for unit in result.units] == ["u0"]
    assert "3 pre-periods that the method needs for 'u1'" in message(result, "cells_left_out")


@pytest.mark.parametrize("anticipation", [10, 11, 500])
def test_an_anticipation_that_leaves_too_little_is_refused(anticipation):
    with pytest.raises(InvalidInput, match=r"pre-period.*'u0'") as refusal:
        study("tasc", outcomes(), TREATED, panel={"anticipation": anticipation})
    assert refusal.value.errors[0].pointer == "/panel/anticipation"


@pytest.mark.parametrize("transform", ["log", "logged"])
def test_a_logged_outcome_gives_its_effect_as_a_ratio(transform):
    table = 10 + outcomes() / 1000
    table[0, 12:] += np.log(1.5)
    table = np.exp(table) if transform == "log" else table
    request = {"panel": {"transform": transform}, "inference": {"horizon": 4}}
    result = study("sdid", table, {"u0": 13}, **request).result
    assert result.relative_effect.estimate == pytest.approx(0.5, abs=0.01)
    assert bounds(result.relative_effect) == pytest.approx(np.expm1(bounds(result.att)))
    assert bounds(result.look.relative_effect) == pytest.approx(np.expm1(bounds(result.sequential)))
    assert_agreement(result)


def test_a_ratio_that_overflows_is_null():
    table = outcomes()
    table[0, 12:] += 1000
    result = study("sc", table, {"u0": 13}, panel={"transform": "logged"}).result
    assert result.relative_effect.estimate is None


def test_kansas_falls_by_four_percent():
    columns = {"unit": "state", "time": "year_qtr", "outcome": "lngdpcapita"}
    panel = {**columns, "treated": {"Kansas": 2012.25}, "transform": "logged"}
    result = estimate(AutoOptions(edition=1), shared_file("kansas.csv"), panel).result
    assert result.relative_effect.estimate == pytest.approx(-0.039, abs=0.001)


@pytest.mark.parametrize(("anticipation", "effect"), [(0, 0.009), (1, 0.071)])
def test_the_castle_laws_part_treated_year_hides_their_effect(anticipation, effect):
    columns = {"unit": "state", "time": "year", "outcome": "l_homicide", "treatment": "post"}
    file, panel = shared_file("studies/castle_years.csv"), columns | {"anticipation": anticipation}
    result = estimate(AutoOptions(edition=1), file, panel, inference={"method": "none"}).result
    assert result.att.estimate == pytest.approx(effect, abs=0.001)
