"""A formula written for patsy gives patsy's fit. The oracle is statsmodels, which uses patsy."""

import numpy as np
import patsy
import pytest
import statsmodels.api as sm

import glmcred
from glmcred.errors import FormulaError, ModelWarning

TERMS = [
    "coverage + bm",
    "coverage * fuel",
    "coverage:fuel",
    "0 + coverage:fuel",
    "coverage + fuel - 1",
    "0 + bm + power",
    "coverage / fuel",
    "(coverage + fuel + bm) ** 2",
    "coverage:bm",
    "coverage * np.log(power) * bm - coverage:np.log(power):bm",
    "C(year) + I(bm ** 2) + I(driver_age > 40)",
    "C(area, Treatment('Town')) + C(fuel, Treatment(1))",
    'C(area, Treatment(reference="Rural")) * bm',
    "C(area, levels=['Town', 'City', 'Rural', 'Suburb'])",
    "C(area, Sum) + C(fuel, Helmert) + C(coverage, Diff) + C(year, Poly)",
    "C(area, Sum) * C(fuel, Sum)",
    "Q('driver_age') + np.sqrt(power) + np.minimum(bm, 5)",
    "center(bm) + standardize(power) + I(center(driver_age) ** 2)",
    "I((bm > 3) & (fuel == 'Diesel')) + np.where(power > 80, 1, 0)",
    "bs(driver_age, df=5)",
    "bs(np.log(power), knots=[4.2, 4.5], degree=2) + area",
    "0 + bs(driver_age, df=4, include_intercept=True)",
    "cr(driver_age, df=4, constraints='center')",
    "0 + cr(power, df=5)",
    "0 + cr(driver_age, df=4, lower_bound=30, upper_bound=60)",
    "cr(driver_age, df=3, lower_bound=30, constraints='center')",
    "0 + cc(driver_age, df=4)",
    "np.round(power, -1) + np.round(np.log(power), 1) + I(bm - bm.mean())",
    "bm.clip(upper=5) + np.clip(power, a_min=50, a_max=90) + driver_age.clip(30)",
    "I(driver_age.between(25, 50)) + I((bm > 3).astype(int))",
    "np.logical_and(bm > 3, np.logical_not(power > 70)) + np.isin(area, ['Town'])",
    "coverage * bs(driver_age, df=3)",
]


def oracle(terms, book):
    x = patsy.dmatrix(terms, book, return_type="dataframe")
    model = sm.GLM(book.claims, x, sm.families.Poisson(), exposure=book.exposure.to_numpy())
    return model.fit(tol=1e-13)


@pytest.mark.parametrize("terms", TERMS)
def test_same_names_coefficients_and_errors(terms, book):
    expected = oracle(terms, book)
    fit = glmcred.fit(
        f"claims ~ {terms}", book, family="poisson", exposure="exposure", base="first"
    )
    assert sorted(fit.params.index) == sorted(expected.params.index)
    names = expected.params.index
    np.testing.assert_allclose(fit.params[names], expected.params, rtol=1e-6, atol=1e-8)
    np.testing.assert_allclose(fit.bse[names], expected.bse, rtol=1e-6)
    np.testing.assert_allclose(fit.predict(book, total=True), expected.fittedvalues, rtol=1e-8)


def test_a_natural_spline_beside_an_intercept_loses_a_column_and_keeps_the_fit(book):
    with pytest.warns(ModelWarning, match=r"cr\(driver_age, df=4\)\[3\]"):
        fit = glmcred.fit(
            "claims ~ cr(driver_age, df=4)", book, family="poisson", exposure="exposure"
        )
    expected = oracle("0 + cr(driver_age, df=4)", book).fittedvalues
    np.testing.assert_allclose(fit.predict(book, total=True), expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("ours", "theirs"),
    [
        ("log(power) + poly(driver_age, 2)", "np.log(power) + driver_age + I(driver_age**2)"),
        ("{bm^2} + `driver_age`", "I(bm**2) + driver_age"),
        ("band(driver_age, [25, 50])", "I(driver_age >= 25) + I(driver_age >= 50)"),
        ("I(area in ['City', 'Town'])", "I(area.isin(['City', 'Town']))"),
        ("C(area, contr.treatment(base='Town')) + clip(bm, 2, 9)", "area + np.clip(bm, 2, 9)"),
    ],
)
def test_other_spellings(ours, theirs, book):
    fit = glmcred.fit(f"claims ~ {ours} + offset(log(exposure))", book, family="poisson")
    np.testing.assert_allclose(fit.predict(book), oracle(theirs, book).fittedvalues, rtol=1e-8)


@pytest.mark.parametrize(
    ("terms", "advice"),
    [
        ("cc(driver_age, df=4, lower_bound=0, upper_bound=24)", "Wrap them"),
        ("pd.cut(driver_age, [0, 30, 120])", "write band"),
        ("bm.clip(2, lower=3)", "not allowed"),
        ("I(power.astype(int))", "not allowed"),
    ],
)
def test_what_would_differ_from_patsy_is_refused(terms, advice, book):
    with pytest.raises(FormulaError, match=advice):
        glmcred.fit(f"claims ~ {terms}", book, family="poisson")
