"""Edition 2 of `auto`: kriging, mixed with TASC as far as that predicts the donors better.

Each unit's mix comes from the post-period errors of the donors other than itself, so a placebo
is as blind to its own outcomes as a treated unit is.
"""

from dataclasses import replace

import numpy as np

from service.methods.auto import MAX_BACKTEST_UNITS
from service.methods.kriging import CentredKrigingOptions
from service.methods.tasc import TascOptions, has_gaps
from service.schemas.base import Floats, Ints, Notice
from service.schemas.problems import EstimationFailed
from service.schemas.results.auto import AutoModel
from service.schemas.results.weighting import WeightingModel
from service.wording import counted
from workers.cohorts.cohort import Cohort, CohortFit, Prediction
from workers.cohorts.holdout import sample_units
from workers.cohorts.method import FIT_FAILURES
from workers.context import Run
from workers.estimators.auto import gaps
from workers.estimators.auto.members import Backtest, Member, combine, fitter, resolution
from workers.estimators.kriging import scored_periods, with_variance
from workers.kernels.stacking import second_shares

KRIGING, TASC = Member("kriging", False), Member("tasc", False)
# TASC joins kriging up to this many of the donors' pre-period cells. Beyond them it
# would double the cost, and gains little.
MAX_TASC_CELLS = 40_000


def fit(
    cohort: Cohort, run: Run, earlier: AutoModel | None = None, *, edition_3: bool = False
) -> CohortFit:
    """Edition 3 centres kriging where many units are treated, and passes on its donor weights."""
    models = earlier.models if earlier else {}
    pre, targets, donors = cohort.pre_periods, len(cohort.targets), len(cohort.donors)
    incomplete = has_gaps(cohort.donors, cohort.targets)
    with_tasc = incomplete or ("tasc" in models if earlier else _is_worth_tasc(cohort))
    fits, notices, whole = {}, [], cohort

    if with_tasc:
        run.monitor.progress("members", 0, 2)
        try:
            fits["tasc"], smoothed = _tasc(cohort, run, models.get("tasc"))
        except FIT_FAILURES as reason:
            if incomplete or earlier:
                raise
            message = f"auto does without tasc. {reason}"
            notices.append(Notice(code="member_left_out", message=message))
    if incomplete:
        whole = gaps.filled(cohort, smoothed)
        notices.append(_filled_notice(cohort))
    run.monitor.progress("members", with_tasc, 1 + with_tasc)
    kriging = fitter("kriging", run)
    if edition_3:
        kriging = replace(kriging, options=CentredKrigingOptions())
    kriged = fits["kriging"] = kriging.fit(whole, models.get("kriging"))
    if incomplete:
        fits["kriging"] = replace(
            kriged, model=lambda: gaps.for_observed_cells(kriged.model(), cohort, whole)
        )

    def member_paths(units: Ints) -> Floats:
        """(members, units, T) for donors."""
        own = kriged.placebos(units).counterfactual
        return np.array([own, smoothed[targets + units]] if "tasc" in fits else [own])

    weights, shares = {KRIGING: 1.0}, np.zeros(1 + donors)
    if "tasc" in fits:
        stored = models.get("kriging")
        end = pre + scored_periods(cohort, stored if isinstance(stored, WeightingModel) else None)
        # Memory shows only across two periods, so a lone post-period borrows the one before.
        errors = (member_paths(np.arange(donors)) - cohort.donors)[:, :, min(pre, end - 2) : end]
        shares = second_shares(errors, resolution(cohort.history))
        if earlier:
            shares *= "tasc" in models
            shares[0] = sum(each.weight for each in earlier.members if each.method == "tasc")
        weights = {KRIGING: 1 - float(shares[0]), TASC: float(shares[0])}

    def placebos(units: Ints) -> Prediction:
        paths = member_paths(units)
        mixed = paths[0] + shares[1 + units, None] * (paths[-1] - paths[0])
        return with_variance(mixed, whole.history[units])

    def backtest() -> Backtest | None:
        units = np.flatnonzero(np.isfinite(cohort.future).any(axis=1))
        if len(units) < 2:
            return None
        if "tasc" not in fits:  # Nothing rests on these errors, so a few will do.
            units = units[sample_units(len(units), MAX_BACKTEST_UNITS, run.study.seed)]
        return Backtest(list(weights), (member_paths(units) - cohort.donors[units])[:, :, pre:])

    found = combine(weights, fits, cohort, backtest, notices)
    prediction = with_variance(found.prediction.counterfactual, whole.targets)
    found = replace(found, prediction=prediction, placebos=placebos, one_step=kriged.one_step)
    return replace(found, weights=kriged.weights, pulls=kriged.pulls) if edition_3 else found


def _is_worth_tasc(cohort: Cohort) -> bool:
    fits = len(cohort.donors) > 1 and cohort.pre_periods >= TascOptions.min_pre_periods
    return fits and cohort.history.size <= MAX_TASC_CELLS


def _tasc(cohort: Cohort, run: Run, model: object) -> tuple[CohortFit, Floats]:
    """The fit, and its paths (k + n, T) for the targets and for each donor from the others."""
    found = fitter("tasc", run).fit(cohort, model)
    placebos = found.placebos(np.arange(len(cohort.donors))).counterfactual
    if not np.isfinite(placebos).all():
        raise EstimationFailed("TASC could not predict every donor from the others.")
    return found, np.vstack([found.prediction.counterfactual, placebos])


def _filled_notice(cohort: Cohort) -> Notice:
    cells = int(np.isnan(cohort.donors).sum() + np.isnan(cohort.targets).sum())
    message = f"For kriging, auto filled {counted(cells, 'missing cell')} from TASC's fit."
    return Notice(code="gaps_filled", message=message)
