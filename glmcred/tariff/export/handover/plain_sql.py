"""A tariff of tables as short SQL for typed columns: CASE, LEFT JOIN and WITH, and little else."""

from __future__ import annotations

import ast
import math
from collections.abc import Sequence
from itertools import pairwise

from glmcred.errors import TariffError
from glmcred.formula.factors import MISSING_LEVEL
from glmcred.tariff.derived import rule_text
from glmcred.tariff.export.dialects import DIALECTS
from glmcred.tariff.export.handover.calculation import LARGEST, Translator, steps_of
from glmcred.tariff.export.handover.form import (
    OTHER_LEVEL,
    Form,
    RatingTable,
    TableKey,
    number_of,
    number_text,
)
from glmcred.tariff.export.sql_steps import comment
from glmcred.tariff.model import Model

_QUOTES = {'"': ("standard", "DOUBLE PRECISION"), "`": ("spark", "DOUBLE")}
"""For each way to quote a name, the dialect that writes names and texts so, and its double."""
_MOST_BRANCHES = 40
"""More levels than this are joined as a table, since a CASE tries them one by one."""
_DECIMAL_DIGITS = 17
"""A longer number is written with an exponent, which makes it a double and not a decimal."""


def plain_sql(model: Model, table: Sequence[str], quote: str) -> str:
    """The query that gives each row of a table its relativities, its subtotals and `rate`."""
    if quote not in _QUOTES:
        raise TariffError(f'quote is {quote!r}; it must be " or, for Spark, `.')
    return _PlainQuery(Form(model), quote).text(table)


def _number(value: float) -> str:
    if math.isnan(value):
        return "NULL"
    text = number_text(value).upper().replace("E+", "E")
    return text + "E0" * (len(text) > _DECIMAL_DIGITS and "E" not in text)


def _case(branches: Sequence[str], subject: str = "") -> str:
    lines = [" ".join(branches[at : at + 3]) for at in range(0, len(branches), 3)]
    return f"CASE {subject}".rstrip() + "".join(f"\n      {line}" for line in lines) + " END"


