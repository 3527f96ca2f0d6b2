"""The page of a first look at the data."""

from __future__ import annotations

import numpy as np
import pandas as pd

from glmcred.assessment.exploration import Exploration
from glmcred.charts.factors import one_way_chart
from glmcred.report.page import Block, KeyFigure, KeyFigures, Notes, Page, PageSection, Pairs, Text
from glmcred.report.tables import figure_text, make_table

_MOST_LISTED = 200
"""Of each column's levels, in the table of them all."""


def exploration_page(look: Exploration) -> Page:
    verdict, _, rest = look.conclusion.partition(". ")
    columns = look.columns.assign(missing=100 * look.columns["missing"])
    columns.insert(2, "missing rows", (look.columns["missing"] * look.overall["rows"]).round())
    table = make_table(
        columns.rename(columns={"missing": "missing, %"}), decimals={"missing, %": 1}
    )
    return Page(
        title="A first look",
        subtitle=look.source or "",
        formula="",
        verdict=f"{verdict}.",
        conclusion=[
            Text(rest),
            KeyFigures(_key_figures(look)),
            Notes("What looks wrong", look.problems),
        ],
        sections=[
            PageSection("The columns", [table]),
            PageSection("Experience by column", _experience(look)),
            PageSection("The largest claims", _largest(look)),
            PageSection("Columns that repeat each other", _repeats(look)),
        ],
    )


def _heading(look: Exploration, name: str) -> str:
    if name == "volume":
        return "exposure" if "exposure" in look.roles else "units"
    return name.replace("_", " ")


def _key_figures(look: Exploration) -> list[KeyFigure]:
    overall, unit = look.overall, look.roles.get("exposure", "rows")
    per = f"per unit of {unit}" if "exposure" in look.roles else "per row"
    remarks = {
        "volume": unit,
        "claims": "in all",
        "frequency": f"claims {per}",
        "severity": "amount per claim",
        "cost": f"amount {per}",
        "loss_ratio": "amount over premium",
    }
    return [
        KeyFigure(_heading(look, name).capitalize(), figure_text(overall[name]), remark)
        for name, remark in remarks.items()
        if np.isfinite(overall.get(name, np.nan))
    ]


def _experience(look: Exploration) -> list[Block]:
    if not look.tables:
        return []
    measures = [name for name in ("frequency", "severity") if name in look.overall]
    measures = measures or [name for name in ("cost",) if name in look.overall]
    unit = look.roles.get("exposure", "rows")
    measures += ["loss_ratio"] * ("loss_ratio" in look.overall)
    charts = [
        one_way_chart(t, look.errors[name], measures, unit) for name, t in look.tables.items()
    ]
    largest = {
        name: table[table["volume"].rank(method="first", ascending=False) <= _MOST_LISTED]
        for name, table in look.tables.items()
    }
    text = (
        "Each chart takes one column alone, with two standard errors either side of each point. "
        "Where columns go together, one shows the others' effects too; a fit separates them. "
        f"{look._premium}"
    ).strip()
    cut = any(len(table) > _MOST_LISTED for table in look.tables.values())
    note = f"Of each column, the {_MOST_LISTED} largest levels are listed." * cut
    frame = pd.concat(largest, names=["column", "level"])
    frame = frame.rename(columns=lambda name: _heading(look, name))
    return [Text(text), Pairs(charts), make_table(frame, "Every level", note)]


def _largest(look: Exploration) -> list[Block]:
    if look.largest.empty:
        return []
    shares, rest = look.largest.iloc[:, 0], look.largest.iloc[:, 1:]
    first = [name for role in ("amount", "claims") if (name := look.roles.get(role))]
    frame = pd.concat(
        [rest[first], (100 * shares).rename("share, %"), rest.drop(columns=first)], axis=1
    )
    text = f"These {len(frame)} rows have {shares.sum():.1%} of the whole amount."
    frame = frame.rename_axis("line" if frame.index.name == "line" else "row")
    return [Text(text), make_table(frame, decimals={"share, %": 1})]


def _repeats(look: Exploration) -> list[Block]:
    if look.repeats.empty:
        return [Text("No column all but gives another.")]
    text = (
        "A fit cannot tell such columns apart. Keep one of a pair, or nest the finer within the "
        "coarser, as in (1 | make/model)."
    )
    note = (
        "Strength is the share of wrong guesses at one column that knowing the other puts right, "
        "or for two numbers their rank correlation."
    )
    return [Text(text), make_table(look.repeats, note=note, decimals={"strength": 2})]
