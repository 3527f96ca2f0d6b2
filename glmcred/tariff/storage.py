"""The tariff file: versioned JSON with a checksum."""

from __future__ import annotations

import hashlib
import json
import math
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from glmcred._files import PathLike, write_text
from glmcred._limits import BASIS_COLUMNS, TARIFF_BYTES
from glmcred.errors import GlmcredError, LimitError, TariffError
from glmcred.expressions.syntax import parse_expression
from glmcred.formula.factors import Basis
from glmcred.tariff.charging import rule_faults
from glmcred.tariff.entries import in_reading_order
from glmcred.tariff.model import Model, Profile, Term

FORMAT = "glmcred tariff"
FORMAT_VERSION = 3
_OPTIONAL = {"absent", "covariance", "credibility", "flagged", "inferred_volume", "smoothing"}
_OPTIONAL |= {"figures", "other", "side"}


def write_model(model: Model, path: PathLike) -> None:
    # A file that could not be loaded again must not replace one that can.
    content = json.loads(msgspec.json.encode(model))
    _trim(content)
    checked(content, f"The tariff for {path}")
    head = {"format": FORMAT, "format_version": FORMAT_VERSION, "checksum": checksum(content)}
    text = _layout(head | content, 0) + "\n"
    _check_size(len(text.encode()), path)
    write_text(path, text)


def _trim(content: dict[str, Any]) -> None:
    """Leave the defaults out of the records that each edit adds, so that it adds little."""
    parts = filter(None, (content[name] for name in ("mean", "zero", "scale")))
    terms = [term for part in parts for term in part["terms"] if term["edited"]]
    steps = [step for step in content["adjustments"] if step["operation"]]
    for record in (*terms, *(column for term in terms for column in term["columns"]), *steps):
        for key in _OPTIONAL & record.keys():
            if not record[key]:
                del record[key]
    for peril in content["perils"]:
        _trim(peril["model"])


def read_model(path: PathLike) -> Model:
    try:
        _check_size(Path(path).stat().st_size, path)
        with Path(path).open("rb") as file:
            raw = file.read(TARIFF_BYTES + 1)
    except OSError as error:
        raise TariffError(f"The tariff {path} cannot be read: {error.strerror}.") from None
    try:
        content = json.loads(raw)
    except (ValueError, RecursionError) as error:
        raise TariffError(f"{path} is damaged, or is not a tariff: not JSON ({error}).") from None
    if not isinstance(content, dict) or content.pop("format", None) != FORMAT:
        raise TariffError(f"{path} is not a glmcred tariff.")
    version = content.pop("format_version", None)
    if type(version) is not int or version < 1:
        raise TariffError(f"{path} is damaged: it has no format version.")
    if version > FORMAT_VERSION:
        raise TariffError(
            f"{path} is in tariff format {version}, which is newer than this glmcred reads "
            f"(format {FORMAT_VERSION}). Upgrade glmcred."
        )
    if content.pop("checksum", None) != checksum(content):
        raise TariffError(f"{path} is damaged, or was edited: it does not match its checksum.")
    # The records' defaults are the migration, but that format 1 had its tables in stored order.
    model = checked(content, str(path))
    return in_reading_order(model) if version == 1 else model


def checksum(content: Any) -> str:
    """Of the values alone, so that spacing, key order and the spelling of numbers are free."""
    try:
        plain = json.loads(json.dumps(content), parse_int=float)
        return hashlib.sha256(json.dumps(plain, sort_keys=True).encode()).hexdigest()
    except RecursionError:
        return "too deep"


def _check_size(size: int, path: PathLike) -> None:
    if size > TARIFF_BYTES:
        raise LimitError(
            f"{path} has {size:,} bytes, and the limit for a tariff is {TARIFF_BYTES:,}. "
            "Pool rare levels, or drop the finest tier."
        )


def _layout(value: Any, depth: int) -> str:
    """JSON with a line for each field, and each list of values on one line."""
    inner, close = "\n" + " " * (depth + 1), "\n" + " " * depth
    # A step, a curve or an edit's term has one line, so that edits add little to the file.
    if isinstance(value, dict) and (
        "replaced" in value or "breaks" in value or value.get("edited")
    ):
        return json.dumps(value, ensure_ascii=False, separators=(",", ":"))
    if isinstance(value, dict) and value:
        fields = (f"{_layout(key, 0)}: {_layout(item, depth + 1)}" for key, item in value.items())
        return "{" + inner + f",{inner}".join(fields) + close + "}"
    if isinstance(value, list) and value and isinstance(value[0], dict | list):
        return "[" + inner + f",{inner}".join(_layout(v, depth + 1) for v in value) + close + "]"
    return json.dumps(value, ensure_ascii=False)


def revalidated(model: Model) -> Model:
    """A tariff that was put together by hand, once it is known to be one that can be saved."""
    return checked(msgspec.to_builtins(model), "The tariff")


def checked(content: Any, name: str) -> Model:
    """A tariff from its plain values, unless they are inconsistent."""
    try:
        model = msgspec.convert(content, Model)
        fault = next(_faults(model), None)
    except (
        msgspec.MsgspecError,
        GlmcredError,
        OverflowError,
        UnicodeError,
        RecursionError,
    ) as error:
        fault = str(error).rstrip(".")
    if fault:
        raise TariffError(f"{name} is damaged: {fault}.")
    return model


