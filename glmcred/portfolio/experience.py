"""A tariff's rates beside the experience of the rows that it prices."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from glmcred._arrays import Floats
from glmcred._messages import check_choice, counted, warn
from glmcred.errors import DataError, DataWarning
from glmcred.expressions.syntax import parse_expression
from glmcred.families.base import Family
from glmcred.families.registry import resolve_family
from glmcred.io.data import as_table
from glmcred.portfolio.portfolio import load_portfolio
from glmcred.portfolio.screening import Roles
from glmcred.table.table import Table
from glmcred.tariff.core import Tariff, model_of


class Priced(NamedTuple):
    """The rows that have volume, with their observed and expected rates."""

    table: Table
    volume: Floats
    observed: Floats
    rate: Floats
    dropped: Sequence[str] = ()
    """What was left out as invalid, in words."""

    @property
    def actual(self) -> Floats:
        return self.observed * self.volume


def price_experience(
    tariff: Tariff, data: Any, unseen: str, invalid: str, support: Family | None = None
) -> Priced:
    """`support` is the family whose rules the response must keep."""
    check_choice("unseen", unseen, ("error", "base"))
    check_choice("invalid", invalid, ("error", "drop"))
    stored, drop = model_of(tariff), invalid == "drop"
    volumes = (
        None if t is None else parse_expression(t) for t in (stored.exposure, stored.weights)
    )
    roles = Roles(parse_expression(stored.response), *volumes)
    if support is None:
        # Ratios need no density, only a response that is not negative where the link forbids it.
        support = resolve_family("gaussian" if stored.link.additive else "poisson")
    portfolio = load_portfolio(as_table(data), roles, support, drop=drop)
    table, observations, dropped = portfolio.table, portfolio.observations, portfolio.dropped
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
    volume, observed = observations.volume[priced], observations.rate[priced]
    return Priced(table, volume, observed, rate[priced], dropped)
