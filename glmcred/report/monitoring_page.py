"""The report on how a tariff is faring."""

from __future__ import annotations

import numpy as np
import pandas as pd

from glmcred._messages import counted
from glmcred.assessment.diagnostics import banded_experience
from glmcred.assessment.monitoring import Monitoring, priced_of, shares_of
from glmcred.charts.changes import mix_chart
from glmcred.charts.ranking import experience_chart, lift_chart
from glmcred.charts.term_view import volume_name
from glmcred.report.page import Block, KeyFigure, KeyFigures, Notes, Page, PageSection, Pairs, Text
from glmcred.report.tables import HtmlTable, figure_text, make_table
from glmcred.tariff.core import model_of

_HEADINGS = {
    "volume": "volume",
    "actual": "actual",
    "expected": "expected",
    "actual_over_expected": "actual ÷ expected",
    "relative": "against the book",
    "p_value": "p",
    "alert": "beyond noise",
}


def monitoring_page(monitoring: Monitoring) -> Page:
    verdict, *findings = monitoring.conclusion.split("\n\n")
    model, priced = model_of(monitoring.tariff), priced_of(monitoring)
    conclusion: list[Block] = [*map(Text, findings), KeyFigures(_key_figures(monitoring))]
    if len(monitoring.alerts):
        conclusion.append(_levels(monitoring.alerts, "The levels beyond noise", "alert"))
    lift = lift_chart(banded_experience(priced, priced.rate, 10)[1]).captioned(
        "If actual has become flatter than expected, the tariff tells risks apart less well."
    )
    return Page(
        title="Monitoring",
        subtitle=" · ".join(filter(None, [priced.table.source, counted(len(priced.rate), "row")])),
        formula=model.formula,
        verdict=verdict,
        conclusion=[*conclusion, Notes("Notes", monitoring.notes)],
        sections=[
            PageSection("Actual against expected", _factors(monitoring)),
            PageSection("Lift", [lift]),
            PageSection("The mix of business", _mix(monitoring)),
            PageSection("New levels", _new_levels(monitoring)),
        ],
    )


def _key_figures(monitoring: Monitoring) -> list[KeyFigure]:
    overall = monitoring.overall
    error = f"standard error {overall['se']:.3f}" * bool(np.isfinite(overall["se"]))
    figures = [
        KeyFigure(
            "Volume", figure_text(overall["volume"]), volume_name(model_of(monitoring.tariff))
        ),
        KeyFigure(
            "Actual", figure_text(overall["actual"]), f"against {figure_text(overall['expected'])}"
        ),
        KeyFigure("Actual over expected", f"{overall['actual_over_expected']:.3f}", error),
        KeyFigure("Gini", f"{overall['gini']:.3f}", "on this period"),
    ]
    return figures if np.isfinite(overall["gini"]) else figures[:-1]


def _levels(table: pd.DataFrame, title: str, *without: str) -> HtmlTable:
    return make_table(
        table[list(_HEADINGS)].drop(columns=list(without)).rename(columns=_HEADINGS),
        title,
        "Against the book is a level's ratio over the whole book's. Beyond noise allows for the "
        "number of levels tested, so that about one such alert in twenty is false.",
        decimals={"actual ÷ expected": 3, "against the book": 3},
        p_values="p",
    )


def _factors(monitoring: Monitoring) -> list[Block]:
    if monitoring.table.empty:
        return []
    volume = volume_name(model_of(monitoring.tariff))
    charts = [
        experience_chart(rows.droplevel("factor").rename_axis(None), factor, volume)
        for factor, rows in monitoring.table.groupby("factor", sort=False)
    ]
    text = "Each chart shows actual over expected, and under it the two rates over the volume."
    return [Text(text), Pairs(charts), _levels(monitoring.table, "Every level")]


def _mix(monitoring: Monitoring) -> list[Block]:
    if (mix := monitoring.mix).empty:
        return []
    shares = {"moved": "volume moved, %", "fitted_share": "its share then, %", "share": "now, %"}
    frame = mix.assign(**{name: 100 * mix[name] for name in shares})
    table = make_table(
        frame.rename(columns=shares | {"level": "largest change"}),
        note="Volume moved is the share that would have to change level to restore the old mix.",
        decimals=dict.fromkeys(shares.values(), 1),
    )
    shifted = mix.index[mix["shifted"]]
    return [table, Pairs([mix_chart(shares_of(monitoring, name), name) for name in shifted])]


def _new_levels(monitoring: Monitoring) -> list[Block]:
    table = monitoring.new_levels.rename(columns={"priced_as": "priced as"})
    text = "The tariff lacks these levels. Check that none is an old level under a new spelling."
    return [Text(text), make_table(table)] if len(table) else []
