"""Observed outcomes against their counterfactuals, for one unit or the mean of several."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from service.panels.histories.building import event_times
from service.reports import numbers
from service.reports.charts.canvas import BLUE, INK, MUTED, PALE_BLUE, Canvas, amount_axis
from service.reports.charts.marks import floats
from service.reports.effects.figures import states
from service.reports.timeline import position, positions
from service.schemas.base import Floats, Ints, Period
from service.schemas.results.effects import EventTimeEffect, UnitEffects

# Up to this many periods, each observation gets a dot.
MAX_DOTS = 15
# An event time with less than this share of the usual cells shows its few units, not the mean.
THIN_SHARE = 0.2
LEAST_PAST = 8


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
    aligned = step is not None or len({unit.first_treated for unit in units}) > 1
    events = np.concatenate([_event_times(unit, step, aligned) for unit in units])
    cells = np.hstack([[floats(unit.observed), _predicted(unit)] for unit in units])
    times, column = np.unique(events, return_inverse=True)
    known = np.isfinite(cells).all(axis=0)
    counts = np.bincount(column, known, len(times))
    observed, counterfactual = (
        np.bincount(column[known], row[known], len(times)) / np.where(counts, counts, np.nan)
        for row in cells
    )
    ends = {each.event_time: (each.estimate, each.upper, each.lower, each.level) for each in pooled}
    table = np.array([ends.get(time, (None,) * 4) for time in times.tolist()], dtype=float)
    # With weights, or ends that differ, a pooled interval is of another mean than this one.
    table[~np.isclose(table[:, 0], observed - counterfactual, atol=0)] = np.nan
    _, most, least, levels = table.T
    if units[0].one_step_ahead is not None:
        most[times < 0] = np.nan
    band = observed - most, observed - least, _lowest(levels[times >= 0])
    if not aligned:
        return Paths(units[0].time, units[0].first_treated, observed, counterfactual, *band)
    kept = np.zeros(len(times), dtype=bool)
    for side in times < 0, times >= 0:
        kept[side] = counts[side] >= THIN_SHARE * counts[side].max(initial=0)
    series = observed[kept], counterfactual[kept], band[0][kept], band[1][kept]
    return Paths(times[kept].tolist(), 0, *series, band[2], aligned=True)


def past_shown(treated_periods: int) -> int:
    """So that the treated time fills a third of a chart, unless it is very short."""
    return max(2 * treated_periods, LEAST_PAST)


def zoomed(paths: Paths) -> Paths:
    """Up to the last estimate."""
    start = int(np.searchsorted(positions(paths.periods), position(paths.start)))
    end = np.flatnonzero(np.isfinite(paths.counterfactual)).max(initial=start) + 1
    kept = slice(max(start - past_shown(end - start), 0), end)
    series = ("periods", "observed", "counterfactual", "lower", "upper")
    return paths._replace(**{name: getattr(paths, name)[kept] for name in series})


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
    bridges = not dashed and (np.diff(np.flatnonzero(known)) > 1).any()
    dot = "o" if len(x) <= MAX_DOTS or bridges else ""
    dashes, kept = "--" if dashed else "-", known | dashed  # No estimate is made up for a gap.
    axes.plot(x[kept], values[kept], color=colour, ls=dashes, marker=dot, ms=3, label=label)


def mark_start(axes: Axes, start: Period, label: str = "") -> None:
    axes.axvline(position(start), color=MUTED, lw=1, ls=":", label=label)


def episode_times(unit: UnitEffects) -> Ints:
    """The periods since the unit's latest start, as a result's `event_time` counts them."""
    places, treated = np.arange(len(unit.time)), np.array(states(unit)) == "treated"
    begins = treated & ~np.append(False, treated[:-1])
    first = np.count_nonzero(positions(unit.time) < position(unit.first_treated))
    return places - np.maximum.accumulate(np.where(begins, places, first))


def _event_times(unit: UnitEffects, step: float | None, aligned: bool) -> Ints:
    elapsed = positions(unit.time) - position(unit.first_treated)
    if step is not None:
        return event_times(elapsed, step)
    return (
        episode_times(unit) if aligned else np.arange(len(elapsed)) - np.count_nonzero(elapsed < 0)
    )


def _lowest(levels: Floats) -> float | None:
    return float(np.nanmin(levels)) if np.isfinite(levels).any() else None
