"""Constraints as text, turned into linear rows on the log scale."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from glmcred._arrays import Floats
from glmcred._limits import FORMULA_LENGTH
from glmcred.errors import ConstraintError, FormulaError, LimitError
from glmcred.expressions.syntax import function_name, parse_source
from glmcred.fitting.references import Piece, Relativities

_OTHER = re.compile(r"\s+|(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?|[<>=]=?|\*\*|[-+*/^()≤≥]")
_WORD = re.compile(r"[^\W\d][\w.]*")
_SIGNS = {"=": "==", "≤": "<=", "≥": ">="}
_FUNCTIONS = ("log", "exp", "increasing", "decreasing")
_NOT_LINEAR = (
    "it is not linear on the log scale. Multiply and divide relativities, as in "
    "a[x] <= 1.1 * a[y], or add their logs, as in log(a[x]) + log(b[y]) <= 0.3"
)


@dataclass(frozen=True, eq=False)
class Constraint:
    """lower ≤ rows · coefficients ≤ upper, on the solver's coefficients."""

    text: str
    rows: Floats
    lower: Floats
    upper: Floats


class Value(NamedTuple):
    """row · coefficients + constant; with `relativity`, the exponential of that."""

    row: Floats
    constant: float
    relativity: bool = False

    @property
    def is_number(self) -> bool:
        return not self.relativity and not self.row.any()

    def logged(self) -> Value:
        if self.relativity:
            return Value(self.row, self.constant)
        if not self.is_number:
            raise ConstraintError(_NOT_LINEAR)
        if not self.constant > 0:
            raise ConstraintError(f"a relativity is above zero, so {self.constant:g} is no use")
        return Value(self.row, float(np.log(self.constant)))


@contextmanager
def reading(kind: str, text: str) -> Iterator[None]:
    """Name the text in whatever error its reading raises."""
    if len(text) > FORMULA_LENGTH:
        raise LimitError(f"A {kind} is over {FORMULA_LENGTH:,} characters long. Split it.")
    try:
        with np.errstate(all="ignore"):
            yield
    except ConstraintError as error:
        raise ConstraintError(f"In the {kind} {text!r}, {error}.") from None
    except (FormulaError, ArithmeticError, RecursionError):
        raise ConstraintError(f"The {kind} {text!r} is not well formed.") from None


def parse_constraint(text: str, relativities: Relativities) -> Constraint:
    with reading("constraint", text):
        reader = Reader(text, relativities)
        rows, lower, upper = reader.constraint()
        if not np.isfinite(rows).all() or np.isnan([lower, upper]).any():
            raise ConstraintError("a number is too large or undefined")
    rows = relativities.contract(rows)
    size = np.abs(rows).max(axis=1)
    size[size == 0] = 1.0
    return Constraint(text, rows / size[:, None], lower / size, upper / size)


class Reader:
    """One text, with stand-ins for its relativities."""

    def __init__(self, text: str, relativities: Relativities) -> None:
        self.relativities = relativities
        self.references: dict[str, list[Piece]] = {}
        words, at = [], 0
        while at < len(text):
            if reference := relativities.scan(text, at):
                words.append(f"r{len(self.references)}")
                self.references[words[-1]], at = reference
                continue
            token = _OTHER.match(text, at) or _WORD.match(text, at)
            if not token:
                raise ConstraintError(f"{text[at]!r} is not expected")
            if token.re is _WORD and token[0].removeprefix("np.") not in _FUNCTIONS:
                raise relativities.unknown(token[0])
            words.append(_SIGNS.get(token[0], token[0]).strip())
            at = token.end()
        self.tree = parse_source(" ".join(words))

    def constraint(self) -> tuple[Floats, Floats, Floats]:
        tree = self.tree
        if isinstance(tree, ast.Call) and (way := function_name(tree)) in _FUNCTIONS[2:]:
            pieces = self.references.get(" ".join(map(ast.unparse, tree.args)), [])
            if len(pieces) != 1 or tree.keywords:
                raise ConstraintError(
                    f"{way}() takes one factor or column, or a stretch of one, "
                    f"as in {way}(bm) or {way}(age[18-35])"
                )
            rows = self.relativities.steps(*pieces[0]) * (1 if way == "increasing" else -1)
            return rows, np.zeros(len(rows)), np.full(len(rows), np.inf)
        if not isinstance(tree, ast.Compare):
            raise ConstraintError("there is no ==, <= or >=, and no increasing() or decreasing()")
        sides = [self.value(side) for side in (tree.left, *tree.comparators)]
        coefficients, lower, upper = [], [], []
        for left, operator, right in zip(sides, tree.ops, sides[1:], strict=False):
            if left.relativity or right.relativity:
                left, right = left.logged(), right.logged()
            bound = right.constant - left.constant
            if not np.isfinite(bound):
                raise ConstraintError("a number is too large or undefined")
            coefficients.append(left.row - right.row)
            lower.append(-np.inf if isinstance(operator, ast.Lt | ast.LtE) else bound)
            upper.append(np.inf if isinstance(operator, ast.Gt | ast.GtE) else bound)
        return np.array(coefficients), np.array(lower), np.array(upper)

    def value(self, node: ast.expr) -> Value:
        if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
            return Value(np.zeros(self.relativities.width), float(node.value))
        if isinstance(node, ast.Name) and node.id in self.references:
            return Value(self.relativities.row(self.references[node.id]), 0.0, True)
        if isinstance(node, ast.UnaryOp):
            inner = self.value(node.operand)
            return inner if isinstance(node.op, ast.UAdd) else _scaled(_linear(inner), -1.0)
        if isinstance(node, ast.BinOp):
            return _combined(self.value(node.left), node.op, self.value(node.right))
        if isinstance(node, ast.Call) and len(node.args) == 1 and not node.keywords:
            inner = self.value(node.args[0])
            if function_name(node) == "log":
                return inner.logged()
            if function_name(node) == "exp" and inner.is_number:
                return Value(inner.row, float(np.exp(inner.constant)))
            if function_name(node) == "exp":
                return _linear(inner)._replace(relativity=True)
        raise ConstraintError("something is neither a number, a relativity nor arithmetic on them")


