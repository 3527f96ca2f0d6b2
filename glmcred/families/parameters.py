"""Named parameters with a range: checking, packing and printing, written once."""

from __future__ import annotations

import copy
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from numbers import Real
from typing import Any, ClassVar, NoReturn, Self

import numpy as np

from glmcred._arrays import Floats
from glmcred.errors import ModelError
from glmcred.families.base import Family


@dataclass
class Parameter:
    """A family's parameter in an open interval. As an attribute it reads None until it is known.

    It packs by the logit between two bounds, by the log above one, and as itself with none.
    """

    lower: float = 0.0
    upper: float = math.inf
    reach: float = 30.0
    """Packed values beyond ± this are held there, so that no trial step can overflow."""
    least: float = -math.inf
    most: float = math.inf
    """An estimate stays between `least` and `most`, where these are tighter than the bounds."""
    name: str = field(init=False, default="")

    def __set_name__(self, owner: type, name: str) -> None:
        self.name = name

    def __get__(self, family: Parametric | None, owner: type) -> float | None:
        return None if family is None else family.parameters.get(self.name)

    def __set__(self, family: Parametric, value: object) -> NoReturn:
        raise AttributeError(f"A family cannot be changed; make a new one with this {self.name}.")

    def checked(self, value: object, family: str) -> float:
        """The value as a float, if it is in range."""
        if isinstance(value, Real) and not isinstance(value, bool):
            number = math.nan if isinstance(value, int) and abs(value) > 1e300 else float(value)
            if self.lower < number < self.upper:
                return number
        wanted = "a finite number"
        if math.isfinite(self.upper):
            wanted = f"a number strictly between {self.lower:g} and {self.upper:g}"
        elif math.isfinite(self.lower):
            wanted += f" above {self.lower:g}"
        raise ModelError(f"The {family} family's {self.name} is {value!r}; it must be {wanted}.")

    @property
    def _ends(self) -> tuple[float, float]:
        return max(self.lower, self.least), min(self.upper, self.most)

    def pack(self, value: float) -> float:
        lower, upper = self._ends
        if math.isinf(lower):
            return value
        packed = math.log(max(value - lower, 1e-300))
        if math.isfinite(upper):
            packed -= math.log(max(upper - value, 1e-300))
        return min(max(packed, -self.reach), self.reach)

    def unpack(self, packed: float) -> float:
        lower, upper = self._ends
        packed = min(max(packed, -self.reach), self.reach)
        if math.isinf(lower):
            return packed
        if math.isinf(upper):
            return lower + math.exp(packed)
        return lower + (upper - lower) / (1 + math.exp(-packed))


class Parametric(Family):
    """A family whose parameters are declared as `Parameter` attributes."""

    aliases: ClassVar[tuple[str, ...]] = ()
    declared: ClassVar[dict[str, Parameter]] = {}

    def __init_subclass__(cls, **options: Any) -> None:
        super().__init_subclass__(**options)
        own = {name: item for name, item in vars(cls).items() if isinstance(item, Parameter)}
        cls.declared = cls.declared | own

    def __init__(self, **given: float | None) -> None:
        self._values = {
            name: self.declared[name].checked(value, self.name)
            for name, value in given.items()
            if value is not None
        }
        self._free = tuple(name for name in self.declared if name not in self._values)

    @property
    def parameters(self) -> dict[str, float]:
        return {name: self._values[name] for name in self.declared if name in self._values}

    @property
    def free(self) -> tuple[str, ...]:
        return self._free

    def value(self, name: str) -> float:
        """A parameter that has to be known by now."""
        if name not in self._values:
            raise ModelError(f"The {self.name} family's {name} is neither given nor estimated yet.")
        return self._values[name]

    def at(self, **values: float | None) -> Self:
        """This family with these values for those of its parameters that are free."""
        moved = copy.copy(self)
        moved._values = self._values | {
            name: float(value)
            for name, value in values.items()
            if name in self._free and value is not None
        }
        return moved

    def fixing(self, values: Mapping[str, object]) -> Self:
        """This family with these parameters held fixed."""
        fixed = copy.copy(self)
        fixed._values = dict(self._values)
        for name, value in values.items():
            if name not in self.declared:
                raise ModelError(f"The {self.name} family has no parameter {name!r}.")
            fixed._values[name] = self.declared[name].checked(value, self.name)
        fixed._free = tuple(name for name in self._free if name not in values)
        return fixed

    def pack(self) -> Floats:
        return np.array([self.declared[name].pack(self.value(name)) for name in self._free])

    def unpack(self, shape: Floats) -> Self:
        pairs = zip(self._free, shape, strict=True)
        return self.at(**{name: self.declared[name].unpack(float(x)) for name, x in pairs})

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:.6g}" for name, value in self.parameters.items())
        return f"{type(self).__name__}({values})"

    def __eq__(self, other: object) -> bool:
        return type(other) is type(self) and vars(other) == vars(self)

    def __hash__(self) -> int:
        return hash((self.name, *self.parameters.items()))
