"""The report on a change of tariff, for sign-off."""

from __future__ import annotations

import numpy as np
import pandas as pd

from glmcred.assessment.impact import Impact
from glmcred.assessment.sign_off import UNCHANGED, RateChange, rating_columns, sentences
from glmcred.charts.changes import bar_chart, old_and_new_chart
from glmcred.charts.marks import BLUE, GREY, ORANGE, Chart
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
from glmcred.report.tables import HtmlTable, figure_text, make_table
from glmcred.report.tariff_page import origin, premium_rules
from glmcred.table.levels import label
from glmcred.tariff.core import Tariff, model_of
from glmcred.tariff.differences import differences

_SEGMENTS, _MOVERS = 15, 5
_CHANGE, _AGAINST = "change, %", "against current, %"
_RULES = ("premium rules", "renewal cap")


def rate_change_page(change: RateChange) -> Page:
    verdict, *rest = sentences(change)
    impact, model = change.impact, model_of(change.proposed)
    conclusion: list[Block] = [Text(" ".join(rest))] * bool(rest)
    if impact is not None:
        conclusion.append(KeyFigures(_key_figures(impact)))
    against = "the current tariff" if change.differences is not None else str(change.current)
    size = "tables only" if impact is None else f"{len(impact.rows):,} policies, each for a year"
    return Page(
        title="Rate change",
        subtitle=f"Against {against} · {size}",
        formula="",
        verdict=verdict,
        conclusion=[*conclusion, Notes("Notes", change.notes)],
        sections=[
            PageSection("From the fit to the premium", _steps(change)),
            PageSection(
                "Winners and losers", _winners(impact, rating_columns(change)) if impact else []
            ),
            PageSection("The segments that move most", _segments(change)),
            PageSection("Renewals at the cap", _caps(change)),
            PageSection("The tables, old and new", _tables(change)),
            PageSection("The two tariffs", _about(change)),
        ],
        alarms=[] if model.converged else ["A fit behind the proposed tariff did not converge."],
    )


def _signed(share: float) -> str:
    return f"{share:+z.1%}".replace("-", "−")


def _key_figures(impact: Impact) -> list[KeyFigure]:
    rows, moves = impact.rows, impact.rows["change"].round(12)
    average = f"from {figure_text(rows['current'].mean())}"
    return [
        KeyFigure(
            "Total premium", _signed(impact.overall), f"to {figure_text(rows['proposed'].sum())}"
        ),
        KeyFigure("Average premium", figure_text(rows["proposed"].mean()), average),
        KeyFigure(
            "Pay more", f"{(moves >= UNCHANGED).mean():.1%}", f"at most {_signed(moves.max())}"
        ),
        KeyFigure(
            "Pay less", f"{(moves < -UNCHANGED).mean():.1%}", f"at most {_signed(moves.min())}"
        ),
    ]


def _in_percent(frame: pd.DataFrame, title: str = "", note: str = "") -> HtmlTable:
    frame = frame.assign(change=100 * frame["change"]).rename(columns={"change": _CHANGE})
    return make_table(frame, title, note, decimals={_CHANGE: 1, _AGAINST: 1})


def _steps(change: RateChange) -> list[Block]:
    steps, model = change.steps, model_of(change.proposed)
    if steps is None or change.impact is None:
        return [Notes("Steps", [step.text for step in model.adjustments])] * bool(model.adjustments)
    current = float(change.impact.rows["current"].sum())
    levels = steps["total"].to_numpy() / current - 1
    first = "The rates as fitted." if model.sources else "The tables as they were given."
    frame = steps.assign(description=[first, *steps["description"][1:]]).set_index("step")
    frame[_AGAINST] = 100 * levels
    blocks: list[Block] = [
        Text(f"Each step is applied to the same policies, which now pay {figure_text(current)}."),
        _in_percent(frame),
    ]
    if len(steps) > 1:
        starts = np.concatenate([[0], levels[:-1], [0]])
        ends = np.append(levels, levels[-1])
        rises = [ORANGE if rise else BLUE for rise in np.diff(levels) > 0]
        names, across = [*steps["step"], "proposed"], "total against the current premium"
        colours = [GREY, *rises, GREY]
        blocks.append(bar_chart(names, starts, ends, "Step by step", across, colours=colours))
    return blocks


