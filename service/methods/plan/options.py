"""The options of a plan. Their checks against the data are in the modules beside this one."""

from math import comb
from typing import Annotated, Any, ClassVar, Literal, Self

from pydantic import AfterValidator, Field, StrictFloat, StrictInt, model_validator

from service.methods.base import MethodOptions, Queue
from service.methods.cohort import SHORT_JOB_SECONDS
from service.methods.plan.experiment import Experiment, prepare_experiment
from service.methods.plan.history import MarketHistory, prepare_history
from service.panels.records import Records
from service.schemas.base import Text
from service.schemas.results.common import LearnedParameters
from service.schemas.results.plan import Direction, PlanParameters
from service.schemas.study import InferenceMethod, Study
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


class PlanOptions(MethodOptions[MarketHistory | Experiment]):
    """Chooses markets for an experiment. With `from_job`, analyses it by the promised test."""

    use_when: ClassVar[str] = (
        "The experiment is still to come, and you want to know which markets to treat, for how "
        "long, and what lift the test could then detect."
    )
    needs: ClassVar[str] = (
        "A history with no treatment and no gaps, of an outcome that adds up over markets. At "
        "least four times the duration and 5 donors; six times and 30 donors to rely on it."
    )
    inference_methods: ClassVar[tuple[InferenceMethod, ...]] = ("placebo",)
    parameters_type: ClassVar[type[LearnedParameters]] = PlanParameters

    method: Literal["plan"] = "plan"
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

    def prepare(self, records: Records, study: Study, learned: Any) -> MarketHistory | Experiment:
        if learned is None:
            return prepare_history(self, records, study)
        return prepare_experiment(self, records, study, learned)

    def queue(self, prepared: MarketHistory | Experiment, study: Study) -> Queue:
        markets, periods = prepared.panel.outcome.shape
        # Tuning and each assessment take about fifty fits. A search tries up to 300 steps.
        fits = 50 * (1e-4 + 1e-10 * markets**2 * (markets + periods))
        seconds = 2 * fits
        for task in prepared.tasks if isinstance(prepared, MarketHistory) else ():
            places = task.size - len(task.constraints.fixed)
            sets = min(comb(markets, places), max(300 * places * markets, 20_000))
            width = task.size * (1 + task.constraints.most_neighbours)
            seconds += fits + sets * (1e-6 + 5e-9 * width * (width + task.duration))
        return "short" if seconds <= SHORT_JOB_SECONDS else "long"


def _distinct(values: int | list[int]) -> list[int]:
    return [values] if isinstance(values, int) else sorted(set(values))
