"""From the search in a joint model to its estimates and their errors.

Where claims were limited for the search, the curves take their part of the excess, and the ordinary
terms and mgcv's are fitted again to whole claims.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from glmcred._arrays import Floats
from glmcred.solvers.credibility.large_claims import UNHEARD, Limited
from glmcred.solvers.glm.plain import at_pearson
from glmcred.solvers.penalised.excess import Loading, curve_loadings
from glmcred.solvers.penalised.joint import JointFit
from glmcred.solvers.penalised.passes import Passes
from glmcred.solvers.penalised.terms import SmoothEstimate
from glmcred.solvers.penalised.working_model import Point, Posterior, Shrinkage, zeros_like
from glmcred.solvers.posterior import TermEstimate, credibility_factors
from glmcred.solvers.regression import Solution
from glmcred.solvers.tolerances import TINY

_MOST_POLISHING = 200
"""Steps of conjugate gradients. Ten are usual, and a level with no claims takes about forty."""
_MOST_ADDED = 0.1
"""To a variance, for the errors: relativities of ±30% where the data say nothing at all."""
_FEW_LEVELS, _CLEAR = 12, 2.0
"""Beside mgcv's terms, a factor of so few levels follows the large claims if that gains so much."""


@dataclass(frozen=True, eq=False)
class Overlap:
    """What not knowing the smooth terms means for the others."""

    covariance: Floats
    """What it adds to that of the ordinary terms."""
    variances: list[Floats]
    """For each multi-level factor, what it adds to the squared errors of its levels."""
    spent: list[float]
    """For each, the share of its degrees of freedom that the smooth terms have taken."""


@dataclass(frozen=True, eq=False)
class PenalisedSolution(Solution):
    """Its `freedom` includes the smooth terms'."""

    smooths: list[SmoothEstimate] = field(default_factory=list)
    limited: Limited | None = None
    variance_errors: Floats | None = None
    """The standard error of each multi-level factor's variance."""
    overlap: Overlap | None = None


def solve_joint(
    fit: JointFit, tolerance: float, most: int, *, levels_follow: bool = False, errors: bool = True
) -> PenalisedSolution:
    """The whole fit. `tolerance` is about the error left in a log relativity.

    With `levels_follow` the multi-level factors will be fitted again with the smooth terms in the
    offset, so the solution has their `overlap` in place of their `terms`. Without `errors`, as in
    a fold, the covariances may be rough.
    """
    design, tolerance = fit.design, (100 * min(tolerance, 1e-3)) ** 2
    _, passes, first, settled = fit.first_stage(most, rough=False)
    first, polished = passes.polish(
        _freed_for_constraints(fit, passes, first), tolerance, _MOST_POLISHING
    )
    point, variances, limited = passes.point, first.variances, fit.response.limited
    learnt, changes, shrinkage = _edf_from_data(first, passes), passes.changes, passes.shrinkage
    parts, loading = {at: shape.parts for at, shape in passes.shapes.items()}, None
    if fit.response.has_large_claims:
        if loading := curve_loadings(fit, passes):
            passes.move(Point(loading.effects, zeros_like(design).wide))
            learnt = np.maximum(learnt, loading.learnt)
            parts = {at: values + loading.parts[at] for at, values in parts.items()}
        base, passes, second, done = _on_whole_claims(fit, passes, first, tolerance, most)
        point, settled = base.plus(passes.point), settled and done
        variances = np.where(fit.classic, 0.0, variances) + second.variances
        replaced = shrinkage.penalties[fit.classic[: len(shrinkage.penalties)]].any(axis=0)
        learnt = np.maximum(learnt * ~replaced, _edf_from_data(second, passes))
    terms = _terms(fit, first, point, learnt)
    edf = float(learnt.sum())
    passes.edf = edf + design.absorbed + sum(terms[at].freedom for at in design.wide)
    # The levels' credibility depends on their overlap, so beside them the errors are never spared.
    spared = not (errors or design.terms)
    wider = (
        first if spared else _variances_for_intervals(fit, passes, shrinkage, variances, loading)
    )
    covariance, ordinary = _covariance(wider, passes), slice(design.ordinary.width)
    smooths = []
    for at, (smooth, span) in enumerate(zip(fit.smooths, design.spans, strict=False)):
        values = variances[shrinkage.owner == at]
        named = [part.name for part in smooth.components if part.role == "variance"]
        shape = ["line"] * smooth.classic + parts.get(at, [])
        shape += [name for name, variance in zip(named, values, strict=True) if variance > 0]
        block, freedom = covariance[span, span].copy(), float(learnt[span].sum())
        smooths.append(
            SmoothEstimate(point.dense[span], block, freedom, values, list(dict.fromkeys(shape)))
        )
    limits = fit.regression.restrictions
    restricted = limits.rows.shape[1]
    centring = sum(s @ values for s, values in zip(design.shares, point.wide, strict=True))
    solution = PenalisedSolution(
        at_pearson(fit.response.family, passes.dispersion),
        point.dense[ordinary] - centring * fit.regression.mean.constant,
        np.zeros(0),
        passes.eta,
        None,
        settled and polished,
        {"change": changes},
        covariance=covariance[ordinary, ordinary].copy(),
        dispersion=passes.dispersion,
        freedom=edf - sum(terms[at].freedom for at in design.narrow),
        point=point.dense[:restricted],
        point_covariance=covariance[:restricted, :restricted] if limits.any else None,
        smooths=smooths,
        limited=limited,
    )
    if levels_follow:
        return replace(solution, overlap=_overlap(fit, wider))
    spreads = (np.sqrt(left) for _, left in _by_term(fit, wider))
    terms = [
        replace(term, errors=values[:, None]) for term, values in zip(terms, spreads, strict=True)
    ]
    return replace(solution, terms=terms, variance_errors=_variance_errors(fit, first))


