"""The report on how a tariff is faring."""

from __future__ import annotations

import numpy as np
import pandas as pd

from glmcred._messages import counted
from glmcred.assessment.diagnostics import banded_experience
from glmcred.assessment.monitoring import Monitoring, priced_of, shares_of
from glmcred.charts.changes import mix_chart
from glmcred.charts.ranking import experience_chart, lift_chart
from glmcred.charts.term_view import volume_name, volume_word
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
        conclusion.append(
            _levels(monitoring, monitoring.alerts, "The levels beyond noise", "alert")
        )
    lift = lift_chart(banded_experience(priced, priced.rate, 10)[1]).captioned(
        "If actual has become flatter than expected, the tariff tells risks apart less well."
    )
    return Page(
        title="Monitoring",
        subtitle=" · ".join(filter(None, [priced.table.source, counted(len(priced.rate), "row")])),
        formula="" if model.perils else model.formula,
        verdict=verdict,
        conclusion=[*conclusion, Notes("Notes", monitoring.notes)],
        sections=[
            PageSection("Each peril", _perils(monitoring)),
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
            volume_word(model_of(monitoring.tariff)).capitalize(), figure_text(overall["volume"])
        ),
        KeyFigure(
            "Actual", figure_text(overall["actual"]), f"against {figure_text(overall['expected'])}"
        ),
        KeyFigure("Actual over expected", f"{overall['actual_over_expected']:.3f}", error),
        KeyFigure("Gini", f"{overall['gini']:.3f}", "on this period"),
    ]
    figures = figures if np.isfinite(overall["gini"]) else figures[:-1]
    if (ratios := monitoring.loss_ratio) is not None:
        plan = f"against a plan of {ratios['planned']:.1%}" * bool(np.isfinite(ratios["planned"]))
        figures.append(KeyFigure("Loss ratio", f"{ratios['actual']:.1%}", plan))
    return figures


def _perils(monitoring: Monitoring) -> list[Block]:
    if len(table := monitoring.perils) < 2:
        return []
    rates = {name: table[name].map(figure_text, "ignore") for name in ("actual", "expected")}
    frame = table.assign(mix=100 * table["mix"], **rates)
    note = (
        "Frequency and cost are for a unit of the peril's exposure. Mix is how far the change in "
        "the book since the fit moves the average, and is already in what is expected."
    )
    frame = frame.rename(columns=_HEADINGS | {"mix": "mix, %"})
    return [
        make_table(frame, "", note, decimals={"actual ÷ expected": 3, "mix, %": 1}, p_values="p")
    ]


def _levels(monitoring: Monitoring, table: pd.DataFrame, title: str, *without: str) -> HtmlTable:
    headings = _HEADINGS | {"volume": volume_word(model_of(monitoring.tariff))}
    return make_table(
        table[list(_HEADINGS)].drop(columns=list(without)).rename(columns=headings),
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
    text = "Each chart shows actual over expected, and under it the two rates."
    return [Text(text), Pairs(charts), _levels(monitoring, monitoring.table, "Every level")]


def _mix(monitoring: Monitoring) -> list[Block]:
    if (mix := monitoring.mix).empty:
        return []
    shares = {"moved": "moved, %", "fitted_share": "its share then, %", "share": "now, %"}
    frame = mix.assign(**{name: 100 * mix[name] for name in shares})
    table = make_table(
        frame.rename(columns=shares | {"level": "largest change"}),
        note="Moved is the share of the book that must change level to restore the old mix.",
        decimals=dict.fromkeys(shares.values(), 1),
    )
    shifted = mix.index[mix["shifted"]]
    return [table, Pairs([mix_chart(shares_of(monitoring, name), name) for name in shifted])]


def _new_levels(monitoring: Monitoring) -> list[Block]:
    word = volume_word(model_of(monitoring.tariff))
    table = monitoring.new_levels.rename(columns={"priced_as": "priced as", "volume": word})
    text = "The tariff lacks these levels. Check that none is an old level under a new spelling."
    return [Text(text), make_table(table)] if len(table) else []
