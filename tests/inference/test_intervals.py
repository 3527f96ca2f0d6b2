"""R's figures are from lme4 and glmmTMB, by the commands beside them."""

import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import glmcred
from glmcred.errors import ModelError
from tests.inference.books import book, nested, overdispersed, sloped

COUNTS = {"family": "poisson", "exposure": "exposure"}
CUT = stats.chi2.ppf(0.95, 1) / 2


def limits(table):
    return table[["lower", "upper"]].to_numpy()


@pytest.mark.parametrize(
    ("formula", "data", "expected"),
    [
        (
            "y ~ x + area + (1 | make/model) + (1 | region)",
            nested,
            [(0.033959, 0.267960), (0.003645, 0.086756), (0, 0.011551), (0.933374, 1.079576)],
        ),
        (
            "y ~ x + (1 + x | make)",
            sloped,
            [(0.156287, 0.585498), (0.034170, 0.161244), (0.963868, 1.114899)],
        ),
        (
            "y ~ x + (1 + x || make)",
            sloped,
            [(0.158019, 0.576936), (0.034762, 0.158460), (0.963955, 1.114959)],
        ),
    ],
)
def test_the_linear_mixed_model_agrees_with_lme4(formula, data, expected):
    # confint(lmer(formula, data, weights = exposure, REML = FALSE), parm = "theta_")^2
    fit = glmcred.fit(formula, data(), weights="exposure", variance="ml")
    table = fit.variance_intervals()
    pd.testing.assert_series_equal(table["estimate"], fit.variances, check_names=False)
    # lme4 reads its limits off a spline through the profile, which is out by 2e-4 near zero.
    np.testing.assert_allclose(limits(table), expected, atol=2e-4)


def test_laplace_agrees_with_glmmtmb_on_nested_intercepts():
    # exp(2 * confint(glmmTMB(claims ~ x + area + (1 | make/model) + offset(log(exposure)), data,
    #     family = poisson), parm = "theta_", method = "uniroot"))
    fit = glmcred.fit("claims ~ x + area + (1 | make/model)", nested(), **COUNTS, method="laplace")
    expected = [(0.06311165, 0.4383806), (0.01967952, 0.1040935)]
    np.testing.assert_allclose(limits(fit.variance_intervals()), expected, rtol=3e-4)


@pytest.mark.parametrize("unit", [1.0, 1e4])
def test_laplace_agrees_with_glmer_on_a_correlated_slope_in_any_unit(unit):
    # confint(glmer(claims ~ x + (1 + x | make) + offset(log(exposure)), data, poisson))^2
    data = sloped().assign(x=sloped().x * unit)
    table = glmcred.fit("claims ~ x + (1 + x | make)", data, **COUNTS).variance_intervals()
    expected = [(0.10081105, 0.4723269), (0.02636259, 0.1470049)]
    np.testing.assert_allclose(limits(table) * [[1], [unit**2]], expected, rtol=3e-4)


def dense_profile(y, weight, groups, at, variance):
    """The greatest restricted likelihood of an intercept-only model with one variance held."""
    shared = [np.equal.outer(group, group) for group in map(np.asarray, groups)]

    def deviance(free):
        *between, within = np.insert(free**2, at, variance)
        covariance = np.diag(within / weight) + sum(map(np.multiply, between, shared))
        ones, solved = np.linalg.solve(covariance, np.column_stack([y**0, y])).T
        squares = y @ solved - solved.sum() ** 2 / ones.sum()
        return (np.linalg.slogdet(covariance)[1] + np.log(ones.sum()) + squares) / 2

    return -optimize.minimize(deviance, np.full(len(groups), 0.5), method="BFGS").fun


def test_restricted_limits_cost_what_a_dense_likelihood_says():
    data = book(7, rows=120, makes=8, sd=(0.8, 0.7, 0))
    table = glmcred.fit("y ~ 1 + (1 | make/model)", data, weights="exposure").variance_intervals()
    model = (data.y.to_numpy(), data.exposure.to_numpy(), [data.make, data.make + data.model])
    for at, (estimate, *ends) in enumerate(table.to_numpy()):
        peak = dense_profile(*model, at, estimate)
        for end in ends:
            cost = peak - dense_profile(*model, at, end)
            assert cost < CUT if end == 0 else cost == pytest.approx(CUT, abs=2e-3)


