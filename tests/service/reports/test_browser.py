"""The reports and /docs in headless Chromium."""

import shutil

import pytest
from playwright.sync_api import sync_playwright

from tests.service.reports.cases import HOSTILE, LONG_NAME, OUTCOME

# Without these, Chromium itself calls its maker's servers.
QUIET = (
    "--disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync"
)
PHONE, DESKTOP = {"width": 375, "height": 700}, {"width": 1100, "height": 800}
# The texts of the visible charts that reach over their chart's sides.
CUT_OFF = """[...document.querySelectorAll('svg text')].filter(text => {
    const [inner, outer] = [text, text.ownerSVGElement].map(each => each.getBoundingClientRect());
    return inner.left < outer.left - 1 || inner.right > outer.right + 1;
}).map(text => text.textContent)"""


@pytest.fixture(scope="module")
def browser():
    path = shutil.which("chromium") or shutil.which("chromium-browser")
    if not path:
        pytest.skip("chromium is not on PATH")
    with sync_playwright() as playwright:
        launched = playwright.chromium.launch(executable_path=path, args=QUIET.split())
        yield launched
        launched.close()


class Tab:
    """A page that notes its requests and complaints, and can reach only the service."""

    def __init__(self, browser, origin):
        self.page = browser.new_page(base_url=origin, viewport=DESKTOP)
        self.page.set_default_timeout(120_000)
        self.origin, self.requests, self.complaints = origin, [], []
        self.page.route("**/*", self._route)
        self.page.on("console", self._console)
        self.page.on("pageerror", self.complaints.append)
        self.page.on("dialog", lambda dialog: (self.complaints.append(dialog), dialog.dismiss()))

    def _route(self, route):
        self.requests.append(route.request.url.removeprefix(self.origin))
        if route.request.url.startswith(self.origin + "/"):
            route.continue_()
        else:
            self.complaints.append(f"outside request to {route.request.url}")
            route.abort()

    def _console(self, message):
        if message.type in ("error", "warning"):
            self.complaints.append(message.text)

    def read_report(self, path):
        """Check what every report must do, and return its text."""
        page = self.page
        response = page.goto(path)
        assert "default-src 'none'" in response.headers["content-security-policy"]
        assert page.locator("script, img, iframe, link:not([href='data:,'])").count() == 0
        for size in PHONE, DESKTOP:
            page.set_viewport_size(size)
            assert page.evaluate("document.documentElement.scrollWidth") <= size["width"]
            assert page.locator("svg:visible").count() == page.locator("figure").count() > 0
            assert page.evaluate(CUT_OFF) == []
        assert (self.requests, self.complaints) == ([path], [])
        return page.inner_text("body")


@pytest.fixture
def tab(browser, service):
    opened = Tab(browser, service.url.rstrip("/"))
    yield opened
    opened.page.close()


@pytest.mark.parametrize("kind", ["tasc", "auto", "synctwin"])
def test_a_report_opens_with_its_finding_and_holds_every_chart(tab, api, job_of, kind):
    job = job_of(kind)
    tab.read_report(job["links"]["report"])
    assert f"{abs(job['summary']['estimate']):#.3g}" in tab.page.inner_text("h1")
    opening = tab.page.inner_text("header")
    assert "interval runs from" in opening
    assert all(warning["message"] in opening for warning in api.result(job)["warnings"])
    charts = api.get(job["links"]["self"] + "/charts").json()["items"]
    figures = tab.page.eval_on_selector_all("figure", "all => all.map(each => each.id)")
    assert figures == [chart["name"] for chart in charts]


def test_names_stay_text_in_an_effects_report(tab, job_of):
    text = tab.read_report(job_of("hostile")["links"]["report"])
    assert all(name in tab.page.inner_text("h1") for name in [*HOSTILE, OUTCOME])
    assert set(HOSTILE) <= set(tab.page.locator("tbody th").all_inner_texts())
    assert set(HOSTILE) <= set(tab.page.locator("#spread text").all_text_contents())
    assert LONG_NAME[:8] in text


def test_names_stay_text_in_a_blips_report(tab, job_of):
    assert "best_is_optimistic" in tab.read_report(job_of("blips")["links"]["report"])
    assert set(HOSTILE) <= set(tab.page.locator("tbody th").all_inner_texts())
    assert set(HOSTILE) <= set(tab.page.locator("#sequences text").all_text_contents())


def test_a_schedules_report_loads(tab, schedule):
    assert "Look again and again" in tab.read_report(f"{schedule}/report")


def test_docs_load_from_the_service_alone(tab):
    tab.page.goto("/docs")
    tab.page.locator("#operations-jobs-submit_job .opblock-summary-control").click()
    tab.page.get_by_text("Check the request against its data").wait_for()
    assert "/openapi.json" in tab.requests
    assert tab.complaints == []
