"""The manual builds, its reference is complete, and it works from the disk with no network."""

import importlib
import re
import shutil
import subprocess
import sys

import pytest

from tests.interface import MODULES
from tools.examples import ROOT

pytest.importorskip("mkdocs", reason="the docs extra is not installed")


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    folder = tmp_path_factory.mktemp("site")
    command = [sys.executable, "-m", "mkdocs", "build", "--strict", "--site-dir", folder]
    built = subprocess.run(command, cwd=ROOT, capture_output=True, text=True)
    assert built.returncode == 0, built.stderr
    return folder


@pytest.fixture
def page():
    playwright = pytest.importorskip("playwright.sync_api")
    if not (path := shutil.which("chromium")):
        pytest.skip("no Chromium on the PATH")
    with playwright.sync_playwright() as driver:
        browser = driver.chromium.launch(
            executable_path=path, args=["--disable-background-networking"]
        )
        yield browser.new_page(offline=True)
        browser.close()


def test_the_reference_has_each_exported_name(site):
    text = "".join(path.read_text(encoding="utf-8") for path in site.glob("reference/*.html"))
    headings = set(re.findall(r'<h\d id="glmcred[\w.]*\.(\w+)"', text))
    modules = [importlib.import_module(f"glmcred{suffix}") for suffix in MODULES]
    things = [getattr(module, name) for module in modules for name in module.__all__]
    names = {thing.__name__ for thing in things if callable(thing)}
    assert names - headings == set()


def test_a_bar_in_a_table_has_no_backslash(site):
    text = (site / "formulas.html").read_text(encoding="utf-8")
    assert "<td><code>(1 | make)</code></td>" in text


def test_search_works_from_the_disk(site, page):
    requested = []
    page.on("request", lambda request: requested.append(request.url))
    page.goto((site / "reference/fitting.html").as_uri())
    page.get_by_placeholder("Search").press_sequentially("off-balance", delay=50)
    page.locator(".md-search-result__link[href*='glossary.html']").first.wait_for()
    assert [url for url in requested if not url.startswith(("file:", "blob:", "data:"))] == []


def test_formulas_are_drawn_and_fit_a_phone(site, page):
    page.set_viewport_size({"width": 375, "height": 700})
    page.goto((site / "methods.html").as_uri())
    assert page.locator("math[display=block]").count() > 5
    assert not re.search(r"\$|\\[a-z(\[]", page.inner_text("article"))
    assert page.evaluate("document.documentElement.scrollWidth") <= 375
