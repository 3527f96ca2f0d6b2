"""Mundlak's test of whether level effects are correlated with the ordinary factors.

A random term assumes that they are not. Then a factor's coefficient is the same whether it is
measured within levels or between their means. The test adds those means to the credibility model
of the rows standardised by the fit. That model falls into two independent parts: a least-squares
fit within the leaves, and a mixed model of the leaves' means. Variances are estimated with the
means in, and only first and second moments are assumed.

A smooth term enters as its fitted effect, so the test asks whether that shape is as steep between
levels as within them. A curve also enters as a straight line, since a correlation can flatten it.
Rows that share a cluster count for as much as they do in the fit.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import cast

import numpy as np
import pandas as pd
from scipy.special import fdtrc

from glmcred._arrays import Floats, group_sum
from glmcred.fitting.result import Fit, fitted_of
from glmcred.formula.smooths.axes import NumberAxis
from glmcred.linalg.matrix import DesignMatrix, independent_columns
from glmcred.methods.clustered import Clustered
from glmcred.methods.fitted import Fitted
from glmcred.methods.penalised import smooth_estimates
from glmcred.solvers.credibility.hierarchy import Hierarchy, standardise
from glmcred.solvers.likelihood.lmm import Lmm, Pooled
from glmcred.solvers.regression import Regression

ALL = "(all)"
_SPARE_LEVELS = 3
"""The fewest degrees of freedom between levels with which the test is run."""
_BENT = 0.01
"""A curve that departs from its line by less than this share of its variance is tested as one."""


def mundlak(fit: Fit | None) -> pd.DataFrame:
    """For each hierarchy that can be tested: all the other terms together, then each alone."""
    rows = []
    if fit is not None and not any(spec.slopes for spec in fitted_of(fit).plan.formula.random):
        for chain in fitted_of(fit).plan.formula.chains:
            name = fitted_of(fit).groups[chain[-1]].name
            # Means that are all but collinear leave no test, and the conclusion says so.
            with suppress(np.linalg.LinAlgError):
                rows += [(name, *row) for row in _test(fitted_of(fit), chain)]
    columns = ["term", "against", "statistic", "df", "p_value"]
    return pd.DataFrame(rows, columns=columns).set_index(columns[:2])


def _working(fitted: Fitted, regression: Regression, chain: Sequence[int]) -> tuple[Floats, Floats]:
    """Each row's residual on the link's scale and its weight, with this hierarchy taken out."""
    solution, observations = fitted.solution, regression.observations
    eta = regression.mean.at(solution.coefficients) + sum(_smooth_effects(fitted))
    for index, (group, levels) in enumerate(zip(fitted.groups, solution.terms, strict=True)):
        if index not in chain:
            eta += levels.effects[:, 0].take(group.term.codes)
    link = solution.family.link
    if not link.multiplicative:
        slope = link.slope(eta)
        return (observations.rate - link.mean(eta)) / slope, observations.weight * slope
    records = standardise(regression, solution, eta, None)
    return records.ratio - 1, records.weight


def _smooth_effects(fitted: Fitted) -> Iterator[Floats]:
    for smooth, estimate in smooth_estimates(fitted):
        columns = smooth.penalised.columns
        yield columns.by_unit(estimate.coefficients).take(columns.unit)


def _smooth_columns(fitted: Fitted, weight: Floats) -> Iterator[tuple[str, Floats]]:
    """By term, the columns that stand for it, each centred and of unit variance."""
    share = weight / weight.sum()
    for smooth, effect in zip(fitted.problem.smooths, _smooth_effects(fitted), strict=True):
        columns = [effect]
        if smooth.kind == "curve":
            axis = smooth.axes[-1]
            # An ordered factor and a cubic spline have only their order to go by.
            by_value = isinstance(axis, NumberAxis) and len(axis.points) == axis.size
            places = cast(NumberAxis, axis).points if by_value else np.arange(axis.size)
            columns.insert(0, (axis.spread @ places).take(axis.codes))
        earlier = np.zeros(len(weight))
        for column in columns:
            column = column - share @ column
            left = column - earlier * (share @ (earlier * column))
            # A flat term's effect is rounding, which has no direction to test.
            if (variance := share @ left**2) > max(_BENT * (share @ column**2), 1e-16):
                earlier = left / np.sqrt(variance)
                yield smooth.name, earlier


def _test(fitted: Fitted, chain: Sequence[int]) -> Iterator[tuple[str, float, int, float]]:
    problem = fitted.problem
    discounted = fitted.method.inner_fit(fitted) if isinstance(fitted.method, Clustered) else fitted
    regression = discounted.problem.regression
    design = regression.mean.design
    hierarchy = Hierarchy([problem.groups[index].term for index in chain])
    leaf, leaves = hierarchy.leaf, hierarchy.leaves
    residual, weight = _working(fitted, regression, chain)
    named = list(_smooth_columns(fitted, weight))
    smooth = np.array([column for _, column in named]).reshape(len(named), len(weight))
    weighted = smooth * weight

    volume = group_sum(leaf, weight, leaves).clip(1e-300)
    sums = [design.group_sums(leaf, leaves, weight)]
    means = np.column_stack(sums + [group_sum(leaf, column, leaves) for column in weighted])
    means /= volume[:, None]
    level = group_sum(leaf, weight * residual, leaves) / volume
    cross = np.array([*map(design.transpose_matvec, weighted)]).reshape(len(named), design.width)
    total = np.block([[design.sandwich(weight), cross.T], [cross, weighted @ smooth.T]])
    between = (means.T * volume) @ means
    within, scale = total - between, np.diag(total)
    residual = residual - level[leaf]
    score = np.append(design.transpose_matvec(weight * residual), weighted @ residual)
    varying = independent_columns(within, scale, 1e-9)
    spanning = independent_columns(between, scale, 1e-9)
    explained = score[varying] @ np.linalg.solve(within[np.ix_(varying, varying)], score[varying])
    rows = regression.observations.rows
    pooled = Pooled(rows - len(varying), float(weight @ residual**2 - explained))
    spare = leaves - len(spanning)
    if not len(varying) or spare < _SPARE_LEVELS or pooled.rows <= leaves or pooled.squares <= 0:
        return

    matrix = DesignMatrix.from_dense(means[:, spanning])
    model = Lmm(matrix, level, volume, hierarchy.pattern, reml=True, pooled=pooled)
    mixed = model.solution(model.maximise(None))
    # What the leaves' means measure, as functions of all the coefficients.
    measured = np.linalg.solve(between[np.ix_(spanning, spanning)], between[spanning])
    precise = mixed.residual * np.linalg.solve(mixed.covariance, measured).T
    information, pull = precise @ measured, precise @ mixed.coefficients
    common = np.linalg.solve(within + information, np.column_stack([score + pull, within]))
    gap, variance = pull - information @ common[:, 0], information @ common[:, 1:]
    variance = (variance + variance.T) / 2

    kept = problem.design.kept
    sets = {ALL: np.arange(len(scale))}
    for block in problem.design.blocks:
        sets[block.name] = np.flatnonzero((kept >= block.span.start) & (kept < block.span.stop))
    for term in problem.smooths:
        sets[term.name] = design.width + np.flatnonzero([name == term.name for name, _ in named])
    for name, at in sets.items():
        at = at[independent_columns(variance[np.ix_(at, at)], scale[at], 1e-8)]
        if len(at):
            statistic = (
                gap[at] @ np.linalg.solve(variance[np.ix_(at, at)], gap[at]) / mixed.residual
            )
            statistic = float(statistic) / len(at)
            yield name, statistic, len(at), float(fdtrc(len(at), spare, statistic))
