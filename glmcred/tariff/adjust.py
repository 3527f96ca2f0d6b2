"""Moving a tariff's base rate, which leaves every relativity as it is."""

from __future__ import annotations

import ast
import math
from collections.abc import Callable

import numpy as np
from msgspec.structs import replace

from glmcred._arrays import Floats
from glmcred._messages import is_positive, quietly, warn
from glmcred.errors import DataError, ModelError, ModelWarning
from glmcred.expressions.nodes import column_node, columns_of
from glmcred.expressions.syntax import parse_expression
from glmcred.table.table import Table
from glmcred.tariff import basis as bases
from glmcred.tariff.basis import check_loss_ratio as check_loss_ratio
from glmcred.tariff.charging import charged
from glmcred.tariff.entries import has_peril_rules, members_of
from glmcred.tariff.entries import shifted as shifted
from glmcred.tariff.history import recorded
from glmcred.tariff.model import Model
from glmcred.tariff.operations import WithLevel
from glmcred.tariff.scoring import Quotes, Scorer

_WIDEST = 30.0
"""A level is sought within a factor of exp(30), by when every premium has reached its limit."""


def need_rates(model: Model, done: str) -> None:
    """Refuse a step that makes sense only before the premium rules and the renewal cap."""
    if model.premium or model.renewal:
        raise ModelError(
            f"A tariff with premium rules or a renewal cap cannot be {done}. Do that to the risk "
            "premium's tariff, and add the rules last."
        )


def need_log_link(model: Model, done: str) -> None:
    """Refuse a step that makes sense only for relativities."""
    if not model.link.multiplicative:
        raise ModelError(
            f"Only tariffs of relativities can be {done}, and the {model.family.name} family has "
            f"the {model.family.link} link. Use a family with a log link, such as poisson or gamma."
        )


def balanced(
    model: Model,
    rates: Floats,
    weight: Floats,
    actual: float,
    loss_ratio: float,
    table: Table | None = None,
) -> Model:
    """Move the base rate until `actual` is `loss_ratio` times the total of these rows' `rates`.

    The rows themselves, `table`, are needed only where a peril has premium rules.
    """
    expected, target = float(weight @ rates), actual / loss_ratio
    if model.link.additive:
        shift = (target - expected) / float(weight.sum())
    elif not target > 0 or (model.link.bounded and target >= weight.sum()):
        raise ModelError(f"No base rate makes the tariff's total {target:,.6g}.")
    elif table is not None and has_peril_rules(model):
        shift = _shift_to(model, table, weight, target, "error")
    elif model.link.multiplicative:
        shift = math.log(target / expected)
    else:
        with np.errstate(divide="ignore"):
            eta = model.link.predictor(rates)
        shift = _root(lambda by: weight @ model.link.mean(eta + by) - target, 100)
    if loss_ratio == 1 and bases.has_margins(model):
        warn(
            "This tariff has a loading or another margin, and balancing it to the observed total "
            "takes that out again. Balance first, or give a loss_ratio.",
            ModelWarning,
        )
    goal = "the observed total" if loss_ratio == 1 else f"a loss ratio of {loss_ratio:.4g}"
    text = (
        f"The base rate is moved to meet {goal}: the tariff's total goes from {expected:,.6g} to "
        f"{target:,.6g}."
    )
    figures = {"actual": actual, "before": expected, "after": target, "loss_ratio": loss_ratio}
    new = bases.without_margins(shifted(model, shift))
    basis = bases.at_loss_ratio(bases.recorded_basis(new), loss_ratio)
    if table is not None and basis.measure != "frequency":
        basis = bases.at_costs_of(basis, table)
    return recorded(model, replace(new, basis=basis), "balance", text, figures)


def at_level(model: Model, table: Table, level: WithLevel) -> Model:
    """Move the base rate until the mean price of these rows, by exposure, is the one asked for."""
    need_log_link(model, "set to a level")
    if model.renewal:
        raise ModelError("The level comes before the renewal cap, which keeps the book's total.")
    if not is_positive(level.average):
        raise ModelError(f"average is {level.average!r}; it must be a price above 0.")
    parts = {"loss_ratio": level.loss_ratio, "costs_at": level.costs_at, "trend": level.trend}
    given = bases.declared(bases.recorded_basis(model), parts)
    quotes = Quotes(Scorer(model), table, level.unseen)
    prices, weight = quotes.rates(), exposure_shares(quotes, level.exposure)
    before = float(weight @ prices)
    shift = _shift_to(model, table, weight, level.average, level.unseen)
    new = shifted(model, shift)
    if level.loss_ratio is None:
        basis = bases.with_margin(given, bases.LEVEL, math.exp(shift))
    else:
        new = bases.without_margins(new)
        with quietly():
            rates = Quotes(Scorer(bases.expected_claims(new)), table, level.unseen).rates()
        margin = float(weight @ rates) / (level.loss_ratio * level.average)
        basis = replace(given, margins={bases.LEVEL: margin})
    text = (
        f"The base rate is multiplied by {math.exp(shift):.6g}, which takes the average price from "
        f"{before:,.6g} to {level.average:,.6g}."
    )
    if level.loss_ratio is not None:
        text += f" The planned loss ratio is {level.loss_ratio:.1%}."
    figures = {"before": before, "after": float(level.average), "factor": math.exp(shift)}
    return recorded(model, replace(new, basis=basis), "level", text, figures)


def exposure_shares(quotes: Quotes, column: str | None) -> Floats:
    """Each row's share of the book: by `column`, the tariff's exposure, or a column so named."""
    table = quotes.table
    weight: Floats = np.ones(len(table))
    named = column and ast.unparse(column_node(table.resolve(column)))
    for text in filter(None, [named, quotes.scorer.model.exposure, "exposure"]):
        if all(map(table.has, columns_of(parse_expression(text)))):
            weight = quotes.values(text, np.nan)
            break
    if (weight < 0).any() or not weight.sum() > 0:
        raise DataError("The exposure must be 0 or more in every row, and above 0 in some.")
    return weight / float(weight.sum())


def _shift_to(model: Model, table: Table, weight: Floats, target: float, unseen: str) -> float:
    """The shift of the intercept at which the weighted total of the prices is `target`."""
    with quietly():
        risk = Quotes(Scorer(model), table, unseen).risk
    if not (model.premium or has_peril_rules(model)):
        return math.log(target / float(weight @ risk))

    def miss(shift: float) -> float:
        if not has_peril_rules(model):
            return float(weight @ charged(model.premium, risk * math.exp(shift))) - target
        with quietly():
            prices = Quotes(Scorer(shifted(model, shift)), table, unseen).rates()
        return float(weight @ prices) - target

    if not miss(-_WIDEST) < 0 < miss(_WIDEST):
        raise ModelError(
            f"No base rate reaches {target:,.6g}: the fixed expense, the minimum or the maximum "
            "premium stands in the way."
        )
    shift = _root(miss, _WIDEST)
    # Rounding makes the total a staircase, and the search ends on the edge of a step, where an
    # engine's last digit would decide one premium. Nine decimals move it off that edge.
    rounds = any(member.premium and member.premium.rounding for member in members_of(model))
    return round(shift, 9) if rounds else shift


def _root(miss: Callable[[float], object], widest: float) -> float:
    from scipy.optimize import brentq

    return float(brentq(miss, -widest, widest, xtol=1e-14, maxiter=500))
