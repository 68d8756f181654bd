"""Times from two columns, and periods that are combined."""

from datetime import datetime, timedelta

import pytest

from service.panels.grid.assignment import NEVER
from service.panels.grid.building import first_treated_positions
from tests.service.panels.rows import WEEKLY, WORKING_DAYS, days, ones, stacked
from tests.service.tables.samples import (
    panel_of,
    records_of,
    refusal,
    spec_of,
    warnings_of,
)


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
