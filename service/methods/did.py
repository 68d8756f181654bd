"""The options of difference-in-differences."""

from typing import ClassVar, Literal

from service.methods.cohort import CohortOptions
from service.schemas.study import BasisName


class DidOptions(CohortOptions):
    """Callaway and Sant'Anna's difference-in-differences."""

    use_when: ClassVar[str] = (
        "Many units are treated and the history is short, or your readers expect an event study."
    )
    needs: ClassVar[str] = "One donor and one pre-period. Gaps are allowed."
    takes_gaps: ClassVar[bool] = True
    uses_covariates: ClassVar[bool] = True
    donors_may_change: ClassVar[bool] = True
    prefers_not_yet_treated: ClassVar[bool] = True
    predicts_every_donor: ClassVar[bool] = True
    bases: ClassVar[tuple[BasisName, ...]] = ("units", "donors")

    method: Literal["did"] = "did"

    def fit_seconds(self, donors: int, pre_periods: int, post_periods: int, placebos: int) -> float:
        return 0.002 + 5e-8 * donors * (pre_periods + post_periods)
