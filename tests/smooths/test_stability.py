"""Fit.stability, on a book in which it is known which effects change."""

import pickle

import duckdb
import numpy as np
import pandas as pd
import pytest
from scipy.stats import chi2

import glmcred
from glmcred import errors, plots
from tests.smooths.books import POISSON, level_effects, policies, with_claims, young

ROWS = policies(24_000).assign(year=lambda rows: 2022 + rows.index % 3)
# Men are dearer in the first year and cheaper in the last. Zones and power have no effect.
DRIFT = 0.3 * (ROWS.sex == "M") * (2023 - ROWS.year)
BOOK = with_claims(
    ROWS, young(ROWS.age) + level_effects(ROWS.make, 0.3) + DRIFT + 0.2 * (ROWS.year - 2023), seed=3
)
FORMULA = "claims ~ sex + zone + s(age) + (1 | make)"


@pytest.fixture(scope="module")
def fit():
    return glmcred.fit(FORMULA, BOOK, **POISSON)


@pytest.fixture(scope="module")
def by_year(fit):
    return fit.stability(by="year")


def test_each_term_gets_the_verdict_that_the_simulation_implies(fit, by_year):
    verdicts = by_year.verdicts.verdict.to_dict()
    assert verdicts == {
        "sex": "changes",
        "zone": "unconfirmed",
        "s(age)": "stable",
        "make": "stable",
    }
    assert "Changing by more than chance: sex." in by_year.conclusion
    assert "changes" not in set(fit.stability().verdicts.verdict)
    assert by_year.parts.rows.to_dict() == {"2022": 8_000, "2023": 8_000, "2024": 8_000}


def test_a_years_relativities_are_those_of_a_fit_to_that_year(by_year):
    alone = glmcred.fit(FORMULA, BOOK[BOOK.year == 2024], **POISSON)
    quote = {"zone": "A", "make": "make0", "sex": ["M", "F", "F"], "age": [50, 50, 20]}
    man, woman, girl = alone.predict(quote)
    sex, age = by_year.table("sex")["2024"], by_year.table("age")["2024"]
    assert [sex["M"] / sex["F"], age["20"] / age["50"]] == pytest.approx(
        [man / woman, girl / woman]
    )


def test_the_test_of_a_change_is_close_to_a_likelihood_ratio(by_year):
    """statsmodels' test of zone by year, in a GLM with all the true effects."""
    import statsmodels.api as sm
    import statsmodels.formula.api as smf

    def deviance(terms):
        formula = f"claims ~ zone + C(year) + np.log(rate) {terms}"
        return (
            smf.glm(formula, BOOK, family=sm.families.Poisson(), exposure=BOOK.exposure)
            .fit()
            .deviance
        )

    wanted = chi2.sf(deviance("") - deviance("+ zone:C(year)"), 8)
    assert by_year.verdicts.p_change["zone"] == pytest.approx(wanted, abs=0.08)


def test_large_claims_alone_make_no_change():
    changes = 0
    for seed in range(5):
        sizes = np.random.RandomState(seed).lognormal(7, 1.4, 4_000)
        book = ROWS[:4_000].assign(amount=sizes * np.exp(level_effects(ROWS.make, 0.3)[:4_000]))
        result = glmcred.fit("amount ~ sex + zone + (1 | make)", book, family="gamma").stability(
            "year"
        )
        changes += (result.verdicts.verdict == "changes").sum()
    assert changes <= 1


