"""Pricing rows from a tariff's tables. No solver is involved."""

from __future__ import annotations

import ast
from collections.abc import Callable, Iterator
from functools import cached_property
from itertools import product
from math import prod

import numpy as np

from glmcred._arrays import Bools, Floats, Ints, add_up, chunks
from glmcred._messages import check_choice, counted, listing, suggestion, warn
from glmcred.errors import DataError, ModelWarning
from glmcred.expressions.evaluate import numbers, undefined
from glmcred.expressions.syntax import column_name, parse_expression
from glmcred.families.registry import restore_family
from glmcred.formula.factors import UNSEEN, Categorical
from glmcred.table.levels import drop_unused
from glmcred.table.spelling import check_spelling
from glmcred.table.table import Labels, Table
from glmcred.tariff.lookup import Lookup
from glmcred.tariff.model import Model, Part, Term

RULES = ("error", "base", "nan")


class Scorer:
    """A model with its tables as arrays."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.family = restore_family(model.family.name, model.family.parameters)
        self.factors = {factor.name: factor for factor in model.factors}
        self.numbers = {number.name: number for number in model.numbers}
        self.lookups = {
            id(term): Lookup(term, self.factors)
            for part in model.parts.values()
            for term in part.terms
        }

    def __reduce__(self) -> tuple[type, tuple[Model]]:
        return Scorer, (self.model,)


class Quotes:
    """One table of rows being priced, under the caller's rules for what the tariff cannot price."""

    def __init__(
        self, scorer: Scorer, table: Table, unseen: str = "error", missing: str = "error"
    ) -> None:
        check_choice("unseen", unseen, RULES)
        check_choice("missing", missing, RULES)
        self.scorer, self.table, self.unseen, self.missing = scorer, table, unseen, missing
        self._codes: dict[tuple[str, bool], tuple[Ints, Ints]] = {}
        self._columns: dict[str, Floats] = {}

    @cached_property
    def unpriced(self) -> Bools:
        """The rows that a rule of "nan" has caught so far."""
        return np.zeros(len(self.table), dtype=bool)

    def predictors(self) -> dict[str, Floats]:
        """The linear predictor of each part."""
        found = {}
        for name, part in self.scorer.model.parts.items():
            found[name] = np.full(len(self.table), part.intercept)
            shares = [self._share(term) for term in part.terms]
            shares += [self.values(offset, np.nan).__getitem__ for offset in part.offsets]
            for run, share in product(chunks(len(self.table)), shares):
                found[name][run] += share(run)
        return found

    def rates(self) -> Floats:
        parts = self.predictors()
        with np.errstate(over="ignore", invalid="ignore"):
            rates = self.scorer.family.mean(parts["mean"], parts.get("zero"))
            if "scale" in parts:
                rates *= np.exp(parts["scale"])
        self._apply(~np.isfinite(rates) & ~self.unpriced, "error", "The rate is too large to hold")
        rates[self.unpriced] = np.nan
        return rates

    def effects(self, part: Part) -> Iterator[tuple[str, Floats]]:
        """Each term's and offset's share of a predictor, by row."""
        for term in part.terms:
            yield term.name, self._share(term)(slice(None))
        for offset in part.offsets:
            yield f"offset({offset})", self.values(offset, np.nan)

    def _share(self, term: Term) -> Callable[[slice], Floats]:
        """Check all the rows now, and return the way to a term's effect in any run of them."""
        checked = term.credibility is None and (term.flagged or len(term.factors) != 1)
        find = self.entries(term).__getitem__ if checked else self._finder(term)
        columns = [
            (effects, [self._number(name)[at] for name, at in column.numbers])
            for column, effects in zip(
                term.columns, self.scorer.lookups[id(term)].effects, strict=True
            )
        ]

        def share(run: slice) -> Floats:
            entries = find(run) if term.factors else 0
            return add_up(
                [
                    prod((n[run] for n in numbers_), start=effects.take(entries))
                    for effects, numbers_ in columns
                ]
            )

        return share

    def _finder(self, term: Term) -> Callable[[slice], Ints]:
        lookup = self.scorer.lookups[id(term)]
        pairs = [self._factor(name, term.credibility is not None) for name in term.factors]
        if len(pairs) > 1:
            return lambda run: lookup.entries([codes.take(values[run]) for values, codes in pairs])
        values, by_value = pairs[0][0], lookup.entries([pairs[0][1]])
        return lambda run: by_value.take(values[run])

    def entries(self, term: Term) -> Ints:
        """Each row's entry in a term's table; −1 for an effect of zero."""
        if not term.factors:
            return np.zeros(1, dtype=np.intp)
        random, entries = term.credibility is not None, self._finder(term)(slice(None))
        if not random and len(term.factors) > 1 and entries.min(initial=0) < 0:
            absent = entries < 0
            first = int(np.argmax(absent & ~self.unpriced))
            pairs = {name: self._factor(name, random) for name in term.factors}
            levels = [self.scorer.factors[n].levels[c[v[first]]] for n, (v, c) in pairs.items()]
            shown = " with ".join(map(repr, levels))
            cause = f"{term.name} has a combination that the tariff has not seen, {shown},"
            self._apply(absent & ~self.unpriced, self.unseen, cause, "unseen")
        if term.flagged and not random and (hit := np.isin(entries, term.flagged)).any():
            warn(
                f"The price of {counted(int(hit.sum()), 'row')} rests on a level of {term.name} "
                "that has no finite estimate, as when it had no claims. Merge it with another.",
                ModelWarning,
            )
        return entries

    def values(self, expression: str, usual: float) -> Floats:
        """An expression by row. Under the rule "base", `usual` stands in where it is missing."""
        node = parse_expression(expression)
        values = numbers(node, self.table)
        absent = np.isnan(values)
        if not absent.any():
            return values
        rule = "error" if self.missing == "base" and np.isnan(usual) else self.missing
        self._apply_missing(node, absent, rule)
        return np.where(absent, np.nan_to_num(usual), values)

    def _number(self, name: str) -> Floats:
        if name not in self._columns:
            number = self.scorer.numbers[name]
            self._columns[name] = number.columns(self.values(number.expression, number.mean))
        return self._columns[name]

    def _factor(self, name: str, random: bool) -> tuple[Ints, Ints]:
        """Each row's value, as a code, and the tariff's code of each value."""
        if (name, random) in self._codes:
            return self._codes[name, random]
        factor = self.scorer.factors[name]
        values = factor.values(self.table)
        lookup = factor.lookup(values.levels)
        if lookup[:-1].min(initial=0) < 0 or values.codes.min(initial=0) < 0:
            values = self._as_written(factor, values, lookup)
            lookup = factor.lookup(values.levels)
            self._apply_missing(parse_expression(factor.expression), values.codes < 0, self.missing)
            unseen = (lookup == UNSEEN)[values.codes]
            new = [values.levels[at] for at in np.unique(values.codes[unseen])]
            if new and random:
                column = column_name(parse_expression(factor.expression)) or factor.name
                strict = self.unseen == "error"
                check_spelling(column, factor.levels, values.levels, new, strict=strict)
            elif new:
                cause = (
                    f"{name} has {'a level' if len(new) == 1 else 'levels'} that the tariff has "
                    f"not seen, {listing(map(repr, new))},"
                )
                hint = suggestion(new[0], factor.levels) if factor.edges is None else ""
                self._apply(unseen, self.unseen, cause, "unseen", hint)
            if not random:
                lookup[lookup < 0] = factor.levels.index(factor.base)
        self._codes[name, random] = values.codes, lookup
        return values.codes, lookup

    def _as_written(self, factor: Categorical, values: Labels, lookup: Ints) -> Labels:
        """Take a cell that is no level as a number for the level it spells, if there is one.

        Among words, 5% and NA are levels. In a short file of quotes there may be no words beside
        them, and then they are read as 0.05 and as missing.
        """
        column = column_name(parse_expression(factor.expression))
        written = self.table.verbatim(column) if column and factor.edges is None else None
        if written is None:
            return values
        rows = (lookup[values.codes] < 0) & (factor.lookup(written.levels)[written.codes] >= 0)
        if not rows.any():
            return values
        levels = (*values.levels, *written.levels)
        codes = np.where(rows, written.codes.astype(np.intp) + len(values.levels), values.codes)
        codes, used = drop_unused(codes, len(levels))
        return Labels(codes, tuple(levels[at] for at in used))

    def _apply_missing(self, node: ast.expr, rows: Bools, rule: str) -> None:
        if rows.any():
            rows_, cause = undefined(node, self.table, rows) if rule == "error" else (rows, "")
            self._apply(rows_, rule, cause, "missing")

    def _apply(self, rows: Bools, rule: str, cause: str, option: str = "", hint: str = "") -> None:
        if rule == "nan":
            self.unpriced |= rows
        elif rule == "error" and rows.any():
            advice = f" For another rule, pass {option}='base' or 'nan' (--{option})." * bool(
                option
            )
            where = self.table.describe_rows(np.flatnonzero(rows))
            raise DataError(f"{cause} in {counted(int(rows.sum()), 'row')}: {where}.{hint}{advice}")
