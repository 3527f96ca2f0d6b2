"""Special functions in forms that keep their digits at a family's boundary."""

from __future__ import annotations

import math

import numpy as np
from scipy.special import digamma, gammaln

from glmcred._arrays import Floats


def softplus(x: Floats) -> Floats:
    """log(1 + exp(x)), several times faster than `logaddexp`."""
    return np.asarray(np.maximum(x, 0) + np.log1p(np.exp(-np.abs(x))))


def exp_remainder(x: Floats) -> Floats:
    """exp(x) − 1 − x."""
    remainder = np.expm1(x) - x
    small = np.abs(x) < 0.01
    t = x[small]
    remainder[small] = t * t * (1 / 2 + t * (1 / 6 + t * (1 / 24 + t * (1 / 120 + t / 720))))
    return np.asarray(remainder)


def stirling_remainder(x: Floats | float) -> Floats:
    """log Γ(x) − (x − ½) log x + x − ½ log 2π."""
    near, far = np.minimum(x, 20.0), np.maximum(x, 20.0)
    direct = gammaln(near) - (near - 0.5) * np.log(near) + near - math.log(2 * math.pi) / 2
    s = (1 / far) ** 2
    series = (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s / 1188)))) / far
    return np.where(near < 20, direct, series)


def log_rising(x: Floats | float, step: Floats | float) -> Floats:
    """log(Γ(x + step) / (Γ(x) x^step)), which tends to zero as x grows."""
    leading = (x + step - 0.5) * np.log1p(step / x) - step
    return np.asarray(leading + (stirling_remainder(x + step) - stirling_remainder(x)))


def log_rising_slope(x: float, step: Floats) -> Floats:
    """The derivative of `log_rising` in log x."""
    if x < 100:
        return np.asarray(x * (digamma(x + step) - digamma(x)) - step)
    a, b = (1 / x) ** 2, (1 / (x + step)) ** 2
    tail = (a - b) / 12 - (a**2 - b**2) / 120 + (a**3 - b**3) / 252
    return np.asarray(x * (tail - exp_remainder(np.log1p(step / x))) + step / (2 * (x + step)))
