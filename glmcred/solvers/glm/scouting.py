"""Choosing among starts, where a likelihood has several peaks.

Each start climbs just far enough to show which peak it leads to. For zero inflation on a large
book those climbs are most of the fit, so they are made on a small book of the same shape first.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from glmcred._arrays import Floats, Ints, combine, group_sum
from glmcred.families.base import Family
from glmcred.families.observations import Observations
from glmcred.families.zero_inflated import ZeroInflated
from glmcred.linalg.matrix import DesignMatrix, Predictor, independent_columns
from glmcred.solvers.likelihood.laplace import Laplace
from glmcred.solvers.optimise import Optimum
from glmcred.solvers.regression import Regression
from glmcred.solvers.restrictions import Restrictions
from glmcred.solvers.tolerances import GAINS

Start = tuple[Family, Floats]

SAMPLE = 8_000
"""About how many records the small book has."""
_WIDEST_ZERO_PART = 12
"""The columns past which a zero part is too wide for a sample of the rows to choose its start."""
_MOST_KINDS = 500
"""Distinct rows of the zero part."""
_CLOSE = 10.0
"""A peak within this log-likelihood of the small book's highest may be the highest of the whole."""


def best_start(regression: Regression, starts: Sequence[Start], rough: Floats) -> Start:
    """The most promising start, moved most of the way up. `rough` is a GLM's coefficients."""
    if len(starts) > 1:
        starts = _starts_from_sample(regression, starts, rough)
    if len(starts) == 1:
        return starts[0]
    trials = [_climb(regression, *start) for start in starts]
    winner = int(np.argmax([trial.value for trial in trials]))
    return starts[winner][0], trials[winner].point


def _climb(regression: Regression, family: Family, point: Floats) -> Optimum:
    with np.errstate(all="ignore"):
        return Laplace(regression, family).search(point, 40, GAINS.rough, 4)


def _starts_from_sample(
    regression: Regression, starts: Sequence[Start], rough: Floats
) -> Sequence[Start]:
    """One start near each of the small book's high peaks, or else the starts as they are."""
    mean, zero, rows = regression.mean, regression.zero, regression.observations
    if (
        zero is None
        or not isinstance(regression.family, ZeroInflated)
        or len(rows) < 5 * SAMPLE
        or zero.design.width > _WIDEST_ZERO_PART
        or regression.restrictions.any
    ):
        return starts
    eta = mean.at(rough)
    # A peak can rest on a few rows in a corner of the zero part, so every corner must be kept.
    numbers = [*zero.design.dense, *([] if zero.offset is None else [zero.offset])]
    codes = [zero.design.cell, *(np.unique(x, return_inverse=True)[1] for x in numbers)]
    kind, _ = combine(codes, [int(each.max()) + 1 for each in codes], len(rows))
    if kind.max() >= _MOST_KINDS or zero.design.crossed is not None:
        return starts
    kept, count = _sample(rows, eta + rows.log_volume, kind)

    # The mean moves only in its level, its scale and the zero part's own columns. Any other
    # direction is much the same at every peak, and would only pick up the noise of the sample.
    gram, shared = mean.design.sandwich(None), mean.design.cross(np.ones(len(rows)), zero.design)
    basis = np.column_stack([mean.constant, rough, np.linalg.solve(gram, shared)])
    basis = basis[:, independent_columns(basis.T @ gram @ basis, tolerance=1e-8)]
    width = basis.shape[1]
    small = Regression(
        regression.family,
        Observations(rows.rate[kept], rows.volume[kept], count),
        _sampled(mean.design, basis, kept, eta),
        _sampled(zero.design, np.eye(zero.design.width), kept, zero.offset),
        Restrictions.none(width),
    )
    peaks = []
    for family, point in starts:
        moved = np.linalg.lstsq(basis, point[: len(rough)] - rough, rcond=None)[0]
        peaks.append((_climb(small, family, np.append(moved, point[len(rough) :])), family))
    peaks.sort(key=lambda peak: -peak[0].value)
    distinct, last = [], np.inf
    for peak, family in peaks:
        if peaks[0][0].value - _CLOSE < peak.value < last - 0.02:
            point = np.append(rough + basis @ peak.point[:width], peak.point[width:])
            distinct.append((family, point))
            last = peak.value
    return distinct or starts


def _sample(rows: Observations, log_mean: Floats, kind: Ints) -> tuple[Ints, Floats]:
    """Records that stand for their neighbours, and the number of rows that each stands for.

    Neighbours have the same count and the same `kind` of zero part, and follow each other in order
    of their mean. The likelihood depends on little else, so the sample's is close to the whole's.
    """
    claims = np.rint(rows.total).clip(max=50).astype(np.intp)
    stratum, _ = combine([claims, kind], [51, _MOST_KINDS], len(rows))
    order = np.argsort(stratum + (log_mean - log_mean.min()) / (np.ptp(log_mean) + 1))
    stratum, sizes = stratum[order], np.bincount(stratum)
    rank = np.arange(len(rows)) - (np.cumsum(sizes) - sizes)[stratum]
    # Rare strata, such as the rows with several claims, say the most and are thinned the least.
    strides = np.ceil(np.sqrt(sizes) * np.sqrt(sizes).sum() / SAMPLE).astype(np.intp)
    opens = rank % strides[stratum] == 0
    first = np.flatnonzero(opens)
    middle = (first + np.append(first[1:], len(rows)) - np.arange(len(first)) % 2) // 2
    count = None if rows.count is None else rows.count[order]
    return order[middle], group_sum(np.cumsum(opens) - 1, count)


def _sampled(design: DesignMatrix, basis: Floats, kept: Ints, offset: Floats | None) -> Predictor:
    columns = np.column_stack([design.matvec(direction)[kept] for direction in basis.T])
    shift = None if offset is None else offset[kept]
    return Predictor(DesignMatrix.from_dense(columns), np.zeros(basis.shape[1]), shift)
