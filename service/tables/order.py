"""Refuses numbered periods whose order may not be their order in time."""

import numpy as np

from service.schemas.base import Floats
from service.schemas.problems import InvalidInput
from service.tables.periods import TimeScale, read_periods
from service.tables.table import TextColumn
from service.wording import quoted

_KEEP = "If the numbers are in the order of time, set panel.time_format to `number`."
_PATTERNS = ("%m%Y", "%V%G", "%d%m%Y", "%m%d%Y", "%d%m%y", "%m%d%y", "%m%y", "%Y%m", "%G%V")
_DOTTED_PATTERNS = ("%Y.%m", "%G.%V", "%V.%G")
_MOST_PERIODS = 50_000
# The last number before a count starts again: its name, and the gap that casts doubt by itself.
_CYCLES = {
    12: ("months", 4),
    **dict.fromkeys((28, 29, 30, 31), ("days of the month", np.inf)),
    51: ("weeks", np.inf),
    **dict.fromkeys((52, 53), ("weeks", 7)),
    99: ("two-digit years", 25),
    **dict.fromkeys((365, 366), ("days of the year", 90)),
}


def refuse_doubtful_order(
    scale: TimeScale, time: TextColumn, positions: Floats, unit: TextColumn
) -> None:
    """Refuse a time column whose texts' `positions` the file's order of rows puts in doubt."""
    if scale.kind != "number" or scale.time_format or scale.range_length:
        return
    numbers = np.unique(positions[~np.isnan(positions)])
    if 4 <= len(numbers) <= _MOST_PERIODS:
        _refuse_dates_as_numbers(time, positions, numbers)
        _refuse_counts_that_restart(time, positions, numbers, unit)


def refuse_weeks_of_another_year(scale: TimeScale, time: TextColumn, positions: Floats) -> None:
    """Beside its calendar year, the week of 30 December is week 1 of the year that is ending."""
    read = ~np.isnan(positions)
    if scale.kind != "week" or np.count_nonzero(read) < 4:
        return
    weeks, places = np.unique(positions[read], return_inverse=True)
    rows = np.bincount(places, np.bincount(time.codes)[read])
    labels = np.array(scale.labels(weeks))
    is_first, is_last = np.char.endswith(labels, "W01"), np.char.endswith(labels, "W52")
    # Such a week has more rows than any other, or stands alone a year from where it is missing.
    usual = rows[~is_first & ~is_last].max(initial=0)
    is_swollen = (rows > usual) & (np.mean(rows == usual) > 0.8)
    meant = np.where(is_first, weeks + 364, weeks - 364)
    is_alone = ~np.isin(weeks - 7, weeks) & ~np.isin(weeks + 7, weeks) & ~np.isin(meant, weeks)
    is_alone &= np.isin(meant - 7, weeks) | np.isin(meant + 7, weeks)
    if (found := labels[(is_first | is_last) & (is_swollen | is_alone)]).size:
        raise InvalidInput(
            f"{quoted(found[0])} seems to hold rows of another year. An ISO week needs its ISO "
            "year, in which 30 December 2024 is 2025-W01. Correct the years, or give dates.",
            "/panel/time",
        )


def _refuse_dates_as_numbers(time: TextColumn, positions: Floats, numbers: Floats) -> None:
    """122020 comes before 012021, and 202112 before 20221."""
    unevenness = _uneven_steps(numbers)
    if not unevenness or numbers[0] < 1:
        return
    read = ~np.isnan(positions)
    texts = time.texts.filter(read).gather(np.argsort(positions[read], kind="stable"))
    fitting = []
    for pattern in _DOTTED_PATTERNS if (numbers % 1).any() else _PATTERNS:
        scale, days = read_periods(texts, time_format=pattern)
        # Only days from 1900 to 2100 are likely.
        if ((days > -25_568) & (days < 47_847)).all():
            in_order = bool((np.diff(days) >= 0).all())
            fitting.append((_uneven_steps(scale.steps(np.unique(days))), not in_order, pattern))
    steps, misordered, pattern = min(fitting, default=(0, False, ""))
    if misordered and steps < unevenness:
        raise InvalidInput(
            f"The order of periods such as {quoted(texts[0])} and {quoted(texts[-1])} is in doubt: "
            "they look like dates, which sort differently as numbers. Set panel.time_format to "
            f"their pattern, such as {pattern}. {_KEEP}",
            "/panel/time_format",
        )


def _uneven_steps(ascending: Floats) -> int:
    """How many steps are not of the commonest size."""
    counts = np.unique(np.diff(ascending).round(6), return_counts=True)[1]
    return int(counts.sum() - counts.max(initial=0))


def _refuse_counts_that_restart(
    time: TextColumn, positions: Floats, numbers: Floats, unit: TextColumn
) -> None:
    """Weeks 38 to 52 and 1 to 11: the rows have that order, or the numbers leave a wide gap."""
    if numbers[-1] not in _CYCLES or not 0 <= numbers[0] <= 2 or (numbers % 1).any():
        return
    name, telling_gap = _CYCLES[int(numbers[-1])]
    gaps = np.sort(np.diff(numbers))
    has_gap = gaps[-1] >= telling_gap and gaps[-2] == 1 and numbers[0] <= 1
    fullest = unit.codes == np.argmax(np.bincount(unit.codes))
    if has_gap or _wraps_once(positions[time.codes[fullest]]):
        raise InvalidInput(
            f"The order of the periods is in doubt: they look like {name} that start again, so "
            f"that {numbers[-1]:.0f} comes before {numbers[0]:.0f}. Give dates or whole years, or "
            f"a year column and this one as panel.time. {_KEEP}",
            "/panel/time",
        )


def _wraps_once(times: Floats) -> bool:
    """Whether times run up, or down, from somewhere in the middle and round to there again."""
    times = times[~np.isnan(times)]
    _, first_rows = np.unique(times, return_index=True)
    ranks = np.argsort(first_rows)
    steps = np.diff(ranks)
    turns = steps % len(ranks) if len(ranks) > 4 else steps[:0]
    is_round = (turns == 1).all() or (turns == len(ranks) - 1).all()
    return bool(turns.size and is_round and (np.abs(steps) > 1).any())
