"""The series over the unseen number of claims in the Tweedie density, for 1 < p < 2.

With α = (2 − p) / (p − 1), the normaliser of a positive y at dispersion φ is log(Σ W_j / y), where
log W_j = j z − log j! − log Γ(jα) and z = α log(y / (p − 1)) − (1 + α) log φ − log(2 − p).
The terms peak near j = y^(2−p) / (φ (2 − p)), with variance about (p − 1) times that.
"""

from __future__ import annotations

import math

import numpy as np
from scipy.special import digamma, gammainc, gammaln, xlogy

from glmcred._arrays import Floats

_DROP = 32.0
"""Terms this far below the largest, in logs, are left out."""
_BLOCK = 4096
"""Rows summed at once: bounds the memory and keeps the terms in the processor's cache."""
_SADDLEPOINT = 1e-3
"""Below this φ y^(p−2), the corrected saddlepoint density is good to about 1e-11, which
is better than rounding leaves the series."""


def log_normaliser(log_rate: Floats, log_dispersion: Floats, power: float) -> Floats:
    """Three rows: each y's normaliser, and its derivatives in log φ and in p."""
    log_spread = log_dispersion + (power - 2) * log_rate
    # Near p = 1 the density has a bump for each claim count until there are very many claims.
    smooth = log_spread < math.log(_SADDLEPOINT * min(1.0, 100 * (power - 1)))
    if not smooth.any():
        return _series(log_rate, log_spread, power)
    result = np.empty((3, len(log_rate)))
    result[:, smooth] = _saddlepoint(log_rate[smooth], log_spread[smooth], power)
    result[:, ~smooth] = _series(log_rate[~smooth], log_spread[~smooth], power)
    return result


def _series(log_rate: Floats, log_spread: Floats, power: float) -> Floats:
    low, high = power - 1, 2 - power
    alpha = high / low
    z = -log_spread / low - alpha * math.log(low) - math.log(high)
    peak = np.exp(-log_spread) / high

    # Rows whose peaks lie within a few standard deviations share one table of j.
    band = np.floor(np.sqrt(peak / (4 * low)))
    order = np.argsort(band.astype(np.int16) if np.all(band < 2**15) else band, kind="stable")
    bands = np.split(order, np.flatnonzero(np.diff(band[order])) + 1) if len(z) else []
    log_sum, claims, psi = np.empty((3, len(z)))
    for members in bands:
        peaks = peak[members]
        first, last, step = _window(peaks.min(), peaks.max(), low, low)
        j = np.arange(float(first), float(last) + 1, float(step))
        table = (gammaln(j + 1) + gammaln(j * alpha))[:, None]
        factors = np.array([np.ones(len(j)), j, j * digamma(j * alpha)])
        for start in range(0, len(members), _BLOCK):
            rows = members[start : start + _BLOCK]
            terms = j[:, None] * z[rows]
            terms -= table
            top = terms.max(axis=0)
            terms -= top
            sums = factors @ np.exp(np.maximum(terms, -100, out=terms), out=terms)
            log_sum[rows] = top + np.log(step * sums[0])
            claims[rows], psi[rows] = sums[1:] / sums[0]

    z_by_power = (log_spread + math.log(low) - high) / low**2 - log_rate / low + 1 / high
    return np.array([log_sum - log_rate, -claims / low, claims * z_by_power + psi / low**2])


def _window(
    least: Floats, most: Floats, width: float, grain: float
) -> tuple[Floats, Floats, Floats]:
    """First j, last j and stride for Poisson-like terms with variance `width` × peak.

    The ends follow from Bernstein's bound. Terms that are smooth on the scale √(grain × peak) sum
    to full precision from every few of them, as in the trapezoid rule.
    """
    room = _DROP * width
    first = np.maximum(np.floor(least - np.sqrt(2 * room * least)) - 1, 1)
    last = np.ceil(most + np.sqrt(2 * room * most) + 2 * room / 3) + 1
    return first, last, np.maximum(np.floor(np.sqrt(grain * least) / 4), 1)


def _saddlepoint(log_rate: Floats, log_spread: Floats, power: float) -> Floats:
    """The expansion in s = φ y^(p−2), through s²."""
    s = np.exp(log_spread)
    # Every coefficient depends on the power through u = p (p − 3) alone; gap is u + 2.
    u, gap = power * (power - 3), (power - 1) * (power - 2)
    leading, first, second = -1 / (s * gap), u * s / 24, -u * gap * s**2 / 48
    value = leading - (math.log(2 * math.pi) + log_spread) / 2 - log_rate + first + second
    by_log_spread = first + 2 * second - leading - 0.5
    by_u = s / 24 - (u + 1) * s**2 / 24 - leading / gap
    return np.array([value, by_log_spread, by_log_spread * log_rate + (2 * power - 3) * by_u])


def compound_cdf(rate: Floats, claims: Floats, scale: Floats, power: float) -> Floats:
    """P(Y ≤ rate) for a Poisson number of Gamma claims, `claims` expected, of this scale."""
    alpha = (2 - power) / (power - 1)
    j, last, step = _window(claims, claims, 1.0, power - 1)
    below = np.exp(-claims)
    rows = np.flatnonzero(rate > 0)
    while len(rows):
        n, expected = j[rows], claims[rows]
        chance = np.exp(xlogy(n, expected) - expected - gammaln(n + 1))
        below[rows] += step[rows] * chance * gammainc(n * alpha, rate[rows] / scale[rows])
        j[rows] += step[rows]
        rows = rows[j[rows] <= last[rows]]
    return np.asarray(np.minimum(below, 1))
