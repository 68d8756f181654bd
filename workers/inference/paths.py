"""What inference works on: treated units and their placebos, on one grid of periods."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from service.panels.grid.assignment import State, States
from service.panels.grid.traits import Traits
from service.schemas.base import Floats, Ints, Mask
from workers.inference.rehearsals import History
from workers.inference.scales import corrections, heights_of, usual_variances

# A gap below this share of the outcome's size is rounding error.
ROUNDING = 1e-12


class Paths(NamedTuple):
    """Each (units, T), NaN where absent. A failed placebo's counterfactual is a row of NaN."""

    observed: Floats
    counterfactual: Floats
    variance: Floats
    """The model's own, or else the squared pre-period error."""

    @property
    def gap(self) -> Floats:
        return self.observed - self.counterfactual

    def take(self, rows: Ints | Mask) -> "Paths":
        return Paths(self.observed[rows], self.counterfactual[rows], self.variance[rows])

    def until(self, end: int) -> "Paths":
        return Paths(*(table[:, :end] for table in self))


class Errors(NamedTuple):
    """Gaps, and the squared scales that make them comparable between units."""

    gap: Floats
    squared_scale: Floats

    @property
    def scores(self) -> Floats:
        scores: Floats = np.abs(self.gap) / np.sqrt(self.squared_scale)
        return scores

    def mean_over(self, cells: Mask) -> "Errors":
        """Each row's means, as a column, over those of these cells, (T,), in which it has a gap."""
        seen = cells & np.isfinite(self.gap)
        return Errors(*(row_means(table, seen)[:, None] for table in self))

    def running(self) -> "Errors":
        """Each row's means up to each column, over the cells in which it has a gap."""
        seen = np.isfinite(self.gap)
        count = seen.cumsum(axis=1)
        return Errors(*(divide(np.where(seen, table, 0.0).cumsum(axis=1), count) for table in self))


class Roster(NamedTuple):
    """Who a cohort's rows and columns are."""

    units: list[str]
    treated: Traits
    donors: Traits
    """The n columns of the weights."""
    placebos: Ints
    """(m,) their ids."""


class Pull(NamedTuple):
    """Without donor j, target i's path would be lower by weights[i, j] errors[j, t], or by a sum of
    such terms."""

    weights: Floats
    """(k, n), or (k, 1) if they are the same for every donor."""
    errors: Floats
    """(n, T)"""
    serves: Mask | None
    """(n, T) the cells in which each is a donor. None in a term that only corrects another."""


class PlacedPull(NamedTuple):
    pull: Pull
    periods: slice
    """Where its errors lie among the cohort's periods."""
    donors: Traits


