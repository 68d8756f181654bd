import numpy as np
import pytest
from numpy.testing import assert_allclose

from benchmarks.accuracy import SEVEN, cohort_of, placebo_rmse
from benchmarks.weighting import prop99
from service.methods.auto import AutoOptions
from service.methods.kriging import KrigingOptions
from service.methods.weighting import SdidOptions
from service.schemas.problems import EstimationFailed
from simulations.state_space import simulate_state_space
from tests.shared_data import shared_file
from tests.studies import codes, message, outcomes, run_of, study
from workers.context import Monitor
from workers.estimators import auto, kriging, tasc

TREATED = {"u0": 13}


def weights(result):
    return {each.method: each.weight for each in result.diagnostics.cohorts[0].fit.members}


def with_gaps(table):
    table = table.copy()
    table[0, 8] = table[4, 3] = table[7, 14] = table[9, 10:13] = np.nan
    return table


def rebuild(model, unit, table):
    """As the docs describe it."""
    if model.kind == "tasc":
        (fit,) = model.fits
        return model.scale * np.array(fit.states) @ fit.loadings[model.units.index(unit)]
    (own,) = (each for each in model.units if each.unit == unit)
    donors = sum(w * np.nan_to_num(table[int(donor[1:])]) for donor, w in own.weights.items())
    return own.intercept + np.array(own.adjustments or 0) + donors


@pytest.mark.parametrize("edition", [1, 2, 3])
@pytest.mark.parametrize("table", [outcomes(), with_gaps(outcomes())], ids=["whole", "gaps"])
def test_parameters_rebuild_each_counterfactual(edition, table):
    result, parameters = study(AutoOptions(edition=edition), table, {"u0": 13, "u1": 13, "u2": 10})
    reported = {unit.unit: unit.counterfactual for unit in result.units}
    for cohort in parameters.cohorts:
        is_post = np.arange(16) >= len(cohort.pre_periods)
        for row, unit in enumerate(cohort.units):
            path = sum(
                member.weight
                * (
                    rebuild(cohort.model.models[member.method], unit, table)
                    + member.shifts[row] * is_post
                )
                for member in cohort.model.members
            )
            assert_allclose(path, reported.pop(unit), rtol=0, atol=1e-9)
    assert not reported


def test_members_report_what_their_methods_give_and_add_up():
    table = outcomes()
    result = study("auto", table, TREATED).result
    members = result.diagnostics.cohorts[0].fit.members
    for member, options in zip(members, (KrigingOptions(), "tasc"), strict=True):
        alone = study(options, table, TREATED).result
        assert member.estimate == pytest.approx(alone.att.estimate)
        errors = [each.post_rmse for each in alone.placebos[0].units]
        assert member.backtest_rmse == pytest.approx(np.mean(errors))
    assert sum(each.weight * each.estimate for each in members) == pytest.approx(
        result.att.estimate
    )


def test_tasc_gains_weight_where_its_model_holds():
    random = np.random.default_rng(0)
    factors = simulate_state_space(random, 30, 50, 3, 0.1, 0.01)
    walks = random.normal(size=(30, 50)).cumsum(axis=1)
    assert weights(study("auto", factors, {"u0": 41}).result)["tasc"] > 0.6
    assert weights(study("auto", walks, {"u0": 41}).result)["tasc"] < 0.1


@pytest.mark.parametrize(("units", "pre"), [(2, 8), (10, 2), (220, 190)])
def test_kriging_stands_alone_on_the_smallest_panels_and_on_large_ones(units, pre):
    found = auto.fit(AutoOptions(), cohort_of(outcomes(units, pre + 4), pre), run_of())
    assert [(each.method, each.weight) for each in found.diagnostics().members] == [("kriging", 1)]
    assert not found.warnings


def test_a_few_gaps_hardly_move_the_estimate():
    table = prop99()
    gappy = np.where(np.random.default_rng(0).random(table.shape) < 0.03, np.nan, table)
    gappy[0, 18:] = table[0, 18:]
    whole, learned = study("auto", table, {"u0": 20})
    for earlier in (None, learned):
        result = study("auto", gappy, {"u0": 20}, learned=earlier).result
        assert weights(result)["kriging"] > 0.9
        assert result.att.estimate == pytest.approx(whole.att.estimate, abs=1.0)
        assert f"{np.isnan(gappy).sum()} missing cells" in message(result, "gaps_filled")


def test_many_gaps_leave_tasc_alone_in_edition_2():
    table, second = outcomes(), AutoOptions(edition=2)
    learned = study(second, table, TREATED).parameters
    table[1::2, 1::2] = np.nan
    assert "common path" in message(study("auto", table, TREATED).result, "gaps_filled")
    for earlier in (None, learned):
        result = study(second, table, TREATED, learned=earlier).result
        assert list(weights(result)) == ["tasc"]
        assert "member_left_out" in codes(result)


@pytest.mark.parametrize(("module", "name"), [(tasc, "tasc"), (kriging, "kriging")])
def test_a_member_that_breaks_is_left_out(monkeypatch, module, name):
    def broken(*_):
        raise EstimationFailed("It broke.")

    monkeypatch.setattr(module, "fit", broken)
    result = study("auto", outcomes(), TREATED).result
    assert message(result, "member_left_out") == f"auto does without {name}. It broke."
    assert name not in weights(result)


@pytest.mark.parametrize("edition", [1, 2, 3])
def test_parameters_keep_their_edition(edition):
    original, learned = study(AutoOptions(edition=edition), outcomes(), TREATED)
    again = study("auto", outcomes(), TREATED, learned=learned).result
    assert again.att.estimate == pytest.approx(original.att.estimate)


def test_progress_counts_members_and_variants():
    heard = []

    class Listener(Monitor):
        def progress(self, *step):
            heard.append(step)

    study("auto", outcomes(), TREATED, monitor=Listener())
    assert {("members", 0, 2), ("members", 1, 2), ("kriging: variants", 35, 40)} <= set(heard)


@pytest.mark.parametrize("source", SEVEN[1:3], ids=lambda source: source.name)
def test_it_beats_sdid_on_real_placebos(source):
    table = source.untreated(shared_file(f"{source.name}.csv").parent)
    ours, sdids = (
        placebo_rmse(m, table, source.pre_periods) for m in (AutoOptions(), SdidOptions())
    )
    assert ours < 0.85 * sdids
