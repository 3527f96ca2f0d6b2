"""Editing a curve. The fitted terms stay as they are, and one more term holds all the edits.

That term reads two curves in the number, both made of the same pieces. The first is 1 where the fit
is switched off, and multiplies the fitted terms' columns, negated. The second is a straight line in
each piece. So the term is an ordinary one, which every scorer and export can price, and a further
edit only changes its pieces.
"""

from __future__ import annotations

import ast
import math
from collections.abc import Callable, Mapping, Sequence
from itertools import pairwise, product
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from glmcred._arrays import Floats
from glmcred.errors import ModelError
from glmcred.expressions.missing import filled, missing_test
from glmcred.formula.factors import Basis, Numeric
from glmcred.table.bands import Band
from glmcred.tariff.alignment import unused_name
from glmcred.tariff.along import InputAxis, factors_of
from glmcred.tariff.curves import Curve, numbers_of
from glmcred.tariff.entries import as_typed, blank_term, input_node, places, with_readings
from glmcred.tariff.model import EffectColumn, Model, Profile, Term
from glmcred.tariff.stretches import Stretch, shaped
from glmcred.tariff.typical import profiles

Key = tuple[str, ...]
"""A level of each factor that a curve differs by."""
_MISSING = -1e12
"""A missing value is read as this, below every piece that is edited, and so keeps its price."""
_KNOTS = 12
"""A smoothed stretch is drawn through at most this many points."""
_UNMOVED = 1e-12  # what rounding leaves between two values that are one
_FEWEST = 3
"""A stretch with fewer of the data's values is shaped at evenly spaced ones."""


class Piece(NamedTuple):
    """From `start` to the next piece, the curve is `value + slope × (x − start)`, plus the fit."""

    start: float
    replaces: bool = False
    """Whether the fit is left out."""
    value: float = 0.0
    slope: float = 0.0

    def cut(self, start: float) -> Piece:
        """The same line from a later start."""
        rise = self.slope and self.slope * (start - self.start)
        return self._replace(start=start, value=self.value + rise)


Pieces = tuple[Piece, ...]
_UNEDITED: Pieces = (Piece(-math.inf),)


