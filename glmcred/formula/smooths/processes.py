"""Random functions on an axis, as columns whose coefficients are independent standard normals."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse

from glmcred._arrays import Floats
from glmcred.formula.smooths.axes import LevelAxis, SmoothAxis
from glmcred.formula.smooths.places import Places

Kernel = Callable[[Floats], Floats]
"""The correlation of two values, given the distance between them."""


def matern(reach: float) -> Kernel:
    """The Matérn 3/2 correlation, whose functions bend and have no corners."""
    return lambda distance: (1 + (scaled := np.sqrt(3) * distance / reach)) * np.exp(-scaled)


def exponential(reach: float) -> Kernel:
    """The exponential correlation, whose functions are random walks nearby, and so can step."""
    return lambda distance: np.exp(-distance / reach)


def cdist(points: Floats, others: Floats) -> Floats:
    """The distance from each of some points to each of some others."""
    from scipy.spatial import distance  # Slow to import, and most fits have no map.

    return np.asarray(distance.cdist(points, others))


def standardised(axis: SmoothAxis, columns: Floats) -> Floats:
    """Centred, and scaled so that their variances over the volume sum to 1."""
    columns = axis.centred(columns)
    return np.asarray(columns / np.sqrt(axis.shares @ np.sum(columns**2, axis=1) or 1.0))


def covariance_on(axis: SmoothAxis, position: Floats, kernel: Kernel) -> Floats:
    """Of a centred process at the points, scaled to a variance of 1 over the volume."""
    covariance = axis.centred(axis.centred(kernel(np.abs(position[:, None] - position))).T)
    return np.asarray(covariance / (axis.shares @ np.diag(covariance)))


def leading(covariance: Floats, most: int, weights: Floats | None = None) -> Floats:
    """At most so many columns whose products come nearest to a covariance, the largest first.

    `weights` says how much each point matters.
    """
    sizes, directions = _largest(covariance, most, weights)
    return np.asarray(covariance @ directions / np.sqrt(sizes))


def _largest(covariance: Floats, most: int, weights: Floats | None) -> tuple[Floats, Floats]:
    root = np.ones(len(covariance)) if weights is None else np.sqrt(weights)
    sizes, directions = linalg.eigh(covariance * np.outer(root, root), driver="evd")
    kept = np.flatnonzero(sizes > 1e-9 * sizes[-1])[::-1][:most]
    return sizes[kept], root[:, None] * directions[:, kept]


def surfaces(places: Places, widths: dict[float, int]) -> list[Floats]:
    """Located places × columns: an exponential process of each range, with at most so many columns.

    Each is known through its values at the knots, and spends its detail where the policies are.
    """
    knots, volume, _ = places.knots
    shares, apart, directions = volume / volume.sum(), cdist(knots, knots), {}
    for reach, most in widths.items():
        among = exponential(reach)(apart)
        mean = shares @ among
        sizes, vectors = _largest(
            among - mean - mean[:, None] + mean @ shares, most, np.sqrt(shares)
        )
        directions[reach] = (vectors - np.outer(shares, vectors.sum(axis=0))) / np.sqrt(sizes)
    bases = [np.empty((len(places.points), vectors.shape[1])) for vectors in directions.values()]
    for first in range(0, len(places.points), 512):
        run = slice(first, first + 512)
        # Single precision is several times faster, and only perturbs the choice of basis.
        distance = cdist(places.points[run], knots).astype(np.float32)
        for columns, (reach, vectors) in zip(bases, directions.items(), strict=True):
            columns[run] = exponential(reach)(distance) @ vectors.astype(np.float32)
    return [*bases]


def map_axis(places: Places) -> LevelAxis:
    """A point for each located place."""
    rows, size = np.flatnonzero(places.located), len(places.volume)
    spread = sparse.csr_array((np.ones(len(rows)), (rows, np.arange(len(rows)))), (size, len(rows)))
    zone, cell = places.knots[2], np.full(size, -1)
    cell[rows] = zone if np.count_nonzero(zone >= 0) > 1_000 else np.arange(len(rows))
    cell = np.unique(np.where(places.volume > 0, cell, -1), return_inverse=True)[1]
    return LevelAxis(places.codes, places.volume, spread, cell, places.factor, True)


def zone_axis(places: Places, most: int) -> tuple[LevelAxis, Floats]:
    """For an interaction: places interpolated between a few centres, and their distances apart."""
    centres = places.zones(most)[0]
    rows, size = np.flatnonzero(places.located), len(places.volume)
    distance = cdist(places.points, centres).clip(1e-9)
    order = np.argsort(distance, axis=1, kind="stable")[:, :5]
    near = np.take_along_axis(distance, order, axis=1)
    # Shepard's weights, which reach zero as a centre drops out of the nearest four.
    weight = (1 / near[:, :-1] - 1 / near[:, -1:]) ** 2 + 1e-12
    weight /= weight.sum(axis=1, keepdims=True)
    layout = (weight.ravel(), (np.repeat(rows, weight.shape[1]), order[:, :-1].ravel()))
    cell = np.full(size, len(centres))
    cell[rows] = order[:, 0]
    spread = sparse.csr_array(layout, (size, len(centres)))
    axis = LevelAxis(places.codes, places.volume, spread, cell, places.factor, True)
    return axis, cdist(centres, centres)
