"""Smooth terms, multi-level factors and ordinary terms, fitted together.

Where the response is an amount, the fit has two stages. The first fits everything to limited
claims. The second sees whole claims: it refits the ordinary terms, and lets the broad shape of a
curve, or a factor with a few levels, move further where the large claims clearly say so.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

import numpy as np

from glmcred._arrays import Bools, Floats, Ints, group_sum, parent_map
from glmcred.linalg.effects import RandomTerm
from glmcred.linalg.joint_design import CodedColumns, JointDesign
from glmcred.linalg.matrix import Predictor
from glmcred.solvers.credibility.large_claims import Limited
from glmcred.solvers.glm.newton import Glm
from glmcred.solvers.glm.plain import at_pearson
from glmcred.solvers.penalised.passes import Passes
from glmcred.solvers.penalised.working_model import Point, Posterior, Shrinkage, zeros_like
from glmcred.solvers.penalised.working_response import WorkingResponse
from glmcred.solvers.posterior import TermEstimate
from glmcred.solvers.regression import Regression, Solution
from glmcred.solvers.restrictions import Restrictions

T = TypeVar("T")

_MANY_RECORDS = 250_000
_FEW_LEVELS = 12
_CLEAR = 2.0
"""The log-likelihood that a part must gain from the large claims before it follows them."""


class Component(NamedTuple):
    """A part of a smooth term with a variance of its own, such as a curve's straight line."""

    name: str
    penalty: Floats
    """By column of the term: its precision at a variance of 1, or 0 if it is another part's."""
    least_gain: float = 0.0
    """The log-likelihood that it must add. Without this, noise gives a rough part a few degrees of
    freedom half the time."""
    broad: bool = False
    """Whether it is smooth enough to follow the large claims."""
    start: float = 0.003


class Penalised(NamedTuple):
    """A smooth term, as the solver takes it."""

    columns: CodedColumns
    components: list[Component]
    classic: bool = False
    """Whether it is one of mgcv's, which has plain REML and is fitted to whole claims."""
    late: bool = False
    """Whether it is an interaction, which can wait until the other terms are roughly fitted."""


@dataclass(frozen=True, eq=False)
class SmoothEstimate:
    """What the fit says of one smooth term."""

    coefficients: Floats
    covariance: Floats
    edf: float
    variances: Floats
    """By component."""
    gain: float
    """The log-likelihood, over the priors, that would be lost without the term."""


@dataclass(frozen=True, eq=False)
class PenalisedSolution(Solution):
    """Its `freedom` includes the smooth terms'."""

    smooths: list[SmoothEstimate] = field(default_factory=list)
    limited: Limited | None = None
    variance_errors: Floats | None = None
    """The standard error of each multi-level factor's variance."""


class Stage(NamedTuple):
    """A fit whose variances have been searched for."""

    fit: JointFit
    passes: Passes
    posterior: Posterior
    settled: bool

    def without(self, blocks: Sequence[int]) -> Stage:
        """With some terms out of the equations. They are numbered as in `earnings`."""
        model, variances = self.posterior.model, self.posterior.variances
        staying = ~np.isin(model.shrinkage.owner, blocks)
        return self._replace(posterior=Posterior(model, variances * staying))

    def earnings(self) -> list[tuple[float, float]]:
        """The gain and degrees of freedom of each smooth term, narrow factor and wide factor."""
        posterior, design = self.posterior, self.fit.design
        learnt = posterior.dense_learnt()
        dense = [
            (posterior.gain(np.arange(span.start, span.stop)), float(learnt[span].sum()))
            for span in design.spans
        ]
        return dense + [
            (posterior.wide_gain(at), float(posterior.wide_learnt(at).sum()))
            for at in range(len(design.wide))
        ]


