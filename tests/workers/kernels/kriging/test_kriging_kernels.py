import numpy as np
import pytest
from numpy.testing import assert_allclose

from simulations.factor_model import factor_outcomes
from tests.workers.kernels.kriging import plain
from workers.kernels.kriging import dynamics, pools
from workers.kernels.kriging.covariances import KERNELS
from workers.kernels.kriging.variants import Units, krige


def quiet(*_):
    pass


@pytest.mark.parametrize(
    ("units", "periods", "pre"), [(3, 3, 2), (4, 12, 3), (25, 30, 22), (40, 9, 8), (6, 500, 450)]
)
@pytest.mark.parametrize("kind", ["positive", "signed", "skewed", "counts", "binary"])
def test_targets_and_placebos_equal_the_plain_recipe(units, periods, pre, kind):
    random = np.random.default_rng(units)
    table = factor_outcomes(random, units, periods) - 50
    table = {
        "positive": table + 200,
        "signed": table,
        "skewed": np.exp(table / 20) * random.lognormal(0, 2, (units, 1)),
        "counts": random.poisson(4, table.shape).astype(float),
        "binary": 1.0 * (random.random(table.shape) < 0.5),
    }[kind]
    given = Units(table[:, :pre], table[1:, pre:], np.empty((units, 0)))
    found = krige(given, KERNELS, periods - pre, None, quiet)
    expected = np.vstack(plain.counterfactual(table[0, :pre], table[1:]))
    assert_allclose(found.paths[:, pre:], expected, rtol=1e-8, atol=1e-8)
    assert_allclose(found.weights.sum(axis=1), 1, rtol=1e-5)
    assert not found.weights[1:].diagonal().any()


@pytest.mark.parametrize("name", dynamics.DYNAMICS)
def test_a_history_beyond_the_lags_still_gives_white_shocks_and_its_season(name):
    random, periods = np.random.default_rng(0), 3 * dynamics.MAX_LAGS
    season = np.tile(random.normal(0, 3, (12, 24)), periods // 24 + 1)
    table = season + random.normal(size=season.shape)
    errors, deviations, ahead = dynamics.forecast(name, table[:, :periods], 24, quiet)
    shocks = errors / deviations
    changes = np.diff(table[:, :periods])
    if name == "pooled":
        assert dynamics.rms(ahead - season[:, periods:]).mean() < 0.8
        assert abs(np.corrcoef(shocks[:, 24:].ravel(), shocks[:, :-24].ravel())[0, 1]) < 0.3
    else:  # Their memory is short, so nothing is lost.
        lags = np.arange(periods - 1)
        covariance = plain.change_autocovariance(name, changes, len(lags))
        root = np.linalg.cholesky(covariance[abs(lags[:, None] - lags)])
        assert_allclose(shocks.T, np.linalg.solve(root, changes.T), atol=1e-9)


def test_pools_hold_every_unit_once_and_keep_units_that_move_together():
    random = np.random.default_rng(0)
    region = np.append(random.integers(4, size=20), np.arange(200) % 4)
    moves = random.normal(size=(4, 60))[region] + 0.3 * random.normal(size=(220, 60))
    past = moves.cumsum(axis=1) * np.array([1, 1, 50, 50])[region, None]
    found = pools.split(past, 20, 4, quiet)
    assert sorted(np.concatenate([pool.targets for pool in found])) == list(range(20))
    assert sorted(np.concatenate([pool.donors for pool in found])) == list(range(200))
    for pool in found:
        assert len({*region[pool.targets], *region[20 + pool.donors]}) == 1


def test_identical_units_and_very_many_targets_make_bounded_pools():
    found = pools.split(np.ones((1300, 5)), 1000, 3, quiet)
    assert {len(pool.donors) for pool in found} == {100}
    assert max(len(pool.targets) for pool in found) <= pools.MAX_TARGETS
    assert sum(len(pool.targets) for pool in found) == 1000


@pytest.mark.parametrize("variant", [0, 7, 12, 27])
def test_one_step_ahead_is_the_forecast_that_the_same_weights_would_have_made(variant):
    table = factor_outcomes(np.random.default_rng(0), 8, 21) + 100
    fixed = np.eye(2 * len(dynamics.DYNAMICS) * len(KERNELS))[[variant]]
    given = Units(table[:, :20], table[1:, 20:], np.empty((8, 0)))
    found = krige(given, KERNELS, 1, fixed, quiet)
    scale, name = divmod(variant // len(KERNELS), len(dynamics.DYNAMICS))
    offset = 0.02 * table[:, :20].mean(axis=1) + 1e-4 * np.median(table[:, :20])
    series = np.log(table + offset[:, None]) if scale else table
    own = dynamics.forecast(dynamics.DYNAMICS[name], series[:, :19], 1, quiet)[2][:, 0]
    expected = own[0] + found.weights[0] @ (series[1:, 19] - own[1:])
    assert_allclose(found.one_step[0, -1], np.exp(expected) - offset[0] if scale else expected)
