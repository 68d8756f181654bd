"""Files and odd panels through upload and a job."""

import gzip
import json

import numpy as np
import polars as pl
import pytest

from tests.inprocess import rows_of
from tests.service.tables.samples import ROLES, workbook, written
from tests.stack import EXAMPLES, PROP99_PANEL

PROP99 = pl.read_csv(EXAMPLES / "prop99.csv")
WIDE = PROP99.pivot("year", index="state")
SC = {"estimator": {"method": "sc"}, "inference": {"method": "none"}}
SC_EFFECT = -19.513631


def effect(api, dataset, **panel):
    request = {"data": {"dataset": dataset}, "panel": PROP99_PANEL | panel, **SC}
    return api.run(request)["att"]["estimate"]


def european_csv():
    text = PROP99.rename(str.upper).write_csv(separator=";", decimal_comma=True)
    return f"Päckchen pro Kopf\n\n{text}".replace("\n", "\r\n").encode("cp1252")


FILES = {
    "descending": lambda: PROP99.sort("year", descending=True).write_csv(),
    "european": european_csv,
    "unicode-text": lambda: PROP99.write_csv(separator="\t").encode("utf-16"),
    "xlsx": lambda: workbook({"About": [["Notes"]], "Data": [PROP99.columns, *PROP99.rows()]}),
    "parquet": lambda: written(PROP99, "write_parquet"),
    "json": PROP99.write_json,
    "gzipped-lines": lambda: gzip.compress(PROP99.write_ndjson().encode()),
}


@pytest.mark.parametrize("form", FILES)
def test_each_form_gives_the_published_effect(api, form):
    dataset = api.upload(f"reading-{form}", FILES[form]())
    assert dataset["rows"] == 1209
    assert dataset["notes"]
    assert [column["distinct"] for column in dataset["profile"][:2]] == [39, 31]
    assert effect(api, dataset["name"]) == pytest.approx(SC_EFFECT, abs=1e-4)


def test_a_wide_table(api):
    api.upload("reading-wide", WIDE.write_csv())
    assert effect(api, "reading-wide", layout="wide") == pytest.approx(SC_EFFECT, abs=1e-4)


@pytest.mark.parametrize(
    "body",
    [
        {"files": {"file": ("wrong.xlsx", b"a,b\n1,2\n", "image/png")}},
        {"content": "a,b\n1,2\n", "headers": {"Content-Type": "application/x-www-form-urlencoded"}},
        {"content": "a,b\n1,2\n", "headers": {"Content-Type": "application/json"}},
    ],
    ids=["multipart", "curl's default", "json"],
)
def test_only_the_content_tells_the_format(api, body):
    assert api.put("/v1/datasets/reading-typed", **body).json()["columns"] == ["a", "b"]


def test_query_options_override_the_guesses(api):
    text = "a;b\n1;1.234\n2;-99\n3;x\n"
    dataset = api.upload("reading-options", text, decimal=",", missing_values=["-99", "x"])
    column = dataset["profile"][1]
    assert (column["kind"], column["missing"], column["maximum"]) == ("integer", 2, 1234)


@pytest.mark.parametrize(
    ("content", "said"),
    [
        (b"", "empty"),
        (b"a,b\n1,2,3\n", "row 2 has 3"),
        (written(PROP99, "write_parquet")[:-20], "truncated"),
    ],
    ids=["empty", "a cell too many", "truncated"],
)
def test_a_broken_file_is_a_422(api, content, said):
    response = api.put("/v1/datasets/reading-broken", content=content)
    assert response.status_code == 422
    assert said in response.json()["detail"]


def outcomes():
    random = np.random.default_rng(0)
    values = random.uniform(1, 2, (8, 1)) * np.linspace(5, 9, 16) + random.normal(0, 0.05, (8, 16))
    values[0] = values[1:4].mean(axis=0)
    values[0, 12:] += 3
    return values


def request_for(values, method="sc", **panel):
    return {
        "data": {"rows": rows_of(values)},
        "panel": ROLES | {"treated": {"u0": 13}} | panel,
        "estimator": {"method": method},
    }


@pytest.mark.parametrize("method", ["sc", "sdid", "tasc"])
@pytest.mark.parametrize("oddity", ["constant", "constant but once", "near 1e9"])
def test_odd_outcomes_still_give_the_effect(api, method, oddity):
    values, scale = outcomes(), 1e8 if oddity == "near 1e9" else 1
    if oddity != "near 1e9":
        values[7] = 8
        values[7, 5] += oddity == "constant but once"
    result = api.run(request_for(values * scale, method))
    assert result["att"]["estimate"] / scale == pytest.approx(3, abs=0.3)


@pytest.mark.parametrize(
    ("panel", "said"),
    [
        ({"treated": {"u0": 1}}, "no pre-period"),
        ({"treated": {"u0": 17}}, "outside the data"),
        ({"treated": {"u0": 12.5}}, "between the periods 12 and 13"),
        ({"treated": {"U0": 13}}, "Did you mean 'u0'?"),
        ({"unit": "units"}, "Did you mean 'unit'?"),
        ({"time": "on"}, "like a flag"),
        ({"outcome": "note"}, "'tbd' for 'u0' at 1"),
        ({"outcome": None}, "needs the column of the outcome"),
    ],
)
def test_what_is_known_at_submission_is_a_422(api, panel, said):
    request = request_for(outcomes(), **panel)
    for row in request["data"]["rows"]:
        row |= {"on": int((row["unit"], row["time"]) == ("u0", 13)), "note": "tbd"}
    assert said in api.refusal(request)["detail"]


def test_infinity_is_a_422(api):
    values = outcomes()
    values[2, 3] = np.inf
    body = json.dumps(request_for(values))
    response = api.post("/v1/jobs", content=body, headers={"Content-Type": "application/json"})
    assert response.status_code == 422
    assert "'Infinity' for 'u2' at 4" in response.json()["detail"]


@pytest.mark.parametrize(
    ("missing", "code", "said"),
    [("interpolate", "interpolated_cells", "'u5' at 4"), ("drop_units", "dropped_units", "'u5'")],
)
def test_filled_cells_and_dropped_units_reach_the_result(api, missing, code, said):
    values = outcomes()
    values[5, 3] = np.nan
    assert "'u5' at 4" in api.refusal(request_for(values))["detail"]
    warnings = api.run(request_for(values, missing=missing))["warnings"]
    assert said in {warning["code"]: warning["message"] for warning in warnings}[code]
