"""The console in one browser. `tests/tour.py` takes every task further, to its report.

Tests of `site` share an empty service behind nginx, under a prefix, and run in order. The last
makes a key, which closes it.
"""

import json
import re
import shlex
import subprocess

import polars as pl
import psycopg
import pytest
from playwright.sync_api import expect

import elsewise
from service.store.tables import jobs
from tests.browser import Tab, chromium
from tests.console import (
    EFFECT,
    INDIVIDUALS,
    PLAN,
    SEQUENCES,
    SHOP,
    add_rows,
    check,
    choose_file,
    describe_the_shops_plan,
    field,
    press,
    press_by_keyboard,
    report,
    run,
    treat,
    upload,
)
from tests.proxy import PREFIX, nginx
from tests.stack import EXAMPLES, PROP99_PANEL, Service, endless_request, run_command

EXPORTS = EXAMPLES.parent / "tests" / "exports"
SCRIPT = "<script>alert(1)</script>"

browser = pytest.fixture(scope="module")(chromium)


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("console")
    with (
        Service(folder, workers=1, quick=True, root_path=PREFIX) as service,
        nginx(folder, service.url) as url,
    ):
        service.api.delete("/v1/datasets/prop99").raise_for_status()
        service.address = url
        yield service


def opened(browser, address):
    tab = Tab(browser, address)
    tab.page.goto(f"{address}/")
    # A first page that is still loading would race with whatever the test does next.
    expect(tab.page.get_by_role("heading", name=EFFECT)).to_be_visible()
    yield tab
    tab.page.close()
    assert tab.complaints == []


@pytest.fixture
def tab(browser, service):
    yield from opened(browser, service.url)


@pytest.fixture
def page(tab):
    return tab.page


@pytest.fixture
def proxied(browser, site):
    yield from opened(browser, site.address)


def named(name, content):
    """A file under a name that no other test of the shared service gives a dataset."""
    text = content.write_csv() if isinstance(content, pl.DataFrame) else content.read_text()
    return {"name": f"console-{name}.csv", "mimeType": "text/csv", "buffer": text.encode()}


def accepted(page, api):
    """Press Run, and give the request as the service took it."""
    path = run(page)
    page.wait_for_url(re.compile("#/jobs/"))
    api.post(f"{path}/cancel")
    return api.get(path).json()["request"]


def test_the_tutorials_files_hold_the_example():
    parts = [pl.read_csv(file, skip_lines=2).head(-1) for file in SHOP.iterdir()]
    assert sorted(pl.concat(parts).rows()) == sorted(pl.read_csv(EXAMPLES / "orders.csv").rows())


def test_the_tutorials_experiment_is_judged_by_its_plans_test(page, api):
    upload(page, PLAN, named("shop", SHOP / "history.csv"))
    describe_the_shops_plan(page)
    plan = run(page)
    expect(page.get_by_role("row", name="recommended")).to_contain_text(
        re.compile("philadelphia, phoenix and tampa.*14 days2.7%")
    )
    press(page, "Start this design")
    press(page, "Run now")
    expect(page.get_by_text("do not reach the start yet")).to_be_visible()
    day = pl.read_csv(SHOP / "day-1.csv", skip_lines=2).head(-1)
    page.get_by_label("Add rows").set_input_files(named("partial", day.with_columns(Orders=9)))
    expect(page.locator(".warnings:has(+ .advice)")).to_contain_text("partly reported")
    add_rows(page, "day-1.csv")
    expect(page.locator(":not(.warnings) + .advice")).to_contain_text("Keep going")
    press(page, "Pause")
    expect(page.get_by_role("button", name="Resume")).to_be_visible()
    add_rows(page, "days-2-to-7.csv")
    expect(page.get_by_text("leave out the latest rows")).to_be_visible()
    press(page, "Resume")
    expect(page.get_by_role("heading", name="Day 7 of 14")).to_be_visible()
    expect(page.locator("figure img")).to_be_visible()
    check(page)
    add_rows(page, "days-8-to-14.csv", "Finished after 14 days")

    last = api.get("/v1/jobs?dataset=console-shop").json()["items"][0]
    request, lift = last["request"], last["total_lift"]
    assert plan.endswith(request["estimator"]["from_job"])
    assert (request["inference"]["horizon"], request["panel"]["end"]) == (14, "2025-07-20")
    assert (request["labels"]["name"], last["warnings"]) == ("Summer campaign", [])
    assert 0 < lift["lower"] < 0.05 < lift["upper"] and lift["level"] == 0.9
    expect(report(page)).to_contain_text("4.7%")
    page.get_by_text("Change the design").click()
    press(page, "Undo the start")
    expect(page.get_by_role("button", name="Start this design")).to_be_visible()
    assert api.get(f"/v1/schedules/{last['schedule']}").status_code == 404


