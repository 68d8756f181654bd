"""One call from data to a result, on the real service."""

import asyncio
import warnings
from datetime import date, timedelta

import numpy as np
import pandas as pd
import polars as pl
import pytest

import elsewise
from tests.stack import EXAMPLES, PROP99_PANEL, endless_request, eventually, prop99_request
from tests.studies import outcomes

PROP99 = EXAMPLES / "prop99.csv"
pytestmark = pytest.mark.filterwarnings("ignore::elsewise.ElsewiseWarning")


def temporary_datasets(client):
    return [each for each in client.datasets.list() if each.name.startswith("client-")]


@pytest.fixture(scope="module")
def expected(api):
    return api.run(prop99_request("sc"))


@pytest.mark.parametrize(
    "source",
    [
        pd.read_csv,
        lambda path: pd.read_csv(path).set_index(["state", "year"]),
        pl.read_csv,
        pl.scan_csv,
        str,
        lambda path: path.stem,
    ],
    ids=["pandas", "pandas with an index", "polars", "lazy", "path", "stored"],
)
def test_every_source_gives_the_answer_of_http(client, expected, source):
    data = source(PROP99)
    result = client.estimate(data, **PROP99_PANEL, method="sc")
    assert result.att.raw == pytest.approx(expected["att"])
    frame = result.to_frame()
    assert isinstance(frame, pl.DataFrame if "polars" in str(type(data)) else pd.DataFrame)
    assert list(frame["effect"]) == pytest.approx(expected["units"][0]["effect"])
    assert sum(frame["treated"]) == 12
    assert not temporary_datasets(client)


@pytest.mark.parametrize("library", ["pandas", "polars"])
def test_dates_categories_gaps_and_codes_arrive_unchanged(client, library):
    units = ["01001", "NA", 'a, "b"', "=1+1", "1001", "1.10", "1.1", "São Paulo"]
    days = [date(2024, 1, 1) + timedelta(day) for day in range(12)]
    values = (1 + outcomes(8, 12) / 100).round(3).ravel().tolist()
    values[2] = None
    columns = {"unit": np.repeat(units, 12).tolist(), "day": days * 8, "y": values}
    if library == "pandas":
        frame = pd.DataFrame(columns).astype({"unit": "category", "day": "datetime64[ns]"})
    else:
        frame = pl.DataFrame(columns).cast({"unit": pl.Categorical})
    treated = {"01001": frame["day"][9]}
    result = client.estimate(
        frame, unit="unit", time="day", outcome="y", treated=treated, method="tasc"
    )
    [unit] = result.raw["units"]
    assert (unit["unit"], unit["first_treated"]) == ("01001", "2024-01-10")
    assert (unit["time"], unit["observed"]) == ([day.isoformat() for day in days], values[:12])
    assert set(client.jobs.parameters(result.job)["donors"]) == set(units[1:])


def test_arguments_find_their_sections(client):
    first = client.estimate(
        "prop99",
        **PROP99_PANEL | {"treated": {"California": np.int64(1989)}},
        method="tasc",
        dimension=2,
        exclude={"Utah"},
        level=0.9,
        seed=3,
    )
    request = first.job.request
    assert (request["estimator"]["dimension"], request["panel"]["exclude"]) == (2, ["Utah"])
    assert (first.att.level, request["seed"]) == (0.9, 3)
    again = client.estimate("prop99", **PROP99_PANEL, from_job=first, inference="none")
    assert again.att.estimate == pytest.approx(first.att.estimate) and again.att.lower is None


def test_a_refusal_is_typed_and_leaves_no_dataset(client):
    with pytest.raises(elsewise.InvalidInput, match="Did you mean 'cigsale'") as refusal:
        client.estimate(PROP99, **PROP99_PANEL | {"outcome": "cigsales"})
    assert refusal.value.problem["errors"][0]["pointer"] == "/panel/outcome"
    assert not temporary_datasets(client)
    with pytest.raises(elsewise.NotFound):
        client.datasets.get("absent")
    with pytest.raises(elsewise.JobFailed, match="timeout_seconds"):
        client.jobs.result(client.jobs.submit(endless_request(timeout_seconds=0.2)))


