"""Kriging's options, and what it costs."""

import math
from typing import ClassVar, Literal

from service.methods.cohort import CohortOptions
from service.schemas.study import BasisName

# Up to this many donors are kriged together. More are split into pools, which are smaller still
# because a donor's cost grows with the square of its pool.
MAX_UNSPLIT_DONORS, MAX_POOL_DONORS = 256, 160


def pool_count(donors: int) -> int:
    return 1 if donors <= MAX_UNSPLIT_DONORS else math.ceil(donors / MAX_POOL_DONORS)


class KrigingOptions(CohortOptions):
    """Forecasts each unit from its own past, then corrects that by the donors' misses."""

    use_when: ClassVar[str] = (
        "Units drift, have seasons or differ in size, and you want accuracy with donor weights."
    )
    needs: ClassVar[str] = "A panel without gaps, one donor and two pre-treatment periods."
    uses_covariates: ClassVar[bool] = True
    min_pre_periods: ClassVar[int] = 2
    bases: ClassVar[tuple[BasisName, ...]] = ("donors", "units")
    predicts_every_donor: ClassVar[bool] = True
    centred_from: ClassVar[float] = math.inf
    """From this many treated units on, the counterfactuals share out the donors' total gap."""

    method: Literal["kriging"] = "kriging"

    def fit_seconds(self, donors: int, pre_periods: int, post_periods: int, placebos: int) -> float:
        pools, periods = pool_count(donors), pre_periods + post_periods
        size = donors / pools
        # A pool is solved once for all its units, and only if one of them is asked for.
        units = min(pools, 1 + placebos) * size + max(0, placebos - donors)
        return 0.005 + units * (1e-8 * size**2 + 1e-4 + 2.5e-6 * periods)


class CentredKrigingOptions(KrigingOptions):
    """As edition 3 of `auto` runs it. With 40 units, centring would add a quarter to the error."""

    centred_from: ClassVar[float] = 100
