"""Observed, fitted, current and selected relativities along one column."""

from __future__ import annotations

from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from glmcred._arrays import Floats, Ints, group_sum
from glmcred.assessment.metrics import Loss
from glmcred.assessment.points import Points, cut_of
from glmcred.errors import GlmcredError
from glmcred.expressions.evaluate import numbers
from glmcred.expressions.syntax import columns_of, parse_expression
from glmcred.table.table import Table
from glmcred.tariff.along import Axes, relative_effects, terms_in
from glmcred.tariff.basis import set_against
from glmcred.tariff.edits import find_input
from glmcred.tariff.entries import input_node
from glmcred.tariff.model import Model
from glmcred.tariff.scoring import Quotes, Scorer

Z_95 = 1.959964  # the normal quantile of a two-sided 95% interval
_MOST_ROWS = 20  # of a factor's table, so that it is about as tall as its chart
_BANDS = 8  # of equal exposure, which are cut further where a relativity moves fast
_SOLID = 0.2  # A total with a larger relative error is too skew to be taken as normal.
_BAND_RISE = 0.12  # in the log, from a band's first value to its last


class RowExperience(NamedTuple):
    """By row; 0 where it is not known."""

    exposure: Floats
    actual: Floats | None


class PointTotals(NamedTuple):
    """At each point of a column."""

    exposure: Floats
    actual: Floats
    expected: Floats
    variance: Floats


def row_experience(model: Model, table: Table) -> RowExperience:
    """The exposure and the claims that a tariff is about, as far as these rows have them."""
    model = set_against(model, table)

    def values(text: str | None) -> Floats | None:
        try:
            return numbers(parse_expression(text), table) if text else None
        except GlmcredError:  # A typed tariff may name columns that this book lacks.
            return None

    actual, exposure, weights = map(values, (model.response, model.exposure, model.weights))
    if exposure is None and weights is None and not model.sources and not model.perils:
        exposure = values("exposure")
    size = next((v for v in (exposure, weights) if v is not None), np.ones(len(table)))
    if actual is None:
        return RowExperience(np.nan_to_num(size).clip(min=0), None)
    actual = actual if weights is None else actual * weights
    usable = (size > 0) & np.isfinite(actual + size)
    return RowExperience(np.where(usable, size, 0), np.where(usable, actual, 0))


def row_risks(model: Model, table: Table) -> Floats:
    """Each row's rate before any premium rules; NaN where it has none."""
    quotes = Quotes(Scorer(model), table, "nan", "nan", spelling=False)
    risk = quotes.risk
    return np.where(quotes.unpriced, np.nan, risk)


def row_variances(model: Model, exposure: Floats, actual: Floats, rates: Floats) -> Floats:
    """Of each row's total, by the tariff's variance function at the dispersion of these rows."""
    power = Loss.suiting([model]).variance_power
    shape = exposure * np.abs(rates) ** power
    # Summed apart, since Pearson's own ratio is swamped by claims on a few days' cover.
    return np.asarray(shape * ((actual - rates * exposure) ** 2).sum() / (shape.sum() or 1))


def ratio(above: Any, below: Any) -> Floats:
    """NaN where there is nothing to divide by."""
    return np.asarray(above / np.where(below > 0, below, np.nan))


def relativities_along(
    model: Model, column: str, points: list[Any], axes: Axes | None = None
) -> Floats | None:
    """None if the tariff has no function of this column alone. `axes` choose the base."""
    own = Axes(model)
    name = find_input(own, column)
    if name is None or not any(terms_in(member, name) for member in own[name].members):
        return None
    return model.link.shown(relative_effects(model, own if axes is None else axes, name, points))


def observed_values(
    reference: Floats, totals: PointTotals, *, rates: bool = False, additive: bool = False
) -> tuple[Floats, ...]:
    """The `reference` times actual over expected, and the ends of its 95% interval."""
    exposure, actual, expected, variance = totals
    ends = [actual + sign * Z_95 * np.sqrt(variance) for sign in (0, -1, 1)]
    if rates or additive:
        shift = 0 if rates else reference - ratio(expected, exposure)
        return tuple(ratio(each, exposure) + shift for each in ends)
    # Each part of a book stands at its own level, so that a dearer year shows only its shape.
    scale = reference * ratio(expected.sum(), actual.sum())
    return tuple(scale * ratio(each, expected) for each in ends)


def at_average_of(values: Floats, reference: Floats, exposure: Floats) -> Floats:
    """Relativities on another base, scaled to the average of the `reference`."""
    weights = exposure * np.isfinite(values * reference)
    return values * ratio(np.nan_to_num(reference) @ weights, np.nan_to_num(values) @ weights)


