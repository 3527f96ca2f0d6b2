"""The sections of a report that show a fit's terms."""

from __future__ import annotations

import numpy as np
import pandas as pd

from glmcred._arrays import Floats
from glmcred._messages import counted
from glmcred.charts.checks import sample_rows
from glmcred.charts.levels import caterpillar_chart, credibility_chart, shrinkage_chart
from glmcred.charts.marks import Chart
from glmcred.charts.term_view import TermView
from glmcred.charts.terms import term_chart
from glmcred.fitting.result import Fit, before_grouping, fitted_of
from glmcred.report.page import Block, PageSection, Pairs, Text
from glmcred.report.tables import HtmlTable, make_table, suitable_decimals, volume_decimals
from glmcred.tariff.core import Tariff, model_of, scorer_of, terms_of
from glmcred.tariff.model import Part
from glmcred.tariff.scoring import Quotes

_NAMED_LEVELS = 18
SPREAD_ROWS = 200_000
_TAIL = 0.05


def term_views(tariff: Tariff) -> list[TermView]:
    return [
        TermView(name, model_of(tariff), part, term, tariff.table(name))
        for name, (part, term) in terms_of(tariff).items()
    ]


def spreads(fit: Fit, views: list[TermView]) -> pd.DataFrame:
    """For each term of the mean, the range of its effect over the middle 90% of the volume.

    Terms come widest first. A term with numbers in it is measured from its mean effect.
    """
    problem, found = fitted_of(fit).problem, {}
    weight = problem.regression.observations.weight
    at = sample_rows(len(weight), SPREAD_ROWS)
    quotes = Quotes(scorer_of(fit.tariff), problem.portfolio.table.take(at))
    for view in views:
        term = view.term
        if view.part is view.model.zero:
            continue
        if any(column.numbers for column in term.columns):
            ((_, effects),) = quotes.effects(Part(intercept=0.0, terms=[term]))
            effects, volume = effects - np.average(effects, weights=weight[at]), weight[at]
        else:
            effects, volume = np.array(term.columns[0].effects), np.array(term.volume)
            if not term.credibility:
                effects, volume = np.delete(effects, term.flagged), np.delete(volume, term.flagged)
        if not len(effects):
            continue
        low, high = _middle(effects, volume)
        found[view.name] = {
            "kind": "multi-level" if term.credibility else "factor" if term.factors else "number",
            "levels": len(term.volume) if term.factors else np.nan,
            "low": view.scaled(low),
            "high": view.scaled(high),
            "spread": view.scaled(high - low),
        }
    frame = pd.DataFrame.from_dict(found, orient="index").rename_axis("term")
    return frame.sort_values("spread", ascending=False, kind="stable") if found else frame


def _middle(effects: Floats, volume: Floats) -> Floats:
    order = np.argsort(effects)
    share = np.cumsum(volume[order]) / volume.sum()
    return effects[order[np.searchsorted(share, [_TAIL, 1 - _TAIL])]]


def ordinary_section(fit: Fit, views: list[TermView], title: str, text: str) -> PageSection:
    """A chart for each term, and one table of the factors. Numbers are among the coefficients."""
    if not views:
        return PageSection(title, [])
    blocks: list[Block] = [
        Text(text),
        Pairs([term_chart(v, fit) for v in views]),
    ]
    if factors := [view for view in views if view.has_intercept]:
        frame = pd.concat(map(_factor_rows, factors), keys=[v.name for v in factors])
        note = "Observed and expected are per unit of volume. Lower and upper bound a 95% interval."
        note += " A blank level has no finite estimate." * any(v.term.flagged for v in factors)
        frame = frame.rename_axis(["term", "level"])
        blocks.append(_level_table(factors[0], frame, "The factors' levels", note))
    return PageSection(title, blocks)


def _factor_rows(view: TermView) -> pd.DataFrame:
    frame = view.table.set_axis(view.labels)
    frame.loc[frame["flagged"], view.column] = np.nan
    frame.loc[frame["flagged"] | (frame["se"] == 0), ["lower", "upper"]] = np.nan
    return frame.drop(columns=["se", "flagged"])


