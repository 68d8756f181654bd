"""A table whose columns have been given their roles: the input of every method."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import polars as pl
from numpy.typing import NDArray

from service.schemas.base import Floats, Mask, Notice, Period
from service.schemas.problems import InvalidInput, LimitExceeded, StillToCome
from service.settings import Settings, get_settings
from service.tables.labels import ColumnNames, canonical_label, suggestion, tidy_text
from service.tables.periods import TimeScale
from service.tables.table import Indices
from service.wording import SHOWN, listing, quoted

Codes = NDArray[np.int32]
# Beyond this, squares overflow.
LARGEST = 1e100


@dataclass(frozen=True)
class Categories:
    labels: tuple[str, ...]
    """Canonical text, in which 1, 1.0 and "1" are all "1"."""
    codes: Codes
    """(R,) positions in `labels`; -1 for an empty cell."""


class UnitValues(NamedTuple):
    """A column that should give each unit one value."""

    least: Floats
    """(N,) a number, or a position in `labels`; NaN if all the unit's cells are empty."""
    varies: Mask
    labels: list[str]


@dataclass(frozen=True)
class Records:
    """R rows in long form, sorted by unit and then period, with no unit-period twice.

    The request's shaping has been applied. Units need not share their periods.
    Requests share the arrays, which are read-only.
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
    outcome_name: str | None
    """As the file spells it, like the covariates' names. A wide table may give it none."""
    column_names: ColumnNames
    covariates: dict[str, Floats]
    """Each (R,), NaN where missing."""
    treatment: Categories | None
    index_time: Floats | None
    """(N,) each unit's reference time on the line of `positions`; NaN where not given."""
    warnings: tuple[Notice, ...]
    first_treated: dict[int, Period] | None = None
    """The start that the column `first_treated` gives each treated unit, by its place."""
    anticipating: frozenset[str] = frozenset()
    """The units that start after the last period, but within `panel.anticipation` of it."""
    per: Floats | None = None
    """(R,) the outcome's denominator, by which the finished records have been divided."""
    spend: Floats | None = None
    """(R,), NaN where missing."""
    traits: dict[str, UnitValues] = field(default_factory=dict)
    """The columns `cluster`, `weights` and `group`."""
    scale: TimeScale = field(default_factory=TimeScale)
    settings: Settings = field(default_factory=get_settings, repr=False)

    @cached_property
    def _unit_places(self) -> dict[str, int]:
        return {unit: place for place, unit in enumerate(self.units)}

    @cached_property
    def _period_places(self) -> dict[str, int]:
        return {str(period): place for place, period in enumerate(self.periods)}

    def warned(self, notices: Iterable[Notice]) -> "Records":
        return replace(self, warnings=(*self.warnings, *notices))

    def spelled_as(self, outcome: str | None, covariates: Sequence[str]) -> "Records":
        """With an earlier job's names for the columns that it shares with this one."""
        same = self.column_names.same
        return replace(
            self,
            outcome_name=outcome if same(outcome, self.outcome_name) else self.outcome_name,
            covariates={
                spelling: values
                for name, values in self.covariates.items()
                for spelling in [other for other in covariates if same(other, name)] or [name]
            },
        )

    def find_unit(self, label: str | float, pointer: str) -> int:
        name = canonical_label(label)
        if name not in self._unit_places:
            raise unknown_unit(name, self.units, pointer)
        return self._unit_places[name]

    def spans_of(self, values: Sequence[Period], pointers: Sequence[str]) -> tuple[Floats, Floats]:
        """Where each time starts and ends on the line of `positions`."""
        places = [self._period_places.get(str(value), -1) for value in values]
        if -1 not in places:
            return self.positions[places], self.positions[places]
        return spans_on(self.scale, values, pointers, example=self.periods[0])

    def position_of(self, value: Period, pointer: str) -> float:
        """Any time, within the data or not, on the line of `positions`."""
        return float(self.spans_of([value], [pointer])[0][0])

    def find_periods(self, values: Sequence[Period], pointers: Sequence[str]) -> Indices:
        """The place of each period. A longer one, such as a month, names the first within it."""
        starts, ends = self.spans_of(values, pointers)
        places = np.searchsorted(self.positions, starts)
        found = self.positions[np.minimum(places, len(self.positions) - 1)]
        absent = np.flatnonzero((found != starts) & ~((starts < found) & (found < ends)))
        if not absent.size:
            return places
        value, place, periods = values[absent[0]], places[absent[0]], self.periods
        if 0 < place < len(periods):
            where = (
                f"between the periods {periods[place - 1]} and {periods[place]}. Give one of them"
            )
        else:
            where = (
                f"outside the data, whose periods run from {periods[0]} to {periods[-1]}. Give "
                "one of them, add data, or widen panel.start and panel.end"
            )
        refusal = StillToCome if place == len(periods) else InvalidInput
        raise refusal(f"{quoted(value)} lies {where}.", pointers[absent[0]])

    def grid(self, values: NDArray[Any], fill: float) -> NDArray[Any]:
        """(R,) values as a read-only (N, T) array of their type, with `fill` where no row is."""
        shape = len(self.units), len(self.periods)
        self._check_grid(*shape)
        if len(values) == shape[0] * shape[1]:
            grid = values.reshape(shape)
        else:
            grid = np.full(shape, fill, dtype=values.dtype)
            grid[self.unit_codes, self.period_codes] = values
        grid.flags.writeable = False
        return grid

    def _check_grid(self, units: int, periods: int) -> None:
        cells = units * periods
        size = f"{units:,} units by {periods:,} periods make {cells:,} cells"
        if cells > self.settings.max_cells:
            raise LimitExceeded(
                f"{size}, past the limit {self.settings.limit('max_cells')}. The data has "
                f"{len(self.outcome):,} rows: check panel.unit and panel.time, or use coarser "
                "periods that the units share.",
                "/panel",
            )
        if 8 * cells * len(self.covariates) > self.settings.max_unpacked_bytes:
            raise LimitExceeded(
                f"{size} for each of {len(self.covariates)} covariates, past the limit "
                f"{self.settings.limit('max_unpacked_bytes')}. Use fewer covariates.",
                "/panel/covariates",
            )

    def describe_rows(self, rows: Indices) -> str:
        return self.describe_cells(self.unit_codes[rows], self.period_codes[rows])

    def describe_cells(self, units: Indices, periods: Indices) -> str:
        """Name up to ten cells, given by their places, with the total."""
        cells = zip(units[:SHOWN], periods[:SHOWN], strict=True)
        return listing(
            (f"{quoted(self.units[unit])} at {self.periods[period]}" for unit, period in cells),
            len(units),
        )


def unknown_unit(name: str, units: Sequence[str], pointer: str) -> InvalidInput:
    return InvalidInput(f"There is no unit {quoted(name)}. {suggestion(name, units)}", pointer)


def spans_on(
    scale: TimeScale, values: Sequence[Period], pointers: Sequence[str], example: Period
) -> tuple[Floats, Floats]:
    """Where a request's times start and end on a time column's line."""
    starts, ends = scale.spans(pl.Series([tidy_text(str(value)) for value in values]))
    unread = np.flatnonzero(np.isnan(starts))
    if unread.size:
        offset = ", with an offset" if scale.in_utc and not scale.zone else ""
        raise InvalidInput(
            f"{quoted(values[unread[0]])} is not a period like the data's. Write it as "
            f"{quoted(example)} is written{offset}.",
            pointers[unread[0]],
        )
    return starts, ends
