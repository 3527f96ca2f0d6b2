"""From the text of one variable to a `Variable` of the right kind."""

from __future__ import annotations

import ast
import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from typing import Any

from glmcred._messages import suggestion
from glmcred.errors import FormulaError
from glmcred.expressions.nodes import (
    column_name,
    column_node,
    dotted_name,
    function_name,
    operands,
    renamed,
)
from glmcred.expressions.source import QUOTED, parse_source, refuse, typed
from glmcred.expressions.syntax import canonical
from glmcred.formula.kinds import KINDS
from glmcred.formula.kinds.base import TermKind, Variable
from glmcred.formula.kinds.plain import PLAIN

__all__ = ["Variable", "column_variable", "parse_variable", "with_columns"]

_R_ONLY = re.compile(r"&&|\|\||!(?!=)|%[^\s%]*%|:|\b(?:as|is|Boundary)\.|\dL\b")


def column_variable(name: str) -> Variable:
    """The variable that is a bare column."""
    return Variable(name, column_node(name), PLAIN)


def parse_variable(source: str) -> Variable:
    """Check a variable against the whitelist, and take it apart.

    Args:
        source: A column, an expression, or a call such as band(age, 5).

    Returns:
        The variable.
    """
    return _variable(parse_source(source), source)


def with_columns(variable: Variable, names: Mapping[str, str]) -> Variable:
    """The same variable, reading some columns by other `names`."""
    return replace(
        variable,
        expression=renamed(variable.expression, names),
        inputs=tuple(with_columns(each, names) for each in variable.inputs),
        named_inputs={name: with_columns(v, names) for name, v in variable.named_inputs.items()},
    )


def _variable(tree: ast.expr, source: str) -> Variable:
    kind = KINDS.get(function_name(tree) or "")
    if kind is None or not isinstance(tree, ast.Call):
        expression = canonical(tree, KINDS)
        bare = dotted_name(tree) or re.fullmatch(r"\s*(`[^`]*`|[\w.]+)\s*", source)
        name = (bare and column_name(expression)) or _display(tree, source)
        return Variable(name, expression, PLAIN)

    inputs, given = _arguments(kind, tree)
    options: dict[str, Any] = {}
    named = {}
    for option, node in given.items():
        if option in kind.input_options:
            named[option] = _input(node, kind)
        else:
            options |= kind.option(option, node)
    name, inner = _display(tree, source), KINDS.get(function_name(inputs[0]) or "")
    if kind.place == "smooth":
        leaves = tuple(_input(node, kind) for node in inputs)
        variable = Variable(name, leaves[0].expression, kind, options, leaves, named)
    elif inner and inner.can_group and not kind.computes:  # as in C(band(age, 5), Sum)
        within = _input(inputs[0], kind)
        variable = replace(within, name=name, options=within.options | options)
    else:
        variable = Variable(name, canonical(inputs[0], KINDS), kind, options)
    variable = variable.kind.finish(variable)
    variable.kind.check(variable)
    return variable


def _input(node: ast.expr, kind: TermKind) -> Variable:
    variable = _variable(node, typed(node))
    if variable.kind.place == "offset":
        refuse(node, "an offset is added with +, and cannot stand inside another term")
    return (
        replace(variable, kind=KINDS["C"]) if kind.grouping and variable.kind is PLAIN else variable
    )


def _arguments(kind: TermKind, node: ast.Call) -> tuple[list[ast.expr], dict[str, ast.expr]]:
    """A call's inputs, and its options by name."""
    least, most = kind.inputs
    names = [*kind.options, *kind.input_options]
    shown = [name for name in names if name not in ("boundary_knots", "ordered", "labels")]
    usage = f"write {kind.name}({', '.join([*['x', 'z', 'w'][:least], *shown])})"
    # A smooth term's options go by name, so that a column too many is never taken for one.
    by_position = () if kind.place == "smooth" else kind.options
    if not least <= len(node.args) <= most + len(by_position):
        refuse(node, usage + ", with the options by name" * (kind.place == "smooth"))
    given = dict(zip(by_position, node.args[most:], strict=False))
    for keyword in node.keywords:
        name = kind.spellings.get(str(keyword.arg), str(keyword.arg))
        if name not in names:
            refuse(node, usage, suggestion(name, shown))
        if name in given:
            refuse(node, f"it gives {name} twice")
        given[name] = keyword.value
    return node.args[:most], given


def _display(tree: ast.expr, source: str) -> str:
    """Spaced as patsy spaces it and quoted as the user quoted it; or as typed, if only R has it."""
    code = re.sub(QUOTED, "''", source)
    if _R_ONLY.search(code):
        return " ".join(source.split())
    if "&" in code or "|" in code:
        python = None
        with suppress(FormulaError):
            python = parse_source(source, stored=True)
        if python is None or any(map(_compares_logic, ast.walk(python))):
            return " ".join(source.split())
        tree = python
    text = ast.unparse(tree)
    if "Q(" not in source:
        text = re.sub(
            r"Q\('([^'`]*)'\)", lambda m: m[1] if "`" not in source else f"`{m[1]}`", text
        )
    return text.replace("'", '"') if "'" not in source else text


def _compares_logic(node: ast.AST) -> bool:
    """Whether Python and R would read a node's text differently, as they would a < 25 | b."""
    return isinstance(node, ast.Compare) and any(
        isinstance(side, ast.BinOp) and isinstance(side.op, ast.BitAnd | ast.BitOr)
        for side in operands(node)
    )
