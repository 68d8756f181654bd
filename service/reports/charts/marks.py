"""The two drawings that most charts are made of: named rows, and estimates along a line."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes

from service.reports import numbers
from service.reports.charts.canvas import BLUE, INK, MUTED, ORANGE, WASH, Canvas, amount_axis
from service.schemas.base import Floats
from service.schemas.results.common import Estimate

MAX_ROWS = 15
# Half the height of a row's track, and the share of the width that text beside it may take.
TRACK, TEXT_SHARE = 0.21, 0.45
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
    """Axes with a track for row i around y = i, its name on the left and its note on the right."""
    places = range(len(labels))
    note_share = max(map(len, notes)) / canvas.letters
    beside = all(canvas.fit(label, TEXT_SHARE - note_share) == label for label in labels)
    axes = canvas.axes((0.25 if beside else 0.38) * len(labels) + 1)
    axes.grid(False)
    axes.set_yticks(places if beside else [], labels if beside else [], color=INK)
    across = axes.get_yaxis_transform()
    for row, label, note in zip(places, labels, notes, strict=True):
        axes.axhspan(row - TRACK, row + TRACK, color=WASH, lw=0, zorder=0)
        if beside:
            axes.text(1.03, row, note, transform=across, va="center", color=MUTED)
            continue
        # Long names stand above their tracks, on a strip that hides the vertical lines.
        axes.axhspan(row - 1 + TRACK, row - TRACK, color="white", lw=0, zorder=2.5, clip_on=False)
        name = canvas.fit(label, 0.93 - note_share)
        for x, text, side, colour in (0, name, "left", INK), (1, note, "right", MUTED):
            written = axes.text(x, row - TRACK - 0.1, text, transform=across, ha=side, color=colour)
            written.set_in_layout(False)
    axes.set_ylim(len(labels) - 0.5, -0.5 if beside else TRACK - 1)
    return axes


def estimate_rows(
    canvas: Canvas, rows: Sequence[Row], label: str, reference: tuple[str, float | None] | None
) -> None:
    """A dot and an interval for each row, beside zero and a named reference value."""
    axes = named_rows(canvas, [row.label for row in rows], [row.note for row in rows])
    places = np.arange(len(rows))
    centre, lower, upper = _columns([row.estimate for row in rows])
    axes.axvline(0, color=MUTED, lw=0.8)
    axes.hlines(places, lower, upper, color=BLUE, lw=2)
    axes.plot(centre, places, "o", color=BLUE, markersize=6, zorder=3)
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
    axes: Axes, x: Floats, estimates: Sequence[Estimate], colour: str, label: str, among: int
) -> None:
    """Draw a series of estimates. The axes hold `among` estimates, these included."""
    centre, lower, upper = _columns(estimates)
    axes.axhline(0, color=MUTED, lw=0.8)
    if among > MAX_WHISKERS:
        axes.fill_between(x, lower, upper, color=colour, alpha=0.18, lw=0)
        axes.plot(x, centre, color=colour, label=label)
    else:
        axes.vlines(x, lower, upper, color=colour, lw=1.4)
        axes.plot(x, centre, "o", color=colour, label=label)


def _columns(estimates: Sequence[Estimate]) -> Floats:
    """(3, n): the estimates, their lower ends and their upper ends."""
    table = [(each.estimate, each.lower, each.upper) for each in estimates]
    return np.array(table, dtype=float).reshape(-1, 3).T
