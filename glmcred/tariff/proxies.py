"""How far a tariff's prices differ by a column that it does not read, and through which factors."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd
from msgspec.structs import replace

from glmcred._arrays import Floats, Ints, group_sum
from glmcred._messages import listing
from glmcred.errors import DataError
from glmcred.expressions.evaluate import kind_of
from glmcred.expressions.nodes import column_node
from glmcred.formula.factors import read_labels, with_missing
from glmcred.table.table import Labels, Table
from glmcred.tariff.adjust import exposure_shares, need_log_link
from glmcred.tariff.along import inputs_of
from glmcred.tariff.entries import as_typed
from glmcred.tariff.model import Model
from glmcred.tariff.scoring import Quotes, Scorer

_MOST_VALUES = 12
"""A number with more values than this is cut into fifths."""
_REST = "the rest"


@dataclass(frozen=True, eq=False)
class ProxyCheck:
    """The result of `Tariff.proxy_check`."""

    column: str
    levels: pd.DataFrame
    """Each level's `share` of the exposure, its mean `price`, and that over the book's mean, as
    `relativity`."""
    factors: pd.DataFrame
    """What each rating factor contributes to each level's relativity, largest first. A column's
    product is that relativity. "the rest" is covers, premium rules and joint effects."""

    @property
    def gap(self) -> float:
        """How much more the dearest level pays than the cheapest, on average, as a share."""
        return float(self.levels["price"].max() / self.levels["price"].min() - 1)

    def summary(self) -> str:
        """Describe the result.

        Returns:
            The gap, and the factors that carry most of it.
        """
        high, low = self.levels["price"].idxmax(), self.levels["price"].idxmin()
        parts = (self.factors[high] / self.factors[low] - 1).drop(_REST)
        largest = parts[parts.abs().sort_values(ascending=False).index[:3]]
        carriers = listing(f"{name} ({part:+.1%})" for name, part in largest.items())
        text = f"On average {self.column} {high} pays {self.gap:.1%} more than {low}."
        return text + f" The factors that differ most are {carriers}." * bool(carriers)

    def __repr__(self) -> str:
        return f"<ProxyCheck: {self.summary()}>"


def proxy_check(model: Model, table: Table, column: str, exposure: str | None) -> ProxyCheck:
    """The result of `Tariff.proxy_check`."""
    need_log_link(model, "checked for proxies")
    column, quotes = table.resolve(column), Quotes(Scorer(replace(model, renewal=None)), table)
    prices, weight = quotes.rates(), exposure_shares(quotes, exposure)
    codes, names = _groups(table, column)
    shares = group_sum(codes, weight, len(names))
    if (used := shares > 0).sum() < 2:
        raise DataError(f"{column} has only one value, so prices cannot differ by it.")
    means = group_sum(codes, weight * prices, len(names))[used] / shares[used]
    relativity = means / float(weight @ prices)
    parts: dict[str, Floats] = {}
    for name, rows, effects, cost in _effects(quotes, np.arange(len(table)), weight, quotes.risk):
        mass = group_sum(codes[rows], weight[rows], len(names))[used]
        centred = weight[rows] * (effects - np.average(effects, weights=weight[rows]))
        gaps = group_sum(codes[rows], centred, len(names))[used] / np.where(mass > 0, mass, 1)
        parts[name] = parts.get(name, 0.0) + gaps * cost / float(weight @ quotes.risk)
    order = sorted(parts, key=lambda name: -float(shares[used] @ np.abs(parts[name])))
    logs = [parts[name] for name in order]
    index = pd.Index(np.array(names, dtype=object)[used], name=column)
    return ProxyCheck(
        column,
        pd.DataFrame({"share": shares[used], "price": means, "relativity": relativity}, index),
        pd.DataFrame(
            np.exp([*logs, np.log(relativity) - sum(logs)]),
            pd.Index([*order, _REST], name="factor"),
            index,
        ),
    )


def _groups(table: Table, column: str) -> Labels:
    labels = table.labels(column)
    if len(labels.levels) > _MOST_VALUES and kind_of(table, column) == "number":
        fifths = np.nanquantile(table.numbers(column), [0.2, 0.4, 0.6, 0.8], method="higher")
        labels = read_labels(column_node(column), np.unique(fifths).tolist(), table)
    return with_missing(labels, labels.codes < 0)


def _effects(
    quotes: Quotes, rows: Ints, weight: Floats, costs: Floats
) -> Iterator[tuple[str, Ints, Floats, float]]:
    """Each term's inputs, the rows that it prices, its effects, and the cost they act on."""
    model = quotes.scorer.model
    if not (cost := float(weight[rows] @ costs)):
        return
    for part in filter(None, (model.mean, model.scale)):
        names = [" × ".join(map(as_typed, inputs_of(model, term))) for term in part.terms]
        for at, (name, effects) in enumerate(quotes.effects(part)):
            yield names[at] if at < len(names) else name, rows, effects + 0 * costs, cost
    total = np.sum([each for _, _, each in quotes.perils], axis=0)
    for covered, peril, each in quotes.perils:
        if peril:
            share = each[covered] / total[covered]
            yield from _effects(peril, rows[covered], weight, costs[covered] * share)
