"""A sum of perils on a prepared book in which not every row insures every peril."""

from __future__ import annotations

import ast
from collections.abc import Iterator

from msgspec.structs import replace

from glmcred._messages import warn
from glmcred.errors import ModelWarning
from glmcred.expressions.nodes import column_node
from glmcred.table.table import Table
from glmcred.tariff.basis import basis_of, peril_column, peril_suffix
from glmcred.tariff.entries import columns_read
from glmcred.tariff.model import Model, Peril

_NEARLY_ALL = 0.99  # A peril that so much of the book insures moves no total by over 1%.


def has_peril_rows(table: Table) -> bool:
    """Whether these are prepared policies with a row for each peril."""
    perils = [name for column in peril_column(table) for name in table.narrow_labels(column).levels]
    return any(table.has(_exposure_column(peril)) for peril in perils)


def prices_each_peril_row(model: Model, table: Table) -> bool:
    """Whether a tariff reads the column of perils, so that it gives no whole policy's price."""
    return any(
        table.has(name) and [table.resolve(name)] == peril_column(table)
        for name in columns_read(model)
    )


def on_own_rows(model: Model, table: Table) -> Model:
    """The tariff with each peril charged on its own rows alone, where each has a row."""
    if not has_peril_rows(table):
        warn_of_missing_covers(model, table)
        return model
    covers = {
        peril.name: f"{ast.unparse(column_node(column))} > 0"
        for peril, column in _always_charged(model, table)
    }
    return replace(
        model, perils=[replace(p, cover=covers.get(p.name, p.cover)) for p in model.perils]
    )


def warn_of_missing_covers(model: Model, table: Table) -> None:
    """Warn of a peril that the tariff charges on policies which do not insure it."""
    for peril, column in _always_charged(model, table):
        if table.numbers(column).sum() < _NEARLY_ALL * table.numbers("exposure").sum():
            warn(
                f"The tariff charges every policy for {peril.name}, which not all of these insure, "
                "so its total on them is too high. Say which do, with as_peril(..., cover=).",
                ModelWarning,
            )


def _always_charged(model: Model, table: Table) -> Iterator[tuple[Peril, str]]:
    """The perils with no cover of their own, each with its column of exposure."""
    for peril in model.perils if table.has("exposure") else ():
        names = basis_of(peril.model).perils or [peril.name]
        plain = not (peril.cover or peril.averaged or peril.model.perils) and len(names) == 1
        if plain and table.has(column := _exposure_column(names[0])):
            yield peril, column


def _exposure_column(peril: str) -> str:
    return "exposure" + peril_suffix(peril)
