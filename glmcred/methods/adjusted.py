"""The covariance of the coefficients, allowing for the uncertainty of the level relativities.

On the scale of the predictor, the levels' effects are Λv with v standard normal and Λ² their
variances. With W each record's information, K = Λ'Z'WX and H = I + Λ'Z'WZΛ, Henderson's equations
take K'H⁻¹K from the information that the coefficients have when the levels are known.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
from scipy.special import expit

from glmcred._arrays import Floats
from glmcred.errors import LimitError
from glmcred.linalg.conjugate import pattern_of_any_size
from glmcred.linalg.effects import Effects
from glmcred.linalg.matrix import DesignMatrix
from glmcred.methods.fitted import Fitted
from glmcred.solvers.glm.plain import fit_plain


class _Information(NamedTuple):
    """What the records say of the levels' effects."""

    weights: Floats
    """By record, minus the second derivative of the log-likelihood in log U."""
    parts: list[tuple[DesignMatrix, Floats]]
    """For each set of parameters, its design and by record its information shared with log U."""


def adjusted_covariance(fitted: Fitted, *, repeats: bool) -> Floats:
    """As `solution.covariance`. `repeats` is whether the last GLM had the relativities in it."""
    solution = fitted.solution
    assert solution.covariance is not None
    theta = np.sqrt([estimate.covariance[0, 0] for estimate in solution.terms])
    if not theta.any() or not solution.dispersion > 0:
        return solution.covariance
    # These formulas need no inverse of `known`, so its constraints and priors carry over.
    known, information = _information(fitted, repeats)
    count = len(solution.covariance)
    if repeats:
        try:
            shared = _shared(fitted, theta, information, shrunk=True)
            adjusted = np.linalg.solve(np.eye(len(known)) - known @ shared, known)[:count, :count]
            if np.all(np.diag(adjusted) >= np.diag(solution.covariance) * (1 - 1e-6) - 1e-14):
                return (adjusted + adjusted.T) / 2
        except np.linalg.LinAlgError:
            pass
    # A two-stage GLM ignores the levels, so all their variance passes into it. That is also an
    # upper bound for the iteration, where a mixture's likelihood is not concave in the levels.
    passed = known @ _shared(fitted, theta, information, shrunk=False) @ known
    return (known + passed)[:count, :count]


def _information(fitted: Fitted, repeats: bool) -> tuple[Floats, _Information]:
    """The covariance of all the parameters in the last GLM step, and that step's information."""
    solution, family = fitted.solution, fitted.solution.family
    regression = fitted.method.conditional_regression(fitted) if repeats else fitted.regression
    rows, design = regression.observations, regression.mean.design
    # The two-stage intercept has since taken up the collective mean, so its GLM is fitted again.
    step = solution if repeats else fit_plain(regression, 100, collapse=False)
    eta, zeta = regression.mean.at(step.coefficients), step.zeta
    if glm := regression.glm(family):
        assert solution.covariance is not None
        weights = glm.expected_curvature(eta) / solution.dispersion
        return solution.covariance, _Information(weights, [(design, weights)])

    assert solution.point_covariance is not None
    weights = -family.derivatives(rows, eta, zeta, 2)[1][1]
    sensitivities = family.sensitivities(rows, eta, zeta)
    parts = [(design, weights)]
    if regression.zero and zeta is not None:
        gate = sensitivities.pop(0)
        shared = -gate.first
        if not family.proportional:
            # A hurdle's U scales the volume, which moves its zero part as this much ζ would.
            slope = -np.logaddexp(0, -zeta) / expit(-zeta)
            moved = family.sensitivities(rows, eta, zeta + 1e-6)[0]
            shared = slope * np.asarray(gate.value - moved.value) / 1e-6
            weights = weights + slope * shared
        parts.append((regression.zero.design, shared))
    ones = DesignMatrix.from_dense(np.ones((len(rows), 1)))
    parts += [(ones, -shape.first) for shape in sensitivities]
    return solution.point_covariance, _Information(weights, parts)


def _shared(fitted: Fitted, theta: Floats, information: _Information, *, shrunk: bool) -> Floats:
    """K'H⁻¹K if `shrunk`, and otherwise K'K."""
    try:
        pattern = fitted.problem.pattern
    except LimitError:
        return _shared_by_column(fitted, theta, information, shrunk=shrunk)
    effects = pattern.effects
    cross = np.hstack([effects.cross(*part) for part in information.parts])
    cross = effects.scale(theta, cross, transpose=True)
    if not shrunk:
        return cross.T @ cross
    factor = pattern.factor(effects.loadings(theta), effects.by_unit(information.weights))
    return cross.T @ factor.solve(cross)


def _shared_by_column(
    fitted: Fitted, theta: Floats, information: _Information, *, shrunk: bool
) -> Floats:
    """The same where the levels times the columns are too many, holding one column at a time."""
    effects = Effects(fitted.problem.terms)
    loadings = effects.loadings(theta)
    by_unit = effects.by_unit(information.weights)
    solve = pattern_of_any_size(effects).factor(loadings, by_unit).solve if shrunk else np.asarray
    columns = []
    for design, weights in information.parts:
        for unit in np.eye(design.width):
            column = effects.gather(loadings, effects.by_unit(weights * design.matvec(unit)))
            by_record = effects.expand(loadings, solve(column)).take(effects.unit)
            sums = [
                other.transpose_matvec(part_weights * by_record)
                for other, part_weights in information.parts
            ]
            columns.append(np.concatenate(sums))
    return np.array(columns)