def test_an_experiments_periods_are_counted_on(page):
    spans = """async (cases) => {
        const { calendarOf } = await import("./console/calendar.js");
        return cases.map((periods) => {
            const { after, end, noun } = calendarOf(periods, "Week");
            return [noun, after(periods.at(-1), 1), end(after(periods.at(-1), 1), 3)];
        });
    }"""
    expected = {
        ("2024-02-12", "2024-02-19"): ["week", "2024-02-26", "2024-03-17"],
        ("2024-09", "2024-10"): ["month", "2024-11", "2025-01"],
        ("2024-07-01", "2024-10-01"): ["quarter", "2025-01-01", "2025-09-30"],
        ("2026-W51", "2026-W52"): ["week", "2026-W53", "2027-W02"],
        ("2024-Q2", "2024-Q3"): ["quarter", "2024-Q4", "2025-Q2"],
        (51, 52): ["week", 53, 55],
        ("2025-01-02", "2025-01-03", "2025-01-06"): ["period", None, None],
    }
    assert page.evaluate(spans, [list(each) for each in expected]) == list(expected.values())


def test_sequences_and_individuals_run_from_their_files_without_json(page, api):
    upload(page, SEQUENCES, named("promotions", EXAMPLES / "promotions.csv"))
    press(page, "Add to Sequences")
    for label, text in ("Name", "late"), ("Period", "12"), ("Action", "coupon"):
        page.locator(".group").get_by_label(label, exact=True).fill(text)
    request = accepted(page, api)
    roles = {"unit": "store", "time": "week", "outcome": "sales", "treatment": "promotion"}
    assert roles.items() <= request["panel"].items()
    assert request["estimator"]["control"] == "none"
    assert request["estimator"]["sequences"][0]["actions"] == {"12": "coupon"}

    upload(page, INDIVIDUALS, named("statin", EXAMPLES / "statin.csv"))
    roles = json.loads((EXAMPLES / "synctwin.json").read_text())["panel"]
    assert roles.items() <= accepted(page, api)["panel"].items()


def test_a_series_a_rollout_and_a_wide_export(page, api):
    orders = pl.read_csv(EXAMPLES / "orders.csv").filter(pl.col("day") > "2025-06")
    upload(page, EFFECT, named("series", orders.filter(city="tampa").drop("city")))
    field(page, "First treated period").fill("2025-07-07")
    field(page, "Last treated period").fill("2025-07-16")
    field(page, "Cool-down").fill("4")
    field(page, "Extra spending").fill("5000")
    panel = accepted(page, api)["panel"]
    assert (panel["unit"], panel["treated"]) == (None, {"orders": "2025-07-07"})
    assert (panel["last_treated"], panel["cooldown"], panel["spend"]) == ("2025-07-16", 4, 5000)

    waves = {"tampa": "2025-07-07", "dallas": "2025-07-14"}
    launch = pl.col("city").replace_strict(waves, default=None)
    upload(page, EFFECT, named("waves", orders.with_columns(launch=launch, people=100)))
    page.get_by_text("All other options").click()
    field(page, "Weights").select_option(label="people")
    panel = accepted(page, api)["panel"]
    assert (panel["first_treated"], panel["weights"]) == ("launch", "people")

    upload(page, EFFECT, named("wide", EXPORTS / "decorated_period_labels.csv"))
    treat(page, "Arden", "2014")
    assert accepted(page, api)["panel"]["layout"] == "wide"


