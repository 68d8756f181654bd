"""The phrases that findings share."""

from collections.abc import Sequence

from service.reports import numbers
from service.reports.nouns import is_year
from service.schemas.base import Period
from service.schemas.results.common import Estimate
from service.schemas.study import Study

# With three donors the level is 75%, and one such interval in four excludes zero by chance.
CONVINCING_LEVEL = 0.9
NAMED_LETTERS = 60


def outcome_name(request: Study) -> str:
    name, per = request.panel.outcome or "the outcome", request.panel.per
    if request.panel.aggregate == "count":
        name = "the number of rows"
    elif request.panel.running_total:
        name = f"the change in {name}"
    return f"{name} per {per}" if per else name


def few_names(names: Sequence[str], most: int, otherwise: str) -> str:
    """The names as a phrase, if they are few and short."""
    *others, last = names
    if not others:
        return last
    if len(names) > most or sum(map(len, names)) > NAMED_LETTERS:
        return otherwise
    return f"{', '.join(others)} and {last}"


def period_name(period: Period, noun: str = "period") -> str:
    """A year or a date explains itself; a bare 12 does not."""
    if isinstance(period, str):
        return period
    return f"{period:.15g}" if is_year(period) else f"{noun} {period:.15g}"


def is_convincing(effect: Estimate) -> bool:
    return bool(numbers.excludes_zero(effect)) and (effect.level or 0) >= CONVINCING_LEVEL


def certainty(effect: Estimate, relative: Estimate | None = None) -> str:
    """The interval, in percent if `relative` is given, and whether it leaves room for no effect."""
    if effect.estimate is None:
        return ""
    clear = numbers.excludes_zero(effect)
    if clear is None:
        return "There is no interval, so this figure cannot be told from chance."
    p_value = numbers.p_value(effect.p_value)
    test = f" (p < {p_value[1:]})" if p_value.startswith("<") else f" (p = {p_value})"
    verdict = "excludes zero" if clear else "includes zero, so there may be no effect"
    ends = numbers.percent_interval(relative) if relative else numbers.interval(effect)
    interval = f"interval runs from {ends}"
    if effect.lower is None or effect.upper is None:
        interval = f"one-sided interval is {ends}"
        sought = "increase" if effect.upper is None else "decrease"
        verdict = verdict if clear else f"includes zero, so no {sought} is shown"
    return (
        f"The {numbers.level(effect.level)} {interval}"
        f"{'' if effect.p_value is None else test}. It {verdict}."
    )


def with_verdict(claim: str, effect: Estimate) -> str:
    """Add to a claim how sure it is, since a reader may stop after one sentence."""
    clear = numbers.excludes_zero(effect)
    if clear and not is_convincing(effect):
        return f"Weak evidence: {claim}"
    if clear:
        return claim[0].upper() + claim[1:]
    return f"{'Unconfirmed' if clear is None else 'Not conclusive'}: {claim}"


def next_step(effect: Estimate) -> str:
    """What an interval allows its reader to do."""
    clear = numbers.excludes_zero(effect)
    if clear is None:
        return "Do not decide on this figure alone. More data may give it an interval."
    if not clear:
        return (
            "Do not read this as proof of no effect. If anything in the interval would change your "
            "decision, you need a larger study."
        )
    if not is_convincing(effect):
        return "Take it as a hint, since chance often gives as much at so low a level."
    word = "an increase" if (effect.lower or 0) > 0 else "a decrease"
    return (
        f"Chance is an unlikely cause. Plan on {word}, and check that your decision holds across "
        "the whole interval."
    )


def gap_in_words(effect: Estimate, fraction: float | None = None) -> str:
    if not effect.estimate:
        return "the same as"
    size = numbers.point(effect, signed=False).removeprefix("-")
    share = "" if fraction is None else f" ({numbers.percent(abs(fraction))})"
    return f"an estimated {size}{share} {'more' if effect.estimate > 0 else 'less'} than"
