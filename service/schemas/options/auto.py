"""The default method: a backtested combination of the others."""

from typing import ClassVar, Literal

from service.schemas.options.cohort import CohortOptions


class AutoOptions(CohortOptions):
    """Backtests several methods on the last pre-periods and combines them."""

    use_when: ClassVar[str] = (
        "You have no reason to prefer one method. It backtests TASC, synthetic "
        "difference-in-differences, and plain and augmented synthetic control, and combines them."
    )
    needs: ClassVar[str] = "One donor and one pre-period. With gaps, three pre-periods."
    takes_gaps: ClassVar[bool] = True
    uses_covariates: ClassVar[bool] = True
    min_donors: ClassVar[int] = 1
    min_pre_periods: ClassVar[int] = 1

    method: Literal["auto"] = "auto"
