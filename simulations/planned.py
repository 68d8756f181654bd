"""Plans and analyses an experiment on an array of outcomes, as a worker would on a table."""

from dataclasses import replace
from functools import lru_cache
from typing import Any

from service.methods.plan.options import PlanOptions
from service.panels.records import Records
from service.panels.shaping.roles import assign_roles
from service.schemas.base import Floats
from service.schemas.panel import PanelSpec
from service.schemas.results.plan import PlanParameters
from service.schemas.study import Study
from service.settings import Settings
from service.tables.reading import table_from_rows
from workers.context import Monitor, Run
from workers.estimators import plan

COLUMNS = {"unit": "market", "time": "period", "outcome": "y"}


def market_name(row: int) -> str:
    return f"m{row:03}"


def rows_named(names: list[str]) -> list[int]:
    return [int(name[1:]) for name in names]


@lru_cache(maxsize=32)
def empty_records(markets: int, periods: int) -> Records:
    rows = [
        {"market": market_name(row), "period": period, "y": 1.0}
        for row in range(markets)
        for period in range(periods)
    ]
    return assign_roles(table_from_rows(rows, Settings()), PanelSpec(**COLUMNS), Settings())


def run_plan(
    options: PlanOptions,
    outcomes: Floats,
    panel: dict[str, Any] | None = None,
    learned: PlanParameters | None = None,
    monitor: Monitor | None = None,
    **inference: Any,
) -> Any:
    """The result and the parameters. Markets are m000, m001, ... and periods count from 0."""
    study = Study(panel=COLUMNS | (panel or {}), inference={"level": 0.9, **inference})
    records = replace(empty_records(*outcomes.shape), outcome=outcomes.ravel())
    prepared = options.prepare(records, study, learned)
    return plan.estimate(options, prepared, Run(study, learned, monitor or Monitor()))


def run_experiment(
    options: PlanOptions,
    learned: PlanParameters,
    outcomes: Floats,
    units: list[str],
    lift: float = 0.0,
    **inference: Any,
) -> Any:
    """The analysis of these markets, lifted in every period after the plan's history."""
    start, lifted = len(learned.periods), outcomes.copy()
    lifted[rows_named(units), start:] *= 1 + lift
    panel = {"treated": dict.fromkeys(units, start)}
    return run_plan(options, lifted, panel, learned, **inference).result
