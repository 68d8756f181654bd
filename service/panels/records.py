"""A table whose columns have been given their roles: the input of every method."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from service.schemas.base import Floats, Notice, Period

Codes = NDArray[np.int32]


@dataclass(frozen=True)
class Categories:
    labels: tuple[str, ...]
    """Canonical text, in which 1, 1.0 and "1" are all "1"."""
    codes: Codes
    """(R,) positions in `labels`; -1 for an empty cell."""


@dataclass(frozen=True)
class Records:
    """R rows in long form, sorted by unit and then period, with no unit-period twice.

    `exclude`, `start` and `end` have been applied. Units need not share their periods.
    """

    units: tuple[str, ...]
    periods: tuple[Period, ...]
    """Every period that occurs, ascending, as it is written on the wire."""
    positions: Floats
    """The periods on a number line, for measuring the time between them."""
    unit_codes: Codes
    """(R,) positions in `units`."""
    period_codes: Codes
    """(R,) positions in `periods`."""
    outcome: Floats
    """(R,), NaN where missing."""
    covariates: dict[str, Floats]
    """Each (R,), NaN where missing."""
    treatment: Categories | None
    index_time: Floats | None
    """(N,) each unit's reference time on the line of `positions`; NaN where not given."""
    warnings: tuple[Notice, ...]
