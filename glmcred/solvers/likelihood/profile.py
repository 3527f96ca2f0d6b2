"""Profile likelihoods: one coordinate is held, and the likelihood maximised over the others."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from glmcred._arrays import Floats, Ints
from glmcred.solvers.likelihood.laplace import Laplace
from glmcred.solvers.likelihood.lmm import Lmm
from glmcred.solvers.optimise import (
    Objective,
    Optimum,
    differenced,
    maximise,
    positive_definite,
    slack_of,
)
from glmcred.solvers.restrictions import Restrictions
from glmcred.solvers.tolerances import GAINS


@dataclass(frozen=True, eq=False)
class Surface:
    """A log-likelihood, with what `maximise` needs to climb it."""

    objective: Objective
    information: Callable[[Floats, Floats], Floats]
    reach: Callable[[Floats, Floats], float]
    restrictions: Restrictions
    floor: Floats
    """For a standard deviation, the least to start a climb from, since zero is a stationary
    point that no climb would leave. Zero for the other coordinates."""
    slack: float = 0.0


def laplace_surface(model: Laplace) -> Surface:
    floor = np.zeros(model.theta.stop)
    if model.pattern:
        floor[model.theta] = 0.2 * model.typical * model.pattern.effects.diagonal
    slack = slack_of(model.pattern)
    return Surface(
        model.objective, model.information, model.reach, model.restrictions, floor, slack
    )


def lmm_surface(model: Lmm, unit: float) -> Surface:
    """Over θ × σ / unit and then log(σ / unit), so that a variance can be held as σ moves."""

    def objective(point: Floats) -> tuple[float, Floats]:
        spread = np.exp(point[-1])
        theta, residual = point[:-1] / spread, (spread * unit) ** 2
        try:
            profile = model.profile(theta)
        except np.linalg.LinAlgError:
            return np.nan, point
        slope = model.gradient(theta, profile, residual)
        last = profile.squares / residual - model.freedom - slope @ theta
        return model.loglik(profile, residual), np.append(slope / spread, last)

    typical = np.append(model.typical, 1.0)

    def information(point: Floats, gradient: Floats) -> Floats:
        steps = enumerate(1e-5 * (np.abs(point) + 0.1 * typical))
        rows = differenced(objective, point, gradient, steps)
        return (rows + rows.T) / 2

    def reach(point: Floats, step: Floats) -> float:
        return float(np.max(np.abs(step) / (2 * np.abs(point) + typical)))

    floor = np.append(0.2 * model.typical * model.effects.diagonal, 0.0)
    free = Restrictions.none(len(typical))
    return Surface(objective, information, reach, free, floor, slack_of(model.pattern))


def transformed(surface: Surface, span: slice, change: Callable[[Floats], Floats]) -> Surface:
    """The surface in other coordinates on `span`, which `change` takes to the surface's own."""

    def pulled(point: Floats) -> tuple[Floats, Floats]:
        """The surface's own point, and its Jacobian."""
        original, jacobian, at = point.copy(), np.eye(len(point)), point[span]
        original[span] = change(at)
        moves = [change(at + step) - change(at - step) for step in 1e-5 * np.eye(len(at))]
        jacobian[span, span] = np.transpose(moves) / 2e-5
        return original, jacobian

    def objective(point: Floats) -> tuple[float, Floats]:
        original, jacobian = pulled(point)
        value, gradient = surface.objective(original)
        return value, gradient @ jacobian

    def information(point: Floats, _: Floats) -> Floats:
        original, jacobian = pulled(point)
        return jacobian.T @ surface.information(original, surface.objective(original)[1]) @ jacobian

    return replace(surface, objective=objective, information=information)


class _Unreachable(Exception):
    """The likelihood cannot be maximised with the coordinate at this value."""


class LikelihoodProfile:
    """The profiles of a surface, about the peak nearest to `start`."""

    def __init__(self, surface: Surface, start: Floats) -> None:
        self.surface = surface
        self.curvature: Floats | None = None
        peak = self._climb(start, np.arange(len(start)))
        self.point, self.value = peak.point, peak.value
        if peak.converged:
            with np.errstate(all="ignore"):
                information = surface.information(peak.point, surface.objective(peak.point)[1])
            self.curvature = np.nan_to_num(information)

    def limits(self, at: int, z: float, least: float, most: float) -> tuple[float, float]:
        """Where coordinate `at` costs z² / 2 of log-likelihood, below and above the peak.

        A limit is infinite if the profile has not fallen so far by `least` or `most`, and NaN if
        the search for it fails.
        """
        if self.curvature is None:
            return np.nan, np.nan
        information = positive_definite(self.curvature + self.surface.restrictions.precision)
        step = np.zeros(len(self.point))
        step[at] = z * np.sqrt(np.linalg.inv(information)[at, at])
        # Near a boundary the curvature says little, so the first trial is kept within reach.
        first = step[at] / max(1.0, self.surface.reach(self.point, step))
        return self._limit(at, z, -first, least), self._limit(at, z, first, most)

    def _limit(self, at: int, z: float, step: float, end: float) -> float:
        from scipy.optimize import brentq  # Slow to import, and no fit needs it.

        inside = float(self.point[at])
        seen = {inside: (-z, self.point)}

        def excess(value: float) -> float:
            """The root of the likelihood-ratio statistic, which is nearly linear, less z."""
            if value not in seen:
                nearest = seen[min(seen, key=lambda other: abs(other - value))][1]
                start = np.where(np.abs(nearest) < self.surface.floor, self.surface.floor, nearest)
                start[at] = value
                peak = self._climb(start, np.delete(np.arange(len(start)), at))
                if not peak.converged:
                    raise _Unreachable
                seen[value] = (np.sqrt(2 * max(self.value - peak.value, 0.0)) - z, peak.point)
            return float(seen[value][0])

        for _ in range(40):
            if (end - inside) * step <= 0:
                return float(np.copysign(np.inf, step))
            trial = min(inside + step, end) if step > 0 else max(inside + step, end)
            try:
                if excess(trial) > 0:
                    return float(brentq(excess, inside, trial, xtol=1e-4 * abs(trial - inside)))
                inside, step = trial, 1.5 * step
            except _Unreachable:
                step = (trial - inside) / 3
        return np.nan

    def _climb(self, start: Floats, free: Ints) -> Optimum:
        """Maximise over the `free` coordinates. The result's point has all of them."""
        surface = self.surface
        held = start.copy()
        held[free] = 0
        # The peak's curvature serves for the first steps, and saves a Hessian at every trial.
        ready = [] if self.curvature is None else [self.curvature]

        def whole(part: Floats, rest: Floats = held) -> Floats:
            point = rest.copy()
            point[free] = part
            return point

        def objective(part: Floats) -> tuple[float, Floats]:
            value, gradient = surface.objective(whole(part))
            return value, gradient[free]

        def information(part: Floats, _: Floats) -> Floats:
            point = whole(part)
            peak = ready.pop() if ready else surface.information(point, surface.objective(point)[1])
            return peak[free][:, free]

        peak = maximise(
            objective,
            start[free],
            information,
            reach=lambda part, step: surface.reach(whole(part), whole(step, 0 * held)),
            tolerance=GAINS.laplace,
            max_steps=100,
            refresh=8,
            slack=surface.slack,
            restrictions=surface.restrictions.given(free, held),
        )
        return Optimum(whole(peak.point), peak.value, peak.information, peak.converged, [])
