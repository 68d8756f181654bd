"""Choosing, summing, filling and rescaling a table's rows."""

import numpy as np
import pytest
from pydantic import ValidationError

from service.panels.grid.assignment import NEVER
from tests.service.panels.rows import ROWS, WEEKLY, WORKING_DAYS, ones, stacked
from tests.service.tables.samples import (
    long_rows,
    panel_of,
    records_of,
    refusal,
    spec_of,
    warnings_of,
)


def test_a_request_without_shaping_is_echoed_as_older_clients_know_it():
    assert set(spec_of().model_dump()) == {
        *("unit", "time", "outcome", "treated", "treatment", "covariates", "exclude"),
        *("start", "end", "layout", "time_format", "index_time", "missing"),
    }


@pytest.mark.parametrize(
    ("panel", "said"),
    [
        ({"every": "week"}, "every needs aggregate"),
        ({"per": "pop", "per_aggregate": "sum"}, "needs per and aggregate"),
        ({"treated": {}, "first_treated": "g"}, "either treated or first_treated"),
        ({"transform": "logged", "aggregate": "sum"}, "cannot be summed"),
        ({"time": ["year", "month"], "time_format": "%Y"}, "one column"),
    ],
)
def test_options_that_do_not_fit_together(panel, said):
    with pytest.raises(ValidationError, match=said):
        spec_of(**panel)


@pytest.mark.parametrize(
    ("panel", "pointer", "said"),
    [
        ({"where": {"units": "a"}}, "/panel/where/units", "Did you mean 'unit'?"),
        ({"where": {"unit": ["a", "B"]}}, "/panel/where/unit", "never holds 'B'. Did you mean 'b'"),
        ({"where": {"unit": "a", "y": 8}}, "/panel/where", "No row meets all"),
        ({"donors": ["c"]}, "/panel/donors/0", "no unit 'c'"),
        ({"donors": ["a"], "treated": {"a": 2}}, "/panel/donors/0", "in both"),
        (WEEKLY, "/panel/every", "plain numbers"),
        ({"time": ["time", "TIME"]}, "/panel/time", "twice"),
    ],
)
def test_shaping_that_cannot_be_done(panel, pointer, said):
    problem = refusal(records_of, ROWS, **panel)
    assert problem.errors[0].pointer == pointer
    assert said in problem.detail


def test_where_matches_numbers_and_flags_and_keeps_the_rows_numbers():
    text = "unit,time,y,dose,ok\na,1,1,1.50,TRUE\n\na,1,2,2,FALSE\n,2,3,3,FALSE\n"
    assert records_of(text, where={"dose": 1.5, "ok": True}).outcome.tolist() == [1]
    assert ": row 5." in warnings_of(records_of(text, where={"ok": False}))["rows_skipped"]


def test_shaping_a_wide_table():
    text = "unit,series,pop,start,2020,2021\na,gdp,2,2021,2,4\nb,gdp,4,0,8,12\na,co2,2,2021,0,0\n"
    wide = {"layout": "wide", "unit": "unit", "per": "pop", "first_treated": "start"}
    assert '{"series": "gdp"}' in refusal(panel_of, text, **wide).detail
    panel = panel_of(text, where={"series": "gdp"}, **wide)
    assert panel.outcome.tolist() == [[1, 2], [2, 3]]
    assert (panel.assignment.first_treated.tolist(), panel.warnings) == ([1, NEVER], ())


