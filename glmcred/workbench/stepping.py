"""Where a step goes in the spec."""

from __future__ import annotations

from typing import Any

import msgspec

from glmcred.errors import ModelError
from glmcred.spec.sections import Adjustments
from glmcred.spec.steps import operations_of
from glmcred.tariff.operations import to_plain
from glmcred.workbench.results import Results
from glmcred.workbench.subjects import SELECTED, Subject
from glmcred.workbench.work import Plain

_CLOSING = (
    "balanced_to", "scaled", "with_loadings", "rounded", "tabulated", "with_premium", "with_level",
    "with_renewal_cap",
)  # fmt: skip
"""These stay last, in this order, so that a level or a cap is solved again after every edit."""
_KEPT_KEYS = ("where", "invalid", "unseen")


def own_steps(results: Results, holder: str) -> list[dict[str, Any]]:
    """A product's steps, with those that its keys stand for."""
    if (product := results.spec.products.get(holder)) is None:
        return []
    keyed = msgspec.structs.replace(
        product, steps=None, edits=None if product.refit else product.edits
    )
    return [*map(to_plain, operations_of(keyed)), *(product.steps or ())]


def steps_of(plain: Plain, results: Results, subject: str) -> list[dict[str, Any]]:
    """A subject's steps, to change in place. A model first gets a product to hold them."""
    holder, products = Subject(results, subject).holder, plain.setdefault("products", {})
    if holder not in products:
        holder = subject + SELECTED
        if holder in results.spec.names:
            raise ModelError(f"{holder} is taken, and {subject} needs that name for its steps.")
        _redirect(plain, subject, holder)
        products = plain["products"] = {holder: {"models": [subject]}, **products}
    product = products[holder]
    product["steps"] = own_steps(results, holder)
    for key in set(Adjustments.__struct_fields__) - {
        *_KEPT_KEYS,
        *["edits"] * product.get("refit", 0),
    }:
        product.pop(key, None)
    steps: list[dict[str, Any]] = product["steps"]
    return steps


def _redirect(plain: Plain, old: str, new: str) -> None:
    """What was built on a model is now built on the model with its edits."""
    for name, product in list(plain["products"].items()):
        if old in product.get("models", ()) and product.keys() & {"keep", "levels", "refit"}:
            raise ModelError(f"{name} simplifies or refits {old} as it was fitted. Edit {name}.")
        if old in product.get("models", ()):
            product["models"] = [new if part == old else part for part in product["models"]]
        if old in product.get("perils", ()):
            product["perils"] = [new if part == old else part for part in product["perils"]]
            product["peril_names"] = product.get("peril_names", {}) | {new: old}
    for section in plain.get("rate_change", {}).values():
        section["proposed"] = new if section["proposed"] == old else section["proposed"]
    if "models" in (export := plain.get("export", {})):
        export["models"] = [new if name == old else name for name in export["models"]]


def add_step(plain: Plain, results: Results, subject: str, *new: dict[str, Any]) -> None:
    steps = steps_of(plain, results, subject)
    for step in new:
        _insert(steps, step)


def _insert(steps: list[dict[str, Any]], step: dict[str, Any]) -> None:
    def rank(each: dict[str, Any]) -> int:
        return _CLOSING.index(each["do"]) if each["do"] in _CLOSING else -1

    at = len(steps)
    while at and rank(steps[at - 1]) > rank(step):
        at -= 1
    steps.insert(at, step)


def replace_step(
    plain: Plain, results: Results, subject: str, kind: str, keys: dict[str, Any]
) -> None:
    """Put a step in the place of those of its kind, whose reason it keeps. No keys, no step."""
    steps = steps_of(plain, results, subject)
    reason = next((old["reason"] for old in steps if old["do"] == kind and "reason" in old), None)
    steps[:] = [old for old in steps if old["do"] != kind]
    if keys:
        _insert(steps, {"do": kind, **keys} | ({"reason": reason} if reason else {}))


def drop_step(plain: Plain, results: Results, subject: str, index: int) -> None:
    del steps_of(plain, results, subject)[index]


def give_reason(plain: Plain, results: Results, subject: str, index: int, reason: str) -> None:
    steps = steps_of(plain, results, subject)
    unsigned = {key: value for key, value in steps[index].items() if key != "reason"}
    steps[index] = unsigned | ({"reason": reason.strip()} if reason.strip() else {})
