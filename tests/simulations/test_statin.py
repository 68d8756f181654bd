import subprocess
import sys
from pathlib import Path

import numpy as np
import polars as pl
import pytest

from simulations.statin import Design, simulate
from tests.shared_data import shared_file

ROOT = Path(__file__).resolve().parents[2]


@pytest.mark.parametrize(
    ("controls", "means", "sds", "size", "mean"),
    [
        (200, (0.0077, 0.1252, 1.0176), (1.1202, 5.0249, 11.565), 0.5494, -0.0715),
        (1000, (0.0083, 0.1230, 1.0264), (1.0059, 4.4988, 10.756), 0.5986, -0.0093),
    ],
)
def test_seed_100_gives_the_papers_patients(controls, means, sds, size, mean):
    sample = simulate(Design(controls=controls))["test"]
    effects = sample.truth["effect_true"].to_numpy()
    assert sample.means == pytest.approx(means, abs=1e-4)
    assert sample.sds == pytest.approx(sds, rel=1e-4)
    assert (abs(effects).mean(), effects.mean()) == pytest.approx((size, mean), abs=1e-4)


def test_every_effect_agrees_with_the_authors_simulator():
    theirs = pl.read_csv(shared_file("pkpd/pkpd_n200_truth.csv.gz"))
    for name in "train", "test":
        ours = simulate(Design())[name].truth["effect_true"].to_numpy()
        np.testing.assert_allclose(ours, theirs.filter(split=name)["effect_true"], atol=5e-4)


def test_masked_data_are_the_full_data_less_some_earlier_cells():
    full, masked = (simulate(Design(40, 20, kept=kept))["train"].table for kept in (1.0, 0.5))
    kept = masked["outcome"].is_not_null()
    assert masked.filter(kept)["outcome"].equals(full.filter(kept)["outcome"])
    assert kept.filter(masked["time"] > 25).all()
    assert kept.filter(masked["time"] <= 25).mean() == pytest.approx(0.5, abs=0.05)


def test_uneven_patients_have_visits_and_starts_of_their_own():
    table = simulate(Design(40, 20, uneven=True))["test"].table
    assert table["index_time"].n_unique() > 20
    assert table["unit"].value_counts()["count"].n_unique() > 5
    starts = table.filter(treated=1).group_by("unit").agg(pl.min("time"), pl.min("index_time"))
    assert (starts["time"] == starts["index_time"]).all()


def test_the_example_is_what_the_simulator_prints():
    command = [sys.executable, "-m", "simulations.statin"]
    printed = subprocess.run(command, cwd=ROOT, capture_output=True, check=True).stdout
    assert printed == (ROOT / "examples" / "statin.csv").read_bytes()
