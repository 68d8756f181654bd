import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize

from workers.kernels.stacking import LEAST_DIFFICULTY, OWN_ERROR, stack


def errors_of(seed=0):
    return np.random.default_rng(seed).normal(size=(3, 40, 5))


def test_weights_minimise_the_stated_loss():
    errors = errors_of() * np.array([1, 1.5, 2])[:, None, None] + errors_of(1)[0]
    errors[:, 3, 2:] = np.nan
    rmse = np.sqrt(np.nanmean(errors.mean(axis=0) ** 2, axis=1))
    difficulty = (rmse + LEAST_DIFFICULTY * np.median(rmse))[:, None]

    def loss(w):
        terms = w[:, None, None] * errors
        return np.nanmean(
            (terms.sum(axis=0) ** 2 + OWN_ERROR * (terms**2).sum(axis=0)) / difficulty
        )

    sums_to_one = {"type": "eq", "fun": lambda w: w.sum() - 1}
    best = minimize(loss, np.ones(3) / 3, bounds=[(0, 1)] * 3, constraints=sums_to_one, tol=1e-14)
    assert_allclose(stack(errors, 1e-12).weights, best.x, atol=1e-6)


def test_a_far_better_forecaster_takes_nearly_all():
    errors = errors_of()
    errors[1] /= 30
    assert stack(errors, 1e-9).weights[1] > 0.99


def test_one_wild_unit_does_not_decide():
    errors = errors_of() * np.array([1, 3, 3])[:, None, None]
    errors[0, 0] = 50
    squared = np.square(errors).sum(axis=(1, 2))
    assert squared.argmax() == 0
    assert stack(errors, 1e-9).weights[0] > 1.5 * (1 / squared)[0] / (1 / squared).sum()


@pytest.mark.parametrize("rounding", [0, 1e-15])
def test_exact_forecasters_tie(rounding):
    assert_allclose(stack(rounding * errors_of(), 1e-9).weights, 1 / 3)
