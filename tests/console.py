"""What a user does in the console. The tests and the tour share these steps."""

import re

from axe_playwright_python.sync_playwright import Axe
from playwright.sync_api import expect

from tests.browser import DESKTOP, PHONE, resize
from tests.stack import EXAMPLES

SHOP = EXAMPLES / "shop"
EFFECT, PLAN = "Measure an effect", "Plan an experiment"
SEQUENCES, INDIVIDUALS = "Compare sequences of actions", "Find individual effects"

expect.set_options(timeout=180_000)


def check(page):
    """What every page must do: fit a phone, and give axe nothing serious."""
    for size in PHONE, DESKTOP:
        resize(page, size)
    options = {"iframes": False, "resultTypes": ["violations"]}
    found = Axe().run(page, options=options).response["violations"]
    assert [each for each in found if each["impact"] in ("serious", "critical")] == []


def field(page, label):
    return page.get_by_label(label, exact=True).and_(page.locator("input, select"))


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def press_by_keyboard(page, name):
    focused = "document.activeElement.ariaLabel ?? document.activeElement.textContent"
    for _ in range(60):
        page.keyboard.press("Tab")
        if page.evaluate(focused) == name:
            return page.keyboard.press("Enter")
    raise AssertionError(f"the keyboard does not reach {name}")


def choose_file(page, task, file):
    page.get_by_role("link", name="New study").click()
    page.get_by_role("link", name=f"Use your data: {task}").click()
    page.get_by_label("Choose a file").set_input_files(file)


def upload(page, task, file):
    choose_file(page, task, file)
    expect(page.get_by_role("heading", name="Which column is which?")).to_be_visible()


def treat(page, unit, start):
    field(page, "Treated unit").last.fill(unit)
    field(page, "First treated period").last.fill(start)


def run(page):
    """Returns the path of the job, and fails at once if the request is refused."""
    with page.expect_response(re.compile("/v1/jobs$")) as answer:
        press(page, "Run")
    assert answer.value.ok, answer.value.text()
    return f"/v1/jobs/{answer.value.json()['id']}"


def report(page):
    return page.frame_locator("iframe").locator("body")


def describe_the_shops_plan(page):
    field(page, "Name of the study").fill("Summer campaign")
    field(page, "Duration").fill("14")
    field(page, "Markets to treat").fill("2, 3")
    field(page, "Share of the volume").fill("3%, 15%")
    field(page, "Confidence level").fill("90")
    press(page, "Add to Never treat")
    field(page, "Never treat").fill("boston")


def add_rows(page, name, heading=None):
    page.get_by_label("Add rows").set_input_files(SHOP / name)
    expect(page.get_by_text(f"{name}: Added")).to_be_visible()
    if heading:
        expect(page.get_by_role("heading", name=heading)).to_be_visible()
