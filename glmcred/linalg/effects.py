"""Random terms, and their model matrix Z, which is never formed by row.

The effects are u = Λ v, where v is standard normal and Λ repeats one small triangular block for
each level of a term. The entries of those blocks are the variance parameters θ.

With terms in the zero part, a row has two predictors, η and ζ, and a 2 × 2 matrix of weights. Any
such matrix is a weighted sum of the squares of η, ζ and η + ζ. So each unit then stands three
times, once for each of these, and the rest of the algebra still sees one weight for each unit.
"""

from __future__ import annotations

import copy
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import sparse

from glmcred._arrays import Floats, Ints, add_up, combine, group_sum, parent_map
from glmcred._lazy import cached_property
from glmcred.errors import ModelError

Loadings = list[Any]
"""For each tier, its column of ZΛ: one number, or one for each unit."""


@dataclass(frozen=True, eq=False)
class RandomTerm:
    """Effects by level. Every code below `size` must occur."""

    codes: Ints
    size: int
    columns: Floats | None = None
    """Rows × what the effects multiply, a column of ones included. None for an intercept alone."""
    correlated: bool = True
    zero: bool = False
    """Whether the effects are in the predictor of the zero part, and not that of the mean."""

    @property
    def width(self) -> int:
        return 1 if self.columns is None else self.columns.shape[1]


@dataclass(frozen=True, eq=False)
class Tier:
    """One column of one term: a single effect for each level."""

    term: int
    codes: Ints
    """The level of each unit."""
    size: int
    values: Floats | float
    span: slice
    """Where its effects stand in v."""


