"""The out-of-sample error of many sets of markets."""

from typing import NamedTuple

import numpy as np

from workers.kernels.arrays import Floats, Ints, Mask
from workers.kernels.compiling import dot, kernel
from workers.kernels.planning.regression import Checkpoint, Settings, fit

# Roughly the multiplications in one call of the kernel, between which a job can be stopped.
WORK_A_CALL = 2e8


class Neighbours(NamedTuple):
    """Market i's neighbours are `markets[starts[i] : starts[i + 1]]`."""

    starts: Ints
    markets: Ints

    @classmethod
    def of(cls, adjacent: Mask) -> "Neighbours":
        rows, columns = np.nonzero(adjacent)
        return cls(np.searchsorted(rows, np.arange(len(adjacent) + 1)), columns.copy())


class Backtest:
    """Windows of `duration` periods, each predicted by a fit to the periods before its origin.

    It writes out every precision matrix, which pays for the millions of sets that a search tries.
    """

    def __init__(
        self,
        outcomes: Floats,
        settings: Settings,
        origins: Ints,
        duration: int,
        checkpoint: Checkpoint,
    ) -> None:
        markets = len(outcomes)
        self.checkpoint = checkpoint
        self.precision = np.empty((len(origins), markets, markets))
        self.whitened = np.empty((len(origins), markets, duration))
        for place, origin in enumerate(origins):
            checkpoint()
            fitted = fit(outcomes[:, :origin], settings)
            fitted.precision.write(self.precision[place])
            self.whitened[place] = fitted.whitened(outcomes[:, origin : origin + duration])

    def errors(self, sets: Ints, neighbours: Neighbours | None = None) -> Floats:
        """The root mean squared gap of each row's sum, whose neighbours are not its donors.

        It is quickest when each row shares all but its last markets with the row before.
        """
        origins, markets, duration = self.whitened.shape
        starts, near = neighbours or (np.zeros(markets + 1, np.int64), np.zeros(0, np.int64))
        added = 1 + int(np.diff(starts).max())
        width = min(sets.shape[1] * added, markets)
        step = max(int(WORK_A_CALL / (origins * added * width * (width + duration))), 1)
        squares = np.empty(len(sets))
        for first in range(0, len(sets), step):
            self.checkpoint()
            rows = np.ascontiguousarray(sets[first : first + step], dtype=np.int64)
            squares[first : first + step] = _squared_gaps(
                self.precision, self.whitened, rows, starts, near, width
            )
        return np.sqrt(squares / (origins * duration))


@kernel("reassoc")
def _squared_gaps(
    precision: Floats, whitened: Floats, sets: Ints, starts: Ints, near: Ints, width: int
) -> Floats:
    """Each set's sum of squared gaps.

    The members A are the set and its neighbours, and e marks the treated among them. With
    P[A, A] = L L', the gap is (inv(L) e)' (inv(L) (P y)[A]). Row i of each factor depends only on
    the first i members, so the rows that a set shares with the one before are kept.
    """
    origins, markets, duration = whitened.shape
    lower, pivots = np.empty((origins, width, width)), np.empty((origins, width))
    marks, series = np.empty((origins, width)), np.empty((origins, width, duration))
    gaps = np.zeros((origins, width + 1, duration))
    members, treated = np.full(width, -1), np.zeros(width)
    treated_in, listed_in = np.full(markets, -1), np.full(markets, -1)
    squares, known = np.zeros(len(sets)), 0
    for number in range(len(sets)):
        for market in sets[number]:
            treated_in[market] = number
        size = 0
        for market in sets[number]:
            for at in range(starts[market] - 1, starts[market + 1]):
                member = market if at < starts[market] else near[at]
                if listed_in[member] == number:
                    continue
                listed_in[member] = number
                mark = 1.0 if treated_in[member] == number else 0.0
                if members[size] != member or treated[size] != mark:
                    members[size], treated[size], known = member, mark, min(known, size)
                size += 1

        for i in range(known, size):
            member = members[i]
            for o in range(origins):
                variance, mark = precision[o, member, member], treated[i]
                for t in range(duration):
                    series[o, i, t] = whitened[o, member, t]
                for j in range(i):
                    entry = precision[o, members[j], member]
                    for c in range(j):
                        entry -= lower[o, i, c] * lower[o, j, c]
                    entry *= pivots[o, j]
                    lower[o, i, j] = entry
                    variance -= entry * entry
                    mark -= entry * marks[o, j]
                    for t in range(duration):
                        series[o, i, t] -= entry * series[o, j, t]
                pivot = pivots[o, i] = 1 / np.sqrt(variance)
                mark = marks[o, i] = mark * pivot
                for t in range(duration):
                    series[o, i, t] *= pivot
                    gaps[o, i + 1, t] = gaps[o, i, t] + mark * series[o, i, t]
        known = size
        for o in range(origins):
            squares[number] += dot(gaps[o, size], gaps[o, size])
    return squares


def warm_up() -> None:
    Backtest(np.eye(3), Settings(0.0, 1.0, 1.0), np.array([2]), 1, lambda: None).errors(
        np.array([[0]])
    )
