"""Where the SQL of one database differs from another's."""

from __future__ import annotations

import re
from typing import Literal

from glmcred.errors import TariffError

Side = Literal["", "L", "R"]
Layout = Literal["rejoined", "lateral", "packed"]
"""How a query keeps its steps out of the result. `sql_steps` describes each."""

# Where SQLAlchemy would see a parameter, or an escaped colon, even inside quotes.
_PARAMETER = re.compile(r"(?<=:)(?=\w)(?<![\w:]:)|(?<=\\)(?=:)|(?<=%)(?=\()")


def _literal(text: str) -> str:
    return "'" + text.replace("'", "''") + "'"


class StandardDialect:
    """What PostgreSQL, SQLite and DuckDB all accept."""

    double = "DOUBLE PRECISION"
    varchar = "VARCHAR"
    layout: Layout = "rejoined"
    short_floats = True
    """Whether a float may be written with only 15 digits."""
    decimal_constants = True
    """Whether a constant may be read as a decimal, which has its own arithmetic."""
    composes = False
    """Whether `cell` puts a text into Unicode's composed form."""
    nests = False
    """Whether each SELECT is written inside the next, and not before it."""
    row = "STRUCT_PACK(*COLUMNS(q.*))"
    """In the packed layout, the table's row as one value."""

    def hiding(self, step: str, alias: str) -> str | None:
        """A clause that gives a step's value a name that the optimiser cannot see through."""
        return None

    def unpacked(self, source: str, rate: str) -> str:
        """In the packed layout, the last SELECT."""
        # Passing through a list keeps a filter on the rate from being rewritten in terms of every
        # step before it, which would take exponential time.
        return f"SELECT quote.*, UNNEST([{rate}]) AS rate\nFROM {source}"

    def name(self, name: str) -> str:
        """The name of a table or column."""
        return '"' + name.replace('"', '""') + '"'

    def text(self, text: str) -> str:
        """A text, in pieces if a driver could take part of it for a parameter."""
        if "\0" in text:
            raise TariffError(f"SQL cannot hold the level {text!r}: it has a null character.")
        pieces = [self._quoted(piece) for piece in _PARAMETER.split(text)]
        return f"({' || '.join(pieces)})" if len(pieces) > 1 else pieces[0]

    def _quoted(self, text: str) -> str:
        # One setting of PostgreSQL reads two backslashes as one. Their first is one either way.
        pieces = [_literal(piece) for piece in text.split("\\")]
        joined = " || SUBSTR('\\\\', 1, 1) || ".join(pieces)
        return f"({joined})" if len(pieces) > 1 else joined

    def trim(self, value: str, characters: str, side: Side = "") -> str:
        """A text without these characters at its left, its right or both ends."""
        return f"{side}TRIM({value}, {self.text(characters)})"

    def cell(self, column: str, *, dated: bool = False) -> str:
        """A column as text that is compared character by character, unless it `is_loose`."""
        text = self.any_cell(column)
        if not dated:
            return text
        # PostgreSQL writes a date in the session's DateStyle. So 3 February 2001 is given the
        # column's type, and its text shows whether the day or the month has been put first.
        session = self.any_cell("CAST('2001-02-03' AS DATE)")
        sample = self.any_cell(f"COALESCE(NULLIF({column}, {column}), '20010203')")
        first, second, year = (f"SUBSTR({text}, {at})" for at in ("1, 2", "4, 2", "7, 4"))
        orders = (
            f"WHEN '{lead}' THEN {year} || '-' || {month} || '-' || {day} || SUBSTR({text}, 11)"
            for lead, month, day in (("02", first, second), ("03", second, first))
        )
        restyled = f"CASE SUBSTR({sample}, 1, 2) {' '.join(orders)} ELSE {text} END"
        return f"CASE WHEN SUBSTR({session}, 1, 4) = '2001' THEN {text} ELSE {restyled} END"

    def any_cell(self, column: str) -> str:
        """A column of any type as text."""
        return f"CAST({column} AS {self.varchar})"

    def is_loose(self, text: str) -> str | None:
        """The condition that a text's collation overlooks case or accents, if it still may."""
        # No spelling of COLLATE suits every database.
        return f"{text} || 'e' IN ({text} || 'E', {text} || 'é')"

    def has_any(self, text: str, characters: str) -> str:
        """The condition that a text has one of these characters."""
        lacks = (f"REPLACE({text}, {self.text(c)}, '') = {text}" for c in characters)
        return f"FALSE IN ({', '.join(lacks)})"

    def is_instant(self, column: str, text: str) -> str | None:
        """The condition that a cell may be a time whose own zone the database has forgotten."""
        # Such a time is written with the session's offset. A text with an offset looks the same.
        return f"{self.trim(f'SUBSTR({text}, 20)', '0123456789.', 'L')} NOT IN ('', 'Z')"

    def is_typed(self, column: str) -> str | None:
        """The condition that a cell is held as a number, if the database can tell."""
        return None

    def exact(self, column: str, parsed: str) -> str:
        """A cell that is known to be a number, given what its text says, with all its digits."""
        held, sum_ = self.cast(column), f"{self.cast('0.1')} + {self.cast('0.2')}"
        # Only SQLite writes that sum as 0.3. Any other's text is exact, and a REAL's is the truer.
        same = f"ABS({held} - {parsed}) <= ABS({parsed}) / 1e14"
        near = f"CASE WHEN {same} THEN {held} ELSE {parsed} END"
        return f"CASE WHEN {self.any_cell(sum_)} = '0.3' THEN {near} ELSE {parsed} END"

    def quick_number(self, column: str) -> tuple[str, str] | None:
        """A condition under which a column needs no parsing, and its finite value then."""
        return None

    def cast(self, value: str) -> str:
        """A number, or a text that is known to be one, as a double."""
        return f"CAST({value} AS {self.double})"

    def floor(self, value: str) -> str:
        """A double rounded down. `value` may be repeated."""
        return f"FLOOR({value})"


