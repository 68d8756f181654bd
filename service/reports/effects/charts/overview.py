"""The first screen's chart, and the picture of who was treated when."""

from collections.abc import Iterator

import numpy as np
from matplotlib.axes import Axes
from matplotlib.colors import ListedColormap
from matplotlib.patches import Patch

from service.reports import numbers
from service.reports.charts.canvas import (
    BLUE,
    FAINT,
    MUTED,
    ORANGE,
    PALE_BLUE,
    WASH,
    Canvas,
    Chart,
    amount_axis,
)
from service.reports.charts.marks import MAX_ROWS, floats
from service.reports.effects.charts.paths import (
    Paths,
    draw_line,
    draw_paths,
    episode_times,
    mark_start,
    zoomed,
)
from service.reports.effects.figures import AFFECTED, Figures, states
from service.reports.nouns import plural
from service.reports.timeline import position, positions
from service.schemas.base import Floats

MAX_UNITS_DRAWN = 200
SHADES = {"Untreated": WASH, "Treated": BLUE, "Cool-down": PALE_BLUE, "No estimate": FAINT}


def running_total(figures: Figures, aligned: bool) -> tuple[Floats, Floats]:
    """The times at which cells are affected, and the effect summed up to each, in natural units."""
    units = figures.result.units
    times = np.concatenate([episode_times(u) if aligned else positions(u.time) for u in units])
    cells = np.hstack([[floats(unit.observed), floats(unit.counterfactual)] for unit in units])
    kept = np.isin(np.concatenate([states(unit) for unit in units]), AFFECTED)
    kept &= np.isfinite(cells).all(axis=0)
    actual, expected = np.exp(cells[:, kept]) if figures.in_logs else cells[:, kept]
    x, column = np.unique(times[kept], return_inverse=True)
    return x.astype(float), np.bincount(column, actual - expected).cumsum()


def overview_chart(figures: Figures, paths: Paths, outcome: str) -> Chart:
    result, shown = figures.result, zoomed(paths)
    # The result does not hold the denominators, by which rates would be summed.
    total = None if figures.panel.per else figures.totals.total_effect
    per_cell = "" if figures.has_visits else f", {figures.per_cell}"

    def draw(canvas: Canvas) -> None:
        panels, x = canvas.stack([2.3, 1.65, 1.65] if total else [3, 2.2]), positions(shown.periods)
        top, middle = panels[:2]
        draw_paths(canvas, top, shown, "", "Start")
        top.set_title(canvas.fit(outcome, 0.4) + per_cell)
        gaps = shown.observed - np.array([shown.counterfactual, shown.upper, shown.lower])
        lines = np.vstack([x, gaps])
        if shown.aligned and not figures.has_visits:  # These have every time, and any weights.
            after = [each for each in result.event_time if each.event_time >= 0]
            pooled = [(each.event_time, each.estimate, each.lower, each.upper) for each in after]
            lines = np.hstack([lines[:, x < 0], np.array(pooled, dtype=float).reshape(-1, 4).T])
        middle.fill_between(lines[0], lines[2], lines[3], color=PALE_BLUE, lw=0, zorder=0)
        draw_line(middle, lines[0], lines[1], BLUE)
        middle.set_title("The effect: observed less expected")
        if total:
            times, sums = running_total(figures, shown.aligned)
            before = x[x < times[0]][-1:]
            panels[2].plot([*before, *times], [*(0 * before), *sums], color=BLUE)
            panels[2].plot(times[-1], sums[-1], "o", color=ORANGE)
            if total.lower is not None and total.upper is not None:
                panels[2].vlines(times[-1], total.lower, total.upper, color=ORANGE, lw=2)
            panels[2].set_title(f"The cumulative effect, to {numbers.point(total)} in all")
        for axes in panels[1:]:
            axes.axhline(0, color=MUTED, lw=0.8)
            mark_start(axes, shown.start)
            amount_axis(axes.yaxis, ticks=4)
        if not shown.aligned:
            _mark_end(panels, figures)
        top.set_xlabel("")
        since = f"{plural('period' if figures.has_visits else figures.period)} since the start"
        panels[-1].set_xlabel(since.capitalize() if shown.aligned else "")
        canvas.legend(top)

    caption = "The dashed line is what was expected without treatment."
    if result.units[1:]:
        caption += f" Both lines are plain means over the {plural(figures.unit)}."
    if shown.aligned:
        caption += " Each is aligned on its own start, so a step may come from some dropping out."
    if total and total.lower is not None and total.upper is not None:
        caption += " The orange bar is the total's interval."
    return Chart("overview", "The outcome and the effect over time", caption, draw)


def _mark_end(panels: list[Axes], figures: Figures) -> None:
    """If a cool-down follows the same last period in every unit."""
    patterns = {tuple(states(unit)) for unit in figures.result.units}
    if len(patterns) == 1 and (pattern := patterns.pop()).count("cooldown"):
        last = position(figures.result.units[0].time[pattern.index("cooldown") - 1])
        for axes in panels:
            axes.axvline(last, color=MUTED, lw=1, ls="-.", label="End")


def assignment_charts(figures: Figures) -> Iterator[Chart]:
    units = figures.result.units
    if figures.has_visits or len({tuple(states(unit)) for unit in units}) < 2:
        return
    ordered = sorted(units, key=lambda unit: (position(unit.first_treated), states(unit)))
    shown = ordered[:: -(-len(units) // MAX_UNITS_DRAWN)]

    def draw(canvas: Canvas) -> None:
        axes, table = canvas.axes(2.9), np.array([states(unit) for unit in shown])
        lacks = np.isnan([floats(unit.effect) for unit in shown]) & (table == "treated")
        shades = np.select([lacks, table == "treated", table == "cooldown"], [3, 1, 2])
        colours, rows = ListedColormap(list(SHADES.values())), np.arange(len(shown))
        x = positions(units[0].time)
        axes.pcolormesh(x, rows, shades, cmap=colours, vmin=0, vmax=3, rasterized=True)
        axes.invert_yaxis()
        axes.grid(False)
        is_named = len(shown) <= MAX_ROWS
        names = [canvas.fit(unit.unit, 0.25) for unit in shown if is_named]
        axes.set_yticks(rows[: len(names)], names)
        axes.set_ylabel("" if is_named else f"{len(units):,} {plural(figures.unit)}")
        canvas.time_axis(axes, units[0].time)
        keys = [Patch(color=colour, label=name) for name, colour in SHADES.items()]
        used = [keys[shade] for shade in np.unique(shades)]
        canvas.figure.legend(
            handles=used, loc="outside lower center", ncols=2 if canvas.narrow else 4
        )

    caption = f"A row for each treated {figures.unit} that has an estimate, in order of the starts."
    if len(shown) < len(units):
        caption += f" An even sample of {len(shown)} is drawn."
    yield Chart("assignment", "Who was treated when", caption, draw, compact=True)
