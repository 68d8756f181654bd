"""Charts of the effect itself: over time, and from unit to unit."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from service.reports import numbers
from service.reports.charts.canvas import (
    BLUE,
    FAINT,
    MUTED,
    ORANGE,
    PALE_BLUE,
    Canvas,
    Chart,
    amount_axis,
)
from service.reports.charts.marks import (
    MAX_ROWS,
    Row,
    estimate_rows,
    estimate_series,
    floats,
    mark_value,
)
from service.reports.effects.charts.overview import assignment_charts, overview_chart
from service.reports.effects.charts.paths import (
    Paths,
    draw_line,
    draw_paths,
    mark_start,
    mean_paths,
    past_shown,
    unit_paths,
    zoomed,
)
from service.reports.effects.figures import Figures
from service.reports.effects.finding import ranked_units, treated_units
from service.reports.nouns import plural
from service.reports.timeline import position, positions
from service.schemas.base import nullable
from service.schemas.results.effects import EffectsResult, EventTimeEffect, UnitEffects
from service.schemas.results.synctwin import SyncTwinDiagnostics
from service.wording import counted

UNITS_SHOWN = 4


def effect_charts(figures: Figures, outcome: str) -> Iterator[Chart]:
    result = figures.result
    paths = mean_paths(result.units, result.event_time, _step(result))
    yield overview_chart(figures, paths, outcome)
    is_zoomed = len(zoomed(paths).periods) < len(paths.periods)
    yield replace(_effects(result, paths, outcome), in_report=is_zoomed)
    if len(result.units) == 1:
        yield replace(_gap(result.units[0], outcome), in_report=False)
    yield from assignment_charts(figures)
    if result.event_time:
        yield _event_time(figures, outcome)
    ranked = ranked_units(result)
    if len(ranked) > 1:
        yield _spread(result, ranked, outcome)
        yield _units(result, ranked, outcome)


def _step(result: EffectsResult) -> float | None:
    found = result.diagnostics
    return found.step_length if isinstance(found, SyncTwinDiagnostics) else None


def _one_step_remark(unit: UnitEffects) -> str:
    if unit.one_step_ahead is None:
        return ""
    return " Before the start, each period is predicted one step ahead, which is an easier task."


def _effects(result: EffectsResult, paths: Paths, outcome: str) -> Chart:
    def draw(canvas: Canvas) -> None:
        axes = canvas.axes(3.1 if canvas.narrow else 3.6)
        start = (
            "Treatment starts" if paths.aligned or canvas.narrow else f"Treated from {paths.start}"
        )
        draw_paths(canvas, axes, paths, outcome, start)
        canvas.legend(axes)

    caption = (
        "The dashed line estimates what would have happened without treatment. After the start, "
        "the gap between the lines is the effect; before it, they should lie close together."
    )
    caption += _one_step_remark(result.units[0])
    if len(result.units) > 1:
        caption += " Both are means over the treated units."
    if isinstance(result.diagnostics, SyncTwinDiagnostics) and result.diagnostics.correction:
        caption += (
            " Only after the start is each twin corrected by a regression on the unit's history, "
            "so a gap before it need not bias the effect."
        )
    if result.band == "simultaneous":
        caption += " The band holds for all treated periods at once."
    if result.anticipation:
        gap = counted(result.anticipation, "period")
        caption += f" The last {gap} before the start did not enter the fit."
    if paths.aligned:
        caption += (
            " Units are aligned on their own starts, so a step may come from units entering or "
            "leaving the mean. Times that few of them reach are left out."
        )
    title = f"{treated_units(result)}: {outcome}, observed and without treatment"
    return Chart(
        "effects", title.removeprefix("the ") if result.units[1:] else title, caption, draw
    )


def _gap(unit: UnitEffects, outcome: str) -> Chart:
    def draw(canvas: Canvas) -> None:
        axes, paths, x = canvas.axes(2.3), unit_paths(unit), positions(unit.time)
        ends = paths.observed - paths.upper, paths.observed - paths.lower
        axes.fill_between(x, *ends, color=PALE_BLUE, lw=0, zorder=0)
        axes.axhline(0, color=MUTED, lw=0.8)
        draw_line(axes, x, paths.observed - paths.counterfactual, BLUE)
        mark_start(axes, unit.first_treated)
        canvas.time_axis(axes, unit.time)
        amount_axis(axes.yaxis, f"Gap in {outcome}")

    caption = "The observed outcome less the estimate without treatment, period by period."
    return Chart("gap", "The gap over time", caption + _one_step_remark(unit), draw)


def _drawn_event_times(result: EffectsResult) -> list[EventTimeEffect]:
    """Before the start, the errors one step ahead replace the gaps, if the result has them."""
    if result.units[0].one_step_ahead is None:
        return result.event_time
    paths = mean_paths(result.units)
    errors = (paths.observed - paths.counterfactual)[
        positions(paths.periods) < position(paths.start)
    ]
    before = [
        EventTimeEffect(event_time=time, units=len(result.units), estimate=error)
        for time, error in enumerate(nullable(errors), start=-len(errors))
    ]
    return before + [each for each in result.event_time if each.event_time >= 0]


def _event_time(figures: Figures, outcome: str) -> Chart:
    result = figures.result
    leads = result.checks.backdate.leads if result.checks.backdate else []
    earliest = -past_shown(result.event_time[-1].event_time + 1)

    def draw(canvas: Canvas) -> None:
        axes = canvas.axes(2.9)
        shown = [each for each in _drawn_event_times(result) if each.event_time >= earliest]
        for after, colour, label in (False, FAINT, "Error of the fit"), (True, BLUE, "Effect"):
            part = [each for each in shown if (each.event_time >= 0) == after]
            x = floats([each.event_time for each in part])
            estimate_series(axes, x, part, colour, label, len(shown))
        if leads:  # A little aside, so that they hide nothing.
            x = floats([each.event_time + 0.25 for each in leads])
            estimate_series(axes, x, leads, ORANGE, "Backtest", len(shown))
        axes.axvline(-0.5, color=MUTED, lw=1, ls=":")
        canvas.time_axis(axes, [each.event_time for each in result.event_time])
        noun = "period" if figures.has_visits else figures.period
        axes.set_xlabel(f"{plural(noun)} since the start".capitalize())
        amount_axis(axes.yaxis, f"Gap in {outcome}")
        canvas.legend(axes)

    caption = "The mean gap at each distance from the start, where 0 is the first treated period."
    caption += _one_step_remark(result.units[0])
    caption += " Small gaps before the start do not prove the effect."
    counts = [each.units for each in result.event_time]
    if min(counts) < max(counts):
        caption += f" The points rest on {min(counts):,} to {max(counts):,} units each."
    if step := _step(result):
        caption += f" A period is the usual time between visits, {step:.3g}."
    return Chart("event_time", "The event study", caption, draw, compact=True)


def _spread(result: EffectsResult, ranked: list[UnitEffects], outcome: str) -> Chart:
    label, overall = f"Effect on {outcome}", ("Overall", result.att.estimate)

    def draw(canvas: Canvas) -> None:
        if len(ranked) <= MAX_ROWS:
            rows = [Row(unit.unit, unit.att, numbers.point(unit.att)) for unit in ranked]
            estimate_rows(canvas, rows, label, overall)
            return
        axes = canvas.axes(2.9)
        effects = floats([unit.att.estimate for unit in ranked])
        # Effects that differ only by rounding cannot be split into bins.
        room = 1e-6 * np.abs(effects).max()
        span = effects[0] - room, effects[-1] + room
        bins = min(int(2 * len(ranked) ** 0.5), 40)
        axes.hist(effects, bins, range=span, color=BLUE, edgecolor="white", lw=0.4)
        axes.axvline(0, color=MUTED, lw=0.8)
        amount_axis(axes.xaxis, label)
        amount_axis(axes.yaxis, "Units")
        axes.locator_params("y", integer=True)
        mark_value(canvas, axes, *overall)

    caption = (
        "Each unit's mean effect. Every estimate carries its own error, so they tend to differ "
        "more than the true effects do."
    )
    return Chart("spread", "The effect from unit to unit", caption, draw, compact=True)


def _units(result: EffectsResult, ranked: list[UnitEffects], outcome: str) -> Chart:
    count = min(len(ranked), UNITS_SHOWN)
    shown = [ranked[int((index + 0.5) / count * len(ranked))] for index in range(count)]

    def draw(canvas: Canvas) -> None:
        panels = canvas.panels(count, 2, 2.0)
        for axes, unit in zip(panels, shown, strict=True):
            draw_paths(canvas, axes, zoomed(unit_paths(unit)), outcome, "Treatment starts")
            axes.set_title(canvas.fit(unit.unit, 0.58 if canvas.narrow else 0.28))
            axes.set_title(numbers.point(unit.att), loc="right", color=MUTED)
        canvas.legend(panels[0])

    caption = "In order of their effects, which stand at the top right."
    if count < len(ranked):
        caption = (
            f"The middle unit of each quarter of the {len(ranked):,}, ranked by the effect at the "
            "top right. They are not chosen for their fit."
        )
    partners = "twins" if _step(result) else "counterfactuals"
    return Chart("units", f"Units beside their {partners}", caption, draw)
