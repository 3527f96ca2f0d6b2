"""The best tariff of plain steps for a fit, at any number of relativities."""

from __future__ import annotations

from itertools import combinations_with_replacement
from typing import Any

import numpy as np
from msgspec.structs import replace
from scipy import sparse

from glmcred._arrays import Floats, Ints, group_sum
from glmcred.fitting.result import Fit, fitted_of
from glmcred.formula.factors import Categorical
from glmcred.selection.gathering import Gathering
from glmcred.tariff.core import model_of, scorer_of
from glmcred.tariff.cutting import Cut, cuts_of, shared_out
from glmcred.tariff.entries import pruned
from glmcred.tariff.model import Model, Part, Term
from glmcred.tariff.scoring import Quotes


class Stepping:
    """One fit's tables in fine cells, and the best tariff for any number of relativities."""

    def __init__(self, fit: Fit) -> None:
        fitted, self.full = fitted_of(fit), model_of(fit.tariff)
        self.rows, self.link = fitted.regression.observations, self.full.link
        quotes = Quotes(scorer_of(fit.tariff), fitted.portfolio.table, spelling=False)
        self.eta = quotes.predictors()["mean"]
        self.offset = sum(quotes.values(text, np.nan) for text in self.full.mean.offsets)
        # With the fit's own weights, a sum of squares is about the deviance that a step loses.
        glm = fitted.regression.glm(fitted.solution.family)
        self.weight = (
            self.rows.weight * self.link.slope(self.eta)
            if glm is None
            else glm.expected_curvature(fitted.solution.eta)
        )
        self.tables = Gathering(quotes, self.weight).tables()
        self.cells = [table.fine_cells() for table in self.tables]
        self.options, self.sums = [], []
        for table, cell in zip(self.tables, self.cells, strict=True):
            size = int(np.prod(table.shape))
            sums = [
                group_sum(cell, values, size)
                for values in (self.weight, self.weight * table.effect)
            ]
            mass, total = (values.reshape(table.shape) for values in sums)
            self.options.append(cuts_of(mass, total, table.roundness()))
            self.sums.append(sums)
        # Constraints on order hold for the steps' own means, and might not after a joint fit.
        self.gram = None
        if not fitted.options.constraints:
            cells = [
                np.zeros(len(self.eta), np.int32),
                *(values.astype(np.int32) for values in self.cells),
            ]
            sizes, target = [1, *(len(mass) for mass, _ in self.sums)], self.eta - self.offset
            blocks: list[list[Any]] = [[None] * len(cells) for _ in cells]
            for a, b in combinations_with_replacement(range(len(cells)), 2):
                both = sparse.coo_array((self.weight, (cells[a], cells[b])), (sizes[a], sizes[b]))
                blocks[a][b] = both.toarray()
                blocks[b][a] = blocks[a][b].T
            pairs = zip(cells, sizes, strict=True)
            self.scores = np.concatenate([group_sum(c, self.weight * target, n) for c, n in pairs])
            self.gram = np.block(blocks)
        self.total = float(self.rows.weight @ self.link.mean(self.eta))

    def cuts(self, budgets: list[int]) -> dict[int, tuple[Cut, ...]]:
        """For each limit on the number of relativities, how to cut each table."""
        return shared_out(self.options, budgets)

    def fitted_to(self, cuts: tuple[Cut, ...]) -> tuple[float, list[Floats], Floats]:
        """The intercept, each table's effects by step, and the predictor by row."""
        groups = [self._groups(at, cut) for at, cut in enumerate(cuts)]
        effects = []
        for group, (mass, total), cut in zip(groups, self.sums, cuts, strict=True):
            means = group_sum(group, total) / group_sum(group, mass).clip(1e-300)
            effects.append((means - total.sum() / mass.sum()) * bool(cut.size))
        if self.gram is not None and effects:
            # One table can take over what another has lost, where their variables go together.
            ends = np.cumsum([1, *map(len, effects)])
            joined = np.concatenate([[0], *(g + s for g, s in zip(groups, ends, strict=False))])
            member = sparse.csr_array((np.ones(len(joined)), (joined, np.arange(len(joined)))))
            gram, start = member @ (member @ self.gram).T, np.concatenate([[0], *effects])
            ridge = 0.02 * np.diag(gram) * (np.arange(len(gram)) > 0) + 1e-9 * gram[0, 0]
            start += np.linalg.solve(gram + np.diag(ridge), member @ self.scores - gram @ start)
            effects = [
                warm * bool(cut.size)
                for warm, cut in zip(np.split(start, ends[:-1])[1:], cuts, strict=True)
            ]
        eta = np.zeros(len(self.eta)) + self.offset
        for at, cut in enumerate(cuts):
            if cut.size and len(cut.starts) == 1:
                effects[at] = (
                    effects[at] - effects[at][np.argmax(group_sum(groups[at], self.sums[at][0]))]
                )
            eta += effects[at][groups[at]][self.cells[at]] if cut.size else 0
        volume, link = self.rows.weight, self.link
        intercept = float(self.weight @ (self.eta - eta) / self.weight.sum())
        if link.multiplicative:
            intercept = float(np.log(self.total / (volume @ np.exp(eta))))
        for _ in range(0 if link.multiplicative else 4):
            short = self.total - volume @ link.mean(eta + intercept)
            intercept += float(short / (volume @ link.slope(eta + intercept)))
        return intercept, effects, eta + intercept

    def _axes(self, at: int, cut: Cut) -> list[Ints]:
        pairs = zip(cut.starts, self.tables[at].shape, strict=True)
        return [
            np.searchsorted(starts, np.arange(size), side="right") - 1 for starts, size in pairs
        ]

    def _groups(self, at: int, cut: Cut) -> Ints:
        """The step of each of a table's fine cells."""
        mesh = np.meshgrid(*self._axes(at, cut), indexing="ij")
        return np.ravel_multi_index(mesh, [len(own) for own in cut.starts]).ravel()

    def model(self, cuts: tuple[Cut, ...]) -> Model:
        """The tariff with a cut of each table."""
        full, volume = self.full, self.rows.weight
        intercept, effects, eta = self.fitted_to(cuts)
        sums = [volume, self.rows.weighted_rate, volume * self.link.mean(eta)]
        terms: list[Term] = []
        factors: list[Categorical] = []
        chains = (tier for table in self.tables for tier in table.scales[0].chain)
        tiers = {name for tier in chains for name in tier.factors}
        for at, (table, cut) in enumerate(zip(self.tables, cuts, strict=True)):
            if cut.size:
                grid = effects[at].reshape([len(starts) for starts in cut.starts])
                taken = {each.name for each in terms} | {each.name for each in factors}
                made = table.records(self._axes(at, cut), grid, sums, taken, tiers)
                terms, factors = terms + made[0], factors + made[1]
        known = {factor.name: factor for factor in (*full.factors, *factors)}
        model = replace(
            full,
            factors=list(known.values()),
            mean=Part(intercept=intercept, terms=terms, offsets=full.mean.offsets),
            adjustments=[replace(step, replaced=[]) for step in full.adjustments],
            aliasing=[],
            profiles=[],
        )
        return pruned(model)