def level_decimals(view: TermView, frame: pd.DataFrame) -> dict[str, int]:
    """For the columns of a table of levels."""
    rates = suitable_decimals(frame["expected"].to_numpy())
    estimates = 3
    if view.link.additive and view.has_intercept:
        estimates = max(rates, suitable_decimals(frame["effect"].to_numpy(), 2))
    decimals = dict.fromkeys(
        [view.measure, "raw", "lower", "upper", "combined", "filed"], estimates
    )
    volume = volume_decimals(frame["volume"].to_numpy())
    return decimals | {"volume": volume, "observed": rates, "expected": rates, "Z": 3}


def _level_table(view: TermView, frame: pd.DataFrame, title: str, note: str) -> HtmlTable:
    named = frame.rename(columns={view.column: view.measure, "z": "Z"})
    return make_table(named, title, note, decimals=level_decimals(view, frame))


def multi_level_sections(fit: Fit) -> list[PageSection]:
    """These show each level's own estimate. Its rating group, if it has one, stands beside it."""
    sections = []
    for view in term_views(before_grouping(fit)):
        if view.term.credibility:
            blocks: list[Block] = [Text(describe_levels(fit, view))]
            if view.has_intercept and any(view.term.columns[0].effects):
                blocks.append(Pairs(level_charts(fit, view)))
            sections.append(
                PageSection(f"Levels of {view.name}", [*blocks, _levels_table(fit, view)])
            )
    return sections


def level_charts(fit: Fit, view: TermView, *, brief: bool = False) -> list[Chart]:
    """If `brief`, the largest levels and the shrinkage alone."""
    assert view.term.credibility
    parent = view.term.credibility.parent
    against = f"against its own {parent}" if parent else "against the portfolio"
    charts = [
        caterpillar_chart(view, top=_NAMED_LEVELS).captioned(
            f"Each level {against}, after the other terms."
        )
    ]
    if not brief and len(view.table) - len(view.term.flagged) > 40:
        sound = view.table[~view.table["flagged"]]
        apart = int(((sound["lower"] > view.neutral) | (sound["upper"] < view.neutral)).sum())
        verb = "excludes" if apart < 2 else "exclude"
        caption = f"Of the {len(sound):,} intervals, {apart or 'none'} {verb} {view.neutral:g}."
        charts.append(caterpillar_chart(view).captioned(caption))
    if fitted_of(fit).method.treatment != "fixed":
        caption = f"The thinner a level, the further credibility draws it towards {view.neutral:g}."
        charts.append(shrinkage_chart(view).captioned(caption))
    if fitted_of(fit).method.treatment != "fixed" and not brief:
        caption = "Z is the weight that a level's own experience gets."
        charts.append(credibility_chart(view).captioned(caption))
    return charts


def describe_levels(fit: Fit, view: TermView) -> str:
    table = view.table
    count = f"{view.name} has {counted(len(table), 'level')}"
    if fitted_of(fit).method.treatment == "fixed":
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
        f"{volume[half].sum() / volume.sum():.1%} of the volume."
    )


def _levels_table(fit: Fit, view: TermView) -> HtmlTable:
    """Largest first, so that the page that prints is the one that matters."""
    assert view.term.credibility
    frame, parent = view.table.copy(), view.term.credibility.parent
    dropped = [
        "flagged",
        *["se"] * view.has_intercept,
        *["z"] * (fitted_of(fit).method.treatment == "fixed"),
    ]
    notes = ["Largest first. Observed and expected are per unit of volume."]
    if view.has_intercept and fitted_of(fit).method.treatment != "fixed":
        frame.insert(3, "raw", view.raw)
        notes.append("Raw is the level's own experience, after the other terms and any tier above.")
        if any(t.credibility and t.credibility.parent == view.name for t in view.part.terms):
            notes.append("It weights the levels of the tier below by their credibility.")
    if view.has_intercept:
        notes.append("Lower and upper bound a 95% interval.")
    if parent and view.has_intercept:
        notes.append(f"Combined includes the {view.measure} of each tier above.")
    else:
        dropped.append("combined")
    if fitted_of(fit).options.groups and "group" in (filed := fit.tariff.table(view.name)):
        frame = frame.assign(group=filed["group"], filed=filed["combined"])
        notes.append("Filed is what the tariff charges for the level's rating group.")
    if view.term.flagged:
        frame["note"] = np.where(frame["flagged"], "no estimate", "")
    frame = frame.drop(columns=dropped).sort_values("volume", ascending=False, kind="stable")
    return _level_table(view, frame, f"Every level of {view.name}", " ".join(notes))
