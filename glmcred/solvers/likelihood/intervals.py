"""Profile-likelihood intervals for variances and for a family's parameters."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from glmcred._arrays import Floats
from glmcred.families.base import Family
from glmcred.families.parameters import Parameter
from glmcred.linalg.conjugate import pattern_of_any_size
from glmcred.linalg.effects import Effects
from glmcred.linalg.elimination import Pattern
from glmcred.solvers.likelihood.laplace import Laplace
from glmcred.solvers.likelihood.lmm import Lmm
from glmcred.solvers.likelihood.profile import (
    LikelihoodProfile,
    laplace_surface,
    lmm_surface,
    transformed,
)

Limits = tuple[float, float]
Profiler = Callable[[Pattern, Floats], tuple[LikelihoodProfile, int]]
"""From a pattern and its θ: the profile, and the coordinate at which θ starts."""

FAR = 20.0
"""On a parameter's unbounded scale, a profile that has not fallen by this distance never will."""


def shape_limits(model: Laplace, point: Floats, z: float) -> list[Limits]:
    """The interval of each free parameter of the model's family, about the peak at `point`."""
    profile, limits = _shape_profile(model, point), []
    for at, declared in enumerate(_free_parameters(model.family), model.shape.start):
        peak = profile.point[at]
        low, high = profile.limits(at, z, peak - FAR, min(peak + FAR, declared.pack(1e300)))
        limits.append(
            (
                declared.lower if low == -np.inf else declared.unpack(low),
                declared.upper if high == np.inf else declared.unpack(high),
            )
        )
    return limits


def positive_theta(effects: Effects, point: Floats | None) -> Floats:
    """The θ that ends a point, with its signs turned so that no standard deviation is negative."""
    assert point is not None
    theta = dict(zip(effects.entries, point[-len(effects.entries) :], strict=True))
    return np.array([-entry if theta[b, b] < 0 else entry for (_, b), entry in theta.items()])


def _shape_profile(model: Laplace, point: Floats) -> LikelihoodProfile:
    """With a coordinate for each of the family's parameters, which its own packing may mix."""
    family: Any = model.family
    declared, surface = _free_parameters(family), laplace_surface(model)
    apart = np.array([each.pack(family.parameters[each.name]) for each in declared])
    if np.allclose(apart, family.pack()):
        return LikelihoodProfile(surface, point)

    def packed(shape: Floats) -> Floats:
        values = {each.name: each.unpack(x) for each, x in zip(declared, shape, strict=True)}
        return np.asarray(family.at(**values).pack())

    point = point.copy()
    point[model.shape] = apart
    return LikelihoodProfile(transformed(surface, model.shape, packed), point)


def _free_parameters(family: Family) -> list[Parameter]:
    """The free parameters, each with its range and its unbounded scale."""
    owner: Any = getattr(family, "inner", family)
    return [owner.declared[name] for name in family.free]


def variance_limits(profile: LikelihoodProfile, at: int, z: float, scale: float) -> Limits:
    """For the variance whose root is `scale` times the coordinate `at`."""
    low, high = np.maximum(profile.limits(at, z, 0.0, np.inf), 0.0) * scale
    return low**2, high**2


def term_limits(pattern: Pattern, theta: Floats, profiler: Profiler, z: float) -> list[Limits]:
    """The interval of each variance of each random term."""
    effects, limits, shared = pattern.effects, [], None
    for index, (term, members) in enumerate(zip(effects.terms, effects.members, strict=True)):
        for column, tier in enumerate(members):
            if term.correlated and term.width > 1:
                turned, start, scale = _leading(effects, theta, index, column)
                profile, first = profiler(pattern_of_any_size(turned), start)
                tier = members[0]
            else:
                profile, first = shared = shared or profiler(pattern, theta)
                scale = float(effects.bases[index][column, column])
            at = first + effects.entries.index((tier, tier))
            limits.append(variance_limits(profile, at, z, scale))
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


def peak_profile(model: Lmm, unit: float) -> LikelihoodProfile:
    """The profile of a model with random intercepts only, whose peak is yet to be found."""
    peak = model.solution(model.maximise())
    spread = np.sqrt(peak.residual) / unit
    return LikelihoodProfile(
        lmm_surface(model, unit), np.append(np.abs(peak.theta) * spread, np.log(spread))
    )
