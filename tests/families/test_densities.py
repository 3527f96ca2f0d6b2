"""Each density is a distribution with the stated moments, and agrees with other libraries."""

import numpy as np
import pytest
from scipy import integrate, special, stats
from statsmodels.distributions import discrete

from glmcred import families
from tests.families.cases import AMOUNTS, COUNTS, UNUSUAL, VALUES, at, log_density, make, simulated

ALL_COUNTS = [*COUNTS, "zero_inflated_sichel", "hurdle_delaporte", "hurdle_generalised_poisson"]


@pytest.mark.parametrize(("volume", "eta"), [(1.0, 0.7), (0.3, -1.5)])
@pytest.mark.parametrize("name", ALL_COUNTS)
def test_counts_sum_to_one_with_their_moments_and_cdf(name, volume, eta):
    family, k = make(name), np.arange(400.0)
    rows, etas, zetas = at(family, k / volume, volume, eta)
    mass = family.probability(k, rows.volume, etas, zetas)
    mean, variance = (x[0] for x in family.moments(rows.volume, etas, zetas))
    assert mass.sum() == pytest.approx(1, abs=1e-11)
    assert mass @ rows.rate == pytest.approx(mean, rel=1e-9)
    assert mass @ (rows.rate - mean) ** 2 == pytest.approx(variance, rel=1e-7)
    if volume == 1:
        assert family.mean(etas, zetas)[0] == pytest.approx(mass @ k, rel=1e-9)
    for n in (0, 1, 7):
        assert log_density(family, n / volume, volume, eta) == pytest.approx(np.log(mass[n]))
        assert family.probability(n, rows.volume, etas, zetas)[0] == pytest.approx(mass[n])
    below, upto = family.cdf(*at(family, k[:30] / volume, volume, eta))
    np.testing.assert_allclose(upto, mass.cumsum()[:30], atol=1e-11)
    np.testing.assert_allclose(below, (mass.cumsum() - mass)[:30], atol=1e-11)


@pytest.mark.parametrize("volume", [1.0, 2.5])
@pytest.mark.parametrize("name", [*AMOUNTS, "zero_adjusted_lognormal"])
def test_amounts_integrate_to_one_with_their_moments_and_cdf(name, volume):
    family, step = make(name), 0.125
    rates = np.exp(np.arange(-18, 14 if name in ("gb2", "generalised_pareto") else 8, step))
    unit = volume if family.measure == "total" else 1
    density = unit * np.exp([log_density(family, rate, volume, 0.4) for rate in rates])
    mass = step * rates * density
    has_zeros = family.has_zero_part or name == "tweedie"
    zero = np.exp(log_density(family, 0.0, volume, 0.4)) if has_zeros else 0
    rows, eta, zeta = at(family, 1.3, volume, 0.4)
    mean, variance = (x[0] for x in family.moments(rows.volume, eta, zeta))
    assert zero + mass.sum() == pytest.approx(1, abs=1e-7)
    assert mass @ rates == pytest.approx(mean, rel=1e-7)
    assert mass @ rates**2 - mean**2 == pytest.approx(variance, rel=1e-7)
    if volume == 1:
        assert family.mean(eta, zeta)[0] == pytest.approx(mean)

    area = integrate.quad(lambda y: unit * np.exp(log_density(family, y, volume, 0.4)), 0, 1.3)[0]
    np.testing.assert_allclose(family.cdf(rows, eta, zeta), zero + area, rtol=1e-7)
    if has_zeros:
        np.testing.assert_allclose(family.cdf(*at(family, 0.0, volume, 0.4)), [[0], [zero]])


M = np.exp(0.4)
SCIPY = {
    "gamma": (3, stats.gamma(3 / 0.6, scale=M * 0.6 / 3)),
    "inverse_gaussian": (3, stats.invgauss(M * 0.3 / 3, scale=3 / 0.3)),
    "gaussian": (3, stats.norm(0.4, np.sqrt(0.7 / 3))),
    "lognormal": (3, stats.lognorm(0.8 / np.sqrt(3), scale=np.exp(0.4 - 0.32))),
    "generalised_pareto": (1, stats.genpareto(0.2, scale=M * 0.8)),
}


