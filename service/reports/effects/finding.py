"""What an effects result says, in plain words."""

from service.reports import numbers
from service.reports.finding import few_names, gap_in_words, period_name, with_verdict
from service.schemas.results.common import Estimate
from service.schemas.results.effects import EffectsResult, Look, UnitEffects

NAMED_UNITS = 3
# A count's counterfactual may dip below zero now and then, and still be a base for percentages.
ONE_SIDED = 0.9
# These start from a unit's last outcomes, so their error before the start tells nothing.
FORECASTERS = {"kriging", "did", "series"}


def effect_claim(
    result: EffectsResult, outcome: str, relative: Estimate | None, in_logs: bool
) -> str:
    who = treated_units(result)
    if result.att.estimate is None:
        return f"The effect on {outcome} is unknown: no treated period of {who} has an estimate."
    starts = {unit.first_treated for unit in result.units}
    start = starts.pop() if len(starts) == 1 else None
    when = "once treated" if start is None else f"from {period_name(start)} on"
    effect, fraction = result.summary(), relative.estimate if relative else None
    gap = gap_in_words(effect, fraction)
    if in_logs and fraction:
        direction = "more" if fraction > 0 else "less"
        gap = f"an estimated {numbers.percent(abs(fraction))} {direction} than"
    claim = f"{when}, {outcome} for {who} averaged {gap} it would have without treatment."
    return with_verdict(claim, effect)


def advice(look: Look | None, sequential: Estimate | None, doubtful: bool = False) -> str:
    """Whether an experiment that is watched against a horizon may end."""
    if look is None:
        return ""
    if look.number > look.horizon:
        return f"The {look.horizon} planned periods have passed, so this interval is for one look."
    so_far = f"after {look.number} of {look.horizon} planned periods"
    if doubtful and look.number < look.horizon:
        return f"Keep going: {so_far}, the answer is in doubt."
    if doubtful:
        return f"The {look.horizon} planned periods are over, but the answer is in doubt."
    if not look.may_stop:
        return f"Keep going: {so_far}, no effect is established."
    found = (
        "an effect is established"
        if sequential and numbers.excludes_zero(sequential)
        else "no effect was found"
    )
    return f"You may stop: {so_far}, {found}."


def _fits_the_path(result: EffectsResult) -> bool:
    methods = {result.method}
    for cohort in getattr(result.diagnostics, "cohorts", ()):
        methods |= {member.method for member in getattr(cohort.fit, "members", ())}
    return not methods & FORECASTERS


def abadies_test(result: EffectsResult) -> str:
    """For one unit and one look, if the method fits the path before the start."""
    unit, test = result.units[0], result.units[0].rmse_ratio_test
    if test is None or result.units[1:] or result.sequential or not _fits_the_path(result):
        return ""
    return (
        f"By Abadie's test, the ratio of {unit.unit}'s error after the start to that before it "
        f"ranks {test.rank:,} of {test.units:,} (p = {numbers.p_value(test.p_value)})."
    )


def treated_units(result: EffectsResult) -> str:
    names = [unit.unit for unit in result.units]
    return few_names(names, NAMED_UNITS, f"the {len(names):,} treated units")


def ranked_units(result: EffectsResult) -> list[UnitEffects]:
    """The units that have an effect, from the lowest to the highest."""
    estimated = (unit for unit in result.units if unit.att.estimate is not None)
    return sorted(estimated, key=lambda unit: unit.att.estimate or 0)


def shown_relative(result: EffectsResult, in_logs: bool) -> Estimate | None:
    """The headline as a percentage, unless that would mislead.

    It would for an outcome that may be zero, that swings around zero, or that seems to be a
    logarithm and was not declared as one.
    """
    relative = (
        result.look.relative_effect if result.look and result.sequential else result.relative_effect
    )
    if relative is None or relative.estimate is None:
        return None
    if in_logs:
        return relative
    values = [value for unit in result.units for value in unit.counterfactual if value]
    is_unbounded = numbers.has_interval(result.summary()) and not numbers.has_interval(relative)
    swings = abs(sum(values)) <= ONE_SIDED * sum(map(abs, values))
    looks_logged = any(warning.code == "looks_logged" for warning in result.warnings)
    return None if is_unbounded or swings or looks_logged else relative
