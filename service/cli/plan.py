"""`elsewise plan`: `run` with the method `plan`, whose options have flags of their own."""

import inspect
import json
from typing import Annotated, Any

from service.cli.flags import flag_group
from service.cli.request import stated
from service.cli.run import run

_plan = flag_group("Experiment")
_Counts = list[int] | None
_Units = list[str] | None
# The flags of `run` that only the analysis of a finished experiment has a use for.
_NOT_FOR_PLANS = {
    *("treated", "treatment", "first_treated", "covariates", "index_time", "anticipation"),
    *("method", "from_job", "inference", "max_placebos", "draws", "horizon", "band", "checks"),
    *("last_treated", "cooldown", "comparison", "cluster", "weights", "group", "spend"),
    *("basis", "calibration"),
}


def plan(
    duration: Annotated[_Counts, _plan("--duration", "N", "Treated periods. Repeatable.")] = None,
    markets: Annotated[_Counts, _plan("--markets", "N", "Treated units. Repeatable.")] = None,
    must_treat: Annotated[_Units, _plan("--must-treat", "UNIT", "Repeatable.")] = None,
    never_treat: Annotated[_Units, _plan("--never-treat", "UNIT", "Repeatable.")] = None,
    power: Annotated[float | None, _plan("--power", "P", "By default 0.8.")] = None,
    sides: Annotated[int | None, _plan("--sides", "N", "Of the test: 1 or 2.")] = None,
    direction: Annotated[
        str | None, _plan("--direction", "NAME", "With one side: increase or decrease.")
    ] = None,
    cost_per_outcome: Annotated[
        float | None, _plan("--cost-per-outcome", "COST", "Of one more unit of the outcome.")
    ] = None,
    budget: Annotated[float | None, _plan("--budget", "COST", "The most to invest.")] = None,
    **shared: Any,
) -> None:
    """Choose the markets for an experiment from the history in FILE, and write the report.

    elsewise plan sales.csv --unit city --time day --outcome orders --duration 28 --markets 3
    """
    given = {
        "duration": duration,
        "markets": markets,
        "must_treat": must_treat,
        "never_treat": never_treat,
        "power": power,
        "sides": sides,
        "direction": direction,
        "cost_per_outcome": cost_per_outcome,
        "budget": budget,
    }
    options = [f"{name}={json.dumps(value)}" for name, value in stated(given).items()]
    shared["options"] = [*options, *(shared["options"] or ())]
    run(method="plan", **shared)


# Typer reads a command's flags from its signature.
*_own, _ = inspect.signature(plan).parameters.values()
_file, *_others = inspect.signature(run).parameters.values()
plan.__signature__ = inspect.Signature(  # type: ignore[attr-defined]
    [_file, *_own, *(flag for flag in _others if flag.name not in _NOT_FOR_PLANS)]
)