class TodaysPrices(NamedTuple):
    """The policies to be renewed, which may be other rows than the experience."""

    table: Table
    premiums: Floats


class FactorTable(NamedTuple):
    """Both frames have `exposure`, `fitted`, `selected` and perhaps `current`."""

    points: pd.DataFrame
    """For each level or value, with its place `at` along the chart."""
    rows: pd.DataFrame
    """For each band or large level, with its place, and any `observed`, `lower` and `upper`."""
    ordered: bool
    to_scale: bool
    """Whether the places are the values themselves."""
    notes: list[str]

    @property
    def p_value(self) -> float:
        """Of the observed against the fitted, in the rows with claims enough for a normal error."""
        if "observed" not in self.rows:
            return np.nan
        observed, upper, fitted = self.rows[["observed", "upper", "fitted"]].to_numpy().T
        errors = (upper - observed) / Z_95
        solid = (errors > 0) & (errors < _SOLID * np.abs(fitted))
        statistic = (((observed - fitted)[solid] / errors[solid]) ** 2).sum()
        return float(chdtrc(solid.sum(), statistic)) if solid.any() else np.nan


class FactorTables:
    """A tariff as fitted and as selected, beside today's prices and the experience."""

    def __init__(
        self,
        fitted: Model,
        selected: Model,
        current: Model | None,
        table: Table,
        today: TodaysPrices | None,
    ) -> None:
        """`today` gives the current relativities where no `current` tariff does."""
        self._models = {"fitted": fitted, "selected": selected}
        self._current, self._table, self._today = current, table, today
        self.axes, self._additive = Axes(selected, fitted), selected.link.additive
        self._fitted_rates = row_risks(fitted, table)
        exposure, self._actual = row_experience(fitted, table)
        self._exposure = exposure * np.isfinite(self._fitted_rates)

    @cached_property
    def _selected_rates(self) -> Floats:
        return row_risks(self._models["selected"], self._table)

    @cached_property
    def _rates_today(self) -> Floats:
        assert self._today is not None
        return row_risks(self._models["selected"], self._today.table)

    def _against_selected(self, name: str, cut: Points) -> Floats:
        """At each point, today's premiums over the selected rates of the same policies."""
        assert self._today is not None
        theirs = cut_of(self._today.table, name, self.axes[name])
        ratios = ratio(theirs.sums(self._today.premiums), theirs.sums(self._rates_today))
        if cut.numbers is None or theirs.numbers is None or not len(theirs.numbers):
            return np.asarray(pd.Series(ratios, theirs.labels).reindex(cut.labels), dtype=float)
        return np.interp(cut.numbers, theirs.numbers, ratios)

    @cached_property
    def _row_totals(self) -> list[Floats]:
        assert self._actual is not None
        rates, exposure = np.nan_to_num(self._fitted_rates), self._exposure
        actual = self._actual * (exposure > 0)
        variance = row_variances(self._models["fitted"], exposure, actual, rates)
        return [exposure, actual, rates * exposure, variance]

    def of(self, name: str) -> FactorTable:
        """Along one of the `axes`."""
        axis = self.axes[name]
        cut = cut_of(self._table, name, axis)
        exposure, notes = cut.sums(self._exposure), [cut.note] * bool(cut.note)
        lines = self._lines(name, cut, exposure, notes)
        to_scale = not cut.evenly_spaced and cut.labels[0] == f"{(cut.values)[0]:.10g}"
        at = np.array(cut.values if to_scale else range(len(cut.labels)), dtype=float)
        points = pd.DataFrame({"at": at, "exposure": exposure, **lines}, cut.labels)

        ordered = cut.numbers is not None
        group, names = _bands(points, axis.is_curve) if ordered else _largest(points, notes)
        size = len(names) + 1
        weight = exposure + 1e-12  # so that a level with no exposure keeps its relativities
        means = {
            column: ratio(*(group_sum(group, v, size)[:-1] for v in _weighted(values, weight)))
            for column, values in {"at": at, **lines}.items()
        }
        rows = pd.DataFrame(means, names)
        rows.insert(1, "exposure", group_sum(group, exposure, size)[:-1])
        if self._actual is not None:
            codes = np.append(group, size - 1)[cut.codes]
            totals = PointTotals(*(group_sum(codes, v, size)[:-1] for v in self._row_totals))
            # On the level of all the rows, and not just of those that are listed.
            level = ratio(self._row_totals[1].sum(), self._row_totals[2].sum())
            listed = (
                1 if self._additive else ratio(totals.actual.sum(), totals.expected.sum() * level)
            )
            values = observed_values(means["fitted"], totals, additive=self._additive)
            for place, column in enumerate(("observed", "lower", "upper")):
                rows.insert(2 + place, column, values[place] * listed)
            if not self._additive:
                rows["lower"] = rows["lower"].clip(lower=0)
        return FactorTable(points, rows, ordered, to_scale, notes)

    def _columns(self, name: str) -> Sequence[str]:
        return columns_of(input_node(name, self._models.values()))

    def _lines(
        self, name: str, cut: Points, exposure: Floats, notes: list[str]
    ) -> dict[str, Floats]:
        def implied(rates: Floats) -> Floats:
            """The fitted relativities, moved as these rates differ from the fitted ones."""
            weight = self._exposure * (rates > 0)
            totals = [cut.sums(np.nan_to_num(v) * weight) for v in (rates, self._fitted_rates)]
            return at_average_of(fitted * ratio(*totals), fitted, exposure)

        by_line = {
            k: relativities_along(m, name, cut.values, self.axes) for k, m in self._models.items()
        }
        read = {which: name in Axes(model).names for which, model in self._models.items()}
        flat = np.full(len(cut.labels), 1.0 - self._additive)
        fitted = flat if by_line["fitted"] is None else by_line["fitted"]
        selected = flat if by_line["selected"] is None else by_line["selected"]
        if by_line["fitted"] is None and read["fitted"] and not self._additive:
            means = ratio(cut.sums(np.nan_to_num(self._fitted_rates) * self._exposure), exposure)
            fitted = at_average_of(means, flat, exposure)
            notes.append(
                "This column is nested in another, or is only in interactions, so these are "
                "average rates over the book's average."
            )
        if by_line["selected"] is None and not self._additive:
            flat = at_average_of(flat, fitted, exposure)
            selected = implied(self._selected_rates) if read["selected"] else flat
        lines = {"fitted": fitted}
        if self._current is not None and not self._additive:
            with suppress(GlmcredError):
                current = relativities_along(self._current, name, cut.values)
                if current is None and find_input(Axes(self._current), name) is None:
                    current = np.ones(len(fitted))
                if current is not None:
                    lines["current"] = at_average_of(current, fitted, exposure)
        renewing = self._today and all(map(self._today.table.has, self._columns(name)))
        if renewing and "current" not in lines and not self._additive:
            current = selected * self._against_selected(name, cut)
            lines["current"] = at_average_of(current, fitted, exposure)
        return lines | {"selected": selected}


