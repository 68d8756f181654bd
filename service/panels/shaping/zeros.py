"""`missing: zero`: gives every unit a row in every period."""

from collections.abc import Container
from dataclasses import replace

import numpy as np

from service.panels.records import Categories, Records
from service.panels.shaping.cells import Cells
from service.schemas.base import Floats, Notice
from service.schemas.warnings import Severity
from service.tables.dates import month_starts, months_of
from service.tables.numbers import parse_flags
from service.tables.periods import TimeScale
from service.tables.table import Indices
from service.wording import listing, name_some, quoted

_CHANCE = 0.01


def with_zero_rows(records: Records) -> Records:
    """The added rows have no covariates, denominator or treatment, and spend nothing."""
    positions = with_skipped_periods(records.positions, records.scale)
    if len(positions) > len(records.positions):
        added = records.scale.labels(np.setdiff1d(positions, records.positions))
        message = f"No unit has a row in these periods, which count as zero: {name_some(added)}."
        places = np.searchsorted(positions, records.positions).astype(np.int32)
        records = replace(
            records,
            periods=records.scale.labels(positions),
            positions=positions,
            period_codes=places[records.period_codes],
            warnings=(*records.warnings, Notice(code="zero_periods", message=message)),
        )
    outcome = records.grid(records.outcome, 0)
    unit_codes, period_codes = np.indices(outcome.shape, dtype=np.int32).reshape(2, -1)
    return replace(
        records,
        unit_codes=unit_codes,
        period_codes=period_codes,
        outcome=outcome.ravel(),
        per=None if records.per is None else records.grid(records.per, np.nan).ravel(),
        spend=None if records.spend is None else records.grid(records.spend, 0).ravel(),
        covariates={
            name: records.grid(values, np.nan).ravel()
            for name, values in records.covariates.items()
        },
        treatment=records.treatment and _unknown_in_added_rows(records, records.treatment),
    )


def stopped_units(
    records: Records, codes: Indices, parts: Floats, scale: TimeScale, treated: Container[str]
) -> list[Notice]:
    """Warn of units whose values stop early, or start late, by more than their gaps explain.

    `codes` (R,) are the rows' places among the `parts`: the file's periods, on its `scale`.
    """
    known = ~np.isnan(records.outcome)
    if not known.any():
        return []
    cells = Cells(records.unit_codes[known], codes[known])
    units, firsts, counts = np.unique(cells.units, return_index=True, return_counts=True)
    first, last = cells.periods[firsts], cells.periods[firsts + counts - 1]
    spans = last - first + 1
    # The chance of a period without a value. The other units count as two periods of its own.
    gap = (spans - counts + 2 * (1 - counts.sum() / spans.sum()) + 0.1) / (spans + 2)
    notices = []
    for absent, edges, verb, field in (
        (len(parts) - 1 - last, last, "stop after", "end"),
        (first, first, "start only at", "start"),
    ):
        found = np.flatnonzero((absent >= 2) & (gap**absent < _CHANCE / len(units)))
        if found.size:
            named = zip(units[found], scale.labels(parts[edges[found]]), strict=True)
            where = (f"{period} for {quoted(records.units[unit])}" for unit, period in named)
            message = (
                f"The values {verb} {listing(where, len(found))}, and the rest counts as zero. If "
                f"it is only unreported, set panel.{field} to that period, or exclude the unit."
            )
            is_treated = any(records.units[unit] in treated for unit in units[found])
            severity: Severity = "serious" if is_treated else "caution"
            notices.append(Notice(code="stopped_unit", message=message, severity=severity))
    return notices


def _unknown_in_added_rows(records: Records, treatment: Categories) -> Categories:
    """Where empty cells mean untreated they become 0, so that added rows do not mean it too."""
    labels, codes = treatment.labels, treatment.codes
    flags = np.append(parse_flags(labels), np.nan)
    if (flags[~np.isnan(flags)] == 1).all():
        labels, codes = (*labels, "0"), np.where(np.isnan(flags)[codes], len(labels), codes)
    return Categories(labels, records.grid(codes.astype(np.int32), -1).ravel())


def with_skipped_periods(positions: Floats, scale: TimeScale) -> Floats:
    """Evenly spaced periods with their holes filled. Others are left as they are."""
    steps = scale.steps(positions)
    if len(steps) < 3:
        return positions
    step = np.diff(steps).min()
    slots = (steps - steps[0]) / step
    added = round(slots[-1]) + 1 - len(slots)
    # Numbers also jump where no period is skipped, as from 202152 to 202201.
    most = len(slots) // 4 if scale.kind == "number" else len(slots)
    if not 0 < added <= most or np.abs(slots - np.rint(slots)).max() > 0.01:
        return positions
    line = steps[0] + step * np.arange(len(slots) + added)
    if np.array_equal(steps, positions):
        filled: Floats = line
    elif np.array_equal(steps, months_of(positions)):
        day = positions - month_starts(steps)
        filled = month_starts(line + 1) - 1 if np.ptp(day) else month_starts(line) + day[0]
    else:
        filled = 7 * (line // 5) + line % 5 - 3  # Working days.
    filled[np.rint(slots).astype(int)] = positions
    return filled
