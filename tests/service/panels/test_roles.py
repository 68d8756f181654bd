import re

import numpy as np
import pytest

from tests.service.tables.samples import long_rows, records_of, refusal, table_of, warnings_of

ROWS = long_rows({"California": [1, 2, 3], "Utah": [4, 5, 6]})


@pytest.mark.parametrize("stem", ["", "u", "a.b (", "Küste "])
@pytest.mark.parametrize("odd", [[], ["007"], ["7a"], ["7.5"]])
def test_many_numbered_labels_have_the_natural_order_too(stem, odd):
    numbers = np.random.default_rng(0).permutation([*range(1200), 10**18]).tolist()
    labels = [f"{stem}{ending}" for ending in [*numbers, *odd]]

    def natural(label):
        return re.sub("[0-9]+", lambda digits: digits[0].zfill(20), label), label

    assert records_of(long_rows({label: [1] for label in labels})).units == tuple(
        sorted(labels, key=natural)
    )


def test_labels_keep_their_text_and_have_a_natural_order():
    records = records_of("unit,time,y\nu10,1,1\nNA,1,2\n01001,1,3\n1001,1,4\nu2,1,5\n20.0,1,6\n")
    assert records.units == ("20", "01001", "1001", "NA", "u2", "u10")
    assert records.outcome.tolist() == [6, 3, 4, 2, 5, 1]
    assert {records.find_unit(label, "") for label in (20, 20.0, "20", "20.0", " 20")} == {0}


@pytest.mark.parametrize(
    ("panel", "pointer", "said"),
    [
        ({"unit": "units"}, "/panel/unit", "no column 'units'. Did you mean 'unit'?"),
        ({"covariates": ["y", "zz"]}, "/panel/covariates/1", "Choose from 'unit', 'time', 'y'"),
        ({"outcome": "time"}, "/panel/outcome", "both panel.time and panel.outcome"),
        ({"exclude": ["Utha"]}, "/panel/exclude/0", "Did you mean 'Utah'?"),
        ({"exclude": ["Utah"], "treated": {"Utah": 2}}, "/panel/exclude/0", "in both"),
        ({"exclude": ["Utah", "California"]}, "/panel", "No row is left"),
        ({"start": 4}, "/panel/start", "runs from 1 to 3"),
        ({"start": 3, "end": 2}, "/panel/end", "No period is left"),
        ({"end": "March"}, "/panel/end", "'March' is not a period"),
        ({"covariates": ["unit"]}, "/panel/covariates/0", "one 0/1 column"),
    ],
)
def test_a_refusal_names_the_field_and_the_cause(panel, pointer, said):
    problem = refusal(records_of, ROWS, **panel)
    assert problem.errors[0].pointer == pointer
    assert said in problem.detail


def test_columns_that_differ_only_in_case_must_be_named_exactly():
    text = "unit,time,Sales,SALES\na,1,1,2\n"
    assert records_of(text, outcome="SALES").outcome.tolist() == [2]
    assert "'Sales', 'SALES'" in refusal(records_of, text, outcome="sales").detail


def test_rows_that_are_left_out_are_not_checked():
    extra = long_rows({"All": ["x", "x"]}, ["ever", "ever"]) + long_rows({"Utah": ["x"]}, [0])
    records = records_of(ROWS + extra, exclude=["All"], start=1, end=2.5)
    assert (records.units, records.periods) == (("California", "Utah"), (1, 2))
    assert records.outcome.tolist() == [1, 2, 4, 5]


def test_a_repeated_cell_is_named_with_its_rows():
    detail = refusal(records_of, [*ROWS, ROWS[4], ROWS[4]]).detail
    assert "in 1 case: 'Utah' at 2. The first is in rows 5 and 7." in detail


def test_a_flag_given_as_the_time_column():
    rows = long_rows({"a": [1, 2, 3, 4]}, [0, 0, 1, 1])
    assert "only 0 and 1, like a flag" in refusal(records_of, rows).detail


def test_ten_offending_cells_are_named_with_the_total():
    detail = refusal(records_of, long_rows({"a": [1] + ["x"] * 25})).detail
    assert detail.count("'x' for 'a' at") == 10
    assert "at 11 and 15 more (25 in all)" in detail


def test_infinity_as_a_number():
    problem = refusal(records_of, long_rows({"a": [1.5, -np.inf]}))
    assert "'-Infinity' for 'a' at 2" in problem.detail


def test_true_and_false_as_an_outcome():
    assert records_of(long_rows({"a": [True, "no", "YES", 0]})).outcome.tolist() == [1, 0, 1, 0]


