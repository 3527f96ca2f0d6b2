"""Whether a fit's terms hold from one part of the book to another."""

from __future__ import annotations

from glmcred.charts.stability import stability_chart
from glmcred.report.page import Block, Notes, Page, PageSection, Pairs, Text
from glmcred.report.tables import make_table
from glmcred.selection.stability import Stability


def stability_section(result: Stability | None) -> PageSection:
    """For the report on a fit."""
    if result is None:
        return PageSection("", [])
    return PageSection("Stability", [Text(result.conclusion), *_tables(result), _charts(result)])


def stability_page(result: Stability) -> Page:
    return Page(
        title="Stability",
        formula=result.formula,
        subtitle=f"Refitted on {result.description}",
        verdict=result.conclusion,
        conclusion=_tables(result),
        sections=[PageSection("Each term in each part", [_charts(result)])],
    )


def _tables(result: Stability) -> list[Block]:
    verdicts, additive = result.verdicts, result.measure == "effect"
    scale, unit = (1, "") if additive else (100, ", %")
    sizes = {f"{name}{unit}": scale * verdicts[name] for name in ("effect", "gap")}
    frame = verdicts[["verdict"]].assign(**sizes, **{"p of a change": verdicts["p_change"]})
    note = (
        "The effect is how far the term typically moves a price. The gap is how far a part's "
        "relativity typically is from that of all the rows. A stable term is one whose "
        "relativities in one part predict the claims of another, and do not clearly change."
    )
    decimals = {} if additive else dict.fromkeys(sizes, 1)
    return [
        make_table(frame, "Verdicts", note, decimals=decimals, p_values="p of a change"),
        make_table(result.parts, "The parts", decimals={"rows": 0}),
        Notes("Notes", result.notes),
    ]


def _charts(result: Stability) -> Block:
    tested = result.verdicts.index[~result.verdicts["verdict"].isin(["untested", "flat"])]
    return Pairs([stability_chart(result, term) for term in tested])
