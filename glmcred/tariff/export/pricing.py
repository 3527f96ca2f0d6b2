"""The way from a tariff's predictors to its price, which every export shares."""

from __future__ import annotations

import ast
from collections.abc import Callable, Iterator, Mapping
from functools import reduce
from typing import Literal, NamedTuple

from msgspec.structs import asdict

from glmcred.errors import TariffError
from glmcred.expressions.nodes import column_node
from glmcred.families.hurdle import Hurdle
from glmcred.tariff.export.spelling import FormulaSpelling, Spelling
from glmcred.tariff.model import ROUNDING_SLACK, Model, Part, RenewalCap

Role = Literal["mean", "zero", "scale", "check", "cover", "current"]
COST, RISK = "cost", "risk premium"
"""The titles of a peril's share of the price, and of the rate before premium rules."""
FIGURES = {
    "fixed": "Fixed expense",
    "commission": "Commission",
    "tax": "Tax",
    "minimum": "Minimum premium",
    "maximum": "Maximum premium",
    "rounding": "Rounded to the nearest",
    "down": "Largest fall at renewal",
    "up": "Largest rise at renewal",
    "down_amount": "Largest fall at renewal, in money",
    "up_amount": "Largest rise at renewal, in money",
    "off_balance": "Off-balance of renewals",
}
"""What people call each of `Member.figures`."""


class Member(NamedTuple):
    """A tariff, or one of the perils in it."""

    model: Model
    path: tuple[int, ...] = ()
    """Its position among the perils, within any sums that hold it."""
    title: str = ""

    def name(self, name: str) -> str:
        """What the price's formula calls one of this member's values."""
        return "".join(f"peril_{at + 1}_" for at in self.path) + name

    def titled(self, text: str) -> str:
        """A text, after the peril's name if there is one."""
        return f"{self.title}: {text}" if self.title else text

    @property
    def perils(self) -> list[Member]:
        """The members that this one sums."""
        return [
            Member(peril.model, (*self.path, at), self.titled(peril.name))
            for at, peril in enumerate(self.model.perils)
        ]

    @property
    def figures(self) -> dict[str, float]:
        """The premium rules and renewal limits that are in force, by name."""
        rules, cap = self.model.premium, self.model.renewal
        figures = {name: value for name, value in (asdict(rules) if rules else {}).items() if value}
        if rules and rules.minimum is not None:
            figures["minimum"] = rules.minimum
        limits = {name: getattr(cap, name, None) for name in FIGURES}
        return figures | {name: value for name, value in limits.items() if value is not None}


class NamedPart(NamedTuple):
    """A sum of terms that the price needs. A peril's cover and a current premium count as such."""

    name: str
    role: Role
    member: Member
    part: Part
    title: str = ""
    """For a cover or a current premium, what to call it."""

    @property
    def is_rating(self) -> bool:
        """Whether its terms are rating tables, as opposed to a check or a condition."""
        return self.role in ("mean", "zero", "scale")


def members(model: Model) -> list[Member]:
    """The tariff, and then each of its perils."""

    def walk(member: Member) -> Iterator[Member]:
        yield member
        for peril in member.perils:
            yield from walk(peril)

    return list(walk(Member(model)))


def predictors(model: Model) -> list[NamedPart]:
    """All that `price` needs the values of."""
    predictors = []
    for member in members(model):
        member_model, name = member.model, member.name
        parts: dict[Role, Part | None] = {
            "mean": member_model.mean,
            "zero": member_model.zero,
            "scale": member_model.scale,
        }
        predictors += [
            NamedPart(name(role), role, member, part) for role, part in parts.items() if part
        ]
        for at, aliasing in enumerate(member_model.aliasing, 1):
            predictors.append(NamedPart(name(f"check_{at}"), "check", member, aliasing.shift))
        for inner, peril in zip(member.perils, member_model.perils, strict=True):
            if peril.cover:
                part, title = Part(intercept=0.0, offsets=[peril.cover]), inner.titled("covered")
                predictors.append(NamedPart(inner.name("cover"), "cover", member, part, title))
        if member_model.renewal:
            column = ast.unparse(column_node(member_model.renewal.current))
            part = Part(intercept=0.0, offsets=[f"where(is_missing({column}), 0, {column})"])
            predictors.append(
                NamedPart(name("current"), "current", member, part, "current premium")
            )
    return predictors