class JointFit:
    """One fit, from the design to the estimates."""

    def __init__(
        self,
        regression: Regression,
        smooths: Sequence[Penalised],
        terms: Sequence[RandomTerm],
        *,
        robust: bool,
        careful: bool = False,
    ) -> None:
        """`regression.restrictions` may have further columns, for the smooth terms'."""
        self.regression, self.smooths = regression, list(smooths)
        mean, limits = regression.mean, regression.restrictions
        self.design = JointDesign(
            mean.design,
            [smooth.columns for smooth in smooths],
            terms,
            regression.observations.weight,
            # Centring a wide factor moves the intercept, so that must be free to move.
            careful=careful or regression.level_is_tied,
        )
        robust &= bool(terms) or not all(smooth.classic for smooth in smooths)
        self.robust, self.response = robust, WorkingResponse(regression, robust=robust)
        self.restrictions = limits.widened(self.design.width)
        self._lay_out()

    def _lay_out(self) -> None:
        design, unit = self.design, self.response.unit**2
        levels = [
            Component("levels", np.ones(size), broad=size <= _FEW_LEVELS, start=0.01)
            for size in (design.terms[at].size for at in design.narrow)
        ]
        by_block = [smooth.components for smooth in self.smooths] + [[own] for own in levels]
        parts = [(at, part) for at, own in enumerate(by_block) for part in own]
        penalties = np.zeros((len(parts), design.width))
        for row, (at, part) in zip(penalties, parts, strict=True):
            row[design.spans[at]] = part.penalty
        parts += [
            (len(by_block) + at, Component("levels", np.ones(1))) for at in range(len(design.wide))
        ]
        owner = np.array([at for at, _ in parts], dtype=np.intp)
        self.classic: Bools = np.isin(owner, [at for at, s in enumerate(self.smooths) if s.classic])
        self.broad: Bools = np.array([part.broad for _, part in parts], dtype=bool)
        self.start = unit * np.array([part.start for _, part in parts])
        ridge = np.where(penalties.any(axis=0), 0.0, 1e-4 / unit)
        ridge[: design.ordinary.width] = 1e-6 / unit * design.ordinary.extent**2
        ridge[: design.ordinary.width] *= np.abs(self.regression.mean.constant) < 1e-6
        # A standard deviation of 1 on the log scale is enormous, so a half-normal prior of that
        # scale leaves a well-informed variance alone and keeps an ill-informed one finite.
        pull = np.where(self.classic | self.response.family.link.additive, 0.0, 0.5 / unit)
        least = np.array([part.least_gain for _, part in parts])
        self.shrinkage = Shrinkage(penalties, ridge, pull, least, owner)

    def first_stage(
        self, most: int, *, rough: bool, earlier: Stage | None = None, guesses: Sequence[float] = ()
    ) -> Stage:
        """Find the variances, on limited claims.

        Args:
            most: The most passes.
            rough: Whether the fit is only to screen further terms, or to start a better one.
            earlier: A fit of some of these terms, to start from.
            guesses: The variances from which the terms that it lacks start, in their order.
        """
        design, point, variances = self.design, zeros_like(self.design), self.start.copy()
        mains = [smooth for smooth in self.smooths if not smooth.late]
        if earlier is None and len(mains) < len(self.smooths) and (mains or design.terms):
            # The first passes move the weights most, and cost little without the interactions.
            free = replace(self.regression, restrictions=Restrictions.none(design.ordinary.width))
            simpler = JointFit(
                free, mains, design.terms, robust=self.robust, careful=design.careful
            )
            earlier = simpler.first_stage(min(most, 12), rough=True)
        ordinary, products = slice(design.ordinary.width), None
        point.dense[ordinary] = (
            earlier.passes.point.dense[ordinary] if earlier else self.response.start
        )
        if earlier:
            known, guessed = earlier.fit.blocks(earlier.passes.point), iter(guesses)
            for key, (effects, parts) in self.blocks(point).items():
                if key in known:
                    effects[:], variances[parts] = (
                        known[key][0],
                        earlier.posterior.variances[known[key][1]],
                    )
                elif guesses:
                    variances[parts] = next(guessed)
            self.response.family, old = earlier.fit.response.family, earlier.passes.products
            if rough and old is not None:
                products = design.cross_products(old.weights, old)
        warm = bool(earlier)
        if not warm and len(self.regression.observations) > _MANY_RECORDS:
            (point, variances), warm = self._from_sample(point), True
        offset = self.regression.mean.offset
        passes = Passes(
            design, self.response, self.shrinkage, self.restrictions, offset, point, products
        )
        passes.share, passes.edf = (
            (earlier.passes.share, earlier.passes.edf) if earlier else (None, 1.0)
        )
        tries = np.full(len(variances), 1 if rough else 2)
        return Stage(self, passes, *passes.search(variances, tries, most, rough=rough, warm=warm))

    def _from_sample(self, point: Point) -> tuple[Point, Floats]:
        """A start for a large book, from a rough fit to a tenth of it. Rare claims are all kept."""
        rows, mean = self.regression.observations, self.regression.mean
        if rows.singles is not None or self.response.has_large_claims:
            return point, self.start
        claimed = rows.rate > 0
        repeats = np.where(claimed & (claimed.mean() < 0.1), 1.0, 10.0)
        kept = np.flatnonzero((repeats == 1) | (np.random.default_rng(0).random(len(rows)) < 0.1))
        sample, design = rows.take(kept), self.design.thinned(kept)
        sample = replace(sample, count=sample.repeated(repeats[kept]), concentration=None)
        offset = None if mean.offset is None else mean.offset[kept]
        predictor = Predictor(design.ordinary, mean.constant, offset)
        response = WorkingResponse(
            replace(self.regression, observations=sample, mean=predictor), robust=False
        )
        passes = Passes(design, response, self.shrinkage, self.restrictions, offset, point)
        # The sample is noisier than the book, so it does not get to decide which parts are in.
        found = passes.search(self.start, np.zeros(len(self.start), np.intp), 5, rough=True)[0]
        return passes.point, np.where(found.variances > 0, found.variances, self.start / 10) * (
            self.start > 0
        )

    def blocks(self, point: Point) -> dict[tuple[int, int], tuple[Floats, Bools]]:
        """By the identity of each smooth term and factor: a view of its effects, and its parts."""
        design = self.design
        keys = [block.identity for block in design.blocks]
        keys += [(id(design.terms[at].codes), id(None)) for at in design.wide]
        effects = [*(point.dense[span] for span in design.spans), *point.wide]
        return {key: (effects[at], self.shrinkage.owner == at) for at, key in enumerate(keys)}

    def solve(self, tolerance: float, most: int) -> PenalisedSolution:
        """The whole fit. `tolerance` is about the error left in a log relativity."""
        tolerance = (100 * min(tolerance, 1e-3)) ** 2
        _, passes, first, settled = self.first_stage(most, rough=False)
        first, found = passes.polish(self._within_reach(passes, first), tolerance, 200)
        point, variances, limited = passes.point, first.variances, self.response.limited
        learnt, changes = self._learnt(first, passes), passes.changes
        gains = [first.gain(np.arange(span.start, span.stop)) for span in self.design.spans]
        if self.response.has_large_claims:
            base, passes, second, done = self._second_stage(passes, first, tolerance, most)
            point, settled = base.plus(passes.point), settled and done
            variances = np.where(self.classic, 0.0, variances) + second.variances
            replaced = self.shrinkage.penalties[self.classic[: len(self.shrinkage.penalties)]]
            learnt = np.maximum(learnt * ~replaced.any(axis=0), self._learnt(second, passes))
        shift = self._to_plain_total(passes.eta)
        point.dense[: self.design.ordinary.width] += shift * self.regression.mean.constant
        edf = float(learnt.sum())
        terms = self._terms(first, point, learnt)
        passes.edf = edf + sum(terms[at].freedom for at in self.design.wide)
        wider = passes.posterior(self._for_errors(passes, variances), 0.03)
        covariance = self._covariance(wider, passes)
        owner, ordinary = self.shrinkage.owner, slice(self.design.ordinary.width)
        smooths = [
            SmoothEstimate(
                point.dense[span],
                covariance[span, span].copy(),
                float(learnt[span].sum()),
                variances[owner == at],
                gains[at],
            )
            for at, span in enumerate(self.design.spans[: len(self.smooths)])
        ]
        limits = self.regression.restrictions
        restricted = limits.rows.shape[1]
        centring = sum(s @ own for s, own in zip(self.design.shares, point.wide, strict=True))
        return PenalisedSolution(
            at_pearson(self.response.family, passes.dispersion),
            point.dense[ordinary] - centring * self.regression.mean.constant,
            np.zeros(0),
            passes.eta + shift,
            None,
            settled and found,
            {"change": changes},
            covariance=covariance[ordinary, ordinary].copy(),
            dispersion=passes.dispersion,
            freedom=edf - sum(terms[at].freedom for at in self.design.narrow),
            terms=self._with_errors(terms, wider, covariance),
            point=point.dense[:restricted],
            point_covariance=covariance[:restricted, :restricted] if limits.any else None,
            smooths=smooths,
            limited=limited,
            variance_errors=self._variance_errors(first),
        )

    def _to_plain_total(self, eta: Floats) -> float:
        """What to add to the predictor, to have the total of the fit with only the ordinary terms.

        Credibility shares a total out. A Poisson fit keeps that total by itself, and others do not.
        """
        regression, family = self.regression, self.response.family
        if (
            not self.response.robust
            or regression.level_is_tied
            or getattr(family, "variance_power", 0) == 1
        ):
            return 0.0
        mean, rows = regression.mean, regression.observations
        glm = regression.glm(family) or Glm(mean.design, rows, family.link, 1.0)
        plain = glm.solve(self.response.start, mean.offset, tolerance=1e-4)
        return float(np.log((rows.weight @ np.exp(plain.eta)) / (rows.weight @ np.exp(eta))))

    def _within_reach(self, passes: Passes, posterior: Posterior) -> Posterior:
        """A term that is shrunk to nothing could not meet a constraint or prior on its level."""
        limits, count = self.restrictions, len(self.shrinkage.penalties)
        binding = limits.rows[(limits.lower > 0) | (limits.upper < 0)].any(axis=0)
        binding &= not limits.feasible(posterior.mode.dense)
        binding |= limits.prior_rows.any(axis=0)
        if not binding.any():
            return posterior
        touched = (self.shrinkage.penalties[:, binding] > 0).any(axis=1)
        touched &= (self.broad | self.classic)[:count]
        variances = posterior.variances.copy()
        variances[:count] = np.maximum(variances[:count], touched * self.start[:count])
        return passes.posterior(variances, 0.01)

    def _second_stage(
        self, passes: Passes, first: Posterior, tolerance: float, most: int
    ) -> tuple[Point, Passes, Posterior, bool]:
        """The first stage's effects, and a fit of what the whole claims add to them."""
        count, limits, start = (
            len(self.shrinkage.penalties),
            self.restrictions,
            zeros_like(self.design),
        )
        again = ~self.shrinkage.penalties[~self.classic[:count]].any(axis=0)
        start.dense[again] = passes.point.dense[again]
        base = passes.point.plus(start, -1.0)
        shift = limits.rows @ base.dense
        limits = replace(
            limits,
            lower=limits.lower - shift,
            upper=limits.upper - shift,
            prior_mean=limits.prior_mean - limits.prior_rows @ base.dense,
        )
        shrinkage = replace(self.shrinkage, least_gain=np.where(self.classic, 0.0, _CLEAR))
        offset = passes.eta - self.design.predictor(*start)
        second = Passes(
            self.design, self.response, shrinkage, limits, offset, start, passes.products
        )
        # The very largest claims do not get to choose a variance, though they then count in full.
        claims = self.response.claims(passes.eta).count.sum()
        second.share = min(3 / claims, passes.share or 1.0)
        tries = 2 * (self.broad | self.classic)
        variances = np.where(self.classic, first.variances, 0.0)
        found, settled = second.search(variances, tries, most, rough=False, warm=True)
        self.response.limit(second.eta, 0.0)
        found, done = second.polish(second.posterior(found.variances, 0.01), tolerance, 200)
        return base, second, found, settled and done

    def _learnt(self, posterior: Posterior, passes: Passes) -> Floats:
        """Each dense column's degrees of freedom, less what constraints and priors supply."""
        limits, active = passes.restrictions, posterior.active
        if not limits.any:
            return posterior.dense_learnt()
        own = limits.given(active, np.zeros(self.design.width))
        covariance = own.covariance(passes.point.dense[active], posterior.information)
        data = posterior.information - np.diag(posterior.precision) - own.precision
        learnt = np.zeros(self.design.width)
        learnt[active] = np.sum(covariance * data, axis=1)
        return learnt

    def _for_errors(self, passes: Passes, variances: Floats) -> Floats:
        """A variance is uncertain too, and one of zero must not give an interval of no width.

        So each is raised by about the standard error that it would have at zero.
        """
        assert passes.products is not None
        sizes = []
        for penalty in self.shrinkage.penalties:
            own = np.flatnonzero(penalty)
            scale = penalty[own] ** -0.5
            block = passes.products.dense[np.ix_(own, own)] * np.outer(scale, scale)
            sizes.append(np.linalg.norm(block))
        sizes += [np.linalg.norm(block.weight) for block in passes.products.wide]
        added = np.minimum(
            passes.dispersion / np.maximum(sizes, 1e-300), 0.1 * self.response.unit**2
        )
        # Spikes that were not found are not looked for again.
        doubtful = (self.shrinkage.least_gain < _CLEAR) | (variances > 0)
        return np.asarray(variances + added * doubtful)

    def _covariance(self, posterior: Posterior, passes: Passes) -> Floats:
        """Of the dense columns. A binding constraint narrows it only if it is on ordinary terms."""
        limits, active = passes.restrictions, posterior.active
        ordinary = ~limits.rows[:, self.design.ordinary.width :].any(axis=1)
        bound = limits.rows[ordinary & limits.binding(passes.point.dense)][:, active]
        own = posterior.covariance
        if len(bound):
            moved = bound @ own
            own = own - moved.T @ np.linalg.pinv(moved @ bound.T, 1e-10, hermitian=True) @ moved
        covariance = np.zeros((self.design.width,) * 2)
        covariance[np.ix_(active, active)] = own
        return covariance

    def parts_of_terms(self) -> Ints:
        """Each multi-level factor's place among the variances."""
        design = self.design
        order = np.argsort([*design.narrow, *design.wide]).astype(np.intp)
        return len(self.start) - len(design.terms) + order

    def _terms(self, posterior: Posterior, point: Point, learnt: Floats) -> list[TermEstimate]:
        design, model = self.design, posterior.model
        variances = posterior.variances[self.parts_of_terms()]
        spans = design.spans[len(self.smooths) :]
        found = {
            at: (point.dense[span], learnt[span])
            for at, span in zip(design.narrow, spans, strict=True)
        }
        for position, at in enumerate(design.wide):
            found[at] = (point.wide[position], posterior.wide_learnt(position))
        z = _credibilities(design.terms, variances, model.products.weights / model.dispersion)
        return [
            TermEstimate(
                np.full((1, 1), v), found[at][0][:, None], np.zeros(0), z[at], found[at][1].sum()
            )
            for at, v in enumerate(variances)
        ]

    def _with_errors(
        self, terms: list[TermEstimate], wider: Posterior, covariance: Floats
    ) -> list[TermEstimate]:
        spans, diagonal = self.design.spans[len(self.smooths) :], np.diag(covariance)
        found = {at: diagonal[span] for at, span in zip(self.design.narrow, spans, strict=True)}
        for position, at in enumerate(self.design.wide):
            found[at] = wider.wide_variances[position] * (1 - wider.wide_learnt(position))
        return [
            replace(term, errors=np.sqrt(found[at].clip(0))[:, None])
            for at, term in enumerate(terms)
        ]

    def _variance_errors(self, posterior: Posterior) -> Floats:
        parts = self.parts_of_terms()
        if not len(parts):
            return np.zeros(0)
        # A factor whose variance is zero is out of the equations, and has to be put back first.
        variances = posterior.variances.copy()
        narrow = parts[parts < len(self.shrinkage.penalties)]
        if not variances[narrow].all():
            variances[narrow] = np.maximum(variances[narrow], 1e-4 * self.start[narrow])
            posterior = Posterior(posterior.model, variances)
        expected = posterior.derivatives(np.ones(len(variances), dtype=bool))[1]
        scale = np.sqrt(np.diag(expected)).clip(1e-150)
        inverse = np.linalg.inv(expected / np.outer(scale, scale) + 1e-9 * np.eye(len(scale)))
        return np.asarray(np.sqrt(np.diag(inverse).clip(0)) / scale)[parts]


def _credibilities(terms: Sequence[RandomTerm], variances: Floats, weights: Floats) -> list[Floats]:
    """Jewell's Z: a parent's volume counts as far as its children leave it informative."""
    z: dict[int, Floats] = {}
    passed: dict[int, Floats] = {}
    order = sorted(range(len(terms)), key=lambda at: -terms[at].size)
    for position, at in enumerate(order):
        term = terms[at]
        weight = group_sum(term.codes, weights, term.size)
        for child in reversed(order[:position]):
            parents = parent_map(terms[child].codes, terms[child].size, term.codes)
            if parents is not None:
                weight = group_sum(parents, passed[child], term.size)
                break
        odds = weight * variances[at]
        z[at], passed[at] = odds / (1 + odds), weight / (1 + odds)
    return [z[at] for at in range(len(terms))]


def with_care(attempt: Callable[[bool], T]) -> T:
    """Try a fit with its short cuts for large factors, and if those do not hold, carefully."""
    try:
        return attempt(False)
    except np.linalg.LinAlgError:
        return attempt(True)
