"""A later period by peril: its frequency, severity and cost, and its loss ratio."""

from __future__ import annotations

import math
import re
from collections.abc import Iterator
from contextlib import suppress
from typing import NamedTuple

import numpy as np
import pandas as pd
from msgspec.structs import replace
from scipy.special import ndtr

from glmcred._messages import listing
from glmcred.assessment.diagnostics import experience
from glmcred.assessment.like_for_like import Period, check_perils, for_peril
from glmcred.assessment.metrics import Loss
from glmcred.assessment.noise import Noise, discoveries
from glmcred.assessment.perils import single_perils
from glmcred.assessment.step_costs import risk_stages
from glmcred.errors import DataError, GlmcredError, ModelError
from glmcred.portfolio.experience import Priced
from glmcred.tariff.basis import EVERY_PERIL, basis_of, expected_claims
from glmcred.tariff.control import mean_claim
from glmcred.tariff.entries import members_of, shifted
from glmcred.tariff.model import Distribution, Model, Part

_AMOUNTS = Distribution(name="tweedie", link="log", parameters={})


class _Line(NamedTuple):
    actual: float
    expected: float
    p_value: float
    mix: float


def peril_experience(period: Period, frequencies: dict[str, Model]) -> pd.DataFrame:
    """The frame `Monitoring.perils`."""
    check_perils("frequency", frequencies, period.model)
    expected = single_perils(period.expected)
    if EVERY_PERIL in frequencies and len(expected) > 1:
        raise ModelError(f"frequency must give a model for each peril: {listing(expected, 20)}.")
    fitted = single_perils(expected_claims(risk_stages(period.model)[0][1]))
    lines: dict[tuple[str, str], _Line] = {}
    rough = []
    for name, model in expected.items():
        counts = for_peril(frequencies, name, model)
        if counts is not None and basis_of(counts).measure != "frequency":
            raise ModelError(f"frequency must be a model of claim counts, not {counts.formula}.")
        peril = _Peril(period, name, model, fitted.get(name))
        measures = dict(peril.lines(counts))
        lines |= {(name or EVERY_PERIL, measure): line for measure, line in measures.items()}
        rough += [name] * (counts is None and len(measures) > 1 and peril.has_severity_factors)
    if rough:
        period.notes.append(
            f"With no frequency model given{f' for {listing(rough)}' * any(rough)}, every claim is "
            "expected to cost the same, so the split into frequency and severity is approximate."
        )
    index = pd.MultiIndex.from_tuples(list(lines), names=["peril", "measure"])
    frame = pd.DataFrame(list(lines.values()), index, _Line._fields)
    frame.insert(2, "actual_over_expected", frame["actual"] / frame["expected"])
    frame.insert(4, "alert", discoveries(frame["p_value"].to_numpy(float)))
    return frame


