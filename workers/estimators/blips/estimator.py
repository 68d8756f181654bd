"""Synthetic blip effects. A new fit and `from_job` answer through the same stored terms."""

from itertools import compress

import numpy as np

from service.methods.blips import BlipsOptions
from service.methods.blips_questions import BlipsJob
from service.panels.actions.building import ActionHistory, ActionPanel
from service.schemas.results.sequences import (
    BlipsDiagnostics,
    BlipsParameters,
    SequencesResult,
)
from workers.context import JobOutput, Run
from workers.estimators.blips.answers import Answers
from workers.estimators.blips.best import best_sequences
from workers.estimators.blips.headline import headline_of, headline_warnings
from workers.estimators.blips.model import Model, path_of, store_draws, stored_terms
from workers.estimators.blips.notices import fit_warnings, result_warnings
from workers.kernels.blips.components import Reduction
from workers.kernels.blips.fit import fit_blips
from workers.kernels.blips.plans import Departures
from workers.kernels.blips.starts import reaction_to_outcomes


def estimate(options: BlipsOptions, prepared: BlipsJob, run: Run) -> JobOutput:
    panel, inference = prepared.panel, run.study.inference
    warnings = list(prepared.warnings)
    if panel.history is None:
        model = Model.restore(run.learned, panel, with_draws=inference.method != "none")
    else:
        history, draws = panel.history, 0 if inference.method == "none" else inference.draws
        model, reduction = _learn(options, prepared, history, draws, run)
        reaction = reaction_to_outcomes(
            panel.features,
            history.outcome,
            _departures(panel, history),
            ends_with_outcome=bool(panel.feature_periods) and panel.period(-1) not in panel.unseen,
            checkpoint=run.monitor.checkpoint,
        )
        warnings += fit_warnings(options.rank, draws, reduction, reaction, model)
    headline = headline_of(model, prepared.sequences, asked=options.sequences is not None)
    if panel.history is not None and options.dynamics == "time_varying":
        invariant = options.model_copy(update={"dynamics": "time_invariant"})
        warnings += headline_warnings(
            model, headline, lambda: _learn(invariant, prepared, history, 0, run)[0]
        )
    answers = Answers(model, inference.level, run.monitor)
    result = SequencesResult(
        method=options.method,
        seed=run.study.seed,
        dynamics=model.parameters.dynamics,
        periods=list(panel.periods),
        actions=list(panel.actions),
        sequences=answers.sequences(prepared.sequences),
        blips=answers.blips(),
        best=prepared.best and best_sequences(model, prepared.best, inference.level, run.monitor),
        diagnostics=model.parameters.diagnostics,
        summary_of=headline.name,
    )
    by_name = {question.name: question for question in prepared.sequences}
    result.lead = answers.lead([by_name[each.name] for each in result.ranking()])
    result.warnings = warnings + result_warnings(result, model, prepared, run)
    return JobOutput(result, model.parameters)


def _learn(
    options: BlipsOptions, job: BlipsJob, history: ActionHistory, draws: int, run: Run
) -> tuple[Model, Reduction]:
    panel = job.panel
    departures = _departures(panel, history)
    reduction, chain = fit_blips(
        panel.features,
        history.outcome,
        departures,
        options.dynamics,
        rank=None if options.rank == "auto" else options.rank,
        wanted=(
            path_of(side, panel)[: end + 1]
            for question in job.sequences
            for side in (question, question.reference)
            for end in question.ends
        ),
        draws=draws,
        seed=run.study.seed,
        progress=run.monitor.progress,
    )
    components = reduction.components
    parameters = BlipsParameters(
        method=options.method,
        dynamics=options.dynamics,
        outcome=panel.outcome_name,
        covariates=list(panel.covariates),
        feature_periods=list(panel.feature_periods),
        periods=list(panel.periods),
        unseen_periods=list(panel.unseen),
        actions=list(panel.actions),
        control=[panel.actions[action] for action in panel.control],
        centre=components.centre.tolist(),
        loadings=components.loadings.tolist(),
        score_noise=components.noise.tolist(),
        terms=stored_terms(chain, panel),
        draws=store_draws(chain),
        diagnostics=BlipsDiagnostics(
            units=len(panel.units),
            control_units=int((departures.start == departures.periods).sum()),
            features=len(components.centre),
            rank=len(components.noise),
            noise_share=float(components.noise.max()),
            exact_features=list(compress(panel.feature_names, reduction.promoted)),
        ),
    )
    return Model(parameters, panel, chain.deviations, chain.scale), reduction


def _departures(panel: ActionPanel, history: ActionHistory) -> Departures:
    control = np.array(panel.control[len(panel.feature_periods) :], dtype=np.int32)
    return Departures(history.actions, control, len(panel.actions))
