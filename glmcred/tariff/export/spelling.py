"""Arithmetic as text: the little that SQL, a spreadsheet and glmcred's formulas all have."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Sequence

from glmcred.errors import TariffError
from glmcred.formula.factors import Basis

_LONGEST = 1_000_000


class Spelling(ABC):
    """Enough of a language to write arithmetic. Each result can stand as an operand as it is."""

    def constant(self, value: float) -> str:
        """A number."""
        text = repr(float(value))
        return f"({text})" if text[0] == "-" else text

    def call(self, function: str, *arguments: str) -> str:
        """One of ln, exp, sqrt, abs, sign, floor, sin, cos, tanh and power."""
        return f"{function.upper()}({', '.join(arguments)})"

    def multiply(self, left: str, right: str) -> str:
        """A product of values of any size."""
        return f"({left} * {right})"

    def divide(self, top: str, bottom: str) -> str:
        """A quotient of values of any size."""
        return f"({top} / {bottom})"

    def moderate(self, value: str, power: int = 1) -> str:
        """A value that is safe to raise to this power and to multiply by ordinary constants."""
        return self.keep(value)

    def least(self, left: str, right: str) -> str:
        """The smaller of two values."""
        left, right = self.keep(left), self.keep(right)
        return self.when(f"{left} < {right}", left, right)

    def greatest(self, left: str, right: str) -> str:
        """The larger of two values."""
        left, right = self.keep(left), self.keep(right)
        return self.when(f"{left} > {right}", left, right)

    def subtotal(self, value: str, title: str) -> str:
        """An amount on the way to the price, which a calculator would show."""
        return self.keep(value, title)

    @abstractmethod
    def keep(self, value: str, title: str = "") -> str:
        """A number that is about to be used more than once."""

    @abstractmethod
    def when(self, condition: str, then: str, otherwise: str) -> str:
        """`then` or `otherwise`; undefined if the condition is."""

    @abstractmethod
    def only(self, condition: str, value: str) -> str:
        """`value`, undefined unless the condition holds."""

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
        edges, pieces = basis.breaks[1:-1], basis.coefficients[index]
        # The distance from any break but 0 is too large for its powers to underflow.
        safe = basis.flat and 0 not in basis.breaks
        value = self.keep(value) if safe else self.moderate(value, max(len(pieces[0]) - 1, 1))
        results = [
            self._polynomial(piece, f"({value} - {self.constant(start)})")
            for start, piece in zip(basis.breaks, pieces, strict=False)
        ]
        if basis.flat:
            width = basis.breaks[-1] - basis.breaks[-2]
            last = sum(factor * width**power for power, factor in enumerate(pieces[-1]))
            edges = basis.breaks
            results = [self.constant(pieces[0][0]), *results, self.constant(last)]
        # A curve of an interaction is mostly 0, in many pieces.
        changes = [at for at in range(len(edges)) if results[at] != results[at + 1]] or [0]
        kept = [results[0], *(results[at + 1] for at in changes if edges)]
        return self.pick(value, [edges[at] for at in changes if edges], kept)

    def _polynomial(self, coefficients: Sequence[float], value: str) -> str:
        first, rest = self.constant(coefficients[0]), coefficients[1:]
        return f"({first} + {value} * {self._polynomial(rest, value)})" if any(rest) else first


class FormulaSpelling(Spelling):
    """The syntax of glmcred's own formulas."""

    def call(self, function: str, *arguments: str) -> str:
        return f"{'log' if function == 'ln' else function}({', '.join(arguments)})"

    def least(self, left: str, right: str) -> str:
        return self.call("minimum", left, right)

    def greatest(self, left: str, right: str) -> str:
        return self.call("maximum", left, right)

    def keep(self, value: str, title: str = "") -> str:
        if len(value) > _LONGEST:
            raise TariffError("The price is nested too deeply to write as one formula. Export SQL.")
        return value

    def when(self, condition: str, then: str, otherwise: str) -> str:
        return f"where({condition}, {then}, {otherwise})"

    def only(self, condition: str, value: str) -> str:
        return self.when(condition, value, "0 / 0")
