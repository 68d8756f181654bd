"""The model's parameters, a panel as the recursions read it, and predictions from the two."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from workers.kernels.tasc import recursions
from workers.kernels.tasc.recursions import DynamicsArrays, Floats, Ints

Checkpoint = Callable[[], None]
# About a tenth of a second of arithmetic: the most that one compiled call should take.
WORK_PER_CALL = 200_000_000


class Model(NamedTuple):
    """x[t] = A x[t-1] + c + N(0, Q),  y[t] = H x[t] + N(0, R),  x[0] ~ N(m0, P0)."""

    A: Floats
    c: Floats
    Q: Floats
    m0: Floats
    P0: Floats
    H: Floats
    """(N, d)"""
    R: Floats
    """(N,) if diagonal, else (N, N)."""

    @property
    def dynamics(self) -> DynamicsArrays:
        return self[:5]

    @property
    def noise_variance(self) -> Floats:
        return self.R if self.R.ndim == 1 else self.R.diagonal()

    def copy(self) -> "Model":
        return Model(*(array.copy() for array in self))


@dataclass(frozen=True)
class Cells:
    """A panel with gaps. A pattern is a run of periods that observe the same units."""

    values: Floats
    """(N, T), 0 in the gaps."""
    observed: Floats
    """(N, K): 1 where a pattern observes the unit."""
    pattern: Ints
    """(T,)"""

    @classmethod
    def of(cls, panel: Floats, split: int | None = None) -> "Cells":
        """From (N, T) with NaN in the gaps. A new pattern starts at period `split` in any case."""
        seen = np.isfinite(panel)
        starts = np.ones(panel.shape[1], dtype=bool)
        starts[1:] = (seen[:, 1:] != seen[:, :-1]).any(axis=0)
        if split is not None:
            starts[split] = True
        return cls(
            np.ascontiguousarray(np.where(seen, panel, 0.0)),
            np.ascontiguousarray(seen[:, starts], dtype=np.float64),
            starts.cumsum() - 1,
        )

    @cached_property
    def seen(self) -> NDArray[np.bool_]:
        """(N, T)"""
        return (self.observed > 0)[:, self.pattern]

    @cached_property
    def totals(self) -> Floats:
        """(N, 3): observed periods, their sum of squares, and 1 if the unit before has the same."""
        totals = np.zeros((len(self.values), 3))
        totals[:, 0] = self.observed @ np.bincount(self.pattern)
        totals[:, 1] = np.einsum("it,it->i", self.values, self.values)
        totals[1:, 2] = (self.observed[1:] == self.observed[:-1]).all(axis=1)
        return totals


class Smoothed(NamedTuple):
    """The states given all observed cells. Row 0 is x[0], one step before the first period."""

    mean: Floats
    """(T + 1, d)"""
    covariance: Floats
    """(T + 1, d, d)"""
    lagged: Floats
    """(T, d, d): Cov(x[t], x[t+1])"""
    log_likelihood_gain: float
    """The log-likelihood less that of y ~ N(0, R)."""


def smooth(model: Model, cells: Cells) -> Smoothed:
    J, b = _evidence(model, cells)
    return Smoothed(*recursions.smooth(model.dynamics, J, cells.pattern, b))


def log_likelihood(model: Model, cells: Cells, smoothed: Smoothed) -> float:
    """Of the observed cells."""
    R = model.R
    if R.ndim == 1:
        deviance = cells.totals[:, 0] @ np.log(2 * np.pi * R) + cells.totals[:, 1] @ (1 / R)
    else:
        deviance = sum(
            y.shape[1] * np.linalg.slogdet(2 * np.pi * noise)[1]
            + np.vdot(y, np.linalg.solve(noise, y))
            for _, noise, y in _by_pattern(R, cells)
        )
    return smoothed.log_likelihood_gain - 0.5 * float(deviance)


def predict(model: Model, smoothed: Smoothed, units: int) -> tuple[Floats, Floats]:
    """The mean h'm and variance h'Ph + r of the first units, each (units, T)."""
    H = model.H[:units]
    spread = np.einsum("tui,ui->ut", H @ smoothed.covariance[1:], H)
    return H @ smoothed.mean[1:].T, spread + model.noise_variance[:units, None]


def predict_each_hidden(
    model: Model, cells: Cells, units: Ints, start: int, checkpoint: Checkpoint
) -> tuple[Floats, Floats]:
    """`predict` for each of `units` in turn, with its own cells hidden from period `start` on.

    A pattern must begin at `start`. With a full R, every cell must be observed.
    """
    J, b = _evidence(model, cells)
    H, noise = model.H[units], model.noise_variance[units, None]
    if model.R.ndim == 1:
        direction, value = H / np.sqrt(noise), cells.values[units] / np.sqrt(noise)
    else:
        precision = np.linalg.inv(model.R)
        whitening = precision[units] / np.sqrt(precision[units, units])[:, None]
        direction, value = whitening @ model.H, whitening @ cells.values
    hidden = cells.observed[units]
    hidden[:, : cells.pattern[start]] = 0
    mean, spread = np.empty(value.shape), np.empty(value.shape)
    step = max(1, WORK_PER_CALL // smoothing_work(*b.shape))
    for first in range(0, len(units), step):
        checkpoint()
        own = slice(first, first + step)
        mean[own], spread[own] = recursions.smooth_without_each(
            model.dynamics, J, cells.pattern, b, H[own], direction[own], value[own], hidden[own]
        )
    return mean, spread + noise


def smoothing_work(periods: int, dimension: int) -> int:
    return 10 * periods * (dimension + 2) ** 3


def _evidence(model: Model, cells: Cells) -> tuple[Floats, Floats]:
    """J = H' R^-1 H for each pattern (K, d, d), and b = H' R^-1 y for each period (T, d)."""
    H, R = model.H, model.R
    if R.ndim == 1:
        weighted = H / R[:, None]
        J = np.array([(weighted.T * seen) @ H for seen in cells.observed.T])
        return J, cells.values.T @ weighted
    parts = [
        (H[seen], np.linalg.solve(noise, H[seen]), y) for seen, noise, y in _by_pattern(R, cells)
    ]
    J = np.array([own.T @ weighted for own, weighted, _ in parts])
    return J, np.concatenate([y.T @ weighted for _, weighted, y in parts])


def _by_pattern(R: Floats, cells: Cells) -> Iterator[tuple[NDArray[np.bool_], Floats, Floats]]:
    """Each pattern's observed units, their part of a full R, and their values."""
    for index, seen in enumerate(cells.observed.T > 0):
        yield seen, R[np.ix_(seen, seen)], cells.values[np.ix_(seen, cells.pattern == index)]
