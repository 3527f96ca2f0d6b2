"""Profile-likelihood intervals for the variances and for the family's parameters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
from scipy.special import chdtri

from glmcred._arrays import Floats
from glmcred._messages import listing, warn
from glmcred.errors import ConvergenceWarning
from glmcred.families.base import Family
from glmcred.families.parameters import Parameter
from glmcred.inference.models import (
    BY_CREDIBILITY,
    conditional_regression,
    credibility_steps,
    fitted_regression,
)
from glmcred.inference.profile import Profile, laplace_surface, lmm_surface, transformed
from glmcred.solvers.effects import Effects
from glmcred.solvers.elimination import Pattern
from glmcred.solvers.gaussian import linear_model
from glmcred.solvers.laplace import Laplace
from glmcred.solvers.lmm import Lmm
from glmcred.tariff.tables import normal_quantile

if TYPE_CHECKING:
    from glmcred.fitting.result import Fit

Limits = tuple[float, float]
Profiler = Callable[[Pattern, Floats], tuple[Profile, int]]
"""From a pattern and its θ: the profile, and the coordinate at which θ starts."""

_FAR = 20.0
"""On a parameter's unbounded scale, a profile that has not fallen by this distance never will."""


def variance_intervals(fit: Fit, alpha: float = 0.05) -> pd.DataFrame:
    """Each of `fit.variances`, and the values that a likelihood-ratio test would not reject."""
    z, estimates = normal_quantile(alpha), fit.variances
    limits: list[Limits] = []
    if fit.method == "laplace":
        limits = _term_limits(fit, lambda *given: _laplace_profile(fit, *given), z)
    elif fit.method == "lmm":
        unit = _unit(fit)
        relative = _term_limits(fit, lambda *given: (_gaussian_profile(fit, *given), 0), z)
        limits = [(low * unit**2, high * unit**2) for low, high in relative]
        limits.append(_residual_limits(fit, z))
    elif fit.method in BY_CREDIBILITY:
        limits = _sweep_limits(fit, z)
    elif "residual" in estimates:
        fit._need_dispersion("an interval")
        freedom, variance = fit.nobs - fit.edf, fit.dispersion
        low, high = variance * freedom / chdtri(freedom, [alpha / 2, 1 - alpha / 2])
        given = "dispersion" not in fit._problem.plan.options.family.free
        limits = [(variance, variance) if given else (low, high)]
    return _table(fit, estimates, limits)


def family_intervals(fit: Fit, alpha: float = 0.05) -> pd.DataFrame:
    """Each parameter of the family that was estimated, with its profile-likelihood interval.

    Only "laplace" and the linear mixed model allow here for the uncertainty of the levels.
    """
    fit._need_dispersion("an interval")
    z, family = normal_quantile(alpha), fit.family
    estimates = pd.Series({name: family.parameters[name] for name in family.free}, dtype=float)
    if not family.free:
        return _table(fit, estimates, [])
    if fit.method == "lmm":
        return _table(fit, estimates, [_residual_limits(fit, z)])
    if fit.method == "laplace":
        model = _marginal(fit, fit._problem.pattern)
        point = np.append(_fixed_part(fit), _theta(fit))
    else:
        # A two-stage fit finds a family's parameters before it has any relativities.
        before = fit.method == "two_stage" and fit._solution.loglik is not None
        regression = fitted_regression(fit) if before else conditional_regression(fit)
        model, point = Laplace(regression, family), _fixed_part(fit)
    profile, limits = _shape_profile(model, point), []
    for at, declared in enumerate(_declared(family), model.shape.start):
        peak = profile.point[at]
        low, high = profile.limits(at, z, peak - _FAR, min(peak + _FAR, declared.pack(1e300)))
        limits.append(
            (
                declared.lower if low == -np.inf else declared.unpack(low),
                declared.upper if high == np.inf else declared.unpack(high),
            )
        )
    return _table(fit, estimates, limits)


def _shape_profile(model: Laplace, point: Floats) -> Profile:
    """With a coordinate for each of the family's parameters, which its own packing may mix."""
    family: Any = model.family
    declared, surface = _declared(family), laplace_surface(model)
    apart = np.array([each.pack(family.parameters[each.name]) for each in declared])
    if np.allclose(apart, family.pack()):
        return Profile(surface, point)

    def packed(shape: Floats) -> Floats:
        values = {each.name: each.unpack(x) for each, x in zip(declared, shape, strict=True)}
        return np.asarray(family.at(**values).pack())

    point = point.copy()
    point[model.shape] = apart
    return Profile(transformed(surface, model.shape, packed), point)


def _table(fit: Fit, estimates: pd.Series, limits: list[Limits]) -> pd.DataFrame:
    lower, upper = np.reshape(limits, (-1, 2)).T
    if fit._problem.plan.options.variance == "moments":
        # Such an estimate is not at the likelihood's peak, and its interval should still hold it.
        lower, upper = np.minimum(lower, estimates), np.maximum(upper, estimates)
    table = pd.DataFrame({"estimate": estimates, "lower": lower, "upper": upper})
    if len(failed := table.index[table.isna().any(axis=1)]):
        warn(
            f"The profile likelihood of {listing(failed)} could not be followed, so a limit is "
            "missing. Check that the fit has converged.",
            ConvergenceWarning,
        )
    return table


