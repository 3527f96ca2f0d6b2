"""From a spec file's bytes to its records, or to an error that names the key."""

from __future__ import annotations

import codecs
import datetime
import os
import re
import reprlib
import tomllib
import unicodedata
from collections.abc import Collection, Mapping
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

import msgspec
from msgspec import inspect as kinds

from glmcred._files import PathLike
from glmcred._messages import listing, suggestion
from glmcred.errors import LimitError, SpecError
from glmcred.spec import records
from glmcred.spec.keys import File, Section
from glmcred.spec.names import check_names
from glmcred.spec.records import FORMAT, NAMED, Spec, is_tariff_file
from glmcred.spec.sections import Compare, DataSection, Export, OneWay, Prepare, StudyModel
from glmcred.spec.steps import with_files

MOST_BYTES = 5_000_000
MOST_KEY_PARTS = 100
"""tomllib's time and memory grow with the square of the number of dots in a key."""

S = TypeVar("S", bound=Section)

_SECTIONS: dict[str, type[Section]] = {
    "data": DataSection,
    "claims": DataSection,
    **NAMED,
    "prepare": Prepare,
    "compare": Compare,
    "export": Export,
}
_TOP_KEYS = ("format", "out", "report", "defaults", *_SECTIONS)
_NAME = re.compile(r"\w[\w-]{0,59}")
_WINDOWS_DEVICE = re.compile(r"(?i)con|prn|aux|nul|(com|lpt)[\d¹²³]")
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_WORDS = {
    kinds.StrType: "text in quotes",
    kinds.IntType: "a whole number",
    kinds.FloatType: "a number",
    kinds.BoolType: "true or false",
    kinds.TupleType: "a pair of numbers, as [1.1, 0.05]",
}


def load_spec(path: PathLike) -> Spec:
    path = Path(os.path.expanduser(path))
    try:
        with path.open("rb") as file:
            content = file.read(MOST_BYTES + 1)
    except FileNotFoundError:
        neighbours = [each.name for each in path.parent.glob("*.toml")]
        raise SpecError(f"There is no file {path}.{suggestion(path.name, neighbours)}") from None
    except OSError as error:
        raise SpecError(f"The spec {path} cannot be read: {error.strerror}.") from None
    return parse_spec(content, path)


def parse_spec(content: bytes, path: Path) -> Spec:
    """`path` names the spec in messages, and its folder is where relative paths start."""
    if len(content) > MOST_BYTES:
        raise LimitError(f"{path} is over {MOST_BYTES / 1e6:g} MB, too large for a spec.")
    try:
        return _SpecReader(path).spec(_toml(_decoded(content)))
    except SpecError as error:
        raise SpecError(f"{path}: {error}") from None


def _decoded(content: bytes) -> str:
    codec = next((name for mark, name in _MARKS.items() if content.startswith(mark)), "utf-8")
    if codec == "utf-8" and content[:2].count(0) == 1:  # UTF-16 that has lost its mark
        codec = "utf-16-be" if content[0] == 0 else "utf-16-le"
    try:
        text = content.decode(codec)
    except UnicodeDecodeError as error:
        line = content[: error.start].count(b"\n") + 1
        raise SpecError(f"line {line} is not {codec.upper()}. Save the file as UTF-8.") from None
    return re.sub("\r+\n?", "\n", text.lstrip("\ufeff").rstrip("\x1a"))


def _toml(text: str) -> dict[str, Any]:
    key = r"""[ \t]*+(?:[\w-]++|"(?:[^"\\\n]|\\.)*+"|'[^'\n]*+')[ \t]*+\."""
    if re.search(rf"(?m)^[ \t\[]*+(?:{key}){{{MOST_KEY_PARTS}}}", text):
        raise SpecError(f"a key has over {MOST_KEY_PARTS} parts.")
    try:
        top = tomllib.loads(text)
        _check_integers(top)
    except RecursionError:
        raise SpecError("its lists or tables are nested too deeply.") from None
    except ValueError as error:
        place = re.search(r"line (\d+)", str(error))
        line = text.split("\n")[int(place[1]) - 1].strip() if place else ""
        shown = f" The line reads: {line[:200]}" if line else ""
        raise SpecError(f"not valid TOML: {str(error)[:200]}.{_advice(line)}{shown}") from None
    return top


