"""Small made-up requests to the research methods that once went wrong, each with its table."""

import json
from pathlib import Path

FOLDER = Path(__file__).parent


def case(api, name):
    """Upload the case's table, and return its request."""
    request = json.loads((FOLDER / "requests.json").read_text())[name]
    dataset = request["data"]["dataset"]
    api.upload(dataset, FOLDER / f"{dataset}.csv")
    return request


def warning(result, code):
    """The messages with that code, joined; empty if there is none."""
    return " ".join(each["message"] for each in result["warnings"] if each["code"] == code)