def test_a_refusal_stands_beside_its_field_and_shaping_mends_it(tab, page, api):
    upload(page, EFFECT, named("stacked", EXPORTS / "stacked_measures.csv"))
    treat(page, "Arden", "2017")
    press(page, "Run")
    expect(page.locator(".field .error:not(:empty)")).to_contain_text("MEASURE")
    tab.forgive(422)
    page.locator(".options").evaluate("fold => fold.open = true")
    press(page, "Add to Where")
    field(page, "Column").select_option(label="MEASURE")
    field(page, "Value").fill("PER_HEAD")
    expect(page.get_by_text("All other options (set: where)")).to_be_visible()
    check(page)
    assert accepted(page, api)["panel"]["where"] == {"MEASURE": "PER_HEAD"}


def test_rows_under_a_datasets_name_are_offered_for_appending(page, api):
    api.upload("console-nightly", EXAMPLES / "orders.csv")
    night = pl.DataFrame({"city": "tampa", "day": ["2025-07-20", "2025-07-21"], "orders": 7})
    choose_file(page, PLAN, named("nightly", night))
    press(page, "More rows: add them")
    expect(page.get_by_text("has 7,841 rows")).to_be_visible()
    for label, text in ("Duration", "7"), ("Markets to treat", "2"), ("End", "2025-07-06"):
        page.locator(".options").evaluate("fold => fold.open = true")
        field(page, label).fill(text)
    field(page, "Share of the volume").fill("[0.05, 0.2]")
    assert accepted(page, api)["estimator"]["share"] == [0.05, 0.2]


def test_3000_units_whose_names_stay_text(tab, page):
    units = [SCRIPT, "=1+1", *(f"county {number}" for number in range(2998))]
    rows = [
        (unit, year, year % 7 + place)
        for place, unit in enumerate(units)
        for year in range(2000, 2012)
    ]
    frame = pl.DataFrame(rows, ["county", "year", f"{SCRIPT}y"], orient="row")
    upload(page, EFFECT, named("many", frame))
    expect(page.locator("figcaption")).to_contain_text("3,000 units over 12 periods")
    assert page.evaluate("[...units.options].slice(0, 2).map(each => each.value)") == units[:2]
    treat(page, f"{SCRIPT}?", "2009")
    press(page, "Run")
    expect(page.locator("[data-pointer='/panel/treated'] .error")).to_contain_text(SCRIPT)
    tab.forgive(422)
    assert page.locator("main script").count() == 0


def test_the_example_reaches_its_report_by_keyboard_and_runs_again(proxied, site):
    page = proxied.page
    assert "script-src 'self';" in site.api.get("/").headers["content-security-policy"]
    check(page)
    press_by_keyboard(page, f"Try the example: {EFFECT}")
    expect(page.locator("figcaption")).to_contain_text("39 units over 31 periods")
    press_by_keyboard(page, "Run")
    expect(report(page)).to_contain_text("California")
    with page.expect_download() as download:
        press_by_keyboard(page, "Save the CSV")
    assert download.value.path().read_text().startswith("unit,time")

    page.get_by_role("link", name="Run again with changes").click()
    page.get_by_text("All other options").click()
    field(page, "Method").first.select_option(label="robust_sc")
    field(page, "Rank").fill("2")
    page.get_by_text("The same request as curl").click()
    expect(page.locator("pre").first).to_contain_text('"rank": 2')
    curl, program = page.locator("pre").all_inner_texts()
    subprocess.run(
        [*shlex.split(curl), "--fail", "--noproxy", "*"], check=True, capture_output=True
    )
    exec(program, {})
    run(page)
    listed = site.api.get("/v1/jobs?method=robust_sc").json()["items"]
    assert [job["request"] for job in listed] == [listed[0]["request"]] * 3
    page.get_by_text("Turn it into a schedule").click()
    press(page, "Save the schedule")
    expect(page.get_by_text("runs: 0 6 * * *")).to_be_visible()


