"""The functions that an expression may call. One entry here adds a function everywhere.

An entry says how NumPy works the function out, how SQL and spreadsheets write it and, optionally,
how an engine does. A value that is undefined is NaN in NumPy, and null or an error in the others.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Protocol

import numpy as np

from glmcred.expressions.calendar import civil


class Writer(Protocol):
    """What an export's language offers. Each result can stand as an operand as it is."""

    def constant(self, value: float) -> str:
        """A number."""

    def call(self, function: str, *arguments: str) -> str:
        """One of ln, exp, sqrt, abs, sign, floor, sin, cos, tanh and power."""

    def when(self, condition: str, then: str, otherwise: str) -> str:
        """`then` or `otherwise`; undefined if the condition is."""

    def only(self, condition: str, value: str) -> str:
        """`value`, undefined unless the condition holds."""

    def keep(self, value: str) -> str:
        """A value that is about to be used more than once."""


@dataclass(frozen=True)
class Function:
    """A function of one row's values."""

    compute: Callable[..., Any]
    """Takes and returns arrays of floats."""
    export: Callable[..., str]
    """Takes a `Writer` and the arguments' texts, which it may repeat."""
    engine: Callable[..., Any] | None = None
    """Takes narwhals' `when` and the arguments. Without it, the engine leaves the work to NumPy."""
    arguments: int = 1
    aliases: tuple[str, ...] = ()
    of_dates: bool = False
    """Whether the arguments are dates."""
    chooses: bool = False
    """Whether the result is one of the arguments, and so is a date if they are."""
    overflows: bool = False
    """Whether a finite argument can give an infinite result, which an engine makes null."""


def _native(name: str) -> Callable[[Writer, str], str]:
    return lambda w, x: w.call(name, x)


def _nearest(w: Writer, x: str) -> str:
    return w.keep(w.call("floor", f"{x} + {w.constant(0.5)}"))


def _round(w: Writer, x: str) -> str:
    """Halves go to the even side."""
    nearest, half = _nearest(w, x), w.constant(0.5)
    even = f"(2 * {w.call('floor', f'{nearest} * {half}')})"
    return w.when(f"{nearest} - {x} = {half}", even, nearest)


def _log(w: Writer, x: str) -> str:
    return w.call("ln", w.only(f"{x} > 0", x))


def _log_to(base: float, w: Writer, x: str) -> str:
    """Exact at the powers of the base, which is where bands tend to have their edges."""
    ratio = w.keep(f"({_log(w, x)} / {w.constant(math.log(base))})")
    nearest = _nearest(w, ratio)
    return w.when(f"{w.call('power', w.constant(base), nearest)} = {x}", nearest, ratio)


def _expm1(w: Writer, x: str) -> str:
    return f"({w.call('tanh', f'{x} / {w.constant(2)}')} * ({w.call('exp', x)} + 1))"


def _where(test: Any, then: Any, otherwise: Any) -> Any:
    return np.where(np.isnan(test), np.nan, np.where(test != 0, then, otherwise))


def _either(when: Any, test: Any, then: Any, otherwise: Any) -> Any:
    return when(test).then(then).otherwise(when(~test).then(otherwise))


def _quotient(w: Writer, top: str, bottom: float) -> str:
    return w.call("floor", f"({top}) / {w.constant(bottom)}")


def _civil(w: Writer, days: str) -> tuple[str, str, str]:
    """The year, month and day, by arithmetic that every language shares.

    Years are counted from 1 March, so that a leap day comes last. Adding back the leap days that
    three centuries in four omit leaves a cycle of 1,461 days, in which five months have 153.
    """
    count = w.keep(f"({w.call('floor', days)} + 719468)")
    century = w.keep(_quotient(w, f"4 * {count} + 3", 146_097))
    julian = w.keep(f"({count} + {century} - {_quotient(w, century, 4)})")
    year = w.keep(_quotient(w, f"4 * {julian} + 3", 1461))
    day = w.keep(f"({julian} - {_quotient(w, f'1461 * {year}', 4)})")
    month = w.keep(_quotient(w, f"5 * {day} + 2", 153))
    winter = _quotient(w, month, 10)
    first = _quotient(w, f"153 * {month} + 2", 5)
    return f"({year} + {winter})", f"({month} + 3 - 12 * {winter})", f"({day} - {first} + 1)"


