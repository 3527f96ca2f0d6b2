"""Choosing how simple a commercial tariff is to be, and saying what that costs and whom."""

from __future__ import annotations

import math
from collections.abc import Iterator
from itertools import pairwise
from numbers import Integral, Real
from typing import NamedTuple

import numpy as np
import pandas as pd
from msgspec.structs import replace

from glmcred._arrays import Floats, group_sum
from glmcred._messages import is_positive, listing, quietly, warn
from glmcred.errors import ModelError, ModelWarning
from glmcred.expressions.evaluate import numbers
from glmcred.expressions.nodes import column_node
from glmcred.formula.factors import MISSING_LEVEL
from glmcred.table.table import Table
from glmcred.tariff.adjust import need_log_link
from glmcred.tariff.along import Axes, Value, relative_effects
from glmcred.tariff.commercial import Commercial
from glmcred.tariff.entries import shifted
from glmcred.tariff.history import recorded
from glmcred.tariff.model import Model
from glmcred.tariff.operations import SimplifiedStep
from glmcred.tariff.scoring import Quotes, Scorer
from glmcred.tariff.shared_axes import Bands

BUDGETS = (0, 3, 6, 10, 15, 20, 25, 30, 35, 40, 50, 60, 80, 100, 150, 250)
"""The limits on the number of relativities that are tried."""
USUAL_KEEP = 0.95  # The last twentieth of the gain takes most of the relativities.
_MOST = 1_000  # A larger count is taken for a mistake.
_MOVES = (-0.2, -0.1, -0.05, -0.02, 0.02, 0.05, 0.1, 0.2)
_LOST = 1.25  # A step moves few prices this far, so such a move is a relativity that is gone.
_LARGE_MOVE = 0.1  # a change of price that a customer notices


class Simplification(NamedTuple):
    model: Model
    path: pd.DataFrame
    moves: pd.DataFrame
    moved: pd.DataFrame


def check_size(keep: float | None, levels: int | None) -> None:
    """Refuse a share to keep, or a number of relativities, that makes no sense."""
    if keep is not None and levels is not None:
        raise ModelError("Give keep or levels, and not both.")
    if keep is not None and not (is_positive(keep) and keep <= 1):
        raise ModelError(
            f"keep is {keep!r}; it must be a share above 0 and at most 1, such as 0.95."
        )
    check_count("levels", 0 if levels is None else levels, 0)


def check_count(name: str, value: object, least: int) -> None:
    if (
        isinstance(value, bool)
        or not isinstance(value, Integral)
        or not least <= int(value) <= _MOST
    ):
        raise ModelError(f"{name} is {value!r}; it must be a whole number from {least} to 1,000.")


def simplification(model: Model, table: Table, asked: SimplifiedStep) -> Simplification:
    """The tariff in plain steps that its perils share, with the same total on these rows."""
    need_log_link(model, "simplified")
    check_size(asked.keep, asked.levels)
    zones = asked.zones if isinstance(asked.zones, dict) else {"": asked.zones}
    for count in (count for count in zones.values() if count is not None):
        check_count("zones", count, 1)
    for name, edges in (asked.bands or {}).items():
        if not edges or not all(isinstance(x, Real) and math.isfinite(x) for x in edges):
            raise ModelError(f"The bands of {name} must be a list of edges, such as [25, 50].")
    book = Commercial(model, table, asked)
    layouts = book.layouts([*BUDGETS, *([] if asked.levels is None else [asked.levels])])
    if asked.levels is not None and asked.levels not in layouts:
        raise ModelError(f"The fixed bands and zones alone have {min(layouts)} relativities.")
    losses = {t: _deviance(book, book.fitted_rates(t)) for t in {t for _, t in layouts.values()}}
    whole = _deviance(book, book.fitted_rates(())) or 1.0
    rows = [(size, 1 - losses[tables] / whole) for size, tables in layouts.values()]
    path = pd.DataFrame(rows, pd.Index(list(layouts), name="limit"), ["relativities", "kept"])
    chosen = _enough(path, asked.keep or USUAL_KEEP) if asked.levels is None else asked.levels
    new = book.tariff(layouts[chosen][1])
    with quietly():
        rates = Quotes(Scorer(new), table, spelling=False).risk
    factor = float(book.weight @ book.rates / (book.weight @ rates))
    new, rates = shifted(new, math.log(factor)), rates * factor
    change = np.divide(rates, book.rates, out=np.ones(len(rates)), where=book.rates > 0) - 1
    size, kept = layouts[chosen][0], 1 - _deviance(book, rates) / whole
    path.loc[chosen, "kept"] = kept
    mean = float(book.weight @ np.abs(rates - book.rates) / (book.weight @ rates))
    large = float(book.weight @ (np.abs(change) > _LARGE_MOVE))
    form = "collapsed into one product of" if asked.collapse else "simplified to"
    shared = ", the same in every peril" * bool(new.perils)
    text = (
        f"The tariff is {form} {size} bands, groups and zones{shared}. They keep {kept:.1%} of the "
        f"differences between its rates, measured by deviance. A rate moves by {mean:.1%} on "
        f"average, and by over {_LARGE_MOVE:.0%} for {large:.1%} of the exposure."
    )
    if lost := list(_lost_values(model, new, book)):
        caution = (
            f"These policies have no row with {listing(lost)}, so the steps do not keep what the "
            "tariff charges there. Add such rows, or make that edit after simplifying."
        )
        warn(caution, ModelWarning)
        text += f" {caution}"
    figures = {"relativities": size, "kept": kept, "mean_move": mean, "large_moves": large}
    return Simplification(
        recorded(model, replace(new, adjustments=model.adjustments), "simplify", text, figures),
        path.assign(chosen=path.index == chosen),
        _moves(book, change),
        _moved(book, rates),
    )


