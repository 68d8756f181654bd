"""One odd cell must not decide, and a warning must concern the answer."""

import json

import numpy as np
import polars as pl
import pytest

from service.cli.summary import print_summary
from service.methods.auto import AutoOptions
from service.methods.series import SeriesOptions
from service.methods.tasc import TascOptions
from service.reports.effects.charts.paths import unit_paths
from service.reports.registry import presenter_of
from service.schemas.results.union import RESULT
from service.schemas.study import Study
from simulations.factor_model import market_outcomes
from tests.cases import FOLDER
from tests.inprocess import estimate
from tests.stack import EXAMPLES
from tests.studies import COLUMNS, assert_agreement, bounds, codes, message, study
from workers.study.answers import figure, width

START = 41
ONE, THREE = {"u0": START}, dict.fromkeys(["u0", "u1", "u2"], START)


def markets(seed=1):
    table = market_outcomes(np.random.default_rng(seed), 24, 48)
    table[0] *= np.median(table) / table[0].mean()
    return table


def with_outage(periods=1, factor=0.0):
    table = markets()
    table[0, START - 1 - periods : START - 1] *= factor
    return table


def severity(result, code):
    return [each.severity for each in result.warnings if each.code == code]


def test_the_outage_in_tampa_is_named_and_allowed_for():
    start = "2025-07-07"
    outage = (pl.col("city") == "tampa") & (pl.col("day") == "2025-07-06")
    orders = pl.read_csv(EXAMPLES / "orders.csv").filter(pl.col("day") >= "2025-04-01")
    rows = orders.with_columns(orders=pl.when(outage).then(0).otherwise("orders")).to_dicts()
    panel = {"unit": "city", "time": "day", "outcome": "orders", "treated": {"tampa": start}}
    result = estimate(AutoOptions(), rows, panel | {"exclude": ["philadelphia", "phoenix"]}).result
    assert "'tampa' in 2025-07-06" in message(result, "odd_last_period")
    assert result.relative_effect.lower < 0.05 < result.relative_effect.upper


@pytest.mark.parametrize(("periods", "treated"), [(1, ONE), (3, ONE), (1, THREE)])
def test_the_default_spans_both_answers_and_a_released_edition_doubts(
    periods, treated, monkeypatch
):
    table = with_outage(periods)
    released, default = (study(AutoOptions(edition=n), table, treated).result for n in (2, 3))
    skipping = study("auto", table, treated, panel={"anticipation": periods}).result
    assert released.verdict == "doubtful" and not codes(skipping) & {"odd_last_period"}
    assert f"'u0' in {START - periods}." in message(released, "odd_last_period")
    assert f"panel.anticipation to {periods}." in message(released, "odd_last_period")

    assert severity(default, "odd_last_period") == ["caution"]
    monkeypatch.setattr(AutoOptions, "applies_remedies", False)
    plain = study("auto", table, treated).result
    for name in ("att", "total_effect"):
        own, other = getattr(plain, name), getattr(skipping, name)
        spanned = [own.estimate, min(own.lower, other.lower), max(own.upper, other.upper)]
        assert bounds(getattr(default, name)) == pytest.approx(spanned)
    assert default.units[0].upper[-1] >= skipping.units[0].upper[-1] - 1e-9
    assert default.verdict != "doubtful"
    assert_agreement(default)


def test_series_allows_for_an_outage_too():
    result = study(SeriesOptions(), with_outage(3)[:3], ONE).result
    assert severity(result, "odd_last_period") == ["caution"]
    assert result.att.lower < 0 < result.att.upper


def test_an_earlier_fit_repeats_the_spanned_interval():
    first, parameters = study("auto", with_outage(), ONE)
    again = study("auto", with_outage(), ONE, learned=parameters).result
    assert bounds(again.att) == pytest.approx(bounds(first.att))


def test_a_small_unit_among_large_ones_gets_only_a_note():
    table = with_outage()
    table[0] /= 1000
    result = study("kriging", table, THREE).result
    assert severity(result, "odd_last_period") == ["note"] and result.verdict != "doubtful"


def test_a_stray_jump_among_many_units_does_not_move_their_fit():
    table = market_outcomes(np.random.default_rng(1), 200, 8)
    table *= 400 / table.mean(axis=1, keepdims=True)
    table[:100, 5:] *= 1.05  # They all drift, so ending their fit earlier would move the estimate.
    table[0, 5] = 0
    result = study("did", table, {f"u{row}": 7 for row in range(100)}).result
    assert severity(result, "odd_last_period") == ["note"]


def test_a_closed_donor_is_left_out_whatever_the_effect():
    table = markets()
    table[5, START + 1 :] = 0
    without = study("auto", table, THREE, panel={"exclude": ["u5"]}).result
    released = study(AutoOptions(edition=2), table, THREE).result
    assert "'u5' in 43" in message(released, "donor_break")
    assert released.diagnostics.donors == 21 and width(released.att) > 1.25 * width(without.att)
    for effect in (0, 1e6):
        table[:3, START - 1 :] += effect
        result, parameters = study("auto", table, THREE)
        assert severity(result, "donor_break") == ["note"] and "u5" not in parameters.donors
        assert np.subtract(bounds(result.att), effect) == pytest.approx(bounds(without.att))


@pytest.mark.parametrize(("controls", "expected"), [(2, "serious"), (4, "note")])
def test_a_closed_control_is_left_out_only_among_three_or_more(controls, expected):
    table = markets()[: 1 + controls]
    table[1] = table[0] * np.random.default_rng(0).normal(1, 0.01, 48)
    table[1, START + 1 :] = 0
    result = study("auto", table, ONE).result
    assert severity(result, "donor_break") == [expected]
    assert "'u1' in 43" in message(result, "donor_break")


