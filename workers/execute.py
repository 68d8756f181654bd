"""Runs one request in this process. Knows nothing of Celery or the store."""

from typing import Any

from service.panels.records import Records
from service.schemas.options.base import MethodOptions
from service.schemas.options.cohort import CohortOptions
from workers.context import Outcome, Run
from workers.estimators import registry
from workers.estimators.effects import estimate_effects


def execute(options: MethodOptions[Any], records: Records, run: Run) -> Outcome:
    prepared = options.prepare(records, run.study, run.learned)
    module = registry.load(options.method)
    if hasattr(module, "estimate"):
        outcome: Outcome = module.estimate(options, prepared, run)
        return outcome
    assert isinstance(options, CohortOptions)
    return estimate_effects(module, options, prepared, run)
