"""The questions that a blips job asks, as sent and as matched to its panel."""

from dataclasses import dataclass
from typing import Annotated, Literal, NamedTuple

import numpy as np
from pydantic import Field, StrictBool, StrictFloat, StrictInt

from service.panels.actions.building import (
    MAX_ACTIONS,
    NO_ACTION,
    ActionPanel,
    find_action,
    match_periods,
)
from service.panels.records import Records
from service.schemas.base import Notice, Period, RequestModel, Text, omitted_at
from service.schemas.problems import InvalidInput, pointer_to
from service.tables.labels import suggestion
from service.wording import listing, name_some, quoted

MAX_PERIODS = 2000

Action = Text | StrictBool | StrictInt | StrictFloat
Cost = Annotated[float, Field(ge=-1e100, le=1e100)]


class SequenceSpec(RequestModel):
    name: Text
    actions: dict[Text, Action] = Field({}, max_length=MAX_PERIODS)
    """A map from period to action. `base` fills the periods left out."""
    at: Period | None = None
    """The period of the outcome; by default the last."""
    base: Literal["control", "observed"] = omitted_at("control")
    """`observed` keeps each unit's own actions in the periods that `actions` does not name."""
    against: Text | None = omitted_at(None)
    """The name of another sequence, whose actions then replace control in the effect."""
    total: bool = omitted_at(False)
    """Sum the outcome over the periods with actions, up to `at`."""


class BestSpec(RequestModel):
    goal: Literal["max", "min"] = "max"
    """Maximise the outcome less costs, or minimise the outcome plus costs."""
    costs: dict[Text, Cost] = Field({}, max_length=MAX_ACTIONS)
    """What each use of an action costs, in the outcome's units; by default nothing."""
    at: Period | None = None
    """The period of the outcome; by default the last."""
    start: Period | None = omitted_at(None)
    """The first period to choose. Earlier ones keep each unit's own actions."""
    total: bool = omitted_at(False)
    """Sum the outcome over the periods with actions, up to `at`."""


class Question(NamedTuple):
    """A sequence. Periods count from the first with actions, so feature periods are negative."""

    name: str
    departures: dict[int, int]
    """Period -> action, in order of period, wherever the action is not control."""
    at: int
    total: bool = False
    kept: frozenset[int] | None = None
    """With the base `observed`, the periods in which each unit keeps its own action."""
    against: "Question | None" = None
    """It has the same `at` and `total`. None stands for control."""

    @property
    def ends(self) -> range:
        """The periods whose outcomes are summed."""
        return range(0 if self.total else self.at, self.at + 1)

    @property
    def reference(self) -> "Question":
        return self.against or Question("control", {}, self.at, self.total)

    def until(self, at: int, total: bool) -> "Question":
        departures = {period: action for period, action in self.departures.items() if period <= at}
        kept = self.kept and frozenset(period for period in self.kept if period <= at)
        return Question(self.name, departures, at, total, kept)


class Goal(NamedTuple):
    direction: Literal["max", "min"]
    costs: tuple[float, ...]
    """One for each action."""
    base: Question
    """The outcome to choose for, and the periods that are not open to choice."""


@dataclass(frozen=True)
class BlipsJob:
    panel: ActionPanel
    sequences: tuple[Question, ...]
    best: Goal | None
    warnings: tuple[Notice, ...]


def pose_questions(
    panel: ActionPanel, records: Records, specs: list[SequenceSpec] | None, best: BestSpec | None
) -> BlipsJob:
    goal = _goal(panel, records, best) if best else None
    warnings = panel.warnings + (_rewritten_actions(panel, goal) if goal else ())
    if specs is None:
        return BlipsJob(panel, _always_each_action(panel), goal, warnings)
    whole: dict[str, Question] = {}
    for index, spec in enumerate(specs):
        pointer = pointer_to("estimator", "sequences", index)
        if spec.name in whole:
            raise InvalidInput(
                f"Two sequences are named {quoted(spec.name)}. Give each its own name.",
                f"{pointer}/name",
            )
        whole[spec.name] = _whole_sequence(panel, records, spec, f"{pointer}/actions")
    questions = tuple(
        _question(panel, records, spec, whole, pointer_to("estimator", "sequences", index))
        for index, spec in enumerate(specs)
    )
    if cut := [each.name for each in questions if each.departures != whole[each.name].departures]:
        message = f"Actions after the outcome period `at` were left out of {name_some(cut)}."
        warnings += (Notice(code="unused_input", message=message),)
    return BlipsJob(panel, questions, goal, warnings)


