"""Spline and polynomial bases, with patsy's knots, as piecewise polynomials.

In that form a tariff can price them, and SQL and spreadsheets can too, with plain arithmetic.
"""

from __future__ import annotations

from itertools import pairwise
from math import factorial
from typing import Any

import numpy as np

from glmcred._arrays import Floats
from glmcred._limits import BASIS_COLUMNS
from glmcred.errors import FormulaError, LimitError
from glmcred.formula.factors import Basis
from glmcred.formula.variables import Variable


def learn_basis(variable: Variable, values: Floats, count: Floats | None) -> Basis:
    """`count` is the number of rows that each value stands for."""
    distinct, place = np.unique(values, return_inverse=True)
    rows = np.bincount(place, count).astype(float)
    if len(distinct) < 2:
        raise FormulaError(f"{variable.name} needs a number that varies, and this one is constant.")
    build = {"bs": _b_splines, "poly": _polynomials}.get(str(variable.transform), _cubic_splines)
    return build(variable, distinct, rows)


def whole_number(variable: Variable, option: str, least: int, default: int | None = None) -> int:
    value = variable.options.get(option, default)
    if isinstance(value, bool) or not isinstance(value, int) or value < least:
        raise FormulaError(f"In {variable.name}, {option} must be a whole number from {least} up.")
    return value


def rising_numbers(variable: Variable, option: str) -> list[float]:
    values = variable.options[option]
    if not isinstance(values, list) or not all(isinstance(v, int | float) for v in values):
        raise FormulaError(f"In {variable.name}, {option} must be a list of numbers.")
    if any(low >= high for low, high in pairwise(values)):
        raise FormulaError(f"In {variable.name}, {option} must rise, with no repeats.")
    return [float(value) for value in values]


def _knots(variable: Variable, distinct: Floats, rows: Floats, fixed: int) -> Floats:
    """The bounds and inner knots, which are quantiles unless given; df is those plus `fixed`."""
    options = variable.options
    bounds = [options.get("lower_bound", distinct[0]), options.get("upper_bound", distinct[-1])]
    if not all(isinstance(bound, int | float) for bound in bounds) or bounds[0] >= bounds[1]:
        raise FormulaError(f"In {variable.name}, the bounds must be numbers, the lower one first.")
    given = rising_numbers(variable, "knots") if "knots" in options else None
    number = whole_number(variable, "df", fixed) - fixed if given is None else len(given)
    if number + fixed > BASIS_COLUMNS:
        raise LimitError(f"{variable.name} has over {BASIS_COLUMNS} columns. Lower its df.")
    if given is not None:
        if options.get("df", number + fixed) != number + fixed:
            raise FormulaError(f"In {variable.name}, these knots make df {number + fixed}.")
        if given and not (bounds[0] < given[0] and given[-1] < bounds[1]):
            raise FormulaError(
                f"In {variable.name}, the knots must lie between {bounds[0]:g} and {bounds[1]:g}."
            )
        return np.array([bounds[0], *given, bounds[1]], dtype=float)
    inside = (distinct >= bounds[0]) & (distinct <= bounds[1])
    if not inside.any():
        raise FormulaError(f"In {variable.name}, no value lies between the bounds.")
    distinct, ends = distinct[inside], np.cumsum(rows[inside])
    ranks = np.linspace(0, ends[-1] - 1, number + 2)[1:-1]
    below, above = (distinct[np.searchsorted(ends, f(ranks), "right")] for f in (np.floor, np.ceil))
    return np.array([bounds[0], *(below + (above - below) * (ranks % 1)), bounds[1]], dtype=float)


def _tabulate(curves: Any, breaks: Floats, degree: int, mix: Floats) -> Basis:
    """From a scipy spline, by its Taylor coefficients at the left of each piece."""
    taylor = [curves(breaks[:-1], power) @ mix / factorial(power) for power in range(degree + 1)]
    coefficients = np.transpose(taylor, (2, 1, 0)).tolist()
    return Basis(breaks=breaks.tolist(), coefficients=coefficients, flat=True)


