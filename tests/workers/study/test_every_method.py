"""What is true of every synthetic control method."""

import numpy as np
import pytest

from benchmarks.coverage import FIVE, METHODS, ONE, measure
from service.schemas.results.effects import CohortParameters, EffectsResult
from tests.inprocess import rows_of
from tests.studies import assert_agreement, bounds, codes, outcomes, study

pytestmark = pytest.mark.parametrize("method", METHODS)

TREATED = {"u0": 13, "u1": 13, "u2": 11}
SAMPLED = {"inference": {"max_placebos": 9, "level": 0.9}, "seed": 7}


def amounts(result, names=TREATED):
    """Everything in the outcome's units."""
    units = {unit.unit: unit for unit in result.units}
    listed = [*bounds(result.att), *(end for row in result.event_time for end in bounds(row))]
    for unit in map(units.get, names):
        listed += [*bounds(unit.att), *unit.counterfactual, *unit.lower, *unit.upper]
    return np.array(listed)


def p_values(result):
    return [result.att.p_value, *(p for unit in result.units for p in unit.p_value)]


def test_treated_outcomes_reach_neither_counterfactual_nor_model(method):
    table = outcomes(14)
    changed = table.copy()
    for unit, start in TREATED.items():
        changed[int(unit[1:]), start - 1 :] *= -40 * int(unit[1:]) + 7
    first, learned = study(method, table, TREATED, **SAMPLED)
    second, relearned = study(method, changed, TREATED, **SAMPLED)
    assert learned == relearned
    assert first.att != second.att
    for one, other in zip(first.units, second.units, strict=True):
        assert one.counterfactual == other.counterfactual
        assert one.lower == pytest.approx(other.lower, rel=1e-12)


@pytest.mark.parametrize("binary", [False, True])
def test_row_order_and_unit_names_change_nothing(method, binary):
    table, random = outcomes(14, seed=1), np.random.default_rng(1)
    if binary:
        table = (random.random(table.shape) < 0.5).astype(float)
    names = [f"n{number}" for number in random.permutation(len(table))]
    rows = rows_of(table, names)
    random.shuffle(rows)
    renamed = dict(zip(names, TREATED.values(), strict=False))
    first = study(method, table, TREATED, **SAMPLED).result
    second = study(method, rows, renamed, **SAMPLED).result
    np.testing.assert_array_equal(amounts(first), amounts(second, renamed))
    assert first.att == second.att
    assert_agreement(first)


def test_scaling_the_outcome_scales_the_answer(method):
    table = outcomes(14, seed=2)
    plain = study(method, table, TREATED, **SAMPLED).result
    for factor in (1e-6, 1e6):
        scaled = study(method, table * factor, TREATED, **SAMPLED).result
        assert amounts(scaled) / factor == pytest.approx(amounts(plain), rel=1e-6, abs=1e-6)
        assert p_values(scaled) == pytest.approx(p_values(plain), abs=1e-6)
        assert codes(scaled) == codes(plain)


def test_the_same_request_and_seed_give_the_same_answer(method):
    request = {**SAMPLED, "checks": ["backdate", "leave_one_out"]}
    first, second = (study(method, outcomes(11), {"u0": 13}, **request) for _ in range(2))
    assert first == second
    assert first.result.checks.backdate and first.result.checks.leave_one_out
    assert EffectsResult.model_validate_json(first.result.model_dump_json()) == first.result


def test_awkward_donors_work(method):
    """Constant, duplicate and collinear donors, and more of them than periods."""
    table = outcomes(24, 12, seed=3)
    table[1], table[2], table[3], table[4] = 50.0, 0.0, table[5], 2 * table[6] - table[7]
    table[0] = table[8:12].mean(axis=0) + 30 * (np.arange(12) >= 9)
    result = study(method, table, {"u0": 10}).result
    assert result.att.estimate == pytest.approx(30, abs=3)
    assert result.att.lower < 30 < result.att.upper
    assert result.placebos[0].failed == 0
    assert_agreement(result)


@pytest.mark.parametrize("value", [0.0, 0.1])
@pytest.mark.parametrize("effect", [0.0, 1.0])
def test_a_constant_panel_gives_its_effect(method, value, effect):
    table = np.full((21, 10), value)
    table[0, 7:] += effect
    result = study(method, table, {"u0": 8}).result
    assert result.att.estimate == pytest.approx(effect, abs=1e-4)
    assert (result.att.p_value <= 0.05) == bool(effect)
    assert_agreement(result)


def test_one_donor_gives_an_estimate_and_a_warning(method):
    request = {"panel": {"comparison": "never_treated"}, "checks": ["backdate", "leave_one_out"]}
    result = study(method, outcomes(4), TREATED, **request).result
    assert list(result.att.model_dump(exclude_none=True)) == ["estimate"]
    assert set(result.units[0].lower) == {None}
    assert {"no_interval", "check_skipped"} <= codes(result)


def test_the_stated_minimum_size_is_enough(method):
    options = METHODS[method]
    for donors in (options.min_donors, options.min_donors + 1):
        table = outcomes(1 + donors, options.min_pre_periods + 1)
        result = study(method, table, {"u0": options.min_pre_periods + 1}).result
        assert result.att.estimate is not None


def test_covariates_are_used_or_draw_a_warning(method):
    table = outcomes(14)
    rows = [{**row, "size": int(row["unit"][1:]) % 5} for row in rows_of(table)]
    without = study(method, table, TREATED).result
    given = study(method, rows, TREATED, panel={"covariates": ["size"]}).result
    assert "unused_input" not in codes(without)
    assert ("unused_input" in codes(given)) == (given.att == without.att)


def test_stored_parameters_repeat_the_study_and_extend_it(method):
    table = outcomes(14, 20, seed=4)
    original, parameters = study(method, table[:, :16], TREATED, **SAMPLED)
    learned = CohortParameters.model_validate_json(parameters.model_dump_json())
    again = study(method, table[:, :16], TREATED, learned=learned, **SAMPLED).result
    assert amounts(again) == pytest.approx(amounts(original), rel=0, abs=1e-9)
    assert p_values(again) == pytest.approx(p_values(original), abs=1e-9)

    longer = study(method, table, TREATED, learned=learned, **SAMPLED).result
    for before, after in zip(original.units, longer.units, strict=True):
        assert len(after.counterfactual) == 20
        assert None not in after.upper
        # TASC's smoother may revise earlier periods a little in the light of later ones.
        assert after.counterfactual[:16] == pytest.approx(before.counterfactual, abs=1.0)


def test_intervals_cover_a_known_effect(method):
    """A coarse guard; benchmarks/coverage.py measures it."""
    assert measure(METHODS[method], ONE, 20).att >= 0.8
    assert measure(METHODS[method], FIVE._replace(starts=FIVE.starts[:2] * 2), 6).periods >= 0.8
