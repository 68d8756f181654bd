import jax
import numpy as np
import pytest

from workers.kernels.synctwin import matching

SUMMARIES = np.tanh(np.random.default_rng(0).normal(size=(60, 8)))
DONORS = np.arange(5, 42)
TARGETS = np.arange(20, 60)


def gumbel(steps, temperature=1.0, checkpoint=int):
    twins = matching.gumbel_twins(
        SUMMARIES,
        TARGETS,
        DONORS,
        temperature=temperature,
        steps=steps,
        rng=np.random.default_rng(0),
        device=jax.devices()[0],
        checkpoint=checkpoint,
    )
    return list(twins)


def test_exact_twins_are_optimal_and_never_use_the_target():
    for target, twin in zip(TARGETS, matching.exact_twins(SUMMARIES, TARGETS, DONORS), strict=True):
        others = DONORS[target != DONORS]
        assert set(twin.donors) <= set(others)
        residual = twin.weights @ SUMMARIES[twin.donors] - SUMMARIES[target]
        # No donor offers a way downhill.
        gap = twin.weights @ SUMMARIES[twin.donors] @ residual - min(SUMMARIES[others] @ residual)
        assert gap < 1e-10
        assert twin.distance == pytest.approx(np.linalg.norm(residual))


def test_gumbel_twins_approach_the_exact_ones_in_every_batch():
    exact = np.array([twin.distance for twin in matching.exact_twins(SUMMARIES, TARGETS, DONORS)])
    start, twins = gumbel(1), gumbel(8000)
    for target, before, twin, least in zip(TARGETS, start, twins, exact, strict=True):
        assert sorted(twin.donors) == [donor for donor in DONORS if donor != target]
        assert twin.weights.sum() == pytest.approx(1)
        assert least <= twin.distance < least + 0.5 * (before.distance - least)


def test_gumbel_twins_keep_only_their_largest_weights(monkeypatch):
    whole = gumbel(200)[0]
    monkeypatch.setattr(matching, "MOST_DONORS", 5)
    cut = gumbel(200)[0]
    assert cut.donors.tolist() == whole.donors[:5].tolist()
    assert cut.weights == pytest.approx(whole.weights[:5] / whole.weights[:5].sum())


def test_gumbel_matching_can_be_stopped():
    def stop():
        raise InterruptedError

    with pytest.raises(InterruptedError):
        gumbel(200_000, checkpoint=stop)
