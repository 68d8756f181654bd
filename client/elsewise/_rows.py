"""A result as the rows of a table."""

from collections.abc import Iterator

from elsewise._types import Json

SERIES = ("time", "observed", "counterfactual", "lower", "upper", "effect", "p_value")


def _treated(raw: Json) -> Iterator[Json]:
    for unit in raw["units"]:
        # Earlier releases give no states. Their treatments stay on, and ISO text sorts as time.
        states = unit.get("state") or [
            "treated" if time >= unit["first_treated"] else "untreated" for time in unit["time"]
        ]
        for state, *values in zip(states, *(unit[name] for name in SERIES), strict=True):
            row = {"unit": unit["unit"], **dict(zip(SERIES, values, strict=True))}
            yield row | {
                "treated": state == "treated",
                "effect_lower": _less(row["observed"], row["upper"]),
                "effect_upper": _less(row["observed"], row["lower"]),
                "state": state,
            }


def _less(first: float | None, second: float | None) -> float | None:
    return None if first is None or second is None else first - second


def _effects(raw: Json) -> Iterator[Json]:
    """SyncTwin adds a row for each untreated unit, treatment and period, as in result.csv."""
    others = list(_untreated(raw))
    arm_of = {unit: arm["arm"] for arm in raw.get("arms") or () for unit in arm["units"]}
    treated = [
        row | {"arm": arm_of[row["unit"]], "role": "treated"} if others else row
        for row in _treated(raw)
    ]
    empty = dict.fromkeys(name for row in treated[:1] + others[:1] for name in row)
    return (empty | row for row in treated + others)


def _untreated(raw: Json) -> Iterator[Json]:
    for arm in raw.get("arms") or ():
        for unit in arm["controls"] or ():
            under = {
                "arm": arm["arm"],
                "outcome": unit["counterfactual"],
                "effect": unit["mean_effect"],
            }
            yield from _under(unit | {"untreated": unit["observed"]}, unit | under, "control")
    for unit in raw.get("predictions") or ():
        for under in unit["arms"]:
            yield from _under(unit, under, "predicted")


def _under(unit: Json, arm: Json, role: str) -> Iterator[Json]:
    series = unit["time"], unit["untreated"], arm["outcome"], arm["lower"], arm["upper"]
    for time, untreated, outcome, lower, upper in zip(*series, strict=True):
        yield {
            "unit": unit["unit"],
            "time": time,
            "observed": untreated if role == "control" else None,
            "counterfactual": outcome,
            "lower": lower,
            "upper": upper,
            "effect": _less(outcome, untreated),
            "treated": False,
            "arm": arm["arm"],
            "role": role,
            "untreated": untreated,
            "mean_effect": arm["effect"]["estimate"],
            "mean_effect_lower": arm["effect"]["lower"],
            "mean_effect_upper": arm["effect"]["upper"],
        }


def _sequences(raw: Json) -> Iterator[Json]:
    for sequence in raw["sequences"]:
        units = {
            name: sequence["units"][name]
            for name in ("unit", "estimate", "lower", "upper", "effect")
        }
        for values in zip(*units.values(), strict=True):
            row = dict(zip(units, values, strict=True))
            yield {"sequence": sequence["name"], "at": sequence["at"], **row}


def _designs(raw: Json) -> Iterator[Json]:
    for design in raw["designs"]:
        yield {
            name: design[name]
            for name in ("units", "duration", "share", "detectable_lift", "investment")
        }


ROWS = {"effects": _effects, "sequences": _sequences, "plan": _designs}
