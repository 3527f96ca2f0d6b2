"""The spreadsheet formulas that price one quote, as steps that any sheet can lay out."""

from __future__ import annotations

import ast
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from glmcred.expressions.evaluate import is_boolean
from glmcred.expressions.syntax import parse_expression
from glmcred.formula.factors import Categorical, band_names
from glmcred.tariff.export.excel.writer import Cells, Sheet
from glmcred.tariff.export.inputs import Input, own_column
from glmcred.tariff.export.language import Language
from glmcred.tariff.export.rating import (
    TRUTHS,
    counts_as,
    fifteen_digits,
    is_additive,
    is_number,
    known_values,
    rate,
    spellings,
    term_effect,
)
from glmcred.tariff.model import Model, Term

NO_PRICE = "No price"
_MARK = re.compile(r"\0(\d+)\0")
"""Where a formula reads an input or an earlier step, which are numbered together."""
_DIGITS = "{" + ",".join(f'"{digit}"' for digit in range(10)) + "}"


class Stored(NamedTuple):
    """Effects as the workbook holds them."""

    cells: Cells
    exponential: bool
    """Whether the cells hold relativities."""

    def effect(self, cell: str) -> str:
        return f"LN({cell})" if self.exponential else cell


class TermCells(NamedTuple):
    title: str
    levels: list[Cells]
    columns: list[Stored]
    group: Cells | None
    flagged: Cells | None


class Line(NamedTuple):
    """What the calculator shows for a term, as formulas."""

    title: str
    level: str
    relativity: str
    group: str
    note: str


def place(formula: str, address: Callable[[int], str]) -> str:
    """A formula with the address of each input and step put in."""
    return _MARK.sub(lambda mark: address(int(mark[1])), formula)


def _row_where(condition: str, cells: Cells) -> str:
    """The row of the sheet in which the condition holds, or 0.

    MATCH and VLOOKUP will not do: they ignore case, and read * ? and ~ as wildcards.
    """
    return f"SUMPRODUCT(MAX(({condition}) * ROW({cells.range})))"


