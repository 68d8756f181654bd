"""The contract between a synthetic control method and the code that all of them share.

A method's module defines:

    fit(options, cohort, run) -> CohortFit
    apply(options, model, cohort, run) -> CohortFit     with `from_job`; `model` is frozen

A cohort holds no treated outcome from after its start, so no method can leak one. Its arrays are
shared between cohorts: never write to them. `apply` gets the units, covariates and pre-periods
that `fit` had, in the same order; only the later periods and the values may differ.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from service.schemas.base import Floats, Ints, Notice, Period


@dataclass(frozen=True)
class Cohort:
    """k units first treated in the same period, and n donors in an order taken from the data."""

    donors: Floats
    """(n, T); NaN only for a method that takes gaps."""
    targets: Floats
    """(k, T0): the pre-period alone."""
    donor_covariates: Floats
    """(n, p): pre-period means, not standardised."""
    target_covariates: Floats
    """(k, p)"""
    donor_names: tuple[str, ...]
    target_names: tuple[str, ...]
    covariate_names: tuple[str, ...]
    periods: tuple[Period, ...]

    @property
    def pre_periods(self) -> int:
        return int(self.targets.shape[1])


class Prediction(NamedTuple):
    """For each of k targets, in the outcome's units. A failed placebo is a row of NaN."""

    counterfactual: Floats
    """(k, T)"""
    variance: Floats
    """(k, T): the model's own, or else the squared pre-period error. It scales the scores."""


@dataclass(frozen=True)
class CohortFit:
    prediction: Prediction
    placebos: Callable[[Ints], Prediction]
    """Predict each of these donors as a target from the other donors. Called at most once."""
    model: Callable[[], Any]
    """Build the method's stored model. Lazy, as checks and backtests have no use for it."""
    diagnostics: Callable[[], Any]
    """Build the method's diagnostics; lazy likewise."""
    weights: Floats | None = None
    """(k, n), where the counterfactual rests on one weight for each donor."""
    warnings: tuple[Notice, ...] = ()
    diagnostics_given: Callable[[Floats], Any] | None = None
    """Replaces `diagnostics` if they report effects. It is called last, with the (k, T) outcomes
    of the treated cells and NaN elsewhere."""
