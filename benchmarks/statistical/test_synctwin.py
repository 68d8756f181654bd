"""Short versions of the experiments in benchmarks/synctwin.py."""

import numpy as np

from benchmarks.synctwin_protocol import (
    coverage,
    mean_absolute_error,
    run_job,
    splits_of,
    synthetic_control_error,
    uncorrected_error,
)
from simulations.statin import CHANNELS, Design, simulate
from tests.shared_data import FOLDER, shared_file


def test_training_does_the_work_and_intervals_cover():
    design = Design(kept=0.5)
    train, test = splits_of(design, None)
    (result, trained), (_, untrained) = (run_job(train.table, steps=steps) for steps in (1000, 0))
    assert uncorrected_error(test, trained) < 0.8 * uncorrected_error(test, untrained)
    corrected = mean_absolute_error(run_job(test.table, trained)[0], test.truth)
    assert corrected < synthetic_control_error(test, design, CHANNELS)
    losses = result.diagnostics.restarts[0].losses
    assert losses.validation_reconstruction[-1] < 0.06 * losses.validation_reconstruction[0]
    assert losses.validation_outcome[-1] < 0.06 * losses.validation_outcome[0]

    samples = [sample for seed in (0, 1) for sample in simulate(design, seed).values()]
    shares = [coverage(run_job(each.table, trained)[0], each.truth) for each in samples]
    visits, means, _ = np.mean(shares, axis=0)
    assert 0.92 <= visits <= 0.98 and 0.92 <= means <= 0.98


def test_the_published_error_is_met_on_the_authors_data():
    shared_file("pkpd/pkpd_n200_m1.csv.gz")
    train, test = splits_of(Design(kept=1.0), FOLDER)
    encoder = run_job(train.table, steps=300)[1]
    assert encoder.encoder == "lstm"
    assert uncorrected_error(test, encoder) <= 0.128
