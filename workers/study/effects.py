"""Turns a method that fits one cohort into a whole study: effects, intervals and checks."""

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np

from service.methods.cohort import CohortOptions
from service.panels.grid.assignment import State
from service.panels.grid.blocks import Block
from service.panels.grid.panel import Panel
from service.panels.warnings.aggregates import aggregate_donors
from service.schemas.base import Notice, Period
from service.schemas.results.effects import (
    CohortDiagnostics,
    CohortModel,
    CohortParameters,
    EffectsResult,
    PanelDiagnostics,
)
from workers.cohorts.method import FIT_FAILURES, CohortMethod, Fitter
from workers.context import JobOutput, Run
from workers.inference.assessment import add_up, assess
from workers.study.answers import Answer, graded
from workers.study.checks import run_checks
from workers.study.donor_breaks import check_donors
from workers.study.fit_warnings import fit_warnings
from workers.study.fitting import fit_starts
from workers.study.listing import placebo_studies, unit_effects
from workers.study.odd_periods import check_last_periods
from workers.study.placebos import BlockFit, NamedPaths
from workers.study.spikes import check_spikes
from workers.study.splitting import in_data_order
from workers.study.watching import watch


def estimate_effects(
    method: CohortMethod, options: CohortOptions, panel: Panel, run: Run
) -> JobOutput:
    """Fit each block of the panel, judge the gaps against the placebos, and run the checks."""
    learned: CohortParameters | None = run.learned
    if learned is None:
        panel = in_data_order(panel)
    elif learned.outcome != panel.outcome_name:
        # A like-for-like placebo would be fitted on the earlier outcome, which is not at hand.
        run = run.without_inference()
    name, remedies = options.method, options.applies_remedies
    options, choice = options.chosen(panel, run.study, learned)
    run = replace(run, study=options.settled(panel, run.study))
    fitter = Fitter(method, options, run)
    answer, notices = _answer(fitter, panel), list[Notice]()
    if learned is None or learned.outcome == panel.outcome_name:
        variant = partial(_variant, fitter)
        answer, notices = check_donors(answer, variant, remedies and learned is None, run)
        notices += check_last_periods(answer, variant, remedies)
    result = answer.result
    result.method, answer.parameters.method, result.choice = name, name, choice
    if learned is None:
        result.checks, check_notices = run_checks(
            fitter, answer.panel, answer.blocks, answer.fitted, result.att
        )
        notices += check_notices
    notices += check_spikes(answer)
    notices += aggregate_donors(panel, run.study.panel, [each.weights for each in result.units])
    result.warnings = _distinct([graded(each, answer) for each in result.warnings] + notices)
    return JobOutput(result, answer.parameters)


def _variant(fitter: Fitter, stage: str, panel: Panel, anticipation: int) -> Answer | None:
    """Always a fresh fit, as an earlier job's parameters suit only their own cells."""
    study = fitter.run.study
    spec = study.panel.model_copy(update={"anticipation": study.panel.anticipation + anticipation})
    run = replace(fitter.run, study=study.model_copy(update={"panel": spec}), learned=None)
    try:
        return _answer(replace(fitter, run=run).within(stage), panel)
    except FIT_FAILURES:
        return None


def _answer(fitter: Fitter, panel: Panel) -> Answer:
    options, run, learned = fitter.options, fitter.run, fitter.run.learned
    panel = replace(panel, traits=panel.traits.renumbered())
    blocks = options.blocks(panel, run.study, learned)
    donors = _only_donors(panel, blocks)

    fitted: list[NamedPaths] = []
    models, diagnostics, notices = [], [], list(panel.warnings)
    for fits, paths in fit_starts(fitter, panel, blocks, learned):
        fitted += paths
        start = _first_treated(panel, fits[0].block, learned)
        models += [_model(each, start, donors, panel) for each in fits]
        diagnostics.append(_diagnostics(fits[0], start, panel))
        notices += [notice for each in fits for notice in each.fit.warnings]

    found = assess(fitted, run)
    sums = add_up(fitted, found, run)
    notices += [*found.warnings, *fit_warnings(fitted, options)]
    sequential, look, look_notices = watch(fitter, panel, fitted[0], found, sums.totals)
    notices += look_notices
    result = EffectsResult(
        method=options.method,
        seed=run.study.seed,
        inference=run.study.inference.method or options.inference_methods[0],
        basis=found.basis,
        att=found.att,
        relative_effect=found.relative_effect,
        cumulative_effect=sums.cumulative_effect,
        cooldown_effect=sums.cooldown_effect,
        groups=sums.groups,
        differences=sums.differences,
        **dict(sums.totals),
        sequential=sequential,
        look=look,
        band=run.study.inference.band,
        anticipation=run.study.panel.anticipation,
        units=unit_effects(fitted, found.bands, run),
        event_time=found.event_time,
        placebos=placebo_studies(fitted),
        diagnostics=PanelDiagnostics(
            donors=len(np.unique(np.concatenate([block.donors for block in blocks]))),
            cohorts=diagnostics,
        ),
        warnings=notices,
    )
    parameters = CohortParameters(
        method=options.method,
        outcome=learned.outcome if learned else panel.outcome_name,
        covariates=list(panel.covariates),
        donors=donors,
        cohorts=models,
    )
    return Answer(result, parameters, panel, blocks, fitted)


def _only_donors(panel: Panel, blocks: list[Block]) -> list[str]:
    """The units that serve as donors, and never as targets."""
    donors = np.concatenate([block.donors for block in blocks])
    return panel.names(np.setdiff1d(donors, np.concatenate([block.targets for block in blocks])))


def _first_treated(panel: Panel, block: Block, learned: CohortParameters | None) -> Period:
    """The start for which a block was fitted, at first."""
    if learned is not None:
        return next(c.first_treated for c in learned.cohorts if len(c.pre_periods) == block.start)
    treated = panel.assignment.treated[block.targets, block.start :]
    return panel.periods[block.start + int(treated.any(axis=0).argmax())]


def _model(fitted: BlockFit, start: Period, usual: list[str], panel: Panel) -> CohortModel:
    block, cohort, fit = fitted
    donors = list(cohort.donor_names)
    return CohortModel(
        first_treated=start,
        units=list(cohort.target_names),
        pre_periods=list(cohort.periods[: block.start]),
        donors=None if donors == usual else donors,
        last_period=cohort.periods[-1] if block.end < len(panel.periods) else None,
        model=fit.model(),
    )


def _diagnostics(fitted: BlockFit, start: Period, panel: Panel) -> CohortDiagnostics:
    block, cohort, fit = fitted
    if fit.diagnostics_given is None:
        found = fit.diagnostics()
    else:
        states = panel.assignment.episodes_from(block.targets, block.start)
        treated = np.where(states == State.TREATED, panel.outcome[block.targets], np.nan)
        found = fit.diagnostics_given(treated[:, : block.end])
    return CohortDiagnostics(first_treated=start, units=list(cohort.target_names), fit=found)


def _distinct(notices: Sequence[Notice]) -> list[Notice]:
    return list({(notice.code, notice.message): notice for notice in notices}.values())