def _question(
    panel: ActionPanel,
    records: Records,
    spec: SequenceSpec,
    whole: dict[str, Question],
    pointer: str,
) -> Question:
    at = _outcome_period(panel, records, spec.at, f"{pointer}/at")
    question = whole[spec.name].until(at, spec.total)
    mend = "Name those periods in the sequence's `actions`, or set an earlier `at`"
    _check_own_actions(panel, question, mend, f"{pointer}/base")
    if spec.against is None:
        return question
    if spec.against == spec.name or spec.against not in whole:
        others = [name for name in whole if name != spec.name]
        hint = suggestion(spec.against, others) if others else "Add it to estimator.sequences."
        raise InvalidInput(
            f"No other sequence is named {quoted(spec.against)}. {hint}", f"{pointer}/against"
        )
    against = whole[spec.against].until(at, spec.total)
    _check_own_actions(panel, against, mend, f"{pointer}/against")
    return question._replace(against=against)


def _check_own_actions(panel: ActionPanel, question: Question, mend: str, pointer: str) -> None:
    periods = sorted(question.kept or ())
    assert panel.taken is not None
    units, places = np.nonzero(panel.taken[:, periods] < 0)
    if units.size:
        cells = (
            f"{quoted(panel.units[unit])} at {panel.periods[periods[place]]}"
            for unit, place in zip(units, places, strict=True)
        )
        raise InvalidInput(
            f"{quoted(question.name)} keeps each unit's own actions, but panel.treatment gives "
            f"none of {name_some(panel.actions)} for {listing(cells, len(units))}. {mend}.",
            pointer,
        )


def _rewritten_actions(panel: ActionPanel, goal: Goal) -> tuple[Notice, ...]:
    """A fit looks back, but units that are scored later have their past behind them."""
    if panel.history is not None or panel.taken is None or goal.base.kept is not None:
        return ()
    past = np.flatnonzero((panel.taken[:, : goal.base.at + 1] != NO_ACTION).any(axis=0))
    if not past.size:
        return ()
    message = (
        f"`best` ignored the actions that units have already taken, up to period "
        f"{panel.periods[past[-1]]}, and chose them again. To keep them, set estimator.best.start "
        "to the first period that is still open."
    )
    return (Notice(code="unused_input", message=message, severity="caution"),)


def _always_each_action(panel: ActionPanel) -> tuple[Question, ...]:
    periods = range(len(panel.periods))
    return tuple(
        Question(
            f"always {name}",
            {period: action for period in periods if action != panel.control_in(period)},
            periods[-1],
        )
        for action, name in enumerate(panel.actions)
    )


def _whole_sequence(
    panel: ActionPanel, records: Records, spec: SequenceSpec, pointer: str
) -> Question:
    """Up to the last period."""
    departures, periods = {}, range(len(panel.periods))
    unnamed = set(periods)
    for position, key in match_periods(spec.actions, panel.timeline, records, pointer).items():
        period = position - len(panel.feature_periods)
        unnamed.discard(period)
        action = find_action(spec.actions[key], panel.actions, pointer + pointer_to(key))
        if action != panel.control_in(period):
            departures[period] = action
    kept = frozenset(unnamed) if spec.base == "observed" else None
    return Question(spec.name, dict(sorted(departures.items())), periods[-1], kept=kept)


def _outcome_period(panel: ActionPanel, records: Records, at: Period | None, pointer: str) -> int:
    if at is None:
        return len(panel.periods) - 1
    (position,) = match_periods([str(at)], panel.timeline, records, pointer, keyed=False)
    if position < len(panel.feature_periods):
        raise InvalidInput(
            f"No unit had left control by period {at}, whose outcomes serve as features. Choose "
            f"an outcome period from {panel.periods[0]} to {panel.periods[-1]}.",
            pointer,
        )
    return position - len(panel.feature_periods)


def _goal(panel: ActionPanel, records: Records, best: BestSpec) -> Goal:
    costs: dict[int, float] = {}
    for name, cost in best.costs.items():
        pointer = pointer_to("estimator", "best", "costs", name)
        action = find_action(name, panel.actions, pointer)
        if action in costs:
            raise InvalidInput(f"The action {quoted(name)} has two costs. Give one.", pointer)
        costs[action] = cost
    at = _outcome_period(panel, records, best.at, "/estimator/best/at")
    base = Question("best", {}, at, best.total)
    if best.start is not None:
        pointer = "/estimator/best/start"
        (position,) = match_periods(
            [str(best.start)], panel.timeline, records, pointer, keyed=False
        )
        start = position - len(panel.feature_periods)
        if start > at:
            raise InvalidInput(
                f"No action from period {best.start} on can move the outcome in "
                f"{panel.periods[at]}. Set an earlier start, or a later `at`.",
                pointer,
            )
        base = base._replace(kept=frozenset(range(start)))
        _check_own_actions(panel, base, "Add them, or set an earlier start", pointer)
    each_cost = tuple(costs.get(action, 0.0) for action in range(len(panel.actions)))
    return Goal(best.goal, each_cost, base)
