"""Charts of how a synthetic control was built: weights, members and states."""

from collections.abc import Iterator, Sequence

import numpy as np

from service.reports import numbers
from service.reports.charts.canvas import BLUE, FAINT, MUTED, ORANGE, Canvas, Chart, amount_axis
from service.reports.charts.marks import TRACK, Row, estimate_rows, named_rows
from service.reports.effects.charts.paths import mark_start
from service.reports.effects.tables import mean_weights
from service.reports.finding import period_name
from service.reports.timeline import positions
from service.schemas.base import Period
from service.schemas.results.auto import AutoDiagnostics
from service.schemas.results.common import Estimate
from service.schemas.results.effects import EffectsResult, PanelDiagnostics
from service.schemas.results.series import SeriesDiagnostics, SeriesUnit
from service.schemas.results.tasc import TascDiagnostics
from service.schemas.results.weighting import Targeting, WeightingDiagnostics
from service.wording import counted

DONORS_SHOWN = 10
STATES_SHOWN = 6
Weights = dict[str, float]


def fit_charts(result: EffectsResult, found: PanelDiagnostics, outcome: str) -> Iterator[Chart]:
    fits = [each.fit for each in found.cohorts]
    series = [each.series if isinstance(each, AutoDiagnostics) else each for each in fits]
    units = [unit for fit in series if isinstance(fit, SeriesDiagnostics) for unit in fit.units]
    yield from _controls(units) if units else _weights(result, found)
    cohort = max(found.cohorts, key=lambda each: len(each.units))
    scope = ""
    if found.cohorts[1:]:
        scope = f" Shown for the {counted(len(cohort.units), 'unit')} first treated in"
        scope += f" {period_name(cohort.first_treated)}."
    if isinstance(cohort.fit, AutoDiagnostics) and cohort.fit.members[0].estimate is not None:
        yield _members(cohort.fit, outcome, scope)
    if isinstance(cohort.fit, TascDiagnostics):
        unit = next(each for each in result.units if each.first_treated == cohort.first_treated)
        yield _states(cohort.fit, unit.time, cohort.first_treated, scope)
        if cohort.fit.log_likelihood:
            yield _likelihood(cohort.fit, scope)


def _tilted(targeting: Targeting) -> Weights:
    periods = [period.weights for period in targeting.periods]
    return mean_weights(periods or [targeting.starting_weights])


def _weights(result: EffectsResult, found: PanelDiagnostics) -> Iterator[Chart]:
    fits = [each.fit for each in found.cohorts if isinstance(each.fit, WeightingDiagnostics)]
    targeted = [unit.targeting for fit in fits for unit in fit.units if unit.targeting]
    caption = "How much each donor counts in the counterfactual."
    if targeted:
        series = [
            ("Before tilting", FAINT, mean_weights([each.starting_weights for each in targeted])),
            ("After tilting", BLUE, mean_weights([_tilted(each) for each in targeted])),
        ]
        caption += " The tilted weights are means over the treated periods."
    else:
        given = [unit.weights for unit in result.units if unit.weights is not None]
        series = [("", BLUE, mean_weights(given))]
    size = mean_weights([{donor: abs(w) for donor, w in each.items()} for *_, each in series])
    donors = sorted(size, key=lambda donor: -size[donor])[:DONORS_SHOWN]
    if not donors:
        return

    def draw(canvas: Canvas) -> None:
        table = [[weights.get(donor, 0.0) for donor in donors] for *_, weights in series]
        notes = [" to ".join(f"{w:z.3f}" for w in row) for row in zip(*table, strict=True)]
        axes = named_rows(canvas, donors, notes)
        height = 2 * TRACK / len(series)
        for index, ((label, colour, _), values) in enumerate(zip(series, table, strict=True)):
            places = np.arange(len(donors)) - TRACK + index * height
            axes.barh(places, values, height, align="edge", color=colour, label=label)
        axes.axvline(0, color=FAINT, lw=0.8)
        amount_axis(axes.xaxis, "Weight")
        if targeted:
            canvas.legend(axes)

    if result.units[1:]:
        caption += " Averaged over the treated units."
    if len(donors) < len(size):
        caption += f" These are the {len(donors)} largest of {len(size):,} weights."
    yield Chart("weights", "The donors' weights", caption, draw, compact=True)


