"""Accuracy at boundaries, large counts and huge losses, against mpmath at 40 digits."""

import itertools

import mpmath as mp
import numpy as np
import pytest
from scipy import stats

from glmcred import families
from tests.families.cases import COUNTS, VALUES, at, log_density, make


@pytest.fixture(autouse=True)
def digits():
    with mp.workdps(40):
        yield


def negative_binomial(k, mean, theta):
    rising = mp.loggamma(k + theta) - mp.loggamma(theta) - mp.loggamma(k + 1)
    return rising + theta * mp.log(theta / (theta + mean)) + k * mp.log(mean / (theta + mean))


def sichel(k, mean, sigma, nu):
    base = mp.besselk(nu, 1 / sigma)
    scale = mean * base / mp.besselk(nu + 1, 1 / sigma)
    root = mp.sqrt(1 + 2 * sigma * scale)
    return mp.log(
        scale**k / root ** (k + nu) * mp.besselk(k + nu, root / sigma) / base / mp.factorial(k)
    )


def delaporte(k, mean, theta, poisson_share):
    plain = poisson_share * mean
    return -plain + mp.log(
        mp.fsum(
            mp.exp(negative_binomial(j, mean - plain, theta))
            * plain ** (k - j)
            / mp.factorial(k - j)
            for j in range(k + 1)
        )
    )


def hurdle(law):
    def log_mass(k, mean, **values):
        zero = 1 / (1 + mp.exp(0.5))
        if k == 0:
            return mp.log(zero)
        return law(k, mean, **values) + mp.log((1 - zero) / -mp.expm1(law(0, mean, **values)))

    return log_mass


def inverse_gaussian(k, mean, sigma):
    return sichel(k, mean, sigma, mp.mpf(-0.5))


ORACLES = [
    *(("negative_binomial", negative_binomial, {"theta": theta}) for theta in (1e-8, 150.0, 1e10)),
    *(
        ("poisson_inverse_gaussian", inverse_gaussian, {"sigma": sigma})
        for sigma in (1e-10, 0.8, 1e5)
    ),
    ("sichel", sichel, {"sigma": 1e10, "nu": 1.7}),
    ("sichel", sichel, {"sigma": 1e10, "nu": -3.3}),
    ("sichel", sichel, {"sigma": 1e6, "nu": 0.01}),
    ("sichel", sichel, {"sigma": 1e-9, "nu": 0.3}),
    ("sichel", sichel, {"sigma": 2.0, "nu": -60.2}),
    ("delaporte", delaporte, {"theta": 0.5, "poisson_share": 1e-10}),
    ("delaporte", delaporte, {"theta": 1e10, "poisson_share": 0.4}),
    ("hurdle_negative_binomial", hurdle(negative_binomial), {"theta": 1e-9}),
    ("hurdle_poisson_inverse_gaussian", hurdle(inverse_gaussian), {"sigma": 30.0}),
]


@pytest.mark.parametrize(("name", "oracle", "values"), ORACLES)
def test_counts_and_their_derivatives_match_mpmath(name, oracle, values):
    family, exact = make(name, **values), {key: mp.mpf(x) for key, x in values.items()}
    for k, eta in [(0, -2), (1, -20), (2, 0.5), (300, 5.5)]:
        h = mp.mpf("1e-6")
        a, b, c, d, e = (oracle(k, mp.exp(eta + n * h), **exact) for n in range(-2, 3))
        want = [c, (d - b) / (2 * h), (d - 2 * c + b) / h**2, (e - 2 * d + 2 * b - a) / (2 * h**3)]
        value, slopes = family.derivatives(*at(family, k, 1, eta), 3)
        np.testing.assert_allclose(
            np.hstack([value, *slopes]), np.array(want, float), rtol=1e-9, atol=1e-9
        )


@pytest.mark.parametrize("sigma", [1e-7, 0.6, 3.0])
@pytest.mark.parametrize(("k", "eta"), [(0, -2), (3, 0.5), (300, 5.5)])
def test_poisson_lognormal_matches_a_fine_sum_of_scipys_densities(sigma, k, eta):
    z, step = np.linspace(-12, 12, 24001, retstep=True)
    terms = stats.norm.pdf(z) * stats.poisson.pmf(k, np.exp(eta + sigma * z - sigma**2 / 2))
    got = log_density(families.PoissonLognormal(sigma=sigma), k, 1, eta)
    assert got == pytest.approx(np.log(step * terms.sum()), abs=1e-10)


@pytest.mark.parametrize(
    ("a", "p", "tail"), [(1, 2, 1e12), (1e-4, 1e8, 1e4), (80, 0.01, 1.01), (2, 1e12, 3)]
)
def test_gb2_matches_mpmath_near_its_limits(a, p, tail):
    family = families.GB2(a=a, p=p, tail_index=tail)
    a, p, q = mp.mpf(a), mp.mpf(p), mp.mpf(tail) / a
    scale = mp.exp(7) * mp.beta(p, q) / mp.beta(p + 1 / a, q - 1 / a)
    for y in (0.01, 900, 1e8):
        x = (y / scale) ** a
        want = mp.log(a / y / mp.beta(p, q)) + p * mp.log(x) - (p + q) * mp.log1p(x)
        assert log_density(family, y, 1, 7) == pytest.approx(float(want), rel=1e-9)