class Working(Language):
    """Writes the steps, and puts the lists that they consult on the sheet `lists`."""

    def __init__(self, model: Model, needed: dict[str, Input], lists: Sheet) -> None:
        self.model, self.needed, self.lists = model, needed, lists
        self.factors = {factor.name: factor for factor in model.factors}
        self.inputs = {name: f"\0{at}\0" for at, name in enumerate(needed)}
        self.steps: dict[str, tuple[str, str]] = {}
        """By formula, its mark and its title."""
        self.lines: list[Line] = []
        self._listed: dict[tuple[str, tuple[Any, ...]], Cells] = {}

    def price(self, bases: dict[str, Stored], tables: dict[int, TermCells]) -> tuple[str, str]:
        """The formulas of the rate and of the message. `tables` is by each term's id."""
        predictors = {}
        for name, part in self.model.parts.items():
            additive = is_additive(self.model, part)
            effects = [bases[name].effect(bases[name].cells.range)]
            effects += [self._term(term, tables[id(term)], additive) for term in part.terms]
            for offset in part.offsets:
                title = f"offset({offset})"
                effects.append(self.keep(f"({self.expression(parse_expression(offset))})", title))
                self._show(title, effects[-1], additive)
            predictors[name] = self.keep(" + ".join(effects), f"predictor: {name}")
        price = self.keep(rate(self, self.model, predictors), "rate or error")
        notes = " & ".join(line.note for line in self.lines) or '""'
        message = f'IF(ISERROR({price}), "{NO_PRICE}. ", "") & {notes}'
        return f'IFERROR({price}, "{NO_PRICE}")', message

    def listed(self, title: str, values: Sequence[Any]) -> Cells:
        """Values on the sheet of lists. Users' text is never put inside a formula."""
        key = (title, tuple(values))
        if key not in self._listed:
            style = "text" if isinstance(values[0], str) else "general"
            [self._listed[key]] = self.lists.table(3, [(title, values, style)], len(self._listed))
        return self._listed[key]

    def keep(self, value: str, title: str = "step") -> str:
        if _MARK.fullmatch(value) or re.fullmatch(r"[\d.]+", value):
            return value
        mark = f"\0{len(self.inputs) + len(self.steps)}\0"
        return self.steps.setdefault(value, (mark, title))[0]

    def constant(self, value: float) -> str:
        return super().constant(value).upper()

    def call(self, function: str, *arguments: str) -> str:
        return super().call("int" if function == "floor" else function, *arguments)

    def when(self, condition: str, then: str, otherwise: str) -> str:
        return self._short(f"IF({condition}, {then}, {otherwise})")

    def only(self, condition: str, value: str) -> str:
        return self.when(condition, value, "NA()")

    def expression(self, node: ast.expr) -> str:
        return self._short(super().expression(node))

    def number(self, column: str) -> str:
        cell, otherwise = self.inputs[column], "NA()"
        if self.needed[column].levels:  # Its cell is formatted as text.
            text = self._text(column)
            otherwise = f'IF({text} = "true", 1, IF({text} = "false", 0, {self._parsed(text)}))'
        value = f"IF(OR(ISNUMBER({cell}), ISLOGICAL({cell})), {cell} * 1, {otherwise})"
        return self.keep(value, f"{column} as a number")

    def among(self, column: str, levels: list[str]) -> str:
        wanted = self.listed(f"{column} among", [*levels, *spellings(levels, bits=True)])
        return f"SUMPRODUCT(MAX(EXACT({wanted.range}, {self._label(column)}) * 1))"

    def _short(self, value: str) -> str:
        # Excel limits a formula's length, and its nesting to 64.
        return self.keep(value) if len(value) > 1_500 or value.count("(") > 30 else value

    def _term(self, term: Term, table: TermCells, additive: bool) -> str:
        levels = [self._level(self.factors[name]) for name in term.factors]
        if not levels:
            effects = [column.effect(column.cells.range) for column in table.columns]
            effect = self.keep(term_effect(self, self.model, term, effects), table.title)
            self._show(table.title, effect, additive)
            return effect
        pairs = zip(table.levels, levels, strict=True)
        matches = " * ".join(f"EXACT({cells.range}, {level})" for cells, level in pairs)
        row = self.keep(_row_where(matches, table.levels[0]), f"row of {table.title}")
        effects = [
            self.keep(
                f"IF({row} = 0, {0 if term.credibility else 'NA()'}, {c.effect(c.cells.at(row))})"
            )
            for c in table.columns
        ]
        effect = self.keep(term_effect(self, self.model, term, effects), table.title)
        shown = ' & " / " & '.join(levels)
        new = '" is not in the tariff"'
        if term.credibility:
            fallback = "its parent's" if term.credibility.parent else "the average"
            new = f'" is new, and takes {fallback} rate"'
        known = '""'
        if table.flagged and not term.credibility:
            known = f'IF(LEN({table.flagged.at(row)}) > 0, {shown} & " has no finite estimate", "")'
        note = f"IF({row} = 0, {shown} & {new}, {known})"
        group = f'IF({row} = 0, "", {table.group.at(row)})' if table.group else '""'
        self._show(table.title, effect, additive, shown, group, note)
        return effect

    def _show(
        self,
        title: str,
        effect: str,
        additive: bool,
        level: str = '""',
        group: str = '""',
        note: str = '""',
    ) -> None:
        undefined = '"a value is missing, is not a number or is out of range"'
        note = self.keep(f"IFERROR({note}, {undefined})", f"level of {title}")
        note = self.keep(f'IF(AND({note} = "", ISERROR({effect})), {undefined}, {note})')
        name = self.listed("term", [title]).range
        note = self.keep(f'IF({note} = "", "", {name} & ": " & {note} & ". ")', f"note on {title}")
        shown = (level, effect if additive else f"EXP({effect})", group)
        level, relativity, group = (f'IFERROR({formula}, "")' for formula in shown)
        self.lines.append(Line(title, level, relativity, group, note))

    def _level(self, factor: Categorical) -> str:
        """A quote's level, after any merging."""
        node, known, others = parse_expression(factor.expression), known_values(factor), {}
        if (column := own_column(factor)) is not None:
            level, others = self._label(column), spellings(known, bits=True)
        elif factor.edges:
            names = self.listed(factor.name, band_names(factor.edges))
            edges = self.listed(f"edges of {factor.name}", factor.edges)
            passed = f"SUMPRODUCT(({self.keep(self.expression(node))} >= {edges.range}) * 1)"
            level = f"INDEX({names.range}, 1 + {passed})"
        elif factor.edges is not None:
            level = self.only(f"ISNUMBER({self.expression(node)})", f'"{band_names([])[0]}"')
        elif is_boolean(node):
            level = self.when(f"{self.expression(node)} > 0", '"True"', '"False"')
        else:
            level = self._spelt(self.keep(self.expression(node)), factor.name, known)
        level = self.keep(level, factor.name)
        if not (merged := counts_as(factor, others)):
            return level
        values = self.listed(f"{factor.name}: value", list(merged))
        targets = self.listed(f"{factor.name}: counts as", list(merged.values()))
        row = self.keep(_row_where(f"EXACT({values.range}, {level})", values))
        return self.keep(f"IF({row} = 0, {level}, {targets.at(row)})", f"{factor.name}, merged")

    def _label(self, column: str) -> str:
        """An input as `label` spells it, as far as that bears on the levels known."""
        cell, levels = self.inputs[column], self.needed[column].levels
        level = text = self._text(column)
        if any(map(is_number, levels)):
            # Whole numbers are left as text, since long ones would lose digits.
            respelt = f'OR(ISNUMBER(FIND(".", {text})), LEFT({text}) = "+")'
            value = f"IF(ISNUMBER({cell}), {cell}, {self.only(respelt, self._parsed(text))})"
            level = f"IFERROR({self._spelt(self.keep(value), column, levels)}, {level})"
        if any(level in TRUTHS for level in levels):
            level = f'IF({text} = "true", "True", IF({text} = "false", "False", {level}))'
        if any(level in TRUTHS for level in levels) or any(map(is_number, levels)):
            return self.keep(level, f"{column} as a level")
        return level

    def _text(self, column: str) -> str:
        """An input without the blanks at its ends. TRIM would close up inner spaces too."""
        cell = self.inputs[column]
        raw = spaced = self.keep(f'IF(ISLOGICAL({cell}), IF({cell}, "True", "False"), {cell} & "")')
        for blank in ('"\u00a0"', "CHAR(9)", "CHAR(10)", "CHAR(13)"):
            spaced = f'SUBSTITUTE({spaced}, {blank}, " ")'
        spaced = self.keep(spaced)
        first, last = f"FIND(LEFT(TRIM({spaced})), {spaced})", f"RIGHT(TRIM({spaced}))"
        times = f'LEN({spaced}) - LEN(SUBSTITUTE({spaced}, {last}, ""))'
        end = f"FIND(CHAR(9), SUBSTITUTE({spaced}, {last}, CHAR(9), {times}))"
        stripped = f"MID({raw}, {first}, {end} - {first} + 1)"
        stripped = f"IF(LEN(TRIM({spaced})) = LEN({raw}), {raw}, {stripped})"
        return self.keep(f"IF(LEN(TRIM({spaced})) = 0, NA(), {stripped})", f"{column} as text")

    def _parsed(self, text: str) -> str:
        """A text as a number, if it is a plain decimal with no leading zero."""
        bare = self.keep(
            f'IF(OR(LEFT({text}) = "-", LEFT({text}) = "+"), MID({text}, 2, 99), {text})'
        )
        digits = f'SUMPRODUCT(LEN({bare}) - LEN(SUBSTITUTE({bare}, {_DIGITS}, "")))'
        plain = (
            f'AND({digits} = LEN({bare}) - ISNUMBER(FIND(".", {bare})), LEN({bare}) > 0, '
            f'RIGHT({bare}) <> ".", OR(LEFT({bare}) <> "0", LEFT({bare} & ".", 2) = "0."))'
        )
        return self.keep(self.only(plain, f'_xlfn.NUMBERVALUE({text}, ".", ",")'))

    def _spelt(self, value: str, name: str, levels: Sequence[str]) -> str:
        """A number as a level. Fractions are looked up, since their spelling varies by country."""
        otherwise = f'{value} & ""'
        if fractions := list(fifteen_digits(levels, "A spreadsheet")):
            texts = self.listed(f"{name}: fractions", fractions)
            values = self.listed(f"{name}: their values", list(map(float, fractions)))
            row = self.keep(_row_where(f"{values.range} = {value}", values))
            otherwise = f"IF({row} = 0, {otherwise}, {texts.at(row)})"
        return f'IF({value} = INT({value}), TEXT({value}, "0"), {otherwise})'
