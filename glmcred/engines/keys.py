"""What tells one cell from another: a column's own values, or only the cuts that it reaches."""

from __future__ import annotations

import ast
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from glmcred._arrays import Floats
from glmcred.engines.engine import floats
from glmcred.engines.expressions import choose
from glmcred.errors import FormulaError
from glmcred.expressions.nodes import column_name, columns_of, function_name, literal, operands
from glmcred.formula.variables import Variable
from glmcred.portfolio.plan import Plan
from glmcred.table.table import Table


@dataclass(eq=False)
class Key:
    """A column that the terms read."""

    name: str
    alias: str
    collapsed: bool
    """Whether the terms only band it or compare it with numbers."""
    as_written: bool = False
    """Whether its numbers go by way of their text, so that a 32-bit or decimal 1.4 stays 1.4."""
    given: set[float] = field(default_factory=set)
    bands: set[int] = field(default_factory=set)
    """The numbers of equal-volume bands asked for."""
    found: set[float] = field(default_factory=set)
    """The edges of those bands."""

    @property
    def cuts(self) -> list[float]:
        """All the values at which some term tells rows apart."""
        return sorted(self.given | self.found)

    @property
    def value(self) -> nw.Expr:
        """The column as the numbers that it would be in memory."""
        column = nw.col(self.alias)
        return (column.cast(nw.String) if self.as_written else column).cast(nw.Float64)

    @property
    def code(self) -> nw.Expr:
        """What the engine groups by."""
        if not self.collapsed:
            return nw.col(self.alias)
        cuts, value = self.cuts, self.value
        *bands, infinite, missing = (nw.lit(code, nw.Int32) for code in range(len(cuts) + 3))
        unusable = nw.when(~value.is_nan()).then(infinite).otherwise(missing)
        banded = nw.when(value.is_finite()).then(choose(value, cuts, bands))
        return banded.otherwise(unusable).alias(self.alias)

    def stand_ins(self, codes: Any) -> Floats:
        """For each code, a value that the terms treat as they treat its rows.

        A band's is its lower edge, so equal-volume bands of the stand-ins have the same edges.
        """
        cuts = self.cuts
        lowest = math.nextafter(cuts[0], -math.inf) if cuts else 0.0
        return np.array([lowest, *cuts, np.inf, np.nan])[floats(codes).astype(np.intp)]


def read_keys(plan: Plan, header: Table, blank: Callable[[str], Key]) -> list[Key]:
    """`blank` gives a column's key, collapsed if the engine holds the column as numbers."""
    keys: dict[str, Key] = {}
    for variable in (variable for formula in plan.formulas for variable in formula.variables):
        for written, use in _uses(variable):
            name = header.resolve(written)
            key = keys.setdefault(name, blank(name))
            if use is None:
                key.collapsed = False
            elif isinstance(use, int):
                key.bands.add(use)
            else:
                key.given.update(use)
    return list(keys.values())


Use = tuple[str, list[float] | int | None]
"""A column with its cuts, its number of equal-volume bands, or None if every value matters."""


def _uses(variable: Variable) -> Iterator[Use]:
    name, cuts = column_name(variable.expression), variable.kind.cuts(variable)
    if cuts is None or name is None:
        yield from _compared(variable.expression)
    else:
        yield name, [] if cuts == 1 else cuts


def _compared(node: ast.AST) -> Iterator[Use]:
    if (name := column_name(node)) is not None:
        yield name, None
    elif function_name(node) == "is_missing":
        yield columns_of(node)[0], []
    elif isinstance(node, ast.Compare) and (use := _threshold(node)):
        yield use
    else:
        for child in operands(node):
            yield from _compared(child)


def _threshold(node: ast.Compare) -> Use | None:
    """A column against a number, as in age < 25."""
    name = column_name(node.left)
    try:
        bound = literal(node.comparators[0])
    except FormulaError:
        return None
    if name is None or not isinstance(bound, int | float):
        return None
    if isinstance(node.ops[0], ast.Lt | ast.GtE):
        return name, [float(bound)]
    return name, [float(bound), math.nextafter(bound, math.inf)]
