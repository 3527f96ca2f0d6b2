"""Fits in other people's tools: statsmodels, pickle, joblib and notebooks."""

import pickle

import joblib
import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import glmcred
from glmcred.errors import ModelError
from tests.inference.books import nested, overdispersed

LOG = sm.families.links.Log()
FAMILIES = [
    ("claims", sm.families.Poisson()),
    ("size", sm.families.Gamma(LOG)),
    ("size", sm.families.InverseGaussian(LOG)),
    ("amount", sm.families.Tweedie(LOG, 1.4)),
    ("y", sm.families.Gaussian()),
    ("claimed", sm.families.Binomial()),
]


def policies():
    return nested().assign(claimed=lambda d: (d.claims > 0) * 1).set_axis(np.arange(1500) * 2)


@pytest.mark.parametrize(
    ("response", "family"), [*FAMILIES, ("claims", sm.families.NegativeBinomial(alpha=0.3))]
)
def test_a_statsmodels_family_gives_statsmodels_own_fit(response, family):
    formula = f"{response} ~ area + x"
    fit = glmcred.fit(formula, policies(), family=family, base="first")
    # The negative binomial's errors are from observed information, which Newton's method gives.
    method = "newton" if isinstance(family, sm.families.NegativeBinomial) else "IRLS"
    theirs = smf.glm(formula, policies(), family=family).fit(method=method, tol=1e-13)
    pd.testing.assert_series_equal(fit.params, theirs.params, atol=1e-6)
    pd.testing.assert_series_equal(fit.bse, theirs.bse, rtol=1e-5)
    assert fit.deviance == pytest.approx(theirs.deviance)


@pytest.mark.parametrize(("response", "family"), FAMILIES[:4])
def test_statsmodels_finds_the_iterations_estimates_again(response, family):
    data, formula = policies(), f"{response} ~ area * x + offset(noise / 10) + (1 | make/model)"
    fit = glmcred.fit(formula, data, family=family, exposure="exposure", variance="reml")
    result = fit.to_statsmodels()
    for theirs in (result, result.model.fit(tol=1e-13)):
        pd.testing.assert_series_equal(theirs.params, fit.params, atol=1e-6)
        pd.testing.assert_series_equal(theirs.bse, fit.bse, rtol=1e-5)
        assert theirs.deviance == pytest.approx(fit.deviance)
    np.testing.assert_allclose(result.fittedvalues, fit.predict(data, response == "claims"))
    assert result.fittedvalues.index.equals(data.index)
    assert "area[T.B]:x" in str(result.summary())


@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("y", {"weights": "exposure"}),
        ("claimed", {"family": "binomial"}),
        ("claims", {"family": "poisson", "method": "laplace"}),
        ("claims", {"family": "poisson", "method": "two_stage"}),
        ("claims", {"family": "poisson", "constraints": ["area[B] <= 1"]}),
        ("claims", {"family": "negative_binomial"}),
    ],
)
def test_other_methods_keep_their_own_estimates(response, options):
    data = overdispersed().assign(claimed=lambda d: (d.claims > 0) * 1)
    fit = glmcred.fit(f"{response} ~ area + x + (1 | make)", data, **options)
    result = fit.to_statsmodels()
    pd.testing.assert_series_equal(result.params, fit.params)
    pd.testing.assert_series_equal(result.bse, fit.bse)
    np.testing.assert_allclose(result.fittedvalues, fit.predict(data))


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_a_count_keeps_its_likelihood(family):
    data = policies().assign(trials=20)
    fit = glmcred.fit("claims ~ area + x", data, family=family, exposure="trials")
    result = fit.to_statsmodels()
    assert (result.llf, result.aic) == pytest.approx((fit.loglik, fit.aic))
    pd.testing.assert_series_equal(result.model.fit().bse, fit.bse, rtol=1e-5)


def test_a_family_that_statsmodels_lacks_is_refused():
    with pytest.raises(ModelError, match="no GLM of the zip family"):
        glmcred.fit("claims ~ x", overdispersed(), family="zip").to_statsmodels()


@pytest.mark.parametrize(
    ("response", "options"),
    [
        ("y", {}),
        ("claims", {"family": "hurdle_negative_binomial", "zero": "~ x"}),
        ("claims", {"family": "poisson", "method": "laplace", "merge": {"area": {"C": "A"}}}),
        ("amount", {"family": "tweedie", "constraints": ["area[B] <= 1"], "balance": True}),
    ],
)
def test_fits_and_tariffs_survive_pickle_and_joblib(tmp_path, response, options):
    data = overdispersed()
    fit = glmcred.fit(f"{response} ~ area + bs(x, df=3) + (1 | make/model)", data, **options)
    fresh = pickle.dumps(fit)
    rates, summary = fit.predict(data), fit.summary()
    joblib.dump((fit, fit.tariff), tmp_path / "fit.joblib")
    used, tariff = joblib.load(tmp_path / "fit.joblib")
    for copy in (pickle.loads(fresh), used):
        assert np.array_equal(copy.predict(data), rates) and copy.summary() == summary
        pd.testing.assert_series_equal(copy.bse_adjusted, fit.bse_adjusted)
    assert np.array_equal(tariff.predict(data), rates)


def test_a_fit_from_a_file_pickles(tmp_path):
    nested().to_csv(tmp_path / "book.csv", index=False)
    fit = glmcred.fit("claims ~ area + (1 | make)", tmp_path / "book.csv", family="poisson")
    assert np.array_equal(pickle.loads(pickle.dumps(fit)).predict(nested()), fit.predict(nested()))


def test_notebook_tables_escape_level_names():
    data = nested().replace({"area": {"B": "<script>b"}, "make": {"M1": "<script>m"}})
    fit = glmcred.fit("claims ~ area + (1 | make)", data, family="poisson")
    for result in (fit, fit.tariff, fit.summary(), fit.levels("make")):
        page = result._repr_html_()
        assert "&lt;script&gt;" in page and "<script>" not in page
    assert "<table" in fit._repr_html_() and "<table" in fit.tariff._repr_html_()


@pytest.mark.parametrize(("response", "family"), FAMILIES[:2])
def test_statsmodels_names_have_statsmodels_values(response, family):
    data, formula = policies(), f"{response} ~ area + x"
    counts = response == "claims"
    exposure = data.exposure if counts else None
    fit = glmcred.fit(formula, data, family=family, base="first", exposure=exposure)
    theirs = smf.glm(formula, data, family=family, exposure=exposure).fit(tol=1e-13)
    pd.testing.assert_frame_equal(fit.cov_params(), theirs.cov_params(), rtol=1e-5)
    pd.testing.assert_series_equal(fit.tvalues, theirs.tvalues, rtol=1e-5)
    pd.testing.assert_series_equal(fit.fittedvalues, theirs.fittedvalues, rtol=1e-6)
    assert (fit.scale, fit.df_resid) == pytest.approx((theirs.scale, theirs.df_resid))
    # For the Gamma, statsmodels takes Pearson's dispersion and we take the most likely one.
    scale = 1.0 if counts else fit.family.dispersion
    assert fit.llf == pytest.approx(theirs.model.loglike(theirs.params, scale))


def test_a_term_is_found_by_its_column():
    fit = glmcred.fit("claims ~ band(x, [1]) + (1 | make/model)", nested(), family="poisson")
    assert list(fit.levels("x").index) == ["<1", ">=1"]
    assert fit.levels("model").index.names == ["make", "model"]
