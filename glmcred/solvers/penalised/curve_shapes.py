"""A curve, averaged over the shapes and sizes that its data leave open.

A shape is flat, a line, or a line with one kind of bends, at one of a few standard deviations.
Each is a normal prior on the curve's columns, so the working model gives its likelihood and its
posterior mean in closed form. Steps and spikes, here called jumps, are single columns. They enter
one at a time and only where the data show one, so a real step does not free the
rest of the curve to wiggle.
"""

from __future__ import annotations

from typing import NamedTuple

import numpy as np

from glmcred._arrays import Floats, Ints

DEVIATIONS = np.array([0.015, 0.03, 0.06, 0.12, 0.25, 0.5, 1.0, 2.0])
"""Of a curve's log relativities over the book: from imperceptible to that of a sum insured."""
_PRIOR_MEAN = 0.2
"""Of that standard deviation, whose prior is exponential, as a multi-level factor's is."""
_FLAT = _LINE = 1 / 3
"""The prior chances of these two shapes. The kinds of bends share the last third."""
JUMP = 0.3
"""The prior standard deviation of one jump in the log rate."""

_SHOWN = 0.15
"""A first jump of a lower posterior chance is left out, since it would only roughen the curve."""
_MOST_JUMPS = 25
"""A bonus-malus scale can have a spike at each of about twenty classes."""
_NEGLIGIBLE = 0.02
"""A kind of bends or a jump with less posterior chance is left out, to keep the equations small."""
_BEND_COST = 0.5
"""The log-likelihood that a curve's gain is charged for having had several bends to choose from."""


class CurvePrior(NamedTuple):
    """The roles of one curve's columns, by their places in `columns`."""

    columns: Ints
    """Their places in the design."""
    line: Ints
    bends: list[Ints]
    bend_chances: Floats
    jumps: Ints
    jump_odds: Floats
    """For each, the prior odds that it is in the curve."""
    jump_names: list[str]

    @property
    def smooth(self) -> CurvePrior:
        """The same curve with no jump allowed."""
        return self._replace(jumps=self.jumps[:0], jump_odds=self.jump_odds[:0], jump_names=[])


class Shape(NamedTuple):
    """What a curve's data say of it. The arrays are by column."""

    mean: Floats
    variances: Floats
    """The prior variances, averaged over the shapes by their posterior chances."""
    gain: float
    """The log-likelihood of the likeliest shape over a flat one, net of the jumps' prior odds."""
    parts: list[str]
    """What the curve has: a line, bends if they are likelier than not, and any jumps."""


class _Family(NamedTuple):
    """One kind of smooth shape, at each of the standard deviations."""

    columns: Ints
    directions: Floats
    """Columns × the directions in which their information is diagonal."""
    spreads: Floats
    """Deviations × directions: the posterior variances."""
    score: Floats
    """By direction."""
    across: Floats
    """Directions × jumps: the information that they share."""
    log_likelihood: Floats
    jump_effects: Floats
    jump_log_ratios: Floats
    """Deviations × jumps: one more jump's posterior mean, and the log of its likelihood ratio."""


class _ShapeMixture(NamedTuple):
    """The smooth shapes, each with no further jump or with any one. The first family is flat."""

    families: list[_Family]
    without: Floats
    """Families × deviations: the log of prior times likelihood."""
    added: Floats
    """The same by jump too, with that jump added."""

    @property
    def jump_chance(self) -> float:
        """The posterior chance of one more jump."""
        top = max(self.without.max(), self.added.max(initial=-np.inf))
        added = float(np.exp(self.added - top).sum())
        return added / (added + float(np.exp(self.without - top).sum()))

    @property
    def likeliest_jump(self) -> int:
        return int(np.exp(self.added - self.added.max()).sum(axis=(0, 1)).argmax())


