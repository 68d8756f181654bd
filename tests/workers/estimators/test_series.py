"""The method `series` and the basis `history`, as whole studies."""

from datetime import date, datetime, timedelta

import numpy as np
import pytest

from service.methods.series import WINDOW, SeriesOptions
from service.schemas.problems import InvalidInput
from service.schemas.results.effects import CohortParameters
from tests.inprocess import estimate, rows_of
from tests.shared_data import shared_file
from tests.studies import assert_agreement, bounds, codes, message, study

SERIES, TREATED = SeriesOptions(), {"u0": 61}
WEEK = np.array([0, 2, 3, 5, 9, 30, 24])


def metrics(units=4, periods=70, seed=0):
    random = np.random.default_rng(seed)
    return 100 + random.normal(size=periods).cumsum() + random.normal(size=(units, periods))


def run(table, treated=TREATED, **rest):
    return study(SERIES, table, treated, **rest).result


def width(estimate):
    return estimate.upper - estimate.lower


def one_series(times, values, start, **panel):
    rows = [{"when": str(time), "sales": y} for time, y in zip(times, values, strict=True)]
    panel = {"time": "when", "outcome": "sales", "treated": {"sales": str(start)}, **panel}
    return estimate(SERIES, rows, panel).result


def test_it_finds_an_effect_and_the_control_that_matters():
    table = metrics()
    table[2:] = metrics(2, seed=5)
    table[0, 60:] += 6
    result = run(table, checks=["backdate", "leave_one_out"])
    assert (result.basis, result.att.level, result.warnings) == ("history", 0.95, [])
    assert 0 < result.att.lower < 6 < result.att.upper < 12
    assert result.checks.backdate.att.lower < 0 < result.checks.backdate.att.upper
    best, *others = result.diagnostics.cohorts[0].fit.units[0].controls
    assert best.control == "u1"
    assert best.explained > 5 * max(each.explained for each in others)
    assert_agreement(result)


def test_the_interval_is_that_of_the_published_recipe():
    panel = {"unit": "series", "time": "t", "outcome": "value", "treated": {"y": 70}}
    result = estimate(SERIES, shared_file("designs/arma_one_control.csv"), panel).result
    assert bounds(result.att) == pytest.approx([4.595039, 3.205805, 5.984273], abs=1e-6)


def test_neither_a_controls_scale_nor_a_treated_outcome_matters():
    table = metrics()
    changed = table * np.array([[1], [-1], [1e9], [-1e-7]])
    changed[0, 60:] *= -40
    first, second = (run(each).units[0] for each in (table, changed))
    for name in ("counterfactual", "lower", "upper"):
        assert getattr(second, name) == pytest.approx(getattr(first, name), rel=1e-10)


def test_empty_donors_equal_a_table_without_a_unit():
    table = metrics()
    alone = one_series(range(1, 71), table[0], 61)
    assert alone.units[0].unit == "sales"
    assert alone.att == run(table, panel={"donors": []}).att != run(table).att


def test_the_covariates_of_one_series_are_its_controls():
    table = metrics(2)
    rows = [{"t": t, "y": y, "x": x} for t, (y, x) in enumerate(table.T.tolist(), start=1)]
    panel = {"time": "t", "outcome": "y", "covariates": ["x"], "treated": {"y": 61}}
    result = estimate(SERIES, rows, panel).result
    assert (result.att, result.warnings) == (run(table).att, [])
    assert list(result.units[0].weights) == ["x"]


DAYS = [date(2024, 1, 1) + timedelta(day) for day in range(420)]
HOURS = [datetime(2024, 1, 1) + timedelta(hours=hour) for hour in range(400)]


@pytest.mark.parametrize(
    ("times", "seasons"),
    [
        (DAYS, [7, 365.25]),
        ([day for day in DAYS[:90] if day.weekday() < 5 and day.day != 17], [5]),
        (DAYS[::7], [365.25 / 7]),
        (HOURS, [24, 168]),
        ([hour for hour in HOURS if 9 <= hour.hour < 17], [8, 56]),
        ([f"{2000 + month // 12}-{1 + month % 12:02}" for month in range(30)], [12]),
        ([f"{2000 + quarter // 4}-Q{1 + quarter % 4}" for quarter in range(20)], [4]),
        ([2000 + quarter / 4 for quarter in range(20)], [4]),
        (range(1990, 2020), []),
    ],
)
def test_the_seasons_come_from_the_calendar(times, seasons):
    result = one_series(times, metrics(1, len(times))[0], times[-3])
    assert result.diagnostics.cohorts[0].fit.seasons == pytest.approx(seasons)


def test_skipped_dates_keep_the_week_in_step():
    values = 100 + WEEK[np.arange(98) % 7] + np.random.default_rng(0).normal(size=98)
    kept = np.delete(np.arange(98), [20, 41, 42, 70, 81, 83, 90])
    result = one_series([DAYS[at] for at in kept], values[kept], DAYS[84])
    assert result.units[0].post_rmse < 2
    assert result.att.lower < 0 < result.att.upper < 3


def test_gaps_change_the_answer_little_and_a_sparse_control_is_left_out():
    table = metrics(5)
    whole = run(table[:4])
    table[0, [0, 1, 17, 30, 31, 59, 64]] = table[1, [5, 62]] = table[4, 63:] = np.nan
    result = run(table)
    assert result.att.estimate == pytest.approx(whole.att.estimate, abs=width(whole.att) / 4)
    assert width(result.att) == pytest.approx(width(whole.att), rel=0.3)
    assert "'u4'" in message(result, "sparse_donors")
    assert result.units[0].counterfactual[:2] == [None, None]
    assert_agreement(result)


