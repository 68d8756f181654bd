"""The input and output of a weighting method, alike for treated units and for placebos."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from service.schemas.base import Floats, Ints
from workers.estimators.cohort import Cohort
from workers.kernels.tilt import Roots

# Differences below this share of the outcome's size are rounding.
ROUNDING = 1e-12


class Pool(NamedTuple):
    """k targets, and the n donors that may stand in for them."""

    donors: Floats
    """(n, T)"""
    targets: Floats
    """(k, T0)"""
    donor_covariates: Floats
    target_covariates: Floats
    placebo: int | None = None
    """The index, among the cohort's donors, of the one that has left them to be the target."""

    @classmethod
    def of(cls, cohort: Cohort) -> "Pool":
        return cls(cohort.donors, cohort.targets, cohort.donor_covariates, cohort.target_covariates)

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

    def placebo_for(self, donor: int) -> "Pool":
        row = slice(donor, donor + 1)
        return Pool(
            without_row(self.donors, donor),
            self.history[row],
            without_row(self.donor_covariates, donor),
            self.donor_covariates[row],
            donor,
        )

    def backdated(self, periods: int) -> "Pool":
        """The pre-period alone, with its last periods as the post-period."""
        return self._replace(donors=self.history, targets=self.targets[:, :-periods])


class Tilting(NamedTuple):
    """TSC's update of one target over q post-periods."""

    support: Ints
    """(s,) the donors that have a starting weight."""
    weights: Floats
    """(q, s)"""
    roots: Roots
    shrink: float
    validation_rmse: dict[str, float] | None


class Weighing(NamedTuple):
    """A method's answer for a pool: see `counterfactual`."""

    weights: Floats
    """(k, n); all zero if the adjustments are the whole answer."""
    converged: bool = True
    time_weights: Floats | None = None
    """(T0,) with sum 1. If given, the gap that they average is added as an intercept."""
    adjustments: Floats | None = None
    """(k, T) added to the weighted donors."""
    tiltings: list[Tilting] | None = None
    leverage: Floats | None = None
    """(T0,) if given, each pre-period's error is divided by 1 - leverage to undo its own pull."""
    rank: int | None = None
    ridge: float | None = None
    ambiguous: tuple[int, ...] = ()
    """Targets that other weights would fit just as exactly."""

    def intercepts(self, pool: Pool) -> Floats:
        if self.time_weights is None:
            return np.zeros(len(pool.targets))
        return (pool.targets - self.weights @ pool.history) @ self.time_weights

    def counterfactual(self, pool: Pool) -> Floats:
        """(k, T) the weighted donors, plus intercepts and adjustments."""
        paths = self.weights @ pool.donors
        if self.time_weights is not None:
            paths += self.intercepts(pool)[:, None]
        if self.adjustments is not None:
            paths += self.adjustments
        for path, tilting in zip(paths, self.tiltings or (), strict=False):
            donors = pool.donors[tilting.support]
            future = donors[:, pool.pre_periods :]
            path[pool.pre_periods :] = np.einsum("qs,sq->q", tilting.weights, future)
            # A mean of ones can round to just above 1, and TSC promises the donors' range.
            path.clip(donors.min(axis=0), donors.max(axis=0), out=path)
        return paths

    def squared_errors(self, pool: Pool, counterfactual: Floats) -> Floats:
        """(k,) the mean squared pre-period error."""
        gaps = pool.targets - counterfactual[:, : pool.pre_periods]
        if self.leverage is not None:
            gaps /= np.maximum(1 - self.leverage, ROUNDING)
        errors: Floats = np.einsum("kt,kt->k", gaps, gaps) / pool.pre_periods
        return errors


Weigh = Callable[[Pool], Weighing]


def without_row(values: Floats, row: int) -> Floats:
    return np.concatenate([values[:row], values[row + 1 :]])
