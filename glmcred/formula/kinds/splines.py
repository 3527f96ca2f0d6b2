"""Spline bases, with the knots of patsy and R, as piecewise polynomials.

In that form a tariff can price them, and SQL and spreadsheets can too, with plain arithmetic.
"""

from __future__ import annotations

import ast
from collections.abc import Mapping
from math import factorial
from typing import Any, ClassVar

import numpy as np

from glmcred._arrays import Floats
from glmcred._limits import BASIS_COLUMNS
from glmcred.errors import FormulaError, LimitError
from glmcred.expressions.nodes import literal
from glmcred.formula.factors import Basis
from glmcred.formula.kinds.base import TermKind, Variable, as_number, rising_numbers, whole_number


class _Splines(TermKind):
    spellings: ClassVar[Mapping[str, str]] = {"intercept": "include_intercept"}

    def option(self, name: str, node: ast.expr) -> dict[str, Any]:
        if name != "boundary_knots":
            given = super().option(name, node)
            lone = name == "knots" and given and not isinstance(given[name], list)
            return {name: [given[name]]} if lone else given
        bounds = literal(node)
        if not (isinstance(bounds, list) and len(bounds) == 2):
            raise FormulaError("Boundary.knots is a lower and an upper bound, as in c(18, 90).")
        return dict(zip(("lower_bound", "upper_bound"), bounds, strict=True))


class BSplines(_Splines):
    """bs(x, df=5): B-splines."""

    name = "bs"
    options = (
        "df",
        "knots",
        "degree",
        "include_intercept",
        "lower_bound",
        "upper_bound",
        "boundary_knots",
    )
    defaults: ClassVar[Mapping[str, Any]] = {"degree": 3, "include_intercept": False}

    def basis(self, variable: Variable, values: Floats, count: Floats | None) -> Basis:
        """The curves that patsy's bs makes."""
        return _b_splines(variable, *tally(variable, values, count))


class NaturalSplines(_Splines):
    """ns(x, df=4): R's natural cubic splines, which run on straight beyond their bounds."""

    name = "ns"
    options = ("df", "knots", "include_intercept", "boundary_knots", "lower_bound", "upper_bound")
    defaults: ClassVar[Mapping[str, Any]] = {"include_intercept": False}

    def basis(self, variable: Variable, values: Floats, count: Floats | None) -> Basis:
        """The curves that R's ns makes."""
        return _natural_splines(variable, *tally(variable, values, count))


class CubicSplines(_Splines):
    """cr(x, df=4): natural cubic splines, each 1 at one knot and 0 at the others."""

    name = "cr"
    options = ("df", "knots", "lower_bound", "upper_bound", "constraints")

    def basis(self, variable: Variable, values: Floats, count: Floats | None) -> Basis:
        """The curves that patsy's cr or cc makes."""
        return _cubic_splines(variable, *tally(variable, values, count))


class CyclicSplines(CubicSplines):
    """cc(x, df=4): the same, with the two ends joined."""

    name = "cc"


def tally(variable: Variable, values: Floats, count: Floats | None) -> tuple[Floats, Floats]:
    """A number's distinct values, of which a curve needs two, and the number of rows at each."""
    distinct, place = np.unique(values, return_inverse=True)
    if len(distinct) < 2:
        raise FormulaError(f"{variable.name} needs a number that varies, and this one is constant.")
    return distinct, np.bincount(place, count).astype(float)


def _knots(variable: Variable, distinct: Floats, rows: Floats, fixed: int) -> Floats:
    """The bounds and inner knots, which are quantiles unless given; df is those plus `fixed`."""
    options = variable.options
    bounds = [options.get("lower_bound", distinct[0]), options.get("upper_bound", distinct[-1])]
    bounds = [as_number(bound) for bound in bounds]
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
    # As in R, the end pieces run on from a bound to any data beyond it.
    breaks = np.unique([min(distinct[0], knots[0]), *knots, max(distinct[-1], knots[-1])])
    return _tabulate(BSpline(padded, identity, degree), breaks, degree, identity[:, skipped:])


def _cubic_splines(variable: Variable, distinct: Floats, rows: Floats) -> Basis:
    from scipy.interpolate import CubicSpline
    from scipy.linalg import qr

    cyclic, constraint = (
        isinstance(variable.kind, CyclicSplines),
        variable.options.get("constraints"),
    )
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


def _natural_splines(variable: Variable, distinct: Floats, rows: Floats) -> Basis:
    """The combinations of cubic B-splines that have no curvature at the bounds."""
    from scipy.interpolate import BSpline
    from scipy.linalg import qr

    skipped = 0 if variable.options.get("include_intercept") else 1
    knots = _knots(variable, distinct, rows, 2 - skipped)
    if len(np.unique(knots)) < len(knots):
        raise FormulaError(f"{variable.name} cannot have that df with these values.")
    ends, identity = knots[[0, -1]], np.eye(len(knots) + 2)
    curves = BSpline(np.concatenate([[ends[0]] * 3, knots, [ends[1]] * 3]), identity, 3)
    mix = identity[:, skipped:] @ qr(curves(ends, 2)[:, skipped:].T)[0][:, 2:]
    inner, span = _tabulate(curves, knots, 3, mix), float(ends[1] - ends[0])
    heights, slopes = (curves(ends) @ mix).T.tolist(), (curves(ends, 1) @ mix).T.tolist()
    coefficients = [
        [[low - span * rise[0], rise[0], 0.0, 0.0], *pieces, [high, rise[1], 0.0, 0.0]]
        for pieces, (low, high), rise in zip(inner.coefficients, heights, slopes, strict=True)
    ]
    breaks = [inner.breaks[0] - span, *inner.breaks, inner.breaks[-1] + span]
    return Basis(breaks=breaks, coefficients=coefficients, flat=False)
