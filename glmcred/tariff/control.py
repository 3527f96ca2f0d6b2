"""Taking a column out of a tariff by fixing its value, as for the accident year."""

from __future__ import annotations

import ast
import math
from collections.abc import Mapping
from typing import Any

import numpy as np
from msgspec.structs import replace

from glmcred._messages import listing, suggestion
from glmcred.errors import DataError, ModelError
from glmcred.expressions.evaluate import numbers
from glmcred.expressions.syntax import columns_of, parse_expression
from glmcred.table.levels import label
from glmcred.table.table import Table, from_frame
from glmcred.tariff.entries import columns_read, members_of, places, pruned, taken, with_predictors
from glmcred.tariff.model import Adjustment, EffectColumn, Model, Part, Term
from glmcred.tariff.naming import folded
from glmcred.tariff.typical import typical_rate


def controlled(model: Model, controls: Mapping[str, Any]) -> Model:
    """The tariff that prices every quote as `model` prices it with these values in these columns.

    A term in the columns alone goes into the base rate, and an interaction keeps one slice.
    """
    read = columns_read(model)
    values = {}
    for name, value in controls.items():
        matches = [name] if name in read else [c for c in read if folded(c) == folded(str(name))]
        if len(matches) != 1:
            raise ModelError(
                f"control names {name!r}, which no term reads.{suggestion(str(name), read)} Add it "
                f"to the formula. The terms read: {listing(read, 20) or 'nothing'}."
            )
        if np.ndim(value) or not label(value):
            raise ModelError(f"control gives {name} the value {value!r}; it must be one value.")
        values[matches[0]] = value
    shown = listing((f"{name} = {label(value)}" for name, value in values.items()), 20)
    new = fixed_at(model, from_frame({name: [value] for name, value in values.items()}), shown)
    step = Adjustment(
        kind="control",
        description=f"Every quote is priced at {shown}, which is folded into the base rate. A "
        f"typical policy's rate is then {typical_rate(new):.6g}.",
    )
    earlier = [replace(each, replaced=None) for each in new.adjustments]
    return replace(new, adjustments=[*earlier, step])


def with_mean_claim(model: Model, mean: float) -> Model:
    """A severity that was just controlled, with its new average on the rows that were fitted."""
    *earlier, step = model.adjustments
    return replace(model, adjustments=[*earlier, replace(step, figures={"mean_claim": mean})])


def mean_claim(product: Model) -> float:
    """The average of a product's severity on the rows that were fitted, after any control."""
    severity = product.sources[1]
    means = (
        step.figures.get("mean_claim") for each in members_of(product) for step in each.adjustments
    )
    return next(filter(None, means), severity.expected / severity.volume)


def fixed_at(model: Model, row: Table, shown: str) -> Model:
    """A tariff's own terms at the values of one row, which `shown` puts in words."""
    fixed = _Fixed(model, row)
    new = with_predictors(model, fixed.part)
    new = replace(
        new,
        factors=[
            replace(f, expression=fixed.expression(f.expression))
            for f in new.factors
            if f.name not in fixed.levels
        ],
        numbers=[
            replace(n, expression=fixed.expression(n.expression))
            for n in new.numbers
            if n.name not in fixed.numbers
        ],
        profiles=[replace(p, column=fixed.variable(p.column)) for p in new.profiles],
    )
    if any(not a.shift.terms and abs(a.shift.intercept) > a.tolerance for a in new.aliasing):
        raise ModelError(f"The data give no price at {shown}: that effect is aliased with others.")
    new = pruned(replace(new, aliasing=[each for each in new.aliasing if each.shift.terms]))
    kept = columns_read(new)
    return replace(
        new, readings={k: v for k, v in new.readings.items() if k in kept or k not in row.columns}
    )


