"""Where the SQL of one database differs from another's."""

from __future__ import annotations

from decimal import Decimal

from glmcred.errors import TariffError

DIGITS = "'0123456789'"


class StandardDialect:
    """What PostgreSQL, SQLite and DuckDB all accept."""

    double = "DOUBLE PRECISION"
    varchar = "VARCHAR"
    blanks = "' \t\u00a0'"
    """What is trimmed from a level."""
    bits = True
    """Whether true and false may be stored as 1 and 0."""
    most_joins = 63
    short_floats = True
    """Whether a float may be written with only 15 digits."""

    def name(self, name: str) -> str:
        return '"' + name.replace('"', '""') + '"'

    def text(self, text: str) -> str:
        if "\0" in text:
            raise TariffError(f"SQL cannot hold the level {text!r}: it has a null character.")
        return "'" + text.replace("'", "''") + "'"

    def trim(self, value: str, characters: str, side: str = "") -> str:
        """`side` is "L", "R" or both."""
        return f"{side}TRIM({value}, {characters})"

    def number(self, column: str) -> tuple[str, str]:
        """A column as a double, and the condition under which that is a finite number."""
        value, text = self._double(column), f"CAST({column} AS {self.varchar})"
        bare = f"LOWER(LTRIM(TRIM({text}), '+-'))"
        digits = f"TRIM(REPLACE(REPLACE({bare}, 'e-', ''), 'e+', ''), {DIGITS}) IN ('', '.')"
        return value, (
            f"CASE {text} WHEN 'true' THEN {value} = 1 WHEN 'false' THEN TRUE "
            f"ELSE {digits} AND TRIM({bare}, '.e+-') <> '' END"
        )

    def finite(self, value: str) -> str:
        """NULL in place of an overflow, where the database does not stop at one."""
        return value

    def exponent_forms(self, level: str) -> list[str]:
        """How the database may write a float that is too large or small to write in full."""
        digits, exponent = _scientific(level)
        if -5 < exponent < 15:
            return []
        return [f"{form}e{exponent:+03d}" for form in (digits, digits.removesuffix(".0"))]

    def _double(self, column: str) -> str:
        return f"CAST({column} AS {self.double})"


class PostgresDialect(StandardDialect):
    blanks = r"E' \t\r\n\u00a0'"
    bits = short_floats = False
    most_joins = 10_000

    def _double(self, column: str) -> str:
        # By way of text, since a boolean cannot be cast to a double.
        text = f"REPLACE(REPLACE(CAST({column} AS VARCHAR), 'true', '1'), 'false', '0')"
        return super()._double(text)


class SQLiteDialect(StandardDialect):
    double, varchar = "REAL", "TEXT"
    blanks = "CHAR(32, 9, 10, 13, 160)"

    def number(self, column: str) -> tuple[str, str]:
        # A cast turns any text into some number. Only a true number still equals its cast.
        value = self._double(column)
        return value, f"CAST({column} AS NUMERIC) = {column} AND ABS({value}) < 1e308"

    def finite(self, value: str) -> str:
        return f"NULLIF({value}, 9e999)"


class DuckDBDialect(StandardDialect):
    double = "DOUBLE"
    blanks = "E' \\t\\r\\n' || CHR(160)"
    bits = short_floats = False
    most_joins = 10_000

    def number(self, column: str) -> tuple[str, str]:
        value = f"TRY_CAST({column} AS DOUBLE)"
        # A comparison may be settled from Parquet's statistics, which leave NaN out.
        return value, f"ISFINITE({value})"

    def finite(self, value: str) -> str:
        return f"NULLIF({value}, CAST('Infinity' AS DOUBLE))"


class SparkDialect(DuckDBDialect):
    varchar = "STRING"
    blanks = r"' \t\r\n\u00a0'"

    def number(self, column: str) -> tuple[str, str]:
        value, _ = super().number(column)
        return value, f"ABS({value}) < 1e308"  # NaN counts as the largest number.

    def name(self, name: str) -> str:
        return "`" + name.replace("`", "``") + "`"

    def text(self, text: str) -> str:
        # Spark would replace ${name} by a setting, even inside quotes.
        escaped = text.replace("\\", "\\\\").replace("'", "\\'").replace("${", "$\\{")
        return f"'{escaped}'"

    def trim(self, value: str, characters: str, side: str = "") -> str:
        where = {"L": "LEADING", "R": "TRAILING", "": "BOTH"}[side]
        return f"TRIM({where} {characters} FROM {value})"

    def exponent_forms(self, level: str) -> list[str]:
        digits, exponent = _scientific(level)
        return [] if -4 < exponent < 7 else [f"{digits}E{exponent}"]


def _scientific(level: str) -> tuple[str, int]:
    """A number's digits, with a point after the first, and its power of ten."""
    number = Decimal(level)
    digits = "".join(map(str, number.as_tuple().digits)).rstrip("0") or "0"
    return f"{'-' * (number < 0)}{digits[0]}.{digits[1:] or 0}", number.adjusted()


DIALECTS = {
    "standard": StandardDialect(),
    "sqlite": SQLiteDialect(),
    "duckdb": DuckDBDialect(),
    "postgres": PostgresDialect(),
    "spark": SparkDialect(),
}
