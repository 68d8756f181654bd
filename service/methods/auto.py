"""The default method: it chooses among others by the design, and combines them."""

from itertools import product
from typing import Annotated, ClassVar, Literal

from pydantic import Field, StrictInt

from service.methods.choosing import choose_method
from service.methods.cohort import CohortOptions
from service.methods.did import DidOptions
from service.methods.kriging import KrigingOptions
from service.methods.series import SeriesOptions
from service.methods.tasc import TascOptions, cohorts_with_gaps
from service.methods.weighting import AugmentedScOptions, ScOptions, SdidOptions
from service.panels.grid.blocks import Block
from service.panels.grid.panel import Panel
from service.schemas.problems import InvalidInput
from service.schemas.results.auto import MethodChoice
from service.schemas.results.effects import CohortParameters
from service.schemas.study import BasisName, Study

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
    """Chooses the method that suits the design, and says why."""

    use_when: ClassVar[str] = (
        "You have no reason to prefer one method. It takes `series` for few controls, `did` for "
        "very short histories, and otherwise kriging, with TASC as far as that helps."
    )
    needs: ClassVar[str] = "One pre-period and a donor, or else a history of the treated series."
    takes_gaps: ClassVar[bool] = True
    uses_covariates: ClassVar[bool] = True
    min_donors: ClassVar[int] = 1
    min_pre_periods: ClassVar[int] = 2

    method: Literal["auto"] = "auto"
    edition: Annotated[StrictInt, Field(ge=1, le=3)] = 3
    """The recipe, whose estimates stay the same in later releases. 1 backtests TASC, synthetic
    difference-in-differences, and plain and augmented synthetic control. 2 is led by kriging.
    3 takes that mix, `series` or `did`, by the design."""

    @property
    def applies_remedies(self) -> bool:
        return self.edition >= 3

    def chosen(
        self, panel: Panel, study: Study, learned: CohortParameters | None
    ) -> tuple[CohortOptions, MethodChoice | None]:
        if self.edition < 3:
            return self, None
        choice = choose_method(panel, study.inference, learned)
        return CHOICES[choice.method], choice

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


class BlendOptions(AutoOptions):
    """Edition 3 where it takes edition 2's members. It fills any gap, and takes one pre-period."""

    bases: ClassVar[tuple[BasisName, ...]] = ("donors", "units")
    predicts_every_donor: ClassVar[bool] = True
    prefers_not_yet_treated: ClassVar[bool] = True
    # Two donors' placebos mirror each other: their 67% interval covered 46% of the time.
    min_placebos: ClassVar[int] = 3
    min_pre_periods: ClassVar[int] = 1

    def check_blocks(self, panel: Panel, blocks: list[Block]) -> None:
        """No gap is refused."""


CHOICES: dict[str, CohortOptions] = {
    "kriging": BlendOptions(),
    "series": SeriesOptions(),
    "did": DidOptions(),
}
