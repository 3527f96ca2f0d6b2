"""The experience along each number of a tariff, and the errors of its curves."""

from __future__ import annotations

import math

import numpy as np
from msgspec.structs import replace

from glmcred._arrays import Floats, Ints, chunks, group_sum, group_sums
from glmcred._batched import is_batched, row_wise
from glmcred.expressions.evaluate import numbers
from glmcred.expressions.syntax import column_node, parse_expression
from glmcred.formula.design import Design
from glmcred.table.table import Table
from glmcred.tariff.curves import Curve
from glmcred.tariff.entries import variable_of
from glmcred.tariff.model import Model, Profile
from glmcred.tariff.typical import as_dates, from_dates

_MOST_VALUES = 250
"""A number with more values than this is shown at quantiles and round values."""
_STEPS = 50
_BINS = 200_000
_MOST_ERRORS = 20_000


def with_profiles(
    model: Model, table: Table, sums: list[Floats], design: Design, covariance: Floats
) -> Model:
    """`sums` are each row's volume, response and fitted value; `covariance` is the mean's."""
    profiles = []
    for name in dict.fromkeys(map(variable_of, model.numbers)):
        node = column_node(name) if table.has(name) else parse_expression(name)
        values = row_wise(numbers)(node, table)
        profiles.append(
            profile(name, *(_summed(values, sums) if is_batched(values) else (values, sums)))
        )
    model = replace(model, profiles=profiles)
    return replace(
        model,
        profiles=[
            replace(p, errors=_errors(Curve(model, p.column), design, covariance)) for p in profiles
        ],
    )


def _summed(values: Floats, sums: list[Floats]) -> tuple[Floats, list[Floats]]:
    """A record for each fine bin of rows that stay in an engine, and one for each end."""
    known = ~np.isnan(values)
    values, sums = values[known], [each[known] for each in sums]
    low, high = values.min(), values.max()
    codes = row_wise(_fine_bins)(values, low, high)
    *totals, moment = group_sums(codes, [*sums, sums[0] * (values - low)], _BINS + 1)
    used = totals[0] > 0
    # The mean of a bin's equal values is that value, but for rounding.
    means = [float(f"{each:.12g}") for each in low + moment[used] / totals[0][used]]
    return np.array([low, high, *means]), [np.append([0.0, 0.0], each[used]) for each in totals]


def _fine_bins(values: Floats, low: float, high: float) -> Ints:
    return np.asarray(np.rint((values - low) * (_BINS / ((high - low) or 1))), dtype=np.intp)


def profile(name: str, values: Floats, sums: list[Floats]) -> Profile:
    """The experience at each value, or at about 100 of them."""
    if (absent := np.isnan(values)).any():
        values, sums = values[~absent], [each[~absent] for each in sums]
    if not len(values):
        return Profile(column=name, typical=0.0, points=[0.0], volume=[], observed=[], expected=[])
    distinct, codes = _binned(values)
    sums = [group_sum(codes, each, len(distinct)) for each in sums]
    used = sums[0] > 0
    distinct, sums = distinct[used], [each[used] for each in sums]
    # Rounding keeps the order of the rows from deciding between two values.
    shares = np.round(np.cumsum(sums[0]) / sums[0].sum(), 10)
    typical, points = distinct[np.searchsorted(shares, 0.5)], distinct
    if len(distinct) > _MOST_VALUES:
        low, high = values.min(), values.max()
        quantiles = distinct[np.searchsorted(shares, np.arange(1, _STEPS) / _STEPS)]
        inner = _round(np.concatenate([quantiles, np.linspace(low, high, _STEPS + 1)]), quantiles)
        typical = _round(np.array([typical]), quantiles).clip(low, high)[0]
        points = np.unique([low, *inner[(low < inner) & (inner < high)], typical, high])
        if dated := as_dates(name, np.append(points, typical)):  # Whole days, to be shown as dates.
            points = from_dates(name, *dated)
            typical, points = points[-1], np.unique(points)
        nearest = np.searchsorted((points[1:] + points[:-1]) / 2, distinct)
        sums = [group_sum(nearest, each, len(points)) for each in sums]
    volume, divisor = sums[0], np.where(sums[0] > 0, sums[0], 1.0)
    return Profile(
        column=name,
        typical=float(typical),
        points=points.tolist(),
        volume=volume.tolist(),
        observed=(sums[1] / divisor).tolist(),
        expected=(sums[2] / divisor).tolist(),
    )


def _binned(values: Floats) -> tuple[Floats, Ints]:
    """A value from each bin, and each row's bin. Fine bins spare a large book a sort."""
    if len(values) < _BINS // 10:
        return np.unique(values, return_inverse=True)
    distinct, codes = np.zeros(_BINS + 1), np.empty(len(values), np.intp)
    low, high = values.min(), values.max()
    for run in chunks(len(values)):
        codes[run] = _fine_bins(values[run], low, high)
        distinct[codes[run]] = values[run]
    return distinct, codes


def _round(values: Floats, quantiles: Floats) -> Floats:
    """To about a hundredth of the spread of the bulk of the values."""
    spread = np.ptp(quantiles[_STEPS // 10 : -_STEPS // 10]) or np.ptp(values) or 1.0
    return np.round(values, 1 - math.floor(math.log10(spread) - 0.3))


def _errors(curve: Curve, design: Design, covariance: Floats) -> list[float | None]:
    """Of a curve's ordinary terms together, at each point against the typical value."""
    blocks = {block.name: block for block in design.blocks}
    terms = [term for term in curve.terms if not term.smoothing]
    if not terms or (len(terms) == 1 and not terms[0].factors):
        return []  # The term's own covariance gives them.
    points = np.array(curve.profile.points)
    along = curve.policies(points)
    sides = along, curve.reference(along, curve.profile.typical)
    if sides[0].rows > _MOST_ERRORS or any(term.name not in blocks for term in terms):
        return []
    rows = []
    used: list[int] = []
    for term in terms:
        block = blocks[term.name]
        codings = [(block.coding[side.entries(term)], side.multipliers(term)) for side in sides]
        for at in range(len(term.columns)):
            here, there = (coding * times[at][:, None] for coding, times in codings)
            rows.append(here - there)
        used += range(block.span.start, block.span.stop)
    weights, of_curve = np.hstack(rows), covariance[np.ix_(used, used)]
    variances = np.sum((weights @ np.nan_to_num(of_curve)) * weights, axis=1).clip(0)
    variances[np.abs(weights) @ np.isnan(np.diag(of_curve)) > 0] = np.nan
    return [value if value < np.inf else None for value in np.sqrt(variances).tolist()]
