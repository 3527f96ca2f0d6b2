"""A query as named steps, so that no value is written twice and no expression nests deeply.

Steps that do not need one another share a SELECT, and those follow one another. The result must
have the table's own columns and no step but the last, which each database allows in its own way:

    lateral     each SELECT is joined to the table's row
    packed      the table's row is carried as one value, and unpacked at the end
    rejoined    each distinct quote is priced, and joined back to the table
"""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field

from glmcred.tariff.export.dialects import StandardDialect

_STEP = re.compile(r"\b_\d+_\w+")
_MOST_JOINS = 8
"""In one SELECT. SQLite joins at most 64 tables, and each lowers its estimate of the rows."""
_MOST_COLUMNS = 1_500
"""In one lateral SELECT. PostgreSQL allows 1,664."""
_MOST_ROWS = 30_000
"""SQLite's estimate of the rows of VALUES overflows at 32,768, and it then builds no index."""
_WHOLE = "LIMIT 1000000000000000 OFFSET 0"
"""Keeps SQLite and PostgreSQL from copying a step's expression into each place that reads it."""


def comment(text: str) -> str:
    """A line of comment, with nothing that a driver might take for a quote or a parameter."""
    return "-- " + re.sub(r"[^\w ()\[\],.+*/|~<>=&^×-]", " ", text.replace(":", " × ")).strip()


def case(*branches: str) -> str:
    """A CASE with each branch on a line of its own."""
    return "CASE" + "".join(f"\n    {branch}" for branch in branches) + " END"


def _slug(title: str) -> str:
    plain = unicodedata.normalize("NFKD", title).encode("ascii", "ignore").decode().lower()
    return "_".join(re.findall("[a-z0-9]+", plain))


def _values(rows: Sequence[Sequence[str]]) -> str:
    lines = [f"  ({', '.join(row)})" for row in rows]
    runs = (lines[at : at + _MOST_ROWS] for at in range(0, len(lines), _MOST_ROWS))
    lists = ["VALUES\n" + ",\n".join(run) + "\n" for run in runs]
    return (
        lists[0]
        if len(lists) == 1
        else "\nUNION ALL ".join(f"SELECT * FROM ({v}) AS v" for v in lists)
    )


@dataclass
class _Stage:
    columns: list[str] = field(default_factory=list)
    joins: list[str] = field(default_factory=list)
    views: list[str] = field(default_factory=list)

    def select(self, carried: str, source: str = "") -> str:
        columns = ",\n  ".join([carried, *self.columns] if carried else self.columns)
        sources = [f"FROM {source}", *self.joins, *self.views] if source else []
        return "\n".join([f"SELECT {columns}", *sources])


