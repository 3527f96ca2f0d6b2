"""Flags. Most are made from the keys of a spec's sections, so that each is declared once."""

import inspect
import re
from collections.abc import Callable, Collection
from contextlib import suppress
from dataclasses import dataclass
from functools import wraps
from pathlib import Path
from types import NoneType, UnionType
from typing import Annotated, Any, Literal, NamedTuple, TypeVar, Union, get_args, get_origin

import click
import msgspec

from glmcred.spec.keys import Flag, Section
from glmcred.spec.sections import DataSection

Command = Callable[..., None]
Given = dict[str, Any]
"""The flags of a group that were given, under the keys of a spec file."""
T = TypeVar("T")
_WITH_COMMAS = "A,B"
"""The metavar of a list that is typed once, with commas."""


class _Shown(NamedTuple):
    """How a command's parameter appears on the command line."""

    kind: type[click.Parameter]
    metavar: str | None
    help: str
    names: tuple[str, ...] = ()


def flag(metavar: str, text: str, *names: str) -> _Shown:
    return _Shown(click.Option, metavar, text, names)


def switch(names: str, text: str) -> _Shown:
    """A flag without a value: "--strict", or "--report/--no-report"."""
    return _Shown(click.Option, None, text, (names,))


def argument(metavar: str, text: str) -> _Shown:
    return _Shown(click.Argument, metavar, text)


def as_command(name: str, function: Command) -> click.Command:
    """A function as a command. Each of its parameters is annotated with a flag or an argument."""
    parameters: list[click.Parameter] = []
    arguments = []
    for parameter in inspect.signature(function, eval_str=True).parameters.values():
        shown, kind = parameter.annotation.__metadata__[-1], _members(parameter.annotation)[0]
        repeated = get_origin(kind) is list
        settings: dict[str, Any] = {
            "required": parameter.default is parameter.empty,
            "metavar": shown.metavar,
        }
        if parameter.default is not parameter.empty:
            settings["default"] = parameter.default
        if kind is bool:
            settings["is_flag"] = True
        else:
            settings["type"] = str if repeated else kind
        if shown.kind is click.Argument:
            arguments.append((shown.metavar, shown.help))
            parameters.append(shown.kind([parameter.name], nargs=-1 if repeated else 1, **settings))
        else:
            names = shown.names or ["--" + parameter.name.replace("_", "-")]
            settings |= {"multiple": repeated, "help": shown.help}
            parameters.append(shown.kind([*names, parameter.name], **settings))

    class WithArguments(click.Command):
        def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
            if arguments:
                with formatter.section("Arguments"):
                    formatter.write_dl(arguments)
            super().format_options(ctx, formatter)

    text = inspect.getdoc(function) or ""
    return WithArguments(
        name, callback=function, params=parameters, help=text, short_help=text.partition("\n")[0]
    )


