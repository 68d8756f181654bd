from dataclasses import replace

import numpy as np
import pytest

from service.schemas.problems import EstimationFailed, TimedOut
from simulations.factor_model import treated_panel
from tests.inprocess import estimate
from tests.shared_data import shared_file
from tests.studies import (
    METHODS,
    RANK,
    assert_agreement,
    codes,
    message,
    outcomes,
    study,
    study_with,
)
from workers.context import Monitor
from workers.study import listing


def test_each_cohort_is_fitted_with_the_donors_alone():
    table = outcomes()
    together = study("sc", table, {"u0": 13, "u1": 10}).result
    assert [(unit.unit, unit.first_treated) for unit in together.units] == [("u1", 10), ("u0", 13)]
    alone = study("sc", table, {"u0": 13}, panel={"exclude": ["u1"]}).result
    assert together.units[1] == alone.units[0]
    assert alone.att == alone.units[0].att
    late, early = (unit.att.estimate for unit in reversed(together.units))
    assert together.att.estimate == pytest.approx((4 * late + 7 * early) / 11)
    assert_agreement(together)


def test_a_placebo_is_the_study_of_a_donor_without_the_treated_units():
    table = outcomes()
    (placebos,) = study("sc", table, {"u0": 13}).result.placebos
    assert (len(placebos.units), placebos.failed, placebos.first_treated) == (21, 0, 13)
    placebo = placebos.units[4]
    (unit,) = study("sc", table, {placebo.unit: 13}, panel={"exclude": ["u0"]}).result.units
    assert placebo.effect == pytest.approx(unit.effect)
    pre, post = (np.sqrt(np.mean(np.square(part))) for part in (unit.effect[:12], unit.effect[12:]))
    for each in (placebo, unit):
        assert [each.pre_rmse, each.post_rmse, each.rmse_ratio] == pytest.approx(
            [pre, post, post / pre]
        )


def test_abadies_test_ranks_the_ratio_of_errors_among_the_placebos():
    result = study("sc", outcomes(), {"u0": 13}).result
    (unit,), ratios = result.units, [each.rmse_ratio for each in result.placebos[0].units]
    rank = 1 + sum(ratio >= unit.rmse_ratio for ratio in ratios)
    assert 1 < rank < 22
    assert dict(unit.rmse_ratio_test) == {"rank": rank, "units": 22, "p_value": rank / 22}


def test_a_perfectly_fitted_placebo_that_strays_outranks_any_ratio():
    table = outcomes()
    table[0, 12:] += 1000
    table[1, :12] = table[2, :12]
    assert study("sc", table, {"u0": 13}).result.units[0].rmse_ratio_test.rank == 3


def test_west_germany_has_its_published_rank():
    columns = {"unit": "country", "time": "year", "outcome": "gdp"}
    panel = {**columns, "treated": {"West Germany": 1990}}
    (unit,) = estimate(METHODS["sc"], shared_file("germany.csv"), panel).result.units
    found = unit.rmse_ratio_test
    assert (found.rank, found.units, round(found.p_value, 3)) == (1, 17, 0.059)


def test_the_seed_picks_one_sample_of_placebos_for_all_cohorts():
    def samples(seed):
        request = {"inference": {"max_placebos": 20}, "seed": seed}
        result = study("sc", outcomes(60), {"u0": 13, "u1": 10}, **request).result
        return [{unit.unit for unit in each.units} for each in result.placebos]

    first, second = samples(0)
    assert len(first) == 20
    assert first == second != samples(1)[0]


def test_too_few_donors_give_the_level_reached():
    table = outcomes(10)
    table[0, 12:] += 100
    assert study("sc", table, {"u0": 13}).result.att.level == 0.95
    result = study("sc", table, {"u0": 13}, inference=RANK).result
    assert (result.att.level, result.units[0].level[-1]) == (0.9, 0.9)
    assert result.att.p_value == pytest.approx(0.1)
    assert "needs 19 placebos" in message(result, "too_few_placebos")
    assert_agreement(result)


def test_no_inference_gives_bare_estimates():
    result = study("sc", outcomes(), {"u0": 13, "u1": 10}, inference={"method": "none"}).result
    for each in (result.att, result.units[0].att, result.event_time[-3]):
        assert each.estimate is not None
        assert (each.lower, each.upper, each.level, each.p_value) == (None,) * 4
    assert result.placebos == []
    assert not codes(result) & {"no_interval", "too_few_placebos"}


