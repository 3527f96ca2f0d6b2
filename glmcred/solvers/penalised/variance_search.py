"""The search for a working model's variances, and for the parts that are worth having.

It is Fisher scoring with no variance below zero, and Newton's method near the peak. A rough part
stays only if it adds its `least_gain` to the restricted log-likelihood.
"""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np
from scipy import linalg

from glmcred._arrays import Floats, Ints
from glmcred.solvers.penalised.curve_shapes import CurvePrior, Shape, average_shapes
from glmcred.solvers.penalised.working_model import Posterior

_MATERIAL = 0.25
"""A curve that moves by less log-likelihood than this is not shown to the next curve at once."""


def best_variance(
    information: Floats, score: Floats, pull: float = 0.0
) -> tuple[float, float, float]:
    """The most likely common variance of some coefficients, by themselves.

    Args:
        information: Theirs, with everything else projected out. A vector if it is diagonal.
        score: Theirs, at zero.
        pull: The log prior lost per unit of variance.

    Returns:
        The variance, the log-likelihood that it gains over zero, and its degrees of freedom.
    """
    sizes = information
    if information.ndim == 2:
        sizes, directions = np.linalg.eigh(information)
        score = score @ directions
    if not sizes.max(initial=0) > 0:
        return 0.0, 0.0, 0.0
    informed = sizes > 1e-9 * sizes.max()
    sizes, score = sizes[informed], score[informed]
    grid = np.geomspace(1e-3, 1e5, 81) / sizes.max()
    odds = np.outer(grid, sizes)
    gains = (grid * ((1 / (1 + odds)) @ score**2) - np.log1p(odds).sum(axis=1)) / 2 - pull * grid
    best = int(np.argmax(gains))
    if gains[best] <= 0:
        return 0.0, 0.0, 0.0
    return float(grid[best]), float(gains[best]), float(np.sum(odds[best] / (1 + odds[best])))


def climb(
    posterior: Posterior, tries: Ints, least: float, swaps: int = 0
) -> tuple[Posterior, bool, int]:
    """Up to eight steps, with parts let in and out between them.

    Returns:
        The posterior, whether no step promises `least` any more, and the `swaps` that are left.
    """
    admit = True
    for _ in range(8):
        posterior, gain = scoring_step(posterior, tries * admit, least)
        if gain > 0.5:  # Parts are judged only near the peak.
            continue
        changed = add_or_drop_parts(posterior, tries, admit=admit)
        if changed is None and swaps:
            changed = swap_rough_parts(posterior, tries)
            swaps = swaps - 1 if changed else 0
        if changed is None and gain < least:
            return posterior, True, swaps
        admit, posterior = changed is not None, changed or posterior
    return posterior, False, swaps


def scoring_step(posterior: Posterior, tries: Ints, least: float) -> tuple[Posterior, float]:
    """One step up the restricted likelihood, and the gain that was expected of it.

    No step is taken for a gain under `least`. A wide factor with no `tries` stays out.
    """
    variances, count = posterior.variances, len(posterior.model.shrinkage.penalties)
    if not len(variances):
        return posterior, 0.0
    gradient, expected, observed = posterior.derivatives((variances > 0) | (tries > 0))
    wide = np.arange(len(variances)) >= count
    open_ = (variances > 0) | (wide & (gradient > 0) & (tries > 0))
    free = np.flatnonzero(open_ & (np.diag(expected) > 0))
    if not len(free):
        return posterior, 0.0
    scale = np.sqrt(np.diag(expected)[free])
    slope, start = gradient[free] / scale, variances[free] * scale
    expected, observed = (
        m[np.ix_(free, free)] / np.outer(scale, scale) for m in (expected, observed)
    )
    sizes, directions = np.linalg.eigh(expected)
    root = directions * np.sqrt(sizes.clip(1e-6))
    end, gain = _bounded_step(root.T, slope, start)
    if gain < 2:
        inverse = np.linalg.inv(root)
        ratios, directions = np.linalg.eigh(inverse @ observed @ inverse.T)
        end, gain = _bounded_step((root @ directions * np.sqrt(ratios.clip(0.3))).T, slope, start)
    if gain < least:
        return posterior, gain
    end[end < 1e-4] = 0
    for share in (1.0, 0.5, 0.2, 0.05):
        tried = variances.copy()
        tried[free] = (start + share * (end - start)) / scale
        try:
            moved = Posterior(posterior.model, tried)
        except np.linalg.LinAlgError:
            if share < 1:
                raise
            continue
        if moved.value > posterior.value:
            return moved, gain
    return posterior, 0.0


def add_or_drop_parts(posterior: Posterior, tries: Ints, *, admit: bool) -> Posterior | None:
    """Drop parts that gain too little, or else admit some that would gain enough; None if neither.

    The parts of one term stand in for each other, so only one of them changes at a time. `tries`
    is how often each part may still be admitted, and is counted down.
    """
    shrinkage, variances = posterior.model.shrinkage, posterior.variances.copy()
    parts = np.arange(len(shrinkage.penalties))
    changes: dict[int, tuple[float, int, float]] = {}

    def offer(part: int, margin: float, variance: float) -> None:
        owner = int(shrinkage.owner[part])
        if margin > changes.get(owner, (0.0,))[0]:
            changes[owner] = (margin, part, variance)

    for part in parts[(variances[parts] > 0) & (shrinkage.least_gain[parts] > 0)]:
        gain = posterior.gain(np.flatnonzero(shrinkage.penalties[part]))
        offer(part, shrinkage.least_gain[part] - gain, 0.0)
    if admit and not changes:
        for part in parts[(variances[parts] == 0) & (tries[parts] > 0)]:
            variance, gain = _entry(posterior, part)
            offer(part, gain - shrinkage.least_gain[part] - 0.01, variance)
    for _, part, variance in changes.values():
        variances[part] = variance
        tries[part] -= variance > 0
    return Posterior(posterior.model, variances) if changes else None