class CurveEditor:
    """One tariff's curve in a number, for those levels of some factors that are `chosen`.

    A tariff that has only bands of the number, or does not read it, gains a curve.
    """

    def __init__(
        self,
        model: Model,
        axis: InputAxis,
        chosen: Mapping[str, Sequence[str]] | None = None,
        *,
        zero: bool = False,
    ) -> None:
        if axis.name not in profiles(model):
            points = [float(x) for x in axis.points]
            typical = points[0] if axis.base is None else float(axis.base)
            shown = Profile(
                column=axis.name,
                typical=typical,
                points=points,
                volume=[],
                observed=[],
                expected=[],
            )
            model = replace(model, profiles=[*model.profiles, shown])
            model = with_readings(
                model, axis.members, ast.unparse(input_node(axis.name, axis.members))
            )
        self.model, self.axis, self.chosen = model, axis, chosen or {}
        self.curve = curve = Curve(model, axis.name, zero=zero)
        holders = (k for k, part in model.parts.items() for t in part.terms if t in curve.terms[:1])
        self._part = next(holders, "mean" if model.family.restored().proportional else "scale")
        self._fitted = curve.terms
        self._term: Term | None = None
        self._by = list(dict.fromkeys([*curve.by, *self.chosen]))
        self._pieces = dict.fromkeys(self._keys(self._by), _UNEDITED)
        if curve.terms and curve.terms[-1].edited:
            self._resume(curve.terms[-1])

    def _levels(self, name: str) -> list[str]:
        return next(factor.levels for factor in self.model.factors if factor.name == name)

    def _keys(self, factors: Sequence[str]) -> list[Key]:
        return list(product(*map(self._levels, factors)))

    def _resume(self, term: Term) -> None:
        """Go on with the earlier edits, unless a product or a move has since changed the rest."""
        by = [name for name in term.factors if name not in self.curve.bands]
        pieces = dict.fromkeys(self._keys(by), _UNEDITED)
        numbers = {number.name: number for number in numbers_of(self.model, term)}
        keys = list(zip(*(term.levels[term.factors.index(n)] for n in by), strict=True))
        for column in term.columns:
            if len(column.numbers) == 1 and column.numbers[0][1] == 1:
                number = numbers[column.numbers[0][0]]
                if number.name.startswith(term.name) and number.basis:
                    owners = zip(keys or [()] * len(term.volume), column.effects, strict=True)
                    pieces |= {key: _from_basis(number.basis) for key, share in owners if share}
        fitted = self.curve.terms[:-1]
        if self._records(fitted, by, pieces, term.name)[0].columns == term.columns:
            self._fitted, self._term = fitted, term
            at = [self._by.index(name) for name in by]
            self._pieces = {key: pieces[tuple(key[i] for i in at)] for key in self._pieces}

    def set(self, stretch: Stretch, effect: float) -> Model:
        """The tariff whose curve is level over a stretch."""
        return self._with(
            lambda _, old: _spliced(old, [Piece(stretch.start, True, effect)], stretch.stop)
        )

    def draw(self, points: Mapping[float, float]) -> Model:
        """The tariff whose curve is straight between these points, and as it was outside them."""
        x = np.array(sorted(points))
        effects = np.array([points[each] for each in x])
        if not self.curve.profile.volume:  # The curve is then shown at these points too.
            known = self.curve.profile
            shown = replace(known, points=sorted({*known.points, *points}), errors=[])
            others = [p for p in self.model.profiles if p.column != shown.column]
            self.model = replace(self.model, profiles=[*others, shown])
        return self._with(lambda _, old: _drawn(old, x, effects))

    def scale(self, stretch: Stretch, shift: float) -> Model:
        """The tariff whose curve is higher by `shift` over a stretch."""

        def raised(_: Key, old: Pieces) -> Pieces:
            inside = [p for p in old if stretch.start < p.start < stretch.stop]
            pieces = [_at(old, stretch.start), *inside]
            return _spliced(old, [p._replace(value=p.value + shift) for p in pieces], stretch.stop)

        return self._with(raised)

    def shape(self, stretch: Stretch, how: str) -> Model:
        """The tariff whose curve has a shape over a stretch, for each level by itself."""
        x, weights = self._sample(stretch)
        rows = self.curve.policies(x)
        effects = self.curve.raw_effects(rows).reshape(-1, len(x))
        keys = list(zip(*(rows.levels(name)[:: len(x)] for name in self.curve.by), strict=True))
        curves = dict(zip(keys or [()], effects, strict=True))

        def reshaped(key: Key, old: Pieces) -> Pieces:
            before = curves.get(key[: len(self.curve.by)], np.full(len(x), np.nan))
            if not (known := np.isfinite(before)).any():
                return old
            at, before = x[known], before[known]
            after = shaped(how, at, before, weights[known], additive=self.curve.link.additive)
            if how == "flat":
                return _spliced(old, [Piece(stretch.start, True, float(after[0]))], stretch.stop)
            if how in ("straight", "smooth"):
                knots, drawn = self._knots(at, before, after, 2 if how == "straight" else _KNOTS)
                return _carried_on(_drawn(old, knots, drawn), stretch, at, before, drawn)
            moved = np.flatnonzero(np.abs(after - before) > _UNMOVED)
            for run in (
                np.split(moved, np.flatnonzero(np.diff(moved) > 2) + 1) if len(moved) else ()
            ):
                span = slice(max(run[0] - 1, 0), run[-1] + 2)
                old = _drawn(old, at[span], after[span])
            return _carried_on(old, stretch, at, before, after)

        return self._with(reshaped)

    def _knots(self, x: Floats, before: Floats, after: Floats, most: int) -> tuple[Floats, Floats]:
        """A few points of a new shape, which still joins the rest of the curve at each end."""
        points = self.curve.profile.points
        gaps = (before - after)[[0, -1]] * [x[0] > points[0], x[-1] < points[-1]]
        kept = np.unique(np.linspace(0, len(x) - 1, most).round().astype(int))
        return x[kept], (after + np.interp(x, x[[0, -1]], gaps))[kept]

    def _sample(self, stretch: Stretch) -> tuple[Floats, Floats]:
        """The values at which a stretch is shaped, and the exposure at each."""
        profile = self.curve.profile
        points = np.array(profile.points)
        last = min(stretch.last, np.nextafter(stretch.stop, -np.inf)) if stretch.cuts else np.inf
        ends = [end for end in (stretch.start, last) if abs(end) < np.finfo(float).max]
        x = np.unique([*points[stretch.holds(points)], *ends])
        if not len(x):
            raise ModelError(f"The stretch holds no value of {as_typed(self.axis.name)}.")
        if 1 < len(x) < _FEWEST:
            x = np.linspace(x[0], x[-1], _KNOTS)
        volume = dict(zip(profile.points, profile.volume, strict=False))
        return x, np.array([volume.get(each, 0.0) for each in x.tolist()])

    def _with(self, change: Callable[[Key, Pieces], Pieces]) -> Model:
        wanted = [(self._by.index(name), levels) for name, levels in self.chosen.items()]
        pieces = {
            key: change(key, old) if all(key[at] in levels for at, levels in wanted) else old
            for key, old in self._pieces.items()
        }
        if pieces == self._pieces:
            return self.model
        model, old = self.model, self._term
        taken = [term.name for part in model.parts.values() for term in part.terms]
        taken += [number.name for number in model.numbers]
        name = (
            old.name if old else unused_name(f"{as_typed(self.axis.name)} (edited)", taken, "again")
        )
        term, numbers = self._records(self._fitted, self._by, pieces, name)
        if not term.columns:  # A stretch was scaled, and scaled back.
            numbers = []
        known = {number.name: number for number in (*model.numbers, *numbers)}
        spare: set[str] = (
            {n.name for n in numbers_of(model, old) if n.name.startswith(name)} if old else set()
        )
        spare -= {number.name for number in numbers}
        part = model.parts.get(self._part) or replace(
            model.mean, intercept=0.0, terms=[], offsets=[]
        )
        terms = (
            [term if each is old else each for each in part.terms] if old else [*part.terms, term]
        )
        return replace(
            model,
            numbers=[number for number in known.values() if number.name not in spare],
            **{self._part: replace(part, terms=[each for each in terms if each.columns])},
        )

    def _records(
        self, fitted: list[Term], by: list[str], pieces: Mapping[Key, Pieces], name: str
    ) -> tuple[Term, list[Numeric]]:
        """The term of the edits, with a number for each set of levels that share their pieces."""
        bands = [f for term in fitted for f in term.factors if f in self.curve.bands]
        factors = [*by, *dict.fromkeys(bands)]
        entries = self._keys(factors)
        cancelled: dict[tuple[tuple[str, int], ...], Floats] = {}
        for term in fitted:
            place, at = places(term), [factors.index(factor) for factor in term.factors]
            rows = [place.get(tuple(key[i] for i in at), -1) for key in entries]
            for column in term.columns:
                earlier = cancelled.get(tuple(column.numbers), 0.0)
                cancelled[tuple(column.numbers)] = earlier - np.array([*column.effects, 0.0])[rows]
        columns: list[EffectColumn] = []
        numbers: list[Numeric] = []
        for shared in dict.fromkeys(each for each in pieces.values() if each != _UNEDITED):
            number = self._number(name + f" {len(numbers) + 1}" * bool(numbers), shared, fitted)
            owners = np.array([pieces[key[: len(by)]] == shared for key in entries], dtype=float)
            products: dict[tuple[tuple[str, int], ...], Floats] = {((number.name, 1),): owners}
            if any(piece.replaces for piece in shared):
                products |= {(*k, (number.name, 0)): owners * v for k, v in cancelled.items()}
            columns += [
                EffectColumn(numbers=list(k), effects=(v + 0).tolist(), errors=[None] * len(v))
                for k, v in products.items()
                if v.any()
            ]
            numbers.append(number)
        levels = dict(zip(factors, map(list, zip(*entries, strict=True)), strict=True))
        return replace(blank_term(name, columns, levels), edited="curve"), numbers

    def _number(self, name: str, pieces: Pieces, fitted: list[Term]) -> Numeric:
        node, profile = input_node(self.axis.name, self.axis.members), self.curve.profile
        texts = [number.expression for number in self.axis.numbers]
        texts += [f.missing or "" for term in fitted for f in factors_of(self.model, term)]
        same = [n.mean for n in self.axis.numbers if n.expression == ast.unparse(node)]
        if any("is_missing(" in text for text in texts):
            node = filled(node, missing_test(node), 2 * _MISSING)
            pieces = (*_UNEDITED, pieces[0]._replace(start=_MISSING), *pieces[1:])
        edges = [piece.start for piece in pieces[1:]] or [profile.typical]
        pieces = pieces if len(pieces) > 1 else pieces * 2
        basis = Basis(
            breaks=[edges[0] - 1, *edges, edges[-1] + 1],
            coefficients=[
                [[float(piece.replaces), 0.0] for piece in pieces],
                [[piece.value, piece.slope] for piece in pieces],
            ],
            flat=True,
        )
        return Numeric(
            name=name,
            expression=ast.unparse(node),
            low=profile.points[0],
            mean=same[0] if same else profile.typical,
            high=profile.points[-1],
            basis=basis,
        )


