import csv
import io

import pytest

from service.reports.spreadsheet import result_csv
from tests.studies import outcomes, study


@pytest.fixture(scope="module")
def result():
    return study("sc", outcomes(4, 6), {"u0": 5}, inference={"method": "none"})[0]


def named(result, name):
    renamed = result.model_copy(deep=True)
    renamed.units[0].unit = name
    return result_csv(renamed)


@pytest.mark.parametrize(
    ("name", "written"),
    [
        ("=1+1", "'=1+1"),
        ("+1+1", "'+1+1"),
        ("-1+1", "'-1+1"),
        ("@SUM(A1)", "'@SUM(A1)"),
        ("\uff1d1+1", "'\uff1d1+1"),
        (" =1+1", "' =1+1"),
        ("a;=1+1", "a;'=1+1"),
        ("-5", "-5"),
        ('a-b, "c"\nd', 'a-b, "c"\nd'),
    ],
)
def test_text_that_would_run_gets_an_apostrophe(result, name, written):
    rows = list(csv.DictReader(io.StringIO(named(result, name).decode("utf-8-sig"))))
    assert [row["unit"] for row in rows] == [written] * 6
    assert rows[0]["lower"] == ""


def test_only_text_beyond_ascii_brings_a_byte_order_mark(result):
    assert named(result, "Zurich").startswith(b"unit,time,")
    assert named(result, "Zürich").startswith(b"\xef\xbb\xbfunit,time,")