def _linear(value: Value) -> Value:
    if value.relativity:
        raise ConstraintError(_NOT_LINEAR)
    return value


def _scaled(value: Value, by: float) -> Value:
    return Value(value.row * by, value.constant * by, value.relativity)


def _combined(left: Value, operator: ast.operator, right: Value) -> Value:
    sign = -1.0 if isinstance(operator, ast.Sub | ast.Div) else 1.0
    if isinstance(operator, ast.Add | ast.Sub):
        left, right = _linear(left), _scaled(_linear(right), sign)
        return Value(left.row + right.row, left.constant + right.constant)
    if isinstance(operator, ast.Pow) and right.is_number:
        if left.is_number:
            return Value(left.row, float(np.power(left.constant, right.constant)))
        if left.relativity:
            return _scaled(left, right.constant)
    if isinstance(operator, ast.Mult | ast.Div):
        if left.relativity or right.relativity:
            left, right = left.logged(), _scaled(right.logged(), sign)
            return Value(left.row + right.row, left.constant + right.constant, True)
        if right.is_number:
            return _scaled(left, right.constant**sign)
        if left.is_number and sign > 0:
            return _scaled(right, left.constant)
    raise ConstraintError(_NOT_LINEAR)


def stacked(constraints: Sequence[Constraint], width: int) -> tuple[Floats, Floats, Floats]:
    """All the rows that involve a coefficient, with their bounds."""
    rows = np.vstack([np.zeros((0, width)), *(c.rows for c in constraints)])
    lower = np.concatenate([np.zeros(0), *(c.lower for c in constraints)])
    upper = np.concatenate([np.zeros(0), *(c.upper for c in constraints)])
    used = rows.any(axis=1)
    return rows[used], lower[used], upper[used]


def check_feasible(constraints: Sequence[Constraint]) -> None:
    """Raise an error that names a set of constraints in conflict, none of them needlessly."""
    if _feasible(constraints):
        return
    conflict = list(constraints)
    for constraint in constraints:
        rest = [other for other in conflict if other is not constraint]
        if not _feasible(rest):
            conflict = rest
    texts = " and ".join(repr(constraint.text) for constraint in conflict)
    if len(conflict) > 1:
        raise ConstraintError(f"These constraints conflict: {texts}.")
    fixed = not conflict[0].rows.any(axis=1).all()
    cause = " The relativity of a base level or an aliased column is always 1." * fixed
    raise ConstraintError(f"The constraint {texts} cannot hold.{cause}")


def _feasible(constraints: Sequence[Constraint]) -> bool:
    from scipy.optimize import linprog

    if not constraints:
        return True
    rows = np.vstack([part for c in constraints for part in (c.rows, -c.rows)])
    bounds = np.concatenate([part for c in constraints for part in (c.upper, -c.lower)])
    finite = np.isfinite(bounds)
    if not finite.any():
        return True
    options = {"primal_feasibility_tolerance": 1e-10}
    programme = linprog(
        np.zeros(rows.shape[1]), rows[finite], bounds[finite], bounds=(None, None), options=options
    )
    return bool(programme.status != 2)
