"""What a tariff expects of a later period: no margins, and the period's own costs and maturity."""

from __future__ import annotations

import datetime
import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from msgspec.structs import replace

from glmcred._messages import is_positive, listing, quietly, suggestion, warn
from glmcred.assessment.diagnostics import price_anywhere
from glmcred.assessment.large_books import large_book
from glmcred.assessment.perils import has_real_perils, peril_key, unrated_perils
from glmcred.errors import DataWarning, ModelError
from glmcred.expressions.calendar import day_text
from glmcred.io.data import Data, as_table
from glmcred.portfolio.experience import Priced
from glmcred.portfolio.options import Invalid
from glmcred.table.dates import day_number
from glmcred.table.table import facts_of
from glmcred.tariff.basis import EVERY_PERIL, basis_of, expected_claims, recorded_basis
from glmcred.tariff.core import Tariff
from glmcred.tariff.entries import members_of, shifted, with_perils
from glmcred.tariff.model import Model, Part, RateBasis

_YEAR = 365.25
_CALENDAR = 1900, 2200  # A column `year` outside these counts something else, such as renewals.


def by_name(given: Any) -> dict[str, Any]:
    """An option that is one value for every peril, or one for each."""
    if given is None:
        return {}
    return dict(given) if isinstance(given, Mapping) else {EVERY_PERIL: given}


def for_peril(values: Mapping[str, Any], name: str, model: Model) -> Any:
    """The value under a peril's name in the tariff or in the claims, or else that for all."""
    known = {peril_key(key): value for key, value in values.items()}
    covered = basis_of(model).perils
    keys = map(peril_key, [name, *(covered if len(covered) == 1 else ()), EVERY_PERIL])
    return next((known[key] for key in keys if key in known), None)


def check_perils(option: str, values: Mapping[str, Any], model: Model) -> None:
    names = [peril.name for each in members_of(model) for peril in each.perils]
    names += basis_of(model).perils
    for name in values:
        if peril_key(str(name)) not in map(peril_key, [*names, EVERY_PERIL]):
            hint = suggestion(str(name), names) or f" There are: {listing(names, 20) or 'none'}."
            raise ModelError(f"{option} names {name!r}, which is no peril of the tariff.{hint}")


@dataclass(frozen=True)
class Maturity:
    """The shares of the ultimate cost, and of the number of claims, that are known so far."""

    developed: float | Mapping[str, float] = 1.0
    reported: float | Mapping[str, float] = 1.0

    def check(self, model: Model) -> None:
        for option in ("developed", "reported"):
            check_perils(option, shares := by_name(getattr(self, option)), model)
            # Case reserves that prove too high leave a share above 1, but never of 2.
            if not shares or not all(is_positive(v) and v < 2 for v in shares.values()):
                given = getattr(self, option)
                raise ModelError(f"{option} is {given!r}; it must be a share, such as 0.8.")

    def share(self, name: str, model: Model, *, counts: bool) -> float:
        return for_peril(by_name(self.reported if counts else self.developed), name, model) or 1.0


