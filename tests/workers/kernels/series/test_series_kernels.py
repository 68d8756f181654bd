"""The recursions of `series`, against Gaussian conditioning on whole matrices."""

from itertools import product

import numpy as np
import pytest
from scipy.linalg import toeplitz

from workers.kernels.series.dynamics import autocovariances
from workers.kernels.series.forecast import Problem, forecast


def plain_member(y, x, covariance, spreads, horizon):
    """The log likelihood of the changes y, and the mean and covariance of the coming levels."""
    n = len(y)
    whole = covariance + x * spreads @ x.T
    past, cross, later = whole[:n, :n], whole[n:, :n], whole[n:, n:]
    squares, summing = y @ np.linalg.solve(past, y), np.tril(np.ones((horizon, horizon)))
    fit = -(n * np.log(squares) + np.linalg.slogdet(past)[1]) / 2
    left = (later - cross @ np.linalg.solve(past, cross.T)) * squares / (n - 3)
    return fit, summing @ cross @ np.linalg.solve(past, y), summing @ left @ summing.T


def plain_forecast(history, controls, seasons, sums):
    n, k, horizon, members = len(history) - 1, len(controls), sums.shape[1], []
    for lags, log in product(autocovariances(n + horizon, seasons), (False, True)):
        y, x = (np.log(history), np.log(controls)) if log else (history, controls)
        last, y, x, covariance = y[-1], np.diff(y), np.diff(x).T, toeplitz(lags)
        both = np.column_stack([y, x[:n]])
        gram = both.T @ np.linalg.solve(covariance[:n, :n], both)
        sizes = np.diag(gram)[1:]
        relevance = (gram[0, 1:] ** 2 / (gram[0, 0] * sizes)) ** 2 + 1e-9
        for prior in (0, 0.5 / k, relevance / relevance.sum()) if k else (0,):
            fit, mean, spread = plain_member(y, x, covariance, prior * n / sizes, horizon)
            path = np.exp(last + mean) if log else last + mean
            slope = sums @ path / sums.sum(axis=1) if log else 1
            variance = slope**2 * np.diag(sums @ spread @ sums.T)
            members.append((fit - log * np.log(history[1:]).sum(), sums @ path, variance))
    fits, means, variances = map(np.array, zip(*members, strict=True))
    weights = np.exp((fits - fits.max()) / 2)
    mean = weights @ means / weights.sum()
    return mean, weights @ np.sqrt(variances + (means - mean) ** 2) / weights.sum()


@pytest.mark.parametrize(
    ("controls", "seasons", "pre"), [(0, (), 9), (1, (4,), 20), (6, (12,), 55)]
)
def test_every_start_equals_plain_conditioning(controls, seasons, pre):
    random, horizon = np.random.default_rng(controls), 4
    common = random.normal(size=pre + horizon).cumsum() + np.arange(pre + horizon) % 4
    table = 40 + common + random.normal(size=(1 + controls, pre + horizon))
    starts, sets = [pre - 3], np.array([[1.0, 1, 1, 1], [0, 1, 0, 1]])
    problem = Problem(table[0, :pre], np.ones(pre, dtype=bool), table[1:], seasons, starts)
    found = forecast(problem, sets, lambda: None)
    for at, start in enumerate([*starts, pre]):
        sums = np.vstack([np.eye(horizon), sets])
        expected = plain_forecast(table[0, :start], table[1:, : start + horizon], seasons, sums)
        np.testing.assert_allclose([found.means[at], found.deviations[at]], expected, rtol=1e-7)


def test_the_slopes_are_those_by_which_the_forecast_moves():
    random = np.random.default_rng(0)
    controls = np.array([[100.0], [-5]]) + random.normal(size=(2, 41)).cumsum(axis=1) / 10
    history = (3 * controls[0] - 2 * controls[1])[:40] + random.normal(size=40) / 50

    def fitted(change):
        moved = controls + np.outer(change, np.arange(41) == 40)
        problem = Problem(history, np.ones(40, dtype=bool), moved, (), ())
        return forecast(problem, np.ones((1, 1)), lambda: None)

    found = fitted([0, 0])
    moves = [100 * (fitted(change).means - found.means)[0, 0] for change in np.eye(2) / 100]
    assert found.slopes == pytest.approx(moves, rel=0.05)
    assert found.slopes == pytest.approx([3, -2], rel=0.15)
    assert 0.9 < found.explained.sum() < 1
