"""Newton and quasi-Newton ascent, with a stopping rule that no change of scale can alter."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass

import numpy as np

from glmcred._arrays import Floats
from glmcred.linalg.bordered import Bordered
from glmcred.linalg.elimination import Pattern
from glmcred.solvers.restrictions import Restrictions
from glmcred.solvers.tolerances import ROUNDING

Objective = Callable[[Floats], tuple[float, Floats]]
"""A log-likelihood and its gradient. The value is not finite where the point is unusable."""
_ARMIJO = 1e-4
"""The share of its promise that a step must deliver: the usual value in Armijo's rule."""
_MOST_SHORTENINGS = 25
"""Each cuts a step to a third, so after these it is a trillionth of its length."""


@dataclass(frozen=True, eq=False)
class Optimum:
    point: Floats
    value: float
    information: Floats
    """The curvature of the last step: exact after Newton's method, approximate after BFGS."""
    converged: bool
    values: list[float]
    """The objective at the start and after each step."""


def slack_of(pattern: Pattern | None) -> float:
    """The `slack` for a likelihood that has this pattern's log-determinant."""
    return 0.5 if pattern and pattern.approximate else 0.0


def positive_definite(matrix: Floats) -> Floats:
    """`matrix`, with negative and vanishing curvatures turned positive so that steps go uphill."""
    if not len(matrix):
        return matrix
    diagonal = np.abs(np.diag(matrix))
    root = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
    if bordered := Bordered.within(matrix):
        with suppress(np.linalg.LinAlgError):
            np.linalg.cholesky(
                bordered.plus_diagonal(-ROUNDING.curvature * root**2).complement()[1]
            )
            return matrix
    scale = np.outer(root, root)
    with suppress(np.linalg.LinAlgError):
        # Far cheaper than the eigenvalues, and it succeeds if they are all above the margin.
        np.linalg.cholesky(matrix / scale - ROUNDING.curvature * np.eye(len(matrix)))
        return matrix
    values, vectors = np.linalg.eigh(matrix / scale)
    floor = ROUNDING.curvature * max(1.0, float(np.abs(values).max()))
    repaired: Floats = (vectors * np.maximum(np.abs(values), floor)) @ vectors.T * scale
    return repaired


def differenced(
    objective: Objective, point: Floats, gradient: Floats, steps: Iterable[tuple[int, float]]
) -> Floats:
    """Rows of the information matrix, by differences of the exact gradient in some coordinates."""
    rows = []
    for position, step in steps:
        moved = point.copy()
        moved[position] += step
        rows.append((gradient - objective(moved)[1]) / step)
    return np.array(rows).reshape(len(rows), len(point))


def maximise(
    objective: Objective,
    start: Floats,
    information: Callable[[Floats, Floats], Floats],
    *,
    reach: Callable[[Floats, Floats], float],
    tolerance: float,
    max_steps: int,
    refresh: int,
    restrictions: Restrictions | None = None,
    rounding: float = 0.0,
    slack: float = 0.0,
) -> Optimum:
    """Climb until a further step promises less than `tolerance` in log-likelihood.

    `information(point, gradient)` is called, straight after the objective at that point, at the
    start and then every `refresh` steps, with BFGS updates between: 1 gives Newton's method.
    `reach(point, step)` is the length of a step, where 1 is the longest worth trying.
    `rounding` is the objective's error, where it is a small difference of large sums.
    `slack` is the fall that a step may show, where the objective and gradient are both estimates.
    """
    limits = restrictions or Restrictions.none(len(start))

    def posterior(point: Floats) -> tuple[float, Floats]:
        with np.errstate(all="ignore"):
            value, gradient = objective(point)
        prior, pull = limits.log_prior(point)
        return (value + prior if np.all(np.isfinite(gradient)) else np.nan), gradient + pull

    def curvature_at(point: Floats, gradient: Floats) -> Floats:
        with np.errstate(all="ignore"):
            observed = information(point, gradient - limits.log_prior(point)[1])
        return positive_definite(np.nan_to_num(observed, posinf=0, neginf=0) + limits.precision)

    point = start
    value, gradient = posterior(point)
    if not np.isfinite(value):
        return Optimum(point, -np.inf, np.eye(len(point)), False, [])
    curvature, age, values = curvature_at(point, gradient), 0, [value]
    promise = np.inf
    while True:
        step = limits.step(point, gradient, curvature)
        feasible = limits.feasible(point)
        before, promise = promise, float(gradient @ step - step @ curvature @ step / 2)
        # Newton's method slows to a crawl only towards a maximum at infinity, such as a family's
        # boundary, where nothing is left to find.
        crawling = refresh == 1 and 0.1 * before < promise < 1e-6
        if feasible and (promise < tolerance or crawling):
            return Optimum(point, value, curvature, True, values)
        if len(values) > max_steps:
            return Optimum(point, value, curvature, False, values)

        noise = ROUNDING.likelihood * abs(value) + tolerance / 100 + rounding
        fall = noise + slack
        step /= max(1.0, reach(point, step)) if feasible else 1.0
        for _ in range(_MOST_SHORTENINGS):
            new_value, new_gradient = posterior(point + step)
            if new_value >= (value + _ARMIJO * (gradient @ step) - fall if feasible else -np.inf):
                break
            step /= 3
        else:
            if not np.isfinite(posterior(point)[0]) or age == 0:
                # No step gains anything. That is convergence if rounding hides what was promised.
                return Optimum(point, value, curvature, promise < 1e4 * noise, values)
            curvature, age = curvature_at(point, gradient), 0
            continue

        change = gradient - new_gradient
        point, value, gradient = point + step, new_value, new_gradient
        values.append(value)
        age += 1
        if age >= refresh:
            curvature, age = curvature_at(point, gradient), 0
        else:
            curvature = _bfgs(curvature, step, change)


def maximise_smooth(
    objective: Objective,
    start: Floats,
    typical: Floats,
    tolerance: float,
    max_steps: int,
    *,
    refresh: int,
    rounding: float = 0.0,
    slack: float = 0.0,
) -> Optimum:
    """`maximise` for a few parameters of about `typical` size, with curvature by differences."""

    def information(point: Floats, gradient: Floats) -> Floats:
        steps = enumerate(1e-5 * (np.abs(point) + 0.01 * typical))
        rows = differenced(objective, point, gradient, steps)
        return (rows + rows.T) / 2

    return maximise(
        objective,
        start,
        information,
        reach=lambda at, step: float(np.max(np.abs(step) / (2 * np.abs(at) + typical))),
        tolerance=tolerance,
        max_steps=max_steps,
        refresh=refresh,
        rounding=rounding,
        slack=slack,
    )


def _bfgs(curvature: Floats, step: Floats, change: Floats) -> Floats:
    """The BFGS update, with Powell's damping to keep it positive definite."""
    expected = curvature @ step
    predicted, observed = step @ expected, step @ change
    if predicted <= 0:
        return curvature
    if observed < 0.2 * predicted:
        share = 0.8 * predicted / (predicted - observed)
        change = share * change + (1 - share) * expected
    gained = np.outer(change, change) / (step @ change)
    return positive_definite(curvature - np.outer(expected, expected) / predicted + gained)
