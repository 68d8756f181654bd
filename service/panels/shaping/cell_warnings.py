"""Warnings about cells that can be read, but may not mean what they say."""

from collections import Counter

import numpy as np

from service.panels.records import Records
from service.schemas.base import Floats, Notice
from service.tables.columns import as_numbers
from service.tables.labels import TOTALS
from service.tables.table import Column, TextColumn
from service.wording import name_some, quoted

# "All" is the margin of a pandas pivot table.
_TOTAL_NAMES = TOTALS | {"all", "overall"}
_GAP_CODES = frozenset(10**digits - 1 for digits in range(2, 10))


def cell_warnings(records: Records) -> list[Notice]:
    notices = _unit_warnings(records.units)
    measures = {f"covariate {quoted(name)}": values for name, values in records.covariates.items()}
    for title, values in {"outcome": records.outcome, **measures}.items():
        for code in _gap_codes(values):
            rows = np.flatnonzero(values == code)
            cells = records.describe_cells(records.unit_codes[rows], records.period_codes[rows])
            message = (
                f"The {title} is {code:.0f}, unlike its other values, for {cells}. If that "
                f"stands for a gap, upload the file with the option missing_values={code:.0f}."
            )
            notices.append(Notice(code="suspected_gap_code", message=message))
    return notices


def mixed_percentages(columns: list[Column]) -> list[Notice]:
    """12% beside 0.13 is sound. Beside numbers near 12, signs have probably been left off."""
    marks = {
        place: ends.to_numpy()[column.codes]
        for place, column in enumerate(columns)
        if isinstance(column, TextColumn) and (ends := column.texts.str.ends_with("%")).any()
    }
    if not marks:
        return []
    sizes = np.abs([as_numbers(column) for column in columns])
    signed = np.zeros(sizes.shape, dtype=bool)
    signed[list(marks)] = list(marks.values())
    telling = np.isfinite(sizes) & (sizes > 0)
    percentages, plain = 100 * sizes[telling & signed], sizes[telling & ~signed]
    if not (percentages.size and plain.size):
        return []
    percentage, number = np.median(percentages), np.median(plain)
    if not percentage / 5 < number < percentage * 5:
        return []
    message = (
        f"Cells near {percentage:g}% were divided by 100, and cells near {number:g} beside them "
        "were not. If all are percentages, give each its sign, or none."
    )
    return [Notice(code="mixed_percentages", message=message)]


def _unit_warnings(units: tuple[str, ...]) -> list[Notice]:
    notices = []
    spellings = Counter(map(str.casefold, units))
    if len(spellings) < len(units):
        alike = [unit for unit in units if spellings[unit.casefold()] > 1]
        message = (
            f"These units differ only in case, and count as different units: {name_some(alike)}."
        )
        notices.append(Notice(code="similar_units", message=message))
    if not _TOTAL_NAMES.isdisjoint(spellings):
        total = next(unit for unit in units if unit.casefold() in _TOTAL_NAMES)
        message = (
            f"{quoted(total)} counts as a unit. If it sums the others, put it in panel.exclude."
        )
        notices.append(Notice(code="total_as_unit", message=message))
    return notices


def _gap_codes(values: Floats) -> list[float]:
    """Extremes such as -999 or 9999 that lie further from the rest than the rest spread.

    The only negative value counts too, however near.
    """
    low, high = float(np.fmin.reduce(values)), float(np.fmax.reduce(values))
    codes = [value for value, size in ((low, -low), (high, high)) if size in _GAP_CODES]
    if not codes:
        return []
    rest = values[np.isfinite(values) & ~np.isin(values, codes)]
    if not rest.size:
        return []
    least, most = rest.min(), rest.max()
    return [
        code for code in codes if max(least - code, code - most) > most - least or code < 0 <= least
    ]
