"""The sign-off's sections on the data, and on how to make the review again."""

from __future__ import annotations

from importlib.metadata import version

import numpy as np
import pandas as pd

from glmcred._messages import counted, listing
from glmcred._version import __version__
from glmcred.assessment.review import Review
from glmcred.assessment.sign_off import RateChange
from glmcred.expressions.syntax import columns_of, parse_expression
from glmcred.portfolio.extracts import PreparedBook
from glmcred.portfolio.extracts.book import StoredBook, history_of
from glmcred.report.page import Block, Code, Facts, Notes, Text
from glmcred.report.provenance import ledger
from glmcred.report.tables import figure_text, make_table
from glmcred.report.tariff_page import quote_columns
from glmcred.table.dates import day_text
from glmcred.tariff.core import model_of
from glmcred.tariff.entries import columns_read

_LIBRARIES = ("numpy", "scipy", "pandas")
_DIGITS = 16  # of a fingerprint, which are ample to tell two files apart


def data_blocks(change: RateChange) -> list[Block]:
    book, blocks = change._review.book, _dictionary(change)
    if book is not None:
        text = "The first row is what the extracts hold. Each step changes it, down to the last."
        blocks.append(ledger(book.reconciliation, "From the extracts to the book", text))
        if book.by_peril:
            ends = {
                (name, f"{column} {place}"): frame[column].iloc[at]
                for name, frame in book.by_peril.items()
                for column in ("claims", "amount")
                for at, place in ((0, "in the extracts"), (-1, "in the book"))
            }
            frame = pd.Series(ends).unstack(sort=False).rename_axis("peril")
            blocks.append(make_table(frame, "By peril", decimals=dict.fromkeys(frame, 0)))
        blocks += [Facts(assumptions(book)), Notes("What was decided in preparing", book.notes)]
    return blocks


def _dictionary(change: RateChange) -> list[Block]:
    frame, review = quote_columns(change.proposed), change._review
    if frame.empty:
        return []
    table = change._policies if review.experience is None else review.experience
    if table is not None:
        frame["missing, %"] = [
            100 * np.mean(table.labels(name).codes < 0) if table.has(name) else np.nan
            for name in frame.index
        ]
    model = model_of(change.proposed)
    if model.perils:
        read = {
            peril.name: columns_read(peril.model) for peril in model.perils if not peril.averaged
        }
        covers = {p.name: columns_of(parse_expression(p.cover)) for p in model.perils if p.cover}
        read |= {f"the cover of {name}": list(columns) for name, columns in covers.items()}
        read |= {"the renewal cap": [model.renewal.current]} if model.renewal else {}
        frame["used for"] = [", ".join(p for p in read if name in read[p]) for name in frame.index]
    return [make_table(frame, "The columns of a quote", decimals={"missing, %": 1})]


def assumptions(book: PreparedBook) -> dict[str, str]:
    """What was done to the claims before they were fitted."""
    history = history_of(book)
    costs, perils = history.costs, book.perils or ("",)

    def each(texts: list[str]) -> str:
        if len(set(texts)) == 1:
            return texts[0]
        return "; ".join(f"{p}: {text}" for p, text in zip(perils, texts, strict=True))

    developed, trend = "None. The claims are taken as complete.", "None."
    if costs.ladders or any(costs.development + costs.reported):
        raised = history.paid @ history.development.amounts / (history.paid.sum() or np.nan) - 1
        how = "Estimated from triangles" if costs.ladders else "By typed factors"
        developed = f"{how}. It adds {raised:.1%} to the amounts."
    if costs.trend_to is not None:
        rates = each([f"{rate:.1%}" for rate in costs.trend])
        trend = f"{rates} a year, to {day_text(costs.trend_to)}."
    large = "No claim is capped."
    if np.isfinite(costs.cap).any():
        limits = zip(perils, costs.cap, strict=True)
        caps = [f"{cap:,.0f}" + f" for {p}" * bool(p) for p, cap in limits if np.isfinite(cap)]
        fate = "spread back over the claims" if costs.spread_excess else "left out"
        large = f"The cap is {', '.join(caps)}. The excess is {fate}."
    return {
        "Development": developed,
        "Trend in the fitted claims": trend,
        "Large claims": large,
        "Recoveries": "They are netted off." if costs.spread_recoveries else "They are left out.",
        "Unmatched claims": unmatched_text(book),
    }


def unmatched_text(book: PreparedBook) -> str:
    _, _, amounts = (history := history_of(book)).unmatched
    if not len(amounts):
        return "Every claim of the period found its cover."
    share = amounts.sum() / ((amounts.sum() + history.paid.sum()) or np.nan)
    text = (
        f"No cover was found for {counted(len(amounts), 'payment')} of {figure_text(amounts.sum())}"
        f" in all, or {share:.1%} of the amount. They are not fitted."
    )
    if isinstance(book, StoredBook):
        return text
    reasons = book.unmatched["reason"].value_counts()
    return f"{text} The reasons are: {listing(f'{k} ({v:,})' for k, v in reasons.items() if v)}."


def recipe_blocks(change: RateChange) -> tuple[list[Block], list[Block]]:
    """The section on reproducing the review, and the appendix that holds its spec."""
    review: Review = change._review
    recipe = review.recipe() if review.recipe else None
    libraries = ", ".join(f"{name} {version(name)}" for name in _LIBRARIES)
    about = {"Software": f"glmcred {__version__}, with {libraries}"}
    about |= {f"SHA-256 of {name}": text for name, text in (recipe.files if recipe else {}).items()}
    text = "This review was not made from a spec, so keep the program that made it."
    if recipe and recipe.spec:
        text = "Run glmcred fit on the spec in the last appendix, with these files beside it."
    blocks: list[Block] = [Text(text), Facts(about)]
    sources = [(name, model_of(fit.tariff).sources[0]) for name, fit in review.models.items()]
    sources = sources or [(str(at), s) for at, s in enumerate(model_of(change.proposed).sources, 1)]
    if sources:
        rows = [(name, s.rows, s.actual, s.fingerprint[:_DIGITS]) for name, s in sources]
        frame = pd.DataFrame(rows, columns=["model", "rows", "response", "fingerprint"])
        note = "A fingerprint changes if any value that the model read changes."
        blocks.append(make_table(frame, note=note, decimals={"response": 0}))
    return blocks, [Code(recipe.spec)] if recipe and recipe.spec else []
