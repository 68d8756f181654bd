"""What a plan's sentences and charts share."""

from service.methods.jobs import Job
from service.reports.finding import few_names
from service.reports.nouns import period_noun
from service.schemas.results.plan import Design, PlanResult
from service.wording import counted

NAMED_MARKETS = 5


def makes_plan(job: Job) -> bool:
    """The method `plan` with `from_job` analyses an experiment instead."""
    return job.request.estimator.method == "plan" and job.request.estimator.from_job is None


def lift_word(result: PlanResult) -> str:
    return "drop" if result.direction == "decrease" else "lift"


def length_of(design: Design) -> str:
    return counted(design.duration, period_noun(design.paths.time))


def title_of(design: Design) -> str:
    return f"{counted(len(design.units), 'market')}, {length_of(design)}"


def market_names(design: Design) -> str:
    return few_names(design.units, NAMED_MARKETS, f"the {len(design.units)} markets listed below")
