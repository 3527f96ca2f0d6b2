"""A sum of perils taken apart, so that each can be set against its own claims."""

from __future__ import annotations

from msgspec.structs import replace

from glmcred.tariff.basis import basis_of, peril_suffix
from glmcred.tariff.model import Model


def has_real_perils(model: Model) -> bool:
    """The parts of an average over a column are added too, but share one set of claims."""
    return bool(model.perils) and not any(peril.averaged for peril in model.perils)


def single_perils(model: Model) -> dict[str, Model]:
    """Each peril's share of the rate, with its cover and any factor on the whole sum.

    A tariff that is no sum comes back as it is, under the name "".
    """
    if not has_real_perils(model):
        return {"": model}
    singles = {}
    for peril in model.perils:
        for inner_name, inner in single_perils(peril.model).items():
            singles[inner_name or peril.name] = replace(
                model,
                perils=[replace(peril, model=inner)],
                basis=basis_of(inner),
                **{
                    name: getattr(inner, name)
                    for name in ("formula", "response", "exposure", "weights", "sources")
                },
                # A sum is priced under the log link, whatever its one peril has.
                family=inner.family if _prices_alike(inner) else model.family,
            )
    return singles


def peril_key(name: str) -> str:
    """A peril's name as its columns have it, so that two spellings of it match."""
    return peril_suffix(name)[1:].casefold()


def unrated_perils(model: Model) -> list[str]:
    """The perils that a tariff's level was set for, and that it has no rates of."""
    basis = basis_of(model)
    levelled = any(step.kind == "level" for step in model.adjustments)
    return lacking_perils(model, list(basis.trend)) if levelled else []


def lacking_perils(model: Model, perils: list[str]) -> list[str]:
    """Those of a book's perils that a tariff lacks; none if its own are not all among them."""
    rated = {peril_key(name) for name in basis_of(model).perils}
    if not rated or not rated <= {peril_key(name) for name in perils}:
        return []
    return [name for name in perils if peril_key(name) not in rated]


def _prices_alike(model: Model) -> bool:
    return model.link.multiplicative and model.family.is_plain
