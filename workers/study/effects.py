"""Turns a method that fits one cohort into a whole study: effects, intervals and checks."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from service.methods.cohort import CohortOptions
from service.panels.grid.assignment import State
from service.panels.grid.blocks import Block
from service.panels.grid.panel import Panel
from service.panels.warnings.aggregates import aggregate_donors
from service.schemas.base import Notice, Period
from service.schemas.results.effects import (
    Checks,
    CohortDiagnostics,
    CohortModel,
    CohortParameters,
    EffectsResult,
    PanelDiagnostics,
)
from workers.cohorts.method import CohortMethod, Fitter
from workers.context import JobOutput, Run
from workers.inference.assessment import add_up, assess
from workers.study.checks import run_checks
from workers.study.fit_warnings import fit_warnings
from workers.study.fitting import fit_starts
from workers.study.listing import placebo_studies, unit_effects
from workers.study.placebos import BlockFit, NamedPaths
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
    panel = replace(panel, traits=panel.traits.renumbered())
    name, (options, choice) = options.method, options.chosen(panel, run.study, learned)
    run = replace(run, study=options.settled(panel, run.study))
    fitter, blocks = Fitter(method, options, run), options.blocks(panel, run.study, learned)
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
    notices += [*found.warnings, *fit_warnings(fitted)]
    sequential, look, look_notices = watch(fitter, panel, fitted[0], found, sums.totals)
    notices += look_notices
    checks = Checks()
    if learned is None:
        checks, check_notices = run_checks(fitter, panel, blocks, fitted, found.att.estimate)
        notices += check_notices
    effects = unit_effects(fitted, found.bands, run)
    notices += aggregate_donors(panel, run.study.panel, [each.weights for each in effects])
    result = EffectsResult(
        method=name,
        seed=run.study.seed,
        inference=run.study.inference.method or options.inference_methods[0],
        basis=found.basis,
        choice=choice,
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
        units=effects,
        event_time=found.event_time,
        placebos=placebo_studies(fitted),
        checks=checks,
        diagnostics=PanelDiagnostics(
            donors=len(np.unique(np.concatenate([block.donors for block in blocks]))),
            cohorts=diagnostics,
        ),
        warnings=_distinct(notices),
    )
    parameters = CohortParameters(
        method=name,
        outcome=learned.outcome if learned else panel.outcome_name,
        covariates=list(panel.covariates),
        donors=donors,
        cohorts=models,
    )
    return JobOutput(result, parameters)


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
