"""A tariff from rating tables that someone has typed, in Python or in a file."""

from __future__ import annotations

import ast
import dataclasses
import math
import re
from collections.abc import Mapping
from numbers import Real
from typing import Any, TypeAlias

import pandas as pd
from msgspec.structs import replace

from glmcred._messages import is_positive, listing
from glmcred._version import __version__
from glmcred.errors import FormulaError, TariffError
from glmcred.expressions.evaluate import is_boolean
from glmcred.expressions.missing import missing_test
from glmcred.expressions.nodes import columns_of
from glmcred.formula.factors import MISSING_LEVEL, Categorical, Numeric
from glmcred.formula.variables import Variable, column_variable, parse_variable
from glmcred.table.levels import label
from glmcred.tariff.bands import with_bands
from glmcred.tariff.model import Distribution, EffectColumn, Model, MultiLevel, Part, Term
from glmcred.tariff.storage import revalidated
from glmcred.tariff.typed_frames import name_key, rows_of

RatingTable: TypeAlias = Mapping[Any, float] | pd.Series | pd.DataFrame | float
"""Relativities by level, a two-way grid of them, or one relativity per unit of a number."""

OTHERS = "*"
"""The level that stands for all those that a table does not list."""


def from_tables(
    base_rate: float,
    tables: Mapping[str, RatingTable],
    response: str | None = None,
    exposure: str | None = None,
) -> Model:
    if not is_positive(base_rate):
        raise TariffError(f"base_rate is {base_rate!r}; it must be a number above 0.")
    if not isinstance(tables, Mapping) or not all(isinstance(n, str) and n.strip() for n in tables):
        raise TariffError("tables must give each column's table, as {'area': {'City': 1.3}}.")
    factors: list[Categorical] = []
    numbers, terms = [], []
    for name, table in tables.items():
        if isinstance(table, Real):
            text = ast.unparse(_variable(name).expression)
            numbers.append(Numeric(name=name, expression=text, low=0.0, mean=0.0, high=1.0))
            terms.append(_term(name, [], {(): _effect(name, (), table)}, [(name, 0)]))
        else:
            terms.append(_lookup(name.strip(), table, factors))
    model = of_tables(base_rate, terms, factors, numbers)
    return with_columns(revalidated(model), response, exposure)


def of_tables(
    base_rate: float, terms: list[Term], factors: list[Categorical], numbers: list[Numeric]
) -> Model:
    """A tariff that no fit stands behind."""
    return Model(
        library_version=__version__,
        formula=" × ".join(["base rate", *(term.name for term in terms)]),
        options={"method": "tables"},
        family=Distribution(name="tweedie", link="log", parameters={}),
        response="",
        exposure=None,
        weights=None,
        sources=[],
        converged=True,
        notes=[],
        adjustments=[],
        factors=factors,
        numbers=numbers,
        mean=Part(intercept=math.log(base_rate), terms=terms),
    )


def with_columns(model: Model, response: str | None, exposure: str | None) -> Model:
    """The tariff with the columns of its experience named. A fitted one has its own."""
    for role, name in {"response": response, "exposure": exposure}.items():
        if not name:
            continue
        text, had = ast.unparse(_variable(name).expression), getattr(model, role)
        if model.sources and text != had:
            raise TariffError(
                f"This tariff was fitted with {f'the {role} {had!r}' if had else f'no {role}'}, "
                f"so it cannot take {name!r}. Leave {role} out: it is for tariffs that were typed."
            )
        model = replace(model, **{role: text})
    return model


def split_name(name: str) -> list[str]:
    """The factors of a table's name: a:b, a × b, a x b or a * b, outside any brackets."""
    masked = re.sub(r"\(.*?\)|`.*?`", lambda found: "_" * len(found[0]), name)
    cuts = [found.span() for found in re.finditer(r":|×| [x*] ", masked)]
    ends = [0, *(end for span in cuts for end in span), len(name)]
    return [name[start:stop].strip() for start, stop in zip(ends[::2], ends[1::2], strict=True)]


