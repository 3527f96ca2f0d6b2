"""The spellings of NumPy, pandas and R, rewritten in the whitelist's own terms."""

from __future__ import annotations

import ast

from glmcred.expressions.nodes import MODULES, call, dotted_name, function_name, literal

REWRITTEN = ("I", "square", "exp10", "power", "clip")
"""Functions that are offered by name, and exist only as rewritings."""
_BOUNDS = {"lower": 0, "a_min": 0, "min": 0, "upper": 1, "a_max": 1, "max": 1}


def respelt(node: ast.expr) -> ast.expr | None:
    """Rewrite a call or an attribute in plainer terms.

    Args:
        node: A node that has been parsed and not yet checked.

    Returns:
        The same in plainer terms, also unchecked; or None if there are none.
    """
    match node:
        case ast.Attribute(ast.Attribute(date, "dt"), "year" | "quarter" | "month" as part):
            return call(part, date)
        case ast.Attribute(ast.Attribute(difference, "dt"), "days"):
            return call("floor", difference)
        case ast.Call():
            return _respelt_call(node)
    return None


def _respelt_call(node: ast.Call) -> ast.expr | None:
    name, given = function_name(node), list(node.args)
    method = isinstance(node.func, ast.Attribute) and dotted_name(node.func.value) not in MODULES
    if method and isinstance(node.func, ast.Attribute):
        name, given = node.func.attr, [node.func.value, *given]
    if name == "clip" and (method or node.keywords or len(given) == 3) and 1 <= len(given) <= 3:
        return _clipped(given, node.keywords)
    keywords = [(name, named.arg) for named in node.keywords]
    if keywords == [("standardize", "scale")] and not method:
        return call("standardize" if literal(node.keywords[0].value) else "center", *given)
    if keywords in ([("log", "base")], [("round", "digits")]):
        given.append(node.keywords[0].value)
    elif node.keywords:
        return None
    match name, given:
        case "I", [subject] if not method:
            return subject
        case "square", [subject] if not method:
            return ast.BinOp(subject, ast.Pow(), ast.Constant(2))
        case "power", [subject, exponent] if not method:
            return ast.BinOp(subject, ast.Pow(), exponent)
        case "exp10", [subject] if not method:
            return ast.BinOp(ast.Constant(10), ast.Pow(), subject)
        case "log", [subject, ast.Constant(2 | 10 as base)] if not method:
            return call("log2" if base == 2 else "log10", subject)
        case "log", [subject, other] if not method:
            return ast.BinOp(call("log", subject), ast.Div(), call("log", other))
        case "isin", [subject, values]:
            return ast.Compare(subject, [ast.In()], [values])
        case "between", [subject, low, high] if dotted_name(subject):
            return ast.Compare(low, [ast.LtE(), ast.LtE()], [subject, high])
        case "logical_and" | "logical_or", [_, _]:
            return ast.BoolOp(ast.And() if name == "logical_and" else ast.Or(), given)
        case "logical_not", [subject]:
            return ast.UnaryOp(ast.Not(), subject)
        case "mean" | "abs" | "round" | "isna" | "isnull", [subject] if method:
            return call(str(name), subject)
        case "notna" | "notnull", [subject]:
            return ast.UnaryOp(ast.Not(), call("is_missing", subject))
        case "round", [subject, digits] if literal(digits) in range(-15, 16):
            power = ast.Constant(10 ** abs(literal(digits)))
            there, back = (ast.Mult, ast.Div) if literal(digits) >= 0 else (ast.Div, ast.Mult)
            return ast.BinOp(call("round", ast.BinOp(subject, there(), power)), back(), power)
        case "astype", [subject, ast.Name("int" | "float" as kind)] if method:
            if kind == "float" or isinstance(subject, ast.Compare | ast.BoolOp):
                return ast.BinOp(subject, ast.Mult(), ast.Constant(1))
        case "as_numeric" | "as_double", [subject]:
            if isinstance(subject, ast.Call) and function_name(subject) == "as_character":
                subject = subject.args[0] if len(subject.args) == 1 else subject
            return ast.BinOp(subject, ast.Mult(), ast.Constant(1))
        case "as_logical", [subject]:
            return ast.Compare(subject, [ast.NotEq()], [ast.Constant(0)])
    return None


def _clipped(given: list[ast.expr], keywords: list[ast.keyword]) -> ast.expr | None:
    result, bounds = given[0], [*given[1:], ast.Constant(None), ast.Constant(None)][:2]
    for named in keywords:
        if _BOUNDS.get(str(named.arg), -1) < len(given) - 1:
            return None
        bounds[_BOUNDS[str(named.arg)]] = named.value
    for function, bound in zip(("maximum", "minimum"), bounds, strict=True):
        if not (isinstance(bound, ast.Constant) and bound.value is None):
            result = call(function, result, bound)
    return result
