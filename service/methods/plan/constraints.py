"""Which sets of markets a design may treat, and which constraints conflict if there is none."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from service.schemas.base import Floats, Ints, Mask
from service.schemas.problems import InvalidInput
from service.wording import counted

# A bound that a set meets exactly must not fail by rounding.
SLACK = 1e-12
SOLVER_SECONDS = 1.0


def least_donors(size: int) -> int:
    """The fewest donors for a test: a placebo group of this size, and donors for that group."""
    return max(5, size + 3)


class Rule(NamedTuple):
    """The treated markets' `amounts` must add up to between `least` and `most`."""

    option: str
    wording: str
    amounts: Floats
    least: float
    most: float

    def excess(self, sets: Ints) -> Floats:
        total = self.amounts[sets].sum(axis=1)
        excess: Floats = np.maximum(np.maximum(self.least - total, total - self.most) - SLACK, 0)
        return excess


@dataclass(frozen=True)
class Constraints:
    fixed: Ints
    free: Ints
    """The markets among which the rest of a set is chosen."""
    limits: Sequence[Rule]
    """The rules that `fixed` and `free` do not settle."""
    adjacent: Mask
    """(markets, markets)"""

    @cached_property
    def most_neighbours(self) -> int:
        return int(self.adjacent.sum(axis=1).max())

    def neighbours_of(self, treated: Ints) -> Ints:
        return np.setdiff1d(np.flatnonzero(self.adjacent[treated].any(axis=0)), treated)

    def excess(self, sets: Ints) -> Floats:
        """How far each row is from meeting the limits; 0 if it does."""
        return sum((rule.excess(sets) for rule in self.limits), self.donors_lacking(sets))

    def donors_lacking(self, sets: Ints) -> Floats:
        markets, size = len(self.adjacent), sets.shape[1]
        room = markets - least_donors(size)
        if size * (1 + self.most_neighbours) <= room:
            return np.zeros(len(sets))
        barred = np.zeros((len(sets), markets), dtype=bool)
        for column in sets.T:
            barred |= self.adjacent[column]
        np.put_along_axis(barred, sets, True, axis=1)
        lacking: Floats = np.maximum(barred.sum(axis=1) - room, 0.0)
        return lacking


def feasible_set(rules: Sequence[Rule], markets: int, size: int) -> Ints | None:
    """A set that meets the rules, or None if the solver ran out of time.

    If there is no such set, this raises and names rules that conflict, none of which is needless.
    """
    possible, found = _solve(rules, markets, size)
    if possible:
        return found
    needed = list(rules)
    # A whole option at a time first, since there may be a rule for each of many regions.
    for option in dict.fromkeys(rule.option for rule in rules):
        rest = [rule for rule in needed if rule.option != option]
        needed = needed if _solve(rest, markets, size)[0] else rest
    for dropped in needed[:20]:
        rest = [rule for rule in needed if rule is not dropped]
        needed = needed if _solve(rest, markets, size)[0] else rest
    raise no_set(size, needed)


def no_set(size: int, rules: Sequence[Rule], proved: bool = True) -> InvalidInput:
    sets = f"set of {counted(size, 'market')}"
    opening = f"No {sets} meets" if proved else f"The search found no {sets} that meets"
    what = "this constraint" if len(rules) == 1 else "these constraints together"
    named = "; ".join(rule.wording for rule in rules[:20])
    if len(rules) > 20:
        named += "; and more"
    options = {rule.option for rule in rules}
    return InvalidInput(
        f"{opening} {what}: {named}. Loosen {'it' if len(rules) == 1 else 'one of them'}, or "
        "change markets.",
        f"/estimator/{options.pop()}" if len(options) == 1 else "/estimator",
    )


def _solve(rules: Sequence[Rule], markets: int, size: int) -> tuple[bool, Ints | None]:
    """Whether a set may exist, and one if it was found."""
    # Imported here, as it would slow the start of every command.
    from scipy.optimize import milp

    amounts = np.array([np.ones(markets), *(rule.amounts for rule in rules)])
    least, most = np.array([(size, size), *((rule.least, rule.most) for rule in rules)]).T
    solved = milp(
        np.zeros(markets),
        integrality=np.ones(markets),
        bounds=(0, 1),
        constraints=(amounts, least, most),
        options={"time_limit": SOLVER_SECONDS},
    )
    infeasible = solved.status == 2
    return not infeasible, None if solved.x is None else np.flatnonzero(solved.x > 0.5)
