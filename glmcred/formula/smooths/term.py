"""A smooth term, once it is learnt: its axes, its columns on their points, and its priors."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal

import numpy as np
from scipy import sparse

from glmcred._arrays import Floats, Ints, combine
from glmcred._lazy import cached_property
from glmcred.formula.smooths.axes import SmoothAxis
from glmcred.formula.smooths.places import Places
from glmcred.formula.variables import Variable
from glmcred.linalg.joint_design import CodedColumns
from glmcred.solvers.penalised.terms import Component, Penalised


@dataclass(frozen=True, eq=False)
class Smooth:
    """The solver sees only its columns and components, and not which kind it is."""

    variable: Variable
    kind: Literal["curve", "interaction", "map"]
    axes: list[SmoothAxis]
    """One or two."""
    table: Floats
    """Points × columns. With two axes, the second's points run fastest."""
    components: list[Component]
    classic: bool = False
    """Whether it is one of mgcv's."""
    places: Places | None = None
    doubts: list[str] = field(default_factory=list)

    @property
    def name(self) -> str:
        """As the formula has it."""
        return self.variable.name

    @property
    def width(self) -> int:
        """The number of columns."""
        return int(self.table.shape[1])

    @cached_property
    def penalised(self) -> Penalised:
        """For the solver, without the values and points that no row has."""
        axes = self.axes
        sizes = [len(axis.volume) for axis in axes]
        unit, values = combine([axis.codes for axis in axes], sizes, len(axes[0].codes))
        spread = crossed([axis.spread[codes] for axis, codes in zip(axes, values, strict=True)])
        cells = [axis.cell[codes] for axis, codes in zip(axes, values, strict=True)]
        cell = combine(cells, [int(codes.max()) + 1 for codes in cells], len(values[0]))[0]
        if len(cell) <= len(self.table):
            columns = CodedColumns(unit, cell, None, spread @ self.table)
        else:
            columns = CodedColumns(unit, cell, spread, self.table)
        late = self.kind == "interaction" and not self.classic
        return Penalised(columns, self.components, self.classic, late)


def crossed(spreads: Sequence[Any]) -> Any:
    """The product of one or two sparse interpolations, row by row."""
    if len(spreads) == 1:
        return spreads[0]
    left, right = map(sparse.csr_array, spreads)
    row: Ints = np.repeat(np.arange(left.shape[0]), np.diff(left.indptr))
    repeated = right[row]
    each = np.diff(repeated.indptr)
    layout = (
        repeated.data * np.repeat(left.data, each),
        repeated.indices + np.repeat(left.indices * right.shape[1], each),
        repeated.indptr[left.indptr],
    )
    return sparse.csr_array(layout, (left.shape[0], left.shape[1] * right.shape[1]))


def stacked(parts: Sequence[tuple[Component, Floats]]) -> tuple[Floats, list[Component]]:
    """A term's table and components, from each component and its own columns."""
    parts = [(component, columns) for component, columns in parts if columns.shape[1]]
    owner = np.repeat(np.arange(len(parts)), [columns.shape[1] for _, columns in parts])
    components = [part._replace(penalty=1.0 * (owner == at)) for at, (part, _) in enumerate(parts)]
    return np.hstack([columns for _, columns in parts]), components