def test_doubtful_units_draw_a_warning():
    warnings = warnings_of(records_of(long_rows({"Utah": [1], "UTAH": [1], "Total": [2]})))
    assert "'UTAH', 'Utah'" in warnings["similar_units"]
    assert "'Total'" in warnings["total_as_unit"]
    assert "total_as_unit" in warnings_of(records_of(long_rows({"Utah": [1], "All": [1]})))


@pytest.mark.parametrize(
    ("values", "code"),
    [
        ([40, -999, 290], -999),
        ([40, -99, 290], -99),
        ([-5, 9999, None, 30], 9999),
        ([40, 99, 80], None),
        ([-80, -99, 20], None),
        ([99, 99, None], None),
    ],
)
def test_a_number_that_looks_like_a_code_for_a_gap_draws_a_warning(values, code):
    warnings = warnings_of(records_of(long_rows({"a": values})))
    if code is None:
        assert not warnings
    else:
        assert "for 'a' at 2." in warnings["suspected_gap_code"]
        assert f"missing_values={code}." in warnings["suspected_gap_code"]


def test_percentages_with_and_without_their_sign_draw_a_warning():
    assert "13.5" in warnings_of(records_of(long_rows({"a": ["12%", 13.5]})))["mixed_percentages"]
    wide = records_of("unit,1,2\na,12%,13.5\nb,11%,14.5\n", layout="wide", unit="unit")
    assert "mixed_percentages" in warnings_of(wide)
    assert not records_of(long_rows({"a": ["12%", 0.13, 0, None]})).warnings


def test_ragged_records_with_actions_and_index_times():
    text = (
        "unit,time,y,action,index\nb,2021-01-01 12:00,3,none,\n"
        "a,2021-01-03 06:00,2,1.0,2021-01-02\n"
        "a,2021-01-01 00:00,1,,2021-01-02\n"
    )
    records = records_of(text, {"max_cells": 1}, treatment="action", index_time="index")
    assert records.period_codes.tolist() == [0, 2, 1]
    assert (records.positions - records.positions[0]).tolist() == [0, 0.5, 2.25]
    assert (records.treatment.labels, records.treatment.codes.tolist()) == (
        ("1", "none"),
        [-1, 0, 1],
    )
    np.testing.assert_equal(records.index_time - records.positions[0], [1, np.nan])
    assert not records.outcome.flags.writeable
    varying = text.replace("1,,2021-01-02", "1,,2021-01-05")
    assert "varies within 'a'" in refusal(records_of, varying, index_time="index").detail


@pytest.mark.parametrize(
    ("text", "panel"),
    [
        ("unit,2021,2020\na,2,1\nb,4,3\n", {"unit": "unit"}),
        ("unit,2020,2021\na,1,2\nb,3,4\n", {"unit": "unit", "time": "year", "outcome": "y"}),
        ("unit,X2020,X2021\na,1,2\nb,3,4\n", {"unit": "unit"}),
        ("unit;y_2020;y_2021\na;1,0;2,000\nb;3;4\n", {"unit": "unit", "outcome": "Y"}),
        (",2020,2021\na,1,2\nb,3,4\nTotal,4,6\n", {"unit": "column_1"}),
        ("year,b,a\n2020,3,1\n2021,4,2\n", {"time": "year"}),
        ("year,a,b\n2020,1,3\n2021,2,4\n", {"unit": "state", "time": "year", "outcome": "y"}),
    ],
)
def test_wide_layouts(text, panel):
    records = records_of(text, layout="wide", **panel)
    assert (records.units, records.periods) == (("a", "b"), (2020, 2021))
    assert records.outcome.tolist() == [1, 2, 3, 4]
    assert not records.warnings


def test_other_columns_of_a_wide_table():
    table = table_of("unit,size,region,2020,2021\na,7,north,1,2\nb,8,south,3,x\n")
    wide = {"layout": "wide", "unit": "unit"}
    records = records_of(table, covariates=["size"], exclude=["b"], **wide)
    assert records.covariates["size"].tolist() == [7, 7]
    assert "'region'" in warnings_of(records)["ignored_columns"]
    assert "'x' for 'b' at 2021" in refusal(records_of, table, **wide).detail
    assert "panel.treated" in refusal(records_of, table, treatment="size", **wide).detail


def test_a_wide_table_with_several_series_needs_the_outcome():
    text, wide = "unit,y1,y2,x1,x2\na,1,2,3,4\n", {"layout": "wide", "unit": "unit"}
    assert "several series" in refusal(records_of, text, **wide).detail
    assert records_of(text, outcome="y", **wide).outcome.tolist() == [1, 2]


def test_a_wide_table_the_wrong_way_round():
    problem = refusal(records_of, "year,a,b\n1,1,2\n", layout="wide", unit="year")
    assert "give panel.time and not panel.unit" in problem.detail
