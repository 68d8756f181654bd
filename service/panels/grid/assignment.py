"""Who is treated when: the state of every cell of a panel."""

from dataclasses import dataclass
from enum import IntEnum
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from service.schemas.base import Ints, Mask

NEVER = -1
Places = Ints | Mask | slice


class State(IntEnum):
    UNTREATED = 0
    ANTICIPATING = 1
    TREATED = 2


@dataclass(frozen=True)
class Assignment:
    states: NDArray[np.int8]
    """(N, T) each cell's State."""

    @classmethod
    def staying_on(cls, starts: Ints, periods: int, anticipation: int = 0) -> "Assignment":
        """Treat each unit from its start, which may be NEVER or lie beyond the last period."""
        opens = np.where(starts == NEVER, periods + anticipation, starts)[:, None]
        states = np.zeros((len(starts), periods), dtype=np.int8)
        states[np.arange(periods) >= opens - anticipation] = State.ANTICIPATING
        states[np.arange(periods) >= opens] = State.TREATED
        return cls(states)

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

    def part(self, rows: Places, columns: Places) -> "Assignment":
        return Assignment(self.states[rows][:, columns])


def _first(cells: Mask) -> Ints:
    return np.where(cells.any(axis=1), cells.argmax(axis=1), NEVER)
