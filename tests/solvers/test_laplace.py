"""The Laplace objective against a brute-force one: scipy's densities and full matrices."""

from dataclasses import replace
from functools import partial

import numpy as np
import pytest
from scipy import stats
from scipy.special import expit

import glmcred
from glmcred.families.observations import Observations
from glmcred.families.registry import resolve_family
from glmcred.linalg.effects import Effects
from glmcred.linalg.elimination import Pattern
from glmcred.linalg.matrix import DesignMatrix, Predictor
from glmcred.solvers.likelihood.laplace import Laplace
from glmcred.solvers.regression import Regression
from glmcred.solvers.restrictions import Restrictions
from tests.solvers.dense import STRUCTURES, slope_of, structures, z_and_covariance

ROWS = 120


def density(family, y, mean, zeta):
    if family.name == "gamma":
        return stats.gamma.logpdf(y, 1 / family.dispersion, scale=mean * family.dispersion)
    if family.name == "binomial":
        return stats.bernoulli.logpmf(y, mean / (1 + mean))
    if family.name == "negative_binomial":
        return stats.nbinom.logpmf(y, family.theta, family.theta / (family.theta + mean))
    if family.name == "zip":
        return np.log(expit(zeta) * (y == 0) + expit(-zeta) * stats.poisson.pmf(y, mean))
    return stats.poisson.logpmf(y, mean)


@pytest.mark.parametrize(
    ("name", "structure"),
    [("poisson", structure) for structure in STRUCTURES]
    + [(name, "crossed") for name in ("gamma", "binomial", "negative_binomial", "zip")],
)
def test_value_and_gradient_at_fixed_parameters(name, structure):
    rng = np.random.default_rng(2)
    terms = structures(rng, ROWS)[structure]
    x = np.column_stack([np.ones(ROWS), rng.normal(size=ROWS)])
    y = {"gamma": rng.gamma(2, size=ROWS), "binomial": rng.integers(0, 2, ROWS)}.get(
        name, rng.poisson(1.5, ROWS)
    )
    family = resolve_family(name)
    predictor = Predictor(DesignMatrix.from_dense(x), np.array([1.0, 0.0]))
    zero = predictor if family.has_zero_part else None
    observations = Observations(y.astype(float), np.ones(ROWS))
    regression = Regression(family, observations, predictor, zero, Restrictions.none(2))
    model = Laplace(regression, family, Pattern(Effects(terms)))
    point = rng.uniform(0.1, 0.4, model.theta.stop)

    def brute_force(at):
        blocks = model.pattern.effects.blocks(at[model.theta])
        z, root = z_and_covariance(terms, blocks)
        z, fixed = z @ root, x @ at[model.mean]
        zeta = x @ at[model.zero] if zero else None
        v, h = np.zeros(z.shape[1]), 0.02
        for _ in range(12):
            moves = h * np.arange(-3, 4)[:, None]
            l = density(family.unpack(at[model.shape]), y, np.exp(fixed + z @ v + moves), zeta)  # noqa: E741
            first = np.array([-1, 9, -45, 0, 45, -9, 1]) @ l / (60 * h)
            second = np.array([2, -27, 270, -490, 270, -27, 2]) @ l / (180 * h**2)
            hessian = np.eye(len(v)) - (z.T * second) @ z
            v = v + np.linalg.solve(hessian, z.T @ first - v)
        return l[3].sum() - v @ v / 2 - np.linalg.slogdet(hessian)[1] / 2

    value, gradient = model.objective(point)
    assert value == pytest.approx(brute_force(point), abs=1e-8)
    np.testing.assert_allclose(gradient, slope_of(brute_force, point, 1e-4), atol=2e-5, rtol=1e-6)


def two_part_density(name, shape, y, volume, eta, zeta):
    mean = volume * np.exp(eta)
    if name == "zinb":
        count = stats.nbinom.pmf(y, np.exp(shape), np.exp(shape) / (np.exp(shape) + mean))
        return np.log(expit(zeta) * (y == 0) + expit(-zeta) * count)
    zero = expit(zeta) ** volume
    if name == "zaga":
        size = stats.gamma.pdf(y, np.exp(-shape), scale=np.exp(eta + shape))
    else:
        size = stats.poisson.pmf(y, mean) / stats.poisson.sf(0, mean)
    return np.log(np.where(y == 0, zero, (1 - zero) * size))


