"""Intervals for twins, from the errors of placebos: donors matched to the other donors.

Treated units are often harder to match than a typical donor, so errors are ranked relative to a
scale. For the mean of n of a unit's cells, its square is

    g^2 ((1 + P) / n + C)

with P the unit's mean squared gap before the start over the placebos' median, C its squared d^c
over the placebos' mean, and g the growth of the placebos' errors with time. Noise averages
out over the cells; a poor match does not. Any scale covers for units like the placebos; this one
was chosen so that it also does for the statin simulation's treated units, which are not.

A correction removes most of what P and C measure, and adds an error of its own. With J the
counterfactual's jackknife variance over the placebos' mean, the square of that scale is

    g^2 ((1 + P / 5) / n + (1 + C / 5 + J) / 2)
"""

from typing import NamedTuple

import numpy as np
from scipy.optimize import nnls
from scipy.sparse import csr_array
from scipy.special import stdtr, stdtrit

from service.panels.histories.building import event_times
from service.schemas.base import Floats, Ints, Mask
from service.schemas.results.common import Estimate
from service.schemas.results.effects import EventTimeEffect
from workers.estimators.synctwin.paths import TwinPaths
from workers.inference.calibration import Margins, calibrate, estimates, no_margins
from workers.inference.paths import ROUNDING, divide
from workers.kernels.synctwin.outcome_model import jackknife_variance

# Summaries are computed in single precision, so a smaller d^c is rounding error.
SMALLEST_DISTANCE = 1e-5


class _Means(NamedTuple):
    """One entry for each unit that has a cell in each pool."""

    pools: Ints
    owners: Ints
    counts: Ints
    gaps: Floats
    scales: Floats
    replicates: Floats | None
    """(K, entries) the mean of each of the paths' replicates."""


def _instability(paths: TwinPaths) -> Floats:
    """(k,) each unit's mean jackknife variance over its follow-up; 0 without a correction."""
    if paths.replicates is None:
        return np.zeros(len(paths.units))
    return np.nan_to_num(paths.means(jackknife_variance(paths.replicates), paths.times >= 0))


