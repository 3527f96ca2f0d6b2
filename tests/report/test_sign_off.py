"""The record of a review, as HTML and as a Word file."""

import hashlib
import re

import docx
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import glmcred
from glmcred.assessment import explore, rate_change
from glmcred.assessment.repeats import associations
from glmcred.cli.run_study import run_study
from glmcred.errors import GlmcredError, GlmcredWarning, ModelError
from glmcred.report import html
from glmcred.spec.parse import load_spec
from tests.report.test_html import charts, words

CELLS = pd.DataFrame(
    {
        "area": np.repeat(["A", "B"], 200),
        "years": 1.0,
        "claims": [*[0, 1] * 100, *[0, 2] * 100],
    }
)
SPEC = """
format = 3
data = "policies.csv"
claims = "claims.csv"
[prepare]
key = "policy"
start = "start"
end = "end"
cancelled = "cancelled"
premium = "premium"
claim = "claim"
date = "date"
amount = "amount"
valuation = 2024-12-31
period = "year"
trend = 0.03
trend_to = 2025-07-01
[models.frequency]
formula = "claims ~ coverage + fuel + area"
family = "poisson"
exposure = "exposure"
[models.severity]
formula = "amount ~ 1"
family = "gamma"
rows = "claims"
[products.risk]
models = ["frequency", "severity"]
[products.filed]
models = ["risk"]
steps = [
  { do = "averaged_over", column = "fuel", reason = "Fuel is <not> allowed" },
  { do = "with_level", indication = "level" },
]
[indication.level]
effective = 2025-07-01
trend = 0.03
variable = 0.25
[rate_change.record]
proposed = "filed"
purpose = "First line\\nR&D's <b>second</b>\\u0007"
rationale = { area = "Towns have more traffic" }
[monitor.later]
tariff = "filed"
"""


@pytest.fixture(scope="module")
def fit():
    return glmcred.fit("claims ~ area", CELLS, family="poisson", exposure="years")


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("review")
    raw = glmcred.simulate(4_000, years=3).extracts(faults=0)
    raw.policies.to_csv(folder / "policies.csv", index=False)
    raw.claims.to_csv(folder / "claims.csv", index=False)
    (folder / "review.toml").write_text(SPEC)
    with pytest.warns(GlmcredWarning, match="not developed"):
        run_study(load_spec(folder / "review.toml"), folder / "out")
    return folder


def test_a_spec_finds_what_stands_behind_a_new_product(folder):
    page = (folder / "out/record/report.html").read_text()
    text = words(page)
    for part in (
        "There are no current prices",
        "3.0% a year, to 2025-07-01",
        "From the extracts to the book",
        "Refitted on each year",
        "Limits Not given.",
        "area Rationale Towns have more traffic",
        "No rationale is given for coverage",
        "Fuel is <not> allowed",
        "On average fuel",
        hashlib.sha256((folder / "claims.csv").read_bytes()).hexdigest(),
        "[products.filed]",
    ):
        assert part in text
    assert {"Lift, held out", "coverage", "fuel", "What each assumption is worth"} <= set(
        charts(page)
    )
    assert "<b>" not in page and not re.search(r"\b(nan|inf)\b", text)
    monitoring = words((folder / "out/later/report.html").read_text())
    assert "all frequency" in monitoring and "approximate" not in monitoring


def test_the_word_file_has_what_the_page_has(folder):
    page = (folder / "out/record/report.html").read_text()
    document = docx.Document(folder / "out/record/report.docx")
    headings = [p.text for p in document.paragraphs if p.style.name == "Heading 1"]
    titles = [words(each.replace("</span>", " ")) for each in re.findall("<h2>(.*?)</h2>", page)]
    assert [" ".join(h.split()) for h in headings if h != "Contents"] == [t.strip() for t in titles]
    assert len(document.inline_shapes) == len(charts(page))
    assert "First line\nR&D's <b>second</b>\ufffd" in [p.text for p in document.paragraphs]
    rows = [" ".join(c.text for c in row.cells) for t in document.tables for row in t.rows]
    [prepared] = [row for row in rows if row.startswith("Prepared ") and "by" not in row]
    assert prepared in words(page)


def test_without_the_library_a_spec_says_so_and_writes_the_page(folder, tmp_path, monkeypatch, fit):
    monkeypatch.setattr(html, "find_spec", lambda name: None)
    with pytest.warns(GlmcredWarning) as heard:
        run_study(load_spec(folder / "review.toml"), tmp_path)
    assert any("glmcred[docx]" in str(each.message) for each in heard)
    assert [path.name for path in (tmp_path / "record").iterdir()] == ["report.html"]
    with pytest.raises(GlmcredError, match="python-docx"):
        rate_change(None, fit).to_docx(tmp_path / "report.docx")


