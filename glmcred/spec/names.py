"""Checks that the sections of a spec agree with each other."""

import reprlib
import unicodedata
from collections.abc import Collection

from glmcred._messages import listing, suggestion
from glmcred.errors import ModelError, SpecError
from glmcred.spec.records import Spec, is_tariff_file, peril_names
from glmcred.spec.sections import Product
from glmcred.spec.steps import read_steps, tariffs_named
from glmcred.spec.study_steps import as_plain_step


def check_names(spec: Spec) -> None:
    folders: dict[str, str] = {}
    for name in spec.names:
        folded = unicodedata.normalize("NFKC", name).casefold()
        if folded in folders:
            raise SpecError(f"{folders[folded]!r} and {name!r} would share a folder. Rename one.")
        folders[folded] = name
    if spec.prepare and "prepared" in folders:
        raise SpecError(f"{folders['prepared']!r} is the folder of the prepared book. Rename it.")
    for name, model in spec.models.items():
        if model.rows and not spec.prepare:
            raise SpecError(
                f"rows in [models.{name}] chooses a table of [prepare], and there is none."
            )
    for name, product in spec.products.items():
        _check_product(
            product, f"[products.{name}]", spec.tariffs[: spec.tariffs.index(name)], spec
        )
    for name, need in spec.indication.items():
        for names in ([need.current] if need.current else None, need.mix):
            _check_references(names, spec.tariffs, f"[indication.{name}]", files=True)
    for name, monitor in spec.monitor.items():
        _check_references([monitor.tariff], spec.tariffs, f"[monitor.{name}]", files=True)
    for name, change in spec.rate_change.items():
        _check_references([change.proposed], spec.tariffs, f"[rate_change.{name}]", files=True)
    for name in spec.compare.models or ():
        if name in spec.tariffs and name not in spec.refittable:
            raise SpecError(
                f"[compare] names {name!r}, a traditional, imported or summed tariff, which it "
                "cannot refit on each fold. See what it does to prices with [rate_change.NAME]."
            )
    _check_references(spec.compare.models, spec.refittable, "[compare]")
    if spec.export:
        _check_references(spec.export.models, spec.tariffs, "[export]")


def _check_product(product: Product, place: str, earlier: list[str], spec: Spec) -> None:
    """A product may build on those above it, and so never on itself."""
    if (product.models is None) == (product.perils is None):
        raise SpecError(f"{place} needs the key 'models', or else 'perils', and not both.")
    models = product.models or []
    if len(models) > 2:
        raise SpecError(f"{place} takes a frequency and a severity, or one model.")
    for names in (
        product.models,
        product.perils,
        [product.move_from] if product.move_from else None,
    ):
        _check_references(names, earlier, place, files=True)
    try:
        read_steps([as_plain_step(step, product, spec) for step in product.steps or ()])
    except ModelError as error:
        raise SpecError(f"in {place}: {error}") from None
    for name in tariffs_named(product.steps):
        _check_references([name], earlier, place, files=True)
    capped = any(step["do"] == "with_renewal_cap" for step in product.steps or ())
    perils = peril_names(product)
    for name in product.covers or ():
        if name not in perils:
            raise SpecError(f"covers in {place} names {name!r}, which is not among its perils.")
    simpler = product.keep is not None or product.levels is not None
    if (simpler or product.refit) and not (models and set(models) <= set(spec.models)):
        raise SpecError(f"keep, levels and refit in {place} need models from [models.NAME].")
    if product.refit and (simpler or len(models) > 1 or not product.edits):
        raise SpecError(f"refit in {place} takes one model and its edits, and no keep or levels.")
    if product.renewals and not (product.current or capped):
        raise SpecError(f"renewals in {place} needs current, the column of the current premium.")


def _check_references(
    names: list[str] | None, known: Collection[str], place: str, *, files: bool = False
) -> None:
    if names is None:
        return
    if not names or len(set(names)) < len(names):
        raise SpecError(f"models in {place} must name at least one model, and none twice.")
    for name in names:
        if name not in known and not (files and is_tariff_file(name)):
            hint = suggestion(name, known) or f" There are: {listing(known, 20) or 'none'}."
            raise SpecError(f"{place} names {reprlib.repr(name)}, which is no model here.{hint}")
