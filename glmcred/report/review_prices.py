"""The sign-off's sections on what the proposed tariff does to prices."""

from __future__ import annotations

import numpy as np
import pandas as pd

from glmcred.assessment.impact import Impact
from glmcred.assessment.sign_off import UNCHANGED, RateChange, rating_columns
from glmcred.charts.changes import bar_chart, old_and_new_chart
from glmcred.charts.marks import BLUE, GREY, ORANGE, Chart
from glmcred.errors import GlmcredError
from glmcred.report.page import Block, Facts, KeyFigure, Notes, Pairs, Text
from glmcred.report.tables import HtmlTable, figure_text, make_table
from glmcred.report.tariff_page import basis_facts, origin
from glmcred.table.levels import label
from glmcred.tariff.core import Tariff, model_of
from glmcred.tariff.differences import differences
from glmcred.tariff.entries import members_of
from glmcred.tariff.operations import AveragedOver

_SEGMENTS, _MOVERS, _CARRIERS = 15, 5, 8  # the most that are shown
_LONG = 5  # years to the full price, from which they are taken together
_CHANGE = "change, %"
_RULES = ("premium rules", "renewal cap")
_SIDES = {"up": "rise held back", "down": "fall held back", "ceiling": "new business price"}


def signed(share: float) -> str:
    return f"{share:+z.1%}".replace("-", "−")


def key_figures(impact: Impact) -> list[KeyFigure]:
    rows, moves = impact.rows, impact.rows["change"].round(12)
    average = f"from {figure_text(rows['current'].mean())}"
    return [
        KeyFigure(
            "Total premium", signed(impact.overall), f"to {figure_text(rows['proposed'].sum())}"
        ),
        KeyFigure("Average premium", figure_text(rows["proposed"].mean()), average),
        KeyFigure(
            "Pay more", f"{(moves >= UNCHANGED).mean():.1%}", f"at most {signed(moves.max())}"
        ),
        KeyFigure(
            "Pay less", f"{(moves < -UNCHANGED).mean():.1%}", f"at most {signed(moves.min())}"
        ),
    ]


def _in_percent(frame: pd.DataFrame, title: str = "", note: str = "") -> HtmlTable:
    frame = frame.assign(change=100 * frame["change"]).rename(columns={"change": _CHANGE})
    return make_table(frame, title, note, decimals={_CHANGE: 1})


def winners(change: RateChange) -> list[Block]:
    if (impact := change.impact) is None:
        return []
    columns, bands = rating_columns(change), impact.distribution()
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
        # The other columns may well name the policyholder. Levels get no thousands separator.
        shown = movers.iloc[:, 3:]
        shown = shown.loc[:, [name in columns for name in shown]].astype(object).map(label)
        risks = [", ".join(f"{k} {v}" for k, v in row.items()) for _, row in shown.iterrows()]
        movers = movers.iloc[:, :3].assign(risk=risks)
        title = "The policies that rise most and fall most"
        blocks.append(_in_percent(movers.rename_axis("row"), title))
    return blocks


def segments(change: RateChange) -> list[Block]:
    if (table := change.segments) is None or change.impact is None or table.empty:
        return []
    most = table.head(_SEGMENTS).sort_values("change", ascending=False)
    moves = most["change"].to_numpy()
    chart = bar_chart(list(most.index), 0 * moves, moves, "Change by segment", "change in premium")
    note = f"These are furthest from the overall change of {signed(change.impact.overall)}."
    if change._by is not None:
        return [chart, _in_percent(table, note=note.replace("These", "The first"))]
    return [Pairs([chart, _in_percent(most[["policies", "change"]], note=note)])]


def renewals(change: RateChange) -> list[Block]:
    if change._table is None or change.current is None:
        return []
    if (caps := change.caps) is None:
        return [Text("There is no renewal cap, so a renewal pays the same as new business.")]
    rows = change.proposed.renewals(change._table, unseen=change._unseen)
    # As new business is quoted: rounded, and with no off-balance.
    gaps = (rows["premium"] / rows["uncapped"] - 1).round(9)
    sides = {"more": gaps > 0, "the same": gaps == 0, "less": gaps < 0}
    against = pd.DataFrame(
        [
            (
                on_side.sum(),
                100 * on_side.mean(),
                100 * gaps[on_side].mean(),
                100 * gaps[on_side].abs().max(),
            )
            for on_side in sides.values()
        ],
        pd.Index(list(sides), name="a renewal pays"),
        ["policies", "share, %", "average gap, %", "widest gap, %"],
    )
    text = (
        f"Against the same quote as new business, {sides['more'].mean():.1%} of renewals pay more."
    )
    decimals = dict.fromkeys(against.columns[1:], 1)
    blocks: list[Block] = [Text(text), make_table(against, decimals=decimals)]
    if caps.empty:
        return blocks
    gap = (caps["uncapped"] - caps["premium"]).groupby("cap").sum()
    text = (
        f"Those held back from a rise pay {figure_text(gap.get('up', 0.0))} less than their full "
        f"price, and those held back from a fall pay {figure_text(0 - gap.get('down', 0.0))} more."
    )
    frame = caps.reset_index()
    years = [f"{n:.0f}" if n < _LONG else f"{_LONG} or more" for n in frame["years"]]
    frame = frame.assign(cap=frame["cap"].map(_SIDES), years=years)
    frame = frame.groupby(["cap", "years"], sort=False).sum()
    frame = frame.rename_axis(["limit", "years to full price"])
    note = (
        "Years count this renewal, and suppose that the tariff and the cap stay as they are. The "
        "full price is the uncapped one, before the off-balance, so it may be reached at once."
    )
    return [*blocks, Text(text), make_table(frame, note=note)]


