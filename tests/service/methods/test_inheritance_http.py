"""What `from_job` takes from the earlier job's request."""

import json

import polars as pl
import pytest

from tests.cases import case, warning
from tests.stack import EXAMPLES, PROP99_PANEL, prop99_request, run_command

STORES = pl.read_csv(EXAMPLES / "promotions.csv")
STORE_ROLES = {"unit": "store", "time": "week", "outcome": "sales"}


@pytest.fixture(scope="module")
def logged_sc(api):
    panel = PROP99_PANEL | {"transform": "log"}
    return api.finish(prop99_request("sc", panel=panel))


@pytest.fixture(scope="module")
def logged_blips(api):
    api.upload("promotions", EXAMPLES / "promotions.csv")
    panel = STORE_ROLES | {"treatment": "promotion", "transform": "log"}
    estimator = {"method": "blips", "control": "none"}
    return api.finish({"data": {"dataset": "promotions"}, "panel": panel, "estimator": estimator})


def reuse(job, **fields):
    return {"data": job["request"]["data"], "estimator": {"from_job": job["id"]}, **fields}


@pytest.mark.parametrize("fields", [{}, {"panel": {"unit": "state"}}, {"panel": PROP99_PANEL}])
def test_the_roles_and_the_scale_come_from_the_earlier_job(api, logged_sc, fields):
    again = api.finish(reuse(logged_sc, **fields))
    assert again["request"]["panel"] == logged_sc["request"]["panel"]
    assert again["summary"] == pytest.approx(logged_sc["summary"])
    assert "settings_differ" not in again["warnings"]


def test_a_cohort_method_warns_of_another_scale(api, logged_sc):
    result = api.run(reuse(logged_sc, panel={"transform": None}))
    assert "log(cigsale)" in warning(result, "another_outcome")
    assert 'panel.transform = "log"' in warning(result, "settings_differ")


def test_another_outcome_treatment_or_layout_replaces_the_earlier_one(api, logged_sc):
    table = pl.read_csv(EXAMPLES / "prop99.csv")
    rows = table.with_columns(
        packs="cigsale", law=(pl.col("state") == "California") & (pl.col("year") >= 1990)
    )
    panel = {"outcome": "packs", "treatment": "law"}
    taken = api.finish(reuse(logged_sc, data={"rows": rows.to_dicts()}, panel=panel))["request"]
    assert taken["panel"]["treated"] is None and "transform" not in taken["panel"]

    wide = table.pivot("year", index="state", values="cigsale").to_dicts()
    job = api.finish(reuse(logged_sc, data={"rows": wide}, panel={"layout": "wide"}))
    assert job["summary"] == pytest.approx(logged_sc["summary"])
    back = api.finish(reuse(job, data={"dataset": "prop99"}, panel=PROP99_PANEL))
    assert back["summary"] == pytest.approx(logged_sc["summary"])


def test_blips_scores_on_the_scale_of_its_fit_and_needs_no_actions(api, logged_blips):
    api.upload("quiet-weeks", STORES.filter(pl.col("week") < 9).drop("promotion").write_csv())
    job = api.finish(reuse(logged_blips, data={"dataset": "quiet-weeks"}, panel=STORE_ROLES))
    assert job["summary"] == pytest.approx(logged_blips["summary"], rel=1e-5)
    assert 0 < job["summary"]["estimate"] < 0.1


@pytest.mark.parametrize("change", [{"transform": None}, {"per": "size"}])
def test_blips_refuses_another_scale(api, logged_blips, change):
    rows = STORES.head(8).with_columns(size=2).to_dicts()
    problem = api.refusal(reuse(logged_blips, data={"rows": rows}, panel=change))
    assert problem["errors"][0]["pointer"] == f"/panel/{next(iter(change))}"


def test_a_schedule_that_is_saved_again_keeps_its_own_scale(api, logged_sc):
    def save(job):
        body = {"cron": "0 6 * * *", "paused": True, "job": job | {"data": {"dataset": "prop99"}}}
        return api.put("/v1/schedules/heir", json=body).raise_for_status().json()["job"]

    assert save(reuse(logged_sc))["panel"]["transform"] == "log"
    in_levels = save(reuse(logged_sc, panel={"transform": None}))
    assert "transform" not in in_levels["panel"]
    assert save(in_levels)["panel"] == in_levels["panel"]
    api.delete("/v1/schedules/heir").raise_for_status()


def test_settings_that_synctwin_does_not_inherit_are_named(api):
    request = case(api, "synctwin_train")
    request["estimator"] |= {"steps": 0, "control_arm": "none"}
    request["panel"]["treatment"] = "arm"
    trained = api.finish(request)
    scoring = reuse(trained)
    scoring["estimator"]["follow_up"] = 1
    message = warning(api.run(scoring), "settings_differ")
    assert "ran with estimator.tolerance = 0.3, which" in message


def test_the_command_line_needs_no_roles(service, logged_sc):
    flags = "--from-job", logged_sc["id"], "--url", service.url, "--no-report", "--json"
    ran = run_command("run", "--dataset", "prop99", *flags)
    assert json.loads(ran.stdout)["att"] == pytest.approx(logged_sc["summary"]), ran.stderr


def test_a_count_of_rows_is_inherited_as_the_outcome(api):
    cells = [(unit, time) for unit in range(4) for time in range(6)]
    rows = [{"u": u, "t": t} for u, t in cells for _ in range(1 + (u * t + u) % 5)]
    panel = {"unit": "u", "time": "t", "aggregate": "count", "treated": {"1": 4}}
    first = api.finish({"data": {"rows": rows}, "panel": panel, "estimator": {"method": "sc"}})
    again = api.finish(reuse(first, data={"rows": rows}))
    assert again["summary"]["estimate"] == pytest.approx(first["summary"]["estimate"])
