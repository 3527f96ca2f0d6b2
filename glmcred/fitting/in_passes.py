"""A problem whose rows stay in their batches: learnt on a skeleton, and coded where they lie."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from glmcred._arrays import Bools, Floats, Ints, add_up, combine
from glmcred._batched import RowArray
from glmcred.engines.batched import (
    BatchPasses,
    Kept,
    narrow,
    passes_of,
    why_not_in_passes,
    with_passes,
)
from glmcred.engines.picking import picked_rows, sample_of
from glmcred.engines.skeleton import Skeleton
from glmcred.errors import DataError, LimitError
from glmcred.expressions.evaluate import numbers
from glmcred.expressions.syntax import parse_expression
from glmcred.families.observations import Observations
from glmcred.fitting.rules import Rules
from glmcred.formula.design import Block, Design, assemble
from glmcred.formula.encoder import CodedFactor, CodedNumber
from glmcred.formula.factors import Categorical, Numeric
from glmcred.formula.smooths.axes import LevelAxis, NumberAxis
from glmcred.formula.smooths.term import Smooth
from glmcred.linalg.batched_design import BatchedDesign
from glmcred.linalg.matrix import DesignMatrix, Predictor
from glmcred.methods.problem import Problem
from glmcred.portfolio.plan import Plan
from glmcred.portfolio.portfolio import Portfolio
from glmcred.table.table import Table

_HEAD = 20_000
"""The rows from which the kinds of the columns are judged."""
_MOST_ROUNDS = 20
"""Of adding rows to the skeleton. Each round settles at least one column that seemed aliased."""
_STRAYS = 50
"""From each batch in one round."""
_ALIASED = 1e-6
"""A row in the span of the skeleton's gives under 1e-7, and one that is a level away about 1."""

Bind = Callable[[Plan, Portfolio, Skeleton], tuple[Problem, Rules]]


def problem_in_passes(plan: Plan, portfolio: Portfolio, bind: Bind) -> tuple[Problem, Rules]:
    """`bind` learns the terms from a portfolio in memory, weighed as a skeleton says."""
    if cause := why_not_in_passes(plan):
        raise LimitError(f"These rows must be fitted pass by pass, which excludes {cause}.")
    passes = passes_of(portfolio)
    skeleton = Skeleton(plan.formula, passes, sample_of(portfolio.rows, _HEAD)[0])
    for _ in range(_MOST_ROUNDS):
        (volume, rows), table = skeleton.weights(None), skeleton.table
        few = Observations(portfolio.roles.read(table)[1], volume)
        learning = replace(portfolio, table=table, observations=few, count=rows, batches=None)
        problem, rules = bind(plan, learning, skeleton)
        coded = passes.changed(_Coder.of(problem), "Coding the rows")
        strays = coded.folded(lambda batch: batch.coded["strays"], list.__add__)
        if not strays:
            return _spread(
                problem, with_passes(replace(portfolio, table=table), plan, coded)
            ), rules
        skeleton.add(strays)
    raise DataError(
        "The terms are read in one way in some rows, and in another in others. Give each column "
        "one type, or derive the terms' inputs in the engine's frame."
    )


class _Combinations(NamedTuple):
    """The combinations of some codes that the skeleton has, in the order of `combine`."""

    members: Sequence[Ints]
    sizes: Sequence[int]

    def find(self, codes: Sequence[Ints], rows: int) -> Ints:
        """Each row's combination, or −1."""
        if not codes:
            return np.zeros(rows, np.intp)
        known = len(self.members[0])
        both = [np.concatenate(pair) for pair in zip(self.members, codes, strict=True)]
        cell, parts = combine(both, self.sizes, known + rows)
        place = np.full(len(parts[0]), -1)
        place[cell[:known]] = np.arange(known)
        return place.take(cell[known:])


def _of_factors(factors: Sequence[CodedFactor], levels: Sequence[Ints]) -> _Combinations:
    return _Combinations(levels, [coded.size for coded in factors])


class _Axis(NamedTuple):
    """A factor, or else a number and its distinct values."""

    variable: Categorical | Numeric
    values: Floats | None = None


