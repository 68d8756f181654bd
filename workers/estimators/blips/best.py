"""Each unit's best sequence of actions."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import compress
from typing import NamedTuple

import numpy as np

from service.methods.blips_questions import Goal, Question
from service.schemas.results.sequences import BestSequences, UnitChoices
from workers.context import Monitor
from workers.estimators.blips.answers import listed
from workers.estimators.blips.model import Model, NotIdentified
from workers.estimators.blips.own_actions import OwnActions
from workers.kernels.blips.answers import Contrast, Share, evaluate_shares


class _Option(NamedTuple):
    """Actions for a stretch of periods, and their effect."""

    actions: list[int]
    effect: Contrast


def best_sequences(model: Model, goal: Goal, level: float, monitor: Monitor) -> BestSequences:
    panel, base = model.panel, goal.base
    start = len(base.kept or ())
    best = BestSequences(
        goal=goal.direction,
        at=panel.periods[base.at],
        periods=list(panel.periods[: base.at + 1]),
        start=panel.periods[start] if start else None,
        total=base.total,
        identified=False,
    )
    try:
        baseline = model.contrast(model.terms_of(base))
    except NotIdentified as reason:
        best.reason = str(reason)
        return best
    own, costs = OwnActions(model, base.ends), np.array(goal.costs)
    sign = 1 if goal.direction == "max" else -1
    shares = own.shares(range(start))
    stretches = [] if panel.taken is None else [panel.taken[:, :start]]
    for options in _choices(model, base, start):
        winner, worth = np.zeros_like(own.everyone), np.full(len(panel.units), -np.inf)
        for index, option in enumerate(options):
            monitor.checkpoint()
            net = sign * (model.design @ option.effect.coefficients) - costs[option.actions].sum()
            winner[net > worth], worth = index, np.maximum(net, worth)
        stretches.append(np.array([option.actions for option in options])[winner])
        shares += [
            Share(np.flatnonzero(winner == won), options[won].effect) for won in np.unique(winner)
        ]
    actions = np.hstack(stretches)[own.answered]
    gains = evaluate_shares(shares, model.design, model.noise, monitor.checkpoint)[0]
    effect, lower, upper = listed(gains, level, own.answered)
    outcome = model.design[own.answered] @ baseline.coefficients + effect
    cost = costs[actions].sum(axis=1)
    best.identified, best.reason = own.reason is None, own.reason
    if best.identified:
        best.mean, best.effect, best.cost = (
            float(np.mean(part)) for part in (outcome, effect, cost)
        )
    best.units = UnitChoices(
        unit=list(compress(panel.units, own.answered)),
        actions=np.array(panel.actions, dtype=object)[actions].tolist(),
        estimate=outcome.tolist(),
        effect=effect,
        effect_lower=lower,
        effect_upper=upper,
        cost=cost.tolist(),
    )
    return best


def _choices(model: Model, base: Question, start: int) -> Iterator[list[_Option]]:
    """Where effects add, each period is a choice of its own. Control is first, so it wins ties."""
    panel = model.panel
    if model.parameters.dynamics == "unrestricted":
        yield list(_whole_sequences(model, base))
        return
    for period in range(start, base.at + 1):
        stay = panel.control_in(period)
        options = [_Option([stay], model.contrast([]))]
        for action in (each for each in range(len(panel.actions)) if each != stay):
            with suppress(NotIdentified):
                options.append(
                    _Option([action], model.contrast(model.step(period, action, base.ends)))
                )
        yield options


def _whole_sequences(model: Model, base: Question) -> Iterator[_Option]:
    panel = model.panel
    control = [panel.control_in(period) for period in range(base.at + 1)]
    yield _Option(control, model.contrast([]))
    for term in model.terms:
        # Most sequences have a handful of donors, and the wildest of those would always win.
        if len(term.actions) == len(control) and not term.weak:
            path = [panel.actions.index(name) for name in term.actions]
            departures = {at: action for at, action in enumerate(path) if action != control[at]}
            with suppress(NotIdentified):
                places = model.terms_of(base._replace(departures=departures))
                yield _Option(path, model.contrast(places, model.terms_of(base)))