class Calibration:
    """Margins for any units matched to the placebos' donors. Without placebos, all are NaN."""

    def __init__(self, placebos: TwinPaths | None, level: float) -> None:
        self._placebos = placebos if placebos and placebos.after.any() else None
        self.size = 0
        self.level = self.asked_level = level
        self._usual_fit = self._usual_distance = self._usual_instability = 1.0
        self._growth = np.array([1.0, 0.0])
        if (placebos := self._placebos) is None:
            return
        self.size = int(np.count_nonzero(placebos.counts(placebos.after)))
        # A unit's errors are related, so it is units and not cells that limit the level.
        self.level = min(level, self.size / (self.size + 1))
        self._resolution = ROUNDING * float(np.abs(placebos.observed[placebos.after]).max())
        errors = placebos.gaps[placebos.after]
        fits = placebos.means(placebos.gaps**2, placebos.before)
        usual = np.nanmedian(fits) if placebos.before.any() else 0.0
        # Where most fits are perfect, they say nothing about the size of an error.
        self._usual_fit = float(max(usual, 1e-3 * np.mean(errors**2), self._resolution**2)) or 1.0
        self._usual_distance = float(np.mean(placebos.distances**2)) + SMALLEST_DISTANCE**2
        self._usual_instability = float(_instability(placebos).mean()) + self._resolution**2 or 1.0
        sizes = abs(errors) / self._cell_scales(placebos)[placebos.after]
        if sizes.any():
            # A rising line through the errors' sizes, lifted so that no scale is zero.
            terms = self._growth_terms(placebos)[placebos.after]
            self._growth = nnls(terms, sizes / sizes.mean())[0] + [0.1, 0.0]

    def cells(self, paths: TwinPaths) -> Margins:
        """(C,) around the counterfactual."""
        margins = no_margins(paths.times.shape)
        if (placebos := self._placebos) is None:
            return margins
        scales = np.where(np.isnan(paths.counterfactual), np.nan, self._cell_scales(paths))
        scores = abs(placebos.gaps) / self._cell_scales(placebos)
        for cells, like in (paths.times < 0, placebos.before), (paths.times >= 0, placebos.after):
            found = self._rank(
                paths.observed[cells], scales[cells], scores[like], paths.counterfactual[cells]
            )
            for whole, part in zip(margins, found, strict=True):
                whole[cells] = part
        return margins

    def unit_means(self, paths: TwinPaths) -> list[Estimate]:
        """Each unit's mean gap over its follow-up."""
        gaps = paths.means(paths.gaps, paths.after)
        if (placebos := self._placebos) is None:
            return estimates(gaps, no_margins(gaps.shape))
        own, like = (self._means(each, each.after) for each in (paths, placebos))
        scales = np.full(len(gaps), np.nan)
        scales[own.owners] = own.scales
        scores = abs(like.gaps) / like.scales
        return estimates(gaps, self._rank(gaps, scales, scores, np.zeros(len(gaps))))

    def overall(self, paths: TwinPaths, chosen: Mask | None = None) -> Estimate:
        """The mean gap over the follow-up cells of all units, or of the chosen ones (k,)."""
        cells = paths.after if chosen is None else paths.after & chosen[paths.owners]
        own = self._means(paths, cells)
        if len(own.owners) <= 1:
            return self.unit_means(paths)[own.owners[0]] if cells.any() else Estimate(estimate=None)
        placebos = self._placebos
        like = self._means(placebos, placebos.after) if placebos else None
        return self._pool(paths, own, like)[0]

    def by_event_time(self, paths: TwinPaths) -> list[EventTimeEffect]:
        def binned(paths: TwinPaths) -> _Means:
            steps = event_times(paths.times, paths.histories.step)
            return self._means(paths, paths.before | paths.after, steps)

        own = binned(paths)
        if len(paths.units) < 2 or not own.pools.size:
            return []
        times, units = np.unique(own.pools, return_counts=True)
        pooled = self._pool(paths, own, binned(self._placebos) if self._placebos else None)
        return [
            EventTimeEffect(event_time=time, units=count, **dict(effect))
            for time, count, effect in zip(times.tolist(), units.tolist(), pooled, strict=True)
        ]

    def _rank(self, values: Floats, scales: Floats, scores: Floats, centres: Floats) -> Margins:
        found = calibrate(
            values[:, None],
            scales[:, None],
            scores[:, None],
            self.level,
            centre=centres[:, None],
            resolution=self._resolution,
        )
        return Margins(*(table[:, 0] for table in found))

    def _growth_terms(self, paths: TwinPaths) -> Floats:
        elapsed = np.maximum(paths.times, 0) / (paths.histories.follow_up or paths.histories.step)
        return np.column_stack([np.ones_like(elapsed), elapsed])

    def _parts(self, paths: TwinPaths) -> tuple[Floats, Floats]:
        """(k,) each: the part that averages out over cells, and the part that does not.

        A unit with no earlier gap is taken to fit as usual.
        """
        fit = np.nan_to_num(paths.means(paths.gaps**2, paths.before) / self._usual_fit, nan=1)
        distance = paths.distances**2 / self._usual_distance
        if paths.replicates is None:
            return 1 + fit, distance
        return 1 + fit / 5, (1 + distance / 5 + _instability(paths) / self._usual_instability) / 2

    def _cell_scales(self, paths: TwinPaths) -> Floats:
        noise, mismatch = self._parts(paths)
        growth = self._growth_terms(paths) @ self._growth
        scales: Floats = growth * np.sqrt(noise + mismatch)[paths.owners]
        return scales

    def _means(self, paths: TwinPaths, cells: Mask, pools: Ints | None = None) -> _Means:
        size = len(paths.units)
        keys = paths.owners if pools is None else pools * size + paths.owners
        unique, entry, counts = np.unique(keys[cells], return_inverse=True, return_counts=True)
        owners = unique % size
        growth = np.bincount(entry, (self._growth_terms(paths) @ self._growth)[cells]) / counts
        noise, mismatch = self._parts(paths)
        scales = growth * np.sqrt(noise[owners] / counts + mismatch[owners])
        gaps = np.bincount(entry, paths.gaps[cells]) / counts
        replicates = paths.replicates
        if replicates is not None:
            replicates = np.array([np.bincount(entry, each[cells]) for each in replicates]) / counts
        return _Means(unique // size, owners, counts, gaps, scales, replicates)

    def _pool(self, paths: TwinPaths, own: _Means, like: _Means | None) -> list[Estimate]:
        """A t interval for each pool's mean gap, allowing for donors that twins share.

        A unit's error is its own noise less sum_j b_j times its donors'. With share a of the cells
        and u = a scale / sqrt(1 + |b|^2), the mean's variance is proportional to
        sum_i u_i^2 + sum_j (sum_i u_i b_ij)^2; the placebos' mean squared score is the factor.

        Corrected twins share the outcome model too, so there the jackknife gives the donors' part.
        """
        pools, pool = np.unique(own.pools, return_inverse=True)
        shares = own.counts / np.bincount(pool, own.counts)[pool]
        effects = np.bincount(pool, shares * own.gaps).astype(np.float64)
        if like is None:
            return estimates(effects, no_margins(effects.shape))
        if own.replicates is None:
            weights = paths.weights
            loads = shares * own.scales / np.sqrt(1 + weights.power(2).sum(axis=1))[own.owners]
            table = csr_array((loads, (pool, own.owners)), shape=(len(pools), len(paths.units)))
            spread = table.power(2).sum(axis=1) + (table @ weights).power(2).sum(axis=1)
            from_donors = np.zeros(len(pools))
        else:
            spread = np.bincount(pool, (shares * own.scales) ** 2)
            pooled = np.array([np.bincount(pool, shares * each) for each in own.replicates])
            from_donors = jackknife_variance(pooled.astype(np.float64))

        shared = np.isin(like.pools, pools)
        at = np.searchsorted(pools, like.pools[shared])
        placebos = np.bincount(at, minlength=len(pools))
        squares = np.bincount(at, (like.gaps / like.scales)[shared] ** 2, len(pools))
        variance = divide(spread * squares, np.where(placebos > 1, placebos, 0)) + from_donors
        freedom = placebos.astype(np.float64)
        if own.replicates is not None:  # Satterthwaite's degrees of freedom.
            part = np.nan_to_num(divide(from_donors, variance))
            freedom = 1 / (divide((1 - part) ** 2, placebos) + part**2 / (len(own.replicates) - 1))
        deviation = np.sqrt(variance) + (self._resolution + np.finfo(float).tiny)
        level = np.where(np.isfinite(deviation), self.asked_level, np.nan)
        half_width = stdtrit(freedom, (1 + level) / 2) * deviation
        p_value = 2 * stdtr(freedom, -abs(effects) / deviation)
        return estimates(effects, Margins(half_width, level, p_value))
