"""Learning each variable from the training data: its kind, levels, base, bands or knots."""

from __future__ import annotations

import ast
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field

import numpy as np

from glmcred._arrays import Bools, Floats, Ints, group_sum
from glmcred._lazy import cached_property
from glmcred._messages import Finding, listing, suggestion
from glmcred.errors import DataError, DataWarning, FormulaError
from glmcred.expressions.evaluate import numbers
from glmcred.expressions.learning import gives_dates, learn, learn_number
from glmcred.expressions.missing import filled, missing_test
from glmcred.expressions.nodes import call, column_name, column_node, columns_of, function_name
from glmcred.expressions.source import typed
from glmcred.formula.factors import (
    MISSING_LEVEL,
    Categorical,
    Numeric,
    read_labels,
    with_missing,
)
from glmcred.formula.kinds.band import equal_volume_edges
from glmcred.formula.kinds.plain import PLAIN
from glmcred.formula.placeholders import HELD, find_bulk
from glmcred.formula.variables import Variable
from glmcred.table.levels import drop_unused, relabel
from glmcred.table.table import Labels, Table, label

Regroup = Callable[[Variable, tuple[str, ...], Floats], Mapping[str, str]]
"""Given a factor's levels and their volumes, the levels to merge and what each becomes."""


@dataclass(frozen=True, eq=False)
class CodedFactor:
    """A factor, with its level in each row of the training data."""

    factor: Categorical
    codes: Ints
    """In narrow integers: widen them before any arithmetic."""
    contrast: str

    @property
    def size(self) -> int:
        """The number of levels."""
        return len(self.factor.levels)


@dataclass(frozen=True, eq=False)
class CodedNumber:
    """A number, with its value in each row of the training data."""

    number: Numeric
    values: Floats
    indicator: Variable | None = None
    """The condition that marks its missing values, if it has any. The mean stands in for them."""

    @cached_property
    def columns(self) -> Floats:
        """Columns × rows. They are built only when asked for, so that a limit can refuse first."""
        return self.number.columns(self.values)