@dataclass(frozen=True)
class CohortPaths:
    """k units whose treatment starts in column `pre_periods`, and m placebos given that start.

    The units share the state of every period, and their episode ends with the last one.
    """

    pre_periods: int
    treated: Paths
    placebos: Paths
    """m may be 0. A placebo's counterfactual ends when it stops being a donor."""
    donors: int
    """How many serve to the end."""
    weights: Floats | None = None
    """(k, n), where the method has them."""
    anticipation: int = 0
    """The last pre-periods, which were not fitted."""
    states: States | None = None
    """(T,) in this episode. By default the treatment stays on."""
    roster: Roster | None = None
    per: Floats | None = None
    """(k, T) what the outcome was divided by."""
    spend: Floats | None = None
    """(k, T)"""
    history: History | None = None
    pulls: Sequence[PlacedPull] = ()
    """Only for the basis `units`."""
    samples_units: bool = False

    @cached_property
    def members(self) -> Roster:
        """Without a roster, the units are alike and all cohorts have the same donors."""
        if self.roster is not None:
            return self.roster
        donors = self.donors if self.weights is None else self.weights.shape[1]
        placebos = np.arange(len(self.placebos.observed))
        names = [str(row) for row in range(len(self.seen))]
        return Roster(names, Traits.plain(len(names)), Traits.plain(donors), placebos)

    @property
    def traits(self) -> Traits:
        return self.members.treated

    @property
    def fitted_periods(self) -> int:
        return self.pre_periods - self.anticipation

    @cached_property
    def is_post(self) -> Mask:
        """(T,) the treated periods."""
        if self.states is None:
            return np.arange(self.treated.observed.shape[1]) >= self.pre_periods
        return np.equal(self.states, np.int8(State.TREATED))

    @cached_property
    def is_cooling(self) -> Mask:
        if self.states is None:
            return np.zeros_like(self.is_post)
        return np.equal(self.states, np.int8(State.COOLDOWN))

    @property
    def is_affected(self) -> Mask:
        return self.is_post | self.is_cooling

    @cached_property
    def seen(self) -> Mask:
        """(k, T) the cells that have a gap."""
        return np.isfinite(self.treated.gap)

    @property
    def votes(self) -> Floats:
        """(k,) each unit's weight in `att`, before the weights are scaled to sum to 1."""
        votes: Floats = self.traits.weights * (self.seen & self.is_post).sum(axis=1)
        return votes

    @cached_property
    def mean_effects(self) -> Floats:
        """(k,) over each unit's observed treated periods."""
        return row_means(self.errors.gap, self.seen & self.is_post)

    @cached_property
    def resolution(self) -> float:
        """The largest gap that could be rounding error."""
        sizes = np.abs(np.concatenate([self.treated.counterfactual, self.placebos.observed]))
        sizes = sizes[sizes > 0]
        if not len(sizes):
            return float(np.sqrt(np.finfo(float).tiny))
        return ROUNDING * float(np.partition(sizes, len(sizes) // 2)[len(sizes) // 2])

    @cached_property
    def errors(self) -> Errors:
        return Errors(self.treated.gap, self._squared_scales[: len(self.treated.observed)])

    @cached_property
    def placebo_errors(self) -> Errors:
        return Errors(self.placebos.gap, self._squared_scales[len(self.treated.observed) :])

    @cached_property
    def usable_placebos(self) -> Ints:
        """The rows of those that are donors to the end, and have a gap in some treated period."""
        has_gap = np.isfinite(self.placebo_errors.gap[:, self.is_post]).any(axis=1)
        return np.flatnonzero(has_gap & self.lasting)

    @cached_property
    def lasting(self) -> Mask:
        """(m,). A mean over a placebo's first periods would understate one over all of them."""
        return np.isfinite(self.placebos.counterfactual[:, -1])

    def patterns(self) -> Iterator[tuple[Mask, Ints]]:
        """Each set of cells, (T,), in which treated units are seen, and the rows that share it."""
        seen = self.seen
        rows_of: dict[bytes, list[int]] = {}
        for row, cells in enumerate(seen):
            rows_of.setdefault(cells.tobytes(), []).append(row)
        # Sorted, so that the order of the rows does not decide which random draws each set gets.
        for _, rows in sorted(rows_of.items()):
            yield seen[rows[0]], np.array(rows)

    @cached_property
    def _squared_scales(self) -> Floats:
        """(k + m, T): the treated units', then the placebos'. No treated period of a treated unit
        enters them."""
        both, least = (self.treated, self.placebos), self.resolution**2
        variances, gap = np.vstack([paths.variance for paths in both]), self.placebos.gap
        if not np.isfinite(gap).any():
            return variances + least
        history = np.vstack([paths.observed[:, : self.fitted_periods] for paths in both])
        sizes, placebos = row_rms(np.diff(history)), slice(len(self.treated.observed), None)
        # Most methods give one variance for all periods, and one line then serves them all.
        varying = (np.abs(variances - variances[:, :1]) > 0).any()
        usual = usual_variances(variances if varying else variances[:, :1], sizes, self.resolution)
        errors = np.full(len(sizes), np.nan)
        if np.isnan(usual).any():
            # Most fits are perfect, so the placebos' errors must serve in place of the variances.
            errors[placebos] = row_rms(gap)
            instead = usual_variances(errors[:, None] ** 2, sizes, self.resolution)
            instead[np.isnan(instead)] = np.nanmean(errors**2)
            usual = np.where(np.isnan(usual), instead, usual)
        squared: Floats = variances + (usual + least)

        errors[placebos] = row_rms(gap[:, self.pre_periods :])
        scales = np.sqrt(squared[:, self.pre_periods :].mean(axis=1))
        heights = heights_of(row_means(history, np.isfinite(history)), sizes, self.resolution)
        squared *= corrections(errors / scales, scales, heights)[:, None] ** 2
        return squared


def no_placebos(periods: int) -> Paths:
    return Paths(*np.empty((3, 0, periods)))


def row_means(table: Floats, cells: Mask) -> Floats:
    """Each row's mean over its chosen cells; NaN if it has none."""
    return divide(np.where(cells, table, 0.0).sum(axis=1), cells.sum(axis=1))


def row_rms(table: Floats) -> Floats:
    """Each row's root mean square, without its missing cells."""
    return np.sqrt(row_means(table**2, np.isfinite(table)))


def divide(top: Floats, bottom: Floats | Ints) -> Floats:
    """NaN where `bottom` is not positive."""
    return top / np.where(bottom > 0, bottom, np.nan)
