"""A cohort as a method sees it, and the method's answer.

A cohort holds no treated outcome from after its start, so no method can leak one. Its arrays are
shared between cohorts: never write to them.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from service.methods.predictors import Windows
from service.panels.grid.calendar import Calendar
from service.schemas.base import Floats, Ints, Notice, Period
from workers.inference.paths import Pull
from workers.inference.rehearsals import History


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
    placebo: int | None = None
    """In a placebo's cohort: the row among the donors that the target has left."""
    windows: Windows | None = None
    """If the covariates are predictors. One with no value before the start is a column of NaN."""
    calendar: Calendar | None = None
    donor_weights: Floats | None = None
    """(n,) from `panel.weights`."""
    treated_units: int = 0
    """In the whole study."""

    @property
    def pre_periods(self) -> int:
        return int(self.targets.shape[1])

    @property
    def history(self) -> Floats:
        """(n, T0) the donors' pre-period."""
        return self.donors[:, : self.pre_periods]

    @property
    def future(self) -> Floats:
        """(n, T - T0) the donors' post-period."""
        return self.donors[:, self.pre_periods :]

    def features(self) -> tuple[Floats, Floats]:
        """Pre-period outcomes, then covariates: the donors' (n, m) and the targets' (k, m)."""
        return (
            np.concatenate([self.history, self.donor_covariates], axis=1),
            np.concatenate([self.targets, self.target_covariates], axis=1),
        )

    def placebo_for(self, donor: int) -> "Cohort":
        row, names, weights = slice(donor, donor + 1), self.donor_names, self.donor_weights
        return replace(
            self,
            donors=without_row(self.donors, donor),
            targets=self.history[row],
            donor_covariates=without_row(self.donor_covariates, donor),
            target_covariates=self.donor_covariates[row],
            donor_names=names[:donor] + names[donor + 1 :],
            target_names=names[row],
            donor_weights=None if weights is None else without_row(weights, donor),
            placebo=donor,
        )

    def without_covariates(self) -> "Cohort":
        return replace(
            self,
            donor_covariates=self.donor_covariates[:, :0],
            target_covariates=self.target_covariates[:, :0],
            covariate_names=(),
            windows=None,
        )

    def backdated(self, periods: int) -> "Cohort":
        """The pre-period alone, with its last periods as the post-period."""
        return replace(
            self,
            donors=self.history.copy(),
            targets=self.targets[:, :-periods].copy(),
            periods=self.periods[: self.pre_periods],
        )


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
    history: History | None = None
    """For the basis `history`."""
    pulls: Callable[[], Iterable[Pull]] | None = None
    """For the basis `units`. By default they are the weights times the placebos' gaps."""
    samples_units: bool = False
    """Whether that basis takes real differences between the units' effects for noise."""
    one_step: Floats | None = None
    """(k, T0 - 1) from the second period on, where the path before the start is no prediction."""


def without_row(values: Floats, row: int) -> Floats:
    return np.concatenate([values[:row], values[row + 1 :]])
