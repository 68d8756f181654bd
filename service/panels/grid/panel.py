"""A validated unit-by-period grid with a treatment that starts once and stays on."""

from dataclasses import dataclass

from service.schemas.base import Floats, Ints, Notice, Period

NEVER = -1


@dataclass(frozen=True)
class Panel:
    """N units and T periods. There is a donor, and each treated unit has a pre-period."""

    units: tuple[str, ...]
    periods: tuple[Period, ...]
    outcome: Floats
    """(N, T), NaN where a cell is missing and the method takes gaps."""
    first_treated: Ints
    """(N,) the index of each unit's first treated period; NEVER for a donor."""
    covariates: dict[str, Floats]
    """Each (N, T), NaN where missing."""
    outcome_name: str | None = None
    warnings: tuple[Notice, ...] = ()
