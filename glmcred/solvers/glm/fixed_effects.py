"""Multi-level factors as fixed effects, absorbed through the mixed model's algebra.

Each hierarchy's leaves get a variance so large that nothing is shrunk, and the likelihood is
profiled over them. Three things the data cannot settle are settled by rule:

- A column that the levels explain entirely keeps its value from the fit without them.
- A parent's effect is the mean of its leaves', so its relativity is its actual over expected.
- A level with no finite estimate, as when it has no claims, is priced as its parent.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations

import numpy as np
from scipy import sparse

from glmcred._arrays import Bools, Floats, Ints, add_up, group_sum, parent_map, renumber
from glmcred.errors import ModelError
from glmcred.families.base import ExponentialDispersion, Family
from glmcred.linalg.conjugate import pattern_of_any_size
from glmcred.linalg.effects import Effects, RandomTerm
from glmcred.linalg.elimination import Factorisation, Pattern
from glmcred.linalg.matrix import DesignMatrix, Predictor, independent_columns
from glmcred.solvers.credibility.moments import divide
from glmcred.solvers.glm.newton import Glm
from glmcred.solvers.glm.plain import at_pearson, fit_plain, pearson_dispersion
from glmcred.solvers.likelihood.laplace import Laplace
from glmcred.solvers.posterior import TermEstimate
from glmcred.solvers.regression import Regression, Solution
from glmcred.solvers.tolerances import GAINS

_LOOSE = 1e4
"""The standard deviation that stands for infinity, in standard errors of an average level."""
_RUNAWAY = 9.0
"""An effect past this, on the log or logit scale, is on its way to infinity."""
NO_ESTIMATES = "The levels have no finite estimates as fixed effects: make them random."


def fit_fixed_effects(
    regression: Regression,
    terms: Sequence[RandomTerm],
    chains: Sequence[Sequence[int]],
    start: Solution,
    max_steps: int,
    *,
    prices_only: bool = False,
) -> Solution:
    """Fit from `start`, the fit without the levels. Held columns have a covariance of NaN."""
    observations, design = regression.observations, regression.mean.design
    has_constant, level = regression.mean.has_constant, 0.0
    if not has_constant:
        # The levels must supply the intercept, and their search assumes that they are near zero.
        level = Glm(design, observations, regression.family.link, 1.0).level(regression.mean.offset)
        regression = replace(regression, mean=regression.mean.shifted(np.full(design.rows, level)))
        start = fit_plain(regression, 100, collapse=False)
    leaves = [terms[chain[-1]] for chain in chains]
    whole = Effects(leaves)
    glm = regression.glm(regression.family)
    family = start.family
    if glm and isinstance(family, ExponentialDispersion) and "dispersion" in family.free:
        scale = pearson_dispersion(glm, family, start.eta, design.width)
        family = family.fixing({"dispersion": scale if scale > 0 else 1.0})  # type: ignore[attr-defined]

    signs = [runs_off(regression, leaf) for leaf in leaves]
    pushed = add_up([sign.take(leaf.codes) for sign, leaf in zip(signs, leaves, strict=True)])
    informative = pushed == 0
    if not informative.any():
        raise ModelError(NO_ESTIMATES)
    # Far enough out, the records of a level with no claims weigh nothing.
    power = getattr(family, "variance_power", None) or 1.0
    far = min(40 / (2 - power), 300) if power < 2 else 0.0
    weightless = bool(glm and far and observations.singles is None)
    rows = np.flatnonzero(informative | (not weightless))
    partial = len(rows) < design.rows
    kept, places_in_v = _levels_in(rows, leaves, whole) if partial else (whole, slice(None))
    counted = pattern_of_any_size(kept)
    free, levels = _identified(
        design.take(rows), counted, observations.repeated(informative * 1.0)[rows]
    )
    held = start.coefficients.copy()
    held[free] = 0
    offset = regression.mean.at(held) + far * np.sign(pushed)
    profiled = replace(
        regression,
        mean=Predictor(design.keep(free), np.zeros(len(free)), offset),
        restrictions=regression.restrictions.given(free, held),
    )
    curvature = family.derivatives(observations, start.eta, start.zeta, 2)[1][1]
    theta = _LOOSE * whole.typical(np.abs(whole.by_unit(curvature)))
    searched = profiled
    if partial:
        mean = Predictor(profiled.mean.design.take(rows), np.zeros(len(free)), offset[rows])
        searched = replace(profiled, observations=observations.take(rows), mean=mean)
    model = Laplace(searched, family, counted, absorbed=theta)
    if weightless and family.link.multiplicative:
        guess = _marginal_totals(searched, kept, start.coefficients[free], power)
        model.v = kept.scale(1 / theta, guess)
    point = np.concatenate([start.coefficients[free], start.zero_coefficients, family.pack()])
    with np.errstate(all="ignore"):
        solved = model.solution(model.search(point, max_steps, GAINS.regression))
    if solved is None or (covariance := solved.covariance) is None:
        raise ModelError(NO_ESTIMATES)
    v = np.zeros(whole.size)
    v[places_in_v] = model.v
    effects = whole.scale(theta, v)
    if partial:
        pairs = zip(leaves, whole.tiers, strict=True)
        shifts = [effects[tier.span].take(leaf.codes) for leaf, tier in pairs]
        solved = replace(solved, eta=add_up([profiled.mean.at(solved.coefficients), *shifts]))

    dispersion = 1.0
    levels += sum(int(np.count_nonzero(sign)) for sign in signs)
    if glm is None:
        weights = -solved.family.derivatives(observations, solved.eta, solved.zeta, 2)[1][1]
    else:
        dispersion = pearson_dispersion(glm, start.family, solved.eta, levels + len(free))
        unit = replace(searched, restrictions=profiled.restrictions.at_dispersion(dispersion))
        weights = glm.expected_curvature(solved.eta)
        if not prices_only:
            covariance = dispersion * _covariance(unit, counted, weights[rows], solved.coefficients)

    coefficients = held
    coefficients[free] = solved.coefficients
    estimates: dict[int, TermEstimate] = {}
    runaway = [np.zeros(leaf.size, bool) for leaf in leaves]
    if not family.link.additive:
        pairs_of = zip(_separated(regression, leaves), whole.tiers, strict=True)
        runaway = [apart | (np.abs(effects[tier.span]) > _RUNAWAY) for apart, tier in pairs_of]
    by_row = [flags.take(leaf.codes) for flags, leaf in zip(runaway, leaves, strict=True)]
    for at, (chain, leaf, sign) in enumerate(zip(chains, leaves, signs, strict=True)):
        effect = effects[whole.tiers[at].span]
        without = solved.eta - (effect + far * sign).take(leaf.codes)
        sign = np.where(runaway[at] & (sign == 0), np.where(effect > 0, 1.0, -1.0), sign)
        # Crossed levels can run off in pairs, one up and one down. The other's would swamp a mean.
        sound = ~np.any(by_row[:at] + by_row[at + 1 :], axis=0)
        tiers = [terms[index] for index in chain]
        centre, parts = _split(family, tiers, effect, sign, without, observations.weight * sound)
        if has_constant:
            coefficients += centre * regression.mean.constant
        else:
            parts[0], level = (parts[0][0] + centre + level, parts[0][1]), 0.0
        for index, tier, (level_effects, known) in zip(chain, tiers, parts, strict=True):
            information = group_sum(tier.codes, weights, tier.size)
            errors = np.sqrt(divide(np.full(tier.size, dispersion), information))
            estimates[index] = TermEstimate(
                covariance=np.full((1, 1), np.inf),
                effects=level_effects[:, None],
                errors=np.where(known, errors, np.nan)[:, None],
                z=known * 1.0,
                freedom=0.0,
            )

    places = np.concatenate([free, design.width + np.arange(len(solved.zero_coefficients))])
    padded = np.full((design.width + len(solved.zero_coefficients),) * 2, np.nan)
    padded[np.ix_(places, places)] = covariance
    return replace(
        solved,
        family=at_pearson(start.family, dispersion) if glm else solved.family,
        coefficients=coefficients,
        covariance=padded,
        dispersion=dispersion,
        freedom=solved.freedom + levels,
        loglik=None if glm else solved.family.loglik(observations, solved.eta, solved.zeta),
        terms=[estimates[index] for index in range(len(terms))],
        point=None,
        point_covariance=None,
    )


def _marginal_totals(
    regression: Regression, effects: Effects, coefficients: Floats, power: float
) -> Floats:
    """A start for the effects: each factor in turn is made to reproduce its levels' totals.

    A round of this costs far less than one of Newton's steps, and spares several of them.
    """
    rows, eta = regression.observations, regression.mean.at(coefficients)
    actual = effects.by_unit(rows.weighted_rate * np.exp((1 - power) * eta))
    expected = effects.by_unit(rows.weight * np.exp((2 - power) * eta))
    totals = np.zeros(effects.size)
    for tier in effects.tiers * 4:
        ratio = divide(*(group_sum(tier.codes, side, tier.size) for side in (actual, expected)))
        ratio[~(ratio > 0)] = 1.0
        totals[tier.span] += np.log(ratio)
        actual = actual * (ratio ** (1 - power)).take(tier.codes)
        expected = expected * (ratio ** (2 - power)).take(tier.codes)
    return totals


def _levels_in(rows: Ints, leaves: Sequence[RandomTerm], whole: Effects) -> tuple[Effects, Ints]:
    """The effects of the levels that these rows have, and their places among all the effects.

    On a national book, leaving out the levels with no claims about halves the crossed block.
    """
    terms, places = [], []
    for leaf, tier in zip(leaves, whole.tiers, strict=True):
        codes, used = renumber(leaf.codes[rows].astype(np.intp), leaf.size)
        terms.append(RandomTerm(codes, len(used)))
        places.append(tier.span.start + used)
    return Effects(terms), np.concatenate(places)


def runs_off(regression: Regression, leaf: RandomTerm) -> Floats:
    """−1 for a level with no claims, +1 for a binomial level with nothing else, and otherwise 0."""
    rate, link = regression.observations.rate, regression.family.link
    sign = np.zeros(leaf.size)
    if not link.additive:
        sign -= group_sum(leaf.codes, rate, leaf.size) == 0
    if link.bounded:
        sign += group_sum(leaf.codes, 1 - rate, leaf.size) == 0
    return sign


def _separated(regression: Regression, leaves: Sequence[RandomTerm]) -> list[Bools]:
    """For each factor, its levels that can move without limit against those crossed with them.

    A row with claims ties its two levels together, and one with none stops their sum only from
    rising. So a level is held if such links lead both to it and from it to the bulk of the claims.
    """
    from scipy.sparse import csgraph

    rows, apart = regression.observations, [np.zeros(leaf.size, bool) for leaf in leaves]
    down, up = rows.rate > 0, (rows.rate < 1) | (not regression.family.link.bounded)
    for first, second in combinations(range(len(leaves)), 2):
        size = leaves[first].size
        one, other = (
            leaves[first].codes.astype(np.intp),
            size + leaves[second].codes.astype(np.intp),
        )
        ends = np.append(one[up], other[down]), np.append(other[up], one[down])
        links = sparse.coo_array((np.ones(len(ends[0])), ends), (size + leaves[second].size,) * 2)
        joined, held = (
            csgraph.connected_components(links, connection=c)[1] for c in ("weak", "strong")
        )
        # Levels that share no row, as in two regions, are judged apart.
        claims = group_sum(held[one], rows.weighted_rate, len(held))[held]
        order = np.lexsort((claims, joined))
        bulk = np.empty(joined.max() + 1, np.intp)
        bulk[joined[order]] = held[order]
        loose = held != bulk[joined]
        apart[first] |= loose[:size]
        apart[second] |= loose[size:]
    return apart


def _within_levels(
    design: DesignMatrix, pattern: Pattern, weights: Floats, loose: float
) -> tuple[Floats, Factorisation]:
    """X'WX after the levels have explained what they can."""
    effects = pattern.effects
    by_unit = effects.by_unit(weights)
    theta = loose * effects.typical(by_unit)
    factor = pattern.factor(effects.loadings(theta), by_unit)
    cross = effects.scale(theta, effects.cross(design, weights), transpose=True)
    solved = factor.solve(cross)
    # The second term takes out the first-order trace of the variances not being infinite.
    return design.sandwich(weights) - cross.T @ solved - solved.T @ solved, factor


