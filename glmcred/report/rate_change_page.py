"""The record of a rate review, for sign-off."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np

from glmcred._messages import counted, listing, quietly
from glmcred.assessment.perils import unrated_perils
from glmcred.assessment.sign_off import RateChange, sentences
from glmcred.ratemaking import Indication
from glmcred.ratemaking.prices import untaxed_share
from glmcred.report import indication_page, review_data, review_prices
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
    Words,
)
from glmcred.report.provenance import ledger
from glmcred.report.review_factors import Judgements
from glmcred.report.review_models import checks_of, model_blocks
from glmcred.report.tariff_page import basis_facts, premium_rules
from glmcred.tariff.core import model_of
from glmcred.tariff.entries import as_typed

_WORDS = ("purpose", "authors", "limits")
_NEAR = 0.01  # A change within a point of the indicated one counts as following it.
_DISCLAIMER = (
    "This report sets out the evidence. It does not say that the review meets any law or standard "
    "of practice: that is for those who sign it."
)


def rate_change_page(change: RateChange) -> Page:
    with quietly():  # Making the fits and pricing the policies has said it all.
        return _page(change)


def _page(change: RateChange) -> Page:
    review, model, judgements = change._review, model_of(change.proposed), Judgements(change)
    verdict, *rest = sentences(change)
    need, book = review.indication, review.book
    reproduction, spec = review_data.recipe_blocks(change)
    ledgers = [ledger(frame, name) for name, frame in (book.by_peril if book else {}).items()]
    sound = model.converged and all(fit.converged for fit in review.models.values())
    return Page(
        title="New tariff" if change.current is None else "Rate change",
        subtitle=_subtitle(change),
        formula="",
        verdict=verdict,
        conclusion=[
            *([Text(" ".join(rest))] if rest else []),
            KeyFigures(_key_figures(change)),
            Facts(_grounds(change)),
            Notes("To weigh before signing", [*_cautions(change, judgements), *change.notes]),
        ],
        sections=[
            PageSection("Purpose, authors and limits", _words(change)),
            PageSection("The data", review_data.data_blocks(change)),
            PageSection("The indication", _indication(need) if need else []),
            PageSection("The models", model_blocks(review)),
            PageSection("The rating factors", judgements.factor_blocks()),
            PageSection(
                "From the fit to the premium", [*judgements.step_blocks(), *premium_rules(model)]
            ),
            PageSection("Winners and losers", review_prices.winners(change)),
            PageSection("The segments that move most", review_prices.segments(change)),
            PageSection("Renewals and new business", review_prices.renewals(change)),
            PageSection("The proxy check", review_prices.proxies(change)),
            PageSection("How to reproduce it", reproduction),
            PageSection("The tables, old and new", review_prices.tables(change), appendix=True),
            PageSection("What the tariff prices", review_prices.about(change), appendix=True),
            PageSection("Each peril's reconciliation", ledgers, appendix=True),
            PageSection(
                "The indication's workings", _workings(need) if need else [], appendix=True
            ),
            PageSection("The spec", spec, appendix=True),
        ],
        alarms=[] if sound else ["A fit behind the proposed tariff did not converge."],
        formal=True,
    )


def _subtitle(change: RateChange) -> str:
    table, current = change._table, change.current
    size = "Tables only" if table is None else f"{len(table):,} policies, each for a year"
    if current is None:
        return size
    against = f"the column {current}" if isinstance(current, str) else "the current tariff"
    return f"Against {against} · {size[0].lower()}{size[1:]}"


def _key_figures(change: RateChange) -> list[KeyFigure]:
    figures = review_prices.key_figures(change.impact) if change.impact else []
    if (need := change._review.indication) and np.isfinite(need.change):
        interval = " to ".join(map(review_prices.signed, need.interval))
        figures.insert(1, KeyFigure("Indicated", review_prices.signed(need.change), interval))
    return figures


def _grounds(change: RateChange) -> dict[str, str]:
    """What the level rests on."""
    review, basis = change._review, basis_facts(change.proposed)
    need, grounds = review.indication, {}
    if need:
        grounds["Indication"] = need.conclusion
    if planned := basis.get("Planned loss ratio"):
        others = unrated_perils(model_of(change.proposed))
        claims = "claims" + f" other than {listing(others)}" * bool(others)
        if need and need.exhibit["unmatched"].ne(1).any():
            claims += ", without the unmatched ones"
        grounds["Planned loss ratio"] = f"{planned}: the {claims}, over the whole price."
    if day := basis.get("At the costs of"):
        trend = basis.get("Yearly trend")
        grounds["Trend"] = f"The costs are those of {day}." + f" Each year: {trend}." * bool(trend)
    elif review.book:
        grounds["Trend"] = "None. The costs are those of the experience."
    if review.book:
        assumed = review_data.assumptions(review.book)
        grounds |= {key: assumed[key] for key in ("Development", "Unmatched claims")}
    return grounds


def _cautions(change: RateChange, judgements: Judgements) -> Iterator[str]:
    review, need = change._review, change._review.indication
    yield from _level_cautions(change, need) if need else ()
    if misfits := judgements.misfits:
        yield f"The claims depart from the fitted relativities of {listing(misfits)}, beyond noise."
    checks = {name: checks_of(review, name) for name in review.models}
    for verdict, text in (
        ("changes", "These terms change from one part of the book to another"),
        ("unconfirmed", "These terms are not confirmed by other rows, so may be noise"),
    ):
        terms = [f"{t} in {name}" for name, each in checks.items() for t in each.terms(verdict)]
        if terms:
            yield f"{text}: {listing(terms, 4)}."
    if idle := [name for name, each in checks.items() if each.gini is not None and each.gini <= 0]:
        yield f"These models rank held-out rows no better than chance: {listing(idle)}."
    if unchecked := [name for name, each in checks.items() if each.gaps]:
        yield f"Some checks could not be made of {listing(unchecked)}."
    if count := judgements.unexplained:
        yield f"No reason is given for {counted(count, 'edit')}."
    if bare := [as_typed(name) for name in judgements.factors if not judgements.rationale(name)]:
        yield f"No rationale is given for {listing(bare)}."
    if empty := [name for name in _WORDS if not getattr(review, name).strip()]:
        yield f"Left empty: {listing(empty)}."


def _level_cautions(change: RateChange, need: Indication) -> Iterator[str]:
    if change.impact and abs(change.impact.overall - need.change) > _NEAR:
        taxed = isinstance(change.current, str) and untaxed_share(change.proposed, "proposed") < 1
        text = f"The change is {change.impact.overall:+.1%}, not the indicated {need.change:+.1%}."
        yield text + " The proposed prices include tax; check that today's do." * taxed
    if others := unrated_perils(model_of(change.proposed)):
        yield f"The level also pays for {listing(others)}, which the tariff has no model of."
    if np.isfinite(need.change) and len(need.sensitivity):
        name, largest = need.sensitivity.index[0], need.sensitivity["change"].iloc[0]
        yield f"One assumption matters most. {name}: the indication would be {largest:+.1%}."


def _words(change: RateChange) -> list[Block]:
    said = [Words(name.capitalize(), getattr(change._review, name).strip()) for name in _WORDS]
    lines = dict.fromkeys(
        ["Prepared by, and date", "Validated by, and date", "Approved by, and date"], ""
    )
    return [*said, Text(_DISCLAIMER), Facts(lines)]


def _indication(need: Indication) -> list[Block]:
    return [
        Text(need.conclusion),
        *indication_page.headline(need),
        Facts(need.assumptions),
        Notes("Notes", need.notes),
        *indication_page.exhibit_blocks(need),
    ]


def _workings(need: Indication) -> list[Block]:
    # The indication's own report draws each triangle and each trend as well.
    development = [
        each
        for block in indication_page.development_blocks(need)
        for each in (block.blocks[1:] if isinstance(block, Pairs) else [block])
    ]
    trends = indication_page.trend_blocks(need)[1:]
    return [
        *development,
        *([Pairs(indication_page.projection_charts(need)), *trends] if trends else []),
        *indication_page.large_claims_blocks(need),
        indication_page.sensitivity_table(need),
    ]