def price(notation: Spelling, member: Member, values: Mapping[str, str]) -> str:
    """The price, given each predictor's value by name.

    `values` may also hold any of a member's `figures`, as a workbook holds them in cells.
    """
    model, name = member.model, member.name
    result = family_mean(notation, model, {role: values[name(role)] for role in model.parts})
    if model.perils:
        costs = []
        for inner, peril in zip(member.perils, model.perils, strict=True):
            cost = notation.keep(price(notation, inner, values))
            if peril.cover:
                covered = f"{notation.call('abs', values[inner.name('cover')])} > 0"
                cost = notation.when(covered, cost, notation.constant(0))
            costs.append(notation.subtotal(cost, inner.titled(COST)))
        result = notation.multiply(notation.keep(result), f"({' + '.join(costs)})")
    for at, aliasing in enumerate(model.aliasing, 1):
        shift = notation.call("abs", values[name(f"check_{at}")])
        estimable = f"{shift} <= {notation.constant(aliasing.tolerance)}"
        result = notation.only(estimable, notation.keep(result))
    if not (figures := member.figures):
        return result
    held = {key: values.get(name(key)) or notation.constant(v) for key, v in figures.items()}
    risk = notation.moderate(notation.subtotal(result, member.titled(RISK)))
    return Charging(notation, held, figures.get("rounding"), model.renewal).premium(
        risk, values.get(name("current"))
    )


def price_formula(model: Model) -> str:
    """The price as a formula in the names of the predictors, such as exp(mean)."""
    return price(FormulaSpelling(), Member(model), {p.name: p.name for p in predictors(model)})


class Charging(NamedTuple):
    """The arithmetic of `PremiumRules` and `RenewalCap`."""

    notation: Spelling
    figures: Mapping[str, str]
    unit: float | None
    cap: RenewalCap | None

    def premium(self, risk: str, current: str | None) -> str:
        notation, figures = self.notation, self.figures
        loaded = f"({risk} + {figures['fixed']})" if "fixed" in figures else risk
        if shares := [figures[name] for name in ("commission", "tax") if name in figures]:
            loaded = f"({loaded} / (1 - {' - '.join(shares)}))"
        exact = notation.keep(self._bounded(loaded), "premium before rounding")
        full = notation.keep(self._rounded(exact), "premium")
        if current is None or self.cap is None:
            return full
        current = notation.moderate(current)
        capped = self._rounded(self._bounded(f"({exact} * {figures['off_balance']})"))
        if lows := self._limits(current, "down", "-"):
            low = self._rounded(reduce(notation.greatest, lows), "up")
            capped = notation.keep(capped, "after off-balance")
            capped = notation.greatest(capped, notation.keep(low, "lower limit"))
        if highs := self._limits(current, "up", "+"):
            high = self._rounded(reduce(notation.least, highs), "down")
            if self.unit and self.cap.never_free:
                high = notation.greatest(high, figures["rounding"])
            capped = notation.keep(capped, "before upper limit")
            capped = notation.least(capped, notation.keep(high, "upper limit"))
        if self.cap.ceiling:
            capped = notation.least(notation.keep(capped, "before ceiling"), full)
        capped = notation.keep(capped, "renewal premium")
        return notation.when(f"{current} > 0", capped, notation.only(f"{current} >= 0", full))

    def _limits(self, current: str, way: str, sign: str) -> list[str]:
        share, amount = self.figures.get(way), self.figures.get(f"{way}_amount")
        limits = [f"({current} * (1 {sign} {share}))"] if share else []
        return limits + ([f"({current} {sign} {amount})"] if amount else [])

    def _bounded(self, premium: str) -> str:
        if "minimum" in self.figures:
            premium = self.notation.greatest(premium, self.figures["minimum"])
        if "maximum" in self.figures:
            premium = self.notation.least(premium, self.figures["maximum"])
        return premium

    def _rounded(self, premium: str, way: Literal["nearest", "up", "down"] = "nearest") -> str:
        if not self.unit:
            return premium
        notation, unit = self.notation, self.figures["rounding"]
        units, slack = f"{notation.keep(premium)} / {unit}", notation.constant(ROUNDING_SLACK)
        if way == "up":
            whole = f"(0 - {notation.call('floor', f'{slack} - {units}')})"
        else:
            half = f" + {notation.constant(0.5)}" if way == "nearest" else ""
            whole = notation.call("floor", f"{units}{half} + {slack}")
        # 6007 / 100 prints as 60.07, and 6007 × 0.01 need not.
        return (
            f"({whole} / (1 / {unit}))" if (1 / self.unit).is_integer() else f"({whole} * {unit})"
        )


