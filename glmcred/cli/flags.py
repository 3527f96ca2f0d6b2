"""The flags that several commands share, each declared once."""

import inspect
import re
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Annotated, Any, TypeVar

import typer

Command = Callable[..., None]
Given = dict[str, Any]
"""The flags of a group that were given, under the keys of a spec file."""
T = TypeVar("T")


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
Invalid = Annotated[
    str | None, flag("RULE", "For an unusable row: error (default), or drop and report it.")
]
Base = Annotated[str | None, flag("RULE", "Base levels: volume (default) or first.")]
Exposure = Annotated[str | None, flag("COLUMN", "The volume that the response is a total over.")]
Weights = Annotated[str | None, flag("COLUMN", "The volume that the response is an average over.")]
Groups = Annotated[
    list[str] | None,
    flag("TERM=N", "Cut a multi-level factor into N rating groups: make:model=10. Repeatable."),
]
Balance = Annotated[
    bool, typer.Option("--balance", help="Move the base rate to meet the observed total.")
]
LossRatio = Annotated[
    float | None, flag("SHARE", "Move the base rate to meet this loss ratio, such as 0.65.")
]


def with_flags(**groups: Callable[..., Given]) -> Callable[[Command], Command]:
    """Put each group's flags in place of the command's parameter of that name.

    The command then receives what the group's function makes of them.
    """
    members = {name: inspect.signature(group).parameters for name, group in groups.items()}

    def decorate(command: Command) -> Command:
        @wraps(command)
        def expanded(**values: Any) -> None:
            for name, group in groups.items():
                values[name] = group(**{member: values.pop(member) for member in members[name]})
            command(**values)

        parameters = [
            member.replace(kind=inspect.Parameter.KEYWORD_ONLY)
            for name, own in inspect.signature(command).parameters.items()
            for member in members.get(name, {name: own}).values()
        ]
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


def reading(
    encoding: Annotated[str | None, flag("CODEC", "Such as utf-8, windows-1252, gb18030.")] = None,
    delimiter: Annotated[str | None, flag("CHAR", "Between cells: a character, or tab.")] = None,
    decimal: Annotated[str | None, flag("MARK", "The decimal mark: . or ,")] = None,
    thousands: Annotated[
        str | None, flag("MARK", "The thousands separator: , . ' space or none.")
    ] = None,
    sheet: Annotated[str | None, flag("NAME", "A workbook's sheet, by name or number.")] = None,
    header: Annotated[int | None, flag("LINE", "The header's line, counted from 1.")] = None,
) -> Given:
    return given(**locals())


def modelling(
    formula: Annotated[
        str | None, flag("TEXT", "Such as 'claims ~ area + band(age, [25, 50]) + (1 | make/model)'")
    ] = None,
    family: Annotated[
        str | None, flag("NAME", "poisson, gamma, tweedie, zip, ...; gaussian by default.")
    ] = None,
    exposure: Exposure = None,
    weights: Weights = None,
    offset: Annotated[str | None, flag("COLUMN", "Added to the linear predictor.")] = None,
    variance: Annotated[str | None, flag("NAME", "reml (default), ml or moments.")] = None,
    power: Annotated[float | None, flag("P", "Tweedie's power; estimated if left out.")] = None,
    zero: Annotated[str | None, flag("TEXT", "The zero part's formula, such as '~ bm'.")] = None,
    base: Base = None,
    hierarchy: Annotated[
        str | None, flag("RULE", "Nested tiers: joint (default) or stepwise.")
    ] = None,
    invalid: Invalid = None,
    accelerate: Annotated[
        bool, typer.Option(help="Speed the iteration up by Anderson's method.", show_default=False)
    ] = True,
    tol: Annotated[float | None, flag("X", "The iteration's tolerance; 1e-6 by default.")] = None,
    max_iter: Annotated[int | None, flag("N", "The most sweeps or steps; 200 by default.")] = None,
    constraint: Annotated[
        list[str] | None, flag("TEXT", "Such as 'area[B] <= 1.25' or 'increasing(bm)'. Repeatable.")
    ] = None,
    prior: Annotated[
        list[str] | None,
        flag("NAME=VALUE,SD", "A relativity and the SD of its log: area[B]=1.1,0.05. Repeatable."),
    ] = None,
    prior_tariff: Annotated[str | None, flag("FILE", "An earlier tariff, for priors.")] = None,
    prior_sd: Annotated[
        float | None, flag("SD", "The SD of those priors; by default the tariff's own errors.")
    ] = None,
    cap: Annotated[
        str | None, flag("AMOUNT", "Cap claims at an amount, or a quantile such as 99.5%.")
    ] = None,
    balance: Balance = False,
    loss_ratio: LossRatio = None,
    merge: Annotated[
        list[str] | None, flag("FACTOR[LEVEL]=INTO", "Join levels: area[E]=D. Repeatable.")
    ] = None,
    pool: Annotated[
        list[str] | None, flag("FACTOR=VOLUME", "Pool the levels with less volume. Repeatable.")
    ] = None,
    groups: Groups = None,
) -> Given:
    values = dict(locals())
    for name in ("accelerate", "constraint", "prior"):
        del values[name]
    values |= {
        "constraints": constraint,
        "priors": pairs("--prior", prior, _belief, "area[B]=1.1,0.05, or use --prior-tariff FILE"),
        "cap": number_or_text(cap, float),
        "merge": _merges(merge),
        "pool": pairs("--pool", pool, float, "area=500"),
        "groups": group_counts(groups),
    }
    return given(**values) | ({} if accelerate else {"accelerate": False})


def pairs(
    name: str, texts: list[str] | None, convert: Callable[[str], T], example: str
) -> dict[str, T]:
    """A repeated NAME=VALUE flag as a mapping. A name may itself hold "=", as in age[>=70]."""
    found: dict[str, T] = {}
    for text in texts or ():
        key, _, value = (part.strip() for part in text.rpartition("="))
        try:
            converted = convert(value if key else "")
        except ValueError:
            raise typer.BadParameter(f"{text!r}. Write it as {example}.", param_hint=name) from None
        _put(name, found, key, converted)
    return found


def group_counts(texts: list[str] | None) -> dict[str, int]:
    return pairs("--groups", texts, int, "make:model=10")


def number_or_text(text: str | None, kind: Callable[[str], T]) -> T | str | None:
    try:
        return None if text is None else kind(text)
    except ValueError:
        return text


def _belief(text: str) -> tuple[float, float]:
    relativity, sd = map(float, text.split(","))
    return relativity, sd


def _merges(texts: list[str] | None) -> dict[str, dict[str, str]]:
    found: dict[str, dict[str, str]] = {}
    for text in texts or ():
        match = re.fullmatch(r"([^\[]+)\[(.+?)\]\s*=(.+)", text)
        if not match:
            raise typer.BadParameter(f"{text!r}. Write it as area[E]=D.", param_hint="--merge")
        factor, level, into = (part.strip() for part in match.groups())
        _put("--merge", found.setdefault(factor, {}), level, into)
    return found


def _put(name: str, found: dict[str, T], key: str, value: T) -> None:
    if found.setdefault(key, value) != value:
        raise typer.BadParameter(f"{key!r} is given two different values.", param_hint=name)