def test_halves_keep_a_client_whole():
    book = BOOK.assign(client=BOOK.index // 7)
    result = glmcred.fit("claims ~ sex", book[:23_996], cluster="client", **POISSON).stability()
    assert result.description == "two random halves by client"
    assert (result.parts.rows % 7 == 0).all()


def test_a_term_in_the_year_itself_is_not_tested_and_its_rules_are_set_aside():
    rules = {"control": {"year": 2024}, "constraints": ["increasing(year)"], "loss_ratio": 0.7}
    fit = glmcred.fit("claims ~ C(year) + band(age, [25, 50])", BOOK, **rules, **POISSON)
    assert fit.stability("year").verdicts.verdict.tolist() == ["untested", "stable"]


def test_a_level_that_loses_all_its_claims_has_changed():
    book = BOOK.assign(claims=BOOK.claims * ~((BOOK.zone == "E") & (BOOK.year == 2024)))
    result = glmcred.fit("claims ~ zone", book, **POISSON).stability("year")
    assert result.verdicts.verdict["zone"] == "changes"
    assert np.isnan(result.table("zone").loc["E", "2024"])


def test_a_part_without_claims_is_left_out_with_a_warning():
    book = BOOK.assign(claims=BOOK.claims * (BOOK.year < 2024))
    with pytest.warns(errors.ModelWarning, match="2024 is left out"):
        result = glmcred.fit("claims ~ age", book, **POISSON).stability("year")
    assert result.parts.index.tolist() == ["2022", "2023"]


@pytest.mark.parametrize(
    ("terms", "options"),
    [
        ("age + bm:sex + (1 | make)", {"family": "hurdle_poisson"}),
        ("s(age) + ti(age, power) + ti(sex, bm)", {"family": "negative_binomial"}),
        ("age + (1 + bm | make)", {"family": "gaussian"}),
        ("age", {"offset": glmcred.Tariff.from_tables(1, {"make": {"make1": 2, "*": 1}})}),
    ],
)
def test_other_kinds_of_model(terms, options):
    result = glmcred.fit(f"claims ~ {terms}", BOOK[:6_000], **POISSON | options).stability("year")
    assert (
        result.verdicts.verdict.iloc[0] == "stable"
        or result.verdicts.verdict.get("s(age)") == "stable"
    )
    assert "offset" not in options or result.verdicts.index.tolist() == ["age"]
    assert "Each term in each part" in result.to_html()


def test_dropped_rows_and_a_pickled_fit(fit, by_year):
    padded = pd.concat([BOOK[:5].assign(exposure=0, claims=0, year=1999), BOOK])
    again = glmcred.fit(FORMULA, padded, **POISSON).stability("year")
    assert again.verdicts.gap.to_numpy() == pytest.approx(by_year.verdicts.gap.to_numpy())
    thawed = pickle.loads(pickle.dumps(fit))
    with pytest.raises(errors.DataError, match="Pass them as data"):
        thawed.stability("year")
    assert thawed.stability("year", data=BOOK).conclusion == by_year.conclusion


@pytest.mark.parametrize(
    ("by", "message"),
    [("yaer", "Did you mean 'year'"), ("power", r"band\(power, 4\)"), (3, "name of one column")],
)
def test_parts_that_make_no_sense_are_refused(fit, by, message):
    with pytest.raises(errors.GlmcredError, match=message):
        fit.stability(by)


def test_an_engines_sums_are_refused():
    with pytest.raises(errors.ModelError, match="engine has summed"):
        glmcred.fit("claims ~ sex", duckdb.from_df(BOOK), **POISSON).stability("year")


def test_the_chart_and_the_report(fit, by_year):
    axes = plots.stability(by_year, "age").axes[0]
    assert axes.get_title("left") == "s(age): stable"
    drawn = [line.get_ydata() for line in axes.lines]
    assert any(np.array_equal(y, by_year.table("age")["2023"]) for y in drawn)
    plain, asked = fit.to_html(), fit.to_html(stability="year", held_out=True)
    assert "fitted rows: Gini" in plain
    for words in ("sex: changes", "Lift, held out", "held-out rows: Gini"):
        assert words in asked
        assert words not in plain


def test_a_hurdle_does_not_make_steady_terms_change():
    book = with_claims(ROWS, young(ROWS.age) + 0.4 * (ROWS.sex == "M"), 0.2)
    fit = glmcred.fit("claims ~ sex + age", book, **POISSON | {"family": "hurdle_poisson"})
    assert "changes" not in set(fit.stability("year").verdicts.verdict)
