"""Carrying out a spec. Nothing here prints or writes."""

from __future__ import annotations

import operator
import os
from collections import defaultdict
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property, partial, reduce
from typing import TYPE_CHECKING, Any

import msgspec

import glmcred
from glmcred._messages import is_positive, listing, quietly, warn
from glmcred.errors import GlmcredError, GlmcredWarning, ModelError, SpecError
from glmcred.spec import sections
from glmcred.spec.rate_level import IndicationSection, indicated
from glmcred.spec.records import PRICES, Spec, is_tariff_file, peril_names
from glmcred.spec.sections import DataSection, ModelSection, Product, StudyModel
from glmcred.spec.sign_off import frequencies_behind, signed_off
from glmcred.spec.steps import (
    adjusted,
    check_steps,
    open_tariff,
    read_data,
    rows_where,
    take_step,
    tariffs_named,
)
from glmcred.spec.study_steps import INDICATION, REFIT, at_indicated_level, refitted
from glmcred.tariff.operations import from_plain

if TYPE_CHECKING:
    import pandas as pd

    from glmcred.assessment import Comparison
    from glmcred.selection.stability import Stability
    from glmcred.table.table import Table
    from glmcred.tariff.core import Tariff


class Study:
    """The data is read once, and each result is worked out once, when first needed.

    Attributes:
        details: By result, the further tables that its steps produced, each under its file's stem.
        stability: By model, the stability of its terms, where the spec asks for it.
    """

    def __init__(self, spec: Spec) -> None:
        self.spec = spec
        self.details: dict[str, dict[str, pd.DataFrame]] = defaultdict(dict)
        self.stability: dict[str, Stability] = {}
        self._results: dict[str, Any] = {}
        self._renewals: dict[tuple[str, str | None], Table] = {}
        self._started: list[str] = []
        self._rows: dict[int, Table] = {}

    @cached_property
    def book(self) -> Any:
        """The extracts, joined by `glmcred.prepare`; None if the data needs no preparing."""
        spec = self.spec
        if spec.prepare is None or spec.claims is None:
            return None
        options: dict[str, Any] = spec.prepare.given() | {"day_first": spec.data.day_first}
        policies, claims = (
            _lazy_path(each) or read_data(each) for each in (spec.data, spec.claims)
        )
        return glmcred.prepare(policies, claims, **options)

    @cached_property
    def table(self) -> Table:
        from glmcred.io.data import as_table

        return read_data(self.spec.data) if self.book is None else as_table(self.book.policies)

    def rows(self, section: Any) -> Table:
        """The rows that a section is about. They are chosen once, so that they warn once."""
        from glmcred.io.data import as_table

        if id(section) in self._rows:
            return self._rows[id(section)]
        if path := getattr(section, "data", None):
            table = self._read_like_the_data(path)
        elif getattr(section, "rows", None) == "claims":
            table = as_table(self.book.claims)
        else:
            table = self.table
        return self._rows.setdefault(
            id(section), rows_where(table, getattr(section, "where", None))
        )

    def result(self, name: str) -> Any:
        """A fit, a tariff, or an analysis, according to the section of that name."""
        if name not in self._results:
            section = self.spec.section(name)
            if name in self._started:
                raise SpecError(f"{name} rests on itself, through {listing(self._started)}.")
            self._started.append(name)
            try:
                # What the section rests on comes first, so that its errors bear its own name.
                for other in references(section):
                    if other in self.spec.tariffs or other in self.spec.indication:
                        self.result(other)
                apart = isinstance(section, Product | sections.Import)
                if isinstance(section, IndicationSection):
                    self.book or self.table  # noqa: B018
                elif not apart and not self._lazy(section):
                    self.table  # noqa: B018
                with self._about(name):
                    self._results[name] = self._work(name, section)
            finally:
                self._started.pop()
        return self._results[name]

    def tariff(self, name: str) -> Tariff:
        """One of the spec's tariffs, or the one in a file."""
        if is_tariff_file(name):
            return open_tariff(name)
        result = self.result(name)
        tariff: Tariff = getattr(result, "tariff", result)
        return tariff

    def comparison(self) -> Comparison:
        """One model across methods; or several, a product counting as its two models."""
        spec, options = self.spec, self.spec.compare.given("models", "out", "challengers")
        parts = {name: spec.refittable[name] for name in spec.compare.models or self._rivals()}
        models = [spec.models[name] for members in parts.values() for name in members]
        on_claims = any(model.rows == "claims" for model in models)
        if len({model.where for model in models}) > 1 or (on_claims and models[0].where):
            raise SpecError(
                f"{listing(parts)} cannot be compared: the models must have one where, or none "
                'if any has rows = "claims".'
            )
        # Given the prepared book whole, the folds keep each policy together.
        data = self.book if spec.prepare and not models[0].where else self.rows(models[0])
        outside = {column: column for column in spec.compare.challengers or ()}
        if len(models) == 1 and not (outside or on_claims or models[0].search):
            options |= {k: v for k, v in _fit_options(models[0]).items() if k != "method"}
            return glmcred.compare(models[0].formula, data, **options)
        if len(models) == 1 and not (outside or on_claims):
            searched = self.result(*next(iter(parts.values())))
            if len(searched.variances.drop("residual", errors="ignore")):
                return glmcred.compare(searched, data, **options)
        if "methods" in options:
            raise SpecError(
                f"methods in [compare] is for one model, and not for {listing([*parts, *outside])}."
                ' Choose one, as in models = ["frequency"], or leave methods out.'
            )
        fits: dict[str, Any] = {
            name: tuple(map(self.result, members)) for name, members in parts.items()
        }
        if clash := set(fits) & set(outside):
            raise SpecError(f"{listing(clash)} is both a model and a challenger. Rename the model.")
        return glmcred.compare(fits | outside, data, **options)

    def _rivals(self) -> list[str]:
        """Each product of two models, and each model that is in none. Loadings make no rival."""
        known = self.spec.refittable
        paired = {name for members in known.values() if len(members) == 2 for name in members}
        rivals: dict[frozenset[str], str] = {}
        for name, members in known.items():
            if len(members) == 2 or members[0] not in paired:
                rivals.setdefault(frozenset(members), name)
        if not rivals:
            raise SpecError(f"{self.spec.path} has no model to compare. Add [models.NAME].")
        return list(rivals.values())

    def _work(self, name: str, section: Any) -> Any:
        if isinstance(section, StudyModel):
            return self._fit(name, section)
        if isinstance(section, Product):
            return self._product(name, section)
        if isinstance(section, sections.Import):
            tariff, changes = imported(section)
            self.details[name] |= {} if changes is None else {"changes": changes}
            return tariff

        if isinstance(section, IndicationSection):
            return indicated(section, self.table if self.book is None else self.book, self.tariff)

        assessment, rows = glmcred.assessment, self._lazy(section) or self.rows(section)
        options = section.given("where", "data", "current", "proposed", "tariff")
        match section:
            case sections.MinimumBias():
                return assessment.minimum_bias(data=rows, **options)
            case sections.OneWay():
                return assessment.one_way(data=rows, **options)
            case sections.Explore():
                # Given the prepared book whole, the page can show its single claims.
                whole = self.book is not None and section.where is None
                return assessment.explore(self.book if whole else rows, **options)
            case sections.Monitor():
                options["frequency"] = frequencies_behind(self, section.tariff)
                return assessment.monitor(self.tariff(section.tariff), rows, **options)
            case sections.RateAdequacy():
                options["losses"] = self._price(section.losses)
                if section.mix and len(section.mix) == 1:
                    options["mix"] = self._price(section.mix[0])
                return assessment.rate_adequacy(rows, **options)
        current = None if section.current is None else self._price(section.current)
        if isinstance(section, sections.RateChangeSection):
            return signed_off(self, section, current)
        assert current is not None
        options.pop("by", None)
        return assessment.impact(current, self._price(section.proposed), rows, **options)

    def _fit(self, name: str, model: StudyModel) -> Any:
        data, options = self._lazy(model) or self.rows(model), _fit_options(model)
        options["cluster"] = self._cluster(model)
        guidance = model.picked(*sections.SEARCH_KEYS)
        # The shapes also say which curves to suggest.
        unused = [key for key in guidance if not (key == "shapes" and model.suggest)]
        if unused and not model.search:
            raise ModelError(f"{listing(unused)} is for a search. Add search = true.")
        if model.search:
            fit = glmcred.search(model.formula, data, **guidance, **options)
            self.details[name]["search"] = fit.search.tried
        else:
            fit = glmcred.fit(model.formula, data, **options)
        if model.suggest:
            self.details[name]["suggestions"] = glmcred.suggest_terms(
                fit, data, **model.picked("shapes")
            )
        if model.stability:
            by = None if model.stability == "halves" else model.stability
            self.stability[name] = fit.stability(by)
            self.details[name]["stability"] = self.stability[name].verdicts
        return fit

    def _cluster(self, model: ModelSection) -> str | None:
        """From format 3, the records that [prepare] makes of one policy are a cluster."""
        prepare, given = self.spec.prepare, model.cluster
        if given is True and prepare is None:
            raise ModelError(
                'cluster = true is the key of [prepare]. Name a column: cluster = "id".'
            )
        if prepare and (given is True or (given is None and self.spec.format >= 3)):
            return ":".join(prepare.key)
        return given if isinstance(given, str) else None

    def _product(self, name: str, product: Product) -> Tariff:
        tariff = self._before_steps(name, product)
        for number, step in enumerate(product.steps or (), 1):
            tariff = self._step(name, product, tariff, number, step)
        caps = [step for step in product.steps or () if step["do"] == "with_renewal_cap"]
        if caps or product.current:
            key = self.spec.prepare.key if self.spec.prepare else []
            rules = sections.Adjustments(unseen=caps[-1].get("unseen") if caps else product.unseen)
            self.details[name]["renewals"] = renewal_rows(
                tariff, self.renewals(product), rules, key
            )
        return tariff

    def renewals(self, product: Product) -> Table:
        """The policies that a product's cap is solved on."""
        if product.renewals is None:
            return self.rows(product)
        if (key := (product.renewals, product.where)) not in self._renewals:
            self._renewals[key] = rows_where(self._read_like_the_data(product.renewals), key[1])
        return self._renewals[key]

    def _before_steps(self, name: str, product: Product) -> Tariff:
        """A product's parts together, with the steps that its own keys stand for."""
        check_steps(product)
        if product.perils:
            covers, labels = product.covers or {}, peril_names(product)
            parts = [
                self.tariff(part).as_peril(label, cover=covers.get(label))
                for part, label in zip(product.perils, labels, strict=True)
            ]
        else:
            parts = [self._part(name, product, part) for part in product.models or ()]
        keyed = msgspec.structs.replace(
            product, steps=None, edits=None if product.refit else product.edits
        )
        start = reduce(operator.add if product.perils else operator.mul, parts)
        return adjusted(
            start, keyed, partial(self.rows, product), partial(self.renewals, product), self.tariff
        )

    def _step(
        self, name: str, product: Product, tariff: Tariff, number: int, step: dict[str, Any]
    ) -> Tariff:
        """One of a product's `steps`. Two kinds need more of the study than a tariff's own do."""
        rows: Callable[[], Table] = partial(self.rows, product)
        try:
            if step["do"] == REFIT:
                fit, earlier = (
                    self.result((product.models or [""])[0]),
                    (product.steps or [])[: number - 1],
                )
                if any(each["do"] == REFIT for each in earlier):
                    # A refit moves every term, so only the edits themselves say which to hold.
                    tariff = self._before_steps(name, product)
                    for at, each in enumerate(earlier, 1):
                        tariff = (
                            tariff
                            if each["do"] == REFIT
                            else self._step(name, product, tariff, at, each)
                        )
                tariff, self.details[name]["cost"] = refitted(fit, tariff, step)
                return tariff
            if INDICATION in step:
                rows, step = at_indicated_level(self.result(step[INDICATION]), tariff, step)
            renewals = partial(self.renewals, product)
            return take_step(tariff, from_plain(step), rows, renewals, self.tariff)
        except GlmcredError as error:
            raise type(error)(f"Step {number}, {step['do']}: {error}") from error

    def _part(self, name: str, product: Product, part: str) -> Tariff:
        """One of a product's models: as it is, simplified, or refitted around the edits."""
        tariff: Tariff
        simpler = product.picked("keep", "levels")
        if product.refit:
            refit = self.result(part).refit_around(product.edits)
            self.details[name]["cost"], tariff = refit.cost, refit.tariff
        elif simpler:
            simplified = glmcred.simplify(self.result(part), **simpler)
            self.details[name][path_name(product, part)], tariff = (
                simplified.path,
                simplified.tariff,
            )
        else:
            tariff = self.tariff(part)
        return tariff

    def _price(self, text: str) -> Tariff | str:
        if text in self.spec.tariffs and text in self.table.columns:
            raise SpecError(f"{text!r} is both a tariff here and a column. Rename the tariff.")
        return self.tariff(text) if is_tariff_file(text) or text in self.spec.tariffs else text

    def _read_like_the_data(self, path: str) -> Table:
        """Another file of the same insurer, whose numbers and dates are written alike."""
        return read_data(DataSection(path=path, **self.spec.data.given("path", "sheet", "header")))

    def _lazy(self, section: Any) -> str | None:
        """Parquet goes to `fit` and `monitor` as a path, so that it is not read whole."""
        if not isinstance(section, StudyModel | sections.Monitor) or section.where:
            return None
        if isinstance(section, sections.Monitor) and section.data:
            return _lazy_path(DataSection(path=section.data))
        if self.spec.prepare is None:
            return _lazy_path(self.spec.data)
        from glmcred.engines.detect import SMALL_FILE

        # A small book is read whole even from its folder, so that its fits have residuals.
        if not self.spec.prepare.into or self.book.reconciliation["rows"].iloc[-1] < SMALL_FILE:
            return None
        return str(getattr(self.book, getattr(section, "rows", None) or "policies"))

    @contextmanager
    def _about(self, name: str) -> Iterator[None]:
        """Where there are several results, say which one an error or a warning concerns."""
        lead = f"{name}: " if len(self.spec.names) > 1 else ""
        with quietly() as heard:
            try:
                yield
            except GlmcredError as error:
                raise type(error)(f"{lead}{error}") from error
        for each in heard:
            warn(f"{lead}{each.text}", each.warning or GlmcredWarning)