@pytest.mark.parametrize(
    ("rows", "said", "unsaid"),
    [
        (stacked("MEASURE", ["USD", "PC"]), 'panel.where, such as {"MEASURE": "USD"}', "aggregate"),
        (stacked("Sex", ["Male", "Total"]), '{"Sex": "Total"}', "aggregate"),
        (stacked("SUBJECT", "pq", stacked("MEASURE", "rs")), "'SUBJECT' ('p', 'q')", "aggregate"),
        (stacked("period", ["M01", "M02"]), 'panel.time ["time", "period"]', "aggregate"),
        (stacked("Campaign name", ["x", "z"]), "Combine them with panel.aggregate", "Only if"),
        (stacked("state", ["OH", "TX"]), "Only if they are parts of one amount", "Combine"),
        (
            [row | {"receipt": n} for n, row in enumerate(stacked("till", "11"))],
            "differ in 'receipt'. If they are parts of one amount",
            "where",
        ),
        (ROWS + ROWS[:2], "copies", "aggregate"),
    ],
)
def test_a_repeated_period_gets_the_advice_that_fits(rows, said, unsaid):
    detail = refusal(records_of, rows).detail
    assert said in detail
    assert unsaid not in detail


@pytest.mark.parametrize(
    ("name", "values", "said"),
    [
        ("Series Code", "pq", "no meaning"),
        ("age", ["0-9", "All ages"], "twice"),
        ("ad", "pq", None),
    ],
)
def test_a_sum_over_measures_or_with_their_total_draws_a_warning(name, values, said):
    warnings = warnings_of(records_of(stacked(name, values), aggregate="sum"))
    assert said in warnings["mixed_rows"] if said else not warnings


def test_absent_rows_point_to_missing_zero_unless_there_are_zeros():
    treated = {"treated": {"a": 3}}
    assert "`zero`" in refusal(panel_of, ROWS[1:], **treated).detail
    assert "`zero`" in warnings_of(panel_of(ROWS[1:], "all", **treated))["missing_cells"]
    assert "`zero`" not in refusal(panel_of, [*ROWS[1:-1], ROWS[-1] | {"y": 0}], **treated).detail


@pytest.mark.parametrize(
    ("times", "added"),
    [
        (["2024-01-31", "2024-02-29", "2024-04-30"], "'2024-03-31'"),
        (["2024-Q1", "2024-Q2", "2024-Q4"], "'2024-Q3'"),
        (WORKING_DAYS[:4] + WORKING_DAYS[5:], "'2024-01-05'"),
        ([1, 2, 3, 5, 6], "4"),
        ([202150, 202151, 202152, 202201, 202202], None),
    ],
)
def test_a_period_without_any_row_counts_as_zero(times, added):
    records = records_of(ones(times), missing="zero")
    assert (records.outcome == 0).sum() == (2 if added else 0)
    assert not added or warnings_of(records)["zero_periods"].endswith(f": {added}.")


@pytest.mark.parametrize("off", [0, None])
def test_a_row_of_zero_does_not_end_a_treatment(off):
    rows = [row | {"on": 1 if row["unit"] == "a" and row["time"] > 1 else off} for row in ROWS]
    panel = panel_of(rows[:2] + rows[3:], treatment="on", missing="zero")
    assert (panel.assignment.first_treated[0], panel.outcome[0].tolist()) == (1, [1, 2, 0, 4])


def test_donors_without_any_outcome_are_left_out():
    rows = ROWS + long_rows({"c": [None] * 4})
    panel = panel_of(rows, treated={"a": 3})
    assert panel.units == ("a", "b")
    assert "'c'" in warnings_of(panel)["empty_donors"]
    assert "missing in 4 cells" in refusal(panel_of, rows, treated={"c": 3}).detail


def test_gaps_at_the_ends_point_to_the_periods_without_any():
    rows = long_rows({"a": [None, 2, 3, 4, None], "b": [None, 6, 7, 8, 9]})
    assert "no gap from 2 to 4" in refusal(panel_of, rows, treated={"a": 3}).detail


@pytest.mark.parametrize(
    ("series", "filled"),
    [([1, None, 50, None, 90, 90], [1, 1, 50, 50]), ([1, 2, None, None, 90, 90], [1, 2, 2, 2])],
)
def test_filling_keeps_anticipation_out_of_the_pre_period(series, filled):
    rows = long_rows({"a": series, "b": [1] * 6})
    panel = panel_of(rows, treated={"a": 5}, anticipation=2, missing="interpolate")
    assert panel.outcome[0, :4].tolist() == filled


