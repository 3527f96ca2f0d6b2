"""Moving a tariff's base rate, which leaves every relativity as it is."""

from __future__ import annotations

import math
from collections.abc import Callable

import numpy as np
from msgspec.structs import replace

from glmcred._arrays import Floats
from glmcred._messages import is_positive
from glmcred.errors import ModelError
from glmcred.tariff.history import recorded
from glmcred.tariff.model import Model, Part


def check_loss_ratio(value: float) -> None:
    if not is_positive(value) or value > 5:
        raise ModelError(f"loss_ratio is {value!r}; it must be a share such as 0.65.")


def need_rates(model: Model, done: str) -> None:
    """Refuse a step that makes sense only before the premium rules and the renewal cap."""
    if model.premium or model.renewal:
        raise ModelError(
            f"A tariff with premium rules or a renewal cap cannot be {done}. Do that to the risk "
            "premium's tariff, and add the rules last."
        )


def is_loaded(model: Model) -> bool:
    """Whether the tariff, or any of its perils, has loadings."""
    own = any(step.kind == "loading" for step in model.adjustments)
    return own or any(is_loaded(peril.model) for peril in model.perils)


def need_log_link(model: Model, done: str) -> None:
    """Refuse a step that makes sense only for relativities."""
    if not model.link.multiplicative:
        raise ModelError(
            f"Only tariffs of relativities can be {done}, and the {model.family.name} family has "
            f"the {model.family.link} link. Use a family with a log link, such as poisson or gamma."
        )


def shifted(model: Model, shift: float) -> Model:
    """Add `shift` to the intercept. Under the log link that multiplies each rate by exp(shift)."""
    if model.family.restored().proportional:
        return replace(model, mean=replace(model.mean, intercept=model.mean.intercept + shift))
    scale = model.scale or Part(intercept=0.0)
    return replace(model, scale=replace(scale, intercept=scale.intercept + shift))


def balanced(
    model: Model, rates: Floats, weight: Floats, actual: float, loss_ratio: float
) -> Model:
    """Move the base rate until `actual` is `loss_ratio` times the total of these rows' `rates`."""
    expected, target = float(weight @ rates), actual / loss_ratio
    if model.link.additive:
        shift = (target - expected) / float(weight.sum())
    elif not target > 0 or (model.link.bounded and target >= weight.sum()):
        raise ModelError(f"No base rate makes the tariff's total {target:,.6g}.")
    elif model.link.multiplicative:
        shift = math.log(target / expected)
    else:
        with np.errstate(divide="ignore"):
            eta = model.link.predictor(rates)
        shift = _root(lambda by: weight @ model.link.mean(eta + by) - target)
    goal = "the observed total" if loss_ratio == 1 else f"a loss ratio of {loss_ratio:.4g}"
    text = (
        f"The base rate is moved to meet {goal}: the tariff's total goes from {expected:,.6g} to "
        f"{target:,.6g}."
    )
    figures = {"actual": actual, "before": expected, "after": target, "loss_ratio": loss_ratio}
    return recorded(model, shifted(model, shift), "balance", text, figures)


def _root(miss: Callable[[float], object]) -> float:
    from scipy.optimize import brentq

    return float(brentq(miss, -100, 100, xtol=1e-14))
