"""One term's relativities in each part of a book, over one another."""

from __future__ import annotations

from itertools import cycle

import numpy as np

from glmcred.charts.factors import MOST_LEVELS, PANE
from glmcred.charts.marks import INK, SERIES, Chart, Guide, Mark, Pane, Trace
from glmcred.charts.scales import finite, name_axis, number_axis, short
from glmcred.selection.stability import Stability
from glmcred.selection.verdicts import WHOLE

_TAIL = 0.005
"""The share of the exposure at each end of a curve whose wild lines would flatten the rest."""


def stability_chart(result: Stability, term: str) -> Chart:
    """Levels with no order of their own run from the lowest relativity to the highest."""
    table, at, ordered = result.lines[term]
    label = str(table.index.name)
    if at is not None:
        table, at = table[~np.isnan(at)], at[~np.isnan(at)]
        after = table["exposure"].cumsum().to_numpy() / table["exposure"].sum()
        solid = (after > _TAIL) & (np.append(0, after[:-1]) < 1 - _TAIL)
        label += f", over the middle {1 - 2 * _TAIL:.0%} of the exposure" * (not solid.all())
        table, at = table[solid], at[solid]
        x = number_axis(label, at, margin=0.03, whole=not (np.round(at, 6) % 1).any())
    else:
        if not ordered:
            if len(table) > MOST_LEVELS:
                label += f": the {MOST_LEVELS} of {len(table):,} with most exposure"
            table = table.nlargest(MOST_LEVELS, "exposure").sort_values(WHOLE, kind="stable")
        at, x = np.arange(len(table), dtype=float), name_axis(list(table.index), label)
    whole, size = table[WHOLE].to_numpy(), 4.0 if len(table) <= 15 else 2.6
    joined = result.lines[term].at is not None
    neutral = float(result.measure != "effect")
    marks: list[Mark] = [Guide(neutral)]
    marks.append(Trace(at, whole, INK, 1.8, "" if joined else "D", size, label="all the rows"))
    for number, (name, colour) in enumerate(zip(result.parts.index, cycle(SERIES), strict=False)):
        marks.append(
            Trace(
                at,
                table[name].to_numpy(),
                colour,
                line=1.1 if joined or ordered else 0.5,
                marker="" if joined else "o",
                size=size,
                dashed=number >= len(SERIES),
                label=short(name, 16),
            )
        )
    drawn = finite(table.drop(columns="exposure").to_numpy(), [neutral])
    y = number_axis(f"{result.measure} to the average", drawn, grid=True, margin=0.07, ticks=5)
    verdict = result.verdicts.loc[term]
    return Chart(
        f"{term}: {verdict.verdict}", x, [Pane(y, marks, 1.5 * PANE)], caption=verdict.reason
    )
