"""Runs one request in this process. Knows nothing of Celery or the store."""

from typing import Any

from service.methods.base import MethodOptions
from service.methods.cohort import CohortOptions
from service.methods.job_data import JobData
from service.panels.records import Records
from workers.context import JobOutput, Run
from workers.estimators.registry import COHORT_METHODS, STANDALONE_METHODS
from workers.study.effects import estimate_effects


def execute(options: MethodOptions[Any], records: Records, run: Run) -> JobOutput:
    job = run.job or JobData(run.study.panel, options, lambda _: records)
    prepared = options.prepare_job(records, run.study, run.learned, job)
    if isinstance(options, CohortOptions):
        output = estimate_effects(COHORT_METHODS[options.method], options, prepared, run)
    else:
        output = STANDALONE_METHODS[options.method]().estimate(options, prepared, run)
    output.result.conclude()
    return output
