"""The reports in headless Chromium, opened from a file."""

import re
from types import SimpleNamespace

import pytest

import glmcred
from tests.browser import browser  # noqa: F401
from tests.report.books import AWKWARD, COVERS, MAKES, book

playwright = pytest.importorskip("playwright.sync_api")

PAGE_ROWS = 15
both = pytest.mark.parametrize("report", ["fit", "comparison"], indirect=True)


@pytest.fixture(scope="module")
def data():
    return book()


@pytest.fixture(scope="module")
def reports(data, tmp_path_factory):
    folder = tmp_path_factory.mktemp("reports")
    formula = "claims ~ cover + (1 | make)"
    comparison = glmcred.compare(formula, data, family="poisson", exposure="exposure", folds=2)
    comparison.to_html(folder / "comparison.html")
    comparison.fits["iterative"].to_html(folder / "fit.html")
    return folder


@pytest.fixture
def report(reports, request):
    return (reports / f"{getattr(request, 'param', 'fit')}.html").as_uri()


@pytest.fixture(scope="module")
def tab(browser):
    page, complaints, requests = browser.new_page(), [], []
    page.on("console", lambda message: complaints.append(message.text))
    page.on("pageerror", lambda error: complaints.append(str(error)))
    page.on("request", lambda request: requests.append(request.url))
    return SimpleNamespace(page=page, complaints=complaints, requests=requests)


@pytest.fixture
def page(tab, report):
    """Whatever a test does, the page must log nothing and ask for nothing but itself."""
    tab.complaints.clear()
    tab.requests.clear()
    tab.page.set_viewport_size({"width": 1200, "height": 900})
    tab.page.goto(report)
    yield tab.page
    assert tab.complaints == []
    assert [url for url in tab.requests if not url.startswith("data:")] == [report]


def column(page, number):
    return page.locator(f".paged td:nth-child({number})").all_text_contents()


def status(page):
    return page.get_by_role("status").text_content()


@both
def test_names_stay_text_in_tables_and_charts(page):
    assert set(AWKWARD) <= set(column(page, 1))
    assert set(COVERS) <= set(page.locator("td").all_text_contents())
    drawn = set(page.locator("svg text").all_text_contents())
    assert {name for name in AWKWARD if len(name) < 28} <= drawn
    assert page.evaluate("window.broken") is None
    assert page.locator("img, b").count() == 0
    assert page.locator("script").count() == 2


def test_search_ignores_case_and_accents(page):
    search = page.get_by_role("searchbox")
    for typed, found in [
        ("CITROEN", "Citroën"),
        ("亚", "比亚迪"),
        ("o'b", "O'Brien"),
        ("1+1", "=1+1"),
    ]:
        search.fill(typed)
        assert column(page, 1) == [found]
    search.fill("68 make")
    assert (column(page, 1), status(page)) == (["make 68"], "Rows 1 to 1 of 1 matching “68 make”")
    search.fill("<i>.*")
    assert (column(page, 1), status(page)) == ([], "No rows matching “<i>.*”")


@both
def test_sorting_is_by_number_and_covers_every_page(page, data):
    volume = data.groupby("make")["exposure"].sum().round(1).sort_values()
    heading = page.locator(".paged").get_by_role("button", name=re.compile("exposure|volume"))
    heading.click()
    assert column(page, 2) == [f"{value:.1f}" for value in volume[:PAGE_ROWS]]
    heading.press("Enter")
    assert column(page, 2) == [f"{value:.1f}" for value in volume[::-1][:PAGE_ROWS]]
    page.get_by_role("searchbox").fill("make")
    page.locator(".paged").get_by_role("button", name="make").click()
    assert column(page, 1) == [f"make {number}" for number in range(1, PAGE_ROWS + 1)]


def test_paging_reaches_each_level_once(page):
    seen, following = column(page, 1), page.get_by_role("button", name="Next")
    assert page.get_by_role("button", name="Previous").is_disabled()
    while following.is_enabled():
        following.click()
        seen += column(page, 1)
    assert sorted(seen) == sorted(MAKES)
    assert status(page) == "Rows 76 to 80 of 80"


def test_the_first_page_is_the_same_without_javascript(page, browser, report):
    plain = browser.new_page(java_script_enabled=False)
    plain.goto(report)
    cells = plain.locator(".paged td").all_text_contents()
    assert len(column(plain, 1)) == PAGE_ROWS
    assert not plain.locator("input").is_visible()
    plain.close()
    assert cells == page.locator(".paged td").all_text_contents()


@both
def test_nothing_is_wider_than_a_phone(page):
    width = 360
    page.set_viewport_size({"width": width, "height": 800})
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    sizes = page.locator("svg").evaluate_all("all => all.map(svg => svg.clientWidth)")
    assert len(sizes) >= 8
    assert min(sizes) > 300


def test_a_table_of_modest_length_prints_whole(page):
    page.evaluate(
        """addEventListener("beforeprint", () => {
            window.printed = document.querySelectorAll(".paged tbody tr").length;
        })"""
    )
    assert page.pdf().startswith(b"%PDF")
    assert page.evaluate("window.printed") == len(MAKES)
    assert len(column(page, 1)) == PAGE_ROWS
