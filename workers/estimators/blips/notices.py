"""What a reader of a blips result should be told."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import chain

import numpy as np

from service.methods.blips_questions import BlipsJob
from service.schemas.base import Notice
from service.schemas.results.sequences import SequencesResult, Term
from service.schemas.study import InferenceSpec
from service.wording import listing, quoted
from workers.context import Run
from workers.estimators.blips.model import Model, NotIdentified, donors_did
from workers.kernels.blips.components import Reduction
from workers.kernels.blips.starts import Reaction

# Scores have mean 0 and variance 1 among the fitted units.
FAR_SCORE = 6
REACTION_P_VALUE = 0.005


def fit_warnings(
    rank: int | str, draws: int, reduction: Reduction, reaction: Reaction | None, model: Model
) -> list[Notice]:
    return _notices(
        chain(
            _on_starts(reaction, model),
            _on_features(rank, reduction, model),
            _on_draws(draws, model),
        )
    )


def result_warnings(result: SequencesResult, model: Model, job: BlipsJob, run: Run) -> list[Notice]:
    notices = _notices(_on_answers(result, model, job, run)) + _notices(_on_inputs(run))
    return notices + (_notices(_on_reuse(model, run)) if run.learned else [])


def _notices(pairs: Iterator[tuple[str, str]]) -> list[Notice]:
    return [Notice(code=code, message=message) for code, message in pairs]


def _on_starts(reaction: Reaction | None, model: Model) -> Iterator[tuple[str, str]]:
    if reaction is None or reaction.p_value > REACTION_P_VALUE:
        return
    side, error = ("below", "too high") if reaction.surprise < 0 else ("above", "too low")
    yield (
        "starts_follow_outcomes",
        f"Units tend to start {quoted(model.panel.actions[reaction.action])} just after an unusual "
        f"period: the last outcome of the {reaction.starts:,} that did was on average "
        f"{abs(reaction.surprise):.3g} {side} what their features and earlier outcomes predict. "
        "What would have followed anyway is then counted as an effect, so the estimates may be "
        f"biased ({error}, if such units return to normal) and the intervals may miss. A trait "
        "that drives starts and is missing from the features looks the same. Add covariates that "
        "explain the starts, or confirm the effect with starts that are assigned at random.",
    )


def _on_draws(asked: int, model: Model) -> Iterator[tuple[str, str]]:
    if model.draws < asked:
        yield (
            "draws_lowered",
            f"Only {model.draws:,} of the {asked:,} bootstrap draws fit in memory at this rank and "
            "number of blips. The intervals allow for that. For more, lower estimator.rank or use "
            "fewer periods or actions.",
        )


def _on_features(rank: int | str, reduction: Reduction, model: Model) -> Iterator[tuple[str, str]]:
    diagnostics, panel = model.parameters.diagnostics, model.panel
    constant = [
        quoted(name)
        for name, column in zip(panel.covariates, panel.features.T, strict=False)
        if column.min() == column.max()
    ]
    if constant:
        names = listing(constant, len(constant))
        yield "unused_input", f"These covariates are the same for all units: {names}."
    if isinstance(rank, int) and rank > diagnostics.rank:
        yield "rank_lowered", f"The features vary in only {diagnostics.rank} ways, not {rank}."
    if diagnostics.rank < reduction.clear_rank:
        yield (
            "rank_too_low",
            f"{reduction.clear_rank} components of the features stand clear of the noise, and rank "
            f"{rank} discards some. That can bias every estimate: prefer rank auto.",
        )
    if not reduction.noise_is_known:
        yield (
            "feature_noise_unknown",
            "The features are too few, or their noise too correlated, to tell noise from signal. "
            "Unless they are exact, estimates may be biased and intervals too narrow: add "
            "covariates or earlier periods.",
        )


def _on_answers(
    result: SequencesResult, model: Model, job: BlipsJob, run: Run
) -> Iterator[tuple[str, str]]:
    names = [quoted(item.name) for item in result.sequences if not item.identified]
    blips = sum(not blip.identified for blip in result.blips)
    if names or blips:
        sequences = f"the sequences {listing(names, len(names))}" if names else ""
        count = f"{blips:,} of {len(result.blips):,} blips" if blips else ""
        unanswered = ", and ".join(filter(None, [sequences, count]))
        yield "not_identified", f"Not identified: {unanswered}. Each gives its reason."
    shown = [term for term in _terms_shown(model, job) if term.reason is None]
    weak = dict.fromkeys(
        f"the {term.donors:,} that {donors_did(term, model.panel)}" for term in shown if term.weak
    )
    if weak:
        yield (
            "few_donors",
            "Answers that rest on these units may be far off, as they are barely enough or too "
            f"alike: {listing(weak, len(weak), '; ')}.",
        )
    if run.study.inference.method != "none" and not all(t.degrees_of_freedom for t in shown):
        yield (
            "no_intervals",
            "Some answers have no interval, as they rest on a set of donors that is fitted "
            "exactly and so shows no noise.",
        )
    if result.best and result.best.identified:
        yield (
            "best_is_optimistic",
            "Each unit's best sequence is the best of noisy estimates, among those identified, so "
            "its outcome is overstated. Test it before counting on the gain.",
        )


def _terms_shown(model: Model, job: BlipsJob) -> list[Term]:
    if model.parameters.dynamics != "unrestricted":
        return model.terms
    places = []
    for question in job.sequences:
        with suppress(NotIdentified):
            places += [*model.terms_of(question.reference), *model.terms_of(question)]
    return [model.terms[place] for place in places]


def _on_inputs(run: Run) -> Iterator[tuple[str, str]]:
    study = run.study
    given = {
        "checks": study.checks,
        "panel.index_time": study.panel.index_time,
        "panel.treated": study.panel.treated,
        "panel.first_treated": study.panel.first_treated,
        "inference.max_placebos": study.inference.max_placebos != InferenceSpec().max_placebos,
    }
    for name in filter(given.get, given):
        yield "unused_input", f"blips does not use {name}."


def _on_reuse(model: Model, run: Run) -> Iterator[tuple[str, str]]:
    if model.parameters.draws is None and run.study.inference.method != "none":
        yield "no_intervals", "The earlier job ran no bootstrap. Fit again with one for intervals."
    far = np.flatnonzero(np.abs(model.design).max(axis=1) > FAR_SCORE)
    if far.size:
        names = listing((quoted(model.panel.units[unit]) for unit in far), far.size)
        yield (
            "extrapolation",
            f"These units are far from most that were fitted: {names}. Check that their features "
            "are in the same units as the earlier job's.",
        )