def test_warnings_point_at_the_caller(client):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        result = client.estimate(
            "prop99", **PROP99_PANEL, method="sc", level=0.99, calibration="rank"
        )
    assert [each.message.code for each in caught] == [each.code for each in result.warnings]
    assert "too_few_placebos" in [each.code for each in result.warnings]
    assert {each.filename for each in caught} == {__file__}


def test_a_result_outlives_its_client_and_shows_names_as_text(service, tmp_path):
    frame = pl.read_csv(PROP99).with_columns(pl.col("state").replace("Utah", "<b>Utah"))
    panel = PROP99_PANEL | {"treated": {"<b>Utah": 1989}}
    with elsewise.Client(service.url) as client:
        result = client.estimate(frame, **panel, method="sc", inference="none")
    assert "&lt;b&gt;Utah" in result.save_report(tmp_path / "report.html").read_text()
    assert "&lt;b&gt;Utah" in result._repr_html_() and "<b>" not in result._repr_html_()
    assert f"{result.att.estimate:+.4g}" in repr(result)


def test_ctrl_c_cancels_the_job(client):
    seen = []

    def interrupt(job):
        seen.append(job)
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        estimator = endless_request()["estimator"]
        client.estimate(PROP99, **PROP99_PANEL, estimator=estimator, progress=interrupt)
    assert client.jobs.get(seen[0]).status == "canceled"
    assert not temporary_datasets(client)


def test_progress_is_shown_and_erased(client, capsys):
    job = client.jobs.submit(endless_request(timeout_seconds=2.5))
    client.jobs.wait(job, progress=True)
    shown = capsys.readouterr().err
    assert "\rElsewise: " in shown and shown.endswith(" \r")


def test_the_async_client_answers_alike_and_cancels(service, client, expected):
    async def main():
        async with elsewise.AsyncClient(service.url) as remote:
            studies = [
                remote.estimate(data, **PROP99_PANEL, method="sc") for data in (PROP99, "prop99")
            ]
            results = await asyncio.gather(*studies)
            estimator = endless_request()["estimator"]
            endless = asyncio.create_task(
                remote.estimate(
                    "prop99",
                    **PROP99_PANEL,
                    estimator=estimator,
                    labels={"test": "async"},
                    progress=lambda _: endless.cancel(),
                )
            )
            with pytest.raises(asyncio.CancelledError):
                await endless
        return results

    assert [result.att.raw for result in asyncio.run(main())] == [expected["att"]] * 2
    assert eventually(lambda: client.jobs.list(labels={"test": "async"}, status="canceled"))


def test_lists_follow_their_pages(client, monkeypatch):
    request = prop99_request("sc", labels={"test": "pages"}, inference={"method": "none"})
    ids = [client.jobs.submit(request).id for _ in range(5)][::-1]
    monkeypatch.setattr("elsewise._resources.PAGE_SIZE", 2)
    assert [job.id for job in client.jobs.list(labels={"test": "pages"}, limit=None)] == ids
    assert [job.id for job in client.jobs.list(labels={"test": "pages"}, limit=3)] == ids[:3]


def test_a_schedule_from_saving_to_deleting(client, expected):
    assert client.schedules.save("client", prop99_request("sc"), cron="0 6 1 1 *").next_run_at
    run = client.jobs.wait(client.schedules.run("client"))
    assert run.summary.raw == expected["att"]
    assert [each.id for each in client.schedules.runs("client")] == [run.id]
    client.schedules.delete("client")
    assert "client" not in [each.name for each in client.schedules.list()]


def test_many_outcomes_and_segments_make_one_table(client, expected):
    packs = pl.read_csv(PROP99).with_columns(level=pl.lit("packs"))
    frame = pl.concat([packs, packs.with_columns(pl.col("cigsale") / 10, level=pl.lit("cartons"))])
    study = {name: PROP99_PANEL[name] for name in ("unit", "time", "treated")}
    with pytest.warns(elsewise.ElsewiseWarning, match="2 of 4 studies gave no result"):
        table = client.estimate_many(
            frame, outcomes=["cigsale", "absent"], segments="level", method="sc", **study
        )
    att = expected["att"]["estimate"]
    assert table["level_"].to_list() == ["packs", "cartons"] * 2
    assert table["estimate"].to_list() == [pytest.approx(att), pytest.approx(att / 10), None, None]
    assert "no column 'absent'" in table["error"][3]
