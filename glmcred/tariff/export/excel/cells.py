"""Spreadsheet formulas that read a quote's cells, as steps that any sheet can lay out."""

from __future__ import annotations

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from glmcred.formula.factors import Basis
from glmcred.table.levels import BLANKS
from glmcred.tariff.export.excel.writer import Cells, Sheet
from glmcred.tariff.export.inputs import Input
from glmcred.tariff.export.language import FIRST_DATE, Language
from glmcred.tariff.export.matching import (
    DIGITS,
    MARKS,
    NUMBER_WORDS,
    WIDE_DIGITS,
    Matching,
    fifteen_digits,
    gaps,
    signs,
)
from glmcred.tariff.model import Model

_MARK = re.compile(r"\0(\d+)\0")
"""Where a formula reads an input or an earlier step, which are numbered together."""
_DIGITS = "{" + ",".join(f'"{digit}"' for digit in DIGITS) + "}"
_LONGEST_TRIMMED = 255
_HEADER_ROW = 3
_GAPS = "words for a missing value"


def place(formula: str, address: Callable[[int], str]) -> str:
    """A formula with the address of each input and step put in."""
    return _MARK.sub(lambda mark: address(int(mark[1])), formula)


def row_where(condition: str, cells: Cells) -> str:
    """The row of the sheet in which the condition holds, or 0.

    MATCH and VLOOKUP will not do: they ignore case, and read * ? and ~ as wildcards.
    """
    return f"SUMPRODUCT(MAX(({condition}) * ROW({cells.range})))"


def _count(text: str, pieces: str) -> str:
    """How many of a text's characters belong to any of these pieces."""
    return f'SUMPRODUCT(LEN({text}) - LEN(SUBSTITUTE({text}, {pieces}, "")))'