class _Fixed:
    """The factors and numbers of a tariff that one row of controls decides."""

    def __init__(self, model: Model, row: Table) -> None:
        self.row = row
        self.numbers = {
            n.name: n.columns(np.array([self._value(parse_expression(n.expression))]))[:, 0]
            for n in model.numbers
            if self._decides(parse_expression(n.expression))
        }
        self.levels = {}
        for factor in model.factors:
            if self._decides(parse_expression(factor.expression)):
                codes, values = factor.values(row)
                value = values[codes[0]] if codes[0] >= 0 else ""
                self.levels[factor.name] = factor.merged.get(value, value)

    def _decides(self, node: ast.AST) -> bool:
        return bool(columns := columns_of(node)) and set(columns) <= set(self.row.columns)

    def _value(self, node: ast.expr) -> float:
        try:
            value = float(numbers(node, self.row)[0])
        except DataError:
            value = math.nan
        if math.isnan(value):
            raise ModelError(f"{ast.unparse(node)} has no value at the value that control gives.")
        return value

    def variable(self, name: str) -> str:
        """A curve's variable, as `expression` leaves it. Only one in dates is named by that."""
        rewritten = "date(" in name and not self._decides(parse_expression(name))
        return self.expression(name) if rewritten else name

    def expression(self, text: str) -> str:
        """An expression with each piece that the controls decide replaced by its value."""

        def visit(node: Any) -> Any:
            if isinstance(node, list):
                return [visit(item) for item in node]
            if not isinstance(node, ast.expr) or set(columns_of(node)).isdisjoint(self.row.columns):
                return node
            if self._decides(node):
                return ast.parse(repr(self._value(node)), mode="eval").body
            fields = {k: v if k == "func" else visit(v) for k, v in ast.iter_fields(node)}
            return type(node)(**fields)

        node = parse_expression(text)
        return text if (new := visit(node)) is node else ast.unparse(new)

    def part(self, part: Part) -> Part:
        intercept, offsets = part.intercept, []
        terms: dict[str, Term] = {}
        for offset in part.offsets:
            if self._decides(node := parse_expression(offset)):
                intercept += self._value(node)
            else:
                offsets.append(self.expression(offset))
        for old in part.terms:
            term = self._sliced(old)
            if term.credibility and term.credibility.parent not in terms:
                term = replace(term, credibility=replace(term.credibility, parent=None))
            if not term.factors:
                intercept += sum(c.effects[0] for c in term.columns if not c.numbers)
                term = replace(term, columns=[c for c in term.columns if c.numbers])
            host = next((t for t in terms.values() if term is not old and _fits(t, term)), None)
            if host:
                terms[host.name] = _added(host, term)
            elif term.columns:
                terms[term.name] = term
        return Part(intercept=intercept, terms=list(terms.values()), offsets=offsets)

    def _sliced(self, term: Term) -> Term:
        """A term at the controls' levels, with their numbers multiplied into its effects."""
        fixed = [name for name in term.factors if name in self.levels]
        if not fixed and not any(n in self.numbers for c in term.columns for n, _ in c.numbers):
            return term
        wanted = tuple(self.levels[name] for name in fixed)
        keys = list(zip(*(term.levels[term.factors.index(name)] for name in fixed), strict=True))
        if rows := [at for at in range(len(term.volume)) if not fixed or keys[at] == wanted]:
            term = taken(term, rows)
            kept = [at for at, name in enumerate(term.factors) if name not in fixed]
        elif term.credibility:
            term, kept = taken(term, [0]), []
            term = replace(term, columns=[replace(c, effects=[c.absent]) for c in term.columns])
        else:
            raise ModelError(
                f"control asks for {':'.join(wanted)}, which is not a level of {term.name}. Choose "
                f"one of {listing(dict.fromkeys(map(':'.join, keys)), 12)}; or, to project beyond "
                "them, fit the column as a number."
            )
        columns: dict[tuple[tuple[str, int], ...], EffectColumn] = {}
        for column in term.columns:
            times = math.prod(
                float(self.numbers[n][at]) for n, at in column.numbers if n in self.numbers
            )
            rest = tuple(pair for pair in column.numbers if pair[0] not in self.numbers)
            earlier = columns.get(rest)
            effects = times * np.array(column.effects) + (earlier.effects if earlier else 0)
            columns[rest] = EffectColumn(
                numbers=list(rest),
                effects=effects.tolist(),
                errors=[None if earlier or e is None else abs(times) * e for e in column.errors],
                absent=times * column.absent + (earlier.absent if earlier else 0),
            )
        return replace(
            term,
            factors=[term.factors[at] for at in kept],
            levels=[term.levels[at] for at in kept],
            columns=[columns[key] for key in sorted(columns, key=bool)],
            covariance=None,
            credibility=term.credibility if kept else None,
            smoothing=None,
        )


def _fits(host: Term, term: Term) -> bool:
    """Whether a slice can be added into an earlier term's table."""
    return (
        not (host.credibility or term.credibility or host.smoothing)
        and set(host.factors) == set(term.factors)
        and [c.numbers for c in host.columns] == [c.numbers for c in term.columns]
        and places(host).keys() == places(term, host.factors).keys()
    )


def _added(host: Term, term: Term) -> Term:
    place = places(term, host.factors)
    term = taken(term, [place[key] for key in places(host)])
    if not any(effect for column in term.columns for effect in column.effects):
        return host
    columns = [
        replace(a, effects=np.add(a.effects, b.effects).tolist(), errors=[None] * len(a.errors))
        for a, b in zip(host.columns, term.columns, strict=True)
    ]
    flagged = sorted({*host.flagged, *term.flagged})
    return replace(host, columns=columns, flagged=flagged, covariance=None)
