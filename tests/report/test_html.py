"""What the reports say, read without a browser."""

import html
import json
import re
import subprocess
import sys
import warnings
from xml.etree import ElementTree

import duckdb
import numpy as np
import pandas as pd
import pytest

import glmcred
from glmcred.charts.marks import Axis, Chart, Pane, Trace
from glmcred.charts.svg import svg
from glmcred.errors import ConvergenceWarning, GlmcredWarning
from glmcred.report import html as reports
from glmcred.report import tables
from glmcred.report.html import comparison_report, fit_report
from glmcred.report.tables import make_table
from glmcred.selection.simplify import simplify
from tests.report.books import book

POISSON = {"family": "poisson", "exposure": "exposure"}
RANDOM = "claims ~ cover + (1 | make)"


@pytest.fixture(scope="module")
def data():
    return book()


def words(page):
    """The text that a reader sees."""
    bare = re.sub(r"(?s)<(script|style).*?</\1>|<[^>]*>", " ", page)
    return " ".join(html.unescape(bare).split())


def charts(page):
    return [html.unescape(label) for label in re.findall(r'<svg [^>]*aria-label="(.*?)"', page)]


def embedded(page):
    found = re.findall(r'<script type="application/json">(.*?)</script>', page)
    return [[column["values"] for column in json.loads(table)] for table in found]


def test_the_figures_of_a_one_way_table_worked_by_hand(tmp_path):
    """30 claims on 300 years and 25 on 100: a relativity of 2.5 × exp(±1.96 √(1/30 + 1/25))."""
    data = pd.DataFrame(
        {"area": [*"AABB"], "claims": [12, 18, 10, 15], "exposure": [150, 150, 50, 50]}
    )
    path = tmp_path / "new" / "report.html"
    extra = ("Truth <b>", "First.\n\nSecond & last.", pd.DataFrame({"true": [0.25]}, ["sd"]))
    page = fit_report(glmcred.fit("claims ~ area", data, **POISSON), path, extra=extra)
    assert path.read_bytes() == page.encode()
    text = words(page)
    assert "Rates depend most on area. The fitted total is 55 against an actual 55" in text
    assert "Observed rate 0.1375 on average Base rate 0.1 " in text
    assert "Actual over expected 1.0000" in text
    assert "area B 100 0.250 0.250 2.500 1.470 4.251" in text
    assert "Truth <b> First. Second & last. true sd 0.250 2 Rating factors" in text
    assert text.index("Conclusion") < text.index("Truth") < text.index("Coefficients")
    assert "NOT CONVERGED" not in text


@pytest.mark.parametrize(
    ("formula", "options", "said", "drawn", "absent"),
    [
        ("claims ~ 1", POISSON, "the same for nearly all", "Lift", "Rating factors"),
        ("I(amount - 900) ~ (1 | make)", {}, "high − low", "Shrinkage: make", "Lorenz"),
        (
            "I(claims > 0) ~ fuel + (1 | make)",
            {"family": "binomial"},
            "Base odds",
            "fuel",
            "Base rate",
        ),
        (
            RANDOM,
            POISSON | {"method": "fixed"},
            "own experience alone",
            "make: all 80 levels",
            "Shrinkage",
        ),
        (
            "claims ~ (1 | fuel)",
            POISSON | {"variance": "reml"},
            "None moves a price",
            "Convergence",
            "Shrinkage",
        ),
        ("claims ~ age + (age | make)", POISSON, "slope[age]", "age", "true differences"),
        ("claims ~ (0 + age | cover)", POISSON, "each with its own slope", "Lift", "Shrinkage"),
        (
            "claims ~ (1 | cover)",
            {"family": "hurdle_poisson", "exposure": "exposure", "zero": "~ fuel"},
            "Apart from the zero part",
            "zero: fuel",
            "Rating factors",
        ),
        (
            "amount ~ fuel:bs(age, df=4)",
            {"family": "tweedie", "exposure": "exposure", "power": 1.5, "cap": "99%"},
            "Losses are capped at",
            "Quantile residuals",
            "Levels of",
        ),
    ],
)
def test_each_kind_of_model_has_the_parts_that_suit_it(data, formula, options, said, drawn, absent):
    fit = glmcred.fit(formula, data, **options)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        page = fit.to_html()
    assert said in words(page)
    assert drawn in charts(page)
    assert absent not in words(page)
    assert not re.search(r"\b(nan|inf)\b", words(page))


