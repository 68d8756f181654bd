"""One made-up panel in the forms that agencies and ad platforms export."""

import numpy as np
import pytest

from service.schemas.uploads import ReadOptions
from service.settings import Settings
from service.tables.formats.dispatch import read_here
from tests.service.tables.samples import records_of, refusal, table_of, workbook
from tests.service.tables.test_text_files import cells

UNITS, YEARS = ("Aber", "Brae", "Cray"), (2019, 2020, 2021)
Y = {
    (unit, year): 100.5 + 10 * u + t for u, unit in enumerate(UNITS) for t, year in enumerate(YEARS)
}
BY_UNIT = {"layout": "wide", "unit": "unit"}


def long(line, after_unit=""):
    return "".join(
        "".join(line.format(unit, year, Y[unit, year]) + "\n" for year in YEARS)
        + after_unit.format(unit)
        for unit in UNITS
    )


def wide(line):
    return "".join(line.format(unit, *(Y[unit, year] for year in YEARS)) + "\n" for unit in UNITS)


LONG = "unit,time,y\n" + long("{},{},{}")
EXPORTS = {
    "CDC WONDER": (
        '"Notes"\t"unit"\t"time"\t"Year Code"\ty\tCrude Rate\n'
        + long('\t"{0}"\t"{1} "\t"{1}"\t{2}\tUnreliable', '"Total"\t"{}"\t\t\t333\t1.5\n').replace(
            "2021 ", "2021 (provisional)"
        )
        + '"Total"\t\t\t\t999\t1.5\n'
        + '"---"\n"Dataset: Deaths, 2019-2021"\n"1. Rates are marked when few."\n' * 30,
        {},
        "each a total or a note",
    ),
    "CDC WONDER by year": (
        "Notes\ttime\tunit\ty\n"
        + "".join(
            "".join(f"\t{year}\t{unit}\t{Y[unit, year]}\n" for unit in UNITS)
            + f"Total\t{year}\t\t333\n"
            for year in YEARS
        ),
        {},
        "row 5, a total of other rows",
    ),
    "World Bank": (
        '"Data Source","Indicators",\n\n"Last Updated Date","2024-06-28",\n\n'
        '"unit","Code","2019","2020","2021",\n' + wide('"{0}","{0}X","{1}","{2}","{3}",'),
        BY_UNIT,
        "from row 5",
    ),
    "DataBank": (
        "Series,unit,2019 [YR2019],2020 [YR2020],2021 [YR2021]\n"
        + wide("GDP,{},{},{},{}")
        + ",,,,\n,,,,\nData from database: Indicators,,,,\nLast Updated: 06/28/2024,,,,\n",
        BY_UNIT,
        "such as '2019 [YR2019]' as '2019' in the column names",
    ),
    "DataBank with its metadata": (
        "unit,2019 [YR2019],2020 [YR2020],2021 [YR2021]\n"
        + wide("{},{},{},{}")
        + ",,,\nData from database: Indicators,,,\nLast Updated: 06/28/2024,,,\n"
        + "Code,Indicator Name,Source,Base Period\nNY.GDP,GDP,World Bank,2015\n",
        BY_UNIT,
        "part of another table",
    ),
    "a yearbook's numbered columns": (
        "unit,2019,2020,2021 1)\n(1),(2),(3),(4)\n" + wide("{},{},{} 1/,{} b p"),
        BY_UNIT,
        "row 2, a description",
    ),
    "numbered columns beside the labels": (
        "unit,2019,2020,2021\n,(1),(2),(3)\n" + wide("{},{},{},{}"),
        BY_UNIT,
        "row 2, a description",
    ),
    "columns numbered without brackets": (
        "unit,2019,2020,2021\n1,2,3,4\n" + wide("{},{},{},{}"),
        BY_UNIT,
        "row 2, a description",
    ),
    "a dated footer": (LONG + "\nExtracted on,2024\n", {}, "row 12, a total or a note"),
    "Eurostat TSV": (
        "unit\t2019 \t2020 \t2021 \n" + wide("{}\t{} bep\t{} \t{} p"),
        BY_UNIT,
        "flags beside numbers, as in '100.5 bep'",
    ),
    "OECD.Stat": (
        "Dataset: Wages,,,,\nYear,,2019,2020,2021\nCountry,Unit,,,\n"
        + wide("{},Euro,{},{},{}")
        + "Data extracted on 01 Jan 2024 from OECD.Stat,,,,\nLegend:,,,,\nE:,Estimated value,,,\n",
        {"layout": "wide", "unit": "Year"},
        "row 3, a description",
    ),
    "BLS": (
        "Series Id,unit,time,y\n" + long("LAU01,{},{},{}(P)") + "\nP : Preliminary.\n",
        {},
        "'100.5(P)'",
    ),
    "BEA": (
        "Income\nDollars\nGeoFips,unit,2019,2020,2021\n"
        + wide("01000,{} ,{},{},{}")
        + "Legend / Footnotes:\nNote: revised for 2019, 2020, 2021, and, in part, earlier, too\n"
        + '(D),"Not shown"\n',
        BY_UNIT,
        "Note: revised",
    ),
    "Census": (
        "GEO_ID,unit,time,y\nGeography,Area Name,Year,Estimate!!Total 16 years and over\n"
        + long("0400000US01,{},{},{}"),
        {},
        "row 2, a description",
    ),
    "Google Ads": (
        "Location report\nAll time\nunit,time,y,Clicks\n"
        + long("{},{},CA${},5")
        + 'Total: Locations, --,"CA$1,003.50",45\nTotal: Account, --,"CA$1,003.50",45\n',
        {},
        "currency beside numbers, as in 'CA$100.5'",
    ),
    "Google Analytics": (
        "# ---\n# Free form\n# 20190101-20211231\n# ---\n\nunit,time,y\n,,1003.5,Grand total\n"
        + long("{},{},{}"),
        {},
        "a total without a name",
    ),
    "Meta, with a rate": (
        "unit,time,y,Reporting ends\n,,111.5,2021-12-31\n" + long("{},{},{},2021-12-31"),
        {},
        "row 2, a total",
    ),
    "Meta, with its dates first": (
        "time,unit,y\n2019,,1003.5\n" + long("{1},{0},{2}"),
        {},
        "row 2, a total",
    ),
    "a named total on top": (
        "unit,time,y\nTotal,,1003.5\n" + long("{},{},{} USD"),
        {},
        "row 2, a total",
    ),
    "an unnamed total below": (LONG + ",,1003.5\n", {}, "row 11, a total"),
    "a pivot table's subtotals": (
        "unit,time,y\n" + long("{},{},{}", "{0} Total,,333\n") + "Grand Total,,999\n",
        {},
        "row 5, a total",
    ),
    "a wide table's unnamed total": (
        "unit,2019,2020,2021\n,331.5,334.5,337.5\n" + wide("{},{},{},{}"),
        BY_UNIT,
        "row 2, a total",
    ),
    "repeated names": (
        "unit,note,time,y,note\n" + long("{},a,{},{},b"),
        {},
        "'note (column 2)', 'note (column 5)'",
    ),
}


