"""A table of effects in fine cells, which can be joined into plain steps and stored."""

from __future__ import annotations

from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
from msgspec.structs import replace

from glmcred._arrays import Floats, Ints, group_sum
from glmcred._messages import listing
from glmcred.formula.factors import Categorical, band_names
from glmcred.table.levels import display_order
from glmcred.tariff.model import EffectColumn, MultiLevel, Smoothing, Term
from glmcred.tariff.round_numbers import round_edges, round_unit
from glmcred.tariff.tables import parent_entries

FINE_CELLS = {1: 80, 2: 14}
"""The most fine cells on an axis, by the number of axes."""


@dataclass(eq=False)
class Scale:
    """One axis of a table: a number, a factor, or the finest tier of a hierarchy."""

    codes: Ints
    """Each row's distinct value, or level."""
    size: int
    factor: Categorical | None = None
    """For a number, it has no levels yet."""
    values: Floats | None = None
    """A number's distinct values."""
    open: bool = False
    """Whether a quote may have a new level."""
    ordered: bool = False
    chain: list[Term] = field(default_factory=list)
    """The tiers of a hierarchy, top first."""
    source: Term | None = None
    """The full model's term, for a factor."""
    cell: Ints = field(init=False)
    """The fine cell of each value or level."""
    edges: Floats = field(init=False)
    """Between the fine cells: of a number's values, or of the levels' effects."""

    @property
    def name(self) -> str:
        """The column or expression."""
        return self.chain[-1].name if self.factor is None else self.factor.name

    @property
    def map(self) -> Smoothing | None:
        """The places, if the levels are to be zones."""
        smoothing = self.source.smoothing if self.source else None
        return smoothing if smoothing and smoothing.kind == "map" else None

    def entries(self) -> Ints:
        """For each level, an entry of the source that has it."""
        assert self.source and self.factor
        own = self.source.levels[self.source.factors.index(self.factor.name)]
        place = {level: at for at, level in enumerate(own)}
        return np.array([place[level] for level in self.factor.levels])

    def lay_out(self, weight: Floats, effect: Floats, most: int) -> None:
        """Make the fine cells, from each value's weight and effect."""
        if self.values is not None:
            self.edges = round_edges(self.values, weight, most)
            if self.factor and self.factor.dates:
                # The values are first days of periods, which are a calendar's round numbers.
                self.edges = self.values[np.searchsorted(self.values, self.edges)]
            self.cell = np.searchsorted(self.edges, self.values, side="right")
        elif self.ordered and self.factor:
            order = range(self.size) if self.factor.edges else display_order(self.factor.levels)
            self.cell = np.argsort(list(order)) * min(most, self.size) // self.size
        else:
            distinct, place = np.unique(np.round(effect[weight > 0], 12), return_inverse=True)
            if len(distinct) > most:
                reached = np.cumsum(group_sum(place, weight[weight > 0])) / weight.sum()
                spaced = np.sin(np.linspace(0, np.pi / 2, most)) ** 2
                marks = np.unique(np.searchsorted(reached, spaced).clip(0, len(distinct) - 2))
            else:
                marks = np.arange(len(distinct) - 1)
            self.edges = (distinct[marks] + distinct[marks + 1]) / 2
            self.cell = np.searchsorted(self.edges, effect)

    @property
    def cells(self) -> int:
        """The number of fine cells."""
        return int(self.cell.max()) + 1

    def stepped(self, step: Ints, name: str, base: int) -> tuple[Categorical, Ints]:
        """The factor of a table whose fine cells are in these steps, and each level's step.

        `base` is the step that is to be the base level.
        """
        assert self.factor is not None
        if self.values is not None:
            edges = self.edges[np.flatnonzero(np.diff(step))].tolist()
            levels = list(band_names(edges, self.factor.dates))
            factor = replace(self.factor, name=name, levels=levels, base=levels[base], edges=edges)
            return factor, np.arange(len(levels))
        old, of_level = self.factor, step[self.cell]
        if self.open:
            return replace(old, name=name), of_level
        order = range(self.size) if old.edges else display_order(old.levels)
        used = list(dict.fromkeys(of_level[at] for at in order))
        members = {
            group: [old.levels[at] for at in order if of_level[at] == group] for group in used
        }
        names = {
            group: listing(levels, 6).replace(", ", " + ") for group, levels in members.items()
        }
        if old.edges:
            names = {g: m[0] if len(m) == 1 else f"{m[0]} to {m[-1]}" for g, m in members.items()}
        joined = {value: names[of_level[code]] for value, code in old.codes.items() if code >= 0}
        merged = {value: level for value, level in joined.items() if value != level}
        levels = [names[group] for group in used]
        return replace(old, name=name, levels=levels, base=names[base], merged=merged), np.array(
            used
        )


