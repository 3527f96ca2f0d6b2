"""The weighted linear mixed model y = Xb + Zu + e, with Var(e) = σ² / weight, by REML or ML.

With b and σ² profiled out, the likelihood depends on the rows only through cross-products, which
are formed once. θ is relative to σ.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import sparse

from glmcred._arrays import Floats
from glmcred.errors import ModelError
from glmcred.linalg.effects import Effects, RandomTerm
from glmcred.linalg.elimination import Factorisation, Pattern
from glmcred.linalg.matrix import DesignMatrix
from glmcred.solvers.likelihood.boundary import search_with_zero_variances
from glmcred.solvers.optimise import Optimum, maximise_smooth, slack_of
from glmcred.solvers.posterior import TermEstimate, term_estimates
from glmcred.solvers.tolerances import GAINS


class Pooled(NamedTuple):
    """What is lost when rows are replaced by their weighted means."""

    rows: int
    squares: float
    """The weighted sum of squares of the rows about their means."""
    log_weight: float = 0.0
    """The sum of the rows' log weights, which only shifts the likelihood."""


@dataclass(frozen=True, eq=False)
class LmmSolution:
    coefficients: Floats
    covariance: Floats
    """Of the coefficients, given the variances."""
    residual: float
    terms: list[TermEstimate]
    loglik: float
    theta: Floats
    converged: bool
    values: list[float]
    """The log-likelihood at each step of the search."""


class Profiled(NamedTuple):
    """The model at one θ."""

    factor: Factorisation
    solved: Floats
    """H⁻¹ Λ'Z'W [X y]."""
    inverse: Floats
    """The inverse of X'V⁻¹X, at σ = 1."""
    contrast: Floats
    """(−b, 1), which takes [X y] to the residual."""
    squares: float
    logdet: float
    """Every log-determinant in the criterion."""


