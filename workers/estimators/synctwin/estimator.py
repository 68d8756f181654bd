"""SyncTwin: summarise each history, match twins on the summaries, and compare outcomes."""

import os
import threading
from collections.abc import Iterator
from concurrent.futures import CancelledError, ThreadPoolExecutor, wait
from dataclasses import replace

import jax
import numpy as np

from service.methods.synctwin import SyncTwinOptions, usable_arms
from service.panels.histories.building import Histories
from service.panels.histories.clocks import name_units
from service.schemas.base import Floats, Notice
from service.schemas.problems import NoWorker
from service.schemas.results.common import Estimate
from service.schemas.results.effects import EffectsResult, UnitEffects
from service.schemas.results.synctwin import ArmEffects, ControlEffects, SyncTwinDiagnostics
from service.wording import name_some
from workers.context import JobOutput, Monitor, Run
from workers.estimators.synctwin.attrition import survivor_bias
from workers.estimators.synctwin.encoder import apply_encoder, digests, learn_encoder
from workers.estimators.synctwin.grid_warnings import grid_warnings
from workers.estimators.synctwin.intervals import Calibration
from workers.estimators.synctwin.matcher import Matcher, Pool
from workers.estimators.synctwin.paths import TwinPaths, sparsity
from workers.estimators.synctwin.predictions import Courses, predictions
from workers.inference.calibration import listed
from workers.inference.paths import divide
from workers.inference.ratios import cumulative_effect, relative_effect
from workers.kernels.synctwin.training import Device

POLL_SECONDS = 0.1


def estimate(options: SyncTwinOptions, histories: Histories, run: Run) -> JobOutput:
    """Work in a second thread, so that a cancel need not wait for the compiler."""
    relay = _Relay(run.monitor)
    executor = ThreadPoolExecutor(1, "synctwin")
    try:
        work = executor.submit(_estimate, options, histories, replace(run, monitor=relay))
        while not wait([work], POLL_SECONDS).done:
            run.monitor.checkpoint()
        return work.result()
    finally:
        relay.abandoned.set()
        executor.shutdown(wait=False)


class _Relay(Monitor):
    """Passes progress on, and ends the work once nobody is waiting for it."""

    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor
        self.abandoned = threading.Event()

    def checkpoint(self) -> None:
        if self.abandoned.is_set():
            raise CancelledError

    def progress(self, stage: str, done: int, total: int) -> None:
        self.checkpoint()
        self._monitor.progress(stage, done, total)


def choose_device(asked: str) -> Device:
    # Products this small run slower on several threads. XLA reads this when it first starts.
    os.environ.setdefault("PJRT_NPROC", "1")
    if asked != "cpu":
        try:
            return jax.devices("gpu")[0]
        except RuntimeError as absent:
            if asked == "gpu":
                raise NoWorker(
                    "The job asks for a GPU, and its worker found none. Install elsewise[cuda] "
                    "and an NVIDIA driver there, or set estimator.device to cpu."
                ) from absent
    return jax.devices("cpu")[0]


def _estimate(options: SyncTwinOptions, histories: Histories, run: Run) -> JobOutput:
    device = choose_device(options.device)
    if run.learned:
        encoding = apply_encoder(run.learned, histories, run.monitor, device)
    else:
        encoding = learn_encoder(options, histories, run, device)
    matcher = Matcher(options, histories, run, encoding.summaries, device)
    donors = histories.donors()
    seen = np.isin(digests(histories, donors), encoding.parameters.trained_controls)
    pool = matcher.pool(donors, unseen=donors[~seen])
    paths, calibration = pool.match("matching", histories.treated), pool.calibration
    untreated = pool.match("predicting", histories.waiting)
    warnings = [
        *histories.warnings,
        *encoding.warnings,
        *survivor_bias(histories, corrected=pool.correction is not None),
        *_shortfalls(pool, [paths, untreated], "controls that training did not see"),
    ]

    arms, courses = [], {}
    for arm, name in enumerate(histories.starts.arm_names):
        members = histories.starts.arms[paths.units] == arm
        names = [histories.records.units[unit] for unit in paths.units[members]]
        effects = ArmEffects(arm=name, units=names, att=calibration.overall(paths, members))
        if options.needs_arms and arm in usable_arms(histories):
            takers = matcher.pool(histories.donors(arm), unseen=histories.donors(arm))
            courses[name] = Courses(takers, takers.match("predicting", histories.waiting))
            matched = [courses[name].paths]
            if options.control_effects:
                mirrored = takers.match("matching controls", histories.controls)
                effects.atc = _negated(takers.calibration.overall(mirrored))
                effects.controls = list(_control_effects(mirrored, takers.calibration, matcher))
                matched.append(mirrored)
            warnings += _shortfalls(takers, matched, f"units of the arm {name}")
        arms.append(effects)

    units = list(_unit_effects(paths, calibration, matcher))
    predicted = list(predictions(Courses(pool, untreated), courses)) if untreated.twins else []
    weights = [unit.weights for unit in units] + [unit.weights for unit in predicted]
    warnings += grid_warnings(histories, run.study.panel, weights)
    twins = [unit.twin for unit in units if unit.twin] + [unit.twin for unit in predicted]
    twins += [arm.twin for unit in predicted for arm in unit.arms]
    trusted = sum(bool(twin.trusted) for twin in twins)
    if options.tolerance is not None and trusted < len(twins):
        message = (
            f"{len(twins) - trusted:,} of {len(twins):,} twins miss the tolerance before the start "
            "(twin.trusted). They still count in the pooled effects."
        )
        warnings.append(Notice(code="untrusted_twins", message=message))
    if unmeasured := [unit.unit for unit in units if unit.att.estimate is None]:
        message = (
            "These treated units have no outcome in the follow-up, so they get a counterfactual "
            f"and no effect: {name_some(unmeasured)}."
        )
        warnings.append(Notice(code="missing_treated_outcomes", message=message))
    att = calibration.overall(paths)
    counterfactuals = paths.counterfactual[paths.after]
    result = EffectsResult(
        method=options.method,
        seed=run.study.seed,
        inference=run.study.inference.method or "placebo",
        att=att,
        relative_effect=relative_effect(
            att,
            counterfactuals.mean() if paths.after.any() else 0,
            logged=run.study.panel.transform is not None,
        ),
        cumulative_effect=cumulative_effect(att, len(counterfactuals)),
        units=units,
        event_time=calibration.by_event_time(paths),
        arms=arms,
        predictions=predicted if options.predict else None,
        warnings=warnings,
        diagnostics=SyncTwinDiagnostics(
            device=device.platform,
            device_name=device.device_kind,
            encoder=encoding.parameters.encoder,
            matching=options.matching,
            follow_up=histories.follow_up,
            step_length=histories.step,
            donors=len(donors),
            calibration_controls=calibration.size,
            trusted_share=None if options.tolerance is None else trusted / len(twins),
            sparsity=sparsity(paths.twins or untreated.twins),
            restarts=encoding.restarts,
            correction=pool.correction,
        ),
    )
    return JobOutput(result, encoding.parameters)


