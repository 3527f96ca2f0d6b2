"""A tariff's tables, made ready for export."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd
from msgspec.structs import replace

from glmcred._arrays import Floats
from glmcred.formula.factors import Basis, Categorical, Numeric
from glmcred.tariff.curves import curve_columns, curve_table, grid_table, numbers_of
from glmcred.tariff.limits import as_checks
from glmcred.tariff.model import EffectColumn, Model, MultiLevel, Part, Term
from glmcred.tariff.tables import normal_quantile


def is_additive(model: Model, part: Part) -> bool:
    """Whether a part's effects add to the rate, and so have no relativities."""
    return model.link_of(part).additive


def is_lone_curve(term: Term) -> bool:
    """Whether a term is one number or curve times 1, as `prepared` leaves a spline."""
    [first, *others] = term.columns
    return not (term.factors or others) and len(first.numbers) == 1 and first.effects == [1.0]


def corners(basis: Basis, index: int) -> Floats | None:
    """A curve's value at each break, if it is straight between them and level beyond."""
    pieces = np.array(basis.coefficients[index])
    if not basis.flat or pieces.shape[1] < 2 or pieces[:, 2:].any():
        return None
    ends = pieces[:, 0] + pieces[:, 1] * np.diff(basis.breaks)
    joined = np.allclose(ends[:-1], pieces[1:, 0], rtol=0, atol=1e-12)
    return np.append(pieces[:, 0], ends[-1]) if joined else None


def readable_tables(model: Model) -> Iterator[tuple[str, pd.DataFrame]]:
    """Each curve as `Tariff.curve` gives it, and each smooth interaction of numbers as a grid."""
    for column in curve_columns(model):
        yield f"Curve of {column}", curve_table(model, column)
    for part in model.parts.values():
        for term in part.terms:
            if term.smoothing and term.smoothing.kind == "interaction" and numbers_of(model, term):
                yield f"Grid of {term.name}", grid_table(model, part, term, 0.05)


def estimates(column: EffectColumn, *, exponential: bool) -> Floats:
    """The effects and their 95% limits, as three rows; or the relativities and theirs."""
    margin = normal_quantile(0.05) * np.array(column.errors, dtype=float)
    effects = np.array(column.effects)
    values = np.array([effects, effects - margin, effects + margin])
    with np.errstate(over="ignore"):
        return np.exp(values) if exponential else values


def prepared(model: Model) -> Model:
    """The same prices, with each plain spline as one curve and each main effect's table full."""
    model = as_checks(model)
    # An edit cancels the fitted curve as it stood, whatever a workbook then does to that.
    shared = {
        n.name
        for p in model.parts.values()
        for t in p.terms
        if t.edited
        for n in numbers_of(model, t)
    }
    numbers = {number.name: number for number in model.numbers}
    factors = {factor.name: factor for factor in model.factors}
    parts = {
        name: replace(
            part, terms=[_full(_one_curve(t, numbers, shared), factors) for t in part.terms]
        )
        for name, part in model.parts.items()
    }
    return replace(
        model,
        numbers=list(numbers.values()),
        aliasing=[replace(each, shift=_sparse(each.shift)) for each in model.aliasing],
        perils=[replace(peril, model=prepared(peril.model)) for peril in model.perils],
        **parts,
    )


def _sparse(shift: Part) -> Part:
    """A shift whose tables give 0 for any level that they lack, as a multi-level term's do."""
    terms = [
        replace(term, credibility=MultiLevel(parent=None, z=[0.0] * len(term.volume)))
        if term.factors
        else term
        for term in shift.terms
    ]
    return replace(shift, terms=terms)


def _one_curve(term: Term, numbers: dict[str, Numeric], shared: set[str]) -> Term:
    """A term whose curves are summed into a new entry of `numbers`, if it is a spline alone."""
    read = [pair for column in term.columns for pair in column.numbers]
    if term.factors or len(read) != len(term.columns) or len({name for name, _ in read}) != 1:
        return term
    number = numbers[read[0][0]]
    if number.basis is None or not all(column.numbers for column in term.columns):
        return term
    if is_lone_curve(term) and (term.edited or number.name not in shared):
        return term
    curves = np.array(number.basis.coefficients)[[at for _, at in read]]
    curve = np.tensordot([column.effects[0] for column in term.columns], curves, 1)
    name = number.name
    while name in numbers:
        name += " "
    basis = replace(number.basis, coefficients=[curve.tolist()])
    numbers[name] = replace(number, name=name, basis=basis)
    column = EffectColumn(numbers=[(name, 0)], effects=[1.0], errors=[None])
    return replace(term, columns=[column], covariance=None)


def _full(term: Term, factors: Mapping[str, Categorical]) -> Term:
    """A main effect with an entry for each level of its factor; an added one has no effect."""
    if term.credibility or len(term.factors) != 1:
        return term
    listed = set(term.levels[0])
    absent = [level for level in factors[term.factors[0]].levels if level not in listed]
    zeros, blanks = [0.0] * len(absent), [math.nan] * len(absent)
    return replace(
        term,
        levels=[term.levels[0] + absent],
        columns=[
            replace(c, effects=c.effects + zeros, errors=[*c.errors, *[None] * len(absent)])
            for c in term.columns
        ],
        volume=term.volume + zeros,
        observed=term.observed + blanks,
        expected=term.expected + blanks,
    )
