"""The browser that the reports and the workbench are tested in."""

import shutil

import pytest


@pytest.fixture(scope="module")
def browser():
    """Headless Chromium, which is kept from reaching for the network."""
    playwright = pytest.importorskip("playwright.sync_api")
    found = map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))
    if not (path := next(filter(None, found), None)):
        pytest.skip("no Chromium on the PATH")
    quiet = ("background-networking", "component-update", "sync", "quic")
    flags = [*(f"--disable-{name}" for name in quiet), "--no-first-run"]
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(executable_path=path, args=flags)
        yield browser
        browser.close()