def proxies(change: RateChange) -> list[Block]:
    tables = [each for each in (change._policies, change._review.experience) if each is not None]
    if not tables:
        return []
    steps = (step for each in members_of(model_of(change.proposed)) for step in each.adjustments)
    averaged = [s.operation.column for s in steps if isinstance(s.operation, AveragedOver)]
    blocks: list[Block] = []
    for column in dict.fromkeys([*averaged, *change._review.proxies]):
        table = next((each for each in tables if each.has(column)), tables[0])
        try:
            check = change.proposed.proxy_check(column, table)
        except GlmcredError as error:
            blocks.append(Text(f"The prices cannot be shown by {column}. {error}"))
            continue
        levels = check.levels.assign(share=100 * check.levels["share"])
        levels = levels.rename(columns={"share": "share, %", "price": "average price"})
        # Of many levels, the dearest and the cheapest.
        ends = dict.fromkeys([levels["relativity"].idxmax(), levels["relativity"].idxmin()])
        parts = check.factors[list(ends)]
        rest = parts.iloc[min(_CARRIERS, len(parts) - 1) :].prod().to_frame(parts.index[-1]).T
        parts = pd.concat([parts.iloc[:-1].head(_CARRIERS), rest]).rename_axis("factor")
        note = "Each factor's part in a level's relativity. A column's product is the whole."
        blocks += [
            Text(check.summary()),
            Pairs(
                [
                    make_table(levels, decimals={"share, %": 1, "relativity": 3}),
                    make_table(parts, note=note, decimals=dict.fromkeys(parts, 3)),
                ]
            ),
        ]
    return blocks or [Text("No column was named in proxies, so none was checked.")]


def tables(change: RateChange) -> list[Block]:
    if not isinstance(change.current, Tariff):
        return _proposed_values(change.proposed)
    old, new = model_of(change.current), model_of(change.proposed)
    frame = differences(old, new, unchanged=True)
    idle = frame["term"].isin(_RULES) & ~frame[["old", "new"]].fillna(0).any(axis=1)
    frame = frame[~idle].set_index(["term", "level"])
    curves = {*change.current.curves, *change.proposed.curves}
    charts: list[Chart] = []
    for term, rows in frame.groupby("term", sort=False):
        rows = rows.droplevel("term")
        same = np.allclose(rows["old"], rows["new"], rtol=1e-10, atol=0, equal_nan=True)
        drawn = change._table is not None  # Each factor has had its chart already.
        if (
            len(rows) > 1
            and not (same or drawn)
            and rows["change"].notna().any()
            and term not in _RULES
        ):
            curve = term in curves and pd.to_numeric(rows.index, errors="coerce").notna().all()
            charts.append(old_and_new_chart(rows, term, new.link.effect_name, curve=bool(curve)))
    text = (
        "Both tariffs are shown on the current one's base levels, so that only real differences "
        "appear."
    )
    frame = frame.rename(columns={"old": "current", "new": "proposed"})
    note = "A blank is a value that one of the tariffs does not have."
    decimals = {"current": 3, "proposed": 3}
    if not new.link.additive:
        frame = frame.assign(change=100 * frame["change"]).rename(columns={"change": _CHANGE})
    table = make_table(frame, "Every value", note, decimals=decimals | {_CHANGE: 1})
    return [Text(text), Pairs(charts), table]


def _proposed_values(tariff: Tariff) -> list[Block]:
    model = model_of(tariff)
    frame = differences(model, model, unchanged=True)
    frame = frame[~frame["term"].isin(_RULES)].set_index(["term", "level"])
    values = frame[["new"]].rename(columns={"new": "proposed"})
    return [
        Text("There are no current tables to set beside these."),
        make_table(values, decimals={"proposed": 3}),
    ]


def about(change: RateChange) -> list[Block]:
    facts = {}
    for name, tariff in (("Current", change.current), ("Proposed", change.proposed)):
        if tariff is None:
            continue
        if isinstance(tariff, str):
            facts[name] = f"The premiums in the column {tariff}"
        else:
            facts[name] = f"{origin(model_of(tariff))}: {tariff.formula}"
    # Each step and each model has its own section.
    steps = (s for each in members_of(model_of(change.proposed)) for s in each.adjustments)
    said = [step.description for step in steps]
    said += [note for fit in change._review.models.values() for note in fit.notes]
    rest = [note for note in change.proposed.notes if not any(text in note for text in said)]
    notes = Notes("Notes on the proposed tariff", rest)
    return [Facts(facts | basis_facts(change.proposed)), notes]
