import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, stats

from glmcred.credibility import bayes, elicit_prior, expected_annual_loss, revise
from glmcred.errors import DataError, ModelError
from tests.credibility.books import COLUMNS, published

OWNERS = {"g": list("aaab"), "w": [1, 2, 1, 3]}
PAIRS = {
    "poisson": ([0, 2, 1, 0], stats.gamma(0.7, scale=0.4), {}, stats.poisson),
    "bernoulli": ([0, 1, 0, 0], stats.beta(2, b=7), {}, stats.bernoulli),
    "binomial": ([0, 0.4, 0.2, 1], stats.beta(2, 7), {}, None),
    "normal": ([3, -2, 8, 1], stats.norm(2, 3), {"within": 16}, lambda m: stats.norm(m, 4)),
    "exponential": ([3, 2, 8, 1], stats.invgamma(4, scale=9), {}, lambda m: stats.expon(scale=m)),
    "gamma": (
        [3, 2, 8, 1],
        stats.invgamma(4, 0, 9),
        {"shape": 2},
        lambda m: stats.gamma(2, scale=m / 2),
    ),
}


@pytest.mark.parametrize("name", PAIRS)
def test_a_conjugate_bayes_premium_is_the_credibility_premium(name):
    x, prior, constants, _ = PAIRS[name]
    fit = bayes(OWNERS | {"x": x}, **COLUMNS, likelihood=name, prior=prior, **constants)
    assert fit.conjugate
    assert_allclose(fit.table["premium"], fit.table["credibility_premium"], rtol=1e-13)


@pytest.mark.parametrize("name", [name for name in PAIRS if PAIRS[name][3]])
def test_integration_of_the_scipy_likelihood_agrees_with_the_closed_form(name):
    x, prior, constants, likelihood = PAIRS[name]
    exact = bayes(OWNERS | {"x": x}, **COLUMNS, likelihood=name, prior=prior, **constants)
    fit = bayes(OWNERS | {"x": x}, **COLUMNS, likelihood=likelihood, prior=prior)
    assert not fit.conjugate
    assert_allclose(fit.table, exact.table, rtol=1e-7)
    assert_allclose([fit.within, fit.between], [exact.within, exact.between], rtol=1e-7)


@pytest.mark.parametrize(("rate", "exposure"), [(0.1, 1e9), (300, 1e4), (0, 1e7)])
def test_a_posterior_far_narrower_than_the_prior_or_far_in_its_tail(rate, exposure):
    # An exponential prior is a gamma of shape 1, but is not recognised as conjugate.
    table = {"g": 1, "x": rate, "w": exposure}
    fit = bayes(table, **COLUMNS, likelihood="poisson", prior=stats.expon(scale=0.2))
    shape, speed = 1 + rate * exposure, 5 + exposure
    assert_allclose(fit.table[["premium", "mse"]], [[shape / speed, shape / speed**2]], rtol=1e-6)


def test_a_lognormal_prior_matches_adaptive_quadrature():
    prior = stats.lognorm(0.8, scale=0.1)
    fit = bayes({"g": 1, "x": 0.4, "w": 5}, **COLUMNS, likelihood="poisson", prior=prior)
    top, bottom = (
        integrate.quad(lambda m, k=k: m**k * np.exp(-5 * m) * prior.pdf(m), 0, 20)[0]
        for k in (3, 2)
    )
    assert_allclose(fit.predict(), top / bottom, rtol=1e-7)


def test_a_discrete_prior_is_bayes_rule():
    prior = stats.rv_discrete(values=([0.1, 0.5], [0.75, 0.25]))
    fit = bayes({"g": 1, "x": 1, "w": 1}, **COLUMNS, likelihood=stats.bernoulli, prior=prior)
    assert_allclose(fit.predict(), (0.75 * 0.01 + 0.25 * 0.25) / 0.2)


