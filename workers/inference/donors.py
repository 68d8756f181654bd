"""The basis `donors`: a contrast is ranked among the same contrast of placebos."""

from dataclasses import dataclass

import numpy as np

from service.schemas.base import Floats
from service.schemas.study import BasisName
from workers.context import Run
from workers.inference.calibration import Margins, agreeing_margins, calibrate, no_margins
from workers.inference.contrasts import Contrasts
from workers.inference.groups import group_errors, groups_that_count, stand_ins
from workers.inference.looks import simultaneous_margins
from workers.inference.paths import CohortPaths, Errors
from workers.inference.units import Bands, calibration_of, unit_bands


@dataclass(frozen=True)
class Donors:
    """A score is |sum of gaps| / sqrt(sum of squared scales)."""

    run: Run

    def name_for(self, contrasts: Contrasts) -> BasisName:
        return "donors"

    def bands(self, cohort: CohortPaths) -> Bands:
        return unit_bands(cohort, self.run.study.inference)

    def margins(self, contrasts: Contrasts, value: Floats) -> Margins:
        """A unit on its own is compared with each placebo, and several with random groups."""
        margins = np.array(no_margins((1, value.size)))
        effect, scale = value.reshape(1, -1), np.sqrt(squared_scales(contrasts)).reshape(1, -1)
        units, cohorts = contrasts.units.ravel().astype(np.int64), contrasts.cohorts
        jointly = np.zeros(value.size, dtype=bool)
        if contrasts.jointly is not None and contrasts.jointly.sum() > 1:
            jointly = contrasts.jointly.ravel()
        inference, resolution = self.run.study.inference, max(c.resolution for c in cohorts)
        level = inference.level
        if (jointly | (units > 1)).any() and all(len(c.usable_placebos) for c in cohorts):
            scores = group_errors(contrasts, self.run).scores
            sizes, size_of = np.unique(units, return_inverse=True)
            counts = np.array([groups_that_count(cohorts, n) for n in sizes.tolist()])[size_of]
            counted = np.where(np.arange(len(scores))[:, None] < counts, scores, np.nan)
            margins[:] = calibrate(effect, scale, counted, level, resolution=resolution)
            if jointly.any():
                scores = scores[: counts[jointly].max(), jointly]
                rule = (
                    _all_pairs if min(map(np.min, contrasts.weights)) < 0 else simultaneous_margins
                )
                margins[:, :, jointly] = rule(
                    effect[:, jointly], scale[:, jointly], scores, level, resolution=resolution
                )
        if (alone := (units == 1) & ~jointly).any():
            scores = _own_placebos(contrasts).scores[:, alone]
            margins[:, :, alone] = calibration_of(inference)(
                effect[:, alone], scale[:, alone], scores, level, resolution=resolution
            )
        return Margins(*margins.reshape(3, *value.shape))


def _all_pairs(
    value: Floats, scale: Floats, scores: Floats, level: float, *, resolution: float
) -> Margins:
    """For differences: the wider of the largest score's margins and Bonferroni's.

    The first alone is too narrow, as some arm often errs by more than any placebo did. The second
    alone runs out of random groups when the pairs are many.
    """
    largest = simultaneous_margins(value, scale, scores, level, resolution=resolution)
    each = calibrate(value, scale, scores, 1 - (1 - level) / value.size, resolution=resolution)
    half_width = np.maximum(largest.half_width, each.half_width)
    p_value = np.maximum(largest.p_value, np.minimum(value.size * each.p_value, 1.0))
    return agreeing_margins(value, half_width, largest.level, p_value)


def squared_scales(contrasts: Contrasts) -> Floats:
    """(G, P). A unit's errors count as perfectly correlated in time, and units as independent."""
    parts = []
    for cohort, weights, cells in zip(
        contrasts.cohorts, contrasts.weights, contrasts.cells, strict=True
    ):
        own = contrasts.sums(cohort, np.where(cohort.seen, cohort.errors.squared_scale, 0.0))
        parts.append((weights**2).T @ (cells * own))
    total = contrasts.divided(contrasts.divided(np.sum(parts, axis=0)))
    return np.where(total > 0, total, np.nan)


def placebo_errors(contrasts: Contrasts, run: Run) -> Errors:
    """(m, G x P) the errors of the placebos, or of their groups if several units are treated."""
    cohorts = contrasts.cohorts
    units = sum(len(cohort.seen) for cohort in cohorts)
    if units == 1 or not all(len(cohort.usable_placebos) for cohort in cohorts):
        return _own_placebos(contrasts)
    count = groups_that_count(cohorts, units)
    return Errors(*(table[:count] for table in group_errors(contrasts, run)))


def _own_placebos(contrasts: Contrasts) -> Errors:
    """(m, G x P): for the contrasts that only one unit enters, each placebo's in its place."""
    most = max(len(cohort.placebos.observed) for cohort in contrasts.cohorts)
    found = np.full((2, most, *contrasts.units.shape), np.nan)
    for cohort, weights, counts in zip(
        contrasts.cohorts, contrasts.weights, contrasts.cells, strict=True
    ):
        for cells, rows in cohort.patterns():
            enters = np.outer(weights[rows].any(axis=0), counts[rows[0]] > 0)
            weightings, sets = np.nonzero(enters & (contrasts.units == 1))
            if len(sets):
                terms = np.array(stand_ins(contrasts, cohort, cells))
                found[:, : terms.shape[1], weightings, sets] = terms[:, :, sets]
    return Errors(*found.reshape(2, most, contrasts.units.size))
