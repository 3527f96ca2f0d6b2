"""From text to terms. formulaic expands the operators, on stand-ins for the checked variables."""

from __future__ import annotations

import ast
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from math import comb

from glmcred._limits import FORMULA_LENGTH, FORMULA_NESTING, FORMULA_TERMS
from glmcred.errors import FormulaError, LimitError
from glmcred.expressions.nodes import columns_of, function_name
from glmcred.expressions.source import QUOTED, parse_source, refuse, typed
from glmcred.formula.kinds.plain import PLAIN
from glmcred.formula.variables import Variable, column_variable, parse_variable, with_columns
from glmcred.table.table import Table

FormulaTerm = tuple[Variable, ...]

_QUOTED = re.compile(QUOTED)
_WORD = re.compile(r"""(?:(?:splines|mgcv|stats|base)::)?[^\s+\-*/:^~|()\[\]{}'"`%,;=<>!&@#$\\]+""")
_OPERATOR = re.compile(r"\*\*|%in%|[+\-*/:^]")
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


@dataclass(frozen=True, eq=False)
class RandomSpec:
    """One tier of a random term: `(1 | make/model)` has two."""

    group: FormulaTerm
    intercept: bool = True
    slopes: tuple[FormulaTerm, ...] = ()
    correlated: bool = True

    @property
    def name(self) -> str:
        """As tables show it, such as make:model."""
        return term_name(self.group)


@dataclass(frozen=True, eq=False)
class Formula:
    """A formula, checked and expanded into its terms."""

    text: str
    response: Variable | None
    intercept: bool
    terms: tuple[FormulaTerm, ...]
    offsets: tuple[Variable, ...]
    random: tuple[RandomSpec, ...]
    """Hierarchy by hierarchy, parents first."""
    chains: tuple[tuple[int, ...], ...]
    """Each hierarchy's places in `random`, top first."""
    smooths: tuple[Variable, ...] = ()
    trials: str | None = None
    """The exposure that a response of cbind(successes, failures) implies."""
    written: tuple[Variable, ...] = ()
    """Every variable right of the tilde, even one that a minus takes out again."""

    @property
    def variables(self) -> list[Variable]:
        """Everything right of the tilde that reads the data. A smooth term gives its inputs."""
        terms = [*self.terms, *(t for spec in self.random for t in (spec.group, *spec.slopes))]
        found = [*(variable for term in terms for variable in term), *self.offsets]
        found += [leaf for smooth in self.smooths for leaf in smooth.leaves]
        return list({variable.key: variable for variable in found}.values())

    @property
    def has_slopes(self) -> bool:
        """Whether any random term has a slope."""
        return any(spec.slopes for spec in self.random)

    @property
    def columns(self) -> list[str]:
        """The columns that the right-hand side reads."""
        return list(dict.fromkeys(c for v in self.variables for c in columns_of(v.expression)))


def term_key(term: FormulaTerm) -> frozenset[str]:
    """A term's identity, which is the same for a:b and b:a."""
    return frozenset(variable.key for variable in term)


def term_name(term: FormulaTerm) -> str:
    """A term as tables show it."""
    return ":".join(variable.name for variable in term)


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
    respelt = tuple((name, own) for name, own in columns.items() if name != own)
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
    reader = _Reader(text, dict(respelt), quoted)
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
            ordinary.append(_plain(term))
    specs, chains = _hierarchies(random)
    offsets, smooths = map(tuple, apart.values())
    written = tuple(item for item in reader.items.values() if isinstance(item, Variable))
    return Formula(
        text, target, intercept, tuple(ordinary), offsets, specs, chains, smooths, trials, written
    )


def _response(source: str) -> tuple[Variable, str | None]:
    """The response, and the number of trials if it states them."""
    if _WORD.fullmatch(source):
        return column_variable(source), None
    reader = _Reader(source)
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


_Item = Variable | list[RandomSpec]


