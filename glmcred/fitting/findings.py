"""What a fit has to tell its user: rows left out, aliased columns, estimates not to be trusted."""

from __future__ import annotations

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from glmcred._arrays import Bools, chunks, group_sum
from glmcred._messages import counted, listing
from glmcred.data.table import near_duplicates
from glmcred.errors import ConvergenceWarning, DataWarning, GlmcredWarning, ModelWarning
from glmcred.fitting.estimate import fitted_exactly, fitted_rates, level_effects
from glmcred.fitting.problem import Problem
from glmcred.formula.design import Block
from glmcred.solvers.iterative import standardise
from glmcred.solvers.regression import Solution

_DOMINANT_SHARE = 0.4
_IMBALANCE = 1.25
_ENDLESS = 300.0
"""A standard error, in logits, that no estimate inside its range comes near."""


class Finding(NamedTuple):
    text: str
    warning: type[GlmcredWarning] | None = None
    """None for a remark that only the summary shows."""


def findings(problem: Problem, solution: Solution, flagged: dict[str, Bools]) -> list[Finding]:
    return [
        *_of_data(problem),
        *_of_model(problem, solution),
        *_of_search(problem, solution, flagged),
    ]


def without_estimate(problem: Problem, solution: Solution) -> dict[str, Bools]:
    """For each ordinary term that has any, the entries whose likelihood peaks at infinity."""
    link, regression = problem.regression.family.link, problem.regression
    design, rate = regression.mean.design, regression.observations.rate
    blocks = [block for block in problem.design.blocks if block.factors and not block.numbers]
    if link == "identity" or not blocks:
        return {}
    sides = [rate, 1 - rate] if link == "logit" else [rate]
    by_cell = [group_sum(design.cell, side, design.cells) for side in sides]
    found = {}
    for block in blocks:
        sums = [group_sum(block.entry_of_cell, side, len(block.coding)) for side in by_cell]
        empty = np.min(sums, axis=0) == 0
        if empty.any() and (problem.rules.constraints or problem.rules.priors):
            # A prior or a constraint may hold the level up, and then its estimate stands.
            weight, entry = regression.observations.weight, block.entry_of_cell[design.cell]
            fitted = fitted_rates(problem, solution)
            fitted = np.minimum(fitted, 1 - fitted) if link == "logit" else fitted
            usual = 1e-5 * np.average(fitted, weights=weight)
            empty &= group_sum(entry, weight * (fitted - usual), len(empty)) < 0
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
    for coded in problem.learner.factors.values():
        if alike := near_duplicates(coded.factor.levels):
            pairs = listing(" and ".join(map(repr, levels)) for levels in alike)
            yield Finding(
                f"{coded.factor.name} has levels that differ only in case or spacing: {pairs}. "
                "They are fitted apart; join them with merge if they are one.",
                DataWarning,
            )


def _of_model(problem: Problem, solution: Solution) -> Iterator[Finding]:
    design, method = problem.design, problem.plan.method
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
    if method == "pooled" and problem.plan.options.groups:
        yield Finding("No rating groups are cut, since the multi-level factors are left out.")
    if fitted_exactly(problem, solution):
        yield Finding("The response is fitted exactly, so it has no dispersion or likelihood.")
    yield from _of_total(problem, solution)
    yield from _of_zero_part(problem, solution)
    for text in solution.family.cautions(problem.regression.observations):
        yield Finding(text, ModelWarning)
    if method == "fixed" and solution.covariance is not None:
        held = [
            design.names[at]
            for at in design.kept[np.isnan(np.diag(solution.covariance))[: len(design.kept)]]
        ]
        if held := [name for name in held if name != "Intercept"]:
            yield Finding(
                "Aliased with the levels of a multi-level factor, and held at the pooled fit's "
                f"values: {listing(held, 10)}.",
                ModelWarning,
            )
    for group, estimate in zip(problem.groups, solution.terms, strict=True):
        if method == "fixed" and (count := int(np.sum(estimate.z == 0))):
            yield Finding(
                f"{counted(count, 'level')} of {group.name} had no claims, or no finite estimate "
                "as a fixed effect. Such a level is flagged, and priced as its parent.",
                ModelWarning,
            )
        for name, variance in zip(group.variance_names, np.diag(estimate.covariance), strict=True):
            if variance == 0:
                yield Finding(f"The variance of {name} is zero: its levels get no credibility.")
    if problem.groups and method != "fixed":
        yield from _of_only_children(problem, solution)
    if method in ("iterative", "two_stage"):
        yield from _of_dominant_rows(problem, solution)


def _of_only_children(problem: Problem, solution: Solution) -> Iterator[Finding]:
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


def _of_total(problem: Problem, solution: Solution) -> Iterator[Finding]:
    """Few families balance, and one that does not suit the data can miss the total by far."""
    options, family, rows = problem.plan.options, solution.family, problem.regression.observations
    # Rules move the total on purpose, and so does pricing a level with no claims as its parent.
    ruled = options.balance or options.loss_ratio or options.constraints or problem.rules.priors
    as_parent = problem.plan.method == "fixed" and not all(t.z.all() for t in solution.terms)
    by_volume = family.measure == "total" or not family.proportional
    if ruled or family.link != "log" or family.name == "poisson" or (as_parent and not by_volume):
        return
    ratio = float(rows.weight @ fitted_rates(problem, solution) / rows.weighted_rate.sum())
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


def _of_dominant_rows(problem: Problem, solution: Solution) -> Iterator[Finding]:
    """The iteration's within variance is a sum of squares, which a few large claims can swamp."""
    regression = problem.regression
    claims = int(np.count_nonzero(regression.observations.rate))
    if claims < 100:
        return
    eta, log_u = regression.mean.at(solution.coefficients), level_effects(problem, solution)
    squares = np.empty(len(eta))
    for run in chunks(len(eta)):
        records = standardise(regression, solution, eta[run], None, run)
        squares[run] = records.weight * (records.ratio - np.exp(log_u[run])) ** 2
        squares[run] += 0 if records.squares is None else records.squares
    few = min(max(claims // 200, 1), 10)
    worst = np.argpartition(squares, -few)[-few:]
    share = squares[worst].sum() / (squares.sum() or 1.0)
    # An engine's records are cells, and a large cell may rightly hold a large share.
    count = problem.portfolio.count
    if share > _DOMINANT_SHARE and (count is None or count[worst].sum() < 0.02 * count.sum()):
        rows = problem.portfolio.table.describe_rows(worst[np.argsort(-squares[worst])], every=True)
        yield Finding(
            f"A few rows dominate: {share:.0%} of the variance within levels comes from {rows}. "
            "The levels may get too little credibility. Cap large claims (cap), use "
            "method='laplace', or model frequency times severity.",
            ModelWarning,
        )


def _of_zero_part(problem: Problem, solution: Solution) -> Iterator[Finding]:
    """A probability of 0 or 1 has no finite logit, which shows as an endless standard error."""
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


def _of_search(
    problem: Problem, solution: Solution, flagged: dict[str, Bools]
) -> Iterator[Finding]:
    blocks = {block.name: block for block in problem.design.blocks}
    names = [
        entry_name(blocks[term], int(at)) for term, m in flagged.items() for at in np.flatnonzero(m)
    ]
    if names:
        cause = "one outcome only" if solution.family.link == "logit" else "no claims"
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
