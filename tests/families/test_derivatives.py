"""Derivatives against finite differences, and records against the rows they stand for."""

import numpy as np
import pytest
import statsmodels.api as sm
from scipy import optimize

from glmcred.families.observations import Observations
from glmcred.families.registry import resolve_family
from tests.families.cases import COUNTS, UNUSUAL, VALUES, at, log_density, make, simulated

EVERY = [*VALUES, *UNUSUAL]
EXPONENTIAL = ["poisson", "gamma", "inverse_gaussian", "gaussian", "binomial", "cloglog", "tweedie"]
STEP = 1e-5


def assert_slope(got, up, down):
    np.testing.assert_allclose(got, (up - down) / (2 * STEP), rtol=2e-6, atol=2e-7)


@pytest.mark.parametrize("name", EVERY)
def test_derivatives_in_the_predictor(name):
    family, rows, eta, zeta = simulated(name, 40)
    value, slopes = family.derivatives(rows, eta, zeta, 3)
    assert value == pytest.approx(family.loglik(rows, eta, zeta), rel=1e-13)
    way = np.random.default_rng(0).normal(size=len(eta))
    up, down = (family.derivatives(rows, eta + h * way, zeta, 2) for h in (STEP, -STEP))
    assert len(up[1]) == 2
    assert_slope(slopes[0] @ way, up[0], down[0])
    assert_slope(slopes[1] * way, up[1][0], down[1][0])
    assert_slope(slopes[2] * way, up[1][1], down[1][1])


@pytest.mark.parametrize("name", EVERY)
def test_sensitivities(name):
    family, rows, eta, zeta = simulated(name, 40)
    found, shape = family.sensitivities(rows, eta, zeta), family.pack()
    assert len(found) == family.has_zero_part + len(shape)
    if family.has_zero_part:
        way, zero = np.random.default_rng(0).normal(size=len(eta)), found.pop(0)
        up, down = (family.derivatives(rows, eta, zeta + h * way, 2) for h in (STEP, -STEP))
        assert_slope(zero.value @ way, up[0], down[0])
        assert_slope(np.array([zero.first, zero.second]) * way, np.array(up[1]), np.array(down[1]))
    for one, way in zip(found, np.eye(len(shape)), strict=True):
        up, down = (
            family.unpack(shape + h * way).derivatives(rows, eta, zeta, 2) for h in (STEP, -STEP)
        )
        assert_slope(one.value, up[0], down[0])
        assert_slope([one.first, one.second], np.array(up[1]), np.array(down[1]))


@pytest.mark.parametrize("name", [name for name in VALUES if VALUES[name]])
def test_a_fixed_parameter_has_no_sensitivity_and_never_moves(name):
    family, rows, eta, zeta = simulated(name, 40)
    held = family.free[-1]
    fixed = family.fixing({held: family.parameters[held]})
    every = family.sensitivities(rows, eta, zeta)
    del every[-1]
    for got, want in zip(fixed.sensitivities(rows, eta, zeta), every, strict=True):
        np.testing.assert_allclose(got.value, want.value, rtol=1e-7)
    for moved in [fixed.unpack(fixed.pack() + 1), *fixed.starts(rows, eta)]:
        assert moved.parameters[held] == family.parameters[held]


def summary(family, rows, eta, zeta, cell):
    """Everything that the solvers read, with what is by record summed by cell."""
    eta, zeta = eta[cell], zeta[cell] if family.has_zero_part else None
    value, slopes = family.derivatives(rows, eta, zeta, 3)
    parts = [value, family.deviance(rows, eta, zeta), *slopes]
    parts += [part for one in family.sensitivities(rows, eta, zeta) for part in one]
    parts += [float(x) for x in family.starts(rows, eta)[0].pack()]
    return np.hstack([np.bincount(cell, part) if np.ndim(part) else part for part in parts])


@pytest.mark.parametrize("name", EVERY)
def test_repeated_records_equal_their_rows(name):
    family, rows, eta, zeta = simulated(name, 30)
    count = np.random.default_rng(0).integers(1, 5, 30)
    records = Observations(rows.rate, rows.volume, count.astype(float))
    cell = np.arange(30).repeat(count)
    np.testing.assert_allclose(
        summary(family, records, eta, zeta, np.arange(30)),
        summary(family, Observations(rows.rate[cell], rows.volume[cell]), eta, zeta, cell),
        rtol=1e-8,
        atol=1e-9,
    )


