"""A plan's charts: power against lift, the designs side by side, and the chosen markets."""

import numpy as np

from service.reports import numbers
from service.reports.charts.canvas import (
    BLUE,
    FAINT,
    INK,
    MUTED,
    ORANGE,
    Canvas,
    Chart,
    amount_axis,
    percent_axis,
)
from service.reports.charts.marks import MAX_ROWS, TRACK, floats, named_rows
from service.reports.effects.charts.paths import draw_line
from service.reports.plan.wording import lift_word, title_of
from service.reports.timeline import positions
from service.schemas.results.plan import Design, PlanResult

# The recommended design's curve, and then those of its rivals.
CURVES = ((BLUE, "-"), (ORANGE, "--"), (INK, "-."), (FAINT, "-"))
DONORS_SHOWN = 10


def power_chart(result: PlanResult) -> Chart:
    best, word = result.recommended, lift_word(result)
    shown = [best, *(design for design in result.designs if design is not best)][: len(CURVES)]

    def draw(canvas: Canvas) -> None:
        axes = canvas.axes(3.3)
        for design, (colour, dashes) in zip(shown, CURVES, strict=False):
            lifts, powers = np.array([(point.lift, point.power) for point in design.power]).T
            width = 2.2 if design is best else 1.3
            axes.plot(lifts, powers, color=colour, ls=dashes, lw=width, label=title_of(design))
            axes.plot(design.detectable_lift, result.power, "o", color=colour)
        axes.axhline(result.power, color=MUTED, lw=0.8, ls=":")
        axes.set(xlim=(0, None), ylim=(0, 1.03))
        percent_axis(axes.xaxis, f"True {word}")
        percent_axis(axes.yaxis, "Power")
        canvas.legend(axes)

    caption = (
        f"The chance that the test finds a true {word} of each size. A dot marks the detectable "
        f"{word}, where the power reaches {numbers.level(result.power)}. With no {word}, the power "
        "is the chance of a false alarm."
    )
    if len(shown) < len(result.designs):
        caption += f" Only {len(shown)} of the {len(result.designs)} designs are drawn."
    return Chart("power", f"Power against {word}", caption, draw)


def designs_chart(result: PlanResult) -> Chart:
    best, word, shown = result.recommended, lift_word(result), result.designs[:MAX_ROWS]

    def draw(canvas: Canvas) -> None:
        lifts = [design.detectable_lift for design in shown]
        axes = named_rows(canvas, list(map(title_of, shown)), list(map(numbers.percent, lifts)))
        colours = [BLUE if design is best else FAINT for design in shown]
        axes.barh(range(len(shown)), lifts, 2 * TRACK, color=colours)
        percent_axis(axes.xaxis, f"Detectable {word}")

    caption = (
        "A shorter bar is a more sensitive test, and the recommended one is blue. Small "
        "differences are partly chance, so among close designs take the most convenient."
    )
    if len(shown) < len(result.designs):
        caption += f" These are the {len(shown)} most sensitive of {len(result.designs)}."
    return Chart("designs", "The designs side by side", caption, draw)


def paths_chart(design: Design, outcome: str) -> Chart:
    paths = design.paths

    def draw(canvas: Canvas) -> None:
        axes, x = canvas.axes(3.1), positions(paths.time)
        draw_line(axes, x, floats(paths.observed), INK, "Chosen markets")
        draw_line(axes, x, floats(paths.synthetic), BLUE, "Synthetic control", dashed=True)
        canvas.time_axis(axes, paths.time)
        amount_axis(axes.yaxis, outcome)
        canvas.legend(axes)

    caption = (
        "The chosen markets' sum in the blank periods, the last part of the history, by which no "
        "set was chosen. The synthetic control is a forecast from the donors, fitted only on "
        "earlier periods. An effect must stand out from gaps like these."
    )
    return Chart("markets", "The markets beside their synthetic control", caption, draw)


def weights_chart(design: Design) -> Chart:
    donors = sorted(design.weights, key=lambda donor: -abs(design.weights[donor]))[:DONORS_SHOWN]

    def draw(canvas: Canvas) -> None:
        weights = [design.weights[donor] for donor in donors]
        axes = named_rows(canvas, donors, [f"{weight:z.3f}" for weight in weights])
        axes.barh(range(len(donors)), weights, 2 * TRACK, color=BLUE)
        axes.axvline(0, color=FAINT, lw=0.8)
        amount_axis(axes.xaxis, "Weight")

    caption = "How much each donor counts in the synthetic control. Keep the donors untreated."
    if len(donors) < design.donors:
        caption += f" These are the {len(donors)} largest of {design.donors:,} weights."
    return Chart("weights", "The donors' weights", caption, draw)
