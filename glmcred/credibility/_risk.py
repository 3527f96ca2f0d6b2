"""A loss distribution as weighted points, so that one sum gives any expectation.

A sample is its own points. A scipy distribution gets quadrature nodes, with probabilities held as
logarithms and tails followed in bands that widen geometrically. A sum is infinite if the last
band adds no less than the one before; otherwise the bands beyond are a geometric series, which is
exact for a power tail.
"""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from glmcred._arrays import Floats, Ints
from glmcred.credibility._options import aligned, array
from glmcred.errors import LimitError, ModelError

_GROWTH = 1.1  # of each tail band over the one before
_REACH = 1e150  # so that squares do not overflow
_MOST_POINTS = 1 << 21
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(12)


class Divergent(ArithmeticError):
    """An expectation is infinite."""


@contextmanager
def far_out() -> Iterator[None]:
    """Overflow and underflow are expected in the far tails, and dealt with where sums are taken."""
    with np.errstate(all="ignore"), warnings.catch_warnings():
        warnings.simplefilter("ignore", RuntimeWarning)
        yield


def is_distribution(value: object) -> bool:
    return hasattr(value, "ppf") and hasattr(value, "support")


@dataclass(frozen=True, eq=False)
class Risk:
    """Points in rising order. Call its methods under `far_out`."""

    x: Floats
    log_p: Floats  # NaN where a tail is too far out to compute
    band: Ints  # 0 in the body; 1, 2, ... up an unbounded tail, and -1, -2, ... down one
    distribution: Any = None
    edges: Floats | None = None  # of a continuous distribution's quadrature panels

    def total(self, logs: Floats, signs: Any = 1.0) -> tuple[float, float]:
        """The sum of `signs * exp(logs)`, as the logarithm of a scale and a multiple of it."""
        keep = np.ones(len(logs), dtype=bool)
        tails = []
        for outward in (self.band, -self.band):
            if outward.max() > 0:
                lost = outward[(outward > 0) & ~(logs < np.inf)]
                last = int(lost.min() - 1 if len(lost) else outward.max())
                keep &= outward <= last
                tails.append((outward == last, outward == last - 1))
        peak = float(logs[keep].max())
        if peak == -np.inf:
            return 0.0, 0.0
        if not np.isfinite(peak):
            raise Divergent
        terms = np.where(keep, signs * np.exp(logs - peak), 0.0)
        total, size = float(terms.sum()), np.abs(terms).sum()
        for last_band, band_before in tails:
            outer, inner = terms[last_band].sum(), terms[band_before].sum()
            if abs(outer) > 1e-14 * size:
                if abs(outer) >= (1 - 1e-4) * abs(inner):
                    raise Divergent
                total += float(outer**2 / (inner - outer))
        return peak, total

    def mean(self, values: Any) -> float:
        """The expectation of `values`, one for each point."""
        scale, total = self.total(self.log_p + np.log(np.abs(values)), np.sign(values))
        return float(np.exp(scale) * total)

    def tilted(self, logs: Floats) -> tuple["Risk", float]:
        """The risk reweighted by `exp(logs)`, and the logarithm of that weight's expectation."""
        scale, total = self.total(self.log_p + logs)
        log_mass = scale + float(np.log(total))
        return replace(self, log_p=self.log_p + logs - log_mass), log_mass

    def quantile(self, level: float) -> float:
        """The smallest x with F(x) >= level."""
        if self.distribution is not None:
            return float(self.distribution.ppf(level))
        position = np.searchsorted(np.cumsum(np.exp(self.log_p)), level - 1e-12)
        return float(self.x[min(int(position), len(self.x) - 1)])

    def split_at(self, points: Any) -> "Risk":
        """The same risk, with no quadrature panel straddling any of `points`."""
        if self.edges is None:
            return self
        inside = np.clip(points, self.edges[0], self.edges[-1])
        return _continuous(self.distribution, np.union1d(self.edges, inside))


def as_risk(risk: Any, weights: Any = None, option: str = "risk") -> Risk:
    """A sample, perhaps weighted, or a frozen scipy distribution."""
    if not is_distribution(risk):
        if hasattr(risk, "icdf"):
            raise ModelError(
                f"{option} must be a classic frozen distribution, as stats.norm(0, 1)."
            )
        if weights is not None:
            risk, weights = aligned(risk=risk, weights=weights)
        values = array(option, risk)
        shares = np.ones(len(values)) if weights is None else array("weights", weights)
        if shares.shape != values.shape or (shares < 0).any() or not shares.any():
            raise ModelError("weights must be one for each value, none negative and not all zero.")
        order = np.argsort(values)
        return from_points(values[order], shares[order])
    if weights is not None:
        raise ModelError("weights go with a sample, not with a distribution.")
    try:
        low, high = risk.support()
    except TypeError as error:
        raise ModelError(f"{option} lacks its parameters: write it as stats.gamma(2).") from error
    if np.ndim(low) or not low <= high:
        raise ModelError(f"{option} must be one distribution, with valid parameters.")
    family = getattr(risk, "dist", risk)
    if hasattr(family, "xk"):
        return from_points(family.xk + (low - family.xk[0]), family.pk)
    return _discrete(risk) if hasattr(risk, "pmf") else _continuous(risk, _edges(risk))


def from_points(x: Floats, weight: Floats) -> Risk:
    """A risk of points in rising order."""
    x, weight = x[weight > 0], weight[weight > 0]
    return Risk(x, np.log(weight / weight.sum()), np.zeros(len(x), dtype=np.intp))


