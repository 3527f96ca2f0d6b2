"""The alternation of a penalised fit: a GLM pass over the rows, and a mixed model on its sums."""

from __future__ import annotations

import operator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from glmcred._arrays import Floats, Ints
from glmcred._batched import dots, is_batched, sums
from glmcred.linalg.joint_design import CrossProducts, JointDesign
from glmcred.solvers.credibility.large_claims import SHARES
from glmcred.solvers.penalised.curve_shapes import CurvePrior, Shape
from glmcred.solvers.penalised.variance_search import average_curves, climb, scoring_step
from glmcred.solvers.penalised.within_levels import WithinLevels
from glmcred.solvers.penalised.working_model import (
    Point,
    Posterior,
    Shrinkage,
    WorkingModel,
)
from glmcred.solvers.penalised.working_response import WorkingResponse
from glmcred.solvers.restrictions import Restrictions
from glmcred.solvers.tolerances import TINY

_LONGEST = 3.0
"""The most that one pass may move a log rate."""
_NEAR, _PATIENCE = 0.25, 6
"""Parts are judged once a pass moves the log rates by less than this, or after so many passes."""
_STEADY, _LIMIT_BY = 0.1, 3
"""The same for choosing the limit. The first passes cannot tell a large claim from a dear risk."""
_SETTLED_CURVE = 1.0
"""After a revision that moves no curve by this log-likelihood, the next would be far smaller."""
_REVISIONS = 10
"""After this many the curves' shapes are held, lest a borderline jump come and go for ever."""


class Tolerances(NamedTuple):
    """When a search for the variances has settled."""

    min_gain: float
    """The log-likelihood that a further step must promise."""
    max_change: float
    """The root mean square of the last pass's change to the log rates."""
    weight_slack: float
    """The share by which the weights may move before the cross-products are formed again."""
    swaps: int = 0
    """How often a term's smooth parts may be offered the work of its rough ones."""


SCREENING = Tolerances(min_gain=0.1, max_change=0.04, weight_slack=0.1)
"""Enough to rank candidate terms, whose gains must pass 2."""
WARM_SCREENING = SCREENING._replace(weight_slack=0.3)
"""A further term moves the weights little, so the earlier cross-products nearly always serve."""
FINAL = Tolerances(min_gain=0.03, max_change=0.02, weight_slack=0.15, swaps=3)
"""This leaves each variance within a quarter of its standard error. The effects are then made
exact for those variances, whatever the slack."""
EXACT = Tolerances(min_gain=2e-3, max_change=0.005, weight_slack=0.02, swaps=3)
"""For mgcv's terms, whose rates must come within 0.5% of its own; and for a family whose shape
is estimated, which must be seen to collapse where it does."""
_TENSOR_GAIN = 1e-5
"""The two variances of a tensor product trade off along a long, flat ridge."""