class Effects:
    """Z by unit. A unit is a set of rows with the same row of Z, such as one car model."""

    def __init__(self, terms: Sequence[RandomTerm]) -> None:
        self.terms = list(terms)
        rows = len(terms[0].codes)
        largest = max(terms, key=lambda term: term.size)
        ancestors = [parent_map(largest.codes, largest.size, term.codes) for term in terms]
        if any(term.columns is not None for term in terms):
            self.unit: Ints = np.arange(rows)
            codes = [term.codes for term in terms]
        elif all(ancestor is not None for ancestor in ancestors):
            self.unit, codes = largest.codes, [a for a in ancestors if a is not None]
        else:
            self.unit, codes = combine([t.codes for t in terms], [t.size for t in terms], rows)
        self.distinct = len(codes[0])
        """The number of units, each counted once."""
        self.two_part = any(term.zero for term in terms)
        if self.two_part:
            codes = [np.tile(each, 3) for each in codes]
        self.units = len(codes[0])

        self.bases = [_whitening(term) for term in terms]
        self.tiers: list[Tier] = []
        self.members: list[list[int]] = []
        """The tiers of each term."""
        self.entries: list[tuple[int, int]] = []
        """The row and column of Λ's block that each θ fills, as tiers."""
        self.size = 0
        for index, term in enumerate(terms):
            members = list(range(len(self.tiers), len(self.tiers) + term.width))
            self.members.append(members)
            for basis in self.bases[index].T:
                values = 1.0 if term.columns is None else term.columns @ basis
                if self.two_part:
                    reads = [not term.zero, term.zero, True]
                    values = np.outer(reads, values * np.ones(self.distinct)).ravel()
                span = slice(self.size, self.size + term.size)
                self.tiers.append(Tier(index, codes[index], term.size, values, span))
                self.size += term.size
            self.entries += [
                (a, b) for b in members for a in members if a == b or (a > b and term.correlated)
            ]
        self.diagonal = np.array([a == b for a, b in self.entries])

    def by_unit(self, values: Floats) -> Floats:
        """Sum values from rows to units."""
        return group_sum(self.unit, values, self.distinct)

    def part(self, tiers: Sequence[int], *, by_leaf: bool) -> Effects:
        """Some nested tiers, leaves first, for a `Pattern` whose units may be those leaves."""
        part, leaf = copy.copy(self), self.tiers[tiers[0]]
        part.tiers, part.size = [], 0
        vars(part).pop("_hierarchies", None)
        for tier in (self.tiers[t] for t in tiers):
            codes = parent_map(leaf.codes, leaf.size, tier.codes) if by_leaf else tier.codes
            assert codes is not None
            span = slice(part.size, part.size + tier.size)
            part.tiers.append(replace(tier, codes=codes, span=span))
            part.size += tier.size
        return part

    def own(self, tier: Tier, by_unit: Floats) -> Floats:
        """Weights or scores in the tier's own predictor, for each distinct unit."""
        if not self.two_part:
            return by_unit
        copies = by_unit.reshape(3, -1)
        own: Floats = copies[int(self.terms[tier.term].zero)] + copies[2]
        return own

    def loadings(self, theta: Floats) -> Loadings:
        loadings: Loadings = [0.0] * len(self.tiers)
        for (a, b), entry in zip(self.entries, theta, strict=True):
            loadings[b] = loadings[b] + entry * self.tiers[a].values
        return loadings

    @cached_property
    def _hierarchies(self) -> dict[int, dict[int, Ints]]:
        """For each tier of leaves, the tiers above it and each leaf's level in those.

        Intercepts can meet at their leaves, so that the units are read once for a hierarchy.
        """
        trees: dict[int, dict[int, Ints]] = {}
        plain = all(np.ndim(tier.values) == 0 for tier in self.tiers)
        for t, tier in sorted(enumerate(self.tiers), key=lambda pair: -pair[1].size):
            for at in trees if plain else ():
                leaf = self.tiers[at]
                if (parents := parent_map(leaf.codes, leaf.size, tier.codes)) is not None:
                    trees[at][t] = parents
                    break
            else:
                trees[t] = {}
        return trees

    def expand(self, loadings: Loadings, v: Floats) -> Floats:
        """ZΛ v, by unit."""
        tiers, parts = self.tiers, []
        for t, above in self._hierarchies.items():
            effects, codes = v[tiers[t].span], tiers[t].codes
            if np.ndim(loadings[t]):
                parts.append(loadings[t] * effects.take(codes))
            else:
                inherited = [loadings[s] * v[tiers[s].span].take(at) for s, at in above.items()]
                parts.append(add_up([loadings[t] * effects, *inherited]).take(codes))
        return add_up(parts)

    def gather(self, loadings: Loadings, by_unit: Floats) -> Floats:
        """Λ'Z' r."""
        result = np.empty(self.size)
        for t, above in self._hierarchies.items():
            leaf = self.tiers[t]
            if np.ndim(loadings[t]):
                result[leaf.span] = group_sum(leaf.codes, loadings[t] * by_unit, leaf.size)
                continue
            sums = group_sum(leaf.codes, by_unit, leaf.size)
            result[leaf.span] = loadings[t] * sums
            for s, at in above.items():
                result[self.tiers[s].span] = loadings[s] * group_sum(at, sums, self.tiers[s].size)
        return result

    def scale(self, theta: Floats, values: Floats, *, transpose: bool = False) -> Floats:
        """Λ, or Λ', times a vector or matrix."""
        result = np.zeros_like(values)
        for (a, b), entry in zip(self.entries, theta, strict=True):
            to, source = (b, a) if transpose else (a, b)
            result[self.tiers[to].span] += entry * values[self.tiers[source].span]
        return result

    def chain_rule(self, by_loading: Sequence[Floats]) -> Floats:
        """The gradient in θ, from the gradient in each tier's loadings by unit."""
        return np.array([np.sum(self.tiers[a].values * by_loading[b]) for a, b in self.entries])

    def cross(self, design: Any, weights: Floats, zero_weights: Floats | None = None) -> Floats:
        """Z'W X for a DesignMatrix X. The terms of the zero part have weights of their own."""
        sums = []
        for term, basis in zip(self.terms, self.bases, strict=True):
            part_weights = zero_weights if term.zero and zero_weights is not None else weights
            for column in basis.T:
                weighted = (
                    part_weights if term.columns is None else part_weights * (term.columns @ column)
                )
                sums.append(design.group_sums(term.codes, term.size, weighted))
        return np.vstack(sums)

    @cached_property
    def matrix(self) -> Any:
        """Z by unit, sparse."""
        columns = np.column_stack([tier.codes + tier.span.start for tier in self.tiers])
        values = np.column_stack([np.broadcast_to(t.values, self.units) for t in self.tiers])
        starts = np.arange(self.units + 1) * len(self.tiers)
        return sparse.csr_array((values.ravel(), columns.ravel(), starts), (self.units, self.size))

    def blocks(self, theta: Floats) -> list[Floats]:
        """Each term's block of Λ, for the columns as they were given."""
        whole = np.zeros((len(self.tiers), len(self.tiers)))
        for (a, b), entry in zip(self.entries, theta, strict=True):
            whole[a, b] = entry
        return [
            basis @ whole[np.ix_(members, members)]
            for basis, members in zip(self.bases, self.members, strict=True)
        ]

    def typical(self, unit_weights: Floats) -> Floats:
        """For each θ, the size at which a level of average weight is half credible."""
        tiers = [self.tiers[a] for a, _ in self.entries]
        return np.sqrt([tier.size / self.own(tier, unit_weights).sum() for tier in tiers])

    def guess(self, unit_weights: Floats, unit_scores: Floats) -> Floats:
        """A start for θ: moment estimates of each tier by itself, kept clear of zero."""
        theta = np.zeros(len(self.entries))
        for position, (a, b) in enumerate(self.entries):
            if a == b:
                tier = self.tiers[a]
                weight = group_sum(tier.codes, unit_weights * tier.values**2, tier.size)
                score = group_sum(tier.codes, unit_scores * tier.values, tier.size)
                excess = np.sum(score**2 / np.maximum(weight, 1e-9 * weight.mean())) - tier.size
                floor = 0.5 * np.sqrt(2 * tier.size)
                theta[position] = np.sqrt(max(excess / len(self.terms), floor) / weight.sum())
        return theta


def _whitening(term: RandomTerm) -> Floats:
    """A change of columns that makes the search for θ blind to a covariate's scale and origin."""
    if term.columns is None:
        return np.ones((1, 1))
    gram = term.columns.T @ term.columns / len(term.columns)
    root = np.sqrt(np.diag(gram))
    if not root.all() or np.linalg.eigvalsh(gram / np.outer(root, root))[0] < 1e-13:
        raise ModelError("A random slope is constant, or repeats another column of its term.")
    return np.linalg.inv(np.linalg.cholesky(gram)).T if term.correlated else np.diag(1 / root)
