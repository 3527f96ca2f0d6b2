"""One commercial tariff: plain steps that the perils share, fitted to a tariff's own rates.

Each factor is cut so as to keep most of its effect in all the perils together. The relativities
are then those at which each band's total on the book is the full tariff's.
"""

from __future__ import annotations

import dataclasses
import math
from collections.abc import Iterator, Sequence
from itertools import combinations, product
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from glmcred._arrays import Floats, Ints, group_sum
from glmcred._messages import listing, quietly, suggestion
from glmcred.errors import DataError, ModelError
from glmcred.expressions.nodes import columns_of
from glmcred.expressions.syntax import parse_expression
from glmcred.formula.factors import Categorical
from glmcred.table.table import Table
from glmcred.tariff.adjust import exposure_shares
from glmcred.tariff.averaging import joined
from glmcred.tariff.basis import basis_of, recorded_basis
from glmcred.tariff.blocks import TermBlock
from glmcred.tariff.cutting import Cut, cuts_of, shared_cuts, shared_out
from glmcred.tariff.derived import computed, derived_inputs, supplied, with_derived
from glmcred.tariff.entries import blank_term, level_column, members_of, with_perils
from glmcred.tariff.inputs import inputs, spans_of
from glmcred.tariff.model import Distribution, EffectColumn, Model, Part, Range, Term
from glmcred.tariff.naming import term_columns
from glmcred.tariff.operations import SimplifiedStep
from glmcred.tariff.scoring import Quotes, Scorer
from glmcred.tariff.shared_axes import (
    Bands,
    CoverAxis,
    LevelGroups,
    SharedAxis,
    Starts,
    Stepped,
    Zones,
)

_GRID_CELLS = 10
"""An interaction's edges are chosen among this many of each factor's."""
_ITERATIONS, _SETTLED = 200, 1e-7
_PLAIN = Distribution(name="tweedie", link="log", parameters={})


class TableLayout(NamedTuple):
    """One table of the result."""

    axes: tuple[SharedAxis, ...]
    starts: tuple[Starts, ...]

    @property
    def shape(self) -> list[int]:
        return [len(starts) + 1 for starts in self.starts]

    def entries(self, rows: Ints) -> Ints:
        pairs = zip(self.axes, self.starts, strict=True)
        return np.ravel_multi_index([a.steps(s)[a.cells[rows]] for a, s in pairs], self.shape)


@dataclasses.dataclass(eq=False)
class _Member:
    """The tariff or a peril, on the rows that it prices."""

    model: Model
    rows: Ints
    rates: Floats
    """Its own multiplier, without its perils."""
    costs: Floats
    """What each row's price owes to it, times the row's share of the exposure."""
    effects: dict[tuple[SharedAxis, ...], Floats]


