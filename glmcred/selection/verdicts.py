"""Laying the parts' relativities for a term over one another, and saying whether they agree."""

from __future__ import annotations

from typing import NamedTuple

import numpy as np
import pandas as pd

from glmcred._arrays import Bools, Floats, Ints, combine, group_sum
from glmcred.assessment.holding_out import forecast
from glmcred.assessment.metrics import Loss
from glmcred.assessment.segments import segments
from glmcred.expressions.evaluate import kind_of
from glmcred.expressions.syntax import columns_of, parse_expression
from glmcred.fitting.result import Fit, before_grouping, fitted_of
from glmcred.linalg.matrix import DesignMatrix, Predictor
from glmcred.portfolio.portfolio import Portfolio
from glmcred.selection.agreement import Agreement
from glmcred.selection.residuals import clusters_in, limited_response
from glmcred.solvers.penalised.working_response import is_supported
from glmcred.solvers.regression import Regression
from glmcred.solvers.restrictions import Restrictions
from glmcred.tariff.core import Tariff, model_of, scorer_of
from glmcred.tariff.curves import numbers_of
from glmcred.tariff.model import Model, Part, Term
from glmcred.tariff.naming import term_columns
from glmcred.tariff.scoring import Quotes

WHOLE = "all"
_CHANGE, _PATTERN = 0.01, 0.05
"""The p-values under which parts differ, and agree. A tariff has many terms that could differ."""
_SLIGHT = 0.005
"""A term that moves prices by less is flat."""
_MATERIAL = 0.02
"""A large book can show that its parts differ by less, but no tariff would be changed for that."""
_SHOWN_VALUES, _SHOWN_BANDS, _TESTED_BANDS, _CROSSED_BANDS = 90, 40, 10, 4


class Verdict(NamedTuple):
    """A row of `Stability.verdicts`."""

    verdict: str
    effect: float
    gap: float
    p_change: float
    p_pattern: float
    reason: str


class TermLines(NamedTuple):
    """One term's relativities, as a chart draws them."""

    table: pd.DataFrame
    at: Floats | None
    """For a curve in one number, that number in each row of the table."""
    ordered: bool
    """Whether the rows have an order of their own."""


class _TermCells(NamedTuple):
    codes: Ints
    names: pd.Index


