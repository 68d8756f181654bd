"""Tests whether first departures from control react to the last outcome.

In each period, the last outcome of the units still in control is regressed on their scores and
their earlier outcomes. If starts depend on traits alone, the residuals of the units that now start
have mean 0. The regression is corrected for noise in the scores: otherwise part of each trait
would stay in the residual, and starts that follow traits would look like reactions.

With few features some of it stays all the same, the more so the more the starters differ in their
fitted values. Choosing on the outcome itself would give them a mean residual of that difference
times the ratio of unexplained to explained variance. The test tolerates a share of that. One
trait measured by p features would leave 1 / (p + 1), and 2.5 times that allows for
correlated noise.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr

from workers.kernels.arrays import Floats
from workers.kernels.blips.chain import WEAK_DONORS_PER_COEFFICIENT, normal_equations
from workers.kernels.blips.components import EXACT, reduce_features
from workers.kernels.blips.plans import Departures
from workers.kernels.regression import scaling_of

LAGS = 3
"""The earlier outcomes that enter one by one. Those before them enter as their mean."""
MOST_TOLERATED_SHARE = 0.5


class Reaction(NamedTuple):
    """Of the action whose starts react most clearly."""

    action: int
    starts: int
    surprise: float
    """The mean residual of those units' last outcome in control."""
    p_value: float
    """Adjusted for the number of actions."""


def reaction_to_outcomes(
    features: Floats,
    outcome: Floats,
    departures: Departures,
    ends_with_outcome: bool,
    checkpoint: Callable[[], None] = lambda: None,
) -> Reaction | None:
    """None if no start can be tested.

    With `ends_with_outcome`, the last feature is the outcome just before the (N, T) `outcome`.
    """
    if ends_with_outcome:
        features, outcome = features[:, :-1], np.column_stack([features[:, -1], outcome])
    known = np.flatnonzero(~np.isnan(outcome[0]))
    design, noise = np.ones((len(features), 1)), np.zeros(1)
    if np.ptp(features, axis=0).any():
        groups = list(departures.groups().values())
        last = outcome[:, known[-1]]
        components = reduce_features(features, last, groups, None, checkpoint).components
        design, noise = components.design(features), components.design_noise
    totals = np.zeros((4, departures.action_count))
    for period in np.unique(departures.start[departures.start < departures.periods]).tolist():
        checkpoint()
        at_risk, seen = departures.start >= period, period + ends_with_outcome
        if seen - 1 in known:
            taken = np.where(departures.start == period, departures.action, -1)[at_risk]
            starts = taken[:, None] == np.arange(departures.action_count)
            earlier = outcome[np.ix_(at_risk, known[known < seen])]
            totals += _score(design[at_risk], noise, earlier, starts * 1.0)
    sums, variances, counts, as_if_chosen = totals
    if not (tested := np.flatnonzero(variances)).size:
        return None
    tolerated = min(2.5 / (features.shape[1] + 1), MOST_TOLERATED_SHARE)
    excess = np.maximum(abs(sums) - tolerated * abs(as_if_chosen), 0)
    scores = excess[tested] / np.sqrt(variances[tested])
    action = int(tested[scores.argmax()])
    p_value = min(2 * len(tested) * float(ndtr(-scores.max())), 1.0)
    return Reaction(action, int(counts[action]), float(sums[action] / counts[action]), p_value)


def _score(design: Floats, noise: Floats, outcomes: Floats, starts: Floats) -> Floats:
    """(4, actions): the sum of the starters' residuals, its sandwich variance, their number, and
    the sum that choosing them on the outcome itself would give.
    """
    last, earlier = outcomes[:, -1], outcomes[:, :-1]
    if earlier.shape[1] > LAGS:
        earlier = np.column_stack([earlier[:, :-LAGS].mean(axis=1), earlier[:, -LAGS:]])
    earlier = scaling_of(earlier).standardise(earlier)
    rows = np.hstack([design, earlier[:, earlier.any(axis=0)]])
    untested = np.zeros((4, starts.shape[1]))
    normal = normal_equations(rows, np.pad(noise, (0, rows.shape[1] - len(noise))))[1]
    if normal is None or len(rows) < WEAK_DONORS_PER_COEFFICIENT * rows.shape[1]:
        return untested
    centred = last - last.mean()
    coefficients = normal.inverse @ (rows.T @ centred)
    fitted = rows @ coefficients
    residuals = centred - fitted
    if residuals.std() <= EXACT * centred.std():
        return untested
    propensity = normal.inverse @ (rows.T @ starts)
    influence = (starts - rows @ propensity) * residuals[:, None]
    influence -= coefficients @ normal.noise @ propensity
    ratio = residuals.var() / max(fitted.var(), residuals.var())
    variances = np.square(influence).sum(axis=0)
    return np.array([residuals @ starts, variances, starts.sum(axis=0), ratio * fitted @ starts])
