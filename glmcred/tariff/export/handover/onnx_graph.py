"""A tariff of tables as an ONNX graph in doubles, in which NaN is no price."""

from __future__ import annotations

from typing import Any

import numpy as np

from glmcred._files import PathLike, replacing
from glmcred.errors import TariffError
from glmcred.formula.factors import MISSING_LEVEL
from glmcred.table.levels import BLANKS
from glmcred.tariff.derived import rule_text
from glmcred.tariff.export.handover.calculation import LARGEST, Translator, steps_of
from glmcred.tariff.export.handover.form import RATE, Form, RatingTable, TableKey, number_of
from glmcred.tariff.model import Model

_OPERATOR_SETS, _IR_VERSION = {"": 20, "ai.onnx.ml": 2}, 9
"""The earliest that can test a text against a pattern: those of ONNX 1.15."""
_OPERATORS = {
    "+": "Add",
    "-": "Sub",
    "*": "Mul",
    "/": "Div",
    ">": "Greater",
    ">=": "GreaterOrEqual",
    "<": "Less",
    "floor": "Floor",
    "minimum": "Min",
    "maximum": "Max",
    "where": "Where",
}
_BLANK = "[" + "".join(f"\\x{{{ord(each):x}}}" for each in BLANKS) + "]"


def write_onnx(model: Model, path: PathLike) -> None:
    """Write a tariff of tables as ONNX, with an input of shape [N] for each column."""
    form = Form(model)
    try:
        import onnx
    except ImportError:
        raise TariffError("Writing ONNX needs its library: pip install 'glmcred[onnx]'.") from None
    if not form.types:
        raise TariffError("This tariff reads no column, and an ONNX graph needs an input.")
    content = _Graph(form, onnx).model().SerializeToString()
    with replacing(path) as scratch:
        scratch.write_bytes(content)


class _Graph(Translator[str]):
    def __init__(self, form: Form, onnx: Any) -> None:
        self.form, self._onnx = form, onnx
        self._nodes: list[Any] = []
        self._constants: list[Any] = []

    def model(self) -> Any:
        form, helper, types = self.form, self._onnx.helper, self._onnx.TensorProto
        for table in form.tables:
            self._nodes.append(helper.make_node("Identity", [self._lookup(table)], [table.name]))
        for name, node in steps_of(form).items():
            self._nodes.append(helper.make_node("Identity", [self.translated(node)], [name]))
        inputs = [
            helper.make_tensor_value_info(
                name,
                types.STRING if kind == "text" else types.DOUBLE,
                ["N"],
                rule_text(form.derived[name]) if name in form.derived else "",
            )
            for name, kind in form.types.items()
        ]
        output = helper.make_tensor_value_info(RATE, types.DOUBLE, ["N"])
        return helper.make_model(
            helper.make_graph(self._nodes, "tariff", inputs, [output], self._constants),
            opset_imports=[helper.make_opsetid(*each) for each in _OPERATOR_SETS.items()],
            ir_version=_IR_VERSION,
            producer_name="glmcred",
            producer_version=form.model.library_version,
            doc_string="A missing number is NaN, and a missing text is empty. NaN is no price.",
        )

    def _node(self, operator: str, *inputs: str, **attributes: Any) -> str:
        name = f"/{operator}/{len(self._nodes)}"
        self._nodes.append(self._onnx.helper.make_node(operator, inputs, [name], **attributes))
        return name

    def _array(self, values: Any, kind: type = np.float64) -> str:
        name = f"/constant/{len(self._constants)}"
        self._constants.append(self._onnx.numpy_helper.from_array(np.array(values, kind), name))
        return name

    def _whole(self, value: Any) -> str:
        return self._array(value, np.int64)

    def constant(self, value: float) -> str:
        # onnxruntime drops a product by a constant that is 1 in single precision, such as
        # 1.00000002. It leaves alone one that has a value for each quote.
        size = self._node("Shape", next(iter(self.form.types)))
        return self._node("Expand", self._array(value), size)

    def named(self, name: str) -> str:
        return name

    def applied(self, function: str, *arguments: str) -> str:
        if function == "current":
            assert self.form.model.renewal
            column = self.form.model.renewal.current
            return self._node("Where", self._node("IsNaN", column), self.constant(0), column)
        if function == "known":
            return self._node("Not", self._node("IsNaN", *arguments))
        if function == "only":
            return self._node("Where", *arguments, self.constant(np.nan))
        return self._node(_OPERATORS[function], *arguments)

    def _encoded(self, values: str, codes: dict[Any, int], default: int, kind: str) -> str:
        keys = {f"keys_{kind}": list(codes), "values_int64s": list(codes.values())}
        return self._node(
            "LabelEncoder", values, domain="ai.onnx.ml", default_int64=default, **keys
        )

    def _lookup(self, table: RatingTable) -> str:
        """The classes of the keys make one number, by which the row is found."""
        classes, usable = zip(*map(self._class, table.keys), strict=True)
        joint, rows = classes[0], table.rows[:, 0]
        for at, key in enumerate(table.keys[1:], 1):
            joint = self._node(
                "Add", self._node("Mul", joint, self._whole(key.missing + 1)), classes[at]
            )
            rows = rows * (key.missing + 1) + table.rows[:, at]
        places = dict(zip(rows.tolist(), range(len(rows)), strict=True))
        row = self._encoded(joint, places, len(rows), "int64s")
        value = self._node("Gather", self._array([*table.values, table.default]), row)
        for condition in usable:
            value = self.applied("only", condition, value)
        return value

    def _class(self, key: TableKey) -> tuple[str, str]:
        """Each quote's class, and whether its value can be priced at all."""
        column = key.column
        if self.form.types[column] == "text":
            codes = key.spellings | dict.fromkeys(("", MISSING_LEVEL), key.missing)
            code = self._encoded(column, codes, key.other, "strings")
            # ONNX cannot trim a text, and a padded level must not pass for a new one.
            unusable = self._node("RegexFullMatch", column, pattern=f"(?s){_BLANK}.*|.*{_BLANK}")
            missing = self._node("Equal", code, self._whole(key.missing))
        else:
            if key.edges is None:
                values = np.array(list(map(number_of, key.values)))
                order = np.argsort(values)
                edges = np.column_stack([values[order], np.nextafter(values[order], np.inf)])
                classes = np.full(edges.size + 1, key.other)
                classes[1::2] = order
                code = self._node("Gather", self._whole(classes), self._band(column, edges.ravel()))
            else:
                code = self._band(column, key.edges)
            missing = self._node("IsNaN", column)
            code = self._node("Where", missing, self._whole(key.missing), code)
            unusable = self._node("Greater", self._node("Abs", column), self.constant(LARGEST))
        unusable = unusable if key.takes_missing else self._node("Or", unusable, missing)
        return code, self._node("Not", unusable)

    def _band(self, column: str, edges: Any) -> str:
        """The number of edges that a value has reached, by a binary search."""
        depth = max(len(edges).bit_length(), 1)
        padded = self._array([np.nan, *edges, *[np.nan] * (2**depth - 1 - len(edges))])
        reached = self._whole(0)
        for power in reversed(range(depth)):
            further = self._node("Add", reached, self._whole(2**power))
            passed = self._node("GreaterOrEqual", column, self._node("Gather", padded, further))
            reached = self._node("Where", passed, further, reached)
        return reached
