"""H = I + Λ'Z'WZΛ for crossed hierarchies that are too large for a dense Schur complement.

Each hierarchy alone is a tree, which `Cholesky` factors exactly. Call the matrix of those blocks P,
and let R P R' = I. Then T = R H R' is the identity plus the coupling between hierarchies. That
coupling is weak, since a car model meets many postcodes and says little about any one of them.

- Solves are by conjugate gradients on T. They take about ten steps, and are exact to nine digits.
- The log-determinant and the entries of H⁻¹ are P's own, plus a correction that is estimated from
  fixed vectors of random signs, the *probes*. A probe lies within one hierarchy, so its error is of
  the second order in the coupling.
- The coupling is strong in one direction: all the models can rise as all the postcodes fall. That
  direction is a probe of its own, and is taken out of the random ones, so it adds no error.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from itertools import combinations
from typing import Any

import numpy as np
from scipy import linalg, sparse

from glmcred._arrays import Floats, Ints, add_up, chunks, group_sum
from glmcred._lazy import cached_property
from glmcred._limits import CROSSED_LEVELS
from glmcred.linalg.effects import Effects, Loadings
from glmcred.linalg.elimination import Cholesky, Factorisation, Pattern, nested_tiers

DENSE_LEVELS = 2_000
"""Up to this many levels outside the largest hierarchy, the dense factorisation is quick."""
_WEAK = 0.1
"""Past this coupling the probes can miss prices by 0.1%, so the exact way runs while it can."""
_PROBE_BUDGET = 4_000_000
"""Probes times units. The more units there are, the weaker is the coupling of any one pair."""
_MOST_STEPS = 5_000


def pattern_of_any_size(effects: Effects) -> Pattern:
    """The exact elimination where it pays, and otherwise the iterative one."""
    tiers = effects.tiers
    if sum(tier.size for tier in tiers) > DENSE_LEVELS:
        tree, _, crossed = nested_tiers(effects, range(len(tiers)))
        width = sum(tiers[t].size for t in crossed)
        if width > CROSSED_LEVELS:
            return SplitPattern(effects)
        # The multiplications that form the Schur complement, densely or pair by pair.
        links, units = np.bincount(tiers[tree[0]].codes).clip(max=width), effects.units
        work = width**3 + min(4 * len(links) * width**2, 400 * float(links @ links))
        slow = width > DENSE_LEVELS or work > DENSE_LEVELS**3 + 20_000 * units
        if slow and _coupling(effects, tree[0], crossed[0]) < _WEAK:
            return SplitPattern(effects)
    return Pattern(effects)


def _coupling(effects: Effects, first: int, second: int) -> float:
    """The mean squared canonical correlation of two tiers: 0 if unrelated, and 1 if nested."""
    tiers = [effects.tiers[first], effects.tiers[second]]
    rows = group_sum(effects.unit, None)
    codes = tuple(tier.codes[: effects.distinct] for tier in tiers)
    table = sparse.csr_array((rows, codes))
    inverses = [1 / np.bincount(each, rows) for each in codes]
    return float(inverses[0] @ (table.power(2) @ inverses[1])) / tiers[1].size


@dataclass(frozen=True, eq=False)
class _Strand:
    """Tiers whose sum in a unit is a value by level, times the unit's own loading if it has one."""

    tiers: list[int]
    codes: Ints
    size: int
    plain: bool
    """Whether each tier's loading is the same in every unit."""


class _Tree:
    """One hierarchy. If it has only intercepts, its own algebra needs only its leaves."""

    def __init__(self, effects: Effects, tiers: list[int]) -> None:
        self.tiers, leaf = tiers, effects.tiers[tiers[0]]
        self.plain = all(np.ndim(effects.tiers[t].values) == 0 for t in tiers)
        self.pattern = Pattern(effects.part(tiers, by_leaf=self.plain))
        every = np.arange(effects.size)
        self.places = np.concatenate([every[effects.tiers[t].span] for t in tiers])
        """Where its effects stand in v."""
        self.strands = [
            _Strand(group, effects.tiers[group[0]].codes, effects.tiers[group[0]].size, self.plain)
            for group in ([tiers] if self.plain else [[t] for t in tiers])
        ]
        self.leaf, self.leaves = leaf.codes, leaf.size


class _Links:
    """The units as the entries of a sparse matrix, between the levels of two strands."""

    def __init__(self, first: _Strand, second: _Strand) -> None:
        if np.any(first.codes[1:] < first.codes[:-1]):
            first, second = second, first
        self.first, self.second = first, second
        in_order = not np.any(first.codes[1:] < first.codes[:-1])
        self.order: Any = slice(None) if in_order else np.argsort(first.codes, kind="stable")
        self.columns = second.codes[self.order].astype(np.int32)
        starts = np.cumsum(np.bincount(first.codes, minlength=first.size))
        self.starts = np.append(0, starts).astype(np.int32)

    def matrix(self, by_unit: Floats) -> Any:
        shape = (self.first.size, self.second.size)
        return sparse.csr_array((by_unit[self.order], self.columns, self.starts), shape)


