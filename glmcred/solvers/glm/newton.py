"""The generalised linear model, by Newton's method on the quasi-likelihood.

Steps are halved until they gain. Long steps that gain nothing reveal a maximum at infinity.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from glmcred._arrays import Bools, Floats, chunks, group_sum
from glmcred._batched import additive, row_wise, row_wise_parts
from glmcred.families.links import Link, ProbabilityLink
from glmcred.families.observations import Observations
from glmcred.linalg.bordered import Bordered
from glmcred.linalg.matrix import DesignMatrix
from glmcred.solvers.restrictions import Restrictions
from glmcred.solvers.tolerances import PREDICTORS

_ALL = slice(None)


@dataclass(frozen=True, eq=False)
class GlmSolution:
    coefficients: Floats
    eta: Floats
    converged: bool
    values: list[float]
    """The quasi-likelihood before each step."""
    diverging: Bools | None = None
    """The records whose estimate runs off to a mean of 0 (or 1), if any do."""


@dataclass(frozen=True, eq=False)
class Glm:
    """A model with Var(rate) ∝ V(mean) / volume. V is mean^power under the log link."""

    design: DesignMatrix
    observations: Observations
    link: Link
    power: float

    @property
    def row_array(self) -> Floats:
        return self.observations.rate

    def quasi_likelihood(self, rows: slice, eta: Floats) -> tuple[float, Floats, Floats]:
        """In some records, at unit dispersion: its value, slopes and observed curvatures."""
        weight, power = self.observations.weight[rows], self.power
        if self.link.additive:
            residual = self.observations.rate[rows] - eta
            slope = weight * residual
            return -0.5 * float(slope @ residual), slope, weight
        total = self.observations.weighted_rate[rows]
        if isinstance(self.link, ProbabilityLink):
            value, first, second = self.link.loglik(total, weight, eta, 2)
            return float(value.sum()), first, -second
        expected = self.expected_curvature(eta, rows)
        if power == 1:
            return float(total @ eta - expected.sum()), total - expected, expected
        actual = np.exp((1 - power) * eta)
        actual *= total
        rest = weight @ eta if power == 2 else expected.sum() / (2 - power)
        curvature = (2 - power) * expected + (power - 1) * actual
        return float(actual.sum() / (1 - power) - rest), actual - expected, curvature

    @row_wise_parts(2)
    def slopes(self, eta: Floats) -> tuple[Floats, Floats]:
        """The slopes and observed curvatures of all the records."""
        slope, curvature = np.empty(len(eta)), np.empty(len(eta))
        for run in chunks(len(eta)):
            _, slope[run], curvature[run] = self.quasi_likelihood(run, eta[run])
        return slope, curvature

    @row_wise
    def expected_curvature(self, eta: Floats, rows: slice = _ALL) -> Floats:
        """Fisher's weights at unit dispersion."""
        weight = self.observations.weight[rows]
        if isinstance(self.link, ProbabilityLink):
            return weight * self.link.information(eta)
        if self.link.additive or self.power == 2:
            return weight
        curvature = np.exp(eta if self.power == 1 else (2 - self.power) * eta)
        curvature *= weight
        return curvature

    @additive
    def pearson(self, eta: Floats) -> float:
        """Pearson's χ² over the original rows."""
        observations, mean = self.observations, self.link.mean(eta)
        squares = observations.weight * (observations.rate - mean) ** 2
        if observations.spread is not None:
            squares += observations.spread
        if self.link.additive:
            return float(squares.sum())
        variance: Floats
        if isinstance(self.link, ProbabilityLink):
            variance = mean * self.link.complement(eta)
        else:
            variance = mean**self.power
        return float(np.sum(squares / np.maximum(variance, np.finfo(float).tiny)))

    def level(self, offset: Floats | None) -> float:
        """The constant predictor at which the expected total is about the actual one."""
        weight = self.observations.weight
        mean = float(weight @ self.observations.rate / weight.sum())
        if self.link.multiplicative:
            scale = 1.0 if offset is None else weight @ np.exp(offset) / weight.sum()
            return float(np.log(mean / scale))
        shift = 0.0 if offset is None else weight @ offset / weight.sum()
        return float(self.link.predictor(np.array(mean)) - shift)

    def start(self, constant: Floats, offset: Floats | None) -> Floats:
        """Coefficients to start from: the overall level, or better, the fit to the cells' sums.

        With no numbers and no offset that fit is the answer, and the rows only confirm it. Numbers
        enter by their mean in each cell, which says enough only where the cells are many.
        """
        design, rows = self.design, self.observations
        level = self.level(offset) * constant
        enough = design.cells >= 50 * design.width or not len(design.dense_at)
        if design.rows < 8 * design.cells or design.crossed is not None or not enough:
            return level
        weight = group_sum(design.cell, rows.weight, design.cells)
        if not weight.all():
            return level

        def mean(weighted: Floats) -> Floats:
            return group_sum(design.cell, weighted, design.cells) / weight

        dense = np.reshape([mean(rows.weight * x) for x in design.dense], (-1, design.cells))
        cells = replace(design, cell=np.arange(design.cells), dense=dense)
        pooled = replace(
            self, design=cells, observations=Observations(mean(rows.weighted_rate), weight)
        )
        start = pooled.solve(level, None if offset is None else mean(rows.weight * offset))
        # A number that hardly varies between cells can get a wild coefficient there.
        sane = np.abs(start.coefficients * design.extent)[design.dense_at].sum() < 5
        return start.coefficients if start.converged and sane else level

    @additive
    def _equations(
        self, point: Floats, offset: Floats | None, bordered: bool
    ) -> tuple[float, Floats, Floats | Bordered, float]:
        """In one pass: the quasi-likelihood, its gradient, information and total curvature."""

        def terms(rows: slice, eta: Floats) -> tuple[float, Floats, Floats]:
            if offset is not None:
                eta += offset[rows]
            return self.quasi_likelihood(rows, eta)

        design = self.design
        return (design.bordered_equations if bordered else design.normal_equations)(point, terms)

    def solve(
        self,
        start: Floats,
        offset: Floats | None = None,
        restrictions: Restrictions | None = None,
        *,
        tolerance: float = PREDICTORS.final,
        max_steps: int = 100,
    ) -> GlmSolution:
        """Step until no predictor moves by `tolerance`. The error left is about its square."""
        design = self.design
        limits = restrictions or Restrictions.none(design.width)

        def predictor(at: Floats) -> Floats:
            eta = design.matvec(at)
            if offset is not None:
                eta += offset
            return eta

        unit = float(np.abs(self.observations.rate).max() or 1) if self.link.additive else 1.0
        point, values = start, []
        # A large factor's block is diagonal, unless a prior or a constraint joins its levels.
        bordered = design.wide is not None and not limits.any

        def newton(information: Floats | Bordered, damping: Floats, times: float = 1) -> Floats:
            if isinstance(information, Bordered):
                return information.plus_diagonal(times * damping).solve(gradient)
            added = limits.precision + np.diag(damping)
            return limits.step(point, gradient, information + times * added)

        value, gradient, information, mass = self._equations(point, offset, bordered)
        for _ in range(max_steps):
            values.append(value)
            prior, pull = limits.log_prior(point)
            gradient, mass = gradient + pull, abs(mass)
            # A trace of damping keeps the step finite where a level has no claims.
            damping = 1e-14 * mass * design.extent**2
            try:
                step = newton(information, damping)
            except np.linalg.LinAlgError:
                # The inverse Gaussian's observed curvature can be negative far from the optimum.
                expected = design.sandwich(self.expected_curvature(predictor(point)))
                step = newton(expected, damping, 1e3)
            longest, feasible = design.longest(step / unit), limits.feasible(point)
            if longest < tolerance:
                return GlmSolution(point + step, predictor(point + step), True, values)
            if feasible and longest > 0.1 and gradient @ step < 1e-11 * mass * unit**2:
                # Long steps that gain nothing: the maximum lies at infinity.
                move = np.abs(design.matvec(step / unit))
                if move.max() > 0.1:
                    point, diverging = point + step, move > move.max() / 4
                    return GlmSolution(point, predictor(point), False, values, diverging)

            if feasible and not self.link.additive:
                step *= min(1.0, 4 / longest)
            floor = value + prior - 1e-12 * (abs(value) + mass) if feasible else -np.inf
            for _ in range(30):
                with np.errstate(over="ignore", invalid="ignore"):
                    value, gradient, information, mass = self._equations(
                        point + step, offset, bordered
                    )
                if value + limits.log_prior(point + step)[0] >= floor:
                    break
                step /= 2
            else:
                break
            point = point + step
        return GlmSolution(point, predictor(point), False, values)
