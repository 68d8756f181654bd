"""Charts of SyncTwin's training, its predictions, and how far its twins can be trusted."""

from collections.abc import Iterator

import numpy as np

from service.methods.synctwin import SyncTwinOptions
from service.reports.charts.canvas import BLUE, INK, MAX_MARKS, ORANGE, Canvas, Chart, amount_axis
from service.reports.charts.marks import floats, mark_value
from service.reports.effects.charts.paths import draw_line, mark_start
from service.reports.timeline import positions
from service.schemas.results.effects import EffectsResult
from service.schemas.results.synctwin import Prediction, SyncTwinDiagnostics

UNITS_SHOWN = 4
COLOURS = BLUE, ORANGE, "#2a8a62", "#8a55b0"


def prediction_chart(predictions: list[Prediction], outcome: str) -> Chart:
    shown = predictions[:UNITS_SHOWN]

    def draw(canvas: Canvas) -> None:
        panels = canvas.panels(len(shown), 2, 2.4)
        for axes, unit in zip(panels, shown, strict=True):
            x = positions(unit.time)
            draw_line(axes, x, floats(unit.untreated), INK, "Without treatment", dashed=True)
            axes.fill_between(x, floats(unit.lower), floats(unit.upper), color=INK, alpha=0.1, lw=0)
            for arm, colour in zip(unit.arms, COLOURS, strict=False):
                draw_line(
                    axes, x, floats(arm.outcome), colour, f"If given {canvas.fit(arm.arm, 0.2)}"
                )
                ends = floats(arm.lower), floats(arm.upper)
                axes.fill_between(x, *ends, color=colour, alpha=0.15, lw=0)
            axes.set_title(canvas.fit(unit.unit, 0.4))
            canvas.time_axis(axes, unit.time)
            amount_axis(axes.yaxis, outcome)
        canvas.legend(panels[0])

    caption = "Each line is an expected course, and its band bounds what would be measured."
    if predictions[UNITS_SHOWN:] or shown[0].arms[len(COLOURS) :]:
        caption += f" At most {UNITS_SHOWN} units and {len(COLOURS)} treatments are drawn."
    return Chart("predictions", "The expected courses", caption, draw)


def trust_charts(result: EffectsResult, outcome: str, options: object) -> Iterator[Chart]:
    tolerance = options.tolerance if isinstance(options, SyncTwinOptions) else None
    compared = [
        (unit.twin.outcome_distance, unit.att.estimate, unit.twin.trusted is False)
        for unit in result.units
        if unit.twin and unit.twin.outcome_distance is not None and unit.att.estimate is not None
    ]
    if not compared:
        return
    distances, effects, missed = np.array(compared).T

    def draw(canvas: Canvas) -> None:
        axes = canvas.axes(3.0)
        for chosen, colour, mark in (missed == 0, BLUE, "o"), (missed == 1, ORANGE, "x"):
            dots = axes.plot(distances[chosen], effects[chosen], mark, color=colour, alpha=0.6)
            dots[0].set_rasterized(len(compared) > MAX_MARKS)
        axes.set_xlim(left=0, auto=None)
        amount_axis(axes.xaxis, "Mean gap before the start")
        amount_axis(axes.yaxis, f"Effect on {outcome}")
        mark_value(canvas, axes, "Tolerance", tolerance)

    caption = (
        "Each mark is a treated unit. The further right it lies, the less its twin resembled it "
        "before the start, and the less its effect can be trusted. A close match is a good sign, "
        "not a guarantee."
    )
    if tolerance is not None:
        caption += f" {int((missed == 0).sum()):,} of {len(compared):,} are within the tolerance."
    yield Chart("trust", "How closely the twins match", caption, draw, compact=True)


def loss_charts(found: SyncTwinDiagnostics) -> Iterator[Chart]:
    restart = next((each for each in found.restarts if each.chosen), None)
    if restart is None:
        return
    losses = restart.losses
    curves = {
        "Predicting the outcome": (losses.training_outcome, losses.validation_outcome),
        "Rebuilding the history": (
            losses.training_reconstruction,
            losses.validation_reconstruction,
        ),
    }

    def draw(canvas: Canvas) -> None:
        panels = canvas.panels(len(curves), 2, 1.9 if canvas.narrow else 2.3)
        for axes, (title, (training, validation)) in zip(panels, curves.items(), strict=True):
            axes.plot(losses.step, floats(training), ".--", color=ORANGE, label="Training")
            axes.plot(losses.step, floats(validation), ".-", color=BLUE, label="Held out")
            mark_start(axes, restart.best_step, "The step that was kept")
            axes.set(title=title, xlabel="Step")
            axes.set_ylim(bottom=0)
            canvas.time_axis(axes, losses.step)
            amount_axis(axes.yaxis, "Mean squared error")
        canvas.legend(panels[0])

    caption = (
        "The errors of the network that summarises histories, on standardised values. Those of "
        "the held-out units should fall and level off."
    )
    if found.restarts[1:]:
        caption += f" This is the best of {len(found.restarts)} restarts."
    yield Chart("losses", "The losses during training", caption, draw)
