"""What a user asks of a plan: the designs to compare, their constraints and their test."""

from typing import Annotated, Self

from pydantic import AfterValidator, Field, StrictFloat, StrictInt, model_validator

from service.schemas.base import RequestModel, Text
from service.schemas.results.plan import Direction
from service.tables.labels import canonical_label

MAX_TREATED = 100


def _in_order(bounds: list[float]) -> list[float]:
    if bounds[0] > bounds[1]:
        raise ValueError("give the least first, and then the most")
    return bounds


Label = Text | StrictInt | StrictFloat
Duration = Annotated[int, Field(ge=1, le=10_000)]
Size = Annotated[int, Field(ge=1, le=MAX_TREATED)]
_PAIR = Field(min_length=2, max_length=2)
_SOME = Field(min_length=1, max_length=12)
Shares = Annotated[list[Annotated[float, Field(ge=0, le=1)]], _PAIR, AfterValidator(_in_order)]
Counts = Annotated[list[Annotated[int, Field(ge=0, le=10_000)]], _PAIR, AfterValidator(_in_order)]


class PlanRequest(RequestModel):
    duration: Duration | Annotated[list[Duration], _SOME]
    """The number of treated periods, or several to compare."""
    markets: Size | Annotated[list[Size], _SOME] | None = None
    """How many markets to treat, or several sizes to compare. By default, just `must_treat`."""
    must_treat: list[Label] = Field([], max_length=MAX_TREATED)
    """Markets that every design treats. A full set is assessed without a search."""
    never_treat: list[Label] = Field([], max_length=100_000)
    """Markets that no design treats. They are still donors."""
    share: Shares | None = None
    """The least and the most of all volume that the treated markets hold, as [0.05, 0.2]."""
    regions: dict[Text, Label] = Field({}, max_length=100_000)
    """Each market's region, for `per_region`."""
    per_region: Counts | Annotated[dict[Text, Counts], Field(max_length=10_000)] | None = None
    """The least and the most treated markets: [0, 1] for every region, or region -> [0, 1]."""
    neighbours: list[Annotated[list[Label], _PAIR]] = Field([], max_length=100_000)
    """Pairs of markets. A treated market's neighbours are not donors."""
    cost_per_outcome: float | None = Field(None, gt=0, le=1e100)
    """What it costs to cause one more unit of the outcome. It gives each design's investment."""
    budget: float | None = Field(None, gt=0)
    """The most that a design may need as its investment."""
    power: float = Field(0.8, ge=0.5, le=0.99)
    """The chance with which the detectable lift is found."""
    sides: int = Field(2, ge=1, le=2)
    """1 for a test that looks only in `direction`."""
    direction: Direction | None = None
    """What a one-sided test looks for; by default an increase."""

    @model_validator(mode="after")
    def _options_that_need_others(self) -> Self:
        if self.markets is None and not self.must_treat:
            raise ValueError("give markets, the number to treat, or name them all in must_treat")
        if self.budget is not None and self.cost_per_outcome is None:
            raise ValueError("budget needs cost_per_outcome, which turns a lift into an investment")
        if self.per_region and not self.regions:
            raise ValueError("per_region needs regions, which gives each market's region")
        if self.direction and self.sides == 2:
            raise ValueError("direction belongs to a one-sided test: set sides to 1")
        return self

    @property
    def durations(self) -> list[int]:
        return _distinct(self.duration)

    @property
    def sizes(self) -> list[int]:
        return _distinct(self.markets or len(set(map(canonical_label, self.must_treat))))

    @property
    def tested_direction(self) -> Direction | None:
        return None if self.sides == 2 else self.direction or "increase"


def _distinct(values: int | list[int]) -> list[int]:
    return [values] if isinstance(values, int) else sorted(set(values))
