"""A frame as a table of the page: the first rows as text, and a long one's rest as data."""

from __future__ import annotations

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pandas as pd
from markupsafe import Markup

from glmcred._arrays import Floats

WHOLE_ROWS = 60
"""A table with more rows than this is paged, and can be searched and sorted."""
PAGE_ROWS = 15
MOST_ROWS = 50_000
_HUGE = 1e15


@dataclass(frozen=True)
class HtmlColumn:
    label: str
    values: list[Any]
    """Text, or rounded numbers. None is a blank. A number past what decimals can show is text."""
    decimals: int | None = None
    """None for text."""

    def shown(self, row: int) -> str:
        value = self.values[row]
        if value is None or isinstance(value, str):
            return value or ""
        return f"{value:,.{self.decimals}f}".replace("-", "−")


@dataclass(frozen=True)
class HtmlTable:
    kind: ClassVar[str] = "table"
    columns: list[HtmlColumn]
    title: str = ""
    note: str = ""
    marked: int | None = None
    """The row to pick out."""

    @property
    def size(self) -> int:
        return len(self.columns[0].values)

    @property
    def paged(self) -> bool:
        return self.size > WHOLE_ROWS

    @property
    def share(self) -> int:
        """The width of each column of numbers, in per cent. Text takes the rest."""
        texts = sum(column.decimals is None for column in self.columns)
        return min(100 // (len(self.columns) + texts), 16)

    @property
    def first_page(self) -> range:
        return range(PAGE_ROWS if self.paged else self.size)

    @property
    def payload(self) -> Markup:
        """JSON for a script element. With no "<" in it, no name can close that element."""
        columns = [{"decimals": each.decimals, "values": each.values} for each in self.columns]
        text = json.dumps(columns, ensure_ascii=False, separators=(",", ":"), allow_nan=False)
        return Markup(text.replace("<", "\\u003c"))


def make_table(
    frame: pd.DataFrame,
    title: str = "",
    note: str = "",
    *,
    decimals: Mapping[str, int] | None = None,
    p_values: str | None = None,
    marked: int | None = None,
) -> HtmlTable:
    """The index leads, unless it only numbers rows. Other columns find their own `decimals`."""
    if len(frame) > MOST_ROWS:
        note = f"{note} Only the first {MOST_ROWS:,} of {len(frame):,} rows are in this file."
        frame = frame.iloc[:MOST_ROWS]
    index, columns = frame.index, []
    if any(index.names) or not pd.api.types.is_integer_dtype(index.dtype):
        columns = [
            _text(name or "", index.get_level_values(at)) for at, name in enumerate(index.names)
        ]
    for label, values in frame.items():
        name = " ".join(map(str, label)) if isinstance(label, tuple) else str(label)
        values = values.infer_objects()
        if pd.api.types.is_bool_dtype(values):
            columns.append(_text(name, values.map({True: "yes", False: "no"})))
        elif pd.api.types.is_numeric_dtype(values):
            numbers = values.to_numpy(dtype=float, na_value=np.nan)
            places = (decimals or {}).get(name)
            columns.append(
                _p_values(name, numbers) if name == p_values else _numbers(name, numbers, places)
            )
        else:
            columns.append(_text(name, values))
    return HtmlTable(columns or [HtmlColumn("", [])], title, note.strip(), marked)


def informative(frame: pd.DataFrame) -> pd.DataFrame:
    """A table of levels without the experience and the intervals that a typed-in tariff lacks."""
    experience = ["volume", "observed", "expected", "z"]
    idle = experience * (not frame["volume"].fillna(0).any())
    return frame.drop(columns=idle, errors="ignore").dropna(axis=1, how="all")


def _text(label: object, values: Any) -> HtmlColumn:
    pairs = zip(values.tolist(), pd.isna(values).tolist(), strict=True)
    return HtmlColumn(str(label), ["" if absent else str(value) for value, absent in pairs])


def _numbers(label: str, values: Floats, decimals: int | None) -> HtmlColumn:
    decimals = suitable_decimals(values) if decimals is None else decimals

    def stored(value: float) -> float | str | None:
        if not abs(value) < _HUGE:
            text = f"{value:.3g}".replace("inf", "∞").replace("-", "−")
            return None if math.isnan(value) else text
        value = round(value, decimals)
        return int(value) if value.is_integer() else value

    return HtmlColumn(label, [stored(value) for value in values.tolist()], decimals)


def _p_values(label: str, values: Floats) -> HtmlColumn:
    pairs = zip(values, _numbers(label, values, 4).values, strict=True)
    return HtmlColumn(label, ["<0.0001" if p < 1e-4 else shown for p, shown in pairs], 4)


def volume_decimals(volume: Floats) -> int:
    """Enough that the thinnest level does not seem to have none, within reason."""
    return max(
        suitable_decimals(volume), min(suitable_decimals(np.sort(volume[volume > 0])[:1], 1), 2)
    )


def suitable_decimals(values: Floats, digits: int = 3) -> int:
    """Enough for `digits` significant digits of a middling value; none for whole numbers."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    if np.allclose(sizes, np.round(sizes), rtol=1e-12, atol=0):
        return 0
    return int(np.clip(digits - 1 - np.floor(np.log10(np.median(sizes))), 0, 10))


def figure_text(value: float) -> str:
    """A number for a sentence: four significant digits, or all those before the point."""
    return (f"{value:,.0f}" if 1e3 <= abs(value) < _HUGE else f"{value:.4g}").replace("-", "−")
