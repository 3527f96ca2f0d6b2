"""Checks of the numbers and functions that callers pass as options."""

import math
from collections.abc import Callable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from glmcred._arrays import Floats
from glmcred._messages import listing
from glmcred.errors import GlmcredError, ModelError
from glmcred.table.levels import folded, label

Function = Callable[[Any], Any]


def finite(option: str, value: object) -> float:
    """An option's value as a finite number."""
    if isinstance(value, bool) or not isinstance(value, Real) or not math.isfinite(value):
        raise ModelError(f"{option} is {value!r}; it must be a finite number.")
    return float(value)


def non_negative(option: str, value: object) -> float:
    if finite(option, value) < 0:
        raise ModelError(f"{option} is {value}; it must not be negative.")
    return finite(option, value)


def positive(option: str, value: object) -> float:
    if finite(option, value) <= 0:
        raise ModelError(f"{option} is {value}; it must be positive.")
    return finite(option, value)


def fraction(option: str, value: object) -> float:
    if not 0 < finite(option, value) < 1:
        raise ModelError(f"{option} is {value}; it must lie between 0 and 1, as 0.05 for 5%.")
    return finite(option, value)


def whole(option: str, value: object, least: int) -> int:
    number = finite(option, value)
    if number != int(number) or number < least:
        raise ModelError(f"{option} is {value}; it must be a whole number, at least {least}.")
    return int(number)


def array(option: str, values: object, dimensions: int = 1) -> Floats:
    """An option's value as a non-empty array of finite numbers."""
    try:
        result = np.array(values, dtype=np.float64, ndmin=dimensions)
    except (TypeError, ValueError) as error:
        raise ModelError(f"{option} must hold numbers only, in rows of equal length.") from error
    if result.ndim != dimensions or result.size == 0:
        shape = "a list" if dimensions == 1 else "a matrix"
        raise ModelError(f"{option} must be {shape} of numbers; its shape is {result.shape}.")
    if not np.isfinite(result).all():
        raise ModelError(f"{option} holds missing or infinite values.")
    return result


def by_name(option: str, values: Any, names: Sequence[Any]) -> Any:
    """A dict, Series or square frame in the order of `names`. Anything else is left as it is."""
    if isinstance(values, Mapping):
        nested = any(isinstance(value, Mapping) for value in values.values())
        values = pd.DataFrame(values) if nested else pd.Series(values)
    if isinstance(values, pd.Series):
        return values.iloc[_places(option, values.index, names)]
    if isinstance(values, pd.DataFrame):
        return values.iloc[
            _places(option, values.index, names), _places(option, values.columns, names)
        ]
    return values


def aligned(**options: Any) -> list[Any]:
    """Options with a value for each risk. Those with labels take the order of the first such."""
    labelled = (value for value in options.values() if isinstance(value, Mapping | pd.Series))
    names = list(next(labelled, {}).keys())
    return [by_name(option, v, names) if names else v for option, v in options.items()]


def _places(option: str, labels: Sequence[Any], names: Sequence[Any]) -> list[int]:
    """Where each name is among the labels. If none is, the labels say nothing of the order."""
    if list(labels) == list(names):
        return list(range(len(labels)))
    given, wanted = ([label(name) for name in each] for each in (labels, names))
    if set(given) != set(wanted):
        given, wanted = list(map(folded, given)), list(map(folded, wanted))
    # `regression` labels its coefficients intercept and slope, whatever the time is called.
    trend = list(map(folded, given)) == ["intercept", "slope"] and folded(wanted[0]) == "intercept"
    if trend or set(given).isdisjoint(wanted):
        return list(range(len(given)))
    place = {name: at for at, name in enumerate(given)}
    if sorted(given) != sorted(wanted) or len(place) < len(given):
        raise ModelError(
            f"{option} is labelled {listing(labels)}, but must have each of {listing(names)} once."
        )
    return [place[name] for name in wanted]


def covariance_matrix(option: str, values: object, names: list[str]) -> Floats:
    """The covariance matrix of some coefficients, which may be given as its diagonal."""
    matrix = array(option, by_name(option, values, names), 2)
    if len(matrix) == 1:
        matrix = np.diag(matrix[0])
    if matrix.shape != (len(names), len(names)):
        raise ModelError(f"{option} must cover {listing(names)}, in that order.")
    lowest = np.linalg.eigvalsh(matrix)[0]
    if not np.allclose(matrix, matrix.T, atol=0) or lowest < -1e-12 * matrix.max():
        raise ModelError(f"{option} must be a covariance matrix: symmetric, and never negative.")
    return matrix


def column_names(option: str, value: str | Sequence[str]) -> list[str]:
    """One column's name, or several, as a list."""
    names = list(value) if isinstance(value, list | tuple) else [value]
    if not names or len(set(map(str, names))) < len(names):
        raise ModelError(f"{option} is {value!r}; it must name one column or more, each once.")
    return [str(name) for name in names]


def evaluate(option: str, function: Callable[..., Any], *arguments: Any) -> Floats:
    """A caller's function over arrays, one element at a time if it takes only single values."""
    if not callable(function):
        raise ModelError(f"{option} is {function!r}; it must be a function.")
    shape = np.broadcast_shapes(*(np.shape(argument) for argument in arguments))
    with np.errstate(all="ignore"):
        try:
            return np.broadcast_to(np.asarray(function(*arguments), dtype=np.float64), shape)
        except GlmcredError:
            raise
        except (TypeError, ValueError, LookupError):
            pass
        try:
            values: Floats = np.vectorize(function, otypes=[np.float64])(*arguments)
        except (TypeError, ValueError, ArithmeticError, LookupError) as error:
            raise ModelError(
                f"{option} failed: {error!r}. Write it with NumPy's functions, to take arrays."
            ) from error
    return values
