"""Which regressions each kind of dynamics needs, in an order that lets each use the earlier ones.

A unit's expected outcome is a sum of terms: one for staying in control, and a blip for each action
that is not control. A term's donors are units whose outcome holds that term and only earlier ones.
"""

from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from workers.kernels.arrays import Codes, Ints, Mask

NO_TERM = -1


class Key(NamedTuple):
    """Names a term. Staying in control until `at` has no `actions`."""

    at: int | None = None
    period: int | None = None
    lag: int | None = None
    actions: tuple[int, ...] = ()


class Regression(NamedTuple):
    key: Key
    donors: Ints
    """(n,) rows of the panel."""
    at: Ints | int
    """The period of each donor's outcome."""
    earlier: Ints
    """(n, m) the other terms in each donor's outcome, by their place in the plan, or NO_TERM."""

    def within(self, seen: Mask) -> "Regression":
        """Without the donors whose outcome lies in a period that is not `seen`."""
        at = np.broadcast_to(self.at, self.donors.shape)
        kept = seen[at]
        return Regression(self.key, self.donors[kept], at[kept], self.earlier[kept])


class Departures:
    """When, and with which action, each unit first leaves control."""

    def __init__(self, actions: Codes, control: Codes, action_count: int) -> None:
        """`actions` is (N, T) and `control` is (T,)."""
        self.actions, self.control, self.action_count = actions, control, action_count
        self.periods = len(control)
        departed = actions != control
        self.start: Ints = np.where(departed.any(axis=1), departed.argmax(axis=1), self.periods)
        first = actions[np.arange(len(actions)), np.minimum(self.start, self.periods - 1)]
        self.action = np.where(self.start < self.periods, first, NO_TERM)

    def alternatives(self, period: int) -> list[int]:
        return [action for action in range(self.action_count) if action != self.control[period]]

    def groups(self) -> dict[tuple[int, int], Ints]:
        """(period, action) -> the units that first leave with it; the controls are one group."""
        everyone = np.arange(len(self.start))
        return {
            (int(self.start[group[0]]), int(self.action[group[0]])): group
            for group in _split(everyone, self.start * (self.action_count + 1) + self.action)
        }

    def baselines(self) -> Iterator[Regression]:
        """Every plan opens with these, so the term for period t has place t."""
        for at in range(self.periods):
            yield _alone(Key(at), np.flatnonzero(self.start > at), at)

    def blip_count(self, time_invariant: bool) -> int:
        pairs = self.periods if time_invariant else self.periods * (self.periods + 1) // 2
        return pairs * (self.action_count - 1)


def time_varying(departures: Departures) -> Iterator[Regression]:
    """Y[j, at] = baseline(at) + blip(period, at, a) + sum_{s > period} blip(s, at, A[j, s])."""
    yield from departures.baselines()
    groups, nobody = departures.groups(), np.empty(0, dtype=np.int64)
    place = departures.periods
    for at in range(departures.periods):
        places = np.full((at + 1, departures.action_count), NO_TERM)
        for period in range(at, -1, -1):
            later = np.arange(period + 1, at + 1)
            for action in departures.alternatives(period):
                donors = groups.get((period, action), nobody)
                blips = places[later, departures.actions[donors, period + 1 : at + 1]]
                earlier = np.column_stack([np.full(len(donors), at), blips])
                yield Regression(Key(at, period, actions=(action,)), donors, at, earlier)
                places[period, action] = place
                place += 1


def time_invariant(departures: Departures) -> Iterator[Regression]:
    """Y[j, t + lag] = baseline(t + lag) + blip(lag, a) + sum_{i=1..lag} blip(lag - i, A[j, t + i]).

    Here t is the period in which j leaves control; only units seen `lag` periods later serve.
    """
    yield from departures.baselines()
    start, place = departures.start, departures.periods
    places = np.full((departures.periods, departures.action_count), NO_TERM)
    for lag in range(departures.periods):
        steps = np.arange(1, lag + 1)
        for action in departures.alternatives(0):
            donors = np.flatnonzero((departures.action == action) & (start + lag < len(places)))
            at = start[donors] + lag
            taken = departures.actions[donors[:, None], start[donors, None] + steps]
            earlier = np.column_stack([at, places[lag - steps, taken]])
            yield Regression(Key(lag=lag, actions=(action,)), donors, at, earlier)
            places[lag, action] = place
            place += 1


def unrestricted(
    departures: Departures, wanted: Iterable[tuple[int, ...]], least_donors: int, most_others: int
) -> list[Regression]:
    """One term for a whole sequence, from the units that took it.

    Beside the `wanted` sequences come the commonest others with `least_donors`, for later use.
    """
    wanted, control = set(wanted), tuple(departures.control.tolist())
    found = {path: np.empty(0, dtype=np.int64) for path in wanted}
    openings = {path[:length] for path in wanted for length in range(1, len(path) + 1)}
    level: dict[tuple[int, ...], Ints] = {(): np.arange(len(departures.start))}
    for at in range(departures.periods):
        branches = (
            ((*path, int(departures.actions[group[0], at])), group)
            for path, units in level.items()
            for group in _split(units, departures.actions[units, at].astype(np.int64))
        )
        level = {
            path: group
            for path, group in branches
            if len(group) >= least_donors or path in openings
        }
        found.update(level)
    paths = [path for path in found if path != control[: len(path)]]
    paths.sort(key=lambda path: (path not in wanted, -len(found[path]), path))
    others = [path for path in paths if path not in wanted and len(found[path]) >= least_donors]
    chosen = [path for path in paths if path in wanted] + others[:most_others]
    return [
        *departures.baselines(),
        *(_alone(Key(len(path) - 1, actions=path), found[path], len(path) - 1) for path in chosen),
    ]


def _alone(key: Key, donors: Ints, at: int) -> Regression:
    return Regression(key, donors, at, np.empty((len(donors), 0), dtype=np.int64))


def _split(units: Ints, labels: Ints) -> list[Ints]:
    order = np.argsort(labels, kind="stable")
    return np.split(units[order], np.flatnonzero(np.diff(labels[order])) + 1)