class Lmm:
    """One data set's cross-products, and the likelihood as a function of θ."""

    def __init__(
        self,
        design: DesignMatrix,
        y: Floats,
        weight: Floats,
        pattern: Pattern,
        *,
        reml: bool = True,
        pooled: Pooled | None = None,
    ) -> None:
        self.pattern, self.reml = pattern, reml
        effects = self.effects = pattern.effects
        pooled = pooled or Pooled(len(y), 0.0, float(np.log(weight).sum()))
        self.log_weight = pooled.log_weight
        self.freedom = pooled.rows - (design.width if reml else 0)

        # Working on least-squares residuals keeps a large mean from swamping the sums of squares.
        gram = design.sandwich(weight)
        self.origin = np.linalg.solve(gram, design.transpose_matvec(weight * y))
        residual = y - design.matvec(self.origin)
        weighted = weight * residual
        self.gram = np.zeros((design.width + 1,) * 2)
        self.gram[:-1, :-1] = gram
        self.gram[-1, :-1] = self.gram[:-1, -1] = design.transpose_matvec(weighted)
        self.gram[-1, -1] = weighted @ residual + pooled.squares
        if pooled.rows <= design.width or not self.gram[-1, -1] > 1e-26 * (weight @ y**2):
            raise ModelError("The response is fitted exactly, so no variance can be estimated.")

        self.cancellation = self.gram[-1, -1] / pooled.squares if pooled.squares > 0 else 1.0
        """At most, how many times larger the sums of squares are than what the levels leave."""

        self.weights, self.scores = effects.by_unit(weight), effects.by_unit(weighted)
        transposed = effects.matrix.T
        self.cross = np.column_stack([effects.cross(design, weight), transposed @ self.scores])
        self.square = (transposed @ sparse.diags_array(self.weights) @ effects.matrix).tocsr()
        self.typical = effects.typical(self.weights)

    def profile(self, theta: Floats) -> Profiled:
        factor = self.pattern.factor(self.effects.loadings(theta), self.weights)
        scaled = self.effects.scale(theta, self.cross, transpose=True)
        solved = factor.solve(scaled)
        reduced = self.gram - scaled.T @ solved
        inverse = np.linalg.inv(reduced[:-1, :-1])
        contrast = np.append(-inverse @ reduced[:-1, -1], 1.0)
        logdet = factor.logdet - self.log_weight
        if self.reml:
            logdet += np.linalg.slogdet(reduced[:-1, :-1])[1]
        return Profiled(factor, solved, inverse, contrast, float(reduced[-1] @ contrast), logdet)

    def loglik(self, profile: Profiled, residual: float | None = None) -> float:
        """At a residual variance, which is the best one unless given."""
        variance = profile.squares / self.freedom if residual is None else residual
        rest = self.freedom * np.log(2 * np.pi * variance) + profile.squares / variance
        return float(-(profile.logdet + rest) / 2)

    def gradient(self, theta: Floats, profile: Profiled, residual: float | None = None) -> Floats:
        """Of `loglik` in θ."""
        effects = self.effects
        variance = profile.squares / self.freedom if residual is None else residual
        pull = np.outer(profile.contrast, profile.contrast) / variance
        if self.reml:
            pull[:-1, :-1] += profile.inverse
        left = self.cross - self.square @ effects.scale(theta, profile.solved)
        right = profile.solved @ pull
        spans = [tier.span for tier in effects.tiers]
        fit = np.array([np.vdot(left[spans[a]], right[spans[b]]) for a, b in effects.entries])
        gradient: Floats = fit - effects.chain_rule(
            [self.weights * influence for influence in profile.factor.influence]
        )
        return gradient

    def objective(self, theta: Floats) -> tuple[float, Floats]:
        try:
            profile = self.profile(theta)
        except np.linalg.LinAlgError:
            return np.nan, theta
        if not profile.squares > 0:
            return np.nan, theta
        return self.loglik(profile), self.gradient(theta, profile)

    def maximise(
        self,
        start: Floats | None = None,
        *,
        tolerance: float = GAINS.linear_mixed,
        max_steps: int = 200,
    ) -> Optimum:
        """Search for θ, from `start` or from moment estimates."""
        typical = self.typical
        if start is None:
            noise = self.gram[-1, -1] / self.freedom
            start = self.effects.guess(self.weights, self.scores / np.sqrt(noise))
        else:
            start = np.where(self.effects.diagonal & (start == 0), 0.01 * typical, start)

        # Near full credibility rounding blurs the peak, but then the effects hardly depend on θ.
        rounding = min(1e-15 * self.freedom * self.cancellation, 1e-3)
        if self.cancellation > 1e4:
            tolerance = max(tolerance, rounding / 100)
        if self.pattern.approximate:
            tolerance = max(tolerance, GAINS.estimated)

        def search(theta: Floats) -> Optimum:
            refresh = 6 + len(theta)
            return maximise_smooth(
                self.objective,
                theta,
                typical,
                tolerance,
                max_steps,
                refresh=refresh,
                rounding=rounding,
                slack=slack_of(self.pattern),
            )

        best = search_with_zero_variances(
            self.objective, search, start, self.effects, typical, 1e-9
        )
        diagonal = self.effects.diagonal
        if diagonal.all() or best.point[diagonal].all():
            return best
        # A singular covariance can be a local optimum, with a better one at another correlation.
        size = np.maximum(np.abs(best.point), typical)
        for sign in (1, -1):
            tilted = np.where(diagonal, size, sign * size)
            other = search_with_zero_variances(
                self.objective, search, tilted, self.effects, typical, 1e-9
            )
            if other.converged and other.value > best.value + (1e-6 if best.converged else -1e-6):
                best = other
        return best

    def solution(self, optimum: Optimum | Floats, residual: float | None = None) -> LmmSolution:
        """The estimates at the end of a search, or at a given θ and perhaps residual variance."""
        theta = optimum.point if isinstance(optimum, Optimum) else optimum
        profile = self.profile(theta)
        variance = profile.squares / self.freedom if residual is None else residual
        v = profile.solved @ profile.contrast
        moves = profile.solved[:, :-1]
        overlap = np.sum((moves @ profile.inverse) * moves, axis=1)
        return LmmSolution(
            coefficients=self.origin - profile.contrast[:-1],
            covariance=variance * profile.inverse,
            residual=variance,
            terms=term_estimates(profile.factor, theta, v, self.weights, overlap, variance),
            loglik=self.loglik(profile, variance),
            theta=theta,
            converged=optimum.converged if isinstance(optimum, Optimum) else True,
            values=optimum.values if isinstance(optimum, Optimum) else [],
        )


def fit_lmm(
    design: DesignMatrix,
    y: Floats,
    weight: Floats,
    effects: Sequence[RandomTerm],
    *,
    reml: bool = True,
    relative: Sequence[float] | None = None,
) -> LmmSolution:
    """Fit the model. Weights must be positive and the design of full rank.

    `relative` holds each random intercept's variance fixed, as a ratio to the residual variance.
    """
    model = Lmm(design, y, weight, Pattern(Effects(effects)), reml=reml)
    return model.solution(model.maximise() if relative is None else np.sqrt(relative))