class SplitPattern(Pattern):
    """The tiers as several trees, and the units that couple them."""

    approximate = True

    def _cross(self) -> None:
        self.trees, rest = [_Tree(self.effects, self.tree)], self.crossed
        while rest:
            tree, _, rest = nested_tiers(self.effects, rest)
            self.trees.append(_Tree(self.effects, tree))
        self.couplings = [
            _Links(a, b)
            for first, second in combinations(self.trees, 2)
            for a in first.strands
            for b in second.strands
        ]
        count = int(np.clip(_PROBE_BUDGET // self.effects.units, 2, 48))
        signs = np.random.default_rng(0)
        self.signs = [signs.choice([-1.0, 1.0], (len(t.places), count)) for t in self.trees]

    def factor(self, loadings: Loadings, weights: Floats) -> Factorisation:
        return ConjugateGradients(self, loadings, weights)


@dataclass(frozen=True, eq=False)
class _Probed:
    """One tree's rows of H⁻¹ − P⁻¹ are about left × right', each effects × probes."""

    left: Floats
    right: Floats
    logdet: float
    """Its share of log det T."""


class ConjugateGradients(Factorisation):
    """Any method may raise LinAlgError, if it finds that H is not positive definite."""

    pattern: SplitPattern

    def __init__(self, pattern: SplitPattern, loadings: Loadings, weights: Floats) -> None:
        self.pattern, self.loadings, self.weights = pattern, loadings, weights
        self.factors = [
            Cholesky(
                tree.pattern,
                [loadings[t] for t in tree.tiers],
                group_sum(tree.leaf, weights, tree.leaves) if tree.plain else weights,
            )
            for tree in pattern.trees
        ]
        order = np.argsort(np.concatenate([tree.places for tree in pattern.trees]))
        blocks = sparse.block_diag([_inverse_root(factor) for factor in self.factors], "csr")
        self.root = blocks[order][:, order]
        """R, in the order of v."""
        self.spread = {
            strand: self._spread(tree, strand) for tree in pattern.trees for strand in tree.strands
        }
        """From a vector in T's coordinates to the strand's values by level."""
        self.couplings = [
            (links, links.matrix(self._loaded(links.first, self._loaded(links.second, weights))))
            for links in pattern.couplings
        ]

    def _loaded(self, strand: _Strand, by_unit: Floats) -> Floats:
        loaded: Floats = by_unit if strand.plain else by_unit * self.loadings[strand.tiers[0]]
        return loaded

    def _spread(self, tree: _Tree, strand: _Strand) -> Any:
        tiers, transposed = self.pattern.effects.tiers, self.root.T.tocsr()
        if not strand.plain:
            return transposed[tiers[strand.tiers[0]].span]
        pairs = zip(tree.tiers, tree.pattern.effects.tiers, strict=True)
        return add_up([self.loadings[t] * transposed[tiers[t].span][at.codes] for t, at in pairs])

    def _times(self, vectors: Floats) -> Floats:
        """T times some columns."""
        by_level = {strand: spread @ vectors for strand, spread in self.spread.items()}
        sums = {strand: np.zeros_like(values) for strand, values in by_level.items()}
        for links, matrix in self.couplings:
            sums[links.first] += matrix @ by_level[links.second]
            sums[links.second] += matrix.T @ by_level[links.first]
        return add_up([vectors, *(self.spread[each].T @ sums[each] for each in sums)])

    def solve(self, right: Floats) -> Floats:
        columns = self.root @ right.reshape(len(right), -1)
        solved: Floats = self.root.T @ _conjugate_gradients(self._times, columns, 1e-9)[0]
        return solved.reshape(right.shape)

    def step(self, gradient: Floats) -> Floats:
        # Stopped at any point, the method still gives a step uphill.
        column = (self.root @ gradient)[:, None]
        step: Floats = self.root.T @ _conjugate_gradients(self._times, column, 1e-4, 200)[0][:, 0]
        return step

    def _probes(self, tree: _Tree, signs: Floats) -> Floats:
        """Columns Q within one tree, such that QQ' is the identity there on average."""
        probes = np.zeros((self.pattern.effects.size, signs.shape[1] + len(tree.strands)))
        if len(signs) <= probes.shape[1]:
            probes[tree.places, np.arange(len(signs))] = 1
            return probes[:, : len(signs)]
        # How the tree would answer a shift in every unit, or in every unit's slope.
        answers = []
        for strand in tree.strands:
            shift = self._loaded(strand, self.weights)
            answers.append(
                sum(
                    self.spread[s].T @ group_sum(s.codes, self._loaded(s, shift), s.size)
                    for s in tree.strands
                )
            )
        strong = np.linalg.qr(np.transpose(answers)[tree.places])[0]
        random = (signs - strong @ (strong.T @ signs)) / np.sqrt(signs.shape[1])
        probes[tree.places] = np.hstack([strong, random])
        return probes

    @cached_property
    def _probed(self) -> list[_Probed]:
        trees = self.pattern.trees
        parts = [self._probes(*pair) for pair in zip(trees, self.pattern.signs, strict=True)]
        solved, steps, turns = _conjugate_gradients(self._times, np.hstack(parts), 1e-7)
        by_tree, first = [], 0
        for probes in parts:
            columns = slice(first, first := first + probes.shape[1])
            logs = [
                _log_form(*pair) for pair in zip(steps.T[columns], turns.T[columns], strict=True)
            ]
            logdet = float(np.sum(probes**2, axis=0) @ logs)
            by_tree.append(_Probed(self.root.T @ probes, solved[:, columns] - probes, logdet))
        return by_tree

    @cached_property
    def logdet(self) -> float:  # type: ignore[override]
        return sum(each.logdet for each in self.factors) + sum(p.logdet for p in self._probed)

    def within(self, t: int, s: int) -> Floats:
        tiers = self.pattern.effects.tiers
        at = next(at for at, tree in enumerate(self.pattern.trees) if t in tree.tiers)
        nested, probed = self.pattern.trees[at].tiers, self._probed[at]
        left, right = probed.left, self.root.T @ probed.right
        a, b = tiers[t].span, tiers[s].span
        change = np.sum(left[a] * right[b] + left[b] * right[a], axis=1) / 2
        entries: Floats = self.factors[at].within(nested.index(t), nested.index(s)) + change
        return entries

    @cached_property
    def influence(self) -> list[Floats]:
        effects, by_tier = self.pattern.effects, {}
        for tree, factor, probed in zip(
            self.pattern.trees, self.factors, self._probed, strict=True
        ):
            for t, of_tier in zip(tree.tiers, factor.influence, strict=True):
                by_tier[t] = of_tier.take(tree.leaf) if tree.plain else of_tier.copy()
            by_level = {strand: spread @ probed.right for strand, spread in self.spread.items()}
            for run in chunks(effects.units):
                moves = []
                for strand, values in by_level.items():
                    moves.append(values.take(strand.codes[run], axis=0))
                    if not strand.plain:
                        moves[-1] *= self.loadings[strand.tiers[0]][run, None]
                move = add_up(moves)
                for t in tree.tiers:
                    tier = effects.tiers[t]
                    left = probed.left[tier.span].take(tier.codes[run], axis=0)
                    by_tier[t][run] += np.einsum("uk,uk->u", left, move)
        return [by_tier[t] for t in range(len(effects.tiers))]


def _inverse_root(factor: Cholesky) -> Any:
    """D^(−1/2) L⁻¹ for a tree, which is as sparse as L."""
    pattern, effects = factor.pattern, factor.pattern.effects
    every, shape = np.arange(effects.size), (effects.size, effects.size)
    root, pivots = sparse.eye_array(effects.size, format="csr"), np.empty(effects.size)
    for t in pattern.tree:
        levels = every[effects.tiers[t].span]
        pivots[levels] = factor.pivot[t]
        for s in pattern.above[t]:
            parents = effects.tiers[s].span.start + pattern.ancestor[t, s]
            root = root - sparse.csr_array((factor.lower[t, s], (parents, levels)), shape) @ root
    return sparse.diags_array(pivots**-0.5) @ root


def _conjugate_gradients(
    times: Callable[[Floats], Floats], right: Floats, tolerance: float, stop: int | None = None
) -> tuple[Floats, Floats, Floats]:
    """Solve for several columns at once, since a pass over the units serves them all.

    Returns the solutions, and the method's two coefficients for each step and column. SciPy's
    solver takes one column and keeps no coefficients.
    """
    solved, residual, direction = np.zeros_like(right), right.copy(), right.copy()
    squares = np.einsum("ik,ik->k", right, right)
    enough, steps, turns = tolerance**2 * squares, list[Floats](), list[Floats]()
    while (going := squares > enough).any() and len(steps) != stop:
        product = times(direction)
        curvature = np.einsum("ik,ik->k", direction, product)
        if not (curvature[going] > 0).all() or len(steps) == _MOST_STEPS:
            raise np.linalg.LinAlgError("not positive definite")
        step = np.divide(squares, curvature, out=np.zeros(len(going)), where=going)
        solved += step * direction
        residual -= step * product
        before, squares = squares, np.einsum("ik,ik->k", residual, residual)
        turn = np.divide(squares, before, out=np.zeros(len(going)), where=going)
        direction *= turn
        direction += residual
        steps.append(step)
        turns.append(turn)
    shape = (len(steps), right.shape[1])
    return solved, np.reshape(steps, shape), np.reshape(turns, shape)


def _log_form(steps: Floats, turns: Floats) -> float:
    """z' log(T) z / z'z, by Lanczos quadrature, from the coefficients of the solve for z."""
    steps, turns = steps[steps > 0], turns[steps > 0][:-1]
    if not len(steps):
        return 0.0
    diagonal = 1 / steps + np.append(0, turns / steps[:-1])
    values, vectors = linalg.eigh_tridiagonal(diagonal, np.sqrt(turns) / steps[:-1])
    return float(vectors[0] ** 2 @ np.log(values.clip(1e-300)))