def assert_is_the_panel(table, **panel):
    records = records_of(table, **panel)
    assert (records.units, records.periods) == (UNITS, YEARS)
    assert records.outcome.tolist() == list(Y.values())


@pytest.mark.parametrize("form", EXPORTS)
def test_an_export_gives_the_panel_and_says_what_it_left(form):
    text, panel, said = EXPORTS[form]
    table = table_of(text)
    assert_is_the_panel(table, **panel)
    assert said in " ".join(table.notes)


@pytest.mark.parametrize(
    ("header", "periods"),
    [
        ("unit,2019,2020,2020\nunit,H2,H1,H2\n", ("2019-H2", "2020-H1", "2020-H2")),
        ("Income\n,2019,2020,\nunit,S2,S1,S2\n", ("2019-H2", "2020-H1", "2020-H2")),
        ("unit,2019,,2020\n,Q1,Q3,Q1\n", ("2019-Q1", "2019-Q3", "2020-Q1")),
        ("unit,2019,,2020\n,Jan,July,Jan\n", ("2019-01", "2019-07", "2020-01")),
    ],
)
def test_years_above_their_parts_are_joined(header, periods):
    records = records_of(header + wide("{},{},{},{}"), **BY_UNIT)
    assert (records.periods, records.outcome.tolist()) == (periods, list(Y.values()))


