"""Smooth terms, multi-level factors and ordinary terms in one model, and the search in it.

Where the response is an amount, the search sees limited claims. `finishing` takes it from there.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple, TypeVar

import numpy as np

from glmcred._arrays import Bools, Floats, Ints
from glmcred._batched import random_draws
from glmcred.linalg.effects import RandomTerm
from glmcred.linalg.joint_design import JointDesign
from glmcred.linalg.matrix import Predictor
from glmcred.solvers.credibility.summed_table import SummedTable
from glmcred.solvers.penalised.curve_shapes import CurvePrior, average_shapes
from glmcred.solvers.penalised.passes import EXACT, FINAL, SCREENING, WARM_SCREENING, Passes
from glmcred.solvers.penalised.terms import Component, Penalised
from glmcred.solvers.penalised.within_levels import WithinLevels, informative_part
from glmcred.solvers.penalised.working_model import Point, Posterior, Shrinkage, zeros_like
from glmcred.solvers.penalised.working_response import WorkingResponse
from glmcred.solvers.regression import Regression
from glmcred.solvers.restrictions import Restrictions

T = TypeVar("T")

_MANY_RECORDS = 250_000
"""Past this many, a rough fit to a tenth of the book saves more passes than it costs."""
_LEVELS = Component("levels", np.ones(1), start=0.01)
"""A multi-level factor, which starts from relativities of about ±10%."""
_PULL = 0.5
"""A half-normal prior of scale 1 on each standard deviation. That is enormous on the log scale, so
it leaves a well-informed variance alone and keeps an ill-informed one finite."""
_SMOOTH_RIDGE, _ORDINARY_RIDGE = 1e-4, 1e-6
"""The precisions of the coefficients that are not shrunk, which only keep them finite."""
ROUGH_PASSES = 12
"""A rough fit takes about five."""


class Stage(NamedTuple):
    """A fit whose variances have been searched for.

    Its *blocks* are the smooth terms, the narrow factors and then the wide ones.
    """

    fit: JointFit
    passes: Passes
    posterior: Posterior
    settled: bool

    def without(self, blocks: Sequence[int]) -> Stage:
        """With some blocks out of the equations."""
        model, variances = self.posterior.model, self.posterior.variances
        curves = [prior for at, prior in self.fit.curves.items() if at in blocks]
        model = replace(model, shrinkage=model.shrinkage.with_flat(curves))
        staying = ~np.isin(model.shrinkage.owner, blocks)
        return self._replace(posterior=Posterior(model, variances * staying))

    def gains_by_block(self) -> list[tuple[float, float]]:
        """For each block, the log-likelihood that would be lost without it, and its freedom."""
        posterior, design = self.posterior, self.fit.design
        learnt = posterior.column_edf()
        dense = [
            (self._gain(at), float(learnt[span].sum())) for at, span in enumerate(design.spans)
        ]
        return dense + [
            (posterior.wide_gain(at), float(posterior.level_edf(at).sum()))
            for at in range(len(design.wide))
        ]

    def _gain(self, block: int) -> float:
        posterior, span = self.posterior, self.fit.design.spans[block]
        columns, prior = np.arange(span.start, span.stop), self.fit.curves.get(block)
        if prior is None:
            return posterior.gain(columns)
        gain = posterior.gain(np.setdiff1d(columns, prior.columns))
        if np.isin(prior.columns, posterior.active).any():
            evidence = posterior.evidence(prior.columns)
            gain += average_shapes(*evidence, prior, self.fit.response.unit).gain
        return gain


class JointFit:
    """The design and the priors of one fit."""

    def __init__(
        self,
        regression: Regression,
        smooths: Sequence[Penalised],
        terms: Sequence[RandomTerm],
        *,
        robust: bool,
        careful: bool = False,
        fixed: bool = False,
    ) -> None:
        """`regression.restrictions` may have further columns, for the smooth terms'.

        With `fixed`, the levels of `terms` are not shrunk, and the fit is of what varies in them.
        """
        if fixed:
            regression, smooths, terms = informative_part(regression, smooths, terms)
        self.regression, self.smooths = regression, list(smooths)
        mean, limits = regression.mean, regression.restrictions
        columns, volume = [smooth.columns for smooth in smooths], regression.observations.weight
        # Centring a wide factor moves the intercept, so that must be free to move.
        careful = careful or regression.level_is_tied
        self.design = (
            WithinLevels(mean.design, columns, terms, volume)
            if fixed
            else JointDesign(mean.design, columns, terms, volume, careful=careful)
        )
        robust &= bool(terms) or not all(smooth.classic for smooth in smooths)
        self.robust, self.response = robust, WorkingResponse(regression, robust=robust)
        self.response.table = table_of(regression, smooths, terms)
        exact = self.response.has_shape or any(smooth.classic for smooth in smooths)
        self.tolerances = EXACT if exact else FINAL
        self.restrictions = limits.widened(self.design.width)
        self.curves: dict[int, CurvePrior] = {
            at: prior
            for at, smooth in enumerate(smooths)
            if (prior := smooth.curve_prior(self.design.spans[at].start))
        }
        """By block, the curves that are averaged over their shapes."""
        self.rough_mains: Stage | None = None
        """A rough fit of all but the interactions, if a search has made it already."""
        self._lay_out()

    def _lay_out(self) -> None:
        design, unit = self.design, self.response.unit**2
        by_block = [smooth.components for smooth in self.smooths]
        by_block += [
            [_LEVELS._replace(penalty=np.ones(design.terms[at].size))] for at in design.narrow
        ]
        parts = [(at, part) for at, parts_of in enumerate(by_block) for part in parts_of]
        self.curve_start = np.zeros(design.width)
        """The prior variance from which each column of an averaged curve starts."""
        for at, part in parts:
            if part.role in ("line", "bends"):
                self.curve_start[design.spans[at]] += unit * part.start * part.chance * part.penalty
        parts = [(at, part) for at, part in parts if part.role == "variance"]
        penalties = np.zeros((len(parts), design.width))
        for row, (at, part) in zip(penalties, parts, strict=True):
            row[design.spans[at]] = part.penalty
        parts += [(len(by_block) + at, _LEVELS) for at in range(len(design.wide))]
        owner = np.array([at for at, _ in parts], dtype=np.intp)
        self.classic: Bools = np.isin(owner, [at for at, s in enumerate(self.smooths) if s.classic])
        self.start = unit * np.array([part.start for _, part in parts])
        ridge = np.where(penalties.any(axis=0), 0.0, _SMOOTH_RIDGE / unit)
        ridge[: design.ordinary.width] = _ORDINARY_RIDGE / unit * design.ordinary.extent**2
        ridge[: design.ordinary.width] *= np.abs(self.regression.mean.constant) < 1e-6
        pull = np.where(self.classic | self.response.family.link.additive, 0.0, _PULL / unit)
        least = np.array([part.least_gain for _, part in parts])
        self.shrinkage = Shrinkage(penalties, ridge, np.zeros(design.width), pull, least, owner)
        for prior in self.curves.values():
            self.shrinkage = self.shrinkage.with_curve(
                prior.columns, self.curve_start[prior.columns]
            )

    def first_stage(self, most: int, *, rough: bool, earlier: Stage | None = None) -> Stage:
        """Find the variances and the curves' shapes, on limited claims.

        Args:
            most: The most passes.
            rough: Whether the fit is only to screen further terms, or to start a better one.
            earlier: A fit of some of these terms, to start from. A rough fit keeps its shapes.
        """
        design, point, variances = self.design, zeros_like(self.design), self.start.copy()
        mains = [smooth for smooth in self.smooths if not smooth.late]
        # Fixed levels are no part of a point, so no other fit can hand them on.
        staged = earlier is None and not isinstance(design, WithinLevels)
        if staged and len(mains) < len(self.smooths) and (mains or design.terms):
            # The first passes move the weights most, and cost little without the interactions.
            free = replace(self.regression, restrictions=Restrictions.none(design.ordinary.width))
            simpler = JointFit(
                free, mains, design.terms, robust=self.robust, careful=design.careful
            )
            earlier = simpler._reused_stage(self.rough_mains, most) or simpler.first_stage(
                min(most, ROUGH_PASSES), rough=True
            )
        ordinary, products, warm = slice(design.ordinary.width), None, bool(earlier)
        point.dense[ordinary] = (
            earlier.passes.point.dense[ordinary] if earlier else self.response.start
        )
        if earlier:
            self.response.family, old = earlier.fit.response.family, earlier.passes.products
            if old is not None and (rough or self.tolerances is FINAL):
                products = design.cross_products(old.weights, old)
            shrinkage, known = self._carried_over(earlier, point, variances)
        else:
            shrinkage, known = self.shrinkage, []
            if staged and len(self.regression.observations) > _MANY_RECORDS:
                (point, variances), warm = self._from_sample(point), True
        offset = self.regression.mean.offset
        passes = Passes(
            design, self.response, shrinkage, self.restrictions, offset, point, products
        )
        passes.curves = {
            at: curve for at, curve in self.curves.items() if not rough or at not in known
        }
        if earlier:
            passes.share, passes.edf = earlier.passes.share, earlier.passes.edf
        tries = np.full(len(variances), 1 if rough else 2)
        limits = self.tolerances if not rough else WARM_SCREENING if warm else SCREENING
        return Stage(self, passes, *passes.search(variances, tries, most, limits, warm=warm))

    def _reused_stage(self, stage: Stage | None, most: int) -> Stage | None:
        """Another's rough fit of these very terms and rows, if it is what this one's would be."""
        if stage is None or most < ROUGH_PASSES or not self._is_like(stage.fit):
            return None
        assert stage.passes.products is not None
        spans = zip(self.design.blocks, self.design.spans, strict=True)
        stage.passes.products = stage.passes.products._replace(
            spans={block.identity: span for block, span in spans}
        )
        self.response = stage.fit.response
        return stage._replace(fit=self)

    def _is_like(self, other: JointFit) -> bool:
        """Whether a fit of the same formula also has this one's layout, family and discounts."""
        layouts = [
            (fit.design.careful, fit.design.spans, [term.size for term in fit.design.terms])
            for fit in (self, other)
        ]
        mine, theirs = self.regression, other.regression
        same_rows = np.array_equal(mine.observations.weight, theirs.observations.weight)
        return layouts[0] == layouts[1] and mine.family is theirs.family and same_rows

    def _carried_over(
        self, earlier: Stage, point: Point, variances: Floats
    ) -> tuple[Shrinkage, list[int]]:
        """Fill in an earlier fit's effects and variances. Returns the priors, and its blocks."""
        before = earlier.posterior.model.shrinkage
        places = {key: at for at, key in enumerate(earlier.fit.block_keys)}
        old_effects, shrinkage, known = (
            earlier.fit.effects(earlier.passes.point),
            self.shrinkage,
            [],
        )
        for at, (key, effects) in enumerate(zip(self.block_keys, self.effects(point), strict=True)):
            parts, old = shrinkage.owner == at, places.get(key)
            if old is None:
                continue
            known.append(at)
            effects[:] = old_effects[old]
            variances[parts] = earlier.posterior.variances[before.owner == old]
            if at in self.curves:
                columns = earlier.fit.curves[old].columns
                shrinkage = shrinkage.with_curve(
                    self.curves[at].columns, 1 / before.ridge[columns], before.tilt[columns]
                )
        return shrinkage, known

    def _from_sample(self, point: Point) -> tuple[Point, Floats]:
        """A start for a large book, from a rough fit to a tenth of it. Rare claims are all kept."""
        rows, mean = self.regression.observations, self.regression.mean
        if rows.singles is not None or self.response.has_large_claims:
            return point, self.start
        claimed = rows.rate > 0
        repeats = np.where(claimed & (claimed.mean() < 0.1), 1.0, 10.0)
        kept = np.flatnonzero((repeats == 1) | (random_draws(rows.rate) < 0.1))
        sample, design = rows.take(kept), self.design.thinned(kept)
        sample = replace(sample, count=sample.repeated(repeats[kept]), concentration=None)
        offset = None if mean.offset is None else mean.offset[kept]
        predictor = Predictor(design.ordinary, mean.constant, offset)
        response = WorkingResponse(
            replace(self.regression, observations=sample, mean=predictor), robust=False
        )
        passes = Passes(design, response, self.shrinkage, self.restrictions, offset, point)
        passes.curves = {at: prior.smooth for at, prior in self.curves.items()}
        # The sample is noisier than the book, so it does not get to decide which parts are in.
        rough = passes.search(self.start, np.zeros(len(self.start), np.intp), 5, SCREENING)[0]
        return passes.point, np.where(rough.variances > 0, rough.variances, self.start / 10)

    @property
    def block_keys(self) -> list[tuple[int, int]]:
        """For each block, what is the same for it in two fits."""
        design = self.design
        keys = [block.identity for block in design.blocks]
        return keys + [(id(design.terms[at].codes), id(None)) for at in design.wide]

    def effects(self, point: Point) -> list[Floats]:
        """For each block, a view of its part of a point."""
        return [*(point.dense[span] for span in self.design.spans), *point.wide]

    def parts_of_terms(self) -> Ints:
        """Each multi-level factor's place among the variances."""
        design = self.design
        order = np.argsort([*design.narrow, *design.wide]).astype(np.intp)
        return len(self.start) - len(design.terms) + order


def table_of(
    regression: Regression, smooths: Sequence[Penalised], terms: Sequence[RandomTerm]
) -> SummedTable:
    """The rows as a table of all the model's inputs, should they be one."""
    curves = [smooth.columns.unit for smooth in smooths if smooth.is_curve]
    others = [smooth.columns.unit for smooth in smooths if not smooth.is_curve]
    return SummedTable(regression, [term.codes for term in terms], curves, others)


def retry_with_exact_design(attempt: Callable[[bool], T]) -> T:
    """Try a fit with its short cuts for large factors, and if those do not hold, carefully."""
    try:
        return attempt(False)
    except np.linalg.LinAlgError:
        return attempt(True)