@pytest.mark.parametrize("starts", [[12], [12, 12, 10]])
def test_failed_placebos_are_counted_and_skipped(starts):
    def break_three(fit, cohort):
        def placebos(units):
            prediction = fit.placebos(units)
            prediction.counterfactual[:2] = np.nan
            prediction.variance[2, -1] = np.inf
            return prediction

        return replace(fit, placebos=placebos)

    panel = treated_panel(outcomes(20 + len(starts)), starts, 100)
    result = study_with(break_three, panel, **RANK)
    assert (len(result.placebos[0].units), result.placebos[0].failed) == (17, 3)
    assert result.units[0].att.p_value == pytest.approx(1 / 18)
    assert result.att.lower > 0
    assert "failed for 3" in message(result, "failed_placebos")


def raising(error):
    def placebos(units):
        raise error

    return lambda fit, cohort: replace(fit, placebos=placebos)


def test_the_estimate_survives_the_failure_of_all_placebos_but_not_a_timeout():
    panel = treated_panel(outcomes(), [12, 10])
    result = study_with(raising(np.linalg.LinAlgError()), panel)
    assert result.att.estimate is not None and result.att.lower is None
    assert {"no_interval", "failed_placebos"} <= codes(result)
    with pytest.raises(TimedOut):
        study_with(raising(TimedOut("late")), panel)


def test_a_broken_counterfactual_fails_the_job():
    def broken(fit, cohort):
        fit.prediction.counterfactual[0, -1] = np.inf
        return fit

    with pytest.raises(EstimationFailed, match="u0"):
        study_with(broken, treated_panel(outcomes(), [12]))


def test_missing_cells_have_a_counterfactual_but_no_effect():
    table = outcomes(24)
    table[np.random.default_rng(0).random(table.shape) < 0.1] = np.nan
    table[:2, 12:] = [[60, np.nan, 62, 63], [50, 51, 52, 53]]
    result = study("tasc", table, {"u0": 13, "u1": 13}).result
    gappy, whole = result.units
    assert (gappy.observed[13], gappy.effect[13], gappy.p_value[13]) == (None,) * 3
    assert gappy.lower[13] < gappy.counterfactual[13] < gappy.upper[13]
    effects = [gappy.effect[at] for at in (12, 14, 15)]
    assert gappy.att.estimate == pytest.approx(np.mean(effects))
    assert result.att.estimate == pytest.approx(np.mean(effects + whole.effect[12:]))
    assert "for 'u0'." in message(result, "missing_treated_outcomes")
    assert_agreement(result)


def test_no_donor_seen_in_the_treated_periods_means_no_interval():
    table = outcomes()
    table[0, 12:15] = table[1:, 15] = np.nan
    result = study("tasc", table, {"u0": 13}).result
    assert result.att.estimate is not None and result.att.lower is None
    assert "no_interval" in codes(result)


def test_only_the_unit_far_from_the_donors_draws_warnings():
    table = outcomes()
    table[0] += 40
    table[1] = table[2:6].mean(axis=0)
    result = study("sc", table, {"u0": 13, "u1": 13}).result
    for code in ("poor_pre_fit", "outside_donor_range"):
        assert "u0" in message(result, code)
        assert "u1" not in message(result, code)


def test_a_fit_far_worse_than_the_placebos_is_poor():
    table = outcomes()
    table[0] = 50 + 12 * (-1) ** np.arange(16)
    assert "poor_pre_fit" in codes(study("sc", table, {"u0": 13}).result)


def test_placebo_gaps_are_capped_but_their_errors_are_all_kept(monkeypatch):
    monkeypatch.setattr(listing, "MAX_PLACEBO_CELLS", 25 * 16)
    result = study("sc", outcomes(), {"u0": 13, "u1": 10}).result
    units = [unit for each in result.placebos for unit in each.units]
    assert [unit.effect is not None for unit in units] == [True] * 25 + [False] * 15
    assert all(unit.post_rmse > 0 for unit in units)


def test_progress_names_each_stage():
    heard = []

    class Listener(Monitor):
        def progress(self, stage, done, total):
            heard.append((stage, done, total))

    checks = ["backdate", "leave_one_out"]
    study("sc", outcomes(), {"u0": 13, "u1": 10}, checks=checks, monitor=Listener())
    assert [done for stage, done, _ in heard if stage == "cohorts"] == [0, 1]
    assert set(checks) <= {stage for stage, _, _ in heard}
    for part in ("cohort 1 of 2", "cohort 2 of 2", "backdate 2 of 2"):
        assert {(f"{part}: placebos", done, 20) for done in (0, 20)} <= set(heard)
    assert all(0 <= done <= total for _, done, total in heard)
