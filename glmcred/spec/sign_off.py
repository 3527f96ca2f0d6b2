"""A spec's sign-off and its monitoring, which find for themselves what stands behind a tariff."""

from __future__ import annotations

import hashlib
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING

from glmcred.spec.records import Spec, peril_names
from glmcred.spec.sections import RateChangeSection
from glmcred.spec.study_steps import INDICATION

if TYPE_CHECKING:
    from glmcred.assessment import RateChange
    from glmcred.assessment.review import Recipe
    from glmcred.spec.study import Study
    from glmcred.table.table import Table
    from glmcred.tariff.core import Tariff

_CHUNK = 1 << 20  # bytes of a file that are hashed at a time


def parts_of(spec: Spec, name: str) -> Iterator[str]:
    """A tariff's name, after those of all that it is multiplied or added from."""
    if product := spec.products.get(name):
        for part in product.models or product.perils or ():
            yield from parts_of(spec, part)
    yield name


def indication_behind(spec: Spec, name: str) -> str | None:
    """The last indication that set a tariff's level; or else the spec's only one."""
    products = [spec.products[part] for part in parts_of(spec, name) if part in spec.products]
    used = [s[INDICATION] for each in products for s in each.steps or () if INDICATION in s]
    if used:
        return str(used[-1])
    return next(iter(spec.indication)) if len(spec.indication) == 1 else None


def frequencies_behind(study: Study, name: str, peril: str = "all") -> dict[str, Tariff]:
    """By peril, the frequency model that a tariff was multiplied from."""
    if (product := study.spec.products.get(name)) is None:
        return {}
    parts = product.perils or product.models or []
    labels = peril_names(product) or [peril] * len(parts)
    models: dict[str, Tariff] = {}
    for part, label in zip(parts, labels, strict=True):
        models |= frequencies_behind(study, part, label)
    if len(parts) == 2 and not product.perils:
        counts = [t for t in map(study.tariff, parts) if t.basis.measure == "frequency"]
        if len(counts) == 1 and counts[0].basis.measure != study.tariff(name).basis.measure:
            return {peril: counts[0]}
    return models


def signed_off(
    study: Study, section: RateChangeSection, current: Tariff | str | None
) -> RateChange:
    """The result of [rate_change.NAME]."""
    from glmcred.assessment import rate_change
    from glmcred.tariff.core import model_of

    spec, proposed, policies = study.spec, study.tariff(section.proposed), _policies(study, section)
    if current is None and (cap := model_of(proposed).renewal) and policies.has(cap.current):
        current = cap.current
    names = [name for name in parts_of(spec, section.proposed) if name in spec.models]
    indication = indication_behind(spec, section.proposed)
    change = rate_change(
        current,
        proposed,
        policies,
        models={name: study.result(name) for name in names},
        book=study.table if study.book is None else study.book,
        indication=indication and study.result(indication),
        **section.given("current", "proposed", "where"),
    )
    stability = {name: study.stability[name] for name in names if name in study.stability}
    recipe = partial(_recipe, spec) if spec.path else None
    change._review = replace(change._review, stability=stability, recipe=recipe)
    return change


def _policies(study: Study, section: RateChangeSection) -> Table:
    """The section's own rows if it chooses any, and else a product's file of renewals."""
    from glmcred.tariff.core import model_of

    spec = study.spec
    products = [spec.products.get(name) for name in parts_of(spec, section.proposed)]
    renewing = [product for product in products if product and product.renewals]
    if section.where or not renewing:
        return study.rows(section)
    cap = model_of(study.tariff(section.proposed)).renewal
    # Format 2 took the study's own rows, and still does where they can be priced.
    if spec.format < 3 and (cap is None or study.table.has(cap.current)):
        return study.rows(section)
    return study.renewals(renewing[-1])


def _recipe(spec: Spec) -> Recipe:
    from glmcred.assessment.review import Recipe

    assert spec.path is not None
    paths = [Path(name).expanduser() for name in spec.inputs]
    # A folder, a pipe or a remote store has no digest; the models' fingerprints still cover it.
    files = {path.name: _digest(path) for path in paths if path.is_file()}
    return Recipe(spec.path.read_text("utf-8-sig") if spec.path.is_file() else "", files)


def _digest(path: Path) -> str:
    digest = hashlib.sha256()
    with path.open("rb") as file:
        while chunk := file.read(_CHUNK):
            digest.update(chunk)
    return digest.hexdigest()
