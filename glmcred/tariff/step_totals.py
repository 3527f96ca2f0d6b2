"""What each step did to the total of a book's prices."""

from __future__ import annotations

import numpy as np
import pandas as pd
from msgspec.structs import replace

from glmcred._arrays import Floats
from glmcred._messages import quietly
from glmcred.table.table import Table
from glmcred.tariff.agreement import respelt_like
from glmcred.tariff.charging import charged
from glmcred.tariff.history import stages
from glmcred.tariff.model import Model, Peril
from glmcred.tariff.operations import SIGNATURE
from glmcred.tariff.scoring import Quotes, Scorer


def step_totals(model: Model, table: Table, unseen: str, missing: str) -> pd.DataFrame:
    """The frame of `Tariff.steps`."""
    steps, models = zip(*stages(model), strict=True)
    last = Quotes(Scorer(model), table, unseen, missing).rates()
    pricer = _StagePricer(model, table, unseen, missing)
    with quietly():  # The last stage has said it all.
        rates = np.array([*map(pricer.prices, models[:-1]), last])
    totals = rates[:, ~np.isnan(rates).any(axis=0)].sum(axis=1)
    ratios = totals[1:] / np.where(totals, totals, np.nan)[:-1]
    start = "fit" if model.sources else "tables"
    frame = pd.DataFrame(
        {
            "step": [step.kind if step else start for step in steps],
            "description": [step.description if step else models[0].formula for step in steps],
            "total": totals,
            "change": [np.nan, *(np.round(ratios, 12) - 1)],
        }
    )
    for key in SIGNATURE:
        texts = [getattr(step and step.operation, key, None) or "" for step in steps]
        if any(texts):
            frame[key] = texts
    return frame


class _StagePricer:
    """Prices one stage after another. A peril is priced again only when a step has changed it."""

    def __init__(self, final: Model, table: Table, unseen: str, missing: str) -> None:
        self._final = {peril.name: peril.model for peril in final.perils}
        self._table, self._rules = table, (unseen, missing)
        self._costs: dict[str, tuple[Peril, Floats]] = {}

    def prices(self, stage: Model) -> Floats:
        if not stage.perils:
            return self._quotes(stage).rates()
        shared = self._quotes(replace(stage, perils=[]))
        risk = shared.risk * sum(self._cost(stage, peril) for peril in stage.perils)
        prices = charged(stage.premium, risk, stage.renewal, shared.current)
        return np.where(shared.unpriced, np.nan, prices)

    def _cost(self, stage: Model, peril: Peril) -> Floats:
        if peril.name not in self._costs or self._costs[peril.name][0] != peril:
            # Adding the perils may have changed how one of them spells its levels.
            model = respelt_like(peril.model, self._final.get(peril.name, peril.model))
            frame = replace(stage.mean, terms=[], offsets=[])
            alone = replace(stage, perils=[replace(peril, model=model)], mean=frame, aliasing=[])
            quotes = self._quotes(alone)
            cost = quotes.perils[0][2]
            self._costs[peril.name] = peril, np.where(quotes.unpriced, np.nan, cost)
        return self._costs[peril.name][1]

    def _quotes(self, model: Model) -> Quotes:
        # A later step may have widened a limit, and the final tariff's have been checked.
        return Quotes(Scorer(replace(model, limits=[])), self._table, *self._rules, spelling=False)
