import numpy as np
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf

import glmcred
from glmcred.errors import ModelError, ModelWarning
from glmcred.inference import drop_one
from tests.inference.books import book, nested, overdispersed, sloped

COUNTS = {"family": "poisson", "exposure": "exposure"}


def test_least_squares_agrees_with_statsmodels_anova():
    formula = "y ~ x + area * colour"
    table = drop_one(glmcred.fit(formula, nested()))
    theirs = sm.stats.anova_lm(smf.ols(formula, nested()).fit(), typ=2).loc[["x", "area:colour"]]
    assert list(table.index) == ["x", "area:colour"] and set(table["test"]) == {"F"}
    np.testing.assert_allclose(table[["df", "statistic", "pvalue"]], theirs[["df", "F", "PR(>F)"]])


def test_tweedie_has_an_f_test_at_its_fitted_power():
    fit = glmcred.fit("amount ~ x + colour", nested(), family="tweedie")
    family = sm.families.Tweedie(sm.families.links.Log(), fit.family.power)
    small, large = (smf.glm(f, nested(), family=family).fit() for f in ("amount ~ x", fit.formula))
    expected = (small.deviance - large.deviance) / 2 / large.scale
    assert drop_one(fit).loc["colour", "statistic"] == pytest.approx(expected, rel=1e-5)


def test_laplace_agrees_with_glmmtmb():
    # drop1(glmmTMB(claims ~ x + area + (1 | make/model) + offset(log(exposure)), data,
    #     family = poisson), test = "Chisq")
    fit = glmcred.fit("claims ~ x + area + (1 | make/model)", nested(), **COUNTS, method="laplace")
    table = drop_one(fit)
    np.testing.assert_allclose(table["statistic"][:2], [106.52204, 28.81452], atol=1e-4)
    assert table["df"].to_dict() == {"x": 1, "area": 2, "make": 1, "make:model": 1}
    assert list(table["test"].str.contains("boundary")) == [False, False, True, True]


def test_a_restricted_fit_is_tested_by_maximum_likelihood_as_in_lme4():
    # drop1(lmer(formula, data, weights = exposure, REML = FALSE), test = "Chisq")
    formula = "y ~ x + area + (1 | make/model) + (1 | region)"
    table = drop_one(glmcred.fit(formula, nested(), weights="exposure"))
    np.testing.assert_allclose(table["statistic"][:2], [74.503, 7.347], atol=1e-3)


def test_a_slope_goes_with_its_covariance_and_leaves_its_intercept():
    table = drop_one(glmcred.fit("claims ~ x + (1 + x | make)", sloped(), **COUNTS))
    assert table["df"].to_dict() == {"x": 1, "make[x]": 2}
    assert table.loc["make[x]", "pvalue"] < 1e-4


def test_fixed_levels_are_tested_as_a_whole_factor():
    absorbed = drop_one(glmcred.fit("y ~ x + (1 | make/model)", nested(), method="fixed"))
    small, large = (smf.ols(f, nested()).fit() for f in ("y ~ x + make", "y ~ x + make:model"))
    statistic, pvalue, df = large.compare_f_test(small)
    assert list(absorbed.index) == ["x", "make:model"]
    np.testing.assert_allclose(
        absorbed.iloc[1, :3].astype(float), [df, statistic, pvalue], rtol=1e-4
    )


def test_the_iteration_has_wald_tests_that_no_coding_changes():
    fit = glmcred.fit("claims ~ x + area + (1 | make/model)", nested(), **COUNTS)
    table = drop_one(fit)
    assert table.loc["x", "statistic"] == pytest.approx((fit.params / fit.bse_adjusted)["x"] ** 2)
    assert table.loc["x", "test"] == "Wald, adjusted"
    # The likelihood ratio of glmmTMB's drop1, which a Wald test approaches.
    assert table.loc["area", "statistic"] == pytest.approx(28.81452, rel=0.05)
    one, other = (
        drop_one(glmcred.fit(f"claims ~ {terms} + (1 | make)", nested(), **COUNTS))
        for terms in ("area + colour", "0 + area + colour")
    )
    np.testing.assert_allclose(one.iloc[:, :3], other.iloc[:, :3], rtol=1e-4)


@pytest.mark.parametrize("method", ["iterative", "laplace"])
def test_a_term_that_others_explain_has_no_test(method):
    with pytest.warns(ModelWarning, match="Aliased"):
        fit = glmcred.fit(
            "claims ~ I(area == 'B') + area + (1 | make)", nested(), **COUNTS, method=method
        )
    table = drop_one(fit)
    assert list(table["df"]) == [0, 1, 1] and np.isnan(table["pvalue"].iloc[0])


@pytest.mark.parametrize("method", ["iterative", "laplace", "fixed"])
def test_the_zero_part_and_merged_levels_are_tested(method):
    options = {"zero": "~ colour", "merge": {"area": {"C": "A"}}, "method": method}
    formula = "claims ~ area + (1 | make)"
    table = drop_one(glmcred.fit(formula, overdispersed(), family="hurdle_poisson", **options))
    assert table["df"][:2].to_dict() == {"area": 1, "zero: colour": 2}


def test_constraints_are_refused_and_a_bare_intercept_has_no_rows():
    with pytest.raises(ModelError, match="constraints or priors"):
        drop_one(glmcred.fit("claims ~ area", nested(), **COUNTS, constraints=["area[B] <= 1"]))
    assert drop_one(glmcred.fit("claims ~ 1", nested(), **COUNTS)).empty


def test_the_iterations_tests_hold_their_size_and_have_power():
    formula = "claims ~ x + area + badge + (1 | make) + (1 | region)"
    rejected = 0
    for seed in range(40):
        data = book(seed, rows=600, makes=25, sd=(0.4, 0, 0))
        # Constant within a make: errors that took the relativities as known would be far too small.
        data["badge"] = np.cos(7.0 * data.make.str[1:].astype(int))
        rejected += drop_one(glmcred.fit(formula, data, **COUNTS))["pvalue"] < 0.2
    # Of 40 tests at 20%, 2 to 16 reject, 997 times in 1,000.
    assert rejected[["badge", "region"]].between(2, 16).all()
    assert (rejected[["x", "make"]] >= 38).all()


def test_a_random_term_of_the_zero_part_is_tested_as_in_a_logistic_mixed_model():
    # A hurdle's likelihood is its zero part's times its count part's, so the count part cancels.
    data = nested().assign(claimed=lambda d: 1 * (d.claims > 0))
    fit = glmcred.fit("claims ~ x", data, family="hurdle_poisson", zero="~ x + (1 | make)")
    logistic = glmcred.fit("claimed ~ x + (1 | make)", data, family="binomial")
    assert drop_one(fit).statistic["zero: make"] == pytest.approx(
        drop_one(logistic).statistic["make"], abs=1e-3
    )


def test_a_binomial_fit_with_a_curve_and_levels_has_wald_tests():
    data = nested().assign(claimed=lambda d: 1 * (d.claims > 0), z=lambda d: d.index % 7)
    fit = glmcred.fit("claimed ~ x + s(z) + (1 | make)", data, family="binomial")
    table = drop_one(fit)
    assert list(table.index) == ["x", "s(z)", "make"]
    # For one coefficient, Wald's statistic is the square of the estimate over its error.
    assert table.statistic["x"] == pytest.approx((fit.params["x"] / fit.bse["x"]) ** 2)
