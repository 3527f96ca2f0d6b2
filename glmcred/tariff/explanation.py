"""How each quote's price comes about, step by step."""

from __future__ import annotations

import numpy as np
import pandas as pd

from glmcred._arrays import Floats
from glmcred.tariff.charging import charged, premium_stages
from glmcred.tariff.scoring import Quotes


def explanation(quotes: Quotes) -> pd.DataFrame:
    """The frame of `Tariff.explain`."""
    columns = _columns(quotes)
    values = np.column_stack([np.where(quotes.unpriced, np.nan, v) for _, v in columns])
    return pd.DataFrame(values, quotes.table.index, [name for name, _ in columns])


def _columns(quotes: Quotes) -> list[tuple[str, Floats]]:
    model, prices, risk = quotes.scorer.model, quotes.rates(), quotes.risk
    columns = []
    for peril, (rows, inner, cost) in zip(model.perils, quotes.perils, strict=True):
        for name, values in _columns(inner)[:-1] if inner else ():
            columns.append((f"{peril.name}: {name}", np.full(len(cost), np.nan)))
            columns[-1][1][rows] = values
        columns.append((peril.name, cost))

    base = np.full(len(prices), model.link.shown(np.array(model.mean.intercept)))
    if not model.perils:
        columns.append(("base_rate", base))
    elif model.mean.intercept:
        columns.append(("all perils", base))
    effects = [pair for part in (model.mean, model.scale) if part for pair in quotes.effects(part)]
    columns += [(name, model.link.shown(effect)) for name, effect in effects]
    if model.zero or model.scale:
        columns.append(("zero part", risk / np.prod([v for _, v in columns], axis=0)))

    if model.premium or model.renewal:
        columns.append(("risk premium", before := risk))
        for name, after in premium_stages(model.premium, risk) if model.premium else ():
            columns.append((name, after - before))
            before = after
        if model.renewal:
            columns.append(("renewal cap", prices - charged(model.premium, risk)))
    return [*columns, ("rate", prices)]
