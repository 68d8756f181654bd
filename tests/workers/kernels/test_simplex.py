import numpy as np
import pytest
from scipy.optimize import minimize, nnls

from workers.kernels import simplex
from workers.kernels.ridge_simplex import SharedDonors, ridge_simplex_weights
from workers.kernels.simplex import simplex_weights

KINDS = {
    "normal": lambda random, points: points,
    "binary": lambda random, points: (points > 0) * 1.0,
    "repeated": lambda random, points: points[random.integers(len(points), size=len(points))],
    "collinear": lambda random, points: points[:, :1] * points[0],
    "nearly collinear": lambda random, points: points[:, :1] * points[0] + 1e-7 * points,
    "high level": lambda random, points: np.round(2 * points) + 1000,
    "uneven sizes": lambda random, points: points * 10 ** random.uniform(-3, 3, (len(points), 1)),
}


def problems(kind, count):
    random = np.random.default_rng(0)
    for _ in range(count):
        shape = (random.integers(2, 150), random.integers(1, 25))
        points = KINDS[kind](random, random.normal(size=shape))
        yield points[1:], points[0]


def by_scipy(donors, target, penalty=0.0):
    offsets = np.vstack([(donors - target).T, np.sqrt(penalty) * np.eye(len(donors))])
    stacked = np.vstack([offsets / (np.abs(offsets).max() or 1), np.ones(len(donors))])
    solution = nnls(stacked, np.eye(len(stacked))[-1], maxiter=100_000)[0]
    return solution / solution.sum()


@pytest.mark.parametrize("kind", KINDS)
def test_the_fit_is_as_close_as_scipys_at_any_scale(kind):
    for donors, target in problems(kind, 60):
        weights, converged = simplex_weights(donors, target)
        assert converged
        assert weights.min() >= 0
        assert weights.sum() == pytest.approx(1, abs=1e-14)
        assert np.count_nonzero(weights) <= len(target) + 1
        offsets = donors - target
        best = np.linalg.norm(by_scipy(donors, target) @ offsets)
        assert np.linalg.norm(weights @ offsets) <= best + 1e-12 * np.abs(offsets).max()
        for factor in (1e-6, 1e6):
            rescaled = simplex_weights(factor * donors, factor * target).weights
            np.testing.assert_allclose(rescaled, weights, atol=1e-6)


def test_a_solver_of_another_family_finds_the_same_weights():
    random = np.random.default_rng(1)
    donors, target = random.normal(size=(12, 20)), random.normal(size=20)
    found = minimize(
        lambda w: np.sum((w @ donors - target) ** 2),
        np.full(12, 1 / 12),
        jac=lambda w: 2 * donors @ (w @ donors - target),
        bounds=[(0, 1)] * 12,
        constraints={"type": "eq", "fun": lambda w: w.sum() - 1},
        method="SLSQP",
        tol=1e-15,
    )
    np.testing.assert_allclose(simplex_weights(donors, target).weights, found.x, atol=1e-7)


def test_the_shortlist_misses_no_donor():
    random = np.random.default_rng(2)
    donors, target = random.normal(size=(10_000, 40)), 2 * random.normal(size=40)
    weights, converged = simplex_weights(donors, target)
    gap = weights @ donors - target
    assert converged
    assert gap @ gap > 1
    assert ((donors - target) @ gap).min() == pytest.approx(gap @ gap, rel=1e-10)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("inside", [False, True])
def test_the_quick_shortlist_changes_no_weight_even_among_equal_fits(kind, inside, monkeypatch):
    random = np.random.default_rng(3)
    points = KINDS[kind](random, random.normal(size=(600, 40)))
    donors, target = points[1:], points[:50].mean(axis=0) if inside else points[0] + 0.1
    quick = simplex_weights(donors, target).weights
    monkeypatch.setattr(simplex, "QUICK_SHORTLIST", 600)
    np.testing.assert_allclose(quick, simplex_weights(donors, target).weights, atol=1e-8)


