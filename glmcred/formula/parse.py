"""From a formula's text to its terms."""

from __future__ import annotations

import ast
from collections.abc import Sequence
from dataclasses import replace
from functools import lru_cache

from glmcred._limits import FORMULA_LENGTH
from glmcred.errors import FormulaError, LimitError
from glmcred.expressions.nodes import columns_of, function_name
from glmcred.expressions.source import parse_source, refuse, typed
from glmcred.formula.kinds.plain import PLAIN
from glmcred.formula.reader import WORD, FormulaReader, ordinary_term
from glmcred.formula.terms import Formula, FormulaTerm, RandomSpec, term_key, term_name
from glmcred.formula.variables import Variable, column_variable, parse_variable
from glmcred.table.table import Table

__all__ = [
    "Formula",
    "FormulaTerm",
    "RandomSpec",
    "bind_names",
    "parse_formula",
    "term_key",
    "term_name",
]


def parse_formula(text: str, *, response: bool = True) -> Formula:
    """Parse and check a formula, with no data.

    Args:
        text: The formula.
        response: Whether it has a response. If not, it is one-sided, as in "~ bm".

    Returns:
        The formula, expanded into terms.
    """
    if not isinstance(text, str):
        raise FormulaError(f"A formula is text, such as 'claims ~ age', not {type(text).__name__}.")
    return _parse(text, response)


def bind_names(formulas: Sequence[Formula], table: Table) -> list[Formula]:
    """Give each term of a model one identity and a name of its own, now that there is a table.

    Two spellings of a column, such as Age and age, become one variable. A column whose name reads
    like another term, such as `a:b` beside a:b, keeps its backticks.

    Args:
        formulas: The model's formulas, as parsed.
        table: A table with the data's column names. Its rows are not read.

    Returns:
        The formulas, parsed again only if that changes anything.
    """
    written = [variable for formula in formulas for variable in formula.written]
    leaves = [leaf for variable in written for leaf in variable.leaves]
    first: dict[str, str] = {}
    columns = {
        name: first.setdefault(table.resolve(name), name)
        for leaf in leaves
        for name in columns_of(leaf.expression)
        if table.has(name)
    }
    respelt = tuple((name, resolved) for name, resolved in columns.items() if name != resolved)
    bare = {v.key for v in written if v.key == column_variable(v.name).key}
    terms = [t for f in formulas for t in (*f.terms, *(spec.group for spec in f.random))]
    taken = {v.name for v in (*written, *leaves) if v.key != column_variable(v.name).key}
    taken |= {"Intercept", *(term_name(term) for term in terms if len(term) > 1)}
    quoted = frozenset(v.name for v in written if v.key in bare and v.name in taken)
    if not respelt and not quoted:
        return list(formulas)
    return [_parse(f.text, f.response is not None, respelt, quoted) for f in formulas]


@lru_cache(maxsize=64)
def _parse(
    text: str,
    response: bool,
    respelt: tuple[tuple[str, str], ...] = (),
    quoted: frozenset[str] = frozenset(),
) -> Formula:
    if len(text) > FORMULA_LENGTH:
        raise LimitError(
            f"The formula has {len(text):,} characters, and the limit is {FORMULA_LENGTH:,}. "
            "Work long expressions out as columns of the data."
        )
    reader = FormulaReader(text, dict(respelt), quoted)
    tildes = reader.outside_brackets("~", 0, len(text))
    left = text[: tildes[0]].strip() if tildes else ""
    if len(tildes) > 1 or bool(left) != response:
        raise FormulaError(
            "A formula has a response, one tilde and the terms: 'claims ~ coverage + (1 | make)'."
            if response
            else "The zero part's formula has a tilde and terms, with no response: '~ bm'."
        )
    target, trials = _response(left) if response else (None, None)
    intercept, terms = reader.expand(tildes[0] + 1 if tildes else 0, len(text), top=True)
    ordinary, random = [], []
    apart: dict[str, list[Variable]] = {"offset": [], "smooth": []}
    for term in terms:
        special = [v for v in term if isinstance(v, list) or v.kind.place != "ordinary"]
        if special and len(term) > 1:
            if isinstance(special[0], Variable) and special[0].kind.place == "smooth":
                raise FormulaError(
                    f"{special[0].name} is added with +; it cannot interact by : or *. Write "
                    "s(x, by=factor) or ti(x, z)."
                )
            raise FormulaError("Random terms and offsets are added with +; they cannot interact.")
        if isinstance(term[0], list):
            random += term[0]
        elif special:
            apart[term[0].kind.place].append(term[0])
        else:
            ordinary.append(ordinary_term(term))
    specs, chains = _hierarchies(random)
    offsets, smooths = map(tuple, apart.values())
    written = tuple(item for item in reader.items.values() if isinstance(item, Variable))
    parts = (target, intercept, tuple(ordinary), offsets, specs, chains, smooths)
    return Formula(text, *parts, trials, written, tuple(reader.doubts))


def _response(source: str) -> tuple[Variable, str | None]:
    """The response, and the number of trials if it states them."""
    if WORD.fullmatch(source):
        return column_variable(source), None
    reader = FormulaReader(source)
    if reader.outside_brackets("+", 0, len(source)):
        raise FormulaError(
            "The response is one column or expression. For a sum write I(a + b); for successes "
            "out of trials, give the successes and name the trials as the exposure."
        )
    source, trials = source[1:-1] if source[0] + source[-1] == "{}" else source, None
    if function_name(tree := parse_source(source)) == "cbind":
        source, trials = _successes_and_trials(tree)
    variable = parse_variable(source)
    if variable.kind is not PLAIN:
        raise FormulaError(f"The response must be a number, and {variable.name} is not.")
    return variable, trials


def _successes_and_trials(node: ast.expr) -> tuple[str, str]:
    match node:
        case ast.Call(_, [successes, ast.BinOp(trials, ast.Sub(), again)], []) if ast.dump(
            again
        ) == ast.dump(successes):
            return typed(successes), typed(trials)
        case ast.Call(_, [successes, failures], []):
            return typed(successes), f"({typed(successes)}) + ({typed(failures)})"
    refuse(node, "write cbind(successes, failures), or name the trials as the exposure")


def _hierarchies(
    specs: list[RandomSpec],
) -> tuple[tuple[RandomSpec, ...], tuple[tuple[int, ...], ...]]:
    """Join the terms of one group, and order the tiers so that each follows its parent."""
    by_group: dict[frozenset[str], RandomSpec] = {}
    for spec in specs:
        keys = term_key(spec.group)
        if earlier := by_group.get(keys):
            pair = (earlier, spec)
            if any(s.correlated and s.intercept + len(s.slopes) > 1 for s in pair):
                raise FormulaError(f"{spec.name} groups two random terms. Write them as one.")
            slopes = {term_key(slope): slope for s in pair for slope in s.slopes}
            intercept = earlier.intercept or spec.intercept
            spec = replace(
                earlier, intercept=intercept, slopes=tuple(slopes.values()), correlated=False
            )
        by_group[keys] = spec
    chains: list[list[frozenset[str]]] = []
    for keys in sorted(by_group, key=len):
        parents = [chain for chain in chains if chain[-1] < keys]
        if parents:
            max(parents, key=lambda chain: len(chain[-1])).append(keys)
        else:
            chains.append([keys])
    order = [keys for chain in chains for keys in chain]
    places = tuple(tuple(order.index(keys) for keys in chain) for chain in chains)
    return tuple(by_group[keys] for keys in order), places
