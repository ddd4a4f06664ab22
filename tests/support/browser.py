"""The system's Chromium, headless and kept off the network."""

from contextlib import contextmanager

from playwright.sync_api import sync_playwright

from tests.support.rig import PATIENCE

_QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]


@contextmanager
def open_page(chromium, **options):
    with sync_playwright() as playwright:
        flags = [*_QUIET, "--disable-gpu", "--disable-quic", "--no-first-run"]
        browser = playwright.chromium.launch(executable_path=chromium, args=flags)
        page = browser.new_page(**options)
        page.set_default_timeout(1000 * PATIENCE)
        yield page
        browser.close()
