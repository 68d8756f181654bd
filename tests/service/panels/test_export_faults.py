"""Faults of exports that would give a wrong number. Each piece of advice is followed."""

import json
import re
from datetime import datetime, timedelta
from zoneinfo import ZoneInfo

import numpy as np
import pytest

from service.panels.shaping.group_names import named_groups
from tests.service.panels.rows import WEEKLY, days
from tests.service.tables.samples import long_rows, panel_of, records_of, refusal, warnings_of
from tests.service.tables.test_periods import with_times
from tests.service.tables.test_text_files import cells

DAYS = days("2024-01-01", 28)
COUNTS = np.random.default_rng(0).integers(20, 90, (3, 28))
BY_UNIT = {"layout": "wide", "unit": "unit"}


def rows_of(outcome, times=DAYS):
    return long_rows(dict(zip("abc", outcome.tolist(), strict=True)), times)


def grid_of(data, **panel):
    records = records_of(data, **panel)
    return records.grid(records.outcome, np.nan).tolist()


BERLIN = [
    (datetime.fromisoformat("2023-10-28T20:00Z") + timedelta(hours=n)).astimezone(
        ZoneInfo("Europe/Berlin")
    )
    for n in range(10)
]


@pytest.mark.parametrize(
    ("written", "pattern"),
    [
        ("%Y-%m-%dT%H:%M%z", None),
        ("%b %d, %Y %I:%M:%S %p %Z", None),
        ("%d.%m.%Y %H:%M (%Z) - %d.%m.%Y %H:59 (%Z)", None),
        ("%Hh%M %d/%m/%Y %z", "%Hh%M %d/%m/%Y %z"),
    ],
)
def test_a_time_without_an_offset_is_on_the_datas_clock(written, pattern):
    times = [time.strftime(written) for time in BERLIN]
    records = with_times(times, time_format=pattern)
    starts = ["2023-10-28 23:00", "2023-10-29", "2023-10-29T04:00", "2023-10-29T04:00Z"]
    assert records.find_periods(starts, [""] * 4).tolist() == [1, 2, 7, 8]
    assert len(with_times(times, time_format=pattern, end="2023-10-28").periods) == 2


def test_data_in_several_zones_needs_an_offset():
    rows = [
        {"unit": unit, "time": f"2024-01-01T{hour + shift:02}:00+0{shift}:00", "y": hour}
        for unit, shift in (("a", 1), ("b", 3))
        for hour in range(4)
    ]
    assert "offset" in refusal(panel_of, rows, treated={"a": "2024-01-01T03:00"}).detail
    assert panel_of(rows, treated={"a": "2024-01-01T03:00+01:00"}).assignment.first_treated[0] == 2


@pytest.mark.parametrize(
    ("times", "field"),
    [
        ([f"2024-0{m}-01 - 2024-0{m}-{d}" for m, d in ((1, 31), (2, 29), (3, 30))], "end"),
        (["Jan 4 - 7, 2024", "Jan 8 - 14, 2024", "Jan 15 - 21, 2024"], "start"),
        (["15-21 Jan 2024", "22-28 Jan 2024", "29 Jan - 1 Feb 2024"], "end"),
        ([f"2023-{m}-01 - 2023-{m}-{d}" for m, d in (("01", 31), ("02", 28))], None),
    ],
)
def test_a_short_range_is_incomplete(times, field):
    message = warnings_of(with_times(times)).get("incomplete_period", "")
    advice = dict(re.findall(r"panel\.(\w+) to ([0-9-]+)", message))
    assert list(advice) == [field] * bool(field)
    records = with_times(times, **advice)
    assert (len(records.periods), records.warnings) == (2, ())


