"""Whether an effect can be trusted: an answer, and then the evidence for it."""

from collections.abc import Iterator

from service.reports import numbers
from service.schemas.results.effects import EffectsResult

# These start from a unit's last outcomes, so their error before the start tells nothing.
FORECASTERS = {"kriging", "did", "series"}
NO_PROOF = "That is no proof: a backtest can pass although the estimate is biased."


def rests_on_placebos(result: EffectsResult) -> bool:
    return result.basis in (None, "donors")


def has_abadies_test(result: EffectsResult) -> bool:
    """It is for one look, and for a method that fits the path before the start."""
    methods = {result.method}
    for cohort in getattr(result.diagnostics, "cohorts", ()):
        methods |= {member.method for member in getattr(cohort.fit, "members", ())}
    return rests_on_placebos(result) and not (methods & FORECASTERS or result.sequential)


def trust_answer(result: EffectsResult) -> str:
    severities = [warning.severity for warning in result.warnings]
    if "serious" in severities:
        return "Not yet. Settle the serious warnings at the top first."
    if not numbers.has_interval(result.summary()):
        return "Not alone. Without an interval, the estimate cannot be told from chance."
    if "caution" in severities:
        return "With care. What the cautions at the top describe may affect the answer."
    return (
        "Yes, as far as the data can tell, since nothing raised a caution. But the data cannot "
        "rule out another event at the same time, so ask whether one struck only the treated units."
    )


def evidence(result: EffectsResult) -> Iterator[str]:
    """What each check found."""
    if backdate := result.checks.backdate:
        effect = numbers.ranged(backdate.att)
        found = f"A backtest with an earlier start should find no effect, and finds {effect}."
        readings = {True: "That is a reason for doubt.", False: NO_PROOF, None: ""}
        yield f"{found} {readings[numbers.excludes_zero(backdate.att)]}".strip()
    if refits := [each.att for each in result.checks.leave_one_out or () if each.att is not None]:
        low, high = (numbers.number(end, signed=True) for end in (min(refits), max(refits)))
        yield f"With one donor left out at a time, the effect runs from {low} to {high}."
    unit, test = result.units[0], result.units[0].rmse_ratio_test
    if test and not result.units[1:] and has_abadies_test(result):
        yield (
            f"By Abadie's test, the ratio of {unit.unit}'s error after the start to that before it "
            f"ranks {test.rank:,} of {test.units:,} (p = {numbers.p_value(test.p_value)})."
        )
