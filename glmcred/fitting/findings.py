"""What a fit has to tell its user: rows left out, aliased columns, estimates not to be trusted."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from glmcred._arrays import Bools
from glmcred._messages import Finding, counted, listing
from glmcred.errors import ConvergenceWarning, DataWarning, ModelWarning
from glmcred.expressions.nodes import column_name
from glmcred.fitting.unbounded import ZERO, of_unbounded
from glmcred.methods.clustered import of_repeated_keys
from glmcred.methods.fitted import Fitted
from glmcred.methods.offsets import of_repeated_exposure
from glmcred.methods.problem import Problem
from glmcred.table.table import facts_of, near_duplicates

_IMBALANCE = 1.25


def findings(fitted: Fitted, flagged: dict[str, Bools]) -> list[Finding]:
    return [
        *_of_data(fitted.problem),
        *_of_model(fitted),
        *_of_search(fitted, flagged),
    ]


def _of_data(problem: Problem) -> Iterator[Finding]:
    portfolio = problem.portfolio
    yield from map(Finding, portfolio.table.notes)
    if portfolio.empty:
        yield Finding(
            f"Left out for no exposure and no response: {counted(portfolio.empty, 'row')}."
        )
    for text in (*portfolio.dropped, *problem.doubts):
        yield Finding(text, DataWarning)
    yield from _of_peril_rows(problem)
    for coded in problem.encoder.factors.values():
        if alike := near_duplicates(coded.factor.levels):
            pairs = listing(" and ".join(map(repr, levels)) for levels in alike)
            yield Finding(
                f"{coded.factor.name} has levels that differ only in case or spacing: {pairs}. "
                "They are fitted apart; join them with merge if they are one.",
                DataWarning,
            )


def _of_peril_rows(problem: Problem) -> Iterator[Finding]:
    """Where a policy has a row for each peril, `exposure` counts it once for each."""
    table, exposure = problem.portfolio.table, problem.portfolio.roles.exposure
    column = facts_of(table).get("peril", "")
    if exposure is None or column_name(exposure) != "exposure" or column not in table.columns:
        return
    perils = table.narrow_labels(column).levels
    if len(perils) > 1 and column not in map(table.resolve, problem.plan.formula.columns):
        yield Finding(
            f"A policy has a row for each {column}, so this rate is the average of its perils and "
            f"not their sum. Fit each peril to its own columns, or add {column} to the formula.",
            ModelWarning,
        )


def _of_model(fitted: Fitted) -> Iterator[Finding]:
    problem, solution = fitted.problem, fitted.solution
    design = problem.design
    yield from problem.encoder.findings
    aliased = design.aliased
    if problem.zero_design and solution.family.has_zero_part:
        aliased += [ZERO + name for name in problem.zero_design.aliased]
    if aliased:
        yield Finding(
            f"Aliased with earlier columns, and dropped: {listing(aliased, 10)}.", ModelWarning
        )
    if solution.collapsed:
        yield Finding(
            f"The {problem.regression.family.name} family collapses to {solution.family.name}: "
            f"{solution.collapsed}. This is the {solution.family.name} fit.",
            ModelWarning,
        )
    if fitted.exact:
        yield Finding("The response is fitted exactly, so it has no dispersion or likelihood.")
    yield from _of_total(fitted)
    yield from of_repeated_exposure(problem)
    for text in solution.family.cautions(problem.regression.observations):
        yield Finding(text, ModelWarning)
    yield from fitted.method.findings(fitted)
    yield from of_repeated_keys(fitted)
    for group, estimate in zip(problem.groups, solution.terms, strict=True):
        for name, variance in zip(group.variance_names, np.diag(estimate.covariance), strict=True):
            if variance == 0:
                yield Finding(f"The variance of {name} is zero: its levels get no credibility.")
    if fitted.method.treatment == "random":
        yield from _of_only_children(fitted)


def _of_only_children(fitted: Fitted) -> Iterator[Finding]:
    problem, solution = fitted.problem, fitted.solution
    for above, below in (pair for chain in problem.chains for pair in pairwise(chain)):
        parent, child = problem.groups[above], problem.groups[below]
        alike = parent.term.size == child.term.size and parent.columns == child.columns
        if alike and solution.terms[below].covariance.any():
            yield Finding(
                f"Each level of {parent.name} has one level of {child.name}, so the data give only "
                "the sum of their variances. A new level's price rests on an arbitrary split: "
                "leave one tier out.",
                ModelWarning,
            )


def _of_total(fitted: Fitted) -> Iterator[Finding]:
    """Few families balance, and one that does not suit the data can miss the total by far."""
    problem, solution = fitted.problem, fitted.solution
    options, family, rows = problem.plan.options, solution.family, problem.regression.observations
    # Rules move the total on purpose, and so does pricing a level with no claims as its parent.
    ruled = options.balance or options.loss_ratio or problem.regression.restrictions.any
    as_parent = fitted.method.treatment == "fixed" and not all(t.z.all() for t in solution.terms)
    by_volume = family.measure == "total" or not family.proportional
    if (
        ruled
        or not family.link.multiplicative
        or family.name in ("poisson", "quasi_poisson")
        or (as_parent and not by_volume)
    ):
        return
    ratio = float(rows.weight @ fitted.rates() / rows.weighted_rate.sum())
    if 1 / _IMBALANCE < ratio < _IMBALANCE or family.claims_in(rows) < 100:
        return
    cause = f"The {family.name} family may not suit these data."
    if by_volume and (rows.volume != 1).any():
        cause = (
            f"Under {family.name} the expected total is not proportional to exposure, so the rate "
            "holds only for exposures near 1."
        )
    yield Finding(
        f"The tariff prices these rows at {ratio:.3g} times their observed total. {cause} Try "
        "another family, or set the level with with_level.",
        ModelWarning,
    )


def _of_search(fitted: Fitted, flagged: dict[str, Bools]) -> Iterator[Finding]:
    problem, solution = fitted.problem, fitted.solution
    yield from of_unbounded(fitted, flagged)
    if any(not name.startswith(ZERO) for name in flagged):
        return
    if solution.diverging is not None:
        where = problem.portfolio.describe_rows(solution.diverging)
        yield Finding(
            f"Not converged: the terms set {where} apart, whose fitted mean runs off to its bound. "
            "Simplify the formula.",
            ConvergenceWarning,
        )
    elif not solution.converged:
        steps = len(next(iter(solution.history.values()), ()))
        limit = int(problem.plan.options.max_iter)
        cause = (
            f"the iteration limit, max_iter={limit}, was reached. Raise it"
            if steps >= limit
            else "the search stopped short of a maximum. Try another method"
        )
        yield Finding(f"Not converged: {cause}, or simplify the model.", ConvergenceWarning)
