from functools import cache

import pytest

from tests.service.reports.cases import blips_request, example, hostile_request
from tests.stack import EXAMPLES, prop99_request


@pytest.fixture(scope="session")
def job_of(api):
    """A succeeded job of each kind, run once."""
    requests = {
        "tasc": example("tasc"),
        "auto": prop99_request("auto"),
        "hostile": hostile_request(),
        "blips": blips_request(),
        "synctwin": example("synctwin", steps=50),
    }

    @cache
    def finished(kind):
        request = requests[kind]
        if name := request["data"].get("dataset"):
            api.upload(name, EXAMPLES / f"{name}.csv")
        return api.finish(request)

    return finished


@pytest.fixture(scope="session")
def schedule(api):
    """The path of a schedule that has run on two versions of its data, and failed on a third."""
    header, *lines = (EXAMPLES / "prop99.csv").read_text().splitlines()
    path = "/v1/schedules/reported"
    job = prop99_request("sc", data={"dataset": "reported"})
    body = {"cron": "0 6 * * *", "timezone": "Asia/Tokyo", "paused": True, "job": job}
    for left_out in ",2000,", "nothing", "California":
        api.upload("reported", "\n".join([header, *(x for x in lines if left_out not in x)]))
        if left_out == ",2000,":
            api.put(path, json=body).raise_for_status()
        api.wait(api.post(f"{path}/runs").raise_for_status().json())
    yield path
    api.delete(path)
