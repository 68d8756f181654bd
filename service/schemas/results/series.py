"""What `series` learns and reports for one cohort."""

from typing import Literal

from service.schemas.base import ResponseModel


class SeriesModel(ResponseModel):
    kind: Literal["series"] = "series"
    seasons: list[float]
    members: list[list[list[list[float]]] | None]
    """For each treated unit, the members' weights by dynamics, scale and prior. Null if its history
    was too short."""
    weights: list[list[float]]
    """For each treated unit, those of the controls."""


class ControlReport(ResponseModel):
    control: str
    weight: float
    """What the counterfactual gains from one more of the control, at their last levels."""
    explained: float
    """Its share of the variance that the unit's own past leaves unexplained."""


class SeriesUnit(ResponseModel):
    unit: str
    rehearsals: float
    """How many horizons the rehearsals span."""
    controls: list[ControlReport]
    """The one that explains most comes first."""


class SeriesDiagnostics(ResponseModel):
    kind: Literal["series"] = "series"
    seasons: list[float]
    """The lengths that were tried, in periods."""
    units: list[SeriesUnit]
