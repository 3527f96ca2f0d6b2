"""Variables once they are learnt: all it takes to code new rows. Tariffs store them as such."""

from __future__ import annotations

import ast
from itertools import pairwise, repeat

import msgspec
import numpy as np

from glmcred._arrays import Bools, Floats, Ints
from glmcred._lazy import cached_property
from glmcred.expressions.calendar import day_text
from glmcred.expressions.evaluate import is_boolean, numbers
from glmcred.expressions.syntax import column_name, parse_expression
from glmcred.table.levels import relabel
from glmcred.table.table import Labels, Table, label, split_words

MISSING, UNSEEN = -1, -2
_MANY_ROWS = 20_000  # With fewer, looking for repeated values saves less than it costs.
MISSING_LEVEL = "(missing)"
"""The level of a missing value, in a fit with missing="level"."""


class Record(msgspec.Struct, frozen=True, kw_only=True, forbid_unknown_fields=True):
    """A part of the stored format."""


class Categorical(Record, frozen=True, kw_only=True, dict=True):
    """A factor with levels: a column's values, a condition, or bands of a number."""

    name: str
    expression: str
    levels: list[str]
    base: str
    edges: list[float] | None = None
    """Of the bands. Each band holds its lower edge and not its upper one."""
    merged: dict[str, str] = msgspec.field(default_factory=dict)
    """The level that a value counts as, where it is not its own."""
    missing: str | None = None
    """A condition, such as is_missing(area), under which a row's value is MISSING_LEVEL."""
    dates: bool = False
    """Whether the edges are days since 1970, which the bands' names show as dates."""
    group_names: list[str] = msgspec.field(default_factory=list)
    """The levels that only name a group of values, and that no quote holds."""

    @property
    def values_known(self) -> list[str]:
        """The values that a quote may hold."""
        return [value for value in self.codes if value not in self.group_names]

    @cached_property
    def codes(self) -> dict[str, int]:
        """For each value that the factor knows, the position of the level that it counts as."""
        own = dict(zip(self.levels, range(len(self.levels)), strict=True))
        own |= {value: own.get(level, UNSEEN) for value, level in self.merged.items()}
        return own

    @property
    def band_names(self) -> tuple[str, ...]:
        """The name of each band, whether or not it had any rows."""
        return band_names(self.edges or [], self.dates)

    def values(self, table: Table) -> Labels:
        """Each row's value, before any merging."""
        expression = parse_expression(self.expression)
        if (column := column_name(expression)) is not None and self.edges is None:
            labels = table.labels_among(column, self.codes)
            return with_missing(labels, labels.codes < 0) if self.missing else labels
        named = None
        if column is not None:  # A quote may hold a band's own label in place of a number.
            named, table = split_words(table, column, set(self.levels) - {MISSING_LEVEL})
        labels = read_labels(expression, self.edges, table, self.dates)
        if self.missing:
            labels = with_missing(labels, numbers(parse_expression(self.missing), table) > 0)
        return labels if named is None else _overlaid(labels, named)

    def lookup(self, values: tuple[str, ...]) -> Ints:
        """The code of each value, or UNSEEN; and MISSING at the end, where −1 finds it."""
        return np.array([*map(self.codes.get, values, repeat(UNSEEN)), MISSING], dtype=np.intp)


class Basis(Record, frozen=True, kw_only=True):
    """Several curves in one number, each a polynomial between breaks."""

    breaks: list[float]
    coefficients: list[list[list[float]]]
    """By curve, by piece, and by rising power of the distance from the piece's left break."""
    flat: bool
    """Whether the curves are level beyond the outer breaks. If not, the end pieces run on."""

    @np.errstate(over="ignore", invalid="ignore")  # The scorer refuses a row that overflows.
    def at(self, values: Floats) -> Floats:
        """Curves × rows."""
        if len(values) > _MANY_ROWS and np.ptp(values) < _MANY_ROWS / 10:
            # Ages and their like take few whole values, and each is worked out only once.
            low = values.min()
            if ((places := (values - low).astype(np.intp)) + low == values).all():
                by_row: Floats = self.at(low + np.arange(places.max() + 1)).take(places, axis=1)
                return by_row
        breaks = np.array(self.breaks)
        if self.flat:
            values = np.clip(values, breaks[0], breaks[-1])
        piece = np.searchsorted(breaks[1:-1], values, side="right")
        distance = values - breaks[piece]
        result = np.zeros((len(self.coefficients), len(values)))
        for curve, pieces in zip(result, self.coefficients, strict=True):
            for power in np.array(pieces).T[::-1]:
                curve *= distance
                curve += power.take(piece)
        return result


class Numeric(Record, frozen=True, kw_only=True):
    """A number, or a basis of curves in it."""

    name: str
    expression: str
    low: float
    mean: float
    high: float
    """`low`, `mean` and `high` describe the training data."""
    basis: Basis | None = None

    @property
    def width(self) -> int:
        """The number of its columns."""
        return 1 if self.basis is None else len(self.basis.coefficients)

    def values(self, table: Table) -> Floats:
        """Each row's number; NaN where it is missing or undefined."""
        return numbers(parse_expression(self.expression), table)

    def columns(self, values: Floats) -> Floats:
        """Columns × rows."""
        return values[None, :] if self.basis is None else self.basis.at(values)


def band_names(edges: list[float], dates: bool = False) -> tuple[str, ...]:
    """The names of the bands that some edges make, such as <25, [25, 50) and >=50."""
    names = [day_text(edge) if dates else label(float(edge)) for edge in edges]
    inner = [f"[{low}, {high})" for low, high in pairwise(names)]
    return (f"<{names[0]}", *inner, f">={names[-1]}") if names else ("all",)


def with_missing(found: Labels, rows: Bools) -> Labels:
    """A factor in which these rows have MISSING_LEVEL, which comes last if it is new."""
    if not rows.any():
        return found
    levels = tuple(dict.fromkeys([*found.levels, MISSING_LEVEL]))
    return Labels(np.where(rows, np.int32(levels.index(MISSING_LEVEL)), found.codes), levels)


def _overlaid(below: Labels, above: Labels) -> Labels:
    """A factor with the levels of `above` in the rows where that has one."""
    levels = tuple(dict.fromkeys([*below.levels, *above.levels]))
    codes = relabel(above.codes, above.levels, levels).codes
    return Labels(np.where(codes < 0, below.codes, codes), levels)


def read_labels(
    expression: ast.expr, edges: list[float] | None, table: Table, dates: bool = False
) -> Labels:
    """An expression as a factor. Some of its levels may have no rows."""
    column = column_name(expression)
    if column is not None and edges is None:
        return table.narrow_labels(column)
    values = numbers(expression, table)
    if edges is not None:
        codes, levels = _band_codes(values, edges), band_names(edges, dates)
    elif is_boolean(expression):
        codes, levels = (values > 0).astype(np.int8), ("False", "True")
    else:
        return table.with_column("value", values).labels("value")
    missing = np.isnan(values)
    if missing.any():
        codes[missing] = MISSING
    return Labels(codes, levels)


def _band_codes(values: Floats, edges: list[float]) -> Ints:
    if len(edges) > 24:
        return np.searchsorted(edges, values, side="right")
    # For a few edges, comparing with each is several times faster than a search by row.
    codes = np.zeros(len(values), dtype=np.int8)
    for edge in edges:
        codes += (values >= edge).view(np.int8)
    return codes
