"""The questions that a blips job asks, as sent and as matched to its panel."""

from dataclasses import dataclass
from typing import Annotated, Literal, NamedTuple

from pydantic import Field, StrictBool, StrictFloat, StrictInt

from service.panels.actions.building import MAX_ACTIONS, ActionPanel, find_action, match_periods
from service.panels.records import Records
from service.schemas.base import Notice, Period, RequestModel, Text
from service.schemas.problems import InvalidInput, pointer_to
from service.wording import listing, quoted

MAX_PERIODS = 2000

Action = Text | StrictBool | StrictInt | StrictFloat
Cost = Annotated[float, Field(ge=-1e100, le=1e100)]


class SequenceSpec(RequestModel):
    name: Text
    actions: dict[Text, Action] = Field({}, max_length=MAX_PERIODS)
    """A map from period to action. Periods left out take the control action."""
    at: Period | None = None
    """The period of the outcome; by default the last."""


class BestSpec(RequestModel):
    goal: Literal["max", "min"] = "max"
    """Maximise the outcome less costs, or minimise the outcome plus costs."""
    costs: dict[Text, Cost] = Field({}, max_length=MAX_ACTIONS)
    """What each use of an action costs, in the outcome's units; by default nothing."""
    at: Period | None = None
    """The period of the outcome; by default the last."""


class Question(NamedTuple):
    """A sequence. Periods count from the first with actions, so feature periods are negative."""

    name: str
    departures: dict[int, int]
    """Period -> action, in order of period, wherever the action is not control."""
    at: int


class Goal(NamedTuple):
    direction: Literal["max", "min"]
    costs: tuple[float, ...]
    """One for each action."""
    at: int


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
    if specs is None:
        return BlipsJob(panel, _always_each_action(panel), goal, panel.warnings)
    questions: dict[str, Question] = {}
    cut_short = []
    for index, spec in enumerate(specs):
        pointer = pointer_to("estimator", "sequences", index)
        if spec.name in questions:
            raise InvalidInput(
                f"Two sequences are named {quoted(spec.name)}. Give each its own name.",
                f"{pointer}/name",
            )
        at = _outcome_period(panel, records, spec.at, f"{pointer}/at")
        departures = _departures(panel, records, spec, f"{pointer}/actions")
        in_time = {period: action for period, action in departures.items() if period <= at}
        if in_time != departures:
            cut_short.append(quoted(spec.name))
        questions[spec.name] = Question(spec.name, in_time, at)
    warnings = panel.warnings
    if cut_short:
        names = listing(cut_short, len(cut_short))
        message = f"Actions after the outcome period `at` were left out of {names}."
        warnings += (Notice(code="unused_input", message=message),)
    return BlipsJob(panel, tuple(questions.values()), goal, warnings)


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


def _departures(
    panel: ActionPanel, records: Records, spec: SequenceSpec, pointer: str
) -> dict[int, int]:
    departures = {}
    for position, key in match_periods(spec.actions, panel.timeline, records, pointer).items():
        period = position - len(panel.feature_periods)
        action = find_action(spec.actions[key], panel.actions, pointer + pointer_to(key))
        if action != panel.control_in(period):
            departures[period] = action
    return dict(sorted(departures.items()))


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
    return Goal(
        best.goal,
        tuple(costs.get(action, 0.0) for action in range(len(panel.actions))),
        _outcome_period(panel, records, best.at, "/estimator/best/at"),
    )
