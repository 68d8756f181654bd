"""Real panels with no treatment in them, on which every effect that is found is an error."""

from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import polars as pl

from service.panels.grid.panel import Panel
from service.schemas.base import Floats, Ints
from simulations.factor_model import treated_panel


class Untreated(NamedTuple):
    name: str
    use: str
    """`design` if the methods were shaped on it, else `check`."""
    outcomes: Floats
    pre_periods: int

    @property
    def history(self) -> Floats:
        return self.outcomes[:, : self.pre_periods]

    def by_size(self, most: int | None = None) -> Ints:
        """The units from the smallest mean outcome up; at most so many, evenly spread."""
        order = np.argsort(np.abs(self.history).mean(axis=1), kind="stable")
        count = min(most or len(order), len(order))
        return order[((np.arange(count) + 0.5) * len(order) / count).astype(int)]

    def treating(self, units: Ints | list[int], periods: int | None = None) -> Panel:
        """The first periods, with these units called treated."""
        rows = np.append(units, np.delete(np.arange(len(self.outcomes)), units))
        return treated_panel(self.outcomes[rows, :periods], [self.pre_periods] * len(units))


def corpus(folder: Path) -> Iterator[Untreated]:
    for row in pl.read_csv(folder / "corpus" / "index.csv").iter_rows(named=True):
        outcomes = grid(folder / "corpus" / f"{row['name']}.csv", "unit", "time", "y")
        yield Untreated(row["name"], row["use"], outcomes, row["periods"] - row["post_periods"])


def grid(file: Path, unit: str, time: str, outcome: str) -> Floats:
    """(units, periods), both in sorted order."""
    table = pl.read_csv(file, infer_schema_length=None).sort(unit, time)
    return table[outcome].cast(pl.Float64).to_numpy().reshape(table[unit].n_unique(), -1)
