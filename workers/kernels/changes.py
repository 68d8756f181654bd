"""Predicts a unit's change since one period by the donors' changes, in each period apart."""

from collections.abc import Iterator

import numpy as np

from workers.kernels.arrays import Floats

# Covariates whose spread is below this share of their size are constant.
CONSTANT = 1e-12


class Changes:
    """A weighted regression on p covariates, among the n donors that have each period's change."""

    def __init__(self, changes: Floats, weights: Floats, covariates: Floats) -> None:
        """(n, T) with NaN for gaps, (n,) and (n, p)."""
        self.seen = np.isfinite(changes)
        self.counts = self.seen.sum(axis=0)
        totals = weights @ self.seen
        self._shares = np.where(self.seen, weights[:, None], 0.0) / np.where(totals > 0, totals, 1)
        known = np.where(self.seen, changes, 0.0)
        self.means = np.einsum("jt,jt->t", self._shares, known)
        self.residuals = known - self.means
        self.leverages = self._shares.copy() if covariates.size else self._shares
        self._origin, spread = covariates.mean(axis=0), covariates.std(axis=0)
        self._unit = np.where(spread > CONSTANT * np.abs(self._origin), spread, np.inf)
        self.adjusted = self.counts > covariates.shape[1] + 1
        """(T,) where there are enough donors for the covariates."""
        scores = self._scores(covariates)
        self._centres = scores.T @ self._shares
        # How far a slope moves with each donor's change: (p, n, T).
        self._levers = np.zeros((covariates.shape[1], *changes.shape))
        self._slopes = np.zeros(self._centres.shape)
        for period in np.flatnonzero(self.adjusted & bool(covariates.size)).tolist():
            self._regress(period, scores - self._centres[:, period])

    def _scores(self, covariates: Floats) -> Floats:
        return np.asarray((covariates - self._origin) / self._unit)

    def _regress(self, period: int, centred: Floats) -> None:
        weighted = centred.T * self._shares[:, period]
        spreads, axes = np.linalg.eigh(weighted @ centred)
        levers = axes / np.where(spreads > CONSTANT, spreads, np.inf) @ axes.T @ weighted
        self._levers[:, :, period] = levers
        self._slopes[:, period] = levers @ self.residuals[:, period]
        self.residuals[:, period] -= centred @ self._slopes[:, period]
        self.leverages[:, period] += np.einsum("jp,pj->j", centred, levers)

    def predicted(self, covariates: Floats) -> Floats:
        """(k, T) the change of units with these covariates."""
        intercepts = self.means - (self._centres * self._slopes).sum(axis=0)
        return np.asarray(intercepts + self._scores(covariates) @ self._slopes)

    def terms(self, covariates: Floats) -> Iterator[tuple[Floats, Floats]]:
        """Pairs (k,) and (n, T). Their products add up to each donor's weight for each unit."""
        shifts = np.einsum("pjt,pt->jt", self._levers, self._centres) if covariates.size else 0.0
        yield np.ones(len(covariates)), self._shares - shifts
        yield from zip(self._scores(covariates).T, self._levers, strict=True)
