"""Joining a factor's levels before the fit: by a mapping, or because they are rare."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

from glmcred._arrays import Floats
from glmcred._messages import counted, listing, suggestion
from glmcred.errors import ModelError
from glmcred.expressions.syntax import column_name
from glmcred.formula.variables import Variable
from glmcred.table.table import label
from glmcred.tariff.model import Adjustment

POOLED = "(other)"


class Merger:
    """The `merge` and `pool` options, applied as each factor is learnt."""

    def __init__(self, merge: Mapping[str, Mapping[Any, Any]], pool: Mapping[str, float]) -> None:
        self.merge, self.pool = merge, pool
        self.known: set[str] = set()
        self.steps: list[Adjustment] = []
        self.doubts: list[str] = []

    def __call__(
        self, variable: Variable, levels: tuple[str, ...], volume: Floats
    ) -> dict[str, str]:
        names = [variable.name, column_name(variable.expression) or variable.name]
        self.known.update(names)
        merged: dict[str, str] = {}
        if mapping := next((self.merge[name] for name in names if name in self.merge), None):
            merged = self._mapped(variable.name, mapping, levels)
        if least := next((self.pool[name] for name in names if name in self.pool), None):
            targets = [merged.get(level, level) for level in levels]
            totals = dict.fromkeys(targets, 0.0)
            for target, amount in zip(targets, volume.tolist(), strict=True):
                totals[target] += amount
            rare = {target for target, total in totals.items() if total < least}
            merged |= {v: POOLED for v in (*levels, *merged, *rare) if merged.get(v, v) in rare}
            text = f"Pooled as {POOLED!r} for an exposure under {least:g}: "
            text += f"{counted(len(rare), 'level')} of {variable.name}."
            self.steps.append(Adjustment(kind="pool", description=text))
        return merged

    def _mapped(
        self, name: str, mapping: Mapping[Any, Any], levels: tuple[str, ...]
    ) -> dict[str, str]:
        merged = {
            label(old): label(new) for old, new in mapping.items() if label(old) != label(new)
        }
        present = {merged.get(level, level) for level in levels}
        for old, new in merged.items():
            if new in merged or not new:
                raise ModelError(f"merge takes {old!r} of {name} to {new!r}; name its final level.")
            # A level with no rows may be merged into one that has some, to give it a price.
            if new not in present:
                raise ModelError(
                    f"merge names {old!r} and {new!r}, and neither is a level of {name}."
                    + suggestion(old, levels)
                )
        self.doubts += [
            f"merge names {old!r}, which no row of {name} has.{suggestion(old, levels)}"
            for old in sorted(merged.keys() - set(levels))
        ]
        pairs = [f"{old} into {new}" for old, new in merged.items()]
        text = f"Levels of {name} are merged: {listing(pairs, 20)}."
        self.steps.append(Adjustment(kind="merge", description=text))
        return merged

    def check_used(self, skipped: set[str]) -> None:
        """Refuse a name that is no factor's. Those `skipped` are factors left out of this fit."""
        for option, names in (("merge", self.merge), ("pool", self.pool)):
            for name in names.keys() - self.known - skipped:
                raise ModelError(
                    f"{option} names {name!r}, which is not a factor of the formula."
                    + suggestion(name, self.known)
                )
