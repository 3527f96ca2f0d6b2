"""Factoring H = I + Λ'Z'WZΛ: solves, the log-determinant and the entries of H⁻¹ that matter.

The largest hierarchy is a tree, so eliminating it from the leaves up fills nothing in and takes
time linear in its levels. What is crossed with it leaves a Schur complement, factored densely.

A slope is one more tier. Takahashi's recurrence gives the entries of H⁻¹ that gradients need.
"""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterable
from itertools import combinations_with_replacement
from typing import Any, ClassVar

import numpy as np
from scipy import linalg

from glmcred._arrays import Floats, Ints, accumulate, add_up, group_sum, parent_map
from glmcred._lazy import cached_property
from glmcred._limits import CROSSED_LEVELS
from glmcred.errors import LimitError
from glmcred.linalg.crossed_block import CrossedBlock, upper_place
from glmcred.linalg.effects import Effects, Loadings
from glmcred.linalg.threads import threads_for


def nested_tiers(
    effects: Effects, among: Iterable[int]
) -> tuple[list[int], dict[tuple[int, int], Ints], list[int]]:
    """The hierarchy of the largest tier, leaves first; its levels' ancestors; and the rest."""
    tiers, tree, crossed = effects.tiers, list[int](), []
    ancestor: dict[tuple[int, int], Ints] = {}
    for index in sorted(among, key=lambda t: -tiers[t].size):
        maps = [parent_map(tiers[t].codes, tiers[t].size, tiers[index].codes) for t in tree]
        nestings = [parents for parents in maps if parents is not None]
        if len(nestings) == len(maps):
            ancestor |= {(t, index): m for t, m in zip(tree, nestings, strict=True)}
            tree.append(index)
        else:
            crossed.append(index)
    return tree, ancestor, crossed


class Pattern:
    """The order of elimination and where H is not zero, which no weight or variance changes."""

    approximate: ClassVar[bool] = False
    """Whether the log-determinant and the entries of H⁻¹ are estimates. Solves never are."""

    def __init__(self, effects: Effects) -> None:
        self.effects = effects
        self.tree, self.ancestor, self.crossed = nested_tiers(effects, range(len(effects.tiers)))
        self.above = {t: self.tree[i + 1 :] for i, t in enumerate(self.tree)}
        self._cross()

    def factor(self, loadings: Loadings, weights: Floats) -> Factorisation:
        """H at these loadings and unit weights."""
        return Cholesky(self, loadings, weights)

    def _cross(self) -> None:
        effects, tiers = self.effects, self.effects.tiers
        offsets = np.cumsum([0] + [tiers[t].size for t in self.crossed])
        self.width = int(offsets[-1])
        if self.width > CROSSED_LEVELS:
            raise LimitError(
                f"Beside the largest hierarchy, the random terms have {self.width:,} levels, and "
                f"this calculation takes at most {CROSSED_LEVELS:,} crossed levels."
            )
        self.effect = [tiers[t].codes + at for t, at in zip(self.crossed, offsets, strict=False)]
        """For each crossed tier, each unit's place in the Schur complement."""
        self.links: dict[int, CrossedBlock] = {}
        self.link_above: dict[tuple[int, int], Ints] = {}
        if self.crossed:
            self.places = np.concatenate(
                [np.arange(effects.size)[tiers[t].span] for t in self.crossed]
            )
            self._link()

    def _link(self) -> None:
        for t in self.tree:
            tier = self.effects.tiers[t]
            self.links[t] = CrossedBlock(tier.codes, tier.size, self.effect, self.width)
        effects = list(zip(self.crossed, self.effect, strict=True))
        self.crossed_pairs = {
            (c, d): upper_place(rows, columns, self.width)
            for (c, rows), (d, columns) in combinations_with_replacement(effects, 2)
        }
        """For two crossed tiers, each unit's entry of the Schur complement."""
        for t, s in self.ancestor:
            above = np.empty(len(self.links[t].level), dtype=np.intp)
            above[np.concatenate(self.links[t].of_unit)] = np.concatenate(self.links[s].of_unit)
            self.link_above[t, s] = above


