"""s(), te(), ti() and geo(), whose smoothness the data choose. `formula.smooths` builds them."""

from __future__ import annotations

from dataclasses import replace

from glmcred.errors import FormulaError
from glmcred.expressions.nodes import column_name
from glmcred.formula.kinds.base import TermKind, Variable

SHAPES = ("any", "smooth")
_MOST_KNOTS = {1: 200, 2: 25}


class _Smooth(TermKind):
    place = "smooth"
    options = ("bs", "k", "shape")

    def check(self, variable: Variable) -> None:
        """Refuse options that mean nothing here, and inputs that are smooth terms themselves."""
        knots = knot_counts(variable)
        if variable.options.get("shape", "any") not in SHAPES:
            raise FormulaError(
                f'In {variable.name}, shape is "smooth", which forbids steps and spikes, or "any".'
            )
        inputs = [*variable.inputs, *variable.named_inputs.values()]
        for each in inputs:
            is_map = isinstance(each.kind, Map) and self.name == "ti" and knots is None
            if each.kind.place == "smooth" and not is_map:
                raise FormulaError(
                    f"{variable.name} cannot hold {each.name}. Its inputs are numbers or factors; "
                    "only ti() takes a map, as in ti(geo(postcode), age)."
                )
        if len({each.key for each in inputs}) < len(inputs):
            raise FormulaError(f"{variable.name} names one variable twice.")


class SmoothCurve(_Smooth):
    """s(x): a curve of a number or an ordered factor, or with `by` one for each level."""

    name = "s"
    input_options = ("by",)


class Tensor(_Smooth):
    """te(x, z): mgcv's tensor product of two cubic splines, margins included."""

    name = "te"
    inputs = (2, 2)


class Interaction(_Smooth):
    """ti(a, b): the interaction of two numbers or factors, without their margins."""

    name = "ti"
    inputs = (2, 2)


class Map(TermKind):
    """geo(postcode): a smooth surface over the coordinates of places."""

    name = "geo"
    place = "smooth"
    grouping = True

    def finish(self, variable: Variable) -> Variable:
        """Name the input apart from the same column in another term."""
        own = variable.inputs[0]
        name = own.name if own.name.startswith("C(") else f"C({own.name})"
        return replace(variable, inputs=(replace(own, name=name),))

    def check(self, variable: Variable) -> None:
        """The table of places is matched by one column."""
        own = variable.inputs[0]
        if column_name(own.expression) is None or own.kind.name != "C":
            raise FormulaError(
                f"{variable.name} takes the name of one column, as in geo(postcode)."
            )


def has_map(variable: Variable) -> bool:
    """Whether a smooth term is a map, or an interaction with one."""
    return any(isinstance(own.kind, Map) for own in (variable, *variable.inputs))


def may_jump(variable: Variable) -> bool:
    """Whether a smooth term may have steps and spikes."""
    return bool(variable.options.get("shape") != "smooth")


def knot_counts(variable: Variable) -> list[int] | None:
    """The number of knots of each input, if the term is one of mgcv's cubic splines."""
    options, count, name = variable.options, len(variable.inputs), variable.kind.name
    if not {"bs", "k"} & options.keys() and name != "te":
        return None
    # mgcv's s() has a thin-plate basis unless told otherwise, and its te() and ti() cubic ones.
    if options.get("bs", "cr" if count == 2 else None) not in ("cr", ["cr"] * count):
        raise FormulaError(
            f'In {variable.name}, the one basis is bs="cr", mgcv\'s cubic regression spline. Write '
            "that, or leave bs and k out, and the data choose the shape. For a factor's levels "
            "write (1 | factor)."
        )
    given = options.get("k", 10 if count == 1 else 5)
    knots = given if isinstance(given, list) else [given] * count
    most = _MOST_KNOTS[count]
    if len(knots) != count or not all(type(k) is int and 3 <= k <= most for k in knots):
        each = ", or a list of one for each input" * (count > 1)
        raise FormulaError(f"In {variable.name}, k must be a whole number from 3 to {most}{each}.")
    return knots