def compound_poisson(y, mean, dispersion, power):
    """The log density as a Poisson mixture of Gamma densities, summed outwards from the peak."""
    y, mean, dispersion, power = (mp.mpf(x) for x in (y, mean, dispersion, power))
    claims = mean ** (2 - power) / (dispersion * (2 - power))
    alpha, scale = (2 - power) / (power - 1), dispersion * (power - 1) * mean ** (power - 1)
    z = mp.log(claims) + alpha * mp.log(y / scale)
    peak, terms = max(int(y ** (2 - power) / (dispersion * (2 - power))), 1), []
    for numbers in (itertools.count(peak), range(peak - 1, 0, -1)):
        for n in numbers:
            terms.append(mp.exp(n * z - mp.loggamma(n + 1) - mp.loggamma(n * alpha)))
            if terms[-1] < 1e-18 * terms[0]:
                break
    return mp.log(mp.fsum(terms) / y) - claims - y / scale


@pytest.mark.parametrize("power", [1.01, 1.1, 1.5, 1.9, 1.99])
def test_tweedie_matches_mpmath_from_tiny_to_huge_losses(power):
    dispersion = 150 ** (2 - power) / (0.1 * (2 - power))
    family = families.Tweedie(power, dispersion=dispersion)
    assert log_density(family, 0, 0.5, np.log(150)) == pytest.approx(-0.05)
    cases = [(1e-6, 1), (1500, 1), (4000, 0.5), (2e6 * 365, 1 / 365), (140, 3e3)]
    want = [float(compound_poisson(y, 150, dispersion / volume, power)) for y, volume in cases]
    got = [log_density(family, y, volume, np.log(150)) for y, volume in cases]
    np.testing.assert_allclose(got, want, rtol=1e-10)
    assert log_density(family, *np.transpose(cases), np.log(150)) == pytest.approx(
        sum(want), rel=1e-12
    )


@pytest.mark.parametrize("power", [1.01, 1.5])
@pytest.mark.parametrize("dispersion", [1.1e-3, 0.9e-3, 1.1e-4])
def test_tweedie_matches_mpmath_either_side_of_the_switch_to_the_saddlepoint(power, dispersion):
    family = make("tweedie", power=power, dispersion=dispersion)
    rows, eta, _ = at(family, 1.01)
    want = float(compound_poisson(1.01, 1, dispersion, power))
    assert family.loglik(rows, eta, None) == pytest.approx(want, abs=2e-9)
    for one, way in zip(family.sensitivities(rows, eta, None), np.eye(2) * 1e-3, strict=True):
        up, down = (family.unpack(family.pack() + h).loglik(rows, eta, None) for h in (way, -way))
        assert one.value == pytest.approx((up - down) / 2e-3, abs=2e-6)


@pytest.mark.parametrize("power", [1.01, 1.5, 1.99])
def test_tweedie_cdf_with_many_claims_matches_scipys_full_sum(power):
    family, n = families.Tweedie(power, dispersion=1e-3), np.arange(1, 200_000)
    sizes = stats.gamma.cdf(1.02, n * (2 - power) / (power - 1), scale=1e-3 * (power - 1))
    want = stats.poisson.pmf(n, 1e3 / (2 - power)) @ sizes
    assert family.cdf(*at(family, 1.02))[1][0] == pytest.approx(want, abs=1e-8)


@pytest.mark.parametrize(
    ("name", "limit"),
    [
        ("negative_binomial", {"theta": 1e12}),
        ("poisson_inverse_gaussian", {"sigma": 1e-12}),
        ("poisson_lognormal", {"sigma": 1e-7}),
        ("generalised_poisson", {"dispersion": 1 + 1e-12}),
        ("delaporte", {"poisson_share": 1e-12}),
        ("sichel", {"sigma": 1e12, "nu": 2}),
        ("negative_binomial_mixture", {"high_share": 1e-13, "ratio": 1.1, "theta_high": 5}),
        ("zinb", {"theta": 1e12}),
        ("hurdle_negative_binomial", {"theta": 1e12}),
        ("generalised_pareto", {"shape": 1e-12}),
    ],
)
def test_at_its_boundary_a_family_is_the_first_simpler_one(name, limit):
    family = make(name, **limit)
    simple = family.simpler()[0][0]
    for y in (1, 4, 40):
        assert log_density(family, y, 2, 1) == pytest.approx(log_density(simple, y, 2, 1), abs=1e-6)


@pytest.mark.parametrize("name", VALUES)
def test_everything_is_finite_and_quiet_at_wild_parameters(name):
    start = make(name)
    totals = (
        [0, 1, 2, 600]
        if name in COUNTS
        else [0.5, 1]
        if name in ("binomial", "cloglog")
        else [1e-3, 1, 1e7]
    )
    rate, eta, zeta = np.transpose(list(itertools.product(totals, [-25, 0, 12], [-40, 40])))
    rows, eta, zeta = at(start, rate, 1, eta, zeta)
    for corner in itertools.product(
        [-1e3, 0, 1e3] if len(start.free) < 4 else [-1e3, 1e3], repeat=len(start.free)
    ):
        family = start.unpack(np.array(corner))
        value, slopes = family.derivatives(rows, eta, zeta, 3)
        moves = [part for one in family.sensitivities(rows, eta, zeta) for part in one]
        assert np.isfinite(np.hstack([value, *slopes, *moves, family.pack()])).all(), family
        assert all(np.isfinite(simple.pack()).all() for simple, _ in family.simpler())
