from datetime import date, datetime, timedelta

import numpy as np
import pytest
from pydantic import ValidationError

from service.panels.grid.assignment import NEVER
from service.panels.grid.building import build_history, first_treated_positions
from tests.service.tables.samples import (
    admitted,
    long_rows,
    panel_of,
    records_of,
    refusal,
    spec_of,
    warnings_of,
)

ROWS = long_rows({"a": [1, 2, 3, 4], "b": [5, 6, 7, 8]})
WEEKLY = {"every": "week", "aggregate": "sum"}


def days(first, count, step=1):
    return [str(date.fromisoformat(first) + timedelta(step * n)) for n in range(count)]


def ones(times, units="ab"):
    return long_rows({unit: [1] * len(times) for unit in units}, times)


def stacked(name, values, rows=ROWS):
    return [
        row | {name: value, "y": row["y"] + place}
        for place, value in enumerate(values)
        for row in rows
    ]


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
    ("name", "parts", "periods"),
    [
        ("period", ["M12", "M01", "M13"], ("2020-01", "2020-12")),
        ("period", ["Q02", "Q01", "Q05"], ("2020-Q1", "2020-Q2")),
        ("period", ["S01", "S02"], ("2020-H1", "2020-H2")),
        ("period", ["March", "Sept.", "Annual"], ("2020-03", "2020-09")),
        ("period", ["1st Quarter", "Qtr2"], ("2020-Q1", "2020-Q2")),
        ("period", ["I", "IV"], ("2020-Q1", "2020-Q4")),
        ("period", [1, 12], ("2020-01", "2020-12")),
        ("ISOWeek", [1, 4], ("2020-W01", "2020-W04")),
    ],
)
def test_forms_of_a_year_and_its_part(name, parts, periods):
    rows = [{"unit": "a", "year": 2020, name: part, "y": 1} for part in parts]
    records = records_of(rows, time=["year", name])
    assert records.periods == periods
    assert ("ignored_rows" in warnings_of(records)) == (len(parts) > len(periods))


def test_the_weeks_of_the_cdc_have_other_long_years():
    weeks = [(2014, 52), (2014, 53), (2015, 1), (2015, 2)]
    rows = [{"unit": u, "YEAR": y, "WEEK": w, "y": w} for u in "ab" for y, w in weeks]
    for start in ("2015-W01", "2015-01-04"):
        panel = panel_of(rows, time=["YEAR", "WEEK"], treated={"a": start})
        assert panel.periods == ("2014-W52", "2014-W53", "2015-W01", "2015-W02")
        assert (panel.assignment.first_treated[0], panel.warnings) == (2, ())


@pytest.mark.parametrize(
    ("year", "name", "parts", "said"),
    [
        ("year", "period", [1, 7], "name their column month"),
        ("year", "month", [1, 13], "'2020-13' in row"),
        ("year", "period", ["M01", "M02", "Q1"], "'2020 and q1' in row"),
        ("fiscal_year", "month", ["Oct", "Jan"], "order"),
    ],
)
def test_two_columns_that_make_no_time(year, name, parts, said):
    rows = [{"unit": "a", year: 2020, name: part, "y": 1} for part in parts]
    assert said in refusal(records_of, rows, time=[year, name]).detail


HOURS = [str(datetime(2024, 1, 1, 5) + timedelta(hours=n)) for n in range(19 + 72 + 23)]
WORKING_DAYS = [day for day in days("2024-01-01", 19) if date.fromisoformat(day).weekday() < 5]


@pytest.mark.parametrize(
    ("times", "every", "sums", "left_out"),
    [
        (WORKING_DAYS, "week", [5, 5, 5], None),
        (HOURS, "day", [24, 24, 24], "'2024-01-01', '2024-01-05'"),
        ([f"2024-{month:02}" for month in range(2, 10)], "quarter", [3, 3], "'2024-Q1'"),
        (
            ["2023-03-31", "2023-06-30", "2023-09-30", "2023-12-31", "2024-03-31"],
            "year",
            [4],
            "2024",
        ),
        (days("2024-01-01", 6, 7) + days("2024-02-12", 10), "week", [1] * 6 + [7], "'2024-W08'"),
    ],
)
def test_a_partly_covered_period_is_left_out(times, every, sums, left_out):
    records = records_of(ones(times, "a"), every=every, aggregate="sum")
    assert records.outcome.tolist() == sums
    said = f"Left out, as the data covers only part of the {every}: {left_out}."
    assert warnings_of(records) == ({"partial_period": said} if left_out else {})


def test_every_neither_splits_periods_nor_leaves_none():
    assert (
        "longer than a week" in refusal(records_of, ones(["2024-01", "2024-02"]), **WEEKLY).detail
    )
    assert "no whole week" in refusal(records_of, ones(days("2024-01-02", 7)), **WEEKLY).detail


def test_a_receipt_counts_on_the_day_of_its_own_clock():
    times = [f"2024-01-0{day}T{hour}:30-05:00" for day in (1, 2, 3) for hour in (10, 23)]
    assert records_of(ones(times, "a"), every="day", aggregate="sum").outcome.tolist() == [2, 2, 2]


def test_a_sum_that_lacks_a_value_says_so():
    rows = ones(days("2024-01-01", 14))
    rows[1]["y"] = None
    message = warnings_of(records_of(rows[:-1], **WEEKLY))["partial_cells"]
    assert "'a' at 2024-W01, 'b' at 2024-W02" in message
    assert not records_of(rows[:-1], missing="zero", **WEEKLY).warnings


@pytest.mark.parametrize(
    "source", [{"treated": {"a": "2024-01-10"}}, {"treatment": "on"}, {"first_treated": "start"}]
)
def test_a_week_that_is_partly_treated_is_no_pre_period(source):
    rows = [
        row
        | {"on": row["unit"] == "a" and row["time"] >= "2024-01-10"}
        | {"start": "2024-01-10" if row["unit"] == "a" else None}
        for row in ones(days("2024-01-01", 21))
    ]
    panel = panel_of(rows, **source, **WEEKLY)
    assert panel.assignment.first_treated.tolist() == [1, NEVER]
    assert "2024-W02" in warnings_of(panel)["start_period"]
    records = records_of(rows, **source, **WEEKLY)
    assert first_treated_positions(records, spec_of(**source, **WEEKLY))[0] == records.positions[1]


def test_rows_that_are_combined_must_share_their_treatment():
    problem = refusal(records_of, stacked("on", [0, 1]), aggregate="sum", treatment="on")
    assert "differs between the rows that are combined for 'a' at 1" in problem.detail
    empty = refusal(panel_of, stacked("on", [None, None]), aggregate="sum", treatment="on")
    assert "No unit is treated" in empty.detail


@pytest.mark.parametrize(
    ("times", "start", "taken"),
    [
        (days("2021-02-01", 9, 7), "2021-03", "2021-03-01 for '2021-03'"),
        (days("2021-01-03", 9, 7), "2021-W05", "2021-02-07 for '2021-W05'"),
        (["2020-12", "2021-01", "2021-02"], 2021, "2021-01 for '2021'"),
        (["2007-08", "2008-09", "2009-10"], 2008, "2008-09 for '2008'"),
        (["2021-02-01", "2021-03-01", "2021-04-01"], "2021-03", None),
        (days("2021-02-01", 9), "2021-02-03", None),
    ],
)
def test_a_start_given_as_a_longer_period_says_which_was_taken(times, start, taken):
    warnings = warnings_of(panel_of(ones(times), treated={"a": start}))
    assert taken in warnings["start_period"] if taken else not warnings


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