def _age(birth: Any, date: Any) -> Any:
    """Whole years. One born on 29 February is a year older on 1 March."""
    born, now = (10_000 * y + 100 * m + d for y, m, d in map(civil, (birth, date)))
    return np.floor((now - born) / 10_000)


def _export_age(w: Writer, birth: str, date: str) -> str:
    born, now = ("(10000 * {} + 100 * {} + {})".format(*_civil(w, x)) for x in (birth, date))
    return _quotient(w, f"{now} - {born}", 10_000)


FUNCTIONS: dict[str, Function] = {
    "log": Function(
        np.log, _log, lambda when, x: when(x > 0).then(x).log(), aliases=("ln",), overflows=True
    ),
    "log2": Function(np.log2, partial(_log_to, 2.0)),
    "log10": Function(np.log10, partial(_log_to, 10.0)),
    "log1p": Function(np.log1p, lambda w, x: w.call("ln", w.only(f"{x} > -1", f"(1 + {x})"))),
    "exp": Function(np.exp, _native("exp")),
    "expm1": Function(np.expm1, _expm1),
    "sqrt": Function(np.sqrt, lambda w, x: w.call("sqrt", w.only(f"{x} >= 0", x))),
    "abs": Function(np.abs, _native("abs"), lambda _, x: x.abs(), aliases=("absolute", "fabs")),
    "floor": Function(np.floor, _native("floor")),
    "ceil": Function(
        np.ceil, lambda w, x: f"(0 - {w.call('floor', f'(-{x})')})", aliases=("ceiling",)
    ),
    "trunc": Function(
        np.trunc,
        lambda w, x: f"({w.call('sign', x)} * {w.call('floor', w.call('abs', x))})",
        aliases=("as_integer",),
    ),
    "round": Function(np.round, _round),
    "sign": Function(np.sign, _native("sign")),
    "sin": Function(np.sin, _native("sin")),
    "cos": Function(np.cos, _native("cos")),
    "tanh": Function(np.tanh, _native("tanh")),
    "minimum": Function(
        np.minimum,
        lambda w, x, y: w.when(f"{x} < {y}", x, y),
        lambda when, x, y: _either(when, x < y, x, y),
        arguments=2,
        aliases=("pmin",),
        chooses=True,
    ),
    "maximum": Function(
        np.maximum,
        lambda w, x, y: w.when(f"{x} > {y}", x, y),
        lambda when, x, y: _either(when, x > y, x, y),
        arguments=2,
        aliases=("pmax",),
        chooses=True,
    ),
    "where": Function(
        _where,
        lambda w, test, x, y: w.when(f"{test} <> 0", x, y),
        lambda when, test, x, y: _either(when, test != 0, x, y),
        arguments=3,
        aliases=("ifelse", "if_else"),
        chooses=True,
    ),
    "year": Function(lambda x: civil(x)[0], lambda w, x: _civil(w, x)[0], of_dates=True),
    "quarter": Function(
        lambda x: np.floor((civil(x)[1] + 2) / 3),
        lambda w, x: _quotient(w, f"{_civil(w, x)[1]} + 2", 3),
        of_dates=True,
    ),
    "month": Function(lambda x: civil(x)[1], lambda w, x: _civil(w, x)[1], of_dates=True),
    "age": Function(_age, _export_age, arguments=2, of_dates=True),
}

LEARNT = ("center", "standardize", "mean", "std")
"""Functions of the training data, which fitting replaces by numbers."""
READINGS = ("date", "is_missing")
"""Ways to read a column other than as a number. Their argument is the column alone."""
