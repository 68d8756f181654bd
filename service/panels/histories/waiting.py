"""Gives each unit that awaits a decision a start, and empty rows at the times to predict."""

from dataclasses import replace

import numpy as np

from service.panels.histories.clocks import CONTROL, MIN_DONORS, SLACK, WAITING, usual_gap
from service.panels.histories.roster import Roster, table_of, with_rows
from service.panels.records import Records
from service.schemas.base import Floats
from service.tables.dates import month_starts, months_of

MOST_STEPS = 400
DAYS_A_MONTH = 365.25 / 12


def shared_follow_up(roster: Roster) -> float:
    """How long half of the units are followed, and enough to be donors, in each arm and control."""
    records, starts = roster.records, roster.starts
    unit, measured = records.unit_codes, ~np.isnan(records.outcome)
    times = records.positions[records.period_codes] - starts.positions[unit]
    reach = np.full(len(records.units), -np.inf)
    np.fmax.at(reach, unit[measured], times[measured])
    arms = range(CONTROL, len(starts.arm_names))
    groups = (np.sort(reach[(starts.arms == arm) & (reach >= 0)]) for arm in arms)
    limits = (min(own[len(own) // 2], own[-MIN_DONORS]) for own in groups if len(own) >= MIN_DONORS)
    return float(min(limits, default=max(reach.max(), 0)))


def with_rows_to_predict(roster: Roster, follow_up: float) -> Roster:
    records, starts = roster.records, roster.starts
    unit, table = records.unit_codes, table_of(records)
    is_waiting, times = starts.arms == WAITING, table[:, 0]
    step = usual_gap(np.diff(times)[np.diff(unit) == 0])
    last_row = times[np.diff(unit, append=-1) != 0]
    measured = ~np.isnan(table[:, 1:]).all(axis=1)
    past_common = np.bincount(unit, measured & (times >= starts.common)) > 0
    at_common = ~past_common & (starts.common <= last_row + (1 + SLACK) * step)
    positions = starts.positions.copy()
    undated = is_waiting & np.isnan(positions)
    next_visits = _later(records, last_row[undated], step, np.ones(1))[:, 0]
    positions[undated] = np.where(at_common[undated], starts.common, next_visits)

    count = int(follow_up / step + SLACK) + 1
    steps = np.arange(0, count, np.ceil(count / MOST_STEPS), dtype=np.float64)
    ahead = _later(records, positions[is_waiting], step, steps)
    added = np.full((ahead.size, table.shape[1]), np.nan)
    added[:, 0] = ahead.ravel()
    kept = ~is_waiting[unit] | (times < positions[unit])
    codes = np.append(unit[kept], np.repeat(np.flatnonzero(is_waiting), len(steps)))
    order = np.argsort(codes, kind="stable")
    table = np.vstack([table[kept], added])[order]
    # Rounding to whole days can give one time twice.
    distinct = (np.diff(codes[order], prepend=-1) != 0) | (np.diff(table[:, 0], prepend=0) != 0)
    records = with_rows(records, records.units, codes[order][distinct], table[distinct])
    return replace(roster, records=records, starts=starts._replace(positions=positions))


def _later(records: Records, origins: Floats, step: float, steps: Floats) -> Floats:
    """(origins, steps): times that many steps on, in whole months or days where the data are."""
    origins, months = origins[:, None], round(step / DAYS_A_MONTH)
    if records.scale.kind != "number" and abs(step - months * DAYS_A_MONTH) < 0.03 * step:
        first = months_of(origins)
        same_day = month_starts(first + months * steps) + origins - month_starts(first)
        last_day = month_starts(first + months * steps + 1) - 1
        return np.where(steps > 0, np.minimum(same_day, last_day), origins)
    digits = 6 if (records.positions % 1).any() else 0
    return np.where(steps > 0, np.round(origins + step * steps, digits), origins)