@pytest.mark.parametrize(
    ("name", "of_mean", "of_zero"),
    [
        ("zinb", "single", "single"),
        ("zinb", "nested", "crossed slopes"),
        ("hurdle_poisson", None, "nested"),
        ("zaga", "uncorrelated", "single"),
    ],
)
def test_value_and_gradient_with_random_terms_in_the_zero_part(name, of_mean, of_zero):
    rng = np.random.default_rng(3)
    shapes = structures(rng, ROWS)
    terms = shapes.get(of_mean, []) + [replace(term, zero=True) for term in shapes[of_zero]]
    x = np.column_stack([np.ones(ROWS), rng.normal(size=ROWS)])
    y, volume = rng.poisson(2, ROWS) * rng.integers(0, 2, ROWS), rng.uniform(0.5, 1.5, ROWS)
    family, predictor = resolve_family(name), Predictor(DesignMatrix.from_dense(x), np.eye(2)[0])
    rows = Observations(y / volume, volume)
    regression = Regression(family, rows, predictor, predictor, Restrictions.none(2))
    model = Laplace(regression, family, Pattern(Effects(terms)))
    point = rng.uniform(0.1, 0.4, model.theta.stop)
    in_zero = np.concatenate([np.full(term.size * term.width, term.zero) for term in terms])
    moves = 0.02 * np.arange(-3, 4)
    here, first = np.eye(7)[3], np.array([-1, 9, -45, 0, 45, -9, 1]) / 1.2
    second = np.array([2, -27, 270, -490, 270, -27, 2]) / (180 * 0.02**2)

    def brute_force(at):
        z, root = z_and_covariance(terms, model.pattern.effects.blocks(at[model.theta]))
        a, b, v = z @ root * ~in_zero, z @ root * in_zero, np.zeros(len(root))
        for _ in range(7):
            eta = x @ at[model.mean] + a @ v + moves[:, None, None]
            zeta = x @ at[model.zero] + b @ v + moves[:, None]
            grid = two_part_density(name, at[model.shape].sum(), y, volume, eta, zeta)
            slope = partial(np.einsum, "ijr,i,j->r", grid)
            mixed = (a.T * slope(first, first)) @ b
            own = (a.T * slope(second, here)) @ a + (b.T * slope(here, second)) @ b
            hessian = np.eye(len(v)) - own - mixed - mixed.T
            v = v + np.linalg.solve(hessian, slope(first, here) @ a + slope(here, first) @ b - v)
        return grid[3, 3].sum() - v @ v / 2 - np.linalg.slogdet(hessian)[1] / 2

    value, gradient = model.objective(point)
    assert value == pytest.approx(brute_force(point), abs=1e-7)
    np.testing.assert_allclose(gradient, slope_of(brute_force, point, 1e-4), atol=2e-5, rtol=1e-6)


@pytest.mark.parametrize("family", ["poisson", "gamma", "tweedie", "negative_binomial"])
def test_at_zero_variance_the_likelihood_is_the_glms(family):
    # Each level has the very same rows, so no variance can help.
    rng = np.random.default_rng(0)
    y = rng.negative_binomial(2, 0.4, 50) + (family == "gamma")
    data = {"y": np.tile(y, 6), "x": np.tile(rng.normal(size=50), 6), "g": np.repeat(range(6), 50)}
    if family == "tweedie":
        data["y"] = data["y"] * np.tile(rng.gamma(2, size=50), 6)
    mixed = glmcred.fit("y ~ x + (1 | g)", data, family=family, method="laplace")
    assert mixed.converged
    assert mixed.variances["g"] == 0
    assert mixed.loglik == pytest.approx(glmcred.fit("y ~ x", data, family=family).loglik, abs=1e-6)
    assert "variance of g is zero" in mixed.summary()


@pytest.mark.parametrize("name", ["negative_binomial", "zip", "zinb"])
def test_the_closed_form_of_newtons_step_against_differences_of_scipys_density(name):
    rng = np.random.default_rng(5)
    x = np.column_stack([np.ones(ROWS), rng.normal(size=ROWS)])
    y, volume = rng.poisson(2, ROWS) * rng.integers(0, 2, ROWS), rng.uniform(0.5, 1.5, ROWS)
    family, predictor = resolve_family(name), Predictor(DesignMatrix.from_dense(x), np.eye(2)[0])
    rows = Observations(y / volume, volume, rng.integers(1, 4, ROWS) * 1.0)
    zero = predictor if family.has_zero_part else None
    model = Laplace(Regression(family, rows, predictor, zero, Restrictions.none(2)), family)
    point = rng.uniform(-0.5, 0.5, model.theta.stop)

    def loglik(at):
        eta, zeta = x @ at[:2], x @ at[2:4] if zero else -np.inf
        if name == "zip":
            return rows.count @ density(family, y, volume * np.exp(eta), zeta)
        return rows.count @ two_part_density("zinb", at[-1], y, volume, eta, zeta)

    value, gradient = model.objective(point)
    assert value == pytest.approx(loglik(point), abs=1e-9)
    np.testing.assert_allclose(gradient, slope_of(loglik, point), atol=1e-6)
    hessian = slope_of(lambda at: slope_of(loglik, at, 1e-3), point, 1e-3)
    np.testing.assert_allclose(model.information(point, gradient), -hessian, atol=1e-3)