def _one_minus_exp(notation: Spelling, y: str) -> str:
    """1 − exp(−y), written so that it keeps its digits when y is small."""
    y = notation.keep(y)
    half = notation.call("tanh", f"{notation.constant(0.5)} * {y}")
    return f"({half} * (1 + {notation.call('exp', f'-{y}')}))"


_MEANS: dict[str, Callable[[Spelling, str], str]] = {
    "identity": lambda _, eta: eta,
    "log": lambda notation, eta: notation.call("exp", eta),
    "logit": lambda notation, eta: f"(1 / (1 + {notation.call('exp', f'-{eta}')}))",
    "cloglog": lambda notation, eta: _one_minus_exp(notation, notation.call("exp", eta)),
}
"""For each link by name, the mean at a linear predictor."""


def family_mean(notation: Spelling, model: Model, parts: Mapping[str, str]) -> str:
    """A family's mean, given the linear predictor of each part."""
    if model.family.link not in _MEANS:
        raise TariffError(f"A tariff with the {model.family.link} link cannot be exported.")
    result = _MEANS[model.family.link](notation, parts["mean"])
    family = model.family.restored()
    if isinstance(family, Hurdle):
        count = notation.moderate(result, 2)
        y = _minus_log_zero(notation, family.inner.name, model.family.parameters, count)
        result = notation.divide(count, _one_minus_exp(notation, y))
    if "zero" in parts:
        result = notation.divide(result, f"(1 + {notation.call('exp', parts['zero'])})")
    if "scale" in parts:
        result = notation.multiply(result, notation.call("exp", parts["scale"]))
    return result


def _minus_log_zero(notation: Spelling, law: str, parameters: dict[str, float], mean: str) -> str:
    """−log P(no claim), for a count with this mean."""
    constant = notation.constant

    def negative_binomial(share: float) -> str:
        theta = parameters["theta"]
        x = notation.keep(f"({mean} * {constant(share / theta)})")
        series = f"{x} * (1 - {x} * ({constant(0.5)} - {x} / 3))"
        log1p = notation.when(f"{x} < {constant(1e-4)}", series, notation.call("ln", f"1 + {x}"))
        return f"{constant(theta)} * {log1p}"

    if law == "poisson":
        return mean
    if law == "negative_binomial":
        return negative_binomial(1)
    if law == "generalised_poisson":
        return f"{mean} * {constant(parameters['dispersion'] ** -0.5)}"
    if law == "poisson_inverse_gaussian":
        root = notation.call("sqrt", f"1 + {constant(2 * parameters['sigma'])} * {mean}")
        return f"2 * {mean} / (1 + {root})"
    if law == "delaporte":
        share = parameters["poisson_share"]
        return f"({constant(share)} * {mean} + {negative_binomial(1 - share)})"
    raise TariffError(f"The mean of a hurdle on the {law} family cannot be exported.")
