import jax
import numpy as np
import pytest

from tests.workers.kernels.synctwin import plain
from workers.kernels.synctwin import network, training
from workers.kernels.synctwin.curves import Curves
from workers.kernels.synctwin.visits import FOLLOW_UP_POINTS, bucket

COUNTS = [10, 1, 4, 7, 9]
KINDS = pytest.mark.parametrize("kind", ["lstm", "gru_d"])


def problem(kind):
    rng = np.random.default_rng(1)
    units, visits = plain.ragged_units(rng, COUNTS, gaps=kind == "gru_d")
    visits.outcomes[:3, :4] = rng.normal(size=(3, 4))
    weights = network.initial_weights(kind, 3, 8, FOLLOW_UP_POINTS, rng)
    weights["encoder.attention"] = rng.normal(0, 5, (8, 1)).astype(np.float32)
    return units, visits, weights


def plain_losses(weights, units, visits):
    history, outcome = [], []
    for (values, times), outcomes in zip(units, visits.outcomes, strict=True):
        c = plain.summary(weights, values, times)
        history.append((plain.reconstruction(weights, c, times) - values).ravel())
        outcome.append(weights["head.output"] @ c + weights["head.bias"][:, 0] - outcomes)
    return np.array([np.nanmean(np.concatenate(part) ** 2) for part in (history, outcome)])


def train(visits, **plan):
    plan = training.Plan("gru_d", width=8, batch_size=32, **plan)
    rng, device = np.random.default_rng(0), jax.devices()[0]
    return training.train(visits, np.array([0, 1, 3]), np.array([2]), plan, rng, device, int)


@KINDS
def test_padded_batches_give_each_units_own_summary(kind):
    units, visits, weights = problem(kind)
    encoder = {name: array for name, array in weights.items() if name.startswith("encoder.")}
    found = training.summarise(encoder, visits, jax.devices()[0], int)
    np.testing.assert_allclose(found, [plain.summary(weights, *unit) for unit in units], atol=2e-6)


@KINDS
def test_a_step_follows_the_gradient_of_the_weighted_losses(kind):
    units, visits, weights = problem(kind)
    shares = np.array([0.5, 3], np.float32)
    start = training.start_optimiser(weights, jax.devices()[0])
    moved, state, losses = training.training_step(
        *start, visits.batch(np.arange(5), 32), shares, 1e-3
    )
    assert np.asarray(losses) == pytest.approx(plain_losses(weights, units, visits), rel=1e-5)
    for name, array in weights.items():
        way = 1e-6 * np.random.default_rng(0).normal(size=array.shape)
        up, down = (plain_losses(weights | {name: array + w}, units, visits) for w in (way, -way))
        # After one step, Adam's first moment is a tenth of the gradient.
        slope = 10 * np.sum(np.asarray(state.mu[name]) * way)
        assert slope == pytest.approx(shares @ (up - down) / 2, rel=1e-3, abs=1e-13), name
    change = np.asarray(moved["decoder.output"]) - weights["decoder.output"]
    np.testing.assert_allclose(change, -1e-3 * np.sign(state.mu["decoder.output"]), rtol=1e-2)


def test_a_batch_without_controls_has_a_finite_step():
    _, visits, weights = problem("gru_d")
    start = training.start_optimiser(weights, jax.devices()[0])
    batch = visits.batch(np.array([3, 4]), 32)
    moved, _, losses = training.training_step(*start, batch, np.ones(2, np.float32), 1e-3)
    assert losses[1] == 0
    assert all(np.isfinite(array).all() for array in moved.values())


def test_training_stops_early_and_keeps_the_best_weights():
    visits = problem("gru_d")[1]
    stopped = train(visits, steps=5000, patience=100, learning_rate=0.02)
    assert stopped.steps[-1] == stopped.best_step + 100 < 5000
    assert stopped.best_step == stopped.steps[stopped.losses[:, 2:].sum(axis=1).argmin()]
    shorter = train(visits, steps=stopped.best_step, learning_rate=0.02)
    np.testing.assert_equal(stopped.encoder, shorter.encoder)


def test_buckets_hold_their_sizes_with_little_waste():
    sizes = np.arange(7, 3000)
    rounded = np.array([bucket(size) for size in sizes])
    assert (rounded >= sizes).all() and (rounded < 1.43 * sizes).all()
    assert len(set(rounded)) < 20


def test_curves_interpolate_within_one_unit_only():
    rng = np.random.default_rng(0)
    units = np.repeat([0, 2, 3], [6, 1, 4])
    times = np.concatenate([np.sort(rng.uniform(-9, 9, count)) for count in (6, 1, 4)])
    values, asked = rng.normal(size=11), np.append(np.linspace(-30, 30, 41), times)
    found = Curves(units, times, values, 4).at(np.arange(4), asked)
    assert np.isnan(found[1]).all()
    for unit in 0, 2, 3:
        own = units == unit
        np.testing.assert_allclose(found[unit], np.interp(asked, times[own], values[own]))
        assert (found[unit, 41:][own] == values[own]).all()
