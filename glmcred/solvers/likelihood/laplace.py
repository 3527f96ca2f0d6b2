"""The likelihood of any family, with random effects integrated out by Laplace's approximation.

    L = l(η) − v'v / 2 − log det H / 2,    η = Xb + ZΛv,    H = I + Λ'Z'WZΛ,

where v is the mode and W the observed information of each record. The mode makes the first two
terms stationary, so only the log-determinant feels v move; one more solve accounts for that, and
the gradient is exact. With no random effects L is the plain log-likelihood.

Newton's method finds the mode, inside BFGS. That starts from the Schur complement, so scaling a
covariate changes nothing.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from glmcred._arrays import Floats
from glmcred.errors import ModelError
from glmcred.families.base import Family
from glmcred.linalg.elimination import Factorisation, Pattern
from glmcred.linalg.matrix import DesignMatrix
from glmcred.solvers.likelihood.mode import Mode, find_mode, rounding
from glmcred.solvers.likelihood.slopes import NewtonSlopes, Slopes, plain_slopes, slopes_by_effects
from glmcred.solvers.optimise import Optimum, differenced, maximise, positive_definite, slack_of
from glmcred.solvers.posterior import term_estimates
from glmcred.solvers.regression import Regression, Solution
from glmcred.solvers.tolerances import GAINS

_FLAT = 25.0
"""A posterior variance of this many times the prior's."""


@dataclass(frozen=True, eq=False)
class State:
    """Everything found at one point."""

    point: Floats
    rows: Slopes
    mode: Mode | None
    value: float
    gradient: Floats


