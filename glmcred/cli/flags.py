"""Flags. Most are made from the keys of a spec's sections, so that each is declared once."""

import inspect
import re
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, TypeVar, Union, get_args, get_origin

import msgspec
import typer

from glmcred.spec.keys import Flag, Section
from glmcred.spec.records import DataSection

Command = Callable[..., None]
Given = dict[str, Any]
"""The flags of a group that were given, under the keys of a spec file."""
T = TypeVar("T")
_WITH_COMMAS = "A,B"
"""The metavar of a list that is typed once, with commas."""


def flag(metavar: str, text: str, *names: str) -> Any:
    return typer.Option(*names, metavar=metavar, help=text, show_default=False)


def argument(metavar: str, text: str) -> Any:
    return typer.Argument(metavar=metavar, help=text, show_default=False)


Data = Annotated[str, argument("DATA", "A CSV, Excel, Parquet, SAS or Stata file; - for stdin.")]
DataOrSpec = Annotated[str, argument("DATA", "A data file, - for stdin, or a SPEC.toml.")]
TariffFile = Annotated[Path, argument("TARIFF", "A saved tariff.json.")]
CsvOut = Annotated[Path | None, flag("FILE", "Also write the table as CSV, at full precision.")]
Strict = Annotated[
    bool, typer.Option("--strict", help="Fail, and write nothing, if a fit does not converge.")
]
Unseen = Annotated[
    str | None, flag("RULE", "For a new level of an ordinary factor: error (default), base or nan.")
]
Missing = Annotated[str | None, flag("RULE", "For a missing value: error (default), base or nan.")]


@dataclass(frozen=True)
class _Key:
    """One key of a section, as a flag."""

    name: str
    flag: Flag
    kind: Any
    required: bool

    @property
    def option(self) -> str:
        return "--" + (self.flag.name or self.name).replace("_", "-")

    def parameter(self) -> inspect.Parameter:
        """What typer is shown. It converts plain numbers itself, and passes the rest as text."""
        metavar, text, kinds = self.flag.metavar, self.flag.help, _members(self.kind)
        default: Any = inspect.Parameter.empty if self.required else None
        if kinds == [bool]:
            off = f"/--{self.flag.off.replace('_', '-')}" if self.flag.off else ""
            switch = typer.Option(self.option + off, help=text, show_default=False)
            shown: Any = Annotated[bool | None, switch]
        elif get_origin(kinds[0]) in (list, dict) and metavar != _WITH_COMMAS:
            text += f": {self.flag.example}." if self.flag.example else ""
            shown = Annotated[list[str] | None, flag(metavar, f"{text} Repeatable.", self.option)]
        else:
            plain = kinds[0] if kinds in ([int], [float]) else str
            shown = Annotated[plain | None, flag(metavar, text, self.option)]
        kind = inspect.Parameter.KEYWORD_ONLY
        return inspect.Parameter(self.name, kind, default=default, annotation=shown)

    def value(self, typed: Any) -> Any:
        """The key's value, or None if the flag was left out."""
        kind = _members(self.kind)[0]
        if kind is bool:
            return typed if self.flag.off else typed or None
        if typed is None or typed == []:
            return None
        if self.flag.metavar == _WITH_COMMAS:
            return [each.strip() for each in typed.split(",")]
        if get_origin(kind) is list:
            return list(typed)
        if get_origin(kind) is dict:
            return self._table(typed, get_args(kind)[1])
        return _converted(typed, self.kind)

    def _table(self, texts: list[str], kind: Any) -> dict[str, Any]:
        found: dict[str, Any] = {}
        for text in texts:
            try:
                if get_origin(kind) is dict:
                    match = re.fullmatch(r"([^\[]+)\[(.+?)\]\s*=(.+)", text)
                    factor, key, value = (
                        part.strip() for part in (match.groups() if match else ())
                    )
                    table, converted = found.setdefault(factor, {}), value
                else:
                    # A name may itself hold "=", as in age[>=70].
                    key, _, value = (part.strip() for part in text.rpartition("="))
                    table, converted = found, _converted(value, kind)
                if not (key and value):
                    raise ValueError
            except ValueError:
                advice = f"{text!r}. Write it as {self.flag.example}."
                raise typer.BadParameter(advice, param_hint=self.option) from None
            if table.setdefault(key, converted) != converted:
                clash = f"{key!r} is given two different values."
                raise typer.BadParameter(clash, param_hint=self.option)
        return found


def _members(kind: Any) -> list[Any]:
    """The types that a value may have, but for None."""
    if get_origin(kind) is Annotated:
        return _members(get_args(kind)[0])
    if get_origin(kind) in (Union, UnionType):
        return [member for each in get_args(kind) for member in _members(each)]
    return [] if kind is NoneType else [kind]


def _converted(text: Any, kind: Any) -> Any:
    """Text as the first of the key's types that it fits."""
    *earlier, last = _members(kind)
    for each in earlier:
        with suppress(ValueError):
            return _converted(text, each)
    if get_origin(last) is tuple:
        return tuple(
            _converted(*pair) for pair in zip(text.split(","), get_args(last), strict=True)
        )
    return last(text)


def keys_of(
    section: type[Section], *, omit: Collection[str] = (), optional: bool = False
) -> list[_Key]:
    """The keys of a section that are also flags. With `optional`, none has to be given."""
    return [
        _Key(field.name, mark, field.type, field.required and not optional)
        for field in msgspec.structs.fields(section)
        for mark in getattr(field.type, "__metadata__", ())
        if isinstance(mark, Flag) and field.name not in omit
    ]


READING = keys_of(DataSection)


def with_flags(**groups: list[_Key]) -> Callable[[Command], Command]:
    """Put each group's flags in place of the command's parameter of that name.

    That parameter then receives the flags that were given, as the keys of a spec.
    """

    def decorate(command: Command) -> Command:
        @wraps(command)
        def expanded(**values: Any) -> None:
            read = {
                name: {key.name: key.value(values.pop(key.name)) for key in keys}
                for name, keys in groups.items()
            }
            for name, group in read.items():
                values[name] = {key: value for key, value in group.items() if value is not None}
            command(**values)

        parameters = []
        for name, own in inspect.signature(command).parameters.items():
            if name in groups:
                parameters += [key.parameter() for key in groups[name]]
            else:
                parameters.append(own.replace(kind=inspect.Parameter.KEYWORD_ONLY))
        expanded.__dict__["__signature__"] = inspect.Signature(parameters)
        expanded.__annotations__ = {each.name: each.annotation for each in parameters}
        return expanded

    return decorate


def given(**values: Any) -> Given:
    """Without the flags that were left out, so that the library's own defaults apply."""
    return {
        name: value
        for name, value in values.items()
        if value is not None and value is not False and value not in ([], {})
    }


def number_or_text(text: str | None, kind: Callable[[str], T]) -> T | str | None:
    try:
        return None if text is None else kind(text)
    except ValueError:
        return text
