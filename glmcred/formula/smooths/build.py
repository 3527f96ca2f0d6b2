"""From smooth terms as written to their bases and priors.

A curve is averaged over the shapes in `curves`. A map is a broad surface and a local one. An
interaction is the product of two centred bases.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace
from math import prod
from typing import Any, NamedTuple

import numpy as np

from glmcred._arrays import Floats, Ints
from glmcred._messages import listing
from glmcred.errors import FormulaError, LimitError
from glmcred.expressions.syntax import column_name
from glmcred.formula.by import by_curves
from glmcred.formula.design import Design
from glmcred.formula.encoder import Encoder, is_factor
from glmcred.formula.factors import MISSING_LEVEL
from glmcred.formula.kinds.smooth import knot_counts, may_jump
from glmcred.formula.parse import Formula
from glmcred.formula.placeholders import HELD
from glmcred.formula.smooths.axes import LevelAxis, SmoothAxis, Values, level_axis
from glmcred.formula.smooths.classic import classic_smooth
from glmcred.formula.smooths.curves import by_level, curve_parts
from glmcred.formula.smooths.places import Places, read_places
from glmcred.formula.smooths.processes import (
    covariance_on,
    exponential,
    leading,
    map_axis,
    matern,
    standardised,
    surfaces,
    zone_axis,
)
from glmcred.formula.smooths.term import Smooth, stacked
from glmcred.formula.variables import Variable
from glmcred.solvers.penalised.terms import Component
from glmcred.table.order import rising_order
from glmcred.table.table import Table

_POINTS = 80
"""Of a curve: enough for every year of age to have its own."""
_SPIKE_SHARE, _MOST_SPIKES = 0.002, 50
"""A value may spike if it has this share of the exposure, and is among so many of the largest."""
_MOST_ENTRIES = 200_000
"""Of an interaction's table, which a tariff must store and a spreadsheet hold."""
_MOST_CURVES = 100
"""Of `by`. Beyond it each level's departure would have too few columns to bend."""
_MARGIN_POINTS, _MARGIN_LEVELS, _INTERACTION_COLUMNS = 16, 40, 64
"""An interaction is coarser than a curve, since its cost grows with the square of its columns."""
_MARGIN_BENDS, _MARGIN_STEPS = matern(0.2), exponential(0.33)
_NONE = np.zeros(0)
_LINE = Component("line", _NONE, 0.0, start=0.01)
_BROAD, _LOCAL = Component("broad", _NONE, 0.5), Component("local", _NONE, 1.0)


class Margin(NamedTuple):
    """One side of an interaction."""

    axis: SmoothAxis
    columns: Floats
    """Points × columns, centred, the largest first."""

    @property
    def sizes(self) -> Floats:
        """Each column's variance over the volume."""
        return self.axis.shares @ self.columns**2


