"""The expected courses of units that await a decision, under control and under each treatment.

The difference between two courses is an expectation, so the noise of later measurements is no
part of its error. Its variance is that of each arm's fit, by the jackknife, plus what the noise
in the unit's own history does to the difference. Uncorrected twins have no fit to jackknife, so
they add up the placebos' margins of both arms, which do hold that noise.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri, stdtr, stdtrit

from service.schemas.base import Floats
from service.schemas.results.common import Estimate
from service.schemas.results.synctwin import ArmPrediction, Prediction
from workers.estimators.synctwin.matcher import Pool
from workers.estimators.synctwin.paths import TwinPaths
from workers.inference.calibration import Margins, estimates, listed, no_margins, normal_margins
from workers.inference.paths import ROUNDING
from workers.kernels.synctwin.outcome_model import jackknife_variance


class Courses(NamedTuple):
    """The waiting units, matched to the donors of one arm."""

    pool: Pool
    paths: TwinPaths


def predictions(control: Courses, arms: dict[str, Courses]) -> Iterator[Prediction]:
    paths, records = control.paths, control.paths.histories.records
    untreated = list(_courses(control, "untreated"))
    treated = {name: list(_courses(arm, "outcome")) for name, arm in arms.items()}
    effects = {name: _effects(control, arm) for name, arm in arms.items()}
    for index, (unit, cells) in enumerate(zip(paths.units, paths.later_cells, strict=True)):
        yield Prediction(
            unit=records.units[unit],
            time=[records.periods[code] for code in records.period_codes[paths.rows[cells]]],
            arms=[
                ArmPrediction(arm=name, effect=effects[name][index], **treated[name][index])
                for name in arms
            ],
            **untreated[index],
        )


def _courses(courses: Courses, name: str) -> Iterator[dict[str, Any]]:
    """For each unit, the fields that a Prediction and an ArmPrediction share."""
    pool, paths = courses
    centre, margin = paths.counterfactual, pool.calibration.cells(paths).half_width
    table = np.array([centre, centre - margin, centre + margin])
    twins = paths.diagnostics(pool.matcher.options.tolerance)
    for index, cells in enumerate(paths.later_cells):
        series = dict(zip((name, "lower", "upper"), listed(table[:, cells]), strict=True))
        yield series | {"weights": paths.named_weights(index), "twin": twins[index]}


def _effects(control: Courses, arm: Courses) -> list[Estimate]:
    paths, inference = control.paths, control.pool.matcher.run.study.inference
    later = paths.times >= 0
    effects = paths.means(arm.paths.counterfactual - paths.counterfactual, later)
    if inference.method == "none":
        return estimates(effects, no_margins(effects.shape))
    resolution = ROUNDING * abs(paths.counterfactual[later]).max() + np.finfo(float).tiny
    if not (control.pool.corrector and arm.pool.corrector):
        deviation = np.hypot(_placebo_deviation(control), _placebo_deviation(arm)) + resolution
        return estimates(effects, normal_margins(effects, deviation, inference.level))

    correctors = control.pool.corrector, arm.pool.corrector
    from_history = np.zeros(len(effects))
    for index, (unit, cells) in enumerate(zip(paths.units, paths.later_cells, strict=True)):
        control.pool.matcher.run.monitor.checkpoint()
        shifts = [each.noise_shifts(unit, paths.times[cells]) for each in correctors]
        difference = shifts[1][-1] - shifts[0][-1]
        # Some of that comes of errors in the slopes, which the fits' own variance holds already.
        counted = sum(jackknife_variance(each[:-1]).sum() for each in shifts)
        from_history[index] = max(difference @ difference - counted, 0)
    fits = [_mean_replicates(each.paths) for each in (control, arm)]
    from_fits = np.array([jackknife_variance(each) for each in fits])
    deviation = np.sqrt(from_fits.sum(axis=0) + from_history) + resolution
    # Satterthwaite's degrees of freedom, at most those of the two jackknives together.
    each_freedom = np.array([[len(each) - 1] for each in fits])
    shares = from_fits / (deviation**2 + np.finfo(float).tiny)
    freedom = 1 / np.maximum((shares**2 / each_freedom).sum(axis=0), 1 / each_freedom.sum())
    half_width = stdtrit(freedom, (1 + inference.level) / 2) * deviation
    p_value = 2 * stdtr(freedom, -abs(effects) / deviation)
    return estimates(effects, Margins(half_width, np.full(len(effects), inference.level), p_value))


def _mean_replicates(paths: TwinPaths) -> Floats:
    """(K, k) each unit's mean course without each fold of the donors."""
    assert paths.replicates is not None
    return np.array([paths.means(each, paths.times >= 0) for each in paths.replicates])


def _placebo_deviation(courses: Courses) -> Floats:
    """(k,) the standard deviation that the placebos' margin for a mean course stands for."""
    calibration, paths = courses.pool.calibration, courses.paths
    as_if_seen = replace(
        paths, observed=np.where(paths.times < 0, paths.observed, paths.counterfactual)
    )
    margins = np.array([mean.upper for mean in calibration.unit_means(as_if_seen)], dtype=float)
    deviation: Floats = margins / ndtri((1 + calibration.level) / 2)
    return deviation
