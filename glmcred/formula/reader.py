"""Finding the variables in a formula's text. formulaic expands the operators, on stand-ins."""

from __future__ import annotations

import re
from dataclasses import replace
from math import comb

from glmcred._limits import FORMULA_NESTING, FORMULA_TERMS
from glmcred.errors import FormulaError, LimitError
from glmcred.expressions.source import QUOTED
from glmcred.formula.kinds import KINDS
from glmcred.formula.kinds.plain import PLAIN
from glmcred.formula.terms import FormulaTerm, RandomSpec, term_key
from glmcred.formula.variables import Variable, column_variable, parse_variable, with_columns

_QUOTED = re.compile(QUOTED)
WORD = re.compile(r"""(?:(?:splines|mgcv|stats|base)::)?[^\s+\-*/:^~|()\[\]{}'"`%,;=<>!&@#$\\]+""")
_OPERATOR = re.compile(r"\*\*|%in%|[+\-*/:^]")
_NO_OPERATOR = "An operator is missing here. Put a name that holds spaces in backticks"
_NOT_ALLOWED = "This is not allowed here. Name a column, or compute inside I()"
_STRAY = {
    **dict.fromkeys("<>=!&%", "A condition or a calculation goes inside I(), as in I(age < 25)"),
    "$": "Name a column by itself, without its table",
    ".": "A dot does not stand for the other columns here. Name each of them",
}
_CLOSERS = {"(": ")", "[": "]", "{": "}"}


_Item = Variable | list[RandomSpec]


def ordinary_term(term: tuple[_Item, ...]) -> FormulaTerm:
    """A term that may hold only ordinary variables."""
    variables = tuple(v for v in term if isinstance(v, Variable) and v.kind.place == "ordinary")
    if len(variables) < len(term):
        raise FormulaError("A random term cannot hold an offset or a smooth term.")
    return variables