class SmoothBuilder:
    """Learns the smooth terms of one portfolio, and each of their inputs once."""

    def __init__(
        self, formula: Formula, encoder: Encoder, places: Table | None, cache: dict[str, Any]
    ) -> None:
        """`cache` belongs to the rows. It keeps a map, which is slow to build, for the next fit."""
        multi_level = [variable.key for spec in formula.random for variable in spec.group]
        self.cache = cache
        self.encoder, self.listed, self.multi_level = encoder, places, set(multi_level)
        self._values: dict[str, Values] = {}
        self._places: dict[str, Places] = {}
        self._margins: dict[tuple[str, bool], Margin] = {}
        self._smooths: dict[str, Smooth] = {}

    def smooth(self, variable: Variable) -> Smooth:
        """A term of any kind."""
        if variable.key not in self._smooths:
            kind = variable.kind.name
            build = {"s": self._curve, "geo": self._map}.get(kind, self._interaction)
            self._smooths[variable.key] = self._classic(variable) or build(variable)
        return self._smooths[variable.key]

    def smooths(self, formula: Formula, design: Design) -> list[Smooth]:
        """A formula's smooth terms, and one for each of their numbers' missing values."""
        smooths = [self.smooth(variable) for variable in formula.smooths]
        return smooths + self._indicators(formula.smooths, design)

    def is_number(self, variable: Variable) -> bool:
        """Whether an input is a number. A column that groups a random term is a factor."""
        return not (
            variable.kind.place == "smooth"
            or variable.key in self.multi_level
            or is_factor(variable, self.encoder.table)
        )

    def values(self, variable: Variable, term: Variable) -> Values:
        """An input that must be a number."""
        if not self.is_number(variable):
            raise FormulaError(
                f"{term.name} takes numbers, and {variable.name} is a factor. For a factor, write "
                "s() or ti() without bs and k."
            )
        if variable.key not in self._values:
            encoder, coded = self.encoder, self.encoder.number(variable)
            if coded.number.basis is not None:
                raise FormulaError(f"{term.name} makes its own curve, so give it the bare number.")
            known = None if coded.indicator is None else encoder.factor(coded.indicator).codes == 0
            learnt = Values(coded.number, coded.values, *encoder.weights(variable), known)
            if len(learnt.distinct) < 2:
                raise FormulaError(
                    f"{term.name} needs {variable.name} to vary, and it is constant."
                )
            self._values[variable.key] = learnt
        return self._values[variable.key]

    def _levels(self, variable: Variable, term: Variable, most: int) -> LevelAxis:
        coded = self.encoder.factor(variable)
        if coded.size < 2:
            raise FormulaError(f"{term.name} needs {variable.name} to vary, and it has one level.")
        open_ = variable.key in self.multi_level or coded.size > most
        volume = self.encoder.weights(variable)[0]
        return level_axis(coded.factor, coded.codes, volume, most, open_=open_)

    def _by(self, variable: Variable) -> LevelAxis | None:
        by = variable.named_inputs.get("by")
        if by is None:
            return None
        if self.is_number(by) and len(self.values(by, variable).distinct) > 2:
            raise FormulaError(
                f"In {variable.name}, by takes a factor, and {by.name} is a number. Write "
                f"by=C({by.name}), or for two numbers ti({variable.inputs[0].name}, {by.name})."
            )
        axis = self._levels(by, variable, _MOST_CURVES)
        if len(axis.volume) > _MOST_CURVES:
            raise LimitError(
                f"{variable.name} would have {len(axis.volume):,} curves, and the limit is "
                f"{_MOST_CURVES}. Write s({variable.inputs[0].name}) + "
                f"ti({variable.inputs[0].name}, {by.name})."
            )
        return axis

    def _classic(self, variable: Variable) -> Smooth | None:
        knots = knot_counts(variable)
        if knots is None:
            return None
        inputs = [self.values(each, variable) for each in variable.inputs]
        by = None
        if axis := self._by(variable):
            number = self.is_number(variable.named_inputs["by"])
            by = axis, by_curves(variable, axis.factor.levels, self.encoder.table, number=number)
        held = [values.held() for values in inputs]
        smooth = classic_smooth(variable, held, knots, by, variable.kind.name != "ti")
        treatment = HELD.format(variable.name)
        doubts = [each.bulk.doubt(each.number.name, treatment) for each in inputs if each.bulk]
        return replace(smooth, doubts=smooth.doubts + doubts)

    def _curve(self, variable: Variable) -> Smooth:
        number, by = variable.inputs[0], self._by(variable)
        doubts: list[str] = []
        axis: SmoothAxis
        if self.is_number(number):
            values = self.values(number, variable)
            common = values.common(_SPIKE_SHARE, _MOST_SPIKES)
            chosen = values.chosen(_POINTS, common)
            axis, spikes = values.axis(chosen), np.searchsorted(chosen, common)
            line, position = values.straight[chosen], values.position[chosen]
            if values.bulk:
                position = np.where(values.scaled[chosen] == axis.points, position, np.nan)
                doubts = [
                    values.bulk.doubt(number.name, "It gets a relativity apart from the curve.")
                ]
        else:
            axis = self._levels(number, variable, 10 * _POINTS)
            position, doubts = _ordered(axis, variable)
            line, spikes = position, np.arange(axis.size)
        parts = curve_parts(axis, line, position, spikes if may_jump(variable) else None)
        if by is None:
            return Smooth(variable, "curve", [axis], *stacked(parts), doubts=doubts)
        return Smooth(variable, "curve", [by, axis], *stacked(by_level(parts, by)), doubts=doubts)

    def _indicators(self, terms: Sequence[Variable], design: Design) -> list[Smooth]:
        """The effect of being missing, for each number of some terms that has none in the design.

        It is shrunk like the rest, so that a few such rows do not get a wild price.
        """
        keys = (leaf.key for term in terms for leaf in term.leaves if leaf.key in self._values)
        indicators = {i.name: i for key in keys if (i := self.encoder.numbers[key].indicator)}
        smooths = []
        for name, variable in indicators.items():
            if all(block.name != name for block in design.blocks):
                axis = self._levels(variable, variable, 2)
                parts = [(_LINE._replace(name="level"), np.array([[0.0], [1.0]]))]
                smooth = Smooth(variable, "curve", [axis], *stacked(parts))
                smooths.append(self._smooths.setdefault(variable.key, smooth))
        return smooths

    def places(self, variable: Variable) -> Places:
        """Of a geo() term."""
        if variable.key not in self._places:
            place = variable.inputs[0]
            self._places[variable.key] = read_places(
                variable.name,
                str(column_name(place.expression)),
                self.encoder.factor(place),
                self.encoder.weights(place)[0],
                self.listed,
            )
        return self._places[variable.key]

    def _map(self, variable: Variable) -> Smooth:
        places = self.places(variable)
        known: Smooth | None = self.cache.get(variable.name)
        if known is None or known.places is None or not known.places.matches(places):
            axis, widths = map_axis(places), {1.0: 60, 1 / 8: 200}
            broad, local = (standardised(axis, surface) for surface in surfaces(places, widths))
            parts = [(_BROAD, broad), (_LOCAL, local)]
            known = Smooth(
                variable, "map", [axis], *stacked(parts), places=places, doubts=places.doubts
            )
        self.cache[variable.name], self._places[variable.key] = known, known.places or places
        return known

    def margin(self, variable: Variable, term: Variable) -> Margin:
        """An input as one side of the interaction `term`."""
        key = (variable.key, may_jump(term))
        if key in self._margins:
            return self._margins[key]
        axis: SmoothAxis
        if variable.kind.place == "smooth":
            axis, distance = zone_axis(self.places(variable), 2 * _MARGIN_POINTS)
            covariance, most = exponential(1.0)(distance), 12
        elif self.is_number(variable):
            values = self.values(variable, term)
            common = values.common(0.05, 4)
            chosen = values.chosen(_MARGIN_POINTS, common)
            axis, position, most = values.axis(chosen), values.position[chosen], 10
            line = standardised(axis, values.straight[chosen, None])
            covariance = line @ line.T
            kernels = [_MARGIN_BENDS, _MARGIN_STEPS if may_jump(term) else _MARGIN_BENDS]
            covariance += sum(covariance_on(axis, position, kernel) for kernel in kernels)
        else:
            axis = self._levels(variable, term, _MARGIN_LEVELS)
            covariance, most = np.eye(axis.size), _MARGIN_LEVELS
        covariance = axis.centred(axis.centred(covariance).T)
        columns = standardised(axis, leading(covariance, most, np.sqrt(axis.shares)))
        return self._margins.setdefault(key, Margin(axis, columns))

    def can_interact(self, first: Variable, second: Variable) -> bool:
        """Whether the table of two inputs' interaction would be of a size that can be stored."""
        axes = [self.margin(own, own).axis for own in (first, second)]
        return (
            prod(len(axis.volume) for axis in axes if isinstance(axis, LevelAxis)) <= _MOST_ENTRIES
        )

    def _interaction(self, variable: Variable) -> Smooth:
        # A factor goes first, since a tariff's table has an entry for each of its levels.
        inputs = sorted(variable.inputs, key=self.is_number)
        first, second = (self.margin(each, variable) for each in inputs)
        if not self.can_interact(*inputs):
            raise LimitError(
                f"{variable.name} would need a table of {len(first.axis.volume):,} by "
                f"{len(second.axis.volume):,} levels. Use a coarser factor, such as a district."
            )
        table = np.kron(first.columns, second.columns)[:, products_kept(first, second)]
        part = Component("interaction", np.ones(table.shape[1]), 1.0, start=0.002)
        doubts = [
            d for each in inputs if each.key in self._places for d in self.places(each).doubts
        ]
        return Smooth(
            variable, "interaction", [first.axis, second.axis], table, [part], doubts=doubts
        )


