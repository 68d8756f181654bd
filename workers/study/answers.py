"""A study's answer, and how it compares with that of a variant."""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from service.panels.grid.blocks import Block
from service.panels.grid.panel import Panel
from service.schemas.base import Floats, Notice
from service.schemas.results.common import Estimate
from service.schemas.results.effects import CohortParameters, EffectsResult
from workers.inference.contrasts import mean_effect, over
from workers.study.placebos import NamedPaths

# Two estimates differ if they lie further apart than this share of an interval's width.
MATERIAL_SHARE = 0.25


class Answer(NamedTuple):
    result: EffectsResult
    """Without the checks."""
    parameters: CohortParameters
    panel: Panel
    blocks: list[Block]
    fitted: list[NamedPaths]


Variant = Callable[[str, Panel, int], Answer | None]
"""Studies an altered panel, given the stage's name and the periods of anticipation that were
added. None if the method cannot take that panel."""


def width(effect: Estimate) -> float:
    """NaN without an interval."""
    return math.nan if effect.lower is None or effect.upper is None else effect.upper - effect.lower


def effect_cells(answer: Answer) -> Floats:
    """(treated units, T) the effects behind `att`, and NaN elsewhere."""
    cells = np.full(answer.panel.outcome.shape, np.nan)
    for each in answer.fitted:
        cells[np.ix_(each.rows, np.flatnonzero(each.is_post))] = each.errors.gap[:, each.is_post]
    return cells[answer.panel.assignment.is_treated]


def distance(one: Answer, other: Answer) -> float:
    """Between the estimates, over the cells that both have. The treated outcomes cancel."""
    differences = effect_cells(one) - effect_cells(other)
    weights = one.panel.traits.weights[one.panel.assignment.is_treated]
    total = weights @ np.isfinite(differences).sum(axis=1)
    return float(abs(weights @ np.nansum(differences, axis=1)) / (total or 1))


def differ(answer: Answer, variant: Answer, interval: float) -> bool:
    """By a fair share of the variant's interval, or without one of its error before the start."""
    if math.isnan(interval):
        interval = 4 * float(np.mean([unit.pre_rmse or 0.0 for unit in variant.result.units]))
    return distance(answer, variant) > MATERIAL_SHARE * interval + answer.fitted[0].resolution


def graded(notice: Notice, answer: Answer) -> Notice:
    """Make `incomplete_period` serious if the estimate turns on the last period."""
    if notice.code != "incomplete_period":
        return notice
    last, means = len(answer.panel.periods) - 1, mean_effect(answer.fitted)
    earlier = over(lambda cohort: cohort.is_post & (np.arange(len(cohort.is_post)) < last))
    moved = abs(means.value - replace(means, sums=earlier).as_means().value).item()
    matters = moved > MATERIAL_SHARE * width(answer.result.att)
    return notice.model_copy(update={"severity": "serious"}) if matters else notice


def in_words(answer: Answer) -> str:
    att = answer.result.att
    ends = "" if math.isnan(width(att)) else f" ({figure(att.lower)} to {figure(att.upper)})"
    return figure(att.estimate) + ends


def figure(value: float | None) -> str:
    return f"{value:,.0f}" if value and 1e3 <= abs(value) < 1e12 else f"{value or 0:.3g}"
