"""Variants of a study: the same panel, with less of it or with another assignment."""

from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from service.panels.grid.assignment import NEVER, Assignment, Places, State
from service.panels.grid.panel import Panel
from service.schemas.base import Ints
from service.schemas.problems import InvalidInput
from service.wording import counted, name_some

MAX_REHEARSALS = 3
# Fitted on fewer periods than this, a rehearsal says little about the real study.
LEAST_REHEARSED = 3
HORIZON = "/inference/horizon"


def without_units(panel: Panel, rows: list[int]) -> Panel:
    return panel.part(np.delete(np.arange(len(panel.units)), rows))


def anticipating(panel: Panel, starts: Iterable[tuple[Ints, int]], periods: int) -> Panel:
    """Each start is some rows and a column. They anticipate for this many periods before it."""
    states = panel.assignment.states.copy()
    for rows, start in starts:
        cells = np.s_[rows, max(start - periods, 0) : start]
        states[cells] = np.maximum(states[cells], State.ANTICIPATING)
    return replace(panel, assignment=Assignment(states))


def backdated(
    panel: Panel, targets: Places, end: int, held_out: int, anticipation: int = 0
) -> Panel:
    """The periods before `end`, in the last `held_out` of which the targets count as treated.

    The cells of earlier episodes become gaps.
    """
    starts = np.full(len(panel.units), NEVER)
    starts[targets] = end - held_out
    panel = panel.part(columns=slice(end))
    outcome = np.where(panel.assignment.masked, np.nan, panel.outcome)
    assignment = Assignment.staying_on(starts, end, anticipation)
    return replace(panel, outcome=outcome, assignment=assignment)


def rehearsal_panels(panel: Panel, horizon: int, anticipation: int, least: int) -> list[Panel]:
    """The panel backdated by one, two and three horizons, as its history allows.

    None of them holds a masked period, so every look finds the same ones. Past the horizon there
    are none.
    """
    if panel.assignment.treated.any(axis=0).sum() > horizon:
        return []
    start, least = int(panel.assignment.first_masked.max()), max(least, LEAST_REHEARSED)
    ends = range(start, anticipation + horizon + least - 1, -horizon)[:MAX_REHEARSALS]
    if not ends:
        longest = start - anticipation - least
        raise InvalidInput(
            f"A horizon of {counted(horizon, 'period')} is rehearsed on the history, which takes "
            f"{horizon + anticipation + least} pre-periods, and there are {start}. Add earlier "
            f"periods{f', or plan for at most {longest}' if longest > 0 else ''}.",
            HORIZON,
        )
    # Another rehearsal helps only if it fits at least as many periods as it predicts.
    kept = [ends[0], *(end for end in ends[1:] if end - anticipation >= 2 * horizon)]
    targets = panel.assignment.is_treated
    return [backdated(panel, targets, end, horizon, anticipation) for end in kept]


def refuse_staggering(panel: Panel) -> None:
    starts = np.unique(panel.assignment.first_treated[panel.assignment.is_treated])
    if len(starts) > 1:
        raise InvalidInput(
            "inference.horizon needs one start for all treated units, and these are staggered: "
            f"{name_some([panel.periods[start] for start in starts])}. Run a job for each start, "
            "and exclude the other treated units.",
            HORIZON,
        )
    treated = panel.assignment.treated[panel.assignment.is_treated]
    if (treated != treated[0]).any() or np.ptp(np.flatnonzero(treated[0])) >= treated[0].sum():
        raise InvalidInput(
            "inference.horizon needs one run of treated periods for all treated units, and these "
            "end at different times or repeat. Leave it out, or set an earlier panel.end.",
            HORIZON,
        )