def test_a_job_is_canceled_and_found_among_10000(proxied, site):
    page = proxied.page
    job = site.api.submit(endless_request(data={"dataset": "example-prop99"}))
    page.goto(f"{site.address}/#/jobs/{job['id']}")
    page.get_by_role("button", name="Cancel").click()
    expect(page.get_by_role("status")).to_contain_text("was canceled")
    copy_jobs(site.database_url, 10_000)
    page.get_by_role("link", name="Jobs").click()
    newest = page.locator("tbody a").first.get_attribute("href")
    page.get_by_role("link", name="Older jobs").click()
    expect(page.locator("tbody a").first).not_to_have_attribute("href", newest)
    expect(page.locator("tbody tr")).to_have_count(25)
    page.get_by_role("link", name="canceled").click()
    expect(page.locator("tbody tr")).to_have_count(1)


def copy_jobs(url, count):
    kept = [c.name for c in jobs.columns if c.name not in ("id", "sequence", "idempotency_key")]
    with psycopg.connect(url) as connection:
        connection.execute(
            f"INSERT INTO jobs (id, {', '.join(kept)}) SELECT gen_random_uuid(), {', '.join(kept)} "
            "FROM (SELECT * FROM jobs WHERE status = 'succeeded' LIMIT 1) AS one, "
            f"generate_series(1, {count})"
        )


def test_the_docs_work_under_the_prefix(proxied, site):
    page = proxied.page
    page.get_by_role("link", name="API").click()
    operation = page.locator("#operations-estimators-list_estimators")
    operation.locator(".opblock-summary-control").click()
    operation.get_by_role("button", name="Try it out").click()
    operation.get_by_role("button", name="Execute").click()
    expect(operation.locator(".live-responses-table")).to_contain_text("use_when")


@pytest.mark.filterwarnings("ignore::elsewise.ElsewiseWarning")
def test_the_client_works_under_the_prefix(site, tmp_path):
    frame = pl.read_csv(EXAMPLES / "prop99.csv")
    with elsewise.Client(site.address) as client:
        whole = client.estimate(frame, **PROP99_PANEL, method="sc")
        client.datasets.upload("grown", frame.filter(pl.col("year") < 2000))
        client.datasets.append("grown", frame.filter(pl.col("year") > 1998), key=["state", "year"])
        assert client.estimate("grown", **PROP99_PANEL, method="sc").att == whole.att
        assert {each.version for each in client.datasets.versions("grown")} == {1, 2}
        client.datasets.delete("grown", version=1)
        saved = client.datasets.download("grown", tmp_path / "grown.parquet")
    assert len(pl.read_parquet(saved)) == len(frame)
    assert "California" in whole.save_report(tmp_path / "report.html").read_text()


def test_a_key_is_asked_for_and_enters_no_url_or_log(proxied, site):
    page = proxied.page
    flags = ["--tenant", "default", "--read-only", "--expires", "2999-01-01", "--data-dir"]
    key = run_command("keys", "create", *flags, site.data_dir).stdout.strip()
    page.get_by_role("link", name="Datasets").click()
    page.get_by_label("API key").fill("wrong")
    page.keyboard.press("Enter")
    expect(page.get_by_role("dialog")).to_contain_text("unknown, revoked or expired")
    check(page)
    page.get_by_label("API key").fill(key)
    page.keyboard.press("Enter")
    expect(page.get_by_role("link", name="example-prop99")).to_be_visible()
    proxied.forgive(401)
    logs = site.log() + site.log_path.with_name("nginx.log").read_text()
    assert key not in logs + page.url + " ".join(proxied.requests)
    with pytest.raises(elsewise.Denied):
        elsewise.Client(site.address, key).datasets.delete("grown")
