"""Warns when the last period looks partly reported, or the last rows cover shorter periods."""

import calendar

import numpy as np

from service.panels.grid.panel import Panel
from service.panels.records import Records
from service.panels.shaping.transforms import in_levels
from service.schemas.base import Floats, Mask, Notice
from service.schemas.panel import PanelSpec
from service.tables.dates import weekdays_of
from service.tables.table import Indices
from service.wording import listing, quoted

_CODE = "incomplete_period"
_RECENT = 120
_SAMPLED_UNITS = 2000
_FEWEST_PERIODS = 6
_SEASONS = (*range(1, 15), 24, 52)
# A fall counts when it leaves less than this share of what was expected, and is so many times
# as deep as the series' other falls. Some donor of many is always unusual, so one needs more.
_ALL_UNITS = (0.88, 1.75)
_TREATED_UNIT = (0.8, 1.6)
_DONOR = (0.75, 3.5)
# A zero counts as this share of the series' usual size, which keeps its logarithm finite.
_FLOOR = 0.01


def incomplete_periods(
    panel: Panel, records: Records, spec: PanelSpec, *, each_unit: bool = True
) -> list[Notice]:
    """The panel still has its gaps. Without `each_unit`, only a fall of all units counts."""
    if notices := _shorter_periods(records):
        return notices
    if len(panel.periods) < _FEWEST_PERIODS:
        return []
    recent = in_levels(panel.outcome[:, -_RECENT:], spec)
    # A fall in a unit's only treated period may be the effect, and cannot be cut off.
    judged = panel.assignment.first_treated != len(panel.periods) - 1
    gaps = np.isnan(recent)
    whole = ~gaps[:, -_FEWEST_PERIODS:-1].any(axis=1)
    if spec.missing == "drop_units":
        whole = ~np.isnan(panel.outcome).any(axis=1)
    # Where gaps are common, those of the last period mean nothing.
    unreported = whole & gaps[:, -1]
    unreported &= unreported.sum() > 2 * gaps[~gaps[:, -1]].sum(axis=0).max()
    rows = np.flatnonzero(judged & whole & ~gaps[:, -1] & ~(recent < 0).any(axis=1))
    is_treated = panel.assignment.is_treated[rows]
    everywhere, low = _falls(recent, rows, is_treated) if rows.size else (False, is_treated)
    units = np.union1d(rows[low], np.flatnonzero(unreported))
    if not everywhere and not (each_unit and units.size):
        return []
    names = listing((quoted(panel.units[unit]) for unit in units), len(units))
    message = (
        f"The last period, {panel.periods[-1]}, looks only partly reported: the outcome is "
        f"{'missing or ' if unreported.any() else ''}far below its usual level for "
        f"{'the units as a whole' if everywhere else names}. If so, it distorts the effect: set "
        f"panel.end to {panel.periods[-2]}."
    )
    return [Notice(code=_CODE, message=message)]


def _falls(recent: Floats, rows: Indices, is_treated: Mask) -> tuple[bool, Mask]:
    """Whether these rows fall as a whole in the last period, and which of them fall alone."""
    # Each unit counts alike, so that one large unit is not taken for all.
    sample = _shares(recent[rows[:: 1 + len(rows) // _SAMPLED_UNITS]])
    common = np.log(np.maximum(sample.mean(axis=0, keepdims=True), _FLOOR))
    lag = _season(common[0])
    last, before = recent[rows, -1], recent[rows, -1 - lag]
    low: Mask = last < _TREATED_UNIT[0] * before
    most_fall = np.mean(last < before) > 0.75 or low.mean() > 0.5
    everywhere = bool(most_fall and _is_low(common, lag, *_ALL_UNITS)[0])
    for chosen, limits in ((low & is_treated, _TREATED_UNIT), (low & ~is_treated, _DONOR)):
        if chosen.any():
            logs = np.log(np.maximum(_shares(recent[rows[chosen]]), _FLOOR))
            low[chosen] = _is_low(logs, lag, *limits)
    return everywhere, low


def _shares(outcome: Floats) -> Floats:
    """Each row over its earlier mean. A gap takes the value before it, or else the first one."""
    known = ~np.isnan(outcome)
    places = np.where(known, np.arange(known.shape[1]), known.argmax(axis=1)[:, None])
    filled = np.take_along_axis(outcome, np.maximum.accumulate(places, axis=1), axis=1)
    sizes = filled[:, :-1].mean(axis=1, keepdims=True)
    return filled / np.where(sizes > 0, sizes, np.inf)


def _season(series: Floats) -> int:
    """The lag at which a series best repeats itself: 7 for days with low weekends, else often 1."""

    def error(lag: int) -> float:
        changes = np.abs(series[lag:] - series[:-lag])
        # The last period is in question, and has a say only if no earlier cycle can speak for it.
        known = changes if len(series) <= 2 * lag else changes[:-1]
        return float(known.mean()) * (1.25 if lag > 1 else 1)

    return min((lag for lag in _SEASONS if len(series) > lag + max(3, lag // 2)), key=error)


def _is_low(logs: Floats, lag: int, share: float, times: float) -> Mask:
    """Whether each series ends far below where it stood a season before."""
    changes = logs[:, lag:] - logs[:, :-lag]
    fall, earlier = -changes[:, -1], np.sort(np.abs(changes[:, :-1]), axis=1)
    # In a long series the largest changes are passed over, so that one holiday hides nothing.
    usual = earlier[:, -1 - earlier.shape[1] // 20 * 2]
    # Coming down from a peak is no fall.
    lately = np.median(logs[:, -1 - lag :: -lag][:, :3], axis=1)
    fall = np.minimum(fall, lately - logs[:, -1])
    if lag > 1:  # Nor is staying as low as the period before, as under a treatment.
        fall = np.minimum(fall, changes[:, -2] - changes[:, -1])
    # A low that the series has often been at recurs, though at no fixed lag, as a month's end does.
    recurs = (logs[:, :-1] <= logs[:, [-1]] + fall[:, None] / 4).sum(axis=1) > 1
    has_recovered = (changes[:, :-1] > fall[:, None] / 1.5).sum(axis=1) > 1
    is_low: Mask = (fall > -np.log(share)) & (fall > times * usual) & ~(recurs & has_recovered)
    return is_low


def _shorter_periods(records: Records) -> list[Notice]:
    """Weekly rows that run on into daily ones, or monthly into weekly."""
    steps = np.diff(records.positions)
    if records.scale.kind not in ("date", "timestamp") or len(steps) < 4:
        return []
    usual = np.median(steps[:3])
    is_usual = np.abs(steps - usual) <= 0.15 * usual
    count = len(steps) - int(np.argmax(steps[::-1] >= 0.85 * usual))
    if not 3 <= count < len(steps) or is_usual[:count].mean() < 0.9 or not 1 <= usual <= 31:
        return []
    # Only weeks that start on Monday are weeks of panel.every.
    are_weeks = usual == 7 and weekdays_of(records.positions)[count] == calendar.MONDAY
    other = ", or combine them with panel.every and panel.aggregate" if are_weeks else ""
    message = (
        f"The periods are {usual:g} days apart up to {records.periods[count]}, and closer from "
        "then on. If the later rows cover less time, they distort the effect: set panel.end to "
        f"{records.periods[count - 1]}{other}."
    )
    return [Notice(code=_CODE, message=message, severity="serious")]
