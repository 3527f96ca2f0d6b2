"""One column against a tariff: observed, fitted, current and selected."""

from __future__ import annotations

from contextlib import suppress
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from glmcred._arrays import Floats, Ints, group_sum
from glmcred.assessment.by_factor import (
    Z_95,
    PointTotals,
    at_average_of,
    observed_values,
    ratio,
    relativities_along,
    row_variances,
)
from glmcred.assessment.points import Points, cut_of
from glmcred.charts.marks import SERIES
from glmcred.charts.scales import log_axis, name_axis, number_axis
from glmcred.errors import GlmcredError, ModelError
from glmcred.expressions.evaluate import numbers
from glmcred.expressions.syntax import read_expression
from glmcred.report.tables import make_table
from glmcred.spec.steps import rows_where
from glmcred.tariff.along import Axes, InputAxis, Probe, terms_in
from glmcred.tariff.core import Tariff, model_of
from glmcred.tariff.curves import find_curve
from glmcred.tariff.edits import find_input
from glmcred.tariff.entries import as_typed
from glmcred.workbench import shown
from glmcred.workbench.results import Results
from glmcred.workbench.shown import Shown
from glmcred.workbench.subjects import Subject

_ROOM = 1.3  # The scale leaves this factor beyond the tariffs' lines, to drag a point into.
_THICK = 0.25  # An observed point with a smaller relative error than this is kept on the scale.
_POOLED_ERROR = 0.1  # of an observed point, at which a curve's shape shows through the noise
_FEWEST_POOLS = 8  # Fewer observed points would show no shape at all.
MOST_PARTS = len(SERIES) - 1
_CROWDED = 110  # characters; more under a chart would touch, so they are slanted


class FactorView:
    """A subject along one column, for one peril and one level of a `by=` curve if need be."""

    def __init__(
        self, results: Results, subject: str, column: str, peril: str = "", within: str = ""
    ) -> None:
        self.subject, self.column = Subject(results, subject, peril), column
        self.table, self.model = self.subject.rows, model_of(self.subject.selected)
        axes = Axes(self.model)
        variable = find_input(axes, column)
        self.axis: InputAxis | None = axes[variable] if variable else None
        curve = find_curve(self.model, variable) if variable and not self.model.perils else None
        self.by = next((f for f in self.model.factors if curve and curve.by == [f.name]), None)
        self.within = (
            within if self.by and within in self.by.levels else self.by.base if self.by else ""
        )

    @cached_property
    def cut(self) -> Points:
        axis = self.axis
        key = "cut", id(self.table), self.column, axis and (axis.name, bool(axis.levels))
        memory = self.subject.results.shared.arrays
        return memory.recall(key, lambda: (cut_of(self.table, self.column, axis), self.table))[0]

    @property
    def points(self) -> list[Any]:
        return self.cut.values

    @cached_property
    def selected(self) -> Floats | None:
        return self.relativities(self.subject.selected)

    @cached_property
    def bands(self) -> list[str]:
        """Each point's band, where the tariff cuts a number; else the point itself."""
        if (
            self.axis is None
            or self.axis.is_curve
            or self.cut.numbers is None
            or not self.axis.factors
        ):
            return self.cut.labels
        columns = [Probe(m, {self.axis.name: self.points}).levels(f) for m, f in self.axis.factors]
        return [" ".join(levels) for levels in zip(*columns, strict=True)]

    def relativities(self, tariff: Tariff) -> Floats | None:
        """None if the tariff has no function of this column alone."""
        values = relativities_along(model_of(tariff), self.column, self.points)
        if values is not None and self.by and (curve := self._curve(tariff)) is not None:
            return np.asarray(curve.iloc[:, 0])
        return values

    def _curve(self, tariff: Tariff) -> pd.DataFrame | None:
        model = model_of(tariff)
        curve = None if model.perils or self.axis is None else find_curve(model, self.axis.name)
        if curve is None or self.cut.numbers is None:
            return None
        frame = curve.table(self.cut.numbers, None, 0.05)
        if not curve.by:
            return frame
        known = self.by and curve.by == [self.by.name] and self.within in frame.index.levels[0]
        return frame.loc[self.within] if known else None

    def interval(self, fitted: Floats) -> tuple[Floats, Floats]:
        """Of the fitted relativities, where one curve or one table gives them."""
        tariff, model = self.subject.fitted, model_of(self.subject.fitted)
        if (curve := self._curve(tariff)) is not None:
            return curve["lower"].to_numpy(), curve["upper"].to_numpy()
        terms = terms_in(model, self.axis.name) if self.axis and not model.perils else []
        errors = np.full(len(fitted), np.nan)
        if self.axis and len(terms) == 1:
            entries = Probe(model, {self.axis.name: self.points}).entries(terms[0])[0]
            errors = Z_95 * np.array([*terms[0].columns[0].errors, None], dtype=float)[entries]
        if model.link.additive:
            return fitted - errors, fitted + errors
        with np.errstate(over="ignore"):  # A level with no claims has no finite error.
            return fitted / np.exp(errors), fitted * np.exp(errors)


