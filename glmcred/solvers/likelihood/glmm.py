"""Fitting a generalised linear mixed model: where the search starts, and how it ends."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.special import expit, logit

from glmcred._arrays import Floats
from glmcred.families.zero_inflated import ZeroInflated
from glmcred.linalg.effects import Effects, RandomTerm
from glmcred.linalg.elimination import Cholesky, Pattern
from glmcred.solvers.likelihood.boundary import search_with_zero_variances
from glmcred.solvers.likelihood.laplace import Laplace
from glmcred.solvers.likelihood.slopes import Slopes
from glmcred.solvers.optimise import Optimum, maximise_smooth
from glmcred.solvers.regression import Regression, Solution
from glmcred.solvers.tolerances import GAINS

_WIDEST_START = 2.0
"""Of a standard deviation in logs. No real factor has more, and a rough guess can be far more."""


def fit_laplace(
    regression: Regression,
    pattern: Pattern,
    chains: Sequence[Sequence[int]],
    start: Solution,
    max_steps: int,
    *,
    prices_only: bool = False,
) -> Solution | None:
    """The mixed model, from the fit without random terms. None if no mode can be found."""
    family, effects = start.family, pattern.effects
    if start.loglik is None:
        family = family.starts(regression.observations, start.eta)[0]
    if effects.two_part and isinstance(family, ZeroInflated):
        start = _with_excess_zeros(regression, start)
    weights, scores = starting_weights(regression, effects, replace(start, family=family))
    model = Laplace(regression, family, pattern)
    model.typical, model.most_poles = effects.typical(weights), 8
    theta = effects.guess(weights, scores)
    if pattern.crossed and not effects.two_part and all(t.columns is None for t in effects.terms):
        theta, model.rough = _one_at_a_time(effects, chains, weights, scores, theta)
    # The guess is linear in the relativities, so it overshoots where they are far apart.
    theta = np.minimum(theta, _WIDEST_START / (4 if effects.two_part else 1))
    coefficients = start.coefficients
    scales = family.link.multiplicative and family.proportional and not regression.level_is_tied
    if model.rough is not None and scales and theta @ theta < 0.5:
        # Small effects raise the mean by exp(Σθ² / 2), so the intercept starts that much lower.
        # The guess at large ones is too rough for that.
        model.lift = regression.mean.constant
        coefficients = coefficients - model.lift * (theta @ theta) / 2
    point = np.concatenate([coefficients, start.zero_coefficients, family.pack(), theta])
    values: list[float] = []
    tolerance = GAINS.estimated if pattern.approximate else GAINS.laplace
    if prices_only and pattern.crossed and regression.zero is None:
        # With a zero part the search's curvature is too rough for that last step.
        tolerance = GAINS.last_step_follows
    for _ in range(3):
        with np.errstate(all="ignore"):
            search = partial(model.search, max_steps=max_steps - len(values), tolerance=tolerance)
            optimum = search_with_zero_variances(
                model.objective, search, point, effects, model.typical, 1e-6
            )
            values += optimum.values
            solution = model.solution(replace(optimum, values=values), rough=prices_only)
        # If the fresh curvature finds more to gain than BFGS's did, the search goes on.
        if solution is None or solution.converged or len(values) >= max_steps:
            break
        point = optimum.point
    return solution


def _with_excess_zeros(regression: Regression, start: Solution) -> Solution:
    """Without the levels a fit may find no excess of zeros, and no search returns from there."""
    assert regression.zero is not None and start.zeta is not None
    if np.mean(expit(start.zeta)) > 0.01:
        return start
    coefficients = logit(0.1) * regression.zero.constant
    return replace(start, zero_coefficients=coefficients, zeta=regression.zero.at(coefficients))


def starting_weights(
    regression: Regression, effects: Effects, at: Solution
) -> tuple[Floats, Floats]:
    """By unit, weights that are never negative and scores, from which to judge the size of θ."""
    observations = regression.observations
    rows = Slopes(at.family, observations, at.eta, at.zeta, 2)

    def by_unit(scores: Floats, curvature: Floats) -> list[Floats]:
        weights = effects.by_unit(-curvature).clip(0)
        if curvature.max() > 0:
            # Where the likelihood is not concave a level's curvature can cancel, and its score
            # would then suggest an enormous variance.
            count = 1 if observations.count is None else observations.count
            weights = np.maximum(weights, effects.by_unit(scores**2 / count))
        return [weights, effects.by_unit(scores)]

    by_part = by_unit(*rows.by_eta)
    if effects.two_part:
        zero, both = by_unit(*rows.by_zeta.own[:2]), np.zeros(effects.distinct)
        by_part = [np.concatenate([*pair, both]) for pair in zip(by_part, zero, strict=True)]
    return by_part[0], by_part[1]


def _one_at_a_time(
    effects: Effects,
    chains: Sequence[Sequence[int]],
    weights: Floats,
    scores: Floats,
    guess: Floats,
) -> tuple[Floats, Floats]:
    """θ and its information, from each hierarchy alone and a quadratic log-likelihood.

    Trees cost next to nothing beside a crossed factorisation, and this saves several of those.
    """
    theta, information = guess.copy(), np.zeros((len(guess), len(guess)))
    for chain in map(list, chains):
        alone = Effects([RandomTerm(effects.tiers[t].codes, effects.tiers[t].size) for t in chain])
        optimum = _quadratic_fit(alone, alone.by_unit(weights), alone.by_unit(scores), guess[chain])
        # Zero is stationary, so the real search must start clear of it.
        theta[chain] = np.maximum(np.abs(optimum.point), guess[chain] / 5)
        information[np.ix_(chain, chain)] = optimum.information
    return theta, information


def _quadratic_fit(effects: Effects, weights: Floats, scores: Floats, start: Floats) -> Optimum:
    pattern = Pattern(effects)

    def objective(theta: Floats) -> tuple[float, Floats]:
        loadings = effects.loadings(theta)
        factor, pull = Cholesky(pattern, loadings, weights), effects.gather(loadings, scores)
        v = factor.solve(pull)
        left = scores - weights * effects.expand(loadings, v)
        by_loading = [
            left * v[tier.span].take(tier.codes) - weights * influence
            for tier, influence in zip(effects.tiers, factor.influence, strict=True)
        ]
        return float(pull @ v - factor.logdet) / 2, effects.chain_rule(by_loading)

    return maximise_smooth(objective, start, effects.typical(weights), GAINS.rough, 20, refresh=1)
