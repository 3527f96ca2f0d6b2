"""Carrying out a spec. Nothing here prints or writes."""

from __future__ import annotations

import operator
import os
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cached_property, partial, reduce
from typing import TYPE_CHECKING, Any

import glmcred
from glmcred._files import PathLike
from glmcred._messages import is_positive, listing, warn
from glmcred.errors import ConvergenceWarning, GlmcredError, GlmcredWarning, ModelError, SpecError
from glmcred.spec.records import Adjustments, DataSection, ModelSection, Spec, is_saved_tariff

if TYPE_CHECKING:
    from glmcred.assessment import Comparison
    from glmcred.table.table import Table
    from glmcred.tariff.core import Tariff


class Study:
    """The data is read once, and each result is worked out once, when first needed."""

    def __init__(self, spec: Spec) -> None:
        self.spec = spec
        self._results: dict[str, Any] = {}

    @cached_property
    def table(self) -> Table:
        return read_data(self.spec.data)

    def result(self, name: str) -> Any:
        """A fit, a traditional fit, a product's tariff, a table of rate adequacy or an impact."""
        if name not in self._results:
            work = self._prepared(name)
            with self._about(name):
                self._results[name] = work()
        return self._results[name]

    def tariff(self, name: str) -> Tariff:
        tariff: Tariff = (
            self.result(name) if name in self.spec.products else self.result(name).tariff
        )
        return tariff

    def comparison(self) -> Comparison:
        """One model across methods; or several, a product counting as its two models."""
        spec, options = self.spec, self.spec.compare.given("models", "out")
        parts = {name: spec.refittable[name] for name in spec.compare.models or self._rivals()}
        first, *others = parts.values()
        if len(first) == 1 and not others:
            model = spec.models[first[0]]
            options |= {k: v for k, v in _fit_options(model).items() if k != "method"}
            return glmcred.compare(model.formula, self.table, **options)
        if "methods" in options:
            raise SpecError(
                f"methods in [compare] is for one model, and not for {listing(parts)}. Choose one, "
                'as in models = ["frequency"], or leave methods out.'
            )
        table = self.table
        fits = {name: tuple(map(self.result, own)) for name, own in parts.items()}
        return glmcred.compare(fits, table, **options)

    def _rivals(self) -> list[str]:
        """Each product of two models, and each model that is in none. Loadings make no rival."""
        known = self.spec.refittable
        paired = {name for own in known.values() if len(own) == 2 for name in own}
        rivals: dict[frozenset[str], str] = {}
        for name, own in known.items():
            if len(own) == 2 or own[0] not in paired:
                rivals.setdefault(frozenset(own), name)
        if not rivals:
            raise SpecError(f"{self.spec.path} has no model to compare. Add [models.NAME].")
        return list(rivals.values())

    def _prepared(self, name: str) -> Callable[[], Any]:
        """The work for one name, with the data and the tariffs that it rests on already at hand."""
        spec = self.spec
        if model := spec.models.get(name):
            data = self._source
            return lambda: glmcred.fit(model.formula, data, **_fit_options(model))
        if product := spec.products.get(name):
            parts = [self.tariff(part) for part in product.models]
            return lambda: adjusted(reduce(operator.mul, parts), product, lambda: self.table)

        from glmcred.assessment import impact, minimum_bias, one_way, rate_adequacy

        if adequacy := spec.rate_adequacy.get(name):
            options = adequacy.given()
            options["losses"] = self._price(adequacy.losses)
            if adequacy.mix and len(adequacy.mix) == 1:
                options["mix"] = self._price(adequacy.mix[0])
            return partial(rate_adequacy, self.table, **options)
        if change := spec.impact.get(name):
            prices = self._price(change.current), self._price(change.proposed)
            return partial(impact, *prices, self.table, **change.given("by", "current", "proposed"))
        if name in spec.one_way:
            return partial(one_way, data=self.table, **spec.one_way[name].given())
        return partial(minimum_bias, data=self.table, **spec.minimum_bias[name].given())

    def _price(self, text: str) -> Tariff | str:
        if is_saved_tariff(text):
            return open_tariff(text)
        if text not in self.spec.tariffs:
            return text
        if text in self.table.columns:
            raise SpecError(f"{text!r} is both a tariff here and a column. Rename the tariff.")
        return self.tariff(text)

    @cached_property
    def _source(self) -> Any:
        """Parquet goes to `fit` as a path, for it to aggregate out of core."""
        from glmcred.engines.detect import is_lazy

        path = self.spec.data.path
        return os.path.expanduser(path) if path != "-" and is_lazy(path) else self.table

    @contextmanager
    def _about(self, name: str) -> Iterator[None]:
        """Where there are several results, say which one an error or a warning concerns."""
        lead = f"{name}: " if len(self.spec.names) > 1 else ""
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", GlmcredWarning)
            try:
                yield
            except GlmcredError as error:
                raise type(error)(f"{lead}{error}") from error
        for each in caught:
            warnings.warn(f"{lead}{each.message}", each.category, stacklevel=1)


def read_data(data: DataSection) -> Table:
    return glmcred.read(data.path, **data.given("path"))


def open_tariff(path: PathLike) -> Tariff:
    """A saved tariff, with a reminder if its fit did not converge."""
    tariff = glmcred.load(os.path.expanduser(path))
    if not tariff.converged:
        warn(f"The fit behind {path} did not converge.", ConvergenceWarning)
    return tariff


def adjusted(tariff: Tariff, steps: Adjustments, data: Callable[[], Table]) -> Tariff:
    """Group, then balance to `data`, then load."""
    loadings = {k: v for k, v in steps.given().items() if k in ("safety", "expense")}
    if loadings and steps.loss_ratio is not None:
        raise ModelError(
            "A target loss ratio already allows for safety and expenses, and loadings on top "
            "would miss it. Give one or the other."
        )
    for term, count in (steps.groups or {}).items():
        tariff = tariff.with_groups(term, count)
    if steps.loss_ratio is not None or steps.balance:
        options = {k: v for k, v in steps.given().items() if k in ("loss_ratio", "invalid")}
        tariff = tariff.balanced_to(data(), **options)
    return tariff.with_loadings(**loadings) if loadings else tariff


def _fit_options(model: ModelSection) -> dict[str, Any]:
    options = model.given("formula", "priors", "prior_tariff", "prior_sd")
    if model.prior_sd is not None and not (model.prior_tariff and is_positive(model.prior_sd)):
        raise ModelError("prior_sd must be above 0, and goes with prior_tariff (--prior-tariff).")
    # Stated priors come last, to take the place of the earlier tariff's.
    priors: list[Any] = [model.priors] if model.priors else []
    if model.prior_tariff:
        earlier = glmcred.load(os.path.expanduser(model.prior_tariff))
        priors.insert(0, (earlier, model.prior_sd) if model.prior_sd else earlier)
    return options | ({"priors": priors} if priors else {})