class _PointSums:
    """The experience at each point of a factor, on some of the rows."""

    def __init__(self, view: FactorView, where: str) -> None:
        subject, table, self.cut = view.subject, view.table, view.cut
        self.view, (exposure, self.actual_rows) = view, subject.experience(table)
        self.fitted_rows = subject.prices("fitted", table).risk
        self.kept = np.isfinite(self.fitted_rows)
        if where:
            rows_where(table, where)  # which refuses a condition that no row meets
            self.kept = self.kept & (np.nan_to_num(numbers(read_expression(where), table)) != 0)
        if view.by:
            codes, levels = view.by.values(table)
            self.kept = self.kept & np.append(np.array(levels) == view.within, False)[codes]
        self.exposure_rows = exposure * self.kept
        self.exposure = self.cut.sums(self.exposure_rows)

    def total(self, which: str) -> Floats:
        prices = self.view.subject.prices(which, self.view.table).price
        return self.cut.sums(np.nan_to_num(prices) * self.exposure_rows)

    def observed(self, parts: Points | None) -> tuple[Floats, Floats, Floats, Floats]:
        """By part and point: the exposure, the actual and expected totals, and their variance."""
        assert self.actual_rows is not None
        rates, size = np.nan_to_num(self.fitted_rows), len(self.cut.labels) + 1
        actual, expected = self.actual_rows * self.kept, rates * self.exposure_rows
        model = model_of(self.view.subject.fitted)
        variance = row_variances(model, self.exposure_rows, actual, rates)
        count = 1 if parts is None else len(parts.labels) + 1
        codes = self.cut.codes if parts is None else parts.codes * size + self.cut.codes
        sums = [
            group_sum(codes, v, count * size).reshape(count, size)[: max(count - 1, 1), :-1]
            for v in (self.exposure_rows, actual, expected, variance)
        ]
        return sums[0], sums[1], sums[2], sums[3]


def factor(
    results: Results, *, by: str = "", where: str = "", rates: bool = False, **place: str
) -> Shown:
    view = FactorView(results, **place)
    cut, subject, additive = view.cut, view.subject, view.model.link.additive
    if not cut.labels:
        raise ModelError(f"{view.column} has no value in any row.")
    sums, notes = _PointSums(view, where.strip()), [cut.note] * bool(cut.note)
    fitted = view.relativities(subject.fitted)
    reference = np.full(len(cut.labels), 1.0 - additive) if fitted is None else fitted
    lines: dict[str, tuple[Floats, ...]] = {}
    if rates:
        shown_tariffs = ["fitted", "selected", *["current"] * (subject.current is not None)]
        lines = {which: (ratio(sums.total(which), sums.exposure),) for which in shown_tariffs}
    else:
        lines["fitted"] = (reference, *view.interval(reference))
        lines |= {} if view.selected is None else {"selected": (view.selected,)}
        if subject.current is not None and not additive:
            lines["current"] = (_current(view, sums, reference),)

    observed: dict[str, tuple[Floats, ...]] = {}
    drawn: dict[str, tuple[Floats, ...]] = {}
    if sums.actual_rows is not None:
        parts = cut_of(view.table, by, None) if by else None
        if parts and len(parts.labels) > MOST_PARTS:
            raise ModelError(f"{by} has over {MOST_PARTS} values, too many to show side by side.")
        names = [f"observed, {name}" for name in parts.labels] if parts else ["observed"]
        totals = sums.observed(parts)
        pools = _pools(totals[2].sum(0), totals[3]) if cut.numbers is not None else None
        for name, *of_part in zip(names, *totals, strict=True):
            observed[name] = drawn[name] = observed_values(
                reference, PointTotals(*of_part), rates=rates, additive=additive
            )
            if pools is not None:
                drawn[name] = _pooled(pools, reference, *of_part, rates=rates, additive=additive)
        if pools is not None and pools[-1] + 1 < len(pools):
            notes.append(
                "Where claims are few, the chart joins neighbouring values in one observed point."
            )

    editable = view.selected is not None and not rates
    frame = pd.DataFrame({"exposure": sums.exposure}, pd.Index(cut.labels, name=view.column))
    frame = frame.assign(**{name: each[0] for name, each in (observed | lines).items()})
    places = {} if rates else dict.fromkeys([*observed, *lines], 3)
    note = (
        "Observed is the fitted relativity times actual over expected, so it allows for the "
        "other factors." * (not rates)
    )
    return {
        "title": view.column,
        "labels": cut.labels,
        "bands": view.bands,
        "ordered": cut.numbers is not None,
        "is_curve": bool(view.axis and view.axis.is_curve),
        "edges": [f"{edge:.10g}" for edge in view.axis.edges]
        if view.axis and not view.axis.is_curve and not view.axis.levels
        else [],
        "withins": [[level, f"{view.by.name} {level}"] for level in view.by.levels]
        if view.by
        else [],
        "within": view.within,
        "editable": editable,
        "hint": _hint(view, rates),
        "exposure": shown.values(sums.exposure / (sums.exposure.max() or 1)),
        "series": _series(drawn, lines),
        "y": shown.axis(_scale(drawn, lines, log=not (rates or additive))),
        "notes": notes,
        "table": shown.table(make_table(frame, note=note, decimals=places | {"exposure": 0})),
        **_across(cut),
    }