class Commercial:
    """A tariff on a book, and its best plain steps at any number of relativities."""

    def __init__(self, model: Model, table: Table, asked: SimplifiedStep) -> None:
        self._derived, self._asked = derived_inputs(model), asked
        self.model = supplied(model, self._derived)
        readings = {k: v for member in members_of(model) for k, v in member.readings.items()}
        given = with_derived(table, self._derived, readings)
        self.table = given.read_as(readings, lenient=True)
        Quotes(Scorer(replace(model, renewal=None)), table).rates()  # Every row needs a price.
        with quietly():
            quotes = Quotes(Scorer(self.model), given, spelling=False)
            self.rates, self.weight = quotes.risk, exposure_shares(quotes, asked.exposure)
            walked = list(_walk(quotes, np.arange(len(table)), self.weight * self.rates))
            self._members = [member for member, _ in walked]
            self.axes = self._axes()
            for member, member_quotes in walked:
                self._gather(member, member_quotes)
        self._choices = [self._steps(axis) for axis in dict.fromkeys(self.axes.values())]
        pairs = dict.fromkeys(k for member in self._members for k in member.effects if len(k) == 2)
        self._choices += [self._grid(*pair) for pair in pairs]
        self._covers = self._collapsed_covers() if asked.collapse else []

    def _axes(self) -> dict[str, SharedAxis]:
        """The axis of each column. A hierarchy's columns share one."""
        total, needed = float(self._members[0].costs.sum()), inputs(self.model)
        shares = [(member.model, float(member.costs.sum()) / total) for member in self._members]
        blocks = [TermBlock(m.model, list(m.model.parts.values())) for m in self._members]
        chains = {
            tuple(term_columns(member.model, term))
            for member in self._members
            for term in member.model.mean.terms
            if term.credibility and not (term.smoothing and term.smoothing.kind == "interaction")
            if (block := TermBlock(member.model, [Part(intercept=0.0, terms=[term])])).factors
            and not (block.columns or block.conditions)
        }
        axes: dict[str, SharedAxis] = {}
        for chain in sorted(chains, key=lambda columns: (-len(columns), columns)):
            if axes.keys().isdisjoint(chain):
                axes |= dict.fromkeys(chain, Zones(chain, self.table, self.weight, shares))
        bands = {
            self._column(name, [c for b in blocks for c in b.columns]): sorted(set(edges))
            for name, edges in (self._asked.bands or {}).items()
        }
        for column in dict.fromkeys(c for b in blocks for c in b.columns if c not in axes):
            marks = sorted({mark for block in blocks for mark in block.marks(column)})
            stepped = marks and not any(block.is_smooth_in(column) for block in blocks)
            edges = bands.get(column, marks if stepped else None)
            axes[column] = Bands(column, self.table, self.weight, edges)
        levelled = [level_column(f) or "" for block in blocks for f in block.factors]
        levelled += [column for block in blocks for column in block.conditions.values()]
        ordered = [self._column(name, levelled) for name in self._asked.ordered or ()]
        for column in dict.fromkeys(c for c in levelled if c not in axes):
            known = needed[column].levels
            axes[column] = LevelGroups(column, self.table, known, shares, column in ordered)
        zones = self._asked.zones
        if not isinstance(zones, dict):
            zones = {c: zones for c, axis in axes.items() if zones and isinstance(axis, Zones)}
        self._counts = {axes[self._column(name, list(axes))]: n for name, n in zones.items()}
        self._fixed = {axes[column] for column in bands}
        return axes

    def _column(self, name: str, columns: Sequence[str]) -> str:
        if name not in columns:
            raise ModelError(
                f"{name!r} cannot be cut in that way.{suggestion(name, columns)} These can: "
                f"{listing(dict.fromkeys(columns), 20) or 'none'}."
            )
        return name

    def _gather(self, member: _Member, quotes: Quotes) -> None:
        """Each term's effect goes to its axis, or to each of its axes and each pair of them."""
        model = member.model
        for name, part in model.parts.items():
            read = [term_columns(model, term) for term in part.terms]
            read += [columns_of(parse_expression(offset)) for offset in part.offsets]
            for columns, (_, effects) in zip(read, quotes.effects(part), strict=True):
                axes = sorted({self.axes[c] for c in columns}, key=lambda axis: axis.title)
                plain = [axis for axis in axes if isinstance(axis, Stepped)]
                for key in [*combinations(axes, 1), *combinations(plain, 2)]:
                    signed = np.broadcast_to(
                        -effects if name == "zero" else effects, len(member.rows)
                    )
                    member.effects[key] = member.effects.get(key, 0.0) + signed
                for axis in plain:
                    axis.has_missing |= bool((axis.cells[member.rows] == axis.size).any())

    def _steps(self, axis: SharedAxis) -> list[tuple[Cut, TableLayout]]:
        users = [member for member in self._members if (axis,) in member.effects]
        sums = np.array(
            [
                [
                    group_sum(axis.cells[m.rows], x, axis.size + 1)[:-1]
                    for x in (m.costs, m.costs * m.effects[axis,])
                ]
                for m in users
            ]
        )
        if axis in self._fixed:
            cuts = [Cut((tuple(range(axis.size)),), 0.0)]
        else:
            count = self._counts.get(axis)
            cuts = shared_cuts(sums[:, 0], sums[:, 1], axis.roundness, count)
            cuts = cuts[-1:] if count else cuts
        return [(cut, TableLayout((axis,), cut.starts)) for cut in cuts]

    def _grid(self, *axes: SharedAxis) -> list[tuple[Cut, TableLayout]]:
        """The cuts of what an interaction adds to its two factors."""
        fine = []
        for axis in axes:
            choices = next(options for options in self._choices if options[0][1].axes == (axis,))
            fine.append(choices[:_GRID_CELLS][-1][0].starts[0])
        layout = TableLayout(axes, tuple(fine))
        mass, total = np.zeros((2, *layout.shape))
        for member in (member for member in self._members if axes in member.effects):
            entries = layout.entries(member.rows)
            mass += group_sum(entries, member.costs, mass.size).reshape(mass.shape)
            total += group_sum(entries, member.costs * member.effects[axes], mass.size).reshape(
                mass.shape
            )
        mass, total = mass[:-1, :-1], total[:-1, :-1]
        for side in (0, 1) * _GRID_CELLS:
            total -= (
                mass * total.sum(side, keepdims=True) / mass.sum(side, keepdims=True).clip(1e-300)
            )
        return [
            (
                cut,
                TableLayout(
                    axes,
                    tuple(
                        tuple(choices[at] for at in s)
                        for choices, s in zip(fine, cut.starts, strict=True)
                    ),
                ),
            )
            for cut in cuts_of(mass, total)
        ]

    def _collapsed_covers(self) -> list[TableLayout]:
        if not (self.rates > 0).all() or any(
            p.model.limits and p.cover for m in self._members for p in m.model.perils
        ):
            raise DataError(
                "One product of relativities cannot stand for these perils: a policy has no cover "
                "at all, or a peril with a cover has limits of its own. Keep the perils apart."
            )
        covers = dict.fromkeys(p.cover for m in self._members for p in m.model.perils if p.cover)
        axes = [CoverAxis(cover, self.table) for cover in covers]
        for axis in (axis for axis in self.axes.values() if isinstance(axis, Stepped)):
            axis.has_missing |= bool((axis.cells == axis.size).any())
        return [TableLayout((axis,), ((0, 1),)) for axis in axes if len(np.unique(axis.cells)) == 2]

    def layouts(self, budgets: Sequence[int]) -> dict[int, tuple[int, tuple[TableLayout, ...]]]:
        """For each limit that the fixed tables fit in, the relativities used and the tables."""
        least = sum(options[0][0].size for options in self._choices)
        budgets = sorted({max(budget, least) for budget in budgets}, reverse=True)
        chosen = {}
        for budget, cuts in shared_out(
            [[cut for cut, _ in choices] for choices in self._choices], budgets
        ).items():
            layouts = [dict(options)[cut] for options, cut in zip(self._choices, cuts, strict=True)]
            kept = [
                layout
                for layout, cut in zip(layouts, cuts, strict=True)
                if cut.size
                or (len(layout.axes) == 1 and getattr(layout.axes[0], "has_missing", False))
            ]
            chosen[budget] = sum(cut.size for cut in cuts), tuple(kept)
        return chosen

    def _targets(self, layouts: Sequence[TableLayout]) -> list[tuple[_Member, list[TableLayout]]]:
        if not self._asked.collapse:
            return [
                (m, [each for each in layouts if each.axes in m.effects]) for m in self._members
            ]
        return [
            (dataclasses.replace(self._members[0], rates=self.rates), [*layouts, *self._covers])
        ]

    def fitted_rates(self, layouts: Sequence[TableLayout]) -> Floats:
        """Each row's rate under these tables, roughly and quickly."""
        fits = {
            id(m.model): (m, _fitted(m, target, 1e-3)[2]) for m, target in self._targets(layouts)
        }

        def rates(model: Model) -> Floats:
            total = np.zeros(len(self.rates))
            if id(model) in fits:
                member, target = fits[id(model)]
                total[member.rows] = target
            perils = [] if self._asked.collapse else [rates(peril.model) for peril in model.perils]
            return total * sum(perils) if perils else total

        return rates(self.model)

    def tariff(self, layouts: Sequence[TableLayout]) -> Model:
        """The tariff of these tables, with the premium rules, limits and cap as they were."""
        built = {id(m.model): self._built(m, part) for m, part in self._targets(layouts)}

        def rebuilt(model: Model) -> Model:
            new = built.get(id(model), model)
            return joined(replace(new, perils=with_perils(model, rebuilt).perils))

        if not self._asked.collapse:
            return computed(rebuilt(self.model), self._derived)
        members, part = members_of(self.model), recorded_basis(self.model)
        whole = replace(
            built[id(self.model)],
            perils=[],
            basis=replace(basis_of(replace(self.model, premium=None, renewal=None)), per=part.per),
            limits=[limit for member in members for limit in member.limits],
            readings={k: v for member in members for k, v in member.readings.items()},
        )
        return computed(whole, self._derived)

    def _built(self, member: _Member, layouts: Sequence[TableLayout]) -> Model:
        model, (intercept, effects, _) = member.model, _fitted(member, layouts, _SETTLED)
        volume = np.zeros(len(self.weight))
        volume[member.rows] = self.weight[member.rows]
        volume *= (model.sources[0].volume if model.sources else len(volume)) / volume.sum()
        terms: list[Term] = []
        factors: list[Categorical] = []
        for layout, table_effects in zip(layouts, effects, strict=True):
            sizes = group_sum(layout.entries(member.rows), volume[member.rows], len(table_effects))
            base = int(np.argmax(sizes))
            intercept, table_effects = (
                intercept + table_effects[base],
                table_effects - table_effects[base],
            )
            if isinstance(first := layout.axes[0], Zones):
                tiers, keys = first.terms(layout.starts[0], table_effects, volume)
            else:
                tiers, keys = _plain_table(layout, table_effects, sizes, base)
            terms, factors = terms + tiers, factors + keys
        plain = not (model.zero or model.scale)
        spans = {k: Range(low=a, high=b, whole=False) for k, (a, b) in spans_of(model).items()}
        return replace(
            model,
            family=model.family if plain else _PLAIN,
            basis=model.basis if plain else recorded_basis(model),
            mean=Part(intercept=float(intercept), terms=terms),
            factors=factors,
            numbers=[],
            zero=None,
            scale=None,
            aliasing=[],
            profiles=[],
            ranges=spans | model.ranges,
        )


