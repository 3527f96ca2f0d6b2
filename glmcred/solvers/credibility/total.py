"""Credibility shares a total out, and does not change it."""

from __future__ import annotations

import numpy as np

from glmcred._arrays import Floats
from glmcred.solvers.regression import Regression, Solution


def total_shift(regression: Regression, plain: Solution, rates: Floats) -> float:
    """The log of the factor that gives `rates` the total of `plain`, the ordinary terms' own fit.

    Only a Poisson GLM restores that total by itself. Under other families, shrunken relativities
    in the offset can move it far.
    """
    weight = regression.observations.weight
    return float(np.log(weight @ plain.family.mean(plain.eta, plain.zeta) / (weight @ rates)))
