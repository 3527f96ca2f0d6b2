import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import stats

import glmcred
from glmcred.errors import ModelError
from glmcred.inference import Result, count_table, excess_zeros, overdispersion
from tests.inference.books import book, nested, overdispersed


def counts(data, terms="x + area", **options):
    return glmcred.fit(
        f"claims ~ {terms}", data, **{"family": "poisson", "exposure": "exposure"} | options
    )


@pytest.fixture(scope="module")
def theirs():
    data = overdispersed()
    return sm.Poisson.from_formula("claims ~ x + area", data, exposure=data.exposure).fit(disp=0)


def test_overdispersion_agrees_with_statsmodels(theirs):
    test = overdispersion(counts(overdispersed()))
    assert test.ratio == pytest.approx(np.sum(theirs.resid_pearson**2) / theirs.df_resid)
    # Dean's statistic lacks the leverage term, which is about 4 coefficients / √(2 × 1,500 rows).
    dean = theirs.get_diagnostic().test_dispersion().statistic[0]
    assert 0 < test.statistic - dean < 0.1


def test_with_one_mean_excess_zeros_is_van_den_broeks_test():
    data = overdispersed()
    broek = sm.Poisson(data.claims, np.ones(len(data))).fit(disp=0).get_diagnostic()
    expected = broek.test_poisson_zeroinflation(method="broek").statistic
    test = excess_zeros(counts(data, "1", exposure=None))
    assert test.statistic == pytest.approx(expected, abs=0.03)
    assert test.observed == (data.claims == 0).sum()
    assert test.expected == pytest.approx(len(data) * np.exp(-data.claims.mean()))


def test_the_table_agrees_with_scipy():
    data = overdispersed()
    fit = counts(data, "x + (1 | make)", family="negative_binomial")
    theta, mean = fit.family.theta, fit.predict(data, total=True)
    law = stats.nbinom(theta, theta / (theta + mean))
    table = count_table(fit, most=3)
    assert list(table.index) == ["0", "1", "2", "3+"]
    assert list(table["observed"]) == list(np.bincount(data.claims.clip(upper=3)))
    expected = [*(law.pmf(k).sum() for k in range(3)), law.sf(2).sum()]
    np.testing.assert_allclose(table["expected"], expected)
    assert count_table(fit)["expected"].sum() == pytest.approx(len(data))


def test_the_scores_are_standard_normal_beside_many_thin_levels():
    books = (book(seed, rows=500, makes=20, sd=(0.3, 0.4, 0)) for seed in range(40))
    fits = (counts(data, "x + area + (1 | make:model)") for data in books)
    scores = pd.DataFrame((overdispersion(f).statistic, excess_zeros(f).statistic) for f in fits)
    # Three standard errors of the mean and of the standard deviation of 40 normal values.
    assert (scores.mean().abs() < 0.47).all() and scores.std().between(0.66, 1.34).all()


def test_the_checks_have_power():
    terms = "x + area + (1 | make/model)"
    assert overdispersion(counts(overdispersed(), terms)).pvalue < 1e-6
    assert excess_zeros(counts(book(4, zeros=0.3), terms)).pvalue < 1e-4


def test_a_negative_binomial_is_tested_against_its_zero_inflated_form():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"claims": rng.negative_binomial(3, 0.4, 600), "exposure": 1.0})
    assert excess_zeros(counts(data, "1", family="negative_binomial")).pvalue > 0.05
    data.loc[:100, "claims"] = 0
    test = excess_zeros(counts(data, "1", family="negative_binomial"))
    ones = np.ones(600)
    plain = sm.NegativeBinomial(data.claims, ones).fit(disp=0)
    inflated = sm.ZeroInflatedNegativeBinomialP(data.claims, ones).fit([-1.5, 1.5, 0.3], disp=0)
    assert test.statistic == pytest.approx(2 * (inflated.llf - plain.llf), abs=1e-3)


def test_binomial_overdispersion_is_the_beta_binomial_score():
    rng = np.random.default_rng(1)
    trials = rng.integers(2, 30, 2000)
    data = pd.DataFrame(
        {"claims": rng.binomial(trials, rng.beta(60, 140, 2000)), "exposure": trials}
    )
    test = overdispersion(counts(data, "1", family="binomial"))
    p = data.claims.sum() / trials.sum()
    error = data.claims - p * trials
    # The score test against the beta-binomial, in its closed form for one mean.
    score = np.sum(error**2 - (1 - 2 * p) * error) / (p * (1 - p)) - trials.sum()
    assert test.statistic == pytest.approx(score / np.sqrt(2 * trials @ (trials - 1)), abs=0.03)
    with pytest.raises(ModelError, match="one trial"):
        overdispersion(glmcred.fit("I(claims > 0) ~ x", nested(), family="binomial"))


def test_where_there_is_no_test_the_figures_come_with_the_reason():
    fit = counts(overdispersed(), family="hurdle_poisson")
    for test in (overdispersion(fit), excess_zeros(fit)):
        assert np.isnan(test.pvalue) and 0.5 < test.ratio < 2
        assert "no " in test.notes[0] and "nan" not in repr(test)


def test_what_is_not_a_count_is_refused():
    sizes = glmcred.fit("size ~ x", nested(), family="gamma")
    for check in (overdispersion, excess_zeros, count_table):
        with pytest.raises(ModelError, match="gamma family is not"):
            check(sizes)
    with pytest.raises(ModelError, match="fractional"):
        count_table(counts(nested().eval("claims = claims / 2")))
    with pytest.raises(ModelError, match="most is 0"):
        count_table(counts(nested()), most=0)


def test_a_result_keeps_text_as_text_in_html():
    page = Result(test="<b>", statistic=1.5, pvalue=0.25, notes=("<script>",))._repr_html_()
    assert "&lt;script&gt;" in page and "<b>" not in page and "<td>0.25</td>" in page
