"""The result of every method but blips, and what the synthetic control methods learn."""

from typing import Annotated, Literal

from pydantic import Field

from service.schemas.base import Period, ResponseModel
from service.schemas.results.auto import AutoDiagnostics, AutoModel, MethodChoice
from service.schemas.results.common import BaseResult, Estimate, Headline, LearnedParameters
from service.schemas.results.series import SeriesDiagnostics, SeriesModel
from service.schemas.results.synctwin import (
    ArmEffects,
    Prediction,
    SyncTwinDiagnostics,
    TwinDiagnostics,
)
from service.schemas.results.tasc import TascDiagnostics, TascModel
from service.schemas.results.weighting import WeightingDiagnostics, WeightingModel
from service.schemas.study import Band, BasisName, InferenceMethod

Series = list[float | None]


class FitErrors(ResponseModel):
    """Root mean squared gaps between a unit and its counterfactual."""

    unit: str
    pre_rmse: float | None
    post_rmse: float | None
    rmse_ratio: float | None
    """post_rmse / pre_rmse; null where the pre-period fit is perfect."""


class RatioTest(ResponseModel):
    """Abadie's test: where a unit's `rmse_ratio` stands among the placebos'."""

    rank: int
    """1 is the largest ratio. Ties count against an effect."""
    units: int
    """The placebos and the unit itself."""
    p_value: float
    """rank / units"""


class UnitEffects(FitErrors):
    """One treated unit. The arrays follow `time`, which covers pre and post periods."""

    first_treated: Period
    att: Estimate
    """The mean effect over the unit's observed treated periods."""
    time: list[Period]
    state: list[Literal["untreated", "anticipating", "treated", "cooldown"]] | None = None
    observed: Series
    counterfactual: Series
    """Null after an episode has ended, and where it cannot be estimated."""
    lower: Series
    """With `upper`, bounds the counterfactual."""
    upper: Series
    effect: Series
    """Observed less counterfactual."""
    level: Series
    """The level that each period's bounds reach."""
    p_value: Series
    one_step_ahead: Series | None = None
    """For kriging, also within `auto`: each fitted period as predicted from the unit's earlier ones
    and the donors. The weights are those learned from the whole pre-period."""
    rmse_ratio_test: RatioTest | None = None
    """Null without placebos, or without an `rmse_ratio`."""
    weights: dict[str, float] | None = None
    """Every donor whose weight is not zero."""
    twin: TwinDiagnostics | None = None


class EventTimeEffect(Estimate):
    """The mean effect over the treated units observed at one distance from their starts."""

    event_time: int
    """0 is the first treated period. Before it, the gaps are those of the fit itself."""
    units: int


class Placebo(FitErrors):
    """An untreated unit, estimated as if it were treated."""

    effect: Series | None
    """Its gap in each period. Null once a result holds 500,000 such values."""


class PlaceboStudy(ResponseModel):
    """The placebos of the units first treated in one period."""

    first_treated: Period
    time: list[Period]
    units: list[Placebo]
    failed: int
    """Placebos that gave no estimate. They are not among `units`."""


class Backdate(ResponseModel):
    """The study with each start moved earlier and the treated periods cut off: no true effect."""

    att: Estimate
    units: list[UnitEffects]
    leads: list[EventTimeEffect] = []
    """The mean gap in each held-out period, by its distance from the real start."""


class Refit(ResponseModel):
    unit: str
    att: float | None
    counterfactual: Series


class DonorLeftOut(ResponseModel):
    donor: str
    weight: float | None
    """Its mean weight over the treated units, for a method that has weights."""
    att: float | None
    """The pooled effect without this donor."""
    units: list[Refit] | None
    """Null above 50 treated units."""


class Checks(ResponseModel):
    """Each is null unless it was asked for and could be run."""

    backdate: Backdate | None = None
    leave_one_out: list[DonorLeftOut] | None = None
    """The donor whose absence moves the effect most comes first."""


class CohortDiagnostics(ResponseModel):
    first_treated: Period
    units: list[str]
    fit: Annotated[
        TascDiagnostics | WeightingDiagnostics | AutoDiagnostics | SeriesDiagnostics,
        Field(discriminator="kind"),
    ]


class PanelDiagnostics(ResponseModel):
    kind: Literal["cohorts"] = "cohorts"
    donors: int
    cohorts: list[CohortDiagnostics]
    """One for each period in which units start treatment, earliest first."""


