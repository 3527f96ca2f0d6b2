"""The fifteen principles of Wen (2012), against closed forms worked by hand."""

from math import exp, log, sqrt

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import special, stats

from glmcred.credibility import premium
from glmcred.errors import ModelError

A = {"loading": 0.1}


def averse(gain):
    return -np.exp(-0.1 * gain)


def dual_power(s):
    return 1 - (1 - s) ** 2


# For an exponential loss of mean 2; and for 0, 2 or 6 with probabilities 1/2, 1/4 and 1/4.
GROWTH = 0.5 + exp(0.2) / 4 + exp(0.6) / 4
SMALL, LARGE = 1 - exp(-0.2), 1 - exp(-0.6)
FIFTEEN = [
    ("net", {}, 2, 2),
    ("expected_value", A, 2.2, 2.2),
    ("variance", A, 2.4, 2.6),
    ("modified_variance", A, 2.2, 2.3),
    ("standard_deviation", A, 2.2, 2 + 0.1 * sqrt(6)),
    ("exponential", A, -10 * log(0.8), 10 * log(GROWTH)),
    ("esscher", A, 2.5, (2 * exp(0.2) + 6 * exp(0.6)) / 4 / GROWTH),
    ("kamps", A, 2 + 2 / 1.2, (2 * SMALL + 6 * LARGE) / (SMALL + LARGE)),
    ("conditional_tail_expectation", {"threshold": 1}, 3, 4),
    ("modified_tail", A | {"level": 0.5}, 2 + log(4) + 0.4 / (2 + log(4)), 4.1),
    ("distortion", {"distortion": dual_power}, 3, 2 * 0.75 + 4 * 7 / 16),
    ("proportional_hazard", {"index": 2}, 4, 2 * sqrt(0.5) + 4 * 0.5),
    ("zero_utility", {"utility": averse}, -10 * log(0.8), 10 * log(GROWTH)),
    ("quantile", {"level": 0.75}, 2 * log(4), 2),
    ("absolute_deviation", A, 2 + 0.2 * log(2), 2.2),
]


@pytest.mark.parametrize(("principle", "terms", "continuous", "discrete"), FIFTEEN)
def test_closed_forms(principle, terms, continuous, discrete):
    assert_allclose(premium(stats.expon(scale=2), principle, **terms), continuous, rtol=1e-9)
    points = stats.rv_discrete(values=([0, 2, 6], [0.5, 0.25, 0.25]))
    found = [
        premium([6, 0, 2, 0], principle, **terms),
        premium([2, 99, 6, 0], principle, weights=[5, 0, 5, 10], **terms),
        premium(points, principle, **terms),
    ]
    assert_allclose(found, discrete, rtol=1e-11)


@pytest.mark.parametrize(("principle", "terms"), [case[:2] for case in FIFTEEN])
def test_a_count_distribution_prices_as_its_weighted_sample(principle, terms):
    risk, x = stats.nbinom(2, 0.4), np.arange(400)
    expected = premium(x, principle, weights=risk.pmf(x), **terms)
    assert_allclose(premium(risk, principle, **terms), expected, rtol=1e-9)


def wang(s):
    return special.ndtr(special.ndtri(s) + 0.5)


