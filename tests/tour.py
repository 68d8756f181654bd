"""Takes every task through the console to its report, and remakes the tutorial's pictures.

Run it with `make pictures`. It takes some minutes, so the tests take a shorter way.
"""

import argparse
import io
import tempfile
from contextlib import ExitStack, contextmanager
from pathlib import Path

import polars as pl
from PIL import Image
from playwright.sync_api import expect

from tests.browser import DESKTOP, PHONE, Tab, chromium, resize
from tests.console import (
    EFFECT,
    INDIVIDUALS,
    PLAN,
    SEQUENCES,
    SHOP,
    add_rows,
    check,
    describe_the_shops_plan,
    field,
    press,
    report,
    run,
    treat,
    upload,
)
from tests.stack import EXAMPLES, Service

PICTURES = EXAMPLES.parent / "docs" / "start" / "pictures"


class Tour:
    def __init__(self, page, folder, screens):
        self.page, self.folder, self.screens = page, folder, screens

    def stop_at(self, name, down_to=None):
        """Check the page. With `down_to`, keep its picture as far as that element's end."""
        check(self.page)
        if self.screens:
            for size in PHONE, DESKTOP:
                resize(self.page, size)
                self.page.screenshot(
                    path=self.screens / f"{name}-{size['width']}.png", full_page=True
                )
        if down_to:
            self.page.evaluate("document.activeElement.blur(), scrollTo(0, 0)")
            box = down_to.bounding_box()
            clip = {"x": 0, "y": 0, **DESKTOP, "height": box["y"] + box["height"] + 8}
            image = Image.open(io.BytesIO(self.page.screenshot(clip=clip, full_page=True)))
            few_colours = image.convert("RGB").quantize(128, Image.Quantize.FASTOCTREE)
            few_colours.save(PICTURES / f"{name}.png", optimize=True)
        print(name, flush=True)

    def to_report(self, name):
        expect(self.page.locator("figcaption")).not_to_contain_text("Loading")
        self.stop_at(f"{name}-form")
        run(self.page)
        expect(report(self.page).locator("h1")).to_be_visible()
        self.stop_at(f"{name}-report")

    def experiment(self):
        page = self.page
        self.stop_at("home")
        upload(page, PLAN, SHOP / "history.csv")
        describe_the_shops_plan(page)
        expect(page.locator("canvas")).to_be_visible()
        self.stop_at("form", page.get_by_role("button", name="Run"))
        run(page)
        expect(report(page)).to_contain_text("philadelphia, phoenix and tampa")
        self.stop_at("plan", page.get_by_role("button", name="Start this design"))
        press(page, "Start this design")
        expect(page.get_by_label("Add rows")).to_be_visible()
        self.stop_at("waiting")
        add_rows(page, "day-1.csv", "Day 1 of 14")
        add_rows(page, "days-2-to-7.csv", "Day 7 of 14")
        expect(page.locator("figure img")).to_be_visible()
        self.stop_at("day-7", page.locator("figure"))
        add_rows(page, "days-8-to-14.csv", "Finished after 14 days")
        expect(report(page)).to_contain_text("Summer campaign")
        self.stop_at("final", report(page).locator("header"))

    def examples(self):
        for task in EFFECT, PLAN, SEQUENCES, INDIVIDUALS:
            self.page.get_by_role("link", name="New study").click()
            press(self.page, f"Try the example: {task}")
            self.to_report(f"example-{task.split()[0].lower()}")

    def own_files(self):
        upload(self.page, EFFECT, EXAMPLES / "prop99.csv")
        treat(self.page, "California", "1989")
        self.page.get_by_text("All other options").click()
        self.to_report("effect")
        upload(self.page, SEQUENCES, EXAMPLES / "promotions.csv")
        self.to_report("sequences")
        upload(self.page, INDIVIDUALS, EXAMPLES / "statin.csv")
        self.to_report("individuals")

    def designs(self):
        orders = pl.read_csv(EXAMPLES / "orders.csv")
        orders.filter(city="tampa").drop("city").write_csv(self.folder / "tampa.csv")
        upload(self.page, EFFECT, self.folder / "tampa.csv")
        field(self.page, "First treated period").fill("2025-07-07")
        self.to_report("series")
        waves = {"tampa": "2025-07-07", "phoenix": "2025-07-07", "dallas": "2025-07-14"}
        launch = pl.col("city").replace_strict(waves, default=None)
        orders.with_columns(launch=launch).write_csv(self.folder / "waves.csv")
        upload(self.page, EFFECT, self.folder / "waves.csv")
        self.to_report("rollout")

    def lists(self):
        for name in "Datasets", "Jobs", "Experiments and schedules":
            self.page.get_by_role("link", name=name, exact=True).click()
            expect(self.page.get_by_role("heading", name=name)).to_be_visible()
            self.stop_at(name.split()[0].lower())


def main():
    stages = ["experiment", "examples", "own_files", "designs", "lists"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=stages, default=stages)
    parser.add_argument("--screens", type=Path, help="a folder for a picture of every page")
    arguments = parser.parse_args()
    with ExitStack() as stack:
        folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        service = stack.enter_context(Service(folder, workers=1, quick=True))
        service.api.delete("/v1/datasets/prop99").raise_for_status()
        tab = Tab(stack.enter_context(contextmanager(chromium)()), service.url)
        tab.page.goto("/")
        expect(tab.page.get_by_role("heading", name=EFFECT)).to_be_visible()
        for stage in arguments.only:
            getattr(Tour(tab.page, folder, arguments.screens), stage)()
        assert tab.complaints == []


if __name__ == "__main__":
    main()