def _unit_effects(
    paths: TwinPaths, calibration: Calibration, matcher: Matcher
) -> Iterator[UnitEffects]:
    margins = calibration.cells(paths)
    table = np.vstack([_series(paths, margins.half_width), paths.gaps, *margins[1:]])
    pre, post = (np.sqrt(paths.means(paths.gaps**2, part)) for part in (paths.before, paths.after))
    errors = listed(np.column_stack([pre, post, divide(post, pre)]))
    atts, twins = calibration.unit_means(paths), paths.diagnostics(matcher.options.tolerance)
    records = paths.histories.records
    starts = records.scale.labels(paths.histories.starts.positions[paths.units])
    for index, (unit, cells) in enumerate(zip(paths.units.tolist(), paths.cells, strict=True)):
        matcher.run.monitor.checkpoint()
        observed, counterfactual, lower, upper, effect, level, p_value = listed(table[:, cells])
        yield UnitEffects(
            unit=records.units[unit],
            first_treated=starts[index],
            att=atts[index],
            pre_rmse=errors[index][0],
            post_rmse=errors[index][1],
            rmse_ratio=errors[index][2],
            time=[records.periods[code] for code in records.period_codes[paths.rows[cells]]],
            observed=observed,
            counterfactual=counterfactual,
            lower=lower,
            upper=upper,
            effect=effect,
            level=level,
            p_value=p_value,
            weights=paths.named_weights(index),
            twin=twins[index],
        )


def _control_effects(
    paths: TwinPaths, calibration: Calibration, matcher: Matcher
) -> Iterator[ControlEffects]:
    table = np.vstack([_series(paths, calibration.cells(paths).half_width), -paths.gaps])
    means, twins = calibration.unit_means(paths), paths.diagnostics(matcher.options.tolerance)
    records = paths.histories.records
    for index, (unit, later) in enumerate(zip(paths.units, paths.later_cells, strict=True)):
        matcher.run.monitor.checkpoint()
        observed, counterfactual, lower, upper, effect = listed(table[:, later])
        yield ControlEffects(
            unit=records.units[unit],
            mean_effect=_negated(means[index]),
            time=[records.periods[code] for code in records.period_codes[paths.rows[later]]],
            observed=observed,
            counterfactual=counterfactual,
            lower=lower,
            upper=upper,
            effect=effect,
            weights=paths.named_weights(index),
            twin=twins[index],
        )


def _series(paths: TwinPaths, half_width: Floats) -> Floats:
    """(4, C): observed, counterfactual, lower, upper."""
    centre = paths.counterfactual
    return np.array([paths.observed, centre, centre - half_width, centre + half_width])


def _negated(gap: Estimate) -> Estimate:
    flipped = {"estimate": gap.estimate, "lower": gap.upper, "upper": gap.lower}
    return gap.model_copy(update={name: end and -end for name, end in flipped.items()})


def _shortfalls(pool: Pool, matched: list[TwinPaths], placebos: str) -> Iterator[Notice]:
    calibration, run = pool.calibration, pool.matcher.run
    targets = np.concatenate([paths.units for paths in matched])
    if pool.corrector and targets.size and (far := pool.corrector.extrapolated(targets)).size:
        message = (
            "These units' histories are so unlike their donors' that the outcome model has to "
            f"extrapolate: {name_units(pool.matcher.histories.records, far)}. Look for "
            "errors in their values. They still count in the pooled effects."
        )
        yield Notice(code="extrapolation", message=message)
    if unsolved := sum(not twin.converged for paths in matched for twin in paths.twins):
        message = f"Matching stopped short of the best weights for {unsolved:,} units."
        yield Notice(code="not_converged", message=message)
    if run.study.inference.method == "none":
        return
    if not calibration.size:
        message = f"Intervals are missing: they rest on {placebos}, and there are none. Add some."
        yield Notice(code="no_interval", message=message)
    elif calibration.level < calibration.asked_level:
        yield Notice(
            code="too_few_placebos",
            message=f"Intervals rest on {calibration.size} {placebos}, so each unit's reaches only "
            f"the level {calibration.level:.3g}. Add units, raise estimator.validation_share or "
            "inference.max_placebos, or lower inference.level.",
        )