def test_four_relativities_and_the_cost_of_an_edit(fit):
    """B has twice A's claims. Today's 1 and 4 average 2.5, where the fitted 1 and 2 average 1.5."""
    today = glmcred.Tariff.from_tables(1, {"area": {"A": 1, "B": 4}})
    edited = fit.tariff.edited({"area[B]": 1.5}, reason="Too steep").scaled(2)
    text = words(rate_change(today, edited, CELLS).to_html())
    assert "A 200 1.00 1.00 0.60 1.00 B 200 2.00 2.00 2.40 1.50" in text
    # Balanced, the edit expects 120 and 180 claims. The rows' squared errors add to 250 of 300.
    cost = 2 * (100 * np.log(100 / 120) + 200 * np.log(200 / 180)) / (250 / 300)
    assert f"Too steep −16.7 {cost:.1f}" in text


def test_renewals_may_be_other_rows_than_the_experience(fit):
    """Premiums of 100 and 400 are today's tariff of the test above."""
    renewals = {"area": ["A", "B"], "paid": [100, 400]}
    cost = fit.tariff.scaled(200).with_basis(measure="cost")
    text = words(rate_change("paid", cost, renewals, book=CELLS).to_html())
    assert "A 200 1.00 1.00 0.60 1.00 B 200 2.00 2.00 2.40 2.00" in text
    blind = cost.averaged_over("area", CELLS)
    text = words(rate_change("paid", blind, {"paid": [100, 200]}, book=CELLS).to_html())
    assert "stays the same" in text and "On average area" in text


def test_a_factor_that_the_claims_depart_from_is_named(fit):
    warning = "The claims depart from the fitted relativities of area"
    assert warning not in rate_change(None, fit, CELLS).to_html()
    assert warning in rate_change(None, fit, CELLS.assign(claims=[0, 1] * 200)).to_html()


def test_renewals_are_set_against_new_business():
    """New business pays 100; a fall of at most 10% holds the first renewal at 180."""
    book = {"area": ["A", "A"], "paid": [200, 100]}
    tariff = glmcred.Tariff.from_tables(100, {"area": {"A": 1}})
    capped = tariff.with_renewal_cap(book, current="paid", down=0.1, off_balance=False)
    text = words(rate_change("paid", capped, book).to_html())
    assert "more 1 50.0 80.0 80.0 the same 1 50.0 0.0 0.0" in text


def test_a_constrained_model_is_tested_without_its_constraints():
    held = glmcred.fit(
        "claims ~ area", CELLS[::7], family="poisson", constraints=["area[B] <= 1.1"]
    )
    totals = CELLS[::7].groupby("area").claims.agg(["sum", "size"])
    expected = totals["size"] * totals["sum"].sum() / totals["size"].sum()
    p = stats.power_divergence(totals["sum"], expected, lambda_="log-likelihood").pvalue
    text = words(rate_change(None, held, CELLS, models={"held": held}).to_html())
    assert f"area {p:.4f}" in text and "without its constraints" in text


def test_a_cover_is_no_segment():
    part = glmcred.Tariff.from_tables(100, {"area": {"A": 1, "B": 2}})
    total = part.as_peril("own") + part.as_peril("glass", cover="has_glass > 0")
    book = {"area": ["A", "B"], "has_glass": [0, 1], "paid": 100}
    assert set(rate_change("paid", total, book).segments.index) == {"area A", "area B"}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rationale": {"aera": "x"}}, "Did you mean 'area'"),
        ({"authors": ["A", "B"]}, "authors must be text"),
        ({"models": {"frequency": "fit"}}, "models must give each fit a name"),
        ({"indication": 0.05}, "result of glmcred.ratemaking.indicate"),
    ],
)
def test_bad_options_are_named(fit, options, message):
    with pytest.raises(ModelError, match=message):
        rate_change(None, fit, CELLS, **options)


def test_dependence_is_scipys_on_a_large_sample():
    random = np.random.default_rng(0)
    one = random.integers(0, 4, 50_000)
    other = np.where(random.random(50_000) < 0.5, one % 3, random.integers(0, 3, 50_000))
    cramer = stats.contingency.association(pd.crosstab(one, other).to_numpy())
    assert associations({"one": one, "other": other}).iloc[0] == pytest.approx(cramer, abs=1e-3)


@pytest.mark.parametrize("annual", [False, True])
def test_a_one_way_has_errors_and_the_loss_ratio_on_earned_premium(annual):
    book = pd.DataFrame({"area": [*"AAAB"], "exposure": [1, 0.5, 0.25, 1], "claims": 1})
    book = book.assign(amount=[30, 50, 100, 10], premium=200 * (1 if annual else book["exposure"]))
    look = explore(book)
    assert look.tables["area"]["loss_ratio"].tolist() == pytest.approx([180 / 350, 10 / 200])
    errors = look.errors["area"].loc["A", ["frequency", "severity"]]
    assert errors.tolist() == pytest.approx([3**0.5 / 1.75, stats.sem([30, 50, 100])])
    assert "loss ratio" in look.to_html()
