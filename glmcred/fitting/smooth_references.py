"""A smooth term's relativities, as linear functions of its coefficients."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import sparse

from glmcred._arrays import Floats
from glmcred.expressions.syntax import columns_of, parse_expression
from glmcred.formula.smooths.axes import LevelAxis, NumberAxis, SmoothAxis
from glmcred.formula.smooths.term import Smooth, crossed
from glmcred.io.data import as_table


@dataclass(frozen=True, eq=False)
class Along:
    """A smooth term, seen along one of its axes."""

    smooth: Smooth
    axis: SmoothAxis
    span: slice
    """Where its coefficients stand among all the columns."""

    @property
    def columns(self) -> list[str]:
        """Those of the data that the axis reads."""
        axis = self.axis
        assert isinstance(axis, NumberAxis | LevelAxis)
        record = axis.number if isinstance(axis, NumberAxis) else axis.factor
        return columns_of(parse_expression(record.expression))

    @property
    def alone(self) -> bool:
        """Whether the term has no other axis."""
        return len(self.smooth.axes) == 1

    def corners(self, by_row: Floats) -> Floats:
        """Of a column's values by row, those at which the term can change its slope."""
        return np.unique(by_row[(np.diff(self.axis.spread.indptr) == 1)[self.axis.codes]])

    def rows(self, at: Floats, width: int) -> Floats:
        """The effect at some values or level codes: the other axis × values × columns."""
        axis = self.axis
        if isinstance(axis, NumberAxis):
            basis = axis.at(axis.number.values(as_table({self.columns[0]: at})))
        else:
            basis = axis.spread[at]
        spreads = [basis if other is axis else _every_point(other) for other in self.smooth.axes]
        places = np.indices([spread.shape[0] for spread in spreads])
        if self.smooth.axes[-1] is not axis:
            places = places.transpose(0, 2, 1)
        spread = crossed([basis[at.ravel()] for basis, at in zip(spreads, places, strict=True)])
        rows = np.zeros((spread.shape[0], width))
        rows[:, self.span] = spread @ self.smooth.table
        return rows.reshape(-1, len(at), width)


def _every_point(axis: SmoothAxis) -> sparse.csr_array:
    if isinstance(axis, NumberAxis):
        return axis.at(axis.grid)
    return sparse.eye_array(axis.size, format="csr")


def along_each_axis(smooths: list[Smooth], start: int) -> list[Along]:
    """For every axis that reads one column. The first term's coefficients stand at `start`."""
    found = []
    for smooth in smooths:
        span = slice(start, start := start + smooth.width)
        found += [Along(smooth, axis, span) for axis in smooth.axes]
    return [along for along in found if len(along.columns) == 1]
