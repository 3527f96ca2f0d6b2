"""Making two tariffs read each column alike, before they are multiplied, added or compared."""

from __future__ import annotations

import ast
from collections.abc import Iterator, Mapping

from msgspec.structs import replace

from glmcred._messages import warn
from glmcred.errors import ModelError, ModelWarning
from glmcred.expressions.nodes import column_name, column_node, columns_of, renamed
from glmcred.expressions.syntax import parse_expression
from glmcred.formula.factors import Categorical
from glmcred.table.levels import folded
from glmcred.table.notation import same_currency
from glmcred.table.reading import LARGEST_FRACTION, Reading
from glmcred.table.synonyms import respell
from glmcred.table.table import header_of
from glmcred.tariff.entries import (
    columns_read,
    level_column,
    members_of,
    rewritten,
    with_perils,
    with_predictors,
)
from glmcred.tariff.model import Model, Part, Range


def agreed(first: Model, second: Model) -> tuple[Model, Model]:
    """The same two tariffs, each of which now takes a quote as the other does.

    Codes keep their leading zeros, and percentages their sign. A conflict that no rule can settle
    is named.
    """
    second = _named_like(second, first)
    first = _named_like(first, second)
    for column, (one, other) in _shared_readings(first, second):
        _check(column, one, other)
    first = respelt_like(first, second, padding_only=True)
    return first, respelt_like(second, first)


def respelt_like(model: Model, other: Model, *, padding_only: bool = False) -> Model:
    """The tariff, reading levels and percentages as `other` does."""
    known: dict[str, dict[str, None]] = {}
    readings: dict[str, Reading] = {}
    for member in members_of(other):
        readings |= member.readings
        for factor in member.factors:
            if column := level_column(factor):
                known.setdefault(column, {}).update(dict.fromkeys(factor.codes))

    def respelt(member: Model) -> Model:
        for column, reading in readings.items():
            if reading.unit == "%" and reading.fractions and _is_in_hundredths(member, column):
                member = _in_fractions(member, column, reading)
        for factor in member.factors:
            if (column := level_column(factor) or "") in known:
                names = _padded(factor, known[column])
                if not (names or padding_only):
                    names = _synonyms(factor, known[column], readings.get(column))
                if names:
                    member = _with_levels(member, factor, names, readings.get(column))
        return with_perils(member, respelt)

    return respelt(model)


def _shared_readings(first: Model, second: Model) -> Iterator[tuple[str, tuple[Reading, Reading]]]:
    one, other = (
        {column: each for member in members_of(model) for column, each in member.readings.items()}
        for model in (first, second)
    )
    return ((column, (one[column], other[column])) for column in one if column in other)


def _check(column: str, one: Reading, other: Reading) -> None:
    units = one.unit, other.unit
    if all(units) and units[0] != units[1] and ("%" in units or not same_currency(*units)):
        raise ModelError(
            f"One tariff reads {column} in {units[0]} and the other in {units[1]}, so no quote "
            "suits both. Convert the column, and fit one of them again."
        )
    if {one.day_first, other.day_first} == {True, False}:
        warn(
            f"One tariff reads the dates in {column} with the day first, and the other with the "
            "month first. Write the dates of quotes as 2025-01-31.",
            ModelWarning,
        )
    if {one.decimal, other.decimal} == {".", ","}:
        warn(
            f"One tariff reads {column} with a decimal point, and the other with a decimal comma. "
            "Give quotes as numbers, and not as text.",
            ModelWarning,
        )


def _named_like(model: Model, other: Model) -> Model:
    """The tariff with its columns spelt as the other's are: its Area reads the column area.

    A fit keeps its spelling if either tariff's data may have had both columns.
    """
    columns = columns_read(model)
    header = header_of([name for name in columns_read(other) if name not in columns])
    names = {name: header.resolve(name) for name in filter(header.has, columns)}
    ours, theirs = ([s for m in members_of(each) for s in m.sources] for each in (model, other))
    if ours and any(source.case_matters for source in ours + theirs):
        return model
    return with_column_names(model, names)


def with_column_names(model: Model, names: Mapping[str, str]) -> Model:
    """The same tariff, reading some columns by other `names`. Its tables keep theirs."""

    def spelt(text: str) -> str:
        node = parse_expression(text)
        return ast.unparse(renamed(node, names)) if names.keys() & columns_of(node) else text

    def variable(name: str) -> str:
        """A curve's variable is a column's bare name, or else an expression."""
        return names.get(name, name) if name in read else spelt(name)

    def records(member: Model) -> Model:
        return replace(
            with_perils(member, records),
            profiles=[replace(p, column=variable(p.column)) for p in member.profiles],
            readings={names.get(name, name): each for name, each in member.readings.items()},
            ranges={names.get(name, name): each for name, each in member.ranges.items()},
        )

    read = columns_read(model)
    return records(rewritten(model, spelt)) if any(a != b for a, b in names.items()) else model


