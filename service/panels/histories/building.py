"""Ragged histories, each on a clock of its own that reads 0 at the unit's start."""

from dataclasses import dataclass, replace

import numpy as np

from service.panels.histories.clocks import (
    CONTROL,
    SLACK,
    WAITING,
    Starts,
    TooFewControls,
    dated,
    name_units,
    usual_gap,
)
from service.panels.histories.roster import Roster
from service.panels.histories.waiting import shared_follow_up, with_rows_to_predict
from service.panels.records import Codes, Records
from service.schemas.base import Floats, Ints, Mask, Notice
from service.schemas.panel import PanelSpec
from service.schemas.problems import InvalidInput, pointer_to
from service.wording import quoted

UNEVEN = (
    "The lstm encoder reads only complete, evenly spaced histories. Set panel.missing to "
    "interpolate, which fills missed and late visits if each column has an earlier value, or train "
    "with encoder gru_d"
)


@dataclass(frozen=True)
class Histories:
    """The R rows of N units, in the order of `records`. Units are positions in `records.units`."""

    records: Records
    starts: Starts
    stored: Mask
    """(N,) whether the unit comes from an earlier job, to serve only as a donor."""
    channels: tuple[str, ...]
    """The outcome, then the covariates."""
    times: Floats
    """(R,) the time since the unit's start; negative before it."""
    values: Floats
    """(R, D), NaN where missing."""
    visits: Mask
    """(R,) the rows that the encoder reads. None is at or after its unit's start."""
    reported: Mask
    """(R,) the visits, and the rows of the follow-up."""
    treated: Ints
    controls: Ints
    waiting: Ints
    """Like `treated` and `controls`, only the job's own units with a visit and a later row."""
    reach: Floats
    """(N,) the time of the last outcome after the start; -inf without one, or without a visit."""
    followed: Mask
    """(N,) whether that is the end of the follow-up, or later."""
    serving: Mask
    """(N,) whether the unit may be a donor."""
    step: float
    """The usual time between a unit's rows."""
    follow_up: float
    max_history: int
    uneven: Mask
    """(N,) whether a visit is incomplete, or is not one step before the next or the start."""
    warnings: tuple[Notice, ...]

    @property
    def regular(self) -> bool:
        return not self.uneven.any()

    def donors(self, arm: int = CONTROL) -> Ints:
        return np.flatnonzero(self.serving & (self.starts.arms == arm))

    def usual_span(self, rows: Mask) -> float:
        """The median time from a unit's first flagged row to its start."""
        firsts = np.unique(self.records.unit_codes[rows], return_index=True)[1]
        return -float(np.median(self.times[rows][firsts]))


