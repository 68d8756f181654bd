"""Turns a method that fits one cohort into a whole study: effects, intervals and checks."""

from collections.abc import Sequence
from dataclasses import replace
from types import ModuleType
from typing import Any

import numpy as np

from service.panels.panel import Panel
from service.schemas.base import Notice
from service.schemas.options.cohort import CohortOptions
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
from workers.context import Outcome, Run
from workers.estimators.cases import Case, cases_of, in_data_order
from workers.estimators.checks import run_checks
from workers.estimators.cohort import CohortFit
from workers.estimators.fit_warnings import fails, fit_warnings
from workers.estimators.fitting import Fitted, Method, unit_effects
from workers.inference.assessment import assess
from workers.inference.calibration import listed
from workers.inference.units import fit_errors

# Placebo gaps kept in one result: about 10 MB of JSON.
MAX_PLACEBO_CELLS = 500_000


def estimate_effects(module: ModuleType, options: CohortOptions, panel: Panel, run: Run) -> Outcome:
    learned: CohortParameters | None = run.learned
    if learned is None:
        panel = in_data_order(panel)
    elif learned.outcome != run.study.panel.outcome:
        # A like-for-like placebo would be fitted on the earlier outcome, which is not at hand.
        run = _without_inference(run)
    method = Method(module, options, run)
    cases = cases_of(panel, learned)

    fitted: list[Fitted] = []
    models, diagnostics, notices = [], [], list(panel.warnings)
    for done, case in enumerate(cases):
        run.monitor.progress("cohorts", done, len(cases))
        cohort = case.cohort
        fit = method.fit(cohort, learned.cohorts[done].model if learned else None)
        fitted += method.with_placebos(case, fit)
        start, units = cohort.periods[cohort.pre_periods], list(cohort.target_names)
        pre_periods = list(cohort.periods[: cohort.pre_periods])
        models.append(
            CohortModel(
                first_treated=start, units=units, pre_periods=pre_periods, model=fit.model()
            )
        )
        diagnostics.append(
            CohortDiagnostics(first_treated=start, units=units, fit=_diagnostics(case, fit))
        )
        notices += fit.warnings
    run.monitor.progress("cohorts", len(cases), len(cases))

    found = assess([each.group for each in fitted], run)
    notices += [*found.warnings, *fit_warnings(fitted)]
    checks = Checks()
    if learned is None:
        checks, doubts = run_checks(method, panel, fitted, found.att.estimate)
        notices += doubts
    donors = list(cases[0].cohort.donor_names)
    result = EffectsResult(
        method=options.method,
        seed=run.study.seed,
        inference=run.study.inference.method or options.inference_methods[0],
        att=found.att,
        relative_effect=found.relative_effect,
        cumulative_effect=found.cumulative_effect,
        units=unit_effects(fitted, found.bands, run),
        event_time=found.event_time,
        placebos=_placebo_studies(fitted),
        checks=checks,
        diagnostics=PanelDiagnostics(donors=len(donors), cohorts=diagnostics),
        warnings=_distinct(notices),
    )
    parameters = CohortParameters(
        method=options.method,
        outcome=learned.outcome if learned else run.study.panel.outcome,
        covariates=list(panel.covariates),
        donors=donors,
        cohorts=models,
    )
    return Outcome(result, parameters)


def _without_inference(run: Run) -> Run:
    inference = run.study.inference.model_copy(update={"method": "none"})
    return replace(run, study=run.study.model_copy(update={"inference": inference}))


def _diagnostics(case: Case, fit: CohortFit) -> Any:
    if fit.diagnostics_given is None:
        return fit.diagnostics()
    is_treated = np.arange(len(case.cohort.periods)) >= case.starts[:, None]
    return fit.diagnostics_given(np.where(is_treated, case.observed, np.nan))


def _distinct(notices: Sequence[Notice]) -> list[Notice]:
    return list({(notice.code, notice.message): notice for notice in notices}.values())


def _placebo_studies(fitted: Sequence[Fitted]) -> list[PlaceboStudy]:
    studies, room = [], MAX_PLACEBO_CELLS
    for each in fitted:
        if not each.placebo_units:
            continue
        worked = np.flatnonzero(~fails(each))
        gaps = each.group.placebo_errors.gap[worked]
        kept = listed(gaps[: room // gaps.shape[1]])
        room -= len(kept) * gaps.shape[1]
        errors = listed(fit_errors(gaps, each.group))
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
