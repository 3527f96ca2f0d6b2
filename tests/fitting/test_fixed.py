"""Absorbed fixed effects against statsmodels with a dummy for each level."""

import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import glmcred
from glmcred.errors import ModelWarning

pytestmark = pytest.mark.filterwarnings("ignore:.*priced as its parent")


@pytest.mark.parametrize(
    ("response", "volume", "family", "theirs"),
    [
        ("claims", "exposure", "poisson", sm.families.Poisson()),
        ("amount", "claims", "gamma", sm.families.Gamma(sm.families.links.Log())),
        ("amount", "exposure", "gaussian", sm.families.Gaussian()),
    ],
)
def test_crossed_hierarchies(response, volume, family, theirs, book):
    data = book.assign(car=book.make + book.model)
    for level in ("car", "postcode"):
        data = data[data.groupby(level).claims.transform("sum") > 2]
    data = data[data[volume] > 0].assign(ratio=lambda d: d[response] / d[volume])
    formula = "ratio ~ coverage + bm + car + C(postcode)"
    expected = smf.glm(formula, data, family=theirs, var_weights=data[volume])
    expected = expected.fit(tol=1e-12, tol_criterion="params", maxiter=300)
    fit = glmcred.fit(
        f"{response} ~ coverage + bm + (1 | make/model) + (1 | district/postcode)",
        data,
        family=family,
        exposure=volume,
        method="fixed",
    )
    assert fit.converged
    np.testing.assert_allclose(
        fit.predict(data), expected.fittedvalues, rtol=1e-4, atol=1e-2 * (family == "gaussian")
    )
    assert fit.bse["bm"] == pytest.approx(expected.bse["bm"], rel=1e-5)
    assert fit.deviance == pytest.approx(expected.deviance, rel=1e-8)
    assert fit.edf == expected.df_model + 1


def test_a_level_with_no_claims_is_priced_at_its_parents_experience():
    data = {
        "make": [*"AAABB"],
        "model": [*"xyzxy"],
        "claims": [6, 2, 0, 0, 0],
        "e": [2, 4, 2, 1, 1],
    }
    with pytest.warns(ModelWarning, match="3 levels of make:model had no claims"):
        fit = glmcred.fit(
            "claims ~ (1 | make/model)", data, family="poisson", exposure="e", method="fixed"
        )
    # By hand: 6/2 and 2/4; make A has 8/8; make B has no claims, and the whole book has 8/10.
    np.testing.assert_allclose(fit.predict(data), [3, 0.5, 1, 0.8, 0.8], rtol=1e-6)
    assert fit.levels("make:model").flagged.tolist() == [False, False, True, True, True]


def test_crossed_levels_that_run_off_in_a_pair_leave_a_new_levels_price_alone():
    # Model c's only claim is the only row of town z, so c falls and z rises without limit.
    data = {"model": [*"aabbcc"], "town": [*"xyxyxz"], "claims": [10, 20, 30, 60, 0, 1]}
    with pytest.warns(ModelWarning, match="no finite estimate"):
        fit = glmcred.fit(
            "claims ~ (1 | model) + (1 | town)", data, family="poisson", method="fixed"
        )
    # By hand: in a town that is not known, model a costs the mean of its 10 in x and its 20 in y.
    # A new model in x costs the 120 claims over five rows, of which two in y count double.
    quotes = {"model": ["a", "new", "b"], "town": ["new", "x", "y"]}
    np.testing.assert_allclose(fit.predict(quotes), [15, 120 / 7, 60], rtol=1e-4)


def test_a_column_constant_within_levels_is_named_and_held(book):
    data = book.assign(size=book.groupby("make").power.transform("mean"))
    options = {"family": "poisson", "exposure": "exposure"}
    with pytest.warns(ModelWarning, match="held at the pooled fit's values: size"):
        fit = glmcred.fit("claims ~ bm + size + (1 | make)", data, method="fixed", **options)
    expected = smf.poisson("claims ~ bm + make", data, exposure=data.exposure).fit(disp=False)
    np.testing.assert_allclose(fit.predict(data, total=True), expected.predict(), rtol=1e-6)
    assert np.isnan(fit.bse["size"])


@pytest.mark.parametrize(
    ("family", "theirs"),
    [("gamma", sm.families.Gamma(sm.families.links.Log())), ("gaussian", sm.families.Gaussian())],
)
def test_level_errors_are_those_of_statsmodels_with_a_dummy_for_each_level(family, theirs, book):
    data = book[book.claims > 0].assign(size=lambda d: d.amount / d.claims)
    expected = smf.glm("size ~ 0 + make", data, family=theirs, var_weights=data.claims).fit()
    fit = glmcred.fit("size ~ (1 | make)", data, family=family, weights="claims", method="fixed")
    errors = fit.levels("make").se.rename("make[{}]".format)
    np.testing.assert_allclose(errors, expected.bse[errors.index], rtol=1e-5)


@pytest.mark.parametrize("formula", ["y ~ (1 | g)", "y ~ 0 + x + (1 | g)"])
def test_tweedie_levels_get_their_own_means_beside_one_with_no_claims(formula):
    data = {"g": [*"aaabbbccc"], "y": [0, 30, 60, 10, 0, 5, 0, 0, 0]}
    data["x"] = [1, -2, 1, 0, 0, 0, 0, 0, 0]  # Its score is zero at the levels' means.
    fit = glmcred.fit(formula, data, family="tweedie", power=1.8, method="fixed")
    np.testing.assert_allclose(
        fit.predict({"g": [*"abc"], "x": [0] * 3}), [30, 5, 105 / 9], rtol=1e-6
    )
    # The rows of c are fitted exactly, so the deviance is that of the others.
    theirs = sm.families.Tweedie(var_power=1.8)
    expected = theirs.deviance(np.array(data["y"][:6]), np.repeat([30.0, 5], 3))
    assert fit.deviance == pytest.approx(expected, rel=1e-7)


def test_with_no_intercept_the_levels_supply_it(book):
    expected = smf.poisson("claims ~ bm + make", book, exposure=book.exposure).fit(disp=False)
    fit = glmcred.fit(
        "claims ~ 0 + bm + (1 | make)", book, family="poisson", exposure="exposure", method="fixed"
    )
    np.testing.assert_allclose(fit.predict(book, total=True), expected.predict(), rtol=1e-6)
