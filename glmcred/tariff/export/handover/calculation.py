"""The arithmetic from a form's tables to the price, as steps that each export translates.

A step is an expression in the tables' names and earlier steps'. Beside + − * / and comparisons it
has `floor`, `minimum`, `maximum`, `where(condition, then, otherwise)`, `only(condition, value)`,
which has no value unless the condition holds, `known(x)`, which holds if x has a value, and
`current()`, the current premium or else 0. Languages differ on what comes of a value that is
lacking, except in sums and products, so each other step is guarded by `known`.
"""

from __future__ import annotations

import ast
from abc import ABC, abstractmethod
from typing import Generic, TypeVar

from glmcred.tariff.export.handover.form import RATE, Form, PriceComponent, number_text
from glmcred.tariff.export.pricing import Charging
from glmcred.tariff.export.spelling import FormulaSpelling

LARGEST = 1e300
"""A number beyond this counts as infinite, and has no price."""
_LARGEST_PREMIUM = 1e12
"""Spark's FLOOR gives a 64-bit integer, so one larger current premium could stop a whole query."""
_Value = TypeVar("_Value")


class _Steps(FormulaSpelling):
    def __init__(self, form: Form) -> None:
        self.form = form
        self.steps: dict[str, str] = {}

    def constant(self, value: float) -> str:
        return number_text(value)

    def keep(self, value: str, title: str = "") -> str:
        if not title:
            return value
        self.steps[name := self.form.new_name(title)] = value
        return name

    def only(self, condition: str, value: str) -> str:
        return f"only({condition}, {value})"

    def _current(self) -> str:
        amount = self.only(
            "current() >= 0", self.only(f"current() < {_LARGEST_PREMIUM}", "current()")
        )
        return self.keep(amount, "current or zero")

    def cost(self, component: PriceComponent) -> str:
        factors = [self.constant(component.base), *(table.name for table in component.tables)]
        if component.parts:
            factors.append(f"({' + '.join(map(self.cost, component.parts))})")
        cost, member = " * ".join(factors), component.member
        if figures := member.figures:
            risk = self.keep(cost, member.titled("before rules")) if member.path else component.name
            self.steps[risk] = cost
            cap, texts = member.model.renewal, {k: self.constant(v) for k, v in figures.items()}
            current = self._current() if cap else None
            premium = Charging(self, texts, figures.get("rounding"), cap).premium(risk, current)
            premium = self.only(f"known({current})", premium) if current else premium
            cost = self.only(f"known({risk})", premium)
        if cover := component.cover:
            cost = self.only(f"known({cover.name})", self.when(f"{cover.name} > 0", cost, "0"))
        self.steps[name := component.name if member.path else RATE] = cost
        return name


def steps_of(form: Form) -> dict[str, ast.expr]:
    """Each step by name, in order. The last is the price."""
    writer = _Steps(form)
    writer.cost(form.root)
    return {name: ast.parse(text, mode="eval").body for name, text in writer.steps.items()}


_SIGNS: dict[type, str] = {ast.Add: "+", ast.Sub: "-", ast.Mult: "*", ast.Div: "/"}
_SIGNS |= {ast.Gt: ">", ast.GtE: ">=", ast.Lt: "<"}


class Translator(ABC, Generic[_Value]):
    """Turns a step into another language."""

    @abstractmethod
    def constant(self, value: float) -> _Value:
        """A number."""

    @abstractmethod
    def named(self, name: str) -> _Value:
        """A table's value for the quote, or an earlier step."""

    @abstractmethod
    def applied(self, function: str, *arguments: _Value) -> _Value:
        """A function, or an operator by its sign."""

    def translated(self, node: ast.expr) -> _Value:
        if isinstance(node, ast.Constant):
            return self.constant(ast.literal_eval(node))
        if isinstance(node, ast.Name):
            return self.named(node.id)
        if isinstance(node, ast.BinOp):
            function, parts = _SIGNS[type(node.op)], [node.left, node.right]
        elif isinstance(node, ast.Compare):
            function, parts = _SIGNS[type(node.ops[0])], [node.left, *node.comparators]
        else:
            assert isinstance(node, ast.Call)
            function, parts = ast.unparse(node.func), node.args
        return self.applied(function, *map(self.translated, parts))
