"""Time-aware synthetic control's options, and the panels that they fit."""

from collections.abc import Iterator, Sequence
from typing import Annotated, ClassVar, Literal

import numpy as np
from pydantic import Field, StrictInt

from service.methods.cohort import CohortOptions
from service.panels.grid.blocks import Block
from service.panels.grid.panel import Panel
from service.schemas.base import Floats
from service.schemas.problems import InvalidInput
from service.schemas.study import InferenceMethod

MAX_AUTO_DIMENSION = 8
# A unit's d loadings and its noise variance need this many observed pre-periods beyond d.
SPARE_PERIODS = 2

Cells = tuple[Floats, Floats, Sequence[str]]


def cohort_cells(panel: Panel, blocks: list[Block]) -> Iterator[Cells]:
    """For each cohort: the donors (n, T), its pre-period (k, T0) and its units' names."""
    for block in blocks:
        targets = panel.outcome[block.targets, : block.start]
        yield panel.outcome[block.donors, : block.end], targets, panel.names(block.targets)


def has_gaps(donors: Floats, targets: Floats) -> bool:
    return bool(np.isnan(donors).any() or np.isnan(targets).any())


def cohorts_with_gaps(panel: Panel, blocks: list[Block]) -> Iterator[Cells]:
    if np.isnan(panel.outcome).any():  # Otherwise the donors need no copy.
        yield from (cohort for cohort in cohort_cells(panel, blocks) if has_gaps(*cohort[:2]))


class TascOptions(CohortOptions):
    """Fits a linear state-space model by EM, then smooths with the treated cells masked."""

    use_when: ClassVar[str] = (
        "The units share a few slowly moving trends, the outcome is noisy, or cells are missing."
    )
    needs: ClassVar[str] = (
        "One donor and three pre-periods; for dimension d, d donors and d + 2 pre-periods."
    )
    inference_methods: ClassVar[tuple[InferenceMethod, ...]] = ("placebo", "model", "none")
    takes_gaps: ClassVar[bool] = True
    uses_covariates: ClassVar[bool] = False
    min_donors: ClassVar[int] = 1
    min_pre_periods: ClassVar[int] = 1 + SPARE_PERIODS

    method: Literal["tasc"] = "tasc"
    dimension: Literal["auto"] | Annotated[StrictInt, Field(ge=1, le=50)] = "auto"
    """The size of the hidden state. `auto` picks up to 8 on held-out pre-periods."""
    iterations: int = Field(15, ge=1, le=5000)
    """The most EM iterations; `fit: full` runs as many again."""
    tolerance: float | None = Field(None, gt=0)
    """Stop once no entry of A or H changes by this much, on the standardised outcome."""
    noise_floor: float = Field(0.5, ge=0, le=100)
    """No unit's noise variance falls below this times the median at the start. 0 is the paper."""
    fit: Literal["pre", "full"] = "pre"
    """`full` goes on to learn from all periods, with the treated cells imputed."""
    restarts: int = Field(1, ge=1, le=100)
    """Above 1, add seeded random starts and take the median of the counterfactuals."""
    constant_state: bool = False
    """Let the state move around a learned constant instead of zero."""
    diagonal_q: bool = True
    """False lets the state's shocks be correlated."""
    diagonal_r: bool = True
    """False lets the units' noise be correlated. It needs more pre-periods than units."""

    @property
    def least_dimension(self) -> int:
        return 1 if self.dimension == "auto" else self.dimension

    def check_cohort(self, donors: int, pre_periods: int, post_periods: int) -> None:
        most = min(donors, pre_periods - SPARE_PERIODS)
        if self.least_dimension > most:
            raise InvalidInput(
                f"The dimension {self.dimension} is too large: {donors} donors and {pre_periods} "
                f"pre-periods allow at most {most}. Lower it, or use auto.",
                "/estimator/dimension",
            )

    def check_blocks(self, panel: Panel, blocks: list[Block]) -> None:
        # With a diagonal R and no gaps, `check_cohort` has said all.
        for cohort in (cohorts_with_gaps if self.diagonal_r else cohort_cells)(panel, blocks):
            self.check_cells(*cohort)

    def check_cells(self, donors: Floats, targets: Floats, target_names: Sequence[str]) -> None:
        """Refuse a cohort, donors (n, T) and targets (k, T0), that is too sparse or too wide."""
        pre_periods, needed = targets.shape[1], self.least_dimension + SPARE_PERIODS
        pointer = "/panel/outcome" if self.dimension == "auto" else "/estimator/dimension"
        seen = np.isfinite(targets).sum(axis=1)
        if seen.min() < needed:
            raise InvalidInput(
                f"{target_names[seen.argmin()]} is observed in {seen.min()} pre-periods, and "
                f"TASC needs {needed} at dimension {self.least_dimension}. Add data or exclude "
                "the unit.",
                pointer,
            )
        usable = int((np.isfinite(donors[:, :pre_periods]).sum(axis=1) >= needed).sum())
        if usable < self.least_dimension:
            raise InvalidInput(
                f"{usable} donors are observed in at least {needed} pre-periods, and TASC needs as "
                f"many as its dimension, {self.least_dimension}. Add data or lower the dimension.",
                pointer,
            )
        if not self.diagonal_r:
            self._check_full_noise(donors, targets)

    def _check_full_noise(self, donors: Floats, targets: Floats) -> None:
        units, pre_periods = len(donors) + len(targets), targets.shape[1]
        if pre_periods <= units + self.least_dimension:
            raise InvalidInput(
                f"{pre_periods} pre-periods cannot determine a full R for {units} units: that "
                f"needs more than {units + self.least_dimension}. Set diagonal_r to true, or "
                "exclude donors.",
                "/estimator/diagonal_r",
            )
        if has_gaps(donors, targets):
            raise InvalidInput(
                "A full R needs every cell. Set panel.missing, or set diagonal_r to true.",
                "/estimator/diagonal_r",
            )

    def fit_seconds(self, donors: int, pre_periods: int, post_periods: int, placebos: int) -> float:
        def pass_seconds(dimension: int, periods: int) -> float:
            width = dimension if self.diagonal_r else donors
            return periods * (5e-7 + 6e-9 * dimension**3 + 1e-9 * donors * width)

        periods = pre_periods + post_periods
        dimension = MAX_AUTO_DIMENSION if self.dimension == "auto" else self.dimension
        fits = 2 * self.restarts + (MAX_AUTO_DIMENSION / 2 if self.dimension == "auto" else 0)
        seconds = fits * self.iterations * pass_seconds(dimension, pre_periods)
        seconds += 2e-9 * min(donors, pre_periods) ** 2 * max(donors, pre_periods)
        passes = self.restarts * (1 + placebos)
        if self.fit == "full":
            return seconds + passes * self.iterations * (
                3e-4 + 3 * pass_seconds(dimension, periods)
            )
        return seconds + passes * periods * (5e-7 + 6e-9 * dimension**3)