class Passes:
    """A fit in progress."""

    def __init__(
        self,
        design: JointDesign,
        response: WorkingResponse,
        shrinkage: Shrinkage,
        restrictions: Restrictions,
        offset: Floats | None,
        point: Point,
        products: CrossProducts | None = None,
    ) -> None:
        self.design, self.response, self.shrinkage = design, response, shrinkage
        self.restrictions, self.products = restrictions, products
        self.point, self.offset = point, offset
        self.eta = self._predictor()
        self.edf, self.dispersion, self._judged = 1.0, 1.0, False
        self.curves: dict[int, CurvePrior] = {}
        """By block, the curves whose shapes are still to be averaged over."""
        self.shapes: dict[int, Shape] = {}
        self.share: float | None = None
        """The share of the claims that is limited. None until it is chosen."""
        self.changes: list[float] = []
        """For each pass, the weighted root mean square of its change to the predictor."""
        self._move: Floats | None = None
        self._swings = 0
        """The number of passes that have undone most of the one before."""

    def _predictor(self) -> Floats:
        eta = self.design.predictor(*self.point)
        return eta if self.offset is None else eta + self.offset

    def _move_to(self, point: Point, eta: Floats) -> None:
        """Rows that stay in an engine keep no predictor, so theirs is not built up step by step."""
        self.point = point
        self.eta = self._predictor() if is_batched(eta) else eta

    def posterior(self, variances: Floats, slack: float) -> Posterior:
        """The working model here. Cross-products are kept while the weights move under `slack`."""
        factors = self.design.terms
        if isinstance(self.design, WithinLevels):
            self.eta, factors = self.design.balanced(self.eta, self.response), self.design.leaves
        weights, old = self.response.weights(self.eta), self.products
        if old is None or operator.gt(*sums(np.abs(weights - old.weights), slack * weights)):
            old = self.products = self.design.cross_products(weights)
            self._judged = False
        # A count's dispersion is 1 or near it, and hardly moves while the weights do not.
        if not self._judged or "dispersion" in self.response.family.free:
            self.dispersion = self.response.dispersion(self.eta, self.edf, factors)
            self._judged = True
        self.slopes = self.response.slopes(self.eta)
        model = WorkingModel(
            self.design,
            old,
            self.dispersion,
            self.point,
            self._score(),
            self.restrictions,
            self.shrinkage,
        )
        return Posterior(model, variances)

    def _score(self) -> Point:
        dense, wide = self.design.scores(self.slopes.slope / self.dispersion)
        return Point(dense + self.restrictions.log_prior(self.point.dense)[1], wide)

    def search(
        self, variances: Floats, tries: Ints, most: int, limits: Tolerances, *, warm: bool = False
    ) -> tuple[Posterior, bool]:
        """Pass over the rows until the variances settle; and whether they did, in `most` passes.

        `tries` is how often each part may enter, and `warm` whether the start is nearly right.
        """
        if limits is EXACT and (np.count_nonzero(self.shrinkage.penalties, axis=0) > 1).any():
            limits = limits._replace(min_gain=_TENSOR_GAIN)
        response, change, revisions = self.response, 0.0 if warm else np.inf, 0
        parts: list[int] = []
        for number in range(most):
            if response.has_large_claims:
                expected = response.supported(self.eta, self.design.levels(*self.point))
                if self.share is None and (change < _STEADY or number >= _LIMIT_BY):
                    self.share = response.claims(expected).best_share()
                response.limit(expected, SHARES[0] if self.share is None else self.share)
            posterior, settled = self.posterior(variances, limits.weight_slack), False
            if change < _NEAR or number >= _PATIENCE:
                moved = 0.0
                if self.curves and revisions < _REVISIONS:
                    posterior, shapes, moved = average_curves(posterior, self.curves, response.unit)
                    self.shrinkage, revisions = posterior.model.shrinkage, revisions + 1
                    self.shapes |= shapes
                    parts.append(sum(len(shape.parts) for shape in shapes.values()))
                    # A jump that has come and gone again is borderline, and stays out.
                    if len(parts) > 2 and parts[-3] == parts[-1] < parts[-2]:
                        revisions, moved = _REVISIONS, 0.0
                posterior, settled, swaps = climb(posterior, tries, limits.min_gain, limits.swaps)
                limits = limits._replace(swaps=swaps)
                settled &= moved < _SETTLED_CURVE
            else:
                posterior = scoring_step(posterior, 0 * tries, 1.0)[0]
            variances = posterior.variances
            self.edf = freedom(posterior)
            change = self._step(posterior)
            reshaped = response.reshape(self.eta, self.edf)
            self.changes.append(change)
            chosen = self.share is not None or not response.has_large_claims
            if (
                settled
                and chosen
                and change < limits.max_change
                and reshaped < 10 * limits.min_gain
            ):
                return posterior, True
        return posterior, False

    def _step(self, posterior: Posterior) -> float:
        """Move to the working model's mode, or as far towards it as the likelihood bears out."""
        step = posterior.mode.plus(self.point, -1.0)
        move, weights = self.design.predictor(*step), posterior.model.products.weights
        pairs = [(weights * move, move), (self.slopes.slope, move)]
        if self._move is not None:
            pairs += [(weights * self._move, each) for each in (move, self._move)]
        size, rise, *last = dots(*pairs)
        # On few claims the dispersion and the variances can chase each other round for ever.
        if last and -last[0] > 0.5 * last[1]:
            self._swings += 1
        self._move = move
        length, moved = 1 / max(self._swings - 2, 1), None
        if not self.response.family.link.additive:
            length = min(length, _LONGEST / max(float(np.abs(move).max()), TINY))
            pulled = posterior.weighted(step)
            prior = pulled.dot(self.point) + self._prior_slope(step)
            before = rise / self.dispersion - prior
            moved = self.eta + length * move
            after = self.response.slopes(moved).slope @ move / self.dispersion
            after -= prior + length * (pulled.dot(step) + self._prior_curvature(step))
            if before > 0 and after < -0.3 * before:
                length, moved = length * max(float(before / (before - after)), 0.3), None
        # The slopes are remembered by their predictor, so the next pass has them already.
        moved = self.eta + length * move if moved is None else moved
        self._move_to(self.point.plus(step, length), moved)
        return float(np.sqrt(size / weights.sum())) / self.response.unit

    def move(self, step: Point) -> None:
        """Add a step to the effects."""
        self._move_to(self.point.plus(step), self.eta + self.design.predictor(*step))

    def _prior_slope(self, step: Point) -> float:
        slope = self.restrictions.log_prior(self.point.dense)[1] + self.shrinkage.tilt
        return -float(slope @ step.dense)

    def _prior_curvature(self, step: Point) -> float:
        limits = self.restrictions
        return float(np.sum((limits.prior_rows @ step.dense / limits.prior_sd) ** 2))

    def polish(self, posterior: Posterior, tolerance: float, most: int) -> tuple[Posterior, bool]:
        """Find the exact mode at these variances, within the constraints; and whether it was found.

        The working model's equations precondition conjugate gradients on the true likelihood.
        """
        held = Point(np.zeros(self.design.width), [])
        held.dense[posterior.active] = self.point.dense[posterior.active]
        pairs = zip(posterior.wide_variances, self.point.wide, strict=True)
        held.wide.extend(effects * (v > 0) for v, effects in pairs)
        if (dropped := held.plus(self.point, -1.0)).dot(dropped):
            self._move_to(held, self.eta + self.design.predictor(*dropped))
        self.point, limits = held, self.restrictions
        last: tuple[Point, Point, float] | None = None
        for number in range(1, most + 1):
            if isinstance(self.design, WithinLevels) and len(limits.rows):
                # A constraint can move a curve too far for the levels to follow it linearly.
                self.eta = self.design.balanced(self.eta, self.response)
            self.slopes = self.response.slopes(self.eta)
            if not number % 10:
                # Constraints, or a level with no claims, have moved the weights far.
                products = self.design.cross_products(self.response.weights(self.eta))
                model = replace(posterior.model, products=products, point=self.point)
                posterior, last = Posterior(model, posterior.variances), None
            gradient = self._score().plus(posterior.weighted(self.point), -1.0)
            gradient.dense[:] += self.shrinkage.tilt
            step = posterior.direction(self.point, gradient)
            rise, feasible = gradient.dot(step), limits.feasible(self.point.dense)
            if feasible and rise < tolerance:
                return posterior, True
            if last is not None and not len(limits.rows):
                step = step.plus(last[0], max((rise - last[1].dot(step)) / last[2], 0.0))
            last, move = (step, gradient, rise), self.design.predictor(*step)
            length = 1.0
            if feasible:
                curvature = self.slopes.curvature.clip(0) @ move**2 / self.dispersion
                curvature += posterior.weighted(step).dot(step) + self._prior_curvature(step)
                length = gradient.dot(step) / curvature
                longest = _LONGEST * self.response.unit / max(float(np.abs(move).max()), TINY)
                length = float(np.clip(length, -longest / 2, longest / 2))
                length = float(np.clip(length, 0, 1)) if len(limits.rows) else length
            self._move_to(self.point.plus(step, length), self.eta + length * move)
        return posterior, False


def freedom(posterior: Posterior) -> float:
    """The effective degrees of freedom of the whole model."""
    wide = (posterior.level_edf(at).sum() for at, v in enumerate(posterior.wide_variances) if v)
    return float(posterior.column_edf().sum() + sum(wide)) + posterior.model.design.absorbed
