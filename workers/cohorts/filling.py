"""Completes the series of units that enter late, or whose earlier episodes have no estimate."""

from dataclasses import replace

import numpy as np

from service.schemas.base import Floats
from workers.cohorts.cohort import Cohort


def along_common_path(cohort: Cohort) -> Cohort:
    """Fill every gap. A pre-period is filled without later outcomes, as a target's must be."""
    if not (np.isnan(cohort.donors).any() or np.isnan(cohort.targets).any()):
        return cohort
    targets, history = np.split(
        _filled(np.vstack([cohort.targets, cohort.history])), [len(cohort.targets)]
    )
    return replace(cohort, targets=targets, donors=_filled(np.hstack([history, cohort.future])))


def _filled(table: Floats) -> Floats:
    """A gap is the units' common path plus the unit's distance from it in the cells nearby.

    Positive outcomes are filled in logarithms, so that a small unit does not move as a large one.
    """
    if logged := bool(np.nanmin(table, initial=np.inf) > 0):
        table = np.log(table)
    seen, times, changes = np.isfinite(table), np.arange(table.shape[1]), np.diff(table)
    steps = np.nansum(changes, axis=0) / np.maximum(np.isfinite(changes).sum(axis=0), 1)
    path, whole = np.append(0, np.cumsum(steps)), table.copy()
    for row in np.flatnonzero(seen.any(axis=1) & ~seen.all(axis=1)):
        whole[row] = path + np.interp(times, times[seen[row]], (table[row] - path)[seen[row]])
    return np.exp(whole) if logged else whole
