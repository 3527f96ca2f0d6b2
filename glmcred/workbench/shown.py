"""The reports' blocks as plain data for the page, and the user's typed text as values."""

from __future__ import annotations

import math
from collections.abc import Iterable
from typing import Any

import numpy as np

from glmcred._arrays import Floats
from glmcred.charts.marks import Axis, Chart
from glmcred.charts.svg import svg
from glmcred.errors import ModelError
from glmcred.report.page import Block, Facts, KeyFigures, Notes, Page, Pairs, Text
from glmcred.report.tables import HtmlTable

Shown = dict[str, Any]
_MOST_ROWS = 200  # More than a person reads on a page; the reports have the rest.


def blocks(described: Iterable[Block]) -> list[Shown]:
    return [shown for block in described if (shown := _block(block))]


def conclusion(page: Page) -> list[Shown]:
    """A report's first page."""
    return [
        {"kind": "verdict", "text": page.verdict},
        *blocks([Notes("Not converged", page.alarms), *page.conclusion]),
    ]


def _block(block: Block) -> Shown | None:
    match block:
        case Text():
            return {"kind": "text", "text": block.text}
        case Notes():
            return {"kind": "notes", "title": block.title, "notes": list(block.notes)}
        case Facts():
            return {"kind": "facts", "facts": block.facts}
        case KeyFigures():
            return {"kind": "figures", "figures": [list(figure) for figure in block.figures]}
        case Pairs():
            return {"kind": "pairs", "blocks": blocks(block.blocks)}
        case Chart():
            drawing = svg(block).replace("<svg ", '<svg xmlns="http://www.w3.org/2000/svg" ', 1)
            return {"kind": "chart", "svg": drawing, "caption": block.caption}
    return table(block) if isinstance(block, HtmlTable) else None


def table(block: HtmlTable) -> Shown:
    rows = range(min(block.size, _MOST_ROWS))
    cut = f" Only the first {_MOST_ROWS} of {block.size:,} rows are shown." * (
        block.size > len(rows)
    )
    return {
        "kind": "table",
        "title": block.title,
        "note": block.note + cut,
        "marked": block.marked,
        "columns": [{"label": each.label, "text": each.decimals is None} for each in block.columns],
        "rows": [[column.shown(row) for column in block.columns] for row in rows],
    }


def axis(scale: Axis) -> Shown:
    ends = {"low": float(scale.low), "high": float(scale.high), "log": scale.log}
    return ends | {
        "ticks": list(map(float, scale.ticks)),
        "names": list(scale.names),
        "angle": scale.angle,
    }


def values(array: Floats) -> list[float | None]:
    """JSON has no NaN."""
    return [value if math.isfinite(value) else None for value in np.asarray(array, float).tolist()]


def signed(share: float) -> str:
    return f"{share:+z.1%}".replace("-", "−") if math.isfinite(share) else "–"


def typed_number(name: str, typed: Any) -> float:
    """A number as it is typed into a box, such as 1.25 or 15%. A comma could mean two things."""
    text = str(typed).strip().replace("−", "-")
    try:
        number = float(text[:-1]) / 100 if text.endswith("%") else float(text)
    except ValueError:
        number = math.nan
    if not math.isfinite(number):
        said = f"is {text!r}; it must be" if text else "is empty. Type"
        raise ModelError(f"{name} {said} a number, with a point for decimals and no commas.")
    return float(f"{number:.15g}")


def typed_numbers(typed: dict[str, Any]) -> dict[str, float]:
    """Those of some boxes that are filled in."""
    return {name: typed_number(name, text) for name, text in typed.items() if str(text).strip()}