def test_the_first_of_equal_donors_takes_the_weight():
    donors = np.array([[0.0, 0], [2, 0], [2, 0], [0, 0]])
    np.testing.assert_allclose(simplex_weights(donors, np.array([1, -1])).weights, [0.5, 0.5, 0, 0])


def test_stopping_short_is_reported_with_valid_weights():
    weights, converged = simplex_weights(np.eye(5), np.zeros(5), max_steps=2)
    assert not converged
    np.testing.assert_allclose(weights, [0.5, 0.5, 0, 0, 0])


@pytest.mark.parametrize(
    ("donors", "target"),
    [(np.eye(2), [np.nan, 0]), ([[0, 0], [np.inf, 0]], [1, 1]), (np.eye(2), [0, 0, 0])],
)
def test_bad_arrays_are_refused(donors, target):
    with pytest.raises(ValueError, match=r"finite|do not fit"):
        simplex_weights(np.array(donors), np.array(target))


def test_every_layout_shares_the_compilation_of_the_warm_up():
    simplex.warm_up()
    simplex_weights(np.arange(12).reshape(3, 4).T, np.arange(6.0, dtype=np.float32)[::2])
    assert len(simplex.solve.signatures) == 1


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("strength", [1e-6, 1e-3, 10])
def test_ridge_weights_equal_those_of_the_stacked_problem(kind, strength):
    for donors, target in problems(kind, 15):
        penalty = strength * (np.square(donors - target).sum(axis=1).mean() or 1)
        weights, converged = ridge_simplex_weights(donors, target, penalty)
        assert converged
        np.testing.assert_allclose(weights, by_scipy(donors, target, penalty), atol=1e-7)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("strength", [1e-9, 1e-5, 1e-2, 100])
def test_shared_donors_give_the_weights_of_each_problem_alone(kind, strength):
    random = np.random.default_rng(4)
    points = KINDS[kind](random, random.normal(size=(220, 64)))
    donors, penalty = points[1:], strength * points.var(axis=0).sum()
    shared = SharedDonors(donors)
    for target, without in ((points[0], None), (donors[0], 0), (donors[77], 77)):
        weights, converged = shared.weights(target, penalty, without)
        rest = donors if without is None else np.delete(donors, without, axis=0)
        alone = ridge_simplex_weights(rest, target, penalty)
        assert converged >= alone.converged
        np.testing.assert_allclose(weights, alone.weights, atol=1e-7)


@pytest.mark.parametrize("strength", [1e-5, 1e-2, 1])
def test_guesses_change_no_weight_and_are_nearly_right(strength):
    random = np.random.default_rng(5)
    donors = random.normal(size=(150, 70)).cumsum(axis=1) * random.lognormal(size=(150, 1))
    penalty, rows = strength * donors.var(axis=0).sum(), np.arange(10)
    shared = SharedDonors(donors)
    starts = shared.guesses(donors[rows], np.full(10, penalty), rows)
    for row, start in enumerate(starts):
        weights = shared.weights(donors[row], penalty, row, start).weights
        np.testing.assert_allclose(weights, shared.weights(donors[row], penalty, row)[0], atol=1e-9)
        if strength == 1:
            np.testing.assert_allclose(np.delete(start, row), weights, atol=0.01)


def test_a_vanishing_penalty_takes_the_most_even_exact_fit():
    square = np.array([[0.0, 0], [1, 0], [0, 1], [1, 1]])
    inside = ridge_simplex_weights(square, np.array([0.5, 0.6]), 0.0).weights
    np.testing.assert_allclose(inside, [0.2, 0.2, 0.3, 0.3], atol=1e-7)
    outside = ridge_simplex_weights(square, np.array([0.25, -1]), 0.0).weights
    np.testing.assert_allclose(outside, [0.75, 0.25, 0, 0], atol=1e-14)
