"""One term of a tariff, with what a plot or a report needs to know about it."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from glmcred._arrays import Floats, group_sum
from glmcred.assessment.models import AnyModel, tariff_of
from glmcred.errors import ModelError
from glmcred.families.links import Link
from glmcred.fitting.result import Fit, before_grouping
from glmcred.formula.factors import Numeric
from glmcred.methods.choice import METHODS
from glmcred.table.levels import display_order
from glmcred.tariff.basis import basis_of
from glmcred.tariff.core import Tariff, model_of, terms_of
from glmcred.tariff.curves import numbers_of
from glmcred.tariff.model import Model, Part, Term
from glmcred.tariff.naming import find_term, matching_terms, named_terms, term_columns
from glmcred.tariff.tables import parent_entries
from glmcred.tariff.views import owner


@dataclass(frozen=True, eq=False)
class TermView:
    tariff: Tariff
    name: str
    alpha: float = 0.05

    @property
    def model(self) -> Model:
        return model_of(self.tariff)

    @property
    def part(self) -> Part:
        return terms_of(self.tariff)[self.name][0]

    @property
    def term(self) -> Term:
        return terms_of(self.tariff)[self.name][1]

    @cached_property
    def table(self) -> pd.DataFrame:
        return self.tariff.table(self.name, alpha=self.alpha)

    @property
    def link(self) -> Link:
        return self.model.link_of(self.part)

    @property
    def column(self) -> str:
        """The table's column of estimates."""
        return "effect" if self.link.additive else "relativity"

    @property
    def measure(self) -> str:
        """What an estimate is, in words."""
        return self.link.effect_name

    @property
    def interval_label(self) -> str:
        return f"{self.measure}, {100 * (1 - self.alpha):.4g}% interval"

    @property
    def is_map(self) -> bool:
        return self.term.smoothing is not None and self.term.smoothing.kind == "map"

    @property
    def is_interaction(self) -> bool:
        """Whether it is best seen as a heat map, rather than as a curve for each level."""
        if self.term.smoothing:
            return self.term.smoothing.kind == "interaction" and len(self.dimensions) == 2
        two = len(self.dimensions) == 2 and len(self.term.factors) != 1
        return two and not self.term.credibility

    @property
    def is_multi_level(self) -> bool:
        """A smooth term may also price a level that it lacks, but is not shown as such a factor."""
        return self.term.credibility is not None and self.term.smoothing is None

    @property
    def shrunk(self) -> bool:
        """Whether the levels got credibility, rather than being fixed effects."""
        method = METHODS.get(self.model.options.get("method", ""))
        return method is None or method.treatment != "fixed"

    @property
    def has_raw(self) -> bool:
        """Whether the table still holds what `raw` needs."""
        grouped = self.term.credibility is not None and self.term.credibility.groups
        paths = (path for step in self.model.adjustments for path, _ in step.replaced or ())
        changed = any("terms" in path for path in paths)
        return len(self.model.sources) == 1 and not (
            grouped or changed or self.part is self.model.zero
        )

    @cached_property
    def numbers(self) -> list[Numeric]:
        """The numbers that the term reads."""
        return numbers_of(self.model, self.term)

    @property
    def dimensions(self) -> list[str]:
        """Its factors, and then the expressions that its numbers read."""
        return [*self.term.factors, *dict.fromkeys(n.expression for n in self.numbers)]

    def levels(self, name: str) -> list[str]:
        """One factor's levels, in the order in which people read them."""
        factor = next(factor for factor in self.model.factors if factor.name == name)
        order = range(len(factor.levels)) if factor.edges else display_order(factor.levels)
        return [factor.levels[at] for at in order]

    def design(self, values: Mapping[str, Floats]) -> Floats:
        """Points × the term's columns, from each expression's value at every point."""
        bases = {n.name: n.columns(values[n.expression]) for n in self.numbers}
        design = np.ones((len(self.term.columns), len(next(iter(values.values())))))
        for row, column in zip(design, self.term.columns, strict=True):
            for name, at in column.numbers:
                row *= bases[name][at]
        return design.T

    @property
    def neutral(self) -> float:
        return 0.0 if self.link.additive else 1.0

    @property
    def has_intercept(self) -> bool:
        """Whether the levels have an effect of their own, and not only slopes."""
        return not self.term.columns[0].numbers

    @cached_property
    def labels(self) -> list[str]:
        return [" / ".join(key) for key in zip(*self.term.levels, strict=True)]

    def scaled(self, effects: Floats) -> Floats:
        return self.link.shown(effects)

    @cached_property
    def raw(self) -> Floats:
        """Each level's own experience, on the scale of its relativity.

        That is actual against what the tariff expects without this tier and those below it. A
        parent's is the mean of its children's, weighted by their credibility, as in Jewell's model.
        """
        observed, expected, _ = self._experience(self.term)
        link = self.link
        with np.errstate(all="ignore"):
            return link.shown(link.predictor(observed) - link.predictor(expected))

    def _experience(self, term: Term) -> tuple[Floats, Floats, Floats]:
        """By level: observed, expected without its own effect, and the weight behind both."""
        effects = np.array(term.columns[0].effects) * (not term.columns[0].numbers)
        below = (t for t in self.part.terms if t.credibility and t.credibility.parent == term.name)
        if (child := next(below, None)) is None:
            expected = self._without(np.array(term.expected), effects)
            return np.array(term.observed), expected, np.array(term.volume)
        assert child.credibility
        observed, expected, weight = self._experience(child)
        parent = parent_entries(child, term)
        expected = self._without(expected, effects[parent])
        # With no variance between the children, they count as their own weights do.
        if min(child.credibility.z) > 0:
            variance = expected * (1 - expected) if self.link.bounded else expected
            weight = np.array(child.credibility.z)
            if not self.link.additive:
                weight /= np.maximum(variance, 1e-100)
        total, actual, fitted = (
            group_sum(parent, weight * values, len(effects)) for values in (1, observed, expected)
        )
        return actual / total, fitted / total, total

    def _without(self, rates: Floats, effects: Floats) -> Floats:
        with np.errstate(divide="ignore"):
            return self.link.mean(self.link.predictor(rates) - effects)


