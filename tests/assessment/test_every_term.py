"""Whatever reads a fit must read all of it: each kind of term, under each treatment of the levels.

The expected values come from the simulation, from the tariff's own prices by plain arithmetic, or
from a fit with a column for each level.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import glmcred
from glmcred import assessment, inference
from glmcred.assessment.mundlak import mundlak
from glmcred.errors import ModelError, ModelWarning

PLACES = pd.DataFrame({"place": np.arange(36), "x": np.arange(36) % 6, "y": np.arange(36) // 6})
TERMS = {
    "bs(age, df=4)": "bs(age, df=4)",
    "s(age)": "s(age)",
    's(age, bs="cr")': 's(age, bs="cr")',
    "s(age, by=sex)": "sex + s(age, by=sex)",
    "ti(age, power)": "s(age) + s(power) + ti(age, power)",
    "geo(place)": "geo(place)",
}


def simulated(term="s(age)", rows=6_000):
    """The term's inputs go with the levels, and with x, but the levels' own effects do not."""
    rng = np.random.default_rng(0)
    make, (centre, effect) = rng.integers(40, size=rows), rng.normal(size=(2, 40))
    lean = centre[make] + rng.normal(size=rows)
    book = pd.DataFrame(
        {
            "make": make.astype(str),
            "zone": rng.integers(8, size=rows).astype(str),
            "x": centre[make] + rng.normal(size=rows),
            "sex": rng.choice(["F", "M"], rows),
            "age": np.round(45 + 8 * lean).clip(18, 80),
            "power": rng.integers(40, 160, rows),
            "place": 6 * rng.integers(6, size=rows) + np.round(2.5 + lean).clip(0, 5).astype(int),
        }
    )
    shape = 0.25 * (book.place % 6 - 2.5) if "geo" in term else (45 - book.age) / 30
    shape += ("ti(" in term) * (book.age - 45) * (book.power - 100) / 1_500
    return book.assign(claims=rng.poisson(np.exp(-0.5 + 0.1 * book.x + shape + 0.2 * effect[make])))


def options(term):
    return {"family": "poisson"} | ({"places": PLACES} if "geo" in term else {})


@pytest.mark.parametrize("method", ["fixed", "two_stage", "iterative", "laplace"])
@pytest.mark.parametrize("term", TERMS)
def test_every_reader_of_a_fit_has_every_term(term, method, tmp_path):
    book, formula = simulated(term), f"claims ~ x + {TERMS[term]} + (1 | make)"
    fit = glmcred.fit(formula, book, method=method, **options(term))
    rates, claims = np.asarray(fit.predict(book)), book.claims.to_numpy()
    deviance = 2 * np.sum(
        stats.poisson.logpmf(claims, claims) - stats.poisson.logpmf(claims, rates)
    )
    assert fit.converged and fit.params["x"] == pytest.approx(0.1, abs=0.06)

    np.testing.assert_allclose(fit.fittedvalues, rates, rtol=1e-6)
    np.testing.assert_allclose(fit.residuals("response"), claims - rates, atol=1e-5)
    assert fit.deviance == pytest.approx(deviance)
    assert assessment.deviance(fit, book) == pytest.approx(deviance)
    by_sex = assessment.actual_vs_expected(fit, book, by="sex")
    assert by_sex.loc["F", "expected"] == pytest.approx(rates[book.sex == "F"].sum())
    assert assessment.lift(fit, book)["expected"].sum() == pytest.approx(rates.sum())
    adequacy = assessment.rate_adequacy(book.assign(p=1.0), premium="p", losses=fit, by="sex")
    assert adequacy.loc["M", "losses"] == pytest.approx(rates[book.sex == "M"].sum())

    watched = assessment.monitor(fit, book, by="sex")
    assert watched.table.loc[("sex", "M"), "expected"] == pytest.approx(
        rates[book.sex == "M"].sum()
    )
    flat = glmcred.Tariff.from_tables(0.5, {})
    change = assessment.impact(flat, fit, book)
    np.testing.assert_allclose(change.rows["change"], rates / 0.5 - 1, atol=1e-9)
    review = assessment.rate_change(flat, fit, book, checks=False)
    assert review.impact.overall == pytest.approx(rates.mean() / 0.5 - 1)
    assert ("place" if "geo" in term else "age") in " ".join(review.differences["term"])

    pearson = np.sum((claims - rates) ** 2 / rates)
    assert inference.overdispersion(fit).observed == pytest.approx(pearson)
    assert inference.excess_zeros(fit).expected == pytest.approx(np.exp(-rates).sum())
    ones = inference.count_table(fit).loc["1", "expected"]
    assert ones == pytest.approx(np.sum(rates * np.exp(-rates)))
    assert inference.drop_one(fit).pvalue[[term, "x", "make"]].max() < 1e-3
    if method != "fixed":
        assert fit.variance_intervals().loc["make"].iloc[-1] > fit.variances["make"] > 0.01
    if method == "iterative":
        tests = mundlak(fit).loc["make", "p_value"]
        assert tests[["(all)", "x", term]].min() > 0.01
        fit.to_html(tmp_path / "fit.html")
        page = (tmp_path / "fit.html").read_text(encoding="utf-8")
        assert term.partition(",")[0] in page and f"{deviance:,.2f}" in page


@pytest.mark.parametrize("term", TERMS)
def test_a_comparison_shows_every_term(term, tmp_path):
    book, formula = simulated(term), f"claims ~ x + {TERMS[term]} + (1 | make)"
    result = glmcred.compare(formula, book, folds=2, **options(term))
    assert result.table["converged"].all() and result.verdict == "random"
    shown = result.relativities.loc[term]
    for method, tariff in result.tariffs.items():
        if term.startswith(("geo", "ti")):
            assert shown[method].iloc[0] < 0.85 and shown[method].iloc[1] > 1.15
            continue
        points = shown[method].filter(regex="^(F, )?at ")
        quotes = {
            "x": 0,
            "make": "0",
            "sex": "F",
            "age": [float(at.split()[-1]) for at in points.index],
        }
        prices = np.asarray(tariff.predict(quotes))
        np.testing.assert_allclose(points / points.iloc[0], prices / prices[0])
    result.to_html(tmp_path / "report.html")
    page = (tmp_path / "report.html").read_text(encoding="utf-8")
    assert ("does to curves" in page) == ("geo" not in term)


@pytest.mark.parametrize("family", ["poisson", "gamma", "gaussian", "binomial"])
def test_fixed_levels_beside_a_curve_are_a_column_for_each(family):
    book = simulated()
    book["y"] = {"gamma": book.claims + 0.5, "binomial": book.claims.clip(0, 1)}.get(
        family, book.claims
    )
    columns = glmcred.fit("y ~ x + s(age) + C(make) + C(zone)", book, family=family)
    formula = "y ~ x + s(age) + (1 | make) + (1 | zone)"
    fixed = glmcred.fit(formula, book, family=family, method="fixed")
    np.testing.assert_allclose(fixed.predict(book), columns.predict(book), rtol=0.02, atol=0.003)
    exact = glmcred.fit("y ~ x + bs(age, df=4) + C(make) + C(zone)", book, family=family)
    assert fixed.bse["x"] == pytest.approx(exact.bse["x"], rel=0.02)
    assert fixed.edf == pytest.approx(columns.edf, abs=0.5)


def test_two_stage_has_the_curves_of_the_fit_without_the_levels():
    book, quotes = simulated(), {"make": "0", "x": 0, "age": [20, 70]}
    fits = (
        glmcred.fit("claims ~ x + s(age) + (1 | make)", book, family="poisson", method=method)
        for method in ("pooled", "two_stage")
    )
    pooled, staged = (np.divide(*fit.predict(quotes)) for fit in fits)
    assert staged == pytest.approx(pooled)


def test_a_map_is_left_flat_beside_its_own_fixed_levels():
    book = simulated("geo")
    with pytest.warns(ModelWarning, match=r"geo\(place\) cannot be estimated beside fixed"):
        fit = glmcred.fit(
            "claims ~ x + geo(place) + (1 | place)", book, method="fixed", **options("geo")
        )
    columns = glmcred.fit("claims ~ x + C(place)", book, family="poisson")
    np.testing.assert_allclose(fit.predict(book), columns.predict(book), rtol=1e-5)


def test_each_factor_gets_its_own_verdict():
    book = simulated().assign(fold=lambda book: book.index % 3, noise=lambda book: book.index // 12)
    formula = "claims ~ x + s(age) + (1 | make) + (1 | noise)"
    result = glmcred.compare(formula, book, family="poisson", folds="fold")
    assert result.verdicts == {"make": "random", "noise": "left out"}
    assert result.conclusion.startswith("Treat make as random (method='iterative'), and leave noi")
    # By hand: make fixed, with the other factor's relativities in the offset.
    total = 0.0
    for fold in range(3):
        seen = book.fold != fold
        random = glmcred.fit(formula, book[seen], family="poisson")
        held = book.assign(
            held=np.log(book.noise.astype(str).map(random.levels("noise")["relativity"]))
        )
        fixed = glmcred.fit(
            "claims ~ x + s(age) + C(make) + offset(held)", held[seen], **options("")
        )
        total += assessment.deviance(fixed, held[~seen])
    assert result.by_factor.loc[("make", "fixed"), "cv_deviance"] == pytest.approx(total, abs=0.5)
    thick = result.segments.loc[("make", "thick", "fixed")]
    assert thick["difference"] < 2 * thick["se"] + 1


def test_a_search_is_compared_though_one_value_is_missing():
    book = simulated()
    book.loc[book.index[book.claims == 0][0], ["age", "x"]] = np.nan
    found = glmcred.search("claims ~ age + sex + (1 | make)", book, family="poisson", force="x")
    result = glmcred.compare(found, book, folds=2)
    assert result.formula == found.formula and result.table["converged"].all()
    np.testing.assert_allclose(result.fits["iterative"].predict(book), found.predict(book), 1e-3)
    assert any(note.startswith("A search chose") for note in result.notes)
    with pytest.raises(ModelError, match="its own options"):
        glmcred.compare(found, book, family="gamma")


def test_a_level_with_no_claims_is_out_of_the_price_changes():
    book = simulated()
    book.loc[:2, ["zone", "claims"]] = "99", 0
    with pytest.warns(glmcred.GlmcredWarning):
        fits = {t: glmcred.fit(f"claims ~ {t}", book, family="poisson") for t in ("C(zone)", "x")}
    result = glmcred.compare(fits, book, folds=2)
    old, new = (np.asarray(fit.predict(book[3:])) for fit in fits.values())
    assert result.prices.loc["x", "mean_change"] == pytest.approx(np.abs(new / old - 1).mean())


def test_mundlak_finds_a_correlation_that_flattens_the_curve():
    book = simulated(rows=12_000)
    mean_age = book.groupby("make").age.transform("mean")
    book["claims"] = np.random.default_rng(1).poisson(np.exp((mean_age - book.age) / 40))
    tests = mundlak(glmcred.fit("claims ~ s(age) + (1 | make)", book, family="poisson"))
    assert tests.loc[("make", "s(age)"), "p_value"] < 1e-3


def test_fixed_levels_follow_a_curve_that_a_constraint_moves_far():
    book, rule = simulated(), {"family": "poisson", "constraints": ["increasing(age)"]}
    fixed = glmcred.fit("claims ~ s(age) + (1 | make)", book, method="fixed", **rule)
    columns = glmcred.fit("claims ~ s(age) + C(make)", book, **rule)
    assert fixed.converged
    np.testing.assert_allclose(fixed.predict(book), columns.predict(book), rtol=0.02)
