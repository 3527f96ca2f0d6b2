"""The steps from a fit to a filed tariff. Each keeps what it replaced, so it can be taken back."""

from __future__ import annotations

import copy
from collections.abc import Iterator, Mapping
from typing import Any

import msgspec
import numpy as np
import pandas as pd
from msgspec.structs import replace

from glmcred._messages import quietly, warn
from glmcred.errors import ModelWarning, TariffError
from glmcred.table.table import Table
from glmcred.tariff.entries import with_peril
from glmcred.tariff.model import Adjustment, Model
from glmcred.tariff.scoring import Quotes, Scorer
from glmcred.tariff.storage import checked

Change = tuple[list[str | int], Any]
_LENGTH = "length"
"""Ends the path of a list that a step made longer."""


def recorded(
    old: Model, new: Model, kind: str, description: str, figures: Mapping[str, float] | None = None
) -> Model:
    """`new`, with the steps of `old` and one more that leads from the one to the other."""
    if old.renewal and new.renewal == old.renewal and kind not in ("rebase", "renewal cap"):
        warn(
            "The renewal cap's off-balance was solved for the earlier rates. To reach the target "
            "again, call with_renewal_cap on this tariff.",
            ModelWarning,
        )
    before, after = (msgspec.to_builtins(replace(m, adjustments=[])) for m in (old, new))
    changes = msgspec.json.decode(msgspec.json.encode(list(_changes(before, after, []))))
    step = Adjustment(
        kind=kind,
        description=description,
        figures=dict(figures or {}),
        replaced=[(path, value) for path, value in changes],
    )
    return replace(new, adjustments=[*old.adjustments, step])


def _changes(old: Any, new: Any, path: list[str | int]) -> Iterator[Change]:
    if old == new:
        return
    if isinstance(old, dict) and isinstance(new, dict) and old.keys() == new.keys():
        for key, value in old.items():
            yield from _changes(value, new[key], [*path, key])
    elif isinstance(old, list) and isinstance(new, list) and 0 < len(old) <= len(new):
        differing = [at for at, value in enumerate(old) if value != new[at]]
        if not isinstance(old[0], dict | list) and 8 * len(differing) > len(old):
            yield path, old
            return
        for at in differing:
            yield from _changes(old[at], new[at], [*path, at])
        if len(old) < len(new):
            yield [*path, _LENGTH], len(old)
    else:
        yield path, old


def stages(model: Model) -> list[tuple[Adjustment | None, Model]]:
    """The tariff after each step that can be taken back, from the one before them all (None)."""
    found: list[tuple[Adjustment | None, Model]] = []
    while model.adjustments and model.adjustments[-1].replaced is not None:
        found.append((model.adjustments[-1], model))
        model = _before(model)
    # The perils of a sum have steps of their own, which came before the sum's.
    for at in reversed(range(len(model.perils))):
        peril = model.perils[at]
        for step, own in reversed(stages(peril.model)):
            model = with_peril(model, at, own)
            if step:
                found.append(
                    (replace(step, description=f"{peril.name}: {step.description}"), model)
                )
    return [(None, model), *reversed(found)]


def _before(model: Model) -> Model:
    *earlier, step = model.adjustments
    content = msgspec.json.decode(msgspec.json.encode(replace(model, adjustments=[])))
    try:
        for path, value in step.replaced or ():
            owner = content
            for key in path[:-1]:
                owner = owner[key]
            if isinstance(owner, list) and path[-1] == _LENGTH:
                del owner[value:]
            else:
                owner[path[-1]] = copy.deepcopy(value)
    except (LookupError, TypeError):
        raise TariffError(f"The tariff's record of its {step.kind} step is damaged.") from None
    return replace(checked(content, f"The tariff before its {step.kind} step"), adjustments=earlier)


def step_totals(model: Model, table: Table, unseen: str, missing: str) -> pd.DataFrame:
    """The frame of `Tariff.steps`."""
    found = stages(model)
    last = Quotes(Scorer(model), table, unseen, missing).rates()
    with quietly():  # The last stage has said it all.
        prices = [Quotes(Scorer(m), table, unseen, missing).rates() for _, m in found[:-1]]
    rates = np.array([*prices, last])
    totals = rates[:, ~np.isnan(rates).any(axis=0)].sum(axis=1)
    ratios = totals[1:] / np.where(totals, totals, np.nan)[:-1]
    start = "fit" if model.sources else "tables"
    return pd.DataFrame(
        {
            "step": [step.kind if step else start for step, _ in found],
            "description": [step.description if step else own.formula for step, own in found],
            "total": totals,
            "change": [np.nan, *(np.round(ratios, 12) - 1)],
        }
    )
