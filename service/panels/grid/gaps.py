"""What `panel.missing` does about cells without an outcome."""

from dataclasses import replace
from typing import Literal

import numpy as np
from numpy.typing import NDArray

from service.panels.grid.assignment import State
from service.panels.grid.panel import Panel
from service.panels.records import Records
from service.schemas.base import Floats, Mask, Notice
from service.schemas.panel import PanelSpec
from service.schemas.problems import InvalidInput
from service.wording import counted, name_some

Gaps = Literal["all", "ends", "none"]
"""The gaps that a method takes. Those at a unit's ends mean that it enters or leaves."""

_POINTER = "/panel/missing"
_LONGEST_LISTED_RUN = 5


def settle_gaps(panel: Panel, records: Records, spec: PanelSpec, taken: Gaps) -> Panel:
    gaps = np.isnan(panel.outcome)
    if not gaps.any():
        return panel
    if spec.missing == "drop_units":
        return _drop_units(panel, gaps)
    empty = gaps.all(axis=1) & panel.assignment.is_donor
    gaps[empty] = False
    described = (
        f"The outcome is missing in {counted(int(gaps.sum()), 'cell')}: "
        f"{records.describe_cells(*np.nonzero(gaps))}."
    )
    panel, gaps = _without_empty_donors(panel, empty), gaps[~empty]
    if not gaps.any():
        return panel
    hints = _zero_hint(records, spec) + _window_hint(panel, gaps)
    is_taken = taken == "all" or (taken == "ends" and _enter_or_leave(panel, gaps))
    if spec.missing is None and not is_taken:
        is_study = panel.assignment.is_treated.any()
        other = ", or use the method `tasc`, which takes gaps" if is_study else ""
        raise InvalidInput(
            f"{described}{hints} Fill them in, or set panel.missing to `interpolate` or "
            f"`drop_units`{other}.",
            _POINTER,
        )
    _refuse_unobserved(panel, gaps)
    if spec.missing == "interpolate":
        steps = records.scale.steps(records.positions)
        if panel.spend is not None and (absent := gaps & np.isnan(panel.spend)).any():
            # A filled outcome counts in the total, so its cost must count too.
            spend = _interpolate(replace(panel, outcome=panel.spend), absent, steps).outcome
            panel = replace(panel, spend=spend)
        return _interpolate(panel, gaps, steps)
    done = (
        "They were left as gaps."
        if taken == "all"
        else "These units enter late or leave early. A short history was completed along the "
        "other units' common path, and a unit that leaves is no donor for later periods."
    )
    return panel.noting(Notice(code="missing_cells", message=f"{described} {done}{hints}"))


def _enter_or_leave(panel: Panel, gaps: Mask) -> bool:
    """Whether every gap lies at one of its unit's ends, and in a period that others fill."""
    entered = np.logical_or.accumulate(~gaps, axis=1)
    stays = np.logical_or.accumulate(~gaps[:, ::-1], axis=1)[:, ::-1]
    matters = ~panel.assignment.masked.all(axis=1, keepdims=True)
    return not ((gaps & entered & stays & matters).any() or gaps.all(axis=0).any())


def _zero_hint(records: Records, spec: PanelSpec) -> str:
    """An export of events has no row for a period without any."""
    has_every_row = len(records.outcome) == len(records.units) * len(records.periods)
    if has_every_row or spec.transform or (records.outcome == 0).any():
        return ""
    return (
        " Rows are absent and the outcome is never zero: if no row means none, as with orders, "
        "set panel.missing to `zero` (`missing: zero`)."
    )


def _window_hint(panel: Panel, gaps: Mask) -> str:
    """Agencies' tables often open or close with periods that are not reported."""
    whole = np.flatnonzero(~gaps.any(axis=0))
    starts = panel.assignment.first_treated[panel.assignment.is_treated]
    if len(whole) < 2 or np.ptp(whole) >= len(whole):
        return ""
    if ((starts <= whole[0]) | (starts > whole[-1])).any():
        return ""
    first, last = panel.periods[whole[0]], panel.periods[whole[-1]]
    return f" There is no gap from {first} to {last}, which panel.start and panel.end can select."


def _without_empty_donors(panel: Panel, empty: Mask) -> Panel:
    if not empty.any():
        return panel
    names = name_some(panel.names(empty))
    if (empty == panel.assignment.is_donor).all() and _start_together(panel):
        raise InvalidInput(
            f"There is no outcome at all for {names}, which leaves no donor. Add the data, or "
            "check panel.outcome.",
            _POINTER,
        )
    message = f"These donors have no outcome at all, and were left out: {names}."
    return panel.part(~empty).noting(Notice(code="empty_donors", message=message))


def _start_together(panel: Panel) -> bool:
    """Whether no treated unit could serve as another's donor."""
    return len(np.unique(panel.assignment.first_masked[panel.assignment.is_treated])) < 2


