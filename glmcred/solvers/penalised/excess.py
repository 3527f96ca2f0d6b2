"""Who bears the excess of the large claims, once the curves are fitted to limited ones."""

from __future__ import annotations

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from glmcred._arrays import Floats
from glmcred.solvers.credibility.large_claims import ExcessShares
from glmcred.solvers.penalised.joint import JointFit
from glmcred.solvers.penalised.passes import SCREENING, Passes
from glmcred.solvers.penalised.variance_search import average_curves, climb
from glmcred.solvers.penalised.working_model import Point, Posterior, WorkingModel, zeros_like
from glmcred.solvers.restrictions import Restrictions

_ROUNDS = 2
"""Of averaging the curves in turn. The second sees what the others have taken."""


class Loading(NamedTuple):
    """What the large claims add to the curves. The arrays are by dense column."""

    effects: Floats
    variances: Floats
    """Of their prior."""
    learnt: Floats
    parts: dict[int, list[str]]
    """By block."""


def curve_loadings(fit: JointFit, passes: Passes) -> Loading | None:
    """The curves of the `ExcessShares`, times the excess's share of the total, if there are any.

    The ordinary terms and the small factors are in the model, so that no curve stands in for one.
    """
    design, limited = fit.design, fit.response.limited
    weights = fit.response.weights(passes.eta)
    in_curve, body = np.zeros((2, design.width))
    limits, count = passes.restrictions, fit.regression.observations.count
    ruled = np.vstack([limits.rows, limits.prior_rows])
    for prior in fit.curves.values():
        in_curve[prior.columns] = 1
        if not ruled[:, prior.columns].any():  # The common slope could break a curve's own rule.
            body[prior.columns] = passes.point.dense[prior.columns]
    tail = ExcessShares.of(fit.response.family, limited, weights, count, design.predictor(body))
    if limited is None or tail is None or not fit.curves or passes.products is None:
        return None
    # A few claims cannot place a step or a spike.
    curves = {at: prior.smooth for at, prior in fit.curves.items()}
    start, score = zeros_like(design), (tail.amount - weights) / tail.dispersion
    model = WorkingModel(
        design,
        passes.products,
        tail.dispersion,
        start,
        Point(design.dense_scores(score), start.wide),
        _room_in_constraints(
            passes.restrictions, passes.point.dense, limited.steady_excess, design.ordinary.width
        ),
        fit.shrinkage,
    )
    owner = fit.shrinkage.owner
    narrow = (owner >= len(fit.smooths)) & (owner < len(design.spans))
    posterior, tries = Posterior(model, fit.start * narrow), narrow.astype(np.intp)
    for _ in range(_ROUNDS):
        posterior = climb(posterior, tries, SCREENING.min_gain)[0]
        posterior, shapes, _ = average_curves(posterior, curves, 1.0)
    shrinkage = posterior.model.shrinkage
    mode = posterior.direction(
        start, model.score._replace(dense=model.score.dense + shrinkage.tilt)
    )
    return Loading(
        in_curve * limited.steady_excess * (mode.dense + tail.slope * body),
        in_curve * limited.steady_excess**2 / np.where(in_curve > 0, shrinkage.ridge, 1.0),
        in_curve * limited.steady_excess * posterior.column_edf(),
        {at: shape.parts for at, shape in shapes.items()},
    )


def _room_in_constraints(
    limits: Restrictions, point: Floats, share: float, ordinary: int
) -> Restrictions:
    """What the constraints and priors allow a move of the smooth terms, `share` times as long."""
    values, moving = limits.rows @ point, share * (np.arange(len(point)) >= ordinary)
    return replace(
        limits,
        rows=limits.rows * moving,
        lower=np.minimum(limits.lower - values, 0.0),
        upper=np.maximum(limits.upper - values, 0.0),
        prior_rows=limits.prior_rows * moving,
        prior_mean=0 * limits.prior_mean,
    )
