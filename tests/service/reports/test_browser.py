"""The reports and /docs in headless Chromium."""

import pytest

from tests.browser import DESKTOP, PHONE, Tab, chromium, resize
from tests.service.reports.cases import HOSTILE, LONG_NAME, OUTCOME

# The texts of the visible charts that reach over their chart's sides.
CUT_OFF = """[...document.querySelectorAll('svg text')].filter(text => {
    const [inner, outer] = [text, text.ownerSVGElement].map(each => each.getBoundingClientRect());
    return inner.left < outer.left - 1 || inner.right > outer.right + 1;
}).map(text => text.textContent)"""


browser = pytest.fixture(scope="module")(chromium)


class ReportTab(Tab):
    def read_report(self, path):
        """Check what every report must do, and return its text."""
        page = self.page
        response = page.goto(path)
        assert "default-src 'none'" in response.headers["content-security-policy"]
        assert page.locator("script, img, iframe, link:not([href='data:,'])").count() == 0
        for size in PHONE, DESKTOP:
            resize(page, size)
            assert page.locator("svg:visible").count() == page.locator("figure").count() > 0
            assert page.evaluate(CUT_OFF) == []
        assert (self.requests, self.complaints) == ([path], [])
        return page.inner_text("body")


@pytest.fixture
def tab(browser, service):
    opened = ReportTab(browser, service.url.rstrip("/"))
    yield opened
    opened.page.close()


@pytest.mark.parametrize("kind", ["tasc", "auto", "synctwin"])
def test_a_report_opens_with_its_finding_on_the_first_screen(tab, api, job_of, kind):
    job = job_of(kind)
    text = tab.read_report(job["links"]["report"])
    assert f"{abs(job['summary']['estimate']):#.3g}" in tab.page.inner_text("h1")
    opening = tab.page.inner_text("header")
    assert "interval runs from" in opening
    for warning in api.result(job)["warnings"]:
        assert warning["message"] in (text if warning["severity"] == "note" else opening)
    charts = api.get(job["links"]["self"] + "/charts").json()["items"]
    figures = tab.page.eval_on_selector_all("figure", "all => all.map(each => each.id)")
    assert figures[0] == "overview" and set(figures) <= {chart["name"] for chart in charts}
    resize(tab.page, {"width": 1280, "height": 800})
    for part in "h1", ".advice", "header table", "#overview":
        box = tab.page.locator(part).bounding_box()
        assert box["y"] + box["height"] < 800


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