def build_histories(
    roster: Roster,
    spec: PanelSpec,
    *,
    follow_up: float | None,
    max_history: int,
    keep_leavers: bool = False,
    even_for: str | None = None,
) -> Histories:
    """With `keep_leavers`, a unit that leaves during the follow-up is still a donor.

    `even_for` points to the option that needs even histories. Others are then filled or left out.
    """
    roster = replace(roster, starts=dated(roster.records, roster.starts))
    if WAITING in roster.starts.arms:
        follow_up = shared_follow_up(roster) if follow_up is None else follow_up
        roster = with_rows_to_predict(roster, follow_up)
    records, starts, own = roster.records, roster.starts, ~roster.stored
    unit = records.unit_codes
    times = records.positions[records.period_codes] - starts.positions[unit]
    values = np.column_stack([records.outcome, *records.covariates.values()])
    channels = (records.outcome_name or "outcome", *records.covariates)
    # A unit that awaits a decision counts as treated here: it needs a twin, and is no donor.
    treated, is_waiting = starts.arms != CONTROL, starts.arms == WAITING
    filling, dropping = roster.missing == "interpolate", roster.missing == "drop_units"
    warnings = [*records.warnings, *starts.warnings]

    def any_row(rows: Mask) -> Mask:
        return np.bincount(unit[rows], minlength=len(treated)) > 0

    def warn(code: str, units: Mask, message: str) -> None:
        if (units & own).any():
            names = name_units(records, np.flatnonzero(units & own))
            warnings.append(Notice(code=code, message=f"{message}: {names}."))

    before, informative = times < 0, ~np.isnan(values).all(axis=1)
    usable = any_row(before & informative)
    warn("no_history", ~usable, "These units have no value before their start and are left out")
    if dropping.any():
        later_gaps = np.isnan(records.outcome) & ~is_waiting[unit]
        gaps = np.where(before, np.isnan(values).any(axis=1), later_gaps)
        incomplete = usable & dropping & any_row(gaps)
        usable &= ~incomplete
        warn("dropped_units", incomplete, "These units have empty cells and are left out")
    _require_rows((usable & treated & own)[unit] & ~before, spec)
    before &= usable[unit]
    if filling.any():
        rows = before & filling[unit]
        filled = np.where(rows[:, None], _interpolate(values, times, rows, records), values)
        changed = (np.isnan(values) & ~np.isnan(filled)).any(axis=1)
        message = "Gaps before the start were filled for these units"
        warn("interpolated_cells", any_row(changed), message)
        values, informative = filled, informative | changed
    # Empty rows help the encoder to keep time, but must not crowd out measurements.
    crowded = any_row(before & (_later_rows(before, records) >= max_history))
    visits = before & (informative | ~crowded[unit])
    older = visits & (_later_rows(visits, records) >= max_history)
    visits &= ~older
    warn(
        "history_shortened",
        any_row(older),
        f"Only the last {max_history} visits (max_history) of these units are used",
    )
    if not (usable & ~treated).any():
        raise _no_controls()
    _require_channels(values[visits], channels)

    gaps_between = np.diff(times)[(np.diff(unit) == 0) & usable[unit[1:]]]
    step = usual_gap(gaps_between)
    slack = SLACK * step
    incomplete = any_row(visits & np.isnan(values).any(axis=1))
    uneven = incomplete | any_row(_out_of_step(times, visits, unit, step))
    if even_for:
        unread = incomplete | (uneven & ~filling)
        usable, uneven, visits = usable & ~unread, uneven & ~unread, visits & ~unread[unit]
        if not ((usable & treated & own)[unit] & (times >= 0)).any():
            names = name_units(records, np.flatnonzero(unread & treated & own))
            raise InvalidInput(f"{UNEVEN}. That leaves no unit to estimate: {names}.", even_for)
        warn("uneven_history", unread, f"{UNEVEN}. These units are left out")
        message = "Missed or late visits of these units were filled at the usual times"
        warn("interpolated_cells", uneven, message)
    reach = np.full(len(treated), -np.inf)
    measured = (times >= 0) & ~np.isnan(records.outcome) & usable[unit]
    np.maximum.at(reach, unit[measured], times[measured])
    targets = (times >= 0) & (usable & treated & own)[unit]
    follow_up = _follow_up(follow_up, times[targets], reach[~treated], slack)
    followed = reach >= follow_up - slack
    after = usable[unit] & (times >= 0) & (times <= follow_up + slack * ~(treated & own)[unit])
    reported = visits | after
    in_follow_up = any_row(after)
    warn(
        "no_follow_up",
        usable & treated & ~in_follow_up,
        "These treated units have no row in the follow-up and are left out",
    )
    warn(
        "follow_up_shortened",
        any_row(targets & ~reported) & ~is_waiting,
        f"Effects stop {follow_up:g} after the start (follow_up), before the last rows of",
    )
    serving = np.isfinite(reach) if keep_leavers else followed
    when = "after their start"
    if not keep_leavers:
        when = f"{follow_up:g} or more {when} (follow_up)"
    warn(
        "donors_dropped",
        usable & ~treated & ~serving,
        f"These controls have no outcome {when}, so they are not donors",
    )
    outcomes = np.bincount(unit[after & measured], minlength=len(treated))
    served = np.where(followed, follow_up, reach)
    skipping = (not uneven.any()) & (outcomes <= np.round(served / step))
    empty = after & ~measured & (followed[unit] | (times < reach[unit]))
    warn(
        "donors_interpolated",
        serving & ~treated & (skipping | any_row(empty)),
        "Missing follow-up outcomes of these donors are interpolated from their other outcomes",
    )
    return Histories(
        records=records,
        starts=starts,
        stored=roster.stored,
        channels=channels,
        times=times,
        values=values,
        visits=visits,
        reported=reported,
        treated=np.flatnonzero(treated & ~is_waiting & in_follow_up & own),
        controls=np.flatnonzero(~treated & in_follow_up & own),
        waiting=np.flatnonzero(is_waiting & in_follow_up),
        reach=reach,
        followed=followed,
        serving=serving,
        step=step,
        follow_up=follow_up,
        max_history=max_history,
        uneven=uneven,
        warnings=tuple(warnings),
    )


