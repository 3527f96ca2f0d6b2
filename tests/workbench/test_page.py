"""The real page against the real server, in Chromium."""

import pytest

from tests.browser import browser  # noqa: F401
from tests.workbench.conftest import NASTY

expect = pytest.importorskip("playwright.sync_api").expect
expect.set_options(timeout=30_000)


@pytest.fixture
def opened(browser):
    """Opens tabs, and checks afterwards that none had a fault or called on another site."""
    context, faults = browser.new_context(viewport={"width": 1280, "height": 720}), []

    def open_tab(client, view=""):
        page = context.new_page()
        page.on("pageerror", faults.append)
        page.on(
            "console", lambda said: "Content Security" in said.text and faults.append(said.text)
        )
        page.on(
            "request", lambda asked: asked.url.startswith(client.root) or faults.append(asked.url)
        )
        page.goto(f"{client.workbench.address}#{view}")
        return page

    yield open_tab
    context.close()
    assert faults == []


def relativity(client, name, column, at):
    return client.workbench.tariff(name).relativities(column, at=[at])["relativity"].iloc[0]


def test_a_tariff_is_made_from_a_data_file_with_no_code(started, opened, policies, tmp_path):
    client = started(tmp_path / "policies.csv")
    page = opened(client)
    expect(page.locator(".verdict")).to_contain_text("4,000 rows")
    page.click("text=Next: fit a first model")
    for name, column in (("frequency", "driver_age"), ("severity", "coverage")):
        page.click("[id='pick-+ New model']")
        expect(page.locator("#name")).to_have_value(name)
        page.select_option("#cluster", "client")
        page.click("#do-fit-one-rate-for-all")
        expect(page.locator("h1")).to_have_text(name)
        page.select_option("#term-column", column)
        page.click("#do-add-the-term")
        expect(page.locator(".chips")).to_contain_text(column)
    expect(page.locator("#pick-frequency")).to_contain_text("% explained")

    page.click("#pick-frequency")
    expect(page.locator("h1")).to_have_text("frequency")
    page.click("#do-suggest-terms")
    page.click("#take-0")
    expect(page.locator(".chips li")).to_have_count(2)
    page.fill("#formula", "claims ~ aera")
    page.click("#do-fit-this-formula")
    expect(page.locator("form:has(#formula) .error")).to_contain_text("Did you mean 'area'")
    expect(page.locator(".chips li")).to_have_count(2)

    page.click("#tab-price")
    page.fill("#product-name", "risk")
    page.click("#do-multiply")
    expect(page.locator("#subject")).to_have_value("risk")
    page.fill("#set_rate_level-average", "1500")
    page.click("#do-set-the-level")
    expect(page.locator("#totals")).to_contain_text(f"{1500 * policies['exposure'].sum():,.0f}")

    page.click("#tab-quote")
    tariff = client.workbench.tariff("risk")
    page.get_by_role("textbox", name="driver_age").fill("19")
    page.click("#do-price-it")
    expect(page.locator("td:text-is('s(driver_age)') + td")).to_have_text(
        f"{tariff.explain(policies[policies['driver_age'] == 19])['s(driver_age)'].iloc[0]:.4f}"
    )


def test_a_point_follows_the_pointer_and_the_keys(client, opened):
    page = opened(client)
    page.click("#pick-driver_age")
    expect(page.locator("h1")).to_have_text("driver_age")
    point, before = page.locator("[data-at='12']"), relativity(client, "risk", "driver_age", 30)
    box = point.bounding_box()
    x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
    page.mouse.move(x, y)
    page.mouse.down()
    page.mouse.move(x, y - 60, steps=3)
    assert point.bounding_box()["y"] == pytest.approx(box["y"] - 60, abs=1)
    shown = float(page.locator(".readout").text_content())
    page.mouse.up()
    expect(page.locator(".steps li")).to_have_count(1)
    assert relativity(client, "risk", "driver_age", 30) == pytest.approx(shown) != before

    page.focus("#plot")
    for key in ("Shift+ArrowRight", "Shift+ArrowRight"):
        page.keyboard.press(key)
    expect(page.locator("#tools")).to_contain_text("Chosen: 30 to 32")
    page.fill("#amount", "1.5")
    page.keyboard.press("Enter")
    expect(page.locator(".steps li")).to_have_count(2)
    assert relativity(client, "risk", "driver_age", 31) == pytest.approx(1.5)

    page.focus("#plot")
    page.keyboard.press("Control+z")
    expect(page.locator(".steps li")).to_have_count(1)
    page.fill("#reason-0", NASTY)
    page.keyboard.press("Enter")
    expect(page.locator("#do-undo")).to_have_attribute("title", "Give a reason")
    page.reload()
    expect(page.locator("#reason-0")).to_have_value(NASTY)


def test_a_levels_name_stays_text_in_every_view(client, opened):
    page = opened(client)
    for name in ("area", "fuel:area"):
        page.click(f"[id='pick-{name}']")
        expect(page.locator("h1")).to_have_text(name)
        expect(page.locator("table")).to_contain_text(NASTY)
    for view, text in (
        ("data", "The data"),
        ("levels", "make"),
        ("quote", "One quote"),
        ("handover", "Sign off"),
    ):
        page.click(f"#tab-{view}")
        expect(page.locator("h1")).to_contain_text(text)
        assert page.locator("img, .error").count() == 0
        assert page.evaluate("document.documentElement.scrollWidth") <= 1280
    assert page.title() == "glmcred workbench"


def test_two_tabs_cannot_overwrite_each_other(client, opened):
    first, second = opened(client), opened(client)
    expect(second.locator("#value-0")).to_be_visible()
    first.fill("#value-0", "1.4")
    first.keyboard.press("Enter")
    expect(second.locator("#banner")).to_contain_text("changed in another tab")
    second.fill("#value-0", "0.7")
    second.keyboard.press("Enter")
    expect(second.locator(".error")).to_contain_text("this move was not made")
    expect(second.locator("#value-0")).to_have_value("1.400")


REDRAW = """import(document.querySelector('script').src.replace('app.js', 'session.js'))
    .then(({ session }) => session.redraw())"""


def test_a_redraw_keeps_what_was_not_yet_sent(client, opened):
    page = opened(client, "models")
    page.select_option("#term-other", "fuel")
    page.fill("#formula", "claims ~ are")
    page.evaluate(REDRAW)
    page.keyboard.type("a")
    expect(page.locator("#term-other")).to_have_value("fuel")
    expect(page.locator("#formula")).to_have_value("claims ~ area")
    page.click("#pick-severity")
    expect(page.locator("h1")).to_have_text("severity")
    expect(page.locator("#term-other")).to_have_value("")

    page.click("#tab-factors")
    page.fill("#value-0", "1.4")
    page.keyboard.press("Enter")
    page.fill("#reason-0", "Too few")
    page.evaluate(REDRAW)
    expect(page.locator("#do-undo")).not_to_have_attribute("title", "Give a reason")
    page.keyboard.press("Tab")
    expect(page.locator("#do-undo")).to_have_attribute("title", "Give a reason")
    expect(page.locator(".steps li")).to_have_count(1)
    page.reload()
    expect(page.locator("#reason-0")).to_have_value("Too few")
