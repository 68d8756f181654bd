"""`sc` in Abadie's form. The published studies are in tests/test_replications.py."""

import json

import numpy as np
import pytest
from pydantic import ValidationError

from service.methods.weighting import ScOptions, TscOptions
from service.schemas.problems import InvalidInput
from service.schemas.results.effects import CohortParameters
from tests.inprocess import estimate, rows_of
from tests.workers.estimators.weighting.helpers import codes, outcomes, run
from workers.kernels.simplex import simplex_weights

PREDICTORS = [
    {"column": "y", "start": 1, "end": 4},
    {"column": "y", "start": 12, "end": 12},
    {"column": "x", "start": 5, "end": 10},
    {"column": "z"},
]
PANEL = {"unit": "unit", "time": "time", "outcome": "y", "treated": {"u0": 13}}
NONE = {"method": "none"}


def table(units=8, seed=0):
    """y, a column x that is empty outside periods 5 to 10, and a column z."""
    x, z = np.random.default_rng(seed).normal(size=(2, units, 18))
    x[:, :4] = x[:, 10:] = np.nan
    return {"y": outcomes(units, seed=seed), "x": x, "z": z}


def rows(columns):
    listed = {name: rows_of(values) for name, values in columns.items()}
    return [
        row | {name: listed[name][at]["y"] for name in columns}
        for at, row in enumerate(listed["y"])
    ]


def fit(columns, panel=None, options=None, inference=NONE, **study):
    options = ScOptions(**{"predictors": PREDICTORS} | (options or {}))
    return estimate(options, rows(columns), PANEL | (panel or {}), inference=inference, **study)


def means(columns):
    y, x, z = columns.values()
    return np.column_stack([y[:, :4].mean(1), y[:, 11], x[:, 4:10].mean(1), z[:, :12].mean(1)])


def weights_of(unit, units=8):
    return np.array([unit.weights.get(f"u{row}", 0.0) for row in range(1, units)])


def diagnostics(result, cohort=0):
    return result.diagnostics.cohorts[cohort].fit.units[0]


def test_the_weights_match_under_the_importances_and_no_random_ones_fit_better():
    columns = table()
    result, _ = fit(columns, options={"fit_start": 3, "fit_end": 11})
    found, points, y = diagnostics(result), means(columns), columns["y"][:, 2:11]
    offsets = (points[1:] - points[0]) / points[1:].std(axis=0)

    def weights(importances):
        return simplex_weights(offsets * np.sqrt(importances), np.zeros(4)).weights

    def error(importances):
        return np.sqrt(np.mean((weights(importances) @ y[1:] - y[0]) ** 2))

    importances = [entry.importance for entry in found.balance]
    assert sum(importances) == pytest.approx(1)
    np.testing.assert_allclose(weights_of(result.units[0]), weights(importances), atol=1e-5)
    assert found.fit_rmse == pytest.approx(error(importances), rel=1e-5)
    others = 10 ** np.random.default_rng(1).uniform(-6, 0, (1000, 4))
    assert found.fit_rmse <= min(map(error, others)) * (1 + 1e-5) < error(np.ones(4))


def test_the_balance_table_holds_each_windows_means():
    columns = table()
    result, _ = fit(columns)
    balance, points = diagnostics(result).balance, means(columns)
    windows = [(entry.column, entry.start, entry.end) for entry in balance]
    assert windows == [("y", 1, 4), ("y", 12, 12), ("x", 5, 10), ("z", 1, 12)]
    np.testing.assert_allclose(
        [[entry.unit, entry.synthetic, entry.donor_mean] for entry in balance],
        np.column_stack([points[0], weights_of(result.units[0]) @ points[1:], points[1:].mean(0)]),
    )
    assert not codes(result) & {"window_shortened", "unused_input"}


def test_a_placebo_gets_the_search_that_it_would_get_as_the_treated_unit():
    columns = table(6)
    result, _ = fit(columns, inference={"method": "placebo"})
    placebo = next(each for each in result.placebos[0].units if each.unit == "u3")
    alone, _ = fit(columns, {"treated": {"u3": 13}, "exclude": ["u0"]})
    np.testing.assert_allclose(placebo.effect, alone.units[0].effect, atol=1e-9)


def test_order_and_units_of_measure_change_nothing():
    columns = table()
    expected = np.array(fit(columns)[0].units[0].counterfactual)
    order = [0, 5, 2, 7, 1, 6, 4, 3]
    moved = {"y": 1e6 * columns["y"], "x": 1e-6 * columns["x"], "z": columns["z"] + 100}
    result, _ = fit({name: values[order] for name, values in moved.items()})
    np.testing.assert_allclose(result.units[0].counterfactual, 1e6 * expected, rtol=1e-9)


