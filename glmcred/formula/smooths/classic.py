"""mgcv's cubic regression splines, and their tensor products.

Each is rotated so that its penalty is diagonal, which makes its coefficients independent under the
prior. What the penalty leaves free, a straight line, is not shrunk.
"""

from __future__ import annotations

import numpy as np
from scipy import linalg

from glmcred._arrays import Floats
from glmcred.errors import FormulaError
from glmcred.formula.by import ByCurves
from glmcred.formula.smooths.axes import CubicAxis, LevelAxis, Values
from glmcred.formula.smooths.term import Smooth
from glmcred.formula.variables import Variable
from glmcred.solvers.penalised.terms import Component

_CELLS = {1: 128, 2: 24}


def classic_smooth(
    variable: Variable,
    inputs: list[Values],
    knots: list[int],
    by: tuple[LevelAxis, ByCurves] | None,
    whole: bool,
) -> Smooth:
    """s() of one number, or te() or ti() of two. `whole` is whether the margins are in the term."""
    for values, count in zip(inputs, knots, strict=True):
        if count > len(values.distinct):
            raise FormulaError(
                f"{variable.name} has {count} knots, and {values.number.name} has only "
                f"{len(values.distinct)} values. Lower k, or leave bs and k out."
            )
    axes = [
        values.cubic_axis(k, _CELLS[len(inputs)]) for values, k in zip(inputs, knots, strict=True)
    ]
    joint = whole and len(axes) == 2
    centred = by[1].centred if by else not joint
    margins = [_margin(axis, each.rows, centred) for axis, each in zip(axes, inputs, strict=True)]
    table, rough = margins[0]
    if len(axes) == 2:
        other, other_rough = margins[1]
        penalties = [np.repeat(rough, len(other_rough)), np.tile(other_rough, len(rough))]
        table, names = np.kron(table, other), [each.number.name for each in inputs]
        if joint:
            first, second = (axis.spread[axis.codes] for axis in axes)
            weights = (inputs[0].volume / inputs[0].volume.sum())[axes[0].codes]
            weights = weights / np.bincount(axes[0].codes)[axes[0].codes]
            mean = (first.T @ (second * weights[:, None])).toarray().ravel() @ table
            table, penalties = (table - mean)[:, 1:], [penalty[1:] for penalty in penalties]
        parts = [Component(f"bends in {n}", p) for n, p in zip(names, penalties, strict=True)]
        return Smooth(variable, "interaction", [*axes], table, parts, classic=True)
    if by is None:
        return Smooth(variable, "curve", [*axes], table, [Component("bends", rough)], classic=True)
    levels, curves = by
    parts = [
        Component(f"bends for {name}", np.kron(each, rough))
        for name, each in zip(curves.names, np.eye(len(curves.names)), strict=True)
    ]
    table = np.kron(curves.multiples, table)
    return Smooth(
        variable, "curve", [levels, *axes], table, parts, classic=True, doubts=curves.doubts
    )


def _margin(axis: CubicAxis, rows: Floats, centred: bool) -> tuple[Floats, Floats]:
    """B-splines × columns, and each column's penalty. If not centred, the constant comes first."""
    natural, penalty = axis.natural()
    knots = len(axis.points)
    lines = np.column_stack([np.ones(knots), axis.points - axis.points.mean()])
    allowed = np.eye(knots)
    if centred:
        mean = rows @ axis.spread @ natural / rows.sum()
        allowed, lines = linalg.null_space(mean[None, :]), lines[:, 1:] - mean @ lines[:, 1:]
    sizes, directions = np.linalg.eigh(allowed.T @ penalty @ allowed)
    free = lines.shape[1]
    # The columns stay orthonormal in the values at the knots, as mgcv's tensor penalties need.
    columns = np.column_stack(
        [lines / np.linalg.norm(lines, axis=0), allowed @ directions[:, free:]]
    )
    return natural @ columns * np.sqrt(knots), np.append(np.zeros(free), sizes[free:] / sizes[free])
