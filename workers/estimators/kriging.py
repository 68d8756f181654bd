"""Kriging of forecast errors, for a cohort and its placebos at once."""

from functools import cache

import numpy as np

from service.methods.kriging import KrigingOptions, pool_count
from service.schemas.base import Floats, Ints, Notice
from service.schemas.results.weighting import WeightingModel
from workers.cohorts.cohort import Cohort, CohortFit, Prediction
from workers.context import Monitor, Run
from workers.estimators.weighting.stored import (
    diagnostics_of,
    fingerprint,
    stored_model,
    stored_weighing,
)
from workers.estimators.weighting.weighing import Weighing
from workers.inference.paths import Pull
from workers.kernels.kriging.covariances import COVARIATE_KERNELS, KERNELS, POOL_KERNELS, Kernel
from workers.kernels.kriging.pools import split
from workers.kernels.kriging.variants import Kriged, Units, centred, krige, variant_names

# In a unit's expected error, a period's weight halves with each such share of the pre-period.
HALF_LIFE_SHARE, LEAST_HALF_LIFE = 1 / 8, 2
# With fewer, the donors' total gap is more noise than bias.
LEAST_TO_CENTRE = 30


def fit(options: KrigingOptions, cohort: Cohort, run: Run) -> CohortFit:
    return _fit(options, cohort, None, run)


def apply(options: KrigingOptions, model: WeightingModel, cohort: Cohort, run: Run) -> CohortFit:
    return _fit(options, cohort, model, run)


def scored_periods(cohort: Cohort, earlier: WeightingModel | None) -> int:
    """The post-periods that decide the weights. Later ones leave an earlier job's as they were."""
    periods = len(cohort.periods)
    return min(periods, (earlier and earlier.fitted_periods) or periods) - cohort.pre_periods


def with_variance(paths: Floats, history: Floats) -> Prediction:
    """A unit's expected error is the geometric mean of three recent root mean squares.

    They are of its gaps, of their changes and of its own changes. On real panels this ranks the
    units' errors as well as a backtest does, without a second fit.
    """
    pre = history.shape[1]
    gaps = history - paths[:, :pre]
    recency = 0.5 ** (np.arange(pre)[::-1] / max(LEAST_HALF_LIFE, HALF_LIFE_SHARE * pre))
    variance = np.ones(len(paths))
    for series in (gaps, np.diff(gaps), np.diff(history)):
        counts = recency[-series.shape[1] :]
        variance *= np.cbrt(np.square(series) @ counts / counts.sum())
    return Prediction(paths, np.repeat(variance[:, None], paths.shape[1], axis=1))


def _kernels(cohort: Cohort) -> tuple[Kernel, ...]:
    kernels = KERNELS if pool_count(len(cohort.donors)) == 1 else POOL_KERNELS
    return kernels + COVARIATE_KERNELS if cohort.covariate_names else kernels


