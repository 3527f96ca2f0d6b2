"""Quasi-Poisson and the complementary log-log link, against statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import stats

import glmcred
from glmcred.errors import ModelError
from glmcred.families import QuasiPoisson
from glmcred.families.observations import Observations

CLOGLOG = sm.families.Binomial(sm.families.links.CLogLog())


@pytest.mark.parametrize("method", [None, "fixed"])
def test_quasi_poisson_scales_the_errors_by_pearsons_dispersion(method, book):
    expected = smf.glm(
        "amount ~ bm + make", book, family=sm.families.Poisson(), exposure=book.exposure
    ).fit(scale="X2", tol=1e-12)
    formula = "amount ~ bm + (1 | make)" if method else "amount ~ bm + make"
    fit = glmcred.fit(formula, book, family="quasipoisson", exposure="exposure", method=method)
    np.testing.assert_allclose(fit.predict(book, total=True), expected.fittedvalues, rtol=1e-5)
    assert fit.bse["bm"] == pytest.approx(expected.bse["bm"], rel=1e-5)
    assert fit.dispersion == fit.family.dispersion == pytest.approx(expected.scale, rel=1e-5)
    assert fit.deviance == pytest.approx(expected.deviance)
    assert np.isnan(fit.aic)


def test_quasi_poisson_takes_credibility_but_has_no_likelihood(book):
    def fit(family, **options):
        formula = "claims ~ bm + (1 | make)"
        return glmcred.fit(formula, book, family=family, exposure="exposure", **options)

    quasi, plain = (fit(name, variance="reml") for name in ("quasi_poisson", "poisson"))
    np.testing.assert_allclose(quasi.predict(book), plain.predict(book))
    with pytest.raises(ModelError, match="no likelihood"):
        fit("quasi_poisson", method="laplace")
    with pytest.raises(ModelError, match="no likelihood"):
        quasi.family_intervals()


def test_quasi_poisson_residuals_use_the_negative_binomial_of_the_same_variance():
    counts = np.arange(4.0)
    found = QuasiPoisson(dispersion=3).cdf(Observations(counts / 2, np.full(4, 2.0)), 0, None)
    law = stats.nbinom(1, 1 / 3)
    assert (law.mean(), law.var()) == pytest.approx((2, 6))
    np.testing.assert_allclose(found, [law.cdf(counts - 1), law.cdf(counts)])


@pytest.mark.parametrize("method", [None, "fixed"])
@pytest.mark.parametrize("time", [{"offset": "log(exposure)"}, {"exposure": "exposure"}])
def test_cloglog_takes_exposure_as_time_at_risk(method, time, book):
    data = book.assign(had=(book.claims > 0) * 1)
    expected = smf.glm("had ~ bm + make", data, family=CLOGLOG, offset=np.log(data.exposure))
    expected = expected.fit(tol=1e-12)
    formula = "had ~ bm + (1 | make)" if method else "had ~ bm + make"
    fit = glmcred.fit(formula, data, family="cloglog", method=method, **time)
    np.testing.assert_allclose(fit.predict(data), expected.fittedvalues, rtol=1e-5)
    assert fit.bse["bm"] == pytest.approx(expected.bse["bm"], rel=1e-5)
    assert (fit.loglik, fit.deviance) == pytest.approx((expected.llf, expected.deviance))
