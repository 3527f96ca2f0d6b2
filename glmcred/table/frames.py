"""The frames and arrays of pandas, polars, Arrow, NumPy and plain Python as columns."""

import uuid
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from glmcred._messages import listing
from glmcred.errors import DataError
from glmcred.table.arrow_text import TextColumn
from glmcred.table.clocks import is_utc, on_own_clock
from glmcred.table.columns import Column, Context, DateColumn, NumberColumn
from glmcred.table.labelled import Labelled, LabelledColumn
from glmcred.table.levels import BOOLEAN_TYPES, drop_unused
from glmcred.table.text_columns import CodedColumn

Parts = tuple[Iterable[object], Iterable[Any], Any]
"""The columns' names, their arrays, and either a pandas index or the number of rows."""


@dataclass(frozen=True)
class Doubtful:
    """An array whose type had to be inferred, and the end of a sentence that says so."""

    array: Any
    caveat: str

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, row: int) -> Any:
        return self.array[row]


def is_polars(data: object) -> bool:
    """Whether this is a polars object, without importing polars."""
    return type(data).__module__.partition(".")[0] == "polars"


def is_spark(data: object) -> bool:
    """Whether this is a Spark frame, without importing Spark."""
    return type(data).__module__.startswith("pyspark.sql") and hasattr(data, "toArrow")


def taken_apart(data: Any) -> Parts:
    """The parts of any frame, dict of columns, single quote or list of quotes."""
    if isinstance(data, pd.DataFrame):
        return data.columns, [column for _, column in data.items()], data.index
    if isinstance(data, pd.Series):
        index = pd.Index([0 if data.name is None else data.name])
        return data.index, [[value] for value in data.array], index
    if isinstance(data, Mapping):
        return _from_mapping(data)
    if isinstance(data, list | tuple) and all(isinstance(row, Mapping) for row in data):
        names = dict.fromkeys(name for row in data for name in row)
        return names, [[row.get(name) for row in data] for name in names], len(data)
    if isinstance(data, np.ndarray) and data.dtype.names:
        return _from_mapping({name: data[name] for name in data.dtype.names})
    if is_polars(data) and hasattr(data, "collect_schema"):
        frame = data.lazy().collect()
        return frame.columns, frame.get_columns(), frame.height
    if is_spark(data):
        data = spark_to_arrow(data)
    if hasattr(data, "__arrow_c_stream__") and not (
        is_polars(data) or isinstance(data, pa.ChunkedArray)
    ):
        frame = data if isinstance(data, pa.Table) else pa.table(data)
        return frame.column_names, frame.columns, frame.num_rows
    raise DataError(
        "The data must be a pandas, polars or pyarrow frame, a dict of columns, a list of dicts "
        f"or a file's path, not {type(data).__name__}."
    )


def _from_mapping(data: Mapping[Any, Any]) -> Parts:
    """Columns of equal length; a single value among them is repeated down the rows."""
    lengths = {}
    for name, value in data.items():
        if isinstance(value, Mapping | set | frozenset):
            raise DataError(f"Column {name!r} is a {type(value).__name__}; give a list or array.")
        if isinstance(value, str | bytes | pa.Scalar) or getattr(value, "ndim", 1) == 0:
            continue
        if hasattr(value, "__len__"):
            lengths[name] = len(value)
    if len(set(lengths.values())) > 1:
        sizes = listing((f"{name!r} has {size:,}" for name, size in lengths.items()), 20)
        raise DataError(f"The columns differ in length: {sizes}.")
    indexes = [value.index for value in data.values() if isinstance(value, pd.Series)]
    if not all(index.equals(indexes[0]) for index in indexes[1:]):
        raise DataError(
            "The columns are pandas Series with different indexes, so their rows may not "
            "correspond. Put them in one DataFrame."
        )
    rows = next(iter(lengths.values()), 1 if data else 0)
    arrays = [value if name in lengths else [_bare(value)] * rows for name, value in data.items()]
    return data, arrays, indexes[0] if indexes else rows


