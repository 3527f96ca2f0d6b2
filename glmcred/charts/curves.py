"""A number's relativities as a curve, with its observed and fitted rates over its volume."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from glmcred._arrays import Floats, Ints, group_sum
from glmcred.charts.factors import PANE, rates_pane
from glmcred.charts.marks import SERIES, Axis, Chart, Guide, Mark, Pane, Ribbon, Trace
from glmcred.charts.scales import estimate_axis, number_axis, tick, volume_bars
from glmcred.charts.term_view import TermView, volume_name
from glmcred.tariff.curves import curve_table, find_curve
from glmcred.tariff.entries import as_typed
from glmcred.tariff.model import Model
from glmcred.tariff.typical import as_dates, from_dates

_POINTS = 120


def curve_chart(model: Model, name: str, alpha: float = 0.05) -> Chart:
    """The curve of `Tariff.curve`: that of a column, or of the column that a term reads."""
    table, curve = curve_table(model, name, alpha=alpha), find_curve(model, name)
    assert curve is not None
    profile, link = curve.profile, curve.link
    points, neutral = np.array(profile.points), float(link.shown(np.zeros(1))[0])
    estimates, lower, upper = table.iloc[:, :3].to_numpy().T.reshape(3, -1, len(points))
    kept = np.arange(len(estimates))
    names = [" / ".join(key[:-1]) for key in table.index[:: len(points)]] if curve.by else []
    dated = as_dates(curve.variable, np.array([profile.typical]))
    name, typical = (
        (dated[0], dated[1][0]) if dated else (as_typed(curve.variable), tick(profile.typical))
    )
    remarks = [f"{name}, relative to a typical {typical}"]
    if len(kept) > len(SERIES):
        volumes = next((t.volume for t in curve.terms if len(t.volume) == len(kept)), kept * 0)
        kept = np.sort(np.argsort(-np.array(volumes), kind="stable")[: len(SERIES)])
        remarks.append(f"{len(kept)} of {len(estimates):,} levels")
    # More than a few bands would only hide each other.
    banded = kept if len(kept) <= 3 and np.isfinite(lower).any() else kept[:0]
    marks: list[Mark] = [Guide(neutral)]
    marks += [
        Ribbon(points, lower[at], upper[at], c) for at, c in zip(banded, SERIES, strict=False)
    ]
    for at, colour in zip(kept, SERIES, strict=False):
        marks.append(Trace(points, estimates[at], colour, 1.4, label=names[at] if names else None))
    label = link.effect_name + f", {100 * (1 - alpha):.4g}% interval" * bool(len(banded))
    drawn = np.append(estimates[kept], neutral)
    y = estimate_axis(label, drawn, lower[banded], upper[banded], ticks=5)
    x = number_axis("; ".join(remarks), points, margin=0.03, whole=not (points % 1).any())
    if dated:
        x = _date_axis(x, curve.variable, dated[0])
    in_zero = model.zero is not None and curve.terms[0] in model.zero.terms
    title = "zero: " * in_zero + " + ".join(term.name for term in curve.terms)
    if not any(profile.volume):
        return Chart(title, x, [Pane(y, marks, 1.5 * PANE)])
    volume = np.array(profile.volume)
    totals = (volume * np.array(rates) for rates in (profile.observed, profile.expected))
    return Chart(title, x, [Pane(y, marks, PANE), _rates(points, volume, *totals, model=model)])


def _date_axis(axis: Axis, variable: str, column: str) -> Axis:
    """The axis of a date or a trend, with ticks at the starts of years or of months."""
    ends = as_dates(variable, np.array([axis.low, axis.high]))
    assert ends is not None
    first, last = np.array(ends[1], dtype="datetime64[D]")
    unit = "Y" if last - first > np.timedelta64(1_000, "D") else "M"
    step = np.timedelta64(1, "Y") if unit == "Y" else np.timedelta64(1, "M")
    starts = np.arange(first.astype(f"M8[{unit}]") + step, last.astype(f"M8[{unit}]") + step, step)
    starts = starts[:: -(-len(starts) // 5)] if len(starts) > 1 else np.unique([first, last])
    ticks = from_dates(variable, column, starts.astype("datetime64[s]"))
    return replace(axis, ticks=ticks.tolist(), names=starts.astype(str).tolist())


def slice_chart(view: TermView) -> Chart:
    """A term in several numbers, along the widest of them, with the others at their means."""
    term, moving = view.term, max(view.numbers, key=lambda number: number.width)
    points = np.linspace(moving.low, moving.high, _POINTS)
    values = {number.expression: np.full(_POINTS + 1, number.mean) for number in view.numbers}
    design = view.design(values | {moving.expression: np.append(points, moving.mean)})
    effects = (design[:-1] - design[-1:]) @ np.array([column.effects for column in term.columns])
    kept = np.sort(np.argsort(-np.array(term.volume), kind="stable")[: len(SERIES)])
    curves = view.scaled(effects[:, kept].T)
    marks: list[Mark] = [Guide(view.neutral)]
    for at, curve, colour in zip(kept, curves, SERIES, strict=False):
        name = view.labels[at] if term.factors else None
        marks.append(Trace(points, curve, colour, line=1.4, label=name))
    remarks = [f"{moving.expression}, relative to its mean"]
    remarks += [
        f"{name} at {at[0]:.4g}" for name, at in values.items() if name != moving.expression
    ]
    if len(kept) < len(term.volume):
        remarks.append(f"the {len(kept)} largest levels")
    y = estimate_axis(view.measure, np.append(curves, view.neutral))
    return Chart(view.name, number_axis("; ".join(remarks), points), [Pane(y, marks, 1.5 * PANE)])


def _rates(points: Floats, volume: Floats, *totals: Floats, model: Model) -> Pane:
    """The actual and expected totals as rates, over the volume in bins of equal width."""
    low, span = float(points.min()), float(np.ptp(points))
    width = span / 30 or 1.0
    # Whole numbers get bins of a whole width, or some would hold more values than others.
    if np.array_equal(points, np.round(points)):
        low, width = low - 0.5, float(np.ceil((span + 1) / 40))
    bins = ((points - low) / width * (1 - 1e-12)).astype(np.intp)
    sizes = group_sum(bins, volume)
    centres, label = low + width * (np.arange(len(sizes)) + 0.5), volume_name(model)
    # In a thin tail neighbouring bins share one point, since each alone would show only noise.
    pools = _pools(sizes, 0.002 * sizes.sum())[bins]
    pooled, *sums = (group_sum(pools, each) for each in (volume, volume * points, *totals))
    x, observed, fitted = (each[pooled > 0] / pooled[pooled > 0] for each in sums)
    pane = rates_pane(x, pooled[pooled > 0], observed, fitted, width, label, True)
    return replace(pane, volume=volume_bars(centres, sizes, 0.85 * width, label))


def _pools(sizes: Floats, least: float) -> Ints:
    """Number runs of neighbouring bins so that each run has at least this volume."""
    pools, pool, held = np.zeros(len(sizes), dtype=np.intp), 0, 0.0
    for at, size in enumerate(sizes):
        pools[at], held = pool, held + size
        if held >= least:
            pool, held = pool + 1, 0.0
    return pools.clip(max=max(pool - 1, 0))