def _weighted(values: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """The two sums of a mean that passes over unknown values."""
    return np.nan_to_num(values) * weight, np.isfinite(values) * weight


def _bands(points: pd.DataFrame, is_curve: bool) -> tuple[Ints, list[str]]:
    """Runs of neighbouring values, within which no relativity moves far."""
    if len(points) <= _MOST_ROWS * 0.6:
        return np.arange(len(points)), list(points.index)
    with np.errstate(divide="ignore", invalid="ignore"):
        logs = np.nan_to_num(np.log(np.abs(points[["fitted", "selected"]].to_numpy())))
    exposure = points["exposure"].to_numpy()
    # A banded factor's own edges are kept, if there is room for them.
    rise, most = (_BAND_RISE, exposure.sum() / _BANDS) if is_curve else (1e-9, np.inf)
    while True:
        starts = [0]
        for at in range(1, len(points)):
            moved = np.abs(logs[at] - logs[starts[-1]]).max() > rise
            if moved or exposure[starts[-1] : at].sum() > most:
                starts.append(at)
        if len(starts) <= _MOST_ROWS:
            break
        rise = max(1.5 * rise, 0.01)
    ends = [*starts[1:], len(points)]
    labels = points.index
    names = [
        " to ".join(dict.fromkeys([labels[start], labels[end - 1]]))
        for start, end in zip(starts, ends, strict=True)
    ]
    return np.repeat(np.arange(len(starts)), np.subtract(ends, starts)), names


def _largest(points: pd.DataFrame, notes: list[str]) -> tuple[Ints, list[str]]:
    kept = (points["exposure"].rank(method="first", ascending=False) <= _MOST_ROWS).to_numpy()
    if not kept.all():
        notes[:] = [note for note in notes if not note.startswith("Only the")]
        notes.append(f"Only the {_MOST_ROWS} levels with most exposure are shown.")
    return np.where(kept, np.cumsum(kept) - 1, kept.sum()), list(points.index[kept])