@pytest.mark.parametrize("years", [",,2019,,2020", ",2019,,,"])
def test_years_that_do_not_start_their_columns_are_not_guessed(years):
    text = f"{years}\nunit,H1,H2,H1,H2\n" + wide("{},{},{},{},5")
    assert refusal(records_of, text, **BY_UNIT).status == 422


def test_a_quarter_spelt_out_before_its_year():
    text = "unit,Qtr4 2019,Qtr 1 2020,Quarter 2 2020\n" + wide("{},{},{},{}")
    assert records_of(text, **BY_UNIT).periods == ("2019-Q4", "2020-Q1", "2020-Q2")


@pytest.mark.parametrize("codes", [False, True])
def test_a_eurostat_workbook(tmp_path, codes):
    labels = ["GEO (Codes)"] * codes + ["GEO (Labels)"]
    rows = [
        ["Data extracted on 01/01/2024"],
        ["Dataset:", "Wages"],
        ["Last updated:", "01/01/2024 23:00"],
        [],
        ["Time frequency", None, "Annual"],
        [],
        ["TIME"] * len(labels) + [cell for year in YEARS for cell in (str(year), None)],
        labels,
        *(
            [u[:2]] * codes + [u, Y[u, 2019], None, Y[u, 2020], "b", Y[u, 2021], "ep"]
            for u in UNITS
        ),
        [],
        ["Special value"],
        [":", "not available"],
        ["Available flags:"],
        ["b", "break in time series"],
    ]
    about = [["Dimension", "Label"]] * 40
    (tmp_path / "x").write_bytes(workbook({"Summary": about, "Structure": about, "Sheet 1": rows}))
    table = read_here(tmp_path / "x", "xlsx", ReadOptions(), Settings())
    assert_is_the_panel(table, layout="wide", unit="TIME (column 2)" if codes else "TIME")
    assert "flags beside '2020', '2021'" in " ".join(table.notes)


@pytest.mark.parametrize(
    ("text", "rows"),
    [
        (LONG + "\nCray,,\n", 10),
        ("unit,2019,2020,2021\n1,2,3,4\n2,5,5,5\n" + wide("{},{},{},{}"), 5),
        ("unit,2019,2020,2021\nAruba,(1),(2),(3)\n" + wide("{},{},{},{}"), 4),
        (LONG + "\n,2022,103.5\n", 10),
        (LONG + "\nCray,Mar 2022,oops\n", 10),
        (LONG + "Total,2019,331.5\nTotal,2020,334.5\n", 11),
        ("time,unit,y\n" + long("Jan {1},{0},{2}") + "\nJan 2022,Aber,NA\n", 10),
        ("unit,time,y\nAber,soon,oops\n" + long("{},{},{}"), 10),
        ("unit,2019,2020,2021\nAruba,,,\n" + wide("{},{},{},{}") + "Zed,..,..,..\n", 5),
        ("unit,2019,2020,2021\nAruba,Suppressed,(D),:\n" + wide("{},{},{},{}"), 4),
        ("unit,2019,2020,2021\nTotal,331.5,,337.5\n" + wide("{},{},{},{}"), 4),
    ],
    ids=range(11),
)
def test_a_row_that_may_be_data_is_kept(text, rows):
    assert table_of(text).rows == rows


