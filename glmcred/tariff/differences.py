"""What differs between two tariffs, found by comparing their prices along each input.

Both price one reference policy, and then that policy with one input changed, or with the inputs of
an interaction changed. A value is shown as the old tariff's tables have it, and the new value is
that times the change of price which is due to those inputs and to no fewer of them.
"""

from __future__ import annotations

import ast
from collections import Counter, defaultdict
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from itertools import combinations, pairwise, product
from math import prod
from typing import Any

import numpy as np
import pandas as pd
from msgspec.structs import asdict, replace

from glmcred._arrays import Bools, Floats
from glmcred._messages import quietly, warn
from glmcred.errors import ModelError, ModelWarning
from glmcred.expressions.nodes import constant_of
from glmcred.expressions.syntax import parse_expression
from glmcred.tariff.agreement import agreed
from glmcred.tariff.along import NEUTRAL, Axes, InputAxis, Probe, Value, factors_of, inputs_of
from glmcred.tariff.basis import mismatches
from glmcred.tariff.curves import Curve, numbers_of
from glmcred.tariff.entries import as_typed, members_of, variable_in
from glmcred.tariff.model import Model, Peril, PremiumRules, Term
from glmcred.tariff.typical import profiles

Row = tuple[str, str, Any, Any]
"""A term, a level, and the old and new values. NaN means that a tariff has none."""
Grid = dict[str, list[Value]]
"""Some inputs' values, row by row."""
Shown = tuple[tuple[str, ...], str, list[set[str]]]
"""Some inputs to show as a table, its title, and the sets of them whose effects it takes in."""
_MOST_PAIRS = 20_000
"""Two inputs with more combinations than this are compared only where a tariff has their table."""
_SAME = 1e-9
"""On the link's scale. A smaller change is the rounding of a sum of effects."""
_GRID_POINTS = 15
"""Along each number of an interaction of several, besides the edges of any edits."""


def differences(old: Model, new: Model, *, unchanged: bool = False) -> pd.DataFrame:
    """The frame of `Tariff.differences`; with `unchanged`, also the values that are equal."""
    if old.link is not new.link:
        raise ModelError(
            f"One tariff has the {old.link.name} link and the other the {new.link.name} link, so "
            "their tables cannot be compared. Compare their prices on some policies, with "
            "rate_change."
        )
    for cause in mismatches(old, new):
        warn(cause, ModelWarning)
    with quietly():
        old, new = agreed(old, new)
    frame = pd.DataFrame(_rows(old, new), columns=["term", "level", "old", "new"])
    before, after = frame["old"].to_numpy(float), frame["new"].to_numpy(float)
    with np.errstate(divide="ignore", invalid="ignore"):
        ratio = np.where(before != 0, after / before - 1, np.nan)
    frame = frame.assign(
        old=before, new=after, change=after - before if old.link.additive else ratio
    )
    same = np.isclose(before, after, rtol=1e-10, atol=0, equal_nan=True)
    if unchanged:
        same = np.isnan(before) & np.isnan(after)
    return frame[~same].reset_index(drop=True)


def _rows(old: Model, new: Model) -> Iterator[Row]:
    perils = [{peril.name: peril for peril in model.perils} for model in (old, new)]
    paired = perils[0].keys() == perils[1].keys() and bool(old.perils)
    if not paired:
        yield from _Comparison(old, new).rows()
    for name in perils[0] | perils[1]:
        first, second = (each.get(name) for each in perils)
        if paired and first and second:
            rows = [*_Comparison(_alone(old, first), _alone(new, second)).rows()]
            rows += _rules(first.model, second.model)
            yield from ((f"{name}: {term}", level, a, b) for term, level, a, b in rows)
        else:
            of_peril = [
                each.model if each else replace(old, premium=None, renewal=None, limits=[])
                for each in (first, second)
            ]
            yield from (
                (f"{name}: {t}", v, a, b) for t, v, a, b in _rules(*of_peril, offsets=False)
            )
    covers = [
        Counter(
            (peril.name if paired else "cover", peril.cover)
            for peril in model.perils
            if peril.cover
        )
        for model in (old, new)
    ]
    for name, cover in covers[0] | covers[1]:  # A condition that is in force counts as 1.
        yield name, str(cover), *(1 if (name, cover) in each else np.nan for each in covers)  # type: ignore[misc]
    if paired:  # The perils' own offsets have been compared.
        old, new = replace(old, perils=[]), replace(new, perils=[])
    yield from _rules(old, new)


def _alone(whole: Model, peril: Peril) -> Model:
    """One peril of a sum, times whatever multiplies them all."""
    if whole.mean.terms or not peril.model.family.is_plain:
        return replace(whole, perils=[peril])
    mean = peril.model.mean
    return replace(peril.model, mean=replace(mean, intercept=mean.intercept + whole.mean.intercept))


