"""The linear mixed model that one GLM pass gives, and its restricted likelihood.

Every coefficient has an independent normal prior, whose variance is set by the variances v of a few
*parts*, such as the straight line or the spikes of a curve. With V the covariance of the working
response, P its inverse with the free coefficients projected out, and r the score at the posterior
mode, the restricted log-likelihood has

    gradient     (r' Kⱼ r − tr(P Kⱼ)) / 2,     where Kⱼ = ∂V/∂vⱼ,
    information  tr(P Kⱼ P Kₖ) / 2.

A part whose variance is zero leaves the equations, so that they shrink as the search goes on.
"""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from glmcred._arrays import Bools, Floats, Ints, group_sum
from glmcred._lazy import cached_property
from glmcred.linalg.joint_design import CrossProducts, JointDesign
from glmcred.linalg.threads import threads_for
from glmcred.solvers.penalised.curve_shapes import CurvePrior
from glmcred.solvers.restrictions import Restrictions
from glmcred.solvers.tolerances import TINY


class Point(NamedTuple):
    """A value for each column of a `JointDesign`."""

    dense: Floats
    wide: list[Floats]

    def plus(self, other: Point, times: float = 1.0) -> Point:
        """This point moved by a multiple of another."""
        wide = [a + times * b for a, b in zip(self.wide, other.wide, strict=True)]
        return Point(self.dense + times * other.dense, wide)

    def dot(self, other: Point) -> float:
        """The inner product."""
        wide = sum(a @ b for a, b in zip(self.wide, other.wide, strict=True))
        return float(self.dense @ other.dense + wide)


@dataclass(frozen=True, eq=False)
class Shrinkage:
    """The priors. The parts of the dense block come first, and then one for each wide factor."""

    penalties: Floats
    """Dense parts × columns. A column's precision is the sum of its penalties over v."""
    ridge: Floats
    """A known precision for each column. It is slight, and keeps every estimate finite, except in
    the columns of an averaged curve. There it and `tilt` stand in for the curve's many shapes."""
    tilt: Floats
    """For each column, that precision times the prior mean."""
    pull: Floats
    """For each part, the log prior lost per unit of its variance."""
    least_gain: Floats
    """For each part, the log-likelihood that it must add if it is to stay."""
    owner: Ints
    """For each part, the number of its term."""

    def with_curve(self, columns: Ints, variances: Floats, tilt: Floats | float = 0.0) -> Shrinkage:
        """With this normal prior on a curve's columns. A variance of zero holds one at zero."""
        ridge, tilts = self.ridge.copy(), self.tilt.copy()
        with np.errstate(divide="ignore"):
            ridge[columns], tilts[columns] = 1 / variances, tilt
        return replace(self, ridge=ridge, tilt=tilts)

    def with_flat(self, curves: Iterable[CurvePrior]) -> Shrinkage:
        """With these curves held at zero."""
        columns = np.concatenate([np.zeros(0, np.intp), *(curve.columns for curve in curves)])
        return self.with_curve(columns, np.zeros(len(columns)))

    def precision(self, variances: Floats) -> Floats:
        """By dense column; infinite where a variance of zero holds the column at zero."""
        own = variances[: len(self.penalties)]
        found = self.ridge + (1 / own[own > 0]) @ self.penalties[own > 0]
        return np.where(self.penalties[own == 0].any(axis=0), np.inf, found)


@dataclass(frozen=True, eq=False)
class WorkingModel:
    """The quadratic approximation to the log-likelihood about `point`."""

    design: JointDesign
    products: CrossProducts
    dispersion: float
    point: Point
    score: Point
    """Of the log-likelihood and the user's priors."""
    restrictions: Restrictions
    shrinkage: Shrinkage


