"""The stores of examples/promotions.csv: `python -m simulations.promotions` prints that file.

Stores differ in size and in how many of their customers hunt for bargains, and neither is in the
data. A coupon lifts its own week, most among bargain hunters, and borrows from the next. A display
lifts less, by size, and fades slowly. Bargain-hunting stores are likelier to open with a coupon,
large ones with a display, and a store that has begun sends a coupon after a poor week.
"""

import sys
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from service.schemas.base import Floats

ACTIONS = ("none", "coupon", "display")
STORES, QUIET_WEEKS, PROMOTION_WEEKS = 700, 8, 4
_WEEKS = QUIET_WEEKS + PROMOTION_WEEKS
_BY_LAG = np.array([[0, 0, 0, 0], [1, -0.4, -0.1, 0], [1, 0.6, 0.3, 0.1]])
_SEASON = 1 + 0.1 * np.sin(np.arange(_WEEKS))
_PAYDAY = np.where(np.arange(_WEEKS) % 4 < 2, 18.0, -18.0)


@dataclass(frozen=True)
class Stores:
    size: Floats
    bargains: Floats

    def expected(self, taken: Sequence[int | NDArray[np.int64]]) -> Floats:
        """Sales in the last of the weeks, given the actions in every week so far."""
        week = len(taken) - 1
        sales: Floats = _SEASON[week] * self.size + _PAYDAY[week] * self.bargains
        lifts = np.stack([0 * self.size, 24 + 12 * self.bargains, 0.05 * self.size])
        for lag, action in enumerate(taken[::-1][:PROMOTION_WEEKS]):
            sales += _BY_LAG[action, lag] * lifts[action, np.arange(STORES)]
        return sales


def simulate(seed: int = 0, noise: float = 5) -> tuple[Stores, NDArray[np.int64], Floats]:
    """The stores, and their actions and sales, each (weeks, stores)."""
    rng = np.random.default_rng(seed)
    large, bargains = rng.normal(size=(2, STORES))
    stores = Stores(200 + 40 * large, bargains)
    start = QUIET_WEEKS + rng.integers(PROMOTION_WEEKS + 1, size=STORES)
    opening = np.where(bargains - large + 2 * rng.normal(size=STORES) > 0, 1, 2)
    actions, sales = np.zeros((_WEEKS, STORES), dtype=np.int64), np.zeros((_WEEKS, STORES))
    surprise = np.zeros(STORES)
    for week in range(_WEEKS):
        later = np.where(surprise < -0.4, 1, 2 * rng.integers(2, size=STORES))
        actions[week] = np.select([start == week, start < week], [opening, later])
        surprise = rng.normal(size=STORES)
        sales[week] = stores.expected(list(actions[: week + 1])) + noise * surprise
    return stores, actions, sales


def csv_lines() -> Iterator[str]:
    _, actions, sales = simulate()
    yield "store,week,promotion,sales\n"
    for store in range(STORES):
        for week in range(_WEEKS):
            action = ACTIONS[actions[week, store]]
            yield f"{store + 1},{week + 1},{action},{sales[week, store]:.0f}\n"


if __name__ == "__main__":
    sys.stdout.writelines(csv_lines())