def _plain(term: tuple[_Item, ...]) -> FormulaTerm:
    variables = tuple(v for v in term if isinstance(v, Variable) and v.kind.place == "ordinary")
    if len(variables) < len(term):
        raise FormulaError("A random term cannot hold an offset or a smooth term.")
    return variables


class _Reader:
    """Finds the variables in a formula's text."""

    def __init__(
        self, text: str, respelt: dict[str, str] | None = None, quoted: frozenset[str] = frozenset()
    ) -> None:
        self.text, self.respelt, self.quoted = text, respelt, quoted
        self.items: dict[str, _Item] = {}
        self.stand_ins: dict[str, str] = {}
        self.ends: dict[int, int] = {}
        """For each opening bracket or quote, the position after its partner."""
        stack: list[int] = []
        at = 0
        while at < len(text):
            char = text[at]
            if char in "'\"`":
                found = _QUOTED.match(text, at)
                if not found:
                    raise self.error(at, "This quote is never closed")
                self.ends[at], at = found.end(), found.end()
                continue
            if char in _CLOSERS:
                stack.append(at)
                if len(stack) > FORMULA_NESTING:
                    raise LimitError(
                        f"The formula's brackets nest more than {FORMULA_NESTING} deep. Work the "
                        "expression out as a column of the data."
                    )
            elif char in _CLOSERS.values():
                if not stack or _CLOSERS[text[stack[-1]]] != char:
                    raise self.error(at, "This bracket closes nothing")
                self.ends[stack.pop()] = at + 1
            at += 1
        if stack:
            raise self.error(stack[-1], "This bracket is never closed")

    def error(self, at: int, message: str) -> FormulaError:
        start = max(0, at - 60)
        excerpt = re.sub(r"\s", " ", self.text[start : at + 30])
        return FormulaError(f"{message}:\n  {excerpt}\n  {' ' * (at - start)}^")

    def outside_brackets(self, char: str, at: int, stop: int) -> list[int]:
        found = []
        while at < stop:
            if self.text[at] == char:
                found.append(at)
            at = self.ends.get(at, at + 1)
        return found

    def expand(self, start: int, stop: int, *, top: bool) -> tuple[bool, list[tuple[_Item, ...]]]:
        """Whether this stretch of the text has an intercept, and its other terms."""
        import formulaic
        from formulaic.errors import FormulaicError

        skeleton, most = self.skeleton(start, stop, top)
        too_many = LimitError(
            f"The formula expands to more than {FORMULA_TERMS} terms. Use fewer interactions."
        )
        if most > 20 * FORMULA_TERMS:
            raise too_many
        try:
            expanded = [[f.expr for f in term.factors] for term in formulaic.Formula(skeleton)]
        except (FormulaicError, ArithmeticError, LookupError, TypeError, ValueError, RuntimeError):
            raise self.error(start, "The operators from here do not make a formula") from None
        if len(expanded) > FORMULA_TERMS:
            raise too_many
        if any(name not in self.items and name != "1" for term in expanded for name in term):
            raise FormulaError("Only 0 and 1 can stand as terms. Put arithmetic inside I().")
        terms = {frozenset(t) - {"1"}: [self.items[n] for n in t if n != "1"] for t in expanded}
        return frozenset() in terms, [tuple(term) for term in terms.values() if term]

    def skeleton(self, at: int, stop: int, top: bool) -> tuple[str, int]:
        """The stretch with stand-ins for its variables, and a bound on the terms it expands to."""
        text, words = self.text, []
        total, product, last, operator = 0, 0, 0, "+"
        wants_operand = True
        while at < stop:
            if text[at].isspace():
                at += 1
                continue
            if found := _OPERATOR.match(text, at):
                if wants_operand and (found[0] not in "+-" or operator not in "+-"):
                    raise self.error(at, "A term is missing before this operator")
                operator, at, wants_operand = found[0], found.end(), True
                words.append(operator)
                continue
            if text[at] == "|":
                raise self.error(at, "A random term stands in brackets of its own, as (1 | make)")
            if not wants_operand:
                raise self.error(
                    at, "An operator is missing here. Put a name that holds spaces in backticks"
                )
            begin = at
            word, size, at = self.operand(at, top)
            if operator in ("**", "^"):
                if not word.isdigit() or not 1 <= int(word) <= 9:
                    raise self.error(begin, "The degree of an interaction is a digit from 1 to 9")
                # formulaic forms every ordered choice before it drops the repeats.
                size = max(last ** int(word), sum(comb(last, k + 1) for k in range(int(word))))
                product *= max(1, size // max(last, 1))
            elif operator in "+-":
                total, product = total + product, size
            else:
                product = product * size + (product + size) * (operator != ":")
            product, last, wants_operand = min(product, 10**9), min(size, 10**9), False
            words.append(word)
        if wants_operand:
            raise self.error(at, "A term is missing here")
        return " ".join(words), total + product

    def operand(self, at: int, top: bool) -> tuple[str, int, int]:
        """The stand-in for the operand that starts here, its number of terms, and its end."""
        text = self.text
        if text[at] == "(":
            end = self.ends[at]
            bars = self.outside_brackets("|", at + 1, end - 1)
            if not bars:
                inner, size = self.skeleton(at + 1, end - 1, top)
                return f"({inner})", size, end
            if not top or bars[-1] - bars[0] > 1:
                raise self.error(bars[-1], "A random term has one bar, as in (1 + year | class)")
            specs = self.random(at + 1, bars, end - 1)
            return self.stand_in(_random_key(specs), specs), 1, end
        if text[at] in "`{":
            end = self.ends[at]
            source = text[at:end] if text[at] == "`" else f"I({text[at + 1 : end - 1]})"
            variable = parse_variable(source)
            return self.variable(variable), 1, end
        word = _WORD.match(text, at)
        if not word or word[0] == ".":
            raise self.error(at, "This is not allowed here. Name a column, or compute inside I()")
        if word[0].isascii() and word[0].isdigit() and len(word[0]) < 9:
            return str(int(word[0])), 1, word.end()
        end = word.end()
        bracket = len(text) - len(text[end:].lstrip())
        if text[bracket : bracket + 1] in ("(", "[") and not self.outside_brackets(
            "|", bracket + 1, self.ends[bracket] - 1 if bracket > end else bracket
        ):
            end = self.ends[bracket]
            while text[end : end + 1] in ("(", "[", "."):
                attribute = _WORD.match(text, end)
                end = attribute.end() if attribute else self.ends[end]
            variable = parse_variable(text[at:end])
        else:
            variable = column_variable(word[0])
        return self.variable(variable), 1, end

    def variable(self, variable: Variable) -> str:
        if variable.name in self.quoted and variable.key == column_variable(variable.name).key:
            variable = replace(variable, name=f"`{variable.name}`")
        if self.respelt:
            variable = with_columns(variable, self.respelt)
        return self.stand_in(variable.key, variable)

    def stand_in(self, key: str, item: _Item) -> str:
        name = self.stand_ins.setdefault(key, f"v{len(self.stand_ins)}")
        self.items.setdefault(name, item)
        return name

    def random(self, start: int, bars: list[int], stop: int) -> list[RandomSpec]:
        intercept, terms = self.expand(start, bars[0], top=False)
        _, groups = self.expand(bars[-1] + 1, stop, top=False)
        if not groups or not (intercept or terms):
            raise self.error(bars[0], "A random term needs an effect and a factor: (1 | make)")
        slopes = tuple(map(_plain, terms))
        return [RandomSpec(_plain(group), intercept, slopes, len(bars) == 1) for group in groups]


def _random_key(specs: list[RandomSpec]) -> str:
    keys = [[sorted(term_key(term)) for term in (s.group, *s.slopes)] for s in specs]
    return repr((keys, specs[0].intercept, specs[0].correlated))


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