def average_shapes(information: Floats, score: Floats, prior: CurvePrior, unit: float) -> Shape:
    """The posterior of a curve whose columns, at zero, have this information and score.

    `unit` is the size of a large effect on the predictor's scale: 1 under the log link.
    """
    whole, whole_score = information * unit**2, score * unit
    information, score, gain = whole, whole_score, 0.0
    certain: list[int] = []
    mixture = _mixture(information, score, prior, certain)
    jumping = mixture.jump_chance > _SHOWN
    # Every jump but the last is held at its likeliest place. The last is averaged over places.
    while mixture.jump_chance > 0.5 and len(certain) < _MOST_JUMPS:
        jump = mixture.likeliest_jump
        at = prior.jumps[jump]
        precision = max(information[at, at], 0.0) + JUMP**-2
        given = information - np.outer(information[at], information[at] / precision)
        left = score - information[at] * score[at] / precision
        further = _mixture(given, left, prior, [*certain, jump])
        if further.jump_chance <= 0.5:
            break
        gain += (score[at] ** 2 / precision - np.log(precision * JUMP**2)) / 2
        gain += _log_odds(prior, certain)[jump]
        information, score, certain, mixture = given, left, [*certain, jump], further

    likelihoods = np.array([family.log_likelihood for family in mixture.families])
    if not jumping and likelihoods.max() <= 0:
        return Shape(np.zeros(len(score)), np.zeros(len(score)), 0.0, [])
    likelihoods[2:] -= _BEND_COST
    if jumping:
        likelihoods += np.max(mixture.added - mixture.without[:, :, None], axis=2).clip(0)
    mean, variances, parts = _posterior(mixture, prior, jumping=jumping)
    held = prior.jumps[certain]
    if len(held):
        variances[held] = JUMP**2
        precision = whole[np.ix_(held, held)] + np.eye(len(held)) / JUMP**2
        mean[held] = np.linalg.solve(precision, whole_score[held] - whole[held] @ mean)
    named = [*certain, mixture.likeliest_jump] if jumping else []
    parts += sorted({prior.jump_names[jump] for jump in named}, reverse=True)
    return Shape(mean * unit, variances * unit**2, float(gain + likelihoods.max()), parts)


def _log_odds(prior: CurvePrior, certain: list[int]) -> Floats:
    """Of one more jump. A curve that has shown some is the likelier to have another."""
    odds = np.log(prior.jump_odds * (1 + len(certain)))
    odds[certain] = -np.inf
    return np.asarray(odds)


def _mixture(
    information: Floats, score: Floats, prior: CurvePrior, certain: list[int]
) -> _ShapeMixture:
    kinds = [prior.line[:0], prior.line, *(np.append(prior.line, bends) for bends in prior.bends)]
    families = [_family(information, score, columns, prior.jumps) for columns in kinds]
    chances = np.concatenate([[_FLAT, _LINE], (1 - _FLAT - _LINE) * prior.bend_chances])
    # The grid is geometric, so each point stands for a stretch as long as itself.
    sizes = DEVIATIONS * np.exp(-DEVIATIONS / _PRIOR_MEAN)
    without = np.log(np.outer(chances, sizes / sizes.sum()))
    without += [family.log_likelihood for family in families]
    added = np.array([family.jump_log_ratios for family in families])
    return _ShapeMixture(families, without, added + without[:, :, None] + _log_odds(prior, certain))


def _family(information: Floats, score: Floats, columns: Ints, jumps: Ints) -> _Family:
    rows = information[columns]
    sizes, directions = np.linalg.eigh(rows[:, columns])
    odds = np.outer(DEVIATIONS**2, sizes.clip(0))
    spreads, along = DEVIATIONS[:, None] ** 2 / (1 + odds), score[columns] @ directions
    across = directions.T @ rows[:, jumps]
    jump_score = score[jumps] - (spreads * along) @ across
    precision = (information[jumps, jumps] - spreads @ across**2).clip(0) + JUMP**-2
    return _Family(
        columns,
        directions,
        spreads,
        along,
        across,
        (spreads @ along**2 - np.log1p(odds).sum(axis=1)) / 2,
        jump_score / precision,
        (jump_score**2 / precision - np.log(precision * JUMP**2)) / 2,
    )


def _posterior(
    mixture: _ShapeMixture, prior: CurvePrior, *, jumping: bool
) -> tuple[Floats, Floats, list[str]]:
    """The mean and the averaged prior variances, with at most one more jump or with none."""
    logs = np.dstack([mixture.without, mixture.added] if jumping else [mixture.without])
    chances = np.exp(logs - logs.max())
    for axes in ((1, 2), (0, 1)):
        totals = chances.sum(axis=axes, keepdims=True)
        chances *= totals >= min(_NEGLIGIBLE * chances.sum(), totals.max())
    chances /= chances.sum()
    mean, variances = np.zeros((2, len(prior.columns)))
    for family, chance in zip(mixture.families, chances, strict=True):
        by_size = chance.sum(axis=1)
        scores = np.outer(by_size, family.score)
        if jumping:
            effects = chance[:, 1:] * family.jump_effects
            scores -= effects @ family.across.T
            mean[prior.jumps] += effects.sum(axis=0)
            variances[prior.jumps] += JUMP**2 * chance[:, 1:].sum(axis=0)
        mean[family.columns] += family.directions @ np.sum(family.spreads * scores, axis=0)
        variances[family.columns] += by_size @ DEVIATIONS**2
    by_family = chances.sum(axis=(1, 2))
    # A curve that is not exactly flat has at least a faint line.
    parts = ["line"] * bool(by_family[1:].sum() > 0.5 or not jumping)
    return mean, variances, parts + ["bends"] * bool(by_family[2:].sum() > 0.5)
