import numpy as np
import pytest

from simulations.tsc_generators import DESIGNS, simulate_tsc

T = 30


def linear(x):
    return 0.05 * T + 0.02 * x.sum() + (0.1 * x.sum() + 0.05 * T + 0.004 * x.sum() * T)


def hinge(x):
    trend = 0.03 * T + 0.04 * (T - 10)
    interaction = 0.1 * x.mean() + 0.04 * T + 0.02 * x.mean() * (T - 10)
    return trend + 0.1 * x.sum() + 0.15 * max(x.sum(), 0) + interaction


def quadratic(x):
    level = sum(0.1 * (value - x.mean()) + 0.03 * (value - x.mean()) ** 2 for value in x)
    interaction = 0.1 * x.mean() + 0.05 * T + 0.01 * x.mean() * T + 0.005 * x.mean() ** 2
    return 0.04 * T + 0.002 * T**2 + level + interaction


@pytest.mark.parametrize("equation", [linear, hinge, quadratic])
def test_the_mean_is_the_papers_term_by_term(equation):
    _, covariates, expected = simulate_tsc(np.random.default_rng(0), equation.__name__)
    assert expected.shape == (5, 50)
    np.testing.assert_allclose(expected[:, T - 1], [equation(x) for x in covariates])


def test_the_time_varying_loadings_have_the_papers_spreads():
    expected = simulate_tsc(np.random.default_rng(0), "time_varying", units=500).expected
    tau = np.linspace(0, 1, 100)
    basis = np.column_stack([tau**0, tau - 0.5, (tau - 0.5) ** 2, np.sin(2 * np.pi * tau)])
    loadings = np.linalg.lstsq(basis, (expected - 18 * tau - 14 * tau**2).T)[0][1:]
    loadings[1, 0] -= 2
    np.testing.assert_allclose(loadings.std(axis=1), [2, 4, 1], rtol=1e-5)
    np.testing.assert_allclose(loadings.mean(axis=1), 0, atol=1e-9)


@pytest.mark.parametrize("name", DESIGNS)
def test_noise_and_binary_draws_centre_on_what_is_expected(name):
    outcome, _, expected = simulate_tsc(np.random.default_rng(0), name, units=200)
    assert (outcome - expected).std() == pytest.approx(
        0.8 if name == "time_varying" else 1, abs=0.03
    )
    outcome, _, expected = simulate_tsc(np.random.default_rng(0), name, units=200, binary=True)
    assert set(outcome.ravel()) == {0, 1}
    assert (expected.min(), expected.max()) == (0, 1)
    assert (outcome - expected).mean() == pytest.approx(0, abs=0.02)
