"""The whitelist: the expressions a formula may hold, and their one canonical spelling.

Formulas arrive in other people's spec and tariff files, so no expression is ever handed to
Python to run. It is parsed, checked here, and interpreted by `evaluate`.
"""

from __future__ import annotations

import ast
import keyword
import re
import warnings
from functools import lru_cache
from typing import Any, NoReturn

from glmcred._limits import FORMULA_LENGTH, FORMULA_NESTING
from glmcred._messages import suggestion
from glmcred.errors import FormulaError, LimitError

FUNCTIONS = {
    **dict.fromkeys(["log", "log2", "log10", "log1p", "exp", "expm1", "sqrt", "abs"], 1),
    **dict.fromkeys(["floor", "ceil", "round", "sign", "sin", "cos", "tanh"], 1),
    "minimum": 2,
    "maximum": 2,
    "where": 3,
}
"""Functions of a row's own values, with their number of arguments."""
LEARNT = ("center", "standardize", "mean", "std")
"""Functions of the training data, which fitting replaces by numbers."""
FACTORS = ("C", "band", "bs", "cr", "cc", "poly", "offset")
"""Calls that make a whole term, and so cannot stand inside an expression."""
_ALIASES = {
    "ln": "log",
    "absolute": "abs",
    "fabs": "abs",
    "pmin": "minimum",
    "pmax": "maximum",
    "ifelse": "where",
    "ceiling": "ceil",
    "centre": "center",
    "scale": "standardize",
    "standardise": "standardize",
    "factor": "C",
}
_MODULES = ("np", "numpy", "math", "patsy", "as")
_BOUNDS = {"lower": 0, "a_min": 0, "min": 0, "upper": 1, "a_max": 1, "max": 1}
_ARITHMETIC = (ast.Add, ast.Sub, ast.Mult, ast.Div, ast.Pow, ast.FloorDiv, ast.Mod)
_COMPARISONS = (ast.Eq, ast.NotEq, ast.Lt, ast.LtE, ast.Gt, ast.GtE)
_OWN_WORDS = {"and", "or", "not", "in", "True", "False", "None"}
_TOKEN = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`[^`]*`|(?<![\w.])[^\W\d]\w*|\^""")
_MOST_NODES = 2_000
_DEEPEST = 10 * FORMULA_NESTING


def parse_source(source: str) -> ast.expr:
    """The syntax tree of an expression as a user wrote it, not yet checked."""
    if len(source) > 10 * FORMULA_LENGTH:
        raise LimitError(f"An expression has {len(source):,} characters, which is too long.")

    def respell(match: re.Match[str]) -> str:
        token = match[0]
        if token == "^":
            return "**"
        if token[0] == "`":
            return f"Q({token[1:-1]!r})"
        return f"Q({token!r})" if keyword.iskeyword(token) and token not in _OWN_WORDS else token

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            tree = ast.parse(f"({_TOKEN.sub(respell, source).strip()}\n)", mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise FormulaError(
            f"{source[:200]!r} is not a valid expression. Put a column name that holds spaces or "
            "symbols in backticks."
        ) from None
    tier: list[ast.AST] = [tree]
    count = 0
    for _ in range(_DEEPEST):
        tier = [child for node in tier for child in ast.iter_child_nodes(node)]
        count += len(tier)
    if tier or count > 10 * _MOST_NODES:
        raise LimitError(f"The expression {source[:40]!r}… is too long or nested too deeply.")
    return tree


@lru_cache(maxsize=1024)
def parse_expression(source: str) -> ast.expr:
    """The checked, canonical tree of an expression. Callers must not change it."""
    return canonical(parse_source(source))


def column_name(node: ast.AST) -> str | None:
    """The column, if a canonical node is nothing but one."""
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, ast.Call) and function_name(node) == "Q":
        return str(literal(node.args[0]))
    return None


def column_node(name: str) -> ast.expr:
    plain = name.isascii() and name.isidentifier() and not keyword.iskeyword(name)
    return ast.Name(name) if plain else call("Q", ast.Constant(name))


def columns_of(node: ast.AST) -> list[str]:
    """The columns that a canonical tree reads, in order."""
    if (name := column_name(node)) is not None:
        return [name]
    children = node.args if isinstance(node, ast.Call) else ast.iter_child_nodes(node)
    return list(dict.fromkeys(name for child in children for name in columns_of(child)))


def call(name: str, *arguments: ast.expr) -> ast.Call:
    return ast.Call(ast.Name(name), list(arguments), [])