class Posterior:
    """A working model at given variances. Raises LinAlgError if its equations are singular."""

    def __init__(self, model: WorkingModel, variances: Floats) -> None:
        self.model, self.variances = model, variances
        precision, products = model.shrinkage.precision(variances), model.products
        self.active: Ints = np.flatnonzero(np.isfinite(precision))
        self.precision = precision[self.active]
        self.wide_variances = variances[len(model.shrinkage.penalties) :]
        self.weights = [block.weight / model.dispersion for block in products.wide]
        self.one_minus_z = [
            1 / (1 + v * w) for v, w in zip(self.wide_variances, self.weights, strict=True)
        ]
        """For each level of each wide factor."""
        self._absorbed = [
            block.cross * (np.sqrt(v * block.by_bucket(kept)) / model.dispersion)[:, None]
            for block, v, kept in zip(
                products.wide, self.wide_variances, self.one_minus_z, strict=True
            )
            if v > 0
        ]
        self.information = self.reduced(self.active)
        """Of the active columns with their priors, once the wide factors are eliminated."""
        self.information[np.diag_indices(len(self.active))] += self.precision
        with threads_for(len(self.active)):
            self.factor = linalg.cholesky(self.information, lower=True, check_finite=False)
        self._binding = np.zeros(0, dtype=bool)
        self._projections: dict[int, tuple[Floats, Floats]] = {}
        self._solve()

    def with_priors(self, shrinkage: Shrinkage) -> Posterior:
        """The same working model and variances, under other priors."""
        return Posterior(replace(self.model, shrinkage=shrinkage), self.variances)

    def reduced(self, rows: Ints, columns: Ints | None = None) -> Floats:
        """A block of the data's information, less what the wide factors absorb."""
        model, same = self.model, columns is None
        columns = rows if columns is None else columns
        block = model.products.dense.take(rows, axis=0).take(columns, axis=1)
        block /= model.dispersion
        for absorbed in self._absorbed:
            left = absorbed.take(rows, axis=1)
            block -= left.T @ (left if same else absorbed.take(columns, axis=1))
        if len(model.restrictions.prior_rows):
            scaled = model.restrictions.prior_rows / model.restrictions.prior_sd[:, None]
            block += scaled[:, rows].T @ scaled[:, columns]
        return block

    def _reduced_times(self, step: Floats) -> Floats:
        model, limits = self.model, self.model.restrictions
        result = model.products.dense @ step / model.dispersion
        result += (limits.prior_rows @ step / limits.prior_sd**2) @ limits.prior_rows
        for absorbed in self._absorbed:
            result -= (absorbed @ step) @ absorbed
        return result

    def _from_wide(self, position: int, effects: Floats) -> Floats:
        model = self.model
        return model.design.from_wide(model.products, position, effects) / model.dispersion

    def _to_wide(self, step: Floats) -> list[Floats]:
        model = self.model
        return [sums / model.dispersion for sums in model.design.to_wide(model.products, step)]

    def _solve(self) -> None:
        model, active = self.model, self.active
        gradient, value = model.score.dense + model.shrinkage.tilt, 0.0
        totals = []
        for at, (v, weight, kept) in enumerate(
            zip(self.wide_variances, self.weights, self.one_minus_z, strict=True)
        ):
            score, old = model.score.wide[at], model.point.wide[at]
            totals.append(score + weight * old)
            move = v * kept * totals[at] - old
            gradient -= self._from_wide(at, move)
            value += move @ (score - weight * move / 2) - v * np.sum((kept * totals[at]) ** 2) / 2
            value += np.log(kept).sum() / 2
        step = -model.point.dense
        step[active] = 0
        right = gradient[active] - self.precision * model.point.dense[active]
        if step.any():
            right -= self._reduced_times(step)[active]
        step[active] = linalg.cho_solve((self.factor, True), right, check_finite=False)
        dense, curved = model.point.dense + step, self._reduced_times(step)
        taken = self._to_wide(step)
        wide = [
            k * (total - t) for k, total, t in zip(self.one_minus_z, totals, taken, strict=True)
        ]
        self.residual = Point(gradient - curved, wide)
        """The score at the mode: r."""
        self.mode = Point(dense, [v * r for v, r in zip(self.wide_variances, wide, strict=True)])
        value += float(step @ (gradient - curved / 2) - self.precision @ dense[active] ** 2 / 2)
        value += np.log(self.precision[self.precision > 0]).sum() / 2
        self.value = float(
            value - np.log(np.diag(self.factor)).sum() - model.shrinkage.pull @ self.variances
        )
        """The restricted log-likelihood, less a constant, with the variances' log prior."""

    def direction(self, point: Point, gradient: Point) -> Point:
        """Newton's step from any point, within the constraints. `gradient` includes the priors'."""
        active, limits = self.active, self.model.restrictions
        shrunk = [v * kept for v, kept in zip(self.wide_variances, self.one_minus_z, strict=True)]
        right = gradient.dense.copy()
        for at, by_level in enumerate(shrunk):
            right -= self._from_wide(at, by_level * gradient.wide[at])
        step = np.zeros(len(right))
        if len(limits.rows):
            step[active] = self._within(
                limits.given(active, step), point.dense[active], right[active]
            )
        else:
            step[active] = linalg.cho_solve((self.factor, True), right[active], check_finite=False)
        left = [
            by_level - t for by_level, t in zip(gradient.wide, self._to_wide(step), strict=True)
        ]
        return Point(step, [by_level * rest for by_level, rest in zip(shrunk, left, strict=True)])

    def _within(self, limits: Restrictions, point: Floats, gradient: Floats) -> Floats:
        """The constrained step. Of a surface's thousands of constraints, few ever bind."""
        chosen = self._binding if len(self._binding) else np.zeros(len(limits.rows), dtype=bool)
        while True:
            some = replace(
                limits,
                rows=limits.rows[chosen],
                lower=limits.lower[chosen],
                upper=limits.upper[chosen],
            )
            step = some.step(point, gradient, self.information)
            values = limits.rows @ (point + step)
            broken = np.where(chosen, 0.0, np.maximum(limits.lower - values, values - limits.upper))
            if broken.max(initial=0) <= 1e-10:
                self._binding = chosen
                return step
            chosen[np.argsort(-broken)[: min(100, np.count_nonzero(broken > 1e-10))]] = True

    def weighted(self, point: Point) -> Point:
        """The priors' precision times a point."""
        dense = np.zeros(len(point.dense))
        dense[self.active] = self.precision * point.dense[self.active]
        pairs = zip(self.wide_variances, point.wide, strict=True)
        return Point(dense, [own / v if v > 0 else 0 * own for v, own in pairs])

    @cached_property
    def covariance(self) -> Floats:
        """Of the active columns."""
        with threads_for(len(self.active)):
            lower: Floats = linalg.lapack.dpotri(self.factor, lower=1)[0]
        # The factor's upper triangle was zero, and so is this one's.
        whole = lower.T + lower
        whole[np.diag_indices(len(whole))] /= 2
        return whole

    def _projected_cross(self, position: int) -> tuple[Floats, Floats]:
        """For a wide factor: (1 − Z) Z'WX C, and the part of P's diagonal that X explains."""
        block, kept = self.model.products.wide[position], self.one_minus_z[position]
        if position not in self._projections:
            cross = block.cross.take(self.active, axis=1)
            cross *= (block.by_bucket(kept) / self.model.dispersion)[:, None]
            solved = cross @ self.covariance
            explained = np.einsum("lp,lp->l", solved, cross)
            if block.bucket is not None:
                squares = block.weight**2 + TINY
                explained = squares * (explained / group_sum(block.bucket, squares))[block.bucket]
            self._projections[position] = solved, explained
        return self._projections[position]

    def level_edf(self, position: int) -> Floats:
        """For each level of a wide factor, the share of its prior variance that the data remove."""
        if not self.wide_variances[position]:
            return np.zeros(len(self.one_minus_z[position]))
        diagonal = (
            self.weights[position] * self.one_minus_z[position] - self._projected_cross(position)[1]
        )
        return np.asarray(self.wide_variances[position] * diagonal).clip(0, 1)

    def column_edf(self) -> Floats:
        """The same by dense column. Their sum is the effective degrees of freedom."""
        learnt = np.zeros(self.model.design.width)
        learnt[self.active] = 1 - self.precision * np.diag(self.covariance)
        return learnt

    def derivatives(self, wanted: Bools) -> tuple[Floats, Floats, Floats]:
        """In the variances: the gradient, and the expected and the observed information.

        Those of a wide factor are costly, so they are left at zero unless it is `wanted`.
        """
        shrinkage, precision = self.model.shrinkage, self.precision
        count, size = len(shrinkage.penalties), len(self.variances)
        variances = np.where(self.variances[:count] > 0, self.variances[:count], np.inf)
        # Kⱼ times the squared precisions, which turns P into I − C × precision and r into the mode.
        slopes = shrinkage.penalties[:, self.active] / variances[:, None] ** 2
        shrunk = slopes.any(axis=0)
        left = -self.covariance
        left[np.diag_indices(len(precision))] += shrunk / np.where(shrunk, precision, 1.0)
        mode = self.mode.dense[self.active]
        pulls = slopes * mode
        gradient, expected, average = np.zeros(size), np.zeros((size, size)), np.zeros((size, size))
        gradient[:count] = slopes @ (mode**2 - np.diag(left))
        average[:count, :count] = pulls @ left @ pulls.T
        expected[:count, :count] = slopes @ np.square(left, out=left) @ slopes.T
        for position in np.flatnonzero(wanted[count:]).tolist():
            solved, explained = self._projected_cross(position)
            at, residual = count + position, self.residual.wide[position]
            bound = self.weights[position] * self.one_minus_z[position]
            diagonal = (bound - explained).clip(0)
            gradient[at] = residual @ residual - diagonal.sum()
            expected[at, :count] = expected[:count, at] = slopes @ np.sum(solved**2, axis=0)
            expected[at, at] = bound @ diagonal
            passed = self._from_wide(position, self.one_minus_z[position] * residual)[self.active]
            moved = self.covariance @ passed
            average[at, :count] = average[:count, at] = pulls @ moved
            average[at, at] = bound @ residual**2 - passed @ moved
        return gradient / 2 - shrinkage.pull, expected / 2, average - expected / 2

    def evidence(self, columns: Ints) -> tuple[Floats, Floats]:
        """The information and the score of some dense columns, were they all out of the model."""
        outside = np.flatnonzero(~np.isin(self.active, columns))
        factor = self.factor
        if len(outside) < len(self.active):
            others = self.information.take(outside, axis=0).take(outside, axis=1)
            factor = linalg.cholesky(others, lower=True, overwrite_a=True, check_finite=False)
        across = self.reduced(self.active[outside], columns)
        if len(outside):
            across = linalg.solve_triangular(factor, across, lower=True, check_finite=False)
        information = self.reduced(columns) - across.T @ across
        score = self.residual.dense[columns] - self.model.shrinkage.tilt[columns]
        return information, score + information @ self.mode.dense[columns]

    def wide_gain(self, position: int) -> float:
        """The log-likelihood lost if a wide factor leaves, with the other variances held."""
        if not self.wide_variances[position]:
            return 0.0
        variances = self.variances.copy()
        variances[len(self.model.shrinkage.penalties) + position] = 0
        return self.value - Posterior(self.model, variances).value

    def gain(self, columns: Ints) -> float:
        """The log-likelihood lost if some dense columns leave, with the other variances held."""
        at = np.flatnonzero(np.isin(self.active, columns))
        if not len(at):
            return 0.0
        root = np.sqrt(self.precision[at])
        factor = np.linalg.cholesky(self.covariance[np.ix_(at, at)] * np.outer(root, root))
        whitened = linalg.solve_triangular(
            factor, root * self.mode.dense[self.active[at]], lower=True
        )
        return float(whitened @ whitened / 2 + np.log(np.diag(factor)).sum())


def zeros_like(design: JointDesign) -> Point:
    """The point at which every coefficient and level effect is zero."""
    return Point(np.zeros(design.width), [np.zeros(design.terms[at].size) for at in design.wide])
