"""Whether the parts of a book agree about one term."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.special import chdtrc, ndtr

from glmcred._arrays import Floats, Ints, combine, group_sum
from glmcred.selection.residuals import has_known_noise
from glmcred.solvers.penalised.working_response import WorkingResponse

_PLAUSIBLE = 0.2
"""A likely size of a change in a log relativity. Cells too thin to show one count for less."""


class _Scores(NamedTuple):
    """By record, over the dispersion."""

    score: Floats
    weight: Floats


@dataclass(frozen=True, eq=False)
class Agreement:
    """Tests that hold each part's other terms at that part's own estimates."""

    response: WorkingResponse
    dispersion: float
    part: Ints
    """By record."""
    eta: Floats
    """By record, the predictor of its own part's fit."""
    clusters: Ints | None

    @property
    def unit(self) -> float:
        """The size of a large effect on the predictor's scale."""
        return self.response.unit

    def p_of_change(self, cell: Ints, to_whole: Floats) -> float:
        """The chance of parts as unlike as these, were the term's effect the same in all.

        Args:
            cell: Each record's level, or band of near values.
            to_whole: By record, the term's effect in the whole book less that in its own part.
        """
        score, weight = self._scores(to_whole)
        size, parts = int(cell.max()) + 1, int(self.part.max()) + 1
        mass = group_sum(cell, weight, size).clip(1e-300)
        score = score - weight * (group_sum(cell, score, size) / mass)[cell]
        group, cell_of_group = self._groups(cell, size)
        statistic, mean, variance = 0.0, 0.0, 0.0
        for number in range(parts):
            inside = self.part == number
            share = group_sum(cell, weight * inside, size) / mass
            # A client who is in several parts brings the same luck to each, and it cancels here.
            contrast = score * (inside - share[cell])
            noise = mass * share * (1 - share)
            if not self._trusted:
                squares = self._squares(contrast, group)
                noise = np.maximum(noise, group_sum(cell_of_group, squares, size))
            trust = 1 / (noise + (_PLAUSIBLE * self.unit) ** -2)
            statistic += float(trust @ group_sum(cell, contrast, size) ** 2)
            mean += float(trust @ noise)
            variance += 2 * float(np.sum((trust * noise) ** 2))
        if not mean > 1e-9:
            return np.nan
        # Satterthwaite's χ². The parts' contrasts sum to zero, and so do the cells'.
        free = 1 - 1 / max(int(np.sum(mass > 1e-200)), 2)
        scale = variance * parts / (parts - 1) / (2 * mean)
        return float(chdtrc(mean * free / scale, statistic / scale))

    def p_of_pattern(self, by_part: Sequence[Floats]) -> float:
        """The chance that each part follows the others' relativities so well, were it idle."""
        inside = np.choose(self.part, by_part)
        score, weight = self._scores(-inside)
        others = (np.sum(by_part, axis=0) - inside) / (len(by_part) - 1)
        others -= self._part_means(others, weight)
        noise = float(weight @ others**2)
        if not self._trusted:
            left = self._scores(np.zeros(len(inside))).score * others
            noise = max(noise, float(self._squares(left, self.clusters).sum()))
        # Each pair of parts is compared twice, once from either side.
        return float(ndtr(-(score @ others) / np.sqrt(2 * noise))) if noise > 0 else np.nan

    @property
    def _trusted(self) -> bool:
        return has_known_noise(self.response, self.clusters)

    def _groups(self, cell: Ints, size: int) -> tuple[Ints | None, Ints]:
        """Each record's group of one cluster and one cell, and each group's cell."""
        if self.clusters is None:
            return None, cell
        group, (_, cells) = combine(
            [self.clusters, cell], [int(self.clusters.max()) + 1, size], len(cell)
        )
        return group, cells

    def _squares(self, values: Floats, group: Ints | None) -> Floats:
        if group is not None:
            return group_sum(group, values) ** 2
        repeats = self.response.whole.observations.count
        return values**2 if repeats is None else values**2 / repeats

    def _part_means(self, values: Floats, weight: Floats) -> Floats:
        sums = group_sum(self.part, weight * values) / group_sum(self.part, weight).clip(1e-300)
        return np.asarray(sums[self.part])

    def _scores(self, shift: Floats) -> _Scores:
        """With `shift` added to the predictor, and each part at its own level."""
        eta, link = self.eta + shift, self.response.family.link
        for _ in range(2):
            score, weight = self.response.slopes(eta).slope, self.response.weights(eta)
            level = self._part_means(score / weight.clip(1e-300), weight)
            eta = eta + (np.log1p(level.clip(-0.9)) if link.multiplicative else level)
        return _Scores((score - weight * level) / self.dispersion, weight / self.dispersion)