def _variable(name: str) -> Variable:
    """A name is a column's, such as Power (kW), unless it is a call that a formula could hold."""
    name = name.strip()
    if forced := re.fullmatch(r"C\(([^()`=]+)\)", name):
        return dataclasses.replace(column_variable(forced[1].strip()), name=name)
    try:
        if re.fullmatch(r"[\w.]+\(.*\)|`.*`", name):
            return parse_variable(name)
    except FormulaError:
        pass
    return column_variable(name)


def _lookup(name: str, table: Any, factors: list[Categorical]) -> Term:
    """The term of one table. Its factors are added to `factors`."""
    variables = [_variable(part) for part in split_name(name)]
    effects: dict[tuple[str, ...], float] = {}
    for given, value in rows_of(name, table, [_names(variable) for variable in variables]):
        if isinstance(given, str) and len(variables) > 1:
            given = tuple(given.split(":"))
        key = tuple(map(label, given if isinstance(given, tuple) else (given,)))
        key = (OTHERS,) if set(key) == {OTHERS} else key
        if key != (OTHERS,) and (len(key) != len(variables) or not all(key) or OTHERS in key):
            raise TariffError(
                f"In the table of {name}, {given!r} must give one level for each of "
                f"{listing(v.name for v in variables)}. Write {MISSING_LEVEL} for a missing value, "
                f"and {OTHERS} alone for all that the table does not list."
            )
        if key in effects:
            raise TariffError(f"The table of {name} lists {':'.join(key)!r} twice.")
        effects[key] = _effect(name, key, value)
    others = effects.pop((OTHERS,), None)
    if not effects:
        raise TariffError(f"The table of {name} has no levels.")
    base, names = min(effects, key=lambda key: abs(effects[key])), []
    for at, variable in enumerate(variables):
        factor = _factor(variable, list(dict.fromkeys(key[at] for key in effects)), base[at])
        if not (variable.name.startswith("C(") or is_boolean(variable.expression)):
            factor = with_bands(factor, catch_all=others is not None)
        names.append(_shared(factor, factors))
    term = _term(name, names, effects, [])
    if others is None:
        return term
    return replace(
        term,
        columns=[replace(term.columns[0], absent=others)],
        credibility=MultiLevel(parent=None, z=[1.0] * len(effects)),
    )


def _names(variable: Variable) -> set[str]:
    """What a frame may call a factor: C(ncd) is also ncd."""
    columns = columns_of(variable.expression)
    return set(map(name_key, [variable.name, *(columns if len(columns) == 1 else [])]))


def _effect(name: str, key: tuple[str, ...], value: Any) -> float:
    if not is_positive(value):
        place = f"{name}[{':'.join(key)}]" if key else name
        raise TariffError(f"The relativity of {place} is {value!r}; it must be a number above 0.")
    return math.log(value)


def _factor(variable: Variable, levels: list[str], base: str) -> Categorical:
    text = ast.unparse(variable.expression)
    factor = Categorical(name=variable.name, expression=text, levels=levels, base=base)
    if MISSING_LEVEL in levels:
        test = missing_test(variable.expression)
        factor = replace(factor, missing=test and ast.unparse(test))
    return factor


def _shared(factor: Categorical, factors: list[Categorical]) -> str:
    """The name of a factor, which is an earlier table's if that has the very same levels."""
    for other in factors:
        if (other.expression, other.edges, other.merged, set(other.levels)) == (
            factor.expression,
            factor.edges,
            factor.merged,
            set(factor.levels),
        ):
            return other.name
    if any(other.name == factor.name for other in factors):
        factor = replace(factor, name=f"{factor.name} ({len(factors) + 1})")
    factors.append(factor)
    return factor.name


def _term(
    name: str,
    factors: list[str],
    effects: dict[tuple[str, ...], float],
    numbers: list[tuple[str, int]],
) -> Term:
    size = len(effects)
    return Term(
        name=name,
        factors=factors,
        levels=[list(levels) for levels in zip(*effects, strict=True)],
        columns=[EffectColumn(numbers=numbers, effects=[*effects.values()], errors=[None] * size)],
        volume=[0.0] * size,
        observed=[0.0] * size,
        expected=[0.0] * size,
    )
