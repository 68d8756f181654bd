"""What `auto` learns and reports for one cohort."""

from typing import Annotated, Literal

from pydantic import Field

from service.schemas.base import ResponseModel
from service.schemas.results.series import SeriesDiagnostics, SeriesModel
from service.schemas.results.tasc import TascModel
from service.schemas.results.weighting import WeightingModel


class MethodChoice(ResponseModel):
    """What edition 3 took for this design. The result's `basis` completes it."""

    method: str
    """`kriging`, which TASC may join, `series` or `did`."""
    reason: str


class Member(ResponseModel):
    method: str
    shifted: bool
    """Whether the unit's last pre-period gap is added to the method's post-period path."""
    weight: float


class StoredMember(Member):
    shifts: list[float]
    """For each treated unit, what is added after its pre-period; 0 unless `shifted`."""


class MemberReport(Member):
    estimate: float | None = None
    """The cohort's average effect according to this member alone."""
    backtest_rmse: float | None = None
    """The mean over units of the error on the backtest's periods; null without a backtest."""


class AutoModel(ResponseModel):
    """The counterfactual is the sum of each member's weight times its method's shifted path."""

    kind: Literal["auto"] = "auto"
    members: list[StoredMember]
    models: dict[str, Annotated[TascModel | WeightingModel, Field(discriminator="kind")]]
    """Each method's own model."""
    series: SeriesModel | None = None
    """Stands apart from `models`, whose kinds released clients know."""


class AutoDiagnostics(ResponseModel):
    kind: Literal["auto"] = "auto"
    members: list[MemberReport]
    backtest_periods: int = 0
    """How many periods the members were compared on; 0 if they were not. Edition 2 compares them
    on the donors' post-period, and edition 1 on every unit's last pre-periods."""
    backtest_units: int = 0
    backtest_rmse: float | None = None
    """The combination's own error on the backtest, to which its weights were fitted."""
    series: SeriesDiagnostics | None = None
    """If edition 3 chose `series`."""
