"""Plain estimators to check and to measure blips against."""

import numpy as np
from numpy.typing import NDArray

from service.panels.records import Codes
from service.schemas.base import Floats


def weights(features: Floats, donors: NDArray[np.bool_], rank: int) -> Floats:
    """(N, donors): with X_donors = U S V', each unit's row is U_k S_k^-1 V_k' x."""
    left, singular, right = np.linalg.svd(features[donors], full_matrices=False)
    formed: Floats = features @ right[:rank].T / singular[:rank] @ left[:, :rank].T
    return formed


def explicit_blips(features: Floats, outcome: Floats, actions: Codes, rank: int) -> Floats:
    """The time-varying recursion with every weight formed. Action 0 is control.

    Returns (at, period, action, N) blips. Control has none, so [at, 0, 0] holds the baseline.
    """
    count, periods = outcome.shape
    terms = np.zeros((periods, periods, actions.max() + 1, count))
    waiting = np.column_stack([np.ones(count, dtype=bool), np.cumsum(actions, axis=1) == 0])
    left = outcome.copy()
    for at in range(periods):
        donors = waiting[:, at + 1]
        terms[at, 0, 0] = weights(features, donors, rank) @ outcome[donors, at]
        left[:, at] -= terms[at, 0, 0]
    for period in reversed(range(periods)):
        for action in range(1, terms.shape[2]):
            takers = actions[:, period] == action
            donors = waiting[:, period] & takers
            blips = weights(features, donors, rank) @ left[donors, period:]
            terms[period:, period, action] = blips.T
            left[takers, period:] -= blips[takers]
    return terms


def explicit_outcome(terms: Floats, sequence: tuple[int, ...]) -> Floats:
    at = len(sequence) - 1
    blips = [terms[at, period, action] for period, action in enumerate(sequence) if action]
    total: Floats = terms[at, 0, 0] + sum(blips)
    return total


def dummy_regression(
    features: Floats, outcome: Floats, actions: Codes, sequences: list[tuple[int, ...]]
) -> Floats:
    """(sequences, N): least squares of the last outcome on features and on action dummies."""
    others = np.arange(1, actions.max() + 1)
    known = np.column_stack([np.ones(len(features)), features])
    dummies = (actions[:, :, None] == others).reshape(len(actions), -1)
    fitted = np.linalg.lstsq(np.hstack([known, dummies]), outcome[:, -1])[0]
    own, effects = np.split(fitted, [known.shape[1]])
    asked = (np.array(sequences)[:, :, None] == others).reshape(len(sequences), -1)
    predicted: Floats = known @ own + (asked @ effects)[:, None]
    return predicted
