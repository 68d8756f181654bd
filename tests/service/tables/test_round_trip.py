"""A random panel, written in a random supported form, reads back equal."""

import contextlib
import csv
import gzip
import io
import json
import random
from datetime import date, timedelta

import polars as pl
import pyreadstat
import pytest

from service.schemas.problems import ProblemError
from service.schemas.uploads import ReadOptions
from service.settings import Settings
from service.tables.formats.dispatch import read_here
from service.tables.profile import profile_table
from tests.service.tables.samples import (
    panel_of,
    records_of,
    table_of,
    warnings_of,
    workbook,
    written,
)

UNITS = ["01001", "NA", "20", "São Paulo", "Washington, DC", 'The "Hub"', "a;b", "null", "Köln"]
GAPS = ["", "NA", "n/a", "#N/A", "."]


def random_periods(draw, count):
    """The periods on the wire, and as written."""
    steps = range(first := draw.randrange(1, 400), first + count)
    days = [date(2019, 1, 1) + timedelta(7 * step) for step in steps]
    months = [date(1990 + step // 12, step % 12 + 1, 1) for step in steps]
    quarters = [(1900 + step // 4, step % 4 + 1) for step in steps]
    day = draw.choice(["%Y-%m-%d", "%d/%m/%Y", "%m/%d/%Y", "%d.%m.%Y", "%Y%m%d", "%d %b %Y"])
    month = draw.choice(["%Y-%m", "%b %Y", "%m/%Y", "%YM%m"])
    quarter = draw.choice(["{0}Q{1}", "Q{1}{0}", "Q{1} {0}"])
    return draw.choice(
        [
            (list(steps), [str(step) for step in steps]),
            ([2000 + step / 4 for step in steps], [str(2000 + step / 4) for step in steps]),
            ([str(d) for d in days], [d.strftime(day) for d in days]),
            ([f"{d:%G-W%V}" for d in days], [f"{d:%GW%V}" for d in days]),
            ([f"{m:%Y-%m}" for m in months], [m.strftime(month) for m in months]),
            ([f"{y}-Q{q}" for y, q in quarters], [quarter.format(*q) for q in quarters]),
        ]
    )


def as_text(draw, rows):
    delimiter = draw.choice(",;\t|")
    marks = str.maketrans(",.", draw.choice([",.", ".,", " ,", "'."]))
    pattern = draw.choice([".2f", ",.2f"])

    def cell(value):
        if isinstance(value, float):
            return format(value, pattern).translate(marks)
        return draw.choice(GAPS) if value is None else value + " " * draw.randrange(2)

    buffer = io.StringIO()
    writer = csv.writer(
        buffer,
        delimiter=delimiter,
        lineterminator=draw.choice(["\n", "\r\n", "\r"]),
        quoting=draw.choice([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
    )
    writer.writerows([["A title"], []] * draw.randrange(2))
    for row in rows:
        writer.writerows([map(cell, row), *[[]] * (draw.random() < 0.1)])
    return buffer.getvalue().encode(draw.choice(["utf-8", "utf-8-sig", "utf-16", "cp1252"]))


def saved_and_read(draw, rows, path):
    kind = draw.choice(["csv"] * 6 + ["json", "jsonl", "inline", "xlsx", "parquet", "arrow", "dta"])
    objects = [dict(zip(rows[0], row, strict=True)) for row in rows[1:]]
    if kind == "inline":
        return table_of(objects)
    if kind in ("csv", "json", "jsonl"):
        text = json.dumps(objects) if kind == "json" else "\n".join(map(json.dumps, objects))
        content = as_text(draw, rows) if kind == "csv" else text.encode()
        return table_of(draw.choice([bytes, gzip.compress])(content))
    frame = pl.DataFrame(objects, infer_schema_length=None)
    if kind == "xlsx":
        path.write_bytes(workbook({"Data": rows}))
    elif kind == "dta" and "y" in rows[0]:
        pyreadstat.write_dta(frame, str(path))
    else:
        kind = "arrow" if kind == "arrow" else "parquet"
        path.write_bytes(written(frame, "write_ipc" if kind == "arrow" else "write_parquet"))
    return read_here(path, kind, ReadOptions(), Settings())


@pytest.mark.parametrize("seed", range(150))
def test_a_random_panel_reads_back_equal(seed, tmp_path):
    draw = random.Random(seed)
    units = draw.sample(UNITS, draw.randint(2, 6))
    periods, times = random_periods(draw, draw.randint(5, 14))
    cells = {(u, t): round(draw.gauss(0, 5000), 2) for u in units for t in times}
    cells[units[1], draw.choice(times)] = None
    shuffled = draw.sample(times, len(times))
    layout = draw.choice(["long", "long", "unit", "time"])
    if layout == "long":
        body = draw.sample([[u, t, y] for (u, t), y in cells.items()], len(cells))
        rows, roles = [["unit", "time", "y"], *body], {}
    elif layout == "unit":
        rows = [["unit", *shuffled], *([u, *(cells[u, t] for t in shuffled)] for u in units)]
        roles = {"layout": "wide", "unit": "unit"}
    else:
        rows = [["time", *units], *([t, *(cells[u, t] for u in units)] for t in shuffled)]
        roles = {"layout": "wide", "time": "time"}

    table = saved_and_read(draw, rows, tmp_path / "upload")
    panel = panel_of(table, gaps="all", treated={units[0]: times[2]}, **roles)

    assert list(panel.periods) == periods
    assert panel.assignment.first_treated[panel.units.index(units[0])] == 2
    assert cells == {
        (unit, time): None if value != value else value
        for unit, series in zip(panel.units, panel.outcome.tolist(), strict=True)
        for time, value in zip(times, series, strict=True)
    }


@pytest.mark.parametrize("seed", range(100))
def test_a_damaged_text_is_read_or_refused_but_never_crashes(seed):
    draw = random.Random(seed)
    times = random_periods(draw, 5)[1]
    rows = [["unit", "time", "y"], *([u, t, draw.random()] for u in UNITS[:3] for t in times)]
    content = bytearray(as_text(draw, rows))
    for _ in range(draw.randint(1, 6)):
        at = draw.randrange(len(content))
        content[at : at + draw.randrange(3)] = bytes([draw.choice(b'\x00\n\r",;\t-09.Q\xff\x81 ')])
    with contextlib.suppress(ProblemError):
        table = table_of(bytes(content))
        assert [column.name for column in profile_table(table)] == table.columns
        records = records_of(table)
        assert len(records.outcome) == table.rows or "rows_skipped" in warnings_of(records)
