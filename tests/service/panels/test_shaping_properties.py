"""Each shaping option gives the panel of a file that was reshaped beforehand, in plain Python."""

import math
import random
from collections import defaultdict
from datetime import date, timedelta
from statistics import fmean

import numpy as np
import pytest

from tests.service.tables.samples import panel_of

UNITS = ["a", "b", "c", "d", "e"]
TREATED = {"treated": {"a": 5}}
PERIOD_OF = {
    "day": str,
    "week": lambda day: f"{day:%G-W%V}",
    "month": lambda day: f"{day:%Y-%m}",
    "quarter": lambda day: f"{day.year}-Q{(day.month + 2) // 3}",
    "year": lambda day: day.year,
}
COMBINE = {"sum": sum, "mean": fmean}


@pytest.fixture(params=range(4))
def rng(request):
    return random.Random(request.param)


def rows_of(rng, times=range(1, 9), **columns):
    rows = [
        {"unit": unit, "time": time, "y": rng.randint(1, 999) / 4, "x": rng.randint(1, 99)}
        | columns
        for unit in UNITS
        for time in times
    ]
    return rng.sample(rows, len(rows))


def grouped(rows, combine, period=lambda time: time):
    groups = defaultdict(list)
    for row in rows:
        groups[row["unit"], period(row["time"])].append(row)
    return [
        {"unit": unit, "time": time, "y": combine([row["y"] for row in members])}
        | {"x": fmean(row["x"] for row in members), "total_x": sum(row["x"] for row in members)}
        for (unit, time), members in groups.items()
    ]


def assert_same(shaped, plain):
    assert (shaped.units, shaped.periods) == (plain.units, plain.periods)
    assert shaped.assignment.first_treated.tolist() == plain.assignment.first_treated.tolist()
    np.testing.assert_allclose(shaped.outcome, plain.outcome, rtol=1e-12)
    assert shaped.covariates.keys() == plain.covariates.keys()
    for name, values in plain.covariates.items():
        np.testing.assert_allclose(shaped.covariates[name], values, rtol=1e-12)


def test_where(rng):
    rows = [row for m in "pqr" for sex in (1, 2) for row in rows_of(rng, measure=m, sex=sex)]
    rows += rows_of(rng, [f"2020-Q{n}" for n in range(1, 5)] * 9, measure="quarterly", sex=1)
    measure, units = rng.choice("pqr"), ["a", *rng.sample(UNITS[1:], 2)]
    kept = [r for r in rows if (r["measure"], r["sex"]) == (measure, 2) and r["unit"] in units]
    where = {"Measure": measure, "sex": 2, "unit": units}
    assert_same(panel_of(rows, where=where, **TREATED), panel_of(kept, **TREATED))


@pytest.mark.parametrize("how", COMBINE)
def test_aggregate(rng, how):
    rows = rows_of(rng) + rng.sample(rows_of(rng) + rows_of(rng), 50)
    panel = TREATED | {"covariates": ["x"]}
    assert_same(
        panel_of(rows, aggregate=how, **panel), panel_of(grouped(rows, COMBINE[how]), **panel)
    )


@pytest.mark.parametrize("every", PERIOD_OF)
def test_every(rng, every):
    length = {"day": 9, "week": 50, "month": 160, "quarter": 400, "year": 1500}[every]
    first = date(2019, 12, 1) + timedelta(rng.randrange(60))
    days = [first + timedelta(n) for n in range(length + rng.randrange(7))]
    period, how = PERIOD_OF[every], rng.choice(list(COMBINE))
    partial = {period(days[0] - timedelta(1)), period(days[-1] + timedelta(1))}
    rows = rows_of(rng, days)
    plain = grouped([r for r in rows if period(r["time"]) not in partial], COMBINE[how], period)
    panel = {"treated": {"a": sorted({row["time"] for row in plain})[1]}, "covariates": ["x"]}
    rows = [row | {"time": str(row["time"])} for row in rows]
    shaped = panel_of(rows, every=every, aggregate=how, **panel)
    assert_same(shaped, panel_of(plain, **panel))
    left_out = partial & {period(days[0]), period(days[-1])}
    assert [notice.code for notice in shaped.warnings].count("partial_period") == bool(left_out)


@pytest.mark.parametrize(
    ("column", "count", "label"),
    [
        ("month", 12, "{}-{:02}"),
        ("qtr", 4, "{}-Q{}"),
        ("half", 2, "{}-H{}"),
        ("wk", 52, "{}-W{:02}"),
    ],
)
def test_a_time_of_two_columns(rng, column, count, label):
    rows = rows_of(rng, [(year, n + 1) for year in (2018, 2019) for n in range(count)])
    apart = [row | {"time": row["time"][0], column: row["time"][1]} for row in rows]
    joined = [row | {"time": label.format(*row["time"])} for row in rows]
    treated = {"a": label.format(2019, 1)}
    shaped = panel_of(apart, time=rng.sample(["time", column], 2), treated=treated)
    assert_same(shaped, panel_of(joined, treated=treated))


@pytest.mark.parametrize("shaping", [{}, *({"every": "week", "aggregate": how} for how in COMBINE)])
def test_missing_zero(rng, shaping):
    days = [str(date(2024, 1, 1) + timedelta(n)) for n in range(28)]
    closed = rng.choice(days[1:-1])
    full, sparse = [], []
    for row in rows_of(rng, days):
        is_zero = row["time"] == closed or (row["unit"] != "e" and rng.random() < 0.4)
        full.append(row | {"y": 0} if is_zero else row)
        if not is_zero or (row["time"] != closed and rng.random() < 0.2):
            sparse.append(row | {"y": None} if is_zero else row)
    panel = {"treated": {"a": "2024-01-15"}} | shaping
    assert_same(panel_of(sparse, missing="zero", **panel), panel_of(full, **panel))


@pytest.mark.parametrize("source", [TREATED, {"treatment": "on"}, {"first_treated": "start"}])
def test_donors(rng, source):
    rows = [
        row
        | {"on": int(row["unit"] == "a" and row["time"] >= 5)}
        | {"start": {"a": 5, "b": 20}.get(row["unit"], 0)}
        for row in rows_of(rng)
    ]
    donors = rng.sample(UNITS[1:], 2)
    kept = [row for row in rows if row["unit"] in ("a", *donors)]
    spoiled = [row if row in kept else row | {"y": "withheld"} for row in rows]
    assert_same(panel_of(spoiled, donors=donors, **source), panel_of(kept, **TREATED))


def test_first_treated(rng):
    treated = {unit: rng.randint(2, 8) for unit in rng.sample(UNITS, 2)}
    starts = {unit: rng.choice([0, None, 9]) for unit in UNITS} | treated
    rows = [row | {"start": starts[row["unit"]]} for row in rows_of(rng)]
    assert_same(panel_of(rows, first_treated="start"), panel_of(rows, treated=treated))


def test_per_and_log(rng):
    rows = rows_of(rng) + rows_of(rng)
    plain = [row | {"y": math.log(row["y"] / row["total_x"])} for row in grouped(rows, sum)]
    shaped = panel_of(rows, aggregate="sum", per="x", transform="log", **TREATED)
    assert_same(shaped, panel_of(plain, **TREATED))
    assert shaped.outcome_name == "log(y per x)"