@dataclass(eq=False)
class StepTable:
    """The terms that read one or two variables."""

    scales: list[Scale]
    effect: Floats
    """By row."""
    absent: float = 0.0
    """The effect of a level that the tariff has not seen."""

    @property
    def shape(self) -> list[int]:
        """The number of fine cells on each axis."""
        return [scale.cells for scale in self.scales]

    def roundness(self) -> Floats | None:
        """For a table of one number, the largest round number that divides each fine edge."""
        scale = self.scales[0]
        if len(self.scales) > 1 or scale.values is None or (scale.factor and scale.factor.dates):
            return None
        return np.array([round_unit(edge) for edge in scale.edges])

    def fine_cells(self) -> Ints:
        """By row."""
        return np.ravel_multi_index([s.cell[s.codes] for s in self.scales], self.shape)

    def lay_out(self, weight: Floats) -> None:
        """Order each axis's levels by their effect, or by their part in a grid's main pattern."""
        pattern: Any = 1.0
        if len(self.scales) == 2:
            pattern = np.random.default_rng(0).normal(size=self.scales[1].size)[
                self.scales[1].codes
            ]
        scores = {}
        for at in [0] if len(self.scales) == 1 else [0, 1] * 6:
            scale = self.scales[at]
            mass = group_sum(scale.codes, weight * pattern**2, scale.size)
            scores[at] = group_sum(scale.codes, weight * pattern * self.effect, scale.size)
            scores[at] /= mass.clip(1e-300)
            pattern = scores[at][scale.codes] / (np.abs(scores[at]).max() or 1.0)
        for at, scale in enumerate(self.scales):
            mass, effect = group_sum(scale.codes, weight, scale.size), scores[at]
            if scale.source and scale.map:
                # A place with no policies is zoned by the surface alone.
                surface = np.array(scale.source.columns[0].effects)[scale.entries()]
                effect = np.where(mass > 0, effect, surface)
            scale.lay_out(mass, effect, FINE_CELLS[len(self.scales)])

    def records(
        self,
        steps: list[Ints],
        effects: Floats,
        sums: list[Floats],
        taken: set[str],
        tiers: set[str],
    ) -> tuple[list[Term], list[Categorical]]:
        """The table as a tariff stores it. `steps` has each axis's step by fine cell.

        A grid has factors of its own, since its steps are not those of the main tables. No name
        is one of those `taken`. `tiers` are the factors of hierarchies, which keep every level.
        """
        first, names = self.scales[0], [scale.name for scale in self.scales]
        if first.chain:
            return _tiers(first, steps[0], effects, sums), []
        name = ":".join(names)
        if len(names) == 2:
            names = [" by ".join(names), " by ".join(names[::-1])]
        names = [f"{each} (fused)" if each in tiers else each for each in names]
        while {name, *names} & taken:
            name, *names = (f"{one} (again)" for one in (name, *names))
        by_axis = []
        for scale, step, factor_name in zip(self.scales, steps, names, strict=True):
            # A table of one axis has a relativity of 1 at its base. A grid's is its largest step.
            size = group_sum(step[scale.cell][scale.codes], sums[0])
            base = np.argmin(np.abs(effects)) if effects.ndim == 1 else np.argmax(size)
            by_axis.append(scale.stepped(step, factor_name, int(base)))
        sizes, rows = [len(factor.levels) for factor, _ in by_axis], []
        for scale, step, (_, of_level) in zip(self.scales, steps, by_axis, strict=True):
            level = np.arange(scale.size) if scale.open else np.argsort(of_level)[step[scale.cell]]
            rows.append(level[scale.codes])
        codes = [one.ravel() for one in np.indices(sizes)]
        at = tuple(of_level[one] for (_, of_level), one in zip(by_axis, codes, strict=True))
        one, entry = effects[at], np.ravel_multi_index(rows, sizes)
        absent, credibility, smoothing = 0.0, None, None
        for scale, level in zip(self.scales, codes, strict=True):
            if scale.open and scale.source and scale.source.credibility:
                z = np.array(scale.source.credibility.z)[scale.entries()[level]]
                groups = (at[0] + 1).tolist() if len(by_axis) == 1 else None
                credibility = MultiLevel(parent=None, z=z.tolist(), groups=groups)
        if credibility and len(by_axis) == 2:
            smoothing = Smoothing(kind="interaction", edf=float(effects.size))
        elif credibility:
            absent = float(effects[steps[0][_cell_of(first, np.array([self.absent]))[0]]])
            if first.map:
                places = [first.map.places[entry] for entry in first.entries()]
                smoothing = replace(first.map, edf=float(effects.size), errors=[], places=places)
        term = Term(
            name=name,
            factors=names,
            levels=[
                [f.levels[c] for c in one.tolist()]
                for (f, _), one in zip(by_axis, codes, strict=True)
            ],
            columns=[
                EffectColumn(
                    numbers=[], effects=one.tolist(), errors=[None] * len(one), absent=absent
                )
            ],
            credibility=credibility,
            smoothing=smoothing,
            **_experience(entry, len(one), sums),
        )
        return [term], [factor for factor, _ in by_axis]


