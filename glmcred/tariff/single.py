"""Pricing one ordinary quote in plain Python, for a quoting service.

Building a table of one row costs a hundred times more than pricing it. So this path takes only
quotes that need no decision: native numbers, known levels, and levels that are plainly new. At
anything else it gives up, and `Quotes` prices the quote, or raises or warns, as it always does. The
arithmetic is done in the same order in both, so that they agree to the last digit.
"""

from __future__ import annotations

import math
import operator
from bisect import bisect_right
from collections.abc import Callable, Collection
from typing import Any

import numpy as np

from glmcred.expressions.evaluate import is_boolean
from glmcred.expressions.nodes import (
    column_name,
    columns_of,
)
from glmcred.expressions.syntax import parse_expression
from glmcred.families.registry import restore_family
from glmcred.formula.factors import MISSING_LEVEL, Categorical, Numeric
from glmcred.table.levels import label
from glmcred.tariff.charging import charged
from glmcred.tariff.entries import as_typed, columns_read, places
from glmcred.tariff.inputs import usual_ranges
from glmcred.tariff.model import Model, Part, Term
from glmcred.tariff.quote_values import (
    KnownLevels,
    Quote,
    QuoteReader,
    UnusualQuoteError,
    finite,
    is_empty,
)


class QuotePricer:
    """A tariff as dictionaries and closures."""

    def __init__(self, model: Model, vetted: Collection[str] = ()) -> None:
        """`vetted` are the numbers that have limits in a sum that holds this tariff."""
        vetted = {*vetted, *(limit.column for limit in model.limits)}
        self.model, self._reader = model, QuoteReader(model.readings)
        self._family = restore_family(model.family.name, model.family.parameters)
        self._needed = frozenset(columns_read(model))
        self._levels = [self._level(factor) for factor in model.factors]
        self._numbers = [self._columns(number) for number in model.numbers]
        self._parts = {name: self._predictor(part) for name, part in model.parts.items()}
        self._shifts = [(self._predictor(a.shift), a.tolerance) for a in model.aliasing]
        self._perils = [
            (peril.cover and self._reader.formula(peril.cover), QuotePricer(peril.model, vetted))
            for peril in model.perils
        ]
        self._exposure = model.exposure and self._reader.formula(model.exposure)
        ranges = [
            each for name, each in usual_ranges(model).items() if as_typed(name) not in vetted
        ]
        ranges += [
            (
                x.expression,
                -math.inf if x.low is None else x.low,
                math.inf if x.high is None else x.high,
            )
            for x in model.limits
            if x.levels is None
        ]
        self._ranges = [
            (columns_of(parse_expression(text)), self._reader.formula(text), low, high)
            for text, low, high in ranges
        ]
        self._lists = [(x.column, frozenset(x.levels)) for x in model.limits if x.levels]

    def __reduce__(self) -> tuple[type, tuple[Model]]:
        return QuotePricer, (self.model,)

    def price(self, quote: Quote, total: bool) -> float | None:
        """The price that `Quotes` would give, or None if it must be asked."""
        try:
            with np.errstate(all="ignore"):
                price = self._price(quote)
                if total and self._exposure:
                    price *= (volume := self._exposure(quote))
                    return price if volume >= 0 else None
                return price
        except (LookupError, ArithmeticError):
            return None

    def _price(self, quote: Quote) -> float:
        model = self.model
        if not (model.perils or self._needed <= quote.keys()):
            raise UnusualQuoteError
        for columns, value, low, high in self._ranges:
            if not (any(is_empty(quote[c]) for c in columns) or low <= value(quote) <= high):
                raise UnusualQuoteError
        if any(label(quote[column]) not in allowed for column, allowed in self._lists):
            raise UnusualQuoteError
        levels = [level(quote) for level in self._levels]
        numbers = [columns(quote) for columns in self._numbers]
        parts = {k: np.array([part(quote, levels, numbers)]) for k, part in self._parts.items()}
        if any(abs(shift(quote, levels, numbers)) > most for shift, most in self._shifts):
            raise UnusualQuoteError
        rate = self._family.mean(parts["mean"], parts.get("zero"))
        if "scale" in parts:
            rate *= np.exp(parts["scale"])
        if self._perils:
            costs = 0.0
            for cover, peril in self._perils:
                costs += peril._price(quote) if not cover or cover(quote) else 0.0
            rate *= costs
        finite(rate[0])
        if model.renewal:
            value = quote[model.renewal.current]
            current = (
                0.0 if is_empty(value) else self._reader.number_in(model.renewal.current)(quote)
            )
            if current < 0 or 0 < current < ((model.premium and model.premium.rounding) or 0):
                raise UnusualQuoteError
            rate = charged(model.premium, rate, model.renewal, np.array([current]))
        elif model.premium:
            rate = charged(model.premium, rate)
        return float(rate[0])

    def _predictor(self, part: Part) -> Callable[[Quote, list[str], list[Any]], float]:
        terms = [self._term(term) for term in part.terms]
        offsets = [self._reader.formula(offset) for offset in part.offsets]

        def predictor(quote: Quote, levels: list[str], numbers: list[Any]) -> float:
            total = part.intercept
            for term in terms:
                total += term(levels, numbers)
            for offset in offsets:
                total += offset(quote)
            return total

        return predictor

    def _term(self, term: Term) -> Callable[[list[str], list[Any]], float]:
        factors = [factor.name for factor in self.model.factors]
        names = [number.name for number in self.model.numbers]
        key = (
            operator.itemgetter(*map(factors.index, term.factors)) if term.factors else lambda _: ()
        )
        # An entry with no finite estimate is left out, since its price comes with a warning.
        doubtful = set() if term.credibility else set(term.flagged)
        entries = {
            levels[0] if len(levels) == 1 else levels: at
            for levels, at in places(term).items()
            if at not in doubtful
        }
        columns = [
            ([*column.effects, column.absent], [(names.index(n), at) for n, at in column.numbers])
            for column in term.columns
        ]
        random, plain = bool(term.credibility), len(columns) == 1 and not columns[0][1]

        def share(levels: list[str], numbers: list[Any]) -> float:
            entry = entries.get(key(levels), -1) if random else entries[key(levels)]
            if plain:
                return columns[0][0][entry]
            total = 0.0
            for effects, multipliers in columns:
                effect = effects[entry]
                for number, at in multipliers:
                    effect *= numbers[number][at]
                total += effect
            return total

        return share

    def _columns(self, number: Numeric) -> Callable[[Quote], list[float]]:
        value, basis = self._reader.formula(number.expression), number.basis
        if basis is None:
            return lambda quote: [value(quote)]
        breaks, inner = basis.breaks, basis.breaks[1:-1]

        def columns(quote: Quote) -> list[float]:
            x = min(max(value(quote), breaks[0]), breaks[-1]) if basis.flat else value(quote)
            piece, values = bisect_right(inner, x), []
            distance = x - breaks[piece]
            for curve in basis.coefficients:
                total = 0.0
                for coefficient in reversed(curve[piece]):
                    total = total * distance + coefficient
                values.append(total)
            return values

        return columns

    def _level(self, factor: Categorical) -> Callable[[Quote], str]:
        """The way to a quote's level, after any merging; "" for a new one."""
        node, edges = parse_expression(factor.expression), factor.edges
        counts_as = {value: factor.levels[at] for value, at in factor.codes.items() if at >= 0}
        if (column := column_name(node)) is not None and edges is None:
            known = KnownLevels(counts_as, self.model.readings.get(column))

            def level(quote: Quote) -> str:
                value = quote[column]
                if factor.missing and is_empty(value):
                    return counts_as[MISSING_LEVEL]
                return counts_as.get(known.level(value), "")

            return level
        value, names = self._reader.compiled(node), factor.band_names
        lacking = self._reader.formula(factor.missing) if factor.missing else None

        def computed(quote: Quote) -> str:
            if lacking and lacking(quote):
                self._reader.check_cells(node, quote)
                return counts_as[MISSING_LEVEL]
            x = value(quote)
            if edges is not None:
                return counts_as[names[bisect_right(edges, x)]]
            return counts_as[str(x > 0) if is_boolean(node) else label(x)]

        return computed
