"""The plan of an experiment, and what its analysis needs to run the promised test."""

from typing import Literal

from pydantic import Field

from service.schemas.base import Period, ResponseModel
from service.schemas.results.common import BaseResult, Estimate, LearnedParameters, Verdict

Direction = Literal["increase", "decrease"]
Search = Literal["exhaustive", "swaps", "none"]


class PowerPoint(ResponseModel):
    lift: float
    """The size of a true effect, as a share of the treated markets' volume."""
    power: float
    """The chance that the test finds it. At no lift, this is the false-positive rate."""


class DesignPaths(ResponseModel):
    """The markets' sum in the blank periods, beside forecasts that were fitted on earlier ones."""

    time: list[Period]
    observed: list[float]
    synthetic: list[float]


class Design(ResponseModel):
    """A set of markets to treat for a number of periods."""

    units: list[str]
    duration: int
    share: float
    """The markets' share of all volume, over the last `duration` periods."""
    volume: float
    """Their summed outcome in a period, on average over those periods."""
    detectable_lift: float
    """The least effect that is found with the plan's power, as a share of `volume`."""
    detectable_effect: float
    """That lift in the outcome's units, summed over the markets and the duration."""
    investment: float | None
    """`cost_per_outcome` times `detectable_effect`; null without a cost."""
    level: float
    """The level that the test reaches. With few donors it is below the one asked for."""
    power: list[PowerPoint]
    search: Search
    """Whether every set was tried, the set was found by swaps, or `must_treat` gave all of it."""
    search_error: float
    """What the search minimises: the backtest error before the blank periods, over `volume`."""
    blank_error: float
    """The same in the blank periods, which the search did not see. The promise rests on it."""
    donors: int
    neighbours: list[str]
    """The markets that are neither treated nor donors, as they border on a treated one."""
    weights: dict[str, float]
    """Each donor's weight in the synthetic control of the markets' sum."""
    paths: DesignPaths


class PlanDiagnostics(ResponseModel):
    markets: int
    """The markets that could be treated or serve as donors."""
    left_out: list[str]
    """Markets that were constant for a time, and are not among them."""
    periods: int
    first_period: Period
    last_period: Period


class PlanResult(BaseResult):
    kind: Literal["plan"] = "plan"
    designs: list[Design] = Field(min_length=1)
    """One for each size and duration, the most sensitive first."""
    power: float
    """The power at which `detectable_lift` is stated."""
    sides: int
    direction: Direction | None
    """What a one-sided test looks for."""
    budget: float | None
    caveat: str = (
        "The promised power is an average over test windows. In a single window it can be far "
        "lower or higher."
    )
    diagnostics: PlanDiagnostics

    @property
    def recommended(self) -> Design:
        """The most sensitive design, within the budget if any is."""
        budget = self.budget or float("inf")
        affordable = (design for design in self.designs if (design.investment or 0) <= budget)
        return next(affordable, self.designs[0])

    def summary(self) -> Estimate:
        return Estimate(estimate=self.recommended.detectable_lift)

    def judge(self) -> Verdict | None:
        """A plan has no effect to judge, but its data may be in doubt."""
        return "doubtful" if super().judge() == "doubtful" else None


class PlannedTest(ResponseModel):
    """A design, and the settings that were frozen for its test."""

    units: list[str]
    duration: int
    blank: int
    """How many of the last periods before the start give a set's scale."""
    memory: float
    """The regression uses the covariance of y[t] - memory * y[t - 1]."""
    ridge: float
    """Its penalty, as a share of each market's variance."""
    decay: float
    """Of the mean that anchors a market's level: 0 is the last period, 1 the plain mean."""


class PlanParameters(LearnedParameters):
    kind: Literal["plan"] = "plan"
    outcome: str | None
    per: str | None
    """The column that the outcome was divided by."""
    markets: list[str]
    """Those that the plan used, in the order in which placebo groups are drawn from them."""
    left_out: list[str]
    periods: list[Period]
    level: float
    seed: int
    designs: list[PlannedTest]
