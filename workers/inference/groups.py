"""Random groups of placebos, which stand in for several treated units together."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.sparse import csr_array

from service.schemas.base import Floats, Ints, Mask
from workers.context import Run
from workers.inference.contrasts import Contrasts
from workers.inference.paths import CohortPaths, Errors, divide

# The fewest random groups that reach the highest level a request may ask for.
DRAWS = 999
UNITS_PER_STEP = 256
STREAM = 2


def stand_ins(contrasts: Contrasts, cohort: CohortPaths, cells: Mask) -> Errors:
    """(m, P): what each placebo adds to the sums in place of a unit that is seen in these cells."""
    gap, squared_scale = cohort.placebo_errors
    seen, count = cells & np.isfinite(gap), contrasts.sums(cohort, cells[None].astype(float))
    own_count = contrasts.sums(cohort, seen.astype(float))
    # A placebo's mean makes up for its gaps, but not for the periods after it was a donor.
    stretch = np.where(cohort.lasting[:, None] | (own_count == count), count, np.nan)
    stretch = divide(stretch, own_count)
    return Errors(
        stretch * contrasts.sums(cohort, np.where(seen, gap, 0.0)),
        count * stretch * contrasts.sums(cohort, np.where(seen, squared_scale, 0.0)),
    )


def group_errors(contrasts: Contrasts, run: Run) -> Errors:
    """(DRAWS, G x P): the sums of gaps and of squared scales in random groups of placebos.

    Each treated unit is stood in for by a placebo with its start and its observed periods, drawn
    with replacement. Two corrections widen the gaps, to make up for what such groups lack:

    - Treated units lean on the same donors, whose noise therefore does not average out. With
      correlation r between two units, the variance of a sum grows by r times its cross terms.
    - The spread of m placebos is itself an estimate, so each draw is divided by
      sqrt(chi-squared / degrees of freedom), as in Student's t.

    The first would narrow a difference of two groups, but on real panels that was too hopeful.
    """
    random, cohorts = np.random.default_rng([run.study.seed, STREAM]), contrasts.cohorts
    shape = contrasts.units.shape
    gaps, squared_scales = np.zeros((2, DRAWS, *shape))
    ids = np.unique(np.concatenate([cohort.members.placebos for cohort in cohorts]))
    together, own_terms = np.zeros((len(ids), *shape)), np.zeros(shape)
    drawn, units = 0, sum(len(cohort.seen) for cohort in cohorts)
    for cohort, weights in zip(cohorts, contrasts.weights, strict=True):
        places, usable = ids.searchsorted(cohort.members.placebos), cohort.usable_placebos
        for cells, rows in cohort.patterns():
            gap, squared_scale = np.nan_to_num(stand_ins(contrasts, cohort, cells))
            together[places] += weights[rows].sum(axis=0)[:, None] * gap[:, None]
            own_terms += np.outer((weights[rows] ** 2).sum(axis=0), (gap**2).sum(axis=0))
            for done in range(0, len(rows), UNITS_PER_STEP):
                step = weights[rows[done : done + UNITS_PER_STEP]]
                picks = usable[random.integers(len(usable), size=(DRAWS, len(step)))]
                gaps += _weighted_sums(picks, step, gap)
                squared_scales += _weighted_sums(picks, step**2, squared_scale)
                drawn += len(step)
                run.monitor.progress("pooling", drawn, units)

    cross_share = np.fmax(divide((together**2).sum(axis=0), own_terms) - 1, 0.0)
    freedom = max(_fewest_placebos(cohorts) - 1, 1)
    gaps *= np.sqrt(1 + _correlation(cohorts) * cross_share)
    gaps *= np.sqrt(freedom / random.chisquare(freedom, (DRAWS, 1, 1)))
    squared_scales[squared_scales == 0] = np.nan
    return Errors(gaps.reshape(DRAWS, -1), squared_scales.reshape(DRAWS, -1))


def groups_that_count(cohorts: Sequence[CohortPaths], units: int) -> int:
    """No more than a permutation test on this many treated units would have."""
    if units >= DRAWS:
        return DRAWS
    return min(DRAWS, math.comb(_fewest_placebos(cohorts) + units, units) - 1)


def _fewest_placebos(cohorts: Sequence[CohortPaths]) -> int:
    return min(len(cohort.usable_placebos) for cohort in cohorts)


def _weighted_sums(picks: Ints, weights: Floats, terms: Floats) -> Floats:
    """(DRAWS, G, P), from the placebos (DRAWS, k) picked, weights (k, G) and terms (m, P)."""
    if weights.shape[1] > 1:
        return np.tensordot(terms[picks], weights, axes=(1, 0)).transpose(0, 2, 1)
    # With many sets of periods, gathering each pick's terms would take too much memory.
    starts = np.arange(DRAWS + 1) * len(weights)
    counts = csr_array((np.tile(weights[:, 0], DRAWS), picks.ravel(), starts), (DRAWS, len(terms)))
    sums: Floats = counts @ terms
    return sums[:, None]


def _correlation(cohorts: Sequence[CohortPaths]) -> float:
    """Between two treated units' errors, if every unit's noise is independent and of one size.

    It is w1 . w2 / (1 + |w|^2) for weights w, and about 1 / n when n donors share the load.
    """
    even = 1 / min(cohort.donors for cohort in cohorts)
    blocks = [cohort.weights for cohort in cohorts if cohort.weights is not None]
    count = sum(len(block) for block in blocks)
    if len(blocks) < len(cohorts) or count < 2:
        return even
    own = sum(float((block**2).sum()) for block in blocks)
    ids = np.concatenate([cohort.members.donors.ids for cohort in cohorts])
    loads = np.bincount(ids, np.concatenate([block.sum(axis=0) for block in blocks]))
    overlap = float(loads @ loads) - own
    return max(even, overlap / (count * (count - 1)) / (1 + own / count))
