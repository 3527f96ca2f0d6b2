"""The linear mixed model against generalised least squares on the full covariance matrix."""

import numpy as np
import pytest
from scipy import optimize

from glmcred.linalg.effects import Effects, RandomTerm
from glmcred.linalg.elimination import Pattern
from glmcred.linalg.matrix import DesignMatrix
from glmcred.solvers.likelihood.lmm import Lmm, Pooled
from tests.solvers.dense import STRUCTURES, slope_of, structures, z_and_covariance

ROWS = 200


def case(name, reml, signal=1.0):
    rng = np.random.default_rng(1)
    terms = structures(rng, ROWS)[name]
    x = np.column_stack([np.ones(ROWS), rng.normal(size=ROWS)])
    weight = rng.uniform(0.2, 5, ROWS)
    y = x @ [10, 1] + rng.normal(size=ROWS) / np.sqrt(weight)
    y += signal * sum(rng.normal(size=term.size)[term.codes] for term in terms)
    model = Lmm(DesignMatrix.from_dense(x), y, weight, Pattern(Effects(terms)), reml=reml)

    def dense(theta):
        z, g = z_and_covariance(terms, [b @ b.T for b in model.effects.blocks(theta)])
        precision = np.linalg.inv(z @ g @ z.T + np.diag(1 / weight))
        information = x.T @ precision @ x
        b = np.linalg.solve(information, x.T @ precision @ y)
        r, freedom = y - x @ b, ROWS - 2 * reml
        variance = r @ precision @ r / freedom
        logdet = reml * np.linalg.slogdet(information)[1] - np.linalg.slogdet(precision)[1]
        return {
            "loglik": -(logdet + freedom * (1 + np.log(2 * np.pi * variance))) / 2,
            "coefficients": b,
            "covariance": variance * np.linalg.inv(information),
            "effects": g @ z.T @ precision @ r,
            "errors": np.sqrt(variance * np.diag(g - g @ z.T @ precision @ z @ g)),
        }

    return model, dense, rng.uniform(0.3, 1.2, len(model.effects.entries))


@pytest.mark.parametrize("reml", [True, False])
@pytest.mark.parametrize("name", STRUCTURES)
@pytest.mark.parametrize("advantage", [1e-9, 1e9], ids=["listed", "blocks"])
def test_algebra_at_fixed_variances(name, reml, advantage, monkeypatch):
    monkeypatch.setattr("glmcred.linalg.crossed_block._BLAS_ADVANTAGE", advantage)
    monkeypatch.setattr("glmcred.linalg.crossed_block._BLOCK", 200)
    model, dense, theta = case(name, reml)
    found, expected = model.solution(theta), dense(theta)
    assert found.loglik == pytest.approx(expected["loglik"], abs=1e-8)
    np.testing.assert_allclose(found.coefficients, expected["coefficients"], rtol=1e-9)
    np.testing.assert_allclose(found.covariance, expected["covariance"], rtol=1e-7)
    for part in ("effects", "errors"):
        stacked = np.concatenate([getattr(term, part).ravel() for term in found.terms])
        np.testing.assert_allclose(stacked, expected[part], atol=1e-8)
    gradient = slope_of(lambda at: dense(at)["loglik"], theta)
    np.testing.assert_allclose(model.objective(theta)[1], gradient, atol=1e-5)


@pytest.mark.parametrize("signal", [0.0, 1.0])
@pytest.mark.parametrize("name", STRUCTURES)
def test_search_does_as_well_as_scipy(name, signal):
    model, _, theta = case(name, True, signal)
    best = optimize.minimize(lambda at: -model.objective(at)[0], theta, method="BFGS")
    optimum = model.maximise()
    assert optimum.converged
    assert model.solution(optimum).loglik >= -best.fun - 1e-7


def test_a_variance_at_the_boundary_is_exactly_zero():
    # Every level has the same mean, so the likelihood falls as soon as the variance leaves zero.
    (term,) = structures(np.random.default_rng(0), ROWS)["single"]
    noise = np.random.default_rng(1).normal(size=ROWS)
    y = noise - (np.bincount(term.codes, noise) / np.bincount(term.codes))[term.codes]
    ones = np.ones(ROWS)
    model = Lmm(DesignMatrix.from_dense(ones[:, None]), y, ones, Pattern(Effects([term])))
    solution = model.solution(model.maximise())
    assert solution.converged
    assert solution.terms[0].covariance[0, 0] == 0
    assert not solution.terms[0].z.any()


def test_the_levels_means_and_squares_stand_for_their_rows():
    rng = np.random.default_rng(2)
    codes, weight = np.arange(60) % 6, rng.uniform(0.5, 2, 60)
    y, total = rng.normal(size=60) + codes, np.bincount(codes, weight)
    means = np.bincount(codes, weight * y) / total
    lost = Pooled(60, weight @ (y - means[codes]) ** 2, np.log(weight).sum())

    def model(codes, y, weight, pooled=None):
        design = DesignMatrix.from_dense(np.ones((len(y), 1)))
        return Lmm(design, y, weight, Pattern(Effects([RandomTerm(codes, 6)])), pooled=pooled)

    rows, levels = model(codes, y, weight), model(np.arange(6), means, total, lost)
    assert levels.objective(np.ones(1))[0] == pytest.approx(rows.objective(np.ones(1))[0])


@pytest.mark.parametrize("correlated", [True, False])
def test_the_search_starts_near_the_truth_whatever_the_unit_of_a_slope(correlated):
    rng = np.random.default_rng(3)
    codes, x = np.arange(6000) % 200, rng.normal(size=6000)
    scores = rng.normal(size=6000) + rng.normal(0, 0.3, 200)[codes] * x
    for unit in (1e-4, 1e4):
        columns = np.column_stack([np.ones(6000), x * unit])
        effects = Effects([RandomTerm(codes, 200, columns, correlated)])
        assert effects.guess(np.ones(6000), scores)[-1] == pytest.approx(0.3, rel=0.2)
