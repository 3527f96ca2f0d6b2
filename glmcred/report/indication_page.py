"""The report on the overall rate level."""

from __future__ import annotations

import numpy as np
import pandas as pd

from glmcred.charts.changes import bar_chart
from glmcred.charts.marks import Chart
from glmcred.charts.rate_level import development_chart, trend_chart, waterfall_chart
from glmcred.ratemaking.exhibits import Workings, trend_series
from glmcred.ratemaking.indication import Indication, workings_of
from glmcred.report.page import (
    Block,
    Facts,
    KeyFigure,
    KeyFigures,
    Notes,
    Page,
    PageSection,
    Pairs,
    Text,
)
from glmcred.report.tables import HtmlTable, make_table

_LARGEST = 9  # sensitivities, so that their chart is as tall as the waterfall
_METHODS = {
    "chain_ladder": "the chain ladder",
    "bornhuetter_ferguson": "Bornhuetter-Ferguson",
    "cape_cod": "Cape Cod",
}
_DRAWN = ("frequency", "severity", "premium")


def indication_page(indication: Indication) -> Page:
    verdict, _, rest = indication.conclusion.partition(". ")
    years = workings_of(indication).experience.years
    return Page(
        title="The rate level",
        subtitle=f"Accident years {years[0]} to {years[-1]}",
        formula="",
        verdict=f"{verdict}.",
        conclusion=[Text(rest), *headline(indication), Notes("Notes", indication.notes)],
        sections=[
            PageSection("Assumptions", [Facts(indication.assumptions)]),
            PageSection("The exhibit", exhibit_blocks(indication)),
            PageSection("Development", development_blocks(indication)),
            PageSection("Trend", trend_blocks(indication)),
            PageSection("Large claims", large_claims_blocks(indication)),
            PageSection("Other assumptions", [sensitivity_table(indication)]),
        ],
    )


def headline(indication: Indication) -> list[Block]:
    """The key figures, the waterfall and the largest sensitivities."""
    priced, (lower, upper) = bool(np.isfinite(indication.change)), indication.interval
    figures = [
        KeyFigure("Indicated change", f"{indication.change:+.1%}", f"{lower:+.1%} to {upper:+.1%}"),
        KeyFigure("Loss ratio", f"{indication.loss_ratio:.1%}", "projected, at today's rates"),
        KeyFigure("Credibility", f"{indication.z:.0%}", "of the book's own claims"),
    ] * priced
    if np.isfinite(indication.premium):
        figures.append(KeyFigure("Premium needed", f"{indication.premium:,.2f}", "on average"))
    moves = indication.sensitivity["move"].head(_LARGEST) / (1 if priced else indication.premium)
    across = "move in the indicated change" if priced else "move in the premium"
    others = bar_chart(
        list(moves.index),
        0 * moves.to_numpy(),
        moves.to_numpy(),
        "What each assumption is worth",
        across,
    )
    return [
        KeyFigures(figures),
        Pairs([waterfall_chart(indication.waterfall, shares=priced), others]),
    ]


def exhibit_blocks(indication: Indication) -> list[Block]:
    def table(frame: pd.DataFrame, title: str, note: str) -> HtmlTable:
        if "chosen" in frame and frame["chosen"].all():
            frame = frame.drop(columns="chosen")
        frame = frame.rename(columns=lambda name: name.replace("_", " "))
        idle = [name for name in frame if np.allclose(frame[name].fillna(1), 1, atol=1e-12)]
        amounts = dict.fromkeys(("exposure", "earned", "claims", "losses", "projected"), 0)
        return make_table(
            frame.drop(columns=idle), title, note, decimals=dict.fromkeys(frame, 3) | amounts
        )

    return [
        table(
            indication.premium_exhibit,
            "Premium",
            "On level brings a year's premium to today's rates.",
        ),
        table(
            indication.exhibit,
            "Losses",
            "The losses in the data, times each factor, give the projected losses. Large claims "
            "replaces a year's own cost above the threshold by the average of all years.",
        ),
    ]


