"""The options of a fit, checked before any data is read."""

from __future__ import annotations

import json
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field, fields
from typing import Any

import numpy as np

from glmcred._messages import check_choice, is_positive
from glmcred.data.levels import label
from glmcred.errors import ModelError
from glmcred.families.base import Family
from glmcred.fitting.capping import cap_share
from glmcred.formula.parse import Formula
from glmcred.tariff.adjust import check_loss_ratio

METHODS = ("iterative", "laplace", "fixed", "pooled", "two_stage")


@dataclass(frozen=True, kw_only=True)
class Options:
    """`glmcred.fit` says what each one means."""

    family: Family
    exposure: str | None = None
    weights: str | None = None
    offset: str | None = None
    method: str | None = None
    variance: str = "reml"
    zero: str | None = None
    base: str = "volume"
    hierarchy: str = "joint"
    invalid: str = "error"
    accelerate: bool = True
    tol: float = 1e-6
    max_iter: int = 200
    constraints: Sequence[str] = ()
    priors: Any = None
    cap: float | str | None = None
    balance: bool = False
    loss_ratio: float | None = None
    merge: Mapping[str, Mapping[Any, Any]] = field(default_factory=dict)
    pool: Mapping[str, float] = field(default_factory=dict)
    groups: Mapping[str, int] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.method is not None:
            check_choice("method", self.method, (*METHODS, "lmm"))
        check_choice("variance", self.variance, ("reml", "ml", "moments"))
        check_choice("base", self.base, ("volume", "first"))
        check_choice("hierarchy", self.hierarchy, ("joint", "stepwise"))
        check_choice("invalid", self.invalid, ("error", "drop"))
        if not is_positive(self.tol):
            raise ModelError(f"tol is {self.tol!r}; it must be a number above 0.")
        if not (is_positive(self.max_iter) and self.max_iter == int(self.max_iter)):
            raise ModelError(f"max_iter is {self.max_iter!r}; it must be a whole number above 0.")
        family = self.family
        if self.zero is not None and not family.has_zero_part:
            raise ModelError(
                f"zero is the formula of a zero part, which the {family.name} family lacks. "
                "Choose a family such as zip, hurdle_poisson or zaig."
            )
        if self.exposure and self.weights and not hasattr(family, "variance_power"):
            raise ModelError(f"The {family.name} family takes exposure or weights, and not both.")
        self._check_rules()

    def _check_rules(self) -> None:
        family = self.family
        if not all(isinstance(text, str) for text in self.constraints):
            raise ModelError("constraints is a list of texts, such as ['area[B] <= 1.25'].")
        if (self.constraints or self.priors is not None) and family.link == "identity":
            raise ModelError(
                "Constraints and priors are on relativities, which the gaussian family's additive "
                "effects are not. Use a family with a log link, such as gamma or lognormal."
            )
        if self.cap is not None:
            if family.measure == "count" or family.link == "logit":
                raise ModelError(f"cap is for amounts, and the {family.name} family has none.")
            if not (cap_share(self.cap) if isinstance(self.cap, str) else is_positive(self.cap)):
                raise ModelError(f"cap is {self.cap!r}; it must be an amount above 0.")
        if not isinstance(self.balance, bool | np.bool_):
            raise ModelError("balance is True or False. For a target, pass loss_ratio.")
        if self.loss_ratio is not None:
            check_loss_ratio(self.loss_ratio)
        shapes: dict[str, tuple[Any, Callable[[Any], bool], str]] = {
            "merge": (self.merge, lambda value: isinstance(value, Mapping), "{'E': 'D'}"),
            "pool": (self.pool, is_positive, "500"),
            "groups": (self.groups, is_positive, "10"),
        }
        for option, (given, sound, example) in shapes.items():
            if not isinstance(given, Mapping) or not all(
                isinstance(name, str) and sound(value) for name, value in given.items()
            ):
                raise ModelError(f"{option} is given by factor, as in {{'area': {example}}}.")

    def recorded(self) -> dict[str, Any]:
        """For the tariff file. The family has a record of its own, and priors are adjustments."""
        apart = ("family", "priors")
        found = {f.name: getattr(self, f.name) for f in fields(self) if f.name not in apart}
        found["merge"] = {
            name: {label(old): label(new) for old, new in mapping.items()}
            for name, mapping in self.merge.items()
        }
        plain: dict[str, Any] = json.loads(json.dumps(found, default=_plain))
        return plain


def _plain(value: Any) -> Any:
    return dict(value) if isinstance(value, Mapping) else np.asarray(value).tolist()


def choose_method(formula: Formula, options: Options) -> str:
    """The method that will run: "glm", "lmm" or one of METHODS."""
    link, method = options.family.link, options.method
    slopes = any(spec.slopes for spec in formula.random)
    if not formula.random:
        return "glm"
    if slopes and (method in ("fixed", "two_stage") or options.variance == "moments"):
        raise ModelError("Random slopes need a likelihood: leave method and variance out.")
    if method in ("pooled", "fixed"):
        return method
    if link == "identity" and method != "two_stage":
        return "lmm"
    if method == "lmm":
        raise ModelError("method='lmm' is the gaussian family's. Use 'iterative' or 'laplace'.")
    if method is None:
        method = "iterative" if link == "log" and not slopes else "laplace"
    if method != "laplace" and (link != "log" or slopes):
        cause = "random slopes" if slopes else f"the {options.family.name} family"
        raise ModelError(
            f"method={method!r} needs a log link and random intercepts. For {cause}, use "
            "method='laplace'."
        )
    if method == "laplace" and (options.variance == "moments" or options.hierarchy != "joint"):
        raise ModelError(
            "variance='moments' and hierarchy='stepwise' belong to method='iterative'; 'laplace' "
            "estimates all variances together by maximum likelihood."
        )
    return method
