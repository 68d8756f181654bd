"""Intervals for each treated unit: one for each period, and one for its mean effect."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from service.schemas.base import Floats, Period
from service.schemas.results.common import Estimate
from service.schemas.results.effects import RatioTest, UnitEffects
from service.schemas.study import InferenceSpec
from workers.inference.calibration import (
    TIE,
    Margins,
    calibrate,
    estimates,
    listed,
    no_margins,
)
from workers.inference.looks import simultaneous_margins
from workers.inference.paths import CohortPaths, divide, row_means, row_rms
from workers.inference.tails import smooth_margins


@dataclass(frozen=True)
class Bands:
    """A cohort's treated units and their margins."""

    cohort: CohortPaths
    cells: Margins
    """(k, T), around the counterfactual."""
    means: Margins
    """(k,), around the mean effects."""

    @cached_property
    def atts(self) -> list[Estimate]:
        return estimates(self.cohort.mean_effects, self.means)

    @cached_property
    def fit_errors(self) -> Floats:
        return fit_errors(self.cohort.errors.gap, self.cohort)

    @cached_property
    def _placebo_ratios(self) -> Floats:
        pre, post, ratio = fit_errors(self.cohort.placebo_errors.gap, self.cohort).T
        # A placebo that was fitted perfectly and then strays has an infinite ratio.
        perfect = np.where(post > self.cohort.resolution, np.inf, 0.0)
        ratios: Floats = np.where(np.isnan(ratio), perfect, ratio)[np.isfinite(pre + post)]
        return ratios

    def _ratio_test(self, ratio: float | None) -> RatioTest | None:
        if ratio is None or not len(self._placebo_ratios):
            return None
        rank = 1 + int(np.count_nonzero(self._placebo_ratios * (1 + TIE) >= ratio))
        units = 1 + len(self._placebo_ratios)
        return RatioTest(rank=rank, units=units, p_value=rank / units)

    def unit_effects(
        self, row: int, unit: str, first_treated: Period, time: Sequence[Period]
    ) -> UnitEffects:
        """One unit's part of the result."""
        path, margin = self.cohort.treated.counterfactual[row], self.cells.half_width[row]
        series = {
            "observed": self.cohort.treated.observed[row],
            "counterfactual": path,
            "lower": path - margin,
            "upper": path + margin,
            "effect": self.cohort.errors.gap[row],
            "level": self.cells.level[row],
            "p_value": self.cells.p_value[row],
        }
        pre_rmse, post_rmse, rmse_ratio = listed(self.fit_errors[row, None])[0]
        return UnitEffects(
            unit=unit,
            first_treated=first_treated,
            att=self.atts[row],
            pre_rmse=pre_rmse,
            post_rmse=post_rmse,
            rmse_ratio=rmse_ratio,
            rmse_ratio_test=self._ratio_test(rmse_ratio),
            time=list(time),
            **dict(zip(series, listed(np.array([*series.values()])), strict=True)),
        )


def calibration_of(inference: InferenceSpec) -> Callable[..., Margins]:
    """The rule that sets one unit's score among its placebos'."""
    return calibrate if inference.calibration == "rank" else smooth_margins


def unit_bands(cohort: CohortPaths, inference: InferenceSpec) -> Bands:
    """Compare each unit with its placebos."""
    return Bands(cohort, _cell_margins(cohort, inference), _mean_margins(cohort, inference))


def _cell_margins(cohort: CohortPaths, inference: InferenceSpec) -> Margins:
    observed, path, _ = cohort.treated
    scale = np.sqrt(np.where(np.isfinite(path), cohort.errors.squared_scale, np.nan))
    scores, level, resolution = cohort.placebo_errors.scores, inference.level, cohort.resolution
    rule = calibration_of(inference)
    margins = rule(observed, scale, scores, level, centre=path, resolution=resolution)
    if inference.band == "simultaneous":
        post = np.s_[:, cohort.pre_periods :]
        found = simultaneous_margins(
            observed[post],
            scale[post],
            scores[post],
            level,
            centre=path[post],
            resolution=resolution,
        )
        for whole, part in zip(margins, found, strict=True):
            whole[post] = part
    return margins


def _mean_margins(cohort: CohortPaths, inference: InferenceSpec) -> Margins:
    """Each unit's mean is compared with the placebos' means over the same periods."""
    effect = cohort.mean_effects
    scale = np.sqrt(row_means(cohort.errors.squared_scale, cohort.seen & cohort.is_post))
    margins = no_margins(effect.shape)
    for cells, rows in cohort.patterns():
        found = calibration_of(inference)(
            effect[rows, None],
            scale[rows, None],
            cohort.placebo_errors.mean_over(cells & cohort.is_post).scores[cohort.lasting],
            inference.level,
            resolution=cohort.resolution,
        )
        for whole, part in zip(margins, found, strict=True):
            whole[rows] = part[:, 0]
    return margins


def fit_errors(gap: Floats, cohort: CohortPaths) -> Floats:
    """(units, 3): the pre-period RMSE, the post-period RMSE and their ratio."""
    pre, post = row_rms(gap[:, : cohort.fitted_periods]), row_rms(gap[:, cohort.is_post])
    return np.column_stack([pre, post, divide(post, np.where(pre > cohort.resolution, pre, 0.0))])
