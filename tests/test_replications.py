"""Each request of docs/evidence/replications.md runs, and gives the figures printed there."""

import json
import re
from functools import reduce
from operator import getitem
from pathlib import Path

import pytest

from tests.shared_data import FOLDER, shared_file

ROOT = Path(__file__).resolve().parents[1]
REQUESTS = ROOT / "benchmarks/replications"
PAGE = (ROOT / "docs/evidence/replications.md").read_text()
# A study's rows run from the link to its request up to the next such link.
ROWS = dict(part.split(".json)", 1) for part in PAGE.split("benchmarks/replications/")[1:])


def request_of(api, name):
    """The study's request, with its data uploaded."""
    folders = [each for each in ("studies/", "designs/") if (FOLDER / f"{each}{name}.csv").exists()]
    api.upload(name, shared_file(f"{''.join(folders)}{name}.csv"))
    return json.loads((REQUESTS / f"{name}.json").read_text())


@pytest.mark.parametrize("name", sorted(path.stem for path in REQUESTS.glob("*.json")))
def test_a_request_gives_the_printed_figures(api, name):
    result = api.run(request_of(api, name))
    figures = re.findall(r"\| `(\S+)` \| (-?[\d.]+) \|", ROWS[name])
    assert figures
    for field, printed in figures:
        path = [int(key) if key.isdigit() else key for key in re.findall(r"\w+", field)]
        digits = len(printed.partition(".")[2])
        assert f"{reduce(getitem, path, result):.{digits}f}" == printed, field


def test_from_job_inherits_the_predictors_and_cannot_change_their_fit(api):
    request = request_of(api, "prop99_predictors") | {"inference": {"method": "none"}}
    first = api.finish(request)
    again = api.run(request | {"estimator": {"from_job": first["id"]}})
    assert again["diagnostics"] == api.result(first)["diagnostics"]
    problem = api.refusal(request | {"estimator": {"from_job": first["id"], "fit_start": 1980}})
    assert problem["errors"][0]["pointer"] == "/estimator/fit_start"


def test_the_basque_covariates_warn_when_they_count_as_much_as_a_period(api):
    request = request_of(api, "basque_predictors")
    columns = {predictor["column"] for predictor in request["estimator"]["predictors"]}
    request["panel"]["covariates"] = sorted(columns - {"gdpcap"})
    result = api.run(request | {"estimator": {"method": "sc"}})
    assert "covariates_worsen_fit" in {warning["code"] for warning in result["warnings"]}