class Factorisation(ABC):
    """What the solvers ask of H."""

    pattern: Pattern
    loadings: Loadings
    logdet: float

    @abstractmethod
    def solve(self, right: Floats) -> Floats:
        """H⁻¹ times a vector or a matrix."""

    def step(self, gradient: Floats) -> Floats:
        """`solve`, as closely as a step of Newton's method needs."""
        return self.solve(gradient)

    @abstractmethod
    def within(self, t: int, s: int) -> Floats:
        """For each level, the entry of H⁻¹ between its effects in two tiers of one term."""

    @cached_property
    @abstractmethod
    def influence(self) -> list[Floats]:
        """H⁻¹ times each unit's row of ZΛ, read at the unit's own effect in each tier."""

    @property
    def variance(self) -> Floats:
        """The posterior variance of each unit's total effect."""
        return add_up([a * b for a, b in zip(self.loadings, self.influence, strict=True)])


class Cholesky(Factorisation):
    """H = L D L' at given loadings and unit weights.

    Raises LinAlgError unless H is positive definite, which only negative weights can prevent.
    """

    def __init__(self, pattern: Pattern, loadings: Loadings, weights: Floats) -> None:
        self.pattern, self.loadings = pattern, loadings
        tiers = pattern.effects.tiers
        entry = {
            (t, s): group_sum(tiers[t].codes, loadings[t] * loadings[s] * weights, tiers[t].size)
            for t in pattern.tree
            for s in (t, *pattern.above[t])
        }
        self.pivot: dict[int, Floats] = {}
        self.lower: dict[tuple[int, int], Floats] = {}
        for t in pattern.tree:
            pivot = self.pivot[t] = entry[t, t] + 1
            if not pivot.min() > 0:
                raise np.linalg.LinAlgError("not positive definite")
            for position, s in enumerate(pattern.above[t]):
                lower = self.lower[t, s] = entry[t, s] / pivot
                for r in pattern.above[t][position:]:
                    entry[s, r] -= self._raise(t, s, lower * entry[t, r])
        self.logdet = float(sum(np.log(pivot).sum() for pivot in self.pivot.values()))
        self.multipliers: dict[int, Floats] = {}
        self.lower_links: dict[int, Any] = {}
        """L between each tree tier and the crossed effects: by link, and as a matrix."""
        if pattern.crossed:
            self._factor_crossed(weights)

    def _raise(self, t: int, s: int, values: Floats) -> Floats:
        """Sum a vector or a matrix's rows from tier t to the tier s above it."""
        parents, size = self.pattern.ancestor[t, s], self.pattern.effects.tiers[s].size
        if values.ndim == 1:
            return group_sum(parents, values, size)
        width = values.shape[1]
        flat = (parents[:, None] * width + np.arange(width)).ravel()
        return group_sum(flat, values.ravel(), size * width).reshape(size, width)

    def _factor_crossed(self, weights: Floats) -> None:
        pattern, loadings, width = self.pattern, self.loadings, self.pattern.width
        weighted = [loadings[c] * weights for c in pattern.crossed]
        schur = np.eye(width)
        for (c, d), place in pattern.crossed_pairs.items():
            accumulate(schur.reshape(-1), place, loadings[c] * loadings[d] * weights)
        entry = {
            t: add_up(
                [
                    group_sum(pair, left * loadings[t], len(links.level))
                    for pair, left in zip(links.of_unit, weighted, strict=True)
                ]
            )
            for t, links in pattern.links.items()
        }
        for t, links in pattern.links.items():
            for s in pattern.above[t]:
                passed = self.lower[t, s].take(links.level) * entry[t]
                entry[s] -= group_sum(pattern.link_above[t, s], passed, len(pattern.links[s].level))
            self.multipliers[t] = entry[t] / self.pivot[t].take(links.level)
            self.lower_links[t] = links.matrix(self.multipliers[t])
            links.subtract_square(schur, entry[t] / np.sqrt(self.pivot[t]).take(links.level))
        # Only the upper triangle is formed, which LAPACK sees as the lower one of the transpose.
        with threads_for(width):
            self.cholesky, failed = linalg.lapack.dpotrf(schur.T, lower=1, clean=0, overwrite_a=1)
        if failed:
            raise np.linalg.LinAlgError("not positive definite")
        self.logdet += 2 * float(np.log(np.diag(self.cholesky)).sum())

    def solve(self, right: Floats) -> Floats:
        pattern, result = self.pattern, right.copy()
        part = [result[tier.span] for tier in pattern.effects.tiers]
        column = (slice(None), *(None,) * (right.ndim - 1))
        for t, s in sorted(self.lower, key=lambda pair: pattern.tree.index(pair[0])):
            part[s] -= self._raise(t, s, self.lower[t, s][column] * part[t])
        if pattern.crossed:
            rest = right[pattern.places] - sum(m.T @ part[t] for t, m in self.lower_links.items())
            for transposed in (0, 1):
                rest = linalg.solve_triangular(
                    self.cholesky, rest, transposed, lower=True, check_finite=False
                )
            result[pattern.places] = rest
        for t in reversed(pattern.tree):
            part[t] /= self.pivot[t][column]
            for s in pattern.above[t]:
                part[t] -= self.lower[t, s][column] * part[s].take(pattern.ancestor[t, s], axis=0)
            if pattern.crossed:
                part[t] -= self.lower_links[t] @ rest
        return result

    @cached_property
    def inverse(self) -> dict[tuple[int, int], Floats]:
        """For each pair of tiers, the entry of H⁻¹ between a unit's two effects.

        Takahashi's recurrence gives these from the root down, and needs no other entries.
        """
        pattern, tiers = self.pattern, self.pattern.effects.tiers
        by_unit: dict[tuple[int, int], Floats] = {}
        by_level: dict[tuple[int, int], Floats] = {}
        by_link: dict[int, Floats] = {}
        if pattern.crossed:
            with threads_for(pattern.width):
                dense = linalg.lapack.dpotri(self.cholesky, lower=1)[0].T
            for (c, d), place in pattern.crossed_pairs.items():
                by_unit[c, d] = by_unit[d, c] = dense.take(place)

        for t in reversed(pattern.tree):
            above = pattern.above[t]
            diagonal: Floats = 1 / self.pivot[t]
            if pattern.crossed:
                links, multipliers = pattern.links[t], self.multipliers[t]
                shared = -links.sampled_product(multipliers, dense)
                for s in above:
                    parents = by_link[s].take(pattern.link_above[t, s])
                    shared -= self.lower[t, s].take(links.level) * parents
                by_link[t] = shared
                for c, pair in zip(pattern.crossed, links.of_unit, strict=True):
                    by_unit[t, c] = by_unit[c, t] = shared.take(pair)
                diagonal -= group_sum(links.level, multipliers * shared, len(diagonal))
            for s in above:
                entry: Floats = np.zeros(len(diagonal))
                for r in above:
                    low, high = sorted((r, s), key=pattern.tree.index)
                    entry -= self.lower[t, r] * by_level[low, high].take(pattern.ancestor[t, low])
                if pattern.crossed:
                    parents = by_link[s].take(pattern.link_above[t, s])
                    entry -= group_sum(links.level, multipliers * parents, len(diagonal))
                by_level[t, s] = entry
                diagonal -= self.lower[t, s] * entry
            by_level[t, t] = diagonal
        for (t, s), entry in by_level.items():
            by_unit[t, s] = by_unit[s, t] = entry.take(tiers[t].codes)
        return by_unit

    @cached_property
    def influence(self) -> list[Floats]:
        count = len(self.loadings)
        return [
            add_up([self.inverse[t, s] * self.loadings[s] for s in range(count)])
            for t in range(count)
        ]

    def within(self, t: int, s: int) -> Floats:
        tier = self.pattern.effects.tiers[t]
        entries = np.empty(tier.size)
        entries[tier.codes] = self.inverse[t, s]
        return entries
