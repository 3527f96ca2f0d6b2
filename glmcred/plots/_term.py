"""One term of a tariff, with what a plot or a report needs to know about it."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from glmcred._arrays import Floats, group_sum
from glmcred.errors import ModelError
from glmcred.fitting.result import Fit
from glmcred.tariff.core import Tariff
from glmcred.tariff.model import Model, Part, Term
from glmcred.tariff.tables import parent_entries


@dataclass(frozen=True, eq=False)
class TermView:
    name: str
    model: Model
    part: Part
    term: Term
    table: pd.DataFrame

    @property
    def link(self) -> str:
        if self.part is self.model.mean:
            return self.model.family.link
        return "logit" if self.part is self.model.zero else "log"

    @property
    def column(self) -> str:
        """The table's column of estimates."""
        return "effect" if self.link == "identity" else "relativity"

    @property
    def measure(self) -> str:
        """What an estimate is, in words."""
        return {"identity": "effect", "logit": "odds ratio", "log": "relativity"}[self.link]

    @property
    def neutral(self) -> float:
        return 0.0 if self.link == "identity" else 1.0

    @property
    def has_intercept(self) -> bool:
        """Whether the levels have an effect of their own, and not only slopes."""
        return not self.term.columns[0].numbers

    @cached_property
    def labels(self) -> list[str]:
        return [" / ".join(key) for key in zip(*self.term.levels, strict=True)]

    def scaled(self, effects: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return effects if self.link == "identity" else np.exp(effects)

    @cached_property
    def raw(self) -> Floats:
        """Each level's own experience, on the scale of its relativity.

        That is actual against what the tariff expects without this tier and those below it.
        """
        from scipy.special import logit

        observed = np.array(self.term.observed)
        expected = self._expected_without(self.term)
        if self.link == "identity":
            return observed - expected
        with np.errstate(all="ignore"):
            odds: Floats = np.exp(logit(observed) - logit(expected))
            return odds if self.link == "logit" else observed / expected

    def _expected_without(self, term: Term) -> Floats:
        from scipy.special import expit, logit

        expected: Floats = np.array(term.expected)
        for child in self.part.terms:
            if child.credibility and child.credibility.parent == term.name:
                total = self._expected_without(child) * child.volume
                expected = group_sum(parent_entries(child, term), total, len(expected))
                expected /= term.volume
        first = term.columns[0]
        effects = np.zeros(len(expected)) if first.numbers else np.array(first.effects)
        if self.link == "logit":
            return np.asarray(expit(logit(expected) - effects))
        return expected - effects if self.link == "identity" else expected / np.exp(effects)


def tariff_of(source: Fit | Tariff) -> Tariff:
    if not isinstance(source, Fit | Tariff):
        raise ModelError(f"This plot needs a fit or a tariff, not a {type(source).__name__}.")
    return source.tariff if isinstance(source, Fit) else source


def view_term(
    source: Fit | Tariff, term: str, alpha: float = 0.05, *, random: bool = False
) -> TermView:
    """With `random`, the term must be a multi-level factor whose levels have their own effects."""
    tariff = tariff_of(source)
    if random and f"{term} (random)" in tariff._terms:
        term = f"{term} (random)"
    if isinstance(source, Fit) and term not in tariff._terms:
        source.levels(term)  # raises, and knows why a pooled fit lacks the term
    table = tariff.table(term, alpha=alpha)
    view = TermView(term, tariff._model, *tariff._terms[term], table)
    if random and not view.term.credibility:
        raise ModelError(f"{term} is not a multi-level factor. Draw it with plots.relativities.")
    if view.term.credibility and not view.has_intercept:
        raise ModelError(f"{term} has random slopes only. They are in its table: fit.levels.")
    return view


def volume_name(model: Model) -> str:
    """What the volume is, for an axis or a heading."""
    named = [name for name in (model.exposure, model.weights) if name]
    return " × ".join(name.removeprefix("_") for name in named) or "rows"
