"""The rows of a rating table that is a dict, a Series or a frame. Names win over positions."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import pandas as pd

from glmcred._messages import listing
from glmcred.errors import TariffError
from glmcred.table.levels import folded, label

_FIGURES = {"exposure", "weight", "volume", "claims", "observed", "expected", "lower", "upper"}
"""Columns that stand beside relativities, and are never their levels."""

Names = Sequence[set[str]]
"""For each factor of a table, the names that it goes by, as `name_key` gives them."""


def name_key(name: Any) -> str:
    """A name without its case, spaces and underscores."""
    return folded(str(name)).replace("_", "")


def rows_of(name: str, table: Any, factors: Names) -> list[tuple[Any, Any]]:
    """Each level, or tuple of levels in the order of `factors`, with its relativity."""
    if isinstance(table, pd.DataFrame):
        table = _as_series(name, table, factors)
    if isinstance(table, pd.Series) and table.index.nlevels == len(factors) > 1:
        table = table.reorder_levels(_axis_order(name, table.index.names, factors))
    if not isinstance(table, Mapping | pd.Series):
        raise TariffError(
            f"The table of {name} must map each level to its relativity, as {{'City': 1.3}}, or be "
            "a frame with a column named relativity."
        )
    rows: list[tuple[Any, Any]] = []
    for key, value in table.items():
        nested = isinstance(value, Mapping)
        rows += [((key, k), v) for k, v in value.items()] if nested else [(key, value)]
    return rows


def _as_series(name: str, frame: pd.DataFrame, factors: Names) -> pd.Series | None:
    """A frame's relativities, indexed by their levels. None if it has none."""
    keys = [c for c in frame.columns if any(name_key(c) in names for names in factors)]
    keys = keys or [c for c in frame.columns if name_key(c) == "level"]
    if keys:
        partly_indexed = len(keys) < len(factors) and any(frame.index.names)
        frame = frame.set_index(keys, append=partly_indexed and name_key(keys[0]) != "level")
    values = [c for c in frame.columns if name_key(c) == "relativity"]
    if not values and len(keys) == len(factors) and frame.shape[1] == 1:
        values = [c for c in frame.columns if name_key(c) not in _FIGURES]
    if values:
        others = [c for c in frame.columns if c != values[0] and name_key(c) not in _FIGURES]
        if others and _numbered(frame):
            if len(others) > 1 or len(factors) > 1 or sorted(frame.index) != [*range(len(frame))]:
                raise _no_levels(name, others)
            frame = frame.set_index(others)
        return frame[values[0]]
    if len(factors) != 2 or frame.index.nlevels > 1 or frame.columns.nlevels > 1:
        return None
    words = [c for c in frame.columns if not any(map(str.isdigit, label(c)))]
    if _numbered(frame) and words == [frame.columns[0]]:
        raise _no_levels(name, words)
    index = pd.MultiIndex.from_product([frame.columns, frame.index]).swaplevel()
    cells = [value for _, column in frame.items() for value in column]
    return pd.Series(cells, index, dtype=object).dropna()


def _numbered(frame: pd.DataFrame) -> bool:
    """Whether the index may be no more than the numbers of the rows."""
    return frame.index.name is None and pd.api.types.is_integer_dtype(frame.index.dtype)


def _no_levels(name: str, columns: list[Any]) -> TariffError:
    return TariffError(
        f"The levels of {name} could be the frame's row numbers or in its columns "
        f"({listing(map(repr, columns))}). Name their column, or the index, as the table is named."
    )


def _axis_order(name: str, axes: Sequence[Any], factors: Names) -> list[int]:
    """The axis of each factor: the one of its name, or else the next that names no factor."""
    named = [
        [at for at, axis in enumerate(axes) if name_key(axis) in spellings] for spellings in factors
    ]
    taken = [at for places in named for at in places]
    if len(set(taken)) < len(taken) or any(len(places) > 1 for places in named):
        raise TariffError(f"The axes of the table of {name} must each name one of its factors.")
    spare = (at for at in range(len(axes)) if at not in taken)
    return [places[0] if places else next(spare) for places in named]