@dataclass(eq=False)
class Encoder:
    """Learns each variable once. A missing value that screening has let through becomes a level."""

    table: Table
    volume: Floats
    count: Floats | None = None
    """The number of original rows behind each row of the table."""
    base: str = "volume"
    regroup: Regroup | None = None
    margins: Callable[[Variable], tuple[Floats, Floats]] | None = None
    """Where the table only stands for a book, each variable's own `volume` and `count`."""
    factors: dict[str, CodedFactor] = field(default_factory=dict)
    numbers: dict[str, CodedNumber] = field(default_factory=dict)
    findings: list[Finding] = field(default_factory=list)
    """What the user should know of the terms, such as that one is constant."""

    def weights(self, variable: Variable) -> tuple[Floats, Floats | None]:
        """The volume and the count by row, from which a variable is learnt."""
        return self.margins(variable) if self.margins else (self.volume, self.count)

    def expression(self, variable: Variable) -> ast.expr:
        """A variable's input as a learnt number. A date is its days since 1970."""
        return learn_number(variable.expression, self.table, self.weights(variable)[1])

    def factor(self, variable: Variable) -> CodedFactor:
        """A variable as a factor."""
        if variable.key not in self.factors:
            self.factors[variable.key] = self._learn_factor(variable)
        return self.factors[variable.key]

    def number(self, variable: Variable) -> CodedNumber:
        """A variable as a number, or as curves in one."""
        if variable.key not in self.numbers:
            self.numbers[variable.key] = self._learn_number(variable)
        return self.numbers[variable.key]

    def _learn_number(self, variable: Variable) -> CodedNumber:
        expression = variable.kind.number(variable, self.expression(variable), self.table)
        values = numbers(expression, self.table)
        known = self._known(variable, values)
        if variable.kind.is_curve and (bulk := find_bulk(np.unique(values[known]))):
            expression, values = bulk.held(expression), values.clip(bulk.low, bulk.high)
            doubt = bulk.doubt(typed(variable.expression), HELD.format(variable.name))
            self.findings.append(Finding(doubt, DataWarning))
        volume, count = self.weights(variable)
        present, volume = values[known], volume[known]
        mean, indicator = float(volume @ present / volume.sum()), None
        if len(present) < len(values) and (test := self._missing_test(expression)):
            expression, values = filled(expression, test, mean), np.nan_to_num(values, nan=mean)
            indicator = Variable(ast.unparse(test), test, PLAIN)
        count = None if count is None else count[known]
        number = Numeric(
            name=variable.name,
            expression=ast.unparse(expression),
            low=float(present.min()),
            mean=mean,
            high=float(present.max()),
            basis=variable.kind.basis(variable, present, count),
        )
        return CodedNumber(number, values, indicator)

    def _missing_test(self, expression: ast.expr) -> ast.expr | None:
        """Only a column with gaps in the training data may have one in a quote."""
        gaps = [
            name
            for name in columns_of(expression)
            if numbers(call("is_missing", column_node(name)), self.table).any()
        ]
        return missing_test(expression, gaps or None)

    def _known(self, variable: Variable, values: Floats) -> Bools | slice:
        missing = np.isnan(values)
        if missing.all():
            raise DataError(
                f"{typed(variable.expression)} is missing in every row. Leave its term out."
            )
        return ~missing if missing.any() else slice(None)

    def _learn_factor(self, variable: Variable) -> CodedFactor:
        if not variable.kind.can_group:
            raise FormulaError(f"{variable.name} is a curve, so it cannot group a random term.")
        expression, edges, dates = self._input(variable)
        codes, levels = read_labels(expression, edges, self.table, dates)
        if edges is not None or column_name(expression) is None:
            codes, used = drop_unused(codes, len(levels))
            levels = tuple(levels[index] for index in used)
        test = self._missing_test(expression) if codes.min() < 0 else None
        if test:
            codes, levels = with_missing(Labels(codes, levels), codes < 0)
        if "levels" in variable.options:
            codes, levels = _ordered(variable, Labels(codes, levels))
        volume = group_sum(codes, self.weights(variable)[0], len(levels))
        merged = dict(self.regroup(variable, levels, volume)) if self.regroup else {}
        if merged:
            names = [merged.get(level, level) for level in levels]
            codes, levels = relabel(codes, names, list(dict.fromkeys(names)))
            volume = group_sum(codes, self.weights(variable)[0], len(levels))
        factor = Categorical(
            name=variable.name,
            expression=ast.unparse(expression),
            levels=list(levels),
            base=self._base(variable, levels, volume),
            edges=edges,
            merged=merged,
            missing=ast.unparse(test) if test else None,
            dates=dates,
        )
        return CodedFactor(factor, codes, variable.options.get("contrast", "treatment"))

    def _input(self, variable: Variable) -> tuple[ast.expr, list[float] | None, bool]:
        """A factor's learnt expression, the edges of any bands, and whether those are dates."""
        cuts = variable.kind.cuts(variable)
        bare = cuts is None and column_name(variable.expression) is not None
        dates = not bare and gives_dates(variable.expression, self.table)
        if cuts is None and not dates:
            return learn(variable.expression, self.table, self.weights(variable)[1]), None, False
        if cuts is None:
            raise FormulaError(
                f"{variable.name} would have a level for each day. Use year(), quarter(), month() "
                "or band() of the date."
            )
        expression = self.expression(variable)
        if isinstance(cuts, list):
            if cuts and dates != isinstance(variable.options["edges"][0], str):
                raise FormulaError(
                    f"In {variable.name}, {typed(variable.expression)} is "
                    + ("a date, so write the edges as '2027-01-31'." if dates else "not a date.")
                )
            return expression, cuts, dates
        values = numbers(expression, self.table)
        known = self._known(variable, values)
        distinct, place = np.unique(values[known], return_inverse=True)
        volume = group_sum(place, self.weights(variable)[0][known], len(distinct))
        return expression, equal_volume_edges(distinct, volume, cuts), dates

    def _base(self, variable: Variable, levels: tuple[str, ...], volume: Floats) -> str:
        base = variable.options.get("base")
        if base is None:
            if function_name(variable.expression) == "is_missing" and "False" in levels:
                return "False"
            if self.base == "first" or variable.options.keys() & {"levels", "contrast"}:
                return levels[0]
            # Other levels are better compared with one that is known.
            volume = np.where([level == MISSING_LEVEL for level in levels], 0, volume)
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


def is_factor(variable: Variable, table: Table) -> bool:
    """Whether an ordinary term's variable has levels, and is not a number."""
    return variable.kind.has_levels(variable, table)


def _ordered(variable: Variable, labels: Labels) -> Labels:
    given = variable.options["levels"]
    if not isinstance(given, list):
        raise FormulaError(f"In {variable.name}, levels must be a list.")
    order = list(dict.fromkeys(label(level) for level in given))
    order += [MISSING_LEVEL] * (MISSING_LEVEL not in order)
    if extra := [level for level in labels.levels if level not in order]:
        raise DataError(f"{variable.name} does not list these values: {listing(extra)}.")
    return relabel(
        labels.codes, labels.levels, [level for level in order if level in labels.levels]
    )