def event_times(elapsed: Floats, step: float) -> Ints:
    """Whole steps since the start. No time before the start rounds up to 0."""
    steps = np.floor(elapsed / step + SLACK).astype(np.int64)
    return np.where(elapsed < 0, np.minimum(steps, -1), steps)


def _later_rows(rows: Mask, records: Records) -> Ints:
    """(R,) how many of the unit's flagged rows come after each row."""
    totals = np.bincount(records.unit_codes[rows], minlength=len(records.units))
    return np.cumsum(totals)[records.unit_codes] - np.cumsum(rows)


def _out_of_step(times: Floats, visits: Mask, unit: Codes, step: float) -> Mask:
    """(R,) the visits that are not one step before the unit's next, or if last, its start."""
    is_last = np.diff(unit[visits], append=-1) != 0
    waits = np.where(is_last, -times[visits], np.diff(times[visits], append=0.0))
    rows = visits.copy()
    rows[visits] = abs(waits - step) > SLACK * step
    return rows


def _no_controls() -> TooFewControls:
    return TooFewControls(
        "No control has both a value before its start and an outcome after it, so there are "
        "no donors. Check panel.index_time, panel.end and panel.missing.",
        "/panel",
    )


def _follow_up(asked: float | None, targets: Floats, control_reach: Floats, slack: float) -> float:
    """The last time at which a treated unit is estimated."""
    reached = control_reach[np.isfinite(control_reach)]
    if not reached.size:
        raise _no_controls()
    limit = float(np.quantile(reached, 0.5, method="higher")) if asked is None else asked
    if targets.min() > limit + slack:
        raise TooFewControls(
            f"No treated unit has a row within {limit:g} of its start. Set follow_up to at least "
            f"{targets.min():g}; the donors must be followed as long.",
            "/estimator/follow_up",
        )
    return float(targets[targets <= limit + slack].max())


def _require_rows(treated_follow_up: Mask, spec: PanelSpec) -> None:
    if not treated_follow_up.any():
        mend = " and no empty cell (panel.missing)" if spec.missing == "drop_units" else ""
        raise InvalidInput(
            f"No treated unit has a value before its start, a row from its start on{mend}. Check "
            "the starts, panel.start and panel.end.",
            "/panel/treatment" if spec.treatment else "/panel/treated",
        )


def _require_channels(history: Floats, channels: tuple[str, ...]) -> None:
    for index in np.flatnonzero(np.isnan(history).all(axis=0)).tolist():
        raise InvalidInput(
            f"The column {quoted(channels[index])} has no value before any unit's start. "
            + ("Remove it from the covariates." if index else "SyncTwin needs earlier outcomes."),
            pointer_to("panel", "covariates", index - 1) if index else "/panel/outcome",
        )


def _interpolate(values: Floats, times: Floats, rows: Mask, records: Records) -> Floats:
    """Fill each channel linearly from the flagged rows of the same unit, holding its ends."""
    known = rows[:, None] & ~np.isnan(values)
    index = np.arange(len(values))[:, None]
    before = np.maximum.accumulate(np.where(known, index, 0))
    after = np.minimum.accumulate(np.where(known, index, len(values) - 1)[::-1])[::-1]

    def own(source: Ints) -> Floats:
        same_unit = records.unit_codes[source] == records.unit_codes[:, None]
        valid = same_unit & np.take_along_axis(known, source, 0)
        return np.where(valid, np.take_along_axis(values, source, 0), np.nan)

    left, right = own(before), own(after)
    width = times[after] - times[before]
    share = (times[:, None] - times[before]) / np.where(width > 0, width, 1)
    between = left + share * (right - left)
    return np.where(np.isnan(between), np.fmax(left, right), between)
