"""When each unit's clock starts, and which treatment it takes."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from service.panels.grid.first_treated import first_treated_positions
from service.panels.records import Categories, Records
from service.schemas.base import Floats, Ints, Notice
from service.schemas.panel import PanelSpec
from service.schemas.problems import InvalidInput, pointer_to
from service.tables.labels import canonical_label, suggestion
from service.wording import listing, quoted

CONTROL, WAITING = -1, -2
MAX_ARMS = 50
MIN_DONORS = 10
# Times within this share of a step count as equal, so that calendar months are even.
SLACK = 0.15


class TooFewDonors(InvalidInput):
    """A refusal that an earlier job's units may lift."""


class TooFewControls(TooFewDonors):
    """It is the controls that are too few, and not the units of an arm."""


class Starts(NamedTuple):
    positions: Floats
    """(N,) the start of treatment, or another unit's reference time; NaN until it has one."""
    arms: Ints
    """(N,) positions in `arm_names`; CONTROL; or WAITING for a unit that awaits a decision."""
    arm_names: tuple[str, ...]
    common: float
    """The start that all treated units share, or else NaN."""
    warnings: tuple[Notice, ...]


def name_units(records: Records, chosen: Ints) -> str:
    return listing((quoted(records.units[unit]) for unit in chosen), len(chosen))


def usual_gap(gaps: Floats) -> float:
    """The mean of the gaps near the median: unlike the median, it keeps months in step."""
    if not gaps.size:
        raise TooFewControls("No unit has both a history and a follow-up.", "/panel")
    median = np.quantile(gaps, 0.5, method="lower")
    return float(gaps[abs(gaps - median) <= SLACK * median].mean())


def find_starts(
    records: Records,
    spec: PanelSpec,
    control_arm: str | int | None,
    predict: Sequence[str | int] = (),
) -> Starts:
    if control_arm is None:
        positions = _single_treatment(records, spec)
        arms = np.where(np.isnan(positions), CONTROL, 0)
        arm_names: tuple[str, ...] = ("treated",) if 0 in arms else ()
    else:
        positions, arms, arm_names = _several_treatments(records, spec, str(control_arm))
    treated = arms != CONTROL
    for index, label in enumerate(predict):
        pointer = pointer_to("estimator", "predict", index)
        if treated[unit := records.find_unit(label, pointer)]:
            raise InvalidInput(
                f"{quoted(label)} is treated, so it awaits no decision. Take it out of "
                "estimator.predict, or send only its rows from before the treatment.",
                pointer,
            )
        arms[unit] = WAITING
    positions = _dated_starts(records, positions)
    distinct = np.unique(positions[treated])
    common = float(distinct[0]) if len(distinct) == 1 else np.nan
    positions, warnings = _add_index_times(records, positions)
    return Starts(positions, arms, arm_names, common, warnings)


def dated(records: Records, starts: Starts) -> Starts:
    """Give the common start to each control that has no reference time."""
    undated = np.isnan(starts.positions) & (starts.arms == CONTROL)
    if undated.any() and np.isnan(starts.common):
        names = name_units(records, np.flatnonzero(undated))
        raise InvalidInput(
            "The treated units start at different times, so each control needs a reference time "
            f"from which to count. These have none: {names}. "
            "Give it in a column, and name that column in panel.index_time.",
            "/panel/index_time",
        )
    return starts._replace(positions=np.where(undated, starts.common, starts.positions))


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
    control = canonical_label(control_arm)
    # A new unit's cells may be empty until it is treated.
    if control not in labels and (codes >= 0).all():
        raise InvalidInput(
            f"The treatment column never holds {quoted(control)}. {suggestion(control, labels)}",
            pointer,
        )
    given = (codes >= 0) & (codes != (labels.index(control) if control in labels else -1))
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


def _add_index_times(records: Records, starts: Floats) -> tuple[Floats, tuple[Notice, ...]]:
    treated = ~np.isnan(starts)
    given = np.full(len(starts), np.nan) if records.index_time is None else records.index_time
    positions = np.where(treated, starts, given)
    overruled = np.flatnonzero(treated & ~np.isnan(given) & (given != starts))
    if not overruled.size:
        return positions, ()
    message = (
        "A treated unit's clock starts with its treatment, so these units' index_time, which "
        f"disagrees with it, is not used: {name_units(records, overruled)}."
    )
    return positions, (Notice(code="unused_input", message=message),)
