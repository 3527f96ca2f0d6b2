"""When each solver stops, and what it takes for rounding. Smooth terms have `passes.Tolerances`."""

from __future__ import annotations

from typing import NamedTuple


class Predictors(NamedTuple):
    """The largest move in a linear predictor at which a GLM stops.

    Newton's method doubles its digits at each step, so the error left is about the square.
    """

    final: float = 1e-5
    """Ten digits, which is more than the iteration's own tolerance can see."""
    start: float = 1e-2
    """Four digits, for a fit that a later one starts from."""


class Gains(NamedTuple):
    """The log-likelihood that a further step must promise, or a search stops.

    A promise of g leaves each estimate about √(2 g) of its standard error from the peak.
    """

    linear_mixed: float = 1e-14
    """It works on sums, so steps are cheap, and it must reproduce Bühlmann-Straub's digits."""
    refit: float = 1e-11
    """Inside the iteration, which would otherwise take this error for a change of its own."""
    regression: float = 1e-10
    """With no random effects, Newton's method gets here in a step or two more than to 1e-3."""
    laplace: float = 1e-7
    """Each step costs a mode. This leaves under a thousandth of a standard error."""
    estimated: float = 1e-5
    """Where the log-determinant comes from random probes, or a shape will be revised again."""
    rough: float = 1e-3
    """For a start, or a test statistic: under a twentieth of a standard error."""
    last_step_follows: float = 0.01
    """For prices alone, where each step is dear and the solution takes one more at little cost."""


class Decrements(NamedTuple):
    """Twice the gain that a Newton step on the random effects promises."""

    mode: float = 1e-13
    """The log-determinant is not stationary at the mode, so its error is the root of this."""
    effects_only: float = 1e-6
    """Enough where no log-determinant is taken, since the last step is still added."""


class Rounding(NamedTuple):
    """Shares of a quantity's size below which a difference is put down to double precision."""

    likelihood: float = 1e-13
    """A sum over rows: some hundreds of units in the last place."""
    curvature: float = 1e-12
    """An eigenvalue of a matrix with a unit diagonal, which a factorisation can just resolve."""


PREDICTORS, GAINS, DECREMENTS, ROUNDING = Predictors(), Gains(), Decrements(), Rounding()

TINY = 1e-300
"""A floor that keeps a quotient or a logarithm finite, and changes no value that matters."""