@pytest.mark.parametrize(
    ("risk", "principle", "terms", "expected"),
    [
        (stats.pareto(1.01), "net", {}, 101),
        (stats.pareto(2.05), "variance", {"loading": 1}, 2.05 / 1.05 + 2.05 / 1.05**2 / 0.05),
        (stats.lomax(3, scale=1e6), "proportional_hazard", {"index": 2.9}, 1e6 * 29),
        (stats.lomax(3), "conditional_tail_expectation", {"threshold": 1e4}, 1e4 + 10_001 / 2),
        (
            stats.lognorm(3, scale=1e4),
            "standard_deviation",
            A,
            1e4 * exp(4.5) * (1 + 0.1 * sqrt(exp(9) - 1)),
        ),
        (stats.lognorm(1), "distortion", {"distortion": wang}, exp(1)),
        (stats.norm(-3, 2), "distortion", {"distortion": wang}, -2),
        (stats.norm(1e6, 10), "exponential", {"loading": 3}, 1e6 + 150),
        (stats.gamma(0.02, scale=1e3), "esscher", {"loading": 0.00099}, 2000),
        (stats.gamma(3), "exponential", {"loading": 1e-12}, 3),
        (stats.gamma(3), "kamps", {"loading": 0}, 4),
        (stats.beta(0.5, 0.5), "variance", {"loading": 1}, 0.625),
        (stats.gamma(0.001), "variance", {"loading": 1}, 0.002),
        (stats.rv_histogram(([1, 2, 1], [0, 1, 2, 5]), density=False), "net", {}, 1.75),
        (stats.triang(0.3), "net", {}, 1.3 / 3),
        (stats.uniform(0, 10), "proportional_hazard", {"index": 2}, 20 / 3),
        (stats.expon(), "distortion", {"distortion": lambda s: min(1, s / 0.05)}, 1 - log(0.05)),
        (stats.expon(), "distortion", {"distortion": lambda s: s > 0.05}, -log(0.05)),
        (stats.t(3), "absolute_deviation", {"loading": 1}, 2 * sqrt(3) / np.pi),
        (stats.poisson(100), "exponential", {"loading": 2}, 50 * (exp(2) - 1)),
        (stats.poisson(0.01), "esscher", {"loading": 1}, 0.01 * exp(1)),
        (stats.binom(10, 0.3), "variance", {"loading": 1}, 5.1),
        ([1e6, 2e6], "exponential", {"loading": 1}, 2e6 - log(2)),
        ([0, 30], "zero_utility", {"utility": lambda x: np.log(10 + x)}, 5 + sqrt(325)),
        ([5, 5], "zero_utility", {"utility": averse}, 5),
        ([0, 0], "modified_variance", A, 0),
    ],
)
def test_awkward_risks(risk, principle, terms, expected):
    assert_allclose(premium(risk, principle, **terms), expected, rtol=1e-7)


@pytest.mark.parametrize(
    ("risk", "principle", "terms"),
    [
        (stats.pareto(1), "net", {}),
        (stats.cauchy(), "net", {}),
        (stats.pareto(2), "variance", A),
        (stats.pareto(0.9), "conditional_tail_expectation", {"level": 0.9}),
        (stats.lognorm(0.1), "exponential", {"loading": 1e-6}),
        (stats.weibull_min(0.8), "esscher", {"loading": 1e-3}),
        (stats.expon(scale=1000), "exponential", {"loading": 0.001}),
        (stats.gamma(2, scale=10), "esscher", A),
        (stats.lomax(3), "proportional_hazard", {"index": 3}),
        (stats.lomax(2), "distortion", {"distortion": np.sqrt}),
        (stats.lomax(1), "distortion", {"distortion": dual_power}),
        (stats.lognorm(1), "zero_utility", {"utility": averse}),
        (stats.expon(), "zero_utility", {"utility": lambda x: np.log(10 + x)}),
        (stats.geom(0.5), "exponential", {"loading": 0.7}),
        (stats.zipf(3), "variance", A),
    ],
)
def test_an_infinite_premium_is_an_error(risk, principle, terms):
    with pytest.raises(ModelError, match=f"{principle} premium is infinite"):
        premium(risk, principle, **terms)


@pytest.mark.parametrize(
    ("risk", "principle", "terms", "message"),
    [
        ([1], "escher", {}, "Did you mean 'esscher'"),
        ([1], "variance", {}, "takes loading; it was given none"),
        ([1], "net", A, "takes no terms"),
        ([1], "modified_tail", A | {"level": 0.5, "threshold": 1}, "either threshold or level"),
        ([1], "variance", {"loading": -1}, "must not be negative"),
        ([1], "proportional_hazard", {"index": 0.5}, "1 or more"),
        ([1], "distortion", {"distortion": lambda s: 1 - s}, "must rise"),
        ([1], "zero_utility", {"utility": np.negative}, "rising function"),
        ([1, 2], "conditional_tail_expectation", {"level": 0.9}, "No loss exceeds 2"),
        ([-1, 2], "kamps", A, "never negative"),
        ([-1, 1], "modified_variance", A, "must be positive"),
        ([], "net", {}, "must be a list of numbers"),
        ([1, np.nan], "net", {}, "missing or infinite"),
        ([1, 2], "net", {"weights": [1, -1]}, "none negative"),
    ],
)
def test_bad_terms(risk, principle, terms, message):
    with pytest.raises(ModelError, match=message):
        premium(risk, principle, **terms)
