"""The sections of a report that show the multi-level factors."""

from __future__ import annotations

import numpy as np
import pandas as pd

from glmcred._messages import counted
from glmcred.charts.factors import factor_chart
from glmcred.charts.levels import caterpillar_chart, credibility_chart, shrinkage_chart
from glmcred.charts.marks import Chart
from glmcred.charts.term_view import TermView, term_views, volume_word
from glmcred.report.page import Block, PageSection, Pairs, Text
from glmcred.report.tables import (
    HtmlTable,
    informative,
    make_table,
    suitable_decimals,
    volume_decimals,
)
from glmcred.tariff.core import Tariff

_NAMED_LEVELS = 18


def level_decimals(view: TermView, frame: pd.DataFrame) -> dict[str, int]:
    """For the columns of a table of levels."""
    rates = suitable_decimals(frame["expected"].to_numpy()) if "expected" in frame else 0
    estimates = 3
    if view.link.additive and "effect" in frame:
        estimates = max(rates, suitable_decimals(frame["effect"].to_numpy(), 2))
    names = [view.measure, "raw", "lower", "upper", "combined", "filed"]
    volume = volume_decimals(frame["volume"].to_numpy()) if "volume" in frame else 0
    decimals = {"volume": volume, "observed": rates, "expected": rates, "Z": 3}
    return dict.fromkeys(names, estimates) | decimals


def level_table(view: TermView, frame: pd.DataFrame, title: str, note: str) -> HtmlTable:
    """A table of levels, under the headings that suit the term's link."""
    word, places = volume_word(view.model), level_decimals(view, frame)
    named = frame.rename(columns={view.column: view.measure, "z": "Z", "volume": word})
    return make_table(named, title, note, decimals=places | {word: places["volume"]})


def multi_level_sections(
    tariff: Tariff, filed: Tariff | None = None, views: list[TermView] | None = None
) -> list[PageSection]:
    """Each level's own estimate. What `filed` charges for its rating group stands beside it."""
    sections = []
    for view in views or term_views(tariff):
        if view.is_multi_level:
            blocks: list[Block] = [Text(describe_levels(view))]
            if view.has_intercept and any(view.term.columns[0].effects) and any(view.term.volume):
                blocks.append(Pairs(level_charts(view)))
            blocks.append(_levels_table(view, filed))
            sections.append(PageSection(f"Levels of {view.name}", blocks))
    return sections


def level_charts(view: TermView, *, brief: bool = False) -> list[Chart]:
    """If `brief`, the largest levels and the shrinkage alone."""
    assert view.term.credibility
    parent = view.term.credibility.parent
    against = f"against its own {parent}" if parent else "against the portfolio"
    caption = f"Each level {against}, after the other terms."
    if brief:
        charts = [caterpillar_chart(view, top=_NAMED_LEVELS).captioned(caption)]
    else:
        charts = [
            factor_chart(view).captioned(f"{caption} Below are its observed and fitted rates.")
        ]
    if not brief and len(view.table) - len(view.term.flagged) > 40:
        sound = view.table[~view.table["flagged"]]
        apart = int(((sound["lower"] > view.neutral) | (sound["upper"] < view.neutral)).sum())
        verb = "excludes" if apart < 2 else "exclude"
        caption = f"Of the {len(sound):,} intervals, {apart or 'none'} {verb} {view.neutral:g}."
        charts.append(caterpillar_chart(view).captioned(caption))
    if view.shrunk and view.has_raw:
        caption = f"The thinner a level, the further credibility draws it towards {view.neutral:g}."
        charts.append(shrinkage_chart(view).captioned(caption))
    if view.shrunk and not brief:
        caption = "Z is the weight that a level's own experience gets."
        charts.append(credibility_chart(view).captioned(caption))
    return charts


def describe_levels(view: TermView) -> str:
    table = view.table
    count = f"{view.name} has {counted(len(table), 'level')}"
    if not any(view.term.volume):
        other = view.scaled(np.array([view.term.columns[0].absent]))[0]
        return f"{count}. Any other level has a {view.measure} of {other:.4g}."
    if not view.shrunk:
        lost = len(view.term.flagged)
        rest = f", except {lost:,} with no finite estimate, priced as the tier above" * bool(lost)
        return f"{count}. As fixed effects they are priced on their own experience alone{rest}."
    if not any(any(column.effects) for column in view.term.columns):
        return f"{count}, which differ no more than chance would make them. None moves a price."
    if not view.has_intercept:
        return f"{count}, each with its own slope."
    if len(view.term.columns) > 1:
        return (
            f"{count}, each with slopes. A level's {view.measure} holds where their numbers are 0."
        )
    z, volume = table["z"].to_numpy(), table["volume"].to_numpy()
    half = z >= 0.5
    text = f"{count}, with a median credibility Z of {np.median(z):.2g}. "
    if not half.any():
        return f"{text}None reaches 0.5; the highest is {z.max():.2g}."
    return (
        f"{text}Z is 0.5 or more for {half.sum():,} of them, with "
        f"{volume[half].sum() / volume.sum():.1%} of the exposure."
    )


def _levels_table(view: TermView, filed: Tariff | None) -> HtmlTable:
    """Largest first, so that the page that prints is the one that matters."""
    assert view.term.credibility
    frame, parent = view.table.copy(), view.term.credibility.parent
    dropped = [
        "flagged",
        *["se"] * view.has_intercept,
        *["z"] * (not view.shrunk),
    ]
    notes = ["Largest first. Observed and expected are per unit of exposure."] * any(
        view.term.volume
    )
    if view.has_intercept and view.shrunk and view.has_raw:
        frame.insert(3, "raw", view.raw)
        notes.append("Raw is the level's own experience, after the other terms and any tier above.")
        if any(t.credibility and t.credibility.parent == view.name for t in view.part.terms):
            notes.append("It weights the levels of the tier below by their credibility.")
    if view.has_intercept and frame["lower"].notna().any():
        notes.append("Lower and upper bound a 95% interval.")
    if parent and view.has_intercept:
        notes.append(f"Combined includes the {view.measure} of each tier above.")
    else:
        dropped.append("combined")
    if filed is not None and "group" in (grouped := filed.table(view.name)):
        frame = frame.assign(group=grouped["group"], filed=grouped["combined"])
        notes.append("Filed is what the tariff charges for the level's rating group.")
    if view.term.flagged:
        frame["note"] = np.where(frame["flagged"], "no estimate", "")
    frame = frame.drop(columns=dropped).sort_values("volume", ascending=False, kind="stable")
    return level_table(view, informative(frame), f"Every level of {view.name}", " ".join(notes))
