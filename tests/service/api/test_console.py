"""The console, the client and /docs behind nginx, under a prefix, from an empty service on.

The tests share that service and run in order. The last makes a key, which closes it.
"""

import re
import shlex
import subprocess

import polars as pl
import psycopg
import pytest
from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect

import elsewise
from service.store.tables import jobs
from tests.browser import DESKTOP, PHONE, Tab, chromium, resize
from tests.proxy import PREFIX, nginx
from tests.stack import EXAMPLES, PROP99_PANEL, Service, endless_request, run_command

EXPORTS = EXAMPLES.parent / "tests" / "exports"
SCRIPT = "<script>alert(1)</script>"

browser = pytest.fixture(scope="module")(chromium)
expect.set_options(timeout=180_000)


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


@pytest.fixture
def tab(browser, site):
    opened = Tab(browser, site.address)
    opened.page.goto(f"{site.address}/")
    # A first page that is still loading would race with whatever the test does next.
    expect(opened.page.get_by_role("button", name="Use the example")).to_be_visible()
    yield opened
    opened.page.close()
    assert opened.complaints == []


@pytest.fixture
def page(tab):
    return tab.page


def check(page):
    """What every page must do."""
    for size in PHONE, DESKTOP:
        resize(page, size)
    options = {"iframes": False, "resultTypes": ["violations"]}
    found = Axe().run(page, options=options).response["violations"]
    assert [each for each in found if each["impact"] in ("serious", "critical")] == []


def upload(page, file):
    page.get_by_label("Choose a file").set_input_files(file)
    expect(page.get_by_role("heading", name="Which column is which?")).to_be_visible()


def treat(page, unit, start):
    page.get_by_label("Treated unit").fill(unit)
    page.get_by_label("First treated period").fill(start)


def run(page):
    page.get_by_role("button", name="Run", exact=True).click()


def finding(page):
    return page.frame_locator("iframe").locator("h1")


def press_on(page, name):
    """Tab to the control of this name, and press Enter."""
    for _ in range(60):
        page.keyboard.press("Tab")
        if page.evaluate("document.activeElement.textContent") == name:
            return page.keyboard.press("Enter")
    raise AssertionError(f"the keyboard does not reach {name}")


def test_the_example_reaches_its_report_by_keyboard(page, site):
    policy = site.api.get("/").headers["content-security-policy"]
    assert "script-src 'self';" in policy
    check(page)
    press_on(page, "Use the example")
    expect(page.locator("figcaption")).to_contain_text("39 units over 31 periods")
    check(page)
    press_on(page, "Run")
    expect(finding(page)).to_contain_text("cigsale for California averaged")
    check(page)
    with page.expect_download() as download:
        press_on(page, "Save the CSV")
    assert download.value.path().read_text().startswith("unit,time")


def test_a_job_runs_again_with_changes_and_becomes_a_schedule(page, site):
    page.get_by_role("link", name="Jobs").click()
    expect(page.locator("tbody tr")).to_contain_text(re.compile(r"succeeded-\d"))
    check(page)
    page.get_by_role("link", name="Effect on cigsale").click()
    page.get_by_role("link", name="Run again with changes").click()
    page.get_by_label("Method", exact=True).first.select_option("tasc")
    page.get_by_text("Options of the method").click()
    page.get_by_label("Dimension").fill("2")
    page.get_by_text("The same request as curl").click()
    expect(page.locator("pre").first).to_contain_text('"dimension": 2')
    curl, program = page.locator("pre").all_inner_texts()
    subprocess.run(
        [*shlex.split(curl), "--fail", "--noproxy", "*"], check=True, capture_output=True
    )
    exec(program, {})
    run(page)
    page.get_by_text("Turn it into a schedule").click()
    [request] = {
        str(job["request"]) for job in site.api.get("/v1/jobs?method=tasc").json()["items"]
    }
    assert "'dimension': 2" in request
    page.get_by_label("Name").fill("nightly")
    page.get_by_role("button", name="Save the schedule").click()
    expect(page.locator("tbody tr")).to_contain_text("0 6 * * *")
    check(page)


def test_an_agencys_wide_export(page):
    upload(page, EXPORTS / "decorated_period_labels.csv")
    treat(page, "Arden", "2014")
    run(page)
    expect(finding(page)).to_contain_text("Arden")


def test_a_refusal_stands_beside_its_field_and_shaping_mends_it(tab, page):
    upload(page, EXPORTS / "stacked_measures.csv")
    treat(page, "Arden", "2017")
    run(page)
    expect(page.locator(".field:has([aria-invalid]) .error")).to_contain_text("MEASURE")
    tab.forgive(422)
    check(page)
    page.get_by_text("Filter and shape the panel").evaluate("self => self.parentNode.open = true")
    page.get_by_label("Where", exact=True).fill("MEASURE = PER_HEAD")
    run(page)
    expect(finding(page)).to_contain_text("Arden")


def test_a_plan(page):
    upload(page, EXAMPLES / "orders.csv")
    page.get_by_label("Where to run an experiment").check()
    page.get_by_label("Duration").fill("14, 28")
    page.get_by_label("Markets", exact=True).fill("2")
    check(page)
    run(page)
    expect(finding(page)).to_contain_text("lift")


def test_3000_units_whose_names_stay_text(tab, page, tmp_path):
    units = [SCRIPT, "=1+1", *(f"county {number}" for number in range(2998))]
    rows = [
        (unit, year, year % 7 + place)
        for place, unit in enumerate(units)
        for year in range(2000, 2012)
    ]
    pl.DataFrame(rows, ["county", "year", f"{SCRIPT}y"], orient="row").write_csv(
        tmp_path / "many.csv"
    )
    upload(page, tmp_path / "many.csv")
    expect(page.locator("figcaption")).to_contain_text("3,000 units over 12 periods")
    assert page.evaluate("[...units.options].slice(0, 2).map(each => each.value)") == units[:2]
    treat(page, f"{SCRIPT}?", "2009")
    run(page)
    expect(page.locator(".field:has([aria-invalid]) .error")).to_contain_text(SCRIPT)
    tab.forgive(422)
    assert page.locator("main script").count() == 0


def test_a_job_is_canceled_and_found_among_10000(page, site):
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
    page.get_by_label("Status").select_option("canceled")
    page.get_by_role("button", name="Show").click()
    expect(page.locator("tbody tr")).to_have_count(1)


def copy_jobs(url, count):
    kept = [c.name for c in jobs.columns if c.name not in ("id", "sequence", "idempotency_key")]
    with psycopg.connect(url) as connection:
        connection.execute(
            f"INSERT INTO jobs (id, {', '.join(kept)}) SELECT gen_random_uuid(), {', '.join(kept)} "
            "FROM (SELECT * FROM jobs WHERE status = 'succeeded' LIMIT 1) AS one, "
            f"generate_series(1, {count})"
        )


def test_the_docs_work_under_the_prefix(page, site):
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


def test_a_key_is_asked_for_and_enters_no_url_or_log(tab, page, site):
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
    tab.forgive(401)
    logs = site.log() + site.log_path.with_name("nginx.log").read_text()
    assert key not in logs + page.url + " ".join(tab.requests)
    with pytest.raises(elsewise.Denied):
        elsewise.Client(site.address, key).datasets.delete("grown")
