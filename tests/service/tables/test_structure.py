"""Whatever people put around a table, its data is read, and nothing else is."""

import csv
import io
import random

import pytest

from service.schemas.problems import ProblemError
from service.schemas.uploads import ReadOptions
from service.settings import Settings
from service.tables.appending import append_rows
from service.tables.formats.dispatch import read_here
from service.tables.profile import profile_table
from tests.service.tables.samples import records_of, table_of, warnings_of, workbook
from tests.service.tables.test_export_forms import BY_UNIT, LONG, assert_is_the_panel, long, wide

BY_TIME = {"layout": "wide", "time": "time"}
NAMES = ["Aber", "Brae", "Cray", "Dun", "#5 Mill", "St. Eval and the Isles", "Fife 2"]
PERIODS = [
    lambda t: 2001 + t,
    lambda t: f"{2020 + t // 4}-Q{t % 4 + 1}",
    lambda t: f"2024-03-{t + 1:02}",
    lambda t: f"{['Jan', 'Apr', 'Jul', 'Oct'][t % 4]} {2020 + t // 4}",
]
TITLES = [
    ["Table 3. Sales, 2001 to 2024"],
    ["Dataset:", "Sales"],
    ["Last updated:", "2024-06-28"],
    ["# Exported by the shop"],
    ["Measure", "Thousands"],
    [],
]
NOTES = [
    ["Source: Statistics office, 2024"],
    [":", "no figure"],
    ["p", "provisional"],
    ["1) Revised in 2023."],
    ["Extracted on", "2024-06-28"],
    ["Special value"],
    [],
]


def dressed(draw):
    """A file's rows, the request that reads them, and the clean panel."""
    units, period = sorted(draw.sample(NAMES, draw.randint(4, 7))), draw.choice(PERIODS)
    times = [period(t) for t in range(draw.randint(5, 9))]
    y = {unit: [round(draw.uniform(10, 90), 1) for _ in times] for unit in units}
    sums = [round(sum(column), 1) for column in zip(*y.values(), strict=True)]
    layout = draw.choice(["long", "by unit", "by time"])

    def sometimes(*rows):
        return list(rows) if draw.random() < 0.4 else []

    if layout == "long":
        panel, merged, subtotals = {}, draw.random() < 0.3, draw.random() < 0.3
        rows = [["unit", "time", "y"], *sometimes(["Area name", "Period", "Sales in euros"])]
        rows += sometimes([None, None, "EUR"])
        for unit in units:
            rows += [
                [None if merged and t else unit, time, y[unit][t]] for t, time in enumerate(times)
            ]
            rows += [[f"{unit} Total", None, sum(y[unit])]] * subtotals
        rows += sometimes([draw.choice(["Total", "Grand Total", None]), None, sum(sums)])
    elif layout == "by unit":
        panel, flags, blanks = BY_UNIT, draw.random() < 0.3, [None] * (len(times) - 1)
        caption = ["unit", "Sales", *draw.choice([blanks, ["Sales"] * len(blanks)])]
        rows = sometimes(caption, [None, *times]) or [["unit", *times]]
        rows += sometimes([None, *["EUR"] * len(times)])
        for unit in units:
            rows += [[unit, *y[unit]], *[["Codes", *draw.choices("AP", k=len(times))]] * flags]
        rows += sometimes([draw.choice(["Total", None]), *sums])
    else:
        panel, rows = BY_TIME, [["time", *units]]
        rows += sometimes([None, *(f"E0900{n}" for n in range(len(units)))])
        rows += sometimes(["Unit", *["Per cent"] * len(units)], ["No. Obs", *[9] * len(units)],
                          ["Series ID", *(f"A{n}K" for n in range(len(units)))])  # fmt: skip
        rows += sometimes(["TIME"])
        rows += [[time, *(y[unit][t] for unit in units)] for t, time in enumerate(times)]
        rows += sometimes(["Total", *(sum(y[unit]) for unit in units)])
    titles, notes = (draw.sample(pool, draw.randrange(4)) for pool in (TITLES, NOTES))
    return [*titles, *rows, *notes], panel, y


