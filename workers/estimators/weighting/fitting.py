"""Turns a way of weighing donors into a cohort's fit, with its placebos and warnings."""

from collections.abc import Iterator
from functools import cache

import numpy as np

from service.schemas.base import Floats, Ints, Notice
from service.schemas.results.weighting import WeightingModel
from service.schemas.warnings import severity_among
from service.wording import counted, listing, name_some, quoted
from workers.cohorts.cohort import Cohort, CohortFit, Prediction
from workers.context import Run
from workers.estimators.weighting.stored import (
    diagnostics_of,
    fingerprint,
    stored_model,
    stored_weighing,
)
from workers.estimators.weighting.weighing import ROUNDING, Weigh, Weighing

# Covariates draw a warning if they multiply the pre-period error by this.
WORSE_FIT = 2.0


def fit_weights(weigh: Weigh, cohort: Cohort, run: Run, *notices: Notice) -> CohortFit:
    weighing = weigh(cohort)
    notices += tuple(_cost_of_covariates(weigh, weighing, cohort))
    return _cohort_fit(weigh, weighing, None, cohort, run, notices)


def apply_weights(
    weigh: Weigh,
    model: WeightingModel,
    cohort: Cohort,
    run: Run,
    *notices: Notice,
    weighing: Weighing | None = None,
) -> CohortFit:
    """Use the model's weights, or a `weighing` built on them. Only placebos go through `weigh`."""
    if run.study.inference.method == "placebo" and not fitted_on(model, cohort):
        notices += (
            Notice(
                code="placebos_refitted",
                message="The weights were fitted on other pre-period values than these, while "
                "the placebos are fitted on these. The intervals are therefore approximate. "
                "Fit again for calibrated ones.",
            ),
        )
    weighing = weighing or stored_weighing(model, cohort)
    return _cohort_fit(weigh, weighing, model, cohort, run, notices)


def fitted_on(model: WeightingModel, cohort: Cohort) -> bool:
    """Whether the cohort's pre-period holds the very values that the weights were fitted on."""
    return model.fingerprint == fingerprint(cohort)


def _cohort_fit(
    weigh: Weigh,
    weighing: Weighing,
    earlier: WeightingModel | None,
    cohort: Cohort,
    run: Run,
    notices: tuple[Notice, ...],
) -> CohortFit:
    counterfactual = weighing.counterfactual(cohort)
    errors = weighing.squared_errors(cohort, counterfactual)
    same_data = earlier is None or fitted_on(earlier, cohort)
    if earlier is not None and same_data:
        errors = np.square([unit.scale_rmse for unit in earlier.units])

    @cache
    def model() -> WeightingModel:
        seed = run.study.seed if earlier is None else earlier.seed
        digest = fingerprint(cohort) if same_data else None
        return stored_model(weighing, cohort, np.sqrt(errors), seed, digest, run.monitor)

    return CohortFit(
        prediction=_prediction(counterfactual, errors),
        placebos=lambda donors: _placebos(weigh, cohort, donors, run),
        model=model,
        diagnostics=lambda: diagnostics_of(weighing, model()),
        weights=weighing.weights if weighing.weights.any() else None,
        warnings=(*notices, *_warnings(weighing, cohort)),
    )


def _placebos(weigh: Weigh, cohort: Cohort, donors: Ints, run: Run) -> Prediction:
    """A placebo whose solver stops short stays NaN, and is counted as failed."""
    paths = np.full((len(donors), cohort.donors.shape[1]), np.nan)
    errors = np.full(len(donors), np.nan)
    for row, donor in enumerate(donors.tolist()):
        run.monitor.progress("placebos", row, len(donors))
        placebo = cohort.placebo_for(donor)
        weighing = weigh(placebo)
        if weighing.converged:
            path = weighing.counterfactual(placebo)
            paths[row], errors[row] = path[0], weighing.squared_errors(placebo, path)[0]
    return _prediction(paths, errors)


def _prediction(counterfactual: Floats, errors: Floats) -> Prediction:
    return Prediction(counterfactual, np.repeat(errors[:, None], counterfactual.shape[1], axis=1))


def _cost_of_covariates(weigh: Weigh, weighing: Weighing, cohort: Cohort) -> Iterator[Notice]:
    if not cohort.covariate_names:
        return
    bare = cohort.without_covariates()
    errors, bare_errors = (
        np.sqrt(each.squared_errors(cohort, each.counterfactual(cohort)))
        for each in (weighing, weigh(bare))
    )
    rounding = 100 * ROUNDING * np.abs(cohort.history).max()
    worse = [
        f"{quoted(name)} ({error:.3g} against {bare_error:.3g})"
        for name, error, bare_error in zip(cohort.target_names, errors, bare_errors, strict=True)
        if error > WORSE_FIT * bare_error + rounding
    ]
    if worse:
        cause, mend = (
            ("predictors", "Add predictors that hold the outcome, or widen the fitted periods.")
            if cohort.windows
            else ("covariates", "Use fewer, or give them to `sc` as predictors, with the outcome.")
        )
        yield Notice(
            code="covariates_worsen_fit",
            message=f"With the {cause}, the pre-period error is over twice that of a fit on the "
            f"outcome alone for {listing(worse, len(worse))}. The effect may be an error of the "
            f"fit, so compare it with that of a job without them. {mend}",
            severity=severity_among(len(worse), len(cohort.targets)),
        )


def _warnings(weighing: Weighing, cohort: Cohort) -> Iterator[Notice]:
    if not weighing.converged:
        yield Notice(
            code="not_converged",
            message=f"The solver stopped before it found the best weights for "
            f"{name_some(cohort.target_names)}. Check the pre-period fit, and drop donors that "
            "nearly repeat others.",
        )
    if weighing.ambiguous:
        names = name_some([cohort.target_names[row] for row in weighing.ambiguous])
        yield Notice(
            code="weights_not_unique",
            message=f"Several sets of weights match the pre-period of {names} exactly, and may "
            "give different estimates. Use more pre-periods or fewer donors, or `sdid`, which "
            "spreads the weights.",
            severity=severity_among(len(weighing.ambiguous), len(cohort.targets)),
        )
    stuck = [
        f"{quoted(name)} in {np.count_nonzero(~tilting.roots.solved)} of "
        f"{counted(len(tilting.weights), 'period')}"
        for name, tilting in zip(cohort.target_names, weighing.tiltings or (), strict=False)
        if tilting.shrink > 0 and not tilting.roots.solved.all()
    ]
    if stuck:
        yield Notice(
            code="no_root",
            message=f"No tilt balances the donors' residuals for {listing(stuck, len(stuck))}, "
            "so the starting weights stand there. The diagnostics give each period's status.",
            severity=severity_among(len(stuck), len(cohort.targets)),
        )