def test_a_fit_that_did_not_converge_says_so_before_anything_else(data):
    with pytest.warns(ConvergenceWarning):
        text = words(glmcred.fit(RANDOM, data, max_iter=1, **POISSON).to_html())
    assert text.startswith("NOT CONVERGED")
    assert text.index("Do not price") < text.index("max_iter=1") < text.index("Conclusion")
    assert "The fit converged" not in text


def test_rules_and_adjustments_are_shown_and_the_filed_rates_are_the_tariffs(data):
    rules = {"constraints": ["cover[_basic] <= 1"], "priors": {"age": (0.99, 0.01)}}
    fit = glmcred.fit(
        f"{RANDOM} + age",
        data,
        base="first",
        groups={"make": 4},
        loss_ratio=0.8,
        **rules,
        **POISSON,
    )
    page = fit.to_html()
    assert len(fit.tariff.notes) >= 4
    assert all(note in words(page) for note in fit.tariff.notes)
    assert "constraint binds deviance cost cover[_basic] <= 1 yes" in words(page)
    assert "data weight age 0.990" in words(page)
    _ages, (makes, *_, filed) = embedded(page)
    quotes = pd.DataFrame({"make": makes, "cover": "$5 to $10", "age": 0})
    np.testing.assert_allclose(filed, fit.predict(quotes) / fit.tariff.base_rate, atol=5e-4)


def test_a_fit_on_an_engine_has_the_same_gini_and_no_residuals(data):
    formula = "claims ~ cover + fuel"
    page = glmcred.fit(formula, duckdb.from_df(data), **POISSON).to_html()
    in_memory = glmcred.assessment.gini(glmcred.fit(formula, data, **POISSON), data)
    assert f"Gini {in_memory:.3f}" in words(page)
    assert "Quantile residuals" not in charts(page)
    assert "has no residuals" in words(page)


def test_a_report_needs_neither_matplotlib_nor_a_chinese_font():
    script = """
import sys, glmcred
page = glmcred.fit("y ~ x", {"x": ["全险 <b>", "a"] * 2, "y": [1.0, 3.0, 2.0, 5.0]}).to_html()
assert ">全险 &lt;b&gt;</text>" in page
assert "matplotlib" not in sys.modules
"""
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")


def test_a_mark_is_drawn_where_its_axes_say():
    """A point at (3, 20) lies midway between the labels of 2 and 4, and level with that of 20."""
    x, y = Axis("", 0, 5, [2, 4], ["two", "four"]), Axis("", 1, 400, [20], ["twenty"], log=True)
    dot = Trace(np.array([3.0]), np.array([20.0]), marker="o")
    drawing = ElementTree.fromstring(svg(Chart("", x, [Pane(y, [dot], 100)])))
    at = {t.text: (float(t.get("x")), float(t.get("y"))) for t in drawing.iter("text")}
    across, up = map(
        float, re.fullmatch(r"M(\S+) (\S+)h0", drawing.findall("path")[-1].get("d")).groups()
    )
    assert across == pytest.approx((at["two"][0] + at["four"][0]) / 2, abs=0.1)
    # Text stands on its baseline, 3 points under its middle. On a log scale 20 is halfway to 400.
    assert up == pytest.approx(at["twenty"][1] - 3, abs=0.1)
    assert at["two"][1] - 12 - up == pytest.approx(50, abs=0.1)