def _freed_for_constraints(fit: JointFit, passes: Passes, posterior: Posterior) -> Posterior:
    """A term that is shrunk to nothing could not meet a constraint or prior on its level."""
    limits, shrinkage = fit.restrictions, passes.shrinkage
    binding = np.asarray(limits.rows[(limits.lower > 0) | (limits.upper < 0)].any(axis=0))
    binding &= not limits.feasible(posterior.mode.dense)
    binding |= limits.prior_rows.any(axis=0)
    if not binding.any():
        return posterior
    for prior in fit.curves.values():
        if binding[at := prior.columns].any():
            variances = np.maximum(1 / shrinkage.ridge[at], fit.curve_start[at])
            passes.shrinkage = passes.shrinkage.with_curve(at, variances, shrinkage.tilt[at])
    count, variances = len(shrinkage.penalties), posterior.variances.copy()
    smooth_enough = (shrinkage.least_gain[:count] < 1) * fit.start[:count]
    touched = (shrinkage.penalties[:, binding] > 0).any(axis=1)
    variances[:count] = np.maximum(variances[:count], touched * smooth_enough)
    return passes.posterior(variances, fit.tolerances.weight_slack)


def _on_whole_claims(
    fit: JointFit, passes: Passes, first: Posterior, tolerance: float, most: int
) -> tuple[Point, Passes, Posterior, bool]:
    """The effects that stay as they are, and a fit of the ordinary terms and mgcv's given those."""
    design, limits = fit.design, fit.restrictions
    shrinkage, start = fit.shrinkage.with_flat(fit.curves.values()), zeros_like(design)
    again = np.isfinite(shrinkage.precision(fit.start * fit.classic))
    start.dense[again] = passes.point.dense[again]
    base = passes.point.plus(start, -1.0)
    shift = limits.rows @ base.dense
    limits = replace(
        limits,
        lower=limits.lower - shift,
        upper=limits.upper - shift,
        prior_mean=limits.prior_mean - limits.prior_rows @ base.dense,
    )
    offset, tries = passes.eta - design.predictor(*start), 2 * fit.classic
    if all(smooth.classic for smooth in fit.smooths):
        few = [term.size <= _FEW_LEVELS for term in design.terms]
        tries[fit.parts_of_terms()[few]] = 2
        shrinkage = replace(shrinkage, least_gain=np.where(fit.classic, 0.0, _CLEAR))
    second = Passes(design, fit.response, shrinkage, limits, offset, start, passes.products)
    variances, settled = first.variances * fit.classic, True
    if fit.classic.any() or fit.response.has_shape:
        claims = fit.response.claims(passes.eta).count.sum()
        second.share = min(UNHEARD / claims, passes.share or 1.0)
        fitted, settled = second.search(variances, tries, most, fit.tolerances, warm=True)
        variances = fitted.variances
    fit.response.limit(second.eta, 0.0)
    fitted = second.posterior(variances, fit.tolerances.weight_slack)
    fitted, done = second.polish(fitted, tolerance, _MOST_POLISHING)
    return base, second, fitted, settled and done


def _edf_from_data(posterior: Posterior, passes: Passes) -> Floats:
    """Each dense column's degrees of freedom, less what constraints and priors supply."""
    limits, active, width = passes.restrictions, posterior.active, passes.design.width
    if not limits.any:
        return posterior.column_edf()
    held = limits.given(active, np.zeros(width))
    covariance = held.covariance(passes.point.dense[active], posterior.information)
    data = posterior.information - np.diag(posterior.precision) - held.precision
    learnt = np.zeros(width)
    learnt[active] = np.sum(covariance * data, axis=1)
    return learnt


