"""Plain GLMs against statsmodels."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from scipy import optimize, stats

import glmcred
from glmcred.errors import ConvergenceWarning, ModelWarning

LOG = sm.families.links.Log()
TERMS = "coverage + area + bm + np.log(power)"
CASES = {
    "poisson": ("claims", "exposure", sm.families.Poisson()),
    "gamma": ("amount", "claims", sm.families.Gamma(LOG)),
    "inverse_gaussian": ("amount", "claims", sm.families.InverseGaussian(LOG)),
    "tweedie": ("amount", "exposure", sm.families.Tweedie(LOG, 1.6)),
    "gaussian": ("amount", "exposure", sm.families.Gaussian()),
    "binomial": ("claimed", "trials", sm.families.Binomial()),
}


@pytest.mark.parametrize("terms", [TERMS, "coverage + area"])
@pytest.mark.parametrize("family", CASES)
def test_coefficients_errors_and_deviance(family, terms, book):
    response, volume, theirs = CASES[family]
    data = book.assign(claimed=book.claims.clip(upper=3), trials=3 + book.year % 2)
    data = data[data[volume] > 0].assign(ratio=lambda d: d[response] / d[volume])
    expected = smf.glm(f"ratio ~ {terms}", data, family=theirs, var_weights=data[volume])
    expected = expected.fit(tol=1e-13, tol_criterion="params", maxiter=500)
    options = {"family": family, "base": "first", "power": 1.6 if family == "tweedie" else None}
    for fit in (
        glmcred.fit(f"{response} ~ {terms}", data, exposure=volume, **options),
        glmcred.fit(f"ratio ~ {terms}", data, weights=volume, **options),
    ):
        assert fit.converged
        names = expected.params.index
        np.testing.assert_allclose(fit.params[names], expected.params, rtol=1e-6)
        np.testing.assert_allclose(fit.bse[names], expected.bse, rtol=1e-6)
        np.testing.assert_allclose(fit.pvalues[names], expected.pvalues, rtol=1e-4, atol=1e-12)
        np.testing.assert_allclose(fit.conf_int().loc[names], expected.conf_int(), rtol=1e-5)
        assert fit.deviance == pytest.approx(expected.deviance, rel=1e-9)
        assert fit.dispersion == pytest.approx(expected.scale, rel=1e-7)


def test_poisson_likelihood_and_criteria(book):
    expected = smf.poisson(f"claims ~ {TERMS}", book, exposure=book.exposure).fit(disp=False)
    fit = glmcred.fit(f"claims ~ {TERMS}", book, family="poisson", exposure=book.exposure)
    assert (fit.loglik, fit.aic, fit.bic) == pytest.approx(
        (expected.llf, expected.aic, expected.bic)
    )
    assert "(exact)" in fit.summary()


def test_gamma_likelihood_is_scipys_at_the_best_dispersion(book):
    fit = glmcred.fit(f"amount ~ {TERMS}", book, family="gamma", exposure="claims")
    rows = book[book.claims > 0]
    mean, ratio = fit.predict(rows), rows.amount / rows.claims

    def loss(dispersion):
        shape = rows.claims / dispersion
        return -stats.gamma.logpdf(ratio, shape, scale=mean / shape).sum()

    best = optimize.minimize_scalar(loss, bounds=(0.1, 10), options={"xatol": 1e-9})
    assert fit.loglik == pytest.approx(-best.fun, abs=1e-6)
    assert fit.aic == pytest.approx(2 * best.fun + 2 * (len(fit.params) + 1))
    assert f"no exposure and no response: {len(book) - len(rows):,} rows" in fit.summary()


def test_the_later_of_aliased_columns_is_dropped_and_named(book):
    data = book.assign(twice=2 * book.bm + 1, urban=book.area == "City", one=0.1)
    with pytest.warns(ModelWarning, match=r"dropped: twice, urban\[T.True\], one"):
        fit = glmcred.fit("claims ~ bm + area + twice + urban + one", data, family="poisson")
    expected = smf.poisson("claims ~ bm + area", data).fit(disp=False)
    np.testing.assert_allclose(fit.predict(data), expected.predict(), rtol=1e-8)


def test_a_covariate_far_from_zero_is_not_mistaken_for_aliased(book):
    fit = glmcred.fit("claims ~ year + I(year**2)", book, family="poisson")
    by_year = book.groupby("year").claims.transform("mean")
    np.testing.assert_allclose(fit.predict(book), by_year, rtol=1e-6)


@pytest.mark.parametrize("base", ["volume", "first"])
@pytest.mark.parametrize(
    ("formula", "options"),
    [
        ("claims ~ area + bm", {"family": "poisson"}),
        ("amount ~ area + bm", {"family": "tweedie", "power": 1.7}),
        ("I(claims > 0) ~ area + bm", {"family": "binomial"}),
        ("claims ~ area + bm", {"family": "negative_binomial"}),
        ("claims ~ area + bm + (1 | make)", {"family": "poisson"}),
        ("claims ~ area + bm + (1 | make)", {"family": "poisson", "method": "laplace"}),
        ("claims ~ area + bm + (1 | make)", {"family": "poisson", "method": "fixed"}),
    ],
)
def test_a_level_with_no_claims_is_flagged_and_harms_no_other(formula, options, base, book):
    empty = book.index.isin(book.index[book.claims == 0][:5])
    data = book.assign(area=book.area.mask(empty, "Alps"))
    with pytest.warns(ConvergenceWarning, match=r"area\[Alps\]"):
        fit = glmcred.fit(formula, data, base=base, **options)
    assert not fit.converged
    assert fit.levels("area").flagged.to_dict()["Alps"]
    assert "NO" in fit.summary()
    without = glmcred.fit(formula, data[~empty], **options)
    np.testing.assert_allclose(fit.predict(data[~empty]), without.predict(data[~empty]), rtol=1e-3)
    with pytest.warns(ModelWarning, match="no finite estimate"):
        fit.predict(data)


def test_separation_by_a_number_is_reported():
    data = {"y": [0, 0, 0, 1, 1, 1], "x": [1, 2, 3, 4, 5, 6]}
    with pytest.warns(ConvergenceWarning):
        assert not glmcred.fit("y ~ x", data, family="binomial").converged


def test_a_zero_part_at_its_bound_is_named(book):
    data = book.assign(claims=book.claims.mask(book.fuel == "Electric", 0))
    with pytest.warns(ModelWarning, match=r"zero part, fuel\[T.Electric\] cannot be estimated"):
        glmcred.fit("claims ~ bm", data, family="hurdle_poisson", zero="~ fuel")


@pytest.mark.filterwarnings("ignore::glmcred.errors.ModelWarning")
@pytest.mark.parametrize("family", ["poisson", "negative_binomial"])
@pytest.mark.parametrize("method", ["pooled", "iterative", "laplace", "fixed"])
def test_a_number_that_sets_a_claimless_row_apart_is_reported(method, family, book):
    row = book.index[book.claims == 0][0]
    data = book.assign(x=1.0 * (book.index == row))
    with pytest.warns(ConvergenceWarning, match=f"set row {row} apart"):
        fit = glmcred.fit("claims ~ area + x + (1 | make)", data, family=family, method=method)
    assert not fit.converged
