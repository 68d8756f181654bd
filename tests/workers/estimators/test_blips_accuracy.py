import numpy as np
import pytest

from benchmarks.blips_trials import ask, random_paths
from simulations.dynamical import simulate


@pytest.mark.parametrize(
    ("dynamics", "settings"),
    [
        ("time_varying", {}),
        ("time_varying", {"covariates": 0, "pre_periods": 5, "control": (1, 0, 2, 2, 0, 1, 0)}),
        ("time_varying", {"actions": 5, "covariates": 3}),
        ("time_invariant", {"time_invariant": True}),
        ("time_invariant", {"time_invariant": True, "covariates": 2, "pre_periods": 3}),
    ],
)
def test_without_noise_every_unit_is_recovered_on_any_sequence(dynamics, settings):
    data = simulate(1000, 7, noise=0, **settings)
    whole = random_paths(data, 200)
    observed = set(map(tuple, data.actions[:, data.pre_periods :].tolist()))
    assert len(set(whole) - observed) > 100
    paths = whole + [path[: 1 + index % 6] for index, path in enumerate(whole[:30])]
    for path, answer in zip(paths, ask(data, paths, dynamics).sequences, strict=True):
        assert np.abs(answer.units.estimate - data.truth(path)).max() < 1e-8


def test_the_simulator_confounds_departures_and_adapts_later_actions():
    data = simulate(5000)
    opened = data.actions[:, 0] > 0
    assert np.abs(data.factors[opened].mean(axis=0) - data.factors.mean(axis=0)).max() > 0.15
    ones = data.actions[:, 0] == 1
    noise = (data.outcome[:, 0] - data.truth((1,)))[ones]
    assert abs(noise.mean()) < 0.15
    assert np.corrcoef(noise, data.actions[ones, 1])[0, 1] > 0.2