def read(rows, as_workbook, folder):
    if as_workbook:
        (folder / "book").write_bytes(workbook({"Data": rows}))
        return read_here(folder / "book", "xlsx", ReadOptions(), Settings())
    text = io.StringIO()
    csv.writer(text).writerows(rows)
    return table_of(text.getvalue())


@pytest.mark.parametrize("seed", range(60))
def test_a_dressed_panel_reads_like_the_clean_one(seed, tmp_path):
    rows, panel, y = dressed(random.Random(seed))
    records = records_of(read(rows, seed % 2, tmp_path), **panel)
    series = records.grid(records.outcome, 0).tolist()
    assert dict(zip(records.units, series, strict=True)) == y


WIDE = "unit,2019,2020,2021\n" + wide("{},{},{},{}")
COLUMNS = "time,Aber,Brae,Cray\n2019,100.5,110.5,120.5\n2020,101.5,111.5,121.5\n"
COLUMNS += "2021,102.5,112.5,122.5\n"


@pytest.mark.parametrize(
    ("text", "panel"),
    [
        (COLUMNS + ":,no figure\n", BY_TIME),
        (LONG + "\nAs of,March 2024\nBase,2015=100\n", {}),
        (WIDE.replace("\n", "\n,2020=100,2020=100,2020=100\n", 1), BY_UNIT),
        (COLUMNS.replace("\n", "\nCode,101,102,103\n", 1), BY_TIME),
        (LONG.replace("Brae,2019", "unit,time,y\nBrae,2019"), {}),
        ("unit,Sales,,\n,2021,2020,2019\n" + wide("{0},{3},{2},{1}"), BY_UNIT),
        ("Area,Sales,,\n,2019,2020,2021\n" + wide("{},{},{},{}"), BY_UNIT | {"unit": "column_1"}),
        (
            "Sales\n" + long("{},{},{}"),
            {"unit": "column_1", "time": "column_2", "outcome": "column_3"},
        ),
    ],
    ids=range(8),
)
def test_a_form_that_leaves_no_doubt(text, panel):
    table = table_of(text)
    assert_is_the_panel(table, **panel)
    assert not table.doubts


def test_header_row_zero_keeps_a_first_row_that_looks_like_names():
    table = table_of("Aber,2019,2020,2021\nBrae,7,8,9\n", header_row=0)
    assert (table.rows, table.columns[-1], table.row_number(0)) == (2, "column_4", 1)


@pytest.mark.parametrize(
    "text",
    [
        WIDE + "\nNote: Dun,1,2,3\n",
        WIDE + "unit,2022,2023,2024\nDun,1,2,3\n",
        WIDE + "\nRates\nunit,2022,2023,2024\n" + wide("{},1,2,3"),
    ],
    ids=range(3),
)
def test_a_skipped_row_that_may_be_data_is_told_to_every_job(text):
    table = table_of(text)
    assert_is_the_panel(table, **BY_UNIT)
    later = append_rows(table, profile_table(table), table_of("UNIT,2019,2020,2021\nDun,1,2,3"), [])
    for each in (table, later.whole):
        assert "rows_skipped" in warnings_of(records_of(each, **BY_UNIT))


def test_the_advice_for_a_second_table_leads_to_it():
    text = "unit,time,y\n" + long("{},{},7") + "\nIn euros\n" + LONG
    assert records_of(text, aggregate="sum").outcome.tolist() == [7] * 9
    assert "header_row=13" in warnings_of(records_of(text))["rows_skipped"]
    assert_is_the_panel(table_of(text, header_row=13))


def test_an_append_in_another_case_keeps_the_names_and_refuses_a_clash():
    table = table_of(LONG)
    profile = profile_table(table)
    whole = append_rows(
        table, profile, table_of("Y,Unit,TIME\n5,Cray,2021\n"), ["unit", "time"]
    ).whole
    assert (whole.columns, records_of(whole).outcome[-2:].tolist()) == (table.columns, [121.5, 5])
    with pytest.raises(ProblemError, match="adds"):
        append_rows(table, profile, table_of("unit,time,y,Y\nCray,2022,5,6\n"), [])


def test_a_unit_whose_values_equal_the_column_names_is_kept():
    table = "unit,1,2,3\na,5,6,7\nb,1,2,3\nc,5,7,9\n"
    assert records_of(table, layout="wide", unit="unit").units == ("a", "b", "c")
