"""A unit that starts after the last period, and anticipates before it, is no donor."""

from datetime import date, timedelta

import pytest

from service.methods.weighting import SdidOptions
from service.schemas.problems import InvalidInput
from tests.inprocess import estimate

STARTS = {"early": 14, "soon": 21, "later": 22}
SOURCES = [{"first_treated": "start"}, {"treatment": "on"}, {"treated": {"early": 14, "soon": 21}}]
PANEL = {"unit": "unit", "time": "time", "outcome": "y", "anticipation": 2, "end": 19}


def rows(periods=24, label=lambda time: time):
    """Parallel paths, which rise by 10 from two periods before a unit's start."""
    return [
        {
            "unit": unit,
            "time": label(time),
            "y": level + time**1.5 + (10 if time >= STARTS.get(unit, 99) - 2 else 0),
            "start": label(STARTS[unit]) if unit in STARTS else None,
            "on": int(time >= STARTS.get(unit, 99)),
        }
        for level, unit in enumerate([*STARTS, "a", "b", "c"])
        for time in range(periods)
    ]


def assert_left_out(data, panel, donors=("a", "b", "c", "later")):
    result, parameters = estimate(SdidOptions(), data, panel, checks=["backdate", "leave_one_out"])
    assert result.att.estimate == pytest.approx(10)
    assert sorted(parameters.donors) == list(donors)
    assert "anticipating_units" in [notice.code for notice in result.warnings]


@pytest.mark.parametrize("source", SOURCES)
def test_a_start_just_after_the_end(source):
    assert_left_out(rows(), PANEL | source)


@pytest.mark.parametrize("source", [SOURCES[0], SOURCES[2]])
def test_a_start_just_after_the_data(source):
    assert_left_out(rows(20), PANEL | source)


@pytest.mark.parametrize("source", SOURCES[:2])
def test_a_listed_donor_that_anticipates(source):
    panel = PANEL | source
    assert_left_out(rows(), panel | {"donors": ["soon", "a", "b", "c"]}, "abc")
    with pytest.raises(InvalidInput, match="No donor is left"):
        estimate(SdidOptions(), rows(), panel | {"donors": ["soon"]})


def day(week, weekday=2):
    return str(date(2024, 1, 1) + timedelta(weeks=week, days=weekday))


@pytest.mark.parametrize("source", [*SOURCES[:2], {"treated": {"early": day(14), "soon": day(21)}}])
def test_anticipation_counts_the_periods_of_every(source):
    weekly = {"every": "week", "aggregate": "mean", "end": day(19, 6)}
    assert_left_out(rows(label=day), PANEL | source | weekly)