@pytest.mark.parametrize("name", EXPONENTIAL)
def test_pooled_records_equal_their_rows(name):
    family, rows, eta, _ = simulated(name, 200)
    cell = np.arange(200) % 7
    volume = np.bincount(cell, rows.volume)
    rate = np.bincount(cell, rows.total) / volume
    spread = np.bincount(cell, rows.volume * (rows.rate - rate[cell]) ** 2)
    singles, zero = rows, rows.rate == 0
    if zero.any():
        singles = Observations(
            np.append(rows.rate[~zero], 0),
            np.append(rows.volume[~zero], rows.volume[zero].mean()),
            np.append(np.ones(np.sum(~zero)), zero.sum()),
        )
    pooled = Observations(rate, volume, spread=spread, singles=singles)
    np.testing.assert_allclose(
        summary(family, pooled, eta, None, np.arange(7)),
        summary(family, rows, eta, None, cell),
        rtol=1e-9,
        atol=1e-9,
    )


@pytest.mark.parametrize("name", EXPONENTIAL)
def test_deviances_match_statsmodels_before_the_dispersion_is_known(name):
    _, rows, eta, _ = simulated(name, 100)
    kind = getattr(sm.families, type(make(name)).__name__.replace("Cloglog", "Binomial"))
    options = {"tweedie": {"var_power": 1.4}, "cloglog": {"link": sm.families.links.CLogLog()}}
    theirs = kind(**options.get(name, {}))
    family = resolve_family(name, power=1.4 if name == "tweedie" else None)
    mean = family.mean(eta, None)
    want = theirs.resid_dev(rows.rate, mean, var_weights=rows.volume) ** 2
    np.testing.assert_allclose(family.deviances(rows, eta, None), want, rtol=1e-9, atol=1e-12)
    weight = family.standardised(rows.volume, eta, None)[1]
    np.testing.assert_allclose(weight, rows.volume * mean**2 / theirs.variance(mean))


@pytest.mark.parametrize("name", [name for name in VALUES if name not in EXPONENTIAL])
def test_deviance_is_twice_the_gap_to_scipys_maximum(name):
    family, rate = make(name), 3 / 2
    # A claim is certain at the best zero part.
    best = max(
        -optimize.minimize_scalar(
            lambda eta: -log_density(family, rate, 2, eta, -40), bounds=bounds, method="bounded"
        ).fun
        for bounds in [(-4, 0.5), (0.5, 4)]
    )
    got = family.deviances(*at(family, rate, 2, -1.0))[0]
    assert got == pytest.approx(2 * (best - log_density(family, rate, 2, -1.0)), abs=1e-7)
    if name in COUNTS:
        assert family.deviance(*at(family, 0.0)) == pytest.approx(-2 * log_density(family, 0.0))


@pytest.mark.parametrize(
    "name",
    [
        "poisson_inverse_gaussian",
        "poisson_lognormal",
        "sichel",
        "delaporte",
        "negative_binomial_mixture",
    ],
)
def test_many_rows_at_once_equal_a_few_at_a_time(name):
    """Many rows are interpolated from a grid, and a few are worked out exactly."""
    family, rows, eta, _ = simulated(name, 5000)
    few = np.arange(0, 5000, 50)

    def everything(rows, eta):
        moves = [part for one in family.sensitivities(rows, eta, None) for part in one[1:]]
        return np.array(
            [family.deviances(rows, eta, None), *family.derivatives(rows, eta, None, 3)[1], *moves]
        )

    np.testing.assert_allclose(
        everything(rows, eta)[:, few], everything(rows.take(few), eta[few]), atol=1e-8
    )


@pytest.mark.parametrize("name", ["gamma", "inverse_gaussian", "gaussian", "tweedie"])
def test_starts_are_near_scipys_maximum(name):
    family, rows, eta, _ = simulated(name, 1000)
    best = optimize.minimize(lambda x: -family.unpack(x).loglik(rows, eta, None), family.pack())
    np.testing.assert_allclose(resolve_family(name).starts(rows, eta)[0].pack(), best.x, atol=0.05)
