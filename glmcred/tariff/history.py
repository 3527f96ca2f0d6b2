"""The steps from a fit to a filed tariff. Each keeps what it replaced, so it can be taken back."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from functools import cache
from types import UnionType
from typing import Any, get_args, get_origin

import msgspec
from msgspec.structs import replace

from glmcred._messages import warn
from glmcred.errors import ModelWarning, TariffError
from glmcred.formula.factors import Basis
from glmcred.tariff.entries import with_peril
from glmcred.tariff.model import Adjustment, Model
from glmcred.tariff.storage import check_changed

Path = list[str | int]
Change = tuple[Path, Any]
_LENGTH = "length"
"""In format 2, it ends the path of a list that a step made longer."""
_SLICE = "slice"
"""With a start and a stop, it ends the path of a run of items that took the place of others."""
_PRICES_UNMOVED = ("rebase", "renewal cap", "basis", "limits", "tabulate")


def recorded(
    old: Model, new: Model, kind: str, description: str, figures: Mapping[str, float] | None = None
) -> Model:
    """`new`, with the steps of `old` and one more that leads from the one to the other."""
    if old.renewal and new.renewal == old.renewal and kind not in _PRICES_UNMOVED:
        warn(
            "The renewal cap's off-balance was solved for the earlier rates. To reach the target "
            "again, call with_renewal_cap on this tariff.",
            ModelWarning,
        )
    changes = list(_changes(old, replace(new, adjustments=old.adjustments), []))
    step = Adjustment(
        kind=kind,
        description=description,
        figures=dict(figures or {}),
        replaced=[(path, value) for path, value in _plain(changes)],
    )
    return replace(new, adjustments=[*old.adjustments, step])


def _plain(value: Any) -> Any:
    return msgspec.json.decode(msgspec.json.encode(value))


def _changes(old: Any, new: Any, path: Path) -> Iterator[Change]:
    """Records share whatever a step left alone, so this looks only at what it touched."""
    if old is new or old == new:
        return
    if isinstance(old, Basis) and isinstance(new, Basis) and _are_alike(old, new):
        yield from _runs(_pieces(old), _pieces(new), path)
    elif isinstance(old, msgspec.Struct) and type(old) is type(new):
        for key in old.__struct_fields__:
            yield from _changes(getattr(old, key), getattr(new, key), [*path, key])
    elif isinstance(old, list) and isinstance(new, list) and old:
        if len(old) == len(new):
            differing = [at for at, (a, b) in enumerate(zip(old, new, strict=True)) if a != b]
            # A path takes the room of about eight numbers.
            span = differing[-1] + 1 - differing[0]
            if (
                isinstance(old[0], msgspec.Struct)
                or len(differing) == 1
                or 8 * len(differing) < span
            ):
                for at in differing:
                    yield from _changes(old[at], new[at], [*path, at])
                return
        yield from _runs(old, new, path)
    else:
        yield path, old


def _runs(old: list[Any], new: list[Any], path: Path) -> Iterator[Change]:
    """The one run of items in which two lists differ."""
    shorter, first, last = min(len(old), len(new)), 0, 0
    while first < shorter and old[first] == new[first]:
        first += 1
    while last < shorter - first and old[-1 - last] == new[-1 - last]:
        last += 1
    before, after = old[first : len(old) - last], new[first : len(new) - last]
    if before and len(before) <= len(after) and isinstance(old[0], msgspec.Struct):
        for at in range(first, first + len(before)):
            yield from _changes(old[at], new[at], [*path, at])
        first, before, after = first + len(before), [], after[len(before) :]
    if before or after:
        yield [*path, _SLICE, first, first + len(after)], before


def _are_alike(old: Basis, new: Basis) -> bool:
    return old.flat == new.flat and len(old.coefficients) == len(new.coefficients)


def _pieces(basis: Basis) -> list[list[Any]]:
    """Each break with every curve's piece from there, so that an edit changes one run of them."""
    rows = zip(basis.breaks, *basis.coefficients, strict=False)
    return [*map(list, rows), [basis.breaks[-1]]]


def stages(model: Model) -> list[tuple[Adjustment | None, Model]]:
    """The tariff after each step that can be taken back, from the one before them all (None)."""
    later: list[tuple[Adjustment | None, Model]] = []
    while model.adjustments and model.adjustments[-1].replaced is not None:
        later.append((model.adjustments[-1], model))
        model = _before(model)
    # The perils of a sum have steps of their own, which came before the sum's.
    for at in reversed(range(len(model.perils))):
        peril = model.perils[at]
        for step, stage in reversed(stages(peril.model)):
            model = with_peril(model, at, stage)
            if step:
                later.append(
                    (replace(step, description=f"{peril.name}: {step.description}"), model)
                )
    return [(None, model), *reversed(later)]


def _before(model: Model) -> Model:
    *earlier, step = model.adjustments
    before = replace(model, adjustments=earlier)
    try:
        for path, value in step.replaced or ():
            before = _restored(before, Model, path, value)
    except (LookupError, TypeError, ValueError, AttributeError, msgspec.MsgspecError):
        raise TariffError(f"The tariff's record of its {step.kind} step is damaged.") from None
    check_changed(before, model, f"The tariff before its {step.kind} step")
    return before


def _restored(owner: Any, kind: Any, path: list[Any], value: Any) -> Any:
    """A copy of `owner`, of type `kind`, with `value` at `path`. It shares all the rest."""
    if not path:
        return msgspec.convert(value, kind)
    key, *rest = path
    if isinstance(owner, Basis) and key == _SLICE:
        *rows, [last] = _restored(_pieces(owner), list[Any], path, value)
        breaks, *curves = map(list, zip(*rows, strict=True))
        content = {"breaks": [*breaks, last], "coefficients": curves, "flat": owner.flat}
        return msgspec.convert(content, Basis)
    if isinstance(owner, msgspec.Struct):
        inner = _restored(getattr(owner, key), _types(type(owner))[key], rest, value)
        return replace(owner, **{key: inner})
    if get_origin(kind) is UnionType:
        kind = get_args(kind)[0]
    if not isinstance(owner, list | dict) or kind is Any:
        plain = _plain(owner)
        copy = _restored(plain, type(plain), path, value) if plain else plain[key]
        return msgspec.convert(copy, kind)
    if isinstance(owner, list) and key == _LENGTH:
        return owner[:value]
    if isinstance(owner, list) and key == _SLICE:
        return [*owner[: rest[0]], *msgspec.convert(value, kind), *owner[rest[1] :]]
    copy = owner.copy()
    copy[key] = _restored(owner[key], (get_args(kind) or [Any])[-1], rest, value)
    return copy


@cache
def _types(record: type[msgspec.Struct]) -> dict[str, Any]:
    return {field.name: field.type for field in msgspec.structs.fields(record)}