def test_a_denominator_that_is_not_positive():
    rows = [row | {"pop": pop} for row, pop in zip(ROWS, [1, 0, 1, None] + [2] * 4, strict=True)]
    assert "2 cells: 'a' at 2, 'a' at 4" in refusal(records_of, rows, per="pop").detail
    gappy = records_of(rows, per="pop", missing="interpolate").outcome
    np.testing.assert_equal(gappy[:5], [1, np.nan, 3, np.nan, 2.5])


@pytest.mark.parametrize(
    ("column", "how", "rate", "said"),
    [
        ([10] * 56, None, 0.7, ["per_not_summed"]),
        ([10] * 55 + [11], None, 0.7, ["per_not_summed"]),
        ([10] * 56, "sum", 0.1, []),
        ([1] * 56, None, 1, ["per_summed"]),
        ([1] * 55 + [2], None, 1, ["per_summed"]),
        ([2] + [1] * 55, None, 7 / 8, ["per_summed"]),
        (([1] * 4 + [2] * 4) * 7, None, 7, ["per_not_summed"]),
        (range(1, 57), None, 7 / 175, ["per_summed"]),
        (range(1, 57), "mean", 7 / 25, []),
    ],
)
def test_a_level_is_averaged_and_an_amount_is_summed(column, how, rate, said):
    rows = [row | {"n": n} for row, n in zip(ROWS * 7, column, strict=True)]
    records = records_of(rows, per="n", aggregate="sum", per_aggregate=how)
    assert records.outcome[0] == pytest.approx(rate)
    assert [code for code in warnings_of(records) if code.startswith("per_")] == said


def test_a_value_without_a_logarithm_is_named():
    problem = refusal(records_of, long_rows({"a": [1, 0, None, -2]}), transform="log")
    assert problem.errors[0].pointer == "/panel/transform"
    assert "2 cells: 'a' at 2, 'a' at 4" in problem.detail


LOGGED = ["lngdpcapita", "l_homicide", "lwage", "log_bili", "logGDP", "Sales (log)", "gdp_ln"]
PLAIN = ["logins", "log_ins", "loans", "length", "LNG exports", "logistics", "catalog", "lines"]


@pytest.mark.parametrize("name", LOGGED + PLAIN)
def test_a_name_that_suggests_a_logarithm(name):
    text = f"unit,time,{name}\na,1,2.5\n"
    assert ("looks_logged" in warnings_of(records_of(text, outcome=name))) == (name in LOGGED)
    assert not records_of(text, outcome=name, transform="logged").warnings


@pytest.mark.parametrize(
    ("name", "numbers"), [("", (0, 1)), ("Unnamed: 0", (3, 7)), ("index", (1, 2))]
)
def test_a_saved_index_is_no_unit(name, numbers):
    text = f"{name},year,a,b\n{numbers[0]},2020,1,3\n{numbers[1]},2021,2,4\n"
    records = records_of(text, layout="wide", time="year")
    assert records.units == ("a", "b")
    assert "numbers the rows" in warnings_of(records)["ignored_columns"]
    assert not records_of(text, layout="wide", time="year", exclude=[name or "column_1"]).warnings


def test_a_bad_cell_of_a_wide_table_counts_once():
    text = "year,a,b,c\n2020,1,2,3\nsoon,1,2,3\n2022,1,2,3\n"
    assert ": 'soon' in row 3. Use" in refusal(records_of, text, layout="wide", time="year").detail
    text = "unit,size,2020,2021\na,big,1,2\nb,1,1,2\n"
    problem = refusal(records_of, text, layout="wide", unit="unit", covariates=["size"])
    assert "has 1 cell " in problem.detail