Data = Annotated[str, argument("DATA", "A CSV, Excel, Parquet, SAS or Stata file; - for stdin.")]
DataOrSpec = Annotated[str, argument("DATA", "A data file, - for stdin, or a SPEC.toml.")]
TariffFile = Annotated[
    Path, argument("TARIFF", "A saved tariff.json, or its tables as .csv or .xlsx.")
]
CsvOut = Annotated[Path | None, flag("FILE", "Also write the table as CSV, at full precision.")]
Strict = Annotated[bool, switch("--strict", "Fail, and write nothing, if a fit does not converge.")]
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
        """The parameter for `as_command`. click converts plain numbers, and passes on text."""
        metavar, text, kinds = self.flag.metavar, self.flag.help, _members(self.kind)
        default: Any = inspect.Parameter.empty if self.required else None
        if kinds == [bool]:
            off = f"/--{self.flag.off.replace('_', '-')}" if self.flag.off else ""
            shown: Any = Annotated[bool | None, switch(self.option + off, text)]
        elif get_origin(kinds[0]) in (list, dict) and metavar != _WITH_COMMAS:
            text += f": {self.flag.example}." if self.flag.example else ""
            shown = Annotated[list[str] | None, flag(metavar, f"{text} Repeatable.", self.option)]
        else:
            scalars = [each for each in kinds if get_origin(each) is not dict]
            plain = scalars[0] if scalars in ([int], [float]) else str
            shown = Annotated[plain | None, flag(metavar, text, self.option)]
        kind = inspect.Parameter.KEYWORD_ONLY
        return inspect.Parameter(self.name, kind, default=default, annotation=shown)

    def value(self, typed: Any) -> Any:
        """The key's value, or None if the flag was left out."""
        kind = _members(self.kind)[0]
        if kind is bool:
            return typed if self.flag.off else typed or None
        if typed is None or typed == ():
            return None
        if self.flag.metavar == _WITH_COMMAS:
            texts, item = [each.strip() for each in typed.split(",")], get_args(kind)[0]
            return [number_or_text(text, item) for text in texts]
        if get_origin(kind) is list:
            return list(typed)
        words = [
            each
            for kind in _members(self.kind)
            if get_origin(kind) is Literal
            for each in get_args(kind)
        ]
        if get_origin(kind) is dict:
            is_word = len(typed) == 1 and typed[0] in words
            return typed[0] if is_word else self._table(typed, get_args(kind)[1])
        try:
            return typed if typed in words else _converted(typed, self.kind)
        except ValueError:
            raise click.BadParameter(
                f"{typed!r}. {self.flag.help}", param_hint=self.option
            ) from None

    def _table(self, texts: list[str], kind: Any) -> dict[str, Any]:
        entries: dict[str, Any] = {}
        for text in texts:
            try:
                if get_origin(kind) is dict:
                    match = re.fullmatch(r"([^\[]+)\[(.+?)\]\s*=(.+)", text)
                    factor, key, value = (
                        part.strip() for part in (match.groups() if match else ())
                    )
                    table, converted = entries.setdefault(factor, {}), value
                else:
                    # A number's name may hold "=", as in age[>=70], and so may a condition.
                    parts = text.partition("=") if str in _members(kind) else text.rpartition("=")
                    key, _, value = (part.strip() for part in parts)
                    table, converted = entries, _converted(value, kind)
                if not (key and value):
                    raise ValueError
            except ValueError:
                advice = f"{text!r}. Write it as {self.flag.example}."
                raise click.BadParameter(advice, param_hint=self.option) from None
            if table.setdefault(key, converted) != converted:
                clash = f"{key!r} is given two different values."
                raise click.BadParameter(clash, param_hint=self.option)
        return entries


def _members(kind: Any) -> list[Any]:
    """The types that a value may have, but for None."""
    if get_origin(kind) is Annotated:
        return _members(get_args(kind)[0])
    if get_origin(kind) in (Union, UnionType):
        return [member for each in get_args(kind) for member in _members(each)]
    return [] if kind is NoneType else [kind]


def _converted(text: Any, kind: Any) -> Any:
    """Text as the first of the key's types that it fits."""
    *earlier, last = (each for each in _members(kind) if get_origin(each) not in (dict, Literal))
    for each in earlier:
        with suppress(ValueError):
            return _converted(text, each)
    if get_origin(last) is tuple:
        return tuple(
            _converted(*pair) for pair in zip(text.split(","), get_args(last), strict=True)
        )
    return last(text)


def keys_of(
    section: type[Section],
    *,
    only: Collection[str] | None = None,
    omit: Collection[str] = (),
    optional: bool = False,
) -> list[_Key]:
    """The keys of a section that are also flags. With `optional`, none has to be given."""
    return [
        _Key(field.name, mark, field.type, field.required and not optional)
        for field in msgspec.structs.fields(section)
        for mark in getattr(field.type, "__metadata__", ())
        if isinstance(mark, Flag) and field.name not in omit and (not only or field.name in only)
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
        for name, parameter in inspect.signature(command).parameters.items():
            if name in groups:
                parameters += [key.parameter() for key in groups[name]]
            else:
                parameters.append(parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY))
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
