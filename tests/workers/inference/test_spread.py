"""The basis `units`, and the designs that get it."""

import numpy as np
import polars as pl
import pytest
from scipy import stats

from service.methods.auto import AutoOptions
from simulations.factor_model import market_outcomes
from tests.inprocess import estimate, rows_of
from tests.shared_data import shared_file
from tests.studies import assert_agreement, codes, outcomes, study


def treating(count, start):
    return {f"u{unit}": start for unit in range(count)}


def with_column(table, values):
    return [row | {"column": int(values[int(row["unit"][1:])])} for row in rows_of(table)]


def width(effect):
    return effect.upper - effect.lower


def test_two_periods_give_welchs_standard_error_and_pairs_give_the_paired_test():
    table = outcomes(20, 2)
    treated, donors = np.split(np.diff(table)[:, 0], 2)
    att = study("did", table, treating(10, 2)).result.att
    assert att.standard_error == pytest.approx(np.hypot(stats.sem(treated), stats.sem(donors)))

    rows = with_column(table, np.arange(20) % 10)
    att = study("did", rows, treating(10, 2), panel={"cluster": "column"}).result.att
    paired = stats.ttest_rel(treated, donors)
    assert [att.lower, att.upper] == pytest.approx(paired.confidence_interval())
    assert att.p_value == pytest.approx(paired.pvalue)


def test_shared_donors_cancel_in_a_difference_of_groups():
    table = outcomes(24, 2)
    groups = {f"u{unit}": "ab"[unit // 10] for unit in range(20)}
    result = study("did", table, treating(20, 2), panel={"group": groups}).result
    plain = stats.ttest_ind(*np.split(np.diff(table)[:20, 0], 2)).confidence_interval()
    difference = result.differences[0].att
    assert [difference.lower, difference.upper] == pytest.approx(plain)


@pytest.mark.parametrize("method", ["auto", "sdid"])
def test_real_lifts_in_two_arms_hardly_widen_the_interval(method):
    table = market_outcomes(np.random.default_rng(0), 50, 30)
    lifted, arms = table.copy(), {f"u{unit}": "ab"[unit // 10] for unit in range(20)}
    lifted[:20, 24:] *= np.repeat([1.12, 0.9], 10)[:, None]
    plain, real = (
        study(method, each, treating(20, 25), panel={"group": arms}).result
        for each in (table, lifted)
    )
    assert real.basis == "units"
    assert width(real.att) == pytest.approx(width(plain.att), rel=0.15)
    assert real.differences[0].total_lift.lower > 0
    assert_agreement(real)


@pytest.mark.parametrize(
    ("method", "units", "treated", "basis"),
    [
        ("did", 40, 7, "donors"),
        ("did", 40, 8, "units"),
        ("kriging", 40, 8, "donors"),
        ("kriging", 20, 8, "units"),
        ("kriging", 100, 20, "units"),
        ("plug_in", 20, 8, "donors"),
    ],
)
def test_the_design_decides_the_basis(method, units, treated, basis):
    assert study(method, outcomes(units, 8), treating(treated, 7)).result.basis == basis


def test_an_event_time_of_one_unit_rests_on_placebos():
    table, treated = outcomes(40, 8), treating(10, 7) | {"u0": 5}
    result = study("did", table, treated).result
    placebos = study("did", table, treated, inference={"basis": "donors"}).result
    assert result.event_time[-1] == placebos.event_time[-1]
    assert result.event_time[-1].level == 0.95
    assert result.event_time[-3].standard_error > 0


def test_a_lone_cluster_of_donors_gives_no_interval_as_its_noise_is_unknown():
    rows = with_column(outcomes(30, 4), np.arange(30).clip(max=10))
    result = study("did", rows, treating(10, 3), panel={"cluster": "column"}).result
    assert result.att.lower is result.basis is None
    assert "no_interval" in codes(result)


@pytest.mark.parametrize(
    ("treated", "inference", "is_ignored"),
    [(12, {}, False), (4, {}, True), (12, {"basis": "donors"}, True)],
)
def test_clusters_are_allowed_for_or_said_to_be_ignored(treated, inference, is_ignored):
    rows, panel = with_column(outcomes(40, 8), np.arange(40) // 4), {"cluster": "column"}
    result = study("auto", rows, treating(treated, 7), panel=panel, inference=inference).result
    assert result.basis == ("donors" if is_ignored else "units")
    assert ("clusters_ignored" in codes(result)) == is_ignored


@pytest.mark.parametrize("by_size", [False, True])
def test_starts_in_order_of_size_draw_a_warning(by_size):
    table = market_outcomes(np.random.default_rng(0), 30, 12)
    table = table[np.argsort(-table[:, 0])] if by_size else table
    result = study("did", table, {f"u{unit}": 8 + unit // 5 for unit in range(20)}).result
    assert ("starts_follow_size" in codes(result)) == by_size


def test_the_default_centres_kriging_from_a_hundred_treated_units():
    """Rare bursts make the mean far exceed the median, which kriging leans to."""
    random = np.random.default_rng(0)
    table = random.poisson(random.lognormal(0, 1.2, (640, 12)) * random.lognormal(1, 1, (640, 1)))
    plain, centred = (
        study(method, table.astype(float), treating(320, 9)).result.att
        for method in ("kriging", "auto")
    )
    assert plain.lower > 0
    assert centred.lower < 0 < centred.upper


def test_pairs_narrow_a_paired_experiment_with_a_cool_down_and_a_spend():
    file = shared_file("designs/geo_pairs_spend.csv")
    geos = pl.read_csv(file).filter(treated_group=1)["geo"].unique()
    panel = {"unit": "geo", "time": "date", "outcome": "response", "spend": "cost", "cooldown": 15}
    panel |= {"treated": dict.fromkeys(map(str, geos), "2020-11-04"), "last_treated": "2020-12-01"}
    apart, paired = (
        estimate(AutoOptions(), file, panel | {"cluster": cluster}).result
        for cluster in (None, "pair")
    )
    assert paired.spend == pytest.approx(190_620.46)
    assert paired.total_effect.estimate == pytest.approx(apart.total_effect.estimate)
    for name in ("att", "cooldown_effect", "return_on_spend"):
        assert width(getattr(paired, name)) < 0.8 * width(getattr(apart, name))


def test_a_mistyped_donor_is_found_among_many():
    table = outcomes(230, 12)
    table[100, 10:] *= 100
    result = study("did", table, treating(20, 10), inference={"max_placebos": 300}).result
    assert "donor_break" in codes(result)
