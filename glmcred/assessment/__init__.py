"""How good the prices are: comparisons, diagnostics, rate reviews and the traditional methods."""

from glmcred.assessment.adequacy import rate_adequacy
from glmcred.assessment.comparison import compare
from glmcred.assessment.diagnostics import (
    actual_vs_expected,
    deviance,
    double_lift,
    gini,
    lift,
    lorenz,
)
from glmcred.assessment.impact import Impact, impact
from glmcred.assessment.result import Comparison
from glmcred.assessment.traditional import TraditionalFit, minimum_bias, one_way

__all__ = [
    "Comparison",
    "Impact",
    "TraditionalFit",
    "actual_vs_expected",
    "compare",
    "deviance",
    "double_lift",
    "gini",
    "impact",
    "lift",
    "lorenz",
    "minimum_bias",
    "one_way",
    "rate_adequacy",
]