def _check_integers(value: Any) -> None:
    """TOML's have 64 bits. tomllib takes any, and Python cannot even print the largest."""
    if isinstance(value, int) and value.bit_length() > 64:
        raise ValueError("a whole number is too large")
    if isinstance(value, dict | list):
        for each in value.values() if isinstance(value, dict) else value:
            _check_integers(each)


def _advice(line: str) -> str:
    if set(line) & set("“”‘’"):
        return ' Use straight quotes, ".'
    if "\\" in line:
        return " Write a path with /, or in 'single quotes'."
    if re.fullmatch(r"[\w-]+\s*=\s*[^\W\d].*", line):
        return " Text goes in quotes, and true and false in lower case."
    if odd := [c for c in line if unicodedata.category(c) in ("Zs", "Cf") and c != " "]:
        return f" It has an invisible character, U+{ord(odd[0]):04X}."
    return ""


class _SpecReader:
    def __init__(self, path: Path) -> None:
        self.path = path

    def spec(self, top: dict[str, Any]) -> Spec:
        _check_format(top.get("format", FORMAT))
        _check_keys(top, _TOP_KEYS, "at the top")
        if "data" not in top:
            raise SpecError('it names no data. Add data = "policies.csv" as its first line.')
        if ("claims" in top) != ("prepare" in top):
            raise SpecError(
                'claims = "claims.csv" and [prepare] go together. Give both or neither.'
            )
        defaults = self.values(StudyModel, top.get("defaults", {}), "[defaults]")
        # The traditional methods share the columns, but have a method and tolerance of their own.
        shared = {key: defaults[key] for key in OneWay.__struct_fields__ if key in defaults}
        inherited = {"models": defaults, "one_way": shared, "minimum_bias": shared}
        inherited["products"] = {"invalid": defaults.get("invalid")}
        named: dict[str, Any] = {
            key: self.named(kind, top, key, inherited.get(key, {})) for key, kind in NAMED.items()
        }
        spec = Spec(
            data=self.source(top["data"], "[data]"),
            claims=self.source(top["claims"], "[claims]") if "claims" in top else None,
            prepare=self.section(Prepare, top["prepare"], "[prepare]") if "claims" in top else None,
            compare=self.section(Compare, top.get("compare", {}), "[compare]"),
            export=self.section(Export, top["export"], "[export]") if "export" in top else None,
            out=self.value(top["out"], File, "out") if "out" in top else None,
            report=self.value(top.get("report", True), bool, "report"),
            format=top.get("format", FORMAT),
            path=self.path,
            **named,
        )
        check_names(spec)
        return spec

    def source(self, value: Any, place: str) -> DataSection:
        return self.section(
            DataSection, {"path": value} if isinstance(value, str) else value, place
        )

    def named(
        self, kind: type[S], top: dict[str, Any], key: str, defaults: dict[str, Any]
    ) -> dict[str, S]:
        tables = top.get(key, {})
        if not isinstance(tables, dict) or not all(isinstance(t, dict) for t in tables.values()):
            raise SpecError(f"each of the {key} needs a name in its heading, as in [{key}.main].")
        for name in tables:
            if not _NAME.fullmatch(name) or _WINDOWS_DEVICE.fullmatch(name):
                raise SpecError(
                    f"{reprlib.repr(name)} in [{key}] cannot be a folder's name. Use up to 60 "
                    "letters, digits, _ and -."
                )
        return {
            name: self.section(kind, table, f"[{key}.{name}]", defaults)
            for name, table in tables.items()
        }

    def section(
        self, kind: type[S], table: Any, place: str, defaults: Mapping[str, Any] | None = None
    ) -> S:
        values = {**(defaults or {}), **self.values(kind, table, place)}
        for field in msgspec.structs.fields(kind):
            if field.required and values.get(field.name) is None:
                raise SpecError(f"{place} needs the key {field.name!r}.")
        return kind(**values)

    def values(self, kind: type[Section], table: Any, place: str) -> dict[str, Any]:
        if not isinstance(table, dict):
            raise SpecError(f"{place} must be one table, under that heading in single brackets.")
        types = {field.name: field.type for field in msgspec.structs.fields(kind)}
        _check_keys(table, types, f"in {place}")
        checked: dict[str, Any] = {}
        for key, given in table.items():
            # TOML has no null, so empty text is how a model does without one of the defaults.
            unset = given == "" and issubclass(kind, StudyModel | OneWay)
            value = None if unset else self.value(given, types[key], f"{key} in {place}")
            if value and key in ("formula", "zero"):
                value = " ".join(filter(None, map(str.strip, value.split("\n"))))
            elif value and key in records.PRICES:
                value = self.prices(value, f"{key} in {place}")
            elif value and key == "steps":
                value = [with_files(step, partial(self.prices, place=place)) for step in value]
            checked[key] = value
        return checked

    def prices(self, value: Any, place: str) -> Any:
        if isinstance(value, list):
            return [self.prices(each, place) for each in value]
        return self.file(value, place) if is_tariff_file(value) else value

    def value(self, value: Any, expected: Any, place: str) -> Any:
        options = _options(kinds.type_info(expected))
        if isinstance(value, str) and isinstance(options[0], kinds.ListType):
            value = [value]
        try:
            value = msgspec.convert(_dates_as_text(value), expected)
        except (msgspec.ValidationError, OverflowError):
            words = " or ".join(map(_described, options))
            raise SpecError(f"{place} is {reprlib.repr(value)}; it must be {words}.") from None
        return self.file(value, place) if isinstance(options[0], kinds.Metadata) else value

    def file(self, text: str, place: str) -> str:
        if re.search(r"[\x00-\x1f]", text):
            raise SpecError(
                f"{place} has a control character. Write a path with /, or in 'single quotes'."
            )
        if text == "-" or "://" in text:  # the reader knows what to say of an address
            return text
        # A spec written on Windows is also to run elsewhere.
        return str(self.path.parent / os.path.expanduser(text.replace("\\", "/")))


