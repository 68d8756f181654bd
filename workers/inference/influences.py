"""How far a contrast would move without each cluster, as treated and as a donor."""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
from scipy.sparse import csr_array

from service.schemas.base import Floats, Ints, Mask
from workers.inference.contrasts import Contrasts
from workers.inference.paths import CohortPaths, divide

# A cluster with more leverage has no others to be compared with.
ALONE = 1 - 1e-9


class Influences:
    """K episodes of treated units, and C clusters, in G by P contrasts."""

    def __init__(self, contrasts: Contrasts) -> None:
        self._contrasts, cohorts = contrasts, contrasts.cohorts
        self._clusters = np.concatenate([cohort.traits.clusters for cohort in cohorts])
        last = max(cohort.members.donors.clusters.max(initial=0) for cohort in cohorts)
        self._count = 1 + max(last, self._clusters.max())
        self._weights = np.vstack(contrasts.weights)[:, :, None]
        self._cells = np.vstack(contrasts.cells)[:, None]
        self._is_difference = (self._weights < 0).any(axis=0)
        self._ids = np.concatenate([cohort.traits.ids for cohort in cohorts])
        self._has_large_clusters = len(np.unique(self._clusters)) < len(np.unique(self._ids))
        self.samples_units = all(cohort.samples_units for cohort in cohorts)

    def _by_cluster(self, table: Floats | Mask, clusters: Ints | None = None) -> Floats:
        clusters = self._clusters if clusters is None else clusters
        rows = len(clusters)
        members = csr_array((np.ones(rows), (clusters, np.arange(rows))), (self._count, rows))
        return np.asarray(members @ table.reshape(rows, -1)).reshape(-1, *table.shape[1:])

    @cached_property
    def _sides(self) -> list[Mask]:
        """Each (K, G, 1): the units that are added, and those that a difference takes off."""
        return [side for side in (self._weights > 0, self._weights < 0) if side.any()]

    @cached_property
    def treated_clusters(self) -> Floats:
        """(G, P) how many enter a contrast, or the smaller side of a difference."""
        counts = [(self._by_cluster(side * self._cells) > 0).sum(axis=0) for side in self._sides]
        fewest: Floats = np.fmin.reduce([np.where(each, each, np.nan) for each in counts])
        return np.nan_to_num(fewest)

    @cached_property
    def shares_clusters(self) -> Mask:
        """(G, P) whether two of a contrast's treated units lie in one cluster."""
        _, firsts, units = np.unique(self._ids, return_index=True, return_inverse=True)
        enters = np.zeros((len(firsts), *self._contrasts.units.shape), dtype=bool)
        np.logical_or.at(enters, units, self._weights * self._cells != 0)
        return np.asarray(self._by_cluster(enters, self._clusters[firsts]).max(axis=0) > 1)

    def spread(self) -> tuple[Floats, Floats]:
        """(G, P) the standard error, and its degrees of freedom by Satterthwaite's rule."""
        pulls, loads = self.as_donors()
        influences = self._by_cluster(self._weights * self._residuals()) - pulls
        say = np.abs(self._weights) if self.samples_units else np.abs(np.sign(self._weights))
        treated = sum(_shares(self._by_cluster(side * say * self._cells)) for side in self._sides)
        donors = _shares(loads)
        # In a difference of two groups, the donors' noise mostly cancels.
        is_difference = self._is_difference
        variances = treated**2 + np.where(is_difference, 0.0, donors**2)
        freedom = divide(variances.sum(axis=0) ** 2, (variances**2).sum(axis=0)) - 1 - is_difference
        if self._has_large_clusters:  # Few and unequal, they need the jackknife's full correction.
            influences /= np.sqrt(np.maximum(1 - np.maximum(treated, donors), 1 - ALONE))
        error = self._contrasts.divided(np.sqrt((influences**2).sum(axis=0)))
        has_spread = (self.treated_clusters > 1) & (is_difference | ((loads > 0).sum(axis=0) > 1))
        return np.where(has_spread, error, np.nan), np.fmax(freedom, 1.0)

    def _sums(self, tables: list[Floats]) -> Floats:
        """(K, 1, P), over the cells that have a gap."""
        pairs = zip(self._contrasts.cohorts, tables, strict=True)
        sums = [self._contrasts.sums(each, np.where(each.seen, its, 0.0)) for each, its in pairs]
        return np.vstack(sums)[:, None]

    def _residuals(self) -> Floats:
        """(K, G or 1, P) what is left of each unit's summed gaps once the effect is taken out.

        A sample of units is judged about its mean, so that real differences count as noise.
        Otherwise the question is about these very units, and each group has its own effect.
        """
        cohorts = self._contrasts.cohorts
        gaps = self._sums([cohort.treated.gap for cohort in cohorts])
        if self.samples_units:
            says = [np.where(side, np.abs(self._weights), 0.0) for side in self._sides]
            return np.asarray(sum(np.nan_to_num(self._about(gaps, self._cells, s)) for s in says))
        variances = self._cells * self._sums([cohort.errors.squared_scale for cohort in cohorts])
        precisions = np.nan_to_num(divide(np.ones(1), variances))
        levels = self._sums([np.abs(cohort.treated.counterfactual) for cohort in cohorts])
        groups = np.concatenate([cohort.traits.groups for cohort in cohorts])
        found = []
        for sizes in (self._cells, levels):  # A common amount, or a common lift.
            residuals = self._about(gaps, sizes, sizes * precisions)
            for group in set(groups) - {None}:
                members = (groups == group)[:, None, None]
                own = self._about(gaps, sizes, members * sizes * precisions)
                residuals = np.where(members & np.isfinite(own), own, residuals)
            found.append(np.where(np.isnan(residuals) | (sizes == 0), gaps, residuals))
        amount, lift = ((precisions * each**2).sum(axis=0) for each in found)
        return np.where(lift < amount, found[1], found[0])

    def _about(self, gaps: Floats, sizes: Floats, say: Floats) -> Floats:
        """Residuals about an effect in proportion to size, restored by their cluster's leverage."""
        total = (say * sizes).sum(axis=0)
        effect = np.nan_to_num(divide((say * gaps).sum(axis=0), total))
        leverages = _shares(self._by_cluster(say * sizes))[self._clusters]
        slack = np.where(leverages < ALONE, 1 - leverages, np.nan)
        return np.where(say > 0, (gaps - effect * sizes) / np.sqrt(slack), 0.0)

    def as_donors(self) -> tuple[Floats, Floats]:
        """Each (C, G, P): a cluster's pull, and its load if the donors shared the work evenly."""
        contrasts = self._contrasts
        units = 1 + max(cohort.members.donors.ids.max(initial=0) for cohort in contrasts.cohorts)
        pulls, loads = np.zeros((2, units, *contrasts.units.shape))
        clusters = np.zeros(units, dtype=np.int64)
        for cohort, weights in zip(contrasts.cohorts, contrasts.weights, strict=True):
            for (pull, errors, serves), periods, donors in cohort.pulls:
                sums, seen = partial(self._sums_within, cohort, periods), cohort.seen[:, periods]
                clusters[donors.ids] = donors.clusters
                pulls[donors.ids] += _summed(pull, errors, weights, seen, sums)
                if serves is not None and not self._is_difference.all():
                    say = donors.weights[:, None] if self.samples_units else 1.0
                    rows = np.asarray(pull.any(axis=1, keepdims=True), dtype=float)
                    votes = _shares(np.where(serves, say, 0.0))
                    loads[donors.ids] += _summed(rows, votes, np.abs(weights), seen, sums)
        # A donor's error is measured against its own cluster too, which shrinks their sum.
        pulls = self._by_cluster(pulls * np.sqrt(1 - _shares(loads).clip(max=1)), clusters)
        loads = self._by_cluster(loads, clusters)
        return pulls / np.sqrt(np.maximum(1 - _shares(loads), 1 - ALONE)), loads

    def _sums_within(self, cohort: CohortPaths, periods: slice, table: Floats) -> Floats:
        """The contrasts' sums of a table that has only some of a cohort's periods."""
        rest = periods.start, len(cohort.is_post) - periods.stop
        return self._contrasts.sums(cohort, np.pad(table, [(0, 0), rest]) if any(rest) else table)


def _summed(
    pull: Floats, errors: Floats, weights: Floats, seen: Mask, sums: Callable[[Floats], Floats]
) -> Floats:
    """(n, G, P) the sums of pull[i, j] errors[j, t] weights[i, g] over the seen cells i, t."""
    whole = ~sums(np.where(seen, 0.0, 1.0)).any(axis=1)
    found: Floats = (pull[whole].T @ weights[whole])[:, :, None] * sums(errors)[:, None]
    if not whole.all():
        for at, own in enumerate(weights[~whole].T):
            found[:, at] += sums(pull[~whole].T @ (own[:, None] * seen[~whole]) * errors)
    return found


def _shares(table: Floats) -> Floats:
    totals = table.sum(axis=0)
    return np.asarray(table / np.where(totals > 0, totals, 1.0))