def _bare(value: Any) -> Any:
    if isinstance(value, pa.Scalar):
        return value.as_py()
    return value[()] if isinstance(value, np.ndarray) else value


def spark_to_arrow(frame: Any) -> Any:
    return on_session_clock(frame).toArrow()


def on_session_clock(frame: Any) -> Any:
    """Spark hands over timestamps in UTC, though it shows them on its session's clock."""
    kinds = zip(frame.columns, frame.schema.fields, strict=True)
    local = {
        name: frame["`" + name.replace("`", "``") + "`"].cast("timestamp_ntz")
        for name, field in kinds
        if field.dataType.typeName() == "timestamp"
    }
    return frame.withColumns(local) if local else frame


def as_column(array: Any, context: Context) -> Column:
    """Wrap a one-dimensional array, without copying its numbers."""
    if isinstance(array, Doubtful):
        return as_column(array.array, replace(context, caveat=array.caveat))
    if isinstance(array, Labelled):
        return LabelledColumn(array, context)
    if is_polars(array):
        return _from_polars(array, context)
    if isinstance(array, pa.Array | pa.ChunkedArray):
        return _from_arrow(array, context)
    if isinstance(array, pd.Series | pd.Index):
        array = array.to_numpy() if isinstance(array.dtype, np.dtype) else array.array
    if isinstance(array, pd.Categorical):
        context = replace(context, ranked=bool(array.ordered))
        return _from_categories(array.codes, array.categories, context, ordered=True)
    if isinstance(array, pd.arrays.DatetimeArray):
        return DateColumn(np.asarray(array.tz_localize(None)), context, utc=is_utc(array.tz))
    if isinstance(array, pd.api.extensions.ExtensionArray):
        if hasattr(array, "__arrow_array__") and not _is_span(array.dtype):
            return _from_arrow(pa.array(array), context)
        array = np.asarray(array)
    if not isinstance(array, np.ndarray):
        array = np.fromiter(array, dtype=object, count=len(array))
    return _from_numpy(array, context)


def _from_polars(series: Any, context: Context) -> Column:
    kind = str(series.dtype)
    if kind in ("Int128", "UInt128", "Object"):  # which Arrow lacks
        return as_column(series.to_list(), context)
    if series.dtype.is_nested():
        raise _nested(context)
    # Only an Enum has an order of its own; a Categorical's is that of first sight.
    return _from_arrow(series.to_arrow(), context, ordered=kind.startswith("Enum"))


def _is_span(dtype: object) -> bool:
    return isinstance(dtype, pd.IntervalDtype | pd.PeriodDtype)


def _from_numpy(array: Any, context: Context) -> Column:
    if array.ndim != 1:
        raise DataError(f"Column {context.name!r} has {array.ndim} dimensions; it must have one.")
    if isinstance(array, np.ma.MaskedArray):
        return _from_arrow(pa.array(array.data, mask=np.ma.getmaskarray(array)), context)
    if not array.dtype.isnative:
        array = array.astype(array.dtype.newbyteorder("="))
    if array.dtype.kind in "fiub":
        return NumberColumn(array, context)
    if array.dtype.kind == "M":
        return DateColumn(array, context)
    if array.dtype.kind == "m":
        return NumberColumn(array / np.timedelta64(1, "D"), context)
    try:
        codes, values = factorize(array)
    except TypeError as error:
        raise _nested(context) from error
    if any(isinstance(value, tuple) for value in values[:1]):
        raise _nested(context)
    return CodedColumn(codes, values, context)


def factorize(cells: Any) -> tuple[Any, list[Any]]:
    """Codes into the distinct cells. Python holds True equal to 1, but they are kept apart."""
    codes, distinct = pd.factorize(cells)
    values = list(distinct)
    if cells.dtype != object:
        return codes, values
    for code, value in enumerate(distinct):
        if not isinstance(value, str) and value in (0, 1):
            rows = np.flatnonzero(codes == code)
            truth = isinstance(value, BOOLEAN_TYPES)
            others = rows[[isinstance(cell, BOOLEAN_TYPES) != truth for cell in cells[rows]]]
            if len(others):
                codes[others] = len(values)
                values.append(cells[others[0]])
    return codes, values


