"""A variable of a formula, and what its kind has to say about it."""

from __future__ import annotations

import ast
import re
from collections.abc import Mapping
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, ClassVar, Literal

from glmcred._arrays import Floats
from glmcred._lazy import cached_property
from glmcred.errors import FormulaError
from glmcred.expressions.calendar import day_number
from glmcred.expressions.nodes import literal
from glmcred.expressions.source import QUOTED
from glmcred.formula.factors import Basis
from glmcred.table.table import Table


class TermKind:
    """A call that makes a term, such as band(). A subclass overrides what differs for its kind."""

    name: str = ""
    aliases: ClassVar[tuple[str, ...]] = ()
    place: ClassVar[Literal["ordinary", "offset", "smooth"]] = "ordinary"
    """Whether its terms go in `Formula.terms`, `.offsets` or `.smooths`."""
    inputs: ClassVar[tuple[int, int]] = (1, 1)
    """The least and the most columns or expressions that it takes."""
    options: ClassVar[tuple[str, ...]] = ()
    """In the order in which they may be given without their names."""
    input_options: ClassVar[tuple[str, ...]] = ()
    """Options whose value is a variable, such as `by`."""
    spellings: ClassVar[Mapping[str, str]] = {}
    """Other names of its options."""
    defaults: ClassVar[Mapping[str, Any]] = {}
    """Giving an option this value makes the same term as leaving it out."""
    grouping: ClassVar[bool] = False
    """Whether its bare inputs are read as levels, whatever their columns hold."""
    can_group: ClassVar[bool] = False
    """Whether its values can serve as levels, as those of a random term."""
    computes: ClassVar[bool] = True
    """Whether it needs its input as a number. If not, a bare column may hold anything."""

    def option(self, name: str, node: ast.expr) -> dict[str, Any]:
        """What an option as written adds to `Variable.options`."""
        value = literal(node)
        return {} if value is None else {name: value}

    def finish(self, variable: Variable) -> Variable:
        """The variable in its final form, given the call as parsed."""
        return variable

    def check(self, variable: Variable) -> None:
        """Raise FormulaError for what is wrong whatever the data."""

    def has_levels(self, variable: Variable, table: Table) -> bool:
        """Whether an ordinary term takes the variable as a factor, and not as a number."""
        return False

    def number(self, variable: Variable, learnt: ast.expr, table: Table) -> ast.expr:
        """The expression whose values a numeric term takes, given that of its input."""
        return learnt

    def basis(self, variable: Variable, values: Floats, count: Floats | None) -> Basis | None:
        """The curves of a number. `count` is the number of rows that each value stands for."""
        return None

    @property
    def is_curve(self) -> bool:
        """Whether it has a `basis`."""
        return type(self).basis is not TermKind.basis

    def cuts(self, variable: Variable) -> list[float] | int | None:
        """The edges of its bands, or how many of equal volume; None if every value matters.

        An engine groups the rows by these, so that it need not collect each distinct value.
        """
        return None


@dataclass(frozen=True, eq=False)
class Variable:
    """One variable of a formula as written: a column, an expression, or a call such as band()."""

    name: str
    """As parameters and tables show it. Compare variables by `key`."""
    expression: ast.expr
    """Canonical: the call's first input, or the whole variable if it is no such call."""
    kind: TermKind
    options: dict[str, Any] = field(default_factory=dict)
    inputs: tuple[Variable, ...] = ()
    """The inputs of a smooth term. Other kinds have only their `expression`."""
    named_inputs: dict[str, Variable] = field(default_factory=dict)

    @property
    def transform(self) -> str | None:
        """The name of the call, or None for a column or an expression."""
        return self.kind.name or None

    @cached_property
    def key(self) -> str:
        """The variable's identity: the same for two spellings of it, and for nothing else."""
        defaults = self.kind.defaults
        options = sorted(
            (name, value)
            for name, value in self.options.items()
            if name not in defaults or value != defaults[name]
        )
        inputs = [each.key for each in self.inputs] or [ast.unparse(self.expression)]
        inputs += [f"{name}={each.key}" for name, each in sorted(self.named_inputs.items())]
        text = f"{self.kind.name}({'; '.join(inputs)}; {options})"
        return re.sub(rf"({QUOTED})|(?<=\d)\.0\b", lambda match: match[1] or "", text)

    @property
    def leaves(self) -> list[Variable]:
        """The variables that read the data: this one, or else the inputs of a smooth term."""
        inputs = [*self.inputs, *self.named_inputs.values()]
        return [leaf for each in inputs for leaf in each.leaves] if inputs else [self]


def whole_number(variable: Variable, option: str, least: int, default: int | None = None) -> int:
    """An option that must be a whole number from `least` up."""
    value = variable.options.get(option, default)
    if isinstance(value, bool) or not isinstance(value, int) or value < least:
        raise FormulaError(f"In {variable.name}, {option} must be a whole number from {least} up.")
    return value


def as_number(value: Any) -> Any:
    """An option's value, with a date in quotes as its days since 1970."""
    days = day_number(value)
    return value if days is None else days


def rising_numbers(variable: Variable, option: str) -> list[float]:
    """An option that must be a rising list of numbers or dates."""
    given = variable.options[option]
    values: list[Any] = list(map(as_number, given)) if isinstance(given, list) else [None]
    if not all(isinstance(value, int | float) for value in values):
        raise FormulaError(
            f"In {variable.name}, {option} must be a list of numbers, or of dates such as "
            "'2027-01-31'."
        )
    if any(low >= high for low, high in pairwise(values)):
        raise FormulaError(f"In {variable.name}, {option} must rise, with no repeats.")
    return [float(value) for value in values]
