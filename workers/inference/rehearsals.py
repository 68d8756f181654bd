"""What a method hands to the basis `history`."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

from service.schemas.base import Floats, Ints

REHEARSALS = 8
Periods = tuple[int, ...]


class Past(NamedTuple):
    """One unit's forecast, repeated from earlier starts."""

    rehearse: Callable[[Sequence[Periods]], tuple[Floats, Floats]]
    """For sums over P sets of forecast periods: each rehearsal's miss, (REHEARSALS, P), and the
    deviation that the forecast expects, (REHEARSALS + 1, P), lastly at the real start. A rehearsal
    that was not held has zeros."""
    rehearsals: float
    """How many independent ones they are worth. NaN if the history allows no interval."""


class History(NamedTuple):
    start: int
    """The first period that is forecast."""
    pasts: Sequence[Past]
    breaks: dict[str, int]
    """The controls that left their own forecast, each with the period in which it did."""

    def take(self, rows: Ints) -> "History":
        return self._replace(pasts=[self.pasts[row] for row in rows])
