"""Translating a formula's expressions into another language: SQL, or a spreadsheet's.

Everything is built from the few operations on which those languages agree with NumPy. A value that
is missing or undefined is NULL in SQL and an error in a spreadsheet, and spreads to the result.
"""

from __future__ import annotations

import ast
import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence

from glmcred.errors import TariffError
from glmcred.expressions.syntax import column_name, function_name, literal
from glmcred.formula.factors import Basis
from glmcred.table.levels import label

_LONGEST = 1_000_000
_SIGNS: dict[type, str] = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*"}
_COMPARISONS: dict[type, str] = {
    ast.Eq: "=",
    ast.NotEq: "<>",
    ast.Lt: "<",
    ast.LtE: "<=",
    ast.Gt: ">",
    ast.GtE: ">=",
}
_SPLITTER = 2.0**27 + 1
"""Veltkamp's constant, which cuts a double into two halves whose products are exact."""


def compared_levels(node: ast.Compare) -> list[str]:
    """The levels that a column is compared with; none if the comparison is of numbers."""
    right = node.comparators[0]
    if isinstance(node.ops[0], ast.In):
        return list(dict.fromkeys(map(label, literal(right))))
    return [label(literal(right))] if isinstance(getattr(right, "value", None), str) else []


class Spelling(ABC):
    """Enough of a language to write arithmetic. Each result can stand as an operand as it is."""

    def constant(self, value: float) -> str:
        text = repr(float(value))
        return f"({text})" if text[0] == "-" else text

    def call(self, function: str, *arguments: str) -> str:
        """One of ln, exp, sqrt, abs, sign, floor, sin, cos, tanh and power."""
        return f"{function.upper()}({', '.join(arguments)})"

    def divide(self, top: str, bottom: str) -> str:
        return f"({top} / {bottom})"

    def keep(self, value: str) -> str:
        """A value that is about to be used more than once."""
        if len(value) > _LONGEST:
            raise TariffError(
                "An expression of the formula is nested too deeply to export. Work it out as a "
                "column of the data, and fit on that."
            )
        return value

    @abstractmethod
    def when(self, condition: str, then: str, otherwise: str) -> str:
        """`then` or `otherwise`; undefined if the condition is."""

    def pick(self, value: str, edges: Sequence[float], results: Sequence[str]) -> str:
        """The result for the band that `value` lies in. A band holds its lower edge."""
        if not edges:
            return results[0]
        half = len(edges) // 2
        return self.when(
            f"{value} < {self.constant(edges[half])}",
            self.pick(value, edges[:half], results[: half + 1]),
            self.pick(value, edges[half + 1 :], results[half + 1 :]),
        )

    def curve(self, basis: Basis, index: int, value: str) -> str:
        """One curve of a basis, as its polynomial pieces."""
        value, edges, pieces = self.keep(value), basis.breaks[1:-1], basis.coefficients[index]
        results = [
            self._polynomial(piece, f"({value} - {self.constant(start)})")
            for start, piece in zip(basis.breaks, pieces, strict=False)
        ]
        if basis.flat:
            width = basis.breaks[-1] - basis.breaks[-2]
            last = sum(factor * width**power for power, factor in enumerate(pieces[-1]))
            edges = basis.breaks
            results = [self.constant(pieces[0][0]), *results, self.constant(last)]
        return self.pick(value, edges, results)

    def _polynomial(self, coefficients: Sequence[float], value: str) -> str:
        first, rest = self.constant(coefficients[0]), coefficients[1:]
        return f"({first} + {value} * {self._polynomial(rest, value)})" if any(rest) else first


class FormulaSpelling(Spelling):
    """The syntax of glmcred's own formulas."""

    def call(self, function: str, *arguments: str) -> str:
        return f"{'log' if function == 'ln' else function}({', '.join(arguments)})"

    def when(self, condition: str, then: str, otherwise: str) -> str:
        return f"where({condition}, {then}, {otherwise})"


