"""When each unit's clock starts, and which treatment it takes."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from service.panels.grid.first_treated import first_treated_positions
from service.panels.records import Categories, Records
from service.schemas.base import Floats, Ints, Notice, Period
from service.schemas.panel import PanelSpec
from service.schemas.problems import InvalidInput
from service.tables.labels import canonical_label, suggestion
from service.wording import listing, quoted

CONTROL = -1
MAX_ARMS = 50


class Starts(NamedTuple):
    positions: Floats
    """(N,) the start of treatment, or a control's reference time."""
    periods: dict[int, Period]
    """Each treated unit's start as it is written on the wire."""
    arms: Ints
    """(N,) positions in `arm_names`, or CONTROL."""
    arm_names: tuple[str, ...]
    warnings: tuple[Notice, ...]


def name_units(records: Records, chosen: Ints) -> str:
    return listing((quoted(records.units[unit]) for unit in chosen), len(chosen))


def find_starts(records: Records, spec: PanelSpec, control_arm: str | None) -> Starts:
    if control_arm is None:
        positions = _single_treatment(records, spec)
        arms = np.where(np.isnan(positions), CONTROL, 0)
        arm_names: tuple[str, ...] = ("treated",)
    else:
        positions, arms, arm_names = _several_treatments(records, spec, control_arm)
    treated = arms != CONTROL
    if treated.all() or not treated.any():
        raise InvalidInput(
            f"{'Every' if treated.any() else 'No'} unit is treated. SyncTwin needs both treated "
            "units and controls; check panel.treated or panel.treatment.",
            "/panel/treatment" if spec.treatment else "/panel/treated",
        )
    positions = _dated_starts(records, positions)
    labels = records.scale.labels(positions[treated])
    periods = dict(zip(np.flatnonzero(treated).tolist(), labels, strict=True))
    positions, warnings = _add_reference_times(records, positions)
    return Starts(positions, periods, arms, arm_names, warnings)


def _single_treatment(records: Records, spec: PanelSpec) -> Floats:
    try:
        return first_treated_positions(records, spec)
    except InvalidInput as refusal:
        if records.treatment is None or not 2 < len(records.treatment.labels) <= MAX_ARMS + 1:
            raise
        raise InvalidInput(
            f"{refusal.detail} If the column names several treatments, set "
            "estimator.control_arm to the value that means untreated.",
            "/panel/treatment",
        ) from refusal


def _several_treatments(
    records: Records, spec: PanelSpec, control_arm: str
) -> tuple[Floats, Ints, tuple[str, ...]]:
    pointer = "/estimator/control_arm"
    if records.treatment is None:
        raise InvalidInput("control_arm needs panel.treatment, a column of treatments.", pointer)
    labels, codes = records.treatment.labels, records.treatment.codes
    if (control := canonical_label(control_arm)) not in labels:
        raise InvalidInput(
            f"The treatment column never holds {quoted(control)}. {suggestion(control, labels)}",
            pointer,
        )
    given = (codes >= 0) & (codes != labels.index(control))
    taken, arm_of_row = np.unique(codes[given], return_inverse=True)
    if len(taken) > MAX_ARMS:
        raise InvalidInput(
            f"The treatment column holds {len(taken):,} treatments; at most {MAX_ARMS} can be "
            "compared. Group them.",
            "/panel/treatment",
        )
    arms = np.full(len(records.units), CONTROL)
    arms[records.unit_codes[given]] = arm_of_row
    switching = np.unique(records.unit_codes[given][arms[records.unit_codes[given]] != arm_of_row])
    if switching.size:
        raise InvalidInput(
            f"These units take more than one treatment: {name_units(records, switching)}. Exclude "
            "them, or use blips, which estimates sequences of treatments.",
            "/panel/treatment",
        )
    on_or_off = Categories(("0", "1"), np.where(codes < 0, -1, given).astype(np.int32))
    positions = first_treated_positions(replace(records, treatment=on_or_off), spec)
    return positions, arms, tuple(labels[code] for code in taken)


def _dated_starts(records: Records, starts: Floats) -> Floats:
    """A treatment column shows a start only at the next visit; index_time may date it exactly."""
    if records.treatment is None or records.index_time is None:
        return starts
    unit, times = records.unit_codes, records.positions[records.period_codes]
    earlier = times < starts[unit]
    last_untreated = np.full(len(starts), -np.inf)
    np.maximum.at(last_untreated, unit[earlier], times[earlier])
    agrees = (last_untreated < records.index_time) & (records.index_time < starts)
    return np.where(agrees, records.index_time, starts)


def _add_reference_times(records: Records, starts: Floats) -> tuple[Floats, tuple[Notice, ...]]:
    treated = ~np.isnan(starts)
    given = np.full(len(starts), np.nan) if records.index_time is None else records.index_time
    positions = np.where(treated, starts, given)
    undated = np.flatnonzero(np.isnan(positions))
    if undated.size and np.ptp(starts[treated]) > 0:
        raise InvalidInput(
            "The treated units start at different times, so each control needs a reference time "
            f"from which to count. These have none: {name_units(records, undated)}. Give it in a "
            "column, and name that column in panel.index_time.",
            "/panel/index_time",
        )
    positions[undated] = starts[treated][0]
    overruled = np.flatnonzero(treated & ~np.isnan(given) & (given != starts))
    if not overruled.size:
        return positions, ()
    message = (
        "A treated unit's clock starts with its treatment, so these units' index_time, which "
        f"disagrees with it, is not used: {name_units(records, overruled)}."
    )
    return positions, (Notice(code="unused_input", message=message),)
