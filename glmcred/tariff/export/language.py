"""Translating what a tariff reads from a quote into another language: SQL, or a spreadsheet's.

Everything is built from the few operations on which those languages agree with NumPy. A value that
is missing or undefined is NULL in SQL and an error in a spreadsheet, and spreads to the result.
"""

from __future__ import annotations

import ast
from abc import abstractmethod
from collections.abc import Mapping, Sequence

from glmcred.errors import TariffError
from glmcred.expressions.evaluate import is_boolean
from glmcred.expressions.functions import FUNCTIONS
from glmcred.expressions.nodes import column_name, compared_values, constant_of, function_name
from glmcred.expressions.syntax import parse_expression
from glmcred.formula.factors import MISSING_LEVEL, Categorical, Numeric
from glmcred.table.dates import EXCEL_EPOCH, SERIALS
from glmcred.table.levels import label
from glmcred.table.reading import Reading
from glmcred.tariff.entries import level_column
from glmcred.tariff.export.matching import TRUTHS, Matching
from glmcred.tariff.export.spelling import Spelling
from glmcred.tariff.model import Model, Term

FIRST_DATE = 1800_01_01
_NO_END = 2_958_465
"""Excel's number for 9999-12-31, the date that stands for cover with no end."""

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
_MOST_BRACKETS = 12
"""A longer expression becomes a step of its own, since every parser limits nesting."""


def compared_levels(node: ast.AST) -> list[str]:
    """The levels that a node compares a column with; none if it is no such comparison."""
    return list(dict.fromkeys(map(label, compared_values(node))))