class Totals(ResponseModel):
    """Sums over the treated and cool-down cells, with `transform` and `per` undone."""

    total_effect: Estimate | None = None
    total_lift: Estimate | None = None
    """`total_effect` over the summed counterfactual."""
    spend: float | None = None
    """The extra spending in those cells."""
    return_on_spend: Estimate | None = None
    """`total_effect` over `spend`."""


class GroupEffects(Totals):
    name: str
    units: list[str]
    att: Estimate


class GroupDifference(ResponseModel):
    """The first group's effects less the second's. The intervals hold for all pairs together."""

    groups: list[str]
    att: Estimate
    total_lift: Estimate


class Look(Totals):
    """How far an experiment with `inference.horizon` has come. Its totals hold at every look."""

    number: int
    """The treated periods so far."""
    horizon: int
    may_stop: bool
    """Whether `sequential` excludes no effect and no warning is serious, or the horizon is here."""
    relative_effect: Estimate | None
    """`sequential` as a fraction, as the result's `relative_effect` is of `att`."""


class EffectsResult(Totals, BaseResult):
    kind: Literal["effects"] = "effects"
    inference: InferenceMethod
    """Where the intervals and p-values come from."""
    basis: BasisName | None = None
    """What the interval of `att` rests on."""
    choice: MethodChoice | None = None
    """From edition 3 of `auto`."""
    att: Estimate
    """The mean effect over the observed treated unit-periods."""
    relative_effect: Estimate
    """`att` as a fraction of the absolute mean counterfactual of those unit-periods.
    With `panel.transform`, exp(att) - 1."""
    cumulative_effect: Estimate
    """The sum of the effects over those unit-periods."""
    cooldown_effect: Estimate | None = None
    """The mean effect in the cool-down cells, which `att` leaves out."""
    groups: list[GroupEffects] | None = None
    """With `panel.group`."""
    differences: list[GroupDifference] | None = None
    sequential: Estimate | None = None
    """`att` with an interval that holds at every look up to `inference.horizon`; null past it."""
    look: Look | None = None
    """Null without `inference.horizon`."""
    band: Band = "pointwise"
    """Whether the bounds of `units` and `event_time` hold in all treated periods at once."""
    anticipation: int = 0
    """This many periods before each start were neither fitted nor counted in the effect."""
    units: list[UnitEffects]
    event_time: list[EventTimeEffect]
    """Empty for a single treated unit."""
    placebos: list[PlaceboStudy] = Field([])
    checks: Checks = Checks()
    arms: list[ArmEffects] | None = None
    """SyncTwin: the effects of each treatment."""
    predictions: list[Prediction] | None = None
    """SyncTwin: one for each unit in `predict`."""
    diagnostics: Annotated[PanelDiagnostics | SyncTwinDiagnostics, Field(discriminator="kind")]

    def summary(self) -> Estimate:
        predicted = [arm.effect for unit in self.predictions or () for arm in unit.arms]
        if not self.units and len(predicted) == 1:
            return predicted[0]
        return self.sequential or self.att

    def conclude(self) -> None:
        super().conclude()
        if self.look and self.verdict in ("doubtful", "inconclusive"):
            self.look.may_stop = self.look.number >= self.look.horizon

    def headline(self) -> Headline:
        totals = self.look if self.look and self.sequential else self
        return Headline(
            verdict=self.verdict, total_effect=totals.total_effect, total_lift=totals.total_lift
        )


class CohortModel(ResponseModel):
    first_treated: Period
    units: list[str]
    """The treated units, in the order of the model's rows."""
    pre_periods: list[Period]
    """The periods in which the model saw the treated units."""
    donors: list[str] | None = None
    """In the order of the model's columns, if they are not the parameters' own."""
    last_period: Period | None = None
    """The last period that the model predicts, if that is not the panel's last."""
    model: Annotated[
        TascModel | WeightingModel | AutoModel | SeriesModel, Field(discriminator="kind")
    ]


class CohortParameters(LearnedParameters):
    kind: Literal["cohorts"] = "cohorts"
    outcome: str | None
    """The column that was fitted; null if a wide layout gave it no name."""
    covariates: list[str]
    donors: list[str]
    """In the order of the models' columns."""
    cohorts: list[CohortModel]
    """One for each fit. A start is fitted again when half of its donors have been treated."""
