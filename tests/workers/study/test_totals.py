"""Totals in natural units, returns on spend, and groups."""

import numpy as np
import polars as pl
import pytest

from service.methods.auto import AutoOptions
from service.schemas.problems import InvalidInput
from tests.inprocess import estimate, rows_of
from tests.shared_data import shared_file
from tests.studies import bounds, codes, outcomes, study

TREATED = dict.fromkeys(["u0", "u1", "u2", "u3"], 13)
ARMS = {"u0": "large", "u1": "small", "u2": "small", "u3": "small"}
SIZES = np.array([400.0, 10, 20, 30, *np.geomspace(8, 500, 20)])
LIFTS = np.array([0.08, -0.08, -0.08, -0.08])
SCALES = [{}, {"transform": "log"}, {"per": "size"}, {"per": "size", "transform": "log"}]


def markets():
    random = np.random.default_rng(0)
    common, noise = random.normal(0, 0.05, 16), random.normal(0, 0.002, (len(SIZES), 16))
    return SIZES[:, None] * np.exp(common + noise)


def experiment(method="kriging", table=None, cost=5.0, inference=None, **panel):
    table = markets() if table is None else table.copy()
    table[:4, 12:] *= 1 + LIFTS[:, None]
    rows = rows_of(table)
    for row in rows:
        is_treated = row["unit"] in TREATED and row["time"] >= 13
        row |= {"size": SIZES[int(row["unit"][1:])], "cost": cost if is_treated else 0.0}
    return study(method, rows, TREATED, panel=panel, inference=inference or {}).result


def true_totals():
    return LIFTS * markets()[:4, 12:].sum(axis=1)


@pytest.mark.parametrize("scale", SCALES, ids=str)
def test_totals_are_in_natural_units_and_the_groups_add_up(scale):
    result, truth = experiment(group=ARMS, spend="cost", **scale), true_totals()
    assert result.total_effect.estimate == pytest.approx(truth.sum(), rel=0.05)
    assert result.total_effect.lower < truth.sum() < result.total_effect.upper
    lift = truth.sum() / markets()[:4, 12:].sum()
    assert result.total_lift.lower < lift < result.total_lift.upper
    assert (result.att.estimate < 0) == bool(scale)
    assert result.spend == 80
    assert bounds(result.return_on_spend) == pytest.approx(
        np.divide(bounds(result.total_effect), 80)
    )

    large, small = result.groups
    assert (large.units, small.units, small.spend) == (["u0"], ["u1", "u2", "u3"], 60)
    parts = large.total_effect.estimate + small.total_effect.estimate
    assert parts == pytest.approx(result.total_effect.estimate)
    (difference,) = result.differences
    assert difference.groups == ["large", "small"]
    assert difference.att.estimate == pytest.approx(large.att.estimate - small.att.estimate)
    assert 0.14 < difference.total_lift.lower < 0.16 < difference.total_lift.upper < 0.18


@pytest.mark.parametrize("inference", [{}, {"method": "model"}, {"method": "none"}], ids=str)
def test_in_levels_the_total_is_the_cumulative_effect(inference):
    result = study("tasc", outcomes(), TREATED, panel={"group": ARMS}, inference=inference).result
    assert result.total_effect == result.cumulative_effect
    assert (result.differences[0].att.lower is None) == (result.att.lower is None)


def test_weights_move_the_mean_and_not_the_total():
    plain, weighted = experiment(), experiment(weights="size")
    means = [unit.att.estimate for unit in weighted.units]
    assert weighted.att.estimate == pytest.approx(np.average(means, weights=SIZES[:4]))
    assert bounds(weighted.total_effect) == pytest.approx(bounds(plain.total_effect))


def test_a_withdrawn_budget_turns_the_return_round():
    result = experiment(spend=-40, group=ARMS)
    total, gain = result.total_effect, result.return_on_spend
    assert bounds(gain) == pytest.approx(np.divide([total.estimate, total.upper, total.lower], -40))
    assert result.groups[0].return_on_spend is None


def test_a_cell_without_an_outcome_counts_in_neither_sum():
    table = markets()
    table[0, 13] = np.nan
    result = experiment("auto", table, spend="cost")
    assert result.spend == 75
    lost = LIFTS[0] * markets()[0, 13]
    assert result.total_effect.estimate == pytest.approx(true_totals().sum() - lost, rel=0.06)
    assert "missing_treated_outcomes" in codes(result)


def test_a_spend_of_zero_is_refused():
    with pytest.raises(InvalidInput, match="zero in all"):
        experiment(cost=0.0, spend="cost")


@pytest.mark.parametrize("scale", SCALES[:3], ids=str)
def test_a_look_has_totals_that_hold_at_every_look(scale):
    result = experiment(inference={"horizon": 4}, spend="cost", **scale)
    look = result.look
    assert look.total_effect.estimate == pytest.approx(result.total_effect.estimate)
    assert look.total_effect.lower < true_totals().sum() < look.total_effect.upper
    assert look.return_on_spend.upper == pytest.approx(look.total_effect.upper / 80)


def test_a_published_return_lies_in_the_interval():
    file = shared_file("designs/geo_sales_and_cost.csv")
    geos = pl.read_csv(file).filter(group=2)["geo"].cast(str)
    panel = {"unit": "geo", "time": "date", "outcome": "sales", "spend": "cost"}
    panel |= {"treated": dict.fromkeys(geos, "2015-02-16"), "last_treated": "2015-03-15"}
    gain = estimate(AutoOptions(), file, panel).result.return_on_spend
    assert 2 < gain.lower < 2.95 < gain.upper < 4


def test_two_published_cells_are_one_job():
    cells = {"chicago": "1", "cincinnati": "1", "honolulu": "2", "indianapolis": "2"}
    panel = {"unit": "location", "time": "date", "outcome": "Y", "group": cells}
    panel |= {"treated": dict.fromkeys(cells, "2021-04-01")}
    result = estimate(AutoOptions(), shared_file("designs/geolift_two_cells.csv"), panel).result
    for group, published in zip(result.groups, (674, 216), strict=True):
        assert group.att.lower < published < group.att.upper
