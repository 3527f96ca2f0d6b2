"""From what a user passes as `family`, or what a tariff stored, to a family."""

from __future__ import annotations

import re
from collections.abc import Mapping
from functools import cache
from typing import Any, Protocol

from glmcred import families
from glmcred._messages import suggestion
from glmcred.errors import ModelError
from glmcred.families.base import Family
from glmcred.families.parameters import Parametric
from glmcred.families.wrapper import Wrapper

_STATSMODELS = (
    "Poisson",
    "Gamma",
    "InverseGaussian",
    "Gaussian",
    "Binomial",
    "Tweedie",
    "NegativeBinomial",
)
_POWER_LIMITS = {0: "gaussian", 1: "poisson", 2: "gamma", 3: "inverse_gaussian"}


class StatsmodelsFamily(Protocol):
    """A family object of statsmodels, which is known by its class and its link."""

    @property
    def link(self) -> Any: ...


FamilyLike = str | Family | type[Family] | StatsmodelsFamily
"""A family's name, one of `glmcred.families`, or one of statsmodels."""


def resolve_family(family: object, *, power: float | None = None) -> Family:
    """The family meant by a name, one of our objects or classes, or a statsmodels object."""
    if isinstance(family, type) and issubclass(family, Parametric):
        family = getattr(family, "name", family)
    if isinstance(family, str):
        family = _named(family)
    resolved = family if isinstance(family, Family) else _from_statsmodels(family)
    if power is None:
        return resolved
    if not isinstance(resolved, families.Tweedie):
        raise ModelError(f"power belongs to the tweedie family, and the family is {resolved.name}.")
    if "power" not in resolved.free and resolved.power != power:
        raise ModelError(f"power is {power!r}, but the family has power {resolved.power!r}.")
    return _with_power(resolved, power)


def restore_family(name: str, parameters: Mapping[str, float]) -> Family:
    """The family with this `name` and these `parameters`, all of them fixed."""
    if not isinstance(name, str) or not isinstance(parameters, Mapping):
        raise ModelError("A stored family is a name and a table of parameters.")
    family = _named(name).fixing(parameters)
    if family.free and not family.proportional:
        raise ModelError(f"The {family.name} family's mean needs its {', '.join(family.free)}.")
    return family


def family_names() -> list[str]:
    """The name of each family and of its usual forms with a zero part, without aliases."""
    plain = [kind.name for kind in _exported() if not issubclass(kind, Wrapper)]
    wrappers = [kind for kind in _exported() if issubclass(kind, Wrapper)]
    return plain + [name for kind in wrappers for name in kind.short_names.values()]


def _exported() -> list[type[Parametric]]:
    kinds = [getattr(families, export) for export in families.__all__]
    return [kind for kind in kinds if issubclass(kind, Parametric)]


@cache
def _catalogue() -> dict[str, Parametric]:
    """Every family, with nothing fixed, under the key of each of its names."""
    plain: dict[str, Parametric] = {}
    for kind in _exported():
        if not issubclass(kind, Wrapper):
            plain |= dict.fromkeys((kind.name, *kind.aliases), kind())
    families = dict(plain)
    for kind in _exported():
        if issubclass(kind, Wrapper):
            for name, inner in plain.items():
                if kind.accepts(inner):
                    family = kind(inner)
                    names = (family.name, *(f"{prefix}_{name}" for prefix in kind.prefixes))
                    families |= dict.fromkeys(names, family)
    return {_key(name): family for name, family in families.items()}


def _key(name: str) -> str:
    """A name without its case, separators or American spelling."""
    return re.sub(r"[\s_.-]", "", name.casefold()).replace("ized", "ised")


def _named(name: str) -> Parametric:
    if _key(name) in _catalogue():
        return _catalogue()[_key(name)]
    names = family_names()
    raise ModelError(
        f"There is no family {name!r}.{suggestion(name, names)} "
        f"The families are {', '.join(names)}."
    )


def _with_power(family: families.Tweedie, power: object) -> Family:
    if isinstance(power, int | float) and power in _POWER_LIMITS:
        raise ModelError(
            f"The tweedie family's power is {power!r}; it must be strictly between 1 and 2. "
            f"For this power, use family={_POWER_LIMITS[int(power)]!r}."
        )
    return family.fixing({"power": power})


def _from_statsmodels(family: Any) -> Family:
    kind = type(family).__name__
    if not type(family).__module__.startswith("statsmodels.") or kind not in _STATSMODELS:
        raise ModelError(
            f"family is {family!r}; it must be a name such as 'poisson', or a family object of "
            "glmcred or statsmodels, such as Poisson()."
        )
    ours = _named(kind)
    # By exact name, since statsmodels derives Probit and CLogLog from Logit.
    link = type(family.link).__name__
    if (kind, link.casefold()) == ("Binomial", "cloglog"):
        return families.Cloglog()
    if link.casefold() != ours.link.name:
        raise ModelError(
            f"This statsmodels {kind} family has the {link} link, and glmcred fits {ours.name} "
            f"under the {ours.link} link only. Pass link=sm.families.links."
            f"{ours.link.capitalize()}() to it, or pass family={ours.name!r}."
        )
    if isinstance(ours, families.Tweedie):
        return _with_power(ours, family.var_power)
    if kind == "NegativeBinomial":
        if not family.alpha > 0:
            raise ModelError(
                f"The negative binomial's alpha is {family.alpha!r}; it must be above 0."
            )
        return ours.fixing({"theta": 1 / family.alpha})
    return ours
