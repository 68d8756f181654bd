"""Tests whether the units that leave early differ from those that stay."""

from collections.abc import Iterator

import numpy as np

from service.panels.histories.building import Histories, event_times
from service.panels.histories.clocks import CONTROL, WAITING
from service.schemas.base import Notice

# Two-sided, at 1%.
CRITICAL_SCORE = 2.576


def survivor_bias(histories: Histories, corrected: bool) -> Iterator[Notice]:
    score, leavers = leaving_score(histories)
    if abs(score) < CRITICAL_SCORE:
        return
    advice = (
        "The effects describe only those who stayed, and are biased if the treatment changes who "
        "stays. A shorter estimator.follow_up lessens this."
        if corrected
        else "Twins are made only of controls that stayed to the end, which biases the effects. "
        "Set estimator.correction to outcome_model, or shorten estimator.follow_up."
    )
    yield Notice(
        code="survivor_bias",
        message=f"{leavers:,} units leave before the follow-up ends, and their last outcomes are "
        f"{'higher' if score > 0 else 'lower'} than those of the units that stay. {advice}",
    )


def leaving_score(histories: Histories) -> tuple[float, int]:
    """A stratified rank score, standard normal if leaving is at random, and the number who leave.

    A unit is at risk of leaving at its last outcome before the start, and at its last in each
    later step. It is compared with the units of its arm that are at risk in the same step.
    """
    records = histories.records
    decided = histories.starts.arms[records.unit_codes] != WAITING
    rows = np.flatnonzero(histories.reported & decided & ~np.isnan(records.outcome))
    units = records.unit_codes[rows]
    steps = np.maximum(event_times(histories.times[rows], histories.step), -1)
    final = np.diff(units, append=-1) != 0
    at_risk = final | (np.diff(steps, append=-1) != 0)
    left = (final & ~histories.followed[units])[at_risk]
    outcomes = records.outcome[rows[at_risk]]
    ordered = np.sort(outcomes)
    ranks = (ordered.searchsorted(outcomes) + ordered.searchsorted(outcomes, "right")) / 2
    arms = histories.starts.arms[units[at_risk]] - CONTROL
    _, stratum, sizes = np.unique(
        steps[at_risk] * (arms.max() + 1) + arms, return_inverse=True, return_counts=True
    )
    ranks -= (np.bincount(stratum, ranks) / sizes)[stratum]
    leavers = np.bincount(stratum, left)
    hypergeometric = leavers * (sizes - leavers) / np.maximum(sizes * (sizes - 1), 1)
    variance = hypergeometric @ np.bincount(stratum, ranks**2)
    return float(ranks[left].sum() / np.sqrt(variance)) if variance else 0.0, int(left.sum())
