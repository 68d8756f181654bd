import csv
import io
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor
from uuid import uuid4
from xml.etree import ElementTree

import pytest
from PIL import Image

from tests.service.reports.cases import FORMULA, HOSTILE, MATHS, OUTCOME, SCRIPT
from tests.stack import EXAMPLES, endless_request, prop99_request

CHARTS = {
    "tasc": "overview effects gap placebos backdate leave_one_out states likelihood",
    "auto": "overview effects gap placebos weights members",
    "hostile": "overview effects event_time spread units placebos backdate leave_one_out weights",
    "blips": "sequences blips",
    "synctwin": "overview effects event_time spread units trust losses",
}
JOB_PARTS = ("result.csv", "report", "charts", "charts/effects.svg", "charts/effects.png")
SCHEDULE_PARTS = ("report", "chart.svg", "chart.png")


def chart(api, job, file):
    return api.get(f"{job['links']['self']}/charts/{file}")


def texts(response):
    root = ElementTree.fromstring(response.raise_for_status().content)
    assert not root.findall(".//{*}script")
    return [element.text for element in root.findall(".//{*}text")]


def table(api, job):
    response = api.get(job["links"]["result_csv"])
    assert response.headers["content-type"] == "text/csv; charset=utf-8"
    return list(csv.DictReader(io.StringIO(response.content.decode("utf-8-sig"))))


@pytest.mark.parametrize("kind", CHARTS)
def test_each_listed_chart_is_served(api, job_of, kind):
    charts = api.get(job_of(kind)["links"]["self"] + "/charts").json()["items"]
    assert [each["name"] for each in charts] == CHARTS[kind].split()
    for each in charts:
        svg = api.get(each["links"]["svg"])
        assert svg.headers["content-type"] == "image/svg+xml"
        assert "default-src 'none'" in svg.headers["content-security-policy"]
        assert any(text.startswith(each["title"][:40]) for text in texts(svg))
    png = api.get(charts[-1]["links"]["png"])
    image = Image.open(io.BytesIO(png.content))
    assert (png.headers["content-type"], image.format, image.width) == ("image/png", "PNG", 1560)


def test_a_chart_that_the_result_lacks_is_refused_with_those_it_has(api, job_of):
    response = chart(api, job_of("auto"), "losses.svg")
    assert response.status_code == 404
    assert "effects, gap, placebos, weights, members" in response.json()["detail"]
    assert chart(api, job_of("auto"), "effects.gif").status_code == 422


def test_the_readmes_picture_is_the_answer_to_its_example(api, job_of):
    picture = ElementTree.parse(EXAMPLES.parent / "docs" / "prop99.svg").findall(".//{*}text")
    assert [each.text for each in picture] == texts(chart(api, job_of("auto"), "overview.svg"))


def test_names_stay_text_in_charts(api, job_of):
    assert set(HOSTILE) <= set(texts(chart(api, job_of("hostile"), "spread.svg")))
    assert set(HOSTILE) <= set(texts(chart(api, job_of("blips"), "sequences.svg")))
    assert OUTCOME in texts(chart(api, job_of("hostile"), "effects.svg"))
    # Read as mathematics, the outcome's name would not parse.
    assert chart(api, job_of("hostile"), "effects.png").status_code == 200


def test_the_csv_holds_the_result_to_the_last_digit(api, job_of):
    (unit,) = api.result(job_of("tasc"))["units"]
    rows = table(api, job_of("tasc"))
    for column in "time", "observed", "counterfactual", "lower", "upper", "effect", "p_value":
        assert [float(row[column]) for row in rows] == unit[column]
    assert [row["treated"] for row in rows] == ["false"] * 19 + ["true"] * 12
    assert float(rows[-1]["effect_lower"]) == unit["observed"][-1] - unit["upper"][-1]
    assert float(rows[-1]["effect_upper"]) == unit["observed"][-1] - unit["lower"][-1]


@pytest.mark.parametrize(("kind", "column"), [("hostile", "unit"), ("blips", "sequence")])
def test_names_stay_text_in_the_csv_and_negative_numbers_stay_numbers(api, job_of, kind, column):
    rows = table(api, job_of(kind))
    assert {row[column] for row in rows} - {""} == {SCRIPT, MATHS, f"'{FORMULA}"}
    assert min(float(row["effect"]) for row in rows) < 0


def test_charts_asked_for_at_once_equal_those_asked_for_in_turn(api, job_of):
    job, files = job_of("tasc"), ["effects.svg", "states.png", "gap.svg"]
    in_turn = [chart(api, job, file).raise_for_status().content for file in files]
    with ThreadPoolExecutor(6) as pool:
        assert list(pool.map(lambda file: chart(api, job, file).content, 2 * files)) == 2 * in_turn


def test_nothing_is_served_before_a_job_succeeds(api):
    job = api.submit(endless_request())
    api.post(job["links"]["cancel"]).raise_for_status()
    for part in JOB_PARTS:
        assert api.get(f"{job['links']['self']}/{part}").status_code == 409
        assert api.get(f"/v1/jobs/{uuid4()}/{part}").status_code == 404


def test_nothing_is_served_before_a_schedule_has_run(api):
    path, body = "/v1/schedules/unrun", {"cron": "0 6 * * *", "paused": True}
    api.put(path, json=body | {"job": prop99_request("sc")}).raise_for_status()
    assert [api.get(f"{path}/{part}").status_code for part in SCHEDULE_PARTS] == [409] * 3
    api.delete(path)
    assert [api.get(f"{path}/{part}").status_code for part in SCHEDULE_PARTS] == [404] * 3


def test_a_schedules_report_gives_its_runs_and_warns_of_repeated_looks(api, schedule):
    failed, second, first = api.get(f"{schedule}/runs").json()["items"]
    page = api.get(f"{schedule}/report").raise_for_status().text
    assert failed["status"] == "failed"
    assert f"an estimated {-second['summary']['estimate']:.1f} " in page
    assert f">{first['summary']['estimate']:.1f}<" in page
    assert "Look again and again" in page
    assert "later_run_failed" in page
    assert "request_changed" not in page
    assert "No estimate" in texts(api.get(f"{schedule}/chart.svg"))
    assert api.get(f"{schedule}/chart.png").content.startswith(b"\x89PNG")


def test_docs_serve_only_their_own_files(api):
    assert api.get("/docs/swagger-ui.css").status_code == 200
    assert api.get("/docs/redoc.standalone.js").status_code == 404


def test_the_api_starts_without_matplotlib():
    check = "import sys, service.api.app; sys.exit('matplotlib' in sys.modules)"
    assert subprocess.run([sys.executable, "-c", check]).returncode == 0
