"""Motor insurance tariffs: GLMs for ordinary factors, credibility for multi-level ones."""

import logging
from typing import TYPE_CHECKING

from glmcred._lazy import loader
from glmcred._version import __version__
from glmcred.errors import GlmcredError, GlmcredWarning

if TYPE_CHECKING:
    from glmcred import (
        assessment,
        credibility,
        errors,
        families,
        inference,
        plots,
        ratemaking,
        workbench,
    )
    from glmcred.assessment.comparison import compare
    from glmcred.fitting.api import fit
    from glmcred.fitting.result import Fit
    from glmcred.io.reader import read
    from glmcred.portfolio.extracts import prepare
    from glmcred.portfolio.simulation import simulate
    from glmcred.selection.api import search
    from glmcred.selection.simplify import simplify
    from glmcred.selection.suggestions import suggest_terms
    from glmcred.tariff.core import Tariff, load

__all__ = [
    "Fit",
    "GlmcredError",
    "GlmcredWarning",
    "Tariff",
    "__version__",
    "assessment",
    "compare",
    "credibility",
    "errors",
    "families",
    "fit",
    "inference",
    "load",
    "plots",
    "prepare",
    "ratemaking",
    "read",
    "search",
    "simplify",
    "simulate",
    "suggest_terms",
    "workbench",
]

# Each name loads on first use, so that the command line answers before pandas is imported.
_HOMES = {
    "Fit": "fitting.result",
    "Tariff": "tariff.core",
    "compare": "assessment.comparison",
    "fit": "fitting.api",
    "load": "tariff.core",
    "prepare": "portfolio.extracts",
    "search": "selection.api",
    "suggest_terms": "selection.suggestions",
    "read": "io.reader",
    "simplify": "selection.simplify",
    "simulate": "portfolio.simulation",
}

logging.getLogger(__name__).addHandler(logging.NullHandler())

__getattr__ = loader(__name__, __all__, _HOMES)


def __dir__() -> list[str]:
    return list(__all__)
