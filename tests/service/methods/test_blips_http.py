import csv
import json

import numpy as np
import polars as pl
import pytest

from simulations import promotions
from simulations.dynamical import simulate
from tests.blips_cases import PANEL, panel_of, sequences_of, without_first_takers
from tests.stack import EXAMPLES, eventually

DATA = simulate(260, 3, covariates=2, pre_periods=3, noise=0)
ROWS = DATA.rows()
SMALL = simulate(40, 2, covariates=2).rows()


def request(rows, panel=None, **estimator):
    return {
        "data": {"rows": rows},
        "panel": panel_of(rows, **(panel or {})),
        "estimator": {"method": "blips", **estimator},
    }


def test_the_example_is_what_its_generator_prints():
    assert (EXAMPLES / "promotions.csv").read_text() == "".join(promotions.csv_lines())


def test_the_example_finds_the_true_effects(api):
    api.upload("promotions", EXAMPLES / "promotions.csv")
    job = api.finish(json.loads((EXAMPLES / "blips.json").read_text()))
    result, (stores, _, _) = api.result(job), promotions.simulate()
    assert job["request"]["inference"]["method"] == "bootstrap"
    assert job["summary"] == result["sequences"][0]["effect"]
    assert [notice["code"] for notice in result["warnings"]] == ["best_is_optimistic"]
    for answer in result["sequences"]:
        names = [answer["actions"].get(str(week + 1), "none") for week in range(answer["at"])]
        taken = [promotions.ACTIONS.index(name) for name in names]
        truth = np.mean(stores.expected(taken) - stores.expected([0] * len(taken)))
        effect = answer["effect"]
        # One dataset may miss a 95% interval; 1.5 margins are about three standard errors.
        margin = effect["upper"] - effect["estimate"]
        assert abs(effect["estimate"] - truth) < 1.5 * margin < abs(truth) / 2

    text = api.get(job["links"]["self"] + "/result.csv").content.decode("utf-8-sig")
    table = list(csv.DictReader(text.splitlines()))
    assert len(table) == 4 * promotions.STORES
    assert table[0]["sequence"] == "displays, then a coupon"
    assert float(table[0]["estimate"]) == result["sequences"][0]["units"]["estimate"][0]


def test_from_job_answers_new_sequences_for_new_units(api):
    earlier = api.finish(request(ROWS[: 250 * 6]))
    assert api.parameters(earlier)["kind"] == "blips"
    newcomers = [
        {name: value for name, value in row.items() if name != "action"}
        for row in ROWS[250 * 6 :]
        if row["time"] <= 3
    ]
    paths = [(2, 0, 1), (1, 2)]
    estimator = {"from_job": earlier["id"], "sequences": sequences_of(DATA, paths), "best": {}}
    result = api.run(request(newcomers, {"treatment": None}) | {"estimator": estimator})
    for path, answer in zip(paths, result["sequences"], strict=True):
        assert answer["units"]["unit"] == [f"u{unit}" for unit in range(250, 260)]
        for column in ("estimate", "lower", "upper"):
            np.testing.assert_allclose(answer["units"][column], DATA.truth(path)[250:], atol=1e-8)
    assert len(result["best"]["units"]["actions"]) == 10

    problem = api.refusal(request(newcomers, {"treatment": None}, from_job=earlier["id"], rank=2))
    assert problem["errors"][0]["pointer"] == "/estimator/rank"


def test_what_is_not_identified_still_succeeds(api):
    rows = without_first_takers(DATA, period=4, action=1)
    result = api.run(request(rows) | {"inference": {"method": "none"}})
    assert [answer["identified"] for answer in result["sequences"]] == [True, False, True]
    assert result["sequences"][1]["reason"] == "No unit first left control with '1' in period 4."


@pytest.mark.parametrize(
    ("body", "pointer", "words"),
    [
        (request(SMALL, {"covariates": []}), "/panel/covariates", "no features"),
        (
            request([{**row, "action": "1"} if row["time"] == 2 else row for row in SMALL]),
            "/panel/treatment",
            "no control units",
        ),
        (
            request([{**SMALL[0], "action": None}, *SMALL[1:]]),
            "/panel/treatment",
            "action is missing for 'u0' at 1",
        ),
        (
            request([{**SMALL[0], "y": None}, *SMALL[1:]]),
            "/panel/outcome",
            "outcome is missing for 'u0' at 1",
        ),
        (
            request(SMALL, sequences=[{"name": "s", "actions": {"2": "rebate"}}]),
            "/estimator/sequences/0/actions/2",
            "'rebate'",
        ),
        (
            request(SMALL, dynamics="time_invariant", control={"1": "0"}),
            "/estimator",
            "one control",
        ),
        (request(SMALL) | {"inference": {"method": "placebo"}}, "/inference/method", "bootstrap"),
    ],
)
def test_refusals(api, body, pointer, words):
    problem = api.refusal(body)
    assert problem["errors"][0]["pointer"] == pointer
    assert words in problem["detail"]


def test_the_bootstrap_reports_progress_and_can_be_cancelled(api):
    rows = simulate(4000, 24, actions=2, covariates=0, pre_periods=3).rows()
    api.upload("long-bootstrap", pl.DataFrame(rows).write_csv())
    body = {"data": {"dataset": "long-bootstrap"}, "panel": PANEL, "estimator": {"method": "blips"}}
    job = api.submit(body | {"inference": {"draws": 10_000}})

    def under_way():
        now = api.job(job)
        assert not now["finished_at"], now
        progress = now["progress"] or {}
        return progress.get("stage") == "bootstrap" and 0 < progress["done"] < progress["total"]

    eventually(under_way)
    api.post(job["links"]["self"] + "/cancel").raise_for_status()
    assert api.wait(job)["status"] == "canceled"
    assert api.get(job["links"]["self"] + "/result").status_code == 409
