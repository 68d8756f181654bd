"""Turns a method that fits one cohort into a whole study: effects, intervals and checks."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from service.methods.cohort import CohortOptions
from service.methods.reuse import as_fitted
from service.panels.grid.panel import Panel
from service.panels.warnings.aggregates import aggregate_donors
from service.schemas.base import Ints, Notice
from service.schemas.results.effects import (
    Checks,
    CohortDiagnostics,
    CohortModel,
    CohortParameters,
    EffectsResult,
    PanelDiagnostics,
    Placebo,
    PlaceboStudy,
)
from workers.cohorts.cohort import CohortFit
from workers.cohorts.method import CohortMethod, Fitter
from workers.context import JobOutput, Run
from workers.inference.assessment import assess
from workers.inference.calibration import listed
from workers.inference.units import fit_errors
from workers.study.checks import run_checks
from workers.study.fit_warnings import fails, fit_warnings
from workers.study.placebos import NamedPaths, unit_effects, with_placebos
from workers.study.splitting import cohorts_of, in_data_order
from workers.study.watching import watch

# Placebo gaps kept in one result: about 10 MB of JSON.
MAX_PLACEBO_CELLS = 500_000


def estimate_effects(
    method: CohortMethod, options: CohortOptions, panel: Panel, run: Run
) -> JobOutput:
    """Fit each block of the panel, judge the gaps against the placebos, and run the checks."""
    learned: CohortParameters | None = run.learned
    if learned is None:
        panel = in_data_order(panel)
    elif learned.outcome != panel.outcome_name:
        # A like-for-like placebo would be fitted on the earlier outcome, which is not at hand.
        run = _without_inference(run)
    fitter = Fitter(method, options, run)
    cohorts = cohorts_of(as_fitted(panel, learned))

    fitted: list[NamedPaths] = []
    models, diagnostics, notices = [], [], list(panel.warnings)
    for done, (cohort, block) in enumerate(cohorts):
        run.monitor.progress("cohorts", done, len(cohorts))
        own = fitter.within("cohort", done, len(cohorts)) if len(cohorts) > 1 else fitter
        fit = own.fit(cohort, learned.cohorts[done].model if learned else None)
        fitted += with_placebos(own, panel, block, cohort, fit)
        start = learned.cohorts[done].first_treated if learned else fitted[-1].first_treated
        units = list(cohort.target_names)
        pre_periods = list(cohort.periods[: cohort.pre_periods])
        models.append(
            CohortModel(
                first_treated=start, units=units, pre_periods=pre_periods, model=fit.model()
            )
        )
        diagnostics.append(
            CohortDiagnostics(
                first_treated=start, units=units, fit=_diagnostics(fit, panel, block.targets)
            )
        )
        notices += fit.warnings
    run.monitor.progress("cohorts", len(cohorts), len(cohorts))

    found = assess(fitted, run)
    notices += [*found.warnings, *fit_warnings(fitted)]
    sequential, look, look_notices = watch(fitter, panel, fitted[0], found)
    notices += look_notices
    checks = Checks()
    if learned is None:
        checks, check_notices = run_checks(fitter, panel, fitted, found.att.estimate)
        notices += check_notices
    donors = list(fitted[0].cohort.donor_names)
    effects = unit_effects(fitted, found.bands, run)
    notices += aggregate_donors(panel, run.study.panel, [each.weights for each in effects])
    result = EffectsResult(
        method=options.method,
        seed=run.study.seed,
        inference=run.study.inference.method or options.inference_methods[0],
        att=found.att,
        relative_effect=found.relative_effect,
        cumulative_effect=found.cumulative_effect,
        sequential=sequential,
        look=look,
        band=run.study.inference.band,
        anticipation=run.study.panel.anticipation,
        units=effects,
        event_time=found.event_time,
        placebos=_placebo_studies(fitted),
        checks=checks,
        diagnostics=PanelDiagnostics(donors=len(donors), cohorts=diagnostics),
        warnings=_distinct(notices),
    )
    parameters = CohortParameters(
        method=options.method,
        outcome=learned.outcome if learned else panel.outcome_name,
        covariates=list(panel.covariates),
        donors=donors,
        cohorts=models,
    )
    return JobOutput(result, parameters)


def _without_inference(run: Run) -> Run:
    inference = run.study.inference.model_copy(update={"method": "none"})
    return replace(run, study=run.study.model_copy(update={"inference": inference}))


def _diagnostics(fit: CohortFit, panel: Panel, rows: Ints) -> Any:
    if fit.diagnostics_given is None:
        return fit.diagnostics()
    treated = np.where(panel.assignment.treated[rows], panel.outcome[rows], np.nan)
    return fit.diagnostics_given(treated)


def _distinct(notices: Sequence[Notice]) -> list[Notice]:
    return list({(notice.code, notice.message): notice for notice in notices}.values())


def _placebo_studies(fitted: Sequence[NamedPaths]) -> list[PlaceboStudy]:
    studies, room = [], MAX_PLACEBO_CELLS
    for each in fitted:
        if not each.placebo_units:
            continue
        worked = np.flatnonzero(~fails(each))
        gaps = each.placebo_errors.gap[worked]
        kept = listed(gaps[: room // gaps.shape[1]])
        room -= len(kept) * gaps.shape[1]
        errors = listed(fit_errors(gaps, each))
        units = [
            Placebo(
                unit=each.placebo_units[row],
                pre_rmse=pre_rmse,
                post_rmse=post_rmse,
                rmse_ratio=rmse_ratio,
                effect=kept[at] if at < len(kept) else None,
            )
            for at, (row, (pre_rmse, post_rmse, rmse_ratio)) in enumerate(
                zip(worked.tolist(), errors, strict=True)
            )
        ]
        studies.append(
            PlaceboStudy(
                first_treated=each.first_treated,
                time=list(each.cohort.periods),
                units=units,
                failed=len(each.placebo_units) - len(units),
            )
        )
    return studies