class Steps:
    """The steps and the inline tables of one query."""

    def __init__(self, dialect: StandardDialect) -> None:
        self.dialect = dialect
        self._names: dict[str, str] = {}
        self._depths: dict[str, int] = {}
        self._stages: list[_Stage] = [_Stage()]
        self._tables: list[str] = []
        self._lookups: dict[tuple[object, ...], list[str]] = {}
        self._inputs: dict[str, str] = {}

    def is_step(self, value: str) -> bool:
        """Whether a value is just the name of a step."""
        return value in self._depths

    def input(self, column: str) -> str:
        """The step that holds one of the table's columns."""
        if column not in self._inputs:
            self._inputs[column] = self._add(f"q.{self.dialect.name(column)}", column, 0)
        return self._inputs[column]

    def step(self, value: str, title: str = "") -> str:
        """The name of a step with this value."""
        if self.is_step(value):
            return value
        if value not in self._names:
            self._names[value] = self._add(value, title, self._after(value))
        return self._names[value]

    def lookup(
        self,
        title: str,
        wanted: Sequence[str],
        keys: Sequence[Sequence[str]],
        values: Mapping[str, Sequence[str]],
    ) -> list[str]:
        """Steps for a table's values in the row whose `keys` are those `wanted`; else NULL."""
        wanted = list(map(self._hidden, wanted))
        rows = list(zip(*keys, *values.values(), strict=True))
        titles = [f"{_slug(title)[:20]} {name}" for name in values]
        if (known := (*wanted, *rows)) not in self._lookups:
            name = f"glmcred_{len(self._tables) + 1}"
            columns = [f"level_{at}" for at in range(1, len(keys) + 1)]
            header = f"{name} ({', '.join([*columns, *values])})"
            self._tables.append(f"{comment(title)}\n{header} AS ({_values(rows)})")
            depth = self._after(" ".join(wanted))
            while len(self._stage(depth).joins) == _MOST_JOINS:
                depth += 1
            match = " AND ".join(f"{name}.{c} = {w}" for c, w in zip(columns, wanted, strict=True))
            self._stage(depth).joins.append(f"LEFT JOIN {name} ON {match}")
            pairs = zip(values, titles, strict=True)
            self._lookups[known] = [self._add(f"{name}.{v}", column, depth) for v, column in pairs]
        return self._lookups[known]

    def query(self, table: str, rate: str) -> str:
        """One SELECT of the table's columns and `rate`."""
        tables, select = getattr(self, f"_{self.dialect.layout}")(table, rate)
        tables = [*self._tables, *tables]
        return "\n".join([*(["WITH", ",\n".join(tables)] if tables else []), select])

    def _hidden(self, key: str) -> str:
        """A join's key, where an optimiser cannot rewrite it in terms of every step before it."""
        alias = f"key{key}"
        if not self.is_step(key) or not (view := self.dialect.hiding(key, alias)):
            return key
        if alias not in self._names:
            self._names[alias] = self._add(alias, "key", self._after(key))
            self._stage(self._after(key)).views.append(view)
        return self._names[alias]

    def _after(self, value: str) -> int:
        return 1 + max((self._depths.get(name, 0) for name in _STEP.findall(value)), default=0)

    def _stage(self, depth: int) -> _Stage:
        self._stages += [_Stage() for _ in range(depth + 1 - len(self._stages))]
        return self._stages[depth]

    def _add(self, value: str, title: str, depth: int) -> str:
        name = f"_{len(self._depths) + 1}_{_slug(title)[:36] or 'step'}"
        self._depths[name] = depth
        self._stage(depth).columns.append(f"{value} AS {name}")
        return name

    def _chain(
        self, first: str, carried: Sequence[str], rate: str, hint: str = "", ending: str = ""
    ) -> tuple[list[str], str]:
        """Each stage as a SELECT from the one before, as named tables and the last.

        A stage passes on `carried`, and only those steps that a later one reads.
        """
        last_read: dict[str, int] = {}
        for depth, stage in enumerate(self._stages):
            for column in (*stage.columns, *stage.joins, *stage.views):
                last_read |= dict.fromkeys(_STEP.findall(column), depth)
        last_read[rate] = len(self._stages)
        tables: list[str] = []

        def source(select: str) -> str:
            if self.dialect.nests:
                return f"(\n{select}\n)"
            tables.append(f"glmcred_step_{len(tables)} AS (\n{select}\n)")
            return f"glmcred_step_{len(tables) - 1}"

        last = source(first)
        for depth, stage in enumerate(self._stages[1:], 1):
            live = [n for n, at in self._depths.items() if at < depth < last_read.get(n, 0)]
            names = ", ".join(dict.fromkeys([*carried, *live]))
            last = source(stage.select(names, last + hint) + ending)
        return tables, last

    def _lateral(self, table: str, rate: str) -> tuple[list[str], str]:
        lines = [f"SELECT q.*, {rate} AS rate", f"FROM {table} AS q"]
        # From version 14 PostgreSQL may cache a lateral SELECT, with a key for each mention of a
        # step, and it aborts at 1,664 keys. It caches none that reads JSON, which it cannot hash.
        lines.append("CROSS JOIN (SELECT CAST(NULL AS JSON) AS no_cache OFFSET 0) AS glmcred_plan")
        for at, stage in enumerate(self._stages):
            lines += stage.joins
            for first in range(0, len(stage.columns), _MOST_COLUMNS):
                part = _Stage(stage.columns[first : first + _MOST_COLUMNS])
                select = f"{part.select('glmcred_plan.no_cache')}\nOFFSET 0"
                name = f"glmcred_step_{at}" + f"_{first}" * bool(first)
                lines.append(f"CROSS JOIN LATERAL (\n{select}\n) AS {name}")
        return [], "\n".join(lines)

    def _packed(self, table: str, rate: str) -> tuple[list[str], str]:
        first = self._stages[0].select(f"{self.dialect.row} AS quote", f"{table} AS q")
        tables, last = self._chain(first, ["quote"], rate)
        return tables, self.dialect.unpacked(last, rate)

    def _rejoined(self, table: str, rate: str) -> tuple[list[str], str]:
        # The texts tell 1 from 1.0 and let the join use an index. The values have all the digits.
        keys, matches = [], []
        for column, step in self._inputs.items():
            cell = f"q.{self.dialect.name(column)}"
            text = f"COALESCE({self.dialect.any_cell(cell)}, '') || ''"
            keys.append(f"{text} AS key{step}")
            same = f"p.{step} = {cell} OR p.{step} IS NULL AND {cell} IS NULL"
            matches.append(f"p.key{step} = {text} AND ({same})")
        columns = ",\n  ".join([*self._stages[0].columns, *keys]) or "1 AS quote"
        first = f"SELECT DISTINCT {columns}\nFROM {table} AS q"
        carried = [name for step in self._inputs.values() for name in (step, f"key{step}")]
        hint = " CROSS JOIN glmcred_one"
        tables, last = self._chain(first, carried or ["quote"], rate, hint, f"\n{_WHOLE}")
        # SQLite's estimate of the rows falls at each stage, until it would scan for each quote.
        one = f"SELECT 1 AS one UNION ALL SELECT 1 FROM {table} WHERE 1 = 0 {_WHOLE}"
        why = "One row. SQLite takes it for many, and so indexes each table that it joins."
        tables.insert(0, f"{comment(why)}\nglmcred_one AS ({one})")
        match = "\n  AND ".join(matches) or "1 = 1"
        return (
            tables,
            f"SELECT q.*, {rate} AS rate\nFROM {table} AS q\nLEFT JOIN {last} AS p ON {match}",
        )