def _declared(family: Family) -> list[Parameter]:
    """The free parameters, each with its range and its unbounded scale."""
    owner: Any = getattr(family, "inner", family)
    return [owner.declared[name] for name in family.free]


def _fixed_part(fit: Fit) -> Floats:
    solution = fit._solution
    return np.concatenate([solution.coefficients, solution.zero_coefficients, fit.family.pack()])


def _theta(fit: Fit) -> Floats:
    """θ, with its signs turned so that no standard deviation is negative."""
    effects, point = fit._problem.pattern.effects, fit._solution.point
    assert point is not None
    theta = dict(zip(effects.entries, point[-len(effects.entries) :], strict=True))
    return np.array([-entry if theta[b, b] < 0 else entry for (_, b), entry in theta.items()])


def _unit(fit: Fit) -> float:
    """The standard deviation that a linear mixed model's θ is relative to."""
    return float(np.sqrt(fit.dispersion))


def _marginal(fit: Fit, pattern: Pattern) -> Laplace:
    regression, solution = fitted_regression(fit), fit._solution
    model = Laplace(regression, solution.family, pattern)
    _, slopes = solution.family.derivatives(regression.observations, solution.eta, solution.zeta, 2)
    model.typical = pattern.effects.typical(np.abs(pattern.effects.by_unit(slopes[1])))
    return model


def _laplace_profile(fit: Fit, pattern: Pattern, theta: Floats) -> tuple[Profile, int]:
    model = _marginal(fit, pattern)
    return Profile(laplace_surface(model), np.append(_fixed_part(fit), theta)), model.theta.start


def _gaussian_profile(fit: Fit, pattern: Pattern, theta: Floats) -> Profile:
    variance = fit._problem.plan.options.variance
    model = linear_model(fit._problem.regression, pattern, reml=variance != "ml")
    if variance != "moments":
        return Profile(lmm_surface(model, _unit(fit)), np.append(theta, 0.0))
    return _peak_profile(model, _unit(fit))


def _peak_profile(model: Lmm, unit: float) -> Profile:
    """The profile of a model with random intercepts only, whose peak is yet to be found."""
    peak = model.solution(model.maximise())
    spread = np.sqrt(peak.residual) / unit
    return Profile(lmm_surface(model, unit), np.append(np.abs(peak.theta) * spread, np.log(spread)))


def _residual_limits(fit: Fit, z: float) -> Limits:
    profile = _gaussian_profile(fit, fit._problem.pattern, _theta(fit))
    low, high = np.exp(profile.limits(len(profile.point) - 1, z, -_FAR, _FAR)) * _unit(fit)
    return low**2, high**2


def _variance_limits(profile: Profile, at: int, z: float, scale: float) -> Limits:
    """For the variance whose root is `scale` times the coordinate `at`."""
    low, high = np.maximum(profile.limits(at, z, 0.0, np.inf), 0.0) * scale
    return low**2, high**2


def _term_limits(fit: Fit, profiler: Profiler, z: float) -> list[Limits]:
    pattern, theta = fit._problem.pattern, _theta(fit)
    effects, limits, shared = pattern.effects, [], None
    for index, (term, members) in enumerate(zip(effects.terms, effects.members, strict=True)):
        for column, tier in enumerate(members):
            if term.correlated and term.width > 1:
                turned, start, scale = _leading(effects, theta, index, column)
                profile, first = profiler(Pattern(turned), start)
                tier = members[0]
            else:
                profile, first = shared = shared or profiler(pattern, theta)
                scale = float(effects.bases[index][column, column])
            at = first + effects.entries.index((tier, tier))
            limits.append(_variance_limits(profile, at, z, scale))
    return limits


def _leading(
    effects: Effects, theta: Floats, index: int, column: int
) -> tuple[Effects, Floats, float]:
    """The same model, written so that one column's standard deviation is its term's first θ.

    Returns the effects, their θ, and the factor from that θ to the standard deviation.
    """
    term, members = effects.terms[index], effects.members[index]
    assert term.columns is not None
    order = [column, *(other for other in range(term.width) if other != column)]
    columns = term.columns[:, order]
    # This basis leaves nothing for Effects to whiten, and its first row has one entry.
    scales = np.sqrt(np.mean(columns**2, axis=0))
    gram = (columns / scales).T @ (columns / scales) / len(columns)
    basis = np.linalg.cholesky(np.linalg.inv(gram)) / scales[:, None]
    terms = list(effects.terms)
    terms[index] = replace(term, columns=columns @ basis)
    root = np.linalg.qr(np.linalg.solve(basis, effects.blocks(theta)[index][order]).T)[1].T
    root = root * np.where(np.diag(root) < 0, -1, 1)
    turned = [
        root[a - members[0], b - members[0]] if a in members else entry
        for (a, b), entry in zip(effects.entries, theta, strict=True)
    ]
    return Effects(terms), np.array(turned), float(basis[0, 0])


def _sweep_limits(fit: Fit, z: float) -> list[Limits]:
    """From the last sweep's linear mixed models, with the ordinary factors taken as known."""
    limits = []
    for step in credibility_steps(fit):
        model = step.model(step.terms)
        peak = model.solution(model.maximise())
        unit = float(np.sqrt(peak.residual))
        profile = Profile(lmm_surface(model, unit), np.append(np.abs(peak.theta), 0.0))
        scale = unit / float(peak.coefficients[0])
        limits += [_variance_limits(profile, at, z, scale) for at in range(len(step.terms))]
    return limits
