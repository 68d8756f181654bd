"""Plans an experiment from history, or analyses it by the test that its plan promised."""

from service.methods.plan.experiment import Experiment
from service.methods.plan.history import MarketHistory
from service.methods.plan.options import PlanOptions
from workers.context import JobOutput, Run
from workers.estimators.plan.analysis import analyse
from workers.estimators.plan.designs import make_plan


def estimate(options: PlanOptions, prepared: MarketHistory | Experiment, run: Run) -> JobOutput:
    if isinstance(prepared, Experiment):
        return analyse(options, prepared, run)
    return make_plan(options, prepared, run)
