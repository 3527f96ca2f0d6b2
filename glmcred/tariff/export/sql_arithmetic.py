"""Arithmetic in SQL that no row can make fail.

PostgreSQL stops the whole query at an overflow or an underflow, and other databases go on with a
NaN that counts as the largest number. So every value is kept at 0, or between 1e-300 and 1e300 in
size: what would be smaller is 0, and what would be larger is NULL.
"""

from __future__ import annotations

import re
from collections.abc import Sequence

from glmcred.tariff.export.dialects import StandardDialect
from glmcred.tariff.export.language import Language
from glmcred.tariff.export.sql_steps import Steps, case
from glmcred.tariff.model import Model

LARGEST = 1e300
_LARGEST_LOG = 690
_NEGLIGIBLE = 1e-100
"""A smaller effect is written as 0, so that its product with a moderate value cannot underflow."""
_CONSTANT = re.compile(r"\(?(-?[0-9.]+e[-+]?[0-9]+)\)?")


class SqlArithmetic(Language):
    """The numbers of a query."""

    def __init__(self, model: Model, dialect: StandardDialect) -> None:
        super().__init__(model)
        self.dialect, self.steps = dialect, Steps(dialect)

    def constant(self, value: float) -> str:
        # Without an exponent it would be an integer or a decimal, with their own arithmetic.
        text = repr(float(value)).removesuffix(".0")
        text += "" if "e" in text else "e0"
        return f"({text})" if text[0] == "-" else text

    def effect(self, value: float) -> str:
        """A constant of a rating table."""
        return self.constant(value if abs(value) > _NEGLIGIBLE else 0)

    def text(self, text: str) -> str:
        return self.dialect.text(text)

    def step(self, value: str, title: str = "") -> str:
        return self.steps.step(value, title)

    def keep(self, value: str, title: str = "") -> str:
        if _CONSTANT.fullmatch(value) or self.steps.is_step(value):
            return value
        return self.step(self.double(value), title)

    def double(self, value: str) -> str:
        """A value that is sure to be in binary floating point."""
        return self.dialect.cast(value) if self.dialect.decimal_constants else value

    def when(self, condition: str, then: str, otherwise: str) -> str:
        return f"CASE ({condition}) WHEN TRUE THEN {then} WHEN FALSE THEN {otherwise} END"

    def only(self, condition: str, value: str) -> str:
        return f"CASE WHEN {condition} THEN {value} END"

    def pick(self, value: str, edges: Sequence[float], results: Sequence[str]) -> str:
        tests = [f"< {self.constant(edge)}" for edge in edges] + ["IS NOT NULL"]
        return case(*(f"WHEN {value} {t} THEN {r}" for t, r in zip(tests, results, strict=True)))

    def add(self, left: str, sign: str, right: str) -> str:
        binary = self.steps.is_step(left) or self.steps.is_step(right)
        return super().add(left if binary else self.double(left), sign, right)

    def call(self, function: str, *arguments: str) -> str:
        if function in ("exp", "power", "floor"):
            arguments = tuple(map(self.keep, arguments))
        x, *others = arguments
        plain = super().call(function, self.double(x) if _CONSTANT.fullmatch(x) else x, *others)
        if function == "exp":
            return self._held(x, -_LARGEST_LOG, _LARGEST_LOG, plain)
        if function == "power":
            size = self.keep(f"{others[0]} * LN(ABS(NULLIF({self.double(x)}, 0)))")
            held = self._held(size, -_LARGEST_LOG, _LARGEST_LOG, plain)
            return f"CASE WHEN {x} = 0 AND {others[0]} > 0 THEN 0e0 ELSE {held} END"
        if function == "sign":
            return self.dialect.cast(plain)
        return self.dialect.floor(x) if function == "floor" else plain

    def multiply(self, left: str, right: str) -> str:
        left, right = self.keep(left), self.keep(right)
        if _CONSTANT.fullmatch(right):
            left, right = right, left
        if fixed := _CONSTANT.fullmatch(left):
            return self._scaled(right, abs(float(fixed[1])), f"{self.double(left)} * {right}")
        size = self.keep(f"SQRT(ABS({left})) * SQRT(ABS({right}))")
        return self._held(size, LARGEST**-0.5, LARGEST**0.5, f"{left} * {right}")

    def divide(self, top: str, bottom: str) -> str:
        top, bottom = self.keep(top), self.keep(bottom)
        quotient = f"{self.double(top)} / NULLIF({bottom}, 0)"
        if (fixed := _CONSTANT.fullmatch(bottom)) and float(fixed[1]):
            return self._scaled(top, 1 / abs(float(fixed[1])), quotient)
        size = self.keep(f"SQRT(ABS({self.double(top)})) / SQRT(ABS(NULLIF({bottom}, 0)))")
        return self._held(size, LARGEST**-0.5, LARGEST**0.5, quotient)

    def moderate(self, value: str, power: int = 1) -> str:
        value, limit = self.keep(value), 10.0 ** (200 // power)
        return self.keep(self._held(f"ABS({value})", 1 / limit, limit, value), "in range")

    def _scaled(self, value: str, factor: float, result: str) -> str:
        least = 1 / (LARGEST * min(factor, 1)) if factor else 0
        return self._held(f"ABS({value})", least, LARGEST / max(factor, 1), result)

    def _held(self, size: str, least: float, most: float, result: str) -> str:
        low, high = (self.constant(float(f"{limit:.3g}")) for limit in (least, most))
        return f"CASE WHEN {size} < {low} THEN 0e0 WHEN {size} < {high} THEN {result} END"