@pytest.mark.parametrize("controls", [1, 4])
def test_a_control_that_jumps_is_named_and_left_out_if_others_vouch_for_that(controls):
    table = metrics(1 + controls)
    jumped = table.copy()
    jumped[1, 63:] *= 1.3
    result = run(jumped)
    (warning,) = result.warnings
    assert (warning.code, warning.severity) == (
        "donor_break",
        "serious" if controls < 3 else "note",
    )
    assert "'u1' in 64" in warning.message
    assert (result.att == run(table, panel={"exclude": ["u1"]}).att) == (controls >= 3)


def test_an_outage_just_before_the_start_is_allowed_for():
    table = metrics(1)
    table[0, 59] /= 2
    result, sound = run(table), run(table, panel={"anticipation": 1})
    assert codes(result) == {"odd_last_period"}
    assert result.att.lower <= sound.att.lower < sound.att.upper <= result.att.upper


def test_a_shock_that_treated_units_share_does_not_average_out():
    shared, treated = metrics(6), {f"u{row}": 61 for row in range(6)}
    apart = np.vstack([metrics(1, seed=seed) for seed in range(6)])
    ratios = []
    for table in (shared, apart):
        result = run(table, treated, inference={"band": "simultaneous"})
        ratios.append(width(result.att) / np.mean([width(unit.att) for unit in result.units]))
        assert_agreement(result)
    assert ratios[0] > 0.75
    assert ratios[1] < 0.55


def test_every_contrast_of_a_rollout_that_ends_has_an_interval():
    table, starts = metrics(6), {"u0": 51, "u1": 51, "u2": 56}
    panel = {"last_treated": 64, "cooldown": 3, "anticipation": 1, "transform": "log"}
    result = run(table, starts, panel=panel | {"group": {"u0": "a", "u1": "b", "u2": "b"}})
    found = [result.att, result.cooldown_effect, result.total_effect, result.differences[0].att]
    for each in [*found, *(row for row in result.event_time if row.event_time >= 0)]:
        assert each.lower < each.estimate < each.upper
    assert all(each.lower < 0 < each.upper for each in found)


def test_an_earlier_episode_is_a_gap_in_the_history():
    table, on = metrics(), np.zeros((4, 70), dtype=int)
    on[0, 30:36] = on[0, 60:] = 1
    rows = rows_of(table + 50 * on)
    rows = [row | {"on": flag} for row, flag in zip(rows, on.ravel().tolist(), strict=True)]
    (unit,) = run(rows, None, panel={"treatment": "on"}).units
    table[0, 30:36] = np.nan
    assert unit.upper[60:] == pytest.approx(run(table).units[0].upper[60:])


def test_a_horizon_widens_the_interval_by_its_number_of_looks():
    table = metrics()[:, :61]
    once, few, many = (run(table, inference={"horizon": horizon}) for horizon in (1, 10, 100))
    assert bounds(once.sequential) == pytest.approx(bounds(once.att))
    assert 1.5 * width(few.att) < width(few.sequential) < width(many.sequential)
    assert_agreement(few)


def test_too_little_history_gives_an_estimate_and_says_what_it_needs():
    result = run(np.array([[9.0, 10, 15, 17], [190, 200, 220, 240]]), {"u0": 3})
    assert bounds(result.att) == [pytest.approx(4.5), None, None]
    assert result.basis is None
    assert "has 2 outcomes. An interval needs 6" in message(result, "no_interval")
    constant = run(np.array([[0.0] * 10 + [3], range(1, 12)]), {"u0": 11})
    assert bounds(constant.att) == [3, None, None]
    assert "is constant" in message(constant, "no_interval")
    assert codes(run(metrics(periods=12), {"u0": 9})) == {"few_rehearsals"}


def test_awkward_and_many_controls_work():
    table = metrics(130, 14)
    table[1], table[2], table[3], table[4, :9] = 50.0, 0.0, table[5], 7.0
    table[0, 11:] += 30
    result = run(table, {"u0": 12})
    assert 20 < result.att.lower < 30 < result.att.upper < 40
    assert len(result.units[0].weights) == 100


def test_only_a_window_of_a_long_history_is_fitted():
    table = metrics(2, WINDOW + 15)
    whole, cut = run(table, {"u0": WINDOW + 11}), run(table[:, 10:], {"u0": WINDOW + 1})
    assert bounds(whole.att) == pytest.approx(bounds(cut.att))


@pytest.mark.parametrize("units", [1, 4])
def test_stored_parameters_repeat_the_study_and_extend_it(units):
    table = metrics(units)
    original, parameters = study(SeriesOptions(seasons=[7]), table[:, :65], TREATED)
    learned = CohortParameters.model_validate_json(parameters.model_dump_json())
    assert bounds(run(table[:, :65], learned=learned).att) == pytest.approx(bounds(original.att))
    longer = run(table, learned=learned)
    assert longer.units[0].counterfactual[:65] == pytest.approx(original.units[0].counterfactual)
    assert not longer.warnings
    table[:, :30] += metrics(units, 30, seed=1)
    assert ("weights_refitted" in codes(run(table, learned=learned))) == (units > 1)


def test_without_inference_there_is_no_interval_and_no_other_basis_is_offered():
    result = run(metrics(), TREATED | {"u1": 61}, inference={"method": "none"})
    assert (result.att.lower, result.units[0].att.lower, result.warnings) == (None, None, [])
    with pytest.raises(InvalidInput, match="does not offer the basis `donors`"):
        run(metrics(), inference={"calibration": "rank"})
