"""How a request maps a table's columns onto a panel."""

from typing import Literal, Self

from pydantic import Field, StrictFloat, StrictInt, model_validator

from service.schemas.base import Period, RequestModel, Text


class PanelSpec(RequestModel):
    unit: Text
    """The column that names the units."""
    time: Text
    """The column of periods."""
    outcome: Text
    """The column of outcomes."""
    treated: dict[Text, Period] | None = Field(None, max_length=100_000)
    """Each treated unit and its first treated period. Give this or `treatment`."""
    treatment: Text | None = None
    """A column of 0/1, true/false or yes/no; for blips, of actions."""
    covariates: list[Text] = Field([], max_length=500)
    exclude: list[Text | StrictInt | StrictFloat] = Field([], max_length=100_000)
    """Units to leave out."""
    start: Period | None = None
    """The first period to use."""
    end: Period | None = None
    """The last period to use."""
    layout: Literal["long", "wide"] = "long"
    time_format: Text | None = None
    """A strftime pattern, such as %d/%m/%Y, for periods that can be read in two ways."""
    index_time: Text | None = None
    """SyncTwin: the column that holds each control's reference time."""
    missing: Literal["interpolate", "drop_units"] | None = None
    """Left out, TASC and SyncTwin use gaps as they are and the other methods refuse them."""

    @model_validator(mode="after")
    def _one_source_of_treatment(self) -> Self:
        if self.treated is not None and self.treatment is not None:
            raise ValueError("give either treated or treatment, not both")
        return self
