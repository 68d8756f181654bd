from datetime import date, timedelta

import numpy as np
import pytest

from tests.service.tables.samples import long_rows, panel_of, warnings_of

WEEK = np.array([1, 1, 1, 1, 1, 0.4, 0.2])


def sales(periods=40, season=(1,)):
    noise = np.random.default_rng(0).normal(1, 0.03, (8, periods))
    return np.arange(100, 900, 100)[:, None] * noise * np.resize(season, periods)


def warning(outcome, times=None, start=-5, **panel):
    times = times or list(range(1, outcome.shape[1] + 1))
    cells = np.where(np.isnan(outcome), None, outcome).tolist()
    rows = long_rows(dict(zip("abcdefgh", cells, strict=True)), times)
    built = panel_of(rows, "all", treated={"a": times[start]}, **panel)
    return warnings_of(built).get("incomplete_period")


@pytest.mark.parametrize("season", [(1,), WEEK])
@pytest.mark.parametrize(
    ("rows", "share", "said"),
    [
        (slice(None), 0.75, "the units as a whole"),
        (0, 0.6, "for 'a'."),
        (7, 0, "for 'h'."),
        ([2, 3], np.nan, "missing or far below its usual level for 'c', 'd'."),
    ],
)
def test_a_last_period_that_is_partly_reported(season, rows, share, said):
    outcome = sales(season=season)
    outcome[rows, -1] *= share
    assert said in warning(outcome)
    assert "set panel.end to 39." in warning(outcome)
    assert warning(outcome, end=39) is None


@pytest.mark.parametrize("season", [WEEK, [1] * 6 + [0], [1, 1, 1, 0.5], [1] * 11 + [0.3]])
def test_a_recurring_low_is_complete(season):
    for periods in range(2 * len(season), 4 * len(season)):
        assert warning(sales(periods, season)) is None


def test_a_low_that_recurs_at_no_fixed_lag_is_complete():
    outcome = sales(93)
    outcome[:, [2, 33, 61, 92]] *= 0.3
    assert warning(outcome) is None


def test_one_earlier_holiday_hides_nothing():
    outcome = sales()
    outcome[:, [20, -1]] *= 0.3
    assert warning(outcome)


@pytest.mark.parametrize("season", [(1,), WEEK])
@pytest.mark.parametrize("start", [-1, -2, -5])
def test_an_effect_is_no_incomplete_period(season, start):
    outcome = sales(season=season)
    outcome[0, start:] *= 0.5
    assert warning(outcome, start=start) is None


def test_the_end_of_a_peak_is_no_fall():
    outcome = sales()
    outcome[:, -2] *= 3
    assert warning(outcome) is None


def test_a_logarithm_is_judged_by_its_quantity():
    outcome = sales()
    outcome[:, -1] /= 2
    assert warning(np.log(outcome), transform="logged")


@pytest.mark.parametrize("daily", [1, 3, 25])
def test_weekly_rows_that_run_on_into_daily_ones(daily):
    offsets = np.cumsum([7] * (40 - daily) + [1] * daily).tolist()
    times = [str(date(2024, 1, 1) + timedelta(offset)) for offset in offsets]
    assert f"7 days apart up to {times[39 - daily]}" in warning(sales(), times)


def test_working_days_are_evenly_spaced():
    times = np.busday_offset("2024-01-01", np.arange(40)).astype(str).tolist()
    assert warning(sales(), times) is None
