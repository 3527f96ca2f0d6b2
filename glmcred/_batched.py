"""Arrays by row whose rows stay where they lie, so that one estimator serves books of any size.

A `RowArray` is a recipe: a function, and arguments that may be other such arrays. Arithmetic on it
only makes a longer recipe. A sum of it is a *pass*, in which it is worked out for each batch of
rows, and only the sums come back.

The solvers need know nothing of that. A function that NumPy's operators cannot express is marked
as `row_wise` or `additive`, and is then called as it stands on each batch. On ordinary arrays the
marks do nothing. Whatever would need all the rows at once is refused, and never approximated.
"""

from __future__ import annotations

import operator
from collections.abc import Callable
from dataclasses import fields, is_dataclass, replace
from functools import partial, wraps
from typing import Any, NoReturn, Protocol, TypeVar, cast

import numpy as np
from numpy.lib.mixins import NDArrayOperatorsMixin

from glmcred.errors import LimitError

F = TypeVar("F", bound=Callable[..., Any])
T = TypeVar("T")


class RowSource(Protocol):
    """The batches of one book."""

    def folded(self, work: Callable[[Any], T], join: Callable[[T, T], T]) -> T:
        """One pass: what the work makes of each batch, joined into one."""


def refuse_rows(*_: object, **__: object) -> NoReturn:
    raise LimitError(
        "This needs all the rows at once, and they are too many to leave their engine. Do it on a "
        "sample in memory."
    )


class RowArray(NDArrayOperatorsMixin):
    """In each batch, `function(*arguments)`; or with no function, the batch itself.

    Positions, such as those from `np.flatnonzero`, are within each batch.
    """

    __array__ = __bool__ = __iter__ = __setitem__ = refuse_rows
    __hash__ = object.__hash__

    def __init__(
        self,
        source: RowSource,
        function: Callable[..., Any] | None = None,
        arguments: tuple[Any, ...] = (),
        length: list[int] | None = None,
    ) -> None:
        """`length` is shared by arrays of one length, and is empty until that is known."""
        self.source, self.function, self.arguments = source, function, arguments
        self.length = [] if length is None else length

    def __len__(self) -> int:
        if not self.length:
            self.length.append(additive(len)(self))
        return self.length[0]

    def _alike(self, function: Callable[..., Any], *arguments: Any) -> RowArray:
        if any(isinstance(each, np.ndarray) and each.size > 1 for each in arguments):
            refuse_rows()
        return RowArray(self.source, function, arguments, self.length)

    def part(self, key: Any) -> Any:
        """One item, where each batch gives a sequence or a mapping."""
        return RowArray(self.source, operator.getitem, (self, key))

    def __getitem__(self, rows: Any) -> RowArray:
        if isinstance(rows, RowArray):
            return RowArray(self.source, operator.getitem, (self, rows))
        return self if isinstance(rows, slice) and rows == slice(None) else refuse_rows()

    def __array_ufunc__(self, ufunc: Any, method: str, *inputs: Any, out: Any = None) -> Any:
        if method != "__call__" or (out and not isinstance(out[0], RowArray)):
            refuse_rows()
        return dots(inputs)[0] if ufunc is np.matmul else self._alike(ufunc, *inputs)

    def __array_function__(self, function: Any, _: Any, arguments: Any, options: Any) -> Any:
        if function in (
            np.where,
            np.round,
            np.nan_to_num,
            np.zeros_like,
            np.ones_like,
            np.full_like,
        ):
            return self._alike(partial(function, **options), *arguments)
        if function is np.flatnonzero:
            return RowArray(self.source, function, arguments)
        if function in (np.sum, np.count_nonzero) and not options:
            return additive(function)(*arguments)
        if function is np.average:
            weights = options.get("weights")
            return (
                self.mean() if weights is None else operator.truediv(*sums(self * weights, weights))
            )
        return self.max() - self.min() if function is np.ptp else refuse_rows()

    def clip(self, min: float | None = None, max: float | None = None) -> RowArray:
        return self._alike(np.clip, self, min, max)

    def round(self, decimals: int = 0) -> RowArray:
        return self._alike(np.round, self, decimals)

    def sum(self) -> Any:
        return sums(self)[0]

    def mean(self) -> Any:
        return self.sum() / len(self)

    def max(self, initial: float = -np.inf) -> Any:
        return joined_by(np.maximum)(lambda values: (1.0 * values).max(initial=initial))(self)

    def min(self, initial: float = np.inf) -> Any:
        return joined_by(np.minimum)(lambda values: (1.0 * values).min(initial=initial))(self)

    def any(self) -> bool:
        return joined_by(operator.or_)(lambda values: bool(values.any()))(self)

    def all(self) -> bool:
        return joined_by(operator.and_)(lambda values: bool(values.all()))(self)


