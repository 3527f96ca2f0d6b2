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
from glmcred.assessment.exploration import Exploration, explore
from glmcred.assessment.impact import Impact, impact
from glmcred.assessment.monitoring import Monitoring, monitor
from glmcred.assessment.result import Comparison
from glmcred.assessment.sign_off import RateChange, rate_change
from glmcred.assessment.traditional import TraditionalFit, minimum_bias, one_way

__all__ = [
    "Comparison",
    "Exploration",
    "Impact",
    "Monitoring",
    "RateChange",
    "TraditionalFit",
    "actual_vs_expected",
    "compare",
    "deviance",
    "double_lift",
    "explore",
    "gini",
    "impact",
    "lift",
    "lorenz",
    "minimum_bias",
    "monitor",
    "one_way",
    "rate_adequacy",
    "rate_change",
]
