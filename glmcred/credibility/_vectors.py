"""Credibility for a vector of true means: regression coefficients, or several ratios at once."""

from dataclasses import dataclass

import numpy as np

from glmcred._arrays import Floats
from glmcred.credibility._experience import Experience
from glmcred.credibility.result import report, truncate


def times(matrices: Floats, vectors: Floats) -> Floats:
    """Each matrix times its vector."""
    product: Floats = (matrices @ vectors[..., None])[..., 0]
    return product


@dataclass(frozen=True)
class Blend:
    """Credibility estimates, by group. They need no inverse of `between`, nor of a precision."""

    between: Floats
    gain: Floats  # the inverse covariance of a group's own estimate about the collective
    pull: Floats  # the gain times the difference of the two
    collective: Floats
    collective_mse: Floats

    @property
    def z(self) -> Floats:
        return self.between @ self.gain

    @property
    def estimates(self) -> Floats:
        return self.collective + self.pull @ self.between


def blend_vectors(precision: Floats, own: Floats, between: Floats) -> Blend:
    """Blend each group's `own` estimate, of this `precision`, with the collective.

    Z = between (between + precision⁻¹)⁻¹, in a form that holds where a group has too little
    experience to fix its whole vector.
    """
    gain = np.linalg.solve(np.eye(len(between)) + precision @ between, precision)
    error = np.linalg.inv(gain.sum(axis=0))
    collective = error @ times(gain, own).sum(axis=0)
    return Blend(between, gain, times(gain, own - collective), collective, error)


def mean_squared_errors(z: Floats, between: Floats, collective_mse: Floats) -> Floats:
    """The covariance of each group's error, that of the collective included."""
    rest = np.eye(len(between)) - z
    errors: Floats = rest @ between + rest @ collective_mse @ rest.swapaxes(1, 2)
    return errors


def clip_eigenvalues(matrix: Floats) -> Floats:
    """The nearest positive semidefinite matrix."""
    values, vectors = np.linalg.eigh((matrix + matrix.T) / 2)
    clipped: Floats = (vectors * np.maximum(values, 0)) @ vectors.T
    return clipped


def valid_covariance(estimate: Floats, names: list[str], notes: list[str]) -> Floats:
    """A moment estimate made a covariance matrix; what that takes is reported."""
    variances = [truncate(estimate[at, at], name, notes) for at, name in enumerate(names)]
    scale = np.sqrt(np.outer(variances, variances))
    correlation = np.divide(estimate, scale, out=np.eye(len(names)), where=scale > 0)
    if np.linalg.eigvalsh(correlation)[0] < -1e-9:
        report(
            notes,
            "The estimated between covariances imply correlations beyond what is possible, and "
            "were cut back to the limit. The variances are unchanged.",
        )
        correlation = clip_eigenvalues(correlation)
        spread = np.sqrt(np.diag(correlation))
        correlation = correlation / np.outer(spread, spread)
    covariance: Floats = correlation * scale
    return covariance


def joint_moments(parts: list[Experience], together: bool) -> tuple[Floats, Floats]:
    """Unbiased estimates of the within and between covariance matrices of several ratios.

    Ratios observed `together`, on the same rows and weights, may covary within a group; others
    are taken not to. The diagonals are Bühlmann and Straub's estimates.
    """
    within = np.diag([part.within() for part in parts])
    between = np.zeros_like(within)
    for row, column in zip(*np.triu_indices(len(parts)), strict=True):
        first, second = parts[row], parts[column]
        if together:
            products = first.weight @ (first.residual * second.residual)
            within[row, column] = within[column, row] = products / first.freedom()
        weight = np.sqrt(first.volume * second.volume)
        if (count := np.count_nonzero(weight)) < 2:
            continue
        x, y = (part.mean - np.average(part.mean, weights=weight) for part in (first, second))
        excess = weight @ (x * y) - (count - 1) * within[row, column]
        spread = weight.sum() - weight @ weight / weight.sum()
        between[row, column] = between[column, row] = excess / spread
    return within, between