class Language(Spelling):
    """A language that can read a quote's columns, and work in steps."""

    def __init__(self, model: Model) -> None:
        self.enter(model)

    def enter(self, model: Model) -> None:
        """From now on, read names and columns as this tariff or peril does."""
        self.factors = {factor.name: factor for factor in model.factors}
        self.numbers = {number.name: number for number in model.numbers}
        self.readings: Mapping[str, Reading] = model.readings
        self._levels: dict[tuple[str, bool], str] = {}

    @abstractmethod
    def step(self, value: str, title: str = "") -> str:
        """A name for a value of any type, which is then worked out only once."""

    @abstractmethod
    def text(self, text: str) -> str:
        """A text."""

    @abstractmethod
    def number(self, column: str) -> str:
        """A column as a finite number."""

    @abstractmethod
    def date_number(self, column: str) -> str:
        """A column of dates as numbers such as 20240131, or as Excel's serial numbers."""

    @abstractmethod
    def is_gap(self, column: str, matching: Matching | None = None) -> str:
        """The condition that a column is missing: as a number, or with `matching` as a level."""

    @abstractmethod
    def label(self, column: str, matching: Matching) -> str:
        """A column's level in a plain spelling; undefined if it is missing or in doubt."""

    @abstractmethod
    def spelt(self, value: str, matching: Matching) -> str:
        """A number as a level."""

    @abstractmethod
    def band(self, value: str, edges: Sequence[float], names: Sequence[str], title: str) -> str:
        """The name of the band that a number lies in."""

    @abstractmethod
    def is_in(self, text: str, texts: Sequence[str], title: str) -> str:
        """The condition that a text is exactly one of these."""

    @abstractmethod
    def renamed(self, text: str, names: Mapping[str, str], title: str) -> str:
        """A text's entry in `names`, or the text itself if it has none."""

    def keep(self, value: str, title: str = "") -> str:
        return self.step(value, title)

    def one(self, condition: str) -> str:
        """1 if a condition holds, and 0 if not."""
        return self.when(condition, self.constant(1), self.constant(0))

    def level(self, factor: Categorical, *, multi_level: bool) -> str:
        """A quote's level of a factor, after any merging."""
        if (key := (factor.name, multi_level)) not in self._levels:
            self._levels[key] = self._level(factor, multi_level)
        return self._levels[key]

    def _level(self, factor: Categorical, multi_level: bool) -> str:
        node, column, name = parse_expression(factor.expression), level_column(factor), factor.name
        reading = self.readings.get(column or "")
        matching = Matching(
            list(factor.codes), reading, "multi-level" if multi_level else "ordinary"
        )
        names = dict(factor.merged)
        if column is not None:
            level = self.label(column, matching)
            names = {text: names.get(to, to) for text, to in matching.synonyms.items()} | names
        elif factor.edges is not None:
            level = self.band(self.value(node), factor.edges, factor.band_names, name)
        elif is_boolean(node):
            level = self.band(self.value(node), [0.5], TRUTHS, name)
        else:
            level = self.spelt(self.value(node), matching)
        if factor.missing:
            gap = self.is_gap(column, matching) if column else f"{self.value(factor.missing)} > 0"
            level = self.when(gap, self.text(MISSING_LEVEL), self.step(level))
        level = self.step(level, name)
        return self.step(self.renamed(level, names, name), f"{name}, merged") if names else level

    def basis_value(self, number: Numeric, index: int) -> str:
        """A number, or one curve of its basis."""
        value = self.value(number.expression)
        return (
            self.keep(self.curve(number.basis, index, value), number.name)
            if number.basis
            else value
        )

    def term_effect(self, term: Term, effects: Sequence[str]) -> str:
        """A term's share of its predictor, given the quote's effect in each column of its table."""
        products = []
        for effect, column in zip(effects, term.columns, strict=True):
            values = [self.basis_value(self.numbers[name], at) for name, at in column.numbers]
            if effect != self.constant(1) or len(values) != 1:
                values = [effect, *(self.moderate(value, len(values)) for value in values)]
            products.append(" * ".join(values))
        return f"({' + '.join(products)})" if len(products) > 1 else products[0]

    def value(self, expression: ast.expr | str) -> str:
        """The name of an expression's value, as `expressions.evaluate` works it out."""
        node = parse_expression(expression) if isinstance(expression, str) else expression
        return self.keep(self._expression(node), ast.unparse(node))

    def _expression(self, node: ast.expr) -> str:
        text = self._written(node)
        return self.keep(text) if text.count("(") > _MOST_BRACKETS else text

    def _written(self, node: ast.expr) -> str:
        if (column := column_name(node)) is not None:
            return self.number(column)
        if (constant := constant_of(node)) is not None:
            return self.constant(constant)
        if isinstance(node, ast.Compare):
            return self._comparison(node)
        if isinstance(node, ast.BinOp):
            return self._binary(node)
        if isinstance(node, ast.UnaryOp):
            operand = self._expression(node.operand)
            return f"(-{operand})" if isinstance(node.op, ast.USub) else self.one(f"{operand} = 0")
        assert isinstance(node, ast.Call)
        name, column = str(function_name(node)), str(column_name(node.args[0]))
        if name == "is_missing":
            return self.one(self.is_gap(column))
        if name == "date":
            return self.keep(self._days(self.date_number(column)), f"{column} as a day")
        if name not in FUNCTIONS:
            raise TariffError(f"The function {name}() cannot be exported.")
        return FUNCTIONS[name].export(self, *map(self.value, node.args))

    def _comparison(self, node: ast.Compare) -> str:
        operator = type(node.ops[0])
        if levels := compared_levels(node):
            column = str(column_name(node.left))
            matching = Matching(levels, self.readings.get(column), "condition")
            level = self.step(self.label(column, matching), f"{column} as a level")
            among = self.one(self.is_in(level, [*levels, *matching.synonyms], f"{column} among"))
            return f"(1 - {among})" if operator is ast.NotEq else among
        left, right = self._expression(node.left), self._expression(node.comparators[0])
        return self.one(f"{left} {_COMPARISONS[operator]} {right}")

    def add(self, left: str, sign: str, right: str) -> str:
        """A sum or a difference."""
        return f"({left} {sign} {right})"

    def _binary(self, node: ast.BinOp) -> str:
        left, right = self._expression(node.left), self._expression(node.right)
        operator = type(node.op)
        if operator in (ast.Add, ast.Sub):
            return self.add(left, "+" if operator is ast.Add else "-", right)
        if operator in (ast.Mult, ast.Div):
            return (self.multiply if operator is ast.Mult else self.divide)(left, right)
        if operator in (ast.BitAnd, ast.BitOr):
            # Counted, because AND and OR would overlook a missing side.
            count = f"{self.one(f'{left} <> 0')} + {self.one(f'{right} <> 0')}"
            return self.one(f"{count} > {int(operator is ast.BitAnd)}")
        left, right, fixed = self.keep(left), self.keep(right), constant_of(node.right)
        whole = fixed is not None and fixed % 1 == 0
        if operator is ast.Pow:
            return self.call("power", left, right) if whole and fixed else self._power(left, right)
        quotient, remainder = self._divided(left, right, whole)
        return quotient if operator is ast.FloorDiv else remainder

    def _power(self, base: str, exponent: str) -> str:
        fraction = f"{exponent} - {self.call('floor', exponent)}"
        allowed = self.when(f"{base} < 0", self.one(f"{fraction} = 0"), self.one(f"{base} > 0"))
        return self.when(
            f"{base} = 0",
            self.only(f"{exponent} >= 0", self.one(f"{exponent} = 0")),
            self.keep(self.call("power", self.only(f"{self.keep(allowed)} = 1", base), exponent)),
        )

    def _divided(self, top: str, bottom: str, whole: bool) -> tuple[str, str]:
        """Python's `//` and `%`."""
        quotient = self.keep(self.call("floor", self.divide(top, bottom)))
        if whole:
            return quotient, f"({top} - {quotient} * {bottom})"
        # 1 / 0.1 rounds up to 10 though 1 // 0.1 is 9. The exact remainder shows when.
        scaled = self.keep(self.multiply(self.constant(_SPLITTER), bottom))
        high = self.keep(f"({scaled} - ({scaled} - {bottom}))")
        rest = self.keep(f"(({top} - {quotient} * {high}) - {quotient} * ({bottom} - {high}))")
        over = self.keep(self.one(f"{self.call('sign', rest)} * {bottom} < 0"))
        return f"({quotient} - {over})", f"({rest} + {over} * {bottom})"

    def _days(self, number: str) -> str:
        """What `table.dates.days_of_numbers` gives."""

        def quotient(top: str, bottom: int) -> str:
            return self.call("floor", f"({top}) / {self.constant(bottom)}")

        def first_of(month: str) -> str:
            # Years start on 1 March, so that a leap day comes last. Five months have 153 days.
            since = self.keep(f"({month} - 3)")
            years = self.keep(quotient(since, 12))
            leaps = f"{quotient(years, 4)} - {quotient(years, 100)} + {quotient(years, 400)}"
            days = quotient(f"153 * ({since} - 12 * {years}) + 2", 5)
            return self.keep(f"(365 * {years} + {leaps} + {days} - 719468)")

        def within(value: str, low: float, high: float, result: str) -> str:
            inner = self.only(f"{value} <= {self.constant(high)}", result)
            return self.keep(self.only(f"{value} >= {self.constant(low)}", inner))

        whole = self.keep(self.call("floor", number))
        code = within(number, FIRST_DATE, 9999_12_31, self.only(f"{whole} = {number}", number))
        year, hundreds = self.keep(quotient(code, 10_000)), self.keep(quotient(code, 100))
        month = self.keep(f"({hundreds} - 100 * {year})")
        months = within(month, 1, 12, f"12 * {year} + {month}")
        day, first = self.keep(f"({code} - 100 * {hundreds})"), first_of(months)
        days = within(day, 1, 31, f"{first} + {day} - 1")
        written = self.only(f"{days} < {first_of(f'{months} + 1')}", days)
        serial = within(whole, SERIALS[0], SERIALS[1] - 1, f"{whole} - {EXCEL_EPOCH}")
        endless = f"{whole} = {self.constant(_NO_END)}"
        serial = self.when(endless, self.constant(_NO_END - EXCEL_EPOCH), serial)
        return self.when(f"{number} < {FIRST_DATE}", serial, written)