class FormulaReader:
    """Finds the variables in a formula's text."""

    def __init__(
        self, text: str, respelt: dict[str, str] | None = None, quoted: frozenset[str] = frozenset()
    ) -> None:
        self.text, self.respelt, self.quoted = text, respelt, quoted
        self.doubts: list[str] = []
        self.groupings: dict[str, Variable] = {}
        self.items: dict[str, _Item] = {}
        self.stand_ins: dict[str, str] = {}
        self.ends: dict[int, int] = {}
        """For each opening bracket or quote, the position after its partner."""
        stack: list[int] = []
        at = 0
        while at < len(text):
            char = text[at]
            if char in "'\"`":
                literal = _QUOTED.match(text, at)
                if not literal:
                    raise self._error(at, "This quote is never closed")
                self.ends[at], at = literal.end(), literal.end()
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
                    raise self._error(at, "This bracket closes nothing")
                self.ends[stack.pop()] = at + 1
            at += 1
        if stack:
            raise self._error(stack[-1], "This bracket is never closed")

    def _error(self, at: int, message: str) -> FormulaError:
        start = max(0, at - 60)
        excerpt = re.sub(r"\s", " ", self.text[start : at + 30])
        return FormulaError(f"{message}:\n  {excerpt}\n  {' ' * (at - start)}^")

    def outside_brackets(self, char: str, at: int, stop: int) -> list[int]:
        """The places of a character in a stretch of the text, but for those in brackets."""
        positions = []
        while at < stop:
            if self.text[at] == char:
                positions.append(at)
            at = self.ends.get(at, at + 1)
        return positions

    def expand(self, start: int, stop: int, *, top: bool) -> tuple[bool, list[tuple[_Item, ...]]]:
        """Whether this stretch of the text has an intercept, and its other terms."""
        skeleton, most = self._skeleton(start, stop, top)
        too_many = LimitError(
            f"The formula expands to more than {FORMULA_TERMS} terms. Use fewer interactions."
        )
        if most > 20 * FORMULA_TERMS:
            raise too_many
        expanded = plain_expansion(skeleton) or full_expansion(skeleton)
        if expanded is None:
            raise self._error(start, "The operators from here do not make a formula")
        if len(expanded) > FORMULA_TERMS:
            raise too_many
        if any(name not in self.items and name != "1" for term in expanded for name in term):
            raise FormulaError("Only 0 and 1 can stand as terms. Put arithmetic inside I().")
        terms = {frozenset(t) - {"1"}: [self.items[n] for n in t if n != "1"] for t in expanded}
        return frozenset() in terms, [tuple(term) for term in terms.values() if term]

    def _skeleton(self, at: int, stop: int, top: bool) -> tuple[str, int]:
        """The stretch with stand-ins for its variables, and a bound on the terms it expands to."""
        text, words = self.text, []
        total, product, last, operator = 0, 0, 0, "+"
        wants_operand, within = True, False
        while at < stop:
            if text[at].isspace():
                at += 1
                continue
            if match := _OPERATOR.match(text, at):
                if wants_operand and (match[0] not in "+-" or operator not in "+-"):
                    raise self._error(at, "A term is missing before this operator")
                operator, at, wants_operand = match[0], match.end(), True
                within = operator == "%in%" or (within and operator in (":", "^", "**"))
                operator = ":" if operator == "%in%" else operator  # as in R, but not formulaic
                words.append(operator)
                continue
            if text[at] == "|":
                raise self._error(at, "A random term stands in brackets of its own, as (1 | make)")
            if not wants_operand:
                raise self._error(at, _STRAY.get(text[at], _NO_OPERATOR))
            begin = at
            word, size, at = self._operand(at, top)
            if within and size > 1:
                raise self._error(begin, "%in% takes one term on its right, as in a %in% b:c")
            if operator in ("**", "^"):
                if not word.isdigit() or not 1 <= int(word) <= 9:
                    raise self._error(begin, "The degree of an interaction is a digit from 1 to 9")
                if (
                    last == 1
                    and int(word) > 1
                    and isinstance(base := self.items.get(words[-2]), Variable)
                ):
                    typed_ = f"{base.name}{operator}{word}"
                    self.doubts.append(
                        f"In a formula, {typed_} is the same as {base.name}, since {operator} "
                        f"crosses terms. For the power, write I({typed_})."
                    )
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
            raise self._error(at, "A term is missing here")
        return " ".join(words), total + product

    def _operand(self, at: int, top: bool) -> tuple[str, int, int]:
        """The stand-in for the operand that starts here, its number of terms, and its end."""
        text = self.text
        if text[at] == "(":
            end = self.ends[at]
            bars = self.outside_brackets("|", at + 1, end - 1)
            first = bars[0] if bars else end - 1
            if any(self.outside_brackets(sign, at + 1, first) for sign in "<>=!"):
                condition = parse_variable(f"I{text[at:end]}")  # as R takes (age < 25)
                return (
                    self._variable(replace(condition, name=" ".join(text[at:end].split()))),
                    1,
                    end,
                )
            if not bars:
                inner, size = self._skeleton(at + 1, end - 1, top)
                return f"({inner})", size, end
            if not top or bars[-1] - bars[0] > 1:
                raise self._error(bars[-1], "A random term has one bar, as in (1 + year | class)")
            specs = self._random(at + 1, bars, end - 1)
            return self._stand_in(_random_key(specs), specs), 1, end
        if text[at] in "`{":
            end = self.ends[at]
            source = text[at:end] if text[at] == "`" else f"I({text[at + 1 : end - 1]})"
            variable = parse_variable(source)
            return self._variable(variable), 1, end
        word = WORD.match(text, at)
        if not word or word[0] == ".":
            raise self._error(at, _STRAY.get(text[at], _NOT_ALLOWED))
        if word[0].isascii() and word[0].isdigit() and len(word[0]) < 9:
            return str(int(word[0])), 1, word.end()
        end = word.end()
        bracket = len(text) - len(text[end:].lstrip())
        if text[bracket : bracket + 1] in ("(", "[") and not self.outside_brackets(
            "|", bracket + 1, self.ends[bracket] - 1 if bracket > end else bracket
        ):
            end = self.ends[bracket]
            while text[end : end + 1] in ("(", "[", "."):
                attribute = WORD.match(text, end)
                end = attribute.end() if attribute else self.ends[end]
            variable = parse_variable(text[at:end])
        else:
            variable = column_variable(word[0])
        return self._variable(variable), 1, end

    def _variable(self, variable: Variable) -> str:
        if variable.name in self.quoted and variable.key == column_variable(variable.name).key:
            variable = replace(variable, name=f"`{variable.name}`")
        if self.respelt:
            variable = with_columns(variable, self.respelt)
        return self._stand_in(variable.key, variable)

    def _stand_in(self, key: str, item: _Item) -> str:
        name = self.stand_ins.setdefault(key, f"v{len(self.stand_ins)}")
        self.items.setdefault(name, item)
        return name

    def _random(self, start: int, bars: list[int], stop: int) -> list[RandomSpec]:
        intercept, terms = self.expand(start, bars[0], top=False)
        _, groups = self.expand(bars[-1] + 1, stop, top=False)
        if not groups or not (intercept or terms):
            raise self._error(bars[0], "A random term needs an effect and a factor: (1 | make)")
        slopes = tuple(map(ordinary_term, terms))
        tiers = [tuple(map(self._grouping, ordinary_term(group))) for group in groups]
        return [RandomSpec(tier, intercept, slopes, len(bars) == 1) for tier in tiers]

    def _grouping(self, variable: Variable) -> Variable:
        """A grouping is always a factor, so make and C(make) are one. The first spelling stands."""
        plain = variable.kind is KINDS["C"] and not variable.options
        key = replace(variable, kind=PLAIN).key if plain else variable.key
        return self.groupings.setdefault(key, variable)


def _random_key(specs: list[RandomSpec]) -> str:
    keys = [[sorted(term_key(term)) for term in (s.group, *s.slopes)] for s in specs]
    return repr((keys, specs[0].intercept, specs[0].correlated))


def full_expansion(skeleton: str) -> list[list[str]] | None:
    """The terms of any formula in stand-ins, with ["1"] for the intercept; None if it is faulty."""
    import formulaic
    from formulaic.errors import FormulaicError

    try:
        return [[factor.expr for factor in term.factors] for term in formulaic.Formula(skeleton)]
    except (FormulaicError, ArithmeticError, LookupError, TypeError, ValueError, RuntimeError):
        return None


def plain_expansion(skeleton: str) -> list[list[str]] | None:
    """The same for a sum of terms such as a, a:b, a/b and a*b, or else None.

    Most formulas are such, and importing formulaic takes longer than many a fit.
    """
    terms = {frozenset("1"): ["1"]}
    for part in skeleton.split(" + "):
        names, operators = part.split()[::2], set(part.split()[1::2])
        if part == "1":
            continue
        if not re.fullmatch(r"v\d+( [:/*] v\d+)*", part) or len(set(names)) < len(names):
            return None
        if operators <= {":"}:
            expanded = [names]
        elif operators == {"/"}:
            expanded = [names[: depth + 1] for depth in range(len(names))]
        elif len(names) == 2:
            expanded = [names[:1], names[1:], names]
        else:
            return None
        for term in expanded:
            terms.setdefault(frozenset(term), term)
    return sorted(terms.values(), key=len)