def _cell_of(scale: Scale, effects: Floats) -> Ints:
    return np.searchsorted(scale.edges, effects).clip(max=scale.cells - 1)


def _experience(entry: Ints, size: int, sums: list[Floats]) -> dict[str, Any]:
    volume, actual, expected = (group_sum(entry, values, size) for values in sums)
    divisor = np.where(volume > 0, volume, 1.0)
    rates = {"observed": actual / divisor, "expected": expected / divisor}
    return {"volume": volume.tolist()} | {name: own.tolist() for name, own in rates.items()}


def _tiers(scale: Scale, step: Ints, effects: Floats, sums: list[Floats]) -> list[Term]:
    """The tiers above the finest move to the nearest group, so a new level falls into one too."""
    terms, chain = [], scale.chain
    entries, parents = (
        [scale.codes],
        [parent_entries(b, a) for a, b in pairwise(chain)],
    )
    for parent_of in reversed(parents):
        entries.insert(0, parent_of[entries[0]])
    old: Floats = np.zeros(1)
    new: Floats = np.zeros(1)
    for at, term in enumerate(chain):
        above = parents[at - 1] if at else np.zeros(len(term.volume), dtype=np.intp)
        old = old[above] + np.array(term.columns[0].effects)
        below = sum(tier.columns[0].absent for tier in chain[at + 1 :])
        group = step[scale.cell if term is chain[-1] else _cell_of(scale, old + below)]
        inherited, new = new[above], effects[group]
        unseen = _cell_of(scale, np.array([term.columns[0].absent + below]))
        absent = 0.0 if at else float(effects[step[unseen[0]]])
        column = EffectColumn(
            numbers=[], effects=(new - inherited).tolist(), errors=[None] * len(new), absent=absent
        )
        assert term.credibility is not None
        credibility = replace(term.credibility, groups=(group + 1).tolist())
        experience = _experience(entries[at], len(new), sums)
        terms.append(replace(term, columns=[column], credibility=credibility, **experience))
    return terms
