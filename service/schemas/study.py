"""The part of a job request that every method reads."""

from typing import Literal, Self

from pydantic import Field, model_validator

from service.schemas.base import RequestModel, omitted_at
from service.schemas.panel import PanelSpec

InferenceMethod = Literal["placebo", "bootstrap", "model", "none"]
BasisName = Literal["donors", "history", "units"]
Band = Literal["pointwise", "simultaneous"]
CheckName = Literal["backdate", "leave_one_out"]


class InferenceSpec(RequestModel):
    method: InferenceMethod | None = None
    """By default `placebo`, and `bootstrap` for blips. `model` is TASC's own band."""
    level: float = Field(0.95, ge=0.5, le=0.999)
    max_placebos: int = Field(200, ge=1, le=20_000)
    """Above this many donors, a seeded sample of them serves as placebos."""
    draws: int = Field(200, ge=20, le=10_000)
    """The number of bootstrap draws."""
    horizon: int | None = omitted_at(None, ge=1, le=100_000)
    """The planned number of treated periods. The result then gains `sequential`, whose interval
    holds however often you look up to then."""
    band: Band = omitted_at("pointwise")
    """`simultaneous` makes a unit's bounds hold for all its treated periods at once."""
    basis: BasisName | None = omitted_at(None)
    """What the interval of `att` rests on: placebos among the `donors`, the unit's own `history`,
    or the spread among many treated `units`. By default the design decides."""
    calibration: Literal["smooth", "rank"] | None = omitted_at(None)
    """How one unit's score is set among its placebos': by a `smooth` tail, the default, or by its
    `rank`. `rank` implies the basis `donors`."""

    @model_validator(mode="after")
    def _ranks_among_donors(self) -> Self:
        if self.calibration == "rank" and self.basis not in (None, "donors"):
            raise ValueError("the calibration `rank` needs the basis `donors`; leave one out")
        return self


class Study(RequestModel):
    panel: PanelSpec
    inference: InferenceSpec = InferenceSpec()
    checks: list[CheckName] = Field([], max_length=2)
    seed: int = Field(0, ge=0, le=2**32 - 1)
