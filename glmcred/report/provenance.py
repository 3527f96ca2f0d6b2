"""The sections that say where a fit came from: the extracts behind it, and the search for it."""

from __future__ import annotations

from typing import TYPE_CHECKING

import pandas as pd

from glmcred._messages import counted, quietly
from glmcred.charts.changes import gains_chart
from glmcred.errors import GlmcredError
from glmcred.report.page import Block, Facts, Notes, PageSection, Text
from glmcred.report.tables import HtmlTable, make_table
from glmcred.selection.record import SearchRecord, second_search
from glmcred.tariff.model import Model

if TYPE_CHECKING:
    from glmcred.portfolio.extracts import PreparedBook

_CENTS = {"rows": 0, "claims": 0, "exposure": 2, "premium": 2, "amount": 2}
_CHARTED = 20


def reconciliation_section(book: PreparedBook | None, model: Model) -> PageSection:
    """From the extracts to the prepared tables, and on to each fit behind a tariff."""
    if book is None:
        return PageSection("", [])
    text = "The first row is what the extracts hold. Each step changes it, down to the last row."
    blocks: list[Block] = [Text(text), ledger(book.reconciliation, "")]
    blocks += [ledger(frame, name) for name, frame in book.by_peril.items()]
    if model.sources:
        blocks.append(_fitted(book, model))
    return PageSection("From the extracts to the fit", [*blocks, Notes("Notes", book.notes)])


def ledger(frame: pd.DataFrame, title: str, note: str = "") -> HtmlTable:
    return make_table(
        frame.rename_axis("step"), title, note, decimals=_CENTS, marked=len(frame) - 1
    )


def _fitted(book: PreparedBook, model: Model) -> HtmlTable:
    """Each fit's response beside the prepared total that is nearest to it."""
    totals = {
        f"{name}{f' of {peril}' * bool(peril)}": float(frame[name].iloc[-1])
        for peril, frame in {"": book.reconciliation, **book.by_peril}.items()
        for name in ("claims", "amount")
    }
    rows = []
    for source in model.sources:
        gaps = {name: source.actual - total for name, total in totals.items()}
        nearest = min(gaps, key=lambda name: abs(gaps[name]))
        rows.append((source.rows, source.volume, source.actual, nearest, gaps[nearest]))
    columns = ["rows", "exposure or claims", "response", "nearest prepared total", "difference"]
    index = pd.RangeIndex(1, len(rows) + 1, name="fit")
    return make_table(
        pd.DataFrame(rows, index, columns),
        "What was fitted",
        "A difference means that the fit left rows out, or took only some of the prepared ones.",
        decimals=dict.fromkeys(["exposure or claims", "response", "difference"], 2),
    )


def search_section(record: SearchRecord | None) -> PageSection:
    """What a search tried, what each term gains, and how it does on rows that it never saw."""
    if record is None:
        return PageSection("", [])
    tried = record.tried.rename_axis("term")
    kept, out = (tried[tried["kept"] == each].drop(columns="kept") for each in (True, False))
    text = (
        f"The search tried {counted(len(tried), 'term')} and kept {len(kept):,}. A term's gain is "
        "the log-likelihood that it adds to the others, net of what noise would add. Gains are "
        "measured on the rows that were searched."
    )
    blocks: list[Block] = [Facts({"Candidates": record.candidates}), Text(text)]
    blocks += [Notes("Warnings", record.warnings), _held_out(record)]
    if len(gains := kept["gain"].dropna().nlargest(_CHARTED)):
        blocks.append(gains_chart(gains))
    for title, frame in (("Kept", kept), ("Left out", out)):
        frame = frame.replace("", None).dropna(axis=1, how="all")
        frame = frame.rename(columns={"edf": "effective parameters"})
        decimals = {"gain": 1, "effective parameters": 1}
        blocks += [make_table(frame, title, decimals=decimals)] * bool(len(frame))
    return PageSection("The search", blocks)


def _held_out(record: SearchRecord) -> Block:
    try:
        with quietly():
            table = record.held_out()
    except GlmcredError as error:
        return Text(f"There are no held-out figures. {error}")
    return make_table(
        pd.DataFrame({"deviance": table["deviance"], "explained, %": 100 * table["explained"]}),
        "On rows held out",
        "The whole search was repeated without a fifth of the rows, chosen by "
        f"{second_search(record).rates.unit}, which it then priced.",
        decimals={"explained, %": 2},
    )