class Language(Spelling):
    """A language that can read a quote's columns."""

    @abstractmethod
    def number(self, column: str) -> str:
        """A column as a finite number."""

    @abstractmethod
    def among(self, column: str, levels: list[str]) -> str:
        """1 if a column's level is one of these, and 0 if not."""

    @abstractmethod
    def only(self, condition: str, value: str) -> str:
        """`value`, undefined unless the condition holds."""

    def double(self, value: str) -> str:
        """A value that is sure to be in binary floating point."""
        return value

    def scope(self, build: Callable[[], str]) -> str:
        """What `build` writes, which is undefined if any column that it reads is."""
        return build()

    def expression(self, node: ast.expr) -> str:
        """A canonical expression, as `formula.evaluate` works it out."""
        if (column := column_name(node)) is not None:
            return self.number(column)
        if isinstance(node, ast.Constant):
            return self.constant(literal(node))
        if isinstance(node, ast.Compare):
            return self._comparison(node)
        if isinstance(node, ast.BinOp):
            return self._binary(node)
        if isinstance(node, ast.UnaryOp):
            operand = self.expression(node.operand)
            return f"(-{operand})" if isinstance(node.op, ast.USub) else self._one(f"{operand} = 0")
        assert isinstance(node, ast.Call)
        name = str(function_name(node))
        if name == "where":
            condition = f"{self.expression(node.args[0])} <> 0"
            return self.when(condition, *map(self._branch, node.args[1:]))
        return self._function(name, *(self.keep(self.expression(each)) for each in node.args))

    def _branch(self, node: ast.expr) -> str:
        # A value may be missing in the branch that is not taken.
        return self.scope(lambda: self.expression(node))

    def _one(self, condition: str) -> str:
        return self.when(condition, self.constant(1), self.constant(0))

    def _comparison(self, node: ast.Compare) -> str:
        operator, right = type(node.ops[0]), node.comparators[0]
        if levels := compared_levels(node):
            among = self.among(str(column_name(node.left)), levels)
            return f"(1 - {among})" if operator is ast.NotEq else among
        sign = _COMPARISONS[operator]
        return self._one(f"{self.expression(node.left)} {sign} {self.expression(right)}")

    def _binary(self, node: ast.BinOp) -> str:
        left, right = self.expression(node.left), self.expression(node.right)
        operator = type(node.op)
        if operator in _SIGNS:
            return f"({left} {_SIGNS[operator]} {right})"
        if operator is ast.Div:
            return self.divide(left, right)
        if operator in (ast.BitAnd, ast.BitOr):
            # Counted, because AND and OR would overlook a missing side.
            count = f"{self._one(f'{left} <> 0')} + {self._one(f'{right} <> 0')}"
            return self._one(f"{count} > {int(operator is ast.BitAnd)}")
        left, right = self.keep(left), self.keep(right)
        whole = isinstance(node.right, ast.Constant) and literal(node.right) % 1 == 0
        if operator is ast.Pow:
            plain = whole and literal(node.right) > 0
            return self.call("power", left, right) if plain else self._power(left, right)
        quotient, remainder = self._divided(left, right, whole)
        return quotient if operator is ast.FloorDiv else remainder

    def _power(self, base: str, exponent: str) -> str:
        fraction = f"{exponent} - {self.call('floor', exponent)}"
        allowed = self.when(f"{base} < 0", self._one(f"{fraction} = 0"), self._one(f"{base} > 0"))
        return self.when(
            f"{base} = 0",
            self.only(f"{exponent} >= 0", self._one(f"{exponent} = 0")),
            self.call("power", self.only(f"{allowed} = 1", base), exponent),
        )

    def _divided(self, top: str, bottom: str, whole: bool) -> tuple[str, str]:
        """Python's `//` and `%`."""
        quotient = self.keep(self.call("floor", self.divide(top, bottom)))
        if whole:
            return quotient, f"({top} - {quotient} * {bottom})"
        # 1 / 0.1 rounds up to 10 though 1 // 0.1 is 9. The exact remainder shows when.
        bottom = self.double(bottom)
        scaled = f"{self.constant(_SPLITTER)} * {bottom}"
        high = self.keep(f"({scaled} - ({scaled} - {bottom}))")
        rest = self.keep(f"(({top} - {quotient} * {high}) - {quotient} * ({bottom} - {high}))")
        over = self._one(f"{rest} * {bottom} < 0")
        return f"({quotient} - {over})", f"({rest} + {over} * {bottom})"

    def _function(self, name: str, x: str, other: str = "") -> str:
        if name in ("abs", "sign", "floor", "exp", "sin", "cos", "tanh"):
            return self.call(name, x)
        if name in ("minimum", "maximum"):
            return self.when(f"{x} {'<' if name == 'minimum' else '>'} {other}", x, other)
        if name == "sqrt":
            return self.call("sqrt", self.only(f"{x} >= 0", x))
        if name == "ceil":
            return f"(0 - {self.call('floor', f'(-{x})')})"
        if name == "expm1":
            half = f"{x} / {self.constant(2)}"
            return f"({self.call('tanh', half)} * ({self.call('exp', x)} + 1))"
        if name == "log1p":
            return self.call("ln", self.only(f"{x} > -1", f"(1 + {x})"))
        if name == "round":  # Halves go to the even side.
            nearest, half = self.keep(self._nearest(x)), self.constant(0.5)
            even = f"(2 * {self.call('floor', f'{nearest} * {half}')})"
            return self.when(f"{nearest} - {x} = {half}", even, nearest)
        if name not in ("log", "log2", "log10"):
            raise TariffError(f"The function {name}() cannot be exported.")
        logarithm = self.call("ln", self.only(f"{x} > 0", x))
        if name == "log":
            return logarithm
        # Exact at the powers of the base, which is where bands tend to have their edges.
        base = float(name[3:])
        ratio = self.keep(f"({logarithm} / {self.constant(math.log(base))})")
        nearest = self.keep(self._nearest(ratio))
        exact = f"{self.call('power', self.constant(base), nearest)} = {x}"
        return self.when(exact, nearest, ratio)

    def _nearest(self, value: str) -> str:
        return self.call("floor", f"{value} + {self.constant(0.5)}")