def _rules(old: Model, new: Model, *, offsets: bool = True) -> Iterator[Row]:
    """What is not a table: offsets, limits, premium rules and the cap."""
    powers = [_offsets(model) if offsets else {} for model in (old, new)]
    for text in powers[0] | powers[1]:
        yield f"offset({text})", "", powers[0].get(text, 0), powers[1].get(text, 0)
    limits = [
        {(x.column, x.low, x.high, frozenset(x.levels or ())): x for x in model.limits}
        for model in (old, new)
    ]
    for key, limit in (limits[0] | limits[1]).items():
        shown = f"{limit.column}: {limit.text}"
        yield "limits", shown, *(1 if key in each else np.nan for each in limits)  # type: ignore[misc]
    before, after = (asdict(model.premium or PremiumRules()) for model in (old, new))
    yield from (("premium rules", k, before[k], after[k]) for k in before if before[k] or after[k])
    caps = [asdict(model.renewal) if model.renewal else {} for model in (old, new)]
    columns = [cap.pop("current", None) for cap in caps]
    for name in (name for name in caps[0] | caps[1] if name != "never_free"):
        values = [(cap.get(name) or None) if name == "ceiling" else cap.get(name) for cap in caps]
        if values != [None, None]:
            yield "renewal cap", name, values[0], values[1]
    if all(columns) and columns[0] != columns[1]:
        yield "renewal cap", f"from {columns[0]}", 1, np.nan
        yield "renewal cap", f"from {columns[1]}", np.nan, 1


def _offsets(model: Model) -> dict[str, float]:
    """What multiplies each offset, as after a partial move. In a sum it is the perils' mean."""
    powers: dict[str, float] = defaultdict(float)
    for text in (text for part in model.parts.values() for text in part.offsets):
        node, power = parse_expression(text), 1.0
        while isinstance(node, ast.BinOp) and isinstance(node.op, ast.Mult):
            if (factor := constant_of(node.left)) is None:
                break
            node, power = node.right, power * factor
        powers[ast.unparse(node)] += power
    for peril in model.perils:
        for text, power in _offsets(peril.model).items():
            powers[text] += power / len(model.perils)
    return powers


