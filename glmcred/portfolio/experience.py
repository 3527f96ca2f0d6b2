"""A tariff's rates beside the experience of the rows that it prices."""

from __future__ import annotations

import ast
from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from msgspec.structs import replace

from glmcred._arrays import Floats
from glmcred._messages import check_choice, counted, warn
from glmcred.errors import DataError, DataWarning, ModelError
from glmcred.expressions.evaluate import numbers
from glmcred.expressions.syntax import column_node, parse_expression
from glmcred.families.base import Family
from glmcred.families.registry import resolve_family
from glmcred.io.data import Data, as_table
from glmcred.portfolio.portfolio import load_portfolio
from glmcred.portfolio.screening import Roles
from glmcred.table.table import Table
from glmcred.tariff.adjust import balanced
from glmcred.tariff.basis import set_against
from glmcred.tariff.core import Tariff, model_of
from glmcred.tariff.insured import on_own_rows
from glmcred.tariff.model import Model
from glmcred.tariff.operations import BalancedTo

Unseen = Literal["error", "base"]
"""The rule for a level of an ordinary factor that the tariff has not seen."""


class Priced(NamedTuple):
    """The rows that have volume, with their observed and expected rates."""

    table: Table
    volume: Floats
    observed: Floats
    rate: Floats
    dropped: Sequence[str] = ()
    """What was left out as invalid, in words."""
    repeats: Floats | None = None
    """How many identical rows each stands for, if not one. `volume` is that of them all."""

    def squared(self, totals: Floats) -> Floats:
        """The sum of squares that each row's total stands for."""
        return totals**2 if self.repeats is None else totals**2 / self.repeats

    @property
    def actual(self) -> Floats:
        return self.observed * self.volume

    @property
    def expected(self) -> Floats:
        return self.rate * self.volume

    def per_exposure(self, model: Model) -> Priced:
        """The same totals, with the model's `offset_exposure`, if it has one, as their volume."""
        if (node := offset_exposure(model)) is None:
            return self
        size = numbers(node, self.table)
        return self._replace(
            volume=self.volume * size, observed=self.observed / size, rate=self.rate / size
        )


def offset_exposure(model: Model) -> ast.expr | None:
    """The e of offset(log(e)), in a model that has no other measure of volume.

    That is how R and statsmodels users write exposure. Ranking such a model's rows by their totals
    would give it credit for knowing that long policies have more claims than short ones.
    """
    if model.exposure or model.weights or not model.link.multiplicative:
        return None
    logged = [
        node.args[0]
        for node in map(parse_expression, model.mean.offsets)
        if isinstance(node, ast.Call) and ast.unparse(node.func) == "log" and len(node.args) == 1
    ]
    return logged[0] if len(logged) == 1 else None


def price_experience(
    tariff: Tariff, data: Data, unseen: Unseen, invalid: str, support: Family | None = None
) -> Priced:
    """`support` is the family whose rules the response must keep."""
    check_choice("unseen", unseen, ("error", "base"))
    check_choice("invalid", invalid, ("error", "drop"))
    stored, drop = model_of(tariff), invalid == "drop"
    if not stored.response:
        raise ModelError(
            "This tariff does not say which column it predicts, so it cannot be set against "
            "experience. Give response and exposure when you build it."
        )
    given, repeats = as_table(data), stored.options.get("repeats")
    stored = set_against(stored, given)
    # A fit's column of repeats is looked for, since other data may well have a row per policy.
    texts = (stored.exposure, stored.weights)
    volumes = [None if text is None else parse_expression(text) for text in texts]
    volumes += [column_node(repeats)] if repeats and given.has(repeats) else []
    roles = Roles(parse_expression(stored.response), *volumes)
    if support is None:
        # Sums need no density, so any number will do as a response, a recovery among them.
        support = resolve_family("gaussian")
    portfolio = load_portfolio(given, roles, support, drop=drop)
    table, observations, dropped = portfolio.table, portfolio.observations, portfolio.dropped
    if stored.perils:
        tariff = Tariff(on_own_rows(model_of(tariff), given))
    rate = tariff.predict(table, unseen=unseen, missing="nan" if drop else "error")
    priced = ~np.isnan(rate)
    if not priced.any():
        raise DataError("No rows are left: each lacks a value that the tariff needs.")
    if not priced.all():
        rows = np.flatnonzero(~priced)
        where = f"{counted(len(rows), 'row')}: {table.describe_rows(rows)}"
        dropped = [*dropped, f"A rating factor is missing in {where}. They are left out."]
        table = table.take(priced)
    for text in dropped:
        warn(text, DataWarning)
    volume, observed = observations.weight[priced], observations.rate[priced]
    count = None if observations.count is None else observations.count[priced]
    return Priced(table, volume, observed, rate[priced], dropped, count)


def balanced_to(model: Model, table: Table, asked: BalancedTo) -> Model:
    """The tariff whose total on these rows meets their experience; see `Tariff.balanced_to`."""
    rows = price_experience(Tariff(model), table, "error", asked.invalid)
    model = replace(
        model, notes=[*model.notes, *(f"In balancing: {text}" for text in rows.dropped)]
    )
    actual = float(rows.actual.sum())
    return balanced(model, rows.rate, rows.volume, actual, asked.loss_ratio, rows.table)
