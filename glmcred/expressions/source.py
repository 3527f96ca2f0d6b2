"""From an expression's text to a syntax tree whose nodes remember how they were typed."""

from __future__ import annotations

import ast
import keyword
import re
from itertools import accumulate
from typing import NoReturn, TypeVar

from glmcred._limits import BANDS, FORMULA_LENGTH, FORMULA_NESTING
from glmcred.errors import FormulaError, LimitError

Node = TypeVar("Node", bound=ast.AST)

QUOTED = r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`[^`]*`"""
_TOKEN = re.compile(
    rf"""(?P<raw>[rR](?=['"])(?:{QUOTED}))|(?P<quoted>{QUOTED})
    |(?P<package>(?:base|stats|splines|mgcv|lubridate|dplyr)::)
    |(?P<name>[^\W\d]\w*(?:\.\w+)*)(?P<called>(?=\s*\())?
    |(?P<range>\d{{1,9}}\s*:\s*\d{{1,9}}(?![\w.]))
    |(?P<number>0[xX][0-9a-fA-F]+|(?:\d[\d_]*\.?[\d_]*|\.\d[\d_]*)(?:[eE][+-]?\d+)?)L?
    |%in%|%/%|%%|&&?|\|\|?|[!=<>]=|.""",
    re.VERBOSE | re.DOTALL,
)
_ESCAPE = re.compile(r"""\\([\n\\'"abfnrtvxNuU0-3])?""")
_OPERATORS = {"^": "**", "%in%": " in ", "%%": "%", "%/%": "//", "!": " not "}
_LOGIC = {"&": " and ", "&&": " and ", "|": " or ", "||": " or "}
_OWN_WORDS = {"and", "or", "not", "in", "True", "False", "None"}
_MOST_NODES = 20_000
_DEEPEST = 10 * FORMULA_NESTING


def parse_source(source: str, *, stored: bool = False) -> ast.expr:
    """Parse an expression, without yet checking it against the whitelist.

    Args:
        source: The expression's text.
        stored: Whether the text is from a tariff file, where `&` and `|` bind more tightly than a
            comparison, as in Python. In what a user types they bind less tightly, as in R.

    Returns:
        The syntax tree.
    """
    if len(source) > 10 * FORMULA_LENGTH:
        raise LimitError(f"An expression has {len(source):,} characters, which is too long.")
    operators = _OPERATORS if stored else _OPERATORS | _LOGIC
    tokens = list(_TOKEN.finditer(source))
    try:
        words = [_in_python(token, operators).encode() for token in tokens]
        python = b"(%b\n)" % b"".join(words)
        tree = ast.parse(python.decode(), mode="eval").body
    except (SyntaxError, ValueError, RecursionError, MemoryError):
        raise FormulaError(f"{source[:200]!r} is not a valid expression.{_hint(tokens)}") from None
    tier: list[ast.AST] = [tree]
    count = 0
    for _ in range(_DEEPEST):
        tier = [child for node in tier for child in ast.iter_child_nodes(node)]
        count += len(tier)
        if not tier:
            break
    if tier or count > _MOST_NODES:
        raise LimitError(f"The expression {source[:40]!r}… is too long or nested too deeply.")

    # Python gives a node's place as a line, and a byte in that line.
    owners = [token for token, word in zip(tokens, words, strict=True) for _ in word]
    lines = [0, *accumulate(map(len, python.splitlines(keepends=True)))]
    for node in ast.walk(tree) if owners else ():
        if isinstance(node, ast.expr) and node.end_lineno and node.end_col_offset:
            first = lines[node.lineno - 1] + node.col_offset - 1
            last = lines[node.end_lineno - 1] + node.end_col_offset - 2
            start, end = (owners[min(max(at, 0), len(owners) - 1)] for at in (first, last))
            vars(node)["span"] = (source, start.start(), end.end())
    return _RemainderFirst().visit(tree) if "%" in source else tree


def _in_python(token: re.Match[str], operators: dict[str, str]) -> str:
    """A token as Python spells it, and so that Python finds nothing in it to warn of."""
    text = token[0]
    if token["quoted"]:
        if text[0] == "`":
            return f"Q({text[1:-1]!r})"
        return " " + _ESCAPE.sub(lambda escape: escape[0] if escape[1] else r"\\", text)
    if token["name"]:
        parts, called = text.split("."), token["called"] is not None
        if called and len(parts) == 2 and parts[0] in ("as", "is"):
            return "_".join(parts)
        if text == "Boundary.knots":
            return "boundary_knots"
        column, method = (parts[:-1], f".{parts[-1]}") if called and parts[1:] else (parts, "")
        plain = all(part.isidentifier() and not keyword.iskeyword(part) for part in column)
        return text if plain or text in _OWN_WORDS else f"Q({'.'.join(column)!r}){method}"
    if token["range"]:
        low, high = map(int, text.split(":"))
        return f"c({str([*range(low, high + 1)])[1:-1]})" if 0 <= high - low <= BANDS else text
    if token["number"]:
        return f"{token['number']} "
    return "" if token["package"] else operators.get(text, text)


def _hint(tokens: list[re.Match[str]]) -> str:
    words = [token[0] for token in tokens]
    if "=" in words:
        return " To compare two values, write ==."
    if set(words) & set("≤≥≠“”‘’−×"):
        return " A word processor may have changed its signs: write <=, >=, !=, -, * and '."
    if any(re.fullmatch("0[0-9]", word) for word in words) and "-" in words:
        return " Put a date in quotes, as in '2027-01-31'."
    if "$" in words:
        return " Name a column by itself, without its table."
    return " Put a column name that holds spaces or symbols in backticks."


class _RemainderFirst(ast.NodeTransformer):
    """R's %% and %/% bind more tightly than * and /, so a * b %% c is a * (b %% c)."""

    def visit_BinOp(self, node: ast.BinOp) -> ast.expr:
        spans = [vars(side).get("span") for side in (node.left, node.right)]
        self.generic_visit(node)
        left = node.left
        if not (spans[0] and spans[1] and isinstance(left, ast.BinOp)):
            return node
        between = spans[0][0][spans[0][2] : spans[1][1]].lstrip()
        if not (between.startswith(("%%", "%/%")) and isinstance(left.op, ast.Mult | ast.Div)):
            return node
        inner = ast.BinOp(left.right, node.op, node.right)
        return typed_as(ast.BinOp(left.left, left.op, inner), node)


def typed(node: ast.AST) -> str:
    """The text of a node, for a message.

    Args:
        node: A node of a parsed, canonical or learnt tree.

    Returns:
        The text as its writer typed it, where that is known.
    """
    if span := vars(node).get("span"):
        return " ".join(span[0][span[1] : span[2]].split())
    return ast.unparse(node)


def typed_as(node: Node, original: ast.AST) -> Node:
    """Have messages quote a rewritten node in the words of the original.

    Args:
        node: The new node, which is changed in place.
        original: The node that it stands for.

    Returns:
        `node`.
    """
    if "span" in vars(original):
        vars(node)["span"] = vars(original)["span"]
    return node


def refuse(node: ast.AST, reason: str, advice: str = "") -> NoReturn:
    """Raise the error for a part of a formula that is not allowed.

    Args:
        node: The part.
        reason: Why it is not allowed, or what to write, without a full stop.
        advice: A further sentence, with a leading space.
    """
    try:
        text = typed(node)
    except (ValueError, RecursionError):
        text = "This expression"
    raise FormulaError(f"{text[:200]} is not allowed in a formula: {reason}.{advice}")