def imported(section: sections.Import) -> tuple[Tariff, pd.DataFrame | None]:
    """A tariff from its file; and if that is an exported workbook, the cells that were changed."""
    from glmcred.tariff.core import model_of
    from glmcred.tariff.export.excel.read_back import is_exported_workbook
    from glmcred.tariff.typed import with_columns
    from glmcred.tariff.typed_file import read_file

    path, columns = os.path.expanduser(section.path), (section.response, section.exposure)
    reading = section.given("path", "response", "exposure")
    if reading and (path.lower().endswith(".json") or is_exported_workbook(path)):
        raise ModelError(f"{listing(reading)} is for a typed table, and {path} is not one.")
    if path.lower().endswith(".json"):
        return glmcred.Tariff(with_columns(model_of(open_tariff(path)), *columns)), None
    model, changes = read_file(glmcred.read(path, **reading) if reading else path, *columns)
    return glmcred.Tariff(model), None if changes is None else changes.set_index(["sheet", "cell"])


def renewal_rows(
    tariff: Tariff, rows: Table, steps: sections.Adjustments, key: Sequence[str] = ()
) -> pd.DataFrame:
    """Who is at a cap, by their policy's key if it is known, and else by their line in the data."""
    frame = tariff.renewals(rows, **steps.picked("unseen"))
    if key and all(map(rows.has, key)):
        keys = rows.select(key).to_text_frame()
        return frame.set_axis(keys.set_index(list(keys)).index)
    return frame.set_axis(rows.row_names)


