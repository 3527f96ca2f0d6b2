"""What a fit has to tell its user: rows left out, aliased columns, estimates not to be trusted."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from glmcred._arrays import Bools, group_sum
from glmcred._messages import Finding, counted, listing
from glmcred.errors import ConvergenceWarning, DataWarning, ModelWarning
from glmcred.formula.design import Block
from glmcred.methods.fitted import Fitted
from glmcred.methods.problem import Problem
from glmcred.table.table import near_duplicates

_IMBALANCE = 1.25
_ENDLESS = 300.0
"""A standard error, in logits, that no estimate inside its range comes near."""


def findings(fitted: Fitted, flagged: dict[str, Bools]) -> list[Finding]:
    return [
        *_of_data(fitted.problem),
        *_of_model(fitted),
        *_of_search(fitted, flagged),
    ]


def without_estimate(fitted: Fitted) -> dict[str, Bools]:
    """For each ordinary term that has any, the entries whose likelihood peaks at infinity."""
    problem = fitted.problem
    link, regression = problem.regression.family.link, problem.regression
    design, rate = regression.mean.design, regression.observations.rate
    blocks = [block for block in problem.design.blocks if block.factors and not block.numbers]
    if link.additive or not blocks:
        return {}
    sides = [rate, 1 - rate] if link.bounded else [rate]
    by_cell = [group_sum(design.cell, side, design.cells) for side in sides]
    found = {}
    for block in blocks:
        sums = [group_sum(block.entry_of_cell, side, len(block.coding)) for side in by_cell]
        empty = np.min(sums, axis=0) == 0
        if empty.any() and regression.restrictions.any:
            # A prior or a constraint may hold the level up, and then its estimate stands.
            weight, entry = regression.observations.weight, block.entry_of_cell[design.cell]
            rates = fitted.rates()
            rates = np.minimum(rates, 1 - rates) if link.bounded else rates
            usual = 1e-5 * np.average(rates, weights=weight)
            empty &= group_sum(entry, weight * (rates - usual), len(empty)) < 0
        if empty.any():
            found[block.name] = empty
    return found


def entry_name(block: Block, entry: int) -> str:
    pairs = zip(block.factors, block.levels, strict=True)
    return ":".join(f"{f.factor.name}[{f.factor.levels[codes[entry]]}]" for f, codes in pairs)


def _of_data(problem: Problem) -> Iterator[Finding]:
    portfolio = problem.portfolio
    yield from map(Finding, portfolio.table.notes)
    if portfolio.empty:
        yield Finding(f"Left out for no volume and no response: {counted(portfolio.empty, 'row')}.")
    for text in (*portfolio.dropped, *problem.doubts):
        yield Finding(text, DataWarning)
    for coded in problem.encoder.factors.values():
        if alike := near_duplicates(coded.factor.levels):
            pairs = listing(" and ".join(map(repr, levels)) for levels in alike)
            yield Finding(
                f"{coded.factor.name} has levels that differ only in case or spacing: {pairs}. "
                "They are fitted apart; join them with merge if they are one.",
                DataWarning,
            )


def _of_model(fitted: Fitted) -> Iterator[Finding]:
    problem, solution = fitted.problem, fitted.solution
    design = problem.design
    aliased = design.aliased
    if problem.zero_design and solution.family.has_zero_part:
        aliased += [f"zero: {name}" for name in problem.zero_design.aliased]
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
    yield from _of_zero_part(fitted)
    for text in solution.family.cautions(problem.regression.observations):
        yield Finding(text, ModelWarning)
    yield from fitted.method.findings(fitted)
    for group, estimate in zip(problem.groups, solution.terms, strict=True):
        for name, variance in zip(group.variance_names, np.diag(estimate.covariance), strict=True):
            if variance == 0:
                yield Finding(f"The variance of {name} is zero: its levels get no credibility.")
    if fitted.method.treatment == "random":
        yield from _of_only_children(fitted)


def _of_only_children(fitted: Fitted) -> Iterator[Finding]:
    problem, solution = fitted.problem, fitted.solution
    for above, below in (pair for chain in problem.plan.formula.chains for pair in pairwise(chain)):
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
        or family.name == "poisson"
        or (as_parent and not by_volume)
    ):
        return
    ratio = float(rows.weight @ fitted.rates() / rows.weighted_rate.sum())
    if 1 / _IMBALANCE < ratio < _IMBALANCE or np.count_nonzero(rows.rate) < 100:
        return
    cause = f"The {family.name} family may not suit these data."
    if by_volume and np.any(rows.volume != 1):
        cause = (
            f"Under {family.name} the expected total is not proportional to volume, so the rate "
            "holds only for volumes near 1."
        )
    yield Finding(
        f"The tariff prices these rows at {ratio:.3g} times their observed total. {cause} Try "
        "another family, or balance=True.",
        ModelWarning,
    )


def _of_zero_part(fitted: Fitted) -> Iterator[Finding]:
    """A probability of 0 or 1 has no finite logit, which shows as an endless standard error."""
    problem, solution = fitted.problem, fitted.solution
    design = problem.zero_design
    if design is None or solution.covariance is None or not solution.family.has_zero_part:
        return
    errors = np.sqrt(np.diag(solution.covariance)[len(solution.coefficients) :].clip(0))
    endless = design.kept[errors * design.predictor.design.extent > _ENDLESS]
    if len(endless):
        yield Finding(
            f"In the zero part, {listing(design.names[at] for at in endless)} cannot be estimated: "
            "the probability of a zero runs to its bound there. Simplify the zero part.",
            ModelWarning,
        )


def _of_search(fitted: Fitted, flagged: dict[str, Bools]) -> Iterator[Finding]:
    problem, solution = fitted.problem, fitted.solution
    blocks = {block.name: block for block in problem.design.blocks}
    names = [
        entry_name(blocks[term], int(at)) for term, m in flagged.items() for at in np.flatnonzero(m)
    ]
    if names:
        cause = "one outcome only" if solution.family.link.bounded else "no claims"
        yield Finding(
            f"Not converged: with {cause}, there is no finite estimate for {listing(names, 10)}. "
            "Merge such a level, give it a prior, or make the factor a random term.",
            ConvergenceWarning,
        )
    elif solution.diverging is not None:
        where = problem.portfolio.table.describe_rows(np.flatnonzero(solution.diverging))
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