def _bounded_step(root: Floats, slope: Floats, start: Floats) -> tuple[Floats, float]:
    """The peak over x ≥ 0 of a quadratic whose curvature is root' root, and the rise to it."""
    from scipy.optimize import nnls

    end = nnls(root, root @ start + np.linalg.solve(root.T, slope), maxiter=50 * len(start))[0]
    return end, float(slope @ (end - start) - np.sum((root @ (end - start)) ** 2) / 2)


def _entry(posterior: Posterior, part: int) -> tuple[float, float]:
    """For a dense part that is out, the variance that it would take alone, and its gain."""
    shrinkage = posterior.model.shrinkage
    out = posterior.variances[: len(shrinkage.penalties)] == 0
    held = (shrinkage.penalties[out] > 0).sum(axis=0)
    columns = np.flatnonzero((shrinkage.penalties[part] > 0) & (held == 1))
    if not len(columns):
        return 0.0, 0.0
    information, score = posterior.evidence(columns)
    scale = shrinkage.penalties[part, columns] ** -0.5
    information, score = information * np.outer(scale, scale), score * scale
    if score @ score < np.trace(information) and len(columns) > 100:
        return 0.0, 0.0
    return best_variance(information, score, shrinkage.pull[part])[:2]


def swap_rough_parts(posterior: Posterior, tries: Ints) -> Posterior | None:
    """Drop rough parts whose work the rest of their term can do; None if there are none.

    With the other variances held, a part that carries a whole curve seems indispensable. Here the
    term's other parts, those that are out included, are allowed to take over.
    """
    shrinkage, variances = posterior.model.shrinkage, posterior.variances.copy()
    count = len(shrinkage.penalties)
    least, owner = shrinkage.least_gain[:count], shrinkage.owner[:count]
    for term in np.unique(owner[(variances[:count] > 0) & (least >= 1)]):
        on = (owner == term) & (variances[:count] > 0)
        parts = np.flatnonzero(on | (owner == term) & (least < 1) & (tries[:count] > 0))
        if len(parts) < 2:
            continue
        columns = np.flatnonzero(shrinkage.penalties[parts].any(axis=0))
        member, price = shrinkage.penalties[np.ix_(parts, columns)], least[parts]
        evidence, pull, now = posterior.evidence(columns), shrinkage.pull[parts], variances[parts]
        best = _alone(*evidence, member, now, 0)[0] - float(price @ (now > 0) + pull @ now)
        for rough in np.flatnonzero((now > 0) & (price >= 1)):
            start = np.maximum(now, now[rough]) * (np.arange(len(parts)) != rough)
            value, settled = _alone(*evidence, member, start, 12)
            value -= float((price * (settled > 0) + pull * settled).sum())
            if value > best:
                best, variances[parts] = value, settled
    same = np.array_equal(variances, posterior.variances)
    return None if same else Posterior(posterior.model, variances)


def _alone(
    information: Floats, score: Floats, member: Floats, variances: Floats, updates: int
) -> tuple[float, Floats]:
    """One term's log-likelihood and variances, after some of Fellner and Schall's updates."""
    for number in range(updates + 1):
        kept = np.flatnonzero(variances @ member)
        if not len(kept):
            return 0.0, variances
        root = np.sqrt((variances @ member)[kept])
        whitened = information[np.ix_(kept, kept)] * np.outer(root, root) + np.eye(len(kept))
        factor = linalg.cho_factor(whitened, check_finite=False)
        inverse = linalg.cho_solve(factor, np.eye(len(kept)), check_finite=False)
        mode = inverse @ (root * score[kept])
        if number < updates:
            edf = member[:, kept] @ (1 - np.diag(inverse))
            variances = variances * (member[:, kept] @ mode**2) / edf.clip(1e-12) * (edf > 0.05)
    return float(mode @ (root * score[kept]) / 2 - np.log(np.diag(factor[0])).sum()), variances


def average_curves(
    posterior: Posterior, priors: Mapping[int, CurvePrior], unit: float
) -> tuple[Posterior, dict[int, Shape], float]:
    """Average each curve in turn over its shapes, with the other terms integrated out.

    Each then gets the normal prior that has its averaged variances and gives its averaged mean.

    Returns:
        The posterior, each curve's shape, and the log-likelihood by which any has moved at most.
    """
    shrinkage, shapes, furthest = posterior.model.shrinkage, {}, 0.0
    for block, prior in priors.items():
        information, score = posterior.evidence(prior.columns)
        shape = shapes[block] = average_shapes(information, score, prior, unit)
        mean, variances = shape.mean, shape.variances
        tilt = information @ mean - score + mean / np.where(variances > 0, variances, 1.0)
        shrinkage = shrinkage.with_curve(prior.columns, variances, tilt * (variances > 0))
        move = mean - posterior.mode.dense[prior.columns]
        moved = float(move @ information @ move) / 2
        was_flat = not np.isin(prior.columns, posterior.active).any()
        furthest = max(furthest, moved)
        if moved > _MATERIAL or was_flat == variances.any():
            posterior = posterior.with_priors(shrinkage)
    if shrinkage is not posterior.model.shrinkage:
        posterior = posterior.with_priors(shrinkage)
    return posterior, shapes, furthest
