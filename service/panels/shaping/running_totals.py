"""Outcomes that accumulate: `panel.running_total`, and the warning when it seems to be needed."""

import re

import numpy as np

from service.panels.records import Records
from service.panels.shaping.cells import Cells
from service.panels.shaping.named_columns import LongForm
from service.schemas.base import Floats, Mask, Notice
from service.schemas.panel import PanelSpec
from service.tables.labels import rank_labels
from service.tables.periods import TimeScale
from service.tables.table import Indices

_NAMED = re.compile(r"(?i)cumul|running|to.date|(?<![a-z])(?:cum|[ymq]td)(?![a-z])")
_FEWEST_RISES = 8
_SAMPLED_UNITS = 50
# GDP and population rise steadily too, but by less than this in the logarithm each year.
_FASTEST_LEVEL = 0.4


def as_changes(form: LongForm, times: Floats, spec: PanelSpec) -> tuple[Floats, Mask]:
    """Each row's part of its unit's change, and which of the `times` have a change at all.

    The whole file counts, so that the period before `panel.start` gives the first change.
    """
    values, periods = form.outcome.values, np.unique(times, return_inverse=True)[1]
    rows = np.flatnonzero(np.isfinite(values) & ~np.isnan(times)[form.time.codes])
    if not rows.size:
        return values, np.ones(len(times), dtype=bool)
    units = rank_labels(form.unit.texts)[1] + 1
    cells = Cells(units[form.unit.codes[rows]], periods[form.time.codes[rows]])
    sums = cells.totals(values[rows])[0]
    changes = _changes(sums if spec.aggregate == "sum" else sums / cells.rows, cells.units)
    restarts = _restarts(sums, cells.units, cells.periods)
    is_first = np.isnan(changes)
    from_zero = _first_in_steps(sums, cells.units) < 1.5
    if not (spec.every or spec.missing == "zero"):
        changes[1:][np.diff(cells.periods) > 1] = np.nan  # It would cover several periods.
    restarts |= is_first & np.where(cells.periods > 0, spec.missing == "zero", from_zero)
    if spec.aggregate == "sum":
        changes /= cells.rows
    changed = values.copy()
    changed[rows] = np.where(restarts[cells.of_row], values[rows], changes[cells.of_row])
    return changed, from_zero | (periods > 0)


def running_total_warning(
    records: Records, codes: Indices, parts: Floats, scale: TimeScale
) -> list[Notice]:
    """`codes` (R,) are the rows' places among the `parts`: the file's periods, on its `scale`."""
    stride = 1 + len(records.units) // _SAMPLED_UNITS
    rows = np.flatnonzero((np.arange(len(records.units)) % stride == 0)[records.unit_codes])
    rows = rows[~np.isnan(records.outcome[rows])]
    if not rows.size or records.outcome[rows].min() < 0:
        return []
    cells = Cells(records.unit_codes[rows], codes[rows])
    totals, units = cells.totals(records.outcome[rows])[0], cells.units
    restarts = _restarts(totals, units, cells.periods)
    changes = np.where(restarts, np.nan, _changes(totals, units))
    rises, falls = changes[changes > 0], -changes[changes < 0]
    # A few small falls are corrections.
    is_rising = len(falls) <= 0.05 * len(rises) and falls.sum() <= 0.02 * rises.sum()
    if not is_rising or len(rises) < _FEWEST_RISES * len(np.unique(units)) / 2:
        return []
    if np.mean(np.isclose(rises[1:], rises[:-1])) > 0.7:
        return []  # A straight line counts time, not events.
    is_quick = False
    if scale.kind != "number":
        steps = _changes(parts[cells.periods], units)
        yearly_growth = 365 * rises.sum() / np.nansum(totals * steps)
        is_quick = bool(np.nanmedian(steps) <= 7 or yearly_growth > _FASTEST_LEVEL)
    is_named = _NAMED.search(records.outcome_name or "")
    if not (is_quick or is_named or _first_in_steps(totals, units) < 2.5):
        return []
    message = (
        "The outcome hardly ever falls, like a running total. An effect on such a total piles up, "
        "and a sum over periods counts each event many times. If it accumulates, set "
        "panel.running_total to true, to work on its changes. If it is a level, set it to false."
    )
    return [Notice(code="running_total", message=message)]


def _changes(totals: Floats, units: Indices) -> Floats:
    """Each of the sorted cells less the one before it; NaN for a unit's first."""
    return np.where(np.diff(units, prepend=-1) > 0, np.nan, np.diff(totals, prepend=0))


def _restarts(totals: Floats, units: Indices, periods: Indices) -> Mask:
    """The cells in which most units lose most of their total at once, as a year to date does."""
    changes = _changes(totals, units)
    losses = np.bincount(periods, -changes > totals)
    restarts: Mask = (losses > np.bincount(periods) / 2)[periods] & ~np.isnan(changes)
    return restarts


def _first_in_steps(totals: Floats, units: Indices) -> float:
    """The units' first totals, measured by the changes that follow: about 1 for a start at zero."""
    changes = _changes(totals, units)
    is_first = np.isnan(changes)
    early = changes[np.convolve(is_first, np.ones(4))[: len(totals)].astype(bool) & ~is_first]
    first, step = totals[is_first].mean(), early.mean() if early.size else 0
    return float(first / step) if step > 0 else np.inf
