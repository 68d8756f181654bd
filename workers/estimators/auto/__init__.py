"""The default method. An edition is a recipe whose estimates never change."""

from dataclasses import replace

from service.methods.auto import AutoOptions
from service.methods.cohort import CohortOptions
from service.methods.did import DidOptions
from service.schemas.base import Notice
from service.schemas.results.auto import AutoModel
from workers.cohorts.cohort import Cohort, CohortFit
from workers.cohorts.method import FIT_FAILURES
from workers.context import Run
from workers.estimators.auto import alone, backtested, blended, chosen
from workers.estimators.auto.gaps import can_fill


def fit(options: CohortOptions, cohort: Cohort, run: Run) -> CohortFit:
    """Where kriging cannot be fitted, the later editions fall back on edition 1."""
    if not isinstance(options, AutoOptions):
        return alone.fit(options, cohort, run)
    if cohort.pre_periods == 1:  # Kriging would have nothing to learn from.
        return alone.fit(DidOptions(), cohort, run)
    if options.edition == 1 or (options.edition == 2 and not can_fill(cohort)):
        return backtested.fit(cohort, run)
    try:
        return blended.fit(cohort, run) if options.edition == 2 else chosen.fit(cohort, run)
    except FIT_FAILURES as reason:
        notice = Notice(code="member_left_out", message=f"auto does without kriging. {reason}")
        found = backtested.fit(cohort, run)
        return replace(found, warnings=(notice, *found.warnings))


def apply(options: CohortOptions, model: AutoModel, cohort: Cohort, run: Run) -> CohortFit:
    if not isinstance(options, AutoOptions):
        return alone.fit(options, cohort, run, model)
    if "did" in model.models:
        return alone.fit(DidOptions(), cohort, run, model)
    if "kriging" in model.models and options.edition == 3:
        return chosen.fit(cohort, run, model)
    if "kriging" in model.models and can_fill(cohort):
        return blended.fit(cohort, run, model)
    return backtested.apply(model, cohort, run)
