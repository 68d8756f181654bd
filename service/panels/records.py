"""A table whose columns have been given their roles: the input of every method."""

from dataclasses import dataclass, field
from datetime import date

from typing import Any

import numpy as np
from numpy.typing import NDArray

from service.panels.labels import SHOWN, canonical_label, listing, quoted, suggestion
from service.panels.table import Indices
from service.schemas.base import Floats, Notice, Period
from service.schemas.problems import InvalidInput, LimitExceeded
from service.settings import Settings, get_settings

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
    settings: Settings = field(default_factory=get_settings, repr=False)

    def find_unit(self, label: str | float, pointer: str) -> int:
        name = canonical_label(label)
        if name not in self.units:
            raise InvalidInput(
                f"There is no unit {quoted(name)}. {suggestion(name, self.units)}", pointer
            )
        return self.units.index(name)

    def position_of(self, value: Period, pointer: str) -> float:
        try:
            return float(value)
        except ValueError:
            return float((date.fromisoformat(str(value)) - date(1970, 1, 1)).days)

    def find_period(self, value: Period, pointer: str) -> int:
        found = np.flatnonzero(self.positions == self.position_of(value, pointer))
        if not found.size:
            raise InvalidInput(f"{value} is not a period of the data.", pointer)
        return int(found[0])

    def grid(self, values: NDArray[Any], fill: float) -> NDArray[Any]:
        shape = len(self.units), len(self.periods)
        if shape[0] * shape[1] > self.settings.max_cells:
            raise LimitExceeded(f"Too many cells: {self.settings.limit('max_cells')}.", "/panel")
        grid = np.full(shape, fill, dtype=values.dtype)
        grid[self.unit_codes, self.period_codes] = values
        return grid

    def describe_cells(self, units: Indices, periods: Indices) -> str:
        cells = zip(units[:SHOWN], periods[:SHOWN], strict=True)
        return listing((f"{self.units[u]} at {self.periods[t]}" for u, t in cells), len(units))
