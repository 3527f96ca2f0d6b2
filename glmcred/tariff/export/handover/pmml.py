"""A tariff of tables as PMML 4.4: a derived field for each table and step, and a trivial model."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from itertools import pairwise, product
from xml.etree.ElementTree import Element, SubElement, indent, tostring

from glmcred._files import PathLike, write_text
from glmcred.errors import TariffError
from glmcred.formula.factors import MISSING_LEVEL
from glmcred.tariff.derived import rule_text
from glmcred.tariff.export.handover.calculation import LARGEST, Translator, steps_of
from glmcred.tariff.export.handover.form import (
    OTHER_LEVEL,
    RATE,
    Form,
    RatingTable,
    TableKey,
    number_of,
    number_text,
)
from glmcred.tariff.model import Model

_NAMESPACE = "http://www.dmg.org/PMML-4_4"
_FUNCTIONS = {
    ">": "greaterThan",
    ">=": "greaterOrEqual",
    "<": "lessThan",
    "minimum": "min",
    "maximum": "max",
    "where": "if",
    "only": "if",
    "known": "isNotMissing",
}
_NOT_XML = re.compile("[\x00-\x08\x0b-\x1f\ufffe\uffff]")


def write_pmml(model: Model, path: PathLike) -> None:
    """Write a tariff of tables as PMML, whose output `rate` is missing where there is no price."""
    root = _Document(Form(model)).root
    indent(root, " ")
    text = tostring(root, encoding="unicode")
    if control := _NOT_XML.search(text):
        raise TariffError(f"A level or a name has the character {control[0]!r}, which XML lacks.")
    write_text(path, f'<?xml version="1.0" encoding="UTF-8"?>\n{text}\n')


def _apply(function: str, *arguments: Element) -> Element:
    element = Element("Apply", function=function)
    element.extend(arguments)
    return element


def _text(text: str) -> Element:
    element = Element("Constant", dataType="string")
    element.text = text
    return element


def _typed(kind: str) -> dict[str, str]:
    if kind == "text":
        return {"optype": "categorical", "dataType": "string"}
    return {"optype": "continuous", "dataType": "double"}


class _Document(Translator[Element]):
    def __init__(self, form: Form) -> None:
        self.form, self.root = form, Element("PMML", xmlns=_NAMESPACE, version="4.4")
        header = SubElement(self.root, "Header", description=form.model.formula)
        SubElement(header, "Application", name="glmcred", version=form.model.library_version)
        for name, expression in form.derived.items():
            SubElement(header, "Annotation").text = f"{name}: {rule_text(expression)}"
        target, price = form.new_name("predicted rate"), form.new_name("price")
        dictionary = SubElement(self.root, "DataDictionary")
        for name, kind in (form.types | {target: "number"}).items():
            SubElement(dictionary, "DataField", _typed(kind), name=name)
        model = SubElement(self.root, "RegressionModel", functionName="regression")
        schema = SubElement(model, "MiningSchema")
        for name in form.types:
            SubElement(schema, "MiningField", name=name)
        SubElement(schema, "MiningField", name=target, usageType="target")
        output = SubElement(model, "Output")
        SubElement(output, "OutputField", _typed("number"), name=RATE, feature="predictedValue")
        self._fields = SubElement(model, "LocalTransformations")
        for table in form.tables:
            self._table(table)
        for name, node in steps_of(form).items():
            self._field(price if name == RATE else name, self.translated(node))
        regression = SubElement(model, "RegressionTable", intercept="0")
        SubElement(regression, "NumericPredictor", name=price, coefficient="1")

    def _field(self, name: str, value: Element, kind: str = "number") -> str:
        SubElement(self._fields, "DerivedField", _typed(kind), name=name).append(value)
        return name

    def constant(self, value: float) -> Element:
        element = Element("Constant", dataType="double")
        element.text = number_text(value)
        return element

    def named(self, name: str) -> Element:
        return Element("FieldRef", field=name)

    def applied(self, function: str, *arguments: Element) -> Element:
        if function == "current":
            assert self.form.model.renewal
            return Element("FieldRef", field=self.form.model.renewal.current, mapMissingTo="0")
        return _apply(_FUNCTIONS.get(function, function), *arguments)

    def _table(self, table: RatingTable) -> None:
        fields, spellings = [], []
        for at, key in enumerate(table.keys):
            value, texts = self._class(key, key.other in table.rows[:, at])
            name = self.form.new_name(f"{table.name.partition('_')[0]} key {at + 1} {key.column}")
            fields.append(self._field(name, value, "text"))
            spellings.append(texts)
        rows = [
            (*texts, number_text(value))
            for row, value in zip(table.rows.tolist(), table.values.tolist(), strict=True)
            if not math.isnan(value)
            for texts in product(*(spelt[code] for spelt, code in zip(spellings, row, strict=True)))
        ]
        default = {} if math.isnan(table.default) else {"defaultValue": number_text(table.default)}
        value = _mapping(fields, rows, {"dataType": "double"} | default)
        for name in fields if default else ():  # Scorers differ on whether a default covers a gap.
            value = _apply("if", _apply("isNotMissing", self.named(name)), value)
        self._field(table.name, value)

    def _class(self, key: TableKey, has_other: bool) -> tuple[Element, dict[int, list[str]]]:
        """A quote's class as a text, which is missing for no price; and each class's texts."""
        texts = {key.other: [OTHER_LEVEL], key.missing: [MISSING_LEVEL]}
        options = {"dataType": "string"}
        if key.edges is not None:
            value = Element("Discretize", options, field=key.column)
            cuts = [(-LARGEST, True), *key.cuts, (LARGEST, False)]
            for code, ((low, below), (high, held)) in enumerate(pairwise(cuts)):
                ends = {"leftMargin": number_text(low), "rightMargin": number_text(high)}
                texts[code] = ["[("[below] + ", ".join(ends.values()) + ")]"[held]]
                closure = ("open" if below else "closed") + ("Closed" if held else "Open")
                band = SubElement(value, "DiscretizeBin", binValue=texts[code][0])
                SubElement(band, "Interval", ends, closure=closure)
            return self._unless_missing(
                key, _apply("isMissing", self.named(key.column)), value
            ), texts
        if self.form.types[key.column] != "text":
            rows = [(number_text(number_of(value)), value) for value in key.values]
            value = _mapping([key.column], rows, options | {"defaultValue": OTHER_LEVEL})
            value = self._unless_missing(key, _apply("isMissing", self.named(key.column)), value)
            return value, texts | {code: [value] for code, value in enumerate(key.values)}
        for text, code in key.spellings.items():
            texts.setdefault(code, []).append(text)
        value = _apply("trimBlanks", self.named(key.column))
        empty = _apply("equal", _apply("concat", _text("-"), value), _text("-"))
        if has_other:
            among = _apply("isIn", value, *map(_text, key.spellings))
            value = _apply(
                "if", among, _apply("trimBlanks", self.named(key.column)), _text(OTHER_LEVEL)
            )
        value = self._unless_missing(key, empty, value)
        return self._unless_missing(key, _apply("isMissing", self.named(key.column)), value), texts

    def _unless_missing(self, key: TableKey, missing: Element, value: Element) -> Element:
        if key.takes_missing:
            return _apply("if", missing, _text(MISSING_LEVEL), value)
        return _apply("if", _apply("not", missing), value)


def _mapping(
    fields: list[str], rows: Sequence[tuple[str, ...]], options: dict[str, str]
) -> Element:
    """A look-up on some fields. The last cell of a row is its result."""
    mapping = Element("MapValues", options, outputColumn="value")
    columns = [f"key{at + 1}" for at in range(len(fields))]
    for field, column in zip(fields, columns, strict=True):
        SubElement(mapping, "FieldColumnPair", field=field, column=column)
    table = SubElement(mapping, "InlineTable")
    for cells in rows:
        row = SubElement(table, "row")
        for column, cell in zip([*columns, "value"], cells, strict=True):
            SubElement(row, column).text = cell
    return mapping
