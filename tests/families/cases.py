"""A case for each family, and samplers written from the families' definitions with NumPy alone."""

import numpy as np
from scipy import special, stats

from glmcred.families.observations import Observations
from glmcred.families.registry import resolve_family

COUNTS = {
    "poisson": {},
    "negative_binomial": {"theta": 1.5},
    "poisson_inverse_gaussian": {"sigma": 0.8},
    "poisson_lognormal": {"sigma": 0.6},
    "generalised_poisson": {"dispersion": 1.8},
    "delaporte": {"theta": 0.5, "poisson_share": 0.4},
    "sichel": {"sigma": 1.5, "nu": 0.6},
    "negative_binomial_mixture": {
        "high_share": 0.25,
        "ratio": 8.0,
        "theta_low": 4.0,
        "theta_high": 9.0,
    },
    "zip": {},
    "zinb": {"theta": 2.5},
    "zipig": {"sigma": 0.4},
    "hurdle_poisson": {},
    "hurdle_negative_binomial": {"theta": 2.0},
    "hurdle_poisson_inverse_gaussian": {"sigma": 0.5},
}
AMOUNTS = {
    "gamma": {"dispersion": 0.6},
    "inverse_gaussian": {"dispersion": 0.3},
    "lognormal": {"sigma": 0.8},
    "generalised_pareto": {"shape": 0.2},
    "gb2": {"a": 2.0, "p": 0.8, "tail_index": 4.0},
    "tweedie": {"dispersion": 2.0, "power": 1.4},
    "zaga": {"dispersion": 0.6},
    "zaig": {"dispersion": 0.3},
}
VALUES = COUNTS | AMOUNTS | {"gaussian": {"dispersion": 0.7}, "binomial": {}, "cloglog": {}}
UNUSUAL = {
    "zero_inflated_sichel": VALUES["sichel"],
    "hurdle_delaporte": VALUES["delaporte"],
    "hurdle_generalised_poisson": VALUES["generalised_poisson"],
    "zero_adjusted_lognormal": VALUES["lognormal"],
    "zero_adjusted_gb2": VALUES["gb2"],
}
INNER = {
    "zip": "zero_inflated_poisson",
    "zinb": "zero_inflated_negative_binomial",
    "zipig": "zero_inflated_poisson_inverse_gaussian",
    "zaga": "zero_adjusted_gamma",
    "zaig": "zero_adjusted_inverse_gaussian",
}


def make(name, **changes):
    """The family at the case's values, all of them still free."""
    return resolve_family(name).at(**((VALUES | UNUSUAL)[name] | changes))


def at(family, rate, volume=1.0, eta=0.0, zeta=-0.5):
    """The arguments of `family.loglik` for these rows."""
    columns = np.broadcast_arrays(np.atleast_1d(rate), volume, eta, zeta)
    rate, volume, eta, zeta = (np.array(column, dtype=float) for column in columns)
    return Observations(rate, volume), eta, zeta if family.has_zero_part else None


def log_density(family, rate, volume=1.0, eta=0.0, zeta=-0.5):
    return family.loglik(*at(family, rate, volume, eta, zeta))


def volumes(name, rng, size):
    """Claims behind an average or binomial trials; otherwise years of exposure."""
    whole = name in (
        "gamma",
        "inverse_gaussian",
        "lognormal",
        "generalised_pareto",
        "gb2",
        "binomial",
        "cloglog",
    )
    return rng.integers(1, 4, size).astype(float) if whole else rng.uniform(0.4, 1.6, size)


def sample(name, values, rng, volume, eta, zeta):
    """Totals over each row's volume."""
    name, size = INNER.get(name, name), len(eta)
    if name.startswith("zero_inflated_"):
        counts = sample(name.removeprefix("zero_inflated_"), values, rng, volume, eta, None)
        return counts * (rng.random(size) > special.expit(zeta))
    if name.startswith(("hurdle_", "zero_adjusted_")):
        inner = name.removeprefix("hurdle_").removeprefix("zero_adjusted_")
        totals = np.zeros(size)
        wanted = np.flatnonzero(rng.random(size) > special.expit(zeta) ** volume)
        volume = volume if name.startswith("hurdle") else np.ones(size)
        while len(wanted):
            totals[wanted] = sample(inner, values, rng, volume[wanted], eta[wanted], None)
            wanted = wanted[totals[wanted] == 0]
        return totals
    return SAMPLERS[name](rng, volume, np.exp(eta), **values).astype(float)