@pytest.mark.parametrize("before", [0, 100_000])
def test_a_running_total_is_found_and_undone(before):
    rows, skipped = rows_of(before + COUNTS.cumsum(axis=1)), int(bool(before))
    assert "running_total" in warnings_of(records_of(rows, **WEEKLY))
    assert not records_of(rows, running_total=False).warnings
    assert grid_of(rows, running_total=True) == COUNTS[:, skipped:].tolist()
    assert grid_of(rows, running_total=True, start=DAYS[5]) == COUNTS[:, 5:].tolist()
    weekly = COUNTS.reshape(3, 4, 7).sum(axis=2)[:, skipped:]
    assert grid_of(rows, running_total=True, **WEEKLY) == weekly.tolist()
    twice = grid_of(rows + rows, running_total=True, aggregate="sum")
    assert twice == (2 * COUNTS[:, skipped:]).tolist()


def test_a_year_to_date_starts_again():
    quarters = [f"{2015 + t // 4}-Q{t % 4 + 1}" for t in range(28)]
    rows = rows_of(COUNTS.reshape(3, 7, 4).cumsum(axis=2).reshape(3, 28), quarters)
    assert "running_total" in warnings_of(records_of(rows))
    assert grid_of(rows, running_total=True) == COUNTS.tolist()


def test_a_change_does_not_span_a_gap_unless_no_row_means_none():
    rows = rows_of(COUNTS.cumsum(axis=1))
    del rows[3]
    np.testing.assert_equal(grid_of(rows, running_total=True)[0][3:5], [np.nan] * 2)
    assert grid_of(rows, running_total=True, missing="zero")[0][3:5] == [0, COUNTS[0, 3:5].sum()]


@pytest.mark.parametrize(
    "times", [range(1990, 2018), [f"{2015 + t // 12}-{t % 12 + 1:02}" for t in range(28)]]
)
def test_steady_growth_is_no_running_total(times):
    yearly = 1 if isinstance(times, range) else 12
    assert not records_of(rows_of(np.exp(COUNTS.cumsum(axis=1) / 500 / yearly), times)).warnings


@pytest.mark.parametrize("shaping", [{}, WEEKLY])
def test_rows_that_stop_early_are_no_zeros(shaping):
    rows = [row for row in rows_of(COUNTS) if row["unit"] != "b" or row["time"] < DAYS[25]]
    message = warnings_of(records_of(rows, missing="zero", **shaping))["stopped_unit"]
    assert f"stop after {DAYS[24]} for 'b'" in message
    mended = records_of(rows, missing="zero", end=DAYS[24], **shaping)
    assert "stopped_unit" not in warnings_of(mended)
    assert mended.outcome.min() > 0


def test_a_unit_that_seldom_has_a_row_has_not_stopped():
    rows = [row for row in rows_of(COUNTS) if row["unit"] != "b" or row["time"] in DAYS[:24:4]]
    assert not records_of(rows, missing="zero").warnings


def test_copies_are_told_from_receipts_that_are_alike_by_chance():
    rows = rows_of(COUNTS)
    assert "row 85," in warnings_of(records_of(rows + rows[:2], **WEEKLY))["repeated_rows"]
    draw = np.random.default_rng(0)
    receipts = [row | {"y": int(draw.integers(1, 9))} for row in rows for _ in range(4)]
    assert not records_of(receipts, aggregate="sum").warnings
    numbered = [row | {"order": n} for n, row in enumerate(rows * 2)]
    assert not records_of(numbered, aggregate="sum").warnings


@pytest.mark.parametrize(("prices", "units"), [(10, "abc"), (300, "b")])
def test_one_night_that_came_twice_is_found_in_a_long_history(prices, units):
    draw = np.random.default_rng(0)
    receipts = [
        row | {"y": int(y)} for row in rows_of(COUNTS) for y in draw.integers(1, prices, 40)
    ]
    assert not records_of(receipts, aggregate="sum").warnings
    night = [row for row in receipts if row["time"] == DAYS[-1] and row["unit"] in units]
    found = warnings_of(records_of(receipts + night, aggregate="sum"))
    assert found["repeated_rows"].startswith(f"At least {len(night)} rows")
    assert DAYS[-1] in found["repeated_rows"]


def test_count_needs_no_outcome_and_no_row_is_zero():
    text = "unit,time,order\na,1,x\na,1,y\na,2,z\nb,2,w\n"
    for outcome in (None, "order"):
        assert grid_of(text, aggregate="count", outcome=outcome) == [[2, 1], [0, 1]]


