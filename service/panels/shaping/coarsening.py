"""`panel.every`: the longer period that each time falls in, and whether the data covers it."""

import numpy as np
import polars as pl

from service.panels.shaping.time_parts import EpidemicWeeks
from service.schemas.base import Floats, Mask, Notice
from service.schemas.panel import Every
from service.schemas.problems import InvalidInput
from service.schemas.warnings import Severity
from service.tables.dates import month_starts, months_of, weekdays_of
from service.tables.decorations import range_ends
from service.tables.periods import TimeScale
from service.wording import name_some, quoted

_POINTER = "/panel/every"
_MONTHS = {"month": 1, "quarter": 3, "year": 12}
_MOST_DAYS = {"day": 1, "week": 7, "month": 31, "quarter": 92, "year": 366}
# Timestamps that lie closer than five minutes are events, and no grid.
_SHORTEST_STEP = 1 / 289
_NEAREST_STEPS = 5


def coarse_scale(scale: TimeScale, every: Every) -> TimeScale:
    if scale.kind == "number":
        raise InvalidInput(
            "panel.every needs calendar periods, and these are plain numbers. Give dates, set "
            "panel.time_format, or give a year and its month, quarter or week as panel.time.",
            _POINTER,
        )
    if scale.kind == every:
        return scale
    kind = "date" if every == "day" else every
    return TimeScale(kind, scale.time_format, scale.conventions)


def period_starts(times: Floats, scale: TimeScale) -> Floats:
    """The start of the period of a coarse scale that holds each time. NaN stays NaN."""
    days = np.floor(np.nan_to_num(times))
    if scale.kind == "week":
        # An epidemic week starts a day earlier, on Sunday.
        days -= weekdays_of(days + 1 if isinstance(scale, EpidemicWeeks) else days)
    elif scale.kind in _MONTHS:
        days = month_starts(months_of(days) // _MONTHS[scale.kind] * _MONTHS[scale.kind])
    return np.where(np.isnan(times), np.nan, days)


def base_periods(times: Floats) -> Floats:
    """What a longer period is made of: the times if they keep to a grid, and else their days."""
    steps = np.diff(np.unique(times[~np.isnan(times)]))
    on_grid = steps.size and steps.min() > max(_SHORTEST_STEP, 0.99 * np.median(steps))
    return times if on_grid else np.floor(times)


def in_whole_periods(
    times: Floats, used: Mask, scale: TimeScale, every: Every, warnings: list[Notice]
) -> Mask:
    """Which times lie outside a first or last period that the `used` times cover only in part."""
    coarse, known = coarse_scale(scale, every), np.unique(times[used])
    if len(known) > 1 and np.diff(known).min() > _MOST_DAYS[every]:
        raise InvalidInput(
            f"The data's periods are longer than a {every}, and panel.every cannot split them. "
            "Choose a longer period, or leave it out.",
            _POINTER,
        )
    ends = period_starts(known[[0, -1]], coarse)
    beyond = np.array([_next_time(known[::-1], scale), _next_time(known, scale)])
    partial = np.unique(ends[period_starts(beyond, coarse) == ends])
    whole: Mask = ~np.isin(period_starts(times, coarse), partial)
    if not (whole & used).any():
        raise InvalidInput(
            f"The data covers no whole {every}. Choose a shorter period, or add data.", _POINTER
        )
    if partial.size:
        message = f"Left out, as the data covers only part of the {every}: "
        names = name_some(coarse.labels(partial))
        warnings.append(Notice(code="partial_period", message=f"{message}{names}."))
    return whole


def short_ranges(texts: pl.Series, scale: TimeScale) -> list[Notice]:
    """Warn of a first or last range of days that is cut short, as `Mar 1 - 11, 2024` may be."""
    last_days = range_ends(texts)
    if last_days.equals(texts):
        return []
    starts, ends = scale.spans(texts)[0], scale.spans(last_days)[1]
    periods = np.unique(starts)
    inner = (periods[0] < starts) & (starts < periods[-1])
    if not inner.any():
        return []
    lengths = ends - starts
    is_whole = (starts == month_starts(months_of(starts))) & (ends == month_starts(months_of(ends)))
    is_short = ~is_whole if is_whole[inner].all() else lengths < lengths[inner].min()
    notices = []
    for edge, field, neighbour in ((periods[-1], "end", -2), (periods[0], "start", 1)):
        for row in np.flatnonzero(is_short & (starts == edge))[:1].tolist():
            message = (
                f"The period {quoted(texts[row])} is shorter than the others. That distorts an "
                f"amount: set panel.{field} to {scale.labels(periods)[neighbour]}."
            )
            severity: Severity = "serious" if field == "end" else "caution"
            notices.append(Notice(code="incomplete_period", message=message, severity=severity))
    return notices


def _next_time(times: Floats, scale: TimeScale) -> float:
    """Where the data would go on. For descending times, that is before its start."""
    sign = 1 if times[-1] >= times[0] else -1
    days = np.unique(np.floor(times))[::sign]
    if len(days) == 1 or _stops_within_a_day(times, sign):
        return float(days[-1])
    months = months_of(days)
    if np.array_equal(scale.steps(days[::sign]), months[::sign]):
        return float(month_starts(months[-1:] + sign * np.abs(np.diff(months)).min())[0])
    step = np.abs(np.diff(days[-_NEAREST_STEPS - 1 :])).min()
    following = days[-1] + sign * step * np.arange(1, 8)
    # Data that never has a Sunday does not lack one.
    is_expected = np.isin(weekdays_of(following), weekdays_of(days)) | (np.ptp(days) < 14)
    return float(following[np.argmax(is_expected)])


def _stops_within_a_day(times: Floats, sign: int) -> bool:
    """Whether the last day ends clearly earlier than every other day does."""
    closing = sign * (times % 1)[np.diff(np.floor(times), append=np.inf) != 0]
    earliest = closing[:-1].min()
    return bool(closing[-1] < 2 * earliest - np.median(closing[:-1]) - _SHORTEST_STEP)