def development_blocks(indication: Indication) -> list[Block]:
    blocks: list[Block] = []
    for (peril, measure), ladder in workings_of(indication).experience.ladders.items():
        name = " · ".join(
            filter(None, [peril, "amounts" if measure == "amount" else "numbers of claims"])
        )
        ages, table = (
            list(map(str, ladder.triangle.columns)),
            ladder.table.dropna(axis=1, how="all"),
        )
        error = f", with a standard error of {ladder.se:,.0f}" * bool(np.isfinite(ladder.se))
        note = (
            f"By {_METHODS[ladder.method]}, with a tail of {ladder.tail:.4g}, the reserve "
            f"is {ladder.reserve:,.0f}{error}."
        )
        places = dict.fromkeys(table, 0) | {"to ultimate": 3}
        ultimates = make_table(
            table.rename(columns={"to_ultimate": "to ultimate"}), "Ultimates", note, decimals=places
        )
        factors = ladder.averages.rename_axis("factor to the next age")
        blocks += [
            make_table(
                ladder.triangle, name[0].upper() + name[1:], decimals=dict.fromkeys(ages, 0)
            ),
            make_table(factors, decimals=dict.fromkeys(ages, 3), marked=len(factors) - 1),
            Pairs([development_chart(ladder.triangle, table["ultimate"], name), ultimates]),
        ]
    text = "Each triangle is cumulative, with accident periods down it and ages across."
    return [Text(text), *blocks] if blocks else []


def trend_blocks(indication: Indication) -> list[Block]:
    work = workings_of(indication)
    if len(work.experience.years) < 2:
        return []
    charts: list[Chart] = projection_charts(indication)
    middle = work.experience.middle
    for (peril, measure), series in trend_series(work).items():
        if measure in _DRAWN and np.isfinite(slope := series.slope()):
            bases = np.where(series.bases > 0, series.bases, np.nan)
            line = {f"{np.expm1(slope):+.1%} a year": (middle, series.along(slope) / bases)}
            title = (
                "Average premium at today's rates"
                if measure == "premium"
                else f"{peril} · {measure}"
            )
            charts.append(trend_chart(title, middle, series.totals / bases, line))
    shown = (100 * indication.trends).rename(columns=lambda name: f"{name}, %")
    note = (
        "Large claims are limited. Cost is for each unit of exposure, and the loss ratio is at "
        "today's rates. The intervals are of 95%."
    )
    return [
        Pairs(charts),
        make_table(shown, "Yearly trends in the data", note, decimals=dict.fromkeys(shown, 1)),
    ]


def projection_charts(indication: Indication) -> list[Chart]:
    """Each peril's loss ratio by year, and the trend that carries it to the new rates."""
    work: Workings = workings_of(indication)
    experience, projection, chosen = work.experience, work.projection, work.assumed.chosen
    base = experience.exposure if projection.premium is None else projection.premium
    dates, charts = np.append(experience.middle, projection.accident_date), []
    for peril, each in zip(experience.perils, projection.perils, strict=True):
        losses = each.limited * each.large_load
        future = (losses * each.trend)[chosen].sum() / base[chosen].sum()
        path = future / np.append(each.trend, 1)
        lines = {
            "the trend that is used": (dates[:-1], path[:-1]),
            "to the new rates": (dates[-2:], path[-2:]),
        }
        measure = "cost" if projection.premium is None else "loss ratio at today's rates"
        charts.append(
            trend_chart(
                f"{peril.name} · {measure}",
                dates[:-1],
                losses / base,
                lines,
                percent=projection.premium is not None,
            )
        )
    return charts


def large_claims_blocks(indication: Indication) -> list[Block]:
    if (table := indication.large_claims).empty:
        return []
    shown = table.rename(index=lambda threshold: f"{threshold:,.0f}", level="threshold")
    shown = shown.assign(share=100 * table["share"].to_numpy())
    names = {"claims_above": "claims above", "cost_above": "cost above", "share": "share, %"}
    note = (
        "Over all years, developed and at the latest year's costs. Load is the factor that puts "
        "the cost above the threshold back."
    )
    return [
        make_table(
            shown.rename(columns=names),
            note=note,
            decimals={"cost above": 0, "share, %": 1, "load": 3},
        )
    ]


def sensitivity_table(indication: Indication) -> HtmlTable:
    table = indication.sensitivity
    if np.isfinite(indication.change):
        table = (100 * table).set_axis(["change, %", "move, points"], axis=1)
    return make_table(
        table, note="Each row alters one assumption.", decimals=dict.fromkeys(table, 1)
    )