PARTS = ("Leeds", "York", "Hull", "Bath", "Derby")


@pytest.mark.parametrize(
    ("units", "groups"),
    [
        ((*PARTS, "Canada"), {"Canada"}),
        ((*PARTS, "England", "United Kingdom"), {"England", "United Kingdom"}),
        (("Food", "Shelter", "Energy", "All-items"), {"All-items"}),
        (("A,PC,AT", "A,PC,BE", "A,PC,EU27_2020"), {"A,PC,EU27_2020"}),
        ([f"Rate; Total; {name}" for name in (*PARTS, "Australia")], {"Rate; Total; Australia"}),
        ((*PARTS, "Georgia", "Puerto Rico"), set()),
        (("Chile", "Peru", "Cuba", "England", "Japan"), set()),
    ],
)
def test_a_nation_among_its_parts(units, groups):
    assert named_groups(tuple(units)) == groups


@pytest.mark.parametrize(
    ("headings", "refused"),
    [
        ("2018,2019,2O20,2021,2022", "2O20"),
        ("Jun 2020,Jul 2020,Aug 2020,Sep 2020,Okto 2020", "Okto 2020"),
        ("2020-01,2020-02,2020-03,2020-04,2020-05-01", "2020-05-01"),
        ("Oct 2020,Nov 2020,Dec 2020,Total 2020,Rank", None),
        ("2020Q2,2020Q3,2020Q4,2020,2021Q1", None),
        ("ISO3,X2018,X2019,X2020,Change", None),
    ],
)
def test_a_heading_that_is_meant_as_a_period_is_never_left_out(headings, refused):
    text = f"unit,{headings}\na,1,2,3,4,5\n"
    if refused:
        assert f"'{refused}' stands among" in refusal(records_of, text, **BY_UNIT).detail
    else:
        assert "ignored_columns" in warnings_of(records_of(text, **BY_UNIT))


@pytest.mark.parametrize(
    ("first", "count", "step"), [("2024-11-04", 14, 7), ("2021-11-01", 490, 1)]
)
def test_an_iso_week_needs_its_iso_year(first, count, step):
    dates = list(map(datetime.fromisoformat, days(first, count, step)))

    def rows(year):
        return [{"unit": "a", "time": day.strftime(f"{year}-W%V"), "y": 1} for day in dates]

    assert "ISO" in refusal(records_of, rows("%Y"), aggregate="sum").detail
    assert set(records_of(rows("%G"), aggregate="sum").outcome) == {7 / step}


@pytest.mark.parametrize(
    ("times", "start", "place"),
    [([2000, 2002, 2004], 2001, 1), (["2021-01", "2021-02", "2021-03"], "2021-03-15", 2)],
)
def test_a_cohort_that_starts_between_periods(times, start, place):
    rows = rows_of(COUNTS[:, :3], times)
    panel = panel_of(
        [row | {"g": start if row["unit"] == "a" else None} for row in rows], first_treated="g"
    )
    assert panel.assignment.first_treated[0] == place
    assert "start_period" in warnings_of(panel)


@pytest.mark.parametrize(
    ("text", "panel"),
    [
        (
            "unit,year,q,y\na,2020,4,1\n,2021,1,2\n,,2,3\nb,2020,4,4\n,2021,1,5\n,,2,6",
            {"time": ["year", "q"]},
        ),
        ("time,unit,y\n1,a,1\n,b,4\n2,a,2\n,b,5\n3,a,3\n,b,6", {}),
        (
            "unit,sex,1,2,3\na,F,0,0,0\n,M,1,2,3\nb,F,0,0,0\n,M,4,5,6",
            BY_UNIT | {"where": {"sex": "M"}},
        ),
        (
            "sex,unit,1,2,3\nF,a,0,0,0\n,b,0,0,0\nM,a,1,2,3\n,b,4,5,6",
            BY_UNIT | {"where": {"sex": "M"}},
        ),
        ("in,unit,1,2,3\nyes,a,1,2,3\nyes,b,4,5,6\n,c,7,8,9", BY_UNIT | {"where": {"in": "yes"}}),
    ],
    ids=range(5),
)
def test_a_label_in_its_first_row_is_filled_down(text, panel):
    assert grid_of(text, **panel) == [[1, 2, 3], [4, 5, 6]]


