"""What the outcome model reads of a history."""

from typing import NamedTuple

import numpy as np

from service.panels.histories.building import Histories
from service.schemas.base import Floats, Ints
from workers.inference.paths import divide
from workers.kernels.regression import scaling_of
from workers.kernels.synctwin.curves import Curves

MOST_HISTORY_STEPS = 32
# Principal components kept of the outcome's path, of the covariates' levels, and of all paths.
COMPONENTS = 8, 16, 12
MOST_UNITS_FOR_COMPONENTS = 2000


class Features(NamedTuple):
    times: Floats
    """(G,) The last is 0, where a channel holds its last value."""
    means: Floats
    """(D, G + 1) among the donors: each channel at those times, and then its mean."""
    loadings: Floats
    """(D, G + 1, p): regressors are these times the features less their means."""
    groups: list[Floats]
    """The (N, p) regressors, split into groups. The first is the last and the mean outcome."""


def history_features(histories: Histories, donors: Ints) -> Features:
    unit_codes = histories.records.unit_codes
    span = histories.usual_span(histories.visits & np.isin(unit_codes, donors))
    steps = min(max(round(span / histories.step), 1), MOST_HISTORY_STEPS)
    times = np.linspace(-span, 0, steps + 1)
    values = np.stack([_channel(histories, column, times) for column in histories.values.T], axis=1)
    known = np.isfinite(values[donors]).sum(axis=0)
    means = np.nan_to_num(divide(np.nansum(values[donors], axis=0), known))
    values = np.where(np.isnan(values), means, values)

    pool = values[donors].reshape(len(donors), -1)
    spreads = scaling_of(pool).spread.reshape(means.shape)
    levels, paths = np.zeros((2, *means.shape))
    levels[:, -2:] = 1 / spreads[:, -2:]
    # One scale for a whole path, so that times at which units hardly differ count for little.
    sizes = np.sqrt(np.mean(np.nan_to_num(spreads[:, :-1], posinf=0) ** 2, axis=1, keepdims=True))
    paths[:, :-1] = np.nan_to_num(divide(np.isfinite(spreads[:, :-1]) * 1.0, sizes))
    outcome = np.arange(len(means))[:, None] == 0
    scales = [paths * outcome, *([levels * ~outcome, paths] if len(means) > 1 else [])]

    core = np.zeros((*means.shape, 2))
    core[0, -2:] = np.diag(levels[0, -2:])
    sample = pool[:: -(-len(pool) // MOST_UNITS_FOR_COMPONENTS)] - means.ravel()
    loadings = [core.reshape(-1, 2)] + [
        _components(sample, scale.ravel(), most)
        for scale, most in zip(scales, COMPONENTS, strict=False)
    ]
    centred = (values - means).reshape(len(values), -1)
    groups = [centred @ each for each in loadings]
    return Features(times, means, np.hstack(loadings).reshape(*means.shape, -1), groups)


def measurement_noise(histories: Histories, column: Floats) -> float:
    """A channel's noise, from how far each value lies off the line between its two neighbours."""
    rows = histories.visits & ~np.isnan(column)
    units, times, values = histories.records.unit_codes[rows], histories.times[rows], column[rows]
    middle = np.flatnonzero(units[2:] == units[:-2]) + 1
    share = (times[middle] - times[middle - 1]) / (times[middle + 1] - times[middle - 1])
    misses = (1 - share) * values[middle - 1] + share * values[middle + 1] - values[middle]
    variances = misses**2 / (1 + share**2 + (1 - share) ** 2)
    return float(np.sqrt(variances.mean())) if middle.size else 0.0


def _channel(histories: Histories, column: Floats, times: Floats) -> Floats:
    """(N, G + 1); NaN for a unit in whose history the channel is empty."""
    rows, count = histories.visits & ~np.isnan(column), len(histories.records.units)
    units = histories.records.unit_codes[rows].astype(np.int64)
    path = Curves(units, histories.times[rows], column[rows], count).at(np.arange(count), times)
    totals = np.bincount(units, column[rows], count).astype(np.float64)
    return np.column_stack([path, divide(totals, np.bincount(units, minlength=count))])


def _components(centred: Floats, scale: Floats, most: int) -> Floats:
    """Loadings of the leading components of the scaled columns, whose whole variance becomes 1."""
    used = scale > 0
    _, singular, directions = np.linalg.svd(centred[:, used] * scale[used], full_matrices=False)
    loadings = np.zeros((len(scale), len(directions[:most])))
    size = np.linalg.norm(singular) / np.sqrt(len(centred)) or 1.0
    loadings[used] = scale[used, None] * directions[:most].T / size
    return loadings