def _dates_as_text(value: Any) -> Any:
    """TOML lets a date go without quotes."""
    if isinstance(value, dict):
        return {key: _dates_as_text(each) for key, each in value.items()}
    return value.isoformat() if isinstance(value, datetime.date) else value


def _options(kind: kinds.Type) -> list[kinds.Type]:
    members = kind.types if isinstance(kind, kinds.UnionType) else [kind]
    return [member for member in members if not isinstance(member, kinds.NoneType)]


def _described(kind: kinds.Type) -> str:
    if isinstance(kind, kinds.Metadata):
        return "a path in quotes"
    if isinstance(kind, kinds.LiteralType):
        return f"one of {', '.join(map(repr, kind.values))}"
    if isinstance(kind, kinds.ListType):
        return f"a list, each item {_described(kind.item_type)}"
    if isinstance(kind, kinds.DictType):
        return f"a table, each value {_described(kind.value_type)}"
    return _WORDS.get(type(kind)) or " or ".join(map(_described, _options(kind)))


def _check_format(version: Any) -> None:
    if type(version) is not int or version < 1:
        raise SpecError(
            f"format is {reprlib.repr(version)}; write format = {FORMAT}, with no quotes."
        )
    if version > FORMAT:
        raise SpecError(
            f"it is in spec format {version}, which is newer than this glmcred reads "
            f"(format {FORMAT}). Upgrade glmcred."
        )


def _check_keys(table: Mapping[str, Any], known: Collection[str], place: str) -> None:
    for key in table:
        if key in known:
            continue
        homes = [name for name, kind in _SECTIONS.items() if key in kind.__struct_fields__]
        if key in _TOP_KEYS and not isinstance(table[key], dict):
            hint = " It belongs at the top, before any [heading]."
        elif homes and (place == "at the top" or not suggestion(key, known)):
            hint = f" It belongs in [{homes[0]}{'.NAME' * (homes[0] in NAMED)}]."
        else:
            hint = suggestion(key, known) or f" The keys are: {listing(known, 40)}."
        raise SpecError(f"there is no key {reprlib.repr(key)} {place}.{hint}")