def test_staggered_windows_end_at_each_start_and_never_read_a_treated_period():
    columns, panel = table(), {"treated": {"u0": 13, "u1": 8}}
    result, _ = fit(columns, panel)
    early = [(entry.column, entry.end) for entry in diagnostics(result).balance]
    assert early == [("y", 4), ("x", 7), ("z", 7)]
    assert len(diagnostics(result, 1).balance) == 4
    assert "window_shortened" in codes(result)
    for values in columns.values():
        values[0, 12:] += 50
        values[1, 7:] -= 50
    for changed, unit in zip(fit(columns, panel)[0].units, result.units, strict=True):
        assert changed.counterfactual == unit.counterfactual


def test_the_checks_search_again_on_what_they_may_see():
    columns = table(5)
    result, _ = fit(columns, checks=["backdate", "leave_one_out"])
    earlier = [PREDICTORS[0], {"column": "x", "start": 5, "end": 8}, PREDICTORS[3]]
    backdated, _ = fit(columns, {"treated": {"u0": 9}, "end": 12}, {"predictors": earlier})
    assert result.checks.backdate.att.estimate == pytest.approx(backdated.att.estimate)
    (said,) = [each.message for each in result.warnings if each.code == "window_shortened"]
    assert said.endswith(": 'y from 12 to 12' is left out; 'x from 5 to 10' is cut.")
    left_out = result.checks.leave_one_out[0]
    without, _ = fit(columns, {"exclude": [left_out.donor]})
    assert left_out.att == pytest.approx(without.att.estimate)


def test_from_job_keeps_the_weights_and_the_balance_on_more_periods():
    columns = table()
    first, parameters = fit(columns, {"end": 15})
    learned = CohortParameters.model_validate_json(parameters.model_dump_json())
    again, _ = fit(columns, learned=learned)
    np.testing.assert_allclose(again.units[0].counterfactual[:15], first.units[0].counterfactual)
    assert diagnostics(again).balance == diagnostics(first).balance


def test_among_exact_matches_of_the_predictors_the_outcome_decides():
    columns = table(12)
    columns["y"][0] = 0.3 * columns["y"][4] + 0.7 * columns["y"][9]
    result, _ = fit(columns, options={"predictors": PREDICTORS[:1]})
    np.testing.assert_allclose(weights_of(result.units[0], 12)[[3, 8]], [0.3, 0.7], atol=1e-3)


def test_a_predictor_of_the_outcome_follows_its_filling_and_its_logarithm():
    columns = table()
    y = columns["y"].copy()
    columns["y"][0, 2] = np.nan
    options = {"predictors": [{"column": "Y", "start": 3, "end": 3}]}
    result, _ = fit(columns, {"transform": "log", "missing": "interpolate"}, options)
    assert diagnostics(result).balance[0].unit == pytest.approx(np.log(y[0, [1, 3]]).mean())


def test_a_longer_period_stands_for_all_within_it():
    columns = table()
    dated = [
        row | {"time": f"{2020 + (row['time'] - 1) // 12}-{(row['time'] - 1) % 12 + 1:02}"}
        for row in rows(columns)
    ]
    options = ScOptions(predictors=[{"column": "z", "start": "2020-Q2", "end": "2020-Q3"}])
    result, _ = estimate(options, dated, PANEL | {"treated": {"u0": "2021-01"}}, inference=NONE)
    (entry,) = diagnostics(result).balance
    assert (entry.start, entry.end) == ("2020-04", "2020-09")
    assert entry.unit == pytest.approx(columns["z"][0, 3:9].mean())


def test_a_predictor_far_outside_the_donors_does_not_overflow():
    columns = table(5)
    columns["z"][0] = 1e90
    assert weights_of(fit(columns)[0].units[0], 5).sum() == pytest.approx(1)


def test_a_covariate_that_is_no_predictor_draws_a_warning():
    result, _ = fit(table(), {"covariates": ["z", "x"]}, {"predictors": PREDICTORS[:3]})
    (warning,) = [each for each in result.warnings if each.code == "unused_input"]
    assert "'z'" in warning.message
    assert "'x'" not in warning.message


@pytest.mark.parametrize(
    ("predictor", "options", "panel", "pointer"),
    [
        ({"column": "w"}, {}, {}, "predictors/0/column"),
        ({"column": "unit"}, {}, {}, "predictors/0/column"),
        ({"column": "z", "end": 13}, {}, {}, "predictors/0/end"),
        ({"column": "z", "end": 12}, {}, {"anticipation": 1}, "predictors/0/end"),
        ({"column": "z", "start": 13}, {}, {}, "predictors/0/start"),
        ({"column": "z", "start": 5, "end": 4}, {}, {}, "predictors/0/end"),
        ({"column": "z", "start": "May"}, {}, {}, "predictors/0/start"),
        ({"column": "x", "end": 4}, {}, {}, "predictors/0"),
        ({"column": "x", "start": 5, "end": 5}, {}, {}, "predictors/0"),
        ({"column": "z", "start": 9}, {}, {"treated": {"u0": 13, "u1": 8}}, "predictors"),
        ({"column": "z"}, {"fit_end": 13}, {}, "fit_end"),
        ({"column": "z"}, {"fit_start": 9}, {"treated": {"u0": 13, "u1": 8}}, "fit_start"),
    ],
)
def test_windows_that_the_panel_cannot_fill_are_refused(predictor, options, panel, pointer):
    columns = table()
    columns["x"][3, 4] = np.nan
    with pytest.raises(InvalidInput) as refusal:
        fit(columns, panel, {"predictors": [predictor], **options})
    assert refusal.value.errors[0].pointer == f"/estimator/{pointer}"


