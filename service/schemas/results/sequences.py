"""The result of blips, and what it learns."""

from typing import Literal

from service.schemas.base import Period, ResponseModel, omitted_at
from service.schemas.results.common import BaseResult, Estimate, LearnedParameters

Dynamics = Literal["time_varying", "time_invariant", "unrestricted"]


class UnitOutcomes(ResponseModel):
    """Parallel arrays, one place for each unit whose answer is identified."""

    unit: list[str] = []
    estimate: list[float] = []
    """The expected outcome under the sequence."""
    lower: list[float | None] = []
    upper: list[float | None] = []
    effect: list[float] = []
    """Against staying in control, or the sequence that `against` names."""
    effect_lower: list[float | None] = []
    effect_upper: list[float | None] = []


class SequenceOutcome(ResponseModel):
    name: str
    actions: dict[str, str]
    """The periods in which the sequence is out of control, and its action in each. With the base
    `observed`, all that it names."""
    at: Period
    """The period of the outcome."""
    base: Literal["control", "observed"] = omitted_at("control")
    against: str | None = omitted_at(None)
    total: bool = omitted_at(False)
    identified: bool
    reason: str | None = None
    """Why the data cannot answer, if they cannot."""
    mean: Estimate = Estimate(estimate=None)
    """The expected outcome, averaged over the job's units."""
    effect: Estimate = Estimate(estimate=None)
    """Against staying in control or `against`, averaged over the job's units."""
    units: UnitOutcomes = UnitOutcomes()

    @property
    def label(self) -> str:
        return self.name if self.against is None else f"{self.name}, against {self.against}"

    @property
    def has_effect(self) -> bool:
        return bool(self.actions) or self.base == "observed" or self.against is not None


class Lead(ResponseModel):
    """The sequence with the highest mean outcome, or the lowest if `best.goal` is `min`."""

    sequence: str
    runner_up: str
    difference: Estimate
    """The first's mean less the second's. The interval holds for all pairs together."""


class Blip(ResponseModel):
    """What taking `action` in place of control in `period` adds to the outcome in `at`."""

    period: Period
    at: Period
    action: str
    donors: int
    condition_number: float | None
    """1 if the donors vary as all units do; large if they lack a kind of unit."""
    identified: bool
    reason: str | None
    effect: Estimate
    """Averaged over the job's units."""


class UnitChoices(ResponseModel):
    """Parallel arrays, one place for each unit."""

    unit: list[str] = []
    actions: list[list[str]] = []
    """An action for each of the `periods`."""
    estimate: list[float] = []
    """The expected outcome, before costs."""
    effect: list[float] = []
    effect_lower: list[float | None] = []
    """The interval is that of the chosen sequence, and does not allow for the choosing."""
    effect_upper: list[float | None] = []
    cost: list[float] = []


class BestSequences(ResponseModel):
    """Each unit's best sequence among those that are identified."""

    goal: Literal["max", "min"]
    at: Period
    periods: list[Period]
    start: Period | None = omitted_at(None)
    """The first period that was chosen, if earlier ones hold each unit's own actions."""
    total: bool = omitted_at(False)
    optimistic: Literal[True] = True
    """Choosing the best of noisy estimates overstates it, so the means have no interval."""
    identified: bool
    reason: str | None = None
    mean: float | None = None
    effect: float | None = None
    cost: float | None = None
    units: UnitChoices = UnitChoices()


class BlipsDiagnostics(ResponseModel):
    """Describes the fit; with `from_job`, the earlier one."""

    kind: Literal["blips"] = "blips"
    units: int
    control_units: int
    """Units that never left control."""
    features: int
    rank: int
    noise_share: float
    """The part of the weakest component's variance that is noise; 0 for exact features."""
    exact_features: list[str]
    """Features kept whole, as they predict outcomes beyond what they share with the rest."""


class SequencesResult(BaseResult):
    kind: Literal["sequences"] = "sequences"
    dynamics: Dynamics
    periods: list[Period]
    """From the first period in which any unit left control."""
    actions: list[str]
    sequences: list[SequenceOutcome]
    blips: list[Blip]
    """Empty under `unrestricted` dynamics, where effects do not add."""
    best: BestSequences | None = None
    diagnostics: BlipsDiagnostics
    summary_of: str | None = None
    """The sequence whose effect is the job's `summary`. Null in results of earlier releases."""
    lead: Lead | None = None
    """Null unless two sequences with an effect can be compared."""

    def summary(self) -> Estimate:
        named = (item for item in self.sequences if item.name == self.summary_of)
        first = next((item for item in self.sequences if item.actions), self.sequences[0])
        return next(named, first).effect

    def ranking(self) -> list[SequenceOutcome]:
        """The answered sequences with an effect on the same outcome as the first, best first."""
        answered = [item for item in self.sequences if item.has_effect and item.identified]
        sign = 1 if self.best and self.best.goal == "min" else -1
        return sorted(
            (
                item
                for item in answered
                if (item.at, item.total) == (answered[0].at, answered[0].total)
            ),
            key=lambda item: sign * (item.mean.estimate or 0),
        )


class Term(ResponseModel):
    """One regression. A sequence's expected outcome is a sum of terms.

    Staying in control has only `at`. A blip has one action, with `at` and `period`, or with `lag`
    if it is time-invariant. An unrestricted sequence has `at` and every action until then.
    """

    at: Period | None = None
    period: Period | None = None
    lag: int | None = None
    actions: list[str] = []
    donors: int
    condition_number: float | None
    degrees_of_freedom: int
    """The fewest among this regression and those that it rests on."""
    weak: bool
    """Its donors are barely enough."""
    reason: str | None
    coefficients: list[float] | None
    """An intercept, then one for each score. Null, with a `reason`, if not identified."""


class BootstrapDraws(ResponseModel):
    count: int
    scale: float
    deviations: str
    """Base64 of little-endian float32 (terms, coefficients, count): (draw - estimate) / scale."""


class BlipsParameters(LearnedParameters):
    """A unit's features are its `covariates`, then its outcomes in the `feature_periods`.

    Its scores are (features - centre) @ loadings.
    """

    kind: Literal["blips"] = "blips"
    dynamics: Dynamics
    outcome: str | None
    covariates: list[str]
    feature_periods: list[Period]
    periods: list[Period]
    unseen_periods: list[Period] = []
    """Those of either kind in which no unit had an outcome. They give no feature."""
    actions: list[str]
    control: list[str]
    """The control action of each feature period, then of each of the `periods`."""
    centre: list[float]
    loadings: list[list[float]]
    score_noise: list[float]
    """The variance of the noise in each score. A score's whole variance is 1."""
    terms: list[Term]
    draws: BootstrapDraws | None
    diagnostics: BlipsDiagnostics
