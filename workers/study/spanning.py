"""Widens a result's intervals to hold those of a variant too. The estimates stay."""

from typing import Any

from pydantic import BaseModel

from service.schemas.results.common import Estimate
from service.schemas.results.effects import EventTimeEffect, UnitEffects

# The fields by which an item of one result's list is found in the other's.
KEYS = ("unit", "event_time", "name", "groups")
ENDS = ("lower", "upper", "level", "p_value")


def span(own: object, other: object) -> None:
    """Change `own`, a result or any part of one."""
    if isinstance(own, EventTimeEffect) and own.event_time < 0:
        return
    if isinstance(own, UnitEffects) and isinstance(other, UnitEffects):
        _span_band(own, other)
    if isinstance(own, Estimate) and isinstance(other, Estimate):
        ours, theirs = ([getattr(each, name) for name in ENDS] for each in (own, other))
        own.lower, own.upper, own.level, own.p_value = _spanned(ours, theirs, 0.0)
    elif isinstance(own, BaseModel) and type(other) is type(own):
        for name in type(own).model_fields.keys() - {"placebos", "diagnostics", "warnings"}:
            span(getattr(own, name), getattr(other, name))
    elif (
        isinstance(own, list) and isinstance(other, list) and own and isinstance(own[0], BaseModel)
    ):
        others = {_key(each): each for each in other}
        for each in own:
            span(each, others.get(_key(each)))


def _key(item: object) -> str:
    return repr([getattr(item, name, None) for name in KEYS])


def _span_band(own: UnitEffects, other: UnitEffects) -> None:
    for at in range(own.time.index(own.first_treated), len(own.time)):
        ours, theirs = ([getattr(each, name)[at] for name in ENDS] for each in (own, other))
        ends = _spanned(ours, theirs, own.observed[at])
        own.lower[at], own.upper[at], own.level[at], own.p_value[at] = ends


def _spanned(own: list[Any], other: list[Any], tested: float | None) -> list[float | None]:
    """The ENDS of the interval that holds both. Its p-value says whether it holds `tested`."""
    if None in (*own[:3], *other[:3]):
        return [None] * len(ENDS)
    lower, upper, level = min(own[0], other[0]), max(own[1], other[1]), min(own[2], other[2])
    if None in (own[3], other[3]):
        return [lower, upper, level, None]
    p_value = max(own[3], other[3])
    # Each interval may exclude the value from its own side.
    lies_between = lower <= tested <= upper and p_value <= 1 - level
    return [lower, upper, level, 1.0 if lies_between else p_value]
