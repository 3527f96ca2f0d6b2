"""The sum of several tariffs, each for one peril or cover."""

from __future__ import annotations

import ast
from functools import reduce

from msgspec.structs import replace

from glmcred._messages import warn
from glmcred._version import __version__
from glmcred.errors import ModelError, ModelWarning
from glmcred.expressions.evaluate import is_boolean
from glmcred.expressions.syntax import column_name, parse_expression, read_expression
from glmcred.tariff.agreement import agreed
from glmcred.tariff.basis import basis_of, mismatches
from glmcred.tariff.model import Distribution, Model, Part, Peril


def as_peril(model: Model, name: str, cover: str | None) -> Model:
    """A sum of one peril."""
    if not isinstance(name, str) or not name.strip() or ":" in name:
        raise ModelError(f"A peril's name is {name!r}; it must be some text with no colon.")
    if cover is not None:
        node = read_expression(cover) if isinstance(cover, str) else None
        if not node or not (is_boolean(node) or column_name(node)):
            raise ModelError(
                f"cover is {cover!r}; it must be a column of true and false, or a condition such "
                "as \"coverage == 'Full'\"."
            )
        cover = ast.unparse(node)
    if _is_plain_sum(model) and len(model.perils) == 1:
        model, cover = model.perils[0].model, cover or model.perils[0].cover
    return _summed([Peril(name=name.strip(), model=model, cover=cover)])


def added(first: Model, second: Model) -> Model:
    """The tariff whose price is the sum of two others'."""
    perils: dict[str, Peril] = {}
    first, second = agreed(first, second)
    for model in (first, second):
        named = model.response and column_name(parse_expression(model.response))
        alone = Peril(name=(named or f"peril {len(perils) + 1}").replace(":", " "), model=model)
        for peril in model.perils if _is_plain_sum(model) else [alone]:
            name = peril.name
            while name in perils:
                name = f"{name} ({len(perils) + 1})"
            perils[name] = replace(peril, name=name)
    total = _summed(list(perils.values()))
    advice = " Multiply each frequency by its severity before adding."
    cautions = [cause + advice for cause in mismatches(first, second)]
    dates = [basis_of(model).costs_at for model in (first, second)]
    if all(dates) and dates[0] != dates[1]:
        cautions.append(
            f"One of these tariffs is at the costs of {dates[0]}, and the other at {dates[1]}."
        )
    for text in cautions:
        warn(text, ModelWarning)
    earlier = [note for model in (first, second) if _is_plain_sum(model) for note in model.notes]
    return replace(total, notes=[*earlier, *cautions])


def _summed(perils: list[Peril]) -> Model:
    models = [peril.model for peril in perils]
    if any(model.renewal for model in models):
        raise ModelError("A renewal cap applies to the whole premium. Add the perils first.")
    volumes = list(dict.fromkeys(filter(None, map(_volume, models))))
    costs = list(dict.fromkeys(map(_total_response, models)))
    return Model(
        library_version=__version__,
        formula=" + ".join(f"[{peril.name}: {peril.model.formula}]" for peril in perils),
        options={"method": "sum"},
        family=Distribution(
            name="poisson" if all(map(_counts_claims, models)) else "tweedie",
            link="log",
            parameters={},
        ),
        response=ast.unparse(parse_expression(" + ".join(costs))) if all(costs) else "",
        # A policy is on risk for as long as any of its perils is.
        exposure=reduce(lambda a, b: f"maximum({a}, {b})", volumes) if volumes else None,
        weights=None,
        sources=[source for model in models for source in model.sources],
        converged=all(model.converged for model in models),
        notes=[],
        adjustments=[],
        factors=[],
        numbers=[],
        mean=Part(intercept=0.0),
        perils=perils,
    )


def _is_plain_sum(model: Model) -> bool:
    """Whether this is a sum to which nothing has been done since."""
    return bool(model.perils) and not (model.adjustments or model.perils[0].averaged)


def _counts_claims(model: Model) -> bool:
    if model.perils:
        return _counts_claims(model.perils[0].model)
    family = model.family.restored()
    return family.measure == "count" or family.link.bounded


def _volume(model: Model) -> str | None:
    both = model.exposure and model.weights
    return f"({model.exposure}) * ({model.weights})" if both else model.exposure or model.weights


def _total_response(model: Model) -> str:
    if not model.response or not model.weights:
        return model.response and f"({model.response})"
    return f"where(({model.weights}) == 0, 0, ({model.response}) * ({model.weights}))"