def check_changed(model: Model, sound: Model, name: str) -> None:
    """Refuse an inconsistent tariff. The perils that it shares with a `sound` one are passed."""
    changed = [p for p in model.perils if not any(p is other for other in sound.perils)]
    try:
        fault = next(_faults(msgspec.structs.replace(model, perils=changed)), None)
    except (GlmcredError, OverflowError, UnicodeError, RecursionError) as error:
        fault = str(error).rstrip(".")
    if fault:
        raise TariffError(f"{name} is damaged: {fault}.")


def _faults(model: Model) -> Iterator[str]:
    """Whatever would make scoring fail or mislead."""
    for limit in model.limits:
        parse_expression(limit.expression)
        ends = [end for end in (limit.low, limit.high) if end is not None]
        if not np.isfinite(ends).all() or bool(ends) == bool(limit.levels) or limit.levels == []:
            yield f"the limits of {limit.column} are inconsistent"
    if model.basis and not all(0 < factor < np.inf for factor in model.basis.margins.values()):
        yield "a margin is not a positive number"
    family = model.family.restored()
    if family.link != model.family.link or family.has_zero_part != (model.zero is not None):
        yield "its parts are not those of its family"
    for expression in (model.response or None, model.exposure, model.weights, *model.expressions()):
        if expression is not None:
            parse_expression(expression)
    yield from rule_faults(model.premium, model.renewal)
    for peril in model.perils:
        yield from _faults(peril.model)
        if peril.model.renewal or not model.link.multiplicative or model.zero or model.scale:
            yield f"the peril {peril.name} cannot be part of a sum"
    if len({peril.name for peril in model.perils}) < len(model.perils):
        yield "two perils share a name"
    if not all(each.tolerance >= 0 for each in model.aliasing):
        yield "the tolerance of its aliasing is not a size"
    for profile in model.profiles:
        if not _complete(profile):
            yield f"the experience along {profile.column} is inconsistent"
    levels = {factor.name: set(factor.levels) for factor in model.factors}
    widths = {number.name: number.width for number in model.numbers}
    if len(levels) < len(model.factors) or len(widths) < len(model.numbers):
        yield "two factors share a name"
    for factor in model.factors:
        listed = levels[factor.name]
        if (
            len(listed) < len(factor.levels)
            or factor.base not in listed
            or not _rises(factor.edges or [])
        ):
            yield f"the levels of {factor.name} are inconsistent"
    for number in model.numbers:
        if not np.isfinite(number.mean) or (number.basis and not _sound(number.basis)):
            yield f"the curves of {number.name} are inconsistent"
    expressions = {number.name: number.expression for number in model.numbers}
    for part in model.predictors:
        if not np.isfinite(part.intercept):
            yield "its base rate is not finite"
        earlier: dict[str, Term] = {}
        for term in part.terms:
            parent = term.credibility and term.credibility.parent
            nested = not parent or (
                parent in earlier and set(earlier[parent].factors) <= set(term.factors)
            )
            if term.name in earlier or not nested or not _whole(term, levels, widths):
                yield f"the table of {term.name} is inconsistent"
            elif not _fits_grid(term, expressions):
                yield f"the grid of {term.name} is inconsistent"
            earlier[term.name] = term


def _complete(profile: Profile) -> bool:
    sizes = {len(profile.volume), len(profile.observed), len(profile.expected)}
    return (
        _rises(profile.points)
        and profile.typical in profile.points
        and sizes in ({0}, {len(profile.points)})
    )


def _fits_grid(term: Term, expressions: dict[str, str]) -> bool:
    if (smoothing := term.smoothing) is None:
        return True
    read = {expressions[name] for column in term.columns for name, _ in column.numbers}
    size = math.prod(map(len, smoothing.points))
    return (
        len(smoothing.points) in (0, len(read))
        and all(axis and _rises(axis) for axis in smoothing.points)
        and {len(smoothing.errors), len(smoothing.places)} <= {0, len(term.volume)}
        and all(len(errors) == size for errors in smoothing.errors)
        and (bool(smoothing.points) or not (read and smoothing.errors))
        and all(len(place) in (0, 2) for place in smoothing.places)
    )


def _rises(values: list[float]) -> bool:
    return bool(np.isfinite(values).all() and np.all(np.diff(values) > 0))


def _sound(basis: Basis) -> bool:
    pieces = [piece for curve in basis.coefficients for piece in curve]
    return (
        0 < len(basis.coefficients) <= BASIS_COLUMNS
        and _rises(basis.breaks)
        and all(len(curve) == len(basis.breaks) - 1 for curve in basis.coefficients)
        and len({len(piece) for piece in pieces}) == 1
        and len(pieces[0]) > 0
        and bool(np.isfinite(pieces).all())
    )


def _whole(term: Term, levels: dict[str, set[str]], widths: dict[str, int]) -> bool:
    entries = len(term.volume)
    lists: list[list[Any]] = [term.observed, term.expected, *term.levels]
    lists += [values for column in term.columns for values in (column.effects, column.errors)]
    if term.credibility:
        lists += [term.credibility.z, term.credibility.groups or term.volume]
    square = term.covariance is None or all(
        size == len(term.columns) for size in (len(term.covariance), *map(len, term.covariance))
    )
    return (
        bool(term.columns)
        and square
        and all(len(values) == entries for values in lists)
        and len(term.levels) == len(set(term.factors)) == len(term.factors)
        and all(
            name in levels and levels[name].issuperset(values)
            for name, values in zip(term.factors, term.levels, strict=True)
        )
        and (len(set(zip(*term.levels, strict=True))) if term.factors else 1) == entries > 0
        and all(0 <= entry < entries for entry in term.flagged)
        and all(np.isfinite([*column.effects, column.absent]).all() for column in term.columns)
        and all(0 <= at < widths.get(name, 0) for c in term.columns for name, at in c.numbers)
    )
