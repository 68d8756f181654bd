"""Small tables for the tests of shaping."""

from datetime import date, timedelta

from tests.service.tables.samples import (
    long_rows,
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


WORKING_DAYS = [day for day in days("2024-01-01", 19) if date.fromisoformat(day).weekday() < 5]