def _winners(impact: Impact, columns: list[str]) -> list[Block]:
    bands = impact.distribution()
    shares, middle = bands["share"].to_numpy(), len(bands) // 2
    colours = [BLUE] * middle + [GREY] + [ORANGE] * middle
    names = [name.replace("-", "−") for name in bands.index]
    chart = bar_chart(
        names, 0 * shares, shares, "Changes in premium", "share of policies", colours=colours
    )
    frame = pd.DataFrame({"policies": bands["rows"], "share, %": 100 * shares})
    frame = frame.join(bands[["current", "proposed"]]).set_axis(pd.Index(names, name="change"))
    blocks: list[Block] = [Pairs([chart, make_table(frame, decimals={"share, %": 1})])]
    if len(movers := impact.movers(_MOVERS)):
        # The other columns may well name the policyholder.
        movers = movers.loc[:, [at < 3 or name in columns for at, name in enumerate(movers)]]
        # As levels, so that a postcode or a year gets no thousands separator.
        movers = pd.concat(
            [movers.iloc[:, :3], movers.iloc[:, 3:].astype(object).map(label)], axis=1
        )
        title = "The policies that rise most and fall most"
        blocks.append(_in_percent(movers.rename_axis("row"), title))
    return blocks


def _segments(change: RateChange) -> list[Block]:
    if (table := change.segments) is None or change.impact is None or table.empty:
        return []
    most = table.head(_SEGMENTS).sort_values("change", ascending=False)
    moves = most["change"].to_numpy()
    chart = bar_chart(list(most.index), 0 * moves, moves, "Change by segment", "change in premium")
    note = f"Those furthest from the overall change of {_signed(change.impact.overall)} come first."
    return [chart, _in_percent(table, note=note)]


def _caps(change: RateChange) -> list[Block]:
    if (caps := change.caps) is None or caps.empty:
        return []
    gap = (caps["uncapped"] - caps["premium"]).groupby("cap").sum()
    text = (
        f"Those held back from a rise pay {figure_text(gap.get('up', 0.0))} less than their full "
        f"price, and those held back from a fall pay {figure_text(-gap.get('down', 0.0))} more."
    )
    frame = caps.reset_index().assign(cap=lambda f: f["cap"].map({"up": "rise", "down": "fall"}))
    frame = frame.rename(columns={"cap": "held back from a", "years": "years to full price"})
    note = (
        "Years count this renewal, and suppose that the tariff and the cap stay as they are. The "
        "full price is the uncapped one, before the off-balance, so it may be reached at once."
    )
    return [Text(text), make_table(frame, note=note)]


def _tables(change: RateChange) -> list[Block]:
    if not isinstance(change.current, Tariff):
        return []
    old, new = model_of(change.current), model_of(change.proposed)
    frame = differences(old, new, unchanged=True)
    idle = frame["term"].isin(_RULES) & ~frame[["old", "new"]].fillna(0).any(axis=1)
    frame = frame[~idle].set_index(["term", "level"])
    curves = {*change.current.curves, *change.proposed.curves}
    charts: list[Chart] = []
    for term, rows in frame.groupby("term", sort=False):
        rows = rows.droplevel("term")
        same = np.allclose(rows["old"], rows["new"], rtol=1e-10, atol=0, equal_nan=True)
        if len(rows) > 1 and not same and rows["change"].notna().any() and term not in _RULES:
            curve = term in curves and pd.to_numeric(rows.index, errors="coerce").notna().all()
            charts.append(old_and_new_chart(rows, term, new.link.effect_name, curve=bool(curve)))
    text = (
        "Both tariffs are shown on the current one's base levels, so that only real differences "
        "appear. Each table that both have, and that changes, has a chart."
    )
    frame = frame.rename(columns={"old": "current", "new": "proposed"})
    note = "A blank is a value that one of the tariffs does not have."
    decimals = {"current": 3, "proposed": 3}
    if not new.link.additive:
        frame = frame.assign(change=100 * frame["change"]).rename(columns={"change": _CHANGE})
    table = make_table(frame, "Every value", note, decimals=decimals | {_CHANGE: 1})
    return [Text(text), Pairs(charts), table]


def _about(change: RateChange) -> list[Block]:
    facts = {}
    for name, tariff in (("Current", change.current), ("Proposed", change.proposed)):
        if tariff is None:
            continue
        if isinstance(tariff, str):
            facts[name] = f"The premiums in the column {tariff}"
        else:
            facts[name] = f"{origin(model_of(tariff))}: {tariff.formula}"
    return [
        Facts(facts),
        *premium_rules(model_of(change.proposed)),
        Notes("Notes on the proposed tariff", change.proposed.notes),
    ]
