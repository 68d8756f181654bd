"""When each unit is first treated, from `treated`, `first_treated` or `treatment`."""

from collections.abc import Mapping
from itertools import compress
from typing import TypeVar

import numpy as np
import polars as pl

from service.panels.grid.assignment import NEVER
from service.panels.records import Categories, Records
from service.panels.shaping.cells import extremes
from service.panels.shaping.coarsening import period_starts
from service.schemas.base import Floats, Ints, Notice, Period
from service.schemas.panel import PanelSpec
from service.schemas.problems import InvalidInput, pointer_to
from service.tables.numbers import parse_flags
from service.tables.table import Indices
from service.wording import counted, listing, quoted

Value = TypeVar("Value")

_TREATMENT = "/panel/treatment"


def first_treated_positions(records: Records, spec: PanelSpec) -> Floats:
    """(N,) when each unit's treatment starts, on the line of `positions`; NaN if never."""
    starts = np.full(len(records.units), np.nan)
    if records.treatment is not None:
        units, periods = _flagged_starts(records, records.treatment, may_end=False)
        starts[units] = records.positions[periods]
    else:
        listed, values, pointers = _listed_starts(records, spec)
        starts[listed] = records.spans_of(
            in_whole_periods(records, spec, values, pointers), pointers
        )[0]
    return starts


def first_treated_periods(
    records: Records, spec: PanelSpec, may_end: bool
) -> tuple[Ints, list[Notice]]:
    """(N,) the place of each unit's first treated period, or NEVER.

    A unit that only anticipates gets the place after the last period.
    """
    notices = []
    is_late = np.array([unit in records.anticipating for unit in records.units])
    if records.treatment is not None:
        units, periods = _flagged_starts(records, records.treatment, may_end)
    else:
        units, values, pointers = _listed_starts(records, spec)
        within = ~is_late[units]
        units = units[within]
        values, pointers = list(compress(values, within)), list(compress(pointers, within))
        starts = in_whole_periods(records, spec, values, pointers)
        if records.first_treated:
            starts = _on_periods(records, starts, pointers)
        periods = records.find_periods(starts, pointers)
        notices = _periods_taken(records, values, pointers, periods)
    if not len(units):
        raise InvalidInput(
            "No unit is treated. Give panel.treated, which maps each treated unit to its first "
            "treated period; or as panel.first_treated a column with such periods, within the "
            "data; or as panel.treatment a column that is 1 where a unit is treated.",
            pointer_to("panel", spec.source_of_treatment),
        )
    first_treated = np.where(is_late, len(records.periods), NEVER)
    first_treated[units] = periods
    return first_treated, notices


def in_whole_periods(
    records: Records, spec: PanelSpec, values: list[Period], pointers: list[str]
) -> list[Period]:
    """Under `every`, the period that a start falls in, so that no pre-period is partly treated."""
    if spec.every is None or not values:
        return values
    starts = period_starts(records.spans_of(values, pointers)[0], records.scale)
    return list(records.scale.labels(starts))


def _on_periods(records: Records, values: list[Period], pointers: list[str]) -> list[Period]:
    """For a start between two periods, the month or the like that holds it, or else the next."""
    starts = records.spans_of(values, pointers)[0]
    if records.scale.kind not in ("number", "timestamp"):
        starts = period_starts(starts, records.scale)
    places = np.searchsorted(records.positions, starts).tolist()
    return [
        records.periods[place] if 0 < place < len(records.periods) else value
        for value, place in zip(values, places, strict=True)
    ]


def _periods_taken(
    records: Records, values: list[Period], pointers: list[str], places: Indices
) -> list[Notice]:
    """Say which period was taken for each start that is not just one of the data's periods."""
    starts, ends = records.spans_of(values, pointers)
    covered = np.searchsorted(records.positions, ends) - places
    is_open = (records.positions[places] != starts) | (covered > 1)
    if records.scale.range_length:
        is_open |= ends > starts
    taken = {values[row]: records.periods[places[row]] for row in np.flatnonzero(is_open)}
    if not taken:
        return []
    pairs = (f"{period} for {quoted(value)}" for value, period in taken.items())
    message = (
        f"The first treated period was taken to be {listing(pairs, len(taken))}. If another is "
        "meant, give it as the result writes its periods. If the period before is partly treated, "
        "set panel.anticipation to 1."
    )
    return [Notice(code="start_period", message=message)]


