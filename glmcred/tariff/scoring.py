"""Pricing rows from a tariff's tables. No solver is involved."""

from __future__ import annotations

import ast
from collections.abc import Callable, Iterator, Sequence
from itertools import product
from math import prod
from typing import Literal, get_args

import numpy as np

from glmcred._arrays import Bools, Floats, Ints, add_up, chunks
from glmcred._lazy import cached_property
from glmcred._messages import check_choice, counted, listing, suggestion, warn
from glmcred.errors import DataError, DataWarning, ModelWarning
from glmcred.expressions.conditions import compared_columns, warn_of_near_misses
from glmcred.expressions.evaluate import numbers, undefined
from glmcred.expressions.nodes import call, column_name, column_node, columns_of
from glmcred.expressions.syntax import parse_expression
from glmcred.families.registry import restore_family
from glmcred.formula.factors import UNSEEN
from glmcred.table.notation import MISSING_NUMBERS
from glmcred.table.reading import Kind, Reading
from glmcred.table.spelling import check_spelling
from glmcred.table.table import Table
from glmcred.tariff.charging import charged
from glmcred.tariff.entries import as_typed
from glmcred.tariff.inputs import spans_of, usual_ranges
from glmcred.tariff.lookup import Lookup
from glmcred.tariff.model import Limit, Model, Part, RenewalCap, Term

Rule = Literal["error", "base", "nan"]
"""What to do with a quote that has a new level or a missing value."""
RULES = get_args(Rule)


class Scorer:
    """A model with its tables as arrays."""

    def __init__(self, model: Model) -> None:
        self.model = model
        self.family = restore_family(model.family.name, model.family.parameters)
        self.factors = {factor.name: factor for factor in model.factors}
        self.numbers = {number.name: number for number in model.numbers}
        self.lookups = {
            id(term): Lookup(term, self.factors) for part in model.predictors for term in part.terms
        }
        fits = [model.options, model.options.get("frequency"), model.options.get("severity")]
        self.missing_is_level = any(
            isinstance(o, dict) and o.get("missing") == "level" for o in fits
        )
        self.perils = [Scorer(peril.model) for peril in model.perils]
        expressions = [each.expression for each in self.factors.values()]
        expressions += [each.expression for each in self.numbers.values()]
        expressions += [peril.cover for peril in model.perils if peril.cover]
        expressions += [offset for part in model.parts.values() for offset in part.offsets]
        self.expressions = tuple(expressions)
        self.usual = usual_ranges(model)

    def __reduce__(self) -> tuple[type, tuple[Model]]:
        return Scorer, (self.model,)


