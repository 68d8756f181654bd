"""Treatments that end or repeat: `last_treated`, and a column that goes on and off."""

import numpy as np

from service.panels.grid.assignment import NEVER
from service.panels.grid.first_treated import flags_of, in_whole_periods, listed_units
from service.panels.records import Categories, Records
from service.schemas.base import Ints, Mask
from service.schemas.panel import PanelSpec
from service.schemas.problems import InvalidInput
from service.wording import name_some, quoted

_POINTER = "/panel/last_treated"


def treated_cells(records: Records, spec: PanelSpec, starts: Ints) -> Mask:
    """(N, T), from the place of each unit's first treated period."""
    times = np.arange(len(records.periods))
    treated: Mask = times >= np.where(starts == NEVER, len(times), starts)[:, None]
    if records.treatment is not None:
        treated &= _switched_on(records, records.treatment)
    if spec.last_treated is not None:
        treated &= times < _ends(records, spec, starts)[:, None]
    return treated


def _switched_on(records: Records, treatment: Categories) -> Mask:
    """A cell that does not say keeps the state before it, unless the state then changes."""
    flags = flags_of(records, treatment)
    grid = records.grid(flags, np.nan)
    known = ~np.isnan(grid)
    if known.all():
        return np.asarray(grid == 1)
    latest = np.maximum.accumulate(np.where(known, np.arange(grid.shape[1]), 0), axis=1)
    is_on: Mask = np.take_along_axis(grid, latest, axis=1) == 1
    units, periods = records.unit_codes, records.period_codes
    states = is_on[units, periods]
    changes = (units[1:] == units[:-1]) & (states[1:] != states[:-1])
    if (unknown := np.flatnonzero(changes & np.isnan(flags[:-1]))).size:
        raise InvalidInput(
            "When the treatment starts or ends is unknown, since the cell before the change is "
            f"missing for {records.describe_rows(unknown)}. Fill it in, or give panel.treated and "
            "panel.last_treated.",
            "/panel/treatment",
        )
    return is_on


def _ends(records: Records, spec: PanelSpec, starts: Ints) -> Ints:
    """(N,) the place after each unit's last treated period. It may be given beyond the data."""
    if isinstance(spec.last_treated, dict):
        units, values, pointers = listed_units(records, spec.last_treated, "last_treated")
    else:
        units = np.flatnonzero(starts != NEVER)
        values, pointers = [spec.last_treated or 0] * len(units), [_POINTER] * len(units)
    opens, closes = records.spans_of(in_whole_periods(records, spec, values, pointers), pointers)
    times = records.positions
    ends = np.full(len(starts), len(times))
    ends[units] = np.maximum(times.searchsorted(opens, "right"), times.searchsorted(closes))
    if (untreated := units[starts[units] == NEVER]).size and spec.treated is not None:
        names = name_some([records.units[unit] for unit in untreated])
        raise InvalidInput(
            f"panel.last_treated names {names}, which panel.treated does not. Give the unit a "
            "start, or remove its end.",
            _POINTER,
        )
    if (early := np.flatnonzero((ends <= starts)[units] & (starts[units] < len(times)))).size:
        at, unit = early[0], units[early[0]]
        raise InvalidInput(
            f"The last treated period of {quoted(records.units[unit])}, {values[at]}, lies before "
            f"its first, {records.periods[starts[unit]]}. Correct one of them, or map each unit "
            "to its own end.",
            pointers[at],
        )
    return ends
