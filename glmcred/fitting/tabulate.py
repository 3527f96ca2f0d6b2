"""From a solution to the tables of a tariff."""

from __future__ import annotations

import ast
import hashlib
import math
from itertools import combinations_with_replacement, pairwise
from pathlib import PurePath
from typing import Any

import msgspec
import numpy as np
import pandas as pd

from glmcred._arrays import Bools, Floats, Ints, chunks, group_sums
from glmcred._batched import is_batched
from glmcred._version import __version__
from glmcred.expressions.nodes import columns_of
from glmcred.fitting.profiling import with_profiles
from glmcred.fitting.smooth_tables import smooth_records
from glmcred.fitting.unbounded import ZERO
from glmcred.formula.design import Block, Design
from glmcred.formula.encoder import CodedFactor
from glmcred.formula.groups import Group
from glmcred.methods.fitted import Fitted
from glmcred.methods.problem import Problem
from glmcred.solvers.posterior import TermEstimate
from glmcred.solvers.regression import Solution
from glmcred.table.table import Table, facts_of
from glmcred.tariff.basis import of_fit
from glmcred.tariff.entries import columns_read, in_reading_order, pruned
from glmcred.tariff.inputs import inputs
from glmcred.tariff.model import (
    Aliasing,
    Distribution,
    EffectColumn,
    Model,
    MultiLevel,
    Part,
    Range,
    Source,
    Term,
)

_ALIASING_TOLERANCE = 1e-5
"""A row of the data gives under 1e-7, and a quote that is one level away from them about 1."""


def named_estimates(problem: Problem, solution: Solution) -> list[tuple[Design, Floats, Floats]]:
    """For the mean and any zero part: its design, and the named coefficients and covariance."""
    assert solution.covariance is not None
    parts = [(problem.design, solution.coefficients)]
    if problem.zero_design and solution.family.has_zero_part:
        parts.append((problem.zero_design, solution.zero_coefficients))
    by_part, start = [], 0
    for design, coefficients in parts:
        span = slice(start, start := start + len(coefficients))
        of_part, unknown = _known(solution.covariance[span, span])
        covariance = design.expand_covariance(of_part)
        covariance[design.kept[unknown], design.kept[unknown]] = np.nan
        by_part.append((design, design.expand(coefficients), covariance))
    return by_part


def _known(covariance: Floats) -> tuple[Floats, Bools]:
    """A covariance with 0 for what is unknown, and the coefficients that have no variance."""
    unknown = np.isnan(np.diag(covariance))
    return covariance if np.isfinite(covariance).all() else np.nan_to_num(covariance), unknown


def coefficient_frame(problem: Problem, solution: Solution) -> pd.DataFrame:
    """The estimate and standard error of each column that is not aliased."""
    frames = []
    parts = named_estimates(problem, solution)
    for prefix, (design, values, covariance) in zip(("", ZERO), parts, strict=False):
        columns = {"estimate": values, "se": np.sqrt(np.diag(covariance).clip(0))}
        frame = pd.DataFrame(columns, [prefix + name for name in design.names])
        frames.append(frame.iloc[design.kept])
    return pd.concat(frames)


