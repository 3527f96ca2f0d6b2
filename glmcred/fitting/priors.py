"""Normal priors on log relativities: stated, or carried over from an earlier tariff."""

from __future__ import annotations

import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from glmcred._arrays import Floats
from glmcred._files import PathLike
from glmcred._messages import is_positive, listing
from glmcred.errors import ConstraintError
from glmcred.fitting.constraints import Reader, reading
from glmcred.fitting.merging import POOLED
from glmcred.fitting.references import Relativities
from glmcred.formula.design import Block
from glmcred.formula.factors import Categorical
from glmcred.tariff.alignment import in_terms_of
from glmcred.tariff.core import Tariff, load, model_of
from glmcred.tariff.model import Adjustment, Model, Term


class HasTariff(Protocol):
    """A fit."""

    @property
    def tariff(self) -> Tariff: ...


_Earlier = Tariff | HasTariff | PathLike
_Source = Mapping[str, tuple[float, float]] | _Earlier | tuple[_Earlier, float]
Priors = _Source | Sequence[_Source]
"""Stated priors, an earlier tariff, that paired with a standard deviation, or a list of these."""


class Prior(NamedTuple):
    """row · coefficients ~ N(mean, sd²), on the named coefficients."""

    name: str
    row: Floats
    mean: float
    sd: float


def read_priors(given: Any, relativities: Relativities) -> tuple[list[Prior], list[Adjustment]]:
    """From a mapping, a tariff or its path, such a tariff paired with a spread, or a list of them.

    A later prior takes the place of an earlier one of the same name.
    """
    pair = isinstance(given, list | tuple) and len(given) == 2 and is_positive(given[1])
    sources = given if isinstance(given, list | tuple) and not pair else [given]
    priors: dict[str, Prior] = {}
    steps = []
    for source in sources:
        if isinstance(source, Mapping):
            read = [_stated(name, belief, relativities) for name, belief in source.items()]
        else:
            read, step = _carried(source, relativities)
            steps.append(step)
        priors |= {prior.name: prior for prior in read}
    return list(priors.values()), steps


def _stated(name: Any, belief: Any, relativities: Relativities) -> Prior:
    with reading("prior", str(name)):
        if not (
            isinstance(belief, list | tuple) and len(belief) == 2 and all(map(is_positive, belief))
        ):
            raise ConstraintError(
                "give a relativity and the standard deviation of its log, as (1.1, 0.05)"
            )
        if belief[1] < 1e-8:
            raise ConstraintError("the standard deviation is next to none. Make it a constraint")
        reader = Reader(str(name), relativities)
        value = reader.value(reader.tree)
        if not value.relativity or not np.isfinite([*value.row, value.constant]).all():
            raise ConstraintError("name a relativity, such as area[B] or area[B] / area[C]")
        if not relativities.contract(value.row[None, :]).any():
            raise ConstraintError(
                "that is a base level or an aliased column, whose relativity is 1"
            )
    return Prior(str(name), value.row, float(np.log(belief[0])) - value.constant, float(belief[1]))


def _carried(source: Any, relativities: Relativities) -> tuple[list[Prior], Adjustment]:
    spread = None
    if isinstance(source, list | tuple) and len(source) == 2 and is_positive(source[1]):
        source, spread = source[0], float(source[1])
    source = getattr(source, "tariff", source)
    if isinstance(source, str | os.PathLike):
        source = load(source)
    if not isinstance(source, Tariff):
        raise ConstraintError(
            "priors takes {'area[B]': (1.1, 0.05)}, a tariff or its path, a pair of a tariff and a "
            f"standard deviation, or a list of these; not {type(source).__name__}."
        )
    model = model_of(source)
    if model.link.additive:
        raise ConstraintError("The earlier tariff is additive, so it has no relativities.")
    model = in_terms_of(model, relativities.factors.values())
    blocks = {block.name: block for block in relativities.design.blocks}
    priors, unused = [], []
    for term in model.mean.terms:
        block = None if term.credibility else blocks.get(term.name)
        carried = list(_of_term(model, term, block, relativities, spread)) if block else []
        priors += carried
        unused += [] if carried else [term.name]
    errors = [error for t in model.mean.terms for column in t.columns for error in column.errors]
    if not priors and spread is None and not any(error and error > 0 for error in errors):
        raise ConstraintError(
            "The earlier tariff has no standard errors to say how firm its relativities are. Give "
            "a standard deviation with it, as in priors=(tariff, 0.05), or with --prior-sd."
        )
    if not priors:
        raise ConstraintError(f"The earlier tariff, {model.formula}, shares no ordinary term.")
    text = f"Priors come from the earlier tariff {model.formula}."
    if unused:
        text += f" These of its terms are not carried over: {listing(unused, 10)}."
    return priors, Adjustment(kind="prior", description=text)


