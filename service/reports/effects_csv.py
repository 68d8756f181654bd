"""An effects result as one table."""

from collections.abc import Iterator

from service.reports.sequences_csv import Row
from service.reports.timeline import position
from service.schemas.results.effects import EffectsResult

HEADER = (
    "unit",
    "time",
    "treated",
    "observed",
    "counterfactual",
    "lower",
    "upper",
    "effect",
    "effect_lower",
    "effect_upper",
    "level",
    "p_value",
    "first_treated",
    "arm",
)


def effect_rows(result: EffectsResult) -> Iterator[Row]:
    """The header, then a row for each treated unit and period, before its start and after."""
    yield HEADER
    arm_of = {unit: arm.arm for arm in result.arms or () for unit in arm.units}
    for unit in result.units:
        start = position(unit.first_treated)
        for at, time in enumerate(unit.time):
            observed, lower, upper = unit.observed[at], unit.lower[at], unit.upper[at]
            yield (
                unit.unit,
                time,
                position(time) >= start,
                observed,
                unit.counterfactual[at],
                lower,
                upper,
                unit.effect[at],
                _difference(observed, upper),
                _difference(observed, lower),
                unit.level[at],
                unit.p_value[at],
                unit.first_treated,
                arm_of.get(unit.unit),
            )


def _difference(observed: float | None, bound: float | None) -> float | None:
    return None if observed is None or bound is None else observed - bound