class Laplace:
    """L as a function of the point (mean coefficients, zero coefficients, family parameters, θ).

    With `absorbed`, θ is held at that value and the log-determinant left out, which profiles the
    effects instead of integrating them.
    """

    def __init__(
        self,
        regression: Regression,
        family: Family,
        pattern: Pattern | None = None,
        absorbed: Floats | None = None,
    ) -> None:
        self.regression, self.family = regression, family
        self.pattern, self.absorbed = pattern, absorbed
        zero = regression.zero.design.width if regression.zero else 0
        thetas = len(pattern.effects.entries) if pattern and absorbed is None else 0
        ends = np.cumsum([0, regression.mean.design.width, zero, len(family.free), thetas])
        self.mean, self.zero, self.shape, self.theta = map(slice, ends, ends[1:])
        self.restrictions = regression.restrictions.widened(int(ends[-1]))
        self.typical: Floats = np.ones(thetas)
        self.v: Floats = np.zeros(pattern.effects.size if pattern else 0)
        """The latest mode, or a guess at the first."""
        self.rough: Floats | None = None
        """A guess at θ's information, which spares the first step its differences."""
        self.lift: Floats | None = None
        """The change of coefficients that moves the mean as a variance of 2 does, if any does."""
        self.poles = 0
        """The number of points refused because the approximation breaks down there."""
        self.most_poles = np.inf
        self._last: State | None = None
        self._moves: Floats = np.zeros((len(self.v), self.zero.stop))
        """How far v gives way to each coefficient, at the latest information."""

    def objective(self, point: Floats) -> tuple[float, Floats]:
        state = self.state(point)
        return (np.nan, point) if state is None else (state.value, state.gradient)

    def state(self, point: Floats) -> State | None:
        """None where the likelihood or the mode cannot be found."""
        if self._last is None or not np.array_equal(self._last.point, point):
            try:
                state = self._evaluate(point.copy())
            except np.linalg.LinAlgError:
                return None
            if state is None or not np.isfinite(state.value):
                return None
            self._resume(state)
        return self._last

    def _resume(self, state: State) -> None:
        self._last = state
        if state.mode:
            self.v = state.mode.v

    def _at(
        self, point: Floats, *, effects_only: bool = False
    ) -> tuple[Slopes, float, Mode | None] | None:
        """The derivatives of l, l(η) − v'v / 2, and the mode if there are random effects."""
        regression, family = self.regression, self.family.unpack(point[self.shape])
        eta = regression.mean.at(point[self.mean])
        zeta = regression.zero.at(point[self.zero]) if regression.zero else None
        if self.pattern is None:
            rows = plain_slopes(family, regression.observations, eta, zeta)
            return rows, rows.loglik, None
        effects, starts, factor = self.pattern.effects, [self.v], None
        if self._last and self._last.mode and self._last.mode.would_overflow:
            starts = [np.zeros_like(self.v)]
        elif self._last and self._last.mode:
            # The effects give way to the coefficients, and by about how much is known.
            change = (point - self._last.point)[: self.zero.stop]
            starts, factor = [self.v - self._moves @ change, self.v], self._last.mode.factor
        loadings = effects.loadings(point[self.theta] if self.absorbed is None else self.absorbed)
        slopes = slopes_by_effects(family, regression.observations, eta, zeta, effects)
        return find_mode(self.pattern, loadings, slopes, starts, factor, effects_only=effects_only)

    def _evaluate(self, point: Floats) -> State | None:
        if (evaluated := self._at(point)) is None:
            return None
        (rows, value, mode), regression, gradient = evaluated, self.regression, np.zeros(len(point))
        if mode and self.absorbed is None:
            factor = mode.factor
            effects, loadings = factor.pattern.effects, factor.loadings
            if effects.two_part and self._at_pole(factor):
                return None
            # The posterior variance of η, and how the mode's movement feeds the log-determinant.
            variance = factor.variance
            skew = rows.skew(effects, variance)
            drag = effects.gather(loadings, skew)
            moved = factor.solve(drag)
            shift = effects.expand(loadings, moved)
            value += float(drag @ mode.remainder) - factor.logdet / 2
            unit_pull = mode.scores + skew - mode.weights * shift
            gradient[self.theta] = effects.chain_rule(
                [
                    unit_pull * mode.v[tier.span].take(tier.codes)
                    + mode.scores * moved[tier.span].take(tier.codes)
                    - mode.weights * influence
                    for tier, influence in zip(effects.tiers, factor.influence, strict=True)
                ]
            )
            pull = rows.marginal_pull(effects, variance, shift)
        else:
            pull = rows.pull()
        gradient[self.mean] = regression.mean.design.transpose_matvec(pull.eta)
        if regression.zero and pull.zeta is not None:
            gradient[self.zero] = regression.zero.design.transpose_matvec(pull.zeta)
        gradient[self.shape] = pull.shapes
        return State(point, rows, mode, value, gradient)

    def _at_pole(self, factor: Factorisation) -> bool:
        """Where a level's zeros have two explanations, its posterior can be flat at the mode.

        The approximation then rises without limit, and a search that keeps coming back is lost.
        """
        if max(factor.within(t, t).max() for t in range(len(factor.loadings))) < _FLAT:
            return False
        self.poles += 1
        if self.poles > self.most_poles:
            raise ModelError(
                "The data cannot tell the zero part's random terms from the counts' own zeros, so "
                "Laplace's approximation fails. Leave those terms out, or use a hurdle family."
            )
        return True

    def information(self, point: Floats, gradient: Floats) -> Floats:
        """Minus the Hessian of L.

        Between coefficients it leaves out the curvature of the log-determinant, which is slight
        unless levels are thin and far apart. The other rows are differences of the exact gradient.
        """
        state, regression = self.state(point), self.regression
        assert state is not None
        rows, design = state.rows, regression.mean.design
        weights = -rows.by_eta[1]
        result = np.zeros((len(point), len(point)))
        result[self.mean, self.mean] = design.sandwich(weights)
        parts: list[tuple[DesignMatrix, Floats, Floats | None]] = [(design, weights, None)]
        if regression.zero:
            zero, square, mixed = (
                regression.zero.design,
                -rows.by_zeta.own[1],
                -rows.by_zeta.mixed[0],
            )
            result[self.zero, self.zero] = zero.sandwich(square)
            result[self.mean, self.zero] = design.cross(mixed, zero)
            result[self.zero, self.mean] = result[self.mean, self.zero].T
            parts = [(design, weights, mixed), (zero, mixed, square)]
        if state.mode and self.pattern:
            effects, count = self.pattern.effects, self.zero.stop
            theta = point[self.theta] if self.absorbed is None else self.absorbed
            cross = np.hstack([effects.cross(*part) for part in parts])
            cross = effects.scale(theta, cross, transpose=True)
            self._moves = state.mode.factor.solve(cross)
            result[:count, :count] -= cross.T @ self._moves

        if isinstance(rows, NewtonSlopes):
            if rows.by_shape:
                _, square, *shared = rows.by_shape
                sums = [x.transpose_matvec(w) for (x, *_), w in zip(parts, shared, strict=True)]
                result[-1] = result[:, -1] = -np.concatenate([*sums, [square.sum()]])
            return result
        steps = np.full(len(point), 1e-4)
        steps[self.theta] = 3e-4 * (np.abs(point[self.theta]) + 0.1 * self.typical)
        moved = np.arange(self.shape.start, len(point))
        if self.rough is not None:
            result[self.theta, self.theta], self.rough = self.rough, None
            moved = moved[: len(self.family.free)]
            if self.lift is not None:
                # The rough information is at a fixed mean, which θ raises as the intercept does.
                rise = np.outer(self.lift, point[self.theta])
                across = result[self.mean, self.mean] @ rise
                result[self.mean, self.theta], result[self.theta, self.mean] = across, across.T
                result[self.theta, self.theta] += rise.T @ across
        self._difference(state, result, moved, steps)
        return result

    def _difference(self, state: State, result: Floats, at: np.ndarray, steps: Floats) -> None:
        """Overwrite these rows and columns of the information with differences of the gradient."""

        def nearby(point: Floats) -> tuple[float, Floats]:
            evaluated = self.objective(point)
            self._resume(state)
            return evaluated

        rows = differenced(nearby, state.point, state.gradient, zip(at, steps[at], strict=True))
        rows[:, at] = (rows[:, at] + rows[:, at].T) / 2
        result[at], result[:, at] = rows, rows.T

    def exact_information(self, point: Floats, information: Floats) -> Floats:
        """`information`, with the log-determinant's curvature if the intercept shows it matters."""
        state, count = self.state(point), self.zero.stop
        if state is None or state.mode is None or self.absorbed is not None or not count:
            return information
        # The share of the curvature left out is at most about half the posterior variance.
        if np.average(state.mode.factor.variance, weights=np.abs(state.mode.weights)) < 0.04:
            return information
        steps = 0.01 / np.sqrt(np.diag(positive_definite(information)))
        exact = information.copy()
        self._difference(state, exact, np.arange(1), steps)
        if abs(exact[0, 0] / information[0, 0] - 1) < 0.02:
            return information
        self._difference(state, exact, np.arange(count), steps)
        return exact

    def reach(self, point: Floats, step: Floats) -> float:
        """The length of a step, where 1 is the longest worth trying."""
        lengths = [*np.abs(step[self.shape]) / 2]
        lengths += [*np.abs(step[self.theta]) / (np.abs(point[self.theta]) + self.typical / 2)]
        for predictor, span in (
            (self.regression.mean, self.mean),
            (self.regression.zero, self.zero),
        ):
            if predictor and not self.family.link.additive:
                design = predictor.design
                if np.abs(step[span]) @ design.extent > 3:
                    lengths.append(np.abs(design.matvec(step[span])).max() / 3)
        return float(max(lengths, default=0.0))

    def search(
        self, start: Floats, max_steps: int, tolerance: float = 1e-9, refresh: int = 1
    ) -> Optimum:
        """Climb from `start`: by Newton's method, or BFGS where a Hessian costs several modes."""
        with np.errstate(all="ignore"):
            state = self.state(start) if self.pattern else None
        return maximise(
            self.objective,
            start,
            self.information,
            reach=self.reach,
            tolerance=tolerance,
            max_steps=max_steps,
            refresh=refresh if self.pattern is None else 15,
            restrictions=self.restrictions,
            rounding=rounding(state.rows, state.rows.by_eta[1]) if state else 0.0,
            slack=slack_of(self.pattern) if self.absorbed is None else 0.0,
        )

    def _stepped(self, state: State, step: Floats) -> State:
        """The estimates a short step on, with the likelihood that the step promises."""
        assert state.mode is not None
        point = state.point + step
        point[self.theta] *= state.point[self.theta] != 0
        evaluated = self._at(point, effects_only=True)
        if evaluated is None or evaluated[2] is None:
            return state
        value = state.value + float(state.gradient @ step) / 2
        return State(point, evaluated[0], replace(state.mode, v=evaluated[2].v), value, 0 * step)

    def solution(self, optimum: Optimum, *, rough: bool = False) -> Solution | None:
        """The estimates at the end of a search, with their standard errors.

        If these may be `rough`, the search's own curvature serves for θ. A search with crossed
        terms may then also have ended a step early: that step is taken here, where it needs no
        factorisation.
        """
        point, limits = optimum.point, self.restrictions
        state = self.state(point)
        if state is None:
            return None
        count, information, converged = self.zero.stop, optimum.information, optimum.converged
        gradient = state.gradient + limits.log_prior(point)[1]
        if self.pattern and rough and converged and self.pattern.crossed:
            state = self._stepped(state, limits.step(point, gradient, information))
            point = state.point
        elif self.pattern:
            # BFGS judged convergence by its own curvature; a fresh one has the last word.
            self.rough, self.lift = information[self.theta, self.theta] if rough else None, None
            information = self.information(point, state.gradient)
            if not rough:
                information = self.exact_information(point, information)
            information = positive_definite(information + limits.precision)
            step = limits.step(point, gradient, information)
            converged = converged and bool(gradient @ step < GAINS.rough)
        covariance = limits.covariance(point, information)
        terms = []
        if (mode := state.mode) and self.absorbed is None:
            theta = point[self.theta]
            overlap = np.sum((self._moves @ covariance[:count, :count]) * self._moves, axis=1)
            terms = term_estimates(mode.factor, theta, mode.v, mode.weights, overlap)
        return Solution(
            family=state.rows.family,
            coefficients=point[self.mean],
            zero_coefficients=point[self.zero],
            eta=state.rows.eta,
            zeta=state.rows.zeta,
            converged=converged,
            history={"loglik": optimum.values},
            covariance=covariance[:count, :count],
            freedom=limits.spent(point, information) - (len(point) - count),
            loglik=state.value,
            terms=terms,
            point=point,
            point_covariance=covariance,
        )
