"""Sound data on which a search can go astray, and data that leave nothing to estimate."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import glmcred
from glmcred import inference
from glmcred.errors import ModelError, ModelWarning


def averages(seed):
    """Mean claim sizes of 8 groups by 4 uses."""
    rng = np.random.default_rng(seed)
    group, use = np.divmod(np.arange(32), 4)
    claims = rng.integers(5, 900, 32)
    mean = 250 * np.exp(rng.normal(0, 0.12, 8)[group] + 0.1 * use)
    size = rng.gamma(claims, mean / claims)
    return pd.DataFrame({"group": group, "use": use, "claims": claims, "size": size})


@pytest.mark.filterwarnings("ignore:The Tweedie power ran")
@pytest.mark.parametrize("seed", [2, 9, 10])
def test_a_free_tweedie_power_is_no_less_likely_than_a_given_one(seed):
    options = {"family": "tweedie", "weights": "claims", "method": "laplace"}
    free, given = (
        glmcred.fit("size ~ C(use) + (1 | group)", averages(seed), power=power, **options)
        for power in (None, 1.5)
    )
    assert free.loglik > given.loglik - 1e-6


def skewed(seed):
    rng = np.random.default_rng(seed)
    return pd.DataFrame({"level": rng.integers(0, 60, 400), "size": rng.gamma(0.6, 1000, 400)})


@pytest.mark.parametrize("seed", [1, 2, 3])
def test_an_inverse_gaussian_mixed_model_is_no_less_likely_than_its_glm(seed):
    mixed, plain = (
        glmcred.fit("size ~ (1 | level)", skewed(seed), family="inverse_gaussian", method=method)
        for method in ("laplace", "pooled")
    )
    assert mixed.converged
    assert mixed.loglik > plain.loglik - 1e-6


@pytest.mark.parametrize("family", ["gamma", "inverse_gaussian", "gaussian"])
@pytest.mark.parametrize("repeats", [1, 3])
def test_an_exact_fit_prices_and_has_no_likelihood(family, repeats):
    data = pd.concat([averages(0)] * repeats)
    fit = glmcred.fit("size ~ C(use) * C(group)", data, family=family, weights="claims")
    np.testing.assert_allclose(fit.predict(data), data["size"], rtol=1e-9)
    assert np.isnan([fit.loglik, fit.aic]).all()
    assert "fitted exactly" in fit.summary()
    assert "fitted exactly" in fit.to_html()
    for question in (inference.drop_one, type(fit).family_intervals):
        with pytest.raises(ModelError, match="fitted exactly"):
            question(fit)


@pytest.mark.parametrize("family", ["tweedie", "lognormal"])
def test_a_saturated_model_cannot_estimate_a_shape(family):
    with pytest.raises(ModelError, match="a coefficient for every row"):
        glmcred.fit("size ~ C(use) * C(group)", averages(0), family=family)


@pytest.mark.parametrize(
    ("family", "method"),
    [("poisson", "iterative"), ("gamma", "iterative"), ("gamma", "laplace"), ("gaussian", None)],
)
def test_rows_that_repeat_their_level_are_refused(family, method):
    data = averages(0).assign(size=lambda d: d.group + 1.0)
    with pytest.raises(ModelError, match="each level of group have the same response"):
        glmcred.fit("size ~ (1 | group)", data, family=family, method=method)


def test_a_tariff_far_from_the_observed_total_warns():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"years": 50.0, "loss": rng.gamma(2, 500, 400) * (rng.random(400) < 0.9)})
    with pytest.warns(ModelWarning, match="not proportional to exposure"):
        fit = glmcred.fit("loss ~ 1", data, family="zaga", exposure="years")
    assert fit.predict(data, total=True).sum() > 2 * data.loss.sum()
    with pytest.warns(ModelWarning, match="lognormal family may not suit"):
        glmcred.fit("size ~ 1", skewed(0), family="lognormal")
    glmcred.fit("size ~ 1", skewed(0), family="lognormal", balance=True)


@pytest.mark.parametrize("method", ["iterative", "laplace"])
@pytest.mark.parametrize("family", ["poisson", "gamma"])
@pytest.mark.parametrize("seed", [1, 4, 10])
def test_levels_of_almost_full_credibility_get_their_true_rates(family, method, seed):
    rng = np.random.default_rng(seed)
    make, model, area = (rng.integers(0, size, 600) for size in (12, 4, 3))
    logs = rng.normal(0, 1, 12)[make] + rng.normal(0, 0.5, (12, 4))[make, model] + 0.4 * area
    truth = np.exp(logs)
    total = rng.poisson(1e6 * truth) if family == "poisson" else rng.gamma(1e6, truth)
    data = pd.DataFrame({"make": make, "model": model, "area": area, "total": total, "size": 1e6})
    formula = "total ~ (1 | make/model) + (1 | area)"
    fit = glmcred.fit(formula, data, family=family, exposure="size", method=method)
    assert fit.converged
    np.testing.assert_allclose(fit.predict(data), truth, rtol=5e-3)


@pytest.mark.parametrize(
    ("family", "spread", "seed"),
    [("poisson", 1, 2), ("poisson", 1, 9), ("negative_binomial", 2, 4)],
)
def test_laplace_gives_very_large_counts_the_fixed_rates_of_statsmodels(family, spread, seed):
    # The Poisson searches try a variance near zero. The other's likelihood is lost in rounding.
    rng = np.random.default_rng(seed)
    make, model, area = (rng.integers(count, size=3_000) for count in (12, 5, 40))
    effects = rng.normal(size=(12, 5))[make, model] + rng.normal(size=12)[make]
    rate = np.exp(spread * (effects + rng.normal(size=40)[area]))
    frailty = rng.gamma(3, 1 / 3, 3_000) if family == "negative_binomial" else 1
    claims = rng.poisson(1_000 * (rate * frailty))
    book = {"make": make, "model": model, "area": area, "claims": claims, "years": 1_000}
    for formula in ("claims ~ (1 | make/model)", "claims ~ (1 | make/model) + (1 | area)"):
        fit = glmcred.fit(formula, book, family=family, exposure="years", method="laplace")
        assert fit.converged
    law = (
        sm.families.Poisson() if family == "poisson" else sm.families.NegativeBinomial(alpha=1 / 3)
    )
    levels = np.column_stack([np.eye(60)[5 * make + model], np.eye(40)[area, 1:]])
    fixed = sm.GLM(claims, levels, law).fit().get_prediction()
    # Credibility is all but full, so it moves a rate by a small part of its standard error.
    moved = (1_000 * fit.predict(book) - fixed.predicted_mean) / fixed.se_mean
    assert np.abs(moved).max() < 0.25


@pytest.mark.parametrize("family", ["gamma", "gaussian"])
def test_fixed_levels_stand_in_for_a_missing_intercept(family):
    data, options = averages(1), {"family": family, "weights": "claims"}
    absorbed = glmcred.fit("size ~ 0 + use + (1 | group)", data, method="fixed", **options)
    dummies = glmcred.fit("size ~ use + C(group)", data, **options)
    np.testing.assert_allclose(absorbed.predict(data), dummies.predict(data), rtol=1e-6)


def test_a_random_term_that_is_also_an_ordinary_one_has_no_variance():
    data = averages(1)
    mixed = glmcred.fit("size ~ C(group) + (1 | group)", data, weights="claims")
    plain = glmcred.fit("size ~ C(group)", data, weights="claims")
    assert mixed.variances["group"] == 0
    np.testing.assert_allclose(mixed.bse, plain.bse, rtol=1e-8)


def test_a_tier_of_only_children_warns():
    with pytest.warns(ModelWarning, match="only the sum of their variances"):
        glmcred.fit("size ~ (1 | group/child)", averages(1).assign(child="a"), family="gamma")


def test_a_singular_covariance_is_not_left_at_a_local_optimum():
    """The rows are simulated. The value is lme4's, from logLik(lmer(formula, weights = w))."""
    path = Path(__file__).with_name("singular_slopes.csv")
    fit = glmcred.fit("y ~ x + (1 + x | g/h)", path, weights="w")
    assert fit.loglik == pytest.approx(-78.281236, abs=1e-3)
