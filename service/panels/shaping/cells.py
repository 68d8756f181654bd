"""Groups rows by their unit and period, in linear time."""

import numpy as np

from service.panels.records import Codes
from service.schemas.base import Floats
from service.tables.columns import compact
from service.tables.table import Indices


class Cells:
    """The C unit-periods that R rows fall in, ordered by unit and then period."""

    def __init__(self, unit_codes: Codes, period_codes: Indices) -> None:
        periods = int(period_codes.max()) + 1
        size = (int(unit_codes.max()) + 1) * periods
        keys = unit_codes.astype(np.int64)
        keys *= periods
        keys += period_codes
        self.of_row: Indices
        if size <= 8 * len(keys):
            used, self.of_row = compact(keys, size)
        else:
            used, self.of_row = np.unique(keys, return_inverse=True)
        self.units: Codes = (used // periods).astype(np.int32)
        self.periods: Codes = (used % periods).astype(np.int32)
        self.rows = np.bincount(self.of_row)

    def totals(self, values: Floats) -> tuple[Floats, Indices]:
        """The sum and the count of each cell's values. The sum of no value is NaN."""
        gaps = np.isnan(values)
        counts = self.rows - np.bincount(self.of_row[gaps], minlength=len(self.rows))
        sums = np.bincount(self.of_row, np.where(gaps, 0, values) if gaps.any() else values)
        return np.where(counts > 0, sums, np.nan), counts

    def means(self, values: Floats) -> Floats:
        sums, counts = self.totals(values)
        return sums / np.maximum(counts, 1)

    def extremes(self, values: Floats) -> tuple[Floats, Floats]:
        return extremes(values, self.of_row, len(self.rows))


def extremes(values: Floats, groups: Indices, count: int) -> tuple[Floats, Floats]:
    """The least and the greatest value of each group; NaN for a group without one."""
    least, greatest = np.full((2, count), np.nan)
    np.fmin.at(least, groups, values)
    np.fmax.at(greatest, groups, values)
    return least, greatest