class _OwnDialect(StandardDialect):
    """One database's SQL, which can ask for a cell's type and name a collation."""

    short_floats = decimal_constants = False

    def _quoted(self, text: str) -> str:
        return _literal(text)

    def cell(self, column: str, *, dated: bool = False) -> str:
        return self.any_cell(column)

    def is_loose(self, text: str) -> str | None:
        return None

    def exact(self, column: str, parsed: str) -> str:
        return parsed


def _trimming(characters: str, side: Side, escape: str) -> str:
    """A regular expression for characters at the ends of a text."""
    codes = sorted(set(map(ord, characters)))
    starts, ends = ([code for code in codes if code + step not in codes] for step in (-1, 1))
    ranges = (dict.fromkeys(pair) for pair in zip(starts, ends, strict=True))
    each = "".join("-".join(map(escape.format, own)) for own in ranges)
    return "|".join([f"^[{each}]+"] * (side != "R") + [f"[{each}]+$"] * (side != "L"))


class PostgresDialect(_OwnDialect):
    """PostgreSQL 12 or later."""

    layout: Layout = "lateral"
    decimal_constants = True

    def _quoted(self, text: str) -> str:
        # With E, a backslash means the same whatever standard_conforming_strings is.
        return "E" * ("\\" in text) + _literal(text.replace("\\", "\\\\"))

    def trim(self, value: str, characters: str, side: Side = "") -> str:
        if characters.isascii():
            return super().trim(value, characters, side)
        # A database that is not in UTF-8 refuses a literal with characters that it cannot hold.
        pattern = self._quoted(_trimming(characters, side, "\\u{:04x}"))
        return f"REGEXP_REPLACE({value}, {pattern}, '', 'g')"

    def cell(self, column: str, *, dated: bool = False) -> str:
        # JSON's dates are ISO, whatever DateStyle is.
        text = f"(TO_JSON({column}) #>> '{{}}')" if dated else self.any_cell(column)
        return f'{text} COLLATE "C"'

    def has_any(self, text: str, characters: str) -> str:
        # Escaped, as in `trim`.
        codes = "".join(f"\\U{ord(c):08x}" for c in characters)
        return f"{text} ~ {self._quoted(f'[{codes}]')}"

    def is_instant(self, column: str, text: str) -> str | None:
        return f"{self._type(column)} = 'timestamp with time zone'"

    def is_typed(self, column: str) -> str | None:
        return f"{self._type(column)} IN ('numeric', 'real', 'double precision')"

    def exact(self, column: str, parsed: str) -> str:
        # With extra_float_digits below 1 a float's text is rounded, so its bytes are read. A REAL
        # is the number that it is shown as, and has no price if that is not the one it holds.
        stored = f"SUBSTR(RECORD_SEND(ROW({column})), 13)"
        bits = f"CAST(CAST('x' || ENCODE({stored}, 'hex') AS BIT(64)) AS BIGINT)"
        power = f"POWER({self.cast('2')}, (({bits} >> 52) & 2047) - 1075)"
        double = f"SIGN({parsed}) * (({bits} & {2**52 - 1}) + {2**52}) * {power}"
        rounded = f"CASE WHEN FLOAT4SEND(CAST({parsed} AS REAL)) = {stored} THEN {parsed} END"
        whole = f"CAST(CURRENT_SETTING('extra_float_digits') AS INTEGER) > 0 OR {parsed} = 0"
        return (
            f"CASE WHEN {whole} THEN {parsed} ELSE CASE {self._type(column)}\n"
            f"      WHEN 'double precision' THEN {double}\n"
            f"      WHEN 'real' THEN {rounded} ELSE {parsed} END END"
        )

    def _type(self, column: str) -> str:
        # COALESCE with a NULL has the type that a domain is built on.
        return f"CAST(PG_TYPEOF(COALESCE({column}, NULL)) AS TEXT)"


