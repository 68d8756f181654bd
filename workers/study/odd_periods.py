"""Finds an outage or a spike just before the start, on which a forecast would build."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from service.methods.variants import anticipating
from service.schemas.base import Floats, Ints, Notice
from service.wording import counted, listing, quoted
from workers.inference.paths import ROUNDING, divide, row_means
from workers.study.answers import Answer, Variant, differ, in_words, width
from workers.study.placebos import NamedPaths
from workers.study.spanning import span

# The last few changes are set beside the recent ones, since noise grows with a unit.
LOOK_BACK, RECENT = 7, 100
LEAST_EARLIER_CHANGES = 2
# A change is odd beyond so many times the 90th percentile of the earlier ones: if it is the last,
# and if it is not. One pair is for a cohort's mean gap, and one for a unit's growth.
ODD_GAP, ODD_GROWTH = (1.7, 3.0), (4.0, 6.0)
# A jump is worth a second fit from this share of the interval. A unit's own needs less, as a
# forecast in logarithms magnifies it, unless the units are so many that some jump by chance.
LEAST_GAP_JUMP, LEAST_OWN_JUMP, MANY_UNITS = 0.25, 0.02, 8
# A zero counts as this share of a unit's mean, which keeps its logarithm finite.
FLOOR = 0.02
SAMPLED_DONORS = 100


class Jump(NamedTuple):
    """Some of a cohort's units leave their course in its last fitted `periods`."""

    cohort: NamedPaths
    periods: int
    rows: Ints
    relevance: float
    """It is worth a second fit if the interval of `att` is no wider than this."""

    @property
    def cells(self) -> list[str]:
        period = self.cohort.panel.periods[self.cohort.fitted_periods - self.periods]
        return [f"{quoted(self.cohort.units[row])} in {period}" for row in self.rows]


def check_last_periods(answer: Answer, variant: Variant, remedies: bool) -> list[Notice]:
    """With `remedies`, the answer's intervals are widened to span those without the odd periods."""
    pooled, own = _jumps(answer.fitted)
    # Without an interval the width is NaN, and every jump stays.
    jumps = [each for each in pooled + own if not each.relevance < width(answer.result.att)]
    skipped, other = max((each.periods for each in jumps), default=0), None
    if jumps:
        starts = [(each.cohort.rows, each.cohort.fitted_periods) for each in jumps]
        other = variant("odd period", anticipating(answer.panel, starts, skipped), skipped)
    if other is not None and differ(answer, other, width(other.result.att)):
        return [_warning(answer, other, jumps, skipped, remedies)]
    if not own or len(answer.result.units) == 1:
        return []
    message = f"{_found(own)} The pooled effect hardly depends on that, but a unit's own may."
    return [Notice(code="odd_last_period", message=message, severity="note")]


def _found(jumps: Sequence[Jump]) -> str:
    cells = sorted({cell for each in jumps for cell in each.cells})
    return f"Just before the start, the outcome moves unusually for {listing(cells, len(cells))}."


def _warning(
    answer: Answer, other: Answer, jumps: Sequence[Jump], skipped: int, remedies: bool
) -> Notice:
    message = (
        f"{_found(jumps)} The mean effect is {in_words(answer)} as it is, and {in_words(other)} "
        f"with the fit ended {counted(skipped, 'period')} earlier. If that was a fault, such as "
        f"an outage, set panel.anticipation to {answer.result.anticipation + skipped}."
    )
    if not remedies or np.isnan(width(answer.result.att) + width(other.result.att)):
        return Notice(code="odd_last_period", message=message)
    span(answer.result, other.result)
    message += " It may also be a lasting change, so the intervals span both answers."
    return Notice(code="odd_last_period", message=message, severity="caution")


def _jumps(fitted: Sequence[NamedPaths]) -> tuple[list[Jump], list[Jump]]:
    """Those of a cohort's mean gap, and those of a unit's own outcome.

    A fall to zero can spoil a small unit's fit so badly that its gaps hide it.
    """
    votes = [cohort.votes for cohort in fitted]
    total, pooled, own = np.concatenate(votes).sum(), [], []
    least = LEAST_OWN_JUMP if sum(map(len, votes)) < MANY_UNITS else LEAST_GAP_JUMP
    for cohort, vote in zip(fitted, votes, strict=True):
        shares = divide(vote, total)[:, None]
        recent = slice(max(cohort.fitted_periods - RECENT, 0), cohort.fitted_periods)
        parts = shares * _changes(cohort.errors.gap[:, recent])
        mean = np.where(np.isnan(parts).all(axis=0), np.nan, np.nansum(parts, axis=0))
        if periods := int(_odd_periods(mean[None], ODD_GAP, cohort.resolution)[0]):
            added = np.nan_to_num(parts[:, -periods] * np.sign(mean[-periods]))
            rows = np.flatnonzero(added >= added.max() / 2)
            pooled.append(Jump(cohort, periods, rows, abs(mean[-periods]) / LEAST_GAP_JUMP))
        observed = cohort.treated.observed[:, recent]
        donors = cohort.block.donors[:: 1 + len(cohort.block.donors) // SAMPLED_DONORS]
        growth = _own_growth(observed, cohort.panel.outcome[donors, recent])
        found = _odd_periods(growth, ODD_GROWTH, ROUNDING)
        for periods in np.unique(found[found > 0]).tolist():
            rows = np.flatnonzero(found == periods)
            size = np.abs(shares[rows, 0] * _changes(observed[rows])[:, -periods]).sum()
            own.append(Jump(cohort, periods, rows, size / least))
    return pooled, own


def _own_growth(observed: Floats, donors: Floats) -> Floats:
    """(k, T0 - 1) each unit's change in logarithms, less the median donor's. NaN if it has none."""

    def growth(table: Floats) -> Floats:
        floored = table + FLOOR * row_means(table, np.isfinite(table))[:, None]
        has_logs = (floored > 0) & ~(table < 0).any(axis=1, keepdims=True)
        return _changes(np.log(np.where(has_logs, floored, np.nan)))

    return growth(observed) - _medians(growth(donors))


def _changes(table: Floats) -> Floats:
    """Each cell but the first, less the last one that was seen before it."""
    if not np.isnan(table).any():
        return np.diff(table)
    latest = np.maximum.accumulate(np.isfinite(table) * np.arange(table.shape[1]), axis=1)
    return table[:, 1:] - np.take_along_axis(table, latest, axis=1)[:, :-1]


def _medians(table: Floats) -> Floats:
    """Of each column, without its NaN, or else 0. Far quicker than `np.nanmedian`."""
    if not len(table):
        return np.zeros(table.shape[1])
    middle = np.isfinite(table).sum(axis=0, keepdims=True) // 2
    return np.nan_to_num(np.take_along_axis(np.sort(table, axis=0), middle, axis=0))


def _odd_periods(changes: Floats, limits: tuple[float, float], resolution: float) -> Ints:
    """For each row, how many periods ago the earliest odd change came; 0 if none did."""
    sizes, found = np.abs(changes), np.zeros(len(changes), dtype=np.int64)
    counts = np.isfinite(sizes).cumsum(axis=1) - 1
    # The 90th percentile is passed by whatever exceeds more than so many of the earlier changes.
    ranks = np.where(counts < LEAST_EARLIER_CHANGES, np.inf, np.round(0.9 * (counts - 1)))
    for periods in range(1, min(LOOK_BACK, (sizes.shape[1] + 1) // 2) + 1):
        bar = (sizes[:, -periods, None] - resolution) / limits[periods > 1]
        found[(sizes[:, :-periods] < bar).sum(axis=1) > ranks[:, -periods]] = periods
    return found
