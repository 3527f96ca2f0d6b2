"""One variable of a formula, as written: a column, an expression, or a call such as band()."""

from __future__ import annotations

import ast
import re
from dataclasses import dataclass, field
from typing import Any

from glmcred.errors import FormulaError
from glmcred.expressions.syntax import (
    canonical,
    column_name,
    column_node,
    function_name,
    literal,
    parse_source,
)

_SPLINE = ("knots", "lower_bound", "upper_bound", "constraints")
_OPTIONS = {
    "C": ("contrast", "levels", "base"),
    "band": ("edges", "base"),
    "bs": ("df", "knots", "degree", "include_intercept", "lower_bound", "upper_bound"),
    "cr": ("df", *_SPLINE),
    "cc": ("df", *_SPLINE),
    "poly": ("degree", "raw"),
    "offset": (),
}
_SPELLINGS = {"contrasts": "contrast", "n": "edges", "bands": "edges", "bins": "edges"}
_CONTRASTS = ("treatment", "sum", "helmert", "diff", "poly")


@dataclass(frozen=True, eq=False)
class Variable:
    name: str
    """As parameters and tables show it."""
    expression: ast.expr
    """Canonical: the argument of `transform`, or the whole variable if there is none."""
    transform: str | None = None
    options: dict[str, Any] = field(default_factory=dict)

    @property
    def key(self) -> str:
        """The same for two spellings of one variable."""
        return f"{self.transform}|{ast.unparse(self.expression)}|{sorted(self.options.items())}"


def column_variable(name: str) -> Variable:
    return Variable(name, column_node(name))


def parse_variable(source: str) -> Variable:
    """Check a variable against the whitelist, and take it apart."""
    tree = parse_source(source)
    transform = function_name(tree)
    if transform not in _OPTIONS or not isinstance(tree, ast.Call):
        expression = canonical(tree)
        bare = isinstance(tree, ast.Name | ast.Attribute) or re.fullmatch(r"\s*`[^`]*`\s*", source)
        return Variable((bare and column_name(expression)) or _display(tree, source), expression)

    options = _options(transform, tree)
    inner = tree.args[0]
    if transform == "C" and isinstance(inner, ast.Call) and function_name(inner) == "band":
        transform, options, inner = "band", _options("band", inner) | options, inner.args[0]
    expression = canonical(inner)
    return Variable(_display(tree, source), expression, transform, options)


def _display(tree: ast.expr, source: str) -> str:
    """Spaced as patsy spaces it, and quoted as the user quoted it."""
    text = ast.unparse(tree)
    if "Q(" not in source:
        text = re.sub(
            r"Q\('([^'`]*)'\)", lambda m: m[1] if "`" not in source else f"`{m[1]}`", text
        )
    return text.replace("'", '"') if "'" not in source else text


def _options(transform: str, node: ast.Call) -> dict[str, Any]:
    names = _OPTIONS[transform]
    given = dict(zip(names, node.args[1:], strict=False))
    given |= {_SPELLINGS.get(str(k.arg), str(k.arg)): k.value for k in node.keywords}
    if not 1 <= len(node.args) <= len(names) + 1 or not given.keys() <= set(names):
        raise FormulaError(f"Write {transform}() as {transform}({', '.join(['x', *names])}).")
    contrast = given.pop("contrast", None)
    options = {name: literal(value) for name, value in given.items()}
    options = {name: value for name, value in options.items() if value is not None}
    return options if contrast is None else options | _contrast(contrast)


def _contrast(node: ast.expr) -> dict[str, Any]:
    """patsy's Treatment("B") or Sum, or formulaic's contr.treatment(base="B")."""
    called = node if isinstance(node, ast.Call) else ast.Call(node, [], [])
    name = (function_name(called) or "").removeprefix("contr.").lower()
    arguments = [*called.args, *(keyword.value for keyword in called.keywords)]
    named = all(keyword.arg in ("reference", "base") for keyword in called.keywords)
    if name not in _CONTRASTS or not named or len(arguments) > (name == "treatment"):
        raise FormulaError(
            "The contrasts of C() are Treatment, Treatment(reference), Sum, Helmert, Diff and Poly."
        )
    base = literal(arguments[0]) if arguments else None
    # patsy's plain Treatment means the first level.
    return {"contrast": name} | ({} if base is None else {"base": base})
