import numpy as np
import pytest

from workers.kernels.blips.components import reduce_features


def factor_data(count=1000, width=15, rank=3, noise=0.5, seed=0):
    rng = np.random.default_rng(seed)
    factors = rng.normal(size=(count, rank))
    features = factors @ rng.normal(size=(rank, width)) + noise * rng.normal(size=(count, width))
    return features, factors.sum(axis=1) + rng.normal(size=count), factors


def reduce(features, outcome, rank=None):
    return reduce_features(features, outcome, [np.arange(len(outcome))], rank)


@pytest.mark.parametrize(
    ("count", "width", "rank", "noise"),
    [
        (1000, 15, 3, 0.5),
        (1000, 15, 3, 0),
        (1000, 15, 3, 1e-7),
        (1000, 4, 3, 0),
        (1000, 3, 3, 0),
        (1000, 6, 6, 0),
        (1000, 1, 1, 0),
        (40, 100, 3, 0.5),
        (40, 100, 3, 0),
    ],
)
def test_finds_the_rank(count, width, rank, noise):
    features, outcome, _ = factor_data(count, width, rank, noise)
    assert len(reduce(features, outcome).components.noise) == rank


def test_scores_are_uncorrelated_with_variance_one():
    features, outcome, _ = factor_data()
    scores = reduce(features, outcome).components.design(features)[:, 1:]
    np.testing.assert_allclose(np.cov(scores.T), np.eye(3), atol=1e-10)


def test_the_stated_noise_is_what_the_factors_leave_unexplained():
    features, outcome, factors = factor_data(count=20_000, noise=np.linspace(0.5, 3, 15))
    reduction = reduce(features, outcome)
    scores = reduction.components.design(features)[:, 1:]
    left = scores - factors @ np.linalg.lstsq(factors, scores)[0]
    np.testing.assert_allclose(reduction.components.noise, left.var(axis=0), rtol=0.1)
    assert reduction.noise_is_known


def test_an_unrelated_covariate_is_kept_only_if_it_matters():
    features, outcome, _ = factor_data()
    extra = np.random.default_rng(1).integers(2, size=(1000, 2))
    reduction = reduce(np.hstack([features, extra]), outcome + extra[:, 1])
    assert np.flatnonzero(reduction.promoted).tolist() == [16]
    assert len(reduction.components.noise) == 4


def test_collinear_dummies_do_not_hide_the_noise_in_other_features():
    features, outcome, _ = factor_data()
    dummies = np.eye(3)[np.arange(1000) % 3]
    noise = reduce(np.hstack([features, dummies, np.ones((1000, 1))]), outcome).components.noise
    assert (noise > 0).tolist() == [False, False, True, True, True]


def test_a_rank_that_is_too_high_adds_uncorrected_components():
    features, outcome, _ = factor_data()
    assert (reduce(features, outcome, 5).components.noise > 0).tolist() == [True] * 3 + [False] * 2


def test_correlated_or_scant_noise_is_not_known():
    features, outcome, _ = factor_data(count=5000, width=30, noise=0)
    white = np.random.default_rng(1).normal(size=(5000, 31))
    assert not reduce(features + white[:, 1:] + 0.3 * white[:, :-1], outcome).noise_is_known
    assert not reduce(*factor_data(width=4)[:2]).noise_is_known