def test_a_likelihood_whose_support_moves():
    # Uniform losses under a Pareto prior: the posterior is Pareto(3 + 2) from the largest loss.
    table = {"g": 1, "x": [2.5, 4], "w": 1}
    fit = bayes(
        table, **COLUMNS, likelihood=lambda top: stats.uniform(0, top), prior=stats.pareto(3)
    )
    assert_allclose(fit.predict(), 4 * 5 / 4 / 2, rtol=1e-4)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"likelihood": "normal"}, ModelError, "needs within="),
        ({"shape": 2}, ModelError, "takes no shape="),
        ({"prior": 0.1}, ModelError, "frozen scipy distribution"),
        ({"prior": stats.gamma}, ModelError, "lacks its parameters"),
        ({"prior": stats.gamma(-1)}, ModelError, "valid parameters"),
        ({"prior": stats.norm(1, 1)}, ModelError, "probability 0.16 "),
        ({"prior": stats.pareto(0.9)}, ModelError, "infinite"),
        ({"likelihood": "exponential", "prior": stats.invgamma(1)}, ModelError, "infinite"),
        ({"likelihood": "bernoulli"}, DataError, "impossible under the bernoulli"),
        ({"likelihood": stats.poisson}, DataError, "group 1 is impossible"),
        ({"likelihood": np.log}, ModelError, "must map an array"),
    ],
)
def test_models_that_make_no_sense_are_refused(options, error, message):
    model = {"likelihood": "poisson", "prior": stats.gamma(2)} | options
    with pytest.raises(error, match=message):
        bayes({"g": 1, "x": 1.5, "w": 2}, **COLUMNS, **model)


@pytest.mark.parametrize("family", ["gamma", "beta", "normal", "inverse_gamma"])
def test_an_elicited_prior_says_what_was_stated(family):
    prior = elicit_prior(0.148, tolerance=0.25, probability=0.95, family=family)
    assert_allclose([prior.mean(), prior.cdf(0.185) - prior.cdf(0.111)], [0.148, 0.95])
    assert_allclose(elicit_prior(0.148, tolerance=0.25, deviations=2, family=family).std(), 0.0185)


def test_an_unattainable_statement_is_refused():
    with pytest.raises(ModelError, match="as vague as that"):
        elicit_prior(100, tolerance=0.5, probability=0.1, family="inverse_gamma")


def flood(table, **options):
    return revise(
        table,
        time="year",
        exposure="policies",
        claims="claims",
        severity="mean_claim",
        frequency_prior=elicit_prior(0.148, tolerance=0.25, deviations=2),
        **{"severity_prior": stats.norm(4000, 1000), "severity_variance": 20_000**2} | options,
    )


def test_revision_matches_fu_liu_wang_and_ji_2004():
    prior = elicit_prior(0.148, tolerance=0.25, deviations=2)
    assert_allclose([prior.args[0], 1 / prior.kwds["scale"]], [64, 432.43], atol=0.005)
    fit = flood(published("fu_flood")[::-1], safety=0.1, expenses=0.15)
    assert list(fit.table.index) == ["prior", 1, 2]
    assert_allclose(fit.table["frequency"], [0.148, 0.134292, 0.135651], atol=5e-7)
    # The paper prints 4,410.2 and 600 for year 2; these are recomputed.
    assert_allclose(fit.table["severity"], [4000, 4222.22, 4408.77], atol=0.005)
    assert_allclose(fit.table["risk_premium"], [592, 567.01, 598.05], atol=0.005)
    assert_allclose(fit.predict(), 1.25 * 598.05, atol=0.01)
    assert "risk_premium" in fit.summary()


def test_a_year_without_claims_leaves_severity_alone():
    table = {"year": [1, 2], "policies": 100, "claims": [0, 2], "mean_claim": [None, 7000]}
    gamma = {"severity_prior": stats.invgamma(5, scale=16_000), "severity_shape": 1}
    fit = flood(table, **gamma, severity_variance=None)
    assert_allclose(fit.table["severity"], [4000, 4000, 30_000 / 6])
    with pytest.raises(DataError, match="claims on no exposure"):
        flood(table | {"policies": [100, 0]})


def test_expected_annual_loss_is_the_area_under_the_exceedance_curve():
    found = expected_annual_loss([100, 5, 20], [900, 0, 200])
    assert_allclose(found, 0.15 * 100 + 0.04 * 550 + 0.01 * 900)
    periods = np.geomspace(1, 1e8, 4000)
    assert_allclose(expected_annual_loss(periods, stats.expon.isf(1 / periods)), 1, rtol=1e-5)
    with pytest.raises(ModelError, match="nor fall"):
        expected_annual_loss([5, 20], [200, 100])
