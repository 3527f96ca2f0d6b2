"""Integrals over the mixing variable of a mixed Poisson count.

Given the count k, the Poisson mean λ has a posterior. With its cumulants κ, the derivatives of
log P(k) in the log mean are k − κ₁, κ₂ − κ₁ and 3κ₂ − κ₁ − κ₃.

For lognormal and generalised inverse Gaussian mixing, the posterior of d = log λ less its mode is
proportional to exp(−A r(d) − B r(−d) − C d²), where r(d) = exp(d) − 1 − d. On so smooth a curve the
trapezoid rule reaches full precision, where Bessel functions overflow at the boundaries.
"""

from __future__ import annotations

from functools import lru_cache

import numpy as np

from glmcred._arrays import Floats
from glmcred.families.counts import Counts
from glmcred.families.rowwise import Jet
from glmcred.families.special import exp_remainder

_DROP = 38.0
"""The integral ends where the log density has fallen this far."""
_BLOCK = 256
_FURTHEST = 200.0
"""A bound on d that only an absurd trial step reaches."""


def posterior(right: Floats, left: Floats | None, bell: float, order: int) -> Floats:
    """For A, B and C: the log integral, then the first `order` cumulants of exp(d), as rows."""

    def reach(steep: Floats | None, gentle: Floats | None) -> Floats:
        end: Floats = np.full(
            len(right), min(np.sqrt(_DROP / bell), _FURTHEST) if bell else _FURTHEST
        )
        for weight, rising in ((steep, True), (gentle, False)):
            if weight is not None:
                room = _DROP / np.maximum(weight, 1e-300)
                bound = room + np.sqrt(2 * room)
                end = np.fmin(end, np.log1p(bound) if rising else bound)
        return end

    start = -reach(left, right)
    width = reach(right, left) - start
    curvature = right + 2 * bell + (0 if left is None else left)
    nodes = np.nan_to_num(width * np.sqrt(2 * curvature + 25), nan=2, posinf=2).clip(2, 4000)
    ranked = np.argsort(nodes)
    result = np.empty((order + 1, len(right)))
    for first in range(0, len(right), _BLOCK):
        rows = ranked[first : first + _BLOCK]
        size = int(nodes[rows[-1]]) + 1
        step = width[rows] / size
        d = start[rows] + np.arange(size + 1.0)[:, None] * step
        excess = exp_remainder(d)
        fall = right[rows] * excess
        fall += bell * d * d if left is None else left[rows] * exp_remainder(-d)
        density = np.exp(-fall)
        total = density.sum(axis=0)
        result[0, rows] = np.log(total * step)
        if order:
            density /= total
            excess += d
            mean = (density * excess).sum(axis=0)
            result[1, rows] = 1 + mean
            excess -= mean
            density *= excess
            for n in range(2, order + 1):
                density *= excess
                result[n, rows] = density.sum(axis=0)
    return result


def mixed_jet(value: Floats, k: Floats, mode: Floats, cumulants: Floats) -> Jet:
    """The jet of log P(k), from the cumulants of λ / `mode`."""
    if not len(cumulants):
        return [value]
    mean, variance = mode * cumulants[0], mode * (mode * cumulants[1])
    jet = [value, k - mean, variance - mean]
    if len(cumulants) > 2:
        jet.append(3 * variance - mean - mode * (mode * (mode * cumulants[2])))
    return jet


def bessel(index: Floats, argument: Floats, order: int) -> tuple[Floats, Floats, Floats]:
    """For the density ∝ exp(index × u − argument × (cosh u − 1)): its log integral, which is
    log(2 exp(argument) K_index(argument)); exp(u) at its mode; and the cumulants about that."""
    mode = np.arcsinh(index / argument)
    peak = np.exp(mode)
    found = posterior(argument * peak / 2, argument / peak / 2, 0.0, order)
    height = index * mode - index**2 / (np.hypot(index, argument) + argument)
    return height + found[0], peak, found[1:]


@lru_cache(maxsize=64)
def log_gig_moments(sigma: float, nu: float) -> tuple[float, ...]:
    """The log integrals of 1, x and x² against x^(ν−1) exp(−(x + 1/x − 2) / 2σ)."""
    return tuple(bessel(nu + np.arange(3.0), np.full(3, 1 / sigma), 0)[0].tolist())


def gig_log_mass(counts: Counts, log_mean: Floats, sigma: float, nu: float, order: int) -> Jet:
    """The jet of log P(k) under generalised inverse Gaussian mixing, scaled to mean 1."""
    whole, first, _ = log_gig_moments(sigma, nu)
    log_scale = log_mean - (first - whole)
    k, scale = counts.k, np.exp(log_scale)
    log_root = np.log1p(2 * sigma * scale) / 2
    root = np.exp(log_root)
    log_integral, peak, cumulants = bessel(nu + k, root / sigma, order)
    value = k * log_scale - (nu + k) * log_root - 2 * scale / (1 + root) + (log_integral - whole)
    return mixed_jet(value - counts.log_factorial, k, scale * peak / root, cumulants)
