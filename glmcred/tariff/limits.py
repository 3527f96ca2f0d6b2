"""The values that a tariff agrees to price, and those that are only far from its data."""

from __future__ import annotations

import ast
import math
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any

from msgspec.structs import replace

from glmcred._messages import listing, suggestion
from glmcred.errors import ModelError
from glmcred.expressions.missing import missing_test
from glmcred.expressions.nodes import call, column_node
from glmcred.expressions.syntax import parse_expression
from glmcred.formula.factors import MISSING_LEVEL, Categorical, Numeric
from glmcred.table.dates import day_number
from glmcred.table.levels import label
from glmcred.tariff.alignment import unused_name
from glmcred.tariff.entries import (
    as_typed,
    blank_term,
    columns_read,
    members_of,
    variable_in,
)
from glmcred.tariff.history import recorded
from glmcred.tariff.inputs import Input, inputs
from glmcred.tariff.model import Aliasing, EffectColumn, Limit, Model, Part
from glmcred.tariff.naming import folded

LISTED, SEEN = "listed", "seen"
_CHECK = "limits of "


def plain_limits(limits: Any) -> dict[str, Any]:
    """The limits as a step records them, in which a range is told from a list of two levels."""
    if not isinstance(limits, Mapping) or not limits:
        raise ModelError("Give the limits as a mapping, such as {'age': (17, 99)}.")
    plain = dict(limits)
    for name, given in limits.items():
        if isinstance(given, tuple) and len(given) == 2:
            ends = zip(("low", "high"), given, strict=True)
            plain[name] = {
                k: v for k, v in ends if v is not None and v not in (math.inf, -math.inf)
            }
        elif isinstance(given, set | frozenset):
            plain[name] = sorted(given, key=label)
    return plain


def limited(model: Model, limits: Mapping[str, Any]) -> Model:
    """The tariff with these limits, each in place of any that it has on the same column."""
    needed, derived = inputs(model), _derived(model)
    new = []
    for name, given in limits.items():
        known = {**{column: column for column in needed}, **derived}
        matches = [name] if name in known else [k for k in known if folded(k) == folded(name)]
        if len(matches) != 1:
            raise ModelError(
                f"The tariff does not read {name!r}.{suggestion(name, known)} It reads: "
                f"{listing(known, 20) or 'no column'}."
            )
        column = matches[0]
        each = needed.get(column, Input(is_number=True))
        node = column_node(column) if column in needed else parse_expression(derived[column])
        expression = ast.unparse(call("date", node) if each.is_date else node)
        new.append(_limit(Limit(column=column, expression=expression), each, given))
    kept = [limit for limit in model.limits if all(limit.column != n.column for n in new)]
    readings = {k: v for member in members_of(model)[::-1] for k, v in member.readings.items()}
    columns = [limit.column for limit in new if limit.column in readings]
    changed = replace(
        model, limits=[*kept, *new], readings={k: readings[k] for k in columns} | model.readings
    )
    words = "; ".join(f"{limit.column}: {limit.text}" for limit in new)
    return recorded(
        model, changed, "limits", f"Only quotes within these limits are priced. {words}."
    )


def _derived(model: Model) -> dict[str, str]:
    """The numbers that are worked out from several columns, such as an age, by their names."""
    names = [variable_in(text) for member in members_of(model) for text in member.expressions()]
    columns = columns_read(model)
    return {as_typed(n): n for n in names if n not in columns and as_typed(n) not in columns}


def _limit(limit: Limit, column: Input, given: Any) -> Limit:
    name, numeric = limit.column, column.kind in ("number", "date")
    if given == LISTED and column.has_table:
        return replace(limit, levels=[level for level in column.levels if level != MISSING_LEVEL])
    if given == SEEN and column.span:
        return replace(limit, low=column.span[0], high=column.span[1])
    if isinstance(given, list) and given and not numeric:
        levels = [label(level) for level in given]
        if not all(levels):
            raise ModelError(f"The limits of {name} list an empty value, which is no level.")
        return replace(limit, levels=list(dict.fromkeys(levels)))
    if isinstance(given, list) and len(given) == 2:
        given = dict(zip(("low", "high"), given, strict=True))
    ordered = numeric or all(
        level.lstrip("-").replace(".", "").isdecimal() for level in column.levels
    )
    if not (isinstance(given, Mapping) and given and set(given) <= {"low", "high"} and ordered):
        forms = f"a range such as (17, 99), or {SEEN!r} for that of a fit's data"
        forms = forms if numeric else f"{LISTED!r}, or " * column.has_table + "a list of levels"
        raise ModelError(f"The limits of {name} are {given!r}; they must be {forms}.")
    low, high = (_end(name, given.get(end), column.is_date) for end in ("low", "high"))
    if low is not None and high is not None and low > high:
        raise ModelError(f"The limits of {name} end before they start.")
    return replace(limit, low=low, high=high)


def _end(name: str, value: Any, is_date: bool) -> float | None:
    if value is None:
        return None
    if is_date:
        return float(day_number(value, option=f"The limit of {name},"))
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ModelError(f"A limit of {name} is {value!r}; it must be a number, or None.")
    return float(value)


def as_checks(model: Model) -> Model:
    """The tariff with each limit as a predictor that must be 0, which every export can write."""
    for limit in model.limits:
        taken = [each.name for each in model.factors] + [each.name for each in model.numbers]
        name = unused_name(_CHECK + limit.column, taken, "again")
        lacking = ast.unparse(missing_test(parse_expression(limit.expression)) or ast.Constant(0))
        if limit.levels is None:
            # A missing value is for the terms to price or refuse.
            text = f"where({lacking}, 0, {' + '.join(_breaches(limit))})"
            number = Numeric(name=name, expression=text, low=0.0, mean=0.0, high=1.0)
            column = EffectColumn(numbers=[(name, 0)], effects=[1.0], errors=[None])
            model, term = (
                replace(model, numbers=[*model.numbers, number]),
                blank_term(name, [column]),
            )
        else:
            levels = [*limit.levels, MISSING_LEVEL]
            factor = Categorical(
                name=name,
                expression=limit.expression,
                levels=levels,
                base=levels[0],
                missing=lacking,
            )
            size = len(levels)
            column = EffectColumn(
                numbers=[], effects=[0.0] * size, errors=[None] * size, absent=1.0
            )
            model = replace(model, factors=[*model.factors, factor])
            term = blank_term(name, [column], {name: levels})
        check = Aliasing(shift=Part(intercept=0.0, terms=[term]), tolerance=0.5)
        model = replace(model, aliasing=[*model.aliasing, check])
    return replace(model, limits=[])


def limit_checked(shift: Part) -> str | None:
    """The column whose limits a predictor from `as_checks` tests; None for any other."""
    name = shift.terms[0].name if shift.terms else ""
    return name.removeprefix(_CHECK) if name.startswith(_CHECK) else None


def _breaches(limit: Limit) -> Iterator[str]:
    for sign, end in (("<", limit.low), (">", limit.high)):
        if end is not None:
            yield f"where(({limit.expression}) {sign} {end!r}, 1, 0)"