@dataclass(frozen=True, eq=False)
class _Coder:
    """What was learnt from the skeleton, without its rows."""

    design: Design
    groups: list[tuple[list[Categorical], _Combinations]]
    smooths: list[tuple[list[_Axis], _Combinations]]

    @classmethod
    def of(cls, problem: Problem) -> _Coder:
        nothing: Any = np.zeros(0, np.intp)
        blocks = [
            replace(
                block,
                factors=[replace(coded, codes=nothing) for coded in block.factors],
                numbers=[replace(coded, values=nothing) for coded in block.numbers],
                entry_of_cell=nothing,
            )
            for block in problem.design.blocks
        ]
        groups = [
            ([coded.factor for coded in group.factors], _of_factors(group.factors, group.levels))
            for group in problem.groups
        ]
        smooths = [_smooth_inputs(smooth, problem.portfolio.table) for smooth in problem.smooths]
        return cls(replace(problem.design, blocks=blocks, predictor=nothing), groups, smooths)

    def __call__(self, batch: Kept) -> tuple[Kept]:
        reader, size = _Reader(batch.table), len(batch.rate)
        coded = self._ordinary(reader)
        for at, (factors, known) in enumerate(self.groups):
            coded["group", at] = reader.known(known.find(list(map(reader.codes, factors)), size))
        for at, (axes, known) in enumerate(self.smooths):
            codes = list(map(reader.along, axes))
            coded["unit", at] = reader.known(known.find(codes, size))
            coded |= {
                ("axis", at, side): narrow(axis_codes) for side, axis_codes in enumerate(codes)
            }
        strays = np.flatnonzero(reader.strays)
        strays = strays[:: max(len(strays) // _STRAYS, 1)]
        coded["strays"] = picked_rows(batch, strays) if len(strays) else []
        return (replace(batch, coded=coded),)

    def _ordinary(self, reader: _Reader) -> dict[Any, Any]:
        design, table = self.design, reader.table
        factors = {c.factor.name: c for block in design.blocks for c in block.factors}
        codes = [reader.codes(coded.factor) for coded in factors.values()]
        cell, parts = combine(codes, [coded.size for coded in factors.values()], len(table))
        cells, by_cell = len(parts[0]) if parts else 1, dict(zip(factors, parts, strict=True))

        def own(block: Block) -> Block:
            levels = [by_cell[coded.factor.name] for coded in block.factors]
            entry = _of_factors(block.factors, block.levels).find(levels, cells)
            reader.strays |= (entry < 0).take(cell)
            values = [CodedNumber(c.number, reader.values(c.number)) for c in block.numbers]
            return replace(block, numbers=values, entry_of_cell=entry.clip(0))

        blocks = list(map(own, design.blocks))
        whole, centres = assemble(design.intercept, blocks, cell, cells, len(design.names))

        def combination(named: Floats) -> Floats:
            return np.asarray(whole.matvec(named) + centres @ named)

        if design.undetermined is not None:
            reader.strays |= np.abs(combination(design.undetermined)) > _ALIASED
        # A number is centred as in the skeleton, and so is any nearly aliased column mended.
        matrix, mix = whole.keep(design.kept), sparse.csc_array(design.mix)
        mixed = np.flatnonzero((np.diff(mix.indptr) > 1) | (centres[design.kept] != 0))
        if len(mixed):
            columns = [combination(mix[:, [at]].toarray().ravel()) for at in mixed]
            matrix = matrix.with_dense(mixed, np.array(columns))
        panels = [replace(panel, entry=narrow(panel.entry)) for panel in matrix.panels]
        coded: dict[Any, Any] = {"matrix": replace(matrix, cell=narrow(cell), panels=panels)}
        if design.offsets:
            coded["offset"] = add_up([numbers(parse_expression(o), table) for o in design.offsets])
        return coded | {("block", at): narrow(b.entry_of_cell) for at, b in enumerate(blocks)}


def _smooth_inputs(smooth: Smooth, table: Table) -> tuple[list[_Axis], _Combinations]:
    axes, unit = [], smooth.penalised.columns.unit
    for axis in smooth.axes:
        if isinstance(axis, LevelAxis):
            axes.append(_Axis(axis.factor))
        else:
            assert isinstance(axis, NumberAxis)
            distinct = np.empty(len(axis.volume))
            distinct[axis.codes] = axis.number.values(table)
            axes.append(_Axis(axis.number, distinct))
    member = np.unique(unit, return_index=True)[1]
    members = [axis.codes[member].astype(np.intp) for axis in smooth.axes]
    return axes, _Combinations(members, [len(axis.volume) for axis in smooth.axes])


class _Reader:
    """Reads each variable of a batch once, and marks the rows that the skeleton has not seen."""

    def __init__(self, table: Table) -> None:
        self.table = table
        self.strays: Bools = np.zeros(len(table), dtype=bool)
        self._codes: dict[str, Ints] = {}

    def known(self, codes: Ints) -> Ints:
        self.strays |= codes < 0
        return narrow(codes.clip(0))

    def codes(self, factor: Categorical) -> Ints:
        if factor.name not in self._codes:
            codes, levels = factor.values(self.table)
            self._codes[factor.name] = self.known(factor.lookup(levels).take(codes))
        return self._codes[factor.name]

    def values(self, number: Numeric) -> Floats:
        values = number.values(self.table)
        self.strays |= np.isnan(values)
        return np.nan_to_num(values)

    def along(self, axis: _Axis) -> Ints:
        if isinstance(axis.variable, Categorical):
            return self.codes(axis.variable)
        assert axis.values is not None
        values = self.values(axis.variable)
        codes = np.searchsorted((axis.values[1:] + axis.values[:-1]) / 2, values)
        self.strays |= ~np.isclose(axis.values.take(codes), values, rtol=1e-12, atol=1e-12)
        return codes


def _codes(batch: Kept, key: Any) -> Ints:
    codes: Ints = batch.coded[key]
    return codes.astype(np.intp)


def _matrix(batch: Kept) -> DesignMatrix:
    matrix: DesignMatrix = batch.coded["matrix"]
    panels = [replace(panel, entry=panel.entry.astype(np.intp)) for panel in matrix.panels]
    return replace(matrix, cell=matrix.cell.astype(np.intp), panels=panels)


def _spread(problem: Problem, portfolio: Portfolio) -> Problem:
    """The skeleton's problem, with the book's rows in place of its own."""
    passes, rows, learnt = passes_of(portfolio), portfolio.observations, problem.design.predictor
    volume: Any = rows.volume
    matrix: Any = BatchedDesign(
        passes.array(_matrix), learnt.design.width, learnt.design.dense_at, volume
    )
    offset = None if learnt.offset is None else passes.coded("offset")
    mean = Predictor(matrix, learnt.constant, offset)
    blocks = []
    for at, block in enumerate(problem.design.blocks):
        by_cell: Any = RowArray(passes, _codes, (RowArray(passes), ("block", at)))
        blocks.append(replace(block, entry_of_cell=by_cell))
    groups = [
        replace(group, term=replace(group.term, codes=passes.array(_codes, ("group", at))))
        for at, group in enumerate(problem.groups)
    ]
    return replace(
        problem,
        portfolio=portfolio,
        design=replace(problem.design, blocks=blocks, predictor=mean),
        groups=groups,
        regression=replace(problem.regression, observations=rows, mean=mean),
        smooths=[_spread_smooth(smooth, at, passes) for at, smooth in enumerate(problem.smooths)],
    )


def _spread_smooth(smooth: Smooth, at: int, passes: BatchPasses) -> Smooth:
    axes = [
        replace(axis, codes=passes.array(_codes, ("axis", at, side)))
        for side, axis in enumerate(smooth.axes)
    ]
    spread, penalised = replace(smooth, axes=axes), smooth.penalised
    columns = replace(penalised.columns, unit=passes.array(_codes, ("unit", at)))
    vars(spread)["penalised"] = penalised._replace(columns=columns)
    return spread
