"""Warnings about how well a study's counterfactuals fit."""

from collections.abc import Callable, Iterator, Sequence
from itertools import compress

import numpy as np

from service.methods.cohort import CohortOptions
from service.schemas.base import Floats, Mask, Notice
from service.schemas.warnings import severity_among
from service.wording import name_some
from workers.cohorts.cohort import Cohort
from workers.inference.paths import divide, row_means, row_rms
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


def fit_warnings(fitted: Sequence[NamedPaths], options: CohortOptions) -> Iterator[Notice]:
    yield from _judged(
        fitted,
        _fits_poorly,
        "poor_pre_fit",
        "The counterfactual follows {} poorly before treatment, so the effect may be an error "
        "of the fit. Compare pre_rmse with the placebos', and try other donors or methods.",
    )
    if options.averages_donors:
        yield from _judged(
            fitted,
            _lies_outside,
            "outside_donor_range",
            "In over a third of the pre-periods, the outcome of {} lies outside the range of the "
            "donors, so no average of them can follow it. Try auto, or add donors of its size.",
        )
    if units := sorted({unit for each in fitted for unit in compress(each.units, _has_gaps(each))}):
        yield Notice(
            code="missing_treated_outcomes",
            message=f"Some treated periods have no outcome for {name_some(units)}. They have a "
            "counterfactual, but no effect, and the mean and cumulative effects leave them out.",
        )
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


def _judged(
    fitted: Sequence[NamedPaths], rule: Callable[[NamedPaths], Mask], code: str, message: str
) -> Iterator[Notice]:
    """The rule judges each unit, and lastly their mean. Only the mean's fault is above a note."""
    found = [(each, rule(each)) for each in fitted]
    if units := sorted({unit for each, flags in found for unit in compress(each.units, flags)}):
        sizes = np.array([each.traits.weights.sum() for each in fitted])
        severity = severity_among(sizes @ [flags[-1] for _, flags in found], sizes.sum())
        yield Notice(code=code, message=message.format(name_some(units)), severity=severity)


def _before_start(fitted: NamedPaths, table: Floats) -> Floats:
    """(k + 1, T0) the units' rows, and then their mean."""
    table, weights = table[:, : fitted.fitted_periods], fitted.traits.weights
    return np.vstack([table, divide(weights @ np.nan_to_num(table), weights @ np.isfinite(table))])


def _fits_poorly(fitted: NamedPaths) -> Mask:
    observed = _before_start(fitted, fitted.treated.observed)
    variation = row_rms(observed - row_means(observed, np.isfinite(observed))[:, None])
    limit = FLAT_LINE_FACTOR * variation
    usual = np.sort(row_rms(fitted.placebo_errors.gap[:, : fitted.fitted_periods]))
    usual = usual[np.isfinite(usual)]
    errors = row_rms(_before_start(fitted, fitted.errors.gap))
    if fitted.one_step is not None:  # A forecast is poor only if it also predicts poorly.
        predicted = _before_start(fitted, fitted.one_step)
        errors = np.minimum(errors, row_rms(observed[:, 1 : 1 + predicted.shape[1]] - predicted))
    elif len(usual):
        limit = np.clip(PLACEBO_FACTOR * usual[len(usual) // 2], FAIR_SHARE * variation, limit)
    return errors > limit + fitted.resolution


def _lies_outside(fitted: NamedPaths) -> Mask:
    observed = _before_start(fitted, fitted.treated.observed)
    donors = fitted.panel.outcome[fitted.block.donors, : fitted.fitted_periods]
    outside = (observed < np.fmin.reduce(donors) - fitted.resolution) | (
        observed > np.fmax.reduce(donors) + fitted.resolution
    )
    return row_means(outside.astype(float), np.isfinite(observed)) > OUTSIDE_SHARE


def _has_gaps(fitted: NamedPaths) -> Mask:
    treated = fitted.treated.observed[:, fitted.is_post]
    return np.asarray(np.isnan(treated).any(axis=1))