def test_a_night_in_cents_does_not_cost_a_study_all_its_controls():
    orders = pl.read_csv(EXAMPLES / "orders.csv").filter(pl.col("day") >= "2025-04-01")
    few = orders.filter(pl.col("city").is_in(["tampa", *orders["city"].unique().sort()[:3]]))
    in_cents = pl.when(pl.col("day") == few["day"].max()).then(100).otherwise(1)
    rows = few.with_columns(orders=pl.col("orders") * in_cents).to_dicts()
    panel = {"unit": "city", "time": "day", "outcome": "orders", "treated": {"tampa": "2025-07-07"}}
    result = estimate(AutoOptions(), rows, panel).result
    assert result.diagnostics.donors == 3
    assert severity(result, "donor_break") == severity(result, "odd_treated_period") == ["caution"]
    assert "so they stay" in message(result, "donor_break")


def test_a_mistyped_cell_is_named():
    panel = json.loads((FOLDER / "requests.json").read_text())["tasc_donor_typo"]["panel"]
    result = estimate(TascOptions(), FOLDER / "tasc_donor_typo.csv", panel).result
    assert "'u05' in 2046." in message(result, "donor_break")


@pytest.mark.parametrize(("factor", "verdict"), [(100, "increase"), (0, "decrease")])
def test_an_effect_draws_no_doubt_by_its_size(factor, verdict):
    table = markets()
    table[0, START - 1 :] *= factor
    result = study("auto", table, ONE, checks=["backdate"]).result
    assert result.verdict == verdict and codes(result) == set()


def test_an_incomplete_period_is_serious_only_if_the_estimate_turns_on_it():
    for row, expected in ((0, "serious"), (slice(None), "caution")):
        table = markets()
        table[row, -1] *= 0.3
        assert severity(study("kriging", table, ONE).result, "incomplete_period") == [expected]


def test_the_range_of_the_donors_concerns_only_an_average_of_them():
    table = markets()
    table[0] *= 100
    assert severity(study("sc", table, ONE).result, "outside_donor_range") == ["caution"]
    assert codes(study("auto", table, ONE).result) == set()


def test_one_unit_among_many_that_fits_poorly_gets_a_note():
    table = markets()
    table[0] /= 100
    result = study("sc", table, {f"u{row}": START for row in range(8)}).result
    assert "'u0'" in message(result, "outside_donor_range")
    assert {each.severity for each in result.warnings} == {"note"}


@pytest.mark.parametrize(("effect", "expected"), [(1, "serious"), (100, "caution")])
def test_a_backdated_effect_is_serious_if_it_rivals_the_real_one(effect, expected):
    table = markets()
    table[0, START - 9 :] *= 2
    table[0, START - 1 :] *= effect
    result = study("kriging", table, ONE, checks=["backdate"]).result
    assert severity(result, "backdated_effect") == [expected]


def test_the_charts_draw_a_prediction_before_the_start():
    table = markets()
    table[0] *= np.linspace(0.5, 1.5, 48)
    table[0, 20] *= 1.2
    unit = study("auto", table, ONE).result.units[0]
    assert unit.one_step_ahead[0] is None and unit.one_step_ahead[START - 1 :] == [None] * 8
    drawn = unit_paths(unit)
    assert drawn.counterfactual[1:].tolist() == unit.one_step_ahead[1:40] + unit.counterfactual[40:]
    errors = (drawn.observed - drawn.counterfactual)[1:40]
    # It follows the drift, which `counterfactual` does not, and cannot foresee the spike.
    assert np.median(np.abs(errors)) < unit.pre_rmse / 2 and errors[19] > 0.1 * table[0, 20]


def test_a_doubtful_look_opens_with_the_doubt_and_does_not_stop(capsys):
    result = study("kriging", with_outage(3), ONE, inference={"horizon": 10}).result
    assert result.sequential.lower > 0 and not result.look.may_stop
    request = Study(panel=COLUMNS)
    assert "Keep going" in presenter_of(result, request).advice()
    print_summary(result.model_dump(mode="json"), request.model_dump(), None, [])
    said = " ".join(capsys.readouterr().out.split())
    assert said.startswith("Do not rely on this answer yet. Just before the start")

    stored = result.model_dump(mode="json", exclude={"verdict": ..., "warnings": {0: {"severity"}}})
    assert presenter_of(RESULT.validate_python(stored), request).doubts()


@pytest.mark.parametrize("treated", [ONE, THREE])
def test_a_typo_in_a_treated_cell_is_named_and_cannot_stop_an_experiment(treated):
    table = markets()
    without = study("did", table[:, :-1], treated).result.att.estimate
    table[0, -1] *= 10
    result = study("did", table, treated).result
    assert severity(result, "odd_treated_period") == ["caution"]
    assert "'u0' in 48." in message(result, "odd_treated_period")
    assert f"{figure(without)} without" in message(result, "odd_treated_period")
    watched = study("auto", table, treated, inference={"horizon": 12}).result
    assert (watched.verdict, watched.look.may_stop) == ("doubtful", False)


@pytest.mark.parametrize("factors", [[100] * 8, [1] * 6 + [100] * 2, 2.0 ** np.arange(8)])
def test_an_effect_that_lasts_or_grows_is_no_spike(factors):
    table = markets()
    table[0, START - 1 :] *= factors
    assert "odd_treated_period" not in codes(study("auto", table, ONE).result)