def _walk(quotes: Quotes, rows: Ints, costs: Floats) -> Iterator[tuple[_Member, Quotes]]:
    total = sum(cost for _, _, cost in quotes.perils) if quotes.perils else np.ones(len(rows))
    divisor = np.where(total > 0, total, 1.0)
    member_rates = np.where(total > 0, quotes.risk / divisor, 1.0)
    yield _Member(quotes.scorer.model, rows, member_rates, costs, {}), quotes
    for covered, peril, cost in quotes.perils:
        if peril:
            yield from _walk(peril, rows[covered], (costs * cost / divisor)[covered])


def _fitted(
    member: _Member, layouts: Sequence[TableLayout], tolerance: float
) -> tuple[float, list[Floats], Floats]:
    """The intercept, each table's effects and each row's multiplier, by marginal totals."""
    entries = [layout.entries(member.rows) for layout in layouts]
    effects: list[Floats] = [np.zeros(math.prod(layout.shape)) for layout in layouts]
    wanted = [
        group_sum(at, member.costs, len(table_effects))
        for at, table_effects in zip(entries, effects, strict=True)
    ]
    weight = member.costs / member.rates
    level = float(member.costs.sum() / weight.sum())
    rates = np.full(len(weight), level)
    for _ in range(_ITERATIONS):
        largest = 0.0
        for at, table_effects, goal in zip(entries, effects, wanted, strict=True):
            total = group_sum(at, weight * rates, len(table_effects))
            ratio = np.divide(goal, total, out=np.ones(len(table_effects)), where=total > 0)
            table_effects += np.log(ratio)
            rates *= ratio[at]
            largest = max(largest, float(np.abs(ratio - 1).max()))
        if largest < tolerance:
            break
    for layout, table_effects, goal in zip(layouts, effects, wanted, strict=True):
        if len(layout.axes) == 1 and len(known := np.flatnonzero(goal[:-1] > 0)):
            # A band with none of this peril's policies is priced as those beside it.
            table_effects[:-1] = np.interp(
                range(len(table_effects) - 1), known, table_effects[known]
            )
    return math.log(level), effects, rates


def _plain_table(
    layout: TableLayout, effects: Floats, volume: Floats, base: int
) -> tuple[list[Term], list[Categorical]]:
    name, factors = ":".join(axis.title for axis in layout.axes), []
    bases = np.unravel_index(base, layout.shape)
    for axis, starts, at in zip(layout.axes, layout.starts, bases, strict=True):
        assert isinstance(axis, Stepped)
        name += " (cover)" * isinstance(axis, CoverAxis)
        factor = axis.factor(starts, name if len(bases) == 1 else f"{axis.title} in {name}")
        factors.append(replace(factor, base=factor.levels[at]))
    codes = np.array(list(product(*(range(len(factor.levels)) for factor in factors)))).T
    rows = np.ravel_multi_index(tuple(codes), layout.shape)
    levels = {
        f.name: [f.levels[at] for at in factor_codes]
        for f, factor_codes in zip(factors, codes, strict=True)
    }
    column = EffectColumn(numbers=[], effects=effects[rows].tolist(), errors=[None] * len(rows))
    term = replace(
        blank_term(name, [column], levels), volume=volume[rows].tolist(), inferred_volume=True
    )
    return [term], factors