def function_name(node: ast.AST) -> str | None:
    """The function that a node calls, without `np.` and under its usual name."""
    dotted = _dotted(node.func) if isinstance(node, ast.Call) else None
    if dotted is None:
        return None
    name = re.sub(rf"^({'|'.join(_MODULES)})\.", "", dotted)
    return _ALIASES.get(name, name)


def literal(node: ast.expr) -> Any:
    """A number, text, True, False, None or a list of them."""
    if isinstance(node, ast.List | ast.Tuple):
        return [literal(item) for item in node.elts]
    if isinstance(node, ast.Call) and function_name(node) == "c" and not node.keywords:
        return [literal(item) for item in node.args]
    if isinstance(node, ast.UnaryOp) and isinstance(node.op, ast.USub | ast.UAdd):
        value = literal(node.operand)
        if isinstance(value, int | float):
            return -value if isinstance(node.op, ast.USub) else value
    if isinstance(node, ast.Constant):
        if node.value is None or isinstance(node.value, str):
            return node.value
        if isinstance(node.value, int | float):
            if abs(node.value) < 1e300:
                return node.value
            raise FormulaError("A number in the formula is too large.")
    _refuse(node, "write a number, a quoted text or a list of them here")


def canonical(node: ast.expr) -> ast.expr:
    """A new tree in the whitelist's own terms. Anything outside the whitelist is refused.

    What comes out: numbers; columns; arithmetic; unary minus; `&`, `|` and `~`; single comparisons;
    a column `in` a list; a column `==` or `!=` a text; and calls of FUNCTIONS and LEARNT.
    """
    if isinstance(node, ast.Constant) and isinstance(node.value, int | float):
        return ast.Constant(literal(node) * 1)
    if (dotted := _dotted(node)) is not None:
        constants = {"np.pi": 3.141592653589793, "np.e": 2.718281828459045}
        if dotted in constants:
            return ast.Constant(constants[dotted])
        if isinstance(node, ast.Attribute) and "__" in dotted:
            _refuse(node, "attributes are not available")
        return column_node(dotted)
    if isinstance(node, ast.BinOp) and isinstance(node.op, (*_ARITHMETIC, ast.BitAnd, ast.BitOr)):
        return ast.BinOp(canonical(node.left), node.op, canonical(node.right))
    if isinstance(node, ast.BoolOp):
        operator = ast.BitAnd() if isinstance(node.op, ast.And) else ast.BitOr()
        return _joined(operator, [canonical(value) for value in node.values])
    if isinstance(node, ast.UnaryOp):
        operand = canonical(node.operand)
        if isinstance(node.op, ast.UAdd):
            return operand
        return ast.UnaryOp(node.op if isinstance(node.op, ast.USub) else ast.Invert(), operand)
    if isinstance(node, ast.Compare):
        sides = [node.left, *node.comparators]
        return _joined(ast.BitAnd(), list(map(_comparison, sides, node.ops, sides[1:])))
    if isinstance(node, ast.Call):
        return _call(node)
    _refuse(node, "formulas take columns, numbers, arithmetic, comparisons and listed functions")


def _joined(operator: ast.operator, parts: list[ast.expr]) -> ast.expr:
    if len(parts) == 1:
        return parts[0]
    half = len(parts) // 2
    return ast.BinOp(_joined(operator, parts[:half]), operator, _joined(operator, parts[half:]))


def _comparison(left: ast.expr, operator: ast.cmpop, right: ast.expr) -> ast.expr:
    def is_text(node: ast.expr) -> bool:
        return isinstance(node, ast.Constant) and isinstance(node.value, str)

    whole = ast.Compare(left, [operator], [right])
    if is_text(left) and not is_text(right) and isinstance(operator, ast.Eq | ast.NotEq):
        left, right = right, left
    subject = canonical(left)
    if isinstance(operator, ast.In | ast.NotIn):
        values = literal(right)
        if not isinstance(values, list) or not values or column_name(subject) is None:
            _refuse(whole, "write a column, `in`, and a list of its values")
        if any(value is None or isinstance(value, list) for value in values):
            _refuse(whole, "the list can hold numbers and quoted texts")
        among = ast.Compare(subject, [ast.In()], [ast.List([ast.Constant(v) for v in values])])
        return among if isinstance(operator, ast.In) else ast.UnaryOp(ast.Invert(), among)
    if not isinstance(operator, _COMPARISONS):
        _refuse(whole, "compare with ==, !=, <, <=, >, >= or in")
    if not is_text(right):
        return ast.Compare(subject, [operator], [canonical(right)])
    if column_name(subject) is None or not isinstance(operator, ast.Eq | ast.NotEq):
        _refuse(whole, "a text can only be compared with a column, by == or !=")
    return ast.Compare(subject, [operator], [right])


