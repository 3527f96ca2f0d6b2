"""Estimates at infinity: the levels and coefficients whose likelihood has no peak."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy.special import expit

from glmcred._arrays import Bools, Floats, group_sum, group_sums
from glmcred._messages import Finding, listing
from glmcred.errors import ConvergenceWarning, ModelWarning
from glmcred.families.hurdle import Hurdle
from glmcred.families.zero_inflated import ZeroInflated
from glmcred.formula.design import Block, Design
from glmcred.methods.fitted import Fitted

ZERO = "zero: "
_ENDLESS = 300.0
"""A standard error, in logs or logits, that no estimate inside its range comes near."""


def without_estimate(fitted: Fitted) -> dict[str, Bools]:
    """For each ordinary term that has any, the entries whose likelihood peaks at infinity.

    A term of the zero part is named as "zero: area".
    """
    found = {**_in_mean(fitted), **_in_zero_part(fitted)}
    return {name: entries for name, entries in found.items() if entries.any()}


def entry_name(block: Block, entry: int) -> str:
    pairs = zip(block.factors, block.levels, strict=True)
    return ":".join(f"{f.factor.name}[{f.factor.levels[codes[entry]]}]" for f, codes in pairs)


def of_unbounded(fitted: Fitted, flagged: dict[str, Bools]) -> Iterator[Finding]:
    """Name the flagged levels, and any other coefficient whose standard error is endless."""
    problem, solution = fitted.problem, fitted.solution
    family, zero = solution.family, problem.zero_design
    if names := _flagged_names(problem.design, flagged, ""):
        cause = "one outcome only" if family.link.bounded else "no claims"
        if isinstance(family, Hurdle):
            cause = "no row of two claims or more"
        yield Finding(
            f"Not converged: with {cause}, there is no finite estimate for {listing(names, 10)}. "
            "Merge such a level, give it a prior, or make the factor a random term.",
            ConvergenceWarning,
        )
    elif solution.diverging is None and (names := _endless(fitted, problem.design, 0)):
        yield Finding(
            f"There is no finite estimate for {listing(names, 10)}: the likelihood keeps rising as "
            f"the coefficient runs off. The {family.name} family has more parameters than these "
            "data can settle, so simplify the formula or the family.",
            ModelWarning,
        )
    if zero is None or not family.has_zero_part:
        return
    names = _endless(fitted, zero, len(solution.coefficients))
    if names := names or _flagged_names(zero, flagged, ZERO):
        yield Finding(
            f"In the zero part, {listing(names)} cannot be estimated: the probability of a zero "
            "runs to its bound there. Simplify the zero part.",
            ModelWarning,
        )


def _factor_terms(design: Design) -> list[Block]:
    return [block for block in design.blocks if block.factors and not block.numbers]


def _lacking(design: Design, *sides: Floats) -> Iterator[tuple[Block, Bools]]:
    """For each term of factors, the entries in which one of `sides` is zero in every record."""
    matrix = design.predictor.design
    if blocks := _factor_terms(design):
        by_cell = [matrix.cell_sums(side) for side in sides]
        for block in blocks:
            sums = group_sums(block.entry_of_cell, by_cell, len(block.coding))
            yield block, np.min(sums, axis=0) == 0


def _in_mean(fitted: Fitted) -> dict[str, Bools]:
    regression, family = fitted.regression, fitted.solution.family
    rows, link = regression.observations, family.link
    if link.additive:
        return {}
    sides = [rows.rate, 1 - rows.rate] if link.bounded else [rows.rate]
    if isinstance(family, Hurdle):
        # Past the hurdle the first claim is certain, so only further claims say anything.
        sides = [(rows.total > 1.5) * 1.0]
    by_term = {}
    for block, empty in _lacking(fitted.problem.design, *sides):
        if empty.any() and regression.restrictions.any:
            # A prior or a constraint may hold the level up, and then its estimate stands.
            entry = regression.mean.design.by_row(block.entry_of_cell)
            rates = link.mean(fitted.method.predictor(fitted))
            rates = np.minimum(rates, 1 - rates) if link.bounded else rates
            usual = 1e-5 * np.average(rates, weights=rows.weight)
            empty &= group_sum(entry, rows.weight * (rates - usual), len(empty)) < 0
        by_term[block.name] = empty
    return by_term


def _in_zero_part(fitted: Fitted) -> dict[str, Bools]:
    design, solution = fitted.problem.zero_design, fitted.solution
    if design is None or solution.zeta is None or not solution.family.has_zero_part:
        return {}
    zeros = (fitted.regression.observations.rate == 0) * 1.0
    sides = [zeros, 1 - zeros]
    if isinstance(solution.family, ZeroInflated):
        # The count may explain all of a level's zeros, which only the fit can show.
        endless = _endless(fitted, design, len(solution.coefficients))
        sides = [zeros, (expit(solution.zeta) > 1e-5) * 1.0] if endless else [zeros]
    return {ZERO + block.name: empty for block, empty in _lacking(design, *sides)}


def _flagged_names(design: Design, flagged: dict[str, Bools], prefix: str) -> list[str]:
    return [
        entry_name(block, int(at))
        for block in design.blocks
        for at in np.flatnonzero(flagged.get(prefix + block.name, []))
    ]


def _endless(fitted: Fitted, design: Design, first: int) -> list[str]:
    """The columns of one part with an endless standard error. A GLM reports these itself."""
    solution = fitted.solution
    if solution.covariance is None or fitted.regression.glm(solution.family):
        return []
    matrix = design.predictor.design
    errors = np.sqrt(np.diag(solution.covariance)[first : first + matrix.width].clip(0))
    # A number far from zero, such as a year, has a large error in the intercept and no fault.
    spread = matrix.extent.copy()
    spread[matrix.dense_at] = matrix.ranges
    endless = errors * spread > _ENDLESS
    if design.intercept and endless[0] and endless.sum() == 1:
        centre = matrix.transpose_matvec(np.full_like(solution.eta, 1 / matrix.rows))
        covariance = solution.covariance[first : first + matrix.width, first : first + matrix.width]
        endless[0] = centre @ np.nan_to_num(covariance) @ centre > _ENDLESS**2
    return [design.names[at] for at in design.kept[endless]]