def _generalised_poisson(rng, volume, rate, dispersion):
    """The whole progeny of a branching process with Poisson founders and offspring."""
    contagion = 1 - dispersion**-0.5
    total = born = rng.poisson(volume * rate * (1 - contagion))
    while born.any():
        born = rng.poisson(contagion * born)
        total = total + born
    return total


def _sichel(rng, volume, rate, sigma, nu):
    law = stats.geninvgauss(nu, 1 / sigma)
    return rng.poisson(volume * rate * law.rvs(len(rate), random_state=rng) / law.mean())


def _mixture(rng, volume, rate, high_share, ratio, theta_low, theta_high):
    high = rng.random(len(rate)) < high_share
    level = np.where(high, ratio, 1) / (1 - high_share + high_share * ratio)
    theta = np.where(high, theta_high, theta_low)
    return rng.poisson(volume * rate * level * rng.gamma(theta, 1 / theta))


def _gb2(rng, volume, rate, a, p, tail_index):
    p, q = p * volume, tail_index / a
    scale = rate * special.beta(p, q) / special.beta(p + 1 / a, q - 1 / a)
    return volume * scale * (rng.gamma(p) / rng.gamma(q, size=len(rate))) ** (1 / a)


def _pareto(rng, volume, rate, shape):
    """The sum of a row's exponential claims, which share one Gamma hazard."""
    return rng.gamma(volume) * rate * (1 - shape) / shape / rng.gamma(1 / shape, size=len(rate))


def _tweedie(rng, volume, rate, dispersion, power):
    claims = rng.poisson(volume * rate ** (2 - power) / (dispersion * (2 - power)))
    return rng.gamma(
        claims * (2 - power) / (power - 1), dispersion * (power - 1) * rate ** (power - 1)
    )


SAMPLERS = {
    "poisson": lambda rng, v, m: rng.poisson(v * m),
    "negative_binomial": lambda rng, v, m, theta: rng.negative_binomial(
        theta, theta / (theta + v * m)
    ),
    "poisson_inverse_gaussian": lambda rng, v, m, sigma: rng.poisson(
        v * m * rng.wald(1, 1 / sigma, len(m))
    ),
    "poisson_lognormal": lambda rng, v, m, sigma: rng.poisson(
        v * m * rng.lognormal(-(sigma**2) / 2, sigma, len(m))
    ),
    "generalised_poisson": _generalised_poisson,
    "delaporte": lambda rng, v, m, theta, poisson_share: rng.poisson(
        v * m * (poisson_share + (1 - poisson_share) * rng.gamma(theta, 1 / theta, len(m)))
    ),
    "sichel": _sichel,
    "negative_binomial_mixture": _mixture,
    "gamma": lambda rng, v, m, dispersion: rng.gamma(v / dispersion, m * dispersion),
    "inverse_gaussian": lambda rng, v, m, dispersion: v * rng.wald(m, v / dispersion),
    "lognormal": lambda rng, v, m, sigma: (
        v * m * rng.lognormal(-(sigma**2) / (2 * v.mean()), sigma / np.sqrt(v))
    ),
    "generalised_pareto": _pareto,
    "gb2": _gb2,
    "tweedie": _tweedie,
    "gaussian": lambda rng, v, m, dispersion: v * rng.normal(np.log(m), np.sqrt(dispersion / v)),
    "binomial": lambda rng, v, m: rng.binomial(v.astype(int), m / (1 + m)),
    "cloglog": lambda rng, v, m: rng.binomial(v.astype(int), 1 - np.exp(-m)),
}


def simulated(name, size, seed=1):
    """The family, and the arguments of its `loglik` for rows drawn from it."""
    rng, family = np.random.default_rng(seed), make(name)
    volume, eta, zeta = (
        volumes(name, rng, size),
        rng.normal(0.4, 0.5, size),
        rng.normal(-0.7, 0.5, size),
    )
    totals = sample(name, family.parameters, rng, volume, eta, zeta)
    return family, *at(family, totals / volume, volume, eta, zeta)
