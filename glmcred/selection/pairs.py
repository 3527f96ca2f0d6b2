"""Choosing interactions one at a time, each judged on what the earlier ones leave unexplained."""

from __future__ import annotations

import logging
from collections.abc import Collection
from dataclasses import dataclass, field

import numpy as np

from glmcred._messages import counted
from glmcred.formula.variables import Variable
from glmcred.selection.bars import pair_bar
from glmcred.selection.record import TOO_LITTLE, Tried
from glmcred.selection.residuals import Residuals
from glmcred.selection.rough import RoughFit
from glmcred.selection.screening import PairScreen

logger = logging.getLogger("glmcred.selection")

_ROUNDS = 3
_WORTH_ANOTHER_LOOK = 1.0
"""Adding other pairs seldom lifts a smaller gain over a bar, which is at least 2."""


@dataclass(eq=False)
class PairChoice:
    """`choose` gives the pairs, and leaves the record of each in `tried`."""

    pairs: dict[str, Variable]
    screen: PairScreen
    rough: RoughFit
    idle: Collection[str]
    """The keys of the variables that have no effect alone."""
    tried: dict[str, Tried] = field(default_factory=dict)

    def __post_init__(self) -> None:
        self.eta, self.residuals = self.rough.stage.passes.eta, self.rough.residuals
        self.chosen: list[Variable] = []

    def choose(self, most: int) -> list[Variable]:
        """Each round screens the pairs that are still open, and then takes those that pass."""
        open_pairs = list(self.pairs)
        for number in range(1, _ROUNDS + 1):
            logger.info("Round %d: screening %s", number, counted(len(open_pairs), "pair"))
            for name in open_pairs:
                gain = self.screen.evidence(self.pairs[name], self.residuals).gain(self.residuals)
                self.tried[name] = Tried(
                    "interaction", number, gain.gain, gain.edf, False, TOO_LITTLE
                )
            if not self._take(self._passing(open_pairs), most):
                break
            records = ((name, self.tried[name]) for name in open_pairs)
            open_pairs = [n for n, r in records if not r.kept and r.gain > _WORTH_ANOTHER_LOOK]
        return self.chosen

    def _margin(self, name: str, rank: int) -> float:
        """By how much a pair's latest gain clears the bar of a rank."""
        idle_sides = sum(side.key in self.idle for side in self.pairs[name].inputs)
        # Rounding, which depends on the order of the rows, must not reorder equal gains.
        return round(self.tried[name].gain - pair_bar(rank, len(self.pairs), idle_sides), 6)

    def _passing(self, names: list[str]) -> list[str]:
        """The best pairs, down to the last that clears the bar of its rank."""
        ranked = sorted(names, key=lambda name: -self._margin(name, 1))
        clear = [self._margin(name, at) > 0 for at, name in enumerate(ranked, len(self.chosen) + 1)]
        return ranked[: max(np.flatnonzero(clear), default=-1) + 1]

    def _take(self, queue: list[str], most: int) -> bool:
        """Add those that still pass beside the better ones. Returns whether to look for more."""
        before = len(self.chosen)
        while queue and len(self.chosen) < most:
            name = queue[0]
            record, evidence = (
                self.tried[name],
                self.screen.evidence(self.pairs[name], self.residuals),
            )
            variance, record.gain, record.edf = evidence.gain(self.residuals)
            queue = self._passing(queue)
            if name not in queue:
                record.reason = "other interactions explain it"
            elif queue[0] == name:
                record.kept, record.reason = True, ""
                self.chosen.append(self.pairs[queue.pop(0)])
                self.eta = self.eta + evidence.effect(variance)
                passes = self.rough.stage.passes
                self.residuals = Residuals.at(
                    passes.response, self.eta, passes.dispersion, self.rough.clusters
                )
        for name in queue:
            self.tried[name].reason = "the limit on interactions was reached"
        return before < len(self.chosen) < most
