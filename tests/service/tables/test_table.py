from pathlib import Path

import numpy as np
import pytest

from service.tables.profile import profile_table
from service.tables.table import NumberColumn, Table
from tests.service.tables.samples import records_of, refusal, table_of


@pytest.mark.parametrize(
    "values",
    [
        [1, -2, np.nan],
        [0.1, 89.85, np.nan],
        [1 / 3, 1e300, -np.inf],
        [2**31, 1],
        [-(2**31), 1],
        [-(2**31) / 10, 0.5],
        [2**32 + 1, np.nan],
        [*range(70_000), np.nan, 0.5],
    ],
)
def test_numbers_are_stored_exactly(values):
    table = Table(len(values), {"y": NumberColumn(np.array(values, dtype=float))}, [])
    np.testing.assert_equal(Table.from_bytes(table.to_bytes()).cells["y"].values, values)


def test_a_table_stored_in_format_1_stays_readable():
    table = Table.from_bytes(Path(__file__).with_name("format_1.table").read_bytes())
    records = records_of(table, covariates=["scaled", "double", "whole"])
    assert (records.units, records.periods) == (("01001",), ("2021-Q1", "2021-Q2"))
    assert records.outcome.tolist() == [1234.5, 2]
    np.testing.assert_equal(records.covariates["scaled"], [0.25, np.nan])
    assert records.covariates["double"].tolist() == [1 / 3, 1e30]
    np.testing.assert_equal(records.covariates["whole"], [np.nan, -7])
    assert [table.row_number(row) for row in range(2)] == [2, 4]


def test_the_profile():
    table = table_of(
        "code;when;either;count;price;on;name;blank\n"
        "01001;13.01.2021;01.02.2021;3;1,5;yes;a;\n"
        "01003;02.01.2021;01.03.2021;NA;-2,5;No;b;\n"
        "01003;02.01.2021;01.03.2021;10;1,5;;b;\n"
    )
    profile = profile_table(table)
    assert [(c.kind, c.missing, c.distinct, c.minimum, c.maximum) for c in profile] == [
        ("text", 0, 2, None, None),
        ("time", 0, 2, "2021-01-02", "2021-01-13"),
        ("time", 0, 2, None, None),
        ("integer", 1, 2, 3, 10),
        ("number", 0, 2, -2.5, 1.5),
        ("boolean", 1, 2, None, None),
        ("text", 0, 2, None, None),
        ("empty", 3, 0, None, None),
    ]
    assert profile[0].examples == ["01001", "01003"]


def test_none_is_a_gap_among_numbers_and_dates_but_not_among_words():
    table = table_of("action,count,start\nnone,1,none\ncoupon,none,2021-01-13\nNA,3,2021-01-14\n")
    action, *others = profile_table(table)
    assert (action.missing, action.distinct, action.examples) == (1, 2, ["none", "coupon"])
    assert [(each.kind, each.missing) for each in others] == [("integer", 1), ("time", 1)]


def test_the_profile_of_typed_numbers_holds_no_infinity():
    (column,) = profile_table(table_of([{"y": 1.5}, {"y": np.inf}, {"y": 1.5}]))
    assert (column.kind, column.distinct, column.minimum, column.maximum) == (
        "number",
        2,
        1.5,
        None,
    )


@pytest.mark.parametrize(
    ("values", "expected"),
    [
        ([3, np.nan, 0.0, -0.0, 3, -np.nan], ("integer", 2, 2, 0, 3, ["3", "0"])),
        ([*[7] * 70_000, -0.5], ("number", 0, 2, -0.5, 7, ["7", "-0.5"])),
        ([np.nan, np.nan], ("empty", 2, 0, None, None, [])),
    ],
)
def test_the_profile_of_typed_numbers_counts_each_value_once(values, expected):
    (c,) = profile_table(Table(len(values), {"y": NumberColumn(np.array(values, float))}, []))
    assert (c.kind, c.missing, c.distinct, c.minimum, c.maximum, c.examples) == expected


def test_a_refusal_of_inline_rows_points_to_them():
    assert refusal(table_of, [{}]).errors[0].pointer == "/data/rows"
