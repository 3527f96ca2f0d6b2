"""From a solution to the tables of a tariff."""

from __future__ import annotations

import ast
import hashlib
from itertools import pairwise
from pathlib import PurePath
from typing import Any

import msgspec
import numpy as np
import pandas as pd

from glmcred._arrays import Bools, Floats, Ints, group_sum
from glmcred._version import __version__
from glmcred.formula.design import Design
from glmcred.formula.encoder import CodedFactor
from glmcred.methods.fitted import Fitted
from glmcred.methods.problem import Problem
from glmcred.solvers.regression import Solution
from glmcred.tariff.model import Distribution, EffectColumn, Model, MultiLevel, Part, Source, Term


def named_estimates(problem: Problem, solution: Solution) -> list[tuple[Design, Floats, Floats]]:
    """For the mean and any zero part: its design, and the named coefficients and covariance."""
    assert solution.covariance is not None
    parts = [(problem.design, solution.coefficients)]
    if problem.zero_design and solution.family.has_zero_part:
        parts.append((problem.zero_design, solution.zero_coefficients))
    found, start = [], 0
    for design, coefficients in parts:
        span = slice(start, start := start + len(coefficients))
        own = solution.covariance[span, span]
        covariance = design.expand(design.expand(np.nan_to_num(own)).T)
        unknown = design.kept[np.isnan(np.diag(own))]
        covariance[unknown, unknown] = np.nan
        found.append((design, design.expand(coefficients), covariance))
    return found


def coefficient_frame(problem: Problem, solution: Solution) -> pd.DataFrame:
    """The estimate and standard error of each column that is not aliased."""
    frames = []
    parts = named_estimates(problem, solution)
    for prefix, (design, values, covariance) in zip(("", "zero: "), parts, strict=False):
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
    problem, solution = fitted.problem, fitted.solution
    observations, roles = problem.regression.observations, problem.portfolio.roles
    weight = observations.weight
    sums = [weight, observations.weighted_rate, weight * fitted.rates()]
    mean, *zero = (_part(*found, sums, flagged) for found in named_estimates(problem, solution))
    random = _random_terms(problem, solution, sums)
    scale = None
    if fitted.scales_outside:
        scale = Part(intercept=0.0, terms=random)
    else:
        mean = msgspec.structs.replace(mean, terms=mean.terms + random)

    terms = [term for part in (mean, scale, *zero) if part for term in part.terms]
    factors = {name for term in terms for name in term.factors}
    numbers = {name for term in terms for column in term.columns for name, _ in column.numbers}
    encoder, family, source = problem.encoder, solution.family, problem.portfolio.table.source
    return Model(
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
                fingerprint=_fingerprint(problem),
            )
        ],
        converged=converged,
        notes=notes,
        adjustments=problem.adjustments,
        factors=[c.factor for c in encoder.factors.values() if c.factor.name in factors],
        numbers=[c.number for c in encoder.numbers.values() if c.number.name in numbers],
        mean=mean,
        zero=zero[0] if zero else None,
        scale=scale,
    )


def _part(
    design: Design,
    coefficients: Floats,
    covariance: Floats,
    sums: list[Floats],
    flagged: dict[str, Bools],
) -> Part:
    matrix = design.predictor.design
    by_cell = [group_sum(matrix.cell, values, matrix.cells) for values in sums]
    terms = []
    for block in design.blocks:
        columns = []
        for position, curve in enumerate(block.curves):
            span = block.columns(position)
            own = covariance[span, span]
            variances = np.sum((block.coding @ np.nan_to_num(own)) * block.coding, axis=1).clip(0)
            variances[np.abs(block.coding) @ np.isnan(np.diag(own)) > 0] = np.nan
            columns.append(
                EffectColumn(
                    numbers=[
                        (n.number.name, at) for n, at in zip(block.numbers, curve, strict=True)
                    ],
                    effects=(block.coding @ coefficients[span]).tolist(),
                    errors=_optional(np.sqrt(variances)),
                )
            )
        joint = covariance[block.span, block.span]
        terms.append(
            Term(
                name=block.name,
                columns=columns,
                flagged=np.flatnonzero(flagged.get(block.name, [])).tolist(),
                covariance=None if block.factors or np.isnan(joint).any() else joint.tolist(),
                **_entries(block.factors, block.levels, block.entry_of_cell, by_cell),
            )
        )
    intercept = float(coefficients[0]) if design.intercept else 0.0
    return Part(intercept=intercept, terms=terms, offsets=design.offsets)


def _random_terms(problem: Problem, solution: Solution, sums: list[Floats]) -> list[Term]:
    groups = problem.groups
    chains = problem.chains
    parents = {b: groups[a].name for chain in chains for a, b in pairwise(chain)}
    ordinary = {block.name for block in problem.design.blocks}

    def distinct(name: str) -> str:
        # A factor may have an ordinary term and a random slope, and each needs its own table.
        return f"{name} (random)" if name in ordinary else name

    terms = []
    for index, (group, estimate) in enumerate(zip(groups, solution.terms, strict=True)):
        columns = [
            EffectColumn(
                numbers=[(number.number.name, 0) for number in numbers],
                effects=estimate.effects[:, position].tolist(),
                errors=_optional(estimate.errors[:, position]),
            )
            for position, numbers in enumerate(group.columns.values())
        ]
        parent = distinct(parents[index]) if index in parents else None
        terms.append(
            Term(
                name=distinct(group.name),
                columns=columns,
                flagged=np.flatnonzero(np.isnan(estimate.errors[:, 0])).tolist(),
                credibility=MultiLevel(parent=parent, z=estimate.z.tolist()),
                **_entries(group.factors, group.levels, group.term.codes, sums),
            )
        )
    return terms


def _entries(
    factors: list[CodedFactor], levels: list[Ints], entry: Ints, sums: list[Floats]
) -> dict[str, Any]:
    """The fields of a term that say what its entries are, and how they fared."""
    size = len(levels[0]) if levels else 1
    volume, actual, expected = (group_sum(entry, values, size) for values in sums)
    return {
        "factors": [coded.factor.name for coded in factors],
        "levels": [
            [coded.factor.levels[code] for code in codes.tolist()]
            for coded, codes in zip(factors, levels, strict=True)
        ],
        "volume": volume.tolist(),
        "observed": (actual / volume).tolist(),
        "expected": (expected / volume).tolist(),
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
        digest.update(np.ascontiguousarray(array).data)
    return digest.hexdigest()
