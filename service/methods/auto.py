"""The default method: a combination of others, in two editions."""

from itertools import product
from typing import Annotated, ClassVar, Literal

from pydantic import Field, StrictInt

from service.methods.cohort import CohortOptions
from service.methods.kriging import KrigingOptions
from service.methods.tasc import TascOptions, cohorts_with_gaps
from service.methods.weighting import AugmentedScOptions, ScOptions, SdidOptions
from service.panels.grid.blocks import Block
from service.panels.grid.panel import Panel
from service.schemas.problems import InvalidInput

MAX_BACKTEST_UNITS = 100
MEMBER_OPTIONS: dict[str, CohortOptions] = {
    options.method: options
    for options in (
        KrigingOptions(),
        TascOptions(),
        SdidOptions(),
        AugmentedScOptions(),
        ScOptions(),
    )
}
BACKTESTED = ("tasc", "sdid", "augmented_sc", "sc")


class AutoOptions(CohortOptions):
    """Combines methods by how well they predict units that were not treated."""

    use_when: ClassVar[str] = (
        "You have no reason to prefer one method. It uses kriging, and mixes in TASC as far as "
        "that predicts the donors better."
    )
    needs: ClassVar[str] = "One donor and two pre-periods. With gaps, three pre-periods."
    takes_gaps: ClassVar[bool] = True
    uses_covariates: ClassVar[bool] = True
    min_donors: ClassVar[int] = 1
    min_pre_periods: ClassVar[int] = 2

    method: Literal["auto"] = "auto"
    edition: Annotated[StrictInt, Field(ge=1, le=2)] = 2
    """The recipe, whose estimates stay the same in later releases. 1 backtests TASC, synthetic
    difference-in-differences, and plain and augmented synthetic control. 2 is led by kriging."""

    def check_blocks(self, panel: Panel, blocks: list[Block]) -> None:
        for donors, targets, names in cohorts_with_gaps(panel, blocks):
            try:
                TascOptions().check_cells(donors, targets, names)
            except InvalidInput as reason:
                raise InvalidInput(
                    f"Unless panel.missing removes the gaps, auto needs TASC for them. {reason}",
                    "/panel/missing",
                ) from None

    def fit_seconds(self, donors: int, pre_periods: int, post_periods: int, placebos: int) -> float:
        if self.edition == 1:  # Each member runs once in the backtest, and once in earnest.
            runs = product(BACKTESTED, (min(donors, MAX_BACKTEST_UNITS), placebos))
        else:  # Every donor is predicted. Gaps bring TASC in at any size, so it always counts.
            runs = product(("kriging", "tasc"), [max(donors, placebos)])
        return sum(
            MEMBER_OPTIONS[name].fit_seconds(donors, pre_periods, post_periods, count)
            for name, count in runs
        )
