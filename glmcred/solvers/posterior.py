"""What a mixed model says of each level: its effect, standard error and credibility."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from glmcred._arrays import Floats, group_sum, parent_map
from glmcred.linalg.effects import RandomTerm
from glmcred.linalg.elimination import Factorisation


@dataclass(frozen=True, eq=False)
class TermEstimate:
    covariance: Floats
    """Of one level's effects: columns × columns."""
    effects: Floats
    """Levels × columns: BLUPs, or posterior modes."""
    errors: Floats
    """Their standard errors, given the coefficients and the variances."""
    z: Floats
    """The credibility of each level."""
    freedom: float
    """The effective number of parameters."""
    absent_covariance: Floats | None = None
    """S, where a level that the fit has not seen gets the effect x'Sx / 2. None means no effect."""
    zero: bool = False
    """Whether the term belongs to the zero part."""


def term_estimates(
    factor: Factorisation,
    theta: Floats,
    v: Floats,
    unit_weights: Floats,
    overlap: Floats,
    scale: float = 1.0,
) -> list[TermEstimate]:
    """An estimate for each term. `scale` is the variance that θ² is relative to.

    `overlap` is the variance that not knowing the coefficients adds to each entry of v, which is
    the part of its degree of freedom that they have paid for already.
    """
    effects = factor.pattern.effects
    blocks = effects.blocks(theta)
    jewell = _jewell_z(factor, blocks, unit_weights)
    estimates = []
    for index, (members, block) in enumerate(zip(effects.members, blocks, strict=True)):
        first = effects.tiers[members[0]]
        spherical = np.empty((first.size, len(members), len(members)))
        for row, t in enumerate(members):
            for column, s in enumerate(members):
                spherical[:, row, column] = factor.within(t, s)
        variances = np.einsum("ab,lbc,ac->la", block, spherical, block).clip(0)
        learnt = 1 - np.einsum("laa->la", spherical)
        z = jewell.get(index, learnt[:, 0])
        if len(members) > 1:
            # With slopes, Z is that of the level's effect at the portfolio's average row.
            weights = np.abs(effects.own(first, unit_weights))
            average = block.T @ (weights @ effects.terms[index].columns)
            size = average @ average
            z = 1 - spherical @ average @ average / size if size > 0 else np.zeros(first.size)
        paid = sum(overlap[effects.tiers[t].span].sum() for t in members)
        estimates.append(
            TermEstimate(
                covariance=scale * block @ block.T,
                effects=np.column_stack([v[effects.tiers[t].span] for t in members]) @ block.T,
                errors=np.sqrt(scale * variances),
                z=z.clip(0, 1),
                zero=effects.terms[index].zero,
                freedom=max(float(learnt.sum() - paid), 0.0),
            )
        )
    return estimates


def _jewell_z(
    factor: Factorisation, blocks: list[Floats], unit_weights: Floats
) -> dict[int, Floats]:
    """By term, for the plain intercepts of the mean and then for those of any zero part."""
    effects = factor.pattern.effects
    z: dict[int, Floats] = {}
    plain = [tier for tier in effects.tiers if effects.terms[tier.term].columns is None]
    for zero in (False, True):
        tiers = [tier for tier in plain if effects.terms[tier.term].zero == zero]
        if tiers:
            terms = [RandomTerm(tier.codes[: effects.distinct], tier.size) for tier in tiers]
            variances = np.array([blocks[tier.term][0, 0] ** 2 for tier in tiers])
            by_tier = credibility_factors(terms, variances, effects.own(tiers[0], unit_weights))
            z |= dict(zip([tier.term for tier in tiers], by_tier, strict=True))
    return z


def credibility_factors(
    terms: Sequence[RandomTerm], variances: Floats, weights: Floats
) -> list[Floats]:
    """Jewell's Z for each term: the weight of a level's own experience against its parent's.

    A parent's volume counts only as far as its children's own effects leave it informative.
    """
    z: dict[int, Floats] = {}
    passed: dict[int, Floats] = {}
    order = sorted(range(len(terms)), key=lambda at: -terms[at].size)
    for position, at in enumerate(order):
        term = terms[at]
        weight = group_sum(term.codes, weights, term.size)
        for child in reversed(order[:position]):
            parents = parent_map(terms[child].codes, terms[child].size, term.codes)
            if parents is not None:
                weight = group_sum(parents, passed[child], term.size)
                break
        odds = weight.clip(0) * variances[at]
        z[at], passed[at] = odds / (1 + odds), weight / (1 + odds)
    return [z[at] for at in range(len(terms))]