@pytest.mark.parametrize(
    "given",
    [
        {"fit_start": 3},
        {"predictors": []},
        {"predictors": PREDICTORS * 2},
        {"predictors": PREDICTORS, "intercept": True},
        {"predictors": PREDICTORS, "period_importance": {"2": 3}},
    ],
)
def test_options_that_contradict_each_other_are_refused(given):
    with pytest.raises(ValidationError):
        ScOptions(**given)


def test_a_request_without_predictors_is_echoed_without_their_fields():
    assert not {"predictors", "fit_start", "fit_end"} & set(
        json.loads(ScOptions().model_dump_json())
    )


@pytest.mark.parametrize("options", [ScOptions, TscOptions])
def test_covariates_warn_just_when_they_double_the_error(options):
    y, noise = outcomes(), np.random.default_rng(0).normal(size=15)
    bare = run(options(), y, inference=NONE)[0].units[0].pre_rmse
    doubled = set()
    for importance in (1e-3, 1e3):
        weighed = options(covariate_importance={"x": importance})
        result, _ = run(weighed, y, covariates={"x": np.r_[3, noise[1:]]}, inference=NONE)
        doubled.add(is_double := result.units[0].pre_rmse > 2 * bare)
        assert ("covariates_worsen_fit" in codes(result)) == is_double
    assert doubled == {False, True}


def test_predictors_that_ignore_the_outcome_warn():
    columns = table()
    columns["z"][0] += 10
    columns["z"][5] += 9
    columns["y"][5] += 30
    result, _ = fit(columns, options={"predictors": [{"column": "z"}]})
    assert "covariates_worsen_fit" in codes(result)


def test_given_importances_replace_the_search():
    columns, given = table(), np.array([3, 1, 0, 4])
    fixed = [
        each | {"importance": value} for each, value in zip(PREDICTORS, given.tolist(), strict=True)
    ]
    result, _ = fit(columns, options={"predictors": fixed})
    points = means(columns)
    offsets = (points[1:] - points[0]) / points[1:].std(axis=0) * np.sqrt(given)
    expected = simplex_weights(offsets, np.zeros(4)).weights
    np.testing.assert_allclose(weights_of(result.units[0]), expected, atol=1e-5)
    assert [entry.importance for entry in diagnostics(result).balance] == list(given / 8)
    for faulty in [fixed[0], PREDICTORS[1]], [fixed[2]]:
        with pytest.raises(ValidationError, match="every predictor an importance"):
            ScOptions(predictors=faulty)


def wide_rows(columns, outcome_stub="y_"):
    stubs = {"y": outcome_stub, "x": "x_", "z": "z_"}
    return [
        {"unit": f"u{unit}"}
        | {
            f"{stubs[name]}{2001 + at}": value
            for name, values in columns.items()
            for at, value in enumerate(values[unit].tolist())
            if value == value
        }
        for unit in range(len(columns["y"]))
    ]


@pytest.mark.parametrize("outcome_stub", ["y_", ""])
def test_a_wide_table_gives_the_long_tables_answer(outcome_stub):
    columns = table()
    panel = {"layout": "wide", "unit": "unit", "outcome": "y", "treated": {"u0": 2013}}
    predictors = [
        {"column": "y", "start": 2001, "end": 2004},
        {"column": f"{outcome_stub}2012"},
        {"column": "x", "start": 2005, "end": 2010},
        {"column": "z"},
    ]

    def on_wide(predictors):
        options = ScOptions(predictors=predictors)
        return estimate(options, wide_rows(columns, outcome_stub), panel, inference=NONE)[0]

    result = on_wide(predictors)
    assert result.units[0].counterfactual == pytest.approx(fit(columns)[0].units[0].counterfactual)
    assert "ignored_columns" not in codes(result)
    with pytest.raises(InvalidInput, match="no value before treatment"):
        on_wide([*predictors, {"column": "z_2013"}])


def test_only_gaps_that_move_a_mean_draw_partial_window():
    def severities(trend, unit):
        columns = table()
        columns["z"] = np.arange(8.0)[:, None] + trend * np.arange(18)
        columns["z"][unit, :4] = np.nan
        found = fit(columns)[0].warnings
        return [each.severity for each in found if each.code == "partial_window"]

    assert (severities(1, 0), severities(1, 3), severities(0.01, 0)) == (["caution"], ["note"], [])
