"""The moves that shape a tariff: from a gesture on a chart to a step of the spec."""

from __future__ import annotations

from typing import Any

import numpy as np
import pandas as pd

from glmcred.errors import ModelError
from glmcred.spec.study_steps import REFIT
from glmcred.tariff.core import model_of
from glmcred.tariff.operations import Edited
from glmcred.tariff.stretches import shaped
from glmcred.workbench.factor import FactorView
from glmcred.workbench.results import Results
from glmcred.workbench.shown import typed_number
from glmcred.workbench.stepping import add_step
from glmcred.workbench.subjects import Subject
from glmcred.workbench.tables import grid_frame
from glmcred.workbench.work import Plain

Stretch = list[int] | None
"""The positions of the first and the last point that are chosen."""


class _Editor(FactorView):
    """Names a factor's points as its edits do."""

    def name(self, part: str | None = None) -> str:
        lead = f"{self.subject.peril}: " * bool(self.subject.peril)
        within = f":{self.by.name}[{self.within}]" if self.by else ""
        return f"{lead}{self.column}{f'[{part}]' if part else ''}{within}"

    def parts(self, first: int, last: int) -> list[str]:
        """A stretch of a number as one name, and one of levels as each of theirs.

        A stretch that reaches an end of the chart runs on, for the quotes that lie beyond the data.
        """
        labels = self.cut.labels
        if self.cut.numbers is None:
            return labels[first : last + 1]
        ends = [f"<={labels[last]}"] * (first == 0) + [f">={labels[first]}"] * self.is_last(last)
        return ends or [f"{labels[first]} to {labels[last]}"]

    def is_last(self, at: int) -> bool:
        return at == len(self.cut.labels) - 1

    def band_at(self, at: int) -> str:
        """The whole band that a point lies in, out to its edges."""
        assert self.axis is not None and self.cut.numbers is not None
        if not (edges := self.axis.edges):
            same = [i for i, band in enumerate(self.bands) if band == self.bands[at]]
            return self.parts(same[0], same[-1])[0]
        names = list(self.axis.named(edges).values())
        place = int(np.searchsorted(edges, self.cut.numbers[at], side="right"))
        if place in (0, len(edges)):
            return f">={names[-1]}" if place else f"<{names[0]}"
        return f"[{names[place - 1]}, {names[place]})"

    def value_at(self, at: int) -> float:
        if self.selected is None or not np.isfinite(self.selected[at]):
            raise ModelError(
                f"The tariff has no relativity for {self.column} {self.cut.labels[at]}."
            )
        return float(f"{self.selected[at]:.6g}")  # as many digits as the spec can be read with


def _edit(plain: Plain, results: Results, subject: str, changes: dict[str, Any]) -> None:
    """The step names the base levels, so that it means the same on next year's fit."""
    step = model_of(Subject(results, subject).selected.edited(changes)).adjustments[-1].operation
    bases = {"bases": step.bases} if isinstance(step, Edited) and step.bases else {}
    add_step(plain, results, subject, {"do": "edited", "changes": changes} | bases)


def drag(
    plain: Plain, results: Results, at: int, value: Any, stretch: Stretch, **place: str
) -> None:
    """A curve runs straight from the point to the ends of its stretch, or to its neighbours."""
    editor, value = _Editor(results, **place), typed_number("The relativity", value)
    first, last = stretch if stretch and stretch[0] <= at <= stretch[1] else (at, at)
    changes: dict[str, Any]
    if editor.axis and editor.axis.is_curve and len(editor.cut.labels) > 1:
        # An end that is itself dragged joins the curve at the next point beyond it.
        ends = max(first - (at == first), 0), min(last + (at == last), len(editor.cut.labels) - 1)
        points = {
            editor.cut.labels[i]: value if i == at else editor.value_at(i)
            for i in sorted({*ends, at})
        }
        changes = {editor.name(): points}
        if at == 0 or editor.is_last(at):
            changes[editor.name(editor.parts(at, at)[0])] = value
    elif first == last and editor.cut.numbers is not None:
        changes = {editor.name(editor.band_at(at)): value}
    else:
        changes = {editor.name(part): value for part in editor.parts(first, last)}
    _edit(plain, results, place["subject"], changes)


def set_stretch(
    plain: Plain, results: Results, stretch: list[int], value: Any, **place: str
) -> None:
    if stretch[0] == stretch[1]:
        return drag(plain, results, stretch[0], value, None, **place)
    editor, value = _Editor(results, **place), typed_number("The relativity", value)
    changes = {editor.name(part): value for part in editor.parts(*stretch)}
    return _edit(plain, results, place["subject"], changes)


