"""Warnings about how well a study's counterfactuals fit."""

from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from service.schemas.base import Mask, Notice
from service.wording import name_some
from workers.cohorts.cohort import Cohort
from workers.inference.paths import row_means, row_rms
from workers.study.placebos import NamedPaths

# A fit is poor if its error passes the unit's own variation by this factor,
FLAT_LINE_FACTOR = 1.25
# or if it passes the placebos' median by this one while being a fair share of that variation.
PLACEBO_FACTOR = 3.0
FAIR_SHARE = 0.25
# The share of its pre-periods that a unit may spend outside the donors' range.
OUTSIDE_SHARE = 1 / 3
# Below this ratio of the donors' range to their level, rounding reaches some methods' estimates.
LEAST_VARIATION = 1e-8


def fit_warnings(fitted: Sequence[NamedPaths]) -> Iterator[Notice]:
    rules = (
        (
            _fits_poorly,
            "poor_pre_fit",
            "The counterfactual follows {} poorly before treatment, so the effect may be an error "
            "of the fit. Compare pre_rmse with the placebos', and try other donors or methods.",
        ),
        (
            _lies_outside,
            "outside_donor_range",
            "In over a third of the pre-periods, the outcome of {} lies outside the range of the "
            "donors. No average of them can follow it, and any other method extrapolates.",
        ),
        (
            _has_gaps,
            "missing_treated_outcomes",
            "Some treated periods have no outcome for {}. They have a counterfactual, but no "
            "effect, and the mean and cumulative effects leave them out.",
        ),
    )
    for applies, code, message in rules:
        units = sorted({unit for each in fitted for unit in compress(each.units, applies(each))})
        if units:
            yield Notice(code=code, message=message.format(name_some(units)))
    yield from _donor_warnings(fitted[0].cohort)
    failed = sorted({unit for each in fitted for unit in compress(each.placebo_units, fails(each))})
    if failed:
        yield Notice(
            code="failed_placebos",
            message=f"The placebo fit failed for {len(failed)} of the donors, which the intervals "
            f"and p-values leave out: {name_some(failed)}.",
        )


def _donor_warnings(cohort: Cohort) -> Iterator[Notice]:
    seen = np.isfinite(cohort.donors)
    if not seen.any():
        return
    if unseen := list(compress(cohort.periods, seen.sum(axis=0) == 0)):
        yield Notice(
            code="no_donor_observed",
            message=f"No donor has an outcome in {name_some(unseen)}. The counterfactual there "
            "comes from the fitted trend alone. Fill those periods in, or set panel.end.",
        )
    highest, lowest = np.nanmax(cohort.donors), np.nanmin(cohort.donors)
    if 0 < highest - lowest < LEAST_VARIATION * abs(highest):
        yield Notice(
            code="few_digits",
            message="The donors' outcomes differ only in their last digits, so rounding may decide "
            "the estimate. Subtract their common level from the outcome.",
        )


def fails(fitted: NamedPaths) -> Mask:
    """Which placebos gave no estimate."""
    return np.isnan(fitted.placebos.counterfactual[:, 0])


def _fits_poorly(fitted: NamedPaths) -> Mask:
    pre = slice(fitted.fitted_periods)
    observed = fitted.treated.observed[:, pre]
    variation = row_rms(observed - row_means(observed, np.isfinite(observed))[:, None])
    limit = FLAT_LINE_FACTOR * variation
    usual = np.sort(row_rms(fitted.placebo_errors.gap[:, pre]))
    usual = usual[np.isfinite(usual)]
    if len(usual):
        limit = np.clip(PLACEBO_FACTOR * usual[len(usual) // 2], FAIR_SHARE * variation, limit)
    return row_rms(fitted.errors.gap[:, pre]) > limit + fitted.resolution


def _lies_outside(fitted: NamedPaths) -> Mask:
    pre = slice(fitted.fitted_periods)
    observed = fitted.treated.observed[:, pre]
    donors = fitted.panel.outcome[fitted.block.donors, pre]
    if fitted.history or not len(donors):
        return np.zeros(len(observed), dtype=bool)
    outside = (observed < np.fmin.reduce(donors) - fitted.resolution) | (
        observed > np.fmax.reduce(donors) + fitted.resolution
    )
    return row_means(outside.astype(float), np.isfinite(observed)) > OUTSIDE_SHARE


def _has_gaps(fitted: NamedPaths) -> Mask:
    treated = fitted.treated.observed[:, fitted.is_post]
    return np.asarray(np.isnan(treated).any(axis=1))