def source_of(value: Any) -> RowSource | None:
    """The batches that a value is spread over. An object that holds rows shows a `row_array`."""
    if type(value) in (list, tuple):
        for item in value:
            if (source := source_of(item)) is not None:
                return source
        return None
    array = getattr(value, "row_array", value)
    return array.source if isinstance(array, RowArray) else None


def is_batched(value: Any) -> bool:
    return source_of(value) is not None


class InBatch:
    """Gives each value as it is in one batch, and works out each recipe once."""

    def __init__(self, source: RowSource, batch: Any) -> None:
        self.source, self.batch = source, batch
        self._known: dict[int, tuple[Any, Any]] = {}

    def __call__(self, value: Any) -> Any:
        if id(value) not in self._known:
            self._known[id(value)] = value, self._worked_out(value)
        return self._known[id(value)][1]

    def _worked_out(self, value: Any) -> Any:
        if isinstance(value, RowArray):
            function = value.function
            if value.source is not self.source:  # Two fits' batches need not hold the same codes.
                refuse_rows()
            return self.batch if function is None else function(*map(self, value.arguments))
        if isinstance(value, list | tuple):
            return _like(value, map(self, value))
        if hasattr(type(value), "in_batch"):
            return value.in_batch(self)
        if is_dataclass(value) and not isinstance(value, type):
            old = {field.name: getattr(value, field.name) for field in fields(value)}
            new = {name: self(each) for name, each in old.items()}
            return value if all(new[name] is old[name] for name in old) else replace(value, **new)
        return value


def _like(sequence: Any, items: Any) -> Any:
    return sequence._make(items) if hasattr(sequence, "_make") else type(sequence)(items)


def _called(source: RowSource, function: Any, arguments: Any, errors: Any, batch: Any) -> Any:
    with np.errstate(**errors):
        return function(*map(InBatch(source, batch), arguments))


def _frozen(value: Any) -> Any:
    """A recipe is worked out later, by when the caller may have changed its coefficients."""
    if isinstance(value, list | tuple):
        return _like(value, map(_frozen, value))
    return value.copy() if isinstance(value, np.ndarray) else value


def _marked(function: F, spread: Callable[[RowSource, Any, tuple[Any, ...]], Any]) -> F:
    @wraps(function)
    def either(*arguments: Any, **options: Any) -> Any:
        source = source_of(arguments)
        if source is None:
            return function(*arguments, **options)
        # The wrapper is what a pickle can find by the function's name.
        return spread(source, partial(either, **options) if options else either, arguments)

    return cast(F, either)


def row_wise(function: F) -> F:
    """Marks a function whose result in any rows depends on those rows alone."""
    return _marked(function, lambda source, own, given: RowArray(source, own, _frozen(given)))


def row_wise_parts(count: int) -> Callable[[F], F]:
    """`row_wise`, for a function that gives a tuple of so many arrays."""

    def parts(source: RowSource, own: Any, given: tuple[Any, ...]) -> tuple[Any, ...]:
        return tuple(map(RowArray(source, own, _frozen(given)).part, range(count)))

    return lambda function: _marked(function, parts)


