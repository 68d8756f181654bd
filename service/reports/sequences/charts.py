"""Charts of a blips result."""

import math
from collections import defaultdict

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import QuadMesh
from matplotlib.colors import LinearSegmentedColormap

from service.reports import numbers
from service.reports.charts.canvas import (
    BLUE,
    FAINT,
    INK,
    MAX_MARKS,
    ORANGE,
    Canvas,
    Chart,
    amount_axis,
    shortened,
)
from service.reports.charts.marks import MAX_ROWS, Row, estimate_rows
from service.reports.finding import period_name
from service.schemas.base import Period
from service.schemas.results.sequences import Blip, SequenceOutcome, SequencesResult

ACTIONS_SHOWN = 6
# Up to this many periods, a cell has room for its figure.
MAX_WRITTEN = 6
SHADES = LinearSegmentedColormap.from_list("effect", [ORANGE, "#f1f1f1", BLUE])


def sequences_chart(result: SequencesResult, outcome: str, noun: str) -> Chart:
    shown = result.sequences[:MAX_ROWS]
    several_ends = len({each.at for each in shown}) > 1

    def figure(each: SequenceOutcome) -> str:
        if not each.identified:
            return "not identified"
        when = f" {'summed to' if each.total else 'in'} {period_name(each.at, noun)}"
        return numbers.point(each.effect) + (when if several_ends or each.total else "")

    def draw(canvas: Canvas) -> None:
        rows = [Row(each.label, each.effect, figure(each)) for each in shown]
        estimate_rows(canvas, rows, f"Effect on {outcome}", None)

    caption = (
        "What each sequence of actions adds to staying in control, or to the sequence named with "
        "it, on average over the units. The sequences share their data, so two whose intervals "
        "overlap may still differ."
    )
    if len(shown) < len(result.sequences):
        caption += f" These are the first {len(shown)} of {len(result.sequences):,}."
    return Chart("sequences", "The sequences compared", caption, draw)


def blips_chart(result: SequencesResult, outcome: str) -> Chart:
    by_action: dict[str, list[Blip]] = defaultdict(list)
    for blip in result.blips:
        by_action[blip.action].append(blip)
    by_use = sorted(by_action, key=lambda action: -sum(each.donors for each in by_action[action]))
    shown = [action for action in by_action if action in by_use[:ACTIONS_SHOWN]]
    limit = max(abs(blip.effect.estimate or 0) for action in shown for blip in by_action[action])

    def draw(canvas: Canvas) -> None:
        panels = canvas.panels(len(shown), 2, 2.8)
        for axes, action in zip(panels, shown, strict=True):
            mesh = _heat_map(axes, by_action[action], result.periods, limit or 1)
            axes.set_title(canvas.fit(action, 0.7 if canvas.narrow else 0.35))
        bar = canvas.figure.colorbar(mesh, ax=panels, location="bottom", shrink=0.7, aspect=35)
        amount_axis(bar.ax.xaxis, f"Effect on {outcome}")

    caption = (
        "A blip is what one action, taken once in place of control, adds to the outcome. Read "
        "along a row to see how long it lasts."
    )
    if len(result.periods) <= MAX_WRITTEN and any(each.effect.level for each in result.blips):
        caption += " A question mark means that the interval includes zero."
    if not all(blip.identified for blip in result.blips):
        caption += " The data cannot give the hatched cells."
    if len(shown) < len(by_action):
        caption += f" These are the {len(shown)} most used of {len(by_action)} actions."
    return Chart("blips", "The effect of each action over time", caption, draw)


def _heat_map(axes: Axes, blips: list[Blip], periods: list[Period], limit: float) -> QuadMesh:
    count, place = len(periods), {period: index for index, period in enumerate(periods)}
    effects, unknown = np.full((2, count, count), np.nan)
    for blip in blips:
        row, column = place[blip.period], place[blip.at]
        if (effect := blip.effect.estimate) is None:
            unknown[row, column] = 1
            continue
        effects[row, column] = effect
        if count <= MAX_WRITTEN:
            text = numbers.number(effect, digits=2)
            text = f"{text}?" if numbers.excludes_zero(blip.effect) is False else text
            colour = "white" if abs(effect) > 0.7 * limit else INK
            size = min(9, 320 / count / len(text))
            axes.text(column, row, text, ha="center", va="center", color=colour, size=size)
    edges, crowded = np.arange(count + 1) - 0.5, count**2 > MAX_MARKS
    mesh = axes.pcolormesh(
        edges, edges, effects, cmap=SHADES, vmin=-limit, vmax=limit, rasterized=crowded
    )
    # One hatched band for each row: a shape for each cell would be slow on a long panel.
    for row in np.flatnonzero(np.isfinite(unknown).any(axis=1)).tolist():
        changes = np.flatnonzero(np.diff(np.isfinite(unknown[row]), prepend=False, append=False))
        runs = [(start - 0.5, end - start) for start, end in changes.reshape(-1, 2).tolist()]
        axes.broken_barh(runs, (row - 0.5, 1), fc="white", ec=FAINT, hatch="////", lw=0)
    labels = [shortened(str(period), 20) for period in periods]
    for axis, room in (axes.xaxis, 36 // (max(map(len, labels)) + 2)), (axes.yaxis, 10):
        ticks = range(0, count, math.ceil(count / room))
        axis.set_ticks(ticks, [labels[tick] for tick in ticks])
    axes.set(xlabel="Period of the outcome", ylabel="Period of the action", ylim=edges[[-1, 0]])
    axes.grid(False)
    return mesh
