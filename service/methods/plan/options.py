"""The method `plan`: prepares a history or an experiment, and says what the job costs."""

from math import comb
from typing import Any, ClassVar, Literal

from service.methods.base import MethodOptions, Queue
from service.methods.cohort import SHORT_JOB_SECONDS
from service.methods.plan.experiment import Experiment, prepare_experiment
from service.methods.plan.history import MarketHistory, prepare_history
from service.methods.plan.request import PlanRequest
from service.panels.records import Records
from service.schemas.results.common import LearnedParameters
from service.schemas.results.plan import PlanParameters
from service.schemas.study import InferenceMethod, Study


class PlanOptions(PlanRequest, MethodOptions[MarketHistory | Experiment]):
    """Chooses markets for an experiment. With `from_job`, analyses it by the promised test."""

    use_when: ClassVar[str] = (
        "The experiment is still to come, and you want to know which markets to treat, for how "
        "long, and what lift the test could then detect."
    )
    needs: ClassVar[str] = (
        "A history with no treatment and no gaps, of an outcome that adds up over markets. At "
        "least four times the duration and 5 donors; six times and 30 donors to rely on it."
    )
    inference_methods: ClassVar[tuple[InferenceMethod, ...]] = ("placebo",)
    parameters_type: ClassVar[type[LearnedParameters]] = PlanParameters

    method: Literal["plan"] = "plan"

    def prepare(self, records: Records, study: Study, learned: Any) -> MarketHistory | Experiment:
        if learned is None:
            return prepare_history(self, records, study)
        return prepare_experiment(self, records, study, learned)

    def queue(self, prepared: MarketHistory | Experiment, study: Study) -> Queue:
        markets, periods = prepared.panel.outcome.shape
        # Tuning and each assessment take about fifty fits. A search tries up to 300 steps.
        fits = 50 * (1e-4 + 1e-10 * markets * min(markets, periods) * (markets + periods))
        seconds = 2 * fits
        for task in prepared.tasks if isinstance(prepared, MarketHistory) else ():
            places = task.size - len(task.constraints.fixed)
            sets = min(comb(markets, places), max(300 * places * markets, 20_000))
            width = task.size * (1 + task.constraints.most_neighbours)
            seconds += fits + sets * (1e-6 + 5e-9 * width * (width + task.duration))
        return "short" if seconds <= SHORT_JOB_SECONDS else "long"
