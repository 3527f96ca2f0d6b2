"""Take the manual's pictures of the workbench, on its simulated book. This needs Chromium.

python -m tools.screens
"""

import shutil
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

import glmcred

FOLDER = Path(__file__).resolve().parent.parent / "docs" / "screens"
QUIET = [
    f"--disable-{name}" for name in ("background-networking", "component-update", "sync", "quic")
]


def settle(page) -> None:
    page.wait_for_timeout(1000)
    page.wait_for_selector("#jobs:empty", state="attached")
    page.wait_for_timeout(1000)
    page.wait_for_selector(".stale", state="detached")


def tour(page) -> None:
    def picture(name: str) -> None:
        settle(page)
        page.screenshot(path=FOLDER / f"{name}.png")

    page.click("#pick-driver_age")
    settle(page)
    page.click("[data-at='54']")
    page.click("#plot", position={"x": 780, "y": 30}, modifiers=["Shift"])
    page.click("#do-flatten")
    settle(page)
    page.fill("#reason-0", "Too few old drivers to trust the bend")
    page.keyboard.press("Enter")
    page.focus("#plot")
    picture("factors")
    page.click("#tab-models")
    picture("models")
    page.click("#tab-levels")
    page.click("[id='pick-geo(postcode)']")
    picture("map")


def main() -> None:
    FOLDER.mkdir(exist_ok=True)
    with (
        tempfile.TemporaryDirectory() as folder,
        glmcred.workbench.start(out=folder, browser=False) as workbench,
        sync_playwright() as driver,
    ):
        browser = driver.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)
        page = browser.new_page(viewport={"width": 1280, "height": 760})
        page.set_default_timeout(120_000)
        page.goto(workbench.address)
        tour(page)


if __name__ == "__main__":
    main()