def test_a_failure_leaves_the_earlier_report_whole(data, tmp_path, monkeypatch):
    path = tmp_path / "report.html"
    path.write_text("earlier")
    monkeypatch.setattr(reports, "render", lambda page: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        glmcred.fit("claims ~ 1", data, **POISSON).to_html(path)
    assert [each.read_text() for each in tmp_path.iterdir()] == ["earlier"]


def test_a_comparison_leads_with_its_conclusion_and_lists_every_method(data):
    formula = "I(claims > 0) ~ cover + (1 | make)"
    comparison = glmcred.compare(formula, data, family="binomial", folds=2)
    page = comparison_report(comparison)
    text = words(page)
    first = comparison.conclusion.split("\n\n")[0]
    assert text.index(first) < text.index("held-out deviance over the best")
    assert all(paragraph in text for paragraph in comparison.conclusion.split("\n\n"))
    assert all(note in text for note in comparison.notes)
    for name in ("pooled", "fixed", "laplace"):
        assert f"{name} {comparison.table.loc[name, 'cv_deviance']:,.1f} " in text
    assert "iterative did not run" in text
    assert {"Deviance over the best", "Double lift", "Price changes"} <= set(charts(page))


def test_a_comparison_is_loud_if_its_choice_did_not_converge(data):
    with pytest.warns(ConvergenceWarning):
        comparison = glmcred.compare(
            RANDOM, data, methods=["iterative"], folds=2, max_iter=1, **POISSON
        )
    text = words(comparison_report(comparison))
    assert text.index("NOT CONVERGED. Do not price") < text.index("Conclusion")


def test_named_fits_and_a_pair_are_compared_under_their_own_names(data):
    frequency = glmcred.fit(RANDOM, data, **POISSON)
    severity = glmcred.fit("amount ~ fuel", data, family="gamma", exposure="claims")
    direct = glmcred.fit(
        "amount ~ (1 | make)", data, family="tweedie", power=1.5, exposure="exposure"
    )
    page = comparison_report(
        glmcred.compare({"volume": direct, "_f × $s$ <b>": (frequency, severity)}, data, folds=2)
    )
    assert "2 models compared" in words(page)
    assert f"_f × $s$ <b> {RANDOM} (poisson, iterative) times amount ~ fuel" in words(page)
    assert "Lift: _f × $s$ <b>" in charts(page)
    ((makes, *_, paired),) = embedded(page)
    np.testing.assert_allclose(paired, frequency.levels("make")["relativity"][makes], atol=5e-4)


def test_a_table_shows_gaps_extremes_and_tiny_p_values():
    frame = pd.DataFrame(
        {"x": [-1234.567, -0.001, np.nan, np.inf, 3e20], "p": [0.5, 1e-9, np.nan, 0.0001, 1]}
    )
    x, p = make_table(frame, decimals={"x": 2}, p_values="p").columns
    assert [x.shown(row) for row in range(5)] == ["−1,234.57", "0.00", "", "∞", "3e+20"]
    assert [p.shown(row) for row in range(5)] == ["0.5000", "<0.0001", "", "0.0001", "1.0000"]


def test_a_table_that_is_cut_short_says_so(monkeypatch):
    monkeypatch.setattr(tables, "MOST_ROWS", 3)
    table = make_table(pd.DataFrame({"x": range(5)}))
    assert (table.size, table.note) == (3, "Only the first 3 of 5 rows are in this file.")


def test_both_reports_on_19000_french_levels_stay_under_5_mb(shared_data):
    data = glmcred.read(shared_data / "fr_motor.csv.gz")
    formula = "claims ~ coverage + (1 | make/model) + (1 | department/commune)"
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", GlmcredWarning)
        methods = ["pooled", "two_stage", "iterative"]
        comparison = glmcred.compare(formula, data, folds=2, methods=methods, **POISSON)
    for page in (comparison_report(comparison), comparison.fits["iterative"].to_html()):
        assert [len(table[0]) for table in embedded(page)] == [101, 1_076, 96, 17_794]
        assert len(page.encode()) < 5_000_000


@pytest.mark.parametrize("family", ["gamma", "gaussian"])
@pytest.mark.filterwarnings("ignore::glmcred.errors.ModelWarning")
def test_a_saturated_fit_has_a_report(family, tmp_path):
    cells = {"age": list("AABB"), "use": list("XYXY"), "severity": [250, 310, 220, 240]}
    glmcred.fit("severity ~ age * use", cells, family=family).to_html(tmp_path / "report.html")
    assert "no residuals to check" in (tmp_path / "report.html").read_text(encoding="utf-8")


def test_a_search_says_what_it_tried_and_how_it_did_on_rows_held_out(data):
    fit = glmcred.search("claims ~ cover + fuel + age", data, **POISSON)
    text, tried = words(fit.to_html()), fit.search.tried
    assert all(term in text for term in tried.index)
    assert re.search(r"Levels of cover .*? observed .*? fitted .*? Every level of cover", text)
    assert text.index("Kept") < text.index("Left out") < text.rindex("Rating factors")
    explained = fit.search.held_out()["explained"].iloc[-1]
    assert f" {100 * explained:.2f} The whole search was repeated" in text


def test_a_sum_of_a_product_and_typed_tables_has_a_report(data):
    frequency = glmcred.fit("claims ~ fuel + age + (1 | make)", data, **POISSON)
    severity = glmcred.fit("amount ~ fuel", data, family="gamma", exposure="claims")
    glass = glmcred.Tariff.from_tables(
        30, {"age": {"18-24": 1.5, "25+": 1}, "make": {"=1+1": 2, "*": 1.1}}
    )
    total = (frequency.tariff * severity.tariff).as_peril("own") + glass.as_peril(
        "<glass>", cover="age > 0"
    )
    page = reports.tariff_report(total.scaled(1.1).with_premium(fixed=20, minimum=60))
    text = words(page)
    assert {"own: fuel", "own: make: all 80 levels"} <= set(charts(page))
    [age] = [part for part in page.split("<section ") if "</span>age</h2>" in part]
    assert charts(age) == ["own: age", "<glass>: age"]
    assert "has a premium of" in text
    assert page.count("<h3>own: The curves") == 1
    assert "<glass> age > 0 30" in text
    assert "term level relativity age 18-24 1.500 age 25+ 1.000" in text
    assert "Any other level has a relativity of 1.1." in text
    assert "Fixed expense 20 is added to the rate Minimum 60" in text
    assert "Shrinkage" not in text
    assert not re.search(r"\b(nan|inf)\b", text)


def test_a_trend_is_drawn_against_its_dates(data):
    days = pd.to_timedelta(np.arange(len(data)) % 1_400, "D")
    dated = data.assign(start=pd.Timestamp("2020-03-01") + days)
    fit = glmcred.fit("claims ~ cover + trend(start)", dated, **POISSON)
    text = words(fit.to_html())
    assert "2021 2022 2023 2024 start, relative to a typical 202" in text
    table = glmcred.assessment.actual_vs_expected(fit, dated, "band(start, ['2022-01-01'])")
    assert table["rows"].to_dict() == {
        "<2022-01-01": (dated["start"] < "2022").sum(),
        ">=2022-01-01": (dated["start"] >= "2022").sum(),
    }


def test_a_simplification_leads_with_its_path(data):
    fit = glmcred.fit("claims ~ cover + s(age)", data, **POISSON)
    simplified = simplify(fit, levels=6, folds=2)
    page, row = simplified.to_html(), simplified.path.loc[6]
    assert f"the tariff keeps {row['kept']:.1%} of the full model's gain" in words(page)
    assert words(re.search(r'<tr class="marked">.*?</tr>', page)[0]).startswith("6 ")
    assert charts(page)[0] == "What simplicity costs"
    assert set(simplified.tariff.tables) <= set(charts(page))


def test_the_command_line_reports_the_path_to_a_simplified_tariff(data, tmp_path):
    data.to_csv(tmp_path / "book.csv", index=False)
    command = [sys.executable, "-m", "glmcred", "search", "book.csv", "--out", "out"]
    command += ["--formula", "claims ~ cover + age", "--family", "poisson", "--levels", "6"]
    subprocess.run([*command, "--exposure", "exposure"], cwd=tmp_path, check=True)
    (filed,) = (tmp_path / "out").glob("*/path.csv")
    assert "From the full model to the simplest" in filed.with_name("report.html").read_text(
        "utf-8"
    )
