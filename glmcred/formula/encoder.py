"""Learning each variable from the training data: its kind, levels, base, bands or knots."""

from __future__ import annotations

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from glmcred._arrays import Floats, Ints, group_sum
from glmcred._limits import BANDS
from glmcred._messages import listing, suggestion
from glmcred.errors import DataError, FormulaError, LimitError
from glmcred.expressions.evaluate import is_boolean, learn, numbers
from glmcred.expressions.syntax import column_name
from glmcred.formula.factors import Categorical, Numeric, read_labels
from glmcred.formula.splines import learn_basis, rising_numbers, whole_number
from glmcred.formula.variables import Variable
from glmcred.table.levels import drop_unused, relabel
from glmcred.table.table import Labels, Table, label

Regroup = Callable[[Variable, tuple[str, ...], Floats], Mapping[str, str]]
"""Given a factor's levels and their volumes, the levels to merge and what each becomes."""


@dataclass(frozen=True, eq=False)
class CodedFactor:
    factor: Categorical
    codes: Ints
    """In narrow integers: widen them before any arithmetic."""
    contrast: str

    @property
    def size(self) -> int:
        return len(self.factor.levels)


@dataclass(frozen=True, eq=False)
class CodedNumber:
    number: Numeric
    columns: Floats
    """Columns × rows."""


@dataclass(eq=False)
class Encoder:
    """Learns each variable once. The table must have no missing values."""

    table: Table
    volume: Floats
    count: Floats | None = None
    """The number of original rows behind each row of the table."""
    base: str = "volume"
    regroup: Regroup | None = None
    factors: dict[str, CodedFactor] = field(default_factory=dict)
    numbers: dict[str, CodedNumber] = field(default_factory=dict)

    def expression(self, variable: Variable) -> ast.expr:
        return learn(variable.expression, self.table, self.count)

    def factor(self, variable: Variable) -> CodedFactor:
        if variable.key not in self.factors:
            self.factors[variable.key] = self._learn_factor(variable)
        return self.factors[variable.key]

    def number(self, variable: Variable) -> CodedNumber:
        if variable.key not in self.numbers:
            expression = self.expression(variable)
            values = numbers(expression, self.table)
            number = Numeric(
                name=variable.name,
                expression=ast.unparse(expression),
                low=float(values.min()),
                mean=float(self.volume @ values / self.volume.sum()),
                high=float(values.max()),
                basis=learn_basis(variable, values, self.count) if variable.transform else None,
            )
            self.numbers[variable.key] = CodedNumber(number, number.columns(values))
        return self.numbers[variable.key]

    def _learn_factor(self, variable: Variable) -> CodedFactor:
        if variable.transform not in (None, "C", "band"):
            raise FormulaError(f"{variable.name} is a curve, so it cannot group a random term.")
        expression = self.expression(variable)
        edges = self._edges(variable, expression) if variable.transform == "band" else None
        codes, levels = read_labels(expression, edges, self.table)
        if edges is not None or column_name(expression) is None:
            codes, used = drop_unused(codes, len(levels))
            levels = tuple(levels[index] for index in used)
        if "levels" in variable.options:
            codes, levels = _ordered(variable, Labels(codes, levels))
        volume = group_sum(codes, self.volume, len(levels))
        merged = dict(self.regroup(variable, levels, volume)) if self.regroup else {}
        if merged:
            names = [merged.get(level, level) for level in levels]
            codes, levels = relabel(codes, names, list(dict.fromkeys(names)))
            volume = group_sum(codes, self.volume, len(levels))
        factor = Categorical(
            name=variable.name,
            expression=ast.unparse(expression),
            levels=list(levels),
            base=self._base(variable, levels, volume),
            edges=edges,
            merged=merged,
        )
        return CodedFactor(factor, codes, variable.options.get("contrast", "treatment"))

    def _base(self, variable: Variable, levels: tuple[str, ...], volume: Floats) -> str:
        base = variable.options.get("base")
        if base is None:
            if self.base == "first" or variable.options.keys() & {"levels", "contrast"}:
                return levels[0]
            # Rounding, which depends on the order of the rows, must not break a tie.
            return levels[int(np.argmax(volume >= volume.max() * (1 - 1e-9)))]
        if label(base) in levels:
            return label(base)
        # As in patsy, a whole number that is no level is a position.
        if isinstance(base, int) and -len(levels) <= base < len(levels):
            return levels[base]
        raise FormulaError(
            f"The base {base!r} is not a level of {variable.name}."
            f"{suggestion(str(base), levels)} The levels are {listing(levels, 10)}."
        )

    def _edges(self, variable: Variable, expression: ast.expr) -> list[float]:
        given = variable.options.get("edges")
        if given is None:
            raise FormulaError(
                f"{variable.name} needs edges, as in band(age, [25, 50]), or a number of bands."
            )
        bands = len(given) + 1 if isinstance(given, list) else whole_number(variable, "edges", 1)
        if bands > BANDS:
            raise LimitError(f"{variable.name[:60]} has over {BANDS:,} bands. Use fewer.")
        if isinstance(given, list):
            return rising_numbers(variable, "edges")
        distinct, place = np.unique(numbers(expression, self.table), return_inverse=True)
        return equal_volume_edges(distinct, group_sum(place, self.volume, len(distinct)), bands)


def is_factor(variable: Variable, table: Table) -> bool:
    """Whether an ordinary term's variable has levels, and is not a number."""
    if variable.transform:
        return variable.transform in ("C", "band")
    column = column_name(variable.expression)
    return is_boolean(variable.expression) if column is None else table.kind(column) != "number"


def equal_volume_edges(distinct: Floats, volume: Floats, bands: int) -> list[float]:
    """Of the rising `distinct` values, those that best cut the volume evenly. Ties give fewer."""
    if len(distinct) < 2:
        return []
    below = np.round(np.cumsum(volume)[:-1] / volume.sum(), 10)
    targets = np.arange(1, bands) / bands
    upper = np.searchsorted(below, targets).clip(max=len(below) - 1)
    lower = (upper - 1).clip(0)
    nearest = np.where(targets - below[lower] <= below[upper] - targets, lower, upper)
    return [float(edge) for edge in distinct[np.unique(nearest) + 1]]


def _ordered(variable: Variable, found: Labels) -> Labels:
    given = variable.options["levels"]
    if not isinstance(given, list):
        raise FormulaError(f"In {variable.name}, levels must be a list.")
    order = list(dict.fromkeys(label(level) for level in given))
    if extra := [level for level in found.levels if level not in order]:
        raise DataError(f"{variable.name} does not list these values: {listing(extra)}.")
    return relabel(found.codes, found.levels, [level for level in order if level in found.levels])
