"""From records to a grid with the state of every cell."""

from dataclasses import replace

import numpy as np

from service.panels.grid.assignment import NEVER, Assignment, State
from service.panels.grid.calendar import Calendar
from service.panels.grid.design_columns import check_spend, denominators, traits_of
from service.panels.grid.episodes import treated_cells
from service.panels.grid.first_treated import first_treated_periods, first_treated_positions
from service.panels.grid.gaps import Gaps, settle_gaps
from service.panels.grid.panel import Panel
from service.panels.records import Records
from service.panels.warnings.incomplete import incomplete_periods
from service.schemas.base import Notice
from service.schemas.panel import PanelSpec
from service.schemas.problems import InvalidInput
from service.wording import listing, name_some

__all__ = ["build_history", "build_panel", "first_treated_positions", "skipped_periods"]


def build_panel(records: Records, spec: PanelSpec, *, gaps: Gaps, may_end: bool = True) -> Panel:
    starts, notices = first_treated_periods(records, spec, may_end)
    treated = treated_cells(records, spec, starts)
    assignment = Assignment.of(treated, spec.anticipation, spec.cooldown)
    assignment.states[starts == len(records.periods), -1] = State.ANTICIPATING
    panel = _without_anticipating(_on_grid(records.warned(notices), spec, assignment, gaps))
    panel = panel if spec.spend is None else panel.noting(*check_spend(panel, spec))
    return _with_controls(panel) if spec.unit is None and panel.covariates else panel


def _with_controls(panel: Panel) -> Panel:
    """In a table of one series, the covariates are its controls."""
    whole = panel.part(np.zeros(1 + len(panel.covariates), dtype=np.int64))
    states, ids = whole.assignment.states.copy(), np.arange(len(whole.units))
    states[1:] = State.UNTREATED
    return replace(
        whole,
        units=(*panel.units, *panel.covariates),
        outcome=np.vstack([panel.outcome, *panel.covariates.values()]),
        assignment=Assignment(states),
        covariates={},
        traits=replace(whole.traits, ids=ids, clusters=ids),
    )


def build_history(records: Records, spec: PanelSpec) -> Panel:
    """A panel without gaps in which no unit is treated yet."""
    assignment = Assignment.staying_on(np.full(len(records.units), NEVER), len(records.periods))
    return _on_grid(records, spec, assignment, "none")


def _without_anticipating(panel: Panel) -> Panel:
    """Leave out the units that have no treated period, and yet cannot be donors."""
    kept = panel.assignment.is_treated | panel.assignment.is_donor
    if kept.all():
        return panel
    if np.ptp(panel.assignment.first_masked[kept]) == 0:
        raise InvalidInput(
            "No donor is left: every unit is treated, or anticipates a start that comes after the "
            "last period. Add units that are never treated, or set an earlier panel.end.",
            "/panel/anticipation",
        )
    message = (
        f"The treatment of {name_some(panel.names(~kept))} starts after the "
        "last period, but is anticipated before it. Such a unit is no donor, and was left out."
    )
    return panel.part(kept).noting(Notice(code="anticipating_units", message=message))


def _on_grid(records: Records, spec: PanelSpec, assignment: Assignment, gaps: Gaps) -> Panel:
    panel = Panel(
        units=records.units,
        periods=records.periods,
        outcome=records.grid(records.outcome, np.nan),
        outcome_name=records.outcome_name,
        assignment=assignment,
        covariates={
            name: records.grid(cells, np.nan) for name, cells in records.covariates.items()
        },
        traits=traits_of(records, spec, assignment.is_treated),
        per=denominators(records, assignment.is_treated),
        spend=None if records.spend is None else records.grid(records.spend, np.nan),
        calendar=Calendar(records.periods, records.positions, records.scale),
        warnings=(*records.warnings, *skipped_periods(records)),
    )
    panel = panel.noting(*incomplete_periods(panel, records, spec))
    return settle_gaps(panel, records, spec, gaps)


def skipped_periods(records: Records) -> list[Notice]:
    """A warning if the periods are not evenly spaced, since methods count them as if they were."""
    distances = np.diff(records.scale.steps(records.positions))
    if not distances.size:
        return []
    usual = np.sort(distances)[(len(distances) - 1) // 2]
    skips = np.flatnonzero(distances > 1.5 * usual)
    if not skips.size:
        return []
    pairs = (f"{records.periods[skip]} and {records.periods[skip + 1]}" for skip in skips)
    message = (
        f"The data skips a period between {listing(pairs, len(skips), '; ')}. "
        "The periods on either side are taken as neighbours, except by `series`."
    )
    return [Notice(code="skipped_period", message=message)]
