"""A tariff as one SELECT that prices a table."""

from __future__ import annotations

import re
from collections.abc import Callable, Sequence
from functools import partial

from glmcred._messages import check_choice
from glmcred.errors import TariffError
from glmcred.expressions.evaluate import is_boolean
from glmcred.expressions.syntax import column_name, parse_expression
from glmcred.formula.factors import Categorical, band_names
from glmcred.tariff.export.dialects import DIALECTS, DIGITS, StandardDialect
from glmcred.tariff.export.language import Language
from glmcred.tariff.export.rating import (
    TRUTHS,
    counts_as,
    fifteen_digits,
    is_number,
    known_values,
    prepared,
    rate,
    spellings,
    term_effect,
)
from glmcred.tariff.model import Model, Part, Term


def to_sql(
    model: Model, table: str | Sequence[str] = "quotes", *, dialect: str = "standard"
) -> str:
    """A SELECT of the table's columns and `rate`, which is NULL where the tariff has no price.

    `table` is a name, with dots after any schema, or the list of its parts.
    """
    check_choice("dialect", dialect, DIALECTS)
    names = table.split(".") if isinstance(table, str) else table
    if not (isinstance(names, list | tuple) and names) or not all(
        isinstance(name, str) and name for name in names
    ):
        raise TariffError(f"table is {table!r}; it must be a name such as 'quotes'.")
    return _Query(prepared(model), DIALECTS[dialect]).select(names)


def _comment(text: str) -> str:
    # Nothing that could end the comment, or that a driver might take for a quote or a parameter.
    return "-- " + re.sub(r"[^\w ()\[\],.:+*/|~<>=&^-]", " ", text).strip()