def _from_basis(basis: Basis) -> Pieces:
    rows = zip([-math.inf, *basis.breaks[1:-1]], *basis.coefficients[:2], strict=True)
    pieces = [Piece(start, bool(off[0]), *line[:2]) for start, off, line in rows]
    if pieces[1].start == _MISSING:
        pieces = [pieces[1]._replace(start=-math.inf), *pieces[2:]]
    return _joined(pieces)


def _at(pieces: Pieces, x: float) -> Piece:
    return [piece for piece in pieces if piece.start <= x][-1].cut(x)


def _spliced(old: Pieces, new: Sequence[Piece], stop: float) -> Pieces:
    """The pieces with `new` in place, from the start of the first up to `stop`."""
    rest = [_at(old, stop), *(p for p in old if p.start > stop)] if math.isfinite(stop) else []
    return _joined([*(piece for piece in old if piece.start < new[0].start), *new, *rest])


def _drawn(old: Pieces, x: Floats, effects: Floats) -> Pieces:
    points = list(zip(x.tolist(), effects.tolist(), strict=True))
    lines = [Piece(a, True, y, (z - y) / (b - a)) for (a, y), (b, z) in pairwise(points)]
    lines = lines or [Piece(points[0][0], True, points[0][1])]
    return _spliced(old, lines, _just_past(points[-1][0]))


def _just_past(x: float) -> float:
    return Band(x, x, holds_low=True, holds_high=True, step=1.0).end


def _carried_on(
    pieces: Pieces, stretch: Stretch, x: Floats, before: Floats, after: Floats
) -> Pieces:
    """Past an open end that has moved, the curve stays level, unless it was edited out there."""
    first, past = float(x[0]), _just_past(float(x[-1]))
    starts = [piece.start for piece in pieces[1:]] or [first]
    if stretch.start < first <= starts[0] and abs(after[0] - before[0]) > _UNMOVED:
        pieces = _spliced(pieces, [Piece(stretch.start, True, float(after[0]))], first)
    if stretch.stop == math.inf and starts[-1] <= past and abs(after[-1] - before[-1]) > _UNMOVED:
        pieces = _spliced(pieces, [Piece(past, True, float(after[-1]))], stretch.stop)
    return pieces


def _joined(pieces: Sequence[Piece]) -> Pieces:
    """The same curve, with neighbours that are level at one height as one piece."""
    kept = [pieces[0]]
    for piece in pieces[1:]:
        if piece.slope or piece[1:] != kept[-1][1:]:
            kept.append(piece)
    return tuple(kept)
