"""One treated unit's counterfactual, with its rehearsals and the controls that broke."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from service.schemas.base import Floats, Ints
from workers.estimators.series.posing import Posed
from workers.inference.rehearsals import REHEARSALS, Past, Periods
from workers.kernels.series.forecast import Forecast, forecast

# A control is suspect if its surprise passes all earlier ones, and the usual one so many times.
SUSPECT = 3.0
# The surprise must also be able to move the forecast by so many of the unit's own usual surprises.
HARMFUL = 1.5


class UnitFit(NamedTuple):
    path: Floats
    """(T,)"""
    past: Past
    weights: Floats
    """(n,)"""
    explained: Floats
    """(n,)"""
    members: Floats | None
    breaks: dict[int, int]
    """A control's row, and the period in which it broke."""


def fit_unit(
    posed: Posed, places: Ints, start: int, donors: int, checkpoint: Callable[[], None]
) -> UnitFit:
    """`places`, (T,), are those of the cohort's periods, which are forecast from `start` on."""
    problem, pre = posed.problem, len(posed.problem.history)
    horizon, own = problem.controls.shape[1] - pre, places - posed.first
    outcomes = problem.history[np.array(problem.starts, dtype=int)[:, None] + np.arange(horizon)]
    known: dict[Periods, Floats] = {(): np.zeros(2 * REHEARSALS + 1)}

    def learn(sums: list[Periods]) -> Forecast:
        sets = np.zeros((len(sums), horizon))
        for row, periods in enumerate(sums):
            sets[row, own[list(periods)] - pre] = 1
        found = forecast(problem, sets, checkpoint)
        table = np.zeros((2 * REHEARSALS + 1, horizon + len(sums)))
        misses = np.hstack([outcomes, outcomes @ sets.T]) - found.means[:-1]
        table[REHEARSALS - len(misses) : REHEARSALS] = misses
        table[-len(found.deviations) :] = found.deviations
        singles = [(period,) for period in range(start, len(places))]
        known.update(zip(singles, table.T[own[start:] - pre], strict=True))
        known.update(zip(sums, table.T[horizon:], strict=True))
        return found

    def rehearse(sets: Sequence[Periods]) -> tuple[Floats, Floats]:
        if unknown := [each for each in dict.fromkeys(sets) if each not in known]:
            learn(unknown)
        table = np.array([known[each] for each in sets]).T
        return table[:REHEARSALS], table[REHEARSALS:]

    # Most studies ask for no other sum than that of all periods, and so need no second pass.
    found = learn([tuple(range(start, len(places)))])
    path = np.where(own < 0, np.nan, np.append(found.one_step, found.means[-1])[np.maximum(own, 0)])
    weights, explained = np.zeros((2, donors))
    weights[posed.controls], explained[posed.controls] = found.slopes, found.explained
    breaks = {
        int(posed.controls[column]): max(start, int(own.searchsorted(pre + step)))
        for column, step in _breaks(found.shocks, found.explained, pre - 1).items()
    }
    past = Past(rehearse, posed.rehearsals)
    return UnitFit(path, past, weights, explained, found.weights, breaks)


def _breaks(shocks: Floats, explained: Floats, steps: int) -> dict[int, int]:
    """The controls that their own past and the others fail to predict, and how soon they do.

    A broken control spoils the others' predictions, so the worst goes before they are judged.
    """
    shocks = shocks / np.sqrt(np.square(shocks[:steps]).mean(axis=0))
    gram, left, found = shocks[:steps].T @ shocks[:steps], np.arange(len(explained)), {}
    while k := len(left):
        errors = np.abs(shocks[:, left] @ np.linalg.inv(gram[np.ix_(left, left)] + k * np.eye(k)))
        before, after = np.split(errors / np.sqrt(np.square(errors[:steps]).mean(axis=0)), [steps])
        broke = after > before.max(axis=0, initial=SUSPECT)
        harmful = (broke & (after**2 * explained[left] > HARMFUL**2)).any(axis=0)
        if not harmful.any():
            break
        worst = (after * broke).max(axis=0).argmax()
        if harmful[worst]:
            found[int(left[worst])] = int(np.argmax(after[:, worst] > after[:, worst].max() / 2))
        left = np.delete(left, worst)
    return found


def fit_short(target: Floats, controls: Floats) -> UnitFit:
    """Without a history to learn from, the last outcome grows as the controls do on average."""
    known, periods = np.flatnonzero(np.isfinite(target)), controls.shape[1]
    # Each period's latest earlier outcome, or else the first.
    bases = known[np.maximum(known.searchsorted(np.arange(periods)) - 1, 0)]
    usable = (controls > 0).all(axis=1) | (controls < 0).all(axis=1)
    usable &= len(known) == 1 or np.ptp(target[known]) > 0
    weights, path = np.zeros(len(controls)), target[bases]
    if usable.any():
        weights[usable] = path[-1] / controls[usable, known[-1]] / usable.sum()
        path *= (controls[usable] / controls[usable][:, bases]).mean(axis=0)

    def rehearse(sets: Sequence[Periods]) -> tuple[Floats, Floats]:
        unknown = np.array([np.nan if periods else 0.0 for periods in sets])
        return np.tile(unknown, (REHEARSALS, 1)), np.tile(unknown, (REHEARSALS + 1, 1))

    return UnitFit(path, Past(rehearse, np.nan), weights, np.zeros(len(controls)), None, {})