def _b_splines(variable: Variable, distinct: Floats, rows: Floats) -> Basis:
    from scipy.interpolate import BSpline

    degree = whole_number(variable, "degree", 0, 3)
    if degree > 9:
        raise FormulaError(f"In {variable.name}, the degree can be at most 9.")
    skipped = 0 if variable.options.get("include_intercept") else 1
    knots = _knots(variable, distinct, rows, degree + 1 - skipped)
    padded = np.concatenate([[knots[0]] * degree, knots, [knots[-1]] * degree])
    identity = np.eye(len(knots) + degree - 1)
    if len(identity) == skipped:
        raise FormulaError(f"{variable.name} has no columns. Raise its df.")
    return _tabulate(
        BSpline(padded, identity, degree), np.unique(knots), degree, identity[:, skipped:]
    )


def _cubic_splines(variable: Variable, distinct: Floats, rows: Floats) -> Basis:
    """cr and cc: each curve is 1 at one knot and 0 at the others."""
    from scipy.interpolate import CubicSpline
    from scipy.linalg import qr

    cyclic, constraint = variable.transform == "cc", variable.options.get("constraints")
    if constraint not in (None, "center"):
        raise FormulaError(f"In {variable.name}, constraints can only be 'center'.")
    fixed = 2 - cyclic - (constraint is not None)
    knots = _knots(variable, distinct, np.ones(len(rows)), fixed)
    values = np.eye(len(knots))
    if cyclic:
        values = values[[*range(len(knots) - 1), 0], :-1]
    if len(np.unique(knots)) < len(knots) or values.shape[1] == (constraint is not None):
        raise FormulaError(f"{variable.name} cannot have that df with these values.")
    if cyclic and (distinct[0] < knots[0] or distinct[-1] > knots[-1]):
        raise FormulaError(
            f"In {variable.name}, some values lie outside the bounds of the cycle. Wrap them "
            "first, as in cc(hour % 24, ...)."
        )
    curves = CubicSpline(knots, values, bc_type="periodic" if cyclic else "natural")
    # Between a bound and any data beyond it, a natural spline is a straight line.
    for end, bound in ((distinct[0], knots[0]), (distinct[-1], knots[-1])):
        if not knots[0] <= end <= knots[-1]:
            slope, line = curves(bound, 1), np.zeros((4, 1, values.shape[1]))
            line[2], line[3] = slope, curves(bound) + slope * min(end - bound, 0)
            curves.extend(line, np.array([end]))
    mix = np.eye(values.shape[1])
    if constraint:
        mix = qr((rows @ curves(distinct))[:, None])[0][:, 1:]
    return _tabulate(curves, curves.x, 3, mix)


def _polynomials(variable: Variable, distinct: Floats, rows: Floats) -> Basis:
    """Powers, made orthonormal over the rows unless raw, as R's poly makes them."""
    degree = whole_number(variable, "degree", 1, 1)
    if degree > min(9, len(distinct) - 1):
        raise FormulaError(
            f"In {variable.name}, the degree must be under 10 and under the number of values."
        )
    origin, mix = 0.0, np.eye(degree + 1)
    if not variable.options.get("raw"):
        origin = float(rows @ distinct / rows.sum())
        span = distinct[-1] - distinct[0]
        powers = np.vander((distinct - origin) / span, degree + 1, increasing=True)
        root = np.linalg.qr(np.sqrt(rows)[:, None] * powers, mode="r")
        mix = np.linalg.inv(root) * np.sign(np.diag(root)) / span ** np.arange(degree + 1)[:, None]
    curves = mix.T[1:, None, :].tolist()
    return Basis(breaks=[origin, origin + abs(origin) + 1], coefficients=curves, flat=False)
