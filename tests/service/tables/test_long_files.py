"""A long CSV is parsed on what its first rows suggest. Later rows may differ."""

import csv
import io

import numpy as np
import pytest

from service.tables.columns import as_numbers, as_text
from service.tables.table import NumberColumn
from tests.service.tables.samples import ROLES, records_of, refusal, table_of

UNITS, PERIODS, LATE = 1500, 100, 140_000
VALUES = np.random.default_rng(0).normal(100, 20, UNITS * PERIODS).round(4).tolist()
LINES = [f"{row // PERIODS:05},{row % PERIODS},{y}" for row, y in enumerate(VALUES)]


def text_of(lines):
    return "\n".join(["unit,time,y", *lines, ""])


def with_late(line):
    return text_of([*LINES[:LATE], line, *LINES[LATE:]])


FORMS = {
    "sorted": lambda: text_of(LINES),
    "by period": lambda: text_of(np.reshape(LINES, (UNITS, PERIODS)).T.ravel()),
    "shuffled": lambda: text_of(np.random.default_rng(1).permutation(LINES)),
    "unbalanced": lambda: text_of(line for row, line in enumerate(LINES) if row % 997),
    "no last line end": lambda: text_of(LINES).rstrip(),
    "crlf": lambda: text_of(LINES).replace("\n", "\r\n"),
    "a late lone return": lambda: with_late("a,1,2\rb,1,3"),
    "a late NA": lambda: with_late("NA,1,NA"),
    "a late other gap": lambda: with_late("a,1,n/a"),
    "a late short row": lambda: with_late("a,1"),
    "a late empty row": lambda: with_late(""),
    "a late empty unit": lambda: with_late(",1,2"),
    "late spaces": lambda: with_late(" 01400 , 007 , 2.5"),
    "a late cell of two lines": lambda: with_late('"São\nPaulo, SP",1,"2.5"'),
    "a late trailing comma": lambda: with_late("a,1,2,"),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_cell_is_what_a_plain_reader_finds(form):
    text = FORMS[form]()
    rows = [[*row, ""] for row in csv.reader(io.StringIO(text, newline=None)) if row][1:]
    table = table_of(text)
    for place, name in enumerate(["unit", "time"]):
        column = as_text(table.cells[name])
        expected = [" ".join(row[place].split()) for row in rows]
        assert column.texts.gather(column.codes).to_list() == expected
        assert len(column.texts) == len(set(expected))
    numbers = [np.nan if row[2] in ("", "NA", "n/a") else float(row[2]) for row in rows]
    np.testing.assert_array_equal(as_numbers(table.cells["y"]), numbers)


@pytest.mark.parametrize(
    ("line", "said"),
    [
        ("a,1,oops", "'oops' for 'a' at 1"),
        ("a,1,2,5", f"row {LATE + 2} has 4"),
        ("00000,0,1", f"rows 2 and {LATE + 2}."),
        ('"a,1,2', f"Row {LATE + 2} has a quotation mark"),
    ],
)
def test_a_late_fault_is_named(line, said):
    assert said in refusal(records_of, with_late(line)).detail


@pytest.mark.parametrize("last", ["a,1,2", '"a",1,2'])
def test_one_row_too_many_is_refused_and_not_cut_off(last):
    text = text_of([*LINES, last]).rstrip()
    assert table_of(text, {"max_rows": len(LINES) + 1}).rows == len(LINES) + 1
    assert "MAX_ROWS" in refusal(table_of, text, {"max_rows": len(LINES)}).detail


def test_counts_that_repeat_only_at_first_are_kept_as_numbers():
    counts = [0] * 2000 + list(range(1_000_000, 1_150_000))
    table = table_of(text_of(f"a,{row},{count}" for row, count in enumerate(counts)))
    assert isinstance(table.cells["y"], NumberColumn)
    assert table.cells["y"].values.tolist() == counts


def test_a_job_gets_one_answer_from_the_kept_table_and_the_stored_one(api):
    random = np.random.default_rng(2)
    outcome = random.normal(size=(UNITS, PERIODS))
    lines = [f"u{unit},{time},{y}" for (unit, time), y in np.ndenumerate(outcome)]
    text = text_of([*lines, "odd,0,Infinity"])
    request = {
        "data": {"dataset": "long-file"},
        "panel": ROLES | {"treated": {"u1499": 90}},
        "estimator": {"method": "sc"},
        "inference": {"method": "none"},
    }
    api.upload("long-file", text)
    just_uploaded = api.refusal(request)
    assert "'Infinity' for 'odd' at 0" in just_uploaded["detail"]
    api.upload("long-file-2", text_of(LINES))  # It takes the kept table's place.
    assert api.refusal(request)["detail"] == just_uploaded["detail"]

    assert api.put("/v1/datasets/long-file", content=text).status_code == 200
    assert api.put("/v1/datasets/long-file", content=text.replace("odd", "Odd")).status_code == 201
    request["panel"]["exclude"] = ["Odd"]
    (unit,) = api.run(request)["units"]
    assert unit["observed"] == outcome[-1].tolist()
