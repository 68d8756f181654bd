"""Columns that say when a treatment starts."""

import pytest

from service.panels.grid.assignment import NEVER
from service.panels.grid.building import build_history
from tests.service.panels.rows import ROWS
from tests.service.tables.samples import (
    admitted,
    long_rows,
    panel_of,
    records_of,
    refusal,
    spec_of,
    warnings_of,
)


def test_a_history_has_no_treated_unit():
    rows = ROWS + long_rows({"c": [1, None, 1, 1]})
    assert "tasc" not in refusal(build_history, records_of(rows), spec_of()).detail
    history = build_history(records_of(rows), spec_of(missing="drop_units"))
    assert history.assignment.first_treated.tolist() == [NEVER, NEVER]


def test_a_treatment_column_of_another_kind_points_to_the_field_for_it():
    def detail(flags):
        rows = [row | {"on": flag} for row, flag in zip(ROWS, flags, strict=True)]
        return refusal(panel_of, rows, treatment="on").detail

    assert "panel.first_treated" in detail([3] * 4 + [0] * 4)
    assert "panel.first_treated" not in detail([0, 0, 3, 3] + [0] * 4)


@pytest.mark.parametrize(
    ("starts", "said"),
    [
        ([2, 2, 3, 3], "varies within 'a'"),
        (["soon"] * 4, "'soon' is not a time"),
        ([1] * 4, "no pre"),
    ],
)
def test_a_column_of_starts_that_cannot_be_used(starts, said):
    rows = [row | {"g": start} for row, start in zip(ROWS, starts + [0] * 4, strict=True)]
    problem = refusal(admitted, rows, first_treated="g")
    assert problem.errors[0].pointer == "/panel/first_treated"
    assert said in problem.detail


def with_starts(first, starts):
    rows = long_rows({unit: [1, 2, 4, 3, 5] for unit in "abc"}, range(first, first + 5))
    return [row | {"g": starts["abc".index(row["unit"])]} for row in rows]


@pytest.mark.parametrize(
    ("first", "starts", "places", "in_doubt"),
    [
        *((-2, (0, 1, mark), [2, 3, NEVER], False) for mark in (None, "never", "Inf", 999)),
        (-2, (0, 0, 3), [2, 2, NEVER], False),
        (-2, (0, 1, 0), [NEVER, 3, NEVER], True),
        (-2, (0, 1, 3), [NEVER, 3, NEVER], True),
        (0, (0, 2, None), [NEVER, 2, NEVER], True),
        (0, (0, 2, 0), [NEVER, 2, NEVER], False),
        (1, (0, 2, None), [NEVER, 1, NEVER], False),
    ],
)
def test_a_first_treated_period_of_zero(first, starts, places, in_doubt):
    panel = panel_of(with_starts(first, starts), first_treated="g")
    assert panel.assignment.first_treated.tolist() == places
    assert ("zero_start" in warnings_of(panel)) == in_doubt


def test_choosing_rows_does_not_change_what_a_start_of_zero_means():
    rows = with_starts(-2, (0, 1, None))
    assert panel_of(rows, first_treated="g", donors=["c"]).units == ("a", "b", "c")
    assert panel_of(rows, first_treated="g", exclude=["c"], end=0).assignment.first_treated[0] == 2
    assert panel_of(rows, first_treated="g", start=0).assignment.first_treated[0] == 0


def test_an_empty_cell_beside_a_units_start_does_not_mark_the_never_treated():
    rows = with_starts(-2, (0, 1, 0))
    rows[5]["g"] = None
    assert panel_of(rows, first_treated="g").assignment.first_treated.tolist() == [NEVER, 3, NEVER]
