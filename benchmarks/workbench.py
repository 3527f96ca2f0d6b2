"""Time the workbench's answers on the 678,000 policies of the French liability book, in Chromium.

    python benchmarks/workbench.py

Each time runs from the gesture until the page has drawn the answer. GLMCRED_DATA names the folder
of the real portfolios.
"""

import os
import shutil
import statistics
import tempfile
import time
from pathlib import Path

from playwright.sync_api import sync_playwright

import glmcred

DATA = Path(os.environ.get("GLMCRED_DATA", Path(__file__).parents[2] / "shared" / "data"))
SPEC = """
data = '{data}'

[models.frequency]
formula = '''claims ~ s(driver_age) + s(bonus) + s(vehicle_age) + s(log(density)) + C(power)
    + fuel + area + (1 | brand) + (1 | region)'''
family = "poisson"
exposure = "exposure"
"""
COLUMNS = (
    "bonus",
    "vehicle_age",
    "density",
    "power",
    "fuel",
    "region",
    "brand",
    "driver_age",
)
QUIET = [
    f"--disable-{name}" for name in ("background-networking", "component-update", "sync", "quic")
]
FRAME = "() => new Promise((done) => requestAnimationFrame(() => done()))"
# The page is asked to wait for itself, since a poll from outside would add its own delay.
UNTIL = """([selector, old]) => new Promise((done) => {
  const same = () => document.querySelector(selector).textContent === old;
  const look = () => (same() ? requestAnimationFrame(look) : done());
  look();
})"""


def until_changed(page, selector, gesture) -> float:
    old, started = page.text_content(selector), time.perf_counter()
    gesture()
    page.evaluate(UNTIL, [selector, old])
    return time.perf_counter() - started


def measure(page) -> dict[str, list[float]]:
    times = {"the chart follows the pointer": [], "the totals follow an edit": []}
    times["a factor opens for the first time"] = [
        until_changed(page, "h1", lambda name=name: page.dispatch_event(f"#pick-{name}", "click"))
        for name in COLUMNS
    ]
    for at in range(5, 55, 5):
        page.wait_for_function("() => !document.querySelector('.stale, [aria-busy]')")
        box = page.locator(f"[data-at='{at}']").bounding_box()
        x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
        page.mouse.move(x, y)
        page.mouse.down()
        started = time.perf_counter()
        page.mouse.move(x, y - 30)
        page.evaluate(FRAME)
        times["the chart follows the pointer"].append(time.perf_counter() - started)
        times["the totals follow an edit"].append(until_changed(page, "#totals", page.mouse.up))
    return times


def main() -> None:
    with tempfile.TemporaryDirectory() as folder, sync_playwright() as driver:
        (spec := Path(folder, "study.toml")).write_text(
            SPEC.format(data=DATA.resolve() / "fr_mtpl.csv.gz")
        )
        with glmcred.workbench.start(spec, out=Path(folder, "work"), browser=False) as workbench:
            browser = driver.chromium.launch(executable_path=shutil.which("chromium"), args=QUIET)
            page = browser.new_page(viewport={"width": 1280, "height": 720})
            page.set_default_timeout(600_000)
            page.goto(workbench.address)
            page.wait_for_selector("#plot")
            page.wait_for_selector("#jobs:empty", state="attached")
            times = measure(page)
    print("| | median seconds | slowest |\n|---|--:|--:|")
    for what, seconds in times.items():
        print(f"| {what} | {statistics.median(seconds):.2f} | {max(seconds):.2f} |")


if __name__ == "__main__":
    main()
