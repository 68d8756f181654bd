"""Who is treated when: the state of every cell of a panel."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from service.schemas.base import Ints, Mask

NEVER = -1
Places = Ints | Mask | slice
States = NDArray[np.int8]


class State(IntEnum):
    UNTREATED = 0
    ANTICIPATING = 1
    TREATED = 2
    COOLDOWN = 3


@dataclass(frozen=True)
class Assignment:
    states: States
    """(N, T) each cell's State."""

    @classmethod
    def of(cls, treated: Mask, anticipation: int = 0, cooldown: int = 0) -> "Assignment":
        """Put the anticipation before each run of treated cells, and the cool-down after it."""
        states = np.zeros(treated.shape, dtype=np.int8)
        if anticipation:
            states[_soon_after(treated[:, ::-1], anticipation)[:, ::-1]] = State.ANTICIPATING
        if cooldown:
            states[_soon_after(treated, cooldown)] = State.COOLDOWN
        states[treated] = State.TREATED
        return cls(states)

    @classmethod
    def staying_on(cls, starts: Ints, periods: int, anticipation: int = 0) -> "Assignment":
        """Treat each unit from its start, which may be NEVER."""
        opens = np.where(starts == NEVER, periods, starts)[:, None]
        return cls.of(np.arange(periods) >= opens, anticipation)

    @cached_property
    def treated(self) -> Mask:
        return np.equal(self.states, np.int8(State.TREATED))

    @cached_property
    def masked(self) -> Mask:
        """(N, T) the cells that may carry an effect, and so are never fitted."""
        return self.states.astype(bool)

    @cached_property
    def first_treated(self) -> Ints:
        """(N,) the index of each unit's first treated period, or NEVER."""
        return _first(self.treated)

    @cached_property
    def first_masked(self) -> Ints:
        """(N,) the index of each unit's first period that may not be fitted, or NEVER."""
        return _first(self.masked)

    @cached_property
    def is_treated(self) -> Mask:
        """(N,) whether the unit has a treated period."""
        return self.first_treated >= 0

    @cached_property
    def is_donor(self) -> Mask:
        """(N,) whether the unit is untreated throughout."""
        return self.first_masked < 0

    @cached_property
    def has_returns(self) -> bool:
        """Whether some unit is untreated again after an episode."""
        return bool((self.masked[:, :-1] & ~self.masked[:, 1:]).any())

    def episodes_from(self, rows: Ints, start: int) -> States:
        """(k, T) these units' states in their first run of masked cells from `start` on."""
        masked = self.masked[rows, start:]
        has_ended = np.logical_or.accumulate(masked[:, :-1] & ~masked[:, 1:], axis=1)
        states = self.states[rows]
        states[:, :start] = states[:, start + 1 :][has_ended] = State.UNTREATED
        return states

    def part(self, rows: Places, columns: Places) -> "Assignment":
        return Assignment(self.states[rows][:, columns])


def run_lengths(cells: Mask) -> Ints:
    """(N,) how many cells open each row before the first that is false."""
    lengths: Ints = np.where(cells.all(axis=1), cells.shape[1], cells.argmin(axis=1))
    return lengths


def _first(cells: Mask) -> Ints:
    return np.where(cells.any(axis=1), cells.argmax(axis=1), NEVER)


def _soon_after(cells: Mask, periods: int) -> Mask:
    """The cells that lie at most this many periods after one of these."""
    times = np.arange(cells.shape[1])
    latest = np.maximum.accumulate(np.where(cells, times, -periods - 1), axis=1)
    return np.asarray(times - latest <= periods)