def tabulate(
    fitted: Fitted,
    flagged: dict[str, Bools],
    converged: bool,
    notes: list[str],
) -> Model:
    problem, solution = fitted.problem, fitted.shown
    observations, roles = problem.regression.observations, problem.portfolio.roles
    weight = observations.weight
    uncapped = problem.portfolio.uncapped
    actual = observations.weighted_rate if uncapped is None else weight * uncapped
    sums = [weight, actual, weight * fitted.rates()]
    estimates = named_estimates(problem, solution)
    mean, *zero = (
        _part(*estimate, sums, flagged, prefix)
        for estimate, prefix in zip(estimates, ("", ZERO), strict=False)
    )
    random = _random_terms(problem, solution, sums, zero=False)
    if zero:
        terms = zero[0].terms + _random_terms(problem, solution, sums, zero=True)
        zero = [msgspec.structs.replace(zero[0], terms=terms)]
    smooths, smooth_factors, smooth_numbers = smooth_records(fitted, sums)
    mean = msgspec.structs.replace(mean, terms=mean.terms + smooths)
    scale = None
    if fitted.scales_outside:
        scale = Part(intercept=0.0, terms=random)
    else:
        mean = msgspec.structs.replace(mean, terms=mean.terms + random)

    encoder, family, source = problem.encoder, solution.family, problem.portfolio.table.source
    factors = [coded.factor for coded in encoder.factors.values()]
    model = Model(
        library_version=__version__,
        formula=problem.plan.formula.text,
        options=problem.plan.options.recorded() | {"method": fitted.method.name},
        family=Distribution(name=family.name, link=family.link.name, parameters=family.parameters),
        response=ast.unparse(roles.response),
        exposure=ast.unparse(roles.exposure) if roles.exposure else None,
        weights=ast.unparse(roles.weights) if roles.weights else None,
        sources=[
            Source(
                file=source and PurePath(source).name,
                rows=observations.rows,
                volume=float(sums[0].sum()),
                actual=float(sums[1].sum()),
                expected=float(sums[2].sum()),
                fingerprint="" if fitted.prices_only else _fingerprint(problem),
                developed=facts_of(problem.portfolio.table).get("developed", False),
                case_matters=problem.plan.case_matters,
            )
        ],
        converged=converged,
        notes=notes,
        adjustments=problem.adjustments,
        factors=list({f.name: f for f in (*factors, *smooth_factors)}.values()),
        numbers=[*(coded.number for coded in encoder.numbers.values()), *smooth_numbers],
        mean=mean,
        zero=zero[0] if zero else None,
        scale=scale,
        aliasing=[estimate for design, _, _ in estimates if (estimate := _aliasing(design))],
    )
    model, table = pruned(model), problem.portfolio.table
    volumes = [
        column for node in (roles.exposure, roles.weights) if node for column in columns_of(node)
    ]
    readings = table.readings(filter(table.has, [*columns_read(model), *volumes]))
    model = msgspec.structs.replace(model, readings=readings)
    if fitted.prices_only:
        return model
    model = msgspec.structs.replace(model, basis=of_fit(model, table), ranges=_ranges(model, table))
    return in_reading_order(
        with_profiles(model, problem.portfolio.rows, sums, problem.design, estimates[0][2])
    )


def _ranges(model: Model, table: Table) -> dict[str, Range]:
    """The values of each column that the tariff reads as a number or a date."""
    ranges = {}
    for column, each in inputs(model).items():
        if each.kind in ("number", "date") and table.has(column):
            values = table.dates(column) if each.is_date else table.numbers(column)
            low, high = float(np.fmin.reduce(values)), float(np.fmax.reduce(values))
            if math.isfinite(high - low):
                whole = not any(
                    (values[run] > np.floor(values[run])).any() for run in chunks(len(values))
                )
                ranges[column] = Range(low=low, high=high, whole=whole)
    return ranges


def _part(
    design: Design,
    coefficients: Floats,
    covariance: Floats,
    sums: list[Floats],
    flagged: dict[str, Bools],
    prefix: str,
) -> Part:
    matrix = design.predictor.design
    by_cell = [matrix.cell_sums(values) for values in sums]
    terms = []
    for block in design.blocks:
        columns = []
        for position, curve in enumerate(block.curves):
            span = block.columns(position)
            of_block, unknown = _known(covariance[span, span])
            variances = block.variances(of_block).clip(0)
            variances[abs(block.quick_coding) @ unknown.astype(float) > 0] = np.nan
            columns.append(
                EffectColumn(
                    numbers=_numbers(block, curve),
                    effects=(block.quick_coding @ coefficients[span]).tolist(),
                    errors=_optional(np.sqrt(variances)),
                )
            )
        joint = covariance[block.span, block.span]
        terms.append(
            Term(
                name=block.name,
                columns=columns,
                flagged=np.flatnonzero(flagged.get(prefix + block.name, [])).tolist(),
                covariance=None if block.factors or np.isnan(joint).any() else joint.tolist(),
                **_entries(block.factors, block.levels, block.entry_of_cell, by_cell),
            )
        )
    intercept = float(coefficients[0]) if design.intercept else 0.0
    return Part(intercept=intercept, terms=terms, offsets=design.offsets)


def _numbers(block: Block, curve: tuple[int, ...]) -> list[tuple[str, int]]:
    return [(coded.number.name, at) for coded, at in zip(block.numbers, curve, strict=True)]


def _aliasing(design: Design) -> Aliasing | None:
    """The design's undetermined coefficients as tables, if they could stop any quote's price."""
    if (shift := design.undetermined) is None:
        return None
    terms = []
    for block in design.blocks:
        size = block.coding.shape[0]
        columns = [
            EffectColumn(
                numbers=_numbers(block, curve), effects=effects.tolist(), errors=[None] * size
            )
            for position, curve in enumerate(block.curves)
            if (effects := block.quick_coding @ shift[block.columns(position)]).any()
        ]
        if columns:
            zeros = [0.0] * size
            keys = _keys(block.factors, block.levels)
            terms.append(
                Term(
                    name=block.name,
                    columns=columns,
                    volume=zeros,
                    observed=zeros,
                    expected=zeros,
                    **keys,
                )
            )
    read = {name for term in terms for name in term.factors}
    # One table of all these factors lists only the combinations in the data, and refuses the rest.
    listed = any(read <= {coded.factor.name for coded in b.factors} for b in design.blocks)
    if listed and not any(column.numbers for term in terms for column in term.columns):
        return None
    intercept = float(shift[0]) if design.intercept else 0.0
    return Aliasing(shift=Part(intercept=intercept, terms=terms), tolerance=_ALIASING_TOLERANCE)


