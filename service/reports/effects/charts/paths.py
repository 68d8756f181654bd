"""Observed outcomes against their counterfactuals, for one unit or the mean of several."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from service.panels.histories.building import event_times
from service.reports import numbers
from service.reports.charts.canvas import BLUE, INK, MUTED, PALE_BLUE, Canvas, amount_axis
from service.reports.charts.marks import floats
from service.reports.timeline import position, positions
from service.schemas.base import Floats, Ints, Period
from service.schemas.results.effects import EventTimeEffect, UnitEffects

# Up to this many periods, each observation gets a dot.
MAX_DOTS = 15
# An event time with less than this share of the usual cells shows its few units, not the mean.
THIN_SHARE = 0.2


class Paths(NamedTuple):
    """The arrays share one length. NaN is absent."""

    periods: Sequence[Period]
    start: Period
    observed: Floats
    counterfactual: Floats
    lower: Floats
    upper: Floats
    level: float | None
    """The lowest that the band reaches after the start."""
    aligned: bool = False
    """Whether `periods` count from each unit's own start."""


def _predicted(unit: UnitEffects) -> Floats:
    """The counterfactual, but before the start the prediction one step ahead, if there is one."""
    path = floats(unit.counterfactual)
    if unit.one_step_ahead is not None:
        steps = floats(unit.one_step_ahead)
        fitted = np.flatnonzero(np.isfinite(steps)).max(initial=0) + 1
        path[:fitted] = steps[:fitted]
    return path


def unit_paths(unit: UnitEffects) -> Paths:
    observed, lower, upper = map(floats, (unit.observed, unit.lower, unit.upper))
    counterfactual = _predicted(unit)
    # The band belongs to `counterfactual` alone.
    lower[counterfactual != floats(unit.counterfactual)] = np.nan
    level = _lowest(floats(unit.level)[positions(unit.time) >= position(unit.first_treated)])
    return Paths(unit.time, unit.first_treated, observed, counterfactual, lower, upper, level)


def mean_paths(
    units: Sequence[UnitEffects], pooled: Sequence[EventTimeEffect] = (), step: float | None = None
) -> Paths:
    """The mean at each event time, over the cells that have an effect.

    The band is the observed mean less the ends of `pooled`. `step` is the length of an event time
    where units have their own visits; without it, event time counts periods.
    """
    if len(units) == 1:
        return unit_paths(units[0])
    events = np.concatenate([_event_times(unit, step) for unit in units])
    cells = np.hstack([[floats(unit.observed), _predicted(unit)] for unit in units])
    times, column = np.unique(events, return_inverse=True)
    known = np.isfinite(cells).all(axis=0)
    counts = np.bincount(column, known, len(times))
    observed, counterfactual = (
        np.bincount(column[known], row[known], len(times)) / np.where(counts, counts, np.nan)
        for row in cells
    )
    ends = {each.event_time: (each.upper, each.lower, each.level) for each in pooled}
    table = np.array([ends.get(time, (None,) * 3) for time in times.tolist()], dtype=float)
    most, least, levels = table.reshape(-1, 3).T
    if units[0].one_step_ahead is not None:
        most[times < 0] = np.nan
    band = observed - most, observed - least, _lowest(levels[times >= 0])
    if step is None and len({unit.first_treated for unit in units}) == 1:
        return Paths(units[0].time, units[0].first_treated, observed, counterfactual, *band)
    kept = np.zeros(len(times), dtype=bool)
    for side in times < 0, times >= 0:
        kept[side] = counts[side] >= THIN_SHARE * counts[side].max(initial=0)
    series = observed[kept], counterfactual[kept], band[0][kept], band[1][kept]
    return Paths(times[kept].tolist(), 0, *series, band[2], aligned=True)


def draw_paths(canvas: Canvas, axes: Axes, paths: Paths, outcome: str, start_label: str) -> None:
    x = positions(paths.periods)
    draw_line(axes, x, paths.observed, INK, "Observed")
    draw_line(axes, x, paths.counterfactual, BLUE, "Without treatment", dashed=True)
    if paths.level is not None:
        label = f"{numbers.level(paths.level)} interval"
        axes.fill_between(x, paths.lower, paths.upper, color=PALE_BLUE, lw=0, label=label, zorder=0)
    mark_start(axes, paths.start, start_label)
    canvas.time_axis(axes, paths.periods)
    amount_axis(axes.yaxis, outcome)
    if paths.aligned:
        axes.set_xlabel("Periods since the start")


def draw_line(
    axes: Axes, x: Floats, values: Floats, colour: str, label: str = "", dashed: bool = False
) -> None:
    known = np.isfinite(values)
    # Where a solid line bridges gaps, dots show what was really seen.
    dot = "o" if len(x) <= MAX_DOTS or not (dashed or known.all()) else ""
    dashes = "--" if dashed else "-"
    axes.plot(x[known], values[known], color=colour, ls=dashes, marker=dot, ms=3, label=label)


def mark_start(axes: Axes, start: Period, label: str = "") -> None:
    axes.axvline(position(start), color=MUTED, lw=1, ls=":", label=label)


def _event_times(unit: UnitEffects, step: float | None) -> Ints:
    elapsed = positions(unit.time) - position(unit.first_treated)
    if step is None:
        return np.arange(len(elapsed)) - np.count_nonzero(elapsed < 0)
    return event_times(elapsed, step)


def _lowest(levels: Floats) -> float | None:
    return float(np.nanmin(levels)) if np.isfinite(levels).any() else None
