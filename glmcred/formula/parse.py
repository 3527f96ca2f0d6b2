"""From text to terms. formulaic expands the operators, on stand-ins for the checked variables."""

from __future__ import annotations

import re
from dataclasses import dataclass, replace
from functools import lru_cache
from math import comb

from glmcred._limits import FORMULA_LENGTH, FORMULA_NESTING, FORMULA_TERMS
from glmcred.errors import FormulaError, LimitError
from glmcred.expressions.syntax import columns_of
from glmcred.formula.variables import Variable, column_variable, parse_variable

FormulaTerm = tuple[Variable, ...]

_QUOTED = re.compile(r"""'(?:\\.|[^'\\])*'|"(?:\\.|[^"\\])*"|`[^`]*`""")
_WORD = re.compile(r"""[^\s+\-*/:^~|()\[\]{}'"`%,;=<>!&@#$\\]+""")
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
        return term_name(self.group)


@dataclass(frozen=True, eq=False)
class Formula:
    text: str
    response: Variable | None
    intercept: bool
    terms: tuple[FormulaTerm, ...]
    offsets: tuple[Variable, ...]
    random: tuple[RandomSpec, ...]
    """Hierarchy by hierarchy, parents first."""
    chains: tuple[tuple[int, ...], ...]
    """Each hierarchy's places in `random`, top first."""

    @property
    def variables(self) -> list[Variable]:
        """Everything right of the tilde."""
        terms = [*self.terms, *(t for spec in self.random for t in (spec.group, *spec.slopes))]
        found = [*(variable for term in terms for variable in term), *self.offsets]
        return list({variable.key: variable for variable in found}.values())

    @property
    def has_slopes(self) -> bool:
        return any(spec.slopes for spec in self.random)

    @property
    def columns(self) -> list[str]:
        """The columns that the right-hand side reads."""
        return list(dict.fromkeys(c for v in self.variables for c in columns_of(v.expression)))


def term_name(term: FormulaTerm) -> str:
    return ":".join(variable.name for variable in term)


def parse_formula(text: str, *, response: bool = True) -> Formula:
    """Parse and check a formula. With `response` false it is one-sided, as in "~ bm"."""
    if not isinstance(text, str):
        raise FormulaError(f"A formula is text, such as 'claims ~ age', not {type(text).__name__}.")
    return _parse(text, response)


@lru_cache(maxsize=64)
def _parse(text: str, response: bool) -> Formula:
    if len(text) > FORMULA_LENGTH:
        raise LimitError(
            f"The formula has {len(text):,} characters, and the limit is {FORMULA_LENGTH:,}. "
            "Work long expressions out as columns of the data."
        )
    reader = _Reader(text)
    tildes = reader.outside_brackets("~", 0, len(text))
    left = text[: tildes[0]].strip() if tildes else ""
    if len(tildes) > 1 or bool(left) != response:
        raise FormulaError(
            "A formula has a response, one tilde and the terms: 'claims ~ coverage + (1 | make)'."
            if response
            else "The zero part's formula has a tilde and terms, with no response: '~ bm'."
        )
    target = _response(left) if response else None
    intercept, terms = reader.expand(tildes[0] + 1 if tildes else 0, len(text), top=True)
    ordinary, offsets, random = [], [], []
    for term in terms:
        special = [v for v in term if isinstance(v, list) or v.transform == "offset"]
        if special and len(term) > 1:
            raise FormulaError("Random terms and offsets are added with +; they cannot interact.")
        if isinstance(term[0], list):
            random += term[0]
        elif special:
            offsets.append(term[0])
        else:
            ordinary.append(_plain(term))
    specs, chains = _hierarchies(random)
    return Formula(text, target, intercept, tuple(ordinary), tuple(offsets), specs, chains)


def _response(source: str) -> Variable:
    if _WORD.fullmatch(source):
        return column_variable(source)
    reader = _Reader(source)
    if reader.outside_brackets("+", 0, len(source)):
        raise FormulaError(
            "The response is one column or expression. For a sum write I(a + b); for successes "
            "out of trials, give the successes and name the trials as the exposure."
        )
    variable = parse_variable(source[1:-1] if source[0] + source[-1] == "{}" else source)
    if variable.transform:
        raise FormulaError(f"The response must be a number, and {variable.name} is not.")
    return variable


_Item = Variable | list[RandomSpec]


def _plain(term: tuple[_Item, ...]) -> FormulaTerm:
    variables = tuple(v for v in term if isinstance(v, Variable) and v.transform != "offset")
    if len(variables) < len(term):
        raise FormulaError("A random term cannot hold an offset.")
    return variables


class _Reader:
    """Finds the variables in a formula's text."""

    def __init__(self, text: str) -> None:
        self.text = text
        self.items: dict[str, _Item] = {}
        self.stand_ins: dict[str, str] = {}
        self.ends: dict[int, int] = {}
        """For each opening bracket or quote, the position after its partner."""
        stack: list[int] = []
        at = 0
        while at < len(text):
            char = text[at]
            if char in "'\"`":
                quoted = _QUOTED.match(text, at)
                if not quoted:
                    raise self.error(at, "This quote is never closed")
                self.ends[at], at = quoted.end(), quoted.end()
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
            return self.stand_in(re.sub(r"\s", "", text[at:end]), specs), 1, end
        if text[at] in "`{":
            end = self.ends[at]
            source = text[at:end] if text[at] == "`" else f"I({text[at + 1 : end - 1]})"
            variable = parse_variable(source)
            return self.stand_in(variable.key, variable), 1, end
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
        return self.stand_in(variable.key, variable), 1, end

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


def _hierarchies(
    specs: list[RandomSpec],
) -> tuple[tuple[RandomSpec, ...], tuple[tuple[int, ...], ...]]:
    """Join the terms of one group, and order the tiers so that each follows its parent."""
    by_group: dict[frozenset[str], RandomSpec] = {}
    for spec in specs:
        keys = frozenset(variable.key for variable in spec.group)
        if earlier := by_group.get(keys):
            pair = (earlier, spec)
            if any(s.correlated and s.intercept + len(s.slopes) > 1 for s in pair):
                raise FormulaError(f"{spec.name} groups two random terms. Write them as one.")
            slopes = {term_name(slope): slope for s in pair for slope in s.slopes}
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