def _pools(expected: Floats, variances: Floats) -> Ints:
    """Each point's run of neighbours, joined until their error is small enough to read."""
    with np.errstate(divide="ignore", invalid="ignore"):
        precision = np.nan_to_num(expected**2 / variances.sum(0), posinf=0) / len(variances)
    enough = min(_POOLED_ERROR**-2, precision.sum() / _FEWEST_POOLS)
    pools, gathered = np.zeros(len(precision), dtype=np.intp), 0.0
    for at, rest in enumerate(np.cumsum(precision[::-1])[::-1]):
        fresh = at > 0 and gathered >= enough and rest >= enough / 2
        pools[at], gathered = pools[at - 1] + fresh, precision[at] + gathered * (not fresh)
    return pools


def _pooled(
    pools: Ints, reference: Floats, *sums: Floats, rates: bool, additive: bool
) -> tuple[Floats, ...]:
    """Each run's figures, at the point in the middle of its exposure."""
    totals = [group_sum(pools, each) for each in sums]
    middle = ratio(group_sum(pools, sums[0] * np.arange(len(pools))), totals[0])
    known = np.isfinite(middle)
    places = np.rint(middle[known]).astype(np.intp)
    values = np.full((3, len(pools)), np.nan)
    values[:, places] = observed_values(
        reference[places],
        PointTotals(*(each[known] for each in totals)),
        rates=rates,
        additive=additive,
    )
    return tuple(values)


def _current(view: FactorView, sums: _PointSums, fitted: Floats) -> Floats:
    """Today's relativities, at the fitted ones' average. Premiums give theirs by their rows."""
    current = view.subject.current
    todays = None
    if isinstance(current, Tariff):
        with suppress(GlmcredError):
            todays = view.relativities(current)
    if todays is None:
        todays = fitted * ratio(sums.total("current"), sums.total("fitted"))
    return at_average_of(todays, fitted, sums.exposure)


def _series(
    observed: dict[str, tuple[Floats, ...]], lines: dict[str, tuple[Floats, ...]]
) -> list[Shown]:
    several, series = len(observed) > 1, []
    for at, (name, arrays) in enumerate((observed | lines).items()):
        kind = "observed" if name in observed else name
        each: Shown = {"kind": kind, "label": name, "line": kind != "observed" or several}
        each |= zip(
            ("values", "lower", "upper"),
            map(shown.values, arrays[:1] if several and kind == "observed" else arrays),
            strict=False,
        )
        each["offset"] = {"observed": -2 - at / 2, "fitted": -1, "selected": 0, "current": 1}[kind]
        series.append(each | ({"colour": SERIES[at + 1]} if several and kind == "observed" else {}))
    return series


def _scale(
    observed: dict[str, tuple[Floats, ...]], lines: dict[str, tuple[Floats, ...]], *, log: bool
) -> Any:
    """The scale holds the tariffs, and the observed points that are more than noise."""
    priced = np.concatenate([each[0] for each in lines.values()])
    thick = [
        value[(upper - lower) < 2 * Z_95 * _THICK * np.abs(value)]
        for value, lower, upper in observed.values()
    ]
    if not log:
        return number_axis("", priced, *thick, margin=0.15)
    priced = priced[priced > 1e-3]  # A level with no claims is fitted at next to nothing.
    return log_axis("", np.concatenate([priced * _ROOM, priced / _ROOM, *thick]))


def _across(cut: Points) -> Shown:
    if (
        cut.numbers is not None
        and not cut.evenly_spaced
        and cut.labels[0] == f"{cut.numbers[0]:.10g}"
    ):
        return {
            "at": cut.numbers.tolist(),
            "x": shown.axis(number_axis("", cut.numbers, margin=0.02, ticks=10)),
        }
    names = name_axis(cut.labels)
    crowded = (max(map(len, names.names)) + 2) * len(names.names) > _CROWDED
    return {"at": list(range(len(cut.labels))), "x": shown.axis(names) | {"angle": 35 * crowded}}


def _hint(view: FactorView, rates: bool) -> str:
    if rates:
        return "These are averages for each unit of exposure. Show the relativities to edit them."
    if view.axis is None:
        return (
            "The tariff does not read this column. Observed points far from 1 say that it should."
        )
    return f"{as_typed(view.axis.name)} is nested in another factor, or is only in interactions."
