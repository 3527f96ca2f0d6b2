"""The response as the penalised fit sees it: its slopes, weights, dispersion and large claims."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar, cast

import numpy as np

from glmcred._arrays import Floats, Ints
from glmcred._batched import placed, take
from glmcred.families.base import ExponentialDispersion, Family
from glmcred.families.negative_binomial import NegativeBinomial
from glmcred.linalg.effects import RandomTerm
from glmcred.solvers.credibility.large_claims import Claims, Limited, supported
from glmcred.solvers.credibility.summed_table import SummedTable
from glmcred.solvers.credibility.within_variance import leaf_totals, within_variance
from glmcred.solvers.glm.newton import Glm
from glmcred.solvers.glm.plain import maximise_shape, pearson_dispersion
from glmcred.solvers.regression import Regression
from glmcred.solvers.tolerances import GAINS, TINY

T = TypeVar("T")


class Scores(NamedTuple):
    """The first derivative of the quasi-likelihood by record, and minus its second."""

    slope: Floats
    curvature: Floats


def is_supported(family: Family) -> bool:
    """Whether smooth terms can be fitted under a family."""
    return isinstance(family, ExponentialDispersion | NegativeBinomial)


class WorkingResponse:
    """It changes as the fit goes on: the family's shape is estimated, and claims are limited."""

    def __init__(self, regression: Regression, *, robust: bool) -> None:
        """With `robust`, the dispersion and the claims get the default credibility step's care."""
        self.whole = self.regression = regression
        self.robust = robust and regression.family.link.multiplicative
        self.limited: Limited | None = None
        self.table: SummedTable | None = None
        self._memory: dict[str, tuple[tuple[object, ...], object]] = {}
        rows, offset = regression.observations, regression.mean.offset
        self.family = family = regression.family
        self.has_shape = bool(set(family.free) - {"dispersion"})
        level = self._level(offset)
        self.start = level * regression.mean.constant
        if self.has_shape:
            eta = np.full_like(rows.rate, level, dtype=float) + (0 if offset is None else offset)
            self.family = family.starts(rows, eta)[0]
        self.unit = 1.0
        """The size of a large effect on the predictor's scale."""
        if family.link.additive:
            squares = rows.weight @ (rows.rate - level - (0 if offset is None else offset)) ** 2
            squares += 0.0 if rows.spread is None else rows.spread.sum()
            self.unit = float(np.sqrt(squares / rows.weight.sum())) or 1.0

    def _level(self, offset: Floats | None) -> float:
        regression = self.whole
        return Glm(regression.mean.design, regression.observations, self.family.link, 1.0).level(
            offset
        )

    @property
    def has_large_claims(self) -> bool:
        """Whether the response is an amount whose large claims are to be limited."""
        single = self.whole.observations.singles is None
        return self.robust and single and self.family.measure != "count"

    def slopes(self, eta: Floats) -> Scores:
        """At unit dispersion."""
        return self._remembered("slopes", eta, self._slopes)

    def _remembered(self, name: str, eta: Floats, compute: Callable[[Floats], T]) -> T:
        """A pass asks for these more than once. No predictor is ever changed in place."""
        state, kept = (eta, self.family, self.regression), self._memory.get(name)
        if kept is None or any(now is not then for now, then in zip(state, kept[0], strict=True)):
            kept = self._memory[name] = (state, compute(eta))
        return cast(T, kept[1])

    def _slopes(self, eta: Floats) -> Scores:
        glm = self.regression.glm(self.family)
        if glm is None:
            first, second = self.family.derivatives(self.regression.observations, eta, None, 2)[1]
            return Scores(first, -second)
        return Scores(*glm.slopes(eta))

    def weights(self, eta: Floats) -> Floats:
        """Fisher's weights at unit dispersion."""
        if self.family.link.multiplicative and getattr(self.family, "variance_power", 0) == 1:
            return self.slopes(eta).curvature  # A Poisson's observed weights are the expected ones.
        return self._remembered("weights", eta, lambda at: self._weights(at, self.family))

    def _weights(self, eta: Floats, family: Family) -> Floats:
        rows = self.regression.observations
        glm = self.regression.glm(family)
        if glm is None:
            return rows.repeated(family.standardised(rows.volume, eta, None)[1])
        return glm.expected_curvature(eta)

    def dispersion(self, eta: Floats, edf: float, terms: Sequence[RandomTerm] = ()) -> float:
        """Pearson's, or under `robust` one that short records cannot swamp.

        A Poisson's is judged within the finest of `terms`. What credibility leaves of its levels'
        effects would otherwise pass for overdispersion, and lower their variance.
        """
        family, rows = self.family, self.regression.observations
        glm = self.regression.glm(family)
        if glm is None:
            return 1.0
        edf = min(edf, 0.95 * rows.rows)
        free = "dispersion" in family.free
        if self.robust and (free or family.measure == "count"):
            finest = max(terms, key=lambda term: term.size) if terms and not free else None
            estimate = self._within(eta, finest)
            estimate = self.table.bound(estimate) if self.table else estimate
            estimate *= rows.rows / (rows.rows - edf) if free else 1.0
        else:
            estimate = pearson_dispersion(glm, family, eta, edf)
        # A response that is fitted exactly would otherwise have endless information.
        return max(estimate, 1e-12 * self.unit**2 * float(rows.volume.mean())) if free else estimate

    def _within(self, eta: Floats, term: RandomTerm | None) -> float:
        """The dispersion within the levels of a term, or else within the whole book."""
        rows, weight = self.regression.observations, self.weights(eta)
        some = rows.with_response
        amount = placed(weight[some] * rows.rate[some] * np.exp(-eta[some]), some, eta)
        group = term.codes if term else np.zeros_like(rows.rate, dtype=np.intp)
        volume, total = leaf_totals(some, group, term.size if term else 1, weight, amount)
        volume = volume.clip(TINY)
        within = within_variance(self.family, rows, group, weight, amount, volume, total)
        return within / float(total.sum() / volume.sum())

    def supported(self, eta: Floats, factors: Sequence[tuple[Ints, Floats]]) -> Floats:
        """The predictor that limits follow, given each multi-level factor's codes and effects."""
        rows, result = self.whole.observations, eta
        for codes, log_u in factors:
            ratio = rows.rate * np.exp(take(log_u, codes) - eta)
            doubtful = log_u - supported(log_u, codes, ratio, self.weights(eta), rows.count)
            if doubtful.any():
                result = result - take(doubtful, codes)
        return result

    def claims(self, eta: Floats) -> Claims:
        """The whole claims, against the rates of a predictor."""
        rows = self.whole.observations
        ratio = rows.rate * np.exp(-eta)
        return Claims.of(self.family, ratio, self.weights(eta), np.ones_like(eta), rows.count)

    def limit(self, eta: Floats, share: float) -> None:
        """Limit a share of the claims, and spread their excess back. Zero leaves them whole."""
        rows, rate = self.whole.observations, np.exp(eta)
        self.regression = self.whole
        if share:
            ratio, self.limited = self.claims(eta).limit(rows.rate / rate, share)
            self.regression = replace(
                self.whole, observations=replace(rows, rate=ratio * rate, cache={})
            )

    def reshape(self, eta: Floats, edf: float) -> float:
        """Estimate the family's shape given the predictor, and return how far it has moved."""
        if not self.has_shape:
            return 0.0
        start, rows = self.family, self.whole.observations
        counts = self.whole.glm(start) is None

        def spent(shape: Floats) -> float:
            # The fitted effects have absorbed some overdispersion; Laplace's term gives it back.
            return edf / 2 * float(np.log(self._weights(eta, start.unpack(shape)).sum()))

        def objective(shape: Floats) -> tuple[float, Floats]:
            moved = start.unpack(shape)
            value = moved.loglik(rows, eta, None)
            slopes = np.array([by_shape.value for by_shape in moved.sensitivities(rows, eta, None)])
            if not counts:
                return value, slopes
            cost = spent(shape)
            return value - cost, slopes - (spent(shape + 1e-5) - cost) / 1e-5

        with np.errstate(all="ignore"):
            optimum = maximise_shape(objective, start.pack(), 1e-4, GAINS.estimated, 15)
        self.family = start.unpack(optimum.point)
        return float(optimum.values[-1] - optimum.values[0]) if len(optimum.values) else 0.0
