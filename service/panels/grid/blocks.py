"""Cuts an assignment into the fits that a study needs."""

import math
from collections.abc import Iterator
from typing import Literal, NamedTuple

import numpy as np

from service.panels.grid.assignment import Assignment, run_lengths
from service.schemas.base import Ints, Mask

# A set of donors that shrinks stops here: the noise of fewer would decide every late cohort.
LEAST_LEFT = 3


class Block(NamedTuple):
    """One fit: the targets are fitted before `start`, and predicted from the donors up to `end`.

    The blocks of one start follow each other, and each one's donors are among those of the last.
    """

    targets: Ints
    donors: Ints
    start: int
    first: int
    """The first period for which this fit is used."""
    end: int


class DonorRule(NamedTuple):
    not_yet_treated: bool = False
    """Whether a unit that is treated at some time may be a donor at others."""
    least: int = 1
    """The method's fewest donors. With 0, one fit takes those that last to the end."""
    changing: bool = False
    """Whether the method can lose donors within one fit, and so uses every set exactly."""
    absence: Literal["any", "late", "none"] = "any"
    """Which donors may be absent from the data for a time: `late` ones are seen on both sides of
    the start, and with `none` a donor stops being one when it leaves."""


def cut_blocks(assignment: Assignment, seen: Mask, rule: DonorRule) -> list[Block]:
    """The blocks of the units whose episodes begin in each period, earliest first.

    `seen`, (N, T), has the cells with an outcome. A start is fitted again when its donors have
    halved. Units with no untreated past, and periods with too few donors, are in no block.
    """
    masked, periods = assignment.masked, seen.shape[1]
    entry = run_lengths(masked | ~seen)
    departure = periods - run_lengths(~seen[:, ::-1])
    counted, cohorts = assignment.treated & seen, []
    for start in 1 + np.flatnonzero((masked[:, 1:] & ~masked[:, :-1]).any(axis=0)):
        ready = ~masked[:, start - 1] & (entry < start)
        rows = np.flatnonzero(ready & masked[:, start])
        lengths = run_lengths(masked[rows, start:])
        has_effect = run_lengths(~counted[rows, start:]) < lengths
        if rule.not_yet_treated:
            until = start + run_lengths(~masked[:, start:])
        else:
            until = np.where(assignment.is_donor, periods, start)
        if rule.absence != "any":
            until = np.where(ready & (departure > start), until, start)
            last_seen = departure[until > start].max(initial=start)
            until = np.minimum(until, departure if rule.absence == "none" else last_seen)
        if has_effect.any():
            end = int(start + lengths[has_effect].max())
            cohorts.append((Block(rows[has_effect], rows[:0], int(start), int(start), end), until))
    most = max((int((until > whole.start).sum()) for whole, until in cohorts), default=0)
    least = rule.least
    if rule.not_yet_treated and least and not rule.changing:
        least = max(least, min(LEAST_LEFT, math.ceil(most / 2)))
    return [block for whole, until in cohorts for block in _cut(whole, until, least, rule.changing)]


def _cut(whole: Block, until: Ints, least: int, changing: bool) -> Iterator[Block]:
    """Split one start's periods. `until`, (N,), is when each unit stops being its donor."""
    if not least:
        yield whole._replace(donors=np.flatnonzero(until >= whole.end))
        return
    first, latest_first = whole.start, np.sort(until)[::-1]
    while first < whole.end and (count := int((until > first).sum())) >= least:
        needed = least if changing else max(least, math.ceil(count / 2))
        end = min(int(latest_first[needed - 1]), whole.end)
        donors = np.flatnonzero(until > first if changing else until >= end)
        yield whole._replace(donors=donors, first=first, end=end)
        first = end


def covered_cells(assignment: Assignment, blocks: list[Block]) -> Mask:
    """(N, T) the masked cells that get a counterfactual from these blocks."""
    covered = np.zeros(assignment.states.shape, dtype=bool)
    for block in blocks:
        episode = assignment.episodes_from(block.targets, block.start)
        kept = slice(block.first, block.end)
        covered[block.targets, kept] |= episode[:, kept] > 0
    return covered
