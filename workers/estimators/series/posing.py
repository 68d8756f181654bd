"""Poses one unit's forecast: its window of history, its gaps, its controls and its rehearsals."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from service.methods.series import MAX_CONTROLS, WINDOW
from service.schemas.base import Floats, Ints, Mask
from workers.inference.rehearsals import REHEARSALS
from workers.kernels.series.forecast import Problem

LEAST_HISTORY = 6
# The shares of its periods that a control must have: before the start, and after it.
SEEN_BEFORE, SEEN_AFTER = 0.5, 0.75


class Posed(NamedTuple):
    problem: Problem
    first: int
    """The place at which the problem's periods begin."""
    controls: Ints
    """The rows of those that it holds."""
    sparse: Ints
    """The rows of those that have too many gaps."""
    rehearsals: float


def pose(target: Floats, controls: Floats, seasons: Sequence[float]) -> Posed | None:
    """From (T0,) and (n, T) on an even grid. None if the history is too short, or constant.

    The forecast starts after the unit's last outcome, so gaps at the end lengthen the horizon.
    """
    known = np.flatnonzero(np.isfinite(target))
    start = int(known[-1]) + 1
    horizon = controls.shape[1] - start
    known = known[known >= start - max(WINDOW, 2 * horizon)]
    if len(known) < LEAST_HISTORY or np.ptp(target[known]) == 0:
        return None
    first = int(known[0])
    seen, pre = np.isfinite(target[first:start]), start - first
    history, present = _filled(target[first:start], seasons), np.isfinite(controls[:, first:])
    enough = present[:, :pre].sum(axis=1) >= SEEN_BEFORE * pre
    enough &= present[:, pre:].sum(axis=1) >= SEEN_AFTER * horizon
    rows = np.flatnonzero(enough)
    controls = controls[rows, first:]
    for row in np.flatnonzero(~present[rows].all(axis=1)):
        controls[row] = _filled(controls[row], seasons)
    # Filling the controls where the unit has gaps, and in the same way, keeps their relation.
    for control in () if seen.all() else controls:
        control[:pre] = _filled(np.where(seen, control[:pre], np.nan), seasons)
    kept = np.flatnonzero(np.ptp(controls[:, :pre], axis=1) > 0)
    if len(kept) > MAX_CONTROLS:
        changes = np.diff(controls[kept, :pre])
        likeness = np.abs(changes @ np.diff(history)) / np.linalg.norm(changes, axis=1)
        kept = np.sort(kept[np.argsort(-likeness, kind="stable")[:MAX_CONTROLS]])
    starts = _starts(history, seen, horizon)
    # Rehearsals overlap, so they are worth only as many as there are horizons in their span.
    worth = min(len(starts), int(seen[starts[0] :].sum()) / horizon) if starts else 0.0
    problem = Problem(history, seen, controls[kept], seasons, starts)
    return Posed(problem, first, rows[kept], np.flatnonzero(~enough), worth)


def _starts(history: Floats, seen: Mask, horizon: int) -> list[int]:
    """Evenly spread over the last twelve horizons. Each follows an outcome, and never a gap."""
    pre, known = len(history), np.flatnonzero(seen)
    earliest = max(int(known[LEAST_HISTORY - 2]) + 1, pre // 3, pre - 12 * horizon)
    if earliest > pre - horizon:
        return []
    wanted = np.linspace(earliest, pre - horizon, REHEARSALS).round()
    starts = np.unique(known[known.searchsorted(wanted) - 1] + 1).tolist()
    moves = int((np.abs(history - history[0]) > 0.002 * history.std()).argmax())
    return [at for at in starts if at > moves and 2 * seen[at : at + horizon].sum() >= horizon]


def _filled(values: Floats, seasons: Sequence[float]) -> Floats:
    """A gap lies on the line between its neighbours, give or take the shortest season's shape."""
    seen, times = np.isfinite(values), np.arange(len(values))
    if seen.all():
        return values
    length = round(min(seasons, default=1))
    phases, shape = times[seen] % length, np.zeros(len(values))
    if np.bincount(phases, minlength=length).min() >= 2:
        level = np.interp(times, times[seen], values[seen])
        level = np.convolve(np.pad(level, length, "edge"), np.ones(length) / length, "same")
        offsets = (values - level[length:-length])[seen]
        shape = (np.bincount(phases, offsets) / np.bincount(phases))[times % length]
    line = np.interp(times, times[seen], (values - shape)[seen]) + shape
    return np.where(seen, values, np.clip(line, values[seen].min(), values[seen].max()))