def _variances_for_intervals(
    fit: JointFit, passes: Passes, shrinkage: Shrinkage, variances: Floats, loading: Loading | None
) -> Posterior:
    """A variance is uncertain too, and one of zero must not give an interval of no width.

    So each is raised by about the standard error that it would have at zero.
    """
    design, products = fit.design, passes.products
    assert products is not None

    def variance_error(information: Floats) -> float:
        size = max(float(np.linalg.norm(information)), TINY)
        return min(passes.dispersion / size, _MOST_ADDED * fit.response.unit**2)

    def variance_error_of(columns: Floats) -> float:
        """Of a part that gives each column so much of its variance."""
        kept = np.flatnonzero(columns)
        return variance_error(
            products.dense[np.ix_(kept, kept)] * np.sqrt(np.outer(*[columns[kept]] * 2))
        )

    added = [
        variance_error_of(np.divide(1, p, where=p > 0, out=0 * p)) for p in shrinkage.penalties
    ]
    added += [variance_error(block.weight) for block in products.wide]
    for prior in fit.curves.values():
        wider = np.zeros(design.width)
        wider[prior.columns] = 1 / shrinkage.ridge[prior.columns]
        for part in (prior.line, *prior.bends[:1]):
            columns = 1.0 * np.isin(np.arange(design.width), prior.columns[part])
            wider += columns * variance_error_of(columns)
        wider += loading.variances if loading else 0.0
        shrinkage = shrinkage.with_curve(prior.columns, wider[prior.columns])
    # A level with no claims has lost nearly all its weight, which the whole would hardly show.
    information = np.diag(design.ordinary.sandwich(fit.response.weights(passes.eta)))
    stale = np.any(np.diag(products.dense)[: len(information)] > 1.3 * information)
    passes.shrinkage = shrinkage
    return passes.posterior(variances + added, 0.0 if stale else 1.5 * fit.tolerances.weight_slack)


def _covariance(posterior: Posterior, passes: Passes) -> Floats:
    """Of the dense columns. A binding constraint narrows it only if it is on ordinary terms."""
    limits, active, design = passes.restrictions, posterior.active, passes.design
    ordinary = ~limits.rows[:, design.ordinary.width :].any(axis=1)
    bound = limits.rows[ordinary & limits.binding(passes.point.dense)][:, active]
    of_active = posterior.covariance
    if len(bound):
        moved = bound @ of_active
        of_active = (
            of_active - moved.T @ np.linalg.pinv(moved @ bound.T, 1e-10, hermitian=True) @ moved
        )
    covariance = np.zeros((design.width,) * 2)
    covariance[np.ix_(active, active)] = of_active
    return covariance


def _by_term(fit: JointFit, posterior: Posterior) -> list[tuple[Floats, Floats]]:
    """For each multi-level factor: its levels' degrees of freedom, and their squared errors."""
    design, learnt = fit.design, posterior.column_edf()
    spans = design.spans[len(fit.smooths) :]
    edf = {at: learnt[span] for at, span in zip(design.narrow, spans, strict=True)}
    edf |= {at: posterior.level_edf(position) for position, at in enumerate(design.wide)}
    variances = posterior.variances[fit.parts_of_terms()]
    return [(edf[at], v * (1 - edf[at]).clip(0)) for at, v in enumerate(variances)]


def _overlap(fit: JointFit, posterior: Posterior) -> Overlap:
    """From the model with the smooth terms, and the same with them known."""
    design, shrinkage = fit.design, posterior.model.shrinkage
    smooth = np.arange(design.ordinary.width, design.spans[len(fit.smooths) - 1].stop)
    known = posterior.with_priors(shrinkage.with_curve(smooth, np.zeros(len(smooth))))
    ordinary = slice(design.ordinary.width)
    pairs = list(zip(_by_term(fit, posterior), _by_term(fit, known), strict=True))
    return Overlap(
        posterior.covariance[ordinary, ordinary] - known.covariance[ordinary, ordinary],
        [(beside[1] - alone[1]).clip(0) for beside, alone in pairs],
        [
            float(np.clip(1 - beside[0].sum() / max(alone[0].sum(), 1e-9), 0, 1))
            for beside, alone in pairs
        ],
    )


def _terms(fit: JointFit, posterior: Posterior, point: Point, learnt: Floats) -> list[TermEstimate]:
    """The multi-level factors, as yet without their errors."""
    design, model = fit.design, posterior.model
    variances, spans = posterior.variances[fit.parts_of_terms()], design.spans[len(fit.smooths) :]
    freedom = {at: learnt[span].sum() for at, span in zip(design.narrow, spans, strict=True)}
    freedom |= {at: posterior.level_edf(n).sum() for n, at in enumerate(design.wide)}
    z = credibility_factors(design.terms, variances, model.products.weights / model.dispersion)
    return [
        TermEstimate(
            np.full((1, 1), variances[at]), effects[:, None], np.zeros(0), z[at], freedom[at]
        )
        for at, (_, effects) in enumerate(design.levels(*point))
    ]


def _variance_errors(fit: JointFit, posterior: Posterior) -> Floats:
    parts = fit.parts_of_terms()
    if not len(parts):
        return np.zeros(0)
    # A factor whose variance is zero is out of the equations, and has to be put back first.
    variances = posterior.variances.copy()
    narrow = parts[parts < len(fit.shrinkage.penalties)]
    if not variances[narrow].all():
        variances[narrow] = np.maximum(variances[narrow], 1e-4 * fit.start[narrow])
        posterior = Posterior(posterior.model, variances)
    expected = posterior.derivatives(np.ones(len(variances), dtype=bool))[1]
    scale = np.sqrt(np.diag(expected)).clip(1e-150)
    inverse = np.linalg.inv(expected / np.outer(scale, scale) + 1e-9 * np.eye(len(scale)))
    return np.asarray(np.sqrt(np.diag(inverse).clip(0)) / scale)[parts]