def _lost_values(old: Model, new: Model, book: Commercial) -> Iterator[str]:
    """A level or a stretch that the book lacks, and whose price the steps have moved far."""
    axes = Axes(old), Axes(new)
    for name, shared in book.axes.items():
        if name not in axes[0].names or len(getattr(shared, "columns", ())) > 1:
            continue
        axis = axes[0][name]
        values: dict[Value, str]
        if isinstance(shared, Bands):
            seen = numbers(column_node(name), book.table)
            low, high = float(np.nanmin(seen)), float(np.nanmax(seen))
            # A curve's breaks include the unedited values just outside each edit.
            marks = [x for _, factor in axis.factors for x in factor.edges or ()]
            values = axis.named([x for x in marks if not low <= x <= high])
            beside: list[Value] = [min(max(float(x), low), high) for x in values]
        else:
            codes, levels = book.table.labels_among(name, dict.fromkeys(axis.levels))
            counts = group_sum(codes[codes >= 0], None, len(levels))
            present = {level for level, count in zip(levels, counts, strict=True) if count}
            values = {level: level for level in axis.levels if present and level not in present}
            beside = [levels[int(counts.argmax())] for _ in values]
        if not values:
            continue
        before, after = (
            relative_effects(model, its, name, [*values])
            - relative_effects(model, its, name, beside)
            for model, its in zip((old, new), axes, strict=True)
        )
        moved = np.nan_to_num(np.abs(after - before))
        if moved.max() > math.log(_LOST):
            yield f"{name} {[*values.values()][int(moved.argmax())]}"


def _deviance(book: Commercial, rates: Floats) -> float:
    """Poisson's, of the full rates from these: what they lose if the full ones are right."""
    paid = book.rates > 0
    full, rates = book.rates[paid], rates[paid]
    return 2 * float(book.weight[paid] @ (full * np.log(full / rates) - full + rates))


def _enough(path: pd.DataFrame, keep: float) -> int:
    if len(enough := path.index[path.kept >= keep]):
        return int(enough[-1])
    best = int(path.kept[::-1].idxmax())
    warn(
        f"No tariff of steps keeps {keep:.0%}. This one keeps the most, {path.kept[best]:.1%}.",
        ModelWarning,
    )
    return best


def _moves(book: Commercial, change: Floats) -> pd.DataFrame:
    ends = [f"{move:+.0%}" for move in _MOVES]
    names = [f"below {ends[0]}", *map(" to ".join, pairwise(ends)), f"above {ends[-1]}"]
    shares = group_sum(np.searchsorted(_MOVES, change), book.weight, len(names))
    return pd.DataFrame({"share": shares}, pd.Index(names, name="change"))


def _moved(book: Commercial, rates: Floats) -> pd.DataFrame:
    rows = []
    for axis in dict.fromkeys(book.axes.values()):
        sums = (
            group_sum(axis.cells, book.weight * x, axis.size + 1) for x in (1, book.rates, rates)
        )
        for level, share, old, new in zip([*axis.cell_names(), MISSING_LEVEL], *sums, strict=True):
            rows += [(axis.title, level, share, new / old - 1)] if old > 0 else []
    frame = pd.DataFrame(rows, columns=["factor", "level", "share", "change"])
    order = np.argsort(-(frame["share"] * frame["change"] ** 2).to_numpy(float), kind="stable")
    return frame.iloc[order].reset_index(drop=True)
