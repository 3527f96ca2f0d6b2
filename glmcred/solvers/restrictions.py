"""Linear constraints and normal priors on coefficients, as every solver's step sees them.

Each step is then a quadratic programme, which is solved through its dual.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np
from scipy import linalg

from glmcred._arrays import Bools, Floats, Ints
from glmcred.errors import ConstraintError
from glmcred.linalg.bordered import Bordered
from glmcred.linalg.threads import threads_for

_SLACK = 1e-8
"""On the log scale: well above a quadratic programme's rounding, and far below any price's."""


@dataclass(frozen=True, eq=False)
class Restrictions:
    """lower ≤ rows·b ≤ upper, and a prior under which prior_rows·b ~ N(prior_mean, prior_sd²)."""

    rows: Floats
    lower: Floats
    upper: Floats
    prior_rows: Floats
    prior_mean: Floats
    prior_sd: Floats

    @classmethod
    def none(cls, width: int) -> Restrictions:
        rows, empty = np.zeros((0, width)), np.zeros(0)
        return cls(rows, empty, empty, rows, empty, empty)

    @property
    def any(self) -> bool:
        """Whether there is any constraint or prior."""
        return bool(len(self.rows) or len(self.prior_rows))

    def widened(self, width: int) -> Restrictions:
        """The same restrictions on a vector with further, unrestricted entries at its end."""
        padding = ((0, 0), (0, width - self.rows.shape[1]))
        return replace(
            self, rows=np.pad(self.rows, padding), prior_rows=np.pad(self.prior_rows, padding)
        )

    def given(self, free: Ints, held: Floats) -> Restrictions:
        """The restrictions on the `free` entries, with the rest at `held` (zero where free)."""
        shift = self.rows @ held
        open_rows = np.any(self.rows[:, free] != 0, axis=1)
        return Restrictions(
            self.rows[open_rows][:, free],
            (self.lower - shift)[open_rows],
            (self.upper - shift)[open_rows],
            self.prior_rows[:, free],
            self.prior_mean - self.prior_rows @ held,
            self.prior_sd,
        )

    def at_dispersion(self, dispersion: float) -> Restrictions:
        """For an objective that is the log-likelihood times `dispersion`."""
        return replace(self, prior_sd=self.prior_sd / np.sqrt(dispersion))

    @property
    def precision(self) -> Floats:
        """The information that the prior adds."""
        scaled = self.prior_rows / self.prior_sd[:, None]
        return scaled.T @ scaled if len(scaled) else np.zeros((scaled.shape[1],) * 2)

    def log_prior(self, point: Floats) -> tuple[float, Floats]:
        """The prior's log-density, without its constant, and the gradient of that."""
        distance = (self.prior_rows @ point - self.prior_mean) / self.prior_sd
        return -0.5 * float(distance @ distance), -self.prior_rows.T @ (distance / self.prior_sd)

    def feasible(self, point: Floats) -> bool:
        values = self.rows @ point
        return bool(np.all((values >= self.lower - _SLACK) & (values <= self.upper + _SLACK)))

    def binding(self, point: Floats) -> Bools:
        """Which constraints hold with equality."""
        values = self.rows @ point
        return np.minimum(values - self.lower, self.upper - values) <= _SLACK

    def step(self, point: Floats, gradient: Floats, information: Floats) -> Floats:
        """The feasible step d that maximises gradient·d − d·information·d / 2.

        Raises LinAlgError unless `information` is positive definite.
        """
        if not len(point):
            return point
        if not len(self.rows) and (bordered := Bordered.within(information)):
            return bordered.solve(gradient)
        with threads_for(len(point)):
            factor = np.linalg.cholesky(information)
        step: Floats = linalg.cho_solve((factor, True), gradient, check_finite=False)
        values = self.rows @ (point + step)
        if np.all((values >= self.lower) & (values <= self.upper)):
            return step
        # Whitened by the factor, the correction is the shortest vector that meets the constraints.
        rows = linalg.solve_triangular(factor, self.rows.T, lower=True).T
        needs = np.concatenate([self.lower - values, values - self.upper])
        finite = np.isfinite(needs)
        shortest = _least_distance(np.vstack([rows, -rows])[finite], needs[finite])
        step += linalg.solve_triangular(factor.T, shortest)
        return step

    def covariance(self, point: Floats, information: Floats) -> Floats:
        """The inverse of `information` along the constraints that bind at `point`."""
        if not self.binding(point).any() and (bordered := Bordered.within(information)):
            with suppress(np.linalg.LinAlgError):  # Rounding can defeat it, where means run off.
                return bordered.inverse()
        root = np.sqrt(np.diag(information))
        scaled = information / np.outer(root, root)
        bound = self.rows[self.binding(point)] / root
        if len(bound):
            free = linalg.null_space(bound / np.linalg.norm(bound, axis=1, keepdims=True))
            inverse = free @ np.linalg.solve(free.T @ scaled @ free, free.T)
        else:
            with threads_for(len(point)):
                inverse = np.linalg.inv(scaled)
        covariance: Floats = inverse / np.outer(root, root)
        return covariance

    def spent(self, point: Floats, information: Floats) -> float:
        """The degrees of freedom that the data pay for; `information` includes the prior's."""
        if not self.any:
            return float(len(point))
        return float(np.sum(self.covariance(point, information) * (information - self.precision)))


def _least_distance(rows: Floats, needs: Floats) -> Floats:
    """The shortest z with rows·z ≥ needs, through its dual, a non-negative least squares."""
    from scipy.optimize import nnls

    length = np.linalg.norm(rows, axis=1)
    length[length == 0] = 1.0
    rows, needs = rows / length[:, None], needs / length
    size = needs.max()
    target = np.zeros(rows.shape[1] + 1)
    target[-1] = 1.0
    # Rounding can leave the two sides of an equality a hair apart, which would read as a conflict.
    eased = needs - 1e-12 / length
    dual, miss = nnls(np.vstack([rows.T, eased / size]), target, maxiter=30 * len(rows) + 100)
    if miss < 1e-9:
        raise ConstraintError("The constraints cannot all hold at once.")
    active = dual > 0
    if not active.any():
        return np.zeros(rows.shape[1])
    shortest: Floats = np.linalg.lstsq(rows[active], needs[active], rcond=None)[0]
    return shortest