class _PlainQuery(Translator[str]):
    def __init__(self, form: Form, quote: str) -> None:
        dialect, self._double = _QUOTES[quote]
        self.form, self._dialect = form, DIALECTS[dialect]
        self._tables: list[str] = []
        self._joins: list[str] = []

    def text(self, table: Sequence[str]) -> str:
        form, source = self.form, ".".join(map(self._dialect.name, table))
        columns = []
        for each in form.tables:
            title, value = comment(each.title.replace(": ", ", ")), self._lookup(each)
            columns.append(f"{title}\n    {self._double_of(value)} AS {each.name}")
        select = ",\n    ".join(["q.*", *columns])
        blocks = [
            f"relativities AS (\n  SELECT {select}\n  FROM {source} q{''.join(self._joins)}\n)"
        ]
        earlier, layers = "relativities", self._layers()
        for at, layer in enumerate(layers, 1):
            query = "SELECT " + ",\n    ".join(["s.*", *layer]) + f"\n  FROM {earlier} s"
            if at == 1 and form.model.premium:
                # Named twice, the look-ups are done once, and not copied into each premium rule.
                query += f"\n  WHERE EXISTS (SELECT 1 FROM {earlier})"
            earlier = f"step_{at}"
            blocks.append(query if at == len(layers) else f"{earlier} AS (\n  {query}\n)")
        *named, last = [*self._tables, *blocks]
        return "\n".join([*self._heading(), "WITH " + ",\n".join(named), last, ""])

    def _heading(self) -> list[str]:
        model = self.form.model
        unit = "the annual premium" if model.premium or model.renewal else "per unit of exposure"
        lines = [
            f"Written by glmcred {model.library_version}. rate is {unit}, or NULL for no price."
        ]
        lines += ["The columns must have these types, with NULL for a missing value."]
        for column, kind in self.form.types.items():
            rule = self.form.derived.get(column)
            lines.append(f"{column} ({kind}){'. ' + rule_text(rule) if rule else ''}")
        lines += [] if model.converged else ["The fit did not converge."]
        return list(map(comment, lines))

    def _layers(self) -> list[list[str]]:
        """The steps, each in the first SELECT that has all it needs."""
        depth: dict[str, int] = {}
        layers: dict[int, list[str]] = {}
        for name, node in steps_of(self.form).items():
            used = [each.id for each in ast.walk(node) if isinstance(each, ast.Name)]
            depth[name] = 1 + max((depth.get(each, 0) for each in used), default=0)
            value = self.translated(node)
            value = value if used else self._double_of(value)
            layers.setdefault(depth[name], []).append(f"{value} AS {name}")
        return [layers[at] for at in sorted(layers)]

    def _double_of(self, value: str) -> str:
        """A product of decimals would overflow, so each relativity is a double."""
        return f"CAST({value} AS {self._double})"

    def constant(self, value: float) -> str:
        return _number(value)

    def named(self, name: str) -> str:
        return name

    def applied(self, function: str, *arguments: str) -> str:
        if function == "current":
            assert self.form.model.renewal
            column = self._dialect.name(self.form.model.renewal.current)
            return self._double_of(f"COALESCE(s.{column}, 0)")
        if function == "/" and arguments[1].isdecimal():
            arguments = arguments[0], f"{arguments[1]}.0"
        forms = {
            "floor": self._double_of("FLOOR({0})"),
            "minimum": "CASE WHEN {0} < {1} THEN {0} ELSE {1} END",
            "maximum": "CASE WHEN {0} > {1} THEN {0} ELSE {1} END",
            "where": "CASE WHEN {0} THEN {1} ELSE {2} END",
            "only": "CASE WHEN {0} THEN {1} END",
            "known": "{0} IS NOT NULL",
            "+": "({0} + {1})",
            "-": "({0} - {1})",
            "/": "({0} / {1})",
        }
        return forms.get(function, f"{{0}} {function} {{1}}").format(*arguments)

    def _cell(self, key: TableKey) -> str:
        """A quote's value; NULL if it is missing."""
        column, kind = f"q.{self._dialect.name(key.column)}", self.form.types[key.column]
        if kind == "text":
            return f"NULLIF(TRIM({column}), '')"
        return f"CAST({column} AS INTEGER)" if kind == "boolean" else column

    def _literals(self, key: TableKey) -> dict[str, int]:
        """The class of each value, by its literal."""
        if self.form.types[key.column] == "text":
            return {self._dialect.text(text): code for text, code in key.spellings.items()}
        return {_number(number_of(value)): code for code, value in enumerate(key.values)}

    def _by_class(self, key: TableKey, results: Sequence[str]) -> str:
        """The result for the class of a quote's value."""
        cell, missing = self._cell(key), results[key.missing] if key.takes_missing else "NULL"
        branches = [f"WHEN {cell} IS NULL THEN {missing}"]
        if key.edges is None:
            values = [f"WHEN {text} THEN {results[at]}" for text, at in self._literals(key).items()]
            if results[key.other] == missing == "NULL" and values:
                return _case(values, cell)
            inner = _case([*values, f"ELSE {results[key.other]}"], cell)
            return f"CASE {branches[0]} ELSE {inner if values else results[key.other]} END"
        branches.append(f"WHEN NOT ABS({cell}) < {_number(LARGEST)} THEN NULL")
        branches += [
            f"WHEN {cell} {'<=' if held else '<'} {_number(edge)} THEN {below}"
            for (edge, held), (below, above) in zip(key.cuts, pairwise(results), strict=False)
            if below != above
        ]
        return _case([*branches, f"ELSE {results[key.other - 1]}"])

    def _lookup(self, table: RatingTable) -> str:
        first, default = table.keys[0], _number(table.default)
        if len(table.keys) == 1 and len(first.values) <= _MOST_BRANCHES:
            results = [default] * (first.missing + 1)
            for code, value in zip(table.rows[:, 0].tolist(), table.values.tolist(), strict=True):
                results[code] = _number(value)
            return self._by_class(first, results)
        rows: list[tuple[tuple[str, ...], int]] = [((), at) for at in range(len(table.rows))]
        tests, guards = [], []
        alias = table.name.partition("_")[0]
        for at, (key, codes) in enumerate(zip(table.keys, table.rows.T.tolist(), strict=True), 1):
            value, literals = self._join_key(key, key.other in codes)
            rows = [
                ((*keys_of_row, x), row)
                for keys_of_row, row in rows
                for x in literals.get(codes[row], ())
            ]
            tests.append(f"{alias}.key_{at} = {value}")
            if key.edges is not None:
                guards.append(f"NOT ABS({self._cell(key)}) < {_number(LARGEST)}")
            guards += [] if key.takes_missing else [f"{self._cell(key)} IS NULL"]
        values = list(map(_number, table.values.tolist()))
        lines = [f"({', '.join([*keys_of_row, values[row]])})" for keys_of_row, row in rows]
        listed = ",\n  ".join(", ".join(lines[at : at + 4]) for at in range(0, len(lines), 4))
        heads = ", ".join([*(f"key_{at + 1}" for at in range(len(table.keys))), "relativity"])
        self._tables.append(f"{table.name}_rows ({heads}) AS (VALUES\n  {listed}\n)")
        self._joins.append(f"\n  LEFT JOIN {table.name}_rows {alias} ON {' AND '.join(tests)}")
        if default == "NULL":
            return f"{alias}.relativity"
        value = f"COALESCE({alias}.relativity, {default})"
        return f"CASE WHEN {' OR '.join(guards)} THEN NULL ELSE {value} END" if guards else value

    def _join_key(self, key: TableKey, has_other: bool) -> tuple[str, dict[int, list[str]]]:
        """What to join on, and the literals of each class. A band is joined by its number."""
        is_text = self.form.types[key.column] == "text"
        if key.edges is not None or (not is_text and (has_other or key.takes_missing)):
            codes = list(map(str, range(key.missing + 1)))
            return self._by_class(key, codes), {at: [code] for at, code in enumerate(codes)}
        literals: dict[int, list[str]] = {}
        for text, code in (listed := self._literals(key)).items():
            literals.setdefault(code, []).append(text)
        value, missing, other = self._cell(key), f"'{MISSING_LEVEL}'", f"'{OTHER_LEVEL}'"
        if has_other:
            among = f"{value} IN ({', '.join(listed)})"
            value = f"CASE WHEN {among} THEN {value} WHEN {value} IS NOT NULL THEN {other} END"
        value = f"COALESCE({value}, {missing})" if key.takes_missing else value
        return value, literals | {key.other: [other], key.missing: [missing]}
