"""Short versions of the experiments in benchmarks/blips.py."""

import pytest

from benchmarks.blips_trials import coverage, typical_error
from simulations.dynamical import simulate


def datasets(count, units, **settings):
    return (simulate(units, seed=seed, **settings) for seed in range(count))


def test_error_falls_with_the_root_of_the_units_and_halves_the_peers():
    few, some, many = (typical_error(datasets(8, n), "time_varying") for n in (500, 2000, 8000))
    assert 3 < few / many < 5.5
    assert some < typical_error(datasets(8, 2000), "unrestricted") / 2
    assert some < typical_error(datasets(8, 2000), "dummies") / 2


@pytest.mark.parametrize(
    ("dynamics", "covariate_noise"),
    [("time_varying", 0), ("time_varying", 1.5), ("time_invariant", 1)],
)
def test_intervals_cover(dynamics, covariate_noise):
    invariant = dynamics == "time_invariant"
    data = datasets(
        100, 1500, covariates=12, covariate_noise=covariate_noise, time_invariant=invariant
    )
    covered = coverage(data, dynamics, paths=3)
    assert 0.92 <= covered.unit <= 0.98
    assert 0.92 <= covered.unit_effect <= 0.98
    assert 0.90 <= covered.mean_effect <= 0.99
