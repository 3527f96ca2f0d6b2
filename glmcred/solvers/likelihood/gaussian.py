"""The Gaussian family with random terms, which is the linear mixed model and needs no iteration."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from glmcred._arrays import Floats, add_up
from glmcred._batched import take
from glmcred.errors import ModelError
from glmcred.linalg.elimination import Pattern
from glmcred.solvers.credibility.hierarchy import Hierarchy, Standardised
from glmcred.solvers.likelihood.lmm import Lmm, LmmSolution, Pooled
from glmcred.solvers.regression import Regression, Solution


def linear_model(regression: Regression, pattern: Pattern, *, reml: bool) -> Lmm:
    """The regression's likelihood as a function of θ."""
    observations, offset = regression.observations, regression.mean.offset
    rows = observations.singles or observations
    pooled = Pooled(
        observations.rows,
        0.0 if observations.spread is None else float(observations.spread.sum()),
        float(np.sum(rows.repeated(np.log(rows.volume)))),
    )
    y = observations.rate if offset is None else observations.rate - offset
    return Lmm(regression.mean.design, y, observations.weight, pattern, reml=reml, pooled=pooled)


def fit_gaussian(
    regression: Regression,
    pattern: Pattern,
    chains: Sequence[Sequence[int]],
    variance: str,
    max_steps: int,
) -> Solution:
    if "dispersion" not in regression.family.free:
        raise ModelError("The linear mixed model estimates its own dispersion: leave it out.")
    model = linear_model(regression, pattern, reml=variance != "ml")
    if variance == "moments":
        fitted, converged = _by_moments(regression, model, chains, max_steps)
    else:
        fitted = _by_likelihood(model, max_steps)
        converged = fitted.converged
    eta = regression.mean.at(fitted.coefficients)
    return Solution(
        family=regression.family.unpack(np.log([fitted.residual])),
        coefficients=fitted.coefficients,
        zero_coefficients=np.zeros(0),
        eta=eta + add_up(_by_term(pattern, fitted)),
        zeta=None,
        converged=converged,
        history={"loglik": fitted.values or [fitted.loglik]},
        covariance=fitted.covariance,
        dispersion=fitted.residual,
        freedom=float(len(fitted.coefficients)),
        loglik=fitted.loglik,
        terms=fitted.terms,
        point=fitted.theta,
    )


def _by_likelihood(model: Lmm, max_steps: int) -> LmmSolution:
    optimum = model.maximise(max_steps=max_steps)
    fitted, effects = model.solution(optimum), model.effects
    # REML is flat in the variance of a term that the ordinary terms already hold.
    idle = np.array(
        [fitted.terms[effects.tiers[a].term].freedom < 1e-6 for a, _ in effects.entries]
    )
    if not optimum.point[idle].any():
        return fitted
    return model.solution(replace(optimum, point=np.where(idle, 0.0, optimum.point)))


def _by_term(pattern: Pattern, fitted: LmmSolution) -> list[Floats]:
    """Each term's part of the predictor, by record."""
    return [
        take(estimate.effects[:, 0], term.codes)
        if term.columns is None
        else np.sum(estimate.effects[term.codes] * term.columns, axis=1)
        for term, estimate in zip(pattern.effects.terms, fitted.terms, strict=True)
    ]


def _by_moments(
    regression: Regression, model: Lmm, chains: Sequence[Sequence[int]], max_steps: int
) -> tuple[LmmSolution, bool]:
    """Alternate moment estimates on each hierarchy's partial residuals with the BLUPs they give."""
    observations, terms = regression.observations, model.effects.terms
    hierarchies = [Hierarchy([terms[index] for index in chain]) for chain in chains]
    theta = np.zeros(len(terms))
    fitted = model.solution(theta)
    for _ in range(max_steps):
        parts = _by_term(model.pattern, fitted)
        residual = observations.rate - regression.mean.at(fitted.coefficients) - add_up(parts)
        between, within = np.zeros(len(terms)), []
        for chain, hierarchy in zip(chains, hierarchies, strict=True):
            partial = residual + add_up([parts[index] for index in chain])
            records = Standardised(partial + 1, observations.weight, observations.spread)
            classical = hierarchy.fit([(slice(None), records)], observations.rows, "moments")
            between[list(chain)] = [term.covariance[0, 0] for term in classical.terms]
            within.append(classical.residual)
        previous, theta = theta, np.sqrt(between / np.mean(within))
        fitted = model.solution(theta, float(np.mean(within)))
        if np.all(np.abs(theta - previous) < 1e-9 * (theta + model.typical)):
            return fitted, True
    return fitted, False
