"""Panels whose treatment starts earlier: by anticipation, or to rehearse a planned horizon."""

from dataclasses import replace

import numpy as np

from service.panels.grid.panel import NEVER, Panel
from service.schemas.base import Ints
from service.schemas.problems import InvalidInput
from service.wording import counted, name_some

MAX_REHEARSALS = 3
# Fitted on fewer periods than this, a rehearsal says little about the real study.
LEAST_REHEARSED = 3
HORIZON = "/inference/horizon"


def with_starts(panel: Panel, starts: Ints | int) -> Panel:
    """The donors stay donors."""
    return replace(panel, first_treated=np.where(panel.first_treated == NEVER, NEVER, starts))


def anticipated(panel: Panel, anticipation: int, least: int) -> Panel:
    """Each start moved to the first period that may not be fitted, which must leave `least`."""
    starts = panel.first_treated - anticipation
    short = np.flatnonzero((panel.first_treated != NEVER) & (starts < least))
    if anticipation and len(short):
        raise InvalidInput(
            f"An anticipation of {counted(anticipation, 'period')} leaves fewer than the "
            f"{counted(least, 'pre-period')} that the method needs for "
            f"{name_some([panel.units[row] for row in short])}. Lower it, add earlier periods or "
            "exclude those units.",
            "/panel/anticipation",
        )
    return with_starts(panel, starts)


def rehearsal_panels(panel: Panel, horizon: int, anticipation: int, least: int) -> list[Panel]:
    """The anticipated panel backdated by one, two and three horizons, as its history allows.

    None of them holds a period from the start on, so every look finds the same ones. Past the
    horizon there are none.
    """
    start, least = _common_start(panel, anticipation), max(least, LEAST_REHEARSED)
    if len(panel.periods) - start - anticipation > horizon:
        return []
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
    return [with_starts(_until(panel, end), end - horizon - anticipation) for end in kept]


def _common_start(panel: Panel, anticipation: int) -> int:
    starts: list[int] = np.unique(panel.first_treated[panel.first_treated != NEVER]).tolist()
    if len(starts) > 1:
        periods = [panel.periods[start + anticipation] for start in starts]
        raise InvalidInput(
            "inference.horizon needs one start for all treated units, and these are staggered: "
            f"{name_some(periods)}. Run a job for each start, and exclude the other treated units.",
            HORIZON,
        )
    return starts[0]


def _until(panel: Panel, end: int) -> Panel:
    return replace(
        panel,
        periods=panel.periods[:end],
        outcome=panel.outcome[:, :end],
        covariates={name: table[:, :end] for name, table in panel.covariates.items()},
    )