@pytest.mark.parametrize("name", SCIPY)
def test_amounts_match_scipy(name):
    family, (volume, law) = make(name), SCIPY[name]
    for y in (0.01, 1.0, 40.0):
        assert log_density(family, y, volume, 0.4) == pytest.approx(law.logpdf(y), rel=1e-11)
        assert family.cdf(*at(family, y, volume, 0.4))[1][0] == pytest.approx(law.cdf(y), rel=1e-9)


def test_gb2_holds_scipys_burr_and_beta_prime():
    burr, beta_prime = stats.burr12(2.5, 1.2, scale=900), stats.betaprime(3.0, 1.7, scale=900)
    for law, family in [
        (burr, families.GB2(a=2.5, p=1, tail_index=3)),
        (beta_prime, families.GB2(a=1, p=3, tail_index=1.7)),
    ]:
        for y in (1e-3, 700.0, 1e9):
            got = log_density(family, y, 1, np.log(law.mean()))
            assert got == pytest.approx(law.logpdf(y), rel=1e-11)


MU, PI = 1.5 * M, special.expit(-0.5)
MASSES = {
    "poisson": lambda k: stats.poisson.logpmf(k, MU),
    "negative_binomial": lambda k: stats.nbinom.logpmf(k, 1.5, 1.5 / (1.5 + MU)),
    "generalised_poisson": lambda k: discrete.genpoisson_p.logpmf(k, MU, np.sqrt(1.8) - 1, 1),
    "zip": lambda k: discrete.zipoisson.logpmf(k, MU, PI),
    "zinb": lambda k: discrete.zinegbin.logpmf(k, MU, 1 / 2.5, 2, PI),
}


@pytest.mark.parametrize("name", MASSES)
def test_counts_match_scipy_and_statsmodels(name):
    for k in (0, 1, 4, 300):
        assert log_density(make(name), k / 1.5, 1.5, 0.4) == pytest.approx(
            MASSES[name](k), rel=1e-11
        )


def test_binomial_matches_scipy():
    family, k, law = families.Binomial(), np.arange(8), stats.binom(7, special.expit(0.4))
    rows, eta, _ = at(family, k / 7, 7, 0.4)
    assert family.loglik(rows, eta, None) == pytest.approx(law.logpmf(k).sum())
    np.testing.assert_allclose(family.cdf(rows, eta, None), [law.cdf(k - 1), law.cdf(k)])
    assert family.moments(rows.volume, eta, None)[1][0] == pytest.approx(law.var() / 49)


@pytest.mark.parametrize("name", [*VALUES, *UNUSUAL])
def test_quantile_residuals_of_independent_draws_are_uniform(name):
    family, rows, eta, zeta = simulated(name, 4000)
    if name == "lognormal":
        family = family.fixing({"row_volume": rows.volume.mean()})
    below, upto = family.cdf(rows, eta, zeta)
    assert stats.kstest(np.random.default_rng(0).uniform(below, upto), "uniform").pvalue > 0.001


@pytest.mark.parametrize("name", ["hurdle_poisson", "zaga"])
def test_two_half_years_are_as_likely_to_be_clean_as_one_year(name):
    assert 2 * log_density(make(name), 0, 0.5) == pytest.approx(np.log(PI))


@pytest.mark.parametrize(
    "family",
    [
        families.GeneralisedPareto(shape=0.7),
        families.GB2(a=2, p=1, tail_index=1.5),
        families.ZeroAdjusted(families.GeneralisedPareto(shape=0.7)),
    ],
)
def test_infinite_variance_still_gives_weights_that_grow_with_volume(family):
    rows, eta, zeta = at(family, 1.0, [1, 2, 5])
    assert np.isinf(family.moments(rows.volume, eta, zeta)[1]).all()
    weight = family.standardised(rows.volume, eta, zeta)[1]
    assert 0 < weight[0] < weight[1] < weight[2] < np.inf