@pytest.mark.parametrize("method", ["iterative", "two_stage"])
def test_the_iterations_limits_are_those_of_its_standardised_rows(method):
    data = book(8, rows=150, makes=10, sd=(0.7, 0, 0))
    fit = glmcred.fit("claims ~ x + (1 | make)", data, **COUNTS, method=method, variance="reml")
    rate = np.exp(fit.params["Intercept"] + fit.params["x"] * data.x.to_numpy())
    weight = data.exposure.to_numpy() * rate
    ratio = data.claims.to_numpy() / weight
    z = fit.levels("make")["z"]
    observed = data.claims.groupby(data.make).sum() / pd.Series(weight).groupby(data.make).sum()
    collective = np.average(observed[z.index], weights=z)
    peak, *ends = (
        dense_profile(ratio, weight, [data.make], 0, variance * collective**2)
        for variance in fit.variance_intervals().loc["make"]
    )
    np.testing.assert_allclose(peak - np.array(ends), CUT, atol=2e-3)


@pytest.mark.parametrize(
    "options",
    [
        {"method": "laplace"},
        {"method": "iterative"},
        {"variance": "reml"},
        {"hierarchy": "stepwise"},
        {"variance": "moments"},
        {"method": "laplace", "constraints": ["area[B] <= 1.1"]},
    ],
)
def test_a_variance_of_zero_has_an_interval_from_zero(options):
    formula = "claims ~ x + area + (1 | make/model) + (1 | region)"
    fit = glmcred.fit(formula, book(5, sd=(0.4, 0, 0)), **COUNTS, **options)
    wide, narrow = fit.variance_intervals(0.01), fit.variance_intervals(0.2)
    assert (wide.loc[["make:model", "region"], "lower"] == 0).all()
    assert 0 < wide.loc["make", "lower"] < narrow.loc["make", "lower"] < fit.variances["make"]
    assert (fit.variances < narrow["upper"]).all() and (narrow["upper"] < wide["upper"]).all()


def test_least_squares_has_the_chi_squared_interval():
    fit = glmcred.fit("y ~ x", nested())
    squares = np.linalg.lstsq(np.vander(nested().x, 2), nested().y, rcond=None)[1]
    expected = squares / stats.chi2.ppf([0.975, 0.025], 1498)
    np.testing.assert_allclose(limits(fit.variance_intervals())[0], expected)


def test_family_parameters_agree_with_glmmtmb():
    # m <- glmmTMB(amount ~ x + area, data, family = tweedie)
    # 1 + plogis(confint(TMB::tmbprofile(m$obj, 6)))
    table = glmcred.fit("amount ~ x + area", nested(), family="tweedie").family_intervals()
    np.testing.assert_allclose(limits(table.loc[["power"]]), [(1.325381, 1.380047)], rtol=1e-5)
    # exp(confint(glmmTMB(claims ~ x + area + (1 | make) + offset(log(exposure)), data,
    #     family = nbinom2), parm = 5, method = "profile"))
    options = COUNTS | {"family": "negative_binomial", "method": "laplace"}
    fit = glmcred.fit("claims ~ x + area + (1 | make)", overdispersed(), **options)
    np.testing.assert_allclose(limits(fit.family_intervals()), [(1.275151, 2.573273)], rtol=1e-4)


def test_a_parameter_that_may_be_at_its_limit_has_an_open_interval():
    data = book(11, sd=(0, 0, 0), frailty=0.05)
    poisson, fit = (
        glmcred.fit("claims ~ x + area", data, family=family, exposure="exposure")
        for family in ("poisson", "negative_binomial")
    )
    assert 0.01 < fit.loglik - poisson.loglik < CUT
    _, lower, upper = fit.family_intervals().loc["theta"]
    family = glmcred.families.NegativeBinomial(lower)
    held = glmcred.fit("claims ~ x + area", data, family=family, exposure="exposure")
    assert fit.loglik - held.loglik == pytest.approx(CUT, abs=1e-3)
    assert upper == np.inf


def test_a_refit_at_each_limit_of_a_gb2_costs_the_cut_off():
    # This family's search mixes its parameters, so no coordinate of it is `a`.
    data = nested().assign(size=nested()["size"] * np.random.RandomState(0).pareto(3, 1500))
    fit = glmcred.fit("size ~ x", data, family="gb2")
    for name, (estimate, lower, upper) in fit.family_intervals().iterrows():
        assert lower < estimate < upper
        for end in (lower, upper):
            family = glmcred.families.GB2(**{name: min(end, 1e4)})
            cost = fit.loglik - glmcred.fit("size ~ x", data, family=family).loglik
            assert cost < CUT if end == np.inf else cost == pytest.approx(CUT, abs=2e-3)


def test_nothing_estimated_gives_an_empty_table_and_a_bad_alpha_an_error():
    fit = glmcred.fit("claims ~ x", nested(), **COUNTS)
    for table in (fit.variance_intervals(), fit.family_intervals()):
        assert table.empty and list(table) == ["estimate", "lower", "upper"]
    with pytest.raises(ModelError, match="alpha"):
        fit.variance_intervals(95)