class Judge:
    """The whole fit and each part's fit, all pricing every row."""

    def __init__(self, fit: Fit, fits: dict[str, Fit], book: Portfolio, part: Ints) -> None:
        fitted, tariff = fitted_of(fit), before_grouping(fit)
        self.table, self.weight, self.part = book.table, book.observations.weight, part
        self.model, self.whole = model_of(tariff), self._quotes(tariff)
        self.link = self.model.link
        self.quotes = {name: self._quotes(before_grouping(each)) for name, each in fits.items()}
        # A tariff that was given as the offset brings tables that nothing here has fitted.
        read = {book.table.resolve(name) for name in fitted.plan.formula.columns}
        self.terms = [
            term
            for term in _terms(self.model)
            if {book.table.resolve(name) for name in term_columns(self.model, term)} <= read
        ]
        rates = np.empty(len(part))
        for number, each in enumerate(fits.values()):
            rates[part == number] = forecast([each], self.table.take(part == number)).rates
        family = fitted.solution.family
        family = family if is_supported(family) else Loss.suiting([self.model]).family
        eta = family.link.predictor(rates)
        level = Predictor(DesignMatrix.from_dense(np.ones((len(eta), 1))), np.ones(1), None)
        regression = Regression(family, book.observations, level, None, Restrictions.none(1))
        # Limits that followed each part's own relativities would make the parts differ.
        common = family.link.predictor(forecast([fit], self.table).rates)
        common += (group_sum(part, self.weight * (eta - common)) / group_sum(part, self.weight))[
            part
        ]
        response = limited_response(regression, family, common)
        dispersion = response.dispersion(common, fit.edf)
        self.agreement = Agreement(response, dispersion, part, eta, clusters_in(fitted.plan, book))

    def _on_rate(self, term: Term, shift: Floats) -> Floats:
        """How a shift of a term's effect moves each part's own log rate. A hurdle damps it."""
        if self.model.zero is None or term not in self.model.mean.terms:
            return shift
        moved = np.empty(len(shift))
        for number, quotes in enumerate(self.quotes.values()):
            mean, parts, inside = (
                quotes.scorer.family.mean,
                quotes.predictors(),
                self.part == number,
            )
            after, before = (mean(parts["mean"] + by, parts.get("zero")) for by in (shift, 0.0))
            moved[inside] = np.log(after / before)[inside]
        return moved

    def _quotes(self, tariff: Tariff) -> Quotes:
        return Quotes(scorer_of(tariff), self.table, "base", "base", spelling=False)

    def judged(self, term: Term) -> tuple[Verdict, TermLines]:
        """The verdict on a term, and its relativities."""
        cells = self._cells(term, shown=True)
        mass = group_sum(cells.codes, self.weight, len(cells.names))
        effect, finite = _effect(self.whole, term.name)
        whole = np.where(finite, effect, np.nan)
        whole -= self._mean(whole)
        aligned: dict[str, Floats] = {}
        # By row, what would put the whole book's effect in the place of its own part's.
        to_whole, lost = np.zeros(len(whole)), False
        for number, (name, quotes) in enumerate(self.quotes.items()):
            (effect, estimable), inside = _effect(quotes, term.name), self.part == number
            seen = (group_sum(cells.codes, 1.0 * inside, len(mass)) > 0)[cells.codes]
            seen |= not term.factors  # A curve also runs through the values that a part lacks.
            known = np.where(seen & estimable, effect, np.nan)
            # Each part has its own base level and its own rate, and neither is a difference here.
            level = self._mean(known - whole)
            aligned[name] = known - level
            to_whole[inside] = np.nan_to_num(whole - effect + level)[inside]
            lost |= bool((inside & finite & ~estimable).any())
        with np.errstate(invalid="ignore"):
            relativities = {
                name: self.link.shown(group_sum(cells.codes, self.weight * x, len(mass)) / mass)
                for name, x in ({WHOLE: whole} | aligned).items()
            }
        table = pd.DataFrame({"exposure": mass} | relativities, cells.names)[mass > 0]
        numbers, at = self._numbers(term), None
        if len(numbers) == 1 and not term.factors and kind_of(self.table, numbers[0]) == "number":
            values = self.table.numbers(numbers[0])
            at = group_sum(cells.codes, self.weight * values, len(mass))[mass > 0] / mass[mass > 0]
        banded = [f.edges is not None for f in self.model.factors if f.name in term.factors]
        ordered = [*banded, *(True for _ in numbers)] == [True]
        return self._verdict(term, whole, aligned, to_whole, lost), TermLines(table, at, ordered)

    def _verdict(
        self, term: Term, whole: Floats, aligned: dict[str, Floats], to_whole: Floats, lost: bool
    ) -> Verdict:
        """`lost` says whether a level has claims in the book, and none in some part."""
        size = self._size(whole)
        gaps = {name: self._size(values - whole) for name, values in aligned.items()}
        gaps = {name: gap for name, gap in gaps.items() if not np.isnan(gap)}
        if len(gaps) < 2:
            reason = "It does not vary within the parts, so they cannot estimate it."
            return Verdict("untested", size, np.nan, np.nan, np.nan, reason)
        # Where a part has no estimate it has no opinion, so it neither agrees nor differs.
        by_part = [np.nan_to_num(values) for values in aligned.values()]
        cells = self._cells(term, shown=False).codes
        change = self.agreement.p_of_change(cells, self._on_rate(term, to_whole))
        pattern = self.agreement.p_of_pattern([-self._on_rate(term, -x) for x in by_part])
        gap, unit = float(np.sqrt(np.mean(np.square(list(gaps.values()))))), self.agreement.unit
        furthest = max(gaps, key=lambda name: gaps[name])
        moves, differs = self._words(size), self._words(gap)
        if change < _CHANGE and gap <= _MATERIAL * unit and lost:
            verdict = "changes"
            reason = "A level has no claims in one part, where the others lead us to expect many."
        elif change < _CHANGE and gap > _MATERIAL * unit:
            verdict = "changes"
            reason = (
                f"The parts differ from the whole by about {differs}, which is more than chance."
            )
            reason += f" {furthest} differs most." * (len(gaps) > 2)
        elif size < _SLIGHT * unit:
            verdict, reason = "flat", "It hardly moves any price."
        elif pattern < _PATTERN:
            verdict = "stable"
            why = "is too little to matter" if change < _CHANGE else "chance can explain"
            reason = (
                f"It moves prices by about {moves}, and the parts bear one another out. They "
                f"differ from the whole by about {differs}, which {why}."
            )
        else:
            verdict = "unconfirmed"
            reason = (
                f"It moves prices by about {moves}, but one part's relativities do not clearly "
                "predict another's claims. It is noise, or the parts are too small to show it."
            )
        return Verdict(verdict, size, gap, change, pattern, reason)

    def _words(self, size: float) -> str:
        return f"{size:.3g}" if self.link.additive else f"{size:.1%}"

    def _mean(self, values: Floats) -> float:
        """Over the exposure that has a value."""
        known = ~np.isnan(values)
        return (
            float(np.average(values[known], weights=self.weight[known])) if known.any() else np.nan
        )

    def _size(self, values: Floats) -> float:
        return float(np.sqrt(self._mean(values**2)))

    def _numbers(self, term: Term) -> list[str]:
        """The columns that a term reads as numbers."""
        nodes = (parse_expression(number.expression) for number in numbers_of(self.model, term))
        return list(dict.fromkeys(name for node in nodes for name in columns_of(node)))

    def _cells(self, term: Term, *, shown: bool) -> _TermCells:
        """A term's levels, crossed with bands of its numbers: fine to show, or coarse to test."""
        sides, numbers = [], self._numbers(term)
        if term.factors:
            levels = [" / ".join(key) for key in zip(*term.levels, strict=True)]
            labels = pd.Index([*levels, "(other)"])
            sides.append(_TermCells(self.whole.entries(term) % len(labels), labels))
        for name in numbers:
            alone, values = len(numbers) == 1 and not term.factors, self.table.labels(name).levels
            most, bands = (_SHOWN_VALUES, _SHOWN_BANDS) if shown else (_TESTED_BANDS,) * 2
            most, bands = (most, bands) if alone else (_CROSSED_BANDS,) * 2
            few = len(values) <= most or kind_of(self.table, name) not in ("number", "date")
            cut = segments(self.table, name, self.weight, bands=None if few else bands)
            sides.append(_TermCells(cut.codes, cut.names))
        sizes = [len(side.names) for side in sides]
        codes, members = combine([side.codes for side in sides], sizes, len(self.weight))
        keys = [np.asarray(s.names, object)[at] for s, at in zip(sides, members, strict=True)]
        names = [" / ".join(map(str, key)) for key in zip(*keys, strict=True)]
        columns = term_columns(self.model, term)
        return _TermCells(codes, pd.Index(names, name=" / ".join(columns)))


def _terms(model: Model) -> list[Term]:
    """All but those of a zero part."""
    return [term for name, part in model.parts.items() if name != "zero" for term in part.terms]


def _effect(quotes: Quotes, name: str) -> tuple[Floats, Bools]:
    """By row: a term's effect, NaN if the tariff lacks it; and whether its estimate is finite."""
    term = next((term for term in _terms(quotes.scorer.model) if term.name == name), None)
    finite = np.ones(len(quotes.table), dtype=bool)
    if term is None:
        return np.full(len(finite), np.nan), finite
    ((_, effect),) = quotes.effects(Part(intercept=0.0, terms=[term]))
    if term.flagged and not term.credibility:
        finite &= ~np.isin(quotes.entries(term), term.flagged)
    return np.broadcast_to(effect, len(finite)), finite
