"""A blips model's answers for sequences and for single blips."""

from collections.abc import Sequence
from itertools import compress

from service.methods.blips_questions import Question
from service.schemas.base import Mask, nullable
from service.schemas.results.common import Estimate
from service.schemas.results.sequences import Blip, Lead, SequenceOutcome, UnitOutcomes
from workers.context import Monitor
from workers.estimators.blips.model import Model, NotIdentified
from workers.estimators.blips.own_actions import OwnActions
from workers.kernels.blips.answers import Contrast, Share, Spread, evaluate, evaluate_shares


class Answers:
    def __init__(self, model: Model, level: float, monitor: Monitor) -> None:
        self._model, self._level, self._monitor = model, level, monitor
        self._mean_design = model.design.mean(axis=0, keepdims=True)

    def sequences(self, questions: Sequence[Question]) -> list[SequenceOutcome]:
        outcomes = []
        for done, question in enumerate(questions):
            self._monitor.progress("sequences", done, len(questions))
            outcomes.append(self._sequence(question))
        return outcomes

    def blips(self) -> list[Blip]:
        panel = self._model.panel
        if self._model.parameters.dynamics == "unrestricted":
            return []
        return [
            self._blip(period, at, action)
            for period in range(len(panel.periods))
            for at in range(period, len(panel.periods))
            for action in range(len(panel.actions))
            if action != panel.control_in(period)
        ]

    def lead(self, ranking: Sequence[Question]) -> Lead | None:
        """How far the first of these identified sequences is ahead of the second."""
        if len(ranking) < 2:
            return None
        first, second = ranking[:2]
        mean = self._difference(first, second, OwnActions(self._model, first.ends))[1]
        # The pair was picked by its estimates, so every pair counts as tested (Bonferroni).
        difference = self._estimate(mean, tests=len(ranking) * (len(ranking) - 1) // 2)
        return Lead(sequence=first.name, runner_up=second.name, difference=difference)

    def _sequence(self, question: Question) -> SequenceOutcome:
        panel, steps = self._model.panel, question.departures
        if question.kept is not None:
            named = [period for period in range(question.at + 1) if period not in question.kept]
            steps = {period: panel.control_in(period) for period in named} | steps
        answer = SequenceOutcome(
            name=question.name,
            actions={str(panel.period(at)): panel.actions[steps[at]] for at in sorted(steps)},
            at=panel.periods[question.at],
            base="control" if question.kept is None else "observed",
            against=question.against.name if question.against else None,
            total=question.total,
            identified=False,
        )
        own = OwnActions(self._model, question.ends)
        try:
            outcomes, mean = self._difference(question, None, own)
            effects, mean_effect = self._difference(question, question.reference, own)
        except NotIdentified as reason:
            answer.reason = str(reason)
            return answer
        answer.identified, answer.reason = own.reason is None, own.reason
        if answer.identified:
            answer.mean, answer.effect = self._estimate(mean, tests=0), self._estimate(mean_effect)
        estimates, lower, upper = listed(outcomes, self._level, own.answered)
        effect, effect_lower, effect_upper = listed(effects, self._level, own.answered)
        answer.units = UnitOutcomes(
            unit=list(compress(panel.units, own.answered)),
            estimate=estimates,
            lower=lower,
            upper=upper,
            effect=effect,
            effect_lower=effect_lower,
            effect_upper=effect_upper,
        )
        return answer

    def _difference(
        self, question: Question, less: Question | None, own: OwnActions
    ) -> tuple[Spread, Spread]:
        """One expected outcome less another: for each unit, and their mean."""
        model = self._model
        common = model.contrast(model.terms_of(question), model.terms_of(less) if less else [])
        kept, also_kept = question.kept or frozenset(), (less and less.kept) or frozenset()
        shares = own.shares(kept - also_kept) + own.shares(also_kept - kept, subtracted=True)
        if not shares:
            return evaluate(common, model.design, model.noise), self._mean(common)
        shares.append(Share(own.everyone, common))
        return evaluate_shares(shares, model.design, model.noise, self._monitor.checkpoint)

    def _blip(self, period: int, at: int, action: int) -> Blip:
        self._monitor.checkpoint()
        model, panel = self._model, self._model.panel
        place = model.blip(period, at, action)
        term = model.terms[place]
        effect = Estimate(estimate=None)
        if term.reason is None:
            effect = self._estimate(self._mean(model.contrast([place])))
        return Blip(
            period=panel.periods[period],
            at=panel.periods[at],
            action=panel.actions[action],
            donors=term.donors,
            condition_number=term.condition_number,
            identified=term.reason is None,
            reason=term.reason,
            effect=effect,
        )

    def _mean(self, contrast: Contrast) -> Spread:
        return evaluate(contrast, self._mean_design, self._model.noise / len(self._model.design))

    def _estimate(self, mean: Spread, tests: int = 1) -> Estimate:
        """As one of so many tests against zero. With none, there is no p-value."""
        margin = mean.margin(1 - (1 - self._level) / max(tests, 1))
        (lower,), (upper,) = nullable(mean.estimate - margin), nullable(mean.estimate + margin)
        return Estimate(
            estimate=float(mean.estimate[0]),
            lower=lower,
            upper=upper,
            level=None if lower is None else self._level,
            p_value=nullable((tests * mean.p_value()).clip(max=1))[0] if tests else None,
        )


def listed(
    spread: Spread, level: float, units: Mask
) -> tuple[list[float], list[float | None], list[float | None]]:
    """These units' estimates, lower bounds and upper bounds."""
    centre, margin = spread.estimate[units], spread.margin(level)[units]
    return centre.tolist(), nullable(centre - margin), nullable(centre + margin)