def test_a_total_among_numbered_periods():
    text = "unit,time,y\nTotals,Totals,6\n" + "".join(f"{u},{t},1\n" for u in "ab" for t in "123")
    assert records_of(text).units == ("a", "b")


def test_an_overlong_sentence_among_the_data_is_refused():
    assert "row 11 has 4" in refusal(table_of, LONG + "a, b, c, d\nCray,2022,1\n").detail


@pytest.mark.parametrize(
    ("text", "panel"),
    [
        ("unit,y,time,y\na,1,1,2\n", {}),
        ("unit,2019,2020,2020\na,1,2,3\nb,1,2,3\n", BY_UNIT),
    ],
)
def test_a_repeated_column_that_a_job_uses_is_refused(text, panel):
    assert refusal(records_of, text, **panel).status == 422


@pytest.mark.parametrize(
    ("delimiter", "values", "numbers"),
    [
        (",", ["12 b", "13(P)", "14 [note 2]", "15*", "16E", "17²"], [12, 13, 14, 15, 16, 17]),
        (",", ["12²", "13"], [12, 13]),
        (",", ["1,580.18 USD", "-12 USD", "(3 USD)"], [1580.18, -12, -3]),
        (",", ["CA$1,580.18", "-CA$12", "(CA$3)"], [1580.18, -12, -3]),
        (";", ["R$ 1.580,18", "R$ -12", "7"], [1580.18, -12, 7]),
        (";", ["1 580,5 kr.", "12 kr."], [1580.5, 12]),
        (";", ["12,5 p", "13,5 e"], [12.5, 13.5]),
        (",", ["1", "…", ": c", "(D)", "[x]", "*", "Suppressed"], [1] + [np.nan] * 6),
    ],
)
def test_marks_beside_numbers(delimiter, values, numbers):
    np.testing.assert_equal(records_of(cells(delimiter, *values)).outcome, numbers)


@pytest.mark.parametrize("other", ["1.2 k", "1.2 m", "1.2B", "1.2b", "1.2 bn", "3 EUR", "<5"])
def test_a_mark_that_may_change_the_amount_is_refused(other):
    assert f"'{other}'" in refusal(records_of, cells(",", "1.5", "2.5 USD", other)).detail


def test_a_label_keeps_what_would_be_a_flag():
    assert records_of("unit,time,y\n12 b,1,1\n12 c,1,2\n").units == ("12 b", "12 c")


@pytest.mark.parametrize(
    ("text", "panel"),
    [
        (cells(",", "12.400", "85", "3.051"), {}),
        (cells(",", "1.125 €", "854 €"), {}),
        (cells(",", "10.125", "9854"), {}),
        (
            "time,a,b,c,d\n1,1.125,854,2.001,77\n2,1.130,860,2.002,78\n",
            {"layout": "wide", "time": "time"},
        ),
    ],
)
def test_dot_thousands_between_commas_are_refused_until_the_mark_is_given(text, panel):
    assert "decimal=" in refusal(records_of, text, **panel).detail
    assert records_of(table_of(text, decimal=","), **panel).outcome[0] > 1000


def test_dot_thousands_far_down_a_long_file():
    lines = (
        f"store {row // 100},{row % 100},{1 + row % 9}.{row % 997:03}\n" for row in range(110_000)
    )
    assert "decimal=" in refusal(records_of, f"unit,time,y\n{''.join(lines)}last,1,854\n").detail


@pytest.mark.parametrize(
    "values", [["1.125", "2", "3.457"], ["1.125", "854", "2.5"], ["0.125", "854"]]
)
def test_decimals_beside_whole_numbers_stay_decimals(values):
    assert records_of(cells(",", *values)).outcome.tolist() == list(map(float, values))
