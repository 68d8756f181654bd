import numpy as np
import pytest

from service.panels.grid.assignment import NEVER
from service.panels.grid.building import first_treated_positions
from tests.service.tables.samples import (
    admitted,
    long_rows,
    panel_of,
    records_of,
    refusal,
    spec_of,
    warnings_of,
)

ROWS = long_rows({"20": [1, 2, 3], "Utah": [4, 5, 6]}, [2000, 2002, 2004])


def flagged(*flags):
    cells = [*flags, *[flags[0]] * len(flags)]
    rows = long_rows({"a": [1] * len(flags), "b": [1] * len(flags)})
    return [row | {"on": flag} for row, flag in zip(rows, cells, strict=True)]


@pytest.mark.parametrize("label", ["20", "20.0"])
@pytest.mark.parametrize("period", [2002, 2002.0, "2002"])
def test_treated_names_a_unit_and_a_period_in_any_spelling(label, period):
    panel = panel_of(ROWS, treated={label: period})
    assert panel.assignment.first_treated.tolist() == [1, NEVER]
    assert panel.outcome.tolist() == [[1, 2, 3], [4, 5, 6]]


@pytest.mark.parametrize(
    ("treated", "pointer", "said"),
    [
        ({"utah": 2002}, "/panel/treated/utah", "Did you mean 'Utah'?"),
        ({"Utah": 2000}, "/panel/treated/Utah", "no pre-period for 'Utah'"),
        ({"Utah": 1990}, "/panel/treated/Utah", "outside the data, whose periods run from 2000"),
        ({"Utah": 2005}, "/panel/treated/Utah", "outside the data"),
        ({"Utah": 2003}, "/panel/treated/Utah", "between the periods 2002 and 2004"),
        ({"20": 2002, "20.0": 2004}, "/panel/treated/20.0", "twice"),
        ({"20": 2002, "Utah": 2002}, "/panel/treated", "no donor"),
        (None, "/panel/treated", "No unit is treated"),
    ],
)
def test_a_start_that_cannot_be_used(treated, pointer, said):
    problem = refusal(admitted, ROWS, treated=treated)
    assert problem.errors[0].pointer == pointer
    assert said in problem.detail


@pytest.mark.parametrize(
    ("off", "on"),
    [(0, 1), ("0.0", "1.0"), (False, True), ("FALSE", "True"), ("no", "Yes"), (None, 1)],
)
def test_spellings_of_the_treatment(off, on):
    assert panel_of(
        flagged(off, off, on, on), treatment="on"
    ).assignment.first_treated.tolist() == [2, NEVER]


@pytest.mark.parametrize(
    ("flags", "said"),
    [
        ((0, 1, "NA", 0), "starts or ends is unknown"),
        ((0, 2, 1), "holds '2', for 'a' at 2"),
        ((0, "NA", 1), "start of the treatment is unknown"),
        ((0, 0), "No unit is treated"),
        ((1, 1), "no pre-period"),
    ],
)
def test_a_treatment_that_cannot_be_used(flags, said):
    assert said in refusal(admitted, flagged(*flags), treatment="on").detail


def test_a_start_in_ragged_data_need_not_be_a_period():
    starts = first_treated_positions(records_of(ROWS), spec_of(treated={"Utah": 2002.5}))
    np.testing.assert_equal(starts, [np.nan, 2002.5])


GAPPY = long_rows(
    {
        "a": [1, None, 3, None, None, 100, None, 104],
        "b": [None, 2, None, None, None, 10, 11, None],
        "c": [1, 2, 3, 4, 5, 6, 7, 8],
    }
)


def test_gaps_are_refused_by_name_or_kept_with_a_warning():
    problem = refusal(panel_of, GAPPY, treated={"a": 5})
    assert "9 cells: 'a' at 2, 'a' at 4" in problem.detail
    panel = panel_of(GAPPY, gaps="all", treated={"a": 5})
    assert np.isnan(panel.outcome).sum() == 9
    assert "9 cells" in warnings_of(panel)["missing_cells"]


def test_interpolation_never_crosses_the_start_of_a_treatment():
    panel = panel_of(GAPPY, treated={"a": 5}, missing="interpolate")
    assert panel.outcome[0].tolist() == [1, 2, 3, 3, 100, 100, 102, 104]
    assert panel.outcome[1].tolist() == [2, 2, 4, 6, 8, 10, 11, 11]
    warnings = warnings_of(panel)
    assert "'a' at 2, 7; 'b' at 3, 4, 5 (5 cells)" in warnings["interpolated_cells"]
    assert "'a' at 4, 5; 'b' at 1, 8 (4 cells)" in warnings["extended_cells"]
    assert "'a' at 5, 7 (2 cells)" in warnings["filled_treated_cells"]


@pytest.mark.parametrize("seed", range(5))
def test_interpolation_equals_numpy_within_each_phase(seed):
    random = np.random.default_rng(seed)
    times = np.cumsum(random.integers(1, 4, 12))
    values = random.normal(size=(6, 12))
    hidden = random.random(values.shape) < 0.5
    hidden[:, [3, 9]] = False
    series = dict(enumerate(np.where(hidden, None, values).tolist()))
    rows = long_rows(series, times.tolist())
    panel = panel_of(rows, treated={"0": int(times[6])}, missing="interpolate")
    for unit, phase in [
        (0, slice(6)),
        (0, slice(6, None)),
        *((u, slice(None)) for u in range(1, 6)),
    ]:
        seen = ~hidden[unit, phase]
        expected = np.interp(times[phase], times[phase][seen], values[unit, phase][seen])
        np.testing.assert_allclose(panel.outcome[unit, phase], expected, atol=1e-12)


@pytest.mark.parametrize(
    ("series", "said"),
    [
        ({"a": [None, None, 3, 4], "b": [1, 2, 3, 4]}, "in the pre-period for 'a'"),
        ({"a": [1, 2, None, None], "b": [1, 2, 3, 4]}, "after the treatment starts for 'a'"),
        ({"a": [1, 2, 3, 4], "b": [None] * 4}, "at all for 'b'"),
    ],
)
def test_nothing_is_filled_from_nothing(series, said):
    problem = refusal(panel_of, long_rows(series), treated={"a": 3}, missing="interpolate")
    assert said in problem.detail


def test_every_dropped_unit_is_named():
    series = {f"u{n}": [None, 1] for n in range(15)} | {"a": [1, 2], "b": [3, 4]}
    rows = [row | {"x": 5} for row in long_rows(series)]
    panel = panel_of(rows, treated={"a": 2, "u0": 2}, missing="drop_units", covariates=["x"])
    assert (panel.units, panel.assignment.first_treated.tolist()) == (("a", "b"), [1, NEVER])
    assert panel.covariates["x"].shape == (2, 2)
    message = warnings_of(panel)["dropped_units"]
    assert "'u0' (treated)" in message
    assert all(f"'u{n}'" in message for n in range(15))
    assert (
        "no treated unit" in refusal(panel_of, rows, treated={"u0": 2}, missing="drop_units").detail
    )
