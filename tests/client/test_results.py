"""What a result gives an analyst: totals, weights, a frame that merges, and charts."""

from datetime import date

import numpy as np
import pandas as pd
import polars as pl
import pytest

import elsewise
from elsewise._frames import frame_like
from tests.studies import outcomes

pytestmark = pytest.mark.filterwarnings("ignore::elsewise.ElsewiseWarning")
DAYS = pd.date_range("2024-01-01", periods=16)
FRAME = pd.DataFrame(
    {"Shop": np.repeat(np.arange(101, 123), 16), "Day": [*DAYS] * 22, "y": outcomes().ravel()}
)


@pytest.fixture(scope="module")
def result(service):
    with elsewise.Client(service.url) as client:
        return client.estimate(
            FRAME,
            unit="shop",
            time="day",
            outcome="y",
            treated={101: DAYS[10], 102: DAYS[10]},
            last_treated=DAYS[12],
            cooldown=1,
            group={101: "radio", 102: "posters"},
            spend=8,
        )


def test_totals_groups_and_weights(result):
    assert result.total_effect == result.job.total_effect
    assert result.return_on_spend.upper == pytest.approx(result.total_effect.upper / 8)
    assert [(group.name, group.units) for group in result.groups] == [
        ("posters", ["102"]),
        ("radio", ["101"]),
    ]
    own = [unit["weights"]["110"] for unit in result.raw["units"]]
    assert result.weights["110"] == pytest.approx(np.mean(own))
    assert "Total effect" in repr(result)


def test_a_frame_merges_back(result):
    merged = FRAME.merge(result.to_frame(like=FRAME), on=["Shop", "Day"])
    assert len(merged) == 32
    assert list(merged.observed) == pytest.approx(list(merged.y))
    assert list(merged.treated[9:15]) == [False, True, True, True, False, False]
    assert list(merged.effect_lower[:14]) == pytest.approx(list((merged.y - merged.upper)[:14]))
    assert result.to_frame()["unit"][0] == "101"

    polars = pl.DataFrame(FRAME.to_dict("list")).cast({"Day": pl.Date, "Shop": pl.Int16})
    assert len(polars.join(result.to_frame(like=polars), on=["Shop", "Day"])) == 32


@pytest.mark.parametrize(
    ("column", "label"),
    [
        (pd.period_range("2021-01", periods=3, freq="Q"), "2021-Q2"),
        (pd.to_datetime(["2021-01-01", "2021-02-01"]), "2021-02"),
        (pd.date_range("2021-01-01", periods=2, tz="Asia/Tokyo"), "2021-01-01T15:00:00Z"),
        (pd.Categorical(["7", "007"]), "007"),
        ([2020.0, 2021.0], 2021),
    ],
)
def test_a_label_finds_the_frames_own_value(column, label):
    like = pd.DataFrame({"t": column})
    found = frame_like([{"time": label}], like, {"time": "t"})
    assert (found.t[0], found.t.dtype) == (like.t[1], like.t.dtype)


def test_a_period_that_the_frame_lacks_keeps_its_type_or_is_named():
    rows, panel = [{"time": "2024-01-01"}], {"time": "t"}
    assert frame_like(rows, pl.DataFrame({"t": [date(2024, 1, 3)]}), panel).item() == DAYS.date[0]
    with pytest.raises(ValueError, match="convert them to dates"):
        frame_like(rows, pl.DataFrame({"t": ["1/1/24"]}), panel)


def test_a_chart_outlives_its_client(result, tmp_path):
    chart = result.plot()
    assert "<svg" in chart._repr_svg_()
    assert result.plot("weights").save(tmp_path / "w.png").read_bytes().startswith(b"\x89PNG")
    with pytest.raises(elsewise.NotFound, match=r"It has .*effects"):
        result.plot("absent")
