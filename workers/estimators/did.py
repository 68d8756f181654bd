"""Difference-in-differences (Callaway and Sant'Anna 2021), by outcome regression.

A unit's counterfactual is its last outcome before the start, in its base period, plus the donors'
change since then.
"""

from collections.abc import Iterator
from functools import cache

import numpy as np

from service.methods.did import DidOptions
from service.schemas.base import Floats, Ints, Notice
from service.schemas.results.weighting import WeightingModel
from service.wording import name_some
from workers.cohorts.cohort import Cohort, CohortFit, Prediction
from workers.context import Run
from workers.estimators.weighting.stored import diagnostics_of, stored_model
from workers.estimators.weighting.weighing import ROUNDING, Weighing
from workers.inference.paths import Pull
from workers.kernels.changes import Changes

# Beyond this many targets times donors, their nearly equal weights would swamp a result.
MAX_WEIGHTS = 10_000


def apply(options: DidOptions, model: WeightingModel, cohort: Cohort, run: Run) -> CohortFit:
    """Nothing is learned but who the donors are."""
    return fit(options, cohort, run)


def fit(options: DidOptions, cohort: Cohort, run: Run) -> CohortFit:
    did = _Did(cohort, run)
    prediction, weights = did.targets(), did.weights()

    @cache
    def weighing() -> Weighing:
        if weights is None or np.isnan(cohort.donors).any():
            return Weighing(cohort.targets[:, :0], adjustments=prediction.counterfactual)
        return Weighing(weights, adjustments=prediction.counterfactual - weights @ cohort.donors)

    @cache
    def model() -> WeightingModel:
        errors = np.sqrt(prediction.variance[:, 0])
        return stored_model(weighing(), cohort, errors, run.study.seed, None, run.monitor)

    return CohortFit(
        prediction,
        did.placebos,
        model,
        diagnostics=lambda: diagnostics_of(weighing(), model()),
        weights=weights,
        warnings=tuple(did.warnings()),
        pulls=did.pulls,
        samples_units=True,
    )


class _Did:
    def __init__(self, cohort: Cohort, run: Run) -> None:
        self._cohort, self._monitor = cohort, run.monitor
        self._bases = _last_seen(cohort.targets)
        self._changes = {base: self._since(base) for base in np.unique(self._bases).tolist()}

    def _since(self, base: int) -> Changes:
        self._monitor.checkpoint()
        donors, weights = self._cohort.donors, self._cohort.donor_weights
        weights = np.ones(len(donors)) if weights is None else weights
        return Changes(donors - donors[:, [base]], weights, self._cohort.donor_covariates)

    def targets(self) -> Prediction:
        cohort = self._cohort
        paths = np.empty((len(cohort.targets), len(cohort.periods)))
        for base, changes in self._changes.items():
            rows = self._bases == base
            moves = changes.predicted(cohort.target_covariates[rows])
            if (bare := changes.counts == 0).any():
                common = _chained_changes(cohort.donors)
                moves[:, bare] = common[bare] - common[base]
            paths[rows] = cohort.targets[rows, base, None] + moves
        return _with_variance(paths, cohort.targets)

    def placebos(self, asked: Ints) -> Prediction:
        """A residual over 1 - leverage is the error of a fit without that donor."""
        cohort = self._cohort
        bases, paths = _last_seen(cohort.history[asked]), cohort.donors[asked]
        for base in np.unique(bases).tolist():
            changes, rows = self._changes.get(base) or self._since(base), asked[bases == base]
            errors = changes.residuals[rows] / _slack(changes.leverages[rows], np.nan)
            unseen = cohort.donors[rows, base, None] + changes.predicted(
                cohort.donor_covariates[rows]
            )
            paths[bases == base] = np.where(
                changes.seen[rows], cohort.donors[rows] - errors, unseen
            )
        return _with_variance(paths, cohort.history[asked])

    def pulls(self) -> Iterator[Pull]:
        for base, changes in self._changes.items():
            errors = changes.residuals / np.sqrt(_slack(changes.leverages, np.inf))
            for at, (own, shares) in enumerate(changes.terms(self._cohort.target_covariates)):
                weights = np.where(self._bases == base, own, 0.0)[:, None]
                yield Pull(weights, shares * errors, None if at else changes.seen)

    def weights(self) -> Floats | None:
        """(k, n), averaged over the periods after the start."""
        cohort = self._cohort
        if len(cohort.targets) * len(cohort.donors) > MAX_WEIGHTS:
            return None
        weights = np.zeros((len(cohort.targets), len(cohort.donors)))
        for base, changes in self._changes.items():
            for own, shares in changes.terms(cohort.target_covariates):
                mean = shares[:, cohort.pre_periods :].mean(axis=1)
                weights += np.outer(own * (self._bases == base), mean)
        return weights

    def warnings(self) -> Iterator[Notice]:
        cohort, fits = self._cohort, self._changes.values()
        after = np.arange(len(cohort.periods)) >= cohort.pre_periods
        bare = np.any([each.counts == 0 for each in fits], axis=0)
        if periods := [cohort.periods[at] for at in np.flatnonzero(bare & after)]:
            message = (
                f"No donor has an outcome both in {name_some(periods)} and in a treated unit's "
                "last pre-period. The donors' changes from period to period serve instead, as far "
                "as there are any. Fill the gaps, or add donors."
            )
            yield Notice(code="no_donor_observed", message=message)
        plain = np.any([~each.adjusted for each in fits], axis=0) & bool(cohort.covariate_names)
        if periods := [cohort.periods[at] for at in np.flatnonzero(plain & after)]:
            message = f"did has too few donors to use the covariates in {name_some(periods)}."
            yield Notice(code="unused_input", message=message, severity="caution")


def _last_seen(history: Floats) -> Ints:
    return np.asarray(history.shape[1] - 1 - np.isfinite(history[:, ::-1]).argmax(axis=1))


def _slack(leverages: Floats, otherwise: float) -> Floats:
    """1 - leverage, unless the donor alone decides its own prediction."""
    return np.where(leverages < 1 - 1e3 * ROUNDING, 1 - leverages, otherwise)


def _known_means(table: Floats, axis: int) -> Floats:
    """0 where nothing is known."""
    return np.asarray(np.nansum(table, axis) / np.maximum(np.isfinite(table).sum(axis), 1))


def _chained_changes(donors: Floats) -> Floats:
    return np.append(0.0, _known_means(np.diff(donors), axis=0).cumsum())


def _with_variance(paths: Floats, history: Floats) -> Prediction:
    """A gap starts from zero in the base period, so its past changes tell how far it will stray."""
    steps = np.diff(history - paths[:, : history.shape[1]])
    return Prediction(paths, np.broadcast_to(_known_means(steps**2, axis=1)[:, None], paths.shape))