def _controls(units: Sequence[SeriesUnit]) -> Iterator[Chart]:
    """Controls may be on any scale, so their weights do not say which of them mattered."""
    shares = mean_weights([{c.control: c.explained for c in unit.controls} for unit in units])
    weights = mean_weights([{c.control: c.weight for c in unit.controls} for unit in units])
    names = sorted(shares, key=lambda name: -shares[name])[:DONORS_SHOWN]

    def draw(canvas: Canvas) -> None:
        notes = [f"{shares[name]:z.0%}, weight {numbers.number(weights[name])}" for name in names]
        axes = named_rows(canvas, names, notes)
        axes.barh(range(len(names)), [100 * shares[name] for name in names], 2 * TRACK, color=BLUE)
        amount_axis(axes.xaxis, "Variance explained, %")

    caption = (
        f"The controls explain {sum(shares.values()):z.0%} of the variance that a forecast from "
        "the unit's own past leaves. A weight is what the counterfactual gains from one more of "
        "that control."
    )
    if units[1:]:
        caption += " Averaged over the treated units."
    if any(shares.values()):
        yield Chart("controls", "Which controls mattered", caption, draw, compact=True)


def _members(fit: AutoDiagnostics, outcome: str, scope: str) -> Chart:
    def draw(canvas: Canvas) -> None:
        rows = [
            Row(
                f"{each.method}, shifted" if each.shifted else each.method,
                Estimate(estimate=each.estimate),
                f"{numbers.number(each.estimate, signed=True)}, weight {each.weight:.0%}",
            )
            for each in sorted(fit.members, key=lambda each: -each.weight)
        ]
        parts = [each.weight * each.estimate for each in fit.members if each.estimate is not None]
        combined = "Combined", sum(parts) if parts else None
        estimate_rows(canvas, rows, f"Effect on {outcome}", combined)

    caption = "The effect according to each method alone, and its weight in the combination."
    if any(each.shifted for each in fit.members):
        caption += " A shifted method is moved to meet the last outcome before the start."
    return Chart(
        "members",
        "The methods that were combined",
        caption + scope,
        draw,
        compact=True,
        in_report=len(fit.members) > 1,
    )


def _states(fit: TascDiagnostics, periods: list[Period], start: Period, scope: str) -> Chart:
    def draw(canvas: Canvas) -> None:
        axes = canvas.axes(2.9)
        for number, state in enumerate(np.array(fit.states).T[:STATES_SHOWN], start=1):
            axes.plot(positions(periods), state, lw=1.4, label=f"State {number}")
        mark_start(axes, start)
        canvas.time_axis(axes, periods)
        amount_axis(axes.yaxis)
        canvas.legend(axes, narrow_columns=3)

    caption = (
        "The shared trends of which every unit is a mix. Their shapes matter, not their scale."
    )
    if len(fit.states[0]) > STATES_SHOWN:
        caption += f" These are the first {STATES_SHOWN} of {len(fit.states[0])}."
    return Chart("states", "The hidden states", caption + scope, draw, compact=True)


def _likelihood(fit: TascDiagnostics, scope: str) -> Chart:
    def draw(canvas: Canvas) -> None:
        curves = [("Before the start", fit.log_likelihood, BLUE)]
        if fit.full_log_likelihood:
            curves.append(("All periods", fit.full_log_likelihood, ORANGE))
        panels = canvas.panels(len(curves), 2, 1.7 if canvas.narrow and curves[1:] else 2.5)
        for axes, (title, values, colour) in zip(panels, curves, strict=True):
            axes.plot(values, "o-", color=colour, markevery=[-1])
            axes.set_title(title if curves[1:] else "", color=MUTED)
            axes.set_xlabel("Iteration")
            canvas.time_axis(axes, [0])
            amount_axis(axes.yaxis, "Log-likelihood")

    caption = "How well the model explains the data as fitting goes on. It should level off."
    return Chart("likelihood", "The likelihood during the fit", caption + scope, draw, compact=True)
