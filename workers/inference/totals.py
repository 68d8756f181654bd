"""Totals in the outcome's natural units, returns on spend, and the groups of an experiment."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import combinations
from typing import NamedTuple

import numpy as np

from service.schemas.base import Floats, Ints, Mask
from service.schemas.results.common import Estimate
from service.schemas.results.effects import GroupDifference, GroupEffects, Totals
from workers.inference.calibration import estimates
from workers.inference.contrasts import Basis, Contrasts, over
from workers.inference.paths import CohortPaths, divide, row_means
from workers.inference.ratios import LARGEST_LOGARITHM, mapped, relative_effect


class NaturalSums(NamedTuple):
    """Each (G,), over the treated and cool-down cells that have an outcome."""

    observed: Floats
    expected: Floats
    spend: Floats
    error: Contrasts
    """(G, 1) the mean gap, in which a unit weighs as much as its gap adds to the total."""

    @property
    def slope(self) -> Floats:
        """(G,) how far the total moves with that mean gap."""
        return np.asarray(self.error.divisor)[:, 0]

    def value(self, logged: bool) -> Floats:
        """(G, 1) the mean gap that would give the total."""
        if logged:
            return np.log(divide(self.observed, self.expected))[:, None]
        return divide(self.observed - self.expected, self.slope)[:, None]

    def totals(self, gaps: Sequence[Estimate], logged: bool, spend: float | None) -> list[Totals]:
        """From estimates of `value`. `spend` is one number for all, where there is no column."""
        found = []
        for at, gap in enumerate(gaps):
            if logged:
                total = mapped(gap, _from_log_ratio(float(self.observed[at])))
                lift = relative_effect(gap, 0.0, logged=True)
            else:
                total = mapped(gap, float(self.slope[at]).__mul__)
                lift = relative_effect(total, float(self.expected[at]))
            found.append(with_spend(total, lift, spend or float(self.spend[at])))
        return found


def with_spend(total: Estimate, lift: Estimate, spend: float | None) -> Totals:
    if not spend:
        return Totals(total_effect=total, total_lift=lift)
    gain = mapped(total, lambda amount: amount / spend)
    if spend < 0:
        gain = gain.model_copy(update={"lower": gain.upper, "upper": gain.lower})
    return Totals(total_effect=total, total_lift=lift, spend=spend, return_on_spend=gain)


def natural_sums(
    cohorts: Sequence[CohortPaths], logged: bool, members: Sequence[Mask] | None = None
) -> NaturalSums:
    """Undo the logarithm and the denominator cell by cell. `members` are (k, G) for each cohort."""

    def natural(cohort: CohortPaths, table: Floats) -> Floats:
        levels = np.exp(np.minimum(table, LARGEST_LOGARITHM / 2)) if logged else table
        return levels if cohort.per is None else levels * cohort.per

    def slopes(cohort: CohortPaths) -> Floats:
        """(k, 1) what a unit's total gains for a gap of 1 in one of its cells."""
        path = cohort.treated.counterfactual
        each = natural(cohort, path if logged else np.ones(path.shape))
        return np.nan_to_num(row_means(each, cohort.seen & cohort.is_affected))[:, None]

    ones = [np.ones((len(cohort.seen), 1)) for cohort in cohorts]
    weights = ones if members is None else [each.astype(float) for each in members]
    cells = Contrasts(cohorts, weights, over(lambda cohort: cohort.is_affected))
    observed = cells.total(lambda cohort: natural(cohort, cohort.treated.observed))[:, 0]
    expected = cells.total(lambda cohort: natural(cohort, cohort.treated.counterfactual))[:, 0]
    spend = cells.total(lambda c: np.zeros(c.seen.shape) if c.spend is None else c.spend)[:, 0]
    weights = [each * slopes(cohort) for each, cohort in zip(weights, cohorts, strict=True)]
    return NaturalSums(observed, expected, spend, replace(cells, weights=weights).as_means())


def totals_of(sums: NaturalSums, basis: Basis, logged: bool, spend: float | None) -> list[Totals]:
    return sums.totals(judged(basis, sums.error, sums.value(logged)), logged, spend)


def judged(basis: Basis, contrasts: Contrasts, value: Floats | None = None) -> list[Estimate]:
    """The contrasts, or values that share their errors, with the basis's intervals."""
    value = contrasts.value if value is None else value
    return estimates(value, basis.margins(contrasts, value))


def compare_groups(
    cohorts: Sequence[CohortPaths], basis: Basis, logged: bool
) -> tuple[list[GroupEffects], list[GroupDifference]]:
    """Each group's effects, and the differences of every pair."""
    labels = [cohort.traits.groups for cohort in cohorts]
    names = sorted({name for each in labels for name in each.tolist()})
    members = [each[:, None] == np.array(names, dtype=object) for each in labels]
    weights = [c.traits.weights[:, None] * own for c, own in zip(cohorts, members, strict=True)]
    means = Contrasts(cohorts, weights, over(lambda cohort: cohort.is_post)).as_means()
    sums = natural_sums(cohorts, logged, members)
    units: dict[str, set[str]] = {name: set() for name in names}
    for cohort in cohorts:
        for unit, name in zip(cohort.members.units, cohort.traits.groups, strict=True):
            units[name].add(unit)
    groups = [
        GroupEffects(name=name, units=sorted(units[name]), att=att, **dict(totals))
        for name, att, totals in zip(
            names, judged(basis, means), totals_of(sums, basis, logged, None), strict=True
        )
    ]
    if len(names) < 2:
        return groups, []
    pairs = np.array(list(combinations(range(len(names)), 2)))
    expected = np.abs(sums.expected)
    lifts = divide(sums.observed - sums.expected, expected)
    # The lift is observed / expected - 1, and only the expected total is uncertain.
    lift_slopes = divide(np.abs(sums.observed), expected**2) * sums.slope
    atts = _differences(basis, means, means.value[:, 0], np.ones(len(names)), pairs)
    shares = _differences(basis, sums.error, lifts, lift_slopes, pairs)
    return groups, [
        GroupDifference(groups=[names[first], names[second]], att=att, total_lift=lift)
        for (first, second), att, lift in zip(pairs.tolist(), atts, shares, strict=True)
    ]


def _differences(
    basis: Basis, means: Contrasts, values: Floats, slopes: Floats, pairs: Ints
) -> list[Estimate]:
    """Each pair's first value less its second. A value's error is its slope times its mean's."""
    factors = np.nan_to_num(means.divided(slopes[:, None]))[:, 0]
    scaled = [each * factors for each in means.weights]
    weights = [each[:, pairs[:, 0]] - each[:, pairs[:, 1]] for each in scaled]
    jointly = np.ones((len(pairs), 1), dtype=bool)
    contrasts = Contrasts(means.cohorts, weights, means.sums, jointly=jointly)
    return judged(basis, contrasts, (values[pairs[:, 0]] - values[pairs[:, 1]])[:, None])


def _from_log_ratio(observed: float) -> Callable[[float], float]:
    """The total that a logarithm of observed over expected stands for."""
    return lambda ratio: -observed * float(np.expm1(min(-ratio, LARGEST_LOGARITHM / 2)))
