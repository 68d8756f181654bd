"""Charts that test an effect: placebos, an earlier start, and donors left out."""

import math
from collections import Counter
from collections.abc import Iterator

import numpy as np
from matplotlib.collections import LineCollection

from service.reports import numbers
from service.reports.charts.canvas import FAINT, MUTED, ORANGE, Canvas, Chart, amount_axis
from service.reports.charts.marks import Row, estimate_rows, estimate_series, floats
from service.reports.effects.charts.paths import draw_paths, mark_start, mean_paths
from service.reports.effects.trust import rests_on_placebos
from service.reports.finding import period_name
from service.reports.nouns import period_noun, plural
from service.reports.timeline import positions
from service.schemas.results.common import Estimate
from service.schemas.results.effects import Backdate, DonorLeftOut, EffectsResult, Placebo
from service.wording import counted

# Placebos with more than this multiple of the treated units' squared error are not drawn.
WORST_FIT = 5
# Of the placebos' lines in the chart. More would add bytes, and nothing to see.
MAX_POINTS, MIN_LINES = 5000, 20
MAX_TREATED_LINES = 5


def check_charts(result: EffectsResult, outcome: str) -> Iterator[Chart]:
    yield from _placebos(result, outcome)
    if result.checks.backdate:
        yield _backdate(result.checks.backdate, outcome)
    if result.checks.leave_one_out:
        yield _leave_one_out(result.checks.leave_one_out, result.att, outcome)


def _comparable(placebos: list[Placebo], largest_error: float) -> list[Placebo]:
    return [
        each for each in placebos if each.pre_rmse is not None and each.pre_rmse <= largest_error
    ]


def _placebos(result: EffectsResult, outcome: str) -> Iterator[Chart]:
    sizes = Counter(unit.first_treated for unit in result.units)
    # The start of a later episode is no unit's first.
    studies = [each for each in result.placebos if each.first_treated in sizes]
    if not (studies := [each for each in studies if any(unit.effect for unit in each.units)]):
        return
    study = max(studies, key=lambda each: sizes[each.first_treated])
    treated = [unit for unit in result.units if unit.first_treated == study.first_treated]
    errors = [unit.pre_rmse for unit in treated if unit.pre_rmse is not None]
    error = float(np.median(errors or [0]))
    kept = _comparable(study.units, math.sqrt(WORST_FIT) * error)
    lines = max(MAX_POINTS // len(study.time), MIN_LINES)
    shown = treated[:: math.ceil(len(treated) / MAX_TREATED_LINES)]

    def draw(canvas: Canvas) -> None:
        x = positions(study.time)
        axes, gaps = canvas.axes(2.9), [floats(each.effect) for each in kept if each.effect]
        paths = [np.column_stack([x, gap]) for gap in gaps[:: math.ceil(len(gaps) / lines) or 1]]
        axes.add_collection(LineCollection(paths, color=FAINT, lw=0.6, label="Placebos"))
        axes.axhline(0, color=MUTED, lw=0.8)
        own = np.column_stack([floats(unit.effect)[: len(x)] for unit in shown])
        axes.plot(x, own, color=ORANGE, lw=1.2 if shown[1:] else 2)[0].set_label("Treated")
        mark_start(axes, study.first_treated)
        canvas.time_axis(axes, study.time)
        amount_axis(axes.yaxis, f"Gap in {outcome}")
        canvas.legend(axes)

    own_error = "the treated units' median" if treated[1:] else "the treated unit's"
    caption = (
        "Each grey line is an untreated unit, estimated as if it had been treated. These are the "
        f"{len(kept):,} of {len(study.units):,} whose mean squared error before the start is "
        f"within {WORST_FIT} times {own_error}. A large effect would stand out from them"
    )
    caption += "; a mean over units can be clear though none stands out." if treated[1:] else "."
    if len(sizes) > 1:
        caption += f" Shown for the {counted(len(treated), 'unit')} first treated in"
        caption += f" {period_name(study.first_treated)}."
    if len(shown) < len(treated):
        caption += f" Only {len(shown)} of the {len(treated):,} treated units are drawn."
    if len(study.units) > lines or not all(unit.effect for unit in study.units):
        caption += " Only some of the placebos are drawn."
    title = "The gap among the placebos' gaps"
    # A mean over several units is judged against groups of placebos, and not against these lines.
    is_telling = rests_on_placebos(result) and not result.units[1:]
    yield Chart("placebos", title, caption, draw, in_report=is_telling)


def _backdate(backdate: Backdate, outcome: str) -> Chart:
    def draw(canvas: Canvas) -> None:
        axes, leads = canvas.axes(3.1), backdate.leads
        if not leads:
            draw_paths(canvas, axes, mean_paths(backdate.units), outcome, "Pretended start")
            canvas.legend(axes)
            return
        times = [each.event_time for each in leads]
        estimate_series(axes, floats(times), leads, ORANGE, "", len(leads))
        axes.set_xlim(times[0] - 0.5, times[-1] + 0.5)
        canvas.time_axis(axes, times)
        noun = period_noun(backdate.units[0].time)
        axes.set_xlabel(f"{plural(noun)} from the real start".capitalize())
        amount_axis(axes.yaxis, f"Gap in {outcome}")

    caption = (
        "The start is moved back and the treated periods are cut off, so the gaps should lie "
        f"around zero. Their mean is {numbers.ranged(backdate.att)}."
    )
    return Chart("backdate", "A start that never happened", caption, draw, compact=True)


def _leave_one_out(refits: list[DonorLeftOut], att: Estimate, outcome: str) -> Chart:
    def draw(canvas: Canvas) -> None:
        rows = [
            Row(each.donor, Estimate(estimate=each.att), numbers.number(each.att, signed=True))
            for each in refits
        ]
        estimate_rows(canvas, rows, f"Effect on {outcome}", ("With all donors", att.estimate))

    caption = (
        "The effect when one donor is left out, for those that move it most. A sound result does "
        "not hang on any one of them."
    )
    return Chart("leave_one_out", "Without each donor", caption, draw, compact=True)