def _padded(factor: Categorical, known: Mapping[str, None]) -> dict[str, str]:
    """For codes that have lost the leading zeros that the known ones have, their full spelling."""
    if any(code[:1] == "0" and code.isdecimal() and code != "0" for code in factor.codes):
        return {}
    full = {
        code.lstrip("0") or "0": code
        for code in known
        if code[:1] == "0" and code.isdecimal() and code != "0"
    }
    names = {code: full[code] for code in factor.codes if code in full and code not in known}
    if names and len(widths := {len(code) for code in known if code.isdecimal()}) == 1:
        width = widths.pop()  # So a code that only this tariff has is padded too.
        return {c: c.zfill(width) for c in factor.codes if c.isdecimal() and len(c) < width}
    return names


def _synonyms(
    factor: Categorical, known: Mapping[str, None], reading: Reading | None
) -> dict[str, str]:
    """The known level that each other one means: 0.5 for 50%, or Diesel for DIESEL."""
    new = [level for level in factor.codes if level not in known]
    unmatched = [level for level in known if level not in factor.codes] if new else []
    alike: dict[str, list[str]] = {}
    for level in unmatched:
        alike.setdefault(folded(level), []).append(level)
    names = dict(zip(new, respell(new, set(unmatched), reading), strict=True)) if alike else {}
    names |= {
        level: alike[key][0] for level in new if len(alike.get(key := folded(level), ())) == 1
    }
    names = {old: name for old, name in names.items() if old != name}
    return names if len(set(names.values())) == len(names) else {}


def _with_levels(
    model: Model, factor: Categorical, names: Mapping[str, str], reading: Reading | None
) -> Model:
    def renamed(levels: list[str]) -> list[str]:
        return [names.get(level, level) for level in levels]

    def restated(part: Part) -> Part:
        terms = [
            replace(
                term,
                levels=[
                    renamed(levels) if name == factor.name else levels
                    for name, levels in zip(term.factors, term.levels, strict=True)
                ],
            )
            for term in part.terms
        ]
        return replace(part, terms=terms)

    column = str(level_column(factor))
    merged = dict(zip(renamed([*factor.merged]), renamed([*factor.merged.values()]), strict=True))
    # A word in the old spelling keeps its price. A code without its zeros is refused, as ever.
    merged |= {old: merged.get(new, new) for old, new in names.items() if not old.isdecimal()}
    new = replace(
        factor, levels=renamed(factor.levels), base=renamed([factor.base])[0], merged=merged
    )
    readings = {name: each for name, each in model.readings.items() if name != column}
    return replace(
        with_predictors(model, restated),
        factors=[new if each is factor else each for each in model.factors],
        readings=readings | ({column: reading} if reading else {}),
        limits=[
            replace(limit, levels=renamed(limit.levels))
            if limit.column == column and limit.levels
            else limit
            for limit in model.limits
        ],
    )


def _is_in_hundredths(model: Model, column: str) -> bool:
    """Whether a tariff knows a column by plain numbers, such as 50, too large to be shares."""
    if reading := model.readings.get(column):
        return reading.kind == "number" and not reading.unit and not reading.fractions
    factors = [f for f in model.factors if column_name(parse_expression(f.expression)) == column]
    values = [edge for factor in factors for edge in factor.edges or ()]
    values += [float(v) for f in factors if f.edges is None for v in f.codes if v.isdecimal()]
    return max(values, default=0) > LARGEST_FRACTION


def _in_fractions(model: Model, column: str, reading: Reading) -> Model:
    """The tariff that prices 0.5 as it priced 50."""
    name = ast.unparse(column_node(column))

    class Rescaler(ast.NodeTransformer):
        def visit(self, node: ast.AST) -> ast.AST:
            if ast.unparse(node) == name:
                # 0.29 × 100 is just under 29, which may be the edge of a band.
                return parse_expression(f"round({name} * 100000000000) / 1000000000")
            return node if ast.unparse(node) == f"is_missing({name})" else self.generic_visit(node)

    def rescaled(text: str) -> str:
        return ast.unparse(Rescaler().visit(ast.parse(text, mode="eval").body))

    def share(value: float | None) -> float | None:
        return None if value is None else value / 100

    model = with_predictors(model, lambda p: replace(p, offsets=list(map(rescaled, p.offsets))))
    return replace(
        model,
        factors=[replace(each, expression=rescaled(each.expression)) for each in model.factors],
        numbers=[replace(each, expression=rescaled(each.expression)) for each in model.numbers],
        readings=model.readings | {column: reading},
        profiles=[
            replace(p, typical=p.typical / 100, points=[x / 100 for x in p.points])
            if p.column == column
            else p
            for p in model.profiles
        ],
        ranges={
            name: Range(low=each.low / 100, high=each.high / 100, whole=False)
            if name == column
            else each
            for name, each in model.ranges.items()
        },
        limits=[
            replace(each, low=share(each.low), high=share(each.high))
            if each.column == column
            else each
            for each in model.limits
        ],
    )
