"""Where a panel's periods lie on an even grid, and which seasons that grid has."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from service.schemas.base import Floats, Ints, Period
from service.tables.periods import TimeScale

YEAR, SECONDS_A_DAY = 365.25, 86_400
# If a grid needs more places than this for each period, the periods are not regular.
MOST_PLACES = 2


@dataclass(frozen=True, eq=False)
class Calendar:
    periods: tuple[Period, ...]
    positions: Floats
    scale: TimeScale

    @cached_property
    def places(self) -> dict[Period, int]:
        """A period that the data skips leaves its place empty."""
        return dict(zip(self.periods, self._grid[0].tolist(), strict=True))

    @property
    def seasons(self) -> list[float]:
        """The lengths of a day, a week and a year, in places."""
        return [season for season in self._grid[1] if season >= 2]

    @cached_property
    def _grid(self) -> tuple[Ints, list[float]]:
        times = self.positions
        if self.scale.kind != "number" and (usual := _usual_step(times)) <= 1:
            places, seasons = _within_weeks(times)
            seasons += [seasons[-1] * YEAR / 7] if usual == 1 else []
        else:
            steps = self.scale.steps(times)
            apart = np.maximum(np.rint(np.diff(steps) / _usual_step(steps)), 1)
            places = np.append(0, apart.cumsum()).astype(np.int64)
            a_year = places[-1] / np.ptp(times) * (1 if self.scale.kind == "number" else YEAR)
            if self.scale.kind == "number":  # Only years with fractions, such as 2012.25, have one.
                seasons = [n for n in (2.0, 4.0, 12.0) if times[0] > 1000 and round(a_year) == n]
            else:
                seasons = [float(a_year if a_year > 13 else round(a_year))]
        if places[-1] - places[0] >= MOST_PLACES * len(times):
            return np.arange(len(times)), []
        return places, seasons


def _usual_step(times: Floats) -> float:
    return float(np.sort(np.diff(times))[(len(times) - 2) // 2])


def _within_weeks(days: Floats) -> tuple[Ints, list[float]]:
    """A time of the week that never occurs, such as a night or a Sunday, has no place."""
    weeks, moments = np.divmod(np.rint(days * SECONDS_A_DAY).astype(np.int64), 7 * SECONDS_A_DAY)
    used, ranks = np.unique(moments, return_inverse=True)
    return weeks * len(used) + ranks, [len(np.unique(used % SECONDS_A_DAY)), len(used)]
