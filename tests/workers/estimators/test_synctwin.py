"""What SyncTwin's results mean, on panels small enough to share one compiled program."""

import threading
from types import SimpleNamespace

import jax
import numpy as np
import polars as pl
import pytest

from service.methods.synctwin import SyncTwinOptions
from service.schemas.problems import InvalidInput, NoWorker
from service.schemas.results.synctwin import Channel, SyncTwinParameters
from simulations.statin import Design, panel_of, simulate
from tests.inprocess import estimate
from tests.service.panels.test_histories import prepare
from workers.context import Monitor
from workers.estimators.synctwin import encoder

SAMPLES = simulate(Design(controls=70, treated=24, history=9, kept=0.8))
TABLE = SAMPLES["train"].table
SMALL = {"dimension": 8, "batch_size": 32, "steps": 100, "learning_rate": 0.01}
IS_TREATED = pl.col("unit").str.contains("_t0")
AFTER = pl.col("time") > 9


def run(table=TABLE, panel=None, study=None, **options):
    panel = panel_of(table) | (panel or {})
    return estimate(SyncTwinOptions(**SMALL | options), table.to_dicts(), panel, **study or {})


def paths(result, field="counterfactual"):
    return np.array([getattr(unit, field) for unit in result.units], dtype=float)


def codes(result):
    return {notice.code for notice in result.warnings}


def changed(where, column, value):
    return TABLE.with_columns(pl.when(where).then(value).otherwise(column).alias(column))


@pytest.fixture(scope="module")
def fitted():
    return run(tolerance=0.15)


def test_weights_rebuild_the_papers_counterfactual_and_the_diagnostics(fitted):
    result = run(study={"learned": fitted.parameters}, tolerance=0.15, correction="none").result
    known = TABLE.drop_nulls("outcome").partition_by("unit", as_dict=True)
    for unit in result.units:
        weights = np.array([*unit.weights.values()])
        donors = [known[name,] for name in unit.weights]
        twin = weights @ [np.interp(unit.time, rows["time"], rows["outcome"]) for rows in donors]
        reported = np.array(unit.counterfactual, dtype=float)
        np.testing.assert_allclose(reported[2:], twin[2:])
        gaps = np.array(unit.observed, dtype=float) - reported
        assert all("_c0" in name for name in unit.weights)
        assert unit.first_treated == 10
        assert unit.att.estimate == pytest.approx(gaps[9:].mean())
        assert unit.twin.outcome_distance == pytest.approx(np.nanmean(abs(gaps[:9])))
        assert unit.twin.steps_compared == np.isfinite(gaps[:9]).sum()
        assert unit.twin.trusted == (unit.twin.outcome_distance <= 0.15)
        assert unit.twin.sparsity.gini == pytest.approx(1 - weights @ weights)
        assert unit.twin.sparsity.entropy == pytest.approx(-weights @ np.log(weights))
        assert unit.twin.sparsity.matched == (weights > 0.05).sum()
    effects = paths(result, "effect")[:, 9:]
    assert result.att.estimate == pytest.approx(effects.mean())
    assert result.cumulative_effect.estimate == pytest.approx(effects.sum())
    assert [row.event_time for row in result.event_time] == list(range(-9, 5))
    assert [row.estimate for row in result.event_time[9:]] == pytest.approx(effects.mean(axis=0))
    assert 0 < result.diagnostics.trusted_share < 1
    assert codes(result) == {"untrusted_twins"}


def test_nothing_after_a_treated_units_start_shapes_its_twin(fitted):
    table = changed(IS_TREATED & AFTER, "outcome", 99.0).with_columns(
        x1=pl.when(AFTER).then(-99.0).otherwise("x1")
    )
    result, parameters = run(table)
    assert parameters == fitted.parameters
    np.testing.assert_equal(paths(result, "upper"), paths(fitted.result, "upper"))


def test_training_never_sees_the_outcomes_that_calibrate(fitted, monkeypatch):
    calls, train = [], encoder.train
    monkeypatch.setattr(encoder, "train", lambda *a: calls.append(a) or train(*a))
    run(steps=0)
    visits, training, held_out = calls[0][:3]
    assert not set(training) & set(held_out)
    assert np.isnan(visits.outcomes[70:]).all()
    assert len(held_out) == fitted.result.diagnostics.calibration_controls == 21
    assert len(fitted.parameters.trained_controls) == 70 - 21


def test_the_outcomes_unit_of_measurement_does_not_matter(fitted):
    result = run(TABLE.with_columns(pl.col("outcome") * 1024 + 4096)).result
    for field in "counterfactual", "lower":
        expected = paths(fitted.result, field)
        np.testing.assert_allclose((paths(result, field) - 4096) / 1024, expected, atol=1e-3)


