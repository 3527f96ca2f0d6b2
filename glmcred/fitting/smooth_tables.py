"""From fitted smooth terms to the tables of a tariff, in forms that any scorer can price.

A curve is one piecewise polynomial. A map, an ordered factor and an interaction of two factors are
lookup tables. Any other interaction is a short sum of products of one effect on each axis.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from msgspec import structs

from glmcred._arrays import Floats, Ints, group_sums
from glmcred.formula.factors import Categorical, Numeric
from glmcred.formula.smooths.axes import LevelAxis, NumberAxis
from glmcred.formula.smooths.term import Smooth, crossed
from glmcred.methods.fitted import Fitted
from glmcred.methods.penalised import smooth_estimates
from glmcred.solvers.penalised.terms import SmoothEstimate
from glmcred.tariff.model import EffectColumn, MultiLevel, Smoothing, Term

_MOST_ERRORS = 50_000
"""Past this many levels × points, an interaction's standard errors are not stored."""


def smooth_records(
    fitted: Fitted, sums: list[Floats]
) -> tuple[list[Term], list[Categorical], list[Numeric]]:
    """The smooth terms, and the factors and numbers that they read.

    `sums` has each record's volume, actual response and expected response.
    """
    terms, numbers = [], []
    factors: dict[str, Categorical] = {}
    for smooth, estimate in smooth_estimates(fitted):
        term, its_numbers = _term(smooth, estimate, sums, fitted.prices_only)
        terms.append(term)
        numbers += its_numbers
        factors |= {a.factor.name: a.factor for a in smooth.axes if isinstance(a, LevelAxis)}
    return terms, list(factors.values()), numbers


def _term(
    smooth: Smooth, estimate: SmoothEstimate, sums: list[Floats], prices_only: bool
) -> tuple[Term, list[Numeric]]:
    by_level = [axis for axis in smooth.axes if isinstance(axis, LevelAxis)]
    by_number = [axis for axis in smooth.axes if isinstance(axis, NumberAxis)]
    sizes = [len(axis.volume) for axis in by_level]
    levels = [codes.ravel() for codes in np.indices(sizes)] if sizes else []
    entries, effects = int(np.prod(sizes)), smooth.table @ estimate.coefficients
    grids = [axis.grid for axis in by_number]
    errors: list[list[float]] = []
    if prices_only:  # A map's errors take longer than its fit.
        errors = [] if by_number else [[0.0]] * entries
    elif not by_number or entries * np.prod([len(grid) for grid in grids]) <= _MOST_ERRORS:
        spreads = [axis.spread for axis in by_level] + [axis.at(axis.grid) for axis in by_number]
        errors = _errors(smooth, estimate, _every_pair(spreads)).reshape(entries, -1).tolist()
    if by_number:
        columns, numbers = _products(smooth, effects, by_level, by_number)
    else:
        by_cell = _every_pair([axis.spread for axis in by_level]) @ effects
        columns = [
            EffectColumn(numbers=[], effects=by_cell.tolist(), errors=[e[0] for e in errors])
        ]
        numbers = []

    entry: Ints = np.zeros_like(sums[0], dtype=np.intp)
    for axis, size in zip(by_level, sizes, strict=True):
        entry = entry * size + axis.codes
    volume, actual, expected = group_sums(entry, sums, entries)
    divisor = np.where(volume > 0, volume, 1.0)
    credibility = None
    if any(axis.open for axis in by_level):
        z = np.zeros(entries) if prices_only else _learnt(smooth, estimate, errors, entries)
        credibility = MultiLevel(parent=None, z=z.tolist())
    places = smooth.places
    term = Term(
        name=smooth.name,
        factors=[axis.factor.name for axis in by_level],
        levels=[
            [axis.factor.levels[code] for code in codes.tolist()]
            for axis, codes in zip(by_level, levels, strict=True)
        ],
        columns=columns,
        volume=volume.tolist(),
        observed=(actual / divisor).tolist(),
        expected=(expected / divisor).tolist(),
        credibility=credibility,
        smoothing=Smoothing(
            kind=smooth.kind,
            edf=estimate.edf,
            points=[grid.tolist() for grid in grids],
            errors=errors if by_number else [],
            places=[]
            if places is None
            else [p if p[0] == p[0] else [] for p in places.coordinates.tolist()],
            degrees=places is not None and places.degrees,
        ),
    )
    return term, numbers


def _every_pair(spreads: list[Any]) -> Any:
    """From the term's points to every combination of these rows, the second's running fastest."""
    rows = np.indices([spread.shape[0] for spread in spreads])
    return crossed([spread[own.ravel()] for spread, own in zip(spreads, rows, strict=True)])


def _errors(smooth: Smooth, estimate: SmoothEstimate, spread: Any) -> Floats:
    errors = np.empty(spread.shape[0])
    for first in range(0, len(errors), 4096):
        rows = spread[first : first + 4096] @ smooth.table
        errors[first : first + 4096] = np.einsum("rc,rc->r", rows @ estimate.covariance, rows)
    return np.asarray(np.sqrt(errors.clip(0)))


def _learnt(
    smooth: Smooth, estimate: SmoothEstimate, errors: list[list[float]], size: int
) -> Floats:
    """For each entry of a map, the share of its prior variance that the data remove."""
    if smooth.kind != "map":
        return np.zeros(size)
    variances = estimate.variances @ np.array([part.penalty for part in smooth.components])
    prior = smooth.axes[0].spread @ np.einsum("pc,pc,c->p", smooth.table, smooth.table, variances)
    left = np.square(errors).ravel() / np.where(prior > 0, prior, 1.0)
    return np.where(prior > 0, 1 - left, 0.0).clip(0, 1)


def _products(
    smooth: Smooth, effects: Floats, by_level: list[LevelAxis], by_number: list[NumberAxis]
) -> tuple[list[EffectColumn], list[Numeric]]:
    """The columns of a term that reads one or two numbers, and those numbers with their curves."""
    grid = effects.reshape(-1, by_number[-1].size)
    if smooth.kind == "curve":
        left, right = np.eye(len(grid)), grid.T
    else:
        left, sizes, right = np.linalg.svd(grid, full_matrices=False)
        rank = max(int(np.sum(sizes > 1e-12 * sizes[0])), 1)
        left, right = left[:, :rank] * sizes[:rank], right[:rank].T
    curves = [left, right] if len(by_number) == 2 else [right]
    numbers = [
        structs.replace(
            axis.number,
            name=smooth.name if len(by_number) == 1 else f"{smooth.name}: {axis.number.name}",
            basis=axis.basis(pieces),
        )
        for axis, pieces in zip(by_number, curves, strict=True)
    ]
    by_entry = by_level[0].spread @ left if by_level else np.ones((1, right.shape[1]))
    columns = [
        EffectColumn(
            numbers=[(number.name, at) for number in numbers],
            effects=pieces.tolist(),
            errors=[None] * len(pieces),
        )
        for at, pieces in enumerate(by_entry.T)
    ]
    return columns, numbers