def mask_underflow(logs: Floats, band: Ints) -> Floats:
    """Mark as NaN the end of a tail that fades into rounding, with the imprecise part before it."""
    logs = logs.copy()
    for tail in (np.flatnonzero(band > 0), np.flatnonzero(band < 0)[::-1]):
        lost = np.flatnonzero(~np.isfinite(logs[tail]))
        if len(lost) == 0:
            continue
        sound = tail[: lost[0]]
        if len(sound) and logs[sound[-1]] < -27:
            precise = sound[logs[sound] > logs[sound[-1]] + 14]
            if len(precise) and abs(band[precise[-1]]) > 3:
                logs[tail[len(precise) :]] = np.nan
                continue
        logs[tail[lost[0] :]] = -np.inf
    return logs


def _body(distribution: Any) -> tuple[float, float, float]:
    """The median, and the ends of all but a millionth of each tail."""
    return distribution.ppf(1e-6), distribution.ppf(0.5), distribution.isf(1e-6)


def _edges(distribution: Any) -> Floats:
    """Quantiles through the body, geometric steps beyond it, and halvings towards a bound."""
    low, high = distribution.support()
    start, median, end = _body(distribution)
    levels = 1 / (1 + np.exp(np.arange(0.25, 13.6, 0.25)))
    parts = [distribution.ppf(levels), [start, median, end], distribution.isf(levels)]
    for bound, edge, far in ((low, start, end), (high, end, start)):
        if abs(edge - median) > 1 / _REACH:
            steps = np.arange(np.log(_REACH / abs(edge - median)) / np.log(_GROWTH))
            parts.append(median + (edge - median) * _GROWTH**steps)
        if np.isfinite(bound):
            parts += [[bound], bound + (far - bound) * 0.5 ** np.arange(60)]
    edges = np.concatenate(parts)
    return np.unique(np.clip(edges[np.isfinite(edges)], low, high))


def panel_nodes(edges: Floats) -> tuple[Floats, Floats]:
    """Gauss-Legendre nodes and their widths, a row for each panel."""
    half = np.diff(edges)[:, None] / 2
    return edges[:-1, None] + half * (1 + _NODES), half * _WEIGHTS


def _continuous(distribution: Any, edges: Floats, refinements: int = 5) -> Risk:
    low, high = distribution.support()
    start, median, end = _body(distribution)
    x, width = panel_nodes(edges)
    middle = x.mean(axis=1)
    band = np.zeros(len(x), dtype=np.intp)
    for side, bound, edge in ((-1, low, start), (1, high, end)):
        if np.isinf(bound):
            beyond = side * (middle - edge) > 0
            steps = np.log((middle[beyond] - median) / (edge - median)) / np.log(_GROWTH)
            band[beyond] = side * np.ceil(steps)
    body = np.flatnonzero(band == 0)
    band = np.repeat(band, x.shape[1])
    density = np.minimum(distribution.logpdf(x.ravel()), 700)
    log_p = mask_underflow(density, band).reshape(x.shape) + np.log(width)

    # Giving each panel its exact probability copes with kinks and poles in the density.
    log_p[body] = np.nan_to_num(log_p[body], nan=-1e300, neginf=-1e300)
    fences = edges[body[0] : body[-1] + 2]
    below, above = np.diff(distribution.cdf(fences)), -np.diff(distribution.sf(fences))
    mass = np.where(middle[body] < median, below, above)
    rough = body[np.abs(np.exp(log_p[body]).sum(axis=1) - mass) > 1e-8]
    if refinements and 0 < len(rough) < 1000:  # a jump in the density, as in a histogram
        return _continuous(distribution, np.union1d(edges, x[rough]), refinements - 1)
    exact, mass = body[mass > 1e-10], mass[mass > 1e-10]
    shape = log_p[exact] - log_p[exact].max(axis=1, keepdims=True)
    log_p[exact] = shape + np.log(mass / np.exp(shape).sum(axis=1))[:, None]
    return Risk(x.ravel(), log_p.ravel(), band, distribution, edges).tilted(np.zeros(x.size))[0]


def _discrete(distribution: Any) -> Risk:
    low, high = distribution.support()
    median = float(distribution.ppf(0.5))
    reach = 1 << 16
    while reach < _MOST_POINTS and distribution.pmf([median - reach, median + reach]).max() > 1e-60:
        reach *= 2
    x = np.arange(max(low, median - reach), min(high, median + reach) + 1, dtype=np.float64)
    # Bands end at the reach, so that the last is whole. Near the median they would be too narrow.
    distance = np.abs(x - median)
    count = int(np.log(reach / 32) / np.log(_GROWTH))
    steps = np.maximum(count - np.floor(np.log(reach / distance) / np.log(_GROWTH)), 0)
    unfinished = np.where(x > median, high > x[-1], low < x[0])
    band = (np.sign(x - median) * steps * unfinished).astype(np.intp)
    log_p = mask_underflow(distribution.logpmf(x), band)
    if np.nansum(np.exp(log_p)) < 1 - 1e-6:
        raise LimitError(
            f"A discrete distribution is summed over {_MOST_POINTS:,} values each side of its "
            "median, and this one spreads further. Use a continuous one."
        )
    return Risk(x, log_p, band, distribution).tilted(np.zeros(len(x)))[0]