def test_shifting_each_units_calendar_changes_nothing(fitted):
    shift = pl.col("unit").str.slice(-2).cast(int) * 7
    table = TABLE.with_columns(time=pl.col("time") + shift, index_time=10 + shift)
    result = run(table).result
    np.testing.assert_equal(paths(result, "upper"), paths(fitted.result, "upper"))
    assert [unit.first_treated for unit in result.units[:3]] == [10, 17, 24]


def test_a_stored_encoder_repeats_the_answer_without_training(fitted, monkeypatch):
    monkeypatch.setattr(encoder, "train", None)
    learned = SyncTwinParameters.model_validate_json(fitted.parameters.model_dump_json())
    again = run(panel={"covariates": ["x2", "x1"]}, study={"learned": learned}, tolerance=0.15)
    assert again.result.units == fitted.result.units
    assert again.result.diagnostics.restarts == []
    new = run(SAMPLES["test"].table, study={"learned": learned}).result
    assert new.diagnostics.calibration_controls == 70 and not new.warnings


def test_a_stored_encoder_checks_the_new_data(fitted):
    study = {"learned": fitted.parameters}
    with pytest.raises(InvalidInput, match="lacks: 'x2'"):
        run(panel={"covariates": ["x1"]}, study=study)
    with pytest.raises(InvalidInput, match="format 2"):
        run(study={"learned": fitted.parameters.model_copy(update={"format": 2})})
    with pytest.raises(InvalidInput, match="evenly spaced"):
        run(study={"learned": fitted.parameters.model_copy(update={"encoder": "lstm"})})
    rescaled = run(TABLE.with_columns(pl.col("x1") * 40), study=study).result
    assert codes(rescaled) == {"unlike_training_data"}


def test_new_patients_without_outcomes_get_a_counterfactual(fitted):
    result = run(changed(IS_TREATED & AFTER, "outcome", None)).result
    np.testing.assert_equal(paths(result, "lower"), paths(fitted.result, "lower"))
    assert result.att.estimate is None and result.units[0].att.estimate is None
    assert codes(result) == {"missing_treated_outcomes"}


def test_the_restart_with_the_least_validation_error_is_kept(fitted):
    result, parameters = run(restarts=3)
    restarts = result.diagnostics.restarts
    errors = [restart.validation_error for restart in restarts]
    assert len(set(errors)) == 3
    assert [restart.chosen for restart in restarts] == [error == min(errors) for error in errors]
    assert (parameters == fitted.parameters) == restarts[0].chosen


@pytest.mark.parametrize("off", ["reconstruction", "outcome"])
def test_a_loss_without_weight_does_not_fall(off):
    losses = run(**{f"{off}_weight": 0}).result.diagnostics.restarts[0].losses
    for name in "reconstruction", "outcome":
        curve = getattr(losses, f"validation_{name}")
        assert (curve[-1] < 0.5 * curve[0]) == (name != off)


def test_arms_and_controls_get_the_effects_that_were_put_in():
    arm = pl.col("unit").str.slice(-1).cast(int) % 2 + 1
    takes = (pl.col("unit").str.slice(-2).cast(int) % 5 < 2) & AFTER
    table = simulate(Design(150, 1, history=9, alike=1.0, kept=0.8))["test"].table
    table = table.filter(~IS_TREATED).with_columns(treated=arm * takes)
    table = table.with_columns(pl.col("outcome") + 3 * pl.col("treated"))
    study = {"inference": {"level": 0.99}}  # Four pooled intervals must hold at once.
    result = run(table, study=study, control_arm="0", control_effects=True, steps=300).result
    assert result.att.estimate == pytest.approx(4.5, abs=0.15)
    for effect, found in zip((3, 6), result.arms, strict=True):
        assert found.att.lower < effect < found.att.upper < effect + 0.3
        assert found.atc.lower < effect < found.atc.upper < effect + 0.4
        assert len(found.controls) == 90
        control = found.controls[0]
        assert set(control.weights) <= set(found.units)
        assert control.time == [10, 11, 12, 13, 14]
        assert control.effect == pytest.approx(
            np.subtract(control.counterfactual, control.observed)
        )
        means = [each.mean_effect for each in found.controls]
        assert np.mean([mean.lower <= effect <= mean.upper for mean in means]) > 0.85


def test_gumbel_matching_gives_denser_twins(fitted):
    study = {"learned": fitted.parameters}
    result = run(study=study, matching="gumbel", matching_steps=3000).result
    assert result.diagnostics.sparsity.entropy > fitted.result.diagnostics.sparsity.entropy
    ours, exact = (paths(each)[:, 9:].ravel() for each in (result, fitted.result))
    assert np.corrcoef(ours, exact)[0, 1] > 0.9


def test_few_placebos_lower_the_stated_level_and_none_give_no_interval():
    few = run(study={"inference": {"max_placebos": 4}}, steps=0).result
    assert codes(few) == {"too_few_placebos", "untrained_encoder"}
    assert few.units[0].att.level == few.units[0].level[-1] == 0.8
    none = run(study={"inference": {"method": "none"}}).result
    assert none.att.lower is None and set(none.units[0].lower) == {None} and not none.warnings