def term_views(tariff: Tariff) -> list[TermView]:
    """Every term of a tariff. The perils of a sum are not looked into."""
    terms = terms_of(tariff).items()
    return [TermView(tariff, name) for name, (_, term) in terms if term.edited != "region"]


def view_term(
    source: AnyModel, term: str, alpha: float = 0.05, *, random: bool = False
) -> TermView:
    """With `random`, the term must be a multi-level factor whose levels have their own effects."""
    tariff = before_grouping(source) if random and isinstance(source, Fit) else tariff_of(source)
    model, term = owner(model_of(tariff), term)
    if isinstance(source, Fit) and not matching_terms(model, term):
        source.levels(term)  # raises, and knows why a pooled fit lacks the term
    matches = matching_terms(model, term, random=random)
    views = [TermView(Tariff(model), name, alpha) for name in matches]
    # A column may have both a map and a multi-level term.
    views = [view for view in views if view.is_multi_level or not random] or views
    view = views[0] if len(views) == 1 else TermView(Tariff(model), find_term(model, term), alpha)
    if random and not view.is_multi_level:
        raise ModelError(f"{term} is not a multi-level factor. Draw it with plots.relativities.")
    if view.is_multi_level and not view.has_intercept:
        raise ModelError(f"{term} has random slopes only. They are in its table: fit.levels.")
    return view


def view_map(source: AnyModel, term: str) -> TermView:
    """The map that has this name, or that reads this column."""
    model, term = owner(model_of(tariff_of(source)), term)
    for view in term_views(Tariff(model)):
        if view.is_map and term_columns(model, view.term) == [term]:
            return view
    return view_term(Tariff(model), term)


def plain_name(model: Model, name: str) -> str:
    """A term by the columns that it reads: "age" for band(age, [25, 50])."""
    terms = (term for _, term in named_terms(model).values() if term.name == name)
    return next((":".join(term_columns(model, term)) for term in terms), "") or name


def volume_word(model: Model) -> str:
    """The kind of thing that a rate is per unit of, whatever its column is called."""
    if basis_of(model).measure == "severity":
        return "claims"
    return "exposure" if model.exposure else "weight" if model.weights else "rows"


def volume_name(model: Model) -> str:
    """What the volume is, for an axis or a heading."""
    named = [name for name in (model.exposure, model.weights) if name]
    if model.perils and named:  # A sum's is an expression in those of its perils.
        return "exposure"
    return " × ".join(name.removeprefix("_") for name in named) or "rows"
