"""Contrasts, which are weighted sums of gaps, and what a basis must tell of them."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from service.schemas.base import Floats, Mask
from service.schemas.study import BasisName
from workers.inference.calibration import Margins
from workers.inference.paths import CohortPaths, divide
from workers.inference.units import Bands

Sums = Callable[[CohortPaths, Floats], Floats]
"""Adds up a table on a cohort's periods, (rows, T), over each of P sets of periods: (rows, P)."""


@dataclass(frozen=True)
class Contrasts:
    """G by P sums of the observed gaps: G weightings of the units, over P sets of periods."""

    cohorts: Sequence[CohortPaths]
    weights: Sequence[Floats]
    """For each cohort, (k, G). A difference of two groups has weights of both signs."""
    sums: Sums
    divisor: Floats | float = 1.0
    """(G, P)"""
    jointly: Mask | None = None
    """(G, P) the contrasts whose intervals must hold all at once."""

    def total(self, table: Callable[[CohortPaths], Floats | Mask]) -> Floats:
        """(G, P) the weighted sums of another table, (k, T), over the cells that have a gap."""
        parts = [
            weights.T @ self.sums(cohort, np.where(cohort.seen, table(cohort), 0.0))
            for cohort, weights in zip(self.cohorts, self.weights, strict=True)
        ]
        return np.asarray(sum(parts))

    def as_means(self) -> "Contrasts":
        return replace(self, divisor=self.total(lambda cohort: cohort.seen))

    @cached_property
    def value(self) -> Floats:
        """(G, P), NaN for a mean of no cells."""
        return self.divided(self.total(lambda cohort: cohort.errors.gap))

    @cached_property
    def cells(self) -> list[Floats]:
        """For each cohort, (k, P): how many of a unit's gaps lie in each set of periods."""
        return [self.sums(cohort, cohort.seen.astype(float)) for cohort in self.cohorts]

    @cached_property
    def units(self) -> Floats:
        """(G, P) how many units enter each contrast. A unit counts once for each episode."""
        counts = [
            (weights != 0).T @ np.sign(cells)
            for weights, cells in zip(self.weights, self.cells, strict=True)
        ]
        return np.asarray(sum(counts))

    def divided(self, sums: Floats) -> Floats:
        return divide(sums, np.asarray(self.divisor))


class Basis(Protocol):
    """A source of uncertainty."""

    def bands(self, cohort: CohortPaths) -> Bands:
        """Each unit's own margins: in every period, and for its mean effect."""

    def margins(self, contrasts: Contrasts, value: Floats) -> Margins:
        """(G, P) around `value`, whose error is that of the contrasts."""

    def name_for(self, contrasts: Contrasts) -> BasisName | None:
        """What the margins of the last of these contrasts rest on."""


def over(cells: Callable[[CohortPaths], Mask]) -> Sums:
    """One set of periods."""
    return lambda cohort, table: table[:, cells(cohort)].sum(axis=1, keepdims=True)


def running(cohort: CohortPaths, table: Floats) -> Floats:
    """The treated periods up to each of them, for a study of one cohort."""
    return table[:, cohort.is_post].cumsum(axis=1)


def votes(cohorts: Sequence[CohortPaths]) -> list[Floats]:
    """The one weighting in which each unit has its `panel.weights`."""
    return [cohort.traits.weights[:, None] for cohort in cohorts]


def mean_effect(cohorts: Sequence[CohortPaths]) -> Contrasts:
    return Contrasts(cohorts, votes(cohorts), over(lambda cohort: cohort.is_post)).as_means()


def by_event_time(cohorts: Sequence[CohortPaths], jointly: bool) -> tuple[range, Contrasts]:
    """The mean gap at each distance from the start, and lastly over all treated periods."""
    times = range(
        -max(cohort.pre_periods for cohort in cohorts),
        max(len(cohort.is_post) - cohort.pre_periods for cohort in cohorts),
    )

    def sums(cohort: CohortPaths, table: Floats) -> Floats:
        first, found = -times.start - cohort.pre_periods, np.zeros((len(table), len(times) + 1))
        shown = cohort.is_post | (np.arange(table.shape[1]) < cohort.pre_periods)
        found[:, first : first + table.shape[1]] = np.where(shown, table, 0.0)
        found[:, -1] = table[:, cohort.is_post].sum(axis=1)
        return found

    after = np.append(np.array(times) >= 0, False)[None] if jointly else None
    return times, Contrasts(cohorts, votes(cohorts), sums, jointly=after).as_means()


def by_lead(cohorts: Sequence[CohortPaths]) -> tuple[range, Contrasts]:
    """For a backdated study: the mean gap at each distance before the real start."""
    times = range(-max(int(cohort.is_post.sum()) for cohort in cohorts), 0)

    def sums(cohort: CohortPaths, table: Floats) -> Floats:
        held_out = table[:, cohort.is_post]
        return np.pad(held_out, [(0, 0), (len(times) - held_out.shape[1], 0)])

    return times, Contrasts(cohorts, votes(cohorts), sums).as_means()
