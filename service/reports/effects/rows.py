"""An effects result as the rows of result.csv."""

from collections.abc import Iterator
from itertools import repeat

from service.reports.effects.figures import latest_totals, states
from service.reports.parts import Row
from service.schemas.results.effects import EffectsResult, Totals


def effect_rows(result: EffectsResult) -> Iterator[Row]:
    """A row for each treated unit and period, before its start and after.

    A total stands only in the first row of the study or its group, so that summing does no harm.
    """
    arm_of = {unit: arm.arm for arm in result.arms or () for unit in arm.units}
    group_of = {unit: group.name for group in result.groups or () for unit in group.units}
    unwritten = {group.name: group for group in result.groups or ()}
    for unit in result.units:
        is_first, count, state = unit is result.units[0], len(unit.time), states(unit)
        columns: dict[str, Row] = {
            "unit": [unit.unit] * count,
            "time": unit.time,
            "treated": [each == "treated" for each in state],
            "observed": unit.observed,
            "counterfactual": unit.counterfactual,
            "lower": unit.lower,
            "upper": unit.upper,
            "effect": unit.effect,
            "effect_lower": list(map(difference, unit.observed, unit.upper)),
            "effect_upper": list(map(difference, unit.observed, unit.lower)),
            "level": unit.level,
            "p_value": unit.p_value,
            "first_treated": [unit.first_treated] * count,
            "arm": [arm_of.get(unit.unit)] * count,
            "state": unit.state or [None] * count,
            "group": [group_of.get(unit.unit)] * count,
        }
        totals = _cells(latest_totals(result) if is_first else Totals())
        if result.groups:
            totals |= _cells(unwritten.pop(group_of[unit.unit], Totals()), "group_")
        columns |= {name: [cell, *repeat(None, count - 1)] for name, cell in totals.items()}
        if is_first:
            yield list(columns)
        yield from zip(*columns.values(), strict=True)


def _cells(totals: Totals, prefix: str = "") -> dict[str, float | None]:
    cells = {f"{prefix}spend": totals.spend}
    for name in "total_effect", "total_lift", "return_on_spend":
        for suffix, part in ("", "estimate"), ("_lower", "lower"), ("_upper", "upper"):
            cells[prefix + name + suffix] = getattr(getattr(totals, name), part, None)
    return cells


def difference(observed: float | None, bound: float | None) -> float | None:
    return None if observed is None or bound is None else observed - bound