def _refuse_unobserved(panel: Panel, gaps: Mask) -> None:
    """Where only some treated units lack outcomes, their cells are left out instead."""
    assignment, times = panel.assignment, np.arange(len(panel.periods))
    # An anticipation that leaves no pre-period has an error of its own.
    before = times < np.maximum(assignment.first_masked, 1)[:, None]
    for when, units in (
        ("at all", gaps.all(axis=1) & assignment.is_treated),
        ("in the pre-period", (gaps | ~before).all(axis=1) & assignment.is_treated),
        (
            "after the treatment starts",
            (gaps | ~assignment.treated).all(axis=1) & assignment.is_treated,
        ),
    ):
        if units.any() and (units == assignment.is_treated).all():
            names = name_some(panel.names(np.flatnonzero(units)))
            raise InvalidInput(
                f"There is no outcome {when} for {names}. Add the data, or put the unit in "
                "panel.exclude.",
                _POINTER,
            )


def _drop_units(panel: Panel, gaps: Mask) -> Panel:
    kept = gaps.sum(axis=1) == 0
    is_treated = panel.assignment.is_treated
    donors = panel.assignment.is_donor & _start_together(panel)
    for role, members in (("treated unit", is_treated), ("donor", donors)):
        if members.any() and not (kept & members).any():
            names = name_some(panel.names(members))
            raise InvalidInput(
                f"`drop_units` would leave no {role}, since the outcome has gaps for {names}. "
                "Use `interpolate`, or avoid the gaps with panel.start and panel.end.",
                _POINTER,
            )
    dropped = [
        f"'{panel.units[unit]}'" + (" (treated)" if is_treated[unit] else "")
        for unit in np.flatnonzero(~kept)
    ]
    message = f"Dropped {counted(len(dropped), 'unit')} with gaps: {', '.join(dropped)}."
    return panel.part(kept).noting(Notice(code="dropped_units", message=message))


def _interpolate(panel: Panel, gaps: Mask, steps: Floats) -> Panel:
    """Fill each gap on the line between its neighbours, or with the only neighbour it has.

    A treated unit's phases are filled apart. A line across the start would put some of the
    effect into the pre-period, and take some out of the treated periods. `steps` (T,) are the
    periods on the line along which gaps are filled.
    """
    periods = len(panel.periods)
    values = panel.outcome.flatten()
    cells = np.flatnonzero(gaps)
    units, times = np.divmod(cells, periods)
    after = panel.assignment.treated[units, times]
    # A phase is a unit's run of cells in one state.
    edges = np.append(np.flatnonzero(np.diff(panel.assignment.states, prepend=-1)), gaps.size)
    phase = np.searchsorted(edges, cells, side="right")
    phase_start, phase_end = edges[phase - 1] - units * periods, edges[phase] - units * periods

    # Gaps that follow each other within one phase share their two neighbours.
    opens_run = (np.diff(cells, prepend=-2) > 1) | (times == phase_start)
    run = np.cumsum(opens_run) - 1
    left = times[opens_run][run] - 1
    right = left + np.bincount(run)[run] + 1
    held = (left < phase_start) | (right >= phase_end)
    bare = (left < phase_start) & (right >= phase_end)
    left, right = (
        np.where(left < phase_start, right, left),
        np.where(right < phase_end, right, left),
    )
    left[bare] = right[bare] = times[bare]
    share = (steps[times] - steps[left]) / np.where(held, np.inf, steps[right] - steps[left])
    low, high = panel.outcome[units, left], panel.outcome[units, right]
    values[cells] = low + share * (high - low)
    # Anticipated periods without any outcome are only shown, and repeat the one before them.
    shown = bare & (panel.assignment.states[units, times] == State.ANTICIPATING) & (phase_start > 0)
    values[cells[shown]] = values[(units * periods + phase_start - 1)[shown]]
    filled = ~np.isnan(values[cells])

    notices = [
        Notice(code=code, message=text.format(_every_cell(panel, cells[chosen & filled])))
        for code, chosen, text in (
            ("interpolated_cells", ~held, "Filled by a line between the neighbouring values: {}."),
            (
                "extended_cells",
                held,
                "Filled with the nearest value, as the series or its treated or untreated part "
                "ends there; this ignores any trend: {}.",
            ),
            (
                "filled_treated_cells",
                after,
                "The effect rests in part on treated outcomes that were filled from other "
                "treated periods, not observed, and the interval does not allow for it: {}.",
            ),
        )
        if (chosen & filled).any()
    ]
    outcome = values.reshape(panel.outcome.shape)
    return replace(panel, outcome=outcome).noting(*notices)


def _every_cell(panel: Panel, cells: NDArray[np.intp]) -> str:
    """Name all the cells, given by their flat places, with a long run as its two ends."""
    units, times = np.divmod(cells, len(panel.periods))
    opens = np.flatnonzero((np.diff(cells, prepend=-2) > 1) | (times == 0))
    lengths = np.diff(opens, append=len(cells))
    by_unit: dict[int, list[str]] = {}
    for unit, first, length in np.column_stack([units[opens], times[opens], lengths]).tolist():
        run = panel.periods[first : first + length]
        text = (
            f"{run[0]} to {run[-1]}" if length > _LONGEST_LISTED_RUN else ", ".join(map(str, run))
        )
        by_unit.setdefault(unit, []).append(text)
    named = "; ".join(
        f"'{panel.units[unit]}' at {', '.join(runs)}" for unit, runs in by_unit.items()
    )
    return f"{named} ({counted(len(cells), 'cell')})"
