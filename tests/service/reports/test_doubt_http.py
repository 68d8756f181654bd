import pytest

import elsewise
from tests.inprocess import rows_of
from tests.studies import COLUMNS, outcomes

OPENING = "Do not rely on this answer yet"


def test_a_serious_warning_leads_the_job_the_history_the_report_and_the_notebook(service, api):
    table = outcomes(12, 20)
    table[0, 15] = 0
    api.put("/v1/datasets/outage", json=rows_of(table)).raise_for_status()
    panel = COLUMNS | {"treated": {"u0": 17}}
    job = {"data": {"dataset": "outage"}, "panel": panel, "estimator": {"method": "kriging"}}
    api.put("/v1/schedules/outage", json={"cron": "0 6 * * *", "paused": True, "job": job})
    run = api.wait(api.post("/v1/schedules/outage/runs").json())
    [listed] = api.get("/v1/schedules/outage/runs").json()["items"]
    page = api.get("/v1/schedules/outage/report").text.partition("<body")[2]
    api.delete("/v1/schedules/outage")
    assert run["verdict"] == listed["verdict"] == "doubtful"
    assert page.index(OPENING) < page.index("panel.anticipation") < page.index("an estimated")
    assert ">doubtful<" in page

    with elsewise.Client(service.url) as client, pytest.warns(elsewise.ElsewiseWarning):
        result = client.estimate("outage", **panel, method="kriging")
    assert result.verdict == result.job.verdict == "doubtful"
    for shown in (repr(result), result._repr_html_()):
        assert shown.index(OPENING) < shown.index("Average effect")
