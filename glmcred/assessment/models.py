"""What the assessment functions accept as a model."""

from __future__ import annotations

from typing import TypeAlias

from glmcred.assessment.traditional import TraditionalFit
from glmcred.errors import ModelError
from glmcred.fitting.result import Fit
from glmcred.tariff.core import Tariff

AnyModel: TypeAlias = Fit | Tariff | TraditionalFit
"""A tariff, or anything that has one."""


def tariff_of(model: object) -> Tariff:
    """The tariff of a fit, or the tariff itself."""
    tariff = getattr(model, "tariff", model)
    if not isinstance(tariff, Tariff):
        raise ModelError(f"The model must be a fit or a tariff, not {type(model).__name__}.")
    return tariff
