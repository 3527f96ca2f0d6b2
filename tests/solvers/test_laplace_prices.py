"""Prices and warnings under Laplace's approximation, against the truth of simulated books."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.special import expit

import glmcred
from glmcred.errors import ModelError, ModelWarning

NEW = {"g": ["new"]}


def levels(count, rows, spread, seed=0):
    """A generator, each row's level, and its true effect."""
    rng, g = np.random.default_rng(seed), np.repeat(np.arange(count), rows)
    return rng, g, rng.normal(0, spread, count)[g]


def test_a_new_level_is_priced_at_the_lognormal_mean_in_each_tier_and_with_a_slope():
    rng, g, u = levels(120, 40, 0.5)
    x = rng.normal(size=len(g))
    eta = u + rng.normal(0, 0.4, 20)[g // 6] + x * rng.normal(0, 0.3, 120)[g]
    data = {"p": g // 6, "g": g, "x": x, "y": rng.poisson(np.exp(eta))}
    fit = glmcred.fit("y ~ (1 | p) + (1 + x | g)", data, family="poisson")
    parent, level, slope = fit.variances
    x = np.array([-2, 0, 3])
    shared = fit.correlations.iloc[0] * np.sqrt(level * slope)
    spread = np.sqrt(parent + level + 2 * shared * x + slope * x**2)
    expected = stats.lognorm(spread, scale=np.exp(fit.params.iloc[0])).mean()
    np.testing.assert_allclose(fit.predict({"p": [-1] * 3, "g": [-1] * 3, "x": x}), expected)


@pytest.mark.parametrize(
    ("family", "mean"), [("binomial", expit), ("cloglog", lambda eta: -np.expm1(-np.exp(eta)))]
)
def test_a_new_levels_chance_is_the_mean_over_the_levels(family, mean):
    rng, g, u = levels(150, 40, 1.0)
    data = {"g": g, "y": rng.binomial(1, mean(u - 2))}
    fit = glmcred.fit("y ~ (1 | g)", data, family=family)
    law = stats.norm(fit.params.iloc[0], np.sqrt(fit.variances["g"]))
    expected = law.expect(mean, lb=-15, ub=15)
    assert fit.predict(NEW)[0] == pytest.approx(expected, rel=1e-4)


def test_the_overstated_variance_of_thin_levels_does_not_overprice_a_new_one():
    rng, g, u = levels(6000, 1, 1.5)
    data = {"g": g, "y": rng.poisson(0.05 * np.exp(u))}
    fit = glmcred.fit("y ~ (1 | g)", data, family="poisson", method="laplace")
    assert np.exp(fit.params.iloc[0] + fit.variances["g"] / 2) > 2 * data["y"].mean()
    assert fit.predict(NEW)[0] == pytest.approx(data["y"].mean(), rel=0.15)


@pytest.mark.parametrize("family", ["gamma", "zaga", "tweedie"])
def test_a_tail_heavier_than_the_familys_is_reported_and_its_own_is_not(family):
    rng, g, u = levels(60, 50, 0.2)
    claimed = 1 if family == "gamma" else rng.random(len(g)) < 0.5

    def fit(sizes):
        data = {"g": g, "y": claimed * sizes * np.exp(u)}
        return glmcred.fit("y ~ (1 | g)", data, family=family, method="laplace")

    assert not any("heavier" in note for note in fit(rng.gamma(1.0, 1000, len(g))).notes)
    with pytest.warns(ModelWarning, match="heavier-tailed"):
        fit(rng.lognormal(7, 1.5, len(g)))


@pytest.fixture(scope="module")
def frequencies():
    """Levels that differ in how often they claim, and not in the size of a claim."""
    rng, g, u = levels(30, 200, 0.5)
    claims = rng.poisson(0.2 * np.exp(u))
    amount = rng.gamma(claims, 1000)
    return pd.DataFrame({"g": g, "claims": claims, "amount": amount, "truth": 0.2 * np.exp(u)})


@pytest.mark.filterwarnings("ignore:.*priced as its parent")
@pytest.mark.parametrize("method", ["laplace", "fixed"])
def test_a_zero_part_that_needs_the_levels_asks_for_them(method, frequencies):
    options = {"family": "zaga", "method": method}
    with pytest.warns(ModelWarning, match=r"Add \(1 \| g\) to zero"):
        glmcred.fit("amount ~ (1 | g)", frequencies, **options)
    shuffled = frequencies.assign(g=np.random.default_rng(0).permutation(frequencies.g))
    notes = glmcred.fit("amount ~ (1 | g)", shuffled, **options).notes
    assert not any("zero part" in note for note in notes)


@pytest.mark.parametrize(
    ("formula", "family", "size"),
    [("claims ~ (1 | g)", "hurdle_poisson", 1), ("amount ~ 1", "zaga", 1000)],
)
def test_random_terms_in_the_zero_part_price_the_levels(formula, family, size, frequencies):
    def fit(**options):
        return glmcred.fit(formula, frequencies, family=family, zero="~ (1 | g)", **options)

    def error(fitted):
        return np.std(np.log(fitted.predict(frequencies) / (size * frequencies.truth)))

    mixed = fit()
    assert error(mixed) < 0.45 * error(fit(method="pooled"))
    assert mixed.predict(NEW)[0] == pytest.approx(size * frequencies.truth.mean(), rel=0.1)
    # A gate's likelihood is that of a logistic mixed model on the zeros.
    logistic = glmcred.fit("I(claims == 0) ~ (1 | g)", frequencies, family="binomial")
    assert mixed.variances["zero: g"] == pytest.approx(logistic.variances["g"], rel=1e-3)
    np.testing.assert_allclose(
        mixed.variance_intervals().loc["zero: g"], logistic.variance_intervals().loc["g"], rtol=1e-2
    )
    with pytest.raises(ModelError, match="need method='laplace'"):
        fit(method="iterative")


def test_zero_inflation_by_level_where_there_is_none_is_refused():
    rng = np.random.default_rng(1)
    g = rng.integers(0, 40, 4000)
    data = {"g": g, "y": rng.poisson(0.5 * np.exp(rng.normal(0, 0.4, 40))[g])}
    with pytest.raises(ModelError, match="cannot tell the zero part's random terms"):
        glmcred.fit("y ~ (1 | g)", data, family="zip", zero="~ (1 | g)")
