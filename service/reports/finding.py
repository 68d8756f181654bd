"""What a result says, in plain words. The words hold users' text: escape them where shown."""

from service.panels.labels import counted
from service.reports import numbers
from service.schemas.results.common import Estimate
from service.schemas.results.effects import EffectsResult
from service.schemas.results.sequences import SequenceOutcome, SequencesResult
from service.schemas.study import Study

NAMED_UNITS, NAMED_LETTERS = 3, 60


def finding(result: EffectsResult | SequencesResult, request: Study) -> str:
    """The effect, then how sure it is. `request` is the job's."""
    return " ".join(filter(None, finding_parts(result, request)))


def finding_parts(result: EffectsResult | SequencesResult, request: Study) -> tuple[str, str]:
    """The sentence that gives the effect, and those that qualify it."""
    outcome = outcome_name(request)
    if isinstance(result, EffectsResult):
        return _of_effects(result, outcome), certainty(result.att)
    return _of_sequences(result, outcome)


def outcome_name(request: Study) -> str:
    return request.panel.outcome or "the outcome"


def treated_units(result: EffectsResult) -> str:
    """Their names if those are few and short, or else their number."""
    *others, last = names = [unit.unit for unit in result.units]
    if not others:
        return last
    if len(names) > NAMED_UNITS or sum(map(len, names)) > NAMED_LETTERS:
        return f"the {len(names):,} treated units"
    return f"{', '.join(others)} and {last}"


def certainty(effect: Estimate) -> str:
    """The interval, and whether it leaves room for no effect."""
    if effect.estimate is None:
        return ""
    clear = numbers.excludes_zero(effect)
    if clear is None:
        return "There is no interval, so this figure cannot be told from chance."
    p_value = numbers.p_value(effect.p_value)
    test = f" (p < {p_value[1:]})" if p_value.startswith("<") else f" (p = {p_value})"
    verdict = "excludes zero" if clear else "includes zero, so there may be no effect"
    return (
        f"The {numbers.level(effect.level)} interval for the effect, {numbers.interval(effect)}, "
        f"{verdict}{'' if effect.p_value is None else test}."
    )


def leading_sequence(result: SequencesResult) -> SequenceOutcome | None:
    """The first sequence that leaves control and that the data can answer."""
    return next((each for each in result.sequences if each.actions and each.identified), None)


def _of_effects(result: EffectsResult, outcome: str) -> str:
    who = treated_units(result)
    if result.att.estimate is None:
        return f"The effect on {outcome} is unknown: no treated period of {who} has an estimate."
    starts = {unit.first_treated for unit in result.units}
    start = starts.pop() if len(starts) == 1 else None
    when = "once treated" if start is None else f"from {_period(start)} on"
    gap = _gap(result.att, result.relative_effect.estimate)
    claim = f"{when}, {outcome} for {who} averaged {gap} it would have without treatment."
    return _opened(claim, result.att)


def _of_sequences(result: SequencesResult, outcome: str) -> tuple[str, str]:
    unanswered = [each for each in result.sequences if not each.identified]
    lead = leading_sequence(result)
    if lead is None and unanswered:
        first = unanswered[0]
        return (
            f'The data cannot tell what "{first.name}" would do to {outcome}.',
            first.reason or "",
        )
    if lead is None:
        only = result.sequences[0]
        mean = numbers.point(only.mean, signed=False)
        claim = f"In control, {outcome} in {_period(only.at)} would average an estimated {mean}."
        return claim, "No sequence leaves control, so there is no effect to give."
    claim = (
        f'with the sequence "{lead.name}", {outcome} in {_period(lead.at)} would average '
        f"{_gap(lead.effect)} it would in control, over {counted(len(lead.units.unit), 'unit')}."
    )
    caveat = certainty(lead.effect)
    if unanswered:
        caveat += f" The data cannot answer {len(unanswered)} of the {len(result.sequences)}"
        caveat += " sequences."
    return _opened(claim, lead.effect), caveat


def _opened(claim: str, effect: Estimate) -> str:
    """A reader may stop after one sentence, so that sentence must carry the doubt."""
    if numbers.excludes_zero(effect) is False:
        return f"No clear effect: {claim}"
    return claim[0].upper() + claim[1:]


def _gap(effect: Estimate, fraction: float | None = None) -> str:
    if not effect.estimate:
        return "the same as"
    size = numbers.point(effect, signed=False).removeprefix("-")
    share = "" if fraction is None else f" ({numbers.percent(abs(fraction))})"
    return f"an estimated {size}{share} {'more' if effect.estimate > 0 else 'less'} than"


def _period(period: str | float) -> str:
    """A year or a date explains itself; a bare 12 does not."""
    return str(period) if isinstance(period, str) or 1500 <= period < 2500 else f"period {period}"
