"""The presenter of each kind of result."""

from typing import Any

from service.reports.effects.presenter import EffectsPresenter
from service.reports.effects.twins import TwinsPresenter
from service.reports.finding import outcome_name
from service.reports.plan.presenter import PlanPresenter
from service.reports.presenter import Presenter
from service.reports.sequences.presenter import SequencesPresenter
from service.schemas.results.union import Result
from service.schemas.study import Study

PRESENTERS: dict[str, type[Presenter[Any]]] = {
    "effects": EffectsPresenter,
    "sequences": SequencesPresenter,
    "plan": PlanPresenter,
}


def presenter_class(result: Result) -> type[Presenter[Any]]:
    if result.kind == "effects" and (
        result.predictions or any(arm.controls for arm in result.arms or ())
    ):
        return TwinsPresenter
    return PRESENTERS[result.kind]


def presenter_of(result: Result, request: Study) -> Presenter[Any]:
    return presenter_class(result)(result, outcome_name(request), request.panel)
