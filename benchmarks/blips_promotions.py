"""Asks blips what the simulated stores gained and should do next, and works out the truth."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import polars as pl

from service.methods.blips import BlipsOptions
from service.panels.shaping.roles import assign_roles
from service.schemas.base import Floats, Ints
from service.schemas.results.common import Estimate
from service.schemas.results.sequences import SequencesResult, UnitChoices, UnitOutcomes
from service.schemas.study import Study
from service.settings import Settings
from service.tables.reading import table_from_rows
from simulations.promotions import ACTIONS, QUIET_WEEKS, Stores, simulate
from workers.context import Run
from workers.execute import execute

PANEL = {"unit": "store", "time": "week", "outcome": "sales", "treatment": "promotion"}
COSTS = {"none": 0, "coupon": 12, "display": 4}
SWITCH = {"11": "none", "12": "coupon"}
DISPLAYS = dict.fromkeys(("9", "10", "11", "12"), "display")
QUESTIONS = {
    "sequences": [
        {"name": "observed", "base": "observed"},
        {"name": "observed, in total", "base": "observed", "total": True},
        {"name": "switch", "base": "observed", "actions": SWITCH, "against": "observed"},
        {"name": "displays", "actions": DISPLAYS, "against": "switch", "total": True},
    ],
    "best": {"start": 11, "total": True, "costs": COSTS},
}


class Answer(NamedTuple):
    estimate: Floats
    lower: Floats
    upper: Floats
    truth: Floats

    @property
    def covered(self) -> float:
        return float(np.mean((self.lower <= self.truth) & (self.truth <= self.upper)))


def ask(actions: Ints, sales: Floats, dynamics: str = "time_varying") -> SequencesResult:
    weeks, stores = np.indices(sales.shape).reshape(2, -1) + 1
    names = np.array(ACTIONS)[actions.ravel()]
    rows = pl.DataFrame(
        {"store": stores, "week": weeks, "promotion": names, "sales": sales.ravel()}
    )
    study = Study.model_validate({"panel": PANEL, "inference": {"method": "bootstrap"}})
    records = assign_roles(table_from_rows(rows.to_dicts(), Settings()), study.panel, Settings())
    options = BlipsOptions.model_validate({"control": "none", "dynamics": dynamics, **QUESTIONS})
    result = execute(options, records, Run(study)).result
    assert isinstance(result, SequencesResult)
    return result


def total(stores: Stores, taken: Sequence[int | Ints]) -> Floats:
    weeks = range(QUIET_WEEKS + 1, len(taken) + 1)
    return np.asarray(np.sum([stores.expected(taken[:week]) for week in weeks], axis=0))


def answers_and_truths(
    seed: int, noise: float = 5, dynamics: str = "time_varying"
) -> dict[str, Answer]:
    stores, actions, sales = simulate(seed, noise)
    result, last = ask(actions, sales, dynamics), stores.expected
    own, control = list(actions), [0] * len(actions)
    switch, displays = [*own[:10], 0, 1], [0] * QUIET_WEEKS + [2] * 4
    truths = [
        last(own) - last(control),
        total(stores, own) - total(stores, control),
        last(switch) - last(own),
        total(stores, displays) - total(stores, switch),
    ]
    answers = {}
    for sequence, truth in zip(result.sequences, truths, strict=True):
        answers[f"{sequence.label}: mean"] = _of_mean(sequence.effect, truth)
        answers[f"{sequence.label}: each store"] = _of_units(sequence.units, truth)
    assert result.lead and result.best
    sign = 1 if result.lead.sequence == "switch" else -1
    answers["the lead"] = _of_mean(result.lead.difference, sign * truths[2])
    chosen = np.vectorize(ACTIONS.index)(result.best.units.actions).T
    gain = total(stores, [*own[:QUIET_WEEKS], *chosen]) - total(stores, control)
    answers["best from week 11: each store"] = _of_units(result.best.units, gain)
    return answers


def _of_mean(effect: Estimate, truth: Floats) -> Answer:
    estimate, lower, upper = np.array([[effect.estimate], [effect.lower], [effect.upper]])
    return Answer(estimate, lower, upper, truth.mean(keepdims=True))


def _of_units(units: UnitOutcomes | UnitChoices, truth: Floats) -> Answer:
    """Without the stores whose effect is zero by definition, as any interval would cover them."""
    estimate, lower, upper = np.array([units.effect, units.effect_lower, units.effect_upper])
    unsure = (truth != 0) | (lower != upper)
    return Answer(estimate[unsure], lower[unsure], upper[unsure], truth[unsure])