class SheetCells(Language):
    """Writes the steps, and puts the lists that they consult on the sheet `lists`."""

    def __init__(self, model: Model, needed: dict[str, Input], lists: Sheet) -> None:
        super().__init__(model)
        self.needed, self.lists = needed, lists
        self.inputs = {name: f"\0{at}\0" for at, name in enumerate(needed)}
        self.steps: dict[str, tuple[str, str]] = {}
        """By formula, its mark and its title."""
        self._listed: dict[tuple[Any, ...], Cells] = {}

    def listed(self, title: str, values: Sequence[Any]) -> Cells:
        """Values on the sheet of lists. Users' text is never put inside a formula."""
        if (key := tuple(values)) not in self._listed:
            column = (title, values, "text" if isinstance(values[0], str) else "general")
            [self._listed[key]] = self.lists.table(_HEADER_ROW, [column], len(self._listed))
        return self._listed[key]

    def step(self, value: str, title: str = "") -> str:
        if _MARK.fullmatch(value) or re.fullmatch(r"[\d.]+", value):
            return value
        mark = f"\0{len(self.inputs) + len(self.steps)}\0"
        return self.steps.setdefault(value, (mark, title or "step"))[0]

    def text(self, text: str) -> str:
        return self.listed("text", [text]).range

    def constant(self, value: float) -> str:
        return super().constant(value).upper()

    def call(self, function: str, *arguments: str) -> str:
        return super().call("int" if function == "floor" else function, *arguments)

    def when(self, condition: str, then: str, otherwise: str) -> str:
        # Excel limits a formula's length, and its nesting to 64.
        value = f"IF({condition}, {then}, {otherwise})"
        return self.step(value) if len(value) > 1_500 or value.count("(") > 30 else value

    def only(self, condition: str, value: str) -> str:
        return self.when(condition, value, "NA()")

    def curve(self, basis: Basis, index: int, value: str) -> str:
        piece, distance = self.piece(basis, value)
        first, *others = (
            f"INDEX({self.listed(f'curve {index}, power {power}', terms.tolist()).range}, {piece})"
            for power, terms in reversed(list(enumerate(np.array(basis.coefficients[index]).T)))
        )
        for coefficient in others:
            first = f"({coefficient} + {distance} * {first})"
        return first

    def piece(self, basis: Basis, value: str) -> tuple[str, str]:
        """Which piece of a curve a value lies in, from 1, and how far it is from its start."""
        if basis.flat:
            low, high = map(self.constant, (basis.breaks[0], basis.breaks[-1]))
            value = self.step(f"MIN(MAX({value}, {low}), {high})")
        starts = self.listed("starts of a curve's pieces", basis.breaks[:-1]).range
        piece = self.step(f"MAX(1, SUMPRODUCT(({value} >= {starts}) * 1))")
        return piece, self.step(f"{value} - INDEX({starts}, {piece})")

    def number(self, column: str) -> str:
        cell, text = self.inputs[column], self._text(column)
        otherwise = f'IF({text} = "true", 1, IF({text} = "false", 0, {self._parsed(column)}))'
        value = f"IF(OR(ISNUMBER({cell}), ISLOGICAL({cell})), {cell} * 1, {otherwise})"
        return self.step(value, f"{column} as a number")

    def date_number(self, column: str) -> str:
        cell, text, reading = self.inputs[column], self._text(column), self.readings.get(column)

        def form(marks: tuple[int, int], starts: tuple[int, ...], otherwise: str) -> str:
            both = " & ".join(f"MID({text}, {at}, 1)" for at in marks)
            parts = (f"MID({text}, {at}, {n})" for at, n in zip(starts, (4, 2, 2), strict=True))
            test = f'SUMPRODUCT(EXACT({both}, {{"--","//",".."}}) * 1) > 0'
            return f"IF({test}, {' & '.join(parts)}, {otherwise})"

        digits = f'IF(LEN({text}) = 8, {text}, "")'
        if reading and reading.day_first is not None:
            digits = form((3, 6), (7, 4, 1) if reading.day_first else (7, 1, 4), digits)
        digits = self.step(form((5, 8), (1, 6, 9), digits))
        time = f'AND(OR(MID({text}, 11, 1) = {{" ","T"}}), MID({text}, 14, 1) = ":")'
        valid = f"AND({_count(digits, _DIGITS)} = 8, OR(LEN({text}) <= 10, {time}))"
        written = self.step(self.only(valid, f"VALUE({digits})"))
        written = self.only(f"{written} >= {FIRST_DATE}", written)
        return self.step(f"IF(ISNUMBER({cell}), {cell}, {written})", f"{column} as a date")

    def is_gap(self, column: str, matching: Matching | None = None) -> str:
        texts = matching.gaps if matching else gaps(self.readings.get(column))
        text, words = self._text(column), [word for word in texts if word]
        return f"OR(LEN({text}) = 0{f', {self.is_in(text, words, title=_GAPS)}' if words else ''})"

    def is_in(self, text: str, texts: Sequence[str], title: str) -> str:
        return f"SUMPRODUCT(EXACT({self.listed(title, texts).range}, {text}) * 1) > 0"

    def renamed(self, text: str, names: Mapping[str, str], title: str) -> str:
        values = self.listed(f"{title}: value", list(names))
        targets = self.listed(f"{title}: counts as", list(names.values()))
        row = self.step(row_where(f"EXACT({values.range}, {text})", values))
        return f"IF({row} = 0, {text}, {targets.at(row)})"

    def band(self, value: str, edges: Sequence[float], names: Sequence[str], title: str) -> str:
        passed = f"0 * {value}"
        if edges:
            passed = f"SUMPRODUCT(({value} >= {self.listed(f'edges of {title}', edges).range}) * 1)"
        return f"INDEX({self.listed(title, names).range}, 1 + {passed})"

    def spelt(self, value: str, matching: Matching) -> str:
        # Fractions are looked up, since their spelling varies by country.
        otherwise = self.only(f"ABS({value}) < 1E15", f'{value} & ""')
        if fractions := fifteen_digits(matching.fractions, "A spreadsheet"):
            texts = self.listed("fractions", list(fractions.values()))
            values = self.listed("their values", list(fractions))
            row = self.step(row_where(f"{values.range} = {value}", values))
            otherwise = f"IF({row} = 0, {otherwise}, {texts.at(row)})"
        whole = f"AND({value} = INT({value}), ABS({value}) < 1E15)"
        return f'IF({whole}, TEXT({value}, "0"), {otherwise})'

    def label(self, column: str, matching: Matching) -> str:
        level = text = self._text(column)
        if matching.marks:
            marks = self.listed("marks of another Unicode form", list(matching.marks)).range
            doubt = [f"{_count(text, marks)} > 0"]
            if matching.marked:
                doubt.append(f"NOT({self.is_in(text, matching.marked, f'{column} with marks')})")
            level = self.when(f"AND({', '.join(doubt)})", "NA()", text)
        if matching.doubts_dates:
            iso = f'AND(LEN({text}) = 10, MID({text}, 5, 1) & MID({text}, 8, 1) = "--")'
            level = self.only(f"OR({iso}, {self.is_in(text, matching.dates, column)})", text)
        if matching.dates:
            level = self._date_label(column, level, serials=not matching.numbers)
        if matching.numbers:
            level = self._number_label(column, matching, level)
        if matching.truths:
            truth = f'IF(EXACT(LOWER({text}), "false"), "False", {level})'
            level = f'IF(EXACT(LOWER({text}), "true"), "True", {truth})'
        if matching.verbatim and (matching.numbers or matching.dates):
            level = self.when(self.is_in(text, matching.verbatim, column), text, level)
        if matching.unpadded:
            level = self.step(level)
            lost = self.is_in(level, matching.unpadded, f"{column} without leading zeros")
            level = self.when(lost, "NA()", level)
        return self.when(self.is_gap(column, matching), "NA()", level)

    def _date_label(self, column: str, otherwise: str, *, serials: bool) -> str:
        cell, text = self.inputs[column], self._text(column)
        midnight = f'OR(MID({text}, 11, 99) = {{" 00:00:00","T00:00:00"}})'
        level = f"IF({midnight}, LEFT({text}, 10), {otherwise})"
        if not serials:
            return self.step(level)
        # The codes of TEXT's date formats vary by country.
        day, clock = (
            f' & "{mark}" & '.join(f'TEXT({function}({cell}), "00")' for function in functions)
            for mark, functions in (
                ("-", ("YEAR", "MONTH", "DAY")),
                (":", ("HOUR", "MINUTE", "SECOND")),
            )
        )
        moment = f'{day} & IF({cell} = INT({cell}), "", " " & {clock})'
        return self.step(f"IF(ISNUMBER({cell}), {moment}, {level})")

    def _number_label(self, column: str, matching: Matching, otherwise: str) -> str:
        cell, text, parsed = self.inputs[column], self._text(column), self._parsed(column)
        if matching.doubts_numbers:
            pieces = [*dict.fromkeys(DIGITS + WIDE_DIGITS + MARKS + signs()), *NUMBER_WORDS]
            dress = _count(text, self.listed("what numbers are written with", pieces).range)
            digits = _count(text, self.listed("digits", list(DIGITS + WIDE_DIGITS)).range)
            minus = f'(LEFT({text}) = "-") + (RIGHT({text}) = "-")'
            tests = [f"{dress} + {minus} >= LEN({text})", f"{digits} > 0"]
            tests += [f"{_count(text, _DIGITS)} < LEN({text})"] * (not matching.doubts_padding)
            otherwise = self.step(f"IF(AND({', '.join(tests)}), NA(), {otherwise})")
        value = self.step(f"IF(ISNUMBER({cell}), {cell}, {parsed})")
        # Whole numbers are left as text, since long ones would lose digits.
        respelt = (
            f'OR(ISNUMBER({cell}), ISNUMBER(FIND(".", {text})), LEFT({text}) = "+", {value} = 0)'
        )
        number = f"IF({respelt}, {self.spelt(value, matching)}, {text})"
        return self.step(f"IF(ISERROR({value}), {otherwise}, {number})")

    def _text(self, column: str) -> str:
        """An input without the blanks at its ends. TRIM would close up inner spaces too."""
        cell, blanks = self.inputs[column], self._blanks()
        raw = self.step(f'IF(ISLOGICAL({cell}), IF({cell}, "True", "False"), {cell} & "")')
        at, past = f"ROW({self.lists.name}!$A$1:$A${_LONGEST_TRIMMED})", _LONGEST_TRIMMED + 1
        solid = f"ISERROR(FIND(MID({raw}, {at}, 1), {blanks})) * ({at} <= LEN({raw}))"
        first = f"({past} - SUMPRODUCT(MAX({solid} * ({past} - {at}))))"
        trimmed = f"MID(LEFT({raw}, SUMPRODUCT(MAX({solid} * {at}))), {first}, {past})"
        clean = f"AND(ISERROR(FIND(LEFT({raw}), {blanks})), ISERROR(FIND(RIGHT({raw}), {blanks})))"
        text = self.step(f"IF({clean}, {raw}, IF(LEN({raw}) < {past}, {trimmed}, NA()))")
        # Exports write ="007" to keep Excel off a code's zeros.
        wrapped = f'EXACT(LEFT({text}, 2) & RIGHT({text}), "=""""")'
        inner = f"MID({text}, 3, MAX(LEN({text}) - 3, 0))"
        return self.step(f"IF({wrapped}, {inner}, {text})", f"{column} as text")

    def _blanks(self) -> str:
        """A cell with every blank. It is a formula, since a file cannot hold some as they are."""
        if (BLANKS,) not in self._listed:
            column = len(self._listed)
            self.lists.put(_HEADER_ROW, column, "blanks", "header")
            # LibreOffice reads a tab in a cell of several lines as the character 1.
            formula = " & ".join(f"_xlfn.UNICHAR({ord(blank)})" for blank in f"{BLANKS}\x01")
            self.lists.formula(_HEADER_ROW + 1, column, formula, "general")
            self._listed[BLANKS,] = Cells(self.lists.name, column, _HEADER_ROW + 1)
        return self._listed[BLANKS,].range

    def _parsed(self, column: str) -> str:
        """A column's text as a number, if it is a plain decimal with no leading zero."""
        text, reading = self._text(column), self.readings.get(column)
        bare = self.step(
            f'IF(OR(LEFT({text}) = "-", LEFT({text}) = "+"), MID({text}, 2, 99), {text})'
        )
        tests = [
            f'{_count(bare, _DIGITS)} = LEN({bare}) - ISNUMBER(FIND(".", {bare}))',
            f'LEN({bare}) > 0, RIGHT({bare}) <> "."',
            f'OR(LEFT({bare}) <> "0", LEFT({bare} & ".", 2) = "0.")',
        ]
        if reading and reading.thousands == ".":  # Then the text 12.500 may be 12500.
            tests.append(f'OR(LEFT({bare}) = "0", LEFT(RIGHT({bare}, 4)) <> ".")')
        number = f'_xlfn.NUMBERVALUE({text}, ".", ",")'
        return self.step(self.only(f"AND({', '.join(tests)})", number))
