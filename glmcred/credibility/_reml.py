"""Credibility models as linear mixed models, fitted by the shared solver."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from glmcred._arrays import Floats, Ints, renumber
from glmcred.credibility._experience import Experience
from glmcred.credibility.result import report
from glmcred.errors import ConvergenceWarning, DataError

if TYPE_CHECKING:
    from glmcred.solvers.likelihood.lmm import LmmSolution


def mixed_model(
    experience: Experience,
    factors: Sequence[Ints],
    notes: list[str],
    *,
    fixed: Floats | None = None,
    varying: Floats | None = None,
    correlated: bool = True,
    relative: Sequence[float] | None = None,
) -> "LmmSolution":
    """Fit `fixed` columns, and `varying` ones for each factor; both default to an intercept.

    Effects are returned for the levels that occur, in order.
    """
    from glmcred.linalg.effects import RandomTerm
    from glmcred.linalg.matrix import DesignMatrix
    from glmcred.solvers.likelihood.lmm import fit_lmm

    terms = []
    for factor in factors:
        codes, used = renumber(factor, int(factor.max()) + 1)
        terms.append(RandomTerm(codes, len(used), varying, correlated))
    design = DesignMatrix.from_dense(np.ones((len(factors[0]), 1)) if fixed is None else fixed)
    solution = fit_lmm(design, experience.ratio, experience.weight, terms, relative=relative)
    if not solution.converged:
        report(notes, "REML did not converge; try a moment estimator.", ConvergenceWarning)
    return solution


def intercept_variances(
    experience: Experience, factors: Sequence[Ints], notes: list[str], known: float | None = None
) -> tuple[float, Floats]:
    """The REML within variance, and each factor's variance; about a `known` mean if given."""
    fixed = None
    if known is not None:
        experience = experience.with_ratio(experience.ratio - known)
        fixed = np.empty((len(experience.ratio), 0))
    solution = mixed_model(experience, factors, notes, fixed=fixed)
    return solution.residual, np.array([term.covariance[0, 0] for term in solution.terms])


def coefficient_covariance(
    experience: Experience, design: Floats, notes: list[str], *, correlated: bool = True
) -> tuple[float, Floats]:
    """The REML within variance, and the covariance of each group's coefficients of `design`."""
    solution = mixed_model(
        experience, [experience.owner], notes, fixed=design, varying=design, correlated=correlated
    )
    covariance = solution.terms[0].covariance
    if np.linalg.eigvalsh(covariance)[0] <= 1e-10 * covariance.max():
        notes.append("The between covariance is singular: some combination has no variance.")
    return solution.residual, covariance


def require_scatter(experience: Experience, within: float) -> None:
    """A mixed model's variances are relative to the within variance, which must not be zero."""
    if within <= 1e-24 * np.mean(experience.weight * experience.ratio**2):
        raise DataError(
            f"Column {experience.column!r} is fitted exactly by its groups, which leaves no within "
            "variance to weigh the others against."
        )
