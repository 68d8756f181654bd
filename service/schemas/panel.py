"""How a request maps a table's columns onto a panel."""

from typing import Annotated, Literal, Self

from pydantic import Field, StrictBool, StrictFloat, StrictInt, field_validator, model_validator

from service.schemas.base import Period, RequestModel, Text, omitted_at

CellValue = Text | StrictBool | StrictInt | StrictFloat
CellValues = Annotated[list[CellValue], Field(min_length=1, max_length=100_000)]
Comparison = Literal["never_treated", "not_yet_treated"]
Every = Literal["day", "week", "month", "quarter", "year"]


class PanelSpec(RequestModel):
    unit: Text | None = None
    """The column that names the units. Leave it out for a wide table with a column a unit, or
    for one series, which is then named after `outcome` and has the `covariates` as controls."""
    time: Text | Annotated[list[Text], Field(min_length=2, max_length=2)] | None = None
    """The column of periods, or two: a year and its month, quarter, half or week. Leave it out
    for a wide table with a column a period."""
    outcome: Text | None = None
    """The column of outcomes. For a wide table, optionally the `sales` of `sales_2020`."""
    treated: dict[Text, Period] | None = Field(None, max_length=100_000)
    """Each treated unit and its first treated period. Or give `treatment` or `first_treated`."""
    treatment: Text | None = None
    """A column of 0/1, true/false or yes/no, which may go on and off; for blips, of actions."""
    covariates: list[Text] = Field([], max_length=500)
    exclude: list[Text | StrictInt | StrictFloat] = Field([], max_length=100_000)
    """Units to leave out."""
    start: Period | None = None
    """The first period to use."""
    end: Period | None = None
    """The last period to use."""
    layout: Literal["long", "wide"] = "long"
    """`long` has a row for each unit and period, and needs `time` and `outcome`."""
    time_format: Text | None = None
    """A strftime pattern, such as %d/%m/%Y, for periods that can be read in two ways;
    `excel` for Excel's day numbers; `number` to keep 20260101 a number."""
    index_time: Text | None = None
    """SyncTwin: the column that holds each control's reference time."""
    missing: Literal["interpolate", "drop_units", "zero"] | None = None
    """Left out, `auto`, TASC and SyncTwin use gaps as they are and the others refuse them.
    With `zero`, an absent row or an empty outcome counts as 0."""
    where: dict[Text, CellValue | CellValues] | None = omitted_at(None, max_length=100)
    """Columns, each with a value or a list of values. Only rows that match them all are used."""
    aggregate: Literal["sum", "mean", "count"] | None = omitted_at(None)
    """How the rows of one unit and period are combined. `count` needs no `outcome`."""
    running_total: bool | None = omitted_at(None)
    """True if the outcome accumulates, to work on its changes. False says that it is a level."""
    every: Every | None = omitted_at(None)
    """Longer periods, combined by `aggregate`. A partly covered one at either end is left out."""
    donors: list[Text | StrictInt | StrictFloat] | None = omitted_at(None, max_length=100_000)
    """The only units that may be donors. With none, a series is forecast from its own past."""
    first_treated: Text | None = omitted_at(None)
    """A column with each unit's first treated period; empty for never. So is 0, unless it is a
    period after the first and the column marks the never treated in another way."""
    per: Text | None = omitted_at(None)
    """A column to divide the outcome by."""
    per_aggregate: Literal["sum", "mean"] | None = omitted_at(None)
    """How `per` is combined: `sum` for an amount such as clicks, `mean` for a level such as a
    population. Left out beside the aggregate `sum`, it is guessed, and a warning says which."""
    anticipation: int = omitted_at(0, ge=0, le=10_000)
    """This many periods before each start are shown, but neither fitted nor counted."""
    transform: Literal["log", "logged"] | None = omitted_at(None)
    """`log` works in the outcome's natural logarithm; `logged` says that the column is one."""

    last_treated: Period | Annotated[dict[Text, Period], Field(max_length=100_000)] | None = (
        omitted_at(None)
    )
    """The last treated period: one for all treated units, or a map from unit to period."""
    cooldown: int = omitted_at(0, ge=0, le=10_000)
    """This many periods after each end may still carry the effect. They are never fitted."""
    comparison: Comparison | None = omitted_at(None)
    """Which units may be donors. The default is `not_yet_treated` for `did`, for edition 3 of
    `auto`, and where no unit is never treated."""
    cluster: Text | None = omitted_at(None)
    """A column that names the groups in which treatment was assigned, such as states or pairs."""
    weights: Text | None = omitted_at(None)
    """A column of weights, such as population, for the mean effects. Totals are not weighted."""
    group: Text | Annotated[dict[Text, Text], Field(max_length=100_000)] | None = omitted_at(None)
    """A column, or a map from treated unit to name: the arms of an experiment, or subgroups."""
    spend: Text | StrictInt | StrictFloat | None = omitted_at(None)
    """The extra spending that the treatment cost: a column with each cell's, or one number."""

    @property
    def total_spend(self) -> float | None:
        """`spend`, if it is one number."""
        return None if self.spend is None or isinstance(self.spend, str) else float(self.spend)

    @property
    def time_columns(self) -> list[str]:
        return [self.time] if isinstance(self.time, str) else self.time or []

    @property
    def source_of_treatment(self) -> str:
        """The field that says who is treated."""
        return next(iter(self._sources_of_treatment()), "treated")

    def _sources_of_treatment(self) -> list[str]:
        fields = ("treated", "treatment", "first_treated")
        return [name for name in fields if getattr(self, name) is not None]

    @field_validator("treatment", mode="before")
    @classmethod
    def _one_column_of_treatment(cls, value: object) -> object:
        if isinstance(value, list) and len(value) > 1:
            raise ValueError(
                "give one column; for several treatments, join their columns into one with a value "
                "for each combination, such as `coupon+display`, and use the method blips"
            )
        return value

    @model_validator(mode="after")
    def _one_source_of_treatment(self) -> Self:
        if len(given := self._sources_of_treatment()) > 1:
            raise ValueError(f"give either {given[0]} or {given[1]}, not both")
        return self

    @model_validator(mode="after")
    def _shaping_that_fits_together(self) -> Self:
        if self.every and not self.aggregate:
            raise ValueError("every needs aggregate: `sum` for amounts, or `mean` for levels")
        if self.per_aggregate and (self.per is None or not self.aggregate):
            raise ValueError("per_aggregate needs per and aggregate; give both, or leave it out")
        if self.transform == "logged" and (self.per is not None or self.aggregate == "sum"):
            raise ValueError(
                "logarithms cannot be summed or divided by per; give the column of the quantity "
                "itself, with the transform `log`"
            )
        if self.aggregate == "count" and (self.layout == "wide" or self.running_total):
            raise ValueError("count needs a row for each event: a long table, and no running_total")
        if self.transform == "logged" and (self.running_total or self.aggregate == "count"):
            raise ValueError("a count or a running total is no logarithm; use the transform `log`")
        if isinstance(self.time, list) and self.time_format is not None:
            raise ValueError("time_format is for one column of periods; leave it out with two")
        return self

    @model_validator(mode="after")
    def _columns_of_the_layout(self) -> Self:
        needed = ("time",) if self.aggregate == "count" else ("time", "outcome")
        absent = [role for role in needed if getattr(self, role) is None]
        if self.layout == "long" and absent:
            raise ValueError(f"the long layout needs the column of the {' and the '.join(absent)}")
        if self.unit is None and self.time is None:
            raise ValueError("the wide layout needs unit or time: the column that names the rows")
        return self
