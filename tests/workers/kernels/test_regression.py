import numpy as np
import pytest
from sklearn import linear_model
from sklearn.preprocessing import StandardScaler

from workers.kernels import learners
from workers.kernels.learners import LEARNERS, train_and_predict
from workers.kernels.low_rank import RowDowndates, signal_rank
from workers.kernels.regression import Ridge


@pytest.fixture(params=[(25, 6), (6, 25)], ids=["tall", "wide"])
def regression(request):
    random = np.random.default_rng(0)
    n, m = request.param
    features = random.normal(5, 3, (n + 1, m))
    features[:, 1] = 0.1
    scaled = StandardScaler().fit(features[1:]).transform(features)
    return features, scaled, random.normal(size=(n, 3))


def by_sklearn(features, outcomes, query):
    return linear_model.Ridge(alpha=5).fit(features, outcomes).predict(query[None])[0]


def test_equal_weights_corrected_give_the_ridge_prediction(regression):
    features, scaled, outcomes = regression
    equal = np.full((1, len(outcomes)), 1 / len(outcomes))
    weights = Ridge(features[1:], 5).corrected(equal, features[:1])
    np.testing.assert_allclose(weights[0] @ outcomes, by_sklearn(scaled[1:], outcomes, scaled[0]))


def test_left_out_residuals_equal_refitting_without_each_donor(regression):
    features, scaled, outcomes = regression
    expected = [
        outcome - by_sklearn(np.delete(scaled[1:], j, 0), np.delete(outcomes, j, 0), scaled[1 + j])
        for j, outcome in enumerate(outcomes)
    ]
    np.testing.assert_allclose(Ridge(features[1:], 5).left_out_residuals(outcomes), expected)


def test_leverage_gives_the_error_of_refitting_without_the_feature(regression):
    features, scaled, _ = regression
    seen = features[0, 0] - by_sklearn(scaled[1:], features[1:, 0], scaled[0])
    unseen = features[0, 0] - by_sklearn(scaled[1:, 1:], features[1:, 0], scaled[0, 1:])
    assert seen / (1 - Ridge(features[1:], 5).feature_leverage()[0]) == pytest.approx(unseen)


@pytest.mark.parametrize("centred", [False, True])
@pytest.mark.parametrize("rows", [4, 30])
def test_a_downdate_keeps_the_gram_matrix_of_the_other_rows(rows, centred):
    matrix = np.random.default_rng(0).normal(size=(rows, 5))
    matrix[0] *= 1e9
    downdates = RowDowndates(matrix, centred)
    for row in (None, 0, 1):
        rest = matrix if row is None else np.delete(matrix, row, axis=0)
        rest = rest - rest.mean(axis=0) if centred else rest
        factor = downdates.factor(row)
        np.testing.assert_allclose(factor.T @ factor, rest.T @ rest, rtol=1e-9)


def test_the_signal_rank_counts_the_factors():
    random = np.random.default_rng(0)
    matrix = random.normal(size=(60, 3)) @ random.normal(size=(3, 40)) + random.normal(
        size=(60, 40)
    )
    assert signal_rank(np.linalg.svd(matrix, compute_uv=False), matrix.shape) == 3


@pytest.mark.parametrize("name", LEARNERS)
def test_a_learner_learns_what_no_line_can_and_reaches_checkpoints(name):
    features = np.random.default_rng(0).uniform(-2, 2, (400, 2))
    outcomes = np.column_stack([np.abs(features[:, 0]), np.full(400, 7.0)])
    calls = []
    predicted = train_and_predict(
        LEARNERS[name], features[:300], outcomes[:300], features[300:], 0, lambda: calls.append(1)
    )
    assert np.mean((predicted - outcomes[300:])[:, 0] ** 2) < 0.1 * outcomes[:, 0].var()
    assert (predicted[:, 1] == 7).all()
    assert len(calls) >= 10


@pytest.mark.parametrize(("donors", "periods", "outlier"), [(12, 400, 1), (2000, 80, 1e4)])
def test_the_network_stays_stable_on_long_or_lopsided_panels(donors, periods, outlier, monkeypatch):
    monkeypatch.setattr(learners, "STEPS", 400)
    random = np.random.default_rng(0)
    series = random.normal(size=(donors, 1)) + 0.05 * random.normal(size=(donors, periods))
    series[0] *= outlier
    past, future = series[:, :-20], series[:, -20:]
    predicted = train_and_predict(LEARNERS["mlp"], past, future, past, 0, lambda: None)
    assert np.mean((predicted - future) ** 2) < 0.05 * future.var()
