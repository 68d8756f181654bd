"""Finds donors that are totals, regions or groups of other units.

Only workers call this, since the warning tells the donors' weights.
"""

import json
from collections.abc import Mapping, Sequence
from statistics import median

import numpy as np
from scipy.optimize import nnls

from service.panels.grid.panel import Panel
from service.panels.shaping.group_names import named_groups
from service.panels.shaping.transforms import in_levels
from service.schemas.base import Floats, Notice
from service.schemas.panel import PanelSpec
from service.wording import counted

_RECENT, _RECENT_AMONG_MANY = 120, 16
_FEWEST_PERIODS = 6
# Beyond this many units, only the sum and the mean of them all are looked for.
_MOST_FOR_GROUPS = 300
# The search for groups stops after this many units in a row that are none.
_MISSES = 4
# An aggregate follows its members this many times more closely than a usual unit follows others.
_CLOSER = 10


def aggregate_donors(
    panel: Panel, spec: PanelSpec, weights: Sequence[Mapping[str, float] | None] = ()
) -> list[Notice]:
    """Warn of donors that aggregate other units, given each treated unit's weights, if any."""
    named = named_groups(tuple(panel.units))
    rows = np.flatnonzero([unit not in named for unit in panel.units])
    recent = _RECENT if len(rows) <= _MOST_FOR_GROUPS else _RECENT_AMONG_MANY
    outcome = in_levels(panel.outcome[rows, -recent:], spec)
    found = named | {panel.units[rows[row]] for row in _made_of_others(outcome)}
    donors = [unit for unit in panel.names(panel.assignment.is_donor) if unit in found]
    if not donors:
        return []
    pasted = json.dumps(donors, ensure_ascii=False)
    message = (
        f"By their names or their numbers, the donors include {counted(len(donors), 'aggregate')} "
        f"of other units. {_carried(set(donors), weights)}An aggregate that holds a treated unit "
        f"shares its effect, and so hides it. Add these to panel.exclude: {pasted}."
    )
    return [Notice(code="aggregate_donor", message=message)]


def _carried(donors: set[str], weights: Sequence[Mapping[str, float] | None]) -> str:
    shares = [
        sum(abs(weight) for donor, weight in each.items() if donor in donors) / total
        for each in weights
        if each and (total := sum(map(abs, each.values())))
    ]
    if not shares:
        return "This method gives donors no weights, and any of them may shape the result. "
    return f"They carry {np.mean(shares):.0%} of the weight. "


def _made_of_others(outcome: Floats) -> list[int]:
    """The rows that are close to a sum or a mean of other rows."""
    known = ~np.isnan(outcome)
    periods = known.mean(axis=0) >= 0.9
    rows = np.flatnonzero(known[:, periods].all(axis=1))
    if periods.sum() < _FEWEST_PERIODS:
        return []
    series = outcome[np.ix_(rows, periods)]
    varies = np.ptp(series, axis=1) > 0
    rows, series = rows[varies], series[varies]
    if len(rows) < 4:
        return []
    series = series / np.abs(series).max()
    found = _groups(series) if len(rows) <= _MOST_FOR_GROUPS else []
    for rule in (_sum_of_all, _mean_of_all):
        rest = np.delete(np.arange(len(rows)), found)
        if len(rest) >= 4 and (row := rule(series[rest])) is not None:
            found.append(int(rest[row]))
    return [int(rows[row]) for row in found]


def _sum_of_all(series: Floats) -> int | None:
    """The largest row, if it keeps close to the sum of the others. A few may be left out."""
    row = int(np.argmax(np.abs(series).sum(axis=1)))
    others = series.sum(axis=0) - series[row]
    size = np.abs(series[row]).mean()
    is_close = np.abs(series[row] - others).mean() < 0.015 * size
    # A giant can be as large as all others by chance, but does not move in step with them.
    share = np.abs(others).mean() / size
    misses = np.diff(share * series[row] - others)
    in_step = 0.7 < share < 1.05 and misses.std() < 0.1 * np.diff(others).std()
    return row if is_close or in_step else None


def _mean_of_all(series: Floats) -> int | None:
    """The row that keeps far closer to the mean than any other does."""
    gaps = series - series.mean(axis=0)
    wobbles = np.diff(gaps).std(axis=1)
    for distances in (np.sqrt(np.mean(gaps**2, axis=1)), wobbles):
        nearest, second = np.argpartition(distances, 1)[:2]
        if 4 * distances[nearest] < distances[second]:
            # Among units of unlike sizes one may be of the mean size, but with noise of its own.
            noise = np.median(_own_noise(series)) * np.abs(series[nearest]).mean()
            if 4 * wobbles[nearest] < noise:
                return int(nearest)
    return None


def _own_noise(series: Floats) -> Floats:
    """How much each row's changes, as shares of its size, differ from the usual change."""
    changes = np.diff(series) / np.abs(series).mean(axis=1, keepdims=True)
    noise: Floats = (changes - np.median(changes, axis=0)).std(axis=1)
    return noise


def _groups(series: Floats) -> list[int]:
    """The rows that a few others add up to, with weights of one or weights that sum to one."""
    fits: dict[int, tuple[float, bool]] = {}

    def fit(row: int) -> tuple[float, bool]:
        if row not in fits:
            fits[row] = _fit_by_others(series, row)
        return fits[row]

    by_size = np.argsort(-np.abs(series).sum(axis=1))
    by_likeness = np.argsort(np.diff(series - series.mean(axis=0)).std(axis=1))
    usual = median(fit(row)[0] for row in by_size[len(series) // 2 :][:3].tolist())
    found = []
    # A sum is large, a mean is like the mean of all, and in both the members' noise cancels.
    for order in (by_size, by_likeness, np.argsort(_own_noise(series))):
        misses = 0
        for row in order.tolist():
            error, adds_up = fit(row)
            is_group = adds_up and _CLOSER * error < usual
            if is_group and row not in found:
                found.append(row)
            misses = 0 if is_group else misses + 1
            if misses == _MISSES:
                break
    return found


def _fit_by_others(series: Floats, row: int) -> tuple[float, bool]:
    """The error beside the row's own changes, and whether the weights are a sum's or a mean's."""
    target, others = series[row], np.delete(series, row, axis=0)
    try:
        weights, distance = nnls(others.T, target)
    except RuntimeError:  # It did not converge, as on rows that are nearly the same.
        return np.inf, False
    parts = weights * np.abs(others).sum(axis=1) / np.abs(target).sum()
    members = weights[parts > 0.005]
    spare = len(target) - max(len(members), 1)
    if spare < 3:
        return np.inf, False
    error = distance / np.sqrt(spare) / np.sqrt(np.mean(np.diff(target) ** 2))
    is_sum = np.abs(members - 1).max(initial=0) < 0.1
    is_mean = abs(weights.sum() - 1) < 0.01
    return float(error), bool(len(members) > 1 and (is_sum or is_mean))