def _identified(design: DesignMatrix, pattern: Pattern, rows: Floats) -> tuple[Ints, int]:
    """The columns that vary within levels, and the rank of the levels themselves."""
    within, factor = _within_levels(design, pattern, rows, _LOOSE / 10)
    free = independent_columns(within, np.diag(design.sandwich(rows)), 1e-9)
    return free, round(float(pattern.effects.by_unit(rows) @ factor.variance))


def _covariance(regression: Regression, pattern: Pattern, weights: Floats, at: Floats) -> Floats:
    within, _ = _within_levels(regression.mean.design, pattern, weights, _LOOSE / 10)
    return regression.restrictions.covariance(at, within + regression.restrictions.precision)


def _split(
    family: Family,
    tiers: Sequence[RandomTerm],
    effect: Floats,
    sign: Floats,
    without: Floats,
    weight: Floats,
) -> tuple[float, list[tuple[Floats, Bools]]]:
    """The leaves' effects as an overall mean and, for each tier, its own part and where it has one.

    `without` is the predictor without these effects.
    """
    leaf = tiers[-1]
    finite, multiplies = sign == 0, family.link.multiplicative and family.proportional
    # With no claims a level adds to its parent's expected and nothing to its actual, unless the
    # family has a zero part to account for that.
    counted = finite | ((sign < 0) & multiplies & (not family.has_zero_part))
    volume = counted * group_sum(
        leaf.codes, weight * np.exp(without) if multiplies else weight, leaf.size
    )
    actual = np.where(finite, volume * (np.exp(effect * finite) if multiplies else effect), 0.0)

    def mean(codes: Ints, size: int) -> tuple[Floats, Bools]:
        known = group_sum(codes, volume * finite, size) > 0
        ratio = divide(group_sum(codes, actual, size), group_sum(codes, volume, size))
        return (np.log(np.where(known, ratio, 1.0)) if multiplies else ratio), known

    centre = float(mean(np.zeros(leaf.size, np.intp), 1)[0][0])
    above = np.full(leaf.size, centre)
    parts = []
    for tier in tiers:
        of_leaf = parent_map(leaf.codes, leaf.size, tier.codes)
        assert of_leaf is not None
        level, known = mean(of_leaf, tier.size)
        parent = np.empty(tier.size)
        parent[of_leaf] = above
        departure = np.where(known, level - parent, 0.0)
        above = above + departure.take(of_leaf)
        parts.append((departure, known))
    return centre, parts
