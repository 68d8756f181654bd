"""`elsewise demo`: an example that ships with the service, from start to report."""

import json
from enum import StrEnum
from typing import Annotated

import typer

from service.cli.flags import AsJson, Csv, NoReport, Report
from service.cli.outputs import check_outputs, chosen_outputs
from service.examples import EXAMPLES

CREDITS = {
    "prop99": "packs of cigarettes sold per head around California's Proposition 99, from Abadie, "
    "Diamond and Hainmueller (2010), as distributed with synthdid-py (BSD-3-Clause).",
    "orders": "simulated daily orders in 40 cities.",
    "promotions": "simulated weekly sales of stores under coupons and displays.",
    "statin": "simulated LDL cholesterol of patients, after the model of Qian et al. (2021).",
}


class Example(StrEnum):
    TASC = "tasc"
    TSC = "tsc"
    SERIES = "series"
    DID = "did"
    BLIPS = "blips"
    SYNCTWIN = "synctwin"
    PLAN = "plan"


def demo(
    example: Annotated[Example, typer.Argument(help="The method to show.")] = Example.TASC,
    as_json: AsJson = False,
    report: Report = None,
    no_report: NoReport = False,
    csv: Csv = None,
) -> None:
    """Run an example on a throwaway service, print the effect and write the report."""
    from service.cli.session import Task, Upload, carry_out

    request = json.loads((EXAMPLES / f"{example}.json").read_bytes())
    dataset = request["data"]["dataset"]
    upload = Upload(EXAMPLES / f"{dataset}.csv")
    outputs = chosen_outputs(example, report, no_report, csv)
    check_outputs(outputs, [upload.file])
    carry_out(Task(request, upload, outputs, as_json, credit=CREDITS[dataset]))