class _Query(Language):
    def __init__(self, model: Model, dialect: StandardDialect) -> None:
        self.model, self.dialect = model, dialect
        self.factors = {factor.name: factor for factor in model.factors}
        self.tables: list[str] = []
        self.joins: list[str] = []
        self.levels: dict[str, tuple[str, str]] = {}
        self.guards: list[dict[str, None]] = []

    def select(self, table: Sequence[str]) -> str:
        model = self.model
        predictors = {name: self._predictor(part) for name, part in model.parts.items()}
        lines = [
            _comment(f"glmcred {model.library_version}, {model.family.name}: {model.formula}"),
            "-- rate is per unit of exposure. It is NULL for a missing value or a new level of an",
            "-- ordinary factor. A new level of a multi-level factor takes the rate of its parent.",
            *([] if model.converged else ["-- The fit did not converge."]),
            *(["WITH", ",\n".join(self.tables)] if self.tables else []),
            f"SELECT q.*, {self.dialect.finite(rate(self, model, predictors))} AS rate",
            f"FROM {'.'.join(map(self.dialect.name, table))} AS q",
            *self.joins,
        ]
        return "\n".join(lines) + "\n"

    def constant(self, value: float) -> str:
        # Without an exponent it would be an integer or a decimal, with their own arithmetic.
        text = repr(float(value)).removesuffix(".0")
        text += "" if "e" in text else "e0"
        return f"({text})" if text[0] == "-" else text

    def double(self, value: str) -> str:
        # PostgreSQL reads any constant as a decimal.
        return f"CAST({value} AS {self.dialect.double})"

    def divide(self, top: str, bottom: str) -> str:
        return f"({top} / NULLIF({bottom}, 0))"

    def when(self, condition: str, then: str, otherwise: str) -> str:
        return f"CASE ({condition}) WHEN TRUE THEN {then} WHEN FALSE THEN {otherwise} END"

    def only(self, condition: str, value: str) -> str:
        return f"CASE WHEN {condition} THEN {value} END"

    def pick(self, value: str, edges: Sequence[float], results: Sequence[str]) -> str:
        if not edges:
            return self.only(f"{value} IS NOT NULL", results[0])
        tests = [f"< {self.constant(edge)}" for edge in edges] + ["IS NOT NULL"]
        cases = (f"WHEN {value} {t} THEN {r}" for t, r in zip(tests, results, strict=True))
        return "CASE\n      " + "\n      ".join(cases) + " END"

    def scope(self, build: Callable[[], str]) -> str:
        self.guards.append({})
        value = build()
        guards = self.guards.pop()
        return self.only(" AND ".join(guards), value) if guards else value

    def number(self, column: str) -> str:
        value, guard = self.dialect.number(self._column(column))
        self.guards[-1][guard] = None
        return value

    def among(self, column: str, levels: list[str]) -> str:
        level, present = self._label(self._column(column), levels)
        self.guards[-1][present] = None
        wanted = ", ".join(map(self.dialect.text, [*levels, *self._spellings(levels)]))
        return self._one(f"{level} IN ({wanted})")

    def _column(self, name: str) -> str:
        return f"q.{self.dialect.name(name)}"

    def _predictor(self, part: Part) -> str:
        lines = [self.double(self.constant(part.intercept))]
        for term in part.terms:
            lines += [_comment(term.name), f"+ {self.scope(partial(self._term, term))}"]
        for offset in part.offsets:
            lines += [_comment(f"offset({offset})"), f"+ {self._branch(parse_expression(offset))}"]
        return "(\n    " + "\n    ".join(lines) + "\n  )"

    def _term(self, term: Term) -> str:
        values = {
            f"effect_{at}": [self.constant(effect).strip("()") for effect in column.effects]
            for at, column in enumerate(term.columns, 1)
        }
        if not term.factors:
            effects = [self.constant(column.effects[0]) for column in term.columns]
            return term_effect(self, self.model, term, effects)
        if term.credibility and term.credibility.groups:
            values["rating_group"] = [str(group) for group in term.credibility.groups]
        levels, present = zip(*(self._level(self.factors[n]) for n in term.factors), strict=True)
        effects = self._join(term.name, levels, term.levels, values)[: len(term.columns)]
        if term.credibility:
            self.guards[-1].update(dict.fromkeys(present))
            effects = [f"COALESCE({effect}, 0e0)" for effect in effects]
        return term_effect(self, self.model, term, effects)

    def _join(
        self,
        title: str,
        wanted: Sequence[str],
        levels: Sequence[Sequence[str]],
        values: dict[str, list[str]],
    ) -> list[str]:
        """Add a table keyed by `levels`, and return its values in the row that matches."""
        name = f"glmcred_{len(self.tables) + 1}"
        keys = [f"level_{at}" for at in range(1, len(levels) + 1)]
        cells = zip(*(map(self.dialect.text, own) for own in levels), *values.values(), strict=True)
        rows = ",\n".join(f"  ({', '.join(row)})" for row in cells)
        header = f"{name} ({', '.join([*keys, *values])})"
        self.tables.append(f"{_comment(title)}\n{header} AS (VALUES\n{rows}\n)")
        match = "\n  AND ".join(f"{name}.{k} = {w}" for k, w in zip(keys, wanted, strict=True))
        if len(self.joins) == self.dialect.most_joins:
            return [f"(SELECT {value} FROM {name} WHERE {match})" for value in values]
        self.joins.append(f"LEFT JOIN {name} ON {match}")
        return [f"{name}.{value}" for value in values]

    def _level(self, factor: Categorical) -> tuple[str, str]:
        """A quote's level after any merging, and the condition that it is not missing."""
        if factor.name not in self.levels:
            level, present, others = self._value(factor)
            if merged := counts_as(factor, others):
                title = f"{factor.name}: values that count as another level"
                values = {"counts_as": [self.dialect.text(to) for to in merged.values()]}
                level = (
                    f"COALESCE({self._join(title, [level], [list(merged)], values)[0]}, {level})"
                )
            self.levels[factor.name] = level, present
        return self.levels[factor.name]

    def _value(self, factor: Categorical) -> tuple[str, str, dict[str, str]]:
        """A quote's value as text, the condition that there is one, and its other spellings."""
        node, known, edges = parse_expression(factor.expression), known_values(factor), factor.edges
        column = column_name(node)
        if edges is None and (column is not None or not is_boolean(node)):
            value = self._branch(node) if column is None else self._column(column)
            return *self._label(value, known), self._spellings(known)
        names = [self.dialect.text(n) for n in (TRUTHS if edges is None else band_names(edges))]
        cuts = [0.5] if edges is None else edges
        level = self.scope(lambda: self.pick(self.expression(node), cuts, names))
        return level, f"{level} IS NOT NULL", {}

    def _label(self, value: str, levels: Sequence[str]) -> tuple[str, str]:
        """`label`, as far as it bears on these levels; and the condition that there is a value."""
        trim = self.dialect.trim
        text = level = trim(f"CAST({value} AS {self.dialect.varchar})", self.dialect.blanks)
        cases = []
        if any(each in TRUTHS for each in levels):
            cases += [f"WHEN LOWER({text}) = '{each.lower()}' THEN '{each}'" for each in TRUTHS]
        if any(map(is_number, levels)):
            bare, level = trim(text, "'+-'", "L"), trim(text, "'+'", "L")
            shortest = trim(trim(level, "'0'", "R"), "'.'", "R")
            cases += [
                f"WHEN {trim(bare, DIGITS)} NOT IN ('', '.') OR {trim(text, DIGITS, 'R')} = {text}"
                f"\n      OR SUBSTR({bare}, 1, 2) BETWEEN '00' AND '09' THEN {text}",
                f"WHEN {text} <> REPLACE({text}, '.', '') THEN {shortest}",
            ]
        if cases:
            level = "CASE\n    " + "\n    ".join([*cases, f"ELSE {level} END"])
        absent = [self.dialect.text(word) for word in ("", "NaN", "nan") if word not in levels]
        return level, f"{text} NOT IN ({', '.join(absent)})"

    def _spellings(self, levels: Sequence[str]) -> dict[str, str]:
        """The texts that `_label` may leave for these levels, other than the levels themselves."""
        found, known = spellings(levels, bits=self.dialect.bits), set(levels)
        short = fifteen_digits(levels, "SQLite") if self.dialect.short_floats else {}
        for level in filter(is_number, levels):
            forms = [level, short.get(level, level)]
            forms += [form for each in forms for form in self.dialect.exponent_forms(each)]
            forms += ["-0"] if level == "0" else [re.sub(r"^(-?)0\.", r"\1.", level)]
            found |= {form: level for form in forms if form not in known}
        return found