class _Comparison:
    """The prices of two tariffs around one reference policy."""

    def __init__(self, old: Model, new: Model) -> None:
        self.sides, self.axes = (old, new), Axes(old, new)
        self.terms = [
            (member, term, inputs_of(member, term))
            for side in self.sides
            for member in members_of(side)
            for part in member.parts.values()
            for term in part.terms
        ]
        self.reference = {name: self.axes[name].commonest for name in self.axes.names}
        self._settle()

    def _prices(self, grid: Mapping[str, Sequence[Value]]) -> list[tuple[Floats, Bools]]:
        """Each side's predictor for the reference policy with these values, and if it has one."""
        values = {name: [value] for name, value in self.reference.items()} | dict(grid)
        size = max(map(len, values.values()), default=1)
        pairs = (Probe(side, values).predictor() for side in self.sides)
        return [(np.broadcast_to(eta, size), np.broadcast_to(ok, size)) for eta, ok in pairs]

    def _priced(self, at: int, grid: Grid) -> Bools:
        """Whether one side's tables in these inputs, or in some of them, list each row."""
        priced = np.ones(len(next(iter(grid.values()))), dtype=bool)
        for member in members_of(self.sides[at]):
            terms = [t for m, t, inputs in self.terms if m is member and set(inputs) <= set(grid)]
            priced &= Probe(member, grid).total(terms)[1]
        return priced

    def _settle(self) -> None:
        """Move the reference to values that both tariffs price, and best at an unchanged price."""
        choices: Grid = {}
        for name, value in self.reference.items():
            if value != NEUTRAL:
                axis = self.axes[name]
                grid = {name: list(dict.fromkeys([value, *axis.points, *axis.oddities]))}
                shared = np.flatnonzero(self._priced(0, grid) & self._priced(1, grid))
                choices[name] = [grid[name][at] for at in shared] or [value]
        self.reference |= {name: values[0] for name, values in choices.items()}
        # For each input, a value whose price changes as most of the others' do.
        usual = {}
        for name, values in choices.items():
            gaps = self._gaps({name: values}).round(9).tolist()
            usual[name] = values[gaps.index(Counter(gaps).most_common(1)[0][0])]
        self.reference |= {n: value for n, value in usual.items() if self.axes[n].base is None}
        if abs(self._gaps({})[0]) <= _SAME:
            return
        for start in ({}, usual):
            fixed = {name: [value] for name, value in start.items()}
            for name, values in choices.items():
                if len(
                    still := np.flatnonzero(np.abs(self._gaps(fixed | {name: values})) <= _SAME)
                ):
                    self.reference |= start | {name: values[still[0]]}
                    return

    def _gaps(self, grid: Grid) -> Floats:
        (before, _), (after, _) = self._prices(grid)
        return after - before

    def _share(self, grid: Grid) -> Floats:
        """Sides × rows: what these inputs do together, beyond the tables in fewer of them."""
        shares: dict[frozenset[str], Floats] = {}
        for size in range(len(grid) + 1):
            for names in combinations(grid, size):
                if size in (0, len(grid)) or self._has_term(names):
                    prices = self._prices({name: grid[name] for name in names})
                    fewer = sum(share for key, share in shares.items() if key < set(names))
                    shares[frozenset(names)] = np.array([eta for eta, _ in prices]) - fewer
        return shares[frozenset(grid)]

    def _has_term(self, names: Iterable[str]) -> bool:
        """Whether either tariff has a term in just these inputs."""
        return any(set(inputs) == set(names) for *_, inputs in self.terms)

    @cached_property
    def _has_tables(self) -> bool:
        """Whether the old tariff is a plain product, whose tables can be shown as they stand."""
        old = self.sides[0]
        return not old.perils and (old.family.is_plain or not old.link.multiplicative)

    def _stored(self, grid: Grid, sets: Sequence[set[str]]) -> Floats:
        """The old tariff's terms in exactly these sets of inputs; a curve against its anchor."""
        old = self.sides[0]
        terms = [t for t in old.mean.terms if set(inputs_of(old, t)) in sets]
        values = {name: [value] for name, value in self.reference.items()} | grid
        total = Probe(old, values).total(terms)[0]
        curves = [name for name in profiles(old) if {name} in sets]
        return total - sum(Curve(old, name).anchor for name in curves)

    def rows(self) -> list[Row]:
        """The base rate, each input's values, and each interaction's."""
        rows = [self._base_row(), *self._rows(self._tables())]
        before, after = np.array([row[2:] for row in rows]).T
        same = np.allclose(before, after, rtol=_SAME, atol=0, equal_nan=True)
        if same and any(len(side.perils) > 1 for side in self.sides):
            # A sum's mix of perils makes any two inputs interact, with no table to show it.
            pairs = combinations([name for name in self.axes.names if self._has_term([name])], 2)
            few = [p for p in pairs if prod(len(self.axes[n].points) for n in p) <= _MOST_PAIRS]
            tables = ((pair, ":".join(map(as_typed, pair)), [set(pair)]) for pair in few)
            rows += [row for row in self._rows(tables) if abs(row[3] - row[2]) > _SAME]
        return rows

    def _base_row(self) -> Row:
        link, names = self.sides[0].link, self.axes.names
        base = np.array([eta[0] for eta, _ in self._prices({})])
        if self._has_tables:
            base -= self._stored(
                {}, [{name} for name in names] + [set(inputs) for *_, inputs in self.terms]
            )[0]
        curved = any(self.axes[name].is_curve for name in names)
        if abs(base[1] - base[0]) <= _SAME:
            base[1] = base[0]
        before, after = link.shown(base)
        return "base_rate", "with curves at their typical values" * curved, before, after

    def _rows(self, tables: Iterable[Shown]) -> Iterator[Row]:
        link = self.sides[0].link
        one_sided: list[Row] = []
        for inputs, title, sets in tables:
            grid, labels, extra = self._grid(inputs)
            if not labels:
                continue
            parts = [each for each in sets if len(each) == len(inputs) or self._has_term(each)]
            share = np.sum([self._share({n: grid[n] for n in each}) for each in parts], axis=0)
            old = self._stored(grid, sets) if self._has_tables else share[0]
            gap = share[1] - share[0]
            values = np.array(np.broadcast_arrays(old, old + np.where(np.abs(gap) > _SAME, gap, 0)))
            values[~np.array([self._priced(at, grid) for at in (0, 1)])] = np.nan
            before, after = link.shown(values).tolist()
            apart = np.isnan(values).any(axis=0) & (len(inputs) == 1 and not extra.any())
            shown = list(_telling(values, extra))
            yield from ((title, labels[i], before[i], after[i]) for i in shown if not apart[i])
            one_sided += [(title, labels[i], before[i], after[i]) for i in shown if apart[i]]
        yield from one_sided

    def _tables(self) -> Iterator[Shown]:
        sets: dict[frozenset[str], tuple[tuple[str, ...], str]] = {}
        for _, term, inputs in self.terms:
            plain = len(inputs) > 1 or not self.axes[inputs[0]].is_curve
            named = plain and not term.edited and not term.name.startswith("is_missing(")
            title = term.name if named else ":".join(map(as_typed, inputs))
            sets.setdefault(frozenset(inputs), (inputs, title))
        by_level = self._curves_by_level
        for key, (inputs, title) in sets.items():
            if curve := next((name for name, by in by_level.items() if key == {name, by}), None):
                yield (by_level[curve], curve), as_typed(curve), [{curve}, set(key)]
            elif not (len(inputs) == 1 and inputs[0] in by_level):
                yield inputs, title, [set(key)]

    @cached_property
    def _curves_by_level(self) -> dict[str, str]:
        """For each curve that differs by one factor, that factor's input. They make one table."""
        factors: dict[str, set[str]] = {}
        for member in (member for side in self.sides for member in members_of(side)):
            known = {factor.name: variable_in(factor.expression) for factor in member.factors}
            for name in profiles(member):
                factors.setdefault(name, set()).update(known[f] for f in Curve(member, name).by)
        return {
            n: min(by)
            for n, by in factors.items()
            if len(by) == 1 and n not in by and not self.axes[min(by)].is_curve
        }

    def _grid(self, inputs: tuple[str, ...]) -> tuple[Grid, list[str], Bools]:
        """The rows of a table, their names, and which lie between or beyond the data's values."""
        axes = [self.axes[name] for name in inputs]
        thin = sum(axis.is_curve for axis in axes) > 1
        shown = [_shown(axis, thin) for axis in axes]
        tables = [(m, t) for m, t, read in self.terms if set(read) == set(inputs)]
        listed = tables and all(
            t.credibility and not numbers_of(m, t) for m, t in tables[-1:] + tables[:1]
        )
        if len(inputs) > 1 and listed and all(axis.levels for axis in axes):
            keys = list(dict.fromkeys(key for pair in tables for key in _listed(*pair, inputs)))
        else:
            keys = list(product(*shown))
        labels = [
            ":".join(read.get(v, str(v)) for read, v in zip(shown, key, strict=True))
            for key in keys
        ]
        last = axes[-1]
        extra = [
            last.is_curve
            and not thin
            and key[-1] not in last.points
            and key[-1] not in last.oddities
            for key in keys
        ]
        columns = map(list, zip(*keys, strict=True))
        return dict(zip(inputs, columns, strict=False)), labels, np.array(extra, dtype=bool)


