"""Which sequence gives the job's summary, and what would answer it where `time_varying` cannot."""

from collections.abc import Callable, Sequence

from service.methods.blips_questions import Question
from service.schemas.base import Notice
from service.wording import quoted
from workers.estimators.blips.model import Model, NotIdentified
from workers.estimators.blips.own_actions import OwnActions

ASSUMPTION = (
    "It assumes that an action's effect depends only on the time since the action, and not on the "
    "period in which it was taken. The answer is biased if that is untrue."
)


def headline_of(model: Model, questions: Sequence[Question], *, asked: bool) -> Question:
    """The first sequence with an effect. They are those of the request if `asked`."""
    candidates = [q for q in questions if q.departures or q.against or q.kept is not None]
    if not asked:
        # Where control changes its name, "always" one of those names may be nothing that units do.
        names = set(model.panel.control)
        candidates.sort(
            key=lambda q: names >= set(q.departures.values()) and bool(_obstacle(model, q))
        )
    return (candidates or questions)[0]


def headline_warnings(
    model: Model, question: Question, time_invariant: Callable[[], Model]
) -> list[Notice]:
    """`time_invariant` fits that model, and is called only if the headline has no answer."""
    if _obstacle(model, question) is None:
        return []
    message = f"The headline sequence, {quoted(question.name)}, has no answer under time_varying. "
    if len(set(model.panel.control)) > 1:
        message += "time_invariant cannot be used, since the control action changes over time."
    elif obstacle := _obstacle(other := time_invariant(), question):
        message += f"time_invariant would not answer it either. {obstacle}"
    else:
        weak = any(other.terms[place].weak for place in other.terms_of(question))
        message += (
            "With estimator.dynamics set to time_invariant it would have one"
            f"{', though from barely enough donors' if weak else ''}. {ASSUMPTION}"
        )
    for at in range(question.at - 1, max(min(question.departures, default=0), 0) - 1, -1):
        against = question.reference.until(at, question.total)
        if _obstacle(model, question.until(at, question.total)._replace(against=against)) is None:
            message += (
                f" Under time_varying, its last period with an answer is {model.panel.period(at)}; "
                "ask for that with the sequence's `at`."
            )
            break
    return [Notice(code="headline_not_identified", message=message)]


def _obstacle(model: Model, question: Question) -> str | None:
    """Why the question has no answer, if it has none."""
    own = OwnActions(model, question.ends)
    for side in (question, question.reference):
        try:
            model.contrast(model.terms_of(side))
        except NotIdentified as reason:
            return str(reason)
        own.shares(side.kept or ())
    return own.reason