def _listed_starts(records: Records, spec: PanelSpec) -> tuple[Indices, list[Period], list[str]]:
    """The units of `treated` or `first_treated`, with the start and the pointer of each."""
    if (starts := records.first_treated) is not None:
        units = np.array(list(starts), dtype=np.int64)
        return units, list(starts.values()), ["/panel/first_treated"] * len(starts)
    return listed_units(records, spec.treated or {}, "treated")


def listed_units(
    records: Records, given: Mapping[str, Value], field: str
) -> tuple[Indices, list[Value], list[str]]:
    """The units that a map in this field of the panel names, with their values and pointers."""
    pointers: dict[int, str] = {}
    for label in given:
        pointer = pointer_to("panel", field, label)
        unit = records.find_unit(label, pointer)
        if unit in pointers:
            raise InvalidInput(
                f"panel.{field} names the unit {quoted(records.units[unit])} twice. Keep one.",
                pointer,
            )
        pointers[unit] = pointer
    return np.array(list(pointers), dtype=np.int64), list(given.values()), list(pointers.values())


def flags_of(records: Records, treatment: Categories) -> Floats:
    """(R,) the treatment column as 0, 1 or NaN."""
    units, periods = records.unit_codes, records.period_codes
    meanings = np.append(parse_flags(treatment.labels), np.nan)
    if not (meanings == 0).any():
        # A column that marks only the treated cells leaves the others empty.
        meanings[np.isnan(meanings)] = 0
    unread = np.flatnonzero(np.isinf(meanings))
    if unread.size:
        rows = np.flatnonzero(np.isinf(meanings)[treatment.codes])
        raise InvalidInput(
            "The treatment must be 0/1, true/false or yes/no, but holds "
            f"{listing((quoted(treatment.labels[code]) for code in unread), len(unread))}, for "
            f"{records.describe_cells(units[rows], periods[rows])}. "
            + (
                "These look like first treated periods: give the column as panel.first_treated."
                if _holds_starts(records, treatment, unread)
                else "For several actions, use the method `blips`."
            ),
            _TREATMENT,
        )
    flags: Floats = meanings[treatment.codes]
    return flags


def _flagged_starts(
    records: Records, treatment: Categories, may_end: bool
) -> tuple[Indices, Indices]:
    """The units that the treatment column marks, and the first marked period of each."""
    units, periods, flags = records.unit_codes, records.period_codes, flags_of(records, treatment)
    on = np.flatnonzero(flags == 1)
    firsts = on[np.diff(units[on], prepend=-1) > 0]
    starts = np.full(len(records.units), len(records.periods), dtype=np.int32)
    starts[units[firsts]] = periods[firsts]

    off = np.flatnonzero((flags == 0) & (periods > starts[units]))
    if off.size and not may_end:
        off = off[np.diff(units[off], prepend=-1) > 0]
        raise InvalidInput(
            f"The treatment switches off for {counted(len(off), 'unit')}: "
            f"{records.describe_cells(units[off], periods[off])}. This method needs one that "
            f"stays on. Set panel.end to {records.periods[periods[off].min() - 1]}, the last "
            "period before it first stops, or use the method `auto` or `blips`.",
            _TREATMENT,
        )
    before = firsts[(firsts > 0) & (units[firsts - 1] == units[firsts])] - 1
    unknown = before[np.isnan(flags[before])]
    if unknown.size:
        raise InvalidInput(
            "The start of the treatment is unknown, since the cell before it is missing for "
            f"{records.describe_cells(units[unknown], periods[unknown])}. Fill it in, or give "
            "the starts as panel.treated.",
            _TREATMENT,
        )
    return units[firsts], periods[firsts]


def _holds_starts(records: Records, treatment: Categories, unread: Indices) -> bool:
    """Whether each unit has one value, and most values are times within the data."""
    codes = np.where(treatment.codes < 0, np.nan, treatment.codes)
    least, greatest = extremes(codes, records.unit_codes, len(records.units))
    times = records.scale.spans(pl.Series([treatment.labels[code] for code in unread]))[0]
    within = (times >= records.positions[0]) & (times <= records.positions[-1])
    return bool(within.mean() >= 0.5 and not (least < greatest).any())
