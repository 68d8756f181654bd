import pytest

from tests.service.tables.samples import long_rows, panel_of, records_of, refusal, warnings_of

DAYS = ("2020-12-31", "2021-01-02", "2021-01-13")
MONTHS = ("2020-12", "2021-02", "2021-10")
QUARTERS = ("2009-Q4", "2010-Q1", "2010-Q4")


def with_times(times, **panel):
    """Rows in reverse order, whose outcomes count up with time."""
    return records_of(long_rows({"a": range(len(times))}, times)[::-1], **panel)


@pytest.mark.parametrize(
    ("times", "periods"),
    [
        (["-1", "9", "10"], (-1, 9, 10)),
        ([1999.0, "2000.0", 2001], (1999, 2000, 2001)),
        (["2012", "2012.25", "2012.5"], (2012, 2012.25, 2012.5)),
        (["2012", "2012,25", "2012,5"], (2012, 2012.25, 2012.5)),
        (["2012.1", "2012.2", "2012.3"], (2012.1, 2012.2, 2012.3)),
        (["Week 2", "Week 9", "Week 10"], (2, 9, 10)),
        ([20201231, 20210102, 20210113], DAYS),
        ([20201231, 20210102, 20210199], (20201231, 20210102, 20210199)),
        (DAYS, DAYS),
        (["2020/12/31", "2021/1/2", "13 Jan 2021"], DAYS),
        (["31/12/2020", "02/01/2021", "13/01/2021"], DAYS),
        (["12/31/2020", "1/2/2021", "1/13/2021"], DAYS),
        (["31.12.20", "02.01.21", "13.01.21"], DAYS),
        (["31dec2020", "2-Jan-21", "Wednesday, January 13th, 2021"], DAYS),
        (["2020-12-31 00:00:00", "2021-01-02T00:00:00Z", "2021-01-13T00:00+01:00"], DAYS),
        (["2020-W53-4", "2020-W53-6", "2021W023"], DAYS),
        (MONTHS, MONTHS),
        (["Dec 2020", "February 2021", "Okt. 2021"], MONTHS),
        (["Dec-20", "Feb-21", "Oct-21"], MONTHS),
        (["2020m12", "2021M02", "10/2021"], MONTHS),
        ([202012, 202102, 202110], MONTHS),
        (["2020.12", "2021.2", "2021.10"], MONTHS),
        ([2020.12, 2021.02, 2021.10], MONTHS),
        (["12.2020", "02.2021", "10.2021"], MONTHS),
        (["2009Q4", "2010-Q1", "2010 q4"], QUARTERS),
        (["Q42009", "Q1 2010", "4Q10"], QUARTERS),
        (["Q4 55", "Q1 69", "Q4 97"], ("1955-Q4", "1969-Q1", "1997-Q4")),
        (["2020-W09", "2020W53", "2021-w1"], ("2020-W09", "2020-W53", "2021-W01")),
        (
            ["1/13/2021 12:30 AM", "1/13/2021 9:00 AM", "1/13/2021 1:00:05 PM"],
            ("2021-01-13T00:30:00", "2021-01-13T09:00:00", "2021-01-13T13:00:05"),
        ),
        (
            ["2021-10-31T02:30+02:00", "2021-10-31T02:00+01:00", "2021-10-30T22:00:00.5-0330"],
            ("2021-10-31T00:30:00Z", "2021-10-31T01:00:00Z", "2021-10-31T01:30:00.500Z"),
        ),
    ],
    ids=lambda times: str(times[1]),
)
def test_periods_are_read_and_ordered_by_time(times, periods):
    records = with_times(times)
    assert records.periods == periods
    assert records.outcome.tolist() == [0, 1, 2]
    for place, (written, on_the_wire) in enumerate(zip(times, periods, strict=True)):
        assert records.find_periods([on_the_wire], [""]).tolist() == [place]
        if "," not in str(written) and not isinstance(written, float):
            assert records.find_periods([written], [""]).tolist() == [place]


