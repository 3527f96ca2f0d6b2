"""A tariff as the page sees it: as fitted, as selected, and beside the rows that it prices.

A model takes no steps of its own. Its first edit makes a product of it alone, and the page goes on
showing the two as one.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from glmcred._arrays import Floats
from glmcred._messages import check_choice
from glmcred.assessment.by_factor import RowExperience, row_experience
from glmcred.errors import GlmcredError
from glmcred.spec.records import Spec, is_tariff_file
from glmcred.spec.sections import RateChangeSection
from glmcred.table.table import Table
from glmcred.tariff.basis import annual_premiums, set_against
from glmcred.tariff.core import Tariff, model_of, scorer_of
from glmcred.tariff.scoring import Quotes
from glmcred.workbench.results import Results

SELECTED = "_selected"


def selected_name(spec: Spec, name: str) -> str:
    """The tariff that holds a subject's steps, or the subject itself while it has none."""
    product = spec.products.get(name + SELECTED)
    return name + SELECTED if product and product.models == [name] else name


def subject_names(spec: Spec) -> list[str]:
    """Imported tariffs come first, so that the last is the one nearest to being filed."""
    hidden = {selected_name(spec, name) for name in spec.tariffs if name not in spec.products}
    names = sorted(spec.tariffs, key=lambda name: name not in spec.imports)
    return [name for name in names if name not in spec.products or name not in hidden]


class RowPrices(NamedTuple):
    """By row; NaN where there is no price."""

    risk: Floats
    price: Floats
    """After any premium rules and cap."""


@dataclass(frozen=True, eq=False)
class Subject:
    results: Results
    name: str
    peril: str = ""

    def __post_init__(self) -> None:
        check_choice("The tariff", self.name, self.results.spec.tariffs)

    @property
    def holder(self) -> str:
        return selected_name(self.results.spec, self.name)

    def _tariff(self, results: Results, name: str) -> Tariff:
        if (outcome := results.known(name)) is None:
            raise GlmcredError(f"{self.name} is not worked out yet.")
        tariff: Tariff = getattr(outcome.value, "tariff", outcome.value)
        if self.peril:
            check_choice("The peril", self.peril, tariff.perils)
        return tariff.perils[self.peril] if self.peril else tariff

    @cached_property
    def selected(self) -> Tariff:
        return self._tariff(self.results, self.holder)

    @cached_property
    def fitted(self) -> Tariff:
        return self._tariff(self.results.as_fitted, self.name)

    @property
    def is_money(self) -> bool:
        """Whether it is an amount for each policy, which can be set against premiums."""
        return self.selected.basis.measure in ("cost", "premium", None)

    @cached_property
    def rows(self) -> Table:
        """The experience that it is judged on."""
        return self.results.rows(self.results.spec.models.get(self.name))

    @property
    def change(self) -> RateChangeSection | None:
        """The section that sets it against today's prices, or else any that names those."""
        sections = list(self.results.spec.rate_change.values())
        own = [each for each in sections if each.proposed == self.holder]
        return next(iter(own or sections), None) if self.is_money and not self.peril else None

    @cached_property
    def current(self) -> Tariff | str | None:
        """Today's tariff, or the column of today's premiums."""
        spec, text = self.results.spec, self.change.current if self.change else None
        if text is None or text == self.name:
            return None
        if is_tariff_file(text):
            return self.results.shared.rows.recall(text, lambda: self.results.tariff(text))
        return self.results.tariff(text) if text in spec.tariffs else text

    def prices(self, which: str, table: Table) -> RowPrices:
        """Of the "selected", "fitted" or "current" tariff."""

        def work() -> RowPrices:
            if isinstance(tariff := getattr(self, which), str):
                return RowPrices(*[annual_premiums(table, tariff)] * 2)
            quotes = Quotes(scorer_of(tariff), table, "nan", "nan", spelling=False)
            price = quotes.rates()
            return RowPrices(np.where(quotes.unpriced, np.nan, quotes.risk), price)

        keys = {
            "selected": self.results.key(self.holder),
            "fitted": self.results.as_fitted.key(self.name),
        }
        key = keys.get(which) or (
            self.change and self.change.current,
            id(self.current) * (not isinstance(self.current, str)),
        )
        # The table is kept with its prices, so that no other can take its identity.
        return self.results.shared.arrays.recall(
            (key, self.peril, id(table)), lambda: (work(), table)
        )[0]

    def experience(self, table: Table) -> RowExperience:
        model = set_against(model_of(self.fitted), table)
        texts = model.response, model.exposure, model.weights

        def work() -> RowExperience:
            return row_experience(model_of(self.fitted), table)

        return self.results.shared.arrays.recall((texts, id(table)), lambda: (work(), table))[0]
