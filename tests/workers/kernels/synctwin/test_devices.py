"""No GPU is at hand, so these check what can be checked without one."""

import os
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest

from tests.workers.kernels.synctwin import plain
from workers.kernels.synctwin import matching, network, training
from workers.kernels.synctwin.visits import FOLLOW_UP_POINTS

ON_THE_SECOND_DEVICE = """
import jax, numpy as np
from tests.workers.kernels.synctwin.plain import ragged_units
from workers.kernels.synctwin import matching, training

places = {}

def watch(module, name):
    compiled = getattr(module, name)
    def watched(*arguments):
        answer = compiled(*arguments)
        for leaf in jax.tree.leaves(answer):
            places.setdefault(name, set()).update(device.id for device in leaf.devices())
        return answer
    setattr(module, name, watched)

for name in "training_step", "squared_errors", "encode_batch":
    watch(training, name)
watch(matching, "gumbel_steps")
rng, device = np.random.default_rng(0), jax.devices()[1]
visits = ragged_units(rng, [5] * 6)[1]
plan = training.Plan("gru_d", width=8, steps=2, batch_size=4)
trained = training.train(visits, np.arange(4), np.arange(4, 6), plan, rng, device, int)
summaries = training.summarise(trained.encoder, visits, device, int)
next(matching.gumbel_twins(
    summaries, np.arange(1), np.arange(1, 6),
    temperature=1.0, steps=2, rng=rng, device=device, checkpoint=int,
))
assert list(places.values()) == [{1}] * 4, places
"""


@pytest.mark.parametrize("kind", ["lstm", "gru_d"])
def test_the_training_step_and_the_encoder_lower_for_cuda(kind):
    rng = np.random.default_rng(0)
    batch = plain.ragged_units(rng, [5, 8])[1].batch(np.arange(2), 100)
    initial = network.initial_weights(kind, 3, 40, FOLLOW_UP_POINTS, rng)
    weights, state = training.start_optimiser(initial, jax.devices()[0])
    for function, arguments in (
        (training.training_step, (weights, state, batch, np.ones(2, np.float32), 1e-3)),
        (training.encode_batch, (weights, batch)),
    ):
        exported = jax.export.export(function, platforms=["cuda"])(*arguments)
        assert exported.platforms == ("cuda",)
        program = exported.mlir_module()
        assert "stablehlo.while" in program
        assert "custom_call" not in program
        assert "f64" not in program


def test_gumbel_matching_lowers_for_cuda():
    scores = np.zeros((32, 40), np.float32)
    targets, donors = np.zeros((32, 8), np.float32), np.zeros((40, 8), np.float32)
    problem = matching._Problem(targets, donors, scores == 0, 1.0, np.zeros(2, np.uint32))
    carry = scores, matching._ADAM.init(scores), np.float32(0)
    exported = jax.export.export(matching.gumbel_steps, platforms=["cuda"])(carry, problem, 0, 9)
    assert "stablehlo.while" in exported.mlir_module()


def test_all_work_runs_on_the_chosen_device():
    virtual = {"JAX_PLATFORMS": "cpu", "JAX_NUM_CPU_DEVICES": "2"}
    finished = subprocess.run(
        [sys.executable, "-c", ON_THE_SECOND_DEVICE],
        cwd=Path(__file__).resolve().parents[4],
        env=os.environ | virtual,
        capture_output=True,
        text=True,
    )
    assert finished.returncode == 0, finished.stderr