def path_name(product: Product, part: str) -> str:
    """The stem of the file that holds a model's path to a simpler tariff."""
    return "path" if len(product.models or ()) == 1 else f"path_{part}"


def references(section: Any) -> list[str]:
    """The names that a section may rest on: of tariffs, indications, files or columns."""
    # An offset and a product's `current` are columns, whatever the tariffs are called.
    given = section.given("offset", *["current"] * isinstance(section, Product))
    values = [value for key, value in given.items() if key in PRICES]
    values.append(tariffs_named(given.get("steps")))
    values += [step[INDICATION] for step in given.get("steps", ()) if INDICATION in step]
    return [name for value in values for name in (value if isinstance(value, list) else [value])]


def _lazy_path(data: DataSection) -> str | None:
    from glmcred.engines.detect import is_lazy

    # Parquet has no sheets, and it is the reader that says so.
    lazy = data.path != "-" and data.sheet is None and is_lazy(data.path)
    return os.path.expanduser(data.path) if lazy else None


def _fit_options(model: ModelSection) -> dict[str, Any]:
    apart = {"formula", "priors", "prior_tariff", "prior_sd"}
    options = model.picked(*set(ModelSection.__struct_fields__) - apart)
    if model.offset and is_tariff_file(model.offset):
        options["offset"] = open_tariff(model.offset)
    if model.prior_sd is not None and not (model.prior_tariff and is_positive(model.prior_sd)):
        raise ModelError("prior_sd must be above 0, and goes with prior_tariff (--prior-tariff).")
    # Stated priors come last, to take the place of the earlier tariff's.
    priors: list[Any] = [model.priors] if model.priors else []
    if model.prior_tariff:
        earlier = open_tariff(model.prior_tariff)
        priors.insert(0, (earlier, model.prior_sd) if model.prior_sd else earlier)
    return options | ({"priors": priors} if priors else {})