def test_one_treated_unit_is_the_whole_result():
    result = run(TABLE.filter(~IS_TREATED | (pl.col("unit") == "train_t0003"))).result
    assert result.att == result.units[0].att and result.event_time == []


@pytest.mark.parametrize("level", [0.0, 7.0])
def test_constant_data_give_no_effect(level):
    result = run(TABLE.with_columns(outcome=level, x2=level)).result
    assert result.att.lower <= 0 <= result.att.upper < 1e-6
    assert all(unit.att.p_value > 0.5 for unit in result.units)


def test_a_slightly_different_panel_compiles_nothing(fitted, caplog):
    with caplog.at_level("DEBUG", logger="jax"):
        run(simulate(Design(83, 11, history=8, kept=0.8))["test"].table.filter(pl.col("time") < 12))
        assert "Compiling" not in caplog.text
        jax.jit(lambda x: x + 1)(0)
        assert "Compiling" in caplog.text


def test_a_cancel_does_not_wait_for_the_compiler(monkeypatch):
    compiling, finish = threading.Event(), threading.Event()
    monkeypatch.setattr(encoder, "train", lambda *_: (compiling.set(), finish.wait()))

    class Canceled(Monitor):
        def checkpoint(self):
            if compiling.is_set():
                raise InterruptedError

    try:
        with pytest.raises(InterruptedError):
            run(study={"monitor": Canceled()})
    finally:
        finish.set()


def test_a_gpu_job_never_falls_back_in_silence(fitted):
    if jax.default_backend() == "gpu":
        pytest.skip("this machine has a GPU")
    assert fitted.result.diagnostics.device == "cpu"
    with pytest.raises(NoWorker, match="found none"):
        run(device="gpu")


def test_a_missed_or_late_visit_is_read_off_the_line_between_its_neighbours():
    rows = [
        {"u": unit, "t": time, "y": unit + 2.0 * time, "d": int(unit < 3 and time >= 6)}
        for unit in range(15)
        for time in range(8)
    ]
    late = [row | {"t": 3.4, "y": 7.8} if (row["u"], row["t"]) == (1, 3) else row for row in rows]
    uneven = [row for row in late if (row["u"], row["t"]) not in {(0, 2), (7, 1)}]
    panel = {"unit": "u", "time": "t", "outcome": "y", "treatment": "d", "missing": "interpolate"}
    scaling = SimpleNamespace(
        encoder="lstm", channels=[Channel(name="y", mean=0, sd=1)], step_length=1, history_span=6
    )
    visits = [
        encoder._visits(prepare(each, panel | {"covariates": []}, encoder="lstm"), scaling)
        for each in (rows, uneven)
    ]
    np.testing.assert_allclose(visits[1].features, visits[0].features, atol=1e-5)


@pytest.mark.parametrize("correction", ["outcome_model", "none"])
def test_predictions_hold_the_true_effects(fitted, correction):
    sample = simulate(Design(controls=70, treated=100, history=9, kept=0.8))["test"]
    truth = sample.truth.group_by("unit").agg(pl.col("effect_true").mean()).sort("unit")[:30]
    table = sample.table.filter(~(pl.col("unit").is_in(truth["unit"].to_list()) & AFTER))
    study = {"learned": fitted.parameters}
    result = run(table, study=study, predict=truth["unit"].to_list(), correction=correction).result
    effects = [unit.arms[0].effect for unit in result.predictions]
    lower, upper = np.array([(each.lower, each.upper) for each in effects]).T
    true = truth["effect_true"].to_numpy()
    assert np.mean((lower < true) & (true < upper)) > 0.8
    assert np.median(upper - lower) < (3 if correction == "none" else 1) * true.std()
    assert len(result.units) == 70


def test_a_total_among_the_controls_and_a_partly_reported_period_are_named():
    table = simulate(Design(controls=70, treated=24, history=9, baseline=2))["test"].table
    table = table.with_columns(pl.col("outcome") + 10)
    assert not codes(run(table, steps=0, encoder="gru_d").result) - {"untrained_encoder"}
    total = table.group_by("time").agg(pl.col("x1", "x2", "outcome").sum())
    total = total.with_columns(unit=pl.lit("zz"), treated=pl.lit(0, pl.Int64))
    last = pl.when(pl.col("time") == 14).then(0.4).otherwise(1)
    table = pl.concat([table, total], how="diagonal").with_columns(pl.col("outcome") * last)
    said = {
        each.code: each.message for each in run(table, steps=0, encoder="gru_d").result.warnings
    }
    assert '["zz"]' in said["aggregate_donor"] and "panel.end to 13" in said["incomplete_period"]