class Quotes:
    """One table of rows being priced, under the caller's rules for what the tariff cannot price.

    Without `spelling`, new levels are not searched for near misses of old ones, nor numbers for
    values far outside the data. Both take time.
    """

    def __init__(
        self,
        scorer: Scorer,
        table: Table,
        unseen: str = "error",
        missing: str = "error",
        *,
        spelling: bool = True,
        vetted: frozenset[str] = frozenset(),
    ) -> None:
        """`vetted` are the numbers that a sum has already checked for its perils."""
        check_choice("unseen", unseen, RULES)
        check_choice("missing", missing, RULES)
        self.scorer, self.unseen, self._asked = scorer, unseen, missing
        # Where missing values are levels, one that the fit never saw is a new level.
        self.missing = unseen if missing == "error" and scorer.missing_is_level else missing
        self.spelling, self._vetted = spelling, set(vetted)
        self.given, self.table = table, table.read_as(scorer.model.readings)
        self._codes: dict[tuple[str, bool], tuple[Ints, Ints]] = {}
        self._columns: dict[str, Floats] = {}

    @cached_property
    def unpriced(self) -> Bools:
        """The rows that a rule of "nan" has caught so far."""
        return np.zeros(len(self.table), dtype=bool)

    @cached_property
    def _stood_in(self) -> Bools:
        """The rows in which the caller's rule of "base" has replaced a value."""
        return np.zeros(len(self.table), dtype=bool)

    def predictors(self) -> dict[str, Floats]:
        """The linear predictor of each part."""
        return {name: self.predictor(part) for name, part in self.scorer.model.parts.items()}

    def predictor(self, part: Part, *, checked: bool = True) -> Floats:
        """One predictor, by row. Unless `checked`, a combination that a table lacks adds 0."""
        eta = np.full(len(self.table), part.intercept)
        shares = [self._share(term, checked) for term in part.terms]
        shares += [self.values(offset, np.nan).__getitem__ for offset in part.offsets]
        with np.errstate(over="ignore", invalid="ignore"):
            for run, share in product(chunks(len(self.table)), shares):
                eta[run] += share(run)
        return eta

    def rates(self) -> Floats:
        """Each row's price: its rate, after any premium rules and renewal cap."""
        model, rates = self.scorer.model, self.risk
        if model.premium or model.renewal:
            rates = charged(model.premium, rates, model.renewal, self.current)
            if model.renewal and self.current is not None and self.spelling:
                self._warn_of_token_premiums(model.renewal, self.current)
        return np.where(self.unpriced, np.nan, rates) if self.unpriced.any() else rates

    def _warn_of_token_premiums(self, cap: RenewalCap, current: Floats) -> None:
        rules = self.scorer.model.premium
        if not (rules and rules.rounding and cap.up is not None):
            return
        if (
            rows := (current > 0) & (current * (1 + cap.up) < rules.rounding) & ~self.unpriced
        ).any():
            warn(
                f"{cap.current} is so small in {self.table.describe_rows(rows)} that the cap "
                f"leaves less than the rounding, and {rules.rounding * cap.never_free:g} is "
                "charged. For new business, give it as 0 or empty.",
                DataWarning,
            )

    def totals(self) -> Floats:
        """Each row's price times its exposure."""
        rates, exposure = self.rates(), self.scorer.model.exposure
        if exposure is None:
            return rates
        volume = self.values(exposure, np.nan)
        self.refuse(volume < 0, f"The exposure {exposure} is negative")
        return np.where(self.unpriced, np.nan, rates * volume)

    @cached_property
    def risk(self) -> Floats:
        """Each row's rate before premium rules. It means nothing where the row is `unpriced`."""
        parts = self.predictors()
        if self.spelling:
            warn_of_near_misses(self.scorer.expressions, self.table)
        self._check_estimable()
        for limit in self.scorer.model.limits:
            self._check_limit(limit)
        if self.spelling:
            self._warn_of_far_values()
        with np.errstate(over="ignore", invalid="ignore"):
            rates = self.scorer.family.mean(parts["mean"], parts.get("zero"))
            if "scale" in parts:
                rates *= np.exp(parts["scale"])
            if self.scorer.perils:
                rates *= add_up([cost for _, _, cost in self.perils])
        self.refuse(~np.isfinite(rates), "The rate is too large to hold")
        return rates

    @cached_property
    def perils(self) -> list[tuple[Ints, Quotes | None, Floats]]:
        """For each peril: the rows that cover it, those rows as quotes, and every row's cost."""
        by_peril: list[tuple[Ints, Quotes | None, Floats]] = []
        for peril, scorer in zip(self.scorer.model.perils, self.scorer.perils, strict=True):
            table, rows, cost = self.given, np.arange(len(self.table)), np.zeros(len(self.table))
            if peril.cover:
                rows = np.flatnonzero(self.values(peril.cover, np.nan))
                table = table.take(rows) if len(rows) < len(table) else table
            quotes = (
                Quotes(
                    scorer,
                    table,
                    self.unseen,
                    self._asked,
                    spelling=self.spelling,
                    vetted=frozenset(self._vetted),
                )
                if len(rows)
                else None
            )
            if quotes:
                cost[rows] = quotes.rates()
                self._vetted |= quotes._vetted
            by_peril.append((rows, quotes, cost))
        return by_peril

    @cached_property
    def current(self) -> Floats | None:
        """Under a renewal cap, each row's current premium: NaN or 0 for new business."""
        if (cap := self.scorer.model.renewal) is None:
            return None
        if not self.table.has(cap.current):
            warn(
                f"The quotes have no column {cap.current!r} of current premiums, so all are priced "
                "as new business, with no renewal cap. To say so, give that column as 0 or empty.",
                DataWarning,
            )
            return None
        self._forgive(column_node(cap.current))
        values = self.table.numbers(cap.current)
        self.refuse((values < 0) | np.isinf(values), f"{cap.current} is negative or infinite")
        return values

    def refuse(self, rows: Bools, cause: str) -> None:
        """Give these rows no price: NaN if either rule is "nan", and otherwise an error."""
        rule = "nan" if "nan" in (self.unseen, self.missing) else "error"
        self._apply(rows & ~self.unpriced, rule, cause)

    def _numbers_if_any(self, expression: str) -> Floats:
        """An expression by row; NaN where it has no value, or holds the label of a band."""
        node = parse_expression(expression)
        columns, table = columns_of(node), self.table
        if not all(map(table.has, columns)):  # Only a peril that no quote covers reads it.
            return np.full(len(table), np.nan)
        try:
            return numbers(node, table)
        except DataError:
            kind: Kind = "date" if "date(" in expression else "number"
            readings = {c: self.scorer.model.readings.get(c, Reading(kind=kind)) for c in columns}
            return numbers(node, table.read_as(readings, lenient=True))

    def _check_limit(self, limit: Limit) -> None:
        self._vetted.add(limit.column)
        if limit.levels is None:
            values = self._numbers_if_any(limit.expression)
            outside = values < (-np.inf if limit.low is None else limit.low)
            outside |= values > (np.inf if limit.high is None else limit.high)
        elif self.table.has(limit.column):
            allowed = dict.fromkeys(limit.levels)
            codes, levels = self.table.labels_among(limit.column, allowed)
            outside = np.array([*(level not in allowed for level in levels), False])[codes]
        else:
            return
        self.refuse(outside, f"{limit.column} is outside the tariff's limits ({limit.text})")

    def _warn_of_far_values(self) -> None:
        for name, (expression, low, high) in self.scorer.usual.items():
            if as_typed(name) in self._vetted:
                continue
            values = self._numbers_if_any(expression)
            if (rows := ((values < low) | (values > high)) & ~self.unpriced).any():
                self._vetted.add(as_typed(name))
                least, most = spans_of(self.scorer.model)[name]
                warn(
                    f"{as_typed(name)} is far outside the data, which ran from {least:.6g} to "
                    f"{most:.6g}: it is {values[rows][0]:.6g} in {self.table.describe_rows(rows)}. "
                    "To refuse or to allow such quotes, use with_limits.",
                    DataWarning,
                )

    def _check_estimable(self) -> None:
        for aliasing in self.scorer.model.aliasing if self.unseen != "base" else ():
            shift = self.predictor(aliasing.shift, checked=False)
            if (rows := (np.abs(shift) > aliasing.tolerance) & ~self.unpriced).any():
                names = listing(term.name for term in aliasing.shift.terms)
                cause = (
                    f"The data behind the tariff cannot tell the effects of {names} apart from "
                    "other terms', and so give no price for the combination of values"
                )
                self._apply(rows & ~self._stood_in, self.unseen, cause, "unseen")

    def effects(self, part: Part) -> Iterator[tuple[str, Floats]]:
        """Each term's and offset's share of a predictor, by row."""
        for term in part.terms:
            yield term.name, self._share(term)(slice(None))
        for offset in part.offsets:
            yield f"offset({offset})", self.values(offset, np.nan)

    def _share(self, term: Term, checked: bool = True) -> Callable[[slice], Floats]:
        """Check all the rows now, and return the way to a term's effect in any run of them."""
        checked &= term.credibility is None and bool(term.flagged or len(term.factors) != 1)
        find = self.entries(term).__getitem__ if checked or not term.factors else self._finder(term)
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
        """Each row's entry in a term's table; −1 where it has none."""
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
        self._forgive(node)
        values = numbers(node, self.table)
        absent = np.isnan(values)
        if not absent.any():
            return values
        rule = "error" if self.missing == "base" and np.isnan(usual) else self.missing
        self._apply_missing(node, absent, rule)
        return np.where(absent, np.nan_to_num(usual), values)

    def _forgive(self, node: ast.expr, labels: Sequence[str] = ()) -> None:
        """Under missing="nan", a cell that cannot be read costs its own row's price and no more."""
        for column in columns_of(node) if self.missing == "nan" else ():
            dated = ast.unparse(call("date", column_node(column))) in ast.unparse(node)
            reading = self.scorer.model.readings.get(column)
            if reading.kind == "text" if reading else column in compared_columns(node):
                continue
            read = Table.dates if dated or (reading and reading.kind == "date") else Table.numbers
            self.table.resolve(column)
            try:
                read(self.table, column)
            except DataError:
                reading = reading or Reading(kind="date" if dated else "number")
                self.table = self.table.read_as({column: reading}, lenient=True)
                # Such a cell must not pass for an empty one, which may have a price of its own.
                cells = self.given.select([column]).to_text_frame().iloc[:, 0].str.strip()
                blank = cells.isin(["", *MISSING_NUMBERS, *labels]).to_numpy(dtype=bool)
                self.unpriced |= np.isnan(read(self.table, column)) & ~blank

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
        node = parse_expression(factor.expression)
        if factor.edges is not None or column_name(node) is None:
            self._forgive(node, factor.levels if column_name(node) else ())
        values = factor.values(self.table)
        lookup = factor.lookup(values.levels)
        if lookup[:-1].min(initial=0) < 0 or values.codes.min(initial=0) < 0:
            self._apply_missing(node, values.codes < 0, self.missing)
            unseen = (lookup == UNSEEN)[values.codes]
            new = [values.levels[at] for at in np.unique(values.codes[unseen])]
            if new and random and self.spelling:
                column = column_name(node) or factor.name
                strict = self.unseen == "error"
                check_spelling(column, factor.levels, values.levels, new, strict=strict)
            elif new and not random:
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

    def _apply_missing(self, node: ast.expr, rows: Bools, rule: str) -> None:
        if rows.any():
            rows_, cause = undefined(node, self.table, rows) if rule == "error" else (rows, "")
            self._apply(rows_, rule, cause, "missing")

    def _apply(self, rows: Bools, rule: str, cause: str, option: str = "", hint: str = "") -> None:
        if rule == "nan":
            self.unpriced |= rows
        elif rule == "base":
            self._stood_in |= rows
        elif rows.any():
            advice = f" For another rule in predict, pass {option}='base' or 'nan' (--{option})."
            where = self.table.describe_rows(np.flatnonzero(rows))
            message = f"{cause} in {counted(int(rows.sum()), 'row')}: {where}.{hint}"
            raise DataError(message + advice * bool(option))
