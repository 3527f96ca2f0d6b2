"""Applying an operation to a tariff: the one path of methods, specs and replayed steps."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

from msgspec.structs import asdict, replace

from glmcred._messages import listing
from glmcred.errors import GlmcredError, ModelError
from glmcred.table.table import Table
from glmcred.tariff import adjust, edits, limits, premium, product, reshaping
from glmcred.tariff import operations as op
from glmcred.tariff.averaging import averaged
from glmcred.tariff.basis import declared, recorded_basis
from glmcred.tariff.entries import with_peril, with_perils
from glmcred.tariff.grouping import grouped
from glmcred.tariff.history import recorded
from glmcred.tariff.merging import merged
from glmcred.tariff.model import Adjustment, Model
from glmcred.tariff.operations import Operation
from glmcred.tariff.simplifying import simplification
from glmcred.tariff.tabulation import tabulated

_OF_THE_FIT = ("cap", "merge", "pool", "prior", "constraint", "control", "offset", "product")
"""Steps that are options of a fit. A new fit has its own."""
_CARRIED = (op.Scaled, op.WithLoadings)
"""These do the same to a product as they did to either of its two tariffs."""


class Resources(NamedTuple):
    """What an operation may need beyond its own arguments. Each is fetched only when needed."""

    experience: Callable[[], Table]
    renewals: Callable[[], Table]
    find: Callable[[str], Model]
    balance: Callable[[Model, Table, op.BalancedTo], Model]
    """Screening the rows of experience is the work of a higher layer."""


def applied(model: Model, operation: Operation, resources: Resources) -> Model:
    """The tariff after an operation, which its new steps record."""
    if isinstance(operation, op.WithStepsOf):
        return with_steps_of(model, resources.find(operation.other), resources)
    if isinstance(operation, op.Reshaped | op.WithLimits | op.WithBasis | op.WithMerged):
        operation = op.storable(operation)
    key = op.TARIFF_KEYS.get(type(operation))
    other = resources.find(getattr(operation, key)) if key else None
    new = _result(model, operation, other, resources)
    operation, count = op.storable(operation), len(model.adjustments)
    if key and other:  # The step keeps the tariff itself, so a name or a path would only go stale.
        operation = replace(operation, **{key: other.formula})
    if isinstance(operation, op.Edited) and not operation.bases:
        operation = replace(operation, bases=reshaping.edited_bases(model, new) or None)
    if isinstance(operation, op.Times):
        if new.formula != model.formula:
            raise ModelError("times takes a typed tariff of further factors, and not a second fit.")
        count = len(new.adjustments) - 1
    steps = [
        replace(step, operation=_share_of(operation, step), other=other and _bare(other))
        for step in new.adjustments[count:]
    ]
    return replace(new, adjustments=[*new.adjustments[:count], *steps])


def with_factor_step(whole: Model, first: Model, second: Model) -> Model:
    """A product, in which multiplying by further factors is a step that can be replayed."""
    *earlier, step = whole.adjustments
    hosts = [model for model in (first, second) if model.formula == whole.formula]
    if step.kind != "factor" or step.side or not hosts:
        return whole
    other = second if hosts[0] is first else first
    step = replace(step, operation=op.Times(other=other.formula), other=_bare(other))
    return replace(whole, adjustments=[*earlier, step])


def _result(model: Model, operation: Operation, other: Any, resources: Resources) -> Model:
    arguments = {k: v for k, v in asdict(operation).items() if k not in op.SIGNATURE}
    match operation:
        case op.Edited():
            based = reshaping.on_bases(model, operation.bases or {})
            new = edits.edited(based, operation.changes)
            step = new.adjustments[-1]
            return new if based is model else recorded(model, new, step.kind, step.description)
        case op.Reshaped():
            return edits.reshaped(model, **arguments)
        case op.WithMerged():
            return merged(model, **arguments)
        case op.WithGroups():
            return grouped(model, operation.term, operation.groups)
        case op.Scaled():
            return reshaping.scaled(model, **arguments)
        case op.Rounded():
            return reshaping.rounded(model, **arguments)
        case op.Rebased():
            return reshaping.rebased(model, **arguments)
        case op.MovedFrom():
            return reshaping.moved(model, other, operation.share)
        case op.Times():
            return product.multiply(model, other)
        case op.BalancedTo():
            adjust.check_loss_ratio(operation.loss_ratio)
            adjust.need_rates(model, "balanced")
            return resources.balance(model, resources.experience(), operation)
        case op.WithLevel():
            return adjust.at_level(model, resources.experience(), operation)
        case op.WithLoadings():
            return reshaping.loaded(model, **arguments)
        case op.WithPremium():
            return premium.with_rules(model, arguments)
        case op.WithRenewalCap():
            return premium.with_cap(model, resources.renewals(), operation)
        case op.AveragedOver():
            return averaged(model, resources.experience(), **arguments)
        case op.SimplifiedStep():
            return simplification(model, resources.experience(), operation).model
        case op.TabulatedStep():
            return tabulated(model, resources.experience(), operation.tolerance)
        case op.WithLimits():
            return limits.limited(model, operation.limits)
    assert isinstance(operation, op.WithBasis)
    if not (given := {key: value for key, value in arguments.items() if value is not None}):
        raise ModelError(f"Give a part of the basis to declare: {listing(arguments, 10)}.")
    words = "; ".join(f"{key.replace('_', ' ')} {value}" for key, value in given.items())
    new = replace(model, basis=declared(recorded_basis(model), given))
    return recorded(model, new, "basis", f"The basis is declared, which changes no price: {words}.")


def _share_of(operation: Operation, step: Adjustment) -> Operation:
    """Each kind of premium rule is a step, which records only its own part of the operation."""
    if not isinstance(operation, op.WithPremium):
        return operation
    keys: dict[str, Any] = {key: getattr(operation, key) for key in op.SIGNATURE}
    return replace(op.WithPremium(**keys), **step.figures)


def _bare(model: Model) -> Model:
    """A tariff without its steps, to keep in the record of a step that used it."""
    return with_perils(replace(model, basis=recorded_basis(model), adjustments=[]), _bare)


def with_steps_of(model: Model, other: Model, resources: Resources, lead: str = "") -> Model:
    """The tariff after each step of `other` that it has not taken itself."""
    places = {peril.name: at for at, peril in enumerate(model.perils)}
    for peril in other.perils:
        name = f"{lead}{peril.name}: "
        if (at := places.get(peril.name)) is not None:
            new = with_steps_of(model.perils[at].model, peril.model, resources, name)
            if new is not model.perils[at].model and model.adjustments:
                text = f"{name}the steps of another tariff's peril are replayed."
                model = recorded(model, with_peril(model, at, new), "replay", text)
            else:
                model = with_peril(model, at, new)
        elif step := next(_judgements(peril.model), None):
            raise _refusal(name, step, f"This tariff has no peril {peril.name!r}.")
    taken = list(_judgements(model))
    for step in _judgements(other):
        if taken and _same(taken[0], step):
            del taken[0]
            continue
        taken, operation = [], step.operation or _recovered(step)
        if operation is None:
            cause = "It was made by a refit or an earlier release, and has no record to replay."
            raise _refusal(lead, step, f"{cause} Take that step on this tariff first.")
        if step.side and not isinstance(operation, _CARRIED):
            cause = f"It was made on the {step.side} alone. Replay it there, and then multiply."
            raise _refusal(lead, step, cause)
        try:
            model = applied(model, operation, resources._replace(find=_finder(step)))
        except GlmcredError as error:
            raise _refusal(lead, step, str(error), type(error)) from error
    return model


def _judgements(model: Model) -> Iterator[Adjustment]:
    """The steps that were taken after the fit."""
    return (step for step in model.adjustments if step.kind not in _OF_THE_FIT)


def _same(first: Adjustment, second: Adjustment) -> bool:
    one, other = (step.operation or _recovered(step) for step in (first, second))
    if other is None:
        return first.kind == second.kind
    return one is not None and (op.unsigned(one), first.side) == (op.unsigned(other), second.side)


def _finder(step: Adjustment) -> Callable[[str], Model]:
    def find(name: str) -> Model:
        if step.other is None:
            raise ModelError(f"The tariff {name} is not in its record.")
        return step.other

    return find


def _recovered(step: Adjustment) -> Operation | None:
    """The operation behind a step of format 1 or 2, where its figures say all of it."""
    figures: dict[str, Any] = step.figures
    if step.kind == "rate change":
        return op.Scaled(factor=figures["factor"])
    if step.kind == "loading":
        return op.WithLoadings(safety=figures["safety"], expense=figures["expense"])
    if step.kind == "balance":
        return op.BalancedTo(loss_ratio=figures["loss_ratio"])
    if figures and set(figures) <= set(op.WithPremium.__struct_fields__):
        return op.WithPremium(**figures)
    return None


def _refusal(
    lead: str, step: Adjustment, cause: str, error: type[GlmcredError] = ModelError
) -> GlmcredError:
    return error(f"The step '{lead}{step.kind}' cannot be replayed. {cause} It was: {step.text}")