@pytest.mark.parametrize(
    ("times", "time_format", "periods"),
    [
        (["01/02/2021", "01/03/2021"], "%d/%m/%Y", ("2021-02-01", "2021-03-01")),
        (["01/02/2021", "01/03/2021"], "%m/%d/%Y", ("2021-01-02", "2021-01-03")),
        (["21-03-14", "21-03-15"], "%y-%m-%d", ("2021-03-14", "2021-03-15")),
        (["01/02/55", "01/02/70"], "%d/%m/%y", ("1955-02-01", "1970-02-01")),
        (["Jan-01", "Jan-02", "Feb-01"], "%b-%y", ("2001-01", "2001-02", "2002-01")),
    ],
)
def test_two_readings_are_refused_until_time_format_decides(times, time_format, periods):
    problem = refusal(with_times, times)
    assert "time_format" in problem.detail
    assert problem.errors[0].pointer == "/panel/time_format"
    assert with_times(times, time_format=time_format).periods == periods


@pytest.mark.parametrize(
    ("times", "time_format", "periods"),
    [
        ([44256, 44257], "excel", ("2021-03-01", "2021-03-02")),
        ([44256.5, 44257], "excel", ("2021-03-01T12:00:00", "2021-03-02T00:00:00")),
        ([20260101, 20260102], "number", (20260101, 20260102)),
        ([202101, 202102], "%G%V", ("2021-W01", "2021-W02")),
        ([0, 86400], "%s", ("1970-01-01", "1970-01-02")),
    ],
)
def test_time_format_overrides_the_guess(times, time_format, periods):
    assert with_times(times, time_format=time_format).periods == periods


def test_excel_day_numbers_are_dates_when_the_request_speaks_of_dates():
    assert with_times([44256, 44257]).periods == (44256, 44257)
    records = with_times([44256, 44257], treated={"a": "2021-03-02"})
    assert records.periods == ("2021-03-01", "2021-03-02")
    assert "excel_dates" in warnings_of(records)


@pytest.mark.parametrize("pattern", ["", "nonsense", "%Q %d", "%d%", "%H"])
def test_a_useless_pattern_is_refused(pattern):
    assert "time_format" in refusal(with_times, DAYS, time_format=pattern).detail


@pytest.mark.parametrize(
    "times",
    [
        ["2021-02-27", "2021-02-28", "2021-02-30"],
        ["2021-W51", "2021-W52", "2021-W53"],
        ["2021-02-27", "2021-02-28", "2021-03"],
        ["13/01/2021", "14/01/2021", "01/15/2021"],
        ["2021-02-27", "2021-02-28", "2021-03-01 25:00"],
        ["1", "2", "soon"],
        ["1", "2", "Infinity"],
    ],
    ids=lambda times: times[2],
)
def test_a_cell_that_is_no_period_is_named_by_its_row(times):
    text = "Title\n\nunit,time,y\n\n" + "".join(f"a,{time},1\n" for time in times)
    assert f"others: '{times[2]}' in row 7." in refusal(records_of, text).detail


def test_a_longer_period_in_the_request_covers_those_within_it():
    times = ["2021-01-31", "2021-02-28", "2021-03-31", "2021-04-30"]
    assert with_times(times).find_periods(["2021Q2"], [""]).tolist() == [3]
    assert with_times(times, start="Feb 2021", end="2021-03").periods == tuple(times[1:3])


@pytest.mark.parametrize(
    ("times", "skipped"),
    [
        ([1, 2, 4, 5], "2 and 4"),
        ([1920, 1924, 1928, 1932], None),
        (["2021-01-31", "2021-02-28", "2021-03-31", "2021-04-30"], None),
        (["2021-01", "2021-02", "2021-04", "2021-05"], "2021-02 and 2021-04"),
        (["2021-03-04", "2021-03-05", "2021-03-08", "2021-03-09"], None),
        (["2021-03-04", "2021-03-05", "2021-03-07", "2021-03-08"], "2021-03-05 and 2021-03-07"),
    ],
)
def test_a_skipped_period_draws_a_warning(times, skipped):
    rows = long_rows({"a": [1, 2, 3, 4], "b": [1, 2, 3, 4]}, times)
    warnings = warnings_of(panel_of(rows, treated={"a": times[2]}))
    assert skipped in warnings["skipped_period"] if skipped else not warnings
