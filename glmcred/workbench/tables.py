"""Terms that are too large for a chart: many levels, a map, and an interaction."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from glmcred._messages import check_choice
from glmcred.charts.marks import ink_on
from glmcred.charts.scales import diverging
from glmcred.charts.surfaces import map_places
from glmcred.charts.term_view import TermView
from glmcred.report.tables import informative, make_table
from glmcred.tariff.core import Tariff, terms_of
from glmcred.workbench import shown
from glmcred.workbench.results import Results
from glmcred.workbench.shown import Shown
from glmcred.workbench.subjects import Subject

_PAGE = 25  # rows, which fit on a laptop's screen
_MOST_POINTS = 12  # of a number, so that each cell has room for its figure
_NAMES = {"volume": "exposure", "z": "credibility"}


def _views(tariff: Tariff, lead: str = "") -> dict[str, TermView]:
    """Each term under the name that an edit takes, which starts with its peril."""
    views = {lead + name: TermView(tariff, name) for name in terms_of(tariff)}
    for name, peril in tariff.perils.items():
        views |= _views(peril, f"{lead}{name}: ")
    return views


def _is_grid(view: TermView) -> bool:
    term = view.term
    return view.is_interaction and bool(term.smoothing or term.factors) and not term.edited


def term_names(tariff: Tariff) -> dict[str, list[str]]:
    """The terms that have a view of their own, by its kind."""
    views = _views(tariff).items()
    return {
        "multi_level": [name for name, view in views if view.is_multi_level],
        "maps": [name for name, view in views if view.is_map],
        "interactions": [name for name, view in views if _is_grid(view)],
    }


def _view(results: Results, subject: str, term: str, kind: str) -> TermView:
    tariff = Subject(results, subject).selected
    check_choice("The term", term, term_names(tariff)[kind])
    return _views(tariff)[term]


def level_name(key: Any) -> str:
    """A table's entry, as an edit names it."""
    return ":".join(map(str, key)) if isinstance(key, tuple) else str(key)


def levels(
    results: Results, subject: str, term: str, search: str, sort: str, rising: bool, start: int
) -> Shown:
    whole = informative(_view(results, subject, term, "multi_level").table).rename(columns=_NAMES)
    whole = whole.drop(columns=["se", "flagged"], errors="ignore")
    names = pd.Series(list(map(level_name, whole.index)), whole.index)
    frame = whole[names.str.replace(":", " ").str.contains(search.strip(), case=False, regex=False)]
    sort = (
        sort
        if sort in [*frame.columns, *frame.index.names]
        else "exposure"
        if "exposure" in frame
        else frame.columns[0]
    )
    frame = frame.sort_values(sort, ascending=bool(rising), kind="stable")
    start = max(0, min(int(start), (len(frame) - 1) // _PAGE * _PAGE))
    page = frame.iloc[start : start + _PAGE]
    note = (
        "Credibility is the weight that a level's own claims get. The rest goes to its parent, or "
        "to the book."
    )
    places = dict.fromkeys(("relativity", "lower", "upper", "combined"), 3) | {"credibility": 2}
    return {
        "table": shown.table(make_table(page, note=note, decimals=places)),
        "levels": list(map(level_name, page.index)),
        "sort": sort,
        "count": f"Levels {start + 1:,} to {start + len(page):,} of {len(frame):,}"
        if len(page)
        else "No level has that name.",
        "previous": start - _PAGE if start else None,
        "next": start + _PAGE if start + _PAGE < len(frame) else None,
    }


def map_view(results: Results, subject: str, term: str) -> Shown:
    view = _view(results, subject, term, "maps")
    rows, x, y = map_places(view)
    frame = view.table.iloc[rows]
    values = frame[view.column].to_numpy()
    colours, key = diverging(values, ratios=not view.link.additive)
    labels = [f"{level_name(place)}: {value:.3f}" for place, value in frame[view.column].items()]
    if "group" in frame:
        labels = [f"{text}, zone {zone}" for text, zone in zip(labels, frame["group"], strict=True)]
    wide, tall = np.ptp(x) or 1.0, np.ptp(y) or 1.0
    hidden = len(view.table) - len(rows)
    return {
        "x": ((x - x.min()) / wide).round(4).tolist(),
        "y": ((y - y.min()) / tall).round(4).tolist(),
        "aspect": float(wide / tall),
        "colours": colours,
        "labels": labels,
        "key": key,
        "hint": "Point at a place to see its relativity."
        + f" {hidden:,} places lie too far off, or have no coordinates." * bool(hidden),
    }


def grid_frame(results: Results, subject: str, term: str) -> tuple[pd.DataFrame, TermView]:
    """An interaction's values, with the shorter side across, and a number at only some points."""
    view = _view(results, subject, term, "interactions")
    values = view.table[view.column]
    frame = values.unstack(sort=False)
    frame = frame.T if frame.shape[1] > frame.shape[0] else frame
    kept = []
    for index in frame.axes:
        most = _MOST_POINTS if index.dtype.kind == "f" else len(index)
        kept.append(
            np.unique(np.linspace(0, len(index) - 1, min(most, len(index))).round().astype(int))
        )
    return frame.iloc[kept[0], kept[1]], view


def grid(results: Results, subject: str, term: str) -> Shown:
    frame, view = grid_frame(results, subject, term)
    values = frame.to_numpy(dtype=float).ravel()
    colours = diverging(values, ratios=not view.link.additive)[0]
    cells = [
        {"text": f"{value:.2f}" * bool(np.isfinite(value)), "colour": colour, "ink": ink_on(colour)}
        for value, colour in zip(values.tolist(), colours, strict=True)
    ]
    rows, columns = (
        [f"{x:.4g}" if isinstance(x, float) else str(x) for x in side] for side in frame.axes
    )
    return {
        "rows": rows,
        "columns": columns,
        "corner": f"{frame.index.name} ↓  {frame.columns.name} →",
        "cells": [cells[at : at + len(columns)] for at in range(0, len(cells), len(columns))],
        "hint": "Click a cell, and Shift-click another to choose a block. These relativities "
        "multiply "
        "those of the two factors alone. A number's cell reaches up to the next.",
    }
