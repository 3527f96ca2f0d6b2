"""The report on a tariff that was simplified for filing."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import pandas as pd

from glmcred.charts.changes import path_chart
from glmcred.report.page import Block, Page, PageSection, Text
from glmcred.report.tables import make_table

_HEADINGS = {
    "deviance": "deviance on the rows fitted",
    "held_out_deviance": "held-out deviance",
    "kept": "gain kept, %",
}


def simplification_page(page: Page, path: pd.DataFrame) -> Page:
    """A tariff's own report, led by the path from the full model to the simplest."""
    at = int(np.argmax(path["chosen"]))
    text = (
        "The gain is the held-out deviance that the full model saves over one rate for all. In "
        "each fold the model was fitted and simplified afresh, without the rows that it priced."
    )
    frame = path.drop(columns="chosen").assign(kept=100 * path["kept"]).rename(columns=_HEADINGS)
    size, kept = path[["relativities", "kept"]].iloc[at]
    blocks: list[Block] = [Text(text)]
    if np.isnan(kept):
        verdict = "On held-out rows the full model does no better than one rate for all."
    else:
        verdict = (
            f"With {size:.0f} relativities, the tariff keeps {kept:.1%} of the full model's gain "
            "on held-out rows."
        )
        blocks.append(path_chart(path.dropna(subset="relativities")))
    blocks += [
        make_table(
            frame,
            note="Every band, group of levels, zone and cell counts as one relativity. The chosen "
            "tariff is shaded.",
            decimals=dict.fromkeys(_HEADINGS.values(), 1),
            marked=at,
        ),
    ]
    return replace(
        page,
        subtitle=f"{page.subtitle} · simplified for filing",
        verdict=verdict,
        sections=[PageSection("From the full model to the simplest", blocks), *page.sections],
    )
