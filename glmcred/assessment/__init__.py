"""How good the prices are: comparisons, diagnostics, rate reviews and the traditional methods."""

from typing import TYPE_CHECKING

from glmcred._lazy import loader

# This one cannot wait, since importing its module would hide the function of the same name.
from glmcred.assessment.impact import Impact, impact

if TYPE_CHECKING:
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

_HOMES = {
    "Comparison": "result",
    "Exploration": "exploration",
    "Monitoring": "monitoring",
    "RateChange": "sign_off",
    "TraditionalFit": "traditional",
    "actual_vs_expected": "diagnostics",
    "compare": "comparison",
    "deviance": "diagnostics",
    "double_lift": "diagnostics",
    "explore": "exploration",
    "gini": "diagnostics",
    "lift": "diagnostics",
    "lorenz": "diagnostics",
    "minimum_bias": "traditional",
    "monitor": "monitoring",
    "one_way": "traditional",
    "rate_adequacy": "adequacy",
    "rate_change": "sign_off",
}

if not TYPE_CHECKING:
    __getattr__ = loader(__name__, __all__, _HOMES)


def __dir__() -> list[str]:
    return list(__all__)
