"""A workbook's changed cells as the edit that `Tariff.edited` would take, so that it replays."""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from glmcred._messages import quietly
from glmcred.errors import GlmcredError
from glmcred.tariff.along import Axes
from glmcred.tariff.curves import Curve
from glmcred.tariff.differences import differences
from glmcred.tariff.edits import BASE_RATE, edited
from glmcred.tariff.entries import as_typed, variable_of
from glmcred.tariff.export.rating import prepared
from glmcred.tariff.model import Model
from glmcred.tariff.operations import Edited
from glmcred.tariff.premium import RULE_TABLES
from glmcred.tariff.typical import base_rate

Cell = tuple[Sequence[Any], float]
"""Where a cell's value is in the tariff's records, and its new value."""


def as_edit(old: Model, new: Model, cells: Sequence[Cell]) -> Edited | None:
    """The edit that leads from `old` to the prices of `new`.

    None if there is none, as when a cell is one coefficient of a curve.
    """
    changes: dict[str, Any] = {}
    try:
        with quietly():
            shown = prepared(old)
            for path, value in cells:
                for name, each in _named(shown, new, path, value):
                    changes[name] = changes.get(name, {}) | each if isinstance(each, dict) else each
            same = differences(new, edited(old, changes)).empty
    except GlmcredError:
        return None
    return Edited(changes=changes) if same else None


def _named(
    shown: Model, new: Model, path: Sequence[Any], value: float
) -> Iterator[tuple[str, Any]]:
    tables = {field: name for name, field in RULE_TABLES.items()}
    match path:
        case ("perils", at, "model", *rest):
            inner = _named(shown.perils[at].model, new.perils[at].model, rest, value)
            yield from ((f"{shown.perils[at].name}: {name}", each) for name, each in inner)
        case (field, name) if field in tables:
            yield f"{tables[field]}[{name}]", value
        case ("mean", "intercept"):
            yield BASE_RATE, base_rate(new)
        case (part, "terms", at, "columns", _, *entry):
            term = shown.parts[part].terms[at]
            level = "*" if entry == ["absent"] else ":".join(v[entry[1]] for v in term.levels)
            yield "zero: " * (part == "zero") + term.name + f"[{level}]" * bool(level), value
        case (_, "terms", _, "points", name, _, point):
            yield from _points(shown, new, name, point)


def _points(shown: Model, new: Model, name: str, point: int) -> Iterator[tuple[str, Any]]:
    """A moved corner of a curve, as a line from the corner before it to the one after."""
    number = next(number for number in shown.numbers if number.name == name)
    assert number.basis is not None
    variable, breaks = variable_of(number), number.basis.breaks
    moved = next(n.basis for n in new.numbers if n.name == name and n.basis)
    # Between two moved corners every corner is a point, so that the line follows the curve.
    changed = np.flatnonzero(
        np.abs(moved.at(np.array(breaks)) - number.basis.at(np.array(breaks))).max(axis=0) > 1e-12
    )
    first_moved, last_moved = min([point, *changed]), max([point, *changed])
    x, curve = breaks[max(first_moved - 1, 0) : last_moved + 2], Curve(new, variable)
    rows = curve.policies(np.array(x))
    values = curve.link.shown(curve.raw_effects(rows) - Curve(shown, variable).anchor).tolist()
    texts = (
        list(Axes(new)[variable].named(x).values()) if "date(" in variable else list(map(repr, x))
    )
    for first in range(0, rows.rows, len(x)):
        levels = "".join(f":{by}[{rows.levels(by)[first]}]" for by in curve.by)
        at_points = values[first : first + len(x)]
        yield as_typed(variable) + levels, dict(zip(texts, at_points, strict=True))
        if point in (0, len(breaks) - 1):  # The curve is level beyond its ends.
            at, sign = (0, "<") if point == 0 else (-1, ">")
            yield f"{as_typed(variable)}[{sign}{texts[at]}]{levels}", at_points[at]
