"""The two drawings that most charts are made of: named rows, and estimates along a line."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from service.reports import numbers
from service.reports.charts.canvas import BLUE, INK, MUTED, ORANGE, PALE_BLUE, Canvas, amount_axis
from service.schemas.base import Floats
from service.schemas.results.common import Estimate

MAX_ROWS = 15
# With more estimates than this, their intervals merge into a band.
MAX_WHISKERS = 45


class Row(NamedTuple):
    label: str
    estimate: Estimate
    note: str


def floats(values: Sequence[float | None]) -> Floats:
    """NaN, which Matplotlib leaves out, for each null."""
    return np.array(values, dtype=float)


def named_rows(canvas: Canvas, labels: Sequence[str], notes: Sequence[str]) -> Axes:
    """Axes with row i at y = i. A name stands above its row, so it may take the whole width."""
    axes = canvas.axes(0.36 * len(labels) + 0.9)
    axes.set_ylim(len(labels) - 0.6, -0.8)
    axes.set_yticks([])
    across = axes.get_yaxis_transform()
    ground = {"facecolor": "white", "edgecolor": "none", "pad": 0.5}
    for row, (label, note) in enumerate(zip(labels, notes, strict=True)):
        name = canvas.fit(label, 0.93 - len(note) / (13 * canvas.figure.get_figwidth()))
        for x, text, side, colour in (0, name, "left", INK), (1, note, "right", MUTED):
            axes.text(
                x, row - 0.27, text, transform=across, ha=side, color=colour, bbox=ground
            ).set_in_layout(False)
    return axes


def estimate_rows(
    canvas: Canvas, rows: Sequence[Row], label: str, reference: tuple[str, float | None] | None
) -> None:
    """A dot and an interval for each row, beside zero and a named reference value."""
    axes = named_rows(canvas, [row.label for row in rows], [row.note for row in rows])
    places = np.arange(len(rows))
    centre, lower, upper = _columns([row.estimate for row in rows])
    axes.hlines(places, 0, 1, transform=axes.get_yaxis_transform(), color=PALE_BLUE, lw=0.6)
    axes.axvline(0, color=MUTED, lw=0.8)
    axes.hlines(places, lower, upper, color=BLUE, lw=2)
    axes.plot(centre, places, "o", color=BLUE, markersize=6)
    axes.margins(x=0.06)
    amount_axis(axes.xaxis, label)
    if reference:
        mark_value(canvas, axes, *reference)


def mark_value(canvas: Canvas, axes: Axes, name: str, value: float | None) -> None:
    """A vertical line, named in the legend."""
    if value is not None:
        label = f"{name}: {numbers.number(value)}"
        axes.axvline(value, color=ORANGE, lw=1.2, ls="--", label=label)
        canvas.legend(axes)


def estimate_series(
    axes: Axes, x: Floats, estimates: Sequence[Estimate], colour: str = BLUE, label: str = ""
) -> None:
    centre, lower, upper = _columns(estimates)
    axes.axhline(0, color=MUTED, lw=0.8)
    if len(x) > MAX_WHISKERS:
        axes.fill_between(x, lower, upper, color=colour, alpha=0.18, lw=0)
        axes.plot(x, centre, color=colour, label=label)
    else:
        axes.vlines(x, lower, upper, color=colour, lw=1.4)
        axes.plot(x, centre, "o", color=colour, label=label)


def _columns(estimates: Sequence[Estimate]) -> Floats:
    """(3, n): the estimates, their lower ends and their upper ends."""
    table = [(each.estimate, each.lower, each.upper) for each in estimates]
    return np.array(table, dtype=float).reshape(-1, 3).T