def _respelt(node: ast.Call) -> ast.expr | None:
    """A method of pandas or a function of numpy in plainer terms, or None if it has none."""
    name, given = function_name(node), list(node.args)
    method = isinstance(node.func, ast.Attribute) and _dotted(node.func.value) not in _MODULES
    if method and isinstance(node.func, ast.Attribute):
        name, given = node.func.attr, [node.func.value, *given]
    if name == "clip" and (method or node.keywords) and 1 <= len(given) <= 3:
        bounds = [*given[1:], ast.Constant(None), ast.Constant(None)][:2]
        for named in node.keywords:
            if _BOUNDS.get(str(named.arg), -1) < len(given) - 1:
                return None
            bounds[_BOUNDS[str(named.arg)]] = named.value
        return call("clip", given[0], *bounds)
    if node.keywords:
        return None
    match name, given:
        case "isin", [subject, values]:
            return ast.Compare(subject, [ast.In()], [values])
        case "between", [subject, low, high] if method and _dotted(subject):
            return ast.Compare(low, [ast.LtE(), ast.LtE()], [subject, high])
        case "logical_and" | "logical_or", [_, _]:
            return ast.BoolOp(ast.And() if name == "logical_and" else ast.Or(), given)
        case "logical_not", [subject]:
            return ast.UnaryOp(ast.Not(), subject)
        case "mean" | "abs" | "round", [subject] if method:
            return call(str(name), subject)
        case "round", [subject, digits] if literal(digits) in range(-15, 16):
            power = ast.Constant(10 ** abs(literal(digits)))
            there, back = (ast.Mult, ast.Div) if literal(digits) >= 0 else (ast.Div, ast.Mult)
            return ast.BinOp(call("round", ast.BinOp(subject, there(), power)), back(), power)
        case "astype", [subject, ast.Name("int" | "float" as kind)] if method:
            if kind == "float" or isinstance(subject, ast.Compare):
                return ast.BinOp(subject, ast.Mult(), ast.Constant(1))
    return None


def _call(node: ast.Call) -> ast.expr:
    if (plain := _respelt(node)) is not None:
        return canonical(plain)
    name, arguments = function_name(node), node.args
    rewritten = {"I": 1, "Q": 1, "square": 1, "exp10": 1, "power": 2, "clip": 3}
    known = FUNCTIONS | dict.fromkeys(LEARNT, 1) | rewritten
    if name in FACTORS:
        _refuse(node, f"{name}() makes a whole term, so it cannot stand inside an expression")
    if name in ("cut", "qcut", "pd.cut", "pd.qcut", "digitize"):
        _refuse(node, "write band(x, [25, 50]), whose bands hold their lower edge, or band(x, 5)")
    if name is None or name not in known:
        names = [*known, *FACTORS]
        _refuse(node, f"the functions are {', '.join(names)}", suggestion(name or "", names))
    if node.keywords or len(arguments) != known[name]:
        _refuse(node, f"{name}() takes {known[name]} argument(s), without names")
    if name == "Q":
        column = literal(arguments[0])
        if not isinstance(column, str):
            _refuse(node, "Q() takes a column's name in quotes")
        return column_node(column)
    if name == "clip":
        result = canonical(arguments[0])
        for function, bound in zip(("maximum", "minimum"), arguments[1:], strict=True):
            if not (isinstance(bound, ast.Constant) and bound.value is None):
                result = call(function, result, canonical(bound))
        return result
    parts = [canonical(argument) for argument in arguments]
    if name in ("square", "power"):
        return ast.BinOp(parts[0], ast.Pow(), parts[1] if name == "power" else ast.Constant(2))
    if name == "exp10":
        return ast.BinOp(ast.Constant(10), ast.Pow(), parts[0])
    return parts[0] if name == "I" else call(name, *parts)


def _dotted(node: ast.AST) -> str | None:
    if isinstance(node, ast.Name):
        return node.id
    if isinstance(node, ast.Attribute) and (owner := _dotted(node.value)) is not None:
        return f"{owner}.{node.attr}"
    return None


def _refuse(node: ast.AST, reason: str, advice: str = "") -> NoReturn:
    try:
        text = ast.unparse(node)
    except (ValueError, RecursionError):
        text = "This expression"
    raise FormulaError(f"{text[:200]} is not allowed in a formula: {reason}.{advice}")
