"""Intervals and p-values that never disagree.

For everything made here, `p_value <= 1 - level` is true in floating point exactly when the
interval around `centre` leaves out `value`.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from service.schemas.base import Floats, Mask
from service.schemas.results.common import Estimate

# Scores this close are tied, so that rounding cannot decide a comparison.
TIE = 1e-9


class Margins(NamedTuple):
    """Arrays of one shape, NaN where there is no answer."""

    half_width: Floats
    level: Floats
    p_value: Floats


class StudentMargins(Margins):
    """Margins that are a multiple of a standard error."""

    standard_error: Floats

    @classmethod
    def of(cls, margins: Margins, standard_error: Floats) -> "StudentMargins":
        found = cls(*margins)
        found.standard_error = standard_error
        return found


def no_margins(shape: tuple[int, ...]) -> Margins:
    return Margins(*np.full((3, *shape), np.nan))


def calibrate(
    value: Floats,
    scale: Floats,
    scores: Floats,
    level: float,
    *,
    centre: Floats | float = 0.0,
    resolution: float = 0.0,
) -> Margins:
    """Rank |value - centre| / scale, (k, L), among each column's placebo scores, (m, L).

    With the n scores of a column that are not NaN:

        p = (1 + number of scores at least as large) / (n + 1)
        half-width = scale * the ceil(level (n + 1))-th smallest score

    If that rank passes n, the largest score serves and the level is n / (n + 1). Differences
    within `resolution` are taken for rounding error.
    """
    if not len(scores):
        return no_margins(value.shape)
    ordered = np.sort(scores.T * (1 + TIE), axis=1)
    count = (~np.isnan(ordered)).sum(axis=1)
    wanted = np.ceil(level * (count + 1) - TIE).astype(np.int64)
    rank = np.minimum(wanted, count)
    reached = np.where(wanted > count, count / (count + 1), level)
    half_width = scale * ordered[np.arange(len(ordered)), rank - 1] + resolution

    own = ((np.abs(value - centre) - resolution) / scale).T
    smaller = np.array([row.searchsorted(mine) for row, mine in zip(ordered, own, strict=True)]).T
    # Division and multiplication round differently, so the interval settles a case on the edge.
    outside = _outside(value, centre, half_width)
    smaller = np.where(outside, np.maximum(smaller, rank), np.minimum(smaller, rank - 1))
    return agreeing_margins(value, half_width, reached, (1 + count - smaller) / (count + 1), centre)


def normal_margins(
    value: Floats, deviation: Floats, level: float, *, centre: Floats | float = 0.0
) -> Margins:
    """For a value that is normal around `centre`, with a positive standard deviation."""
    half_width = ndtri((1 + level) / 2) * deviation
    p_value = 2 * ndtr(-np.abs(value - centre) / deviation)
    return agreeing_margins(value, half_width, level, p_value, centre)


def widest(value: Floats, found: Sequence[Margins]) -> Margins:
    """Margins around zero that hold wherever one of these does, at the lowest of their levels."""
    half_widths, levels, p_values = np.swapaxes(found, 0, 1)
    return agreeing_margins(
        value, half_widths.max(axis=0), levels.min(axis=0), p_values.max(axis=0)
    )


def _outside(value: Floats, centre: Floats | float, half_width: Floats) -> Mask:
    return (value < centre - half_width) | (value > centre + half_width)


def agreeing_margins(
    value: Floats,
    half_width: Floats,
    level: Floats | float,
    p_value: Floats,
    centre: Floats | float = 0.0,
) -> Margins:
    """Margins whose p-values are nudged to the side of the level that their intervals say."""
    # 1 - 0.9 is just below 0.1, so a p-value of 2/20 must give way by its last bit.
    alpha, outside = 1 - level, _outside(value, centre, half_width)
    p_value = np.where(
        outside, np.minimum(p_value, alpha), np.maximum(p_value, np.nextafter(alpha, 1))
    )
    known = np.isfinite(half_width)
    return Margins(
        np.where(known, half_width, np.nan),
        np.where(known, level, np.nan),
        np.where(known & np.isfinite(value), p_value, np.nan),
    )


def estimates(effect: Floats, margins: Margins) -> list[Estimate]:
    """One for each element, row by row."""
    level = np.where(np.isfinite(effect), margins.level, np.nan)
    ends = effect - margins.half_width, effect + margins.half_width
    error = margins.standard_error if isinstance(margins, StudentMargins) else np.nan * level
    table = np.reshape([effect, *ends, level, margins.p_value, error], (6, -1)).T
    names = ("estimate", "lower", "upper", "level", "p_value", "standard_error")
    return [Estimate(**dict(zip(names, row, strict=True))) for row in listed(table)]


def listed(table: Floats) -> list[list[float | None]]:
    """A matrix for the wire, with null for each missing value."""
    known = np.isfinite(table)
    if not known.all():
        table = table.astype(object)
        table[~known] = None
    rows: list[list[float | None]] = table.tolist()
    return rows
