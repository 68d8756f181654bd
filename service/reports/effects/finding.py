"""What an effects result says in plain words: what happened, how sure it is, and what to do."""

from service.reports import numbers
from service.reports.effects.figures import Figures
from service.reports.finding import (
    certainty,
    few_names,
    gap_in_words,
    is_convincing,
    next_step,
    period_name,
    with_verdict,
)
from service.reports.nouns import plural
from service.schemas.results.common import Estimate, verdict_of
from service.schemas.results.effects import EffectsResult, UnitEffects
from service.wording import counted

NAMED_UNITS = 3


def effect_claim(figures: Figures) -> str:
    result, outcome = figures.result, figures.outcome
    many = f"the {len(result.units):,} treated {plural(figures.unit)}"
    who = few_names([unit.unit for unit in result.units], NAMED_UNITS, many)
    if result.att.estimate is None:
        return f"The effect on {outcome} is unknown: no treated period of {who} has an estimate."
    if total := figures.leading_total:
        return with_verdict(_total_claim(figures, total), total)
    starts = {unit.first_treated for unit in result.units}
    when = "once treated" if len(starts) > 1 else f"from {period_name(starts.pop())} on"
    when = "while treated" if figures.ends else when
    effect, fraction = result.summary(), figures.relative.estimate if figures.relative else None
    gap = gap_in_words(effect, fraction)
    if figures.in_logs and fraction:
        direction = "more" if fraction > 0 else "less"
        gap = f"an estimated {numbers.percent(abs(fraction))} {direction} than"
    elif figures.totals.total_effect:
        gap = gap.replace(" than", f" {figures.per_cell} than")
    claim = f"{when}, {outcome} for {who} averaged {gap} it would have without treatment."
    return with_verdict(claim, effect)


def _total_claim(figures: Figures, total: Estimate) -> str:
    units, totals, size = figures.result.units, figures.totals, total.estimate or 0
    direction = "extra" if size >= 0 else "fewer" if figures.amount.endswith("s") else "less"
    claim = f"about {numbers.about(abs(size))} {direction} {figures.amount}"
    if lift := totals.total_lift:
        claim += f" ({numbers.percent(lift.estimate, signed=True)})"
    if units[1:]:
        claim += f" in {len(units):,} {plural(figures.unit)}"
    elif units[0].unit != figures.amount:  # A lone series is named after its outcome.
        claim += f" in {units[0].unit}"
    # Yearly figures often count what exists, such as banks, and each year counts it again.
    claim += ", summed" if figures.period == "year" else ""
    claim += f" over {counted(figures.periods('treated'), figures.period)}"
    if figures.periods("cooldown"):
        claim += " and the cool-down"
    if gain := totals.return_on_spend:
        claim += f", a return on spend of {numbers.point(gain, signed=False)}"
    return claim + "."


def how_sure(figures: Figures) -> str:
    """Of the figure that leads. Weights, logarithms or a cool-down can set the two apart."""
    mean, total = figures.result.summary(), figures.totals.total_effect
    share = figures.relative if figures.in_logs else None
    said = certainty(figures.leading_total) if figures.leading_total else certainty(mean, share)
    if total is None or verdict_of(total) == verdict_of(mean):
        return said
    if figures.in_logs or figures.panel.per or figures.panel.weights:
        of_mean, of_total = "does not go by size", f"counts each {figures.unit} by its size"
    else:
        of_mean, of_total = "leaves out the cool-down", "includes the cool-down"
    other, name = total, f"The total, which {of_total},"
    if figures.leading_total:
        other, name = mean, f"The average, which {of_mean},"
    shown = {"increase": "an increase", "decrease": "a decrease"}.get(verdict_of(other))
    return f"{said} {name} shows {shown or 'no clear effect'}."


def what_to_do(figures: Figures, doubtful: bool) -> str:
    result, look = figures.result, figures.result.look
    stop = _whether_to_stop(figures, doubtful)
    if doubtful or (look and look.number < look.horizon):
        return stop
    step = next_step(figures.leading_total or result.summary())
    gain = figures.totals.return_on_spend
    if gain and gain.estimate and gain.lower and gain.lower > 0 and is_convincing(gain):
        even, safe = numbers.number(1 / gain.estimate), numbers.number(1 / gain.lower)
        step = (
            f"The spending pays if you value {figures.amount} at over {even} each. At the low end "
            f"of the return's interval, that takes {safe}."
        )
    return f"{stop} {step}".strip()


def _whether_to_stop(figures: Figures, doubtful: bool) -> str:
    look, sequential = figures.result.look, figures.result.sequential
    if look is None:
        return ""
    planned = counted(look.horizon, f"planned {figures.period}")
    if look.number > look.horizon:
        return f"The data goes beyond the {planned}, so this interval is for one look."
    so_far, is_early = f"after {look.number} of {planned}", look.number < look.horizon
    if doubtful:
        return f"{'Keep going' if is_early else 'Time is up'}: {so_far}, the answer is in doubt."
    if not look.may_stop:
        return f"Keep going: {so_far}, no effect is established."
    if not (sequential and numbers.excludes_zero(sequential)):
        return f"You may stop: {so_far}, no effect was found."
    caution = " An early stop tends to overstate its size." if is_early else ""
    return f"You may stop: {so_far}, an effect is established.{caution}"


def treated_units(result: EffectsResult) -> str:
    names = [unit.unit for unit in result.units]
    return few_names(names, NAMED_UNITS, f"the {len(names):,} treated units")


def ranked_units(result: EffectsResult) -> list[UnitEffects]:
    """The units that have an effect, from the lowest to the highest."""
    estimated = (unit for unit in result.units if unit.att.estimate is not None)
    return sorted(estimated, key=lambda unit: unit.att.estimate or 0)
