"""Multi-level factors in the zero part. They follow those of the mean in a problem's `groups`."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from scipy.special import chdtrc

from glmcred._arrays import Floats, group_sum
from glmcred._messages import Finding, listing
from glmcred.errors import ModelError, ModelWarning
from glmcred.formula.encoder import Encoder
from glmcred.formula.groups import Group, build_group
from glmcred.linalg.effects import RandomTerm
from glmcred.portfolio.plan import Plan

if TYPE_CHECKING:
    from glmcred.methods.fitted import Fitted

_LEVEL_OF_TEST = 1e-3


def has_zero_levels(plan: Plan) -> bool:
    """Whether the formula of the zero part has a random term."""
    return bool(plan.zero and plan.zero.random)


def refuse_zero_levels(plan: Plan, method: str) -> None:
    """Refuse random terms in the zero part, unless the method fits them or leaves them out."""
    if has_zero_levels(plan) and method not in ("laplace", "pooled"):
        raise ModelError(
            f"Random terms in the zero part need method='laplace', and the method is {method!r}. "
            "Leave method out, or make the factor an ordinary term of the zero part."
        )


def all_groups(plan: Plan, encoder: Encoder) -> list[Group]:
    """The random terms of the mean, and then those of the zero part."""
    groups = [build_group(spec, encoder) for spec in plan.formula.random]
    for spec in plan.zero.random if plan.zero else ():
        own = build_group(spec, encoder)
        groups.append(replace(own, name=f"zero: {own.name}", term=replace(own.term, zero=True)))
    return groups


def all_chains(plan: Plan) -> tuple[tuple[int, ...], ...]:
    """Each hierarchy's places in `all_groups`, top first."""
    first, zero = len(plan.formula.random), plan.zero.chains if plan.zero else ()
    return (*plan.formula.chains, *(tuple(first + at for at in chain) for chain in zero))


def of_missing_zero_levels(fitted: Fitted) -> Iterator[Finding]:
    """Warn of a multi-level factor whose levels differ in a zero part that does not have it."""
    solution, rows = fitted.solution, fitted.regression.observations
    if solution.zeta is None or not solution.family.has_zero_part:
        return
    scores = np.asarray(solution.family.sensitivities(rows, solution.eta, solution.zeta)[0].value)
    present = {group.name for group in fitted.groups}
    names = [
        group.name
        for group in fitted.groups
        if not (group.term.zero or f"zero: {group.name}" in present)
        and _chance_of_clustering(group.term, scores, rows.count) < _LEVEL_OF_TEST
    ]
    if names:
        terms = " + ".join(f"(1 | {name})" for name in names)
        yield Finding(
            f"The levels of {listing(names)} differ in how often they claim, but the zero part "
            f"prices them alike. Add {terms} to zero under method='laplace', or use "
            "method='iterative', whose relativities apply to the whole rate.",
            ModelWarning,
        )


def _chance_of_clustering(term: RandomTerm, scores: Floats, count: Floats | None) -> float:
    """The p-value of the score test for a variance between levels, by Satterthwaite's χ²."""
    repeats = 1.0 if count is None else count
    squares = scores**2 / repeats
    expected = group_sum(term.codes, squares, term.size)
    mean, variance = expected.sum(), 2 * (expected @ expected - np.sum(squares**2 / repeats))
    if not variance > 1e-9 * mean**2 / term.size:
        return 1.0
    statistic = np.sum(group_sum(term.codes, scores, term.size) ** 2)
    return float(chdtrc(2 * mean**2 / variance, 2 * mean * statistic / variance))
