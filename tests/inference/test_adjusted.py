"""Adjusted standard errors against dense mixed-model algebra."""

import numpy as np
import pandas as pd
import pytest
from scipy import linalg, special, stats
from statsmodels.tools.numdiff import approx_hess3

import glmcred
from glmcred.errors import LimitError
from glmcred.fitting.result import fitted_of
from glmcred.linalg import conjugate
from glmcred.methods import problem
from tests.inference.books import book, nested

FORMULA = "{} ~ x + area + (1 | make/model) + (1 | region)"
COUNTS = {"family": "poisson", "exposure": "exposure"}


def crossed():
    return book(6, rows=600, sd=(0.4, 0.4, 0.4))


def matrices(fit, data):
    """X, and Z times the standard deviations."""
    x = np.column_stack([np.ones(len(data)), data.x, data.area == "B", data.area == "C"])
    groups = {"make": data.make, "make:model": data.make + data.model, "region": data.region}
    z = [pd.get_dummies(groups[n]).to_numpy() * v**0.5 for n, v in fit.variances.items()]
    return x, np.hstack(z)


def information(fit, data, power=1.0):
    """X'V⁻¹X, where V is the covariance of the working response."""
    x, z = matrices(fit, data)
    weight = data.exposure * fit.predict(data) ** (2 - power) / fit.dispersion
    return x.T @ np.linalg.solve(np.diag(1 / weight) + z @ z.T, x)


@pytest.mark.parametrize(
    ("response", "family", "power"), [("claims", "poisson", None), ("amount", "tweedie", 1.4)]
)
def test_the_iteration_has_the_errors_of_generalised_least_squares(response, family, power):
    data = crossed()
    fit = glmcred.fit(
        FORMULA.format(response),
        data,
        family=family,
        power=power,
        exposure="exposure",
        variance="reml",
    )
    expected = np.linalg.inv(information(fit, data, power or 1.0))
    np.testing.assert_allclose(fit.bse_adjusted, np.sqrt(np.diag(expected)), rtol=1e-6)
    assert fit.bse_adjusted["Intercept"] > 1.5 * fit.bse["Intercept"]


def test_constraints_and_priors_carry_over():
    data, rules = crossed(), {"constraints": ["area[B] <= 0.9"], "priors": {"area[C]": (1.0, 0.1)}}
    fit = glmcred.fit(FORMULA.format("claims"), data, **COUNTS, **rules, variance="reml")
    whole = information(fit, data) + np.diag([0, 0, 0, 100])
    free = [0, 1, 3]
    expected = np.insert(np.sqrt(np.diag(np.linalg.inv(whole[np.ix_(free, free)]))), 2, 0)
    np.testing.assert_allclose(fit.bse_adjusted, expected, rtol=1e-6, atol=1e-7)


def test_two_stages_have_the_sandwich_of_a_glm_that_ignores_the_levels():
    data = crossed()
    fit = glmcred.fit(FORMULA.format("claims"), data, **COUNTS, method="two_stage")
    x, z = matrices(fit, data)
    pooled = glmcred.fit(FORMULA.format("claims"), data, **COUNTS, method="pooled")
    weight = pooled.predict(data, total=True)
    estimator = np.linalg.solve(x.T * weight @ x, x.T * weight)
    expected = estimator @ (np.diag(1 / weight) + z @ z.T) @ estimator.T
    np.testing.assert_allclose(fit.bse_adjusted, np.sqrt(np.diag(expected)), rtol=1e-6)


def test_a_zero_part_and_a_shape_enter_through_the_joint_likelihood():
    data = book(9, rows=800, makes=6, sd=(0.5, 0, 0), zeros=0.3)
    data["claims"] = np.random.RandomState(0).poisson(4.0 * data.claims)
    fit = glmcred.fit("claims ~ x + (1 | make)", data, family="zinb", variance="reml")
    levels, codes = (
        np.log(fit.levels("make")["relativity"]).sort_index(),
        pd.factorize(data.make, sort=True)[0],
    )

    def joint(point):
        (intercept, slope, zeta, shape), effects = point[:4], point[4:]
        mean, theta = np.exp(intercept + slope * data.x + effects[codes]), np.exp(shape)
        mass = stats.nbinom.pmf(data.claims, theta, theta / (theta + mean))
        mass = special.expit(zeta) * (data.claims == 0) + special.expit(-zeta) * mass
        return np.log(mass).sum() - effects @ effects / fit.variances["make"] / 2

    point = np.concatenate([fit.params, [np.log(fit.family.theta)], levels])
    expected = np.sqrt(np.diag(np.linalg.inv(-approx_hess3(point, joint, 1e-3))))[:3]
    np.testing.assert_allclose(fit.bse_adjusted, expected, rtol=2e-3)


@pytest.mark.parametrize("options", [{}, {"method": "two_stage"}, {"family": "hurdle_poisson"}])
def test_too_many_crossed_levels_give_the_same_errors_by_conjugate_gradients(monkeypatch, options):
    options = options | {"variance": "reml"}
    direct = glmcred.fit(FORMULA.format("claims"), crossed(), **COUNTS | options).bse_adjusted
    monkeypatch.setattr(problem, "DENSE_ENTRIES", 3)
    monkeypatch.setattr(conjugate, "CROSSED_LEVELS", 3)
    monkeypatch.setattr(conjugate, "DENSE_LEVELS", 3)
    fit = glmcred.fit(FORMULA.format("claims"), crossed(), **COUNTS | options)
    with pytest.raises(LimitError):
        fitted_of(fit).problem.pattern  # noqa: B018
    np.testing.assert_allclose(fit.bse_adjusted, direct, rtol=1e-7)


def test_laplace_needs_no_adjustment_and_agrees_with_glmmtmb():
    # sqrt(diag(vcov(glmmTMB(claims ~ x + area + (1 | make/model) + offset(log(exposure)), data,
    #     family = poisson))$cond))
    fit = glmcred.fit("claims ~ x + area + (1 | make/model)", nested(), **COUNTS, method="laplace")
    np.testing.assert_allclose(fit.bse, [0.133691, 0.02842395, 0.06582592, 0.0834829], rtol=1e-3)
    pd.testing.assert_series_equal(fit.bse_adjusted, fit.bse)


def test_effective_degrees_of_freedom_are_close_to_the_trace_of_the_hat_matrix():
    data = crossed()
    fit = glmcred.fit(FORMULA.format("claims"), data, **COUNTS, method="laplace")
    x, z = matrices(fit, data)
    both = np.hstack([x, z])
    gram = both.T * fit.predict(data, total=True) @ both
    penalty = linalg.block_diag(np.zeros((4, 4)), np.eye(z.shape[1]))
    trace = np.trace(np.linalg.solve(gram + penalty, gram))
    assert fit.edf == pytest.approx(trace, abs=0.05)
