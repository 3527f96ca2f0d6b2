"""The most likely random effects, given the coefficients and the variances."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from glmcred._arrays import Floats
from glmcred.linalg.effects import Loadings
from glmcred.linalg.elimination import Factorisation, Pattern
from glmcred.solvers.anderson import Anderson
from glmcred.solvers.likelihood.slopes import Slopes
from glmcred.solvers.tolerances import DECREMENTS, ROUNDING

_LONGEST = 4.0
"""The most that one step may move a log rate."""

_STRAINED = 25.0
"""A mean square of v that shows a variance far too small: at the estimate it is at most 1."""


@dataclass(frozen=True, eq=False)
class Mode:
    """The random effects at their mode."""

    v: Floats
    factor: Factorisation
    scores: Floats
    weights: Floats
    """`scores` and `weights` are by unit."""
    remainder: Floats
    """The Newton step too small to take."""

    @property
    def would_overflow(self) -> bool:
        """Thick levels meet too small a variance with a huge v, which overflows at any other."""
        tiers = self.factor.pattern.effects.tiers
        return any(np.mean(self.v[tier.span] ** 2) > _STRAINED for tier in tiers)


def rounding(rows: Slopes, weights: Floats) -> float:
    """The error in a log-likelihood, whose terms are each about as large as its curvature.

    Overdispersion bounds the curvature of a large count, but not the size of its terms.
    """
    family, records = rows.family, rows.observations
    if family.link.additive:
        return 0.0
    claims = 0.0
    if family.measure == "count":
        claims = records.remember("all claims", None, lambda: records.sum(records.total))
    return 1e-14 * max(abs(float(weights.sum())), claims)


def find_mode(
    pattern: Pattern,
    loadings: Loadings,
    slopes: Callable[[Floats], Slopes],
    starts: list[Floats],
    factor: Factorisation | None,
    *,
    effects_only: bool = False,
) -> tuple[Slopes, float, Mode] | None:
    """Newton's method on v. Returns the derivatives of l, l(η) − v'v / 2, and the mode.

    It begins at the first of `starts` that has a likelihood. `factor` is an earlier one, and with
    `effects_only` the mode may come back with that, so that it gives no log-determinant.
    """
    effects = pattern.effects

    def at(v: Floats) -> tuple[Slopes, float]:
        rows = slopes(effects.expand(loadings, v))
        return rows, rows.loglik - float(v @ v) / 2

    for v in starts:
        rows, value = at(v)
        if np.isfinite(value):
            break
    else:
        return None
    # A crossed factor costs many passes over the rows, so an old one serves while it can.
    costly, family = bool(pattern.crossed) and not pattern.approximate, rows.family
    previous, mixer = np.inf, Anderson(5)
    for _ in range(200):
        scores, weights = rows.scores(effects), rows.weights(effects)
        gradient = effects.gather(loadings, scores) - v
        step = factor.step(gradient) if factor and costly else gradient
        if factor and costly and effects_only and gradient @ step < DECREMENTS.effects_only:
            return rows, value, Mode(v, factor, scores, weights, step)
        if not (factor and costly and DECREMENTS.mode / 10 < gradient @ step < previous / 4):
            try:
                factor, concave = pattern.factor(loadings, weights), True
                step = factor.step(gradient)
            except np.linalg.LinAlgError:
                factor, concave = pattern.factor(loadings, np.abs(weights)), False
                step = factor.step(gradient)
            if gradient @ step < DECREMENTS.mode:
                mode = Mode(v, factor, scores, weights, step)
                return (rows, value, mode) if concave else None
            mixer = Anderson(5)
        previous = float(gradient @ step)
        if costly and gradient @ (mixed := mixer.next(v, v + step) - v) > 0:
            step = mixed
        if not family.link.additive:
            step /= max(1.0, np.abs(effects.expand(loadings, step)).max() / _LONGEST)
        floor = value - ROUNDING.likelihood * abs(value) - 1e-10 - rounding(rows, weights)
        for _ in range(30):
            rows, value = at(v + step)
            if value >= floor:
                break
            step /= 2
        else:
            return None
        v = v + step
    return None