def reshape(
    plain: Plain, results: Results, stretch: Stretch, how: str, factor: Any = None, **place: str
) -> None:
    editor = _Editor(results, **place)
    step: dict[str, Any] = {"how": how}
    step |= {"factor": typed_number("The factor", factor)} if how == "scale" else {}
    if (
        stretch
        and editor.cut.numbers is not None
        and stretch[0] == 0
        and editor.is_last(stretch[1])
    ):
        stretch = None
    parts: list[Any] = editor.parts(*stretch) if stretch else [None]
    if (
        stretch
        and stretch[0] == stretch[1]
        and editor.cut.numbers is not None
        and editor.axis
        and not editor.axis.is_curve
    ):
        parts = [editor.band_at(stretch[0])]
    if len(parts) > 1 and how != "scale":
        return _reshape_levels(plain, results, editor, stretch or [], how)
    return add_step(
        plain,
        results,
        place["subject"],
        *({"do": "reshaped", "name": editor.name(part)} | step for part in parts),
    )


def _reshape_levels(
    plain: Plain, results: Results, editor: _Editor, stretch: list[int], how: str
) -> None:
    """Some levels have no name as one stretch, so their new values are written out."""
    places, additive = np.arange(stretch[0], stretch[1] + 1), editor.model.link.additive
    values = np.array(list(map(editor.value_at, places.tolist())))
    weights = editor.cut.sums(editor.subject.experience(editor.table).exposure)[places]
    effects = shaped(
        how, 1.0 * places, values if additive else np.log(values), weights, additive=additive
    )
    new = [float(f"{value:.6g}") for value in editor.model.link.shown(effects)]
    names = map(editor.name, editor.parts(*stretch))
    _edit(plain, results, editor.subject.name, dict(zip(names, new, strict=True)))


def move_edge(
    plain: Plain, results: Results, edge: str, to: Any, stretch: Stretch = None, **place: str
) -> None:
    """What lies between the old edge and the new one joins the band on its other side."""
    editor = _Editor(results, **place)
    old, new = float(edge), typed_number("The new edge", to)
    edges = [-np.inf, *(editor.axis.edges if editor.axis else ()), np.inf]
    if (
        old not in edges
        or not edges[edges.index(old) - 1] < new < edges[edges.index(old) + 1]
        or new == old
    ):
        raise ModelError("An edge moves to a new place between the edges on either side of it.")
    donor = old if new < old else np.nextafter(old, -np.inf)
    value = float(editor.subject.selected.relativities(editor.column, at=[donor]).iloc[0, 0])
    low, high = sorted((old, new))
    _edit(plain, results, place["subject"], {editor.name(f"[{low:.10g}, {high:.10g})"): value})


def group(plain: Plain, results: Results, levels: list[int], name: str, **place: str) -> None:
    editor = _Editor(results, **place)
    step = {
        "do": "with_merged",
        "column": editor.name(),
        "levels": [editor.cut.labels[at] for at in levels],
    }
    add_step(
        plain, results, place["subject"], step | ({"name": name.strip()} if name.strip() else {})
    )


def edit_block(
    plain: Plain,
    results: Results,
    subject: str,
    term: str,
    rows: list[int],
    columns: list[int],
    value: Any,
    scale: bool,
) -> None:
    if not rows:
        raise ModelError("Choose a cell first.")
    (frame, view), value = grid_frame(results, subject, term), typed_number("The value", value)
    lead = term.removesuffix(view.name)
    down, across = _cells(frame.index, *rows), _cells(frame.columns, *columns)
    names = [
        f"{lead}{frame.index.name}[{a}]:{frame.columns.name}[{b}]" for a in down for b in across
    ]
    if not scale:
        return _edit(plain, results, subject, dict.fromkeys(names, value))
    steps = ({"do": "reshaped", "name": name, "how": "scale", "factor": value} for name in names)
    return add_step(plain, results, subject, *steps)


def _cells(index: pd.Index, first: int, last: int) -> list[str]:
    if index.dtype.kind != "f":
        return list(map(str, index[first : last + 1]))
    low = f"{index[first]:.10g}"
    return [f">={low}" if last + 1 == len(index) else f"[{low}, {index[last + 1]:.10g})"]


def set_level(
    plain: Plain, results: Results, subject: str, term: str, level: str, value: Any
) -> None:
    _edit(plain, results, subject, {f"{term}[{level}]": typed_number("The relativity", value)})


def cut_groups(plain: Plain, results: Results, subject: str, term: str, groups: Any) -> None:
    count = typed_number("The number of groups", groups)
    step = {"do": "with_groups", "term": term, "groups": int(count) if count % 1 == 0 else count}
    add_step(plain, results, subject, step)


def refit(plain: Plain, results: Results, subject: str) -> None:
    add_step(plain, results, subject, {"do": REFIT})
