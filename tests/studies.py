"""Small simulated studies, for tests of what the synthetic control methods share."""

from types import SimpleNamespace

import numpy as np

from benchmarks.coverage import METHODS
from service.schemas.study import Study
from simulations.factor_model import factor_outcomes
from tests.inprocess import estimate, rows_of
from workers.context import Monitor, Run
from workers.estimators import registry
from workers.study.effects import estimate_effects

COLUMNS = {"unit": "unit", "time": "time", "outcome": "y"}
RANK = {"calibration": "rank"}


def outcomes(units=22, periods=16, seed=0):
    return factor_outcomes(np.random.default_rng(seed), units, periods)


def study(method, table, treated, *, units=None, panel=None, **rest):
    """Run a method, or its name, on an array or on rows. Periods count from 1."""
    rows = table if isinstance(table, list) else rows_of(table, units)
    spec = {**COLUMNS, "treated": treated, **(panel or {})}
    return estimate(METHODS.get(method) if isinstance(method, str) else method, rows, spec, **rest)


def run_of(method="placebo", level=0.95, seed=0, monitor=None, calibration=None, **rest):
    inference = {"method": method, "level": level, "calibration": calibration}
    request = {"panel": COLUMNS, "inference": inference, "seed": seed, **rest}
    return Run(Study.model_validate(request), monitor=monitor or Monitor())


def study_with(change, panel, **rest):
    """Run `sc` with each of its fits passed through `change(fit, cohort)`."""
    sc = registry.COHORT_METHODS["sc"]

    def fit(options, cohort, run):
        return change(sc.fit(options, cohort, run), cohort)

    return estimate_effects(SimpleNamespace(fit=fit), METHODS["sc"], panel, run_of(**rest)).result


def codes(result):
    return {notice.code for notice in result.warnings}


def message(result, code):
    return " ".join(notice.message for notice in result.warnings if notice.code == code)


def bounds(estimate):
    return [estimate.estimate, estimate.lower, estimate.upper]


def assert_agreement(result):
    """Everywhere in a result, p <= 1 - level exactly when the interval excludes no effect."""
    pooled = [result.att, result.relative_effect, result.cumulative_effect, *result.event_time]
    pooled += [result.sequential, result.look.relative_effect] if result.sequential else []
    for each in [*pooled, *(unit.att for unit in result.units)]:
        if each.p_value is not None:
            assert (each.p_value <= 1 - each.level) == (each.lower > 0 or each.upper < 0), each
    for unit in result.units:
        cells = zip(unit.observed, unit.lower, unit.upper, unit.level, unit.p_value, strict=True)
        for observed, lower, upper, level, p_value in cells:
            if p_value is not None:
                assert (p_value <= 1 - level) == (not lower <= observed <= upper)
