from itertools import product

import numpy as np
import pytest

from benchmarks.coverage import METHODS
from tests.inprocess import estimate, rows_of
from tests.shared_data import shared_file
from tests.studies import codes, outcomes, study

MPDTA = {"unit": "county", "time": "year", "outcome": "lemp", "first_treated": "first_treated"}
CASTLE = {"unit": "state", "time": "year", "outcome": "l_homicide", "treatment": "post"}


@pytest.mark.parametrize(
    ("file", "panel", "att", "error"),
    [
        ("designs/mpdta.csv", MPDTA, -0.0397636, 0.01205),
        ("designs/mpdta.csv", MPDTA | {"comparison": "never_treated"}, -0.0399513, 0.01203),
        ("designs/mpdta.csv", MPDTA | {"covariates": ["lpop"]}, -0.0413748, 0.01138),
        ("castle.csv", CASTLE, 0.0174121, 0.03962),
    ],
)
def test_it_agrees_with_diff_diff(file, panel, att, error):
    result = estimate(METHODS["did"], shared_file(file), panel).result
    assert result.basis == "units"
    assert result.att.estimate == pytest.approx(att, abs=1e-6)
    assert result.att.standard_error == pytest.approx(error, rel=0.03)
    assert result.cumulative_effect.standard_error is None
    if panel is MPDTA:
        after = result.event_time[-4:]
        effects = [-0.0189222, -0.0535893, -0.1362743, -0.1008114]
        assert [each.estimate for each in after] == pytest.approx(effects, abs=1e-6)
        errors = [0.01204, 0.01695, 0.0354, 0.03436]
        assert [each.standard_error for each in after] == pytest.approx(errors, rel=0.03)


def plain_gaps(table, starts, weights, sizes):
    """One weighted regression for each treated cell. Periods count from 0."""
    gaps = np.full(table.shape, np.nan)
    for unit, time in product(range(len(table)), range(table.shape[1])):
        if time >= starts[unit]:
            base = np.flatnonzero(np.isfinite(table[unit, : starts[unit]]))[-1]
            changes = table[:, time] - table[:, base]
            donors = (starts > time) & np.isfinite(changes)
            line = np.polyfit(sizes[donors], changes[donors], 1, w=np.sqrt(weights[donors]))
            gaps[unit, time] = changes[unit] - np.polyval(line, sizes[unit])
    return gaps


def plain_att(table, starts, weights, sizes):
    gaps = plain_gaps(table, starts, weights, sizes)
    return weights @ np.nansum(gaps, axis=1) / (weights @ np.isfinite(gaps).sum(axis=1))


def test_gaps_weights_and_a_covariate_match_plain_regressions_and_their_jackknife():
    random, table = np.random.default_rng(0), outcomes(60, 6)
    starts = np.repeat([2, 4, 9], [12, 12, 36])
    table[:, 1:][random.random((60, 5)) < 0.1] = np.nan
    weights, sizes = random.uniform(1, 3, 60), random.normal(size=60) + 0.7 * (starts < 9)
    rows = [
        row | {"w": weights[at // 6], "size": sizes[at // 6]}
        for at, row in enumerate(rows_of(table))
    ]
    treated = {f"u{unit}": int(starts[unit]) + 1 for unit in range(24)}
    att = study("did", rows, treated, panel={"weights": "w", "covariates": ["size"]}).result.att

    inputs = table, starts, weights, sizes
    assert att.estimate == pytest.approx(plain_att(*inputs), abs=1e-9)
    left_out = [plain_att(*(np.delete(each, unit, 0) for each in inputs)) for unit in range(60)]
    assert att.standard_error == pytest.approx(np.std(left_out) * np.sqrt(59), rel=0.06)


def test_one_pre_period_is_enough_and_the_model_rebuilds_the_path():
    table = np.array([[1.0, 9], [2, 3], [4, 7]])
    result, parameters = study("did", table, {"u0": 2})
    assert result.att.estimate == 6
    (unit,) = parameters.cohorts[0].model.units
    assert unit.weights == result.units[0].weights == {"u1": 0.5, "u2": 0.5}
    assert (unit.adjustments + table[1:].mean(axis=0)).tolist() == [1, 3]


def test_covariates_that_the_donors_cannot_carry_are_left_out_with_a_warning():
    rows = [row | {"size": int(row["unit"][1:])} for row in rows_of(outcomes(3, 4))]
    given = study("did", rows, {"u0": 3}, panel={"covariates": ["size"]}).result
    assert given.att == study("did", rows, {"u0": 3}).result.att
    assert "unused_input" in codes(given)
