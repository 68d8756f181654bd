"""The options of `series`, and what it costs."""

from typing import Annotated, ClassVar, Literal

from pydantic import Field

from service.methods.cohort import CohortOptions
from service.schemas.study import BasisName

# The latest pre-periods that are fitted: four years of days, or two horizons if that is more.
WINDOW = 1461
# Of more controls, those are kept whose changes go best with the unit's.
MAX_CONTROLS = 100


class SeriesOptions(CohortOptions):
    """Forecasts each unit from its own past and any controls, and rehearses that on its history."""

    use_when: ClassVar[str] = (
        "There are few controls or none, or the controls are other metrics on other scales."
    )
    needs: ClassVar[str] = "Six pre-periods for an interval, and 24 for a well-tested one."
    takes_gaps: ClassVar[bool] = True
    min_donors: ClassVar[int] = 0
    bases: ClassVar[tuple[BasisName, ...]] = ("history",)

    method: Literal["series"] = "series"
    seasons: list[Annotated[float, Field(ge=2, le=WINDOW)]] | None = Field(None, max_length=4)
    """The seasons' lengths in periods, such as 7 for a week of days. By default they come from
    the calendar."""

    @property
    def applies_remedies(self) -> bool:
        return True

    def fit_seconds(self, donors: int, pre_periods: int, post_periods: int, placebos: int) -> float:
        """Each further target counts among the placebos, of which there are no others."""
        columns = 1 + min(donors, MAX_CONTROLS)
        periods = min(pre_periods, max(WINDOW, 2 * post_periods)) + post_periods
        return (1 + placebos) * (2e-3 + 5e-9 * periods**2 * (columns + 10) + 2e-7 * columns**3)
