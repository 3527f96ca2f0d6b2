"""Mundlak's test of whether level effects are correlated with the ordinary factors.

A random term assumes that they are not. Then a factor's coefficient is the same whether it is
measured within levels or between their means. The test adds those means to the credibility model
of the rows standardised by the fit. That model falls into two independent parts: a least-squares
fit within the leaves, and a mixed model of the leaves' means. Variances are estimated with the
means in, and only first and second moments are assumed.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from glmcred._arrays import Floats, group_sum
from glmcred.fitting.result import Fit, fitted_of
from glmcred.linalg.matrix import DesignMatrix, independent_columns
from glmcred.solvers.credibility.hierarchy import Hierarchy, standardise
from glmcred.solvers.likelihood.lmm import Lmm, Pooled

ALL = "(all)"
_SPARE_LEVELS = 3
"""The fewest degrees of freedom between levels with which the test is run."""


def mundlak(fit: Fit | None) -> pd.DataFrame:
    """For each hierarchy that can be tested: all the ordinary terms together, then each alone."""
    rows = []
    if fit is not None and not any(spec.slopes for spec in fitted_of(fit).plan.formula.random):
        for chain in fitted_of(fit).plan.formula.chains:
            name = fitted_of(fit).groups[chain[-1]].name
            # Means that are all but collinear leave no test, and the conclusion says so.
            with suppress(np.linalg.LinAlgError):
                rows += [(name, *row) for row in _test(fit, chain)]
    columns = ["term", "against", "statistic", "df", "p_value"]
    return pd.DataFrame(rows, columns=columns).set_index(columns[:2])


def _working(fit: Fit, chain: Sequence[int]) -> tuple[Floats, Floats]:
    """Each row's residual on the link's scale and its weight, with this hierarchy taken out."""
    problem, solution = fitted_of(fit).problem, fitted_of(fit).solution
    regression, observations = problem.regression, problem.regression.observations
    eta = regression.mean.at(solution.coefficients)
    for index, (group, found) in enumerate(zip(problem.groups, solution.terms, strict=True)):
        if index not in chain:
            eta += found.effects[:, 0].take(group.term.codes)
    link = solution.family.link
    if not link.multiplicative:
        slope = link.slope(eta)
        return (observations.rate - link.mean(eta)) / slope, observations.weight * slope
    records = standardise(regression, solution, eta, None)
    return records.ratio - 1, records.weight


def _test(fit: Fit, chain: Sequence[int]) -> Iterator[tuple[str, float, int, float]]:
    problem = fitted_of(fit).problem
    design = problem.regression.mean.design
    hierarchy = Hierarchy([problem.groups[index].term for index in chain])
    leaf, leaves = hierarchy.leaf, hierarchy.leaves
    residual, weight = _working(fit, chain)

    volume = group_sum(leaf, weight, leaves).clip(1e-300)
    means = design.group_sums(leaf, leaves, weight) / volume[:, None]
    level = group_sum(leaf, weight * residual, leaves) / volume
    total, between = design.sandwich(weight), (means.T * volume) @ means
    within, scale = total - between, np.diag(total)
    residual = residual - level[leaf]
    score = design.transpose_matvec(weight * residual)
    varying = independent_columns(within, scale, 1e-9)
    spanning = independent_columns(between, scale, 1e-9)
    explained = score[varying] @ np.linalg.solve(within[np.ix_(varying, varying)], score[varying])
    pooled = Pooled(design.rows - len(varying), float(weight @ residual**2 - explained))
    spare = leaves - len(spanning)
    if not len(varying) or spare < _SPARE_LEVELS or pooled.rows <= leaves or pooled.squares <= 0:
        return

    matrix = DesignMatrix.from_dense(means[:, spanning])
    model = Lmm(matrix, level, volume, hierarchy.pattern, reml=True, pooled=pooled)
    found = model.solution(model.maximise(None))
    # What the leaves' means measure, as functions of all the coefficients.
    measured = np.linalg.solve(between[np.ix_(spanning, spanning)], between[spanning])
    weighted = found.residual * np.linalg.solve(found.covariance, measured).T
    information, pull = weighted @ measured, weighted @ found.coefficients
    common = np.linalg.solve(within + information, np.column_stack([score + pull, within]))
    gap, variance = pull - information @ common[:, 0], information @ common[:, 1:]
    variance = (variance + variance.T) / 2

    kept = problem.design.kept
    sets = {ALL: np.arange(len(kept))}
    for block in problem.design.blocks:
        sets[block.name] = np.flatnonzero((kept >= block.span.start) & (kept < block.span.stop))
    for name, at in sets.items():
        at = at[independent_columns(variance[np.ix_(at, at)], scale[at], 1e-8)]
        if len(at):
            statistic = (
                gap[at] @ np.linalg.solve(variance[np.ix_(at, at)], gap[at]) / found.residual
            )
            statistic = float(statistic) / len(at)
            yield name, statistic, len(at), float(fdtrc(len(at), spare, statistic))
