"""Headless Chromium, with a record of everything that a page asks for or complains of."""

import shutil
from contextlib import contextmanager

from playwright.sync_api import sync_playwright

QUIET = [
    "--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking",
    "--disable-component-update", "--disable-sync",
]  # fmt: skip


@contextmanager
def chromium():
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)
        yield browser
        browser.close()


def open_page(browser, address, **options):
    """The page gets `requests` and `complaints`, which grow as it runs."""
    page = browser.new_page(**{"viewport": {"width": 1360, "height": 1000}, **options})
    page.requests, page.complaints = [], []
    page.on("request", lambda request: page.requests.append(request.url))
    page.on("pageerror", lambda error: page.complaints.append(error.stack))
    page.on("console", lambda line: line.type == "error" and page.complaints.append(line.text))
    page.on("dialog", lambda dialog: (page.complaints.append(dialog.message), dialog.dismiss()))
    page.goto(address)
    return page
