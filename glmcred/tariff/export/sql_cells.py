"""Reading a quote's cells in SQL: as numbers, dates and levels, whatever the column's type.

Each is cast to text and checked there, since a cast of bad text is an error in one database and
some number in another. SQLite has no regular expressions, so a check trims what may come next.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import NamedTuple

from glmcred.table.levels import BLANKS
from glmcred.tariff.export.language import FIRST_DATE
from glmcred.tariff.export.matching import (
    DIGITS,
    MARKS,
    NUMBER_WORDS,
    TRUTHS,
    WIDE_DIGITS,
    Matching,
    fifteen_digits,
    gaps,
    signs,
)
from glmcred.tariff.export.sql_arithmetic import LARGEST, SqlArithmetic
from glmcred.tariff.export.sql_steps import case


class _Numeral(NamedTuple):
    """The steps that take a text apart as a number, such as -12.50e+3."""

    text: str
    bare: str
    """Without the sign."""
    rest: str
    """From the end of the whole part: .50e+3."""
    exponent: str
    """e+3."""
    value: str
    """NULL if the text is no number."""


class SqlCells(SqlArithmetic):
    """The values that a query reads."""

    session_clock = False
    """Whether a time with a zone is read on the session's clock. Otherwise it has no price."""

    def number(self, column: str) -> str:
        cell = self.steps.input(column)
        quick = self.dialect.quick_number(cell)
        text = self._text(column, unless=quick and quick[0])
        numeral = self._numeral(column, self._undressed(column, text))
        branches = [f"WHEN {numeral.text} = '{t.lower()}' THEN {n}e0" for n, t in enumerate(TRUTHS)]
        exact = self.dialect.exact(cell, numeral.value)
        branches.append(f"WHEN {numeral.value} IS NOT NULL THEN {exact}")
        if quick:
            # NaN counts as the largest number.
            size, largest = f"ABS({quick[1]})", self.constant(LARGEST)
            finite = (
                f"CASE WHEN {size} < 1e-300 THEN 0e0 WHEN {size} < {largest} THEN {quick[1]} END"
            )
            branches.insert(0, f"WHEN {quick[0]} THEN {finite}")
        return self.keep(case(*branches), f"{column} as a number")

    def date_number(self, column: str) -> str:
        text, reading = self._text(column, dated=True), self.readings.get(column)

        def form(marks: tuple[int, int], allowed: str, *starts: int) -> str:
            first, second = (f"SUBSTR({text}, {at}, 1)" for at in marks)
            parts = (f"SUBSTR({text}, {at}, {n})" for at, n in zip(starts, (4, 2, 2), strict=True))
            test = f"{first} = {second} AND {self.is_in(first, list(allowed))}"
            return f"WHEN {test} THEN {' || '.join(parts)}"

        forms = [form((5, 8), "-/.", 1, 6, 9)]
        if reading and reading.day_first is not None:
            forms.append(form((3, 6), "-/.", 7, *((4, 1) if reading.day_first else (1, 4))))
        digits = self.step(case(*forms), f"{column} digits")
        valid = f"LENGTH({digits}) = 8 AND {self._are(digits, DIGITS)} AND {self._ends_well(text)}"
        if instant := self._is_instant(column, text):
            valid += f" AND NOT ({instant})"
        written = self.keep(self.only(valid, self.dialect.cast(digits)))
        number = self._numeral(column, text).value
        choice = f"CASE WHEN {written} >= {FIRST_DATE} THEN {written} ELSE {number} END"
        return self.keep(choice, f"{column} as a date")

    def is_gap(self, column: str, matching: Matching | None = None) -> str:
        texts = matching.gaps if matching else gaps(self.readings.get(column))
        text = self._text(column, dated=bool(matching and matching.dates))
        return self.is_in(f"COALESCE({text}, '')", texts)

    def is_in(self, text: str, texts: Sequence[str], title: str = "") -> str:
        return f"{text} IN ({', '.join(map(self.text, texts))})"

    def renamed(self, text: str, names: Mapping[str, str], title: str) -> str:
        keys, values = ([*map(self.text, own)] for own in (names, names.values()))
        title = f"{title}, values that count as another level"
        [found] = self.steps.lookup(title, [text], [keys], {"counts_as": values})
        return f"COALESCE({found}, {text})"

    def band(self, value: str, edges: Sequence[float], names: Sequence[str], title: str) -> str:
        return self.pick(value, edges, [self.text(name) for name in names])

    def spelt(self, value: str, matching: Matching) -> str:
        # Any other number is a new level, for which any text will do.
        whole = f"WHEN ABS({value}) < 1e15 AND {value} = FLOOR({value})"
        branches = [f"{whole} THEN {self.dialect.any_cell(f'CAST({value} AS BIGINT)')}"]
        unknown = case(*branches, f"WHEN {value} IS NOT NULL THEN '0.0'")
        levels = {float(level): level for level in matching.fractions}
        if self.dialect.short_floats:
            levels = fifteen_digits(matching.fractions, "SQLite") | levels
        if not levels:
            return unknown
        keys = [self.constant(number).strip("()") for number in levels]
        texts = {"as_text": [self.text(level) for level in levels.values()]}
        [respelt] = self.steps.lookup("Levels that are fractions", [value], [keys], texts)
        return f"COALESCE({respelt}, {unknown})"

    def label(self, column: str, matching: Matching) -> str:
        text = self._text(column, dated=bool(matching.dates))
        # A float's NaN is written as a word.
        absent = [*matching.gaps, *(w for w in ("NaN", "nan", "-nan") if w not in matching)]
        branches = [f"WHEN {self.is_in(text, list(dict.fromkeys(absent)))} THEN NULL"]
        if loose := self.dialect.is_loose(text):
            branches.append(f"WHEN {loose} THEN NULL")
        if matching.marks and not self.dialect.composes:
            doubt = self.dialect.has_any(text, matching.marks)
            known = f" AND NOT {self.is_in(text, matching.marked)}" * bool(matching.marked)
            branches.append(f"WHEN {doubt}{known} THEN NULL")
        if matching.verbatim and (matching.numbers or matching.dates):
            branches.append(f"WHEN {self.is_in(text, matching.verbatim)} THEN {text}")
        if matching.truths:
            branches += [f"WHEN LOWER({text}) = '{t.lower()}' THEN '{t}'" for t in TRUTHS]
        if matching.dates:
            branches += self._date_branches(column, text)
        if matching.numbers or matching.unpadded:
            branches += self._number_branches(column, text, matching)
        level = case(*branches, *[f"ELSE {text}"] * (not matching.doubts_dates))
        if not matching.unpadded:
            return level
        level = self.step(level)
        return self.only(f"NOT {self.is_in(level, matching.unpadded)}", level)

    def _date_branches(self, column: str, text: str) -> list[str]:
        """A day, with the time on the writer's own clock unless it is midnight."""
        day, clock = f"SUBSTR({text}, 1, 10)", f"SUBSTR({text} || ' 00:00:00', 12, 8)"
        marks = " || ".join(f"SUBSTR({text} || ' 00:00:00', {at}, 1)" for at in (5, 8, 14, 17))
        # What follows the seconds may be zeros and a zone.
        after = self.dialect.trim(f"SUBSTR({text}, 20)", ".0", "L")
        whole = self.is_in(f"SUBSTR({after}, 1, 1)", ["", "+", "-", "Z"])
        colons = self.text("--::")
        iso = self.step(f"{marks} = {colons} AND {whole} AND {self._ends_well(text)}", "is a date")
        instant = self._is_instant(column, text)
        return [
            *[f"WHEN {marks} = {colons} AND {instant} THEN NULL"] * bool(instant),
            f"WHEN {iso} AND {clock} = '00:00:00' THEN {day}",
            f"WHEN {iso} THEN {day} || ' ' || {clock}",
        ]

    def _is_instant(self, column: str, text: str) -> str | None:
        """`predict` reads a time on its writer's clock, and the session's may show another day."""
        cell = self.steps.input(column)
        return None if self.session_clock else self.dialect.is_instant(cell, text)

    def _number_branches(self, column: str, text: str, matching: Matching) -> list[str]:
        """A number in its one spelling. 001 and 2E3 are codes, and stay as they are."""
        trim = self.dialect.trim
        undressed = self._undressed(column, text) if matching.kind == "number" else text
        written, bare, rest, exponent, value = self._numeral(column, undressed)
        padded = f"SUBSTR({bare}, 1, 1) = '0' AND LENGTH({bare}) - LENGTH({rest}) > 1"
        signed = f"SUBSTR({exponent}, 2, 1) IN ('+', '-')"
        if matching.kind != "number":
            signed += f" AND LENGTH({bare}) - LENGTH({rest}) = 1 AND SUBSTR({bare}, 1, 1) <> '0'"
        plain = f"NOT ({padded}) AND {rest} <> '.' AND ({exponent} = '' OR {signed})"
        if typed := self.dialect.is_typed(self.steps.input(column)):
            plain = f"({typed} OR {plain})"
        number = self.keep(self.only(plain, value), f"{column} if a number")
        # A long whole number has more digits than a double.
        digits = f"SUBSTR({written}, 1, LENGTH({written}) - LENGTH({rest}))"
        long = f"ABS({number}) >= 1e15 AND {trim(rest, '.0', 'R')} = '' AND {exponent} = ''"
        spelt = self.step(self.spelt(number, matching), f"{column} spelt")
        branches = [
            f"WHEN {long} THEN {trim(digits, '+', 'L')}",
            f"WHEN {number} IS NOT NULL THEN {spelt}",
        ]
        if matching.doubts_numbers:
            unread = self.only(f"{number} IS NULL", text)
            undressed = self.step(trim(unread, signs() + MARKS + "-"), "without signs")
            core = self.step(trim(undressed, DIGITS + WIDE_DIGITS + MARKS + "+%"), "letters")
            words = list(dict.fromkeys(word.rstrip(".") for word in NUMBER_WORDS if word.isascii()))
            wide = "".join(word for word in NUMBER_WORDS if not word.isascii())
            # Trimming took the $ of 500 A$. A3 and 2A are no numbers.
            whole = f"{core} || SUBSTR({text}, LENGTH({text}))"
            tests = [self.is_in(core, words), self.is_in(whole, [w for w in words if "$" in w])]
            dressed = f"({' OR '.join([*tests, self._are(core, wide)])})"
            if not matching.doubts_padding:
                branches.append(f"WHEN {self._are(text, DIGITS)} THEN {text}")
            has_digits = f"LENGTH({core}) < LENGTH({undressed})"
            branches.append(f"WHEN {dressed} AND {has_digits} THEN NULL")
        return branches

    def _are(self, text: str, characters: str) -> str:
        """The condition that a text has no characters but these."""
        return f"{self.dialect.trim(text, characters, 'L')} = ''"

    def _ends_well(self, text: str) -> str:
        """The condition that nothing but a time follows the ten characters of a date."""
        time = f"SUBSTR({text}, 11, 1) IN (' ', 'T') AND SUBSTR({text}, 14, 1) = ':'"
        rest = self._are(f"SUBSTR({text}, 12)", DIGITS + ".+-Z :")
        return f"(LENGTH({text}) = 10 OR {time} AND {rest})"

    def _text(self, column: str, *, dated: bool = False, unless: str | None = None) -> str:
        """A cell without blanks at its ends, or the ="007" that keeps Excel off a code's zeros."""
        cell = self.dialect.cell(self.steps.input(column), dated=dated)
        cell = self.only(f"NOT {unless}", cell) if unless else cell
        text = self.step(self.dialect.trim(cell, BLANKS), f"{column} trimmed")
        wrapped = f"""SUBSTR({text}, 1, 2) = '="' AND SUBSTR({text}, LENGTH({text})) = '"'"""
        inner = f"SUBSTR({text}, 3, ABS(LENGTH({text}) - 3))"
        return self.step(f"CASE WHEN {wrapped} THEN {inner} ELSE {text} END", f"{column} as text")

    def _numeral(self, column: str, text: str) -> _Numeral:
        trim, text = self.dialect.trim, self.step(f"LOWER({text})", "numeral")
        signed = f"SUBSTR({text}, 1, 1) IN ('+', '-')"
        bare = self.step(f"CASE WHEN {signed} THEN SUBSTR({text}, 2) ELSE {text} END", "unsigned")
        rest = self.step(trim(bare, DIGITS, "L"), "from point")
        point, fraction = f"SUBSTR({rest}, 1, 1) = '.'", trim(f"SUBSTR({rest}, 2)", DIGITS, "L")
        exponent = self.step(f"CASE WHEN {point} THEN {fraction} ELSE {rest} END", "exponent")
        mantissa = f"SUBSTR({bare}, 1, LENGTH({bare}) - LENGTH({exponent}))"
        letter = trim(exponent, DIGITS, "R")
        # With 100 characters and two digits of exponent, the value is far from any limit.
        valid = (
            f"LENGTH({bare}) <= 100 AND {mantissa} NOT IN ('', '.') AND ({exponent} = '' OR\n    "
            f"{letter} IN ('e', 'e+', 'e-') AND LENGTH({exponent}) - LENGTH({letter}) IN (1, 2))"
        )
        reading = self.readings.get(column)
        if reading and reading.thousands == ".":  # Then the text 12.500 may be 12500.
            grouped = f"LENGTH({rest}) = 4 AND {exponent} = '' AND LENGTH({bare}) BETWEEN 5 AND 7"
            typed = self.dialect.is_typed(self.steps.input(column)) or "FALSE"
            valid += f"\n    AND ({typed} OR SUBSTR({bare}, 1, 1) = '0' OR NOT ({grouped}))"
        value = self.step(self.only(valid, self.dialect.cast(text)), f"{column} parsed")
        return _Numeral(text, bare, rest, exponent, value)

    def _undressed(self, column: str, text: str) -> str:
        """A number without the unit that the training data had, and with a decimal point."""
        reading = self.readings.get(column)
        if reading is None or self.dialect.is_loose(text):  # REPLACE refuses some collations.
            return text
        if reading.decimal == ",":
            text = self.step(f"REPLACE({text}, ',', '.')")
        if reading.unit == "%":
            number = self.dialect.trim(f"SUBSTR({text}, 1, ABS(LENGTH({text}) - 1))", " ", "R")
            percent = f"SUBSTR({text}, LENGTH({text})) = '%'"
            return f"CASE WHEN {percent} THEN {number} || 'e-2' ELSE {text} END"
        return self.dialect.trim(text, reading.unit + " ") if len(reading.unit) == 1 else text