def products_kept(first: Margin, second: Margin) -> Ints:
    """Which products of two margins' columns make their interaction: those of most variance."""
    sizes = np.round(np.outer(first.sizes, second.sizes).ravel(), 12)
    both_factors = all(isinstance(own.axis, LevelAxis) for own in (first, second))
    order = np.argsort(-sizes, kind="stable")[: _INTERACTION_COLUMNS * (3 if both_factors else 1)]
    return np.sort(order[sizes[order] > 1e-4])


def _ordered(axis: LevelAxis, term: Variable) -> tuple[Floats, list[str]]:
    """Each level's position from 0 to 1, and a doubt if the levels have no order of their own."""
    levels, doubts = axis.factor.levels, []
    if axis.size < len(levels):
        raise LimitError(f"{term.name} has {len(levels):,} levels. Make it a term (1 | factor).")
    stated = "levels" in term.inputs[0].options or axis.factor.edges is not None
    order = [at for at in range(len(levels)) if levels[at] != MISSING_LEVEL]
    if not stated:
        names, settled = rising_order([levels[at] for at in order])
        order = [levels.index(name) for name in names]
        if not settled and len(names) > 2:
            doubts.append(
                f"The levels of {axis.factor.name} have no order of their own, so {term.name} "
                f"takes them as {listing(names, 12)}. State the order: s(C({axis.factor.name}, "
                "levels=[...])). For a factor with no order, write (1 | factor)."
            )
    position = np.full(len(levels), np.nan)
    position[order] = np.linspace(0, 1, len(order))
    return position, doubts