class Period:
    """A later period's rows, beside the claims that a tariff expects of them.

    Attributes:
        planned: The expected claims, at the tariff's own costs and at ultimate.
        ultimate: The same at the period's costs.
        expected: The same at the period's maturity too.
    """

    def __init__(
        self,
        model: Model,
        data: Data,
        invalid: Invalid,
        costs_at: datetime.date | str | None,
        maturity: Maturity,
    ) -> None:
        maturity.check(model)
        self.model, self.maturity, self._invalid = model, maturity, invalid
        self._data: Any = data if large_book(data) else as_table(data)
        self.notes = _left_out(model)
        bare = expected_claims(model)
        self.planned = _undated(bare)
        self.as_planned = self.price(self.planned)
        dated = any(recorded_basis(each).costs_at for each in members_of(model))
        self._day = self._day_of_costs(costs_at) if dated or costs_at else None
        self.ultimate = _undated(self._trended(bare, "", RateBasis()))
        self.expected = self._matured(self.ultimate, "")
        with quietly():  # Pricing the rows once has said it all.
            unmoved = self.expected == self.planned
            self.priced = self.as_planned if unmoved else self.price(self.expected)
        self.notes += self.as_planned.dropped
        if self.expected != self.ultimate:
            self.notes.append("What is expected is only the part that should be known so far.")
        elif dated:
            self.notes.append("The period's claims are taken as fully developed.")

    def price(self, model: Model, invalid: Invalid | None = None) -> Priced:
        return price_anywhere(Tariff(model), self._data, "base", invalid or self._invalid)

    def _day_of_costs(self, given: datetime.date | str | None) -> tuple[str, str] | None:
        """An expression for each row's day, and that day in words."""
        table = self.as_planned.table
        if given := given or facts_of(table).get("costs_at"):
            day = day_number(given, option="costs_at")
            return str(day), day_text(day)
        if table.has("earned_from") and table.has("earned_to"):
            return "(date(earned_from) + date(earned_to)) / 2", "the middle of each row's cover"
        if table.has("year") and table.kind("year") == "number":
            mean = table.numbers("year").sum() / len(table)
            if _CALENDAR[0] < mean < _CALENDAR[1]:
                return f"(year - 1969.5) * {_YEAR}", "the middle of each row's year"
        return None

    def _trended(self, model: Model, name: str, outer: RateBasis) -> Model:
        """A level that was set on a whole sum has replaced its perils' own date and trend."""
        basis = outer if outer.costs_at else recorded_basis(model)
        if has_real_perils(model):
            perils = [replace(p, model=self._trended(p.model, p.name, basis)) for p in model.perils]
            return replace(model, perils=perils)
        basis = basis if basis.costs_at else basis_of(model)
        if not basis.costs_at or basis_of(model).measure == "frequency":
            return model
        if (rate := for_peril(basis.trend, name, model)) is None and basis.trend:
            rate = float(np.mean(list(basis.trend.values())))
            self._note(f"One rate is for several perils, so it takes their mean trend, {rate:.1%}.")
        if rate is None or self._day is None or not model.link.multiplicative:
            lacking = "its trend; see with_basis" if rate is None else "the period's; give costs_at"
            text = (
                f"What is expected stays at the costs of {basis.costs_at}, for want of {lacking}."
            )
            if rate != 0 and text not in self.notes:
                self.notes.append(text)
                warn(text, DataWarning)
            return model
        day, words = self._day
        start = day_number(basis.costs_at, option="costs_at")
        if day == str(start) or not rate:
            return model
        self._note(f"The tariff's trend takes its costs from {basis.costs_at} to {words}.")
        offset = f"({day} - {start}) * {math.log1p(rate) / _YEAR!r}"
        key = "mean" if model.family.restored().proportional else "scale"
        part = getattr(model, key) or Part(intercept=0.0)
        return replace(model, **{key: replace(part, offsets=[*part.offsets, offset])})

    def _matured(self, model: Model, name: str) -> Model:
        if has_real_perils(model):
            perils = [replace(p, model=self._matured(p.model, p.name)) for p in model.perils]
            return replace(model, perils=perils)
        share = self.maturity.share(name, model, counts=basis_of(model).measure == "frequency")
        if share != 1 and not model.link.multiplicative:
            raise ModelError("developed and reported need a tariff with the log link.")
        return model if share == 1 else shifted(model, math.log(share))

    def _note(self, text: str) -> None:
        if text not in self.notes:
            self.notes.append(text)


def _undated(model: Model) -> Model:
    """So that setting it against the period raises no warning of the gap that is closed here."""
    basis = model.basis and replace(model.basis, costs_at=None)
    return with_perils(replace(model, basis=basis), _undated)


def _left_out(model: Model) -> list[str]:
    notes = []
    if any(each.premium or each.renewal for each in members_of(model)):
        notes.append("The premium rules and any renewal cap are left out of what is expected.")
    if margins := basis_of(model).margins:
        shown = ", ".join(f"{name} of {factor:.4g}" for name, factor in margins.items())
        notes.append(f"These margins are left out of what is expected: {shown}.")
    if others := unrated_perils(model):
        notes.append(f"The tariff has no model of {listing(others)}, so those claims are left out.")
    return notes
