"""How good the prices are: comparisons of models, and diagnostics on hold-out data."""

from glmcred.assessment.comparison import Comparison, compare
from glmcred.assessment.diagnostics import (
    actual_vs_expected,
    deviance,
    double_lift,
    gini,
    lift,
    lorenz,
)

__all__ = [
    "Comparison",
    "actual_vs_expected",
    "compare",
    "deviance",
    "double_lift",
    "gini",
    "lift",
    "lorenz",
]