class _Pools:
    """Solves each pool of a cohort when one of its units is first asked for."""

    def __init__(
        self, cohort: Cohort, scored: int, fixed: Floats | None, centre: bool, monitor: Monitor
    ) -> None:
        self._centre = centre
        self._cohort, self._scored, self._fixed, self._monitor = cohort, scored, fixed, monitor
        self._kernels = _kernels(cohort)
        self._variants = len(variant_names(self._kernels))
        past, count = np.vstack([cohort.targets, cohort.history]), pool_count(len(cohort.donors))
        self._pools = split(past, len(cohort.targets), count, monitor.checkpoint)
        self._solved: dict[int, Kriged] = {}

    def targets(self) -> Kriged:
        cohort = self._cohort
        count, steps = len(cohort.donors), cohort.pre_periods - 1
        widths = (len(cohort.periods), count, self._variants, count, steps)
        whole = Kriged(*(np.zeros((len(cohort.targets), width)) for width in widths))
        for index, (rows, donors) in enumerate(self._pools):
            if len(rows):
                own = Kriged(*(part[: len(rows)] for part in self._solve(index)))
                whole.paths[rows], whole.shares[rows] = own.paths, own.shares
                whole.one_step[rows] = own.one_step
                whole.weights[np.ix_(rows, donors)] = own.weights
                whole.slopes[np.ix_(rows, donors)] = own.slopes
        return whole

    def pulls(self, slopes: Floats) -> list[Pull]:
        """Only the targets' own pools matter, and those have been solved."""
        errors, serving = np.zeros(self._cohort.donors.shape), np.flatnonzero(slopes.any(axis=0))
        errors[serving] = self._cohort.donors[serving] - self.placebos(serving).counterfactual
        serves = np.broadcast_to(slopes.T.any(axis=1, keepdims=True), errors.shape)
        return [Pull(slopes, errors, serves)]

    def placebos(self, asked: Ints) -> Prediction:
        paths = np.empty((len(asked), len(self._cohort.periods)))
        waiting = np.ones(len(asked), dtype=bool)
        for index, (targets, donors) in enumerate(self._pools):
            if (here := waiting & np.isin(asked, donors)).any():
                rows = len(targets) + np.searchsorted(donors, asked[here])
                paths[here], waiting[here] = self._solve(index).paths[rows], False
        return with_variance(paths, self._cohort.history[asked])

    def _solve(self, index: int) -> Kriged:
        def report(done: int) -> None:
            each = self._variants
            self._monitor.progress("variants", each * index + done, each * len(self._pools))

        if index not in self._solved:
            cohort, (targets, donors) = self._cohort, self._pools[index]
            units = Units(
                np.vstack([cohort.targets[targets], cohort.history[donors]]),
                cohort.future[donors],
                np.vstack([cohort.target_covariates[targets], cohort.donor_covariates[donors]]),
            )
            fixed = None if self._fixed is None else self._fixed[targets]
            found = krige(units, self._kernels, self._scored, fixed, report)
            self._solved[index] = centred(found, units) if self._centre else found
        return self._solved[index]


def _fit(
    options: KrigingOptions, cohort: Cohort, earlier: WeightingModel | None, run: Run
) -> CohortFit:
    names, scored = variant_names(_kernels(cohort)), scored_periods(cohort, earlier)
    fixed = None
    if earlier is not None:
        stored = [unit.variant_weights or {} for unit in earlier.units]
        fixed = np.array([[own.get(name, 0.0) for name in names] for own in stored])
    centre = cohort.treated_units >= options.centred_from and len(cohort.donors) >= LEAST_TO_CENTRE
    pools = _Pools(cohort, scored, fixed, centre, run.monitor)
    paths, weights, shares, slopes, one_step = pools.targets()
    prediction = with_variance(paths, cohort.targets)
    weighing = Weighing(weights, adjustments=paths - weights @ cohort.donors)

    @cache
    def model() -> WeightingModel:
        errors, digest = np.sqrt(prediction.variance[:, 0]), fingerprint(cohort)
        found = stored_model(weighing, cohort, errors, run.study.seed, digest, run.monitor)
        found.fitted_periods = cohort.pre_periods + scored
        for unit, own in zip(found.units, shares.tolist(), strict=True):
            unit.variant_weights = {
                name: share for name, share in zip(names, own, strict=True) if share
            }
        return found

    return CohortFit(
        prediction,
        pools.placebos,
        model,
        diagnostics=lambda: diagnostics_of(weighing, model()),
        weights=weights,
        one_step=one_step,
        warnings=() if earlier is None else _moved(weights, earlier, cohort),
        pulls=lambda: pools.pulls(slopes),
    )


def _moved(weights: Floats, earlier: WeightingModel, cohort: Cohort) -> tuple[Notice, ...]:
    if np.allclose(weights, stored_weighing(earlier, cohort).weights, rtol=0, atol=1e-6):
        return ()
    message = (
        "The data differ from those of the earlier job, so kriging solved its donor weights "
        "again. It kept that job's mix of variants, but for any in logarithms that the data no "
        "longer allow."
    )
    return (Notice(code="weights_refitted", message=message),)


def warm_up() -> None:
    """Load the compiled loops, so that no job waits for the compiler."""
    outcomes = np.sin(np.arange(24.0)).reshape(4, 6)
    units = Units(outcomes[:, :4], outcomes[1:, 4:], np.empty((4, 0)))
    krige(units, KERNELS, 2, None, lambda _: None)