def _from_categories(codes: Any, categories: Any, context: Context, *, ordered: bool) -> Column:
    codes, used = drop_unused(np.array(codes), len(categories))
    chosen = categories.take(used)
    if isinstance(chosen, pa.Array):
        floats = pa.types.is_floating(chosen.type)
        values = list(chosen.to_numpy(zero_copy_only=False)) if floats else chosen.to_pylist()
    else:  # NumPy's own scalars, since a float32 widened to a Python float gains digits
        values = list(chosen.to_numpy()) if chosen.dtype.kind == "f" else chosen.tolist()
    return CodedColumn(codes, values, context, categorical=True, ordered=ordered)


def _from_arrow(array: Any, context: Context, *, ordered: bool = True) -> Column:
    if isinstance(array, pa.Array):
        array = pa.chunked_array([array])
    kind, types = array.type, pa.types
    if types.is_dictionary(kind):
        if str(kind.value_type) == "string_view":
            array = array.cast(pa.dictionary(kind.index_type, pa.large_string()))
        context = replace(context, ranked=kind.ordered)
        whole = array.unify_dictionaries().combine_chunks()
        codes = whole.indices.cast(pa.int64()).fill_null(-1).to_numpy()
        return _from_categories(codes, whole.dictionary, context, ordered=ordered)
    if str(kind) == "string_view":
        return TextColumn(array.cast(pa.large_string()), context)
    if types.is_string(kind) or types.is_large_string(kind):
        return TextColumn(array, context)
    if types.is_floating(kind) or types.is_null(kind):
        values = np.full(len(array), np.nan) if types.is_null(kind) else array.to_numpy()
        return NumberColumn(values, context)
    if types.is_integer(kind) or types.is_boolean(kind):
        if array.null_count == 0:
            return NumberColumn(array.to_numpy(), context)
        filled = array.fill_null(False if types.is_boolean(kind) else 0)
        return NumberColumn(filled.to_numpy(), context, array.is_null().to_numpy())
    if types.is_timestamp(kind) and kind.tz:
        return DateColumn(on_own_clock(array).to_numpy(), context, utc=is_utc(kind.tz))
    if getattr(kind, "extension_name", None) == "arrow.uuid":
        return _from_uuids(array, context)
    if types.is_timestamp(kind) or types.is_date(kind) or types.is_duration(kind):
        return _from_numpy(array.to_numpy(), context)
    if types.is_interval(kind):
        return _from_intervals(array, context)
    try:
        encoded = array.dictionary_encode().combine_chunks()
    except pa.ArrowNotImplementedError as error:
        raise _nested(context) from error
    codes = encoded.indices.fill_null(-1).to_numpy()
    return CodedColumn(codes, encoded.dictionary.to_pylist(), context)


def _from_uuids(array: Any, context: Context) -> Column:
    """UUIDs as the text that databases show, so that they match a key that was read as text."""
    stored = pa.chunked_array([chunk.storage for chunk in array.chunks], pa.binary(16))
    encoded = stored.dictionary_encode().combine_chunks()
    texts = [str(uuid.UUID(bytes=value)) for value in encoded.dictionary.to_pylist()]
    column = pa.array(texts, pa.large_string()).take(encoded.indices)
    return TextColumn(pa.chunked_array([column]), context)


def _from_intervals(array: Any, context: Context) -> Column:
    """A database's durations, in days."""
    spans = array.to_pylist()
    if any(span and span.months for span in spans):
        raise DataError(
            f"Column {context.name!r} holds durations in months, whose length in days varies. "
            "Convert it to a number."
        )
    days = [np.nan if span is None else span.days + span.nanoseconds / 864e11 for span in spans]
    return NumberColumn(np.array(days, dtype=np.float64), context)


def _nested(context: Context) -> DataError:
    return DataError(
        f"Column {context.name!r} holds lists or other nested values; "
        "each cell must be one number or one text."
    )
