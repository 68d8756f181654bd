import numpy as np
import pytest
from scipy.optimize import minimize_scalar
from scipy.special import logsumexp

from workers.kernels.simplex import simplex_weights
from workers.kernels.tilt import find_roots, tilted


def balance(start, scores, residuals, epsilon):
    return (tilted(start, scores, epsilon) * residuals).sum(axis=-1)


def test_the_check_case():
    start = simplex_weights(np.array([[0.0, 0], [2, 0], [1, 5]]), np.array([1.0, -1])).weights
    np.testing.assert_allclose(start, [0.5, 0.5, 0], atol=1e-15)
    support = np.flatnonzero(start)
    outcomes = np.array([10.0, 20, 40])
    residuals = np.array([outcomes - [11, 17, 45], [1, 3, -5]])[:, support]

    roots = find_roots(start[support], residuals, residuals)
    weights = tilted(start[support], residuals, roots.epsilon)

    assert roots.solved.tolist() == [True, False]
    np.testing.assert_allclose(roots.epsilon, [-np.log(3) / 4, 0], rtol=1e-14)
    np.testing.assert_allclose(weights, [[0.75, 0.25], [0.5, 0.5]], rtol=1e-14)
    np.testing.assert_allclose(weights @ outcomes[support], [12.5, 15], rtol=1e-14)


def test_the_residual_root_minimises_the_papers_convex_loss():
    random = np.random.default_rng(0)
    start, residuals = random.dirichlet(np.ones(4)), random.normal(size=(60, 4))
    roots = find_roots(start, residuals, residuals)
    np.testing.assert_array_equal(roots.solved, (residuals.min(1) < 0) & (residuals.max(1) > 0))
    for row, epsilon in zip(residuals[roots.solved], roots.epsilon[roots.solved], strict=True):
        best = minimize_scalar(lambda e, row=row: logsumexp(e * row, b=start)).x
        assert epsilon == pytest.approx(best, rel=1e-5, abs=1e-6)


def test_the_prediction_root_is_the_one_nearest_zero():
    random = np.random.default_rng(1)
    start, (scores, residuals) = random.dirichlet(np.ones(5)), random.normal(size=(2, 60, 5))
    roots = find_roots(start, scores, residuals)
    assert 20 < roots.solved.sum() < 60
    np.testing.assert_allclose(
        balance(start, scores, residuals, roots.epsilon)[roots.solved], 0, atol=1e-12
    )
    reach = np.where(roots.solved, 0.999 * np.abs(roots.epsilon), 50)
    nearer = balance(start, scores, residuals, np.outer(np.linspace(-1, 1, 401), reach))
    assert (np.sign(nearer) == np.sign(residuals @ start)).all()


@pytest.mark.parametrize(
    ("start", "residuals", "solved"),
    [
        ([1 - 1e-11, 1e-11], [1, -1], True),
        ([0.5, 0.5], [1e6, -1e-3], True),
        ([0.5, 0.5], [1e-14, 2e-14], True),
        ([0.5, 0.5], [1, -1e-14], False),
        ([1.0], [np.nan], False),
    ],
)
def test_extreme_roots_are_found_and_rounding_is_not_chased(start, residuals, solved):
    start, residuals = np.array(start), np.array([residuals], dtype=float)
    roots = find_roots(start, residuals, residuals, noise=1e-12)
    assert roots.solved[0] == solved
    if solved:
        assert abs(balance(start, residuals, residuals, roots.epsilon)[0]) < 1e-12
    else:
        assert roots.epsilon[0] == 0
