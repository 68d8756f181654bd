"""The test that a plan promises and its analysis runs.

A set's score is its mean gap over its scale, which rests on its error in the blank periods before
the start. The treated set's score is ranked among those of equally large groups of donors.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from itertools import combinations
from math import comb

import numpy as np

from service.methods.plan.markets import earliest_start
from service.schemas.base import Floats, Ints, Notice
from workers.inference.paths import ROUNDING, Errors
from workers.kernels.planning.regression import Checkpoint, Fit, Settings, fit

GROUPS = 199
BLANK_WINDOWS = 8
# The usual error's share in a set's scale is PULL_DONORS / donors, up to MOST_PULL.
PULL_DONORS, MOST_PULL = 8, 0.5


def spread(first: int, last: int, most: int) -> Ints:
    """Up to `most` evenly spaced origins. The last is always among them."""
    return np.unique(np.linspace(min(first, last), last, most).round().astype(np.int64))


def placebo_groups(donors: int, size: int, seed: int) -> Ints:
    """Every group if they are few: drawing one twice would claim a level that is not there."""
    if comb(donors, size) <= GROUPS:
        return np.array(list(combinations(range(donors), size)))
    random = np.random.default_rng(seed)
    if size == 1:
        return np.sort(random.choice(donors, GROUPS, replace=False))[:, None]
    return random.random((GROUPS, donors)).argsort(axis=1)[:, :size]


def too_few_placebos(reached: float, level: float) -> list[Notice]:
    if reached >= level:
        return []
    message = (
        f"There are too few placebo groups for a level of {level:g}, so the test's level is "
        f"{reached:.3g}. Lower inference.level or, if there are few donors, add markets."
    )
    return [Notice(code="too_few_placebos", message=message)]


@dataclass(frozen=True)
class PlaceboTest:
    settings: Settings
    duration: int
    blank: int
    checkpoint: Checkpoint

    def blank_fits(self, outcomes: Floats, start: int) -> Iterator[tuple[Fit, slice]]:
        """For each window of the blank periods before `start`, the fit that predicts it."""
        for origin in self.blank_origins(start).tolist():
            self.checkpoint()
            yield fit(outcomes[:, :origin], self.settings), slice(origin, origin + self.duration)

    def blank_origins(self, start: int) -> Ints:
        return spread(start - self.blank, start - self.duration, BLANK_WINDOWS)

    def scales(self, outcomes: Floats, groups: Ints, start: int) -> tuple[Floats, Floats]:
        """Each group's error in the blank periods before `start`, and its size."""
        gaps = [each.gaps(outcomes[:, at], groups) for each, at in self.blank_fits(outcomes, start)]
        error = np.sqrt(np.mean(np.square(gaps), axis=(0, 2)))
        return error, self.sizes(outcomes, start)[groups].sum(axis=1)

    def sizes(self, outcomes: Floats, start: int) -> Floats:
        sizes: Floats = np.abs(outcomes[:, start - self.duration : start]).mean(axis=1)
        return sizes

    def usual_error(self, donors: Floats, groups: Ints, start: int) -> "UsualError":
        return UsualError(*self.scales(donors, groups, start), len(donors))

    def errors(
        self, outcomes: Floats, groups: Ints, start: int, periods: slice, scales: Floats
    ) -> Errors:
        """The groups' gaps in these periods, for a test from `start`."""
        gap = fit(outcomes[:, :start], self.settings).gaps(outcomes[:, periods], groups)
        return Errors(gap, np.broadcast_to(scales[:, None] ** 2, gap.shape))

    def rehearsals(
        self, donors: Floats, groups: Ints, start: int, length: int, most: int
    ) -> list[Errors]:
        """The groups' errors had the test begun 1, 2, ... lengths sooner, as history allows."""
        starts = range(start - length, earliest_start(self.blank, self.duration) - 1, -length)
        return [
            self.errors(
                donors,
                groups,
                at,
                slice(at, at + length),
                self.usual_error(donors, groups, at).scales,
            )
            for at in starts[:most]
        ]


class UsualError:
    """The line of log error against log size among the placebo groups.

    A set's scale is its own error, drawn a little towards this line. A calm spell does not last,
    and the search favours sets that had one. The fewer the donors, the less a rank among their
    groups makes up for that, so the stronger the pull.
    """

    def __init__(self, errors: Floats, sizes: Floats, donors: int) -> None:
        self.pull = min(PULL_DONORS / donors, MOST_PULL)
        self.least_size = float(sizes[sizes > 0].min()) if sizes.any() else 1.0
        x, y = self._logarithms(errors, sizes)
        apart = x - x.mean()
        self.slope = float(np.clip(apart @ y / (apart @ apart + ROUNDING), 0, 1))
        self.intercept = float(np.median(y - self.slope * x))
        self.scales = self.scales_of(errors, sizes)

    def scales_of(self, errors: Floats, sizes: Floats) -> Floats:
        x, y = self._logarithms(errors, sizes)
        return np.exp(y + self.pull * (self.intercept + self.slope * x - y))

    def _logarithms(self, errors: Floats, sizes: Floats) -> tuple[Floats, Floats]:
        sizes = np.maximum(sizes, self.least_size)
        return np.log(sizes), np.log(np.maximum(errors, ROUNDING * sizes))