def _of_term(
    model: Model, term: Term, block: Block, relativities: Relativities, spread: float | None
) -> Iterator[Prior]:
    """The term's entries against the earlier base levels, whatever the base levels are now."""
    old_numbers = {n.name: (n.expression, n.basis) for n in model.numbers}
    if any(
        old_numbers.get(n.number.name) != (n.number.expression, n.number.basis)
        for n in block.numbers
    ):
        return
    factors = [coded.factor for coded in block.factors]
    if [factor.name for factor in factors] != term.factors:
        return
    # Beside an interaction, a term's entries hold only at the base of the other variables.
    before = [_variables(other) for other in model.mean.terms if not other.credibility]
    after = [_block_variables(other) for other in relativities.design.blocks]
    inputs = _variables(term)
    if {names for names in before if names > inputs} != {
        names for names in after if names > inputs
    }:
        return
    old_bases = {factor.name: factor.base for factor in model.factors}
    # An interaction's or a slope's entries mean something else once a base level has moved.
    simple = len(factors) == 1 and not block.numbers
    if not simple and any(old_bases[factor.name] != factor.base for factor in factors):
        return
    now = [
        [f.levels[code] for code in codes] for f, codes in zip(factors, block.levels, strict=True)
    ]
    place = {key: at for at, key in enumerate(zip(*now, strict=True))} if now else {(): 0}
    old_pools = {factor.name: _pool(factor) for factor in model.factors}
    for at, factor in enumerate(factors):
        if _pool(factor) != old_pools[factor.name]:
            place = {key: entry for key, entry in place.items() if key[at] != POOLED}
    keys = list(zip(*term.levels, strict=True)) or [()]
    shared = [at for at, key in enumerate(keys) if key in place and at not in term.flagged]
    for curve, column in enumerate(term.columns):
        rows = relativities.entries(block, curve)
        errors = np.array(column.errors, dtype=float)
        origin = int(min(shared, key=lambda at: np.nan_to_num(errors[at], nan=np.inf), default=0))
        for at in shared:
            row, mean, sd = rows[place[keys[at]]], column.effects[at], errors[at]
            name = ":".join(
                f"{f}[{level}]" for f, level in zip(term.factors, keys[at], strict=True)
            )
            name = ":".join(
                filter(
                    None,
                    [
                        name,
                        *(f"{n}[{i}]" if len(term.columns) > 1 else n for n, i in column.numbers),
                    ],
                )
            )
            if simple:
                row, mean = row - rows[place[keys[origin]]], mean - column.effects[origin]
                sd = np.hypot(sd, errors[origin])
                if keys[origin][0] != factors[0].base:
                    name += f" / {term.name}[{keys[origin][0]}]"
            # A spread is for a level's relativity; per unit of a number it would mean too much.
            sd = sd if spread is None else spread / _extent(block, curve)
            if sd > 1e-8 / _extent(block, curve) and relativities.contract(row[None, :]).any():
                yield Prior(name, row, mean, float(sd))


def _variables(term: Term) -> frozenset[str]:
    return frozenset([*term.factors, *(name for name, _ in term.columns[0].numbers)])


def _block_variables(block: Block) -> frozenset[str]:
    return frozenset(
        [*(c.factor.name for c in block.factors), *(n.number.name for n in block.numbers)]
    )


def _pool(factor: Categorical) -> set[str]:
    return {value for value, level in factor.merged.items() if level == POOLED}


def _extent(block: Block, curve: int) -> float:
    """One standard deviation of the number that a term multiplies; 1 if it has none."""
    return float(block.values(curve).std() or 1.0) if block.numbers else 1.0
