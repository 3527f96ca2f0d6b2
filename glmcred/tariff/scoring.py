"""Pricing rows from a tariff's tables. No solver is involved."""

from __future__ import annotations

import ast
import re
from collections.abc import Iterator
from functools import cached_property
from typing import Any

import numpy as np

from glmcred._arrays import Bools, Floats, Ints
from glmcred._messages import check_choice, counted, listing, suggestion, warn
from glmcred.data.portfolio import undefined
from glmcred.data.table import Labels, Table, near_duplicates
from glmcred.errors import DataError, DataWarning, ModelWarning
from glmcred.families.registry import restore_family
from glmcred.formula.evaluate import numbers
from glmcred.formula.factors import MISSING, UNSEEN, Categorical
from glmcred.formula.syntax import column_name, parse_expression
from glmcred.tariff.model import Model, Part, Term

RULES = ("error", "base", "nan")
_DENSE_KEYS = 4_000_000


class Lookup:
    """From the codes of a term's factors to its entry, or −1. A negative code finds no entry."""

    def __init__(self, term: Term, factors: dict[str, Categorical]) -> None:
        self.effects = [np.array([*column.effects, 0.0]) for column in term.columns]
        self.steps: list[tuple[int, Ints, Ints | None]] = []
        entry = np.zeros(len(term.volume), dtype=np.intp)
        for name, levels in zip(term.factors, term.levels, strict=True):
            # Two spare codes a factor take MISSING and UNSEEN, and a spare row the unknown parents.
            width = len(factors[name].levels) + 2
            place = {level: at for at, level in enumerate(factors[name].levels)}
            keys = (entry + 1) * width + np.array([place[level] for level in levels]) + 2
            known, entry = np.unique(keys, return_inverse=True)
            bound, dense = (int(known[-1]) // width + 1) * width, None
            if bound <= _DENSE_KEYS:
                dense = np.full(bound, -1, dtype=np.int32)
                dense[known] = np.arange(len(known))
            self.steps.append((width, known, dense))
        self.order = np.full(len(entry) + 1, -1, dtype=np.intp)
        self.order[entry] = np.arange(len(entry))

    def entries(self, codes: list[Ints]) -> Ints:
        found: Any = 0
        for (width, known, dense), column in zip(self.steps, codes, strict=True):
            keys = np.multiply(found, width, dtype=np.intp) + column
            keys += width + 2
            if dense is None:
                at = np.searchsorted(known, keys).clip(max=len(known) - 1)
                found = np.where(known[at] == keys, at, -1)
            else:
                found = dense.take(keys)
        entries: Ints = self.order[found]
        return entries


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
        self._codes: dict[tuple[str, bool], Ints] = {}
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
            for _, effect in self.effects(part):
                found[name] += effect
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
            entries = self.entries(term)
            total: Any = None
            for column, effects in zip(
                term.columns, self.scorer.lookups[id(term)].effects, strict=True
            ):
                effect = effects[entries]
                for name, at in column.numbers:
                    effect = effect * self._number(name)[at]
                total = effect if total is None else total + effect
            yield term.name, total
        for offset in part.offsets:
            yield f"offset({offset})", self.values(offset, np.nan)

    def entries(self, term: Term) -> Ints:
        """Each row's entry in a term's table; −1 for an effect of zero."""
        if not term.factors:
            return np.zeros(1, dtype=np.intp)
        random = term.credibility is not None
        codes = [self._factor(name, random) for name in term.factors]
        entries = self.scorer.lookups[id(term)].entries(codes)
        if not random and len(codes) > 1 and entries.min(initial=0) < 0:
            absent = entries < 0
            first = int(np.argmax(absent & ~self.unpriced))
            levels = [
                self.scorer.factors[n].levels[c[first]]
                for n, c in zip(term.factors, codes, strict=True)
            ]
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

    def _factor(self, name: str, random: bool) -> Ints:
        if (name, random) in self._codes:
            return self._codes[name, random]
        factor = self.scorer.factors[name]
        values = factor.values(self.table)
        lookup = factor.lookup(values.levels)
        codes = lookup[values.codes]
        if codes.min(initial=0) < 0:
            self._apply_missing(parse_expression(factor.expression), codes == MISSING, self.missing)
            unseen = codes == UNSEEN
            new = [values.levels[at] for at in np.unique(values.codes[unseen])]
            if new and random:
                self._check_spelling(factor, values, new)
            elif new:
                cause = (
                    f"{name} has {'a level' if len(new) == 1 else 'levels'} that the tariff has "
                    f"not seen, {listing(map(repr, new))},"
                )
                hint = suggestion(new[0], factor.levels) if factor.edges is None else ""
                self._apply(unseen, self.unseen, cause, "unseen", hint)
            if not random:
                codes = np.where(codes < 0, factor.levels.index(factor.base), codes)
        self._codes[name, random] = codes
        return codes

    def _check_spelling(self, factor: Categorical, values: Labels, new: list[str]) -> None:
        """A new level of a multi-level factor is normal, unless it is an old one misread."""

        def padded(levels: Any) -> dict[str, str]:
            return {re.sub(r"^0+", "", v): v for v in levels if re.fullmatch(r"0+[1-9]\d*", v)}

        known, given = padded(factor.levels), padded(values.levels)
        pairs = [(value, known[value]) for value in new if value in known]
        if given:
            seen, fresh = set(factor.levels), set(new)
            pairs += [(v, bare) for bare, v in given.items() if bare in seen and v in fresh]
        if pairs and not (known and given) and self.unseen == "error":
            column = column_name(parse_expression(factor.expression)) or factor.name
            raise DataError(
                f"Column {column!r} has {pairs[0][0]!r} where the tariff has {pairs[0][1]!r}: one "
                "side has lost its leading zeros. Read such codes as text, for fitting and pricing."
            )
        fresh = set(new)
        for alike in near_duplicates([*factor.levels, *new]):
            pairs += [
                (value, alike[0]) for value in alike if value in fresh and alike[0] not in fresh
            ]
        if pairs:
            warn(
                f"{factor.name} has levels that are priced as new, though the tariff has one "
                f"almost the same: {listing(f'{new!r} and {old!r}' for new, old in pairs)}.",
                DataWarning,
            )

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