class SQLiteDialect(_OwnDialect):
    """SQLite 3.35 or later."""

    double, varchar = "REAL", "TEXT"
    short_floats = True

    def trim(self, value: str, characters: str, side: Side = "") -> str:
        if characters.isprintable():
            return super().trim(value, characters, side)
        return f"{side}TRIM({value}, CHAR({', '.join(str(ord(c)) for c in characters)}))"

    def is_instant(self, column: str, text: str) -> str | None:
        return None

    def is_typed(self, column: str) -> str | None:
        return f"TYPEOF({column}) IN ('real', 'integer')"

    def quick_number(self, column: str) -> tuple[str, str] | None:
        return str(self.is_typed(column)), self.cast(column)


class DuckDBDialect(_OwnDialect):
    """DuckDB."""

    double = "DOUBLE"
    layout: Layout = "packed"
    composes = True

    def trim(self, value: str, characters: str, side: Side = "") -> str:
        if characters.isascii():
            return super().trim(value, characters, side)
        pattern = self._quoted(_trimming(characters, side, "\\x{{{:x}}}"))
        return f"REGEXP_REPLACE({value}, {pattern}, '', 'g')"

    def cell(self, column: str, *, dated: bool = False) -> str:
        return f'NFC_NORMALIZE({self.any_cell(column)}) COLLATE "C"'

    def is_instant(self, column: str, text: str) -> str | None:
        return f"TYPEOF({column}) = 'TIMESTAMP WITH TIME ZONE'"

    def is_typed(self, column: str) -> str | None:
        return f"SUBSTR(UPPER(TYPEOF({column})), 1, 5) IN ('DOUBL', 'FLOAT', 'DECIM')"

    def quick_number(self, column: str) -> tuple[str, str] | None:
        # A FLOAT is the number that it is shown as, and so goes by way of text.
        types = "'DOUBLE', 'BIGINT', 'INTEGER', 'INT', 'SMALLINT', 'TINYINT'"
        return f"UPPER(TYPEOF({column})) IN ({types})", self.cast(column)

    def cast(self, value: str) -> str:
        return f"TRY_CAST({value} AS DOUBLE)"


class SparkDialect(DuckDBDialect):
    """Spark SQL."""

    varchar = "STRING"
    row = "STRUCT(q.*)"
    composes = False
    nests = True  # Spark takes minutes to plan a long chain of named tables.

    def hiding(self, step: str, alias: str) -> str | None:
        return f"LATERAL VIEW OUTER EXPLODE(ARRAY({step})) AS {alias}"

    def unpacked(self, source: str, rate: str) -> str:
        return f"SELECT quote.*, rate\nFROM {source} {self.hiding(rate, 'rate')}"

    def name(self, name: str) -> str:
        return "`" + name.replace("`", "``") + "`"

    def _quoted(self, text: str) -> str:
        # Spark would replace ${name} by a setting, even inside quotes.
        escaped = text.replace("\\", "\\\\").replace("'", "\\'").replace("${", "$\\{")
        shown = (c if c.isprintable() or c > "\uffff" else f"\\u{ord(c):04x}" for c in escaped)
        return f"'{''.join(shown)}'"

    def trim(self, value: str, characters: str, side: Side = "") -> str:
        where = {"L": "LEADING", "R": "TRAILING", "": "BOTH"}[side]
        return f"TRIM({where} {self.text(characters)} FROM {value})"

    def cell(self, column: str, *, dated: bool = False) -> str:
        # Bytes have no collation.
        return self.any_cell(f"CAST({self.any_cell(column)} AS BINARY)")

    def is_instant(self, column: str, text: str) -> str | None:
        return f"TYPEOF({column}) IN ('timestamp', 'timestamp_ltz')"

    def quick_number(self, column: str) -> tuple[str, str] | None:
        test, _ = super().quick_number(column) or ("", "")
        return test, self.cast(self.any_cell(column))  # A date cannot be cast, even in vain.

    def floor(self, value: str) -> str:
        # Spark's FLOOR gives an integer, which can overflow.
        return f"CASE WHEN ABS({value}) < 1e16 THEN {self.cast(f'FLOOR({value})')} ELSE {value} END"


DIALECTS = {
    "standard": StandardDialect(),
    "sqlite": SQLiteDialect(),
    "duckdb": DuckDBDialect(),
    "postgres": PostgresDialect(),
    "spark": SparkDialect(),
}
