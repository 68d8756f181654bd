"""Headless Chromium."""

import shutil

import pytest
from playwright.sync_api import sync_playwright

from tests.stack import eventually

# Without these, Chromium itself calls its maker's servers.
QUIET = (
    "--disable-gpu --disable-quic --no-first-run --disable-background-networking "
    "--disable-component-update --disable-sync"
)
# The first has no windows or toolbars to draw, which makes a page far cheaper.
PROGRAMS = ("chromium-headless-shell", "chromium", "chromium-browser")
PHONE, DESKTOP = {"width": 375, "height": 700}, {"width": 1100, "height": 800}


def chromium():
    path = next(filter(None, map(shutil.which, PROGRAMS)), None)
    if not path:
        pytest.skip("chromium is not on PATH")
    with sync_playwright() as playwright:
        launched = playwright.chromium.launch(executable_path=path, args=QUIET.split())
        yield launched
        launched.close()


def resize(page, size):
    """Set the window's size, and wait until the page fits its width."""
    page.set_viewport_size(size)
    widths = "[innerWidth, document.documentElement.scrollWidth]"
    eventually(lambda: max(page.evaluate(widths)) == size["width"], 60)


class Tab:
    """A page that notes its requests and complaints, and can reach only the service."""

    def __init__(self, browser, origin):
        self.page = browser.new_page(base_url=origin, viewport=DESKTOP)
        self.page.set_default_timeout(120_000)
        self.origin, self.requests, self.complaints = origin, [], []
        self._forgiven = []
        self.page.route("**/*", self._route)
        self.page.on("console", self._console)
        self.page.on("pageerror", self.complaints.append)
        self.page.on("dialog", lambda dialog: (self.complaints.append(dialog), dialog.dismiss()))

    def forgive(self, status):
        """Wait for the error that a browser logs for a refusal, and overlook all of that status."""
        words = f"status of {status}"

        def is_logged():
            self.page.evaluate("0")  # Events arrive only during a call to the browser.
            return any(words in str(each) for each in self.complaints)

        eventually(is_logged)
        self._forgiven.append(words)
        self.complaints[:] = [each for each in self.complaints if words not in str(each)]

    def _route(self, route):
        self.requests.append(route.request.url.removeprefix(self.origin))
        if route.request.url.startswith(self.origin + "/"):
            route.continue_()
        else:
            self.complaints.append(f"outside request to {route.request.url}")
            route.abort()

    def _console(self, message):
        is_forgiven = any(words in message.text for words in self._forgiven)
        if message.type in ("error", "warning") and not is_forgiven:
            self.complaints.append(message.text)