def joined_by(join: Callable[[Any, Any], Any]) -> Callable[[F], F]:
    """Marks a function whose results in two sets of rows `join` into that of both."""

    def passed(source: RowSource, own: Any, given: tuple[Any, ...]) -> Any:
        return source.folded(partial(_called, source, own, given, np.geterr()), join)

    return lambda function: _marked(function, passed)


def _added(first: Any, second: Any) -> Any:
    if isinstance(first, list | tuple):
        return _like(first, map(_added, first, second))
    return first if first is None or first is Ellipsis else first + second


def additive(function: F) -> F:
    """Marks a function that gives sums over the rows: numbers, arrays, or sequences of those."""
    return joined_by(_added)(function)


def with_totals(function: F) -> F:
    """Marks a function whose numbers are sums over the rows, and whose arrays are `row_wise`."""

    def totals(result: Any) -> Any:
        if isinstance(result, list | tuple):
            return _like(result, map(totals, result))
        return Ellipsis if np.ndim(result) else result

    def filled(answer: Any, recipe: RowArray) -> Any:
        if isinstance(answer, list | tuple):
            return _like(answer, (filled(each, recipe.part(at)) for at, each in enumerate(answer)))
        return recipe if answer is Ellipsis else answer

    def both(source: RowSource, operation: Any, given: tuple[Any, ...]) -> Any:
        recipe = RowArray(source, operation, _frozen(given))
        return filled(additive(totals)(recipe), recipe)

    return _marked(function, both)


@row_wise
def take(table: Any, codes: Any) -> Any:
    """Each row's entry of a table."""
    return table.take(codes)


@row_wise
def placed(values: Any, rows: Any, like: Any, other: float = 0.0) -> Any:
    """An array as long as `like`, with the values in some rows and `other` in the rest."""
    result = np.full(len(like), other)
    result[rows] = values
    return result


@additive
def sums(*arrays: Any) -> list[Any]:
    """The sum of each array, in one pass."""
    return [array.sum() for array in arrays]


@additive
def dots(*pairs: Any) -> list[Any]:
    """The inner product of each pair, in one pass."""
    return [first @ second for first, second in pairs]


def random_draws(like: Any) -> Any:
    """A number from 0 to 1 for each row of the whole book, which its position alone decides."""
    if (source := source_of(like)) is None:
        return np.random.default_rng(0).random(len(like))
    return RowArray(source, operator.methodcaller("draws"), (RowArray(source),))


def numbered(codes: Any) -> Any:
    """Codes that start afresh in each batch and stay below its rows, made distinct in the book."""
    if (source := source_of(codes)) is None:
        return codes
    return codes + RowArray(source, operator.attrgetter("turns"), (RowArray(source),))


_BINS = 1 << 16  # by sign, exponent and four more bits, so that each spans about 6% of its values


def upper_tail(values: Any, counts: Any, least: float) -> tuple[Any, Any]:
    """The largest values and their counts, in no order: enough to count `least`, or more."""
    if not is_batched(values):
        return values, counts
    bins = row_wise(_bins)(values)
    above = np.cumsum(additive(np.bincount)(bins, counts, _BINS)[::-1])
    kept = bins >= _BINS - 1 - np.searchsorted(above, least, side="right")
    return tuple(gathered(values[kept], counts[kept]))


def _bins(values: Any) -> Any:
    leading = np.ascontiguousarray(values, np.float64).view(np.int64) >> 48
    return np.where(leading < 0, ~(leading + _BINS // 2), leading) + _BINS // 2


def gathered(*arrays: Any) -> list[Any]:
    """The arrays themselves, which must be short."""
    parts = joined_by(operator.add)(lambda *own: [own])(*arrays)
    return [np.concatenate(each) for each in zip(*parts, strict=True)]
