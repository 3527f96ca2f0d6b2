from dataclasses import replace

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import glmcred
from glmcred import inference
from glmcred.errors import ModelError
from glmcred.fitting.result import fitted_of
from tests.inference.books import book, nested, overdispersed

LOG = sm.families.links.Log()


@pytest.mark.parametrize(
    ("response", "family"),
    [
        ("claims", sm.families.Poisson()),
        ("size", sm.families.Gamma(LOG)),
        ("amount", sm.families.Tweedie(LOG, 1.4)),
        ("y", sm.families.Gaussian()),
    ],
)
def test_residuals_are_those_of_statsmodels(response, family):
    data = nested()
    fit = glmcred.fit(f"{response} ~ x + area", data, family=family, exposure="exposure")
    rates = data.assign(rate=data[response] / data.exposure)
    theirs = smf.glm("rate ~ x + area", rates, family=family, var_weights=data.exposure)
    theirs = theirs.fit(tol=1e-13)
    for kind in ("response", "pearson", "deviance"):
        expected = getattr(theirs, f"resid_{kind}")
        np.testing.assert_allclose(fit.residuals(kind), expected, rtol=1e-5, atol=1e-4)


@pytest.mark.parametrize(
    ("response", "family"),
    [("claims", "poisson"), ("claims", "hurdle_poisson"), ("amount", "tweedie"), ("y", "gaussian")],
)
def test_quantile_residuals_are_normal_under_the_true_model(response, family):
    zero = "~ x + area" if family.startswith("hurdle") else None
    formula = f"{response} ~ x + area + (1 | make/model)"
    fit = (
        glmcred.fit(formula, nested(), family=family, exposure="exposure", zero=zero)
        if response != "y"
        else glmcred.fit(formula, nested(), weights="exposure")
    )
    assert stats.kstest(fit.residuals("quantile"), "norm").pvalue > 0.01


def test_quantile_residuals_show_a_wrong_family_and_follow_their_seed():
    fit = glmcred.fit("claims ~ x", book(4, frailty=2.0), family="poisson", exposure="exposure")
    assert stats.kstest(fit.residuals("quantile"), "norm").pvalue < 1e-4
    assert np.array_equal(fit.residuals("quantile", seed=1), fit.residuals("quantile", seed=1))
    assert not np.array_equal(fit.residuals("quantile", seed=1), fit.residuals("quantile"))


def test_a_hurdles_relativities_scale_its_volume():
    data = overdispersed()
    fit = glmcred.fit("claims ~ x + (1 | make)", data, family="hurdle_poisson", exposure="exposure")
    intercept, slope, zeta = fit.params
    volume = data.exposure * data.make.map(fit.levels("make")["relativity"])
    before = volume * np.exp(intercept + slope * data.x)
    mean = (1 - stats.logistic.cdf(zeta) ** volume) * before / -np.expm1(-before)
    np.testing.assert_allclose(fit.residuals("response"), (data.claims - mean) / data.exposure)


def test_bad_requests_are_refused():
    fit = glmcred.fit("claims ~ x", nested(), family="poisson")
    with pytest.raises(ModelError, match="Did you mean 'pearson'"):
        fit.residuals("person")
    portfolio = replace(fitted_of(fit).portfolio, count=np.ones(fit.nobs), summed=True)
    summed = glmcred.Fit(
        replace(fitted_of(fit), problem=replace(fitted_of(fit).problem, portfolio=portfolio)), None
    )
    for ask in (glmcred.Fit.residuals, glmcred.Fit.to_statsmodels, inference.count_table):
        with pytest.raises(ModelError, match="no single rows"):
            ask(summed)
