import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from glmcred.credibility import buhlmann_straub, semiparametric
from glmcred.errors import DataError, ModelError
from tests.credibility.books import COLUMNS

LIKELIHOODS = ["normal", "poisson", "gamma"]


def portfolio(likelihood, groups, two_kinds=True):
    rng = np.random.default_rng(1)
    theta = np.where(rng.random(groups) < 0.7, 2, 5) * rng.gamma(200, 1 / 200, groups)
    theta = theta if two_kinds else rng.gamma(6, 0.5, groups)
    g, w = np.arange(groups).repeat(3), rng.integers(1, 4, 3 * groups)
    x = {
        "normal": rng.normal(theta[g], 2 / np.sqrt(w)),
        "poisson": rng.poisson(theta[g] * w) / w,
        "gamma": rng.gamma(2 * w, theta[g] / (2 * w)),
    }
    return pd.DataFrame({"g": g, "w": w, "x": x[likelihood]}), theta


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_the_premium_is_the_posterior_mean_by_integration(likelihood):
    table = portfolio(likelihood, 40)[0]
    fit = semiparametric(table, **COLUMNS, likelihood=likelihood, bandwidth=0.4)
    theta = np.linspace(-8 if likelihood == "normal" else 1e-3, 40, 20_000)
    prior = fit.density(theta) * (theta[1] - theta[0])
    moments = [prior.sum(), prior @ theta, prior @ (theta - fit.collective) ** 2]
    assert_allclose(moments, [1, fit.collective, fit.between], rtol=1e-5)
    x, w = (table.loc[table.g == 5, [name]].to_numpy() for name in "xw")
    shape = w * (fit.collective**2 + fit.between) / fit.within
    chances = {
        "normal": lambda: stats.norm.pdf(x, theta, np.sqrt(fit.within / w)),
        "poisson": lambda: stats.poisson.pmf(np.round(x * w), theta * w),
        "gamma": lambda: stats.gamma.pdf(x, shape, scale=theta / shape),
    }
    posterior = prior * chances[likelihood]().prod(axis=0)
    mean = np.average(theta, weights=posterior)
    variance = np.average((theta - mean) ** 2, weights=posterior)
    assert_allclose(fit.table.loc[5, ["premium", "mse"]], [mean, variance], rtol=1e-5)


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_at_the_widest_bandwidth_it_is_buhlmann_straub(likelihood):
    table = portfolio(likelihood, 40)[0]
    options = {"within": "poisson", "estimator": "iterative"} if likelihood == "poisson" else {}
    fit = semiparametric(table, **COLUMNS, likelihood=likelihood, bandwidth=1)
    assert_allclose(fit.predict(), buhlmann_straub(table, **COLUMNS, **options).predict())


def errors(fit, theta):
    return [np.mean((fit.table[name] - theta) ** 2) for name in ("premium", "credibility_premium")]


@pytest.mark.parametrize("likelihood", LIKELIHOODS)
def test_it_finds_two_kinds_of_risk_and_prices_them_better_than_a_line(likelihood):
    table, theta = portfolio(likelihood, 1000)
    fit = semiparametric(table, **COLUMNS, likelihood=likelihood)
    grid = np.linspace(1.5, 2.5, 101)
    widest = semiparametric(table, **COLUMNS, likelihood=likelihood, bandwidth=1)
    found, unimodal = (each.density(grid).mean() for each in (fit, widest))
    assert unimodal < found < 0.7  # the share of the risks that truly lie there
    own, linear = errors(fit, theta)
    assert own < 0.9 * linear


def test_it_loses_little_where_the_linear_premium_is_the_best():
    table, theta = portfolio("poisson", 1000, two_kinds=False)
    own, linear = errors(semiparametric(table, **COLUMNS, likelihood="poisson"), theta)
    assert own < 1.02 * linear


def test_bad_input():
    table = portfolio("normal", 40)[0]
    with pytest.raises(DataError, match="impossible under the gamma"):
        semiparametric(table, **COLUMNS, likelihood="gamma")
    with pytest.raises(ModelError, match="share of the prior's spread"):
        semiparametric(table, **COLUMNS, bandwidth=300)
