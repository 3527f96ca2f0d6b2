"""The sections of a report that show a tariff's factors, curves, interactions and maps."""

from __future__ import annotations

import numpy as np
import pandas as pd

from glmcred._messages import counted
from glmcred.charts.curves import curve_chart
from glmcred.charts.marks import Chart
from glmcred.charts.scales import tick
from glmcred.charts.surfaces import interaction_chart, map_chart
from glmcred.charts.term_view import TermView, term_views, volume_word
from glmcred.charts.terms import term_chart
from glmcred.report.levels import level_table
from glmcred.report.page import Block, PageSection, Pairs, Text
from glmcred.report.tables import HtmlTable, figure_text, informative
from glmcred.tariff.core import Tariff, model_of, terms_of
from glmcred.tariff.curves import Curve, curve_table
from glmcred.tariff.entries import as_typed
from glmcred.tariff.model import Model
from glmcred.tariff.typical import profiles


def factor_sections(
    tariff: Tariff, remarks: str = "", views: list[TermView] | None = None
) -> list[PageSection]:
    """Every term, or these, but the multi-level factors. `remarks` are on the intervals."""
    model = model_of(tariff)
    views = [view for view in views or term_views(tariff) if not view.is_multi_level]
    surfaces = [view for view in views if view.is_interaction]
    plain = [view for view in views if not (view.is_interaction or view.is_map)]
    lead = f"{_arithmetic(model)} Each chart shows one term with the others held still."
    if any(any(view.term.volume) for view in plain):
        lead += " Under it are the observed and fitted rates, over grey bars of "
        lead += f"{volume_word(model)}."
    zero = "These terms multiply the odds of a zero, so a higher odds ratio means a lower rate."
    return [
        _section(
            "Rating factors", f"{lead} {remarks}", [v for v in plain if v.part is not model.zero]
        ),
        _section("The zero part", zero, [v for v in plain if v.part is model.zero]),
        PageSection("Interactions", _interactions(surfaces)),
        *(_map(view) for view in views if view.is_map),
    ]


def control_section(fitted: Tariff, tariff: Tariff) -> PageSection:
    """The ordinary terms that were fitted, and then taken out of the tariff."""
    views = [v for v in term_views(fitted) if v.name not in terms_of(tariff)]
    text = "These terms were fitted so that they do not distort the others. No quote needs them."
    return _section(
        "Controls", text, [v for v in views if len(v.dimensions) == 1 and not v.term.credibility]
    )


def typical_text(tariff: Tariff) -> str:
    """The typical policy and its rate, in a sentence or two."""
    policy, model = tariff.typical_policy, model_of(tariff)
    values = (f"{k} {v if isinstance(v, str) else tick(v)}" for k, v in policy.items())
    text = f"A typical policy has a rate of {figure_text(tariff.typical_rate)}"
    text += f": it has {', '.join(values)}." if policy else "."
    if any(view.term.credibility for view in term_views(tariff)):
        text += " Any other multi-level factors and maps are left out."
    return text + " Any offset that it does not set is 0." * bool(model.mean.offsets)


def _arithmetic(model: Model) -> str:
    link = model.link
    if model.zero:
        return "The rate depends on these terms and on the zero part."
    if link.additive:
        text = "A rate is the base rate plus one effect from each term."
    elif link.hazard:
        text = (
            "The chance of a claim is 1 − exp(−frequency), and the frequency is the base frequency "
            "times one relativity from each term."
        )
    elif link.bounded:
        text = "The odds are the base odds times one odds ratio from each term."
    else:
        text = "A rate is the base rate times one relativity from each term."
    return text + " The offset comes on top." * bool(model.mean.offsets)