def _random_terms(
    problem: Problem, solution: Solution, sums: list[Floats], *, zero: bool
) -> list[Term]:
    """The multi-level terms of the mean, or those of the zero part."""
    groups = problem.groups
    chains = problem.chains
    parents = {b: groups[a].name for chain in chains for a, b in pairwise(chain)}
    design = problem.zero_design if zero and problem.zero_design else problem.design
    ordinary = {block.name for block in design.blocks}

    def distinct(name: str) -> str:
        # A factor may have an ordinary term and a random slope, and each needs its own table.
        name = name.removeprefix(ZERO * zero)
        return f"{name} (random)" if name in ordinary else name

    terms = []
    for index, (group, estimate) in enumerate(zip(groups, solution.terms, strict=True)):
        if group.term.zero != zero:
            continue
        parent = distinct(parents[index]) if index in parents else None
        terms.append(
            Term(
                name=distinct(group.name),
                columns=_random_columns(group, estimate),
                flagged=np.flatnonzero(np.isnan(estimate.errors[:, 0])).tolist(),
                credibility=MultiLevel(parent=parent, z=estimate.z.tolist()),
                **_entries(group.factors, group.levels, group.term.codes, sums),
            )
        )
    return terms


def _random_columns(group: Group, estimate: TermEstimate) -> list[EffectColumn]:
    """A new level's effects b are unknown, so its price is the mean of exp(z'b): exp(z'Σz / 2).

    Each product of two entries of z that is not already a column becomes one, with no effects.
    """
    numbers = [[(n.number.name, 0) for n in slope] for slope in group.columns.values()]
    columns = {
        tuple(sorted(slope)): EffectColumn(
            numbers=slope,
            effects=estimate.effects[:, position].tolist(),
            errors=_optional(estimate.errors[:, position]),
        )
        for position, slope in enumerate(numbers)
    }
    size, covariance = len(estimate.effects), estimate.absent_covariance
    for a, b in combinations_with_replacement(range(len(numbers)), 2):
        if covariance is not None and covariance[a, b]:
            key = tuple(sorted(numbers[a] + numbers[b]))
            blank = EffectColumn(numbers=list(key), effects=[0.0] * size, errors=[None] * size)
            column = columns.get(key, blank)
            absent = column.absent + float(covariance[a, b]) / (1 + (a == b))
            columns[key] = msgspec.structs.replace(column, absent=absent)
    return list(columns.values())


def _entries(
    factors: list[CodedFactor], levels: list[Ints], entry: Ints, sums: list[Floats]
) -> dict[str, Any]:
    """The fields of a term that say what its entries are, and how they fared."""
    size = len(levels[0]) if levels else 1
    volume, actual, expected = group_sums(entry, sums, size)
    return _keys(factors, levels) | {
        "volume": volume.tolist(),
        "observed": (actual / volume).tolist(),
        "expected": (expected / volume).tolist(),
    }


def _keys(factors: list[CodedFactor], levels: list[Ints]) -> dict[str, Any]:
    return {
        "factors": [coded.factor.name for coded in factors],
        "levels": [
            list(map(coded.factor.levels.__getitem__, codes.tolist()))
            for coded, codes in zip(factors, levels, strict=True)
        ],
    }


def _optional(values: Floats) -> list[float | None]:
    return [value if value < np.inf else None for value in values.tolist()]


def _fingerprint(problem: Problem) -> str:
    """SHA-256 of the values that the model read, so the file's format does not enter it."""
    observations, encoder = problem.portfolio.observations, problem.encoder
    arrays = [observations.rate, observations.volume]
    arrays += [coded.columns for coded in encoder.numbers.values()]
    arrays += [c.codes.astype(np.min_scalar_type(c.size)) for c in encoder.factors.values()]
    offset = problem.regression.mean.offset
    digest = hashlib.sha256(
        msgspec.json.encode([c.factor.levels for c in encoder.factors.values()])
    )
    for array in arrays if offset is None else [*arrays, offset]:
        # Of rows that stay in an engine, the sum must serve.
        digest.update(np.ascontiguousarray(array.sum() if is_batched(array) else array).data)
    return digest.hexdigest()