def _shown(axis: InputAxis, thin: bool) -> dict[Value, str]:
    """An input's values. A curve is also tried in each piece, and beyond the ends of its data."""
    if not axis.is_curve:
        return axis.points | axis.oddities
    points = [float(x) for x in axis.points]
    width = points[-1] - points[0] or 1.0
    if thin:
        edges = [edge for _, factor in axis.factors for edge in factor.edges or ()]
        kept = np.linspace(0, len(points) - 1, _GRID_POINTS).round().astype(int)
        below = [edge - 1 for edge in edges if edge <= points[0]]
        return axis.named(sorted({*(points[at] for at in kept), *edges, *below}))
    marks = sorted({*points, *(x for x in axis.edges if abs(x - points[0]) < 1e6 * width)})
    between = [(a + b) / 2 for a, b in pairwise(marks) if b - a > 1e-6 * width]
    beyond = [marks[0] - width / 10, marks[-1] + width / 10] if axis.edges else []
    return axis.named(sorted({*marks, *between, *beyond})) | axis.oddities


def _listed(model: Model, term: Term, inputs: tuple[str, ...]) -> Iterator[tuple[Value, ...]]:
    """The combinations that a large table lists, and one that it does not."""
    factors = {variable_in(factor.expression): factor for factor in factors_of(model, term)}
    columns = []
    for factor in map(factors.__getitem__, inputs):
        values: dict[str, list[str]] = {}
        for value in factor.values_known:
            values.setdefault(factor.merged.get(value, value), []).append(value)
        levels = term.levels[term.factors.index(factor.name)]
        columns.append([values.get(level, []) for level in levels])
    for entry in zip(*columns, strict=True):
        yield from product(*entry)
    yield ("*",) * len(inputs)


def _telling(values: Floats, extra: Bools) -> Iterator[int]:
    """The rows to show. An extra one is shown only for a change that its neighbours miss."""
    changed = ~np.isclose(values[0], values[1], rtol=0, atol=_SAME, equal_nan=True)
    main = np.flatnonzero(~extra)
    shown = set(main.tolist())
    for low, high in pairwise([-1, *main.tolist(), len(extra)]) if extra.any() else ():
        if not any(0 <= at < len(extra) and changed[at] for at in (low, high)):
            run = low + 1 + np.flatnonzero(changed[low + 1 : high])
            # Those nearest to the data say it best.
            shown.update(run[-1:].tolist() if low < 0 else run[:1].tolist())
    return iter(sorted(shown))
