"""The generalised linear model, by Newton's method on the quasi-likelihood."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import expit, logit

from glmcred._arrays import Bools, Floats
from glmcred.families.base import Link, inverse_link
from glmcred.families.observations import Observations
from glmcred.solvers.matrix import DesignMatrix
from glmcred.solvers.restrictions import Restrictions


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

    def quasi_likelihood(self, eta: Floats) -> tuple[float, Floats, Floats]:
        """At unit dispersion: its value, and by record its slope and observed curvature."""
        rate, weight, power = self.observations.rate, self.observations.weight, self.power
        if self.link == "identity":
            slope = weight * (rate - eta)
            return -0.5 * float(slope @ (rate - eta)), slope, weight
        total = self.observations.repeated(self.observations.total)
        if self.link == "logit":
            mean = expit(eta)
            value = total @ eta - weight @ np.logaddexp(0, eta)
            return float(value), total - weight * mean, weight * mean * expit(-eta)
        expected = self.expected_curvature(eta)
        if power == 1:
            return float(total @ eta - expected.sum()), total - expected, expected
        actual = np.exp((1 - power) * eta)
        actual *= total
        rest = weight @ eta if power == 2 else expected.sum() / (2 - power)
        curvature = (2 - power) * expected + (power - 1) * actual
        return float(actual.sum() / (1 - power) - rest), actual - expected, curvature

    def expected_curvature(self, eta: Floats) -> Floats:
        """Fisher's weights at unit dispersion."""
        weight = self.observations.weight
        if self.link == "logit":
            spread: Floats = expit(eta) * expit(-eta)
            return weight * spread
        if self.link == "identity" or self.power == 2:
            return weight
        curvature = np.exp(eta if self.power == 1 else (2 - self.power) * eta)
        curvature *= weight
        return curvature

    def pearson(self, eta: Floats) -> float:
        """Pearson's χ² over the original rows."""
        observations, mean = self.observations, inverse_link(self.link, eta)
        squares = observations.weight * (observations.rate - mean) ** 2
        if observations.spread is not None:
            squares += observations.spread
        if self.link == "identity":
            return float(squares.sum())
        variance = mean * expit(-eta) if self.link == "logit" else mean**self.power
        return float(np.sum(squares / np.maximum(variance, np.finfo(float).tiny)))

    def level(self, offset: Floats | None) -> float:
        """The constant predictor at which the expected total is about the actual one."""
        weight = self.observations.weight
        mean = float(weight @ self.observations.rate / weight.sum())
        if self.link == "log":
            scale = 1.0 if offset is None else weight @ np.exp(offset) / weight.sum()
            return float(np.log(mean / scale))
        shift = 0.0 if offset is None else weight @ offset / weight.sum()
        return float((logit(mean) if self.link == "logit" else mean) - shift)

    def solve(
        self,
        start: Floats,
        offset: Floats | None = None,
        restrictions: Restrictions | None = None,
        *,
        tolerance: float = 1e-5,
        max_steps: int = 100,
    ) -> GlmSolution:
        """Step until no predictor moves by `tolerance`. The error left is about its square."""
        design = self.design
        limits = restrictions or Restrictions.none(design.width)
        coefficients, eta = start, design.matvec(start)
        if offset is not None:
            eta += offset
        value, slope, curvature = self.quasi_likelihood(eta)
        values: list[float] = []
        while len(values) < max_steps:
            values.append(value)
            prior, pull = limits.log_prior(coefficients)
            gradient = design.transpose_matvec(slope) + pull
            mass = abs(float(curvature.sum()))
            # A trace of damping keeps the step finite where a level has no claims.
            added = limits.precision + np.diag(1e-14 * mass * design.extent**2)
            try:
                step = limits.step(coefficients, gradient, design.sandwich(curvature) + added)
            except np.linalg.LinAlgError:
                # The inverse Gaussian's observed curvature can be negative far from the optimum.
                information = design.sandwich(self.expected_curvature(eta)) + added
                step = limits.step(coefficients, gradient, information + 1e3 * added)
            move = design.matvec(step)
            longest = max(move.max(), -move.min())
            if self.link == "identity":
                longest /= np.abs(self.observations.rate).max() or 1.0
            feasible = limits.feasible(coefficients)
            if longest < tolerance:
                eta += move
                return GlmSolution(coefficients + step, eta, True, values)
            if feasible and longest > 0.1 and gradient @ step < 1e-11 * mass:
                # Long steps that gain nothing: the maximum lies at infinity.
                diverging = np.abs(move) > longest / 4
                return GlmSolution(coefficients + step, eta + move, False, values, diverging)

            length = min(1.0, 4 / longest) if feasible and self.link != "identity" else 1.0
            floor = value + prior - 1e-12 * (abs(value) + mass) if feasible else -np.inf
            for _ in range(30):
                trial = eta + move if length == 1 else eta + length * move
                with np.errstate(over="ignore", invalid="ignore"):
                    value, slope, curvature = self.quasi_likelihood(trial)
                if value + limits.log_prior(coefficients + length * step)[0] >= floor:
                    break
                length /= 2
            else:
                break
            coefficients, eta = coefficients + length * step, trial
        return GlmSolution(coefficients, eta, False, values)
