"""The basis `history`: a forecast's own variance, corrected by how it missed in rehearsals."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import stdtr, stdtrit

from service.schemas.base import Floats
from service.schemas.study import BasisName, InferenceSpec
from workers.inference.calibration import Margins, agreeing_margins, no_margins
from workers.inference.contrasts import Contrasts
from workers.inference.paths import CohortPaths, divide, row_rms
from workers.inference.rehearsals import REHEARSALS, Periods
from workers.inference.units import Bands
from workers.kernels.arrays import blocks

# The forecast's own variance counts as this many independent rehearsals.
TRUST = 5


@dataclass(frozen=True)
class OwnHistory:
    inference: InferenceSpec
    tests: float = 1.0
    """Each interval holds together with so many others, itself included."""

    def at_look(self, look: int, horizon: int) -> "OwnHistory":
        """Early looks spend less of the error rate, as the mean of few periods has heavy tails."""
        return replace(self, tests=(1 + math.log(horizon)) * horizon / look)

    def name_for(self, contrasts: Contrasts) -> BasisName:
        return "history"

    def bands(self, cohort: CohortPaths) -> Bands:
        (observed, path, variance), history = cohort.treated, cohort.history
        if history is None or self.inference.method != "placebo":
            return Bands(cohort, no_margins(path.shape), no_margins((len(path),)))
        later = range(history.start, path.shape[1])
        # Before the start, the counterfactual looks one period ahead and has its usual error.
        cells, means = np.sqrt(np.where(np.isfinite(path), variance, np.nan)), []
        for row, past in enumerate(history.pasts):
            treated = tuple(np.flatnonzero(cohort.seen[row] & cohort.is_post).tolist())
            misses, deviations = past.rehearse([*((period,) for period in later), treated])
            ratios = _ratios(misses, deviations[:-1] ** 2, past.rehearsals)
            cells[row, history.start :] = deviations[-1, :-1] * np.sqrt(ratios[:-1].mean())
            means.append(deviations[-1, -1] * np.sqrt(ratios[-1]) / max(len(treated), 1))
        counts, tests = np.array([past.rehearsals for past in history.pasts]), np.ones(1)
        if self.inference.band == "simultaneous":
            tests = np.where(cohort.is_affected, cohort.is_affected.sum(), 1.0)
        return Bands(
            cohort,
            self._student(observed, cells, counts[:, None], tests, path),
            self._student(cohort.mean_effects, np.array(means), counts, self.tests),
        )

    def margins(self, contrasts: Contrasts, value: Floats) -> Margins:
        """The units' misses are summed in each rehearsal, so a shock that they share counts."""
        cohorts = contrasts.cohorts
        if self.inference.method != "placebo":
            return no_margins(value.shape)
        missed = np.zeros((REHEARSALS, *value.shape))
        summed, squared = np.zeros((2, REHEARSALS + 1, *value.shape))
        counts = np.zeros(value.shape)
        for cohort, weights in zip(cohorts, contrasts.weights, strict=True):
            assert cohort.history is not None
            sets_for = _sets(contrasts, cohort, cohort.history.start)
            for row, past in enumerate(cohort.history.pasts):
                misses, deviations = past.rehearse(sets_for(row))
                enters, own = np.flatnonzero(weights[row]), weights[row, weights[row] != 0, None]
                missed[:, enters] += own * misses[:, None]
                summed[:, enters] += own * deviations[:, None]
                squared[:, enters] += (own * deviations[:, None]) ** 2
                counts[enters] += np.nan_to_num(past.rehearsals) * (deviations[-1] > 0)
        shared, counts = _correlation(cohorts), divide(counts, contrasts.units)
        variances = shared * summed**2 + (1 - shared) * squared
        deviation = np.sqrt(variances[-1] * _ratios(missed, variances[:-1], counts))
        jointly = contrasts.jointly
        tests = self.tests if jointly is None else np.where(jointly, jointly.sum(), 1.0)
        return self._student(value, contrasts.divided(deviation), counts, tests)

    def _student(
        self,
        value: Floats,
        deviation: Floats,
        rehearsals: Floats,
        tests: Floats | float,
        centre: Floats | float = 0.0,
    ) -> Margins:
        level, freedom = self.inference.level, TRUST + rehearsals
        deviation = np.where(deviation > 0, deviation, np.nan)
        half_width = -stdtrit(freedom, (1 - level) / (2 * tests)) * deviation
        p_value = np.minimum(2 * tests * stdtr(freedom, -np.abs(value - centre) / deviation), 1)
        return agreeing_margins(value, half_width, level, p_value, centre)


def _ratios(misses: Floats, variances: Floats, count: Floats | float) -> Floats:
    """By how much to multiply a forecast's variance. The rehearsals run along the first axis."""
    held = variances > 0
    squares = (misses**2 / np.where(held, variances, np.inf)).sum(axis=0)
    mean = np.where(held.any(axis=0), squares / np.maximum(held.sum(axis=0), 1), 1.0)
    return np.asarray((TRUST + count * mean) / (TRUST + count))


def _sets(contrasts: Contrasts, cohort: CohortPaths, start: int) -> Callable[[int], list[Periods]]:
    """For a unit's row: the forecast periods in each of the contrasts' sets that it is seen in."""
    periods = np.arange(len(cohort.is_post))
    sets: list[list[int]] = [[] for _ in range(contrasts.units.shape[1])]
    for part in blocks(len(periods) - start, len(periods)):
        later = periods[start:][part]
        rows, columns = np.nonzero(contrasts.sums(cohort, 1.0 * (later[:, None] == periods)))
        for period, column in zip(later[rows].tolist(), columns.tolist(), strict=True):
            sets[column].append(period)
    return lambda row: [tuple(at for at in each if cohort.seen[row, at]) for each in sets]


def _correlation(cohorts: Sequence[CohortPaths]) -> float:
    """The mean one between two units' one-step errors before their starts, or 0 if it is less."""
    total = np.zeros((3, max(cohort.fitted_periods for cohort in cohorts)))
    for cohort in cohorts:
        gaps = cohort.treated.gap[:, : cohort.fitted_periods]
        scores = np.nan_to_num(divide(gaps, row_rms(gaps)[:, None]))
        total[:, : gaps.shape[1]] += np.sum([scores, scores**2, scores != 0], axis=1)
    sums, squares, units = total
    return float(np.clip((sums**2 - squares).sum() / max(units @ (units - 1), 1), 0, 0.99))
