"""Each request of docs/evidence/replications.md runs, and gives the figures printed there."""

import json
import re
from functools import reduce
from operator import getitem
from pathlib import Path

import pytest

from tests.shared_data import FOLDER, shared_file

PAGE = Path(__file__).resolve().parents[1] / "docs/evidence/replications.md"
SECTIONS = dict(part.split("\n", 1) for part in PAGE.read_text().split("\n## ")[1:])


def request_of(api, title):
    """The section's request, with its data uploaded."""
    request = json.loads(re.search(r"```json replication\n(.*?)```", SECTIONS[title], re.S)[1])
    name = request["data"]["dataset"]
    folders = [each for each in ("studies/", "designs/") if (FOLDER / f"{each}{name}.csv").exists()]
    api.upload(name, shared_file(f"{''.join(folders)}{name}.csv"))
    return request


@pytest.mark.parametrize("title", SECTIONS)
def test_a_request_gives_the_printed_figures(api, title):
    result = api.run(request_of(api, title))
    figures = re.findall(r"\| `(\S+)` \| (-?[\d.]+) \|", SECTIONS[title])
    assert figures
    for field, printed in figures:
        path = [int(key) if key.isdigit() else key for key in re.findall(r"\w+", field)]
        digits = len(printed.partition(".")[2])
        assert f"{reduce(getitem, path, result):.{digits}f}" == printed, field


def test_from_job_inherits_the_predictors_and_cannot_change_their_fit(api):
    request = request_of(api, "Proposition 99") | {"inference": {"method": "none"}}
    first = api.finish(request)
    again = api.run(request | {"estimator": {"from_job": first["id"]}})
    assert again["diagnostics"] == api.result(first)["diagnostics"]
    problem = api.refusal(request | {"estimator": {"from_job": first["id"], "fit_start": 1980}})
    assert problem["errors"][0]["pointer"] == "/estimator/fit_start"


def test_the_basque_covariates_warn_when_they_count_as_much_as_a_period(api):
    request = request_of(api, "The Basque Country")
    columns = {predictor["column"] for predictor in request["estimator"]["predictors"]}
    request["panel"]["covariates"] = sorted(columns - {"gdpcap"})
    result = api.run(request | {"estimator": {"method": "sc"}})
    assert "covariates_worsen_fit" in {warning["code"] for warning in result["warnings"]}