def test_blank_keys_that_make_no_grid_are_left_out_or_refused():
    text = "unit,time,y\na,1,1\n,1,9\na,2,2\nb,,9\nb,1,3\nb,2,4\n"
    records = records_of(text, aggregate="sum")
    assert records.outcome.tolist() == [1, 2, 3, 4]
    assert [warning.code for warning in records.warnings] == ["rows_skipped"] * 2
    ragged = "unit,time,y\na,1,1\n,2,2\n,3,3\n,4,4\nb,1,1\n,2,2\n,4,4\n"
    assert "The unit is empty in row 3" in refusal(records_of, ragged).detail


def test_the_advice_for_stacked_groups_leads_to_one_of_them():
    text = "age,time,a,b\n1,1,10,20\n1,2,11,21\n2,1,30,40\n2,2,31,41\n"
    wide = {"layout": "wide", "time": "time"}
    where = json.loads(re.search("{.*}", refusal(records_of, text, **wide).detail)[0])
    assert grid_of(text, where=where, **wide) == [[10, 11], [20, 21]]
    assert grid_of(text, aggregate="sum", **wide) == [[40, 42], [60, 62]]


def test_the_advice_for_a_repeated_hour_keeps_every_hour():
    rows = [
        {"unit": "a", "time": f"{time:%F %R}", "utc": time.isoformat(), "y": n}
        for n, time in enumerate(BERLIN)
    ]
    detail = refusal(records_of, rows).detail
    assert "clocks go back" in detail
    assert grid_of(rows, time=re.search(r"such as '(\w+)'", detail)[1]) == [list(range(10))]
    assert grid_of(rows, aggregate="mean") == [[0, 1, 2, 3, 4.5, 6, 7, 8, 9]]


def test_no_advice_adds_up_two_tables_or_keeps_only_a_few_rows():
    assert (
        "From row 85 the units" in refusal(records_of, rows_of(COUNTS) + rows_of(COUNTS + 1)).detail
    )
    places = zip(
        ["Clay", "Clay", "Ada", "Lee", "Polk"], ["MO", "IA", "ID", "FL", "OR"], strict=True
    )
    rows = [{"unit": u, "state": state, "time": t, "y": t} for u, state in places for t in range(3)]
    detail = refusal(records_of, rows).detail
    assert "a name of its own" in detail
    assert "where" not in detail


@pytest.mark.parametrize(
    ("values", "numbers"),
    [
        (["$755K", "$1.2M", "$2B", "$999"], [755e3, 1.2e6, 2e9, 999]),
        (["1.5k", "3M", "<1"], [1500, 3e6, 0.5]),
    ],
)
def test_scaled_and_small_numbers(values, numbers):
    assert records_of(cells(",", *values)).outcome.tolist() == numbers


@pytest.mark.parametrize(
    ("times", "periods"),
    [
        (["1982-T4", "T1 1983", "2. Quartal 1983"], ("1982-Q4", "1983-Q1", "1983-Q2")),
        (["2015年", "2016年度"], (2015, 2016)),
        (["2006-07", "2007-8", "2008-09"], ("2006-07", "2007-08", "2008-09")),
    ],
)
def test_periods_in_other_spellings(times, periods):
    assert with_times(times).periods == periods


def test_a_sum_of_two_tables_draws_a_warning():
    records = records_of(rows_of(COUNTS) + rows_of(COUNTS + 1), aggregate="sum")
    assert "second table" in warnings_of(records)["mixed_rows"]


def test_a_range_of_hours_is_no_offset():
    records = with_times([f"2024-02-14 0{hour}:00-0{hour + 1}:00" for hour in range(3)])
    assert records.periods == tuple(f"2024-02-14T0{hour}:00:00" for hour in range(3))
