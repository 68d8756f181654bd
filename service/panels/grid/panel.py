"""A validated unit-by-period grid, with the state of each cell."""

from dataclasses import dataclass, replace
from typing import Self

import numpy as np

from service.panels.grid.assignment import Assignment, Places
from service.panels.grid.calendar import Calendar
from service.panels.grid.traits import Traits
from service.schemas.base import Floats, Notice, Period

ALL = slice(None)


@dataclass(frozen=True)
class Panel:
    """N units and T periods."""

    units: tuple[str, ...]
    periods: tuple[Period, ...]
    outcome: Floats
    """(N, T), NaN where a cell is missing and the method takes gaps."""
    assignment: Assignment
    covariates: dict[str, Floats]
    """Each (N, T), NaN where missing."""
    traits: Traits
    per: Floats | None = None
    """(N, T) what the outcome was divided by."""
    spend: Floats | None = None
    """(N, T) the column `panel.spend`."""
    calendar: Calendar | None = None
    outcome_name: str | None = None
    warnings: tuple[Notice, ...] = ()

    def part(self, rows: Places = ALL, columns: Places = ALL) -> Self:
        """These units in these periods."""
        return replace(
            self,
            units=tuple(self.names(rows)),
            periods=tuple(
                self.periods[at] for at in np.arange(len(self.periods))[columns].tolist()
            ),
            outcome=self.outcome[rows][:, columns],
            assignment=self.assignment.part(rows, columns),
            covariates={name: table[rows][:, columns] for name, table in self.covariates.items()},
            traits=self.traits.part(rows),
            per=None if self.per is None else self.per[rows][:, columns],
            spend=None if self.spend is None else self.spend[rows][:, columns],
        )

    def names(self, rows: Places) -> list[str]:
        return [self.units[row] for row in np.arange(len(self.units))[rows].tolist()]

    def noting(self, *notices: Notice) -> Self:
        return replace(self, warnings=(*self.warnings, *notices))