class _Peril:
    def __init__(self, period: Period, name: str, expected: Model, fitted: Model | None) -> None:
        self.period, self.name, self.expected, self.fitted = period, name, expected, fitted
        # A product's formula is the only record of its two sides.
        sides = re.fullmatch(r"\((.+?)~.*\) × \(.+?~(.*)\)", expected.formula, re.DOTALL)
        self.claims = sides[1].strip() if sides and len(expected.sources) == 2 else None
        self.has_severity_factors = bool(sides and sides[2].strip() != "1")

    def lines(self, counts: Model | None) -> Iterator[tuple[str, _Line]]:
        try:
            whole = self.expected is self.period.expected
            priced = self.period.priced if whole else self.period.price(self.expected)
        except DataError:  # No row of the period has this cover.
            return
        if not priced.expected.sum():
            return
        cost = _line(priced, Loss.suiting([self.expected]), self._mix())
        measure = basis_of(self.expected).measure
        if measure in ("frequency", "severity"):
            yield measure, cost
            return
        if (frequency := self._frequency(counts)) is not None:
            yield "frequency", frequency[0]
            yield "severity", self._severity(cost, *frequency)
        yield "cost", cost

    def _mix(self) -> float:
        """The fit's average rate on these rows, against that on its own."""
        if (fitted := self.fitted) is None or len(fitted.sources) != 1 + bool(self.claims):
            return np.nan
        return _mix(fitted, self.period.price(fitted))

    def _frequency(self, counts: Model | None) -> tuple[_Line, str] | None:
        """With the column of claims. None for a tariff or a period that has no counts."""
        given = counts is not None
        if counts is None:
            if not self.claims or self.fitted is None:
                return None
            counts = shifted(self.fitted, -math.log(mean_claim(self.fitted)))
            counts = replace(counts, response=self.claims, sources=self.fitted.sources[:1])
        counts = expected_claims(counts)
        reported = self.period.maturity.share(self.name, self.expected, counts=True)
        try:
            priced = self.period.price(shifted(counts, math.log(reported)))
        except GlmcredError:
            if given:
                raise
            return None
        mix = (1 + _mix(counts, priced)) / reported - 1
        return _line(priced, Loss.named("poisson"), mix), counts.response

    def _severity(self, cost: _Line, frequency: _Line, claims: str) -> _Line:
        expected, mix = cost.expected / frequency.expected, (1 + cost.mix) / (1 + frequency.mix) - 1
        if not frequency.actual > 0:
            return _Line(np.nan, expected, np.nan, mix)
        actual, p_value = cost.actual / frequency.actual, np.nan
        flat = replace(
            self.expected, family=_AMOUNTS, mean=Part(intercept=0.0), exposure=claims, weights=None,
            zero=None, scale=None, perils=[], factors=[], numbers=[], aliasing=[], limits=[],
        )  # fmt: skip
        with suppress(DataError):
            priced = self.period.price(flat, "drop")
            whole = experience(priced, np.zeros_like(priced.rate, dtype=np.intp), 1).iloc[0]
            if actual > 0 and whole["se"] > 0:
                # In logs, since a period that lacks its large claims also shows too little spread.
                error = whole["se"] / whole["actual_over_expected"]
                p_value = float(2 * ndtr(-abs(math.log(actual / expected) / error)))
        return _Line(actual, expected, p_value, mix)


def _line(priced: Priced, loss: Loss, mix: float) -> _Line:
    exposure = float(priced.volume.sum())
    rates = (float(total.sum()) / exposure for total in (priced.actual, priced.expected))
    return _Line(next(rates), next(rates), Noise(priced, loss).overall(), mix)


def _mix(fitted: Model, priced: Priced) -> float:
    # A control has moved the rates from those whose average the sources record.
    kinds = {step.kind for each in members_of(fitted) for step in each.adjustments}
    if not fitted.sources or "control" in kinds or fitted.mean.offsets:
        return np.nan
    then = math.prod(source.expected / source.volume for source in fitted.sources)
    return float(priced.expected.sum() / priced.volume.sum() / then - 1) if then else np.nan


def loss_ratios(period: Period, premium: str | None) -> pd.Series | None:
    """The series `Monitoring.loss_ratio`."""
    basis, table = basis_of(period.model), period.priced.table
    if basis.measure in ("frequency", "severity") and premium is not None:
        raise ModelError(f"premium is for a tariff of costs, and this one is a {basis.measure}.")
    if premium is not None:
        earned = float(table.numbers(premium).sum())
        if not earned > 0:
            raise DataError(f"The premium {premium!r} is missing in some rows, or adds up to 0.")
    elif basis.measure == "premium":
        earned = float(period.price(replace(period.model, renewal=None)).expected.sum())
    else:
        return None
    ultimate, actual = period.priced, float(period.priced.actual.sum())
    if period.ultimate != period.expected:
        ultimate, actual = period.price(period.ultimate), 0.0
        for name, model in single_perils(period.expected).items():
            with suppress(DataError):  # No row of the period has this cover.
                share = period.maturity.share(name, model, counts=False)
                actual += float(period.price(model).actual.sum()) / share
    totals = {
        "at_this_mix": float(period.as_planned.expected.sum()),
        "at_these_costs": float(ultimate.expected.sum()),
        "actual": actual,
    }
    return pd.Series(
        {"planned": basis.loss_ratio or np.nan} | {k: v / earned for k, v in totals.items()}
    )