def _section(title: str, text: str, views: list[TermView]) -> PageSection:
    """A chart for each term or curve, one table of the factors, and one of the curves."""
    if not views:
        return PageSection(title, [])
    model, zero = views[0].model, views[0].part is views[0].model.zero
    curves = (Curve(model, name, zero=zero) for name in profiles(model))
    # All the terms in one number make one curve.
    curve_of = {
        id(term): "zero: " * zero + curve.variable
        for curve in curves
        if any(column.numbers for term in curve.terms for column in term.columns)
        for term in curve.terms
    }
    charts: dict[str, Chart] = {}
    for view in views:
        if (name := curve_of.get(id(view.term))) is None:
            charts[view.name] = term_chart(view)
        elif name not in charts:
            charts[name] = curve_chart(model, name)
    blocks: list[Block] = [Text(text.strip()), Pairs(list(charts.values()))]
    if factors := [view for view in views if view.has_intercept]:
        blocks.append(_factor_table(factors, "The factors' levels"))
    if names := [name for name in dict.fromkeys(curve_of.values()) if name in charts]:
        frame = pd.concat(
            [_curve_rows(model, name) for name in names], keys=[*map(as_typed, names)]
        )
        note = "Each curve is measured from the typical policy's value."
        blocks.append(_table(views[0], frame.rename_axis(["number", "value"]), "The curves", note))
    return PageSection(title, blocks)


def _table(view: TermView, frame: pd.DataFrame, title: str, note: str) -> HtmlTable:
    frame = informative(frame)
    notes = [note, *["Observed and expected are average rates."] * ("observed" in frame)]
    notes += ["Lower and upper bound a 95% interval."] * ("lower" in frame)
    return level_table(view, frame, title, " ".join(notes))


def _factor_table(views: list[TermView], title: str) -> HtmlTable:
    frame = pd.concat(map(_factor_rows, views), keys=[view.name for view in views])
    note = "A blank level has no finite estimate." * any(view.term.flagged for view in views)
    return _table(views[0], frame.rename_axis(["term", "level"]), title, note)


def _factor_rows(view: TermView) -> pd.DataFrame:
    frame = view.table.set_axis(view.labels)
    frame.loc[frame["flagged"], view.column] = np.nan
    frame.loc[frame["flagged"] | (frame["se"] == 0), ["lower", "upper"]] = np.nan
    frame.loc[frame["volume"] == 0, ["observed", "expected"]] = np.nan
    return frame[["volume", "observed", "expected", view.column, "lower", "upper"]]


def _curve_rows(model: Model, name: str) -> pd.DataFrame:
    frame = curve_table(model, name)
    keys = frame.index.to_frame().itertuples(index=False)
    labels = [" / ".join([*key[:-1], _value(key[-1])]) for key in keys]
    frame.loc[frame["se"] == 0, ["lower", "upper"]] = np.nan
    order = ["volume", "observed", "expected", *frame.columns[:3]]
    return frame.reindex(columns=order).set_axis(labels)


def _value(value: object) -> str:
    return f"{value:.10g}" if isinstance(value, float) else str(value).removesuffix(" 00:00:00")


def _interactions(views: list[TermView]) -> list[Block]:
    if not views:
        return []
    text = (
        "Each cell is what a pair of values adds to their two separate effects. Red is dearer, "
        "blue is cheaper, and a blank cell has no price."
    )
    blocks: list[Block] = [Text(text), Pairs([interaction_chart(view) for view in views])]
    if factors := [view for view in views if view.has_intercept]:
        blocks.append(_factor_table(factors, "The interactions' levels"))
    return blocks


def _map(view: TermView) -> PageSection:
    frame = _factor_rows(view).rename_axis(view.term.factors[0])
    assert view.term.smoothing is not None
    volume = frame["volume"][[bool(place) for place in view.term.smoothing.places]]
    text = (
        f"The map gives a {view.measure} to each of {counted(len(volume), 'place')}, of which "
        f"{int((volume > 0).sum()):,} had policies. Each borrows from those near it."
    )
    frame = frame.sort_values("volume", ascending=False, kind="stable")
    table = _table(view, frame, f"Every place of {view.name}", "Largest first.")
    return PageSection(f"The map, {view.name}", [Text(text), map_chart(view), table])
